//! A worker's handlers and settings, one run of a handler, and what follows from how it ended.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::circuit_breaker::DestinationHealth;
use crate::backoff::Backoff;
use crate::delivery::{Environment, PayloadError, Scope};
use crate::inbox::consumers::{Feed, RetryOrder};
use crate::inbox::failure::Retry;
use crate::inbox::store::{Consumer, message};
use crate::inbox::{
    Activity, AttemptOutcome, DestinationAnswer, Error, Job, JobError, Record, telemetry,
};
use crate::util::{BoxFuture, Escaped};

pub(super) const NOT_COMMITTED: &str =
    "the handler called `complete_in`, but its transaction did not commit";

#[derive(Clone)]
pub(crate) struct WorkerSettings {
    pub(crate) consumer: Consumer,
    pub(crate) feed: Feed,
    pub(super) handlers: BTreeMap<String, Handler>,
    /// The handler for providers that have none of their own.
    pub(super) fallback: Option<Handler>,
    /// A hash of the URL to which the worker forwards.
    pub(super) destination: Option<i64>,
    pub(super) on_dead: Option<Arc<DeadHook>>,
    /// `None` for both.
    pub(super) environment: Option<Environment>,
    pub(super) concurrency: usize,
    pub(super) timeout: Duration,
    pub(crate) lease_time: Duration,
    /// The time between two jobs' starts, under a rate limit.
    pub(super) spacing: Option<Duration>,
    pub(super) retries: Retries,
}

type DeadHook = dyn Fn(&Record) + Send + Sync;

impl WorkerSettings {
    pub(super) fn new(consumer: Consumer) -> Self {
        Self {
            consumer,
            feed: Feed::Events,
            handlers: BTreeMap::new(),
            fallback: None,
            destination: None,
            on_dead: None,
            environment: Some(Environment::Production),
            concurrency: 16,
            timeout: Duration::from_secs(60),
            lease_time: Duration::from_secs(30),
            spacing: None,
            retries: Retries::DEFAULT,
        }
    }

    pub(super) fn handler_for(&self, provider: &str) -> Option<&Handler> {
        self.handlers.get(provider).or(self.fallback.as_ref())
    }

    /// Whether the worker runs this scope's jobs. Its filter decides only which events get one.
    pub(super) fn serves(&self, scope: &Scope) -> bool {
        self.handler_for(scope.provider()).is_some()
            && (self.feed == Feed::Reports
                || self
                    .environment
                    .is_none_or(|own| own == scope.environment()))
    }
}

/// A type-erased handler.
#[derive(Clone)]
pub(crate) struct Handler(
    Arc<dyn Fn(Job<()>) -> Result<HandlerFuture, PayloadError> + Send + Sync>,
);

type HandlerFuture = BoxFuture<'static, Ending>;

/// How an attempt ended.
pub(crate) enum Ending {
    Succeeded,
    /// The event is nothing to this consumer, which is left as if it had never had the job.
    Declined,
    /// The handler returned `Ok` after `complete_in`. If the job is still running, its transaction
    /// was rolled back.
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

/// What follows a failed attempt.
#[derive(Debug, Clone, Copy)]
pub(super) struct Retries {
    pub(super) max_attempts: u32,
    pub(super) backoff: Backoff,
    pub(super) order: RetryOrder,
}

impl Retries {
    pub(super) const DEFAULT: Self = Self {
        max_attempts: 25,
        backoff: Backoff {
            first: Duration::from_secs(5),
            longest: Duration::from_hours(6),
        },
        order: RetryOrder::Overtaking,
    };
}

/// What becomes of a job that a worker has claimed.
pub(super) struct Verdict {
    pub(super) next: Next,
    /// `None` if the job is given back without having run, or declined. It then leaves no attempt
    /// and no result.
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
    pub(super) const DONE: Self = Self {
        next: Next::Done,
        outcome: Some(AttemptOutcome::Succeeded),
        error: None,
        answer: None,
    };
    pub(super) const GIVEN_BACK: Self = Self {
        next: Next::Ready,
        outcome: None,
        error: None,
        answer: None,
    };

