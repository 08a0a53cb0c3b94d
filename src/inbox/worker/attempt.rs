//! One run of a handler, and what follows from how it ended.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::WorkerSettings;
use super::circuit_breaker::DestinationHealth;
use crate::delivery::PayloadError;
use crate::inbox::consumers::RetryOrder;
use crate::inbox::failure::Retry;
use crate::inbox::store::text::message;
use crate::inbox::{AttemptOutcome, DestinationAnswer, Error, Job, JobError};
use crate::util::BoxFuture;

pub(super) const NOT_COMMITTED: &str = "the handler called `complete_in`, but its transaction did not commit";

/// A type-erased handler.
#[derive(Clone)]
pub(crate) struct Handler(Arc<dyn Fn(Job<()>) -> Result<HandlerFuture, PayloadError> + Send + Sync>);

type HandlerFuture = BoxFuture<'static, Ending>;

/// How an attempt ended.
pub(crate) enum Ending {
    Succeeded,
    /// The event is nothing to this consumer, which is left as if it had never had the job.
    Declined,
    /// The handler returned `Ok` after `complete_in`. If the job is still running, its transaction was rolled back.
    LeftToTransaction,
    Failed(Retry, String),
    TimedOut(Duration),
    Panicked(String),
    /// The stored event could not be read as the handler's type.
    Unparsable(String),
    /// The job's worker stopped renewing the lease.
    Abandoned,
    /// The event was sent to a destination.
    Forwarded(Box<Forwarded>),
}

/// A request to a destination: what it means for the job, and what it says of the destination.
pub(crate) struct Forwarded {
    pub(crate) ending: Ending,
    pub(crate) answer: Option<DestinationAnswer>,
    pub(crate) health: DestinationHealth,
    /// How long to hold back all other requests to the destination.
    pub(crate) hold: Duration,
}

/// What becomes of a job that a worker has claimed.
pub(super) struct Verdict {
    pub(super) next: Next,
    /// `None` if the job is given back without having run, or declined. It then leaves no attempt and no result.
    pub(super) outcome: Option<AttemptOutcome>,
    pub(super) error: Option<String>,
    pub(super) answer: Option<DestinationAnswer>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Next {
    Done,
    /// The job is due as it was, and so keeps its place in its queue and its line.
    Ready,
    Scheduled(Duration, RetryOrder),
    Dead,
    Parked,
}

impl Verdict {
    pub(super) const DONE: Self =
        Self { next: Next::Done, outcome: Some(AttemptOutcome::Succeeded), error: None, answer: None };
    pub(super) const GIVEN_BACK: Self = Self { next: Next::Ready, outcome: None, error: None, answer: None };

    /// Puts the job back with no attempt spent.
    pub(super) fn postponed(self) -> Self {
        Self { next: Next::Ready, outcome: Some(AttemptOutcome::Postponed), ..self }
    }
}

impl Handler {
    pub(super) fn new<T, F, Fut>(handler: F) -> Self
    where
        T: DeserializeOwned,
        F: Fn(Job<T>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), JobError>> + Send + 'static,
    {
        Self(Arc::new(move |job| {
            let event = job.payload.parse()?;
            let call = handler(job.map(|()| event));
            Ok(Box::pin(async {
                call.await.map_or_else(|error| Ending::Failed(error.retry, error.to_string()), |()| Ending::Succeeded)
            }))
        }))
    }

    /// A handler that takes any body, since it parses none.
    pub(crate) fn unparsed(handler: impl Fn(Job<()>) -> HandlerFuture + Send + Sync + 'static) -> Self {
        Self(Arc::new(move |job| Ok(handler(job))))
    }

    pub(super) async fn run(self, job: Result<Job<()>, Error>, timeout: Duration) -> Ending {
        let call = match job.map(&*self.0) {
            Ok(Ok(call)) => call,
            Ok(Err(error)) => return Ending::Unparsable(error.to_string()),
            Err(error) => return Ending::Unparsable(error.to_string()),
        };
        tokio::time::timeout(timeout, call).await.unwrap_or(Ending::TimedOut(timeout))
    }
}

impl Ending {
    /// `tries` counts the attempts since the job was stored or last retried by hand, this one included.
    pub(super) fn verdict(self, tries: u32, settings: &WorkerSettings) -> Verdict {
        let (outcome, retry, error) = match self {
            Self::Succeeded => return Verdict::DONE,
            Self::Declined => return Verdict { outcome: None, ..Verdict::DONE },
            Self::Forwarded(request) => {
                return Verdict { answer: request.answer, ..request.ending.verdict(tries, settings) };
            }
            Self::Unparsable(error) => (AttemptOutcome::Unparsable, Retry::Never, error),
            Self::LeftToTransaction => (AttemptOutcome::Failed, Retry::WithBackoff, NOT_COMMITTED.to_owned()),
            Self::Failed(retry, error) => (AttemptOutcome::Failed, retry, error),
            Self::TimedOut(after) => {
                (AttemptOutcome::TimedOut, Retry::WithBackoff, format!("timed out after {after:?}"))
            }
            Self::Panicked(message) => (AttemptOutcome::Panicked, Retry::WithBackoff, message),
            // The first retry is at once. Later ones back off with jitter, so that a job that crashes the process does
            // not take the same other jobs down again.
            Self::Abandoned => {
                let retry = if tries <= 1 { Retry::In(Duration::ZERO) } else { Retry::WithBackoff };
                (AttemptOutcome::Crashed, retry, "the worker stopped before the job ended".to_owned())
            }
        };
        let pause = match retry {
            _ if tries >= settings.max_attempts => None,
            Retry::Never => None,
            Retry::In(pause) => Some(pause),
            Retry::WithBackoff => Some(settings.backoff.after(tries)),
            #[cfg(feature = "forward")]
            Retry::NotWithin(least) => Some(settings.backoff.after(tries).max(least)),
        };
        let next = match (outcome, pause) {
            (AttemptOutcome::Unparsable, _) => Next::Parked,
            (_, Some(Duration::ZERO)) => Next::Ready,
            (_, Some(pause)) => Next::Scheduled(pause, settings.order),
            (_, None) => Next::Dead,
        };
        Verdict { next, outcome: Some(outcome), error: Some(message(&error)), answer: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crash_is_retried_at_once_and_then_backs_off_until_the_limit() {
        let next = |tries| Ending::Abandoned.verdict(tries, &WorkerSettings::default()).next;
        assert_eq!((next(1), next(25)), (Next::Ready, Next::Dead));
        assert!(matches!(next(2), Next::Scheduled(pause, RetryOrder::Overtaking) if pause > Duration::from_secs(7)));
    }
}
