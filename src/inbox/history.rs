//! The parts of an event's history: its jobs' attempts, and operators' actions.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use jiff::Timestamp;

use super::Error;
use super::store::{Consumer, Row, rows, word_column};
use crate::util::labelled_enum;

labelled_enum! {
    /// How an [`Attempt`] ended.
    pub enum AttemptOutcome {
        /// The attempt has not ended yet.
        Running = "running",
        /// The job was completed.
        Succeeded = "succeeded",
        /// The handler returned an error, or its transaction did not commit.
        Failed = "failed",
        /// The handler took longer than the worker's timeout.
        TimedOut = "timed_out",
        /// The handler panicked.
        Panicked = "panicked",
        /// The body does not fit the handler's type.
        Unparsable = "unparsable",
        /// The worker died, or was cut off for longer than its lease.
        Crashed = "crashed",
        /// The destination was down or asked to be paused. The attempt does not count towards the
        /// limit.
        Postponed = "postponed",
    }
}

word_column!(AttemptOutcome by its label);

rows! {
    /// One run of a job.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_webhook::inbox::{AttemptOutcome, DestinationAnswer, History};
    ///
    /// fn print_failures(history: &History) {
    ///     for attempt in history.attempts() {
    ///         if attempt.outcome() == AttemptOutcome::Failed {
    ///             let status = attempt.answer().map(DestinationAnswer::status);
    ///             let time: Option<Duration> = attempt.duration();
    ///             println!("{}: {status:?} after {time:?}", attempt.started_at());
    ///         }
    ///     }
    /// }
    /// ```
    #[derive(Debug, Clone)]
    pub struct Attempt {
        consumer: Consumer,
        number: u32,
        started_at: Timestamp,
        duration: Option<Duration>,
        outcome: AttemptOutcome,
        error: Option<String>,
        answer: Option<DestinationAnswer> = DestinationAnswer::from_row,
    }
}

impl Attempt {
    /// The consumer whose job was run. `None` is the default consumer.
    pub fn consumer(&self) -> Option<&str> {
        self.consumer.name()
    }

    /// The attempt's number within its job, from 1.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// When the attempt began, by the database's clock.
    pub fn started_at(&self) -> Timestamp {
        self.started_at
    }

    /// How long the attempt took. `None` while it runs, after a crash, and where that was not
    /// recorded.
    pub fn duration(&self) -> Option<Duration> {
        self.duration
    }

    /// How the attempt ended.
    pub fn outcome(&self) -> AttemptOutcome {
        self.outcome
    }

    /// Why the attempt failed. `None` if it did not fail, or the event has been redacted or purged.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    /// What the destination answered, if the event was forwarded and there was an answer.
    pub fn answer(&self) -> Option<&DestinationAnswer> {
        self.answer.as_ref()
    }
}

/// What a destination answered to a forwarded event.
#[derive(Clone)]
pub struct DestinationAnswer {
    pub(crate) status: StatusCode,
    pub(crate) body: Bytes,
}

impl DestinationAnswer {
    fn from_row(row: &Row) -> Result<Option<Self>, Error> {
        let Some(code) = row.get::<Option<u32>>("status")? else {
            return Ok(None);
        };
        let status = u16::try_from(code)
            .ok()
            .and_then(|code| StatusCode::from_u16(code).ok());
        let body = row.get::<Option<Bytes>>("answer")?.unwrap_or_default();
        Ok(Some(Self {
            status: status.ok_or_else(|| Error::corrupt("status"))?,
            body,
        }))
    }

    /// The status. Only 2xx is a success.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The first 4 KiB of the body, which need not be text. It is empty once the event has been
    /// redacted or purged.
    pub fn body(&self) -> &[u8] {
        &self.body
    }
}

/// Leaves out the body, which may quote the event.
impl fmt::Debug for DestinationAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DestinationAnswer")
            .field("status", &self.status)
            .finish_non_exhaustive()
    }
}

labelled_enum! {
    /// What an operator did. Each is a method of [`Operator`](crate::inbox::Operator).
    pub enum ActionKind {
        /// Made jobs due again.
        Retry = "retry",
        /// Gave a consumer events that it had no jobs for.
        Replay = "replay",
        /// Gave up jobs without running them.
        Dismiss = "dismiss",
        /// Erased bodies and errors.
        Redact = "redact",
        /// Removed bodies to free space.
        Purge = "purge",
        /// Deleted events altogether.
        Forget = "forget",
        /// Made a look-alike an event.
        Release = "release",
        /// Recovered refused requests as events.
        Reverify = "reverify",
        /// Ended a watch.
        Unwatch = "unwatch",
        /// Started a watch afresh.
        RestartWatch = "restart_watch",
        /// Paused jobs.
        Pause = "pause",
        /// Ended a pause.
        Resume = "resume",
        /// Changed, through the JSON API, the amount that is expected of a known payment.
        Expect = "expect",
        /// Vouched for a payment's reports.
        AcceptPayment = "accept_payment",
        /// Read events into payments again.
        RebuildPayments = "rebuild_payments",
        /// Muted a concern.
        Mute = "mute",
        /// Ended a concern's mute.
        Unmute = "unmute",
        /// Removed a consumer.
        RemoveConsumer = "remove_consumer",
        /// Turned the default consumer off, which only stored history holds.
        DisableUnnamedConsumer = "disable_unnamed_consumer",
        /// Turned the default consumer on again, which only stored history holds.
        EnableUnnamedConsumer = "enable_unnamed_consumer",
    }
}

word_column!(ActionKind by its label);

rows! {
    /// One call by an operator that changed something.
    ///
    /// ```
    /// use tower_webhook::inbox::{ActionKind, Error, Inbox};
    ///
    /// async fn print_dismissals(inbox: &Inbox) -> Result<(), Error> {
    ///     for action in inbox.actions(100).await? {
    ///         if action.kind() == ActionKind::Dismiss {
    ///             println!("{} by {:?}", action.acted_at(), action.operator());
    ///         }
    ///     }
    ///     Ok(())
    /// }
    /// ```
    #[derive(Debug, Clone)]
    pub struct Action {
        kind: ActionKind,
        acted_at: Timestamp,
        actor: Option<String>,
        reason: Option<String>,
        consumer: Option<String>,
        target: Option<String>,
        events: u64,
    }
}

impl Action {
    /// What was done.
    pub fn kind(&self) -> ActionKind {
        self.kind
    }

    /// When the action was taken, by the database's clock.
    pub fn acted_at(&self) -> Timestamp {
        self.acted_at
    }

    /// The [operator's](crate::inbox::Inbox::operator) name. `None` for a call on the inbox itself.
    pub fn operator(&self) -> Option<&str> {
        self.actor.as_deref()
    }

    /// The [reason](crate::inbox::Operator::reason) that was given.
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// The named consumer whose jobs the action concerned.
    pub fn consumer(&self) -> Option<&str> {
        self.consumer.as_deref()
    }

    /// A description of the action's target, where that is not an event but a pause or a watch.
    pub fn target(&self) -> Option<&str> {
        self.target.as_deref()
    }

    /// How many events the action concerned.
    pub fn events(&self) -> u64 {
        self.events
    }
}
