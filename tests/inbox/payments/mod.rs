//! Stored payments, their changes and their consumers.

#[path = "../../support/lives.rs"]
#[allow(dead_code, reason = "the presets' tests use the rest")]
mod life;

mod asking;
mod changes;
#[cfg(feature = "api")]
mod comparing;
mod concerns;
mod confirming;
mod expecting;
mod kills;
mod lives;
mod mending;
mod starting;

use serde_json::{Value, json};
use tower_webhook::delivery::{Identity, Payload, Scope};
use tower_webhook::inbox::{
    Inbox, Job, JobError, NewEvent, Origin, PaymentFilter, StoredPayment, Worker,
};
use tower_webhook::payments::{Mapping, Meaning, Money, PaymentChange, PaymentKind, Proof, Report};

use crate::database::{Db, Pool};
use crate::support::*;

const BOOKS: &str = "CREATE TABLE IF NOT EXISTS books (movement TEXT NOT NULL, account TEXT, amount BIGINT NOT NULL)";

fn usd(amount: i64) -> Money {
    format!("{amount} USD").parse().unwrap()
}

fn read(payload: &Payload) -> Option<Report> {
    let field = |name: &str| payload.text(&format!("/{name}"));
    let kind: PaymentKind = serde_json::from_value(json!(field("kind")?)).ok()?;
    let meaning: Meaning = serde_json::from_value(json!(field("status")?)).ok()?;
    let report = Report::new(kind, meaning)
        .with_id(field("id"))
        .with_parent_id(field("parent"))
        .with_alias(field("alias"))
        .with_reference(field("reference"))
        .with_money(field("money").and_then(|money| money.parse().ok()))
        .with_time(payload.time("/time"));
    Some(report)
}

/// The payments of a made-up provider.
fn mapping(proof: Proof) -> Mapping {
    Mapping::new("acme", proof, |payload| Ok(Vec::from_iter(read(payload))))
}

async fn open(db: &Db) -> Inbox {
    let inbox = db.inbox().await;
    inbox.map_payments(mapping(Proof::Signature));
    inbox
}

fn charge(id: &str, reference: &str, dollars: i64) -> Value {
    json!({"kind": "charge", "status": "settled", "id": id, "reference": reference, "money": usd(dollars).to_string()})
}

fn refund(id: &str, parent: &str, dollars: i64) -> Value {
    json!({"kind": "refund", "status": "refunded", "id": id, "parent": parent, "money": usd(dollars).to_string()})
}

fn with(mut body: Value, field: &str, value: impl Into<Value>) -> Value {
    body[field] = value.into();
    body
}

fn new_event(account: &str, body: &Value, origin: Origin) -> NewEvent {
    let identity =
        Identity::new().with_subject("payment", body["parent"].as_str().or(body["id"].as_str()));
    let identity = identity.with_reference(body["reference"].as_str());
    NewEvent::new(
        Scope::new("acme").with_account(account),
        Payload::new(body.to_string()),
        identity,
    )
    .with_origin(origin)
}

async fn receive(inbox: &Inbox, bodies: impl IntoIterator<Item = Value>) {
    inbox
        .enqueue_all(
            bodies
                .into_iter()
                .map(|body| new_event("", &body, Origin::Webhook)),
        )
        .await
        .unwrap();
}

/// A consumer of payments, and the changes that it has been given.
struct Ledger {
    worker: Worker,
    log: Log<PaymentChange>,
}

impl Ledger {
    fn new(worker: Worker) -> Self {
        let log = Log::new();
        let seen = log.clone();
        let worker = worker.on_payment(move |job| {
            seen.push(job.into_event());
            std::future::ready(Ok(()))
        });
        Self {
            worker: worker.concurrency(1),
            log,
        }
    }

    async fn subscribed(inbox: &Inbox) -> Self {
        let ledger = Self::new(inbox.consumer("ledger"));
        ledger.worker.subscribe().await.unwrap();
        ledger
    }

    /// Runs all that is due, and gives the new changes.
    async fn changes(&self) -> Vec<PaymentChange> {
        let before = self.log.len();
        self.worker.drain().await.unwrap();
        self.log.get().split_off(before)
    }

    /// Runs all that is due, and gives the new movements as `reference kind amount`, sorted.
    async fn movements(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for change in self.changes().await {
            let reference = change.payment().reference().unwrap_or("?");
            lines.extend(
                change
                    .movements()
                    .iter()
                    .map(|one| format!("{reference} {} {}", one.kind(), one.money().amount())),
            );
        }
        lines.sort();
        lines
    }
}

/// The books have no unique index, so a second booking would show.
async fn book_movements(job: Job<PaymentChange>, pool: Pool) -> Result<(), JobError> {
    with_pool!(pool, |pool| {
        let mut tx = pool.begin().await?;
        for movement in job.movements(&mut tx).await? {
            let entry = sqlx::query("INSERT INTO books VALUES ($1, $2, $3)").bind(movement.id());
            entry
                .bind(job.scope().account())
                .bind(movement.money().minor_units())
                .execute(&mut *tx)
                .await?;
        }
        job.complete_in(&mut tx).await?;
        Ok(tx.commit().await?)
    })
}

async fn found(inbox: &Inbox, filter: PaymentFilter) -> Vec<StoredPayment> {
    inbox.payments(&filter, usize::MAX).await.unwrap()
}

async fn the_payment(inbox: &Inbox, filter: PaymentFilter) -> StoredPayment {
    let mut payments = found(inbox, filter).await;
    assert_eq!(payments.len(), 1, "{payments:#?}");
    payments.remove(0)
}

/// The references of the payments that the filter chooses, sorted.
async fn references(inbox: &Inbox, filter: PaymentFilter) -> Vec<String> {
    let payments = found(inbox, filter).await;
    let mut references: Vec<_> = payments
        .iter()
        .map(|one| one.state().reference().unwrap_or("?").to_owned())
        .collect();
    references.sort();
    references
}
