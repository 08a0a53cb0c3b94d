use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;

use super::columns::{self, Text};
use super::db::{Row, Sql};
use super::{Error, Origin};
use crate::delivery::{EventKey, Identity, Scope};
use crate::util::labelled_enum;

/// An event's number in its inbox.
///
/// Numbers rise, but several processes on PostgreSQL can commit out of order, so do not follow an inbox by them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EventId(i64);

impl From<i64> for EventId {
    fn from(id: i64) -> Self {
        Self(id)
    }
}

impl From<EventId> for i64 {
    fn from(id: EventId) -> Self {
        id.0
    }
}

impl FromStr for EventId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.parse().map(Self).map_err(|_| Error::config("an event's id is a whole number"))
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

labelled_enum! {
    /// Where an event's job stands. Only [`Done`](Self::Done) is finished.
    pub enum State {
        /// It is due, or will be when its pause after a failure ends.
        Waiting = "waiting",
        /// A worker holds its lease.
        Running = "running",
        /// It succeeded, or was dismissed.
        Done = "done",
        /// It failed for good, or too often.
        Dead = "dead",
        /// Its body does not fit the handler's type.
        Parked = "parked",
    }
}

impl State {
    /// Every state.
    pub const ALL: &[Self] = &[Self::Waiting, Self::Running, Self::Done, Self::Dead, Self::Parked];
}

impl FromStr for State {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let state = Self::ALL.iter().copied().find(|state| state.as_str() == text);
        state.ok_or_else(|| Error::config("a state is waiting, running, done, dead or parked"))
    }
}

/// What the inbox knows of an event, but for its [payload](super::Inbox::payload).
#[derive(Debug, Clone)]
pub struct Record {
    id: EventId,
    key: Option<EventKey>,
    scope: Scope,
    identity: Identity,
    origin: Origin,
    received_at: Timestamp,
    state: State,
    attempts: u32,
    due_at: Option<Timestamp>,
    last_error: Option<String>,
}

impl Record {
    pub(super) const COLUMNS: &str = "id, event_key, provider, environment, account, origin, name, subject_kind, \
        subject, occurred_at, finality, received_at, state, attempts, run_at, last_error";

    pub(super) fn query(id: EventId) -> Sql {
        Sql::new("SELECT").push(Self::COLUMNS).push("FROM webhook_events WHERE id = ?").bind(id)
    }

    pub(super) fn from_row(row: &Row) -> Result<Self, Error> {
        let mut identity = Identity::new()
            .with_event(row.get::<Option<Text>>("name")?.map(|name| name.0))
            .with_time(row.get("occurred_at")?)
            .with_finality(row.get("finality")?);
        if let Some(subject) = columns::subject(row)? {
            identity = identity.with_subject(subject.kind(), Some(subject.id()));
        }
        Ok(Self {
            id: row.get("id")?,
            key: row.get("event_key")?,
            scope: columns::scope(row)?,
            identity,
            origin: row.get("origin")?,
            received_at: row.get("received_at")?,
            state: row.get("state")?,
            attempts: row.get("attempts")?,
            due_at: row.get("run_at")?,
            last_error: row.get("last_error")?,
        })
    }

    /// The record that `event` would have during the given attempt.
    #[cfg(feature = "testing")]
    pub(super) fn unstored(event: &super::NewEvent, attempts: u32) -> Self {
        Self {
            id: EventId(0),
            key: event.key,
            scope: event.scope.clone(),
            identity: event.identity.clone(),
            origin: event.origin,
            received_at: Timestamp::now(),
            state: State::Running,
            attempts,
            due_at: None,
            last_error: None,
        }
    }

    /// The event's number.
    pub fn id(&self) -> EventId {
        self.id
    }

    /// The key by which its duplicates are known.
    pub fn event_key(&self) -> Option<EventKey> {
        self.key
    }

    /// The provider's name, environment and account.
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// The event's name, subject, time and finality. A name or id of over 512 bytes is cut short.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// How it reached the inbox.
    pub fn origin(&self) -> Origin {
        self.origin
    }

    /// When it was stored, by the database's clock.
    pub fn received_at(&self) -> Timestamp {
        self.received_at
    }

    /// Where its job stands.
    pub fn state(&self) -> State {
        self.state
    }

    /// How often a worker has started on it.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// When a waiting job may run.
    pub fn due_at(&self) -> Option<Timestamp> {
        self.due_at
    }

    /// Why the latest failed attempt failed.
    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }
}
