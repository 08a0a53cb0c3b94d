use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::response::IntoResponse;
use futures_util::{future, stream};
use http::{HeaderMap, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::io::AsyncWriteExt;
use tokio::sync::Notify;
use tokio::time::sleep;
use tower::BoxError;
use tower_webhook::dedupe::{Claim, MemoryStore, Owner, Renewal, Store};
use tower_webhook::delivery::{EventKey, Identity};
use tower_webhook::providers::{afriex, interswitch, transfaar};
use tower_webhook::signature::{Algorithm, Encoding, Locator, Part, Scheme};
use tower_webhook::testing::Sender;
use tower_webhook::{Body, Provider, RejectionKind, WebhookLayer};

use crate::support::*;

fn deduplicating(provider: Provider) -> WebhookLayer {
    WebhookLayer::new(provider).deduplicate(MemoryStore::new())
}

/// A route whose handler is told how often it has run before.
fn scripted<F>(
    layer: WebhookLayer,
    handler: impl Fn(usize) -> F + Clone + Send + Sync + 'static,
) -> (Router, Counter)
where
    F: Future<Output: IntoResponse> + Send + 'static,
{
    let runs = Counter::default();
    let counter = runs.clone();
    (
        Router::new()
            .fallback(move || handler(counter.next()))
            .layer(layer),
        runs,
    )
}

async fn thrice(app: &Router) -> [u16; 3] {
    [
        status(app, valid()).await,
        status(app, valid()).await,
        status(app, valid()).await,
    ]
}

#[tokio::test]
async fn only_success_marks_an_event_as_seen() {
    let fail_once = async |run| {
        if run == 0 {
            StatusCode::INTERNAL_SERVER_ERROR
        } else {
            StatusCode::OK
        }
    };
    let (app, runs) = scripted(deduplicating(provider()), fail_once);
    assert_eq!((thrice(&app).await, runs.get()), ([500, 200, 200], 2));

    let (app, runs) = scripted(deduplicating(provider()), async |_| StatusCode::ACCEPTED);
    assert_eq!((thrice(&app).await, runs.get()), ([202, 200, 200], 1));
}

#[tokio::test]
async fn a_panic_frees_the_claim() {
    let (app, runs) = scripted(deduplicating(provider()), async |run| {
        assert!(run > 0, "on purpose")
    });
    assert_eq!((thrice(&app).await, runs.get()), ([500, 200, 200], 2));
}

#[tokio::test(start_paused = true)]
async fn twenty_copies_at_once_run_once() {
    let (app, runs) = scripted(deduplicating(provider()), |_| sleep(Duration::from_secs(1)));
    let mut statuses = future::join_all((0..20).map(|_| status(&app, valid()))).await;
    statuses.sort();
    assert_eq!(statuses, [vec![200], vec![503; 19]].concat());
    assert_eq!((status(&app, valid()).await, runs.get()), (200, 1));
}

#[tokio::test(start_paused = true)]
async fn the_lease_is_renewed_while_the_handler_runs() {
    let (app, runs) = scripted(deduplicating(provider()), |_| {
        sleep(Duration::from_secs(600))
    });
    let retry = async {
        (
            sleep(Duration::from_secs(590)).await,
            refusal(&send(&app, valid()).await),
        )
            .1
    };
    assert_eq!(
        tokio::join!(status(&app, valid()), retry),
        (200, (503, RejectionKind::InFlight))
    );
    assert_eq!(runs.get(), 1);
}

#[tokio::test]
async fn a_handler_finishes_although_the_sender_hangs_up() {
    let (gate, finished) = (Arc::new(Notify::new()), Counter::default());
    let (opened, finish) = (gate.clone(), finished.clone());
    let layer = deduplicating(provider());
    let (app, runs) = scripted(layer.clone(), move |_| {
        let (opened, finish) = (opened.clone(), finish.clone());
        async move { _ = (opened.notified().await, finish.next()) }
    });
    let address = serve(app).await;

    let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
    let head = format!(
        "POST / HTTP/1.1\r\nhost: a\r\n{HEADER}: {SIGNATURE}\r\ncontent-length: {}\r\n\r\n",
        BODY.len()
    );
    socket
        .write_all([&head, BODY].concat().as_bytes())
        .await
        .unwrap();
    while runs.get() == 0 {
        sleep(Duration::from_millis(2)).await;
    }
    socket.shutdown().await.unwrap();
    // The server closes its side once it has dropped the request.
    let _ = tokio::io::copy(&mut socket, &mut tokio::io::sink()).await;
    assert_eq!(deliver(address, valid()).await.status(), 503);

    assert!(
        futures_util::FutureExt::now_or_never(layer.finished()).is_none(),
        "a shutdown must wait"
    );
    gate.notify_one();
    layer.finished().await;
    assert_eq!(finished.get(), 1);
    assert_eq!(
        (
            deliver(address, valid()).await.status().as_u16(),
            runs.get()
        ),
        (200, 1)
    );
}

#[tokio::test]
async fn distinct_events_of_one_transaction_each_run() {
    let sender = Sender::new(transfaar::PRESET).unwrap();
    let (app, runs) = counting(deduplicating(sender.provider()));
    for status in ["PENDING", "COMPLETED", "PENDING", "COMPLETED"] {
        send(
            &app,
            sender
                .event("transaction")
                .set("/status", status)
                .request("/")
                .unwrap(),
        )
        .await;
    }
    send(&app, sender.request("deposit_completed", "/").unwrap()).await;
    assert_eq!(runs.get(), 2);

    let sender = Sender::new(interswitch::PRESET).unwrap();
    let (app, runs) = counting(deduplicating(sender.provider()));
    let declined = sender
        .event("TRANSACTION.COMPLETED")
        .set("/data/responseCode", "51");
    for draft in [
        sender.event("TRANSACTION.UPDATED"),
        declined,
        sender.event("TRANSACTION.COMPLETED"),
    ] {
        send(&app, draft.clone().request("/").unwrap()).await;
        send(&app, draft.request("/").unwrap()).await;
    }
    assert_eq!(runs.get(), 3);
}

#[tokio::test]
async fn an_update_with_no_time_runs_on_every_delivery() {
    let sender = Sender::new(afriex::SANDBOX).unwrap();
    let (app, runs) = counting(deduplicating(sender.provider()));
    for _ in 0..2 {
        assert_eq!(
            status(&app, sender.request("PAYMENT_METHOD.UPDATED", "/").unwrap()).await,
            200
        );
    }
    assert_eq!(runs.get(), 2);
}

#[tokio::test]
async fn two_merchants_with_one_reference_do_not_collide() {
    let store = MemoryStore::new();
    for (account, expected) in [("a", 1), ("b", 1), ("a", 0)] {
        let (app, runs) =
            counting(WebhookLayer::new(provider().account(account)).deduplicate(store.clone()));
        assert_eq!(
            (
                status(&app, signed(r#"{"reference":"order-77"}"#)).await,
                runs.get()
            ),
            (200, expected)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn memory_outlasts_retries_and_warns_when_it_cannot() {
    let (app, runs) =
        counting(WebhookLayer::new(provider()).deduplicate(MemoryStore::with_capacity(2)));
    take_log();
    send(&app, valid()).await;
    sleep(Duration::from_hours(33)).await;
    send(&app, valid()).await;
    assert_eq!(runs.get(), 1);

    sleep(Duration::from_hours(30 * 24)).await;
    send(&app, signed("1")).await;
    send(&app, signed("2")).await;
    assert!(!take_log().contains("forgot"));
    send(&app, signed("3")).await;
    assert!(take_log().contains("forgot an event"));
}

/// A memory store whose first `claims` and `completions` fail.
struct Flaky {
    memory: MemoryStore,
    claims: Counter,
    completions: Counter,
}

impl Store for Flaky {
    async fn claim(&self, key: EventKey, owner: Owner, lease: Duration) -> Result<Claim, BoxError> {
        match self.claims.next() {
            0 => Err("down".into()),
            1 => future::pending().await,
            _ => self.memory.claim(key, owner, lease).await,
        }
    }

    async fn renew(
        &self,
        key: EventKey,
        owner: Owner,
        lease: Duration,
    ) -> Result<Renewal, BoxError> {
        self.memory.renew(key, owner, lease).await
    }

    async fn complete(&self, key: EventKey, keep: Duration) -> Result<(), BoxError> {
        if self.completions.next() < 3 {
            Err("down".into())
        } else {
            self.memory.complete(key, keep).await
        }
    }

    async fn release(&self, key: EventKey, owner: Owner) -> Result<(), BoxError> {
        self.memory.release(key, owner).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_down_gives_503_and_a_lost_mark_is_retried() {
    let store = Flaky {
        memory: MemoryStore::new(),
        claims: Counter::default(),
        completions: Counter::default(),
    };
    let layer = WebhookLayer::new(provider()).deduplicate(store);
    let (app, runs) = counting(layer.clone());
    assert_eq!((thrice(&app).await, runs.get()), ([503, 503, 200], 1));
    assert!(
        tokio::time::timeout(Duration::from_secs(2), layer.finished())
            .await
            .is_err(),
        "the mark is still owed"
    );
    sleep(Duration::from_secs(120)).await;
    assert_eq!((status(&app, valid()).await, runs.get()), (200, 1));
}

/// A shared store that can go down, wholly or only for `complete`.
#[derive(Clone, Default)]
struct Breakable {
    memory: MemoryStore,
    broken: Arc<std::sync::Mutex<&'static str>>,
}

impl Breakable {
    fn check(&self, call: &str) -> Result<&MemoryStore, BoxError> {
        if self.broken.lock().unwrap().contains(call) {
            Err("down".into())
        } else {
            Ok(&self.memory)
        }
    }
}

impl Store for Breakable {
    async fn claim(&self, key: EventKey, owner: Owner, lease: Duration) -> Result<Claim, BoxError> {
        self.check("claim")?.claim(key, owner, lease).await
    }

    async fn renew(
        &self,
        key: EventKey,
        owner: Owner,
        lease: Duration,
    ) -> Result<Renewal, BoxError> {
        self.check("renew")?.renew(key, owner, lease).await
    }

    async fn complete(&self, key: EventKey, keep: Duration) -> Result<(), BoxError> {
        self.check("complete")?.complete(key, keep).await
    }

    async fn release(&self, key: EventKey, owner: Owner) -> Result<(), BoxError> {
        self.check("release")?.release(key, owner).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_succeeded_does_not_run_again_after_an_outage() {
    for (outage, seconds) in [
        ("complete", 70),
        ("claim renew complete", 70),
        ("claim renew complete", 3600),
    ] {
        let store = Breakable::default();
        let [(app, runs), (replica, replica_runs)] =
            [(); 2].map(|()| counting(WebhookLayer::new(provider()).deduplicate(store.clone())));
        *store.broken.lock().unwrap() = "complete";
        assert_eq!(status(&app, valid()).await, 200);
        *store.broken.lock().unwrap() = outage;
        sleep(Duration::from_secs(seconds)).await;
        assert_eq!(
            [status(&app, valid()).await, status(&replica, valid()).await],
            [200, 503],
            "{outage}"
        );

        *store.broken.lock().unwrap() = "";
        assert_eq!(status(&app, valid()).await, 200);
        sleep(Duration::from_millis(1100)).await;
        assert_eq!(
            (
                status(&replica, valid()).await,
                runs.get(),
                replica_runs.get()
            ),
            (200, 1, 0),
            "{outage}"
        );
    }
}

#[tokio::test]
async fn in_grpc_only_status_0_is_success() {
    let (app, runs) = scripted(deduplicating(provider()).grpc(), async |run| {
        let status =
            |code: u16| HeaderMap::from_iter([("grpc-status".parse().unwrap(), code.into())]);
        let in_trailers = |code| {
            Body::new(StreamBody::new(stream::iter([Ok::<_, Infallible>(
                Frame::trailers(status(code)),
            )])))
        };
        match run {
            0 => status(13).into_response(),
            1 => in_trailers(13).into_response(),
            2 => ().into_response(),
            _ => in_trailers(0).into_response(),
        }
    });
    thrice(&app).await;
    for _ in 0..2 {
        let answer = send(&app, valid())
            .await
            .into_body()
            .collect()
            .await
            .unwrap();
        assert_eq!(answer.trailers().unwrap()["grpc-status"], "0");
    }
    assert_eq!(runs.get(), 4);
}

/// Signs a transmission's id and none of the body.
fn by_transmission() -> Provider {
    let scheme = Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("signature"),
    );
    let scheme = scheme
        .message([Part::header("transmission")])
        .insecure_unsigned_body();
    let provider = Provider::new("acme", scheme, SECRET)
        .unwrap()
        .require_store();
    provider.identify(|payload| Identity::new().with_second_key([payload.text("/id")]))
}

fn transmit(transmission: &str, id: &str) -> http::Request<bytes::Bytes> {
    let headers = [
        ("transmission", transmission),
        ("signature", &hex(hmac("sha256", SECRET, transmission))),
    ];
    request(&headers, format!(r#"{{"id":"{id}"}}"#))
}

#[tokio::test]
async fn a_seen_transmission_or_a_seen_id_is_a_duplicate() {
    let (app, runs) = counting(deduplicating(by_transmission()));
    for (transmission, id, expected, why) in [
        ("t1", "e1", 1, "a new event"),
        ("t1", "e2", 1, "a replay with another id"),
        ("t2", "e1", 1, "a retry"),
        ("t2", "e3", 1, "a replay of the retry"),
        ("t3", "e2", 2, "the replay did not use up this id"),
    ] {
        assert_eq!(
            (status(&app, transmit(transmission, id)).await, runs.get()),
            (200, expected),
            "{why}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_transmission_waits_for_the_first_and_runs_if_that_fails() {
    let (app, runs) = scripted(deduplicating(by_transmission()), async |run| {
        sleep(Duration::from_secs(1)).await;
        if run == 0 {
            StatusCode::INTERNAL_SERVER_ERROR
        } else {
            StatusCode::OK
        }
    });
    let both = future::join(
        status(&app, transmit("t1", "e1")),
        status(&app, transmit("t2", "e1")),
    )
    .await;
    assert_eq!(both, (500, 503));
    assert_eq!(
        (status(&app, transmit("t2", "e1")).await, runs.get()),
        (200, 2)
    );
}

#[tokio::test]
async fn a_provider_that_needs_a_store_runs_no_handler_without_one() {
    let (app, runs) = counting(WebhookLayer::new(by_transmission()));
    take_log();
    assert_eq!(
        (refusal(&send(&app, transmit("t1", "e1")).await), runs.get()),
        ((500, RejectionKind::MissingStore), 0)
    );
    assert!(take_log().contains("add `.deduplicate(store)`"));
}

#[tokio::test(start_paused = true)]
async fn the_default_memory_store_forgets_only_what_cannot_be_retried() {
    let (store, hour) = (MemoryStore::new(), Duration::from_hours(1));
    let key = |number: u32| {
        EventKey::from_bytes(std::array::from_fn(|at| {
            *number.to_le_bytes().get(at).unwrap_or(&0)
        }))
    };
    for number in 0..=500_000 {
        store.complete(key(number), hour).await.unwrap();
    }
    assert_eq!(
        store.claim(key(0), Owner::random(), hour).await.unwrap(),
        Claim::Seen
    );
    sleep(hour).await;
    store.complete(key(500_001), hour).await.unwrap();
    assert_eq!(
        store.claim(key(1), Owner::random(), hour).await.unwrap(),
        Claim::Granted
    );
    assert_eq!(
        store.claim(key(2), Owner::random(), hour).await.unwrap(),
        Claim::Seen
    );
}
