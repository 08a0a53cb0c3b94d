//! Runs a job by sending its event, and says what the answer means for the job and for the
//! destination.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::message::{BodyFormat, Message};
use super::transport::{Received, Unanswered};
use super::{Signer, Transport};
use crate::ConfigError;
use crate::backoff::retry_after;
use crate::inbox::failure::Retry;
use crate::inbox::store::{PATIENCE, within};
use crate::inbox::worker::{DestinationHealth, Ending, Forwarded, Handler};
use crate::inbox::{DestinationAnswer, Error, ErrorKind, EventId, Inbox, Job, Pause, Worker};
use crate::signature::Key;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

const LONGEST_RETRY_AFTER: Duration = Duration::from_hours(1);

/// How long all requests are held back after a 429 with no `Retry-After`, or after a request to
/// pause.
const SHORT_HOLD: Duration = Duration::from_secs(1);

/// An HTTP service to which a consumer [forwards](crate::inbox::Worker::forward) events, so that
/// the handler can be another program.
///
/// The service gets each event's exact bytes and content type in a `POST`, signed as Standard
/// Webhooks specifies. The `tower-webhook-*` headers name the provider, account and event. They are
/// not signed; use an [`envelope`](Self::envelope) to have those values signed.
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
    timeout: Duration,
    max_idle: usize,
    permanent: Vec<StatusCode>,
}

impl Destination {
    /// The longest [`timeout`](Self::timeout).
    pub const MAX_TIMEOUT: Duration = Duration::from_hours(1);

    /// A destination at `url`. Requests are signed with the shared secret `key`: `whsec_` followed
    /// by base64.
    ///
    /// Private addresses are allowed, so never take `url` from a request or a customer. No redirect
    /// is followed and no proxy is used.
    ///
    /// # Errors
    ///
    /// [`Url`](crate::ConfigErrorKind::Url) if the URL is not a whole `http` or `https` URL, or TLS
    /// cannot be set up. [`Key`](crate::ConfigErrorKind::Key) if the key is not a base64 secret of
    /// at least 16 bytes.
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

    /// Signs with another key as well, so that the service can rotate its secret at any time. There
    /// can be four keys in all.
    ///
    /// # Errors
    ///
    /// [`Key`](crate::ConfigErrorKind::Key) if there are four keys already, or the key is not a
    /// base64 secret of at least 16 bytes.
    pub fn also_key(self, key: impl Into<Key>) -> Result<Self, ConfigError> {
        Ok(Self {
            signer: self.signer.with_key(&key.into())?,
            ..self
        })
    }

    /// Wraps each event in a JSON object with its provider, account and other metadata, so that
    /// these are signed too.
    ///
    /// A JSON body goes unchanged in the field `body`. Any other body goes in `body_base64`.
    pub fn envelope(self) -> Self {
        Self {
            form: BodyFormat::Envelope,
            ..self
        }
    }

    /// Sets how long a request may take, including reading the answer. The default is 30 s, and the
    /// maximum is an hour.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self {
            timeout: timeout.min(Self::MAX_TIMEOUT),
            ..self
        }
        .with_new_transport()
    }

    /// Sets how many connections stay open for the next request. Each takes an open file for a few
    /// seconds, beside those that [`max_forwards`](crate::inbox::InboxBuilder::max_forwards)
    /// counts. By default all stay.
    pub fn max_idle_connections(self, connections: usize) -> Self {
        Self {
            max_idle: connections,
            ..self
        }
        .with_new_transport()
    }

    fn with_new_transport(self) -> Self {
        // The same client could be built a moment ago.
        let transport = Transport::new(self.transport.url().clone(), self.timeout, self.max_idle);
        Self {
            transport: transport.unwrap_or(self.transport),
            ..self
        }
    }

    /// Makes a job dead at once after any of these statuses. By default every failure is retried,
    /// since a bad deployment can answer anything.
    pub fn permanent_statuses(self, statuses: impl IntoIterator<Item = StatusCode>) -> Self {
        Self {
            permanent: statuses.into_iter().collect(),
            ..self
        }
    }

    /// Sends one stored event once, for example to a developer's own server. No job is changed and
    /// nothing is recorded.
    ///
    /// The request's `webhook-id` differs from those that consumers send for the same event.
    ///
    /// # Errors
    ///
    /// [`NotFound`](ErrorKind::NotFound) if there is no such event or its body has been erased,
    /// [`Unreachable`](ErrorKind::Unreachable) if the service does not answer, and
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails.
    /// An answer with an error status is returned as `Ok`.
    pub async fn send(&self, inbox: &Inbox, id: EventId) -> Result<DestinationAnswer, Error> {
        let missing = |why| Error::new(ErrorKind::NotFound, format!("event {id} {why}"));
        let record = inbox
            .get(id)
            .await?
            .ok_or_else(|| missing("is not in this inbox"))?;
        let payload = inbox
            .payload(id)
            .await?
            .ok_or_else(|| missing("has been redacted or purged"))?;
        let received = self.post(&Message::new(inbox, "", &record, &payload)).await;
        received
            .map(|received| received.answer)
            .map_err(|why| Error::new(ErrorKind::Unreachable, why))
    }

    async fn post(&self, message: &Message<'_>) -> Result<Received, Unanswered> {
        let (mut headers, body) = message.render(self.form);
        self.signer.sign(&message.id, &body, &mut headers);
        self.transport.post(headers, body, self.timeout).await
    }
}

