//! Watches and polls.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tower_webhook::delivery::{Scope, Subject};
use tower_webhook::inbox::{
    ErrorKind, Inbox, Job, NewEvent, Origin, PollError, Poller, Reconciler, State, Watch,
};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    a_poll_finds_the_event_and_the_webhook_is_a_duplicate,
    a_watch_commits_with_the_applications_transaction,
    a_pending_subject_is_watched_by_itself,
    a_final_webhook_ends_the_watch_whenever_it_comes,
    polls_back_off_and_give_up_with_an_alert,
    a_failing_poller_loses_no_watch,
    only_many_failed_polls_end_a_watch,
    a_watch_that_nobody_polls_shows_as_lag,
    a_pause_or_rate_limit_holds_the_next_poll,
    two_replicas_never_poll_the_same_subject,
);

type Answer = Result<Option<NewEvent>, PollError>;

#[derive(Clone)]
struct Orders {
    asked: Log<Watch>,
    answer: Arc<dyn Fn(&str) -> Answer + Send + Sync>,
}

impl Orders {
    fn new(answer: impl Fn(&str) -> Answer + Send + Sync + 'static) -> Self {
        Self {
            asked: Log::new(),
            answer: Arc::new(answer),
        }
    }

    fn all(status: &'static str) -> Self {
        Self::new(move |id| Ok(Some(event(order(id, status, 50)))))
    }

    fn reconciler(&self, inbox: &Inbox) -> Reconciler {
        inbox
            .reconciler()
            .poller(self.clone())
            .rate_limit(1, Duration::ZERO)
    }

    fn asked_about(&self) -> Vec<String> {
        self.asked
            .get()
            .iter()
            .map(|watch| watch.subject().id().to_owned())
            .collect()
    }
}

impl Poller for Orders {
    fn scope(&self) -> Scope {
        Scope::new("acme")
    }

    fn subject_kind(&self) -> &str {
        "order"
    }

    async fn poll(&self, watch: &Watch) -> Answer {
        self.asked.push(watch.clone());
        tokio::time::sleep(ms(2)).await;
        (self.answer)(watch.subject().id())
    }
}

fn watch(id: impl ToString) -> Watch {
    Watch::new(Scope::new("acme"), Subject::new("order", id.to_string()))
}

/// Watched, overdue and abandoned.
async fn watches(inbox: &Inbox) -> [u64; 3] {
    let stats = inbox.stats().await.unwrap();
    stats.provider("acme").map_or([0; 3], |acme| {
        [
            acme.watches(),
            acme.overdue_watches(),
            acme.abandoned_watches(),
        ]
    })
}

async fn a_poll_finds_the_event_and_the_webhook_is_a_duplicate(db: Db) {
    db.inbox()
        .await
        .watch(watch("a\0b").with_context("250000"))
        .await
        .unwrap();
    let (restarted, orders, origins) = (db.inbox().await, Orders::all("paid"), Log::new());
    let reconciler = orders.reconciler(&restarted);
    assert_eq!(
        (reconciler.drain().await.unwrap(), watches(&restarted).await),
        (0, [1, 0, 0]),
        "not quiet for long"
    );
    db.age(301).await;
    assert_eq!(watches(&restarted).await, [1, 1, 0]);
    assert_eq!(
        (reconciler.drain().await.unwrap(), watches(&restarted).await),
        (1, [0; 3])
    );
    assert_eq!(orders.asked.get()[0].context().unwrap(), "250000");

    assert_eq!(
        Server::storing(&restarted, acme())
            .await
            .send(order("a\0b", "paid", 50))
            .await,
        200
    );
    restarted
        .worker()
        .on("acme", noting(&origins, Job::origin))
        .drain()
        .await
        .unwrap();
    assert_eq!(origins.get(), [Origin::Poll]);
    assert_eq!(db.number("SELECT count(*) FROM webhook_watches").await, 0);
}

