//! What a layer gives the inbox behind it, with no setting.

use std::io::Write;

use axum::Router;
use axum::http::Request;
use axum::routing::{post, post_service};
use serde_json::Value;
use tower::{Layer, ServiceBuilder};
use tower_webhook::delivery::{Environment, Identity};
use tower_webhook::inbox::{Filter, Inbox, Job};
use tower_webhook::{Provider, WebhookLayer, testing};

use crate::common::{Counter, URL_SECRET, at, from, status};
use crate::database::Db;
use crate::support::*;

on_both_databases!(
    every_plain_mount_stores_test_events_and_keeps_refusals,
    a_refused_test_event_is_recovered_as_the_sandboxs,
    an_event_that_was_stored_with_the_secret_in_its_key_stays_a_duplicate,
    a_compressed_event_is_stored_as_sent_with_its_name,
);

fn flagged() -> Provider {
    acme().test_when(|payload| payload.has_text("/note", "test"))
}

fn mounted(inbox: &Inbox, layer: WebhookLayer) -> Router {
    Router::new()
        .route("/", post_service(inbox.service()))
        .route_layer(layer)
}

async fn environments(inbox: &Inbox) -> Vec<Environment> {
    all(inbox)
        .await
        .iter()
        .map(|record| record.scope().environment())
        .collect()
}

async fn kept(inbox: &Inbox) -> u64 {
    inbox
        .refusals()
        .list(&Filter::new(), 99)
        .await
        .unwrap()
        .iter()
        .map(|refusal| refusal.kept())
        .sum()
}

async fn every_plain_mount_stores_test_events_and_keeps_refusals(db: Db) {
    let inbox = db.inbox().await;
    let layer = || WebhookLayer::new(flagged().require_store());
    let limited = ServiceBuilder::new()
        .layer(layer())
        .concurrency_limit(4)
        .service(inbox.service());
    let mounts = [
        mounted(&inbox, layer()),
        Router::new().route("/", post_service(inbox.service()).route_layer(layer())),
        Router::new()
            .fallback_service(inbox.service())
            .layer(layer()),
        Router::new().route_service("/", layer().layer(inbox.service())),
        Router::new().route_service("/", limited),
        mounted(&inbox, layer().accept_test_events()),
    ];
    for (number, app) in (1..).zip(mounts) {
        for _retry in 0..2 {
            assert_eq!(
                status(&app, signed(SECRET, noted(number, "test"))).await,
                200
            );
        }
        assert_eq!(
            status(&app, signed("a guess", noted(number, "live"))).await,
            401
        );
        assert_eq!(
            environments(&inbox).await,
            vec![Environment::Sandbox; number]
        );
        assert_eq!(kept(&inbox).await, number as u64);
    }
}

#[tokio::test]
async fn one_layer_tells_an_inboxs_route_from_a_handlers() {
    let (inbox, runs) = (
        Inbox::connect("sqlite::memory:").await.unwrap(),
        Counter::default(),
    );
    let counter = runs.clone();
    let routes = Router::new()
        .route("/", post_service(inbox.service()))
        .route("/inline", post(async move || _ = counter.next()));

    let app = routes.clone().route_layer(WebhookLayer::new(flagged()));
    assert_eq!(
        status(&app, at("/inline", signed(SECRET, noted(1, "test")))).await,
        200
    );
    assert_eq!((runs.get(), all(&inbox).await.len()), (0, 0));

    // A named inbox takes the test events, but does not stand between a replay and the handler.
    let named = |provider| {
        routes
            .clone()
            .route_layer(WebhookLayer::new(provider).keep_refused(inbox.refusals()))
    };
    assert_eq!(
        status(
            &named(flagged()),
            at("/inline", signed(SECRET, noted(1, "test")))
        )
        .await,
        200
    );
    assert_eq!(
        status(
            &named(acme().require_store()),
            at("/inline", signed(SECRET, noted(2, "live")))
        )
        .await,
        500
    );
    assert_eq!(
        (runs.get(), environments(&inbox).await),
        (0, vec![Environment::Sandbox])
    );
}

