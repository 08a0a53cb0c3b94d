//! A database of format 3, for later releases to open.
//!
//! To make it again, until it has been released:
//! `TOWER_WEBHOOK_NEW_FIXTURE=1 scripts/test --test inbox a_new_database_passes`

use serde_json::Value;
use tower_webhook::WebhookLayer;
use tower_webhook::delivery::{Identity, Payload, Scope};
use tower_webhook::inbox::{Enqueued, Filter, Job, JobError, NewEvent, State};

use crate::database::Db;
use crate::fixture_0_2::{deliver, pause};
use crate::support::*;
use crate::{fixture, fixture_0_2, migrations};

on_both_databases!(
    the_database_of_0_3_goes_on_working,
    a_new_database_passes_the_same_checks
);

async fn the_database_of_0_3_goes_on_working(db: Db) {
    fixture::load(&db, "0.3").await;
    check(&db).await;
    // This fails if a migration has been edited, and not followed by another.
    migrations::assert_has_new_schema(&db).await;
}

async fn a_new_database_passes_the_same_checks(db: Db) {
    fill(&db).await;
    if std::env::var_os("TOWER_WEBHOOK_NEW_FIXTURE").is_some() {
        fixture::save(&db, "0.3").await;
    }
    check(&db).await;
}

/// Longer than its column holds.
fn long_subject() -> String {
    "s".repeat(600)
}

fn with_second_key(signature: &str) -> NewEvent {
    let identity = Identity::new()
        .with_key([Some(signature)])
        .with_second_key([Some("id")]);
    NewEvent::new(
        Scope::new("other"),
        Payload::new("{}"),
        identity.with_subject("order", Some(long_subject())),
    )
}

/// Stores what the fixture of 0.2 holds, and an event with what is new in this format.
async fn fill(db: &Db) {
    db.execute(LEDGER).await;
    let (inbox, pool) = (db.inbox().await, db.pool.clone());
    let ledger =
        inbox
            .consumer("ledger")
            .rate_limit(1000, ms(1000))
            .on("acme", move |job: Job<Value>| {
                let pool = pool.clone();
                async {
                    if subject(&job) == "dead" {
                        Err(JobError::permanent("no"))
                    } else {
                        book(job, pool).await
                    }
                }
            });
    ledger.subscribe().await.unwrap();
    deliver(
        &inbox,
        [
            noted("booked", "a"),
            order("dead", "paid", 0),
            noted("booked", "a"),
            noted("booked", "b"),
        ],
    )
    .await;
    ledger.drain().await.unwrap();
    let ada = inbox.operator("ada").reason("ticket 7");
    ada.retry(&Filter::new().consumer("ledger").state(State::Dead))
        .await
        .unwrap();
    ledger.drain().await.unwrap();
    ada.pause(&pause()).await.unwrap();
    deliver(&inbox, [order("waiting", "paid", 0)]).await;
    inbox.enqueue(with_second_key("first")).await.unwrap();

    let outdated = with_secret("acme", "the former secret")
        .identify(identify)
        .account("m1");
    let layer = WebhookLayer::new(outdated).keep_refused(inbox.refusals());
    assert_eq!(
        pass(
            &layer,
            &inbox,
            "192.0.2.1",
            signed(SECRET, order("refused", "paid", 0))
        )
        .await,
        401
    );
    inbox.close().await;
}

async fn check(db: &Db) {
    fixture_0_2::check(db).await;
    let (inbox, subjects) = (db.inbox().await, Log::new());
    assert_eq!(
        inbox.enqueue(with_second_key("second")).await.unwrap(),
        Enqueued::Duplicate
    );
    inbox
        .worker()
        .on("other", noting(&subjects, subject))
        .drain()
        .await
        .unwrap();
    assert_eq!(subjects.get(), [long_subject()]);
}