async fn a_watch_commits_with_the_applications_transaction(db: Db) {
    let (inbox, other) = (db.inbox().await, db.another().await);
    with_pool!(db.pool, |pool| {
        inbox
            .watch_in(&mut pool.begin().await.unwrap(), watch("rolled back"))
            .await
            .unwrap();
        let mut tx = pool.begin().await.unwrap();
        inbox.watch_in(&mut tx, watch("committed")).await.unwrap();
        tx.commit().await.unwrap();
    });
    other.inbox().await;
    let elsewhere = with_pool!(other.pool, |pool| inbox
        .watch_in(&mut pool.begin().await.unwrap(), watch(1))
        .await);
    assert_eq!(elsewhere.unwrap_err().kind(), ErrorKind::WrongDatabase);

    db.age(61).await;
    let [overdue] = &inbox.overdue_watches(9).await.unwrap()[..] else {
        panic!("no reconciler has run")
    };
    assert_eq!(overdue.subject().id(), "committed");
    assert!(
        inbox
            .unwatch(overdue.scope(), overdue.subject())
            .await
            .unwrap()
    );
    assert_eq!(watches(&inbox).await, [0; 3]);
}

async fn a_pending_subject_is_watched_by_itself(db: Db) {
    let (inbox, orders) = (db.inbox().await, Orders::all("paid"));
    let reconciler = orders.reconciler(&inbox);
    let bodies = [
        order("open", "pending", 0),
        order("late", "paid", 2),
        order("late", "pending", 1),
        order("tie", "paid", 1),
        order("tie", "pending", 1),
        order("disputed", "paid", 1),
        order("disputed", "disputed", 2),
        order("talkative", "pending", 1),
    ];
    inbox.enqueue_all(bodies.map(event)).await.unwrap();
    inbox
        .enqueue(event_in(
            Scope::new("acme").with_account("no poller"),
            order(1, "pending", 0),
        ))
        .await
        .unwrap();
    assert_eq!(
        (reconciler.drain().await.unwrap(), watches(&inbox).await),
        (0, [3, 0, 0])
    );

    db.age(200).await;
    add(&inbox, order("talkative", "processing", 2)).await;
    db.age(200).await;
    reconciler.drain().await.unwrap();
    assert_eq!(
        BTreeSet::from_iter(orders.asked_about()),
        ["disputed", "open"].map(String::from).into()
    );
    db.age(200).await;
    assert_eq!(reconciler.drain().await.unwrap(), 1);
    let statuses: Vec<_> = orders.asked.get()[2]
        .payloads()
        .iter()
        .map(|body| body.json()["status"].clone())
        .collect();
    assert_eq!(statuses, ["processing", "pending"]);
}

async fn a_final_webhook_ends_the_watch_whenever_it_comes(db: Db) {
    let (inbox, orders) = (db.inbox().await, Orders::all("paid"));
    add(&inbox, order("before", "paid", 0)).await;
    for id in ["before", "after"] {
        inbox.watch(watch(id)).await.unwrap();
    }
    orders.reconciler(&inbox).drain().await.unwrap();
    add(&inbox, order("after", "failed", 0)).await;
    db.age(3600).await;
    assert_eq!(watches(&inbox).await, [0; 3]);
    assert_eq!(orders.reconciler(&inbox).drain().await.unwrap(), 0);
    assert_eq!(db.number("SELECT count(*) FROM webhook_watches").await, 0);
}

async fn polls_back_off_and_give_up_with_an_alert(db: Db) {
    let (inbox, alerts) = (db.inbox().await, Log::new());
    // Each answer is a new event, which must not keep the watch alive.
    let orders = Orders::new(|id| {
        Ok(Some(event(order(
            id,
            "pending",
            -fastrand::i64(1..1_000_000),
        ))))
    });
    let hook = alerts.clone();
    let reconciler = orders
        .reconciler(&inbox)
        .quiet_for(Duration::from_secs(100))
        .give_up_after(Duration::from_secs(700));
    let reconciler = reconciler.on_give_up(move |watch| _ = hook.push(watch.polls()));
    inbox.watch(watch(1)).await.unwrap();
    for (seconds, polls) in [
        (101, 1),
        (60, 0),
        (41, 1),
        (130, 0),
        (71, 1),
        (280, 0),
        (121, 1),
        (99_999, 0),
    ] {
        db.age(seconds).await;
        assert_eq!(
            reconciler.drain().await.unwrap(),
            polls,
            "after {seconds} s more"
        );
    }
    assert_eq!((alerts.get(), watches(&inbox).await), (vec![4], [1, 1, 1]));

    inbox.watch(watch(1)).await.unwrap();
    assert_eq!(watches(&inbox).await, [1, 0, 0]);
}

