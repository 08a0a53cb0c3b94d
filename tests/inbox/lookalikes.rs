//! Duplicates whose signed content differs.

use serde_json::json;
use tower_webhook::inbox::{Enqueued, ErrorKind, EventId, Filter, Inbox, Lookalike, Origin};
use tower_webhook::providers::stripe;
use tower_webhook::signature::{Algorithm, Encoding, Locator, Part, Scheme};
use tower_webhook::testing::Sender;
use tower_webhook::{Provider, WebhookLayer};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    each_is_kept_once_and_none_is_run,
    releasing_one_twice_makes_one_event,
    a_replay_with_unsigned_parts_altered_is_none,
    only_webhooks_that_were_not_redacted_have_any,
    one_stripe_event_in_two_api_versions_is_an_event_and_a_lookalike,
);

const FIRST: i64 = 1;

async fn of_first(inbox: &Inbox) -> Vec<Lookalike> {
    inbox.lookalikes(FIRST.into()).await.unwrap()
}

async fn each_is_kept_once_and_none_is_run(db: Db) {
    let inbox = db.inbox().await;
    let server = Server::storing(&inbox, acme()).await;
    server.send(noted(1, "a")).await;
    assert_eq!(
        server
            .send_together(["a", "b", "b", "b"].map(|note| noted(1, note)))
            .await,
        [200; 4]
    );
    let [kept] = &of_first(&inbox).await[..] else {
        panic!()
    };
    assert_eq!(kept.payload().unwrap().body(), &noted(1, "b"));
    let differences = kept.differences(&inbox.payload(FIRST.into()).await.unwrap().unwrap());
    let differences: Vec<_> = differences
        .iter()
        .map(|one| (one.pointer(), one.original(), one.lookalike()))
        .collect();
    assert_eq!(differences, [("/note", Some("\"a\""), Some("\"b\""))]);

    server
        .send_together((0..20).map(|note| noted(1, &note.to_string())))
        .await;
    assert_eq!(
        (
            of_first(&inbox).await.len(),
            inbox.history(FIRST.into()).await.unwrap().duplicates()
        ),
        (21, 24)
    );
    server.send(noted(2, "a")).await;
    assert_eq!(ids(&inbox, &Filter::new().with_lookalikes()).await, [FIRST]);
    assert_eq!(inbox.worker().on("acme", succeed).drain().await.unwrap(), 2);
}

async fn releasing_one_twice_makes_one_event(db: Db) {
    let (inbox, bodies) = (db.inbox().await, Log::new());
    let server = Server::storing(&inbox, acme()).await;
    for note in ["a", "b"] {
        server.send(noted(1, note)).await;
    }
    let (ada, id) = (inbox.operator("ada"), of_first(&inbox).await[0].id());
    assert_ne!(
        ada.clone()
            .dry_run()
            .release(FIRST.into(), id)
            .await
            .unwrap(),
        Enqueued::Duplicate
    );
    assert_eq!(all(&inbox).await.len(), 1);
    assert_eq!(
        ada.release(EventId::from(99), id).await.unwrap_err().kind(),
        ErrorKind::NotFound
    );

    let together =
        futures_util::future::join_all([(); 4].map(|()| ada.release(FIRST.into(), id))).await;
    assert_eq!(
        together
            .iter()
            .filter(|outcome| matches!(outcome, Ok(Enqueued::Stored(_))))
            .count(),
        1
    );
    assert_eq!(
        ada.release(FIRST.into(), id).await.unwrap(),
        Enqueued::Duplicate
    );
    assert_eq!(server.send(noted(1, "b")).await, 200);

    inbox
        .worker()
        .on("acme", noting(&bodies, |job| job.body().clone()))
        .drain()
        .await
        .unwrap();
    assert_eq!(bodies.get(), [noted(1, "a"), noted(1, "b")]);
    let [released] = &of_first(&inbox).await[..] else {
        panic!()
    };
    assert_eq!(released.released_as(), Some(all(&inbox).await[0].id()));
    assert_eq!(released.payload().unwrap().body(), &noted(1, "b"));
}

async fn a_replay_with_unsigned_parts_altered_is_none(db: Db) {
    let inbox = db.inbox().await;
    let scheme = Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-signature"),
    );
    let provider = Provider::new("acme", scheme.message([Part::field("/order")]), SECRET)
        .unwrap()
        .identify(identify);
    let layer = WebhookLayer::new(provider);
    for note in ["genuine", "altered"] {
        assert_eq!(
            pass(
                &layer,
                &inbox,
                "192.0.2.1",
                signed(SECRET, "1".into()).map(|_| noted(1, note))
            )
            .await,
            200
        );
    }
    assert!(of_first(&inbox).await.is_empty());

    // Nor can it be told for an event that release 0.1 stored, with no hash.
    db.execute("UPDATE webhook_events SET content_hash = NULL")
        .await;
    pass(
        &layer,
        &inbox,
        "192.0.2.1",
        signed(SECRET, "1".into()).map(|_| noted(1, "altered")),
    )
    .await;
    assert!(of_first(&inbox).await.is_empty());
}

async fn only_webhooks_that_were_not_redacted_have_any(db: Db) {
    let inbox = db.inbox().await;
    let server = Server::storing(&inbox, acme()).await;
    for id in ["purged", "redacted", "unhashed", "polled later"] {
        server.send(noted(id, "a")).await;
    }
    inbox
        .enqueue(event(noted("polled first", "a")).with_origin(Origin::Poll))
        .await
        .unwrap();
    inbox.worker().on("acme", succeed).drain().await.unwrap();
    inbox.purge(&Filter::new().subject("purged")).await.unwrap();
    inbox
        .redact(&Filter::new().subject("redacted"))
        .await
        .unwrap();
    db.execute("UPDATE webhook_events SET content_hash = NULL WHERE subject = 'unhashed'")
        .await;

    inbox
        .enqueue(event(noted("polled later", "b")).with_origin(Origin::Poll))
        .await
        .unwrap();
    for (id, note) in ["purged", "redacted", "unhashed", "polled first"]
        .into_iter()
        .flat_map(|id| [(id, "a"), (id, "b")])
    {
        assert_eq!(server.send(noted(id, note)).await, 200);
    }
    assert_eq!(
        db.texts("SELECT subject FROM webhook_lookalikes ORDER BY id")
            .await,
        ["purged", "unhashed"]
    );
}

async fn one_stripe_event_in_two_api_versions_is_an_event_and_a_lookalike(db: Db) {
    let (inbox, sender) = (db.inbox().await, Sender::new(stripe::PRESET).unwrap());
    let layer = WebhookLayer::new(sender.provider());
    let in_version = |version| {
        json!({"id": "evt_1", "type": "charge.succeeded", "api_version": version}).to_string()
    };
    // The third is a retry of the first, signed at another time.
    for (version, age) in [("2024-06-20", 9), ("2025-03-31", 9), ("2024-06-20", 0)] {
        let signed_at = tower_webhook::Timestamp::now() - ms(age * 1000);
        let request = sender
            .body(in_version(version))
            .signed_at(signed_at)
            .sign("/")
            .unwrap();
        assert_eq!(pass(&layer, &inbox, "192.0.2.1", request).await, 200);
    }
    let [lookalike] = &of_first(&inbox).await[..] else {
        panic!()
    };
    assert_eq!(
        (all(&inbox).await.len(), lookalike.payload().unwrap().body()),
        (1, &in_version("2025-03-31").into())
    );
}
