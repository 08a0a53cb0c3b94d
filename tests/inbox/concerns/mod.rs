//! What needs a person, and the alerts about it.

mod alerts;
mod kinds;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::Value;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tower_webhook::inbox::{AlertChannel, Concern, Filter, Inbox, Items, Monitor};

use crate::database::Db;
use crate::destination::{KEY, Seen, Service};
use crate::support::*;

async fn concerns(inbox: &Inbox) -> Vec<Concern> {
    inbox.concerns(&Filter::new()).await.unwrap()
}

/// Each concern as `kind count`, after checking that its filter lists that many.
pub(crate) async fn status(inbox: &Inbox, filter: &Filter) -> Vec<String> {
    let mut lines = Vec::new();
    for concern in inbox.concerns(filter).await.unwrap() {
        assert_eq!(
            listed(inbox, concern.items()).await,
            concern.count(),
            "{concern:?}"
        );
        lines.push(format!("{} {}", concern.kind(), concern.count()));
    }
    lines
}

async fn listed(inbox: &Inbox, items: &Items) -> u64 {
    let rows = match items {
        Items::Events(filter) => inbox.list(filter, 1000).await.unwrap().len(),
        Items::Payments(filter) => inbox.payments(filter, 1000).await.unwrap().len(),
        Items::AbandonedWatches(filter) => {
            inbox.abandoned_watches(filter, 1000).await.unwrap().len()
        }
        Items::Pause(pause) => inbox
            .pauses()
            .await
            .unwrap()
            .iter()
            .filter(|own| *own == pause)
            .count(),
        Items::Account(scope) => inbox
            .accounts(&Filter::new())
            .await
            .unwrap()
            .iter()
            .filter(|own| own.scope() == scope)
            .count(),
        Items::Refusals(filter) => {
            return inbox
                .refusals()
                .list(filter, 1000)
                .await
                .unwrap()
                .iter()
                .map(|refusal| refusal.count())
                .sum();
        }
        Items::Comparison(scope) => {
            let stored = inbox
                .comparisons()
                .await
                .unwrap()
                .into_iter()
                .find(|own| own.scope() == scope)
                .unwrap();
            stored
                .comparison()
                .map_or(1, |found| found.first_differences().len())
        }
        other => panic!("{other:?}"),
    };
    rows as u64
}

struct Replica {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Replica {
    fn start(monitor: Monitor) -> Self {
        let (stop, stopped) = oneshot::channel();
        Self {
            stop,
            task: tokio::spawn(monitor.longest_wait(ms(0)).run_until(stopped)),
        }
    }

    async fn stop(self) {
        drop(self.stop);
        self.task.await.unwrap();
    }
}

fn channel(service: &Service) -> AlertChannel {
    AlertChannel::signed(&service.url(), KEY).unwrap()
}

fn verified(request: &Seen) -> Value {
    let key = BASE64_STANDARD
        .decode(KEY.trim_start_matches("whsec_"))
        .unwrap();
    let signed = format!(
        "{}.{}.",
        request.header("webhook-id"),
        request.header("webhook-timestamp")
    );
    let mac = Hmac::<sha2::Sha256>::new_from_slice(&key)
        .unwrap()
        .chain_update(signed)
        .chain_update(&request.body);
    assert_eq!(
        request.header("webhook-signature"),
        format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes()))
    );
    serde_json::from_slice(&request.body).unwrap()
}

/// The kind of each concern in the alerts of this type, sorted.
fn heard(service: &Service, phase: &str) -> Vec<String> {
    let alerts = service
        .seen
        .get()
        .iter()
        .map(verified)
        .filter(|alert| alert["type"] == phase)
        .collect::<Vec<_>>();
    let concerns = alerts
        .iter()
        .flat_map(|alert| alert["data"]["concerns"].as_array().unwrap());
    let mut kinds: Vec<_> = concerns
        .map(|concern| concern["kind"].as_str().unwrap().to_owned())
        .collect();
    kinds.sort();
    kinds
}

/// A channel that two replicas alert.
pub(crate) struct OnCall {
    service: Service,
    inboxes: [Inbox; 2],
    replicas: [Replica; 2],
    kinds: Vec<String>,
}

impl OnCall {
    /// Waits for exactly these concerns and their alerts, and then restarts both replicas.
    pub(crate) async fn hears_of(db: &Db, expected: &[&str]) -> Self {
        let (service, inboxes) = (
            Service::start(|_, _| ()),
            [db.inbox().await, db.inbox().await],
        );
        eventually(async || concerns(&inboxes[0]).await.len() >= expected.len()).await;
        assert_eq!(status(&inboxes[0], &Filter::new()).await, expected);
        let mut kinds: Vec<_> = expected
            .iter()
            .map(|line| line.split(' ').next().unwrap().to_owned())
            .collect();
        kinds.sort();

        let start = || {
            inboxes
                .each_ref()
                .map(|inbox| Replica::start(inbox.monitor().alert(channel(&service))))
        };
        let first = start();
        eventually(async || heard(&service, "concern.began").len() >= kinds.len()).await;
        for replica in first {
            replica.stop().await;
        }
        let replicas = start();
        // They look at once, and again after a second.
        tokio::time::sleep(ms(1200)).await;
        assert_eq!(heard(&service, "concern.ended"), [""; 0]);
        Self {
            service,
            inboxes,
            replicas,
            kinds,
        }
    }

    pub(crate) async fn hears_that_all_has_ended(self) {
        eventually(async || concerns(&self.inboxes[0]).await.is_empty()).await;
        eventually(async || heard(&self.service, "concern.ended").len() >= self.kinds.len()).await;
        for replica in self.replicas {
            replica.stop().await;
        }
        assert_eq!(
            [
                heard(&self.service, "concern.began"),
                heard(&self.service, "concern.ended")
            ],
            [self.kinds.clone(), self.kinds]
        );
        assert_eq!(heard(&self.service, "concern.continues"), [""; 0]);
    }
}
