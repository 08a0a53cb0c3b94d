//! One suite for every deduplication store.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::post;
use tokio::sync::Semaphore;
use tower_webhook::dedupe::{Claim, Owner, Renewal, Store};
use tower_webhook::delivery::EventKey;
use tower_webhook::{Provider, WebhookLayer};

use crate::support::{Log, Server, acme, eventually, ms, order};

macro_rules! on_every_store {
    ($($name:ident),+ $(,)?) => {
        mod memory {$(
            #[tokio::test]
            async fn $name() {
                super::$name(tower_webhook::dedupe::MemoryStore::new()).await;
 super::$name(std::sync::Arc::new(tower_webhook::dedupe::MemoryStore::new())).await;
            }
        )+}

        mod sql {
            $(async fn $name(db: crate::database::Db) {
                super::$name(tower_webhook::inbox::SqlStore::connect(&db.url).await.unwrap()).await;
            })+
            on_both_databases!($($name),+);
        }
    };
}

on_every_store!(
    only_the_owner_renews_or_releases,
    an_expired_lease_is_taken_over,
    a_seen_key_stays_seen,
    one_of_many_concurrent_claims_wins,
    a_failure_is_retried_and_a_success_is_not,
    copies_in_flight_get_503,
    a_panic_frees_the_claim,
    a_handler_outlives_its_sender,
    different_events_all_run,
);

const KEY: [u8; 32] = [7; 32];
const LONG: Duration = Duration::from_secs(60);

async fn claim(store: &impl Store, owner: Owner, lease: Duration) -> Claim {
    store
        .claim(EventKey::from_bytes(KEY), owner, lease)
        .await
        .unwrap()
}

async fn only_the_owner_renews_or_releases(store: impl Store) {
    let (key, owner, other) = (EventKey::from_bytes(KEY), Owner::random(), Owner::random());
    assert_eq!(claim(&store, owner, LONG).await, Claim::Granted);
    assert_eq!(store.renew(key, other, LONG).await.unwrap(), Renewal::Lost);
    store.release(key, other).await.unwrap();
    assert_eq!(claim(&store, other, LONG).await, Claim::InFlight);
    assert_eq!(
        store.renew(key, owner, LONG).await.unwrap(),
        Renewal::Renewed
    );
    store.release(key, owner).await.unwrap();
    assert_eq!(claim(&store, other, LONG).await, Claim::Granted);
}

async fn an_expired_lease_is_taken_over(store: impl Store) {
    let (key, old, new) = (EventKey::from_bytes(KEY), Owner::random(), Owner::random());
    assert_eq!(claim(&store, old, ms(50)).await, Claim::Granted);
    eventually(async || claim(&store, new, LONG).await == Claim::Granted).await;
    assert_eq!(store.renew(key, old, LONG).await.unwrap(), Renewal::Lost);
    store.release(key, old).await.unwrap();
    assert_eq!(claim(&store, old, LONG).await, Claim::InFlight);
}

async fn a_seen_key_stays_seen(store: impl Store) {
    let (key, owner) = (EventKey::from_bytes(KEY), Owner::random());
    assert_eq!(claim(&store, owner, ms(1)).await, Claim::Granted);
    store.complete(key, LONG).await.unwrap();
    store.release(key, owner).await.unwrap();
    assert_eq!(store.renew(key, owner, ms(1)).await.unwrap(), Renewal::Lost);
    tokio::time::sleep(ms(10)).await;
    assert_eq!(claim(&store, Owner::random(), LONG).await, Claim::Seen);

    let unclaimed = EventKey::from_bytes([8; 32]);
    store.complete(unclaimed, LONG).await.unwrap();
    assert_eq!(
        store.claim(unclaimed, owner, LONG).await.unwrap(),
        Claim::Seen
    );
}

async fn one_of_many_concurrent_claims_wins(store: impl Store) {
    let claims =
        futures_util::future::join_all((0..20).map(|_| claim(&store, Owner::random(), LONG))).await;
    assert_eq!(
        claims
            .iter()
            .filter(|claim| **claim == Claim::Granted)
            .count(),
        1
    );
    assert_eq!(
        claims
            .iter()
            .filter(|claim| **claim == Claim::InFlight)
            .count(),
        19
    );
}

/// Serves a handler that logs its run, waits at `gate`, and answers what `answer` makes of the
/// run's number.
async fn inline(
    provider: Provider,
    store: impl Store,
    gate: Arc<Semaphore>,
    answer: fn(usize) -> StatusCode,
) -> (Server, Log<()>) {
    let runs = Log::new();
    let log = runs.clone();
    let handler = async move || {
        let run = log.push(());
        drop(gate.acquire().await);
        answer(run)
    };
    let app = Router::new()
        .route("/", post(handler))
        .route_layer(WebhookLayer::new(provider).deduplicate(store));
    (Server::start(app).await, runs)
}

fn gate(permits: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits))
}

async fn thrice(server: &Server) -> [u16; 3] {
    let body = order(1, "paid", 0);
    [
        server.send(&body).await,
        server.send(&body).await,
        server.send(&body).await,
    ]
}

async fn a_failure_is_retried_and_a_success_is_not(store: impl Store) {
    let answer = |run| {
        if run == 1 {
            StatusCode::INTERNAL_SERVER_ERROR
        } else {
            StatusCode::OK
        }
    };
    let (server, runs) = inline(acme(), store, gate(1), answer).await;
    assert_eq!((thrice(&server).await, runs.len()), ([500, 200, 200], 2));
}

async fn a_panic_frees_the_claim(store: impl Store) {
    let answer = |run| {
        if run == 1 {
            panic!("on purpose")
        } else {
            StatusCode::OK
        }
    };
    let (server, runs) = inline(acme(), store, gate(1), answer).await;
    assert_eq!((thrice(&server).await, runs.len()), ([500, 200, 200], 2));
}

async fn copies_in_flight_get_503(store: impl Store) {
    let gate = gate(0);
    let (server, runs) = inline(acme(), store, gate.clone(), |_| StatusCode::OK).await;
    let answers = Log::new();
    for _ in 0..20 {
        let (server, answers) = (server.clone(), answers.clone());
        tokio::spawn(async move { answers.push(server.send(order(1, "paid", 0)).await) });
    }
    eventually(async || answers.len() == 19).await;
    assert_eq!(answers.get(), [503; 19]);
    gate.add_permits(1);
    eventually(async || answers.len() == 20).await;
    assert_eq!(
        (answers.get()[19], thrice(&server).await, runs.len()),
        (200, [200; 3], 1)
    );
}

async fn a_handler_outlives_its_sender(store: impl Store) {
    let gate = gate(0);
    let (server, runs) = inline(acme(), store, gate.clone(), |_| StatusCode::OK).await;
    let sender = tokio::spawn(server.request(order(1, "paid", 0)).send());
    eventually(async || runs.len() == 1).await;
    sender.abort();
    assert_eq!(thrice(&server).await, [503; 3]);
    gate.add_permits(1);
    eventually(async || server.send(order(1, "paid", 0)).await == 200).await;
    assert_eq!(runs.len(), 1);
}

async fn different_events_all_run(store: impl Store) {
    let store = Arc::new(store);
    for merchant in ["merchant-1", "merchant-2"] {
        let (server, runs) = inline(acme().account(merchant), store.clone(), gate(1), |_| {
            StatusCode::OK
        })
        .await;
        for status in ["pending", "paid", "pending", "paid"] {
            assert_eq!(server.send(order("order-77", status, 0)).await, 200);
        }
        assert_eq!(runs.len(), 2, "{merchant}");
    }
}
