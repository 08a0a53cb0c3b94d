//! A stored event, and where its jobs stand.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;

use super::store::{Consumer, FromRow, Row, columns, row_id, rows, statements, word_column};
use super::{Action, Error};
use crate::delivery::{EventKey, Identity, Payload, Scope};
use crate::signature::Coverage;
use crate::util::labelled_enum;

statements! {
    pub(crate) fn payloads(events: &[EventId]) -> (EventId, Payload);
    pub(crate) fn received_at(id: EventId) -> Timestamp;
    /// No row if the body has been erased.
    pub(crate) fn payload(id: EventId) -> Payload;
}

row_id! {
    /// An event's number in its inbox.
    ///
    /// Ids increase, but several processes on PostgreSQL can commit out of order, so do not use
    /// them as a cursor for new events.
    pub struct EventId("an event's id");
}

labelled_enum! {
    /// How an event reached the inbox.
    pub enum Origin {
        /// The provider delivered it.
        Webhook = "webhook",
        /// The reconciler asked for it.
        Poll = "poll",
        /// It was read from a list of past events.
        Backfill = "backfill",
        /// The application enqueued it.
        Application = "application",
        /// The provider's API said it again. Only payments take note of it, so that no handler
        /// books it twice.
        Confirmation = "confirmation",
        /// The inbox made it, to tell a consumer of payments of a change.
        Change = "change",
    }
}

word_column!(Origin by its label);

labelled_enum! {
    /// Where an event's job stands. Only [`Done`](Self::Done) and [`Dismissed`](Self::Dismissed)
    /// are finished.
    pub enum State {
        /// The job is due, or will be when its back-off after a failure ends.
        Waiting = "waiting",
        /// A worker holds the job's lease.
        Running = "running",
        /// The job succeeded.
        Done = "done",
        /// The job failed permanently, or used up its attempts.
        Dead = "dead",
        /// The event's body does not fit the handler's type, or the job was meant for another
        /// destination.
        Parked = "parked",
        /// No consumer took the event, so it has no job. [`replay`](crate::inbox::Operator::replay)
        /// gives it one.
        Unrouted = "unrouted",
        /// An operator gave the job up, so it never succeeded. [`Record::dismissal`] says who, and
        /// why.
        Dismissed = "dismissed",
    }
}

impl State {
    /// Every state.
    pub const ALL: &[Self] = &[
        Self::Waiting,
        Self::Running,
        Self::Done,
        Self::Dead,
        Self::Parked,
        Self::Unrouted,
        Self::Dismissed,
    ];

    /// Whether the job is done or dismissed, so that nothing more will happen to it.
    pub fn is_finished(self) -> bool {
        matches!(self, Self::Done | Self::Dismissed)
    }
}

impl FromStr for State {
    type Err = Error;

    /// Parses the text that `Display` writes.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the text is not the label of a state.
    fn from_str(text: &str) -> Result<Self, Error> {
        Self::from_label(text).ok_or_else(|| {
            Error::config("a state is waiting, running, done, dead, parked, unrouted or dismissed")
        })
    }
}

/// A job's state as it is stored, which tells more than [`State`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum JobState {
    // The most pressing come first.
    Dead,
    Parked,
    Running,
    /// Due later, as after a failure.
    Scheduled,
    Ready,
    /// Due, but behind another job of its subject.
    Blocked,
    Dismissed,
    /// Completed in the handler's transaction, and not yet moved to the results.
    Completed,
    Succeeded,
}

word_column!(JobState {
    Dead = "dead", Parked = "parked", Running = "running", Scheduled = "scheduled", Ready = "ready", Blocked = "blocked",
    Dismissed = "dismissed", Completed = "completed", Succeeded = "succeeded",
});

impl From<JobState> for State {
    fn from(state: JobState) -> Self {
        match state {
            JobState::Dead => Self::Dead,
            JobState::Parked => Self::Parked,
            JobState::Running => Self::Running,
            JobState::Scheduled | JobState::Ready | JobState::Blocked => Self::Waiting,
            JobState::Dismissed => Self::Dismissed,
            JobState::Completed | JobState::Succeeded => Self::Done,
        }
    }
}

impl FromRow for (EventId, Payload) {
    fn from_row(row: &Row) -> Result<Self, Error> {
        Ok((row.get("id")?, Payload::from_row(row)?))
    }
}

rows! {
    /// An event's row, less its payload.
    #[derive(Debug)]
    pub(crate) struct StoredEvent {
        id: EventId,
        key: Option<EventKey> = |row: &Row| row.get("event_key"),
        scope: Scope = columns::scope,
        identity: Identity = columns::identity,
        origin: Origin,
        coverage: Option<Coverage>,
        received_at: Timestamp,
        body_size: Option<u64>,
    }

    #[derive(Clone)]
    pub(crate) struct StoredJob {
        event_id: EventId,
        consumer: Consumer,
        state: JobState,
        attempts: u32,
        due_at: Option<Timestamp>,
        last_error: Option<String>,
        /// For a finished job, when it finished.
        changed_at: Option<Timestamp>,
        /// This and the next two come from the failed attempts of an unfinished job.
        first_failed_at: Option<Timestamp>,
        last_failed_at: Option<Timestamp>,
        answer: Option<Bytes>,
        dismissal: Option<Arc<Action>> = |_| Ok::<_, Error>(None),
    }
}

impl StoredJob {
    pub(crate) fn is_failing(&self) -> bool {
        self.last_error.is_some() && !State::from(self.state).is_finished()
    }

