//! Watches, and what the application and operators do with them.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use serde_json::json;

use crate::delivery::{Payload, Scope, Subject};
use crate::inbox::admin::ScopeFilter;
use crate::inbox::store::{
    Argument, Bind, FromRow, PATIENCE, Purpose, Query, Row, Text, columns, escape, is_cut,
    parameters, rows, run_as_guest, statements, text, within,
};
use crate::inbox::{ActionKind, Error, Filter, Inbox, Operator, Transaction};

statements! {
    pub(super) fn add_watches(kind: &WatchKind, subjects: &[Heard]) -> ();
    fn remove_watch(scope: &Scope, kind: Text, subject: Text) -> ();
    fn restart_watch(scope: &Scope, kind: Text, subject: Text, now: Timestamp) -> ();
    fn overdue_watches(now: Timestamp, limit: usize) -> Watch;
    fn list_watches(
        scope: ScopeFilter<'_>, since: Timestamp, until: Timestamp, subject: Option<Text>, only_abandoned: bool, now: Timestamp,
        limit: usize,
    ) -> Watch;
}

/// A subject whose final event is awaited.
///
/// ```
/// use tower_webhook::inbox::{Error, Inbox};
///
/// async fn print_overdue(inbox: &Inbox) -> Result<(), Error> {
///     for watch in inbox.overdue_watches(100).await? {
///         let state = if watch.is_abandoned() { "abandoned" } else { "being polled" };
///         println!("{}: {state} after {:?}", watch.subject().id(), watch.age());
///     }
///     Ok(())
/// }
/// ```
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
        Self {
            scope,
            subject,
            context: None,
            age: Duration::ZERO,
            polls: 0,
            abandoned: false,
            payloads: Vec::new(),
        }
    }

    /// Adds whatever the poller needs beside the subject's id, such as an amount.
    pub fn with_context(self, context: impl Into<Bytes>) -> Self {
        Self {
            context: Some(context.into()),
            ..self
        }
    }

    /// The provider's name, environment and account.
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// What is watched.
    pub fn subject(&self) -> &Subject {
        &self.subject
    }

    /// The context that the application added. A watch that began automatically has none.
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

    /// Whether the reconciler has given up on the subject. The watch stays until a final event or
    /// [`Inbox::unwatch`].
    pub fn is_abandoned(&self) -> bool {
        self.abandoned
    }

    /// During a poll, the subject's last few stored events, newest first.
    pub fn payloads(&self) -> &[Payload] {
        &self.payloads
    }
}

impl FromRow for Watch {
    fn from_row(row: &Row) -> Result<Self, Error> {
        let (Text(kind), Text(indexed)) = (row.get("subject_kind")?, row.get("subject")?);
        let whole = row
            .get::<Option<Vec<u8>>>("whole_subject")?
            .and_then(|id| String::from_utf8(id).ok());
        Ok(Self {
            context: row.get("context")?,
            age: row.get("age")?,
            polls: row.get("polls")?,
            abandoned: row.get::<Option<i64>>("abandoned_at")?.is_some(),
            ..Self::new(
                columns::scope(row)?,
                Subject::new(&kind, whole.unwrap_or(indexed)),
            )
        })
    }
}

parameters! {
    /// A subject to watch, with the time at which it was last heard of.
    pub(super) struct Heard {
        subject: Text,
        whole_subject: Option<Bytes>,
        context: Option<Bytes>,
        heard_at: Timestamp,
    }
}

impl Heard {
    pub(super) fn new(id: &str, context: Option<Bytes>, heard_at: Timestamp) -> Self {
        Self {
            subject: text(id),
            whole_subject: whole_subject(id),
            context,
            heard_at,
        }
    }
}

pub(crate) fn start_watch(
    Watch {
        scope,
        subject,
        context,
        ..
    }: Watch,
    now: Timestamp,
) -> Query<()> {
    add_watches(
        &WatchKind::new(&scope, subject.kind()),
        &[Heard::new(subject.id(), context, now)],
    )
}

/// `None` for an id that fits its indexed column.
fn whole_subject(id: &str) -> Option<Bytes> {
    is_cut(id).then(|| id.to_owned().into())
}

rows! {
    /// The scope and kind of subject that one poller handles. It binds four arguments.
    #[derive(Clone, PartialEq, Eq, Hash)]
    pub(super) struct WatchKind {
        scope: Scope = columns::scope,
        name: String = |row: &Row| row.get("subject_kind").map(|Text(kind)| kind),
    }
}

impl WatchKind {
    pub(super) fn new(scope: &Scope, name: &str) -> Self {
        Self {
            scope: scope.clone(),
            name: name.to_owned(),
        }
    }
}

