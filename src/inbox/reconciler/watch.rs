use std::fmt;
use std::time::Duration;

use bytes::Bytes;

use super::watches;
use crate::delivery::{Payload, Scope, Subject};
use crate::inbox::columns;
use crate::inbox::db::{PATIENCE, Row, within};
use crate::inbox::{Error, Inbox, Transaction, job};

/// A subject whose final event is awaited.
#[derive(Clone)]
#[must_use]
pub struct Watch {
    scope: Scope,
    subject: Subject,
    context: Option<Bytes>,
    age: Duration,
    polls: u32,
    pub(super) abandoned: bool,
    pub(super) payloads: Vec<Payload>,
}

impl Watch {
    /// A watch on `subject`, which must be named as its provider's events name it.
    pub fn new(scope: Scope, subject: Subject) -> Self {
        Self { scope, subject, context: None, age: Duration::ZERO, polls: 0, abandoned: false, payloads: Vec::new() }
    }

    /// Adds whatever the poller needs beside the subject's id, such as an amount.
    pub fn with_context(self, context: impl Into<Bytes>) -> Self {
        Self { context: Some(context.into()), ..self }
    }

    pub(super) fn from_row(row: &Row) -> Result<Self, Error> {
        let watch = Self::new(columns::scope(row)?, columns::subject(row)?.ok_or_else(|| Error::corrupt("subject"))?);
        Ok(Self {
            context: row.get("context")?,
            age: row.get("age")?,
            polls: row.get("polls")?,
            abandoned: row.get("abandoned")?,
            ..watch
        })
    }

    /// The provider's name, environment and account.
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// What is watched.
    pub fn subject(&self) -> &Subject {
        &self.subject
    }

    /// What the application added. A watch that began by itself has none.
    pub fn context(&self) -> Option<&Bytes> {
        self.context.as_ref()
    }

    /// How long the subject has been watched.
    pub fn age(&self) -> Duration {
        self.age
    }

    /// How many polls have begun since the subject was last heard of.
    pub fn polls(&self) -> u32 {
        self.polls
    }

    /// Whether the reconciler has given up on it. It stays until its final event, or [`Inbox::unwatch`].
    pub fn is_abandoned(&self) -> bool {
        self.abandoned
    }

    /// During a poll, the subject's last few stored events, newest first.
    pub fn payloads(&self) -> &[Payload] {
        &self.payloads
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch")
            .field("scope", &self.scope)
            .field("subject", &self.subject)
            .field("age", &self.age)
            .field("polls", &self.polls)
            .finish_non_exhaustive()
    }
}

impl Inbox {
    /// Has the [`Reconciler`](super::Reconciler) ask about a subject if its final event does not come.
    ///
    /// Watching a subject again starts its time afresh, even if it had been given up. But a subject whose latest event
    /// is final is not watched, since that event may have outrun this call; so a refund cannot be awaited this way.
    pub async fn watch(&self, watch: Watch) -> Result<(), Error> {
        within(PATIENCE, self.db().write(watches::add(&watch, &self.0.id))).await.map(drop)
    }

    /// Like [`watch`](Self::watch), in the transaction that records the payout, so that neither exists alone.
    ///
    /// # Errors
    ///
    /// [`WrongDatabase`](crate::inbox::ErrorKind::WrongDatabase) if `tx` is not on the inbox's database.
    pub async fn watch_in(&self, tx: &mut impl Transaction, watch: Watch) -> Result<(), Error> {
        let added = job::fetch(&mut tx.as_conn(), None, watches::add(&watch, &self.0.id)).await?;
        if added.is_empty() { Err(Error::wrong_database()) } else { Ok(()) }
    }

    /// Stops watching a subject, and says whether it was watched.
    pub async fn unwatch(&self, scope: &Scope, subject: &Subject) -> Result<bool, Error> {
        Ok(!within(PATIENCE, self.db().write(watches::remove(scope, subject))).await?.is_empty())
    }

    /// Finds up to `limit` watched subjects that have been quiet for too long, oldest first, the abandoned last.
    pub async fn overdue_watches(&self, limit: usize) -> Result<Vec<Watch>, Error> {
        self.db().read(watches::overdue(limit)).await?.iter().map(Watch::from_row).collect()
    }
}
