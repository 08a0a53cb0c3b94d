//! What an inbox refuses, keeps and tells with no settings.

use http::Request;
use serde_json::{Value, json};
use tower_webhook::delivery::{Environment, Identity, Payload, Scope};
use tower_webhook::inbox::{ErrorKind, EventId, Inbox, Job, NewEvent, State};
use tower_webhook::signature::{Coverage, Locator, Scheme};
use tower_webhook::{Provider, Timestamp, WebhookLayer};

use crate::common::take_log;
use crate::database::Db;
use crate::destination::Service;
use crate::support::*;

on_both_databases!(
    a_job_and_a_destination_are_told_how_much_was_signed,
    a_filter_matches_the_names_of_a_batchs_items,
    a_lookalike_is_acknowledged_only_if_it_is_kept,
    a_second_handler_for_a_provider_is_refused,
);

async fn a_job_and_a_destination_are_told_how_much_was_signed(db: Db) {
    let (inbox, seen) = (db.inbox().await, Log::new());
    let by_token = Provider::new(
        "token",
        Scheme::insecure_token(Locator::header("x-token")),
        SECRET,
    )
    .unwrap();
    let unsigned = Request::post("/")
        .header("x-token", SECRET)
        .body(order(2, "paid", 0))
        .unwrap();
    for (provider, request) in [
        (acme(), signed(SECRET, order(1, "paid", 0))),
        (by_token, unsigned),
    ] {
        assert_eq!(
            pass(&WebhookLayer::new(provider), &inbox, "127.0.0.1", request).await,
            200
        );
    }
    add(&inbox, order(3, "paid", 0)).await;

    inbox
        .worker()
        .on_any(noting(&seen, |job: &Job<Value>| (job.id(), job.coverage())))
        .drain()
        .await
        .unwrap();
    let mut seen = seen.get();
    seen.sort_by_key(|(id, _)| *id);
    let expected = [Some(Coverage::WholeBody), Some(Coverage::Nothing), None];
    assert_eq!(
        Vec::from_iter(seen.iter().map(|(_, coverage)| *coverage)),
        expected
    );
    for (id, coverage) in seen {
        assert_eq!(record(&inbox, id).await.coverage(), coverage);
    }

    let service = Service::start(|_, _| ());
    let forwarding = inbox
        .consumer("ledger")
        .forward(service.destination().envelope());
    assert_eq!(
        forwarding
            .since(Timestamp::UNIX_EPOCH)
            .drain()
            .await
            .unwrap(),
        3
    );
    let told = service.seen.get().into_iter().map(|seen| {
        let envelope: Value = serde_json::from_slice(&seen.body).unwrap();
        (
            seen.header("tower-webhook-coverage").to_owned(),
            envelope["coverage"].clone(),
        )
    });
    let mut told: Vec<_> = told.collect();
    told.sort_by(|one, other| one.0.cmp(&other.0));
    let expected = [
        ("", json!(null)),
        ("nothing", json!("nothing")),
        ("whole_body", json!("whole_body")),
    ];
    assert_eq!(
        told,
        expected.map(|(header, field)| (header.to_owned(), field))
    );
}

async fn a_filter_matches_the_names_of_a_batchs_items(db: Db) {
    let inbox = db.inbox().await;
    let refunds = |name: &str| {
        inbox
            .consumer(name)
            .on("acme", succeed)
            .events(["refund.*"])
    };
    refunds("early").subscribe().await.unwrap();
    for items in [
        ["charge.paid", "refund.sent"],
        ["charge.paid", "payout.sent"],
    ] {
        let identity = Identity::new()
            .with_event(Some(items[0]))
            .with_item_events(items.map(Some));
        inbox
            .enqueue(NewEvent::new(
                Scope::new("acme"),
                Payload::new(json!(items).to_string()),
                identity,
            ))
            .await
            .unwrap();
    }
    // The second consumer finds the names in the stored event.
    for worker in [
        refunds("early"),
        refunds("late").since(Timestamp::UNIX_EPOCH),
    ] {
        assert_eq!(worker.drain().await.unwrap(), 1);
    }
    assert_eq!(inbox.jobs(EventId::from(1)).await.unwrap().len(), 2);
    assert_eq!(
        record(&inbox, EventId::from(2)).await.state(),
        State::Unrouted
    );
}

