//! Who changes an inbox, and the record of what they have done.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use jiff::Timestamp;

use super::Scan;
use crate::inbox::record::StoredJob;
use crate::inbox::store::{Query, Tx, message, statements};
use crate::inbox::{ActionKind, Error, EventId, Filter, Inbox};

statements! {
    fn add_action(
        kind: ActionKind, now: Timestamp, actor: Option<String>, reason: Option<String>, consumer: Option<String>,
        target: Option<String>, events: usize,
    ) -> i64;
    fn extend_action(action: i64, events: usize) -> ();
    fn link_action(action: i64, events: &[EventId]) -> ();
}

/// Changes an inbox in somebody's name, which is recorded with each
/// [`Action`](crate::inbox::Action).
///
/// ```
/// use tower_webhook::inbox::{Error, Filter, Inbox, State};
///
/// async fn give_up(inbox: &Inbox) -> Result<(), Error> {
///     let (ada, dead) = (inbox.operator("ada").reason("booked by hand"), Filter::new().state(State::Dead));
///     if ada.clone().dry_run().dismiss(&dead).await?.count() < 10 {
///         ada.dismiss(&dead).await?;
///     }
///     Ok(())
/// }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Operator {
    pub(crate) inbox: Inbox,
    pub(crate) name: Option<String>,
    pub(crate) reason: Option<String>,
    pub(crate) mode: Mode,
    pub(crate) progress: Progress,
    as_of: Option<Timestamp>,
}

/// How far the calls of an [`Operator`] have got. Clones share their counts, so read one while a
/// task runs the call.
///
/// ```
/// use tower_webhook::inbox::{Filter, Inbox, Progress};
///
/// fn start_purge(inbox: &Inbox, old: Filter) -> Progress {
///     let progress = Progress::new();
///     let ada = inbox.operator("ada").progress(&progress);
///     tokio::spawn(async move { ada.purge(&old).await });
///     progress
/// }
/// ```
#[derive(Debug, Clone, Default)]
pub struct Progress {
    done: Arc<AtomicU64>,
    total: Arc<AtomicU64>,
}

impl Progress {
    /// Progress at zero.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many events and refusals have been dealt with, whether they were changed or skipped.
    pub fn done(&self) -> u64 {
        self.done.load(Ordering::Relaxed)
    }

    /// How many there are to deal with. Only [`reverify`](Operator::reverify) knows that
    /// beforehand.
    pub fn total(&self) -> Option<u64> {
        Some(self.total.load(Ordering::Relaxed)).filter(|&total| total > 0)
    }

    pub(crate) fn expect(&self, rows: usize) {
        self.total.fetch_add(rows as u64, Ordering::Relaxed);
    }

    pub(crate) fn advance(&self, rows: usize) {
        self.done.fetch_add(rows as u64, Ordering::Relaxed);
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Change,
    DryRun,
}

impl Operator {
    /// Sets the reason that is recorded with each action. The text stays when an event is redacted
    /// or purged, so keep personal data out of it.
    pub fn reason(self, reason: impl Into<String>) -> Self {
        Self {
            reason: Some(reason.into()),
            ..self
        }
    }

    /// Makes each call report what it would change, and change nothing.
    pub fn dry_run(self) -> Self {
        Self {
            mode: Mode::DryRun,
            ..self
        }
    }

    /// Makes each call leave alone whatever has arrived, failed, been retried or finished after
    /// `time`. With the inbox's [time](Inbox::now) from when a person was shown what would change,
    /// the call takes no more than that.
    pub fn as_of(self, time: Timestamp) -> Self {
        Self {
            as_of: Some(time),
            ..self
        }
    }

    /// Makes each call that works through events or refusals count them in `progress`.
    pub fn progress(self, progress: &Progress) -> Self {
        Self {
            progress: progress.clone(),
            ..self
        }
    }

    /// The filter, less what has arrived since [`as_of`](Self::as_of).
    pub(crate) fn narrowed(&self, filter: &Filter) -> Filter {
        let end = self
            .as_of
            .and_then(|time| time.checked_add(Duration::from_micros(1)).ok());
        end.map(|end| end.min(filter.end()))
            .into_iter()
            .fold(filter.clone(), Filter::until)
    }

    pub(crate) async fn scan(&self, filter: &Filter) -> Result<Scan, Error> {
        Scan::so_far(self.inbox.db(), &self.narrowed(filter)).await
    }

    pub(super) fn has_seen(&self, job: &StoredJob) -> bool {
        self.as_of.is_none_or(|time| job.changed_at <= Some(time))
    }

    pub(crate) fn begin_action(&self, kind: ActionKind) -> ActionLog<'_> {
        ActionLog {
            operator: self,
            kind,
            consumer: None,
            target: None,
            id: None,
        }
    }

    /// Runs a statement that returns a row if it changes anything, and returns whether it did. A
    /// dry run rolls it back.
    pub(crate) async fn apply(
        &self,
        mut tx: Tx,
        query: impl FnOnce(Timestamp) -> Query<()>,
        mut action: ActionLog<'_>,
    ) -> Result<bool, Error> {
        let has_changed = !tx.all(query(tx.now())).await?.is_empty();
        if !has_changed || self.mode == Mode::DryRun {
            return tx.rollback().await.map(|()| has_changed);
        }
        action.record(&mut tx, &[]).await?;
        tx.commit().await.map(|()| true)
    }
}

impl Inbox {
    /// Returns an operator whose actions are recorded under `name`, a person's or a script's. An
    /// empty name records none.
    pub fn operator(&self, name: impl Into<String>) -> Operator {
        let name = Some(name.into()).filter(|name| !name.is_empty());
        Operator {
            inbox: self.clone(),
            name,
            reason: None,
            mode: Mode::Change,
            progress: Progress::new(),
            as_of: None,
        }
    }

    /// The database's time, which all replicas share. See [`Operator::as_of`].
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn now(&self) -> Result<Timestamp, Error> {
        self.db().now().await
    }
}

/// Records one action across all the transactions that carry it out. Drop it if one of them fails,
/// since its row may have been rolled back.
pub(crate) struct ActionLog<'a> {
    operator: &'a Operator,
    kind: ActionKind,
    consumer: Option<&'a str>,
    target: Option<String>,
    id: Option<i64>,
}

impl<'a> ActionLog<'a> {
    pub(crate) fn for_consumer(self, consumer: Option<&'a str>) -> Self {
        Self { consumer, ..self }
    }

    pub(crate) fn on(self, target: String) -> Self {
        Self {
            target: Some(target),
            ..self
        }
    }

    pub(crate) async fn record(&mut self, tx: &mut Tx, events: &[EventId]) -> Result<(), Error> {
        let id = match self.id {
            Some(id) => tx.run(extend_action(id, events.len())).await.map(|()| id)?,
            None => {
                let Operator { name, reason, .. } = self.operator;
                let texts = [
                    name.as_deref(),
                    reason.as_deref(),
                    self.consumer,
                    self.target.as_deref(),
                ];
                let [actor, reason, consumer, target] = texts.map(|text| text.map(message));
                tx.one(add_action(
                    self.kind,
                    tx.now(),
                    actor,
                    reason,
                    consumer,
                    target,
                    events.len(),
                ))
                .await?
            }
        };
        self.id = Some(id);
        if self.kind != ActionKind::Forget {
            tx.run(link_action(id, events)).await?;
        }
        Ok(())
    }
}
