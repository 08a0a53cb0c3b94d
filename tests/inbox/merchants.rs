//! Polling for many merchants.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tower_webhook::delivery::{Scope, Subject};
use tower_webhook::inbox::{Inbox, NewEvent, PollError, Poller, Watch};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    a_merchant_added_later_is_polled_and_a_revoked_key_rests_its_own,
    idle_pollers_cost_nothing
);

struct Merchant {
    account: String,
    key: &'static str,
    polls: Log<String>,
}

impl Poller for Merchant {
    fn scope(&self) -> Scope {
        Scope::new("acme").with_account(&self.account)
    }

    fn subject_kind(&self) -> &str {
        "order"
    }

    async fn poll(&self, watch: &Watch) -> Result<Option<NewEvent>, PollError> {
        self.polls.push(self.account.clone());
        if self.key == "revoked" {
            return Err(PollError::pause_for(ms(600_000), "the key is refused"));
        }
        Ok(Some(event_in(
            self.scope(),
            order(watch.subject().id(), "paid", 1),
        )))
    }
}

async fn add_pending(inbox: &Inbox, account: &str, id: u32) {
    inbox
        .enqueue(event_in(
            Scope::new("acme").with_account(account),
            order(id, "pending", 0),
        ))
        .await
        .unwrap();
}

async fn a_merchant_added_later_is_polled_and_a_revoked_key_rests_its_own(db: Db) {
    let (inbox, polls) = (db.inbox().await, Log::new());
    let keys = Arc::new(Mutex::new(HashMap::from([(
        "revoked".to_owned(),
        "revoked",
    )])));
    let (known, log) = (keys.clone(), polls.clone());
    let reconciler = inbox
        .reconciler()
        .quiet_for(ms(1))
        .pollers("acme", move |account: String| {
            let (key, polls) = (known.lock().unwrap().get(&account).copied(), log.clone());
            async move {
                match &*account {
                    "failing" => Err("the table of merchants is down"),
                    "panicking" => panic!("on purpose"),
                    "mistaken" => Ok(Some(Merchant {
                        account: "another".into(),
                        key: "good",
                        polls,
                    })),
                    _ => Ok(key.map(|key| Merchant {
                        account,
                        key,
                        polls,
                    })),
                }
            }
        });
    let story = async {
        for account in ["revoked", "failing", "panicking", "mistaken", "new"] {
            for id in 0..2 {
                add_pending(&inbox, account, id).await;
            }
        }
        eventually(async || polls.len() == 1).await;
        keys.lock().unwrap().insert("new".into(), "good");
        inbox
            .watch(Watch::new(
                Scope::new("acme").with_account("new"),
                Subject::new("order", "2"),
            ))
            .await
            .unwrap();
        eventually(async || all(&inbox).await.len() == 13).await;
    };
    reconciler.run_until(story).await.unwrap();
    assert_eq!(polls.get(), ["revoked", "new", "new", "new"]);
}

async fn idle_pollers_cost_nothing(db: Db) {
    db.unmetered(async |_| ()).await;
    let work_with = async |idle: u32| {
        let task = async |inbox: &Inbox| {
            let merchant = |number: u32| Merchant {
                account: number.to_string(),
                key: "good",
                polls: Log::new(),
            };
            let reconciler = (0..=idle)
                .map(merchant)
                .fold(inbox.reconciler().quiet_for(ms(0)), |all, one| {
                    all.poller(one)
                });
            add_pending(inbox, "0", idle).await;
            assert_eq!(reconciler.drain().await.unwrap(), 1);
        };
        db.work_of(task).await
    };
    let (alone, beside) = (work_with(0).await, work_with(10_000).await);
    assert!(
        beside < 3 * alone,
        "{beside} beside 10,000 idle pollers, {alone} alone"
    );
}
