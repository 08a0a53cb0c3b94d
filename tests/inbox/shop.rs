//! A merchant whose payments only the provider's API can confirm, with a stand-in for that API.

use std::collections::HashMap;
use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{Inbox, Job, NewEvent, PaymentFilter, Poller, Reconciler, Worker};
use tower_webhook::payments::{Attention, PaymentState};
use tower_webhook::providers::Preset;
use tower_webhook::testing::{Draft, Sender};

use crate::database::Db;
use crate::stand_in::{Call, StandIn, reply, stand_in};
use crate::support::{Log, ms};

/// An API that answers from a table of paths. An entry with a query, such as `/list?from=2`, comes
/// before its path's.
pub(crate) struct TableApi {
    pub(crate) server: StandIn,
    answers: Arc<Mutex<HashMap<String, (u16, Value)>>>,
}

impl TableApi {
    /// `unknown` is the answer for any other path.
    pub(crate) async fn start(provider: &'static str, unknown: (u16, Value)) -> Self {
        let answers = Arc::new(Mutex::new(HashMap::<String, (u16, Value)>::new()));
        let table = answers.clone();
        let server = stand_in(move |call| {
            let table = table.lock().unwrap();
            let mut names = call
                .query
                .iter()
                .map(|(name, value)| format!("{}?{name}={value}", call.path));
            let (status, body) = names
                .find_map(|name| table.get(&name))
                .or(table.get(&call.path))
                .unwrap_or(&unknown);
            transcribe(provider, call, *status, body);
            reply(*status, body)
        });
        Self {
            server: server.await,
            answers,
        }
    }

    pub(crate) fn knows(&self, path: &str, body: Value) {
        self.answers(path, 200, body);
    }

    pub(crate) fn answers(&self, path: &str, status: u16, body: Value) {
        self.answers
            .lock()
            .unwrap()
            .insert(path.to_owned(), (status, body));
    }

    pub(crate) fn calls_to(&self, path: &str) -> Vec<Call> {
        self.server
            .calls
            .get()
            .into_iter()
            .filter(|call| call.path == path)
            .collect()
    }
}

/// Appends the exchange to the file that `API_TRANSCRIPT` names, for `scripts/check-specs`.
fn transcribe(provider: &str, call: &Call, status: u16, body: &Value) {
    let Some(path) = std::env::var_os("API_TRANSCRIPT") else {
        return;
    };
    let line = json!({
        "provider": provider, "method": call.method.as_str(), "path": call.path, "query": call.query,
        "status": status, "body": body,
    });
    let mut file = std::fs::File::options()
        .create(true)
        .append(true)
        .open(path)
        .unwrap();
    file.write_all(format!("{line}\n").as_bytes()).unwrap();
}

pub(crate) struct Shop {
    pub(crate) inbox: Inbox,
    pub(crate) sender: Sender,
    reconciler: Reconciler,
    workers: [Worker; 2],
    /// Each with its payment's reference.
    movements: Log<(String, String)>,
    events: Log<String>,
    db: Db,
}

impl Shop {
    pub(crate) async fn open(preset: Preset, client: impl Poller) -> Self {
        Self::with_sender(Sender::new(preset).unwrap(), client).await
    }

    pub(crate) async fn with_sender(sender: Sender, client: impl Poller) -> Self {
        let (db, movements, events) = (Db::sqlite(), Log::new(), Log::new());
        let (inbox, log, handled) = (db.inbox().await, movements.clone(), events.clone());
        let ledger = inbox.consumer("ledger").on_payment(move |job| {
            let reference = job.event().payment().reference().unwrap_or("?");
            for movement in job.event().movements() {
                log.push((
                    reference.to_owned(),
                    format!("{} {}", movement.kind(), movement.money()),
                ));
            }
            std::future::ready(Ok(()))
        });
        let of_events = inbox.consumer("events").on_any(move |job: Job<Value>| {
            handled.push(job.identity().event().unwrap_or("unreadable").to_owned());
            std::future::ready(Ok(()))
        });
        let workers = [ledger, of_events];
        for worker in &workers {
            worker.subscribe().await.unwrap();
        }
        let reconciler = inbox
            .reconciler()
            .poller(client)
            .quiet_for(Duration::ZERO)
            .rate_limit(1000, ms(1));
        reconciler.drain().await.unwrap();
        Self {
            inbox,
            sender,
            reconciler,
            workers,
            movements,
            events,
            db,
        }
    }

    pub(crate) fn scope(&self) -> Scope {
        self.sender.provider().scope().clone()
    }

    pub(crate) async fn receive(&self, body: impl ToString) {
        self.receive_draft(self.sender.body(body.to_string())).await;
    }

    pub(crate) async fn receive_draft(&self, draft: Draft) {
        let delivery = self
            .sender
            .provider()
            .verify(&draft.sign("/").unwrap())
            .unwrap();
        self.inbox.enqueue(NewEvent::from(&delivery)).await.unwrap();
    }

    /// Reads the events, asks the questions that are due, and gives the new movements with their
    /// references, sorted.
    pub(crate) async fn booked(&self) -> Vec<String> {
        self.work().await;
        self.ask().await;
        sorted(
            self.movements
                .take()
                .into_iter()
                .map(|(reference, movement)| format!("{reference} {movement}")),
        )
    }

    /// The same without references, and with every open question asked, due or not.
    pub(crate) async fn booked_after_asking(&self) -> Vec<String> {
        self.work().await;
        self.db
            .execute("UPDATE webhook_watches SET poll_at = 0 WHERE poll_at IS NOT NULL")
            .await;
        self.ask().await;
        sorted(
            self.movements
                .take()
                .into_iter()
                .map(|(_, movement)| movement),
        )
    }

    async fn ask(&self) {
        // An answer outranks only what was received before it was asked for.
        tokio::time::sleep(ms(5)).await;
        self.reconciler.drain().await.unwrap();
        self.work().await;
    }

    async fn work(&self) {
        for worker in &self.workers {
            worker.drain().await.unwrap();
        }
    }

    /// The names of all the events that the consumer of events has had, sorted.
    pub(crate) fn events(&self) -> Vec<String> {
        sorted(self.events.get())
    }

    pub(crate) async fn payments(&self) -> Vec<PaymentState> {
        let stored = self
            .inbox
            .payments(&PaymentFilter::new(), usize::MAX)
            .await
            .unwrap();
        stored
            .iter()
            .map(|payment| payment.state().clone())
            .collect()
    }

    pub(crate) async fn attention(&self) -> Vec<Attention> {
        sorted(
            self.payments()
                .await
                .iter()
                .flat_map(|payment| payment.attention().to_vec()),
        )
    }
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}

pub(crate) const NOTHING: [&str; 0] = [];