#[tokio::test]
async fn a_named_inbox_wins_and_refusals_can_be_discarded() {
    let behind = Inbox::connect("sqlite::memory:").await.unwrap();
    let named = Inbox::connect("sqlite::memory:").await.unwrap();
    let forgery = || signed("a guess", noted(1, "live"));
    assert_eq!(
        status(
            &mounted(
                &behind,
                WebhookLayer::new(acme()).keep_refused(named.refusals())
            ),
            forgery()
        )
        .await,
        401
    );
    let discarding = mounted(&behind, WebhookLayer::new(flagged()).discard_refused());
    assert_eq!(status(&discarding, forgery()).await, 401);
    assert_eq!(
        status(&discarding, signed(SECRET, noted(1, "test"))).await,
        200
    );
    assert_eq!((kept(&behind).await, kept(&named).await), (0, 1));
    assert_eq!(environments(&behind).await, [Environment::Sandbox]);
}

#[tokio::test]
async fn a_test_event_that_cannot_be_stored_is_not_acknowledged() {
    let db = Db::sqlite();
    let app = mounted(&db.inbox().await, WebhookLayer::new(flagged()));
    db.execute("ALTER TABLE webhook_events RENAME TO gone")
        .await;
    assert_eq!(status(&app, signed(SECRET, noted(1, "test"))).await, 503);
}

async fn a_refused_test_event_is_recovered_as_the_sandboxs(db: Db) {
    let inbox = db.inbox().await;
    let app = mounted(&inbox, WebhookLayer::new(with_secret("acme", "outdated")));
    for request in [
        signed(SECRET, noted(1, "test")),
        signed("sk_test_a1", noted(2, "")),
        signed(SECRET, noted(3, "")),
    ] {
        assert_eq!(status(&app, request).await, 401);
    }
    let corrected = flagged().also_key("sk_test_a1").unwrap();
    assert_eq!(
        inbox
            .reverify(&corrected, &Filter::new())
            .await
            .unwrap()
            .recovered(),
        3
    );
    assert_eq!(
        environments(&inbox).await,
        [
            Environment::Production,
            Environment::Sandbox,
            Environment::Sandbox
        ]
    );
}

#[test]
fn the_job_of_a_test_event_is_the_sandboxs() {
    let environment = |provider: Provider, note| {
        let job: Job<Value> = testing::job(&provider, noted(1, note)).build().unwrap();
        job.scope().environment()
    };
    assert_eq!(environment(flagged(), "live"), Environment::Production);
    assert_eq!(environment(flagged(), "test"), Environment::Sandbox);
    assert_eq!(
        environment(with_secret("acme", "sk_test_a1"), "live"),
        Environment::Sandbox
    );
}

async fn an_event_that_was_stored_with_the_secret_in_its_key_stays_a_duplicate(db: Db) {
    let inbox = db.inbox().await;
    let formerly = Provider::insecure_unsigned("acme", ["192.0.2.1"]).unwrap();
    let formerly = formerly.identify(|payload| {
        Identity::new()
            .with_key([payload.text("/order")])
            .with_route_in_key()
    });
    let now = formerly.clone().url_secret(URL_SECRET).unwrap();
    for (provider, id, expected) in [(&formerly, 1, 1), (&now, 1, 1), (&now, 2, 2), (&now, 2, 2)] {
        let app = Router::new()
            .fallback_service(inbox.service())
            .layer(WebhookLayer::new(provider.clone()));
        let request = Request::post(format!("/hooks/{URL_SECRET}"))
            .body(order(id, "paid", 0))
            .unwrap();
        assert_eq!(
            (
                status(&app, from("192.0.2.1", request)).await,
                all(&inbox).await.len()
            ),
            (200, expected)
        );
    }
}

async fn a_compressed_event_is_stored_as_sent_with_its_name(db: Db) {
    let (inbox, seen) = (db.inbox().await, Log::new());
    let compressed = |id| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(order(id, "paid", 0).as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    // With no `identify`, an event gets the key that it had while gzip was not read.
    assert_eq!(
        Server::storing(&inbox, signed_as_acme("acme"))
            .await
            .send(compressed(1))
            .await,
        200
    );
    let server = Server::storing(&inbox, acme()).await;
    for id in [1, 2, 2] {
        assert_eq!(server.send(compressed(id)).await, 200);
    }
    let handler = noting(&seen, |job| {
        (
            job.identity().event().map(str::to_owned),
            job.event()["order"].clone(),
            job.payload().body().to_vec(),
        )
    });
    inbox
        .worker()
        .concurrency(1)
        .on("acme", handler)
        .drain()
        .await
        .unwrap();
    assert_eq!(
        seen.get(),
        [
            (None, "1".into(), compressed(1)),
            (Some("paid".into()), "2".into(), compressed(2))
        ]
    );
}