async fn a_failing_poller_loses_no_watch(db: Db) {
    let inbox = db.inbox().await;
    let broken = Orders::new(|id| match id {
        "0" => Err("the gateway is down".into()),
        "1" => panic!("on purpose"),
        "2" => Ok(Some(event(order("another", "paid", 0)))),
        _ => Ok(None),
    });
    for id in 0..4 {
        inbox.watch(watch(id)).await.unwrap();
    }
    for (orders, left) in [(broken, 4), (Orders::all("paid"), 0)] {
        db.age(3600).await;
        assert_eq!(
            (
                orders.reconciler(&inbox).drain().await.unwrap(),
                watches(&inbox).await
            ),
            (4, [left, left, 0])
        );
    }
    assert_eq!(count(&inbox, State::Unrouted).await, 4);
}

async fn only_many_failed_polls_end_a_watch(db: Db) {
    let inbox = db.inbox().await;
    let failing = Orders::new(|_| Err("the gateway is down".into()));
    let refused = Orders::new(|_| Err(PollError::pause_for(ms(1), "a bad key")));
    inbox.watch(watch(1)).await.unwrap();
    for (orders, abandoned) in [(&failing, 0); 9]
        .into_iter()
        .chain([(&refused, 0), (&failing, 1)])
    {
        db.age(999_999).await;
        assert_eq!(
            (
                orders.reconciler(&inbox).drain().await.unwrap(),
                watches(&inbox).await
            ),
            (1, [1, 1, abandoned])
        );
    }
    inbox.watch(watch(2)).await.unwrap();
    db.age(61).await;
    let overdue = inbox.overdue_watches(9).await.unwrap();
    assert_eq!(
        overdue.iter().map(Watch::is_abandoned).collect::<Vec<_>>(),
        [false, true]
    );
}

async fn a_watch_that_nobody_polls_shows_as_lag(db: Db) {
    let inbox = db.inbox().await;
    let minutes = async || {
        inbox
            .stats()
            .await
            .unwrap()
            .provider("acme")?
            .poll_lag()
            .map(|lag| lag.as_secs() / 60)
    };
    inbox.watch(watch(1)).await.unwrap();
    assert_eq!(minutes().await, None);
    db.age(3600).await;
    assert_eq!(minutes().await, Some(59));
    Orders::new(|_| Ok(None))
        .reconciler(&inbox)
        .drain()
        .await
        .unwrap();
    assert_eq!(minutes().await, None);
}

async fn a_pause_or_rate_limit_holds_the_next_poll(db: Db) {
    let inbox = db.inbox().await;
    for id in 0..4 {
        inbox.watch(watch(id)).await.unwrap();
    }
    db.age(3600).await;
    let throttled = Orders::new(|_| Err(PollError::pause_for(Duration::from_secs(60), "429")));
    assert_eq!(throttled.reconciler(&inbox).drain().await.unwrap(), 1);

    let started = Instant::now();
    assert_eq!(
        Orders::all("paid")
            .reconciler(&inbox)
            .rate_limit(10, ms(1000))
            .drain()
            .await
            .unwrap(),
        3
    );
    assert!(started.elapsed() >= ms(200));
}

async fn two_replicas_never_poll_the_same_subject(db: Db) {
    let (inbox, orders) = (db.inbox().await, Orders::all("paid"));
    inbox
        .enqueue_all((0..60).map(|id| event(order(id, "pending", 0))))
        .await
        .unwrap();
    db.age(3600).await;
    let replica = async || {
        let all_settled = eventually(async || count(&inbox, State::Unrouted).await == 120);
        orders
            .reconciler(&db.inbox().await)
            .run_until(all_settled)
            .await
            .unwrap();
    };
    tokio::join!(replica(), replica());
    let mut polls = HashMap::new();
    orders
        .asked_about()
        .into_iter()
        .for_each(|id| *polls.entry(id).or_insert(0) += 1);
    assert_eq!((polls.len(), polls.values().max()), (60, Some(&1)));
}
