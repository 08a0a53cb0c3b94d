//! Runs a job by sending its event, and says what the answer means for the job and for the destination.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::Destination;
use super::message::Message;
use super::transport::{Received, Unanswered};
use crate::backoff::retry_after;
use crate::inbox::failure::Retry;
use crate::inbox::store::{PATIENCE, within};
use crate::inbox::worker::{DestinationHealth, Ending, Forwarded, Handler};
use crate::inbox::{Inbox, Job, Pause, Worker};

const LONGEST_RETRY_AFTER: Duration = Duration::from_hours(1);
/// How long all requests are held back after a 429 with no `Retry-After`, or after a request to pause.
const SHORT_HOLD: Duration = Duration::from_secs(1);

impl Worker {
    /// Sends each of a named consumer's events to `destination`, in place of any handler.
    ///
    /// Only a 2xx completes a job. Anything else is retried like a handler's error, with these exceptions:
    ///
    /// | After | The worker |
    /// |---|---|
    /// | no answer, 502 to 504, or Cloudflare's 52x | uses an attempt only if the event fails again, and alone or after another got through |
    /// | five such failures in a row | probes with one event at a time, using no attempts |
    /// | `Retry-After` | delays the event at least that long, up to an hour; with 429 or 503, all other events too |
    /// | 410, or `webhook-delivery: disable` | [pauses](crate::inbox::Operator::pause) the consumer |
    /// | `webhook-delivery: abort-message` | gives the event up |
    ///
    /// Set the time limit with [`Destination::timeout`]. All of the consumer's earlier subscriptions are replaced.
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
        let (timeout, fingerprint) = (destination.timeout + 2 * PATIENCE, destination.fingerprint());
        let (inbox, consumer) = (self.inbox.clone(), self.consumer.as_str().to_owned());
        let forwarder = Arc::new(Forwarder { inbox, consumer, destination });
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
        let forwarded = match self.destination.post(&Message::of_job(&self.inbox, &self.consumer, &job)).await {
            Ok(received) => self.answered(received).await,
            Err(why) => unanswered(&why),
        };
        Ending::Forwarded(Box::new(forwarded))
    }

    async fn answered(&self, Received { answer, headers }: Received) -> Forwarded {
        let (status, answer) = (answer.status(), Some(answer));
        if status.is_success() {
            let (ending, health) = (Ending::Succeeded, DestinationHealth::Up);
            return Forwarded { ending, answer, health, hold: Duration::ZERO };
        }
        let asks = |wish: &str| headers.get("webhook-delivery").is_some_and(|value| value == wish);
        let wait = retry_after(&headers).map(|wait| wait.min(LONGEST_RETRY_AFTER));
        let error = format!("the destination answered {}", status.as_u16());
        let later = Retry::NotWithin(wait.unwrap_or_default());
        let (retry, health, hold) = match status {
            _ if asks("abort-message") || self.destination.permanent.contains(&status) => {
                (Retry::Never, DestinationHealth::Up, None)
            }
            _ if status == StatusCode::GONE || asks("disable") => (later, self.pause(&error).await, Some(SHORT_HOLD)),
            StatusCode::TOO_MANY_REQUESTS => (later, DestinationHealth::Up, wait.or(Some(SHORT_HOLD))),
            StatusCode::SERVICE_UNAVAILABLE => (later, DestinationHealth::Failing, wait),
            _ => (later, health_behind_proxy(status), None),
        };
        Forwarded { ending: Ending::Failed(retry, error), answer, health, hold: hold.unwrap_or_default() }
    }

    /// If the pause cannot be stored, the next such answer tries again.
    async fn pause(&self, reason: &str) -> DestinationHealth {
        let (operator, consumer) = (self.inbox.operator("").reason(reason), &self.consumer);
        match within(PATIENCE, operator.pause(&Pause::all().consumer(consumer))).await {
            Ok(true) => {
                tracing::error!(consumer, reason, "the destination is paused; its events wait until it is resumed")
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
    Forwarded { ending, answer: None, health, hold: Duration::ZERO }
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