async fn a_lookalike_is_acknowledged_only_if_it_is_kept(db: Db) {
    let (inbox, first) = (db.inbox().await, EventId::from(1));
    let (server, version) = (Server::storing(&inbox, acme()).await, |number: u32| {
        noted(1, &number.to_string())
    });
    for number in 0..=7 {
        assert_eq!(server.send(version(number)).await, 200);
    }
    let kept = inbox.lookalikes(first).await.unwrap();
    let mut bodies: Vec<_> = kept
        .iter()
        .map(|lookalike| lookalike.payload().unwrap().body().clone())
        .collect();
    bodies.sort();
    assert_eq!(bodies, Vec::from_iter((1..=7).map(version)));

    assert_eq!(
        server.send_together((8..=100).map(version)).await,
        [200; 93]
    );
    assert_eq!(server.send(version(101)).await, 503);
    assert_eq!(
        server
            .send_together([version(0), version(100), order(2, "paid", 0)])
            .await,
        [200; 3]
    );
    assert_eq!(inbox.lookalikes(first).await.unwrap().len(), 100);

    inbox
        .operator("ada")
        .release(first, kept[0].id())
        .await
        .unwrap();
    assert_eq!(server.send(version(101)).await, 200);
}

async fn a_second_handler_for_a_provider_is_refused(db: Db) {
    let inbox = db.inbox().await;
    add(&inbox, order(1, "paid", 0)).await;
    let twice = [
        inbox.worker().on("acme", succeed).on("acme", succeed),
        inbox.worker().on_any(succeed).on_any(succeed),
    ];
    for worker in twice {
        let together = inbox
            .subscribe_all(&[inbox.consumer("ledger").on("acme", succeed), worker.clone()])
            .await;
        let (drained, ran) = (
            worker.drain().await.map(drop),
            worker.clone().run_until(async {}).await,
        );
        for error in [worker.subscribe().await, together, drained, ran].map(Result::unwrap_err) {
            assert!(
                error.kind() == ErrorKind::Config && error.to_string().contains("two handlers"),
                "{error}"
            );
        }
    }
    assert!(inbox.consumers().await.unwrap().is_empty());
    assert_eq!(
        inbox
            .worker()
            .on("acme", succeed)
            .on("other", succeed)
            .on_any(succeed)
            .drain()
            .await
            .unwrap(),
        1
    );
}

/// The log is this thread's, so the runtime has no other.
async fn a_test_event_waits_for_a_worker_that_asks_for_it(db: Db) {
    let (inbox, seen) = (db.inbox().await, Log::new());
    let worker = inbox.worker().on("acme", noting(&seen, subject));
    worker.subscribe().await.unwrap();
    take_log();
    for id in ["test-1", "test-2"] {
        let scope = Scope::new("acme").with_environment(Environment::Sandbox);
        inbox
            .enqueue(event_in(scope, order(id, "paid", 0)))
            .await
            .unwrap();
    }
    add(&inbox, order("live", "paid", 0)).await;
    worker.drain().await.unwrap();
    assert_eq!(
        (seen.get(), count(&inbox, State::Unrouted).await),
        (vec!["live".to_owned()], 2)
    );
    let log = take_log();
    assert_eq!(
        log.lines()
            .filter(|line| line.contains(".all_environments()"))
            .count(),
        1,
        "{log}"
    );

    worker
        .all_environments()
        .concurrency(1)
        .drain()
        .await
        .unwrap();
    assert_eq!(seen.get(), ["live", "test-1", "test-2"]);
}

#[tokio::test]
async fn a_test_event_waits_on_sqlite() {
    a_test_event_waits_for_a_worker_that_asks_for_it(Db::sqlite()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_test_event_waits_on_postgres() {
    a_test_event_waits_for_a_worker_that_asks_for_it(Db::postgres().await).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_search_path_never_falls_through_to_another_schemas_inbox() {
    let db = Db::postgres().await.own_database().await;
    let production = db.inbox().await;
    add(&production, order("live", "paid", 0)).await;
    let connect =
        async |path: &str| Inbox::connect(&format!("{}?options[search_path]={path}", db.url)).await;

    // First the schema is missing, and then it is empty.
    for next_step in ["CREATE SCHEMA staging", "SELECT 1"] {
        let error = connect("staging,public").await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Config && error.to_string().contains("staging"),
            "{error}"
        );
        db.execute(next_step).await;
    }
    connect("staging").await.unwrap().close().await;
    let staging = connect("staging,public").await.unwrap();
    assert!(all(&staging).await.is_empty());
    add(&staging, order("live", "paid", 0)).await;
    assert_eq!(
        staging.worker().on("acme", succeed).drain().await.unwrap(),
        1
    );
    assert_eq!(count(&production, State::Unrouted).await, 1);
}
