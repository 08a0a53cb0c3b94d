use std::fmt;
use std::time::Duration;

use http::StatusCode;

use super::message::{BodyFormat, Message};
use super::signing::Signer;
use super::transport::{Received, Transport, Unanswered};
use crate::ConfigError;
use crate::inbox::{DestinationAnswer, Error, ErrorKind, EventId, Inbox};
use crate::signature::Key;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// An HTTP service to which a consumer [forwards](crate::inbox::Worker::forward) events, so that the handler can be
/// another program.
///
/// The service gets each event's exact bytes and content type in a `POST`, signed as Standard Webhooks specifies. The
/// `tower-webhook-*` headers name the provider, account and event. They are not signed; use an
/// [`envelope`](Self::envelope) to have those values signed.
///
/// ```
/// use axum::{Router, routing::post};
/// use tower_webhook::delivery::{Identity, Payload, Scope};
/// use tower_webhook::inbox::{Destination, Inbox, NewEvent, State};
/// use tower_webhook::{WebhookLayer, providers::standard_webhooks};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// # let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
/// let secret = "whsec_YW4gZXhhbXBsZSwgbm90IGEgc2VjcmV0";
///
/// // The receiving service, which can use any Standard Webhooks library.
/// let verify = WebhookLayer::new(standard_webhooks::provider(secret)?);
/// let service: Router = Router::new().route("/events", post(async || "booked")).route_layer(verify);
/// let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
/// let destination = Destination::new(&format!("http://{}/events", listener.local_addr()?), secret)?;
/// tokio::spawn(async move { axum::serve(listener, service).await });
///
/// let inbox = Inbox::connect(&url).await?;
/// let ledger = inbox.consumer("ledger").forward(destination);
/// ledger.subscribe().await?;
/// inbox.enqueue(NewEvent::new(Scope::new("acme"), Payload::new(r#"{"order":77}"#), Identity::new())).await?;
///
/// ledger.drain().await?;
/// assert_eq!(inbox.consumer_stats("ledger").await?.jobs(State::Done), 1);
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Destination {
    transport: Transport,
    signer: Signer,
    form: BodyFormat,
    pub(super) timeout: Duration,
    max_idle: usize,
    pub(super) permanent: Vec<StatusCode>,
}

impl Destination {
    /// A destination at `url`. Requests are signed with the shared secret `key`: `whsec_` followed by base64.
    ///
    /// Private addresses are allowed, so never take `url` from a request or a customer. No redirect is followed and no
    /// proxy is used.
    ///
    /// # Errors
    ///
    /// [`Url`](crate::ConfigErrorKind::Url) if the URL is not a whole `http` or `https` URL, or TLS cannot be set up.
    /// [`Key`](crate::ConfigErrorKind::Key) if the key is not a base64 secret of at least 16 bytes.
    pub fn new(url: &str, key: impl Into<Key>) -> Result<Self, ConfigError> {
        let transport = Transport::to(url, DEFAULT_TIMEOUT)?;
        Ok(Self {
            signer: Signer::default().with_key(&key.into())?,
            transport,
            form: BodyFormat::Exact,
            timeout: DEFAULT_TIMEOUT,
            max_idle: usize::MAX,
            permanent: Vec::new(),
        })
    }

    /// Signs with another key as well, so that the service can rotate its secret at any time. There can be four keys in
    /// all.
    ///
    /// # Errors
    ///
    /// [`Key`](crate::ConfigErrorKind::Key) if there are four keys already, or the key is not a base64 secret of at
    /// least 16 bytes.
    pub fn also_key(self, key: impl Into<Key>) -> Result<Self, ConfigError> {
        Ok(Self { signer: self.signer.with_key(&key.into())?, ..self })
    }

    /// Wraps each event in a JSON object with its provider, account and other metadata, so that these are signed too.
    ///
    /// A JSON body goes unchanged in the field `body`. Any other body goes in `body_base64`.
    pub fn envelope(self) -> Self {
        Self { form: BodyFormat::Envelope, ..self }
    }

    /// Sets how long a request may take, including reading the answer. The default is 30 s, and the maximum is an hour.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(Duration::from_hours(1)), ..self }.with_new_transport()
    }

    /// Sets how many connections stay open for the next request. Each takes an open file for a few seconds, beside those
    /// that [`max_forwards`](crate::inbox::InboxBuilder::max_forwards) counts. By default all stay.
    pub fn max_idle_connections(self, connections: usize) -> Self {
        Self { max_idle: connections, ..self }.with_new_transport()
    }

    fn with_new_transport(self) -> Self {
        // The same client could be built a moment ago.
        let transport = Transport::new(self.transport.url().clone(), self.timeout, self.max_idle);
        Self { transport: transport.unwrap_or(self.transport), ..self }
    }

    /// Makes a job dead at once after any of these statuses. By default every failure is retried, since a bad
    /// deployment can answer anything.
    pub fn permanent_statuses(self, statuses: impl IntoIterator<Item = StatusCode>) -> Self {
        Self { permanent: statuses.into_iter().collect(), ..self }
    }

    /// Sends one stored event once, for example to a developer's own server. No job is changed and nothing is recorded.
    ///
    /// The request's `webhook-id` differs from those that consumers send for the same event.
    ///
    /// # Errors
    ///
    /// [`NotFound`](ErrorKind::NotFound) if there is no such event or its body has been erased,
    /// [`Unreachable`](ErrorKind::Unreachable) if the service does not answer, and [`Database`](ErrorKind::Database) or
    /// [`Timeout`](ErrorKind::Timeout) if the database fails. An answer with an error status is returned as `Ok`.
    pub async fn send(&self, inbox: &Inbox, id: EventId) -> Result<DestinationAnswer, Error> {
        let missing = |why| Error::new(ErrorKind::NotFound, format!("event {id} {why}"));
        let record = inbox.get(id).await?.ok_or_else(|| missing("is not in this inbox"))?;
        let payload = inbox.payload(id).await?.ok_or_else(|| missing("has been redacted or purged"))?;
        let received = self.post(&Message::outside_any_job(inbox, &record, &payload)).await;
        received.map(|received| received.answer).map_err(|why| Error::new(ErrorKind::Unreachable, why))
    }

    pub(super) fn fingerprint(&self) -> i64 {
        self.transport.fingerprint()
    }

    pub(super) async fn post(&self, message: &Message<'_>) -> Result<Received, Unanswered> {
        let (mut headers, body) = message.render(self.form);
        self.signer.sign(message.id(), &body, &mut headers);
        self.transport.post(headers, body, self.timeout).await
    }
}

/// Shows only the URL's origin, since the rest can hold a secret.
impl fmt::Debug for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Destination")
            .field("origin", &self.transport.url().origin().ascii_serialization())
            .field("form", &self.form)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