impl Worker {
    /// Sends each of a named consumer's events to `destination`, in place of any handler.
    ///
    /// Only a 2xx completes a job. Anything else is retried like a handler's error, with these
    /// exceptions:
    ///
    /// | After | The worker |
    /// |---|---|
    /// | no answer, 502 to 504, or Cloudflare's 52x | uses an attempt only if the event fails again, and alone or after another got through |
    /// | five such failures in a row | probes with one event at a time, using no attempts |
    /// | `Retry-After` | delays the event at least that long, up to an hour; with 429 or 503, all other events too |
    /// | 410, or `webhook-delivery: disable` | [pauses](crate::inbox::Operator::pause) the consumer |
    /// | `webhook-delivery: abort-message` | gives the event up |
    ///
    /// Set the time limit with [`Destination::timeout`]. All of the consumer's earlier
    /// subscriptions are replaced.
    ///
    /// ```
    /// use tower_webhook::inbox::{Destination, Inbox, Worker};
    ///
    /// fn receipts(inbox: &Inbox, mailer: Destination) -> Worker {
    ///     inbox.consumer("receipts").forward(mailer).providers(["paystack"]).events(["charge.*"]).concurrency(4)
    /// }
    /// ```
    pub fn forward(self, destination: Destination) -> Self {
        // The request must time out before the job does, and leave time to store a pause.
        let timeout = destination.timeout + 2 * PATIENCE;
        let fingerprint = destination.transport.fingerprint();
        let inbox = self.inbox.clone();
        let consumer = self.settings.consumer.as_str().to_owned();
        let forwarder = Arc::new(Forwarder {
            inbox,
            consumer,
            destination,
        });
        let handler = Handler::unparsed(move |job| Box::pin(forwarder.clone().run(job)));
        self.timeout(timeout).only_handler(fingerprint, handler)
    }
}

struct Forwarder {
    inbox: Inbox,
    consumer: String,
    destination: Destination,
}

impl Forwarder {
    async fn run(self: Arc<Self>, job: Job<()>) -> Ending {
        let message = Message::new(&self.inbox, &self.consumer, job.record(), job.payload());
        let message = Message {
            is_stale: job.is_stale(),
            attempt: job.attempt(),
            ..message
        };
        let forwarded = match self.destination.post(&message).await {
            Ok(received) => self.answered(received).await,
            Err(why) => unanswered(&why),
        };
        Ending::Forwarded(Box::new(forwarded))
    }

    async fn answered(&self, Received { answer, headers }: Received) -> Forwarded {
        let (status, answer) = (answer.status(), Some(answer));
        if status.is_success() {
            let (ending, health) = (Ending::Succeeded, DestinationHealth::Up);
            return Forwarded {
                ending,
                answer,
                health,
                hold: Duration::ZERO,
            };
        }
        let asks = |wish: &str| {
            headers
                .get("webhook-delivery")
                .is_some_and(|value| value == wish)
        };
        let wait = retry_after(&headers).map(|wait| wait.min(LONGEST_RETRY_AFTER));
        let error = format!("the destination answered {}", status.as_u16());
        let later = Retry::NotWithin(wait.unwrap_or_default());
        let (retry, health, hold) = match status {
            _ if asks("abort-message") || self.destination.permanent.contains(&status) => {
                (Retry::Never, DestinationHealth::Up, None)
            }
            _ if status == StatusCode::GONE || asks("disable") => {
                (later, self.pause(&error).await, Some(SHORT_HOLD))
            }
            StatusCode::TOO_MANY_REQUESTS => {
                (later, DestinationHealth::Up, wait.or(Some(SHORT_HOLD)))
            }
            StatusCode::SERVICE_UNAVAILABLE => (later, DestinationHealth::Failing, wait),
            _ => (later, health_behind_proxy(status), None),
        };
        Forwarded {
            ending: Ending::Failed(retry, error),
            answer,
            health,
            hold: hold.unwrap_or_default(),
        }
    }

    /// If the pause cannot be stored, the next such answer tries again.
    async fn pause(&self, reason: &str) -> DestinationHealth {
        let (operator, consumer) = (self.inbox.operator("").reason(reason), &self.consumer);
        match within(PATIENCE, operator.pause(&Pause::all().consumer(consumer))).await {
            Ok(true) => {
                tracing::error!(
                    consumer,
                    reason,
                    "the destination is paused; its events wait until it is resumed"
                )
            }
            Ok(false) => {}
            Err(error) => tracing::warn!(consumer, %error, "could not pause the destination"),
        }
        DestinationHealth::Paused
    }
}

fn unanswered(why: &Unanswered) -> Forwarded {
    let failed = Ending::Failed(Retry::WithBackoff, why.to_string());
    let (ending, health) = match *why {
        Unanswered::NoConnection(_) => (failed, DestinationHealth::Unreachable),
        Unanswered::Broken(_) => (failed, DestinationHealth::Failing),
        Unanswered::TimedOut(limit) => (Ending::TimedOut(limit), DestinationHealth::Failing),
    };
    Forwarded {
        ending,
        answer: None,
        health,
        hold: Duration::ZERO,
    }
}

/// A proxy answers for an origin that has not, and Cloudflare with statuses of its own.
fn health_behind_proxy(status: StatusCode) -> DestinationHealth {
    match status.as_u16() {
        // No connection, no TLS session or no tunnel, so the origin never saw the event.
        521..=523 | 525 | 526 | 530 => DestinationHealth::Unreachable,
        502 | 504 | 520 | 524 | 527 => DestinationHealth::Failing,
        _ => DestinationHealth::Up,
    }
}

/// Shows only the URL's origin, since the rest can hold a secret.
impl fmt::Debug for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Destination")
            .field(
                "origin",
                &self.transport.url().origin().ascii_serialization(),
            )
            .field("form", &self.form)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
