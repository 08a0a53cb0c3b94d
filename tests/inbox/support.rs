//! A made-up provider, loopback servers, and ways to wait.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::ConnectInfo;
use axum::http::Request;
use axum::routing::post_service;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tower::{Layer, ServiceExt};
use tower_webhook::delivery::{Finality, Identity, Payload, Scope};
use tower_webhook::inbox::{
    Enqueued, Error, EventId, Filter, Inbox, Job, JobError, NewEvent, Record, State, Worker,
};
use tower_webhook::signature::{Algorithm, Encoding, Locator, Scheme};
use tower_webhook::{Body, Provider, WebhookLayer};

use crate::database::Pool;

pub(crate) const SECRET: &str = "test-secret-0123456789";

pub(crate) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A provider whose bodies are signed as [`Server::send`] signs them.
pub(crate) fn signed_as_acme(name: &str) -> Provider {
    with_secret(name, SECRET)
}

pub(crate) fn with_secret(name: &str, secret: &str) -> Provider {
    let scheme = Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-signature"),
    );
    Provider::new(name, scheme, secret).unwrap()
}

/// Sends a request through the layer to the inbox, from the address in `from`, and gives the
/// status.
pub(crate) async fn pass(
    layer: &WebhookLayer,
    inbox: &Inbox,
    from: &str,
    request: Request<impl Into<Body>>,
) -> u16 {
    let mut request = request.map(Into::into);
    request
        .extensions_mut()
        .insert(ConnectInfo(SocketAddr::new(from.parse().unwrap(), 443)));
    layer
        .layer(inbox.service())
        .oneshot(request)
        .await
        .unwrap()
        .status()
        .as_u16()
}

pub(crate) fn signed(secret: &str, body: String) -> Request<String> {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes())
        .unwrap()
        .chain_update(&body);
    Request::post("/")
        .header(
            "x-signature",
            const_hex::encode(mac.finalize().into_bytes()),
        )
        .body(body)
        .unwrap()
}

/// An [`order`] with one more field, which is no part of its key.
pub(crate) fn noted(id: impl ToString, note: &str) -> String {
    order(id, "paid", 0).replace('}', &format!(r#","note":{}}}"#, json!(note)))
}

pub(crate) async fn ids(inbox: &Inbox, filter: &Filter) -> Vec<i64> {
    inbox
        .list(filter, usize::MAX)
        .await
        .unwrap()
        .iter()
        .map(|record| record.id().into())
        .collect()
}

pub(crate) fn acme() -> Provider {
    signed_as_acme("acme").identify(identify)
}

pub(crate) fn identify(payload: &Payload) -> Identity {
    let status = payload.text("/status");
    let finality = match status.as_deref() {
        Some("paid" | "failed") => Finality::Final,
        Some(_) => Finality::Pending,
        None => Finality::Unknown,
    };
    Identity::new()
        .with_event(status.clone())
        .with_key([payload.text("/order"), status, payload.text("/time")])
        .with_subject("order", payload.text("/order"))
        .with_reference(payload.text("/reference"))
        .with_parent_id(payload.text("/refunds"))
        .with_time(payload.time("/time"))
        .with_finality(finality)
}

pub(crate) fn order(id: impl ToString, status: &str, time: i64) -> String {
    json!({ "order": id.to_string(), "status": status, "time": 1_700_000_000 + time }).to_string()
}

pub(crate) fn event_in(scope: Scope, body: String) -> NewEvent {
    let payload = Payload::new(body);
    let identity = identify(&payload);
    NewEvent::new(scope, payload, identity)
}

pub(crate) fn event(body: String) -> NewEvent {
    event_in(Scope::new("acme"), body)
}

/// Subscribes the default consumer to every event, so that each has a job before a worker runs.
pub(crate) async fn subscribed(inbox: Inbox) -> Inbox {
    inbox.worker().on_any(succeed).subscribe().await.unwrap();
    inbox
}

pub(crate) async fn add(inbox: &Inbox, body: String) -> EventId {
    match inbox.enqueue(event(body)).await.unwrap() {
        Enqueued::Stored(id) => id,
        other => panic!("{other:?}"),
    }
}

pub(crate) async fn record(inbox: &Inbox, id: EventId) -> Record {
    inbox.get(id).await.unwrap().unwrap()
}

pub(crate) async fn count(inbox: &Inbox, state: State) -> u64 {
    inbox.stats().await.unwrap().jobs(state)
}

pub(crate) async fn all(inbox: &Inbox) -> Vec<Record> {
    inbox.list(&Filter::new(), usize::MAX).await.unwrap()
}

pub(crate) async fn succeed(_: Job<Value>) -> Result<(), JobError> {
    Ok(())
}

pub(crate) fn subject<T>(job: &Job<T>) -> String {
    job.identity().subject().unwrap().id().to_owned()
}

pub(crate) const LEDGER: &str = "CREATE TABLE IF NOT EXISTS ledger (entry TEXT NOT NULL)";

/// Books the job's subject once. The ledger has no unique index, so a second booking would show.
pub(crate) async fn book(job: Job<Value>, pool: Pool) -> Result<(), JobError> {
    with_pool!(pool, |pool| {
        let mut tx = pool.begin().await?;
        if job
            .once(&mut tx, &format!("credit:{}", subject(&job)))
            .await?
        {
            sqlx::query("INSERT INTO ledger VALUES ($1)")
                .bind(subject(&job))
                .execute(&mut *tx)
                .await?;
        }
        job.complete_in(&mut tx).await?;
        Ok(tx.commit().await?)
    })
}

/// What handlers and hooks saw, in order.
pub(crate) struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T: Clone> Log<T> {
    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    /// Returns how many entries there now are.
    pub(crate) fn push(&self, entry: T) -> usize {
        let mut entries = self.0.lock().unwrap();
        entries.push(entry);
        entries.len()
    }

    pub(crate) fn get(&self) -> Vec<T> {
        self.0.lock().unwrap().clone()
    }

    pub(crate) fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().unwrap().len()
    }
}

impl<T> Clone for Log<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// A handler that succeeds, and logs what `look` makes of each job.
pub(crate) fn noting<T: Clone + Send + 'static>(
    log: &Log<T>,
    look: fn(&Job<Value>) -> T,
) -> impl Fn(Job<Value>) -> std::future::Ready<Result<(), JobError>> + use<T> {
    let log = log.clone();
    move |job| {
        log.push(look(&job));
        std::future::ready(Ok(()))
    }
}

