//! The errors that the application's own code returns to the inbox.

use std::error::Error as StdError;
use std::fmt::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use tokio::task::JoinError;
use tower::BoxError;

/// Why a job failed. Any error converts to it with `?`, and the job is then tried again after a
/// pause.
///
/// The message is logged and stored, so keep secrets out of it. The type does not implement
/// [`Error`](StdError), because that would conflict with its conversion from every error type.
#[derive(Debug)]
pub struct JobError {
    cause: BoxError,
    pub(crate) retry: Retry,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Retry {
    WithBackoff,
    In(Duration),
    /// With back-off, but no sooner than this.
    #[cfg(feature = "forward")]
    NotWithin(Duration),
    Never,
}

impl JobError {
    /// A failure that no retry can fix. The job is dead at once.
    pub fn permanent(cause: impl Into<BoxError>) -> Self {
        Self {
            cause: cause.into(),
            retry: Retry::Never,
        }
    }

    /// A failure after which the job should wait for `delay`. The attempt still counts.
    pub fn retry_in(delay: Duration, cause: impl Into<BoxError>) -> Self {
        Self {
            cause: cause.into(),
            retry: Retry::In(delay),
        }
    }

    /// Whether this error was made by [`permanent`](Self::permanent).
    pub fn is_permanent(&self) -> bool {
        self.retry == Retry::Never
    }

    /// Returns the underlying error, for a test that calls a handler directly.
    pub fn into_inner(self) -> BoxError {
        self.cause
    }
}

impl<E: Into<BoxError>> From<E> for JobError {
    fn from(cause: E) -> Self {
        Self {
            cause: cause.into(),
            retry: Retry::WithBackoff,
        }
    }
}

impl fmt::Display for JobError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&with_sources(&*self.cause))
    }
}

/// Why a poll failed. Any error converts to it with `?`, and the subject is then asked about again
/// later.
///
/// The message is logged, so keep secrets out of it.
#[derive(Debug)]
pub struct PollError {
    cause: BoxError,
    pub(crate) pause: Option<Duration>,
}

impl PollError {
    /// A failure that would affect every other subject too, such as a rate limit. The poller is not
    /// called for `pause`.
    pub fn pause_for(pause: Duration, cause: impl Into<BoxError>) -> Self {
        Self {
            cause: cause.into(),
            pause: Some(pause),
        }
    }

    /// Returns the underlying error, for a test that calls a poller directly.
    pub fn into_inner(self) -> BoxError {
        self.cause
    }
}

impl<E: Into<BoxError>> From<E> for PollError {
    fn from(cause: E) -> Self {
        Self {
            cause: cause.into(),
            pause: None,
        }
    }
}

impl fmt::Display for PollError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&with_sources(&*self.cause))
    }
}

pub(crate) fn with_sources(error: &(dyn StdError + 'static)) -> String {
    let mut message = error.to_string();
    for source in std::iter::successors(error.source(), |&error| error.source()).take(8) {
        // Many errors already quote their source.
        let source = source.to_string();
        if !message.contains(&source) {
            let _ = write!(message, ": {source}");
        }
    }
    message
}

/// The message of a task's panic, or "cancelled" if the task did not panic.
pub(crate) fn panic_message(error: JoinError) -> String {
    let Ok(panic) = error.try_into_panic() else {
        return "cancelled".to_owned();
    };
    let message = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or_else(|| panic.downcast_ref::<&str>().copied());
    format!("panicked: {}", message.unwrap_or("no message"))
}

/// Calls one of the application's hooks, whose panic must not stop the work.
pub(crate) fn call_hook(hook: impl FnOnce()) {
    if catch_unwind(AssertUnwindSafe(hook)).is_err() {
        tracing::error!("a hook panicked");
    }
}