    /// Logs the verdict once it is recorded, and returns what it counts as.
    pub(super) fn log(&self, consumer: &Consumer, scope: &Scope) -> Option<Activity> {
        let error = Escaped(self.error.as_deref().unwrap_or_default());
        let activity = match (self.next, self.outcome) {
            (Next::Done, Some(_)) => {
                tracing::debug!("job done");
                Activity::Succeeded
            }
            (Next::Dead, _) => {
                tracing::error!(%error, "job is dead");
                Activity::Dead
            }
            (Next::Parked, None) => {
                tracing::error!(consumer = consumer.name(), account = telemetry::account(scope), %error, "job is parked");
                Activity::Parked
            }
            (Next::Parked, Some(_)) => {
                tracing::error!(%error, "job is parked, because its body does not fit the handler's type");
                Activity::Parked
            }
            (_, None) => return None,
            // The circuit's opening is logged once, so each postponed job needs only a debug line.
            (_, Some(AttemptOutcome::Postponed)) => {
                tracing::debug!(%error, "job postponed");
                Activity::Failed
            }
            (next, Some(_)) => {
                let retry_in = if let Next::Scheduled(pause, _) = next {
                    pause
                } else {
                    Duration::ZERO
                };
                tracing::warn!(%error, ?retry_in, "job failed");
                Activity::Failed
            }
        };
        Some(activity)
    }

    /// Puts the job back with no attempt spent.
    pub(super) fn postponed(self) -> Self {
        Self {
            next: Next::Ready,
            outcome: Some(AttemptOutcome::Postponed),
            ..self
        }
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
                call.await.map_or_else(
                    |error| Ending::Failed(error.retry, error.to_string()),
                    |()| Ending::Succeeded,
                )
            }))
        }))
    }

    /// A handler that takes any body, since it parses none.
    pub(crate) fn unparsed(
        handler: impl Fn(Job<()>) -> HandlerFuture + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(move |job| Ok(handler(job))))
    }

    pub(super) async fn run(self, job: Result<Job<()>, Error>, timeout: Duration) -> Ending {
        let call = match job.map(&*self.0) {
            Ok(Ok(call)) => call,
            Ok(Err(error)) => return Ending::Unparsable(error.to_string()),
            Err(error) => return Ending::Unparsable(error.to_string()),
        };
        tokio::time::timeout(timeout, call)
            .await
            .unwrap_or(Ending::TimedOut(timeout))
    }
}

impl Ending {
    /// `tries` counts the attempts since the job was stored or last retried by hand, this one
    /// included.
    pub(super) fn verdict(self, tries: u32, retries: Retries) -> Verdict {
        let (outcome, retry, error) = match self {
            Self::Succeeded => return Verdict::DONE,
            Self::Declined => {
                return Verdict {
                    outcome: None,
                    ..Verdict::DONE
                };
            }
            Self::Forwarded(request) => {
                return Verdict {
                    answer: request.answer,
                    ..request.ending.verdict(tries, retries)
                };
            }
            Self::Unparsable(error) => (AttemptOutcome::Unparsable, Retry::Never, error),
            Self::LeftToTransaction => (
                AttemptOutcome::Failed,
                Retry::WithBackoff,
                NOT_COMMITTED.to_owned(),
            ),
            Self::Failed(retry, error) => (AttemptOutcome::Failed, retry, error),
            Self::TimedOut(after) => (
                AttemptOutcome::TimedOut,
                Retry::WithBackoff,
                format!("timed out after {after:?}"),
            ),
            Self::Panicked(message) => (AttemptOutcome::Panicked, Retry::WithBackoff, message),
            // The first retry is at once. Later ones back off with jitter, so that a job that
            // crashes the process does not take the same other jobs down again.
            Self::Abandoned => {
                let retry = if tries <= 1 {
                    Retry::In(Duration::ZERO)
                } else {
                    Retry::WithBackoff
                };
                (
                    AttemptOutcome::Crashed,
                    retry,
                    "the worker stopped before the job ended".to_owned(),
                )
            }
        };
        let pause = match retry {
            _ if tries >= retries.max_attempts => None,
            Retry::Never => None,
            Retry::In(pause) => Some(pause),
            Retry::WithBackoff => Some(retries.backoff.after(tries)),
            #[cfg(feature = "forward")]
            Retry::NotWithin(least) => Some(retries.backoff.after(tries).max(least)),
        };
        let next = match (outcome, pause) {
            (AttemptOutcome::Unparsable, _) => Next::Parked,
            (_, Some(Duration::ZERO)) => Next::Ready,
            (_, Some(pause)) => Next::Scheduled(pause, retries.order),
            (_, None) => Next::Dead,
        };
        Verdict {
            next,
            outcome: Some(outcome),
            error: Some(message(&error)),
            answer: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crash_is_retried_at_once_and_then_backs_off_until_the_limit() {
        let next = |tries| Ending::Abandoned.verdict(tries, Retries::DEFAULT).next;
        assert_eq!((next(1), next(25)), (Next::Ready, Next::Dead));
        assert!(
            matches!(next(2), Next::Scheduled(pause, RetryOrder::Overtaking) if pause > Duration::from_secs(7))
        );
    }
}