/// The deadline only ends a test that has failed, so it allows for the slowest machine.
#[track_caller]
pub(crate) fn eventually(mut holds: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    let (caller, deadline) = (
        std::panic::Location::caller(),
        Instant::now() + Duration::from_secs(120),
    );
    async move {
        while !holds().await {
            assert!(
                Instant::now() < deadline,
                "the condition at {caller} never held"
            );
            tokio::time::sleep(ms(10)).await;
        }
    }
}

pub(crate) struct Running {
    stop: oneshot::Sender<()>,
    pub(crate) task: JoinHandle<Result<(), Error>>,
}

pub(crate) fn run(worker: Worker) -> Running {
    let (stop, stopped) = oneshot::channel();
    Running {
        stop,
        task: tokio::spawn(worker.run_until(stopped)),
    }
}

impl Running {
    /// Ends the worker as a crash would: it records nothing, and renews no lease.
    pub(crate) async fn kill(self) {
        self.task.abort();
        assert!(self.task.await.unwrap_err().is_cancelled());
    }

    pub(crate) async fn stop(self) {
        drop(self.stop);
        self.task.await.unwrap().unwrap();
    }
}

#[derive(Clone)]
pub(crate) struct Server {
    pub(crate) url: String,
    pub(crate) client: reqwest::Client,
}

impl Server {
    pub(crate) fn at(address: SocketAddr) -> Self {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()
            .unwrap();
        Self {
            url: format!("http://{address}"),
            client,
        }
    }

    pub(crate) async fn start(app: Router) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = Self::at(listener.local_addr().unwrap());
        tokio::spawn(
            axum::serve(
                listener,
                app.into_make_service_with_connect_info::<SocketAddr>(),
            )
            .into_future(),
        );
        server
    }

    pub(crate) async fn storing(inbox: &Inbox, provider: Provider) -> Self {
        Self::start(
            Router::new()
                .route("/", post_service(inbox.service()))
                .route_layer(WebhookLayer::new(provider)),
        )
        .await
    }

    pub(crate) fn request(&self, body: impl AsRef<[u8]>) -> reqwest::RequestBuilder {
        let mac = Hmac::<sha2::Sha256>::new_from_slice(SECRET.as_bytes())
            .unwrap()
            .chain_update(&body);
        let signature = const_hex::encode(mac.finalize().into_bytes());
        self.client
            .post(&self.url)
            .header("x-signature", signature)
            .body(body.as_ref().to_vec())
    }

    pub(crate) async fn send(&self, body: impl AsRef<[u8]>) -> u16 {
        self.request(body).send().await.unwrap().status().as_u16()
    }

    pub(crate) async fn send_together(&self, bodies: impl IntoIterator<Item = String>) -> Vec<u16> {
        futures_util::future::join_all(bodies.into_iter().map(|body| self.send(body))).await
    }
}
