//! A database made by release 0.2, with its history, refusals, consumers and pauses, must go on
//! working.

use serde_json::Value;
use tower_webhook::inbox::{
    ActionKind, AttemptOutcome, Enqueued, EventId, Filter, Inbox, Job, Pause, Resolution, State,
};

use crate::database::Db;
use crate::fixture;
use crate::support::*;

on_both_databases!(the_database_of_0_2_goes_on_working);

const BOOKED: i64 = 1;
const DEAD: i64 = 2;

async fn the_database_of_0_2_goes_on_working(db: Db) {
    fixture::load(&db, "0.2").await;
    check(&db).await;
    let inbox = db.inbox().await;
    assert_eq!(
        inbox
            .actions(9)
            .await
            .unwrap()
            .last()
            .unwrap()
            .kind()
            .as_str(),
        "disable_unnamed_consumer"
    );
    assert_eq!(
        inbox.worker().on_any(succeed).drain().await.unwrap(),
        0,
        "it was off when these were stored"
    );
}

pub(crate) async fn deliver(inbox: &Inbox, bodies: impl IntoIterator<Item = String>) {
    let server = Server::storing(inbox, acme().account("m1")).await;
    for body in bodies {
        assert_eq!(server.send(body).await, 200);
    }
}

pub(crate) fn pause() -> Pause {
    Pause::all().consumer("ledger").account("m1")
}

pub(crate) async fn check(db: &Db) {
    fixture::renew(db).await;
    let (inbox, pool, of_ledger) = (
        db.inbox().await,
        db.pool.clone(),
        Filter::new().consumer("ledger"),
    );
    let (booked, dead) = (EventId::from(BOOKED), EventId::from(DEAD));
    let consumers = inbox.consumers().await.unwrap();
    assert_eq!(
        consumers
            .iter()
            .map(|status| status.name())
            .collect::<Vec<_>>(),
        [Some("ledger")]
    );
    assert_eq!(inbox.pauses().await.unwrap(), [pause()]);
    assert!(
        inbox.accounts(&Filter::new().account("m1")).await.unwrap()[0]
            .last_refused()
            .is_some()
    );
    assert!(
        !inbox
            .counts(&Filter::new().account("m1"), Resolution::Hour)
            .await
            .unwrap()
            .is_empty()
    );

    deliver(
        &inbox,
        [
            noted("booked", "a"),
            noted("booked", "b"),
            order("waiting", "paid", 0),
        ],
    )
    .await;
    let states: Vec<_> = inbox
        .list(&of_ledger, 9)
        .await
        .unwrap()
        .iter()
        .map(|job| job.state())
        .collect();
    assert_eq!(
        states,
        [State::Waiting, State::Dead, State::Done],
        "each delivery is a duplicate"
    );
    assert_eq!(inbox.history(booked).await.unwrap().duplicates(), 4);

    let history = inbox.history(dead).await.unwrap();
    let attempts: Vec<_> = history
        .attempts()
        .iter()
        .map(|one| (one.consumer(), one.outcome(), one.error()))
        .collect();
    assert_eq!(
        attempts,
        [(Some("ledger"), AttemptOutcome::Failed, Some("no")); 2]
    );
    let actions: Vec<_> = history
        .actions()
        .iter()
        .map(|one| (one.kind(), one.operator(), one.reason()))
        .collect();
    assert_eq!(
        actions,
        [(ActionKind::Retry, Some("ada"), Some("ticket 7"))]
    );

    let [lookalike] = &inbox.lookalikes(booked).await.unwrap()[..] else {
        panic!("the stored hash no longer matches")
    };
    assert_eq!(lookalike.payload().unwrap().body(), &noted("booked", "b"));
    assert!(matches!(
        inbox.operator("ada").release(booked, lookalike.id()).await,
        Ok(Enqueued::Stored(_))
    ));
    assert_eq!(
        inbox
            .reverify(&acme().account("m1"), &Filter::new())
            .await
            .unwrap()
            .recovered(),
        1
    );

    let ledger = inbox
        .consumer("ledger")
        .on("acme", move |job: Job<Value>| book(job, pool.clone()));
    assert_eq!(ledger.drain().await.unwrap(), 0, "the pause holds");
    inbox.operator("ada").resume(&pause()).await.unwrap();
    assert_eq!(ledger.drain().await.unwrap(), 3);
    let entries = db.texts("SELECT entry FROM ledger ORDER BY entry").await;
    assert_eq!(
        entries,
        ["booked", "refused", "waiting"],
        "the consumer's `once` mark holds"
    );
}