impl Bind for &WatchKind {
    fn bind(self, arguments: &mut Vec<Argument>) {
        self.scope.bind(arguments);
        text(&self.name).bind(arguments);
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
    /// Has the [`Reconciler`](super::Reconciler) ask about a subject if its final event does not
    /// come.
    ///
    /// Watching a subject again restarts its timer, even if it had been abandoned. A subject whose
    /// latest event is final is not watched, since that event may have arrived before this call. So
    /// a refund cannot be awaited this way.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn watch(&self, watch: Watch) -> Result<(), Error> {
        within(PATIENCE, self.db().write(|now| start_watch(watch, now)))
            .await
            .map(drop)
    }

    /// Like [`watch`](Self::watch), but in the application's transaction, so that a payout and its
    /// watch commit together.
    ///
    /// # Errors
    ///
    /// [`WrongDatabase`](crate::inbox::ErrorKind::WrongDatabase) if `tx` is not on the inbox's
    /// database. [`Database`](crate::inbox::ErrorKind::Database) if the statement fails or an
    /// earlier error has ended `tx`.
    pub async fn watch_in(&self, tx: &mut impl Transaction, watch: Watch) -> Result<(), Error> {
        let Watch {
            scope,
            subject,
            context,
            ..
        } = watch;
        let call = json!({
            "nonce": self.0.id.as_str(),
            "provider": escape(scope.provider()),
            "environment": scope.environment().as_str(),
            "account": escape(scope.account().unwrap_or_default()),
            "subject_kind": escape(subject.kind()),
            "subject": escape(subject.id()),
            "whole_subject": whole_subject(subject.id()).map(const_hex::encode),
            "context": context.map(const_hex::encode),
        });
        run_as_guest(tx, "add_watch_as_guest", call).await.map(drop)
    }

    /// Stops watching a subject, and says whether it was watched.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn unwatch(&self, scope: &Scope, subject: &Subject) -> Result<bool, Error> {
        let remove = |_| remove_watch(scope, text(subject.kind()), text(subject.id()));
        Ok(!within(PATIENCE, self.db().write(remove)).await?.is_empty())
    }

    /// Finds up to `limit` watched subjects that have been quiet for too long, oldest first, the
    /// abandoned last.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn overdue_watches(&self, limit: usize) -> Result<Vec<Watch>, Error> {
        self.db().report(|now| overdue_watches(now, limit)).await
    }

    /// Finds up to `limit` watched subjects that have not reached a final state, oldest first.
    ///
    /// The filter can name a provider, an environment, an account, a subject, and the times between
    /// which watches began.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the filter has any other condition, or names
    /// a consumer. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn watches(&self, filter: &Filter, limit: usize) -> Result<Vec<Watch>, Error> {
        self.list_watches(filter, false, limit).await
    }

    /// Like [`watches`](Self::watches), but lists only the watches that the reconciler has given up
    /// on.
    ///
    /// # Errors
    ///
    /// The same as [`watches`](Self::watches).
    pub async fn abandoned_watches(
        &self,
        filter: &Filter,
        limit: usize,
    ) -> Result<Vec<Watch>, Error> {
        self.list_watches(filter, true, limit).await
    }

    async fn list_watches(
        &self,
        filter: &Filter,
        only_abandoned: bool,
        limit: usize,
    ) -> Result<Vec<Watch>, Error> {
        if filter
            .consumer
            .as_ref()
            .is_some_and(|consumer| consumer.name().is_some())
        {
            return Err(Error::config("a watch belongs to no consumer"));
        }
        Filter {
            subject: None,
            ..filter.clone()
        }
        .check_is_of_scope_and_time("apart from their subject, watches")?;
        let since = filter.start();
        let until = filter.end();
        let subject = filter.subject.as_deref().map(text);
        self.db()
            .report(|now| {
                list_watches(
                    filter.scope(),
                    since,
                    until,
                    subject,
                    only_abandoned,
                    now,
                    limit,
                )
            })
            .await
    }
}

impl Operator {
    /// Like [`Inbox::unwatch`], and recorded as an action.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn unwatch(&self, scope: &Scope, subject: &Subject) -> Result<bool, Error> {
        let action = self
            .begin_action(ActionKind::Unwatch)
            .on(target(scope, subject));
        let tx = self.inbox.db().begin(Purpose::Write).await?;
        self.apply(
            tx,
            |_| remove_watch(scope, text(subject.kind()), text(subject.id())),
            action,
        )
        .await
    }

    /// Restarts a watch's timer, even if it had been abandoned, and returns whether there is such a
    /// watch.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn restart_watch(&self, scope: &Scope, subject: &Subject) -> Result<bool, Error> {
        let action = self
            .begin_action(ActionKind::RestartWatch)
            .on(target(scope, subject));
        let tx = self.inbox.db().begin(Purpose::Write).await?;
        self.apply(
            tx,
            |now| restart_watch(scope, text(subject.kind()), text(subject.id()), now),
            action,
        )
        .await
    }
}

fn target(scope: &Scope, subject: &Subject) -> String {
    format!("{} {} of {scope}", subject.kind(), subject.id())
}