    /// A job can be parked without an attempt, and the oldest have none on record.
    pub(crate) fn failed_at(&self) -> Option<Timestamp> {
        let stopped_at = self
            .changed_at
            .filter(|_| matches!(self.state, JobState::Dead | JobState::Parked));
        self.last_failed_at
            .max(stopped_at)
            .or(self.changed_at)
            .filter(|_| self.is_failing())
    }
}

/// A stored event with one consumer's job. The [payload](crate::inbox::Inbox::payload) is read
/// separately.
///
/// Where no consumer was named, the job is the most pressing of the event's: dead, parked, running,
/// waiting, dismissed, and last done. So an event reads as done only if all its jobs are.
///
/// ```
/// use tower_webhook::inbox::Record;
///
/// fn describe(record: &Record) -> String {
///     if let Some(action) = record.dismissal() {
///         format!("dismissed at {}", action.acted_at())
///     } else if record.state().is_finished() {
///         format!("done at {:?}", record.finished_at())
///     } else if let (Some(error), Some(since)) = (record.last_error(), record.first_failed_at()) {
///         format!("failing since {since}, next at {:?}: {error}", record.due_at())
///     } else {
///         record.state().to_string()
///     }
/// }
/// ```
#[derive(Clone)]
pub struct Record {
    pub(crate) event: Arc<StoredEvent>,
    pub(crate) job: Option<StoredJob>,
}

impl Record {
    pub(crate) fn running(event: StoredEvent, consumer: Consumer, attempts: u32) -> Self {
        let job = StoredJob {
            event_id: event.id,
            consumer,
            state: JobState::Running,
            attempts,
            due_at: None,
            last_error: None,
            changed_at: None,
            first_failed_at: None,
            last_failed_at: None,
            answer: None,
            dismissal: None,
        };
        Self {
            event: Arc::new(event),
            job: Some(job),
        }
    }

    /// The event's number.
    pub fn id(&self) -> EventId {
        self.event.id
    }

    /// The key that identifies the event's duplicates, if it has one.
    pub fn event_key(&self) -> Option<EventKey> {
        self.event.key
    }

    /// The provider's name, environment and account.
    pub fn scope(&self) -> &Scope {
        &self.event.scope
    }

    /// The event's name, subject, time and finality.
    pub fn identity(&self) -> &Identity {
        &self.event.identity
    }

    /// How the event reached the inbox.
    pub fn origin(&self) -> Origin {
        self.event.origin
    }

    /// How much of the body the signature covered. `None` if the event did not come as a webhook,
    /// or was stored before this was recorded.
    pub fn coverage(&self) -> Option<Coverage> {
        self.event.coverage
    }

    /// When the event was stored, by the database's clock.
    pub fn received_at(&self) -> Timestamp {
        self.event.received_at
    }

    /// The consumer whose job this record describes. `None` for the default consumer, and if there
    /// is no job.
    pub fn consumer(&self) -> Option<&str> {
        self.job.as_ref()?.consumer.name()
    }

    /// The job's state.
    pub fn state(&self) -> State {
        self.job
            .as_ref()
            .map_or(State::Unrouted, |job| job.state.into())
    }

    /// How many attempts workers have started on the job.
    pub fn attempts(&self) -> u32 {
        self.job.as_ref().map_or(0, |job| job.attempts)
    }

    /// When a waiting job may run.
    pub fn due_at(&self) -> Option<Timestamp> {
        self.job
            .as_ref()?
            .due_at
            .filter(|_| self.state() == State::Waiting)
    }

    /// Why the latest failed attempt failed.
    pub fn last_error(&self) -> Option<&str> {
        self.job.as_ref()?.last_error.as_deref()
    }

    /// The first 512 bytes of the destination's answer that goes with the last error, while the job
    /// is unfinished.
    pub(crate) fn last_answer(&self) -> Option<&[u8]> {
        self.job.as_ref()?.answer.as_deref()
    }

    /// When the job last failed. `None` if it never has, or is finished.
    pub fn failed_at(&self) -> Option<Timestamp> {
        self.job.as_ref()?.failed_at()
    }

    /// When the job's first failed attempt began. `None` if it has never failed, or is finished.
    pub fn first_failed_at(&self) -> Option<Timestamp> {
        let latest = self.failed_at()?;
        Some(self.job.as_ref()?.first_failed_at.unwrap_or(latest))
    }

    /// When the job succeeded or was dismissed, where that is known.
    pub fn finished_at(&self) -> Option<Timestamp> {
        self.job
            .as_ref()
            .filter(|job| matches!(job.state, JobState::Succeeded | JobState::Dismissed))?
            .changed_at
    }

    /// Whether the job's state is [`Dismissed`](State::Dismissed).
    pub fn is_dismissed(&self) -> bool {
        self.state() == State::Dismissed
    }

    /// Who dismissed the job, and why. `None` unless it is dismissed and the action is still on
    /// record.
    pub fn dismissal(&self) -> Option<&Action> {
        self.job.as_ref()?.dismissal.as_deref()
    }

    /// The length of the body in bytes. `None` once the body has been redacted or purged.
    pub fn body_size(&self) -> Option<u64> {
        self.event.body_size
    }
}

/// Says nothing of the body.
impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record")
            .field("event", &self.event)
            .field("consumer", &self.consumer())
            .field("state", &self.state())
            .field("attempts", &self.attempts())
            .field("due_at", &self.due_at())
            .field("last_error", &self.last_error())
            .finish_non_exhaustive()
    }
}
