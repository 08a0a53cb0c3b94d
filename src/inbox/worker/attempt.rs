//! One run of a handler, and what follows from how it ended.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::Settings;
use crate::delivery::PayloadError;
use crate::inbox::failure::Retry;
use crate::inbox::job::Context;
use crate::inbox::{Error, Job, JobError, State};
use crate::util::BoxFuture;

const MAX_ERROR_BYTES: usize = 2000;
pub(super) const NOT_COMMITTED: &str = "the handler called `complete_in`, but its transaction did not commit";

/// A handler with its event type hidden.
#[derive(Clone)]
pub(super) struct Handler(Arc<dyn Fn(Context) -> Result<Call, PayloadError> + Send + Sync>);

type Call = BoxFuture<'static, Result<(), JobError>>;

/// How an attempt ended.
pub(super) enum Ending {
    Succeeded,
    /// It succeeded after `complete_in`. If the job is still running, that transaction was rolled back.
    LeftToTransaction,
    Failed(Retry, String),
    /// The stored event could not be read as the handler's type.
    Unfit(String),
    /// Its worker stopped renewing the lease.
    Abandoned,
}

/// What becomes of a job after an attempt.
pub(super) struct Verdict {
    pub(super) state: State,
    pub(super) pause: Option<Duration>,
    pub(super) error: Option<String>,
}

impl Handler {
    pub(super) fn new<T, F, Fut>(handler: F) -> Self
    where
        T: DeserializeOwned,
        F: Fn(Job<T>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), JobError>> + Send + 'static,
    {
        Self(Arc::new(move |context| Ok(Box::pin(handler(Job::new(context.payload.parse()?, context))))))
    }

    pub(super) async fn run(self, context: Result<Context, Error>, timeout: Duration) -> Ending {
        let call = match context.map(&*self.0) {
            Ok(Ok(call)) => call,
            Ok(Err(error)) => return Ending::Unfit(error.to_string()),
            Err(error) => return Ending::Unfit(error.to_string()),
        };
        match tokio::time::timeout(timeout, call).await {
            Ok(Ok(())) => Ending::Succeeded,
            Ok(Err(error)) => Ending::Failed(error.retry, error.to_string()),
            Err(_) => Ending::Failed(Retry::WithBackoff, format!("timed out after {timeout:?}")),
        }
    }
}

impl Ending {
    /// `tries` counts the attempts since the job was stored or last retried by hand, this one included.
    pub(super) fn verdict(self, tries: u32, settings: &Settings) -> Verdict {
        let (retry, error) = match self {
            Self::Succeeded => return Verdict { state: State::Done, pause: None, error: None },
            Self::Unfit(error) => return Verdict { state: State::Parked, pause: None, error: Some(storable(&error)) },
            Self::LeftToTransaction => (Retry::WithBackoff, NOT_COMMITTED.to_owned()),
            Self::Failed(retry, error) => (retry, storable(&error)),
            // At once the first time. After that the pauses part a job that kills its process from its neighbours.
            Self::Abandoned => {
                let retry = if tries <= 1 { Retry::In(Duration::ZERO) } else { Retry::WithBackoff };
                (retry, "the worker stopped before the job ended".to_owned())
            }
        };
        let pause = match retry {
            _ if tries >= settings.max_attempts => None,
            Retry::Never => None,
            Retry::In(pause) => Some(pause),
            Retry::WithBackoff => Some(settings.backoff.after(tries)),
        };
        Verdict { state: if pause.is_some() { State::Waiting } else { State::Dead }, pause, error: Some(error) }
    }
}

fn storable(error: &str) -> String {
    error[..error.floor_char_boundary(MAX_ERROR_BYTES)].replace('\0', r"\0")
}
