//! Changes to all the events that a filter chooses.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use jiff::Timestamp;

use super::erase::{self, Erasure};
use super::scan::jobs_of;
use super::{BATCH, Found, Mode, batches};
use crate::inbox::consumers::{self, Taker, add_missing_jobs};
use crate::inbox::core::{BODIES, Wake};
use crate::inbox::record::{JobState, StoredJob};
use crate::inbox::store::{Consumer, Purpose, Tx, rows, statements};
use crate::inbox::{ActionKind, Error, EventId, Filter, Inbox, Operator, State, refusals};

statements! {
    fn retry_jobs(consumer: &Consumer, now: Timestamp, events: &[EventId]) -> EventId;
    fn keep_successes(consumer: &Consumer, events: &[EventId]) -> ();
    fn take_results(consumer: &Consumer, events: &[EventId]) -> Taken;
    fn restore_attempts(consumer: &Consumer, event: EventId, attempts: i64, last_error: Option<String>) -> ();
    fn take_stopped_jobs(consumer: &Consumer, events: &[EventId]) -> Taken;
    fn add_dismissal(consumer: &Consumer, event: EventId, attempts: i64, last_error: Option<String>, now: Timestamp) -> ();
    fn old_keys(before: Timestamp, now: Timestamp, after: bytes::Bytes, limit: usize) -> [u8; 32];
    fn forget_keys(before: Timestamp, now: Timestamp, keys: &[[u8; 32]]) -> ();
}

rows! {
    /// What a job takes along from the unfinished to the finished, or back.
    struct Taken {
        event_id: EventId,
        attempts: i64,
        last_error: Option<String>,
    }
}

/// How many rows an operation changed, and how many it skipped.
///
/// Operations commit 250 rows at a time. If the database fails midway, the committed batches stay
/// changed, and calling the operation again finishes the work.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Changed {
    count: u64,
    skipped: u64,
    refusals: u64,
    span: Option<RangeInclusive<Timestamp>>,
}

impl Changed {
    /// The rows that were changed.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The rows that matched, but whose state does not allow the change.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    /// The kept refusals that were erased too.
    pub fn refusals(&self) -> u64 {
        self.refusals
    }

    /// When the first and the last of the changed events and refusals were received.
    pub fn span(&self) -> Option<RangeInclusive<Timestamp>> {
        self.span.clone()
    }

    /// Counts a batch, of which these events were `changed`.
    pub(crate) fn add(&mut self, operator: &Operator, batch: &[Found], changed: &[EventId]) {
        operator.progress.advance(batch.len());
        self.count += changed.len() as u64;
        self.skipped += batch.len().saturating_sub(changed.len()) as u64;
        for found in batch
            .iter()
            .filter(|found| changed.contains(&found.event.id))
        {
            self.include(found.event.received_at);
        }
    }

    fn include(&mut self, time: Timestamp) {
        self.span = Some(self.span.take().map_or(time..=time, |span| {
            time.min(*span.start())..=time.max(*span.end())
        }));
    }
}

#[derive(Clone, Copy, PartialEq)]
enum JobChange {
    Retry,
    RetryIncludingDone,
    Dismiss,
}

impl Operator {
    /// Makes the matching dead, parked and backing-off jobs due now, with a fresh allowance of
    /// attempts. The jobs are those of the consumer that the filter [names](Filter::consumer), or
    /// else of the default one.
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::inbox::ErrorKind::NotFound) if the filter names a consumer that does not
    /// exist. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn retry(&self, filter: &Filter) -> Result<Changed, Error> {
        self.change_jobs(filter, JobChange::Retry).await
    }

    /// Like [`retry`](Self::retry), but runs done and dismissed jobs again too, if they still have
    /// their bodies.
    ///
    /// Whatever a handler does then happens a second time, unless
    /// [`Job::movements`](crate::inbox::Job::movements) or [`Job::once`](crate::inbox::Job::once)
    /// guards it.
    ///
    /// # Errors
    ///
    /// The same as [`retry`](Self::retry).
    pub async fn retry_including_done(&self, filter: &Filter) -> Result<Changed, Error> {
        self.change_jobs(filter, JobChange::RetryIncludingDone)
            .await
    }

    /// Gives up the matching dead and parked jobs, which become [`Dismissed`](State::Dismissed). A
    /// dismissed job makes no other event stale.
    ///
    /// # Errors
    ///
    /// The same as [`retry`](Self::retry).
    pub async fn dismiss(&self, filter: &Filter) -> Result<Changed, Error> {
        self.change_jobs(filter, JobChange::Dismiss).await
    }

    /// Erases the bodies, headers, errors, references and look-alikes of the matching finished
    /// events. To answer an erasure request, use [`erase_customer`](Self::erase_customer).
    ///
    /// Kept refusals are deleted too, if they match the filter or have the same body as an erased
    /// event. Unfinished events are skipped. The key, the `once` marks, the event's name and its
    /// subject's id stay.
    ///
    /// # Errors
    ///
    /// The same as [`retry`](Self::retry).
    pub async fn redact(&self, filter: &Filter) -> Result<Changed, Error> {
        self.erase(filter, Erasure::Redact, |_| {}).await
    }

    /// Removes the bodies and headers of the matching finished events, to free space. Use it with
    /// [`Filter::until`].
    ///
    /// Their look-alikes and their attempts' errors go too, as do the kept refusals that match the
    /// filter or have one of those bodies. Unfinished events are skipped, as are those of a
    /// provider that has no consumer yet. The rest of each row stays, so a request that comes again
    /// is still a duplicate.
    ///
    /// # Errors
    ///
    /// The same as [`retry`](Self::retry).
    pub async fn purge(&self, filter: &Filter) -> Result<Changed, Error> {
        self.erase(filter, Erasure::Purge(Timestamp::MAX), |_| {})
            .await
    }

    /// Deletes the finished events, kept refusals and [`SqlStore`](crate::inbox::SqlStore) keys
    /// from before `time`.
    ///
    /// A forgotten event is no longer a duplicate: a backfill or a poll stores it again, and so
    /// does a replay of its request unless the provider signs a time. The marks of
    /// [`Job::once`](crate::inbox::Job::once) stay, and still prevent a second booking.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn insecure_forget(&self, time: Timestamp) -> Result<Changed, Error> {
        let (db, mut after) = (self.inbox.db(), bytes::Bytes::new());
        let mut total = self
            .erase(&Filter::new().until(time), Erasure::Forget, |_| {})
            .await?;
        loop {
            let old = db.report(|now| old_keys(time, now, after, BATCH)).await?;
            let Some(last) = old.last() else {
                return Ok(total);
            };
            after = last.to_vec().into();
            total.count += if self.mode == Mode::DryRun {
                old.len()
            } else {
                let mut tx = db.begin(Purpose::Write).await?;
                let forgotten = tx.all(forget_keys(time, tx.now(), &old)).await?;
                tx.commit_and_rest().await.map(|()| forgotten.len())?
            } as u64;
        }
    }

    /// Goes oldest first, so that retried jobs keep their order.
    async fn change_jobs(&self, filter: &Filter, change: JobChange) -> Result<Changed, Error> {
        let (db, consumer) = (self.inbox.db(), filter.consumer.clone().unwrap_or_default());
        consumers::check_is_meant(db, &consumer).await?;
        let kind = if change == JobChange::Dismiss {
            ActionKind::Dismiss
        } else {
            ActionKind::Retry
        };
        let mut total = Changed::default();
        let mut action = self.begin_action(kind).for_consumer(consumer.name());
        let mut scan = self
            .scan(&filter.clone().consumer(consumer.as_str()))
            .await?;
        while !scan.is_over() {
            for batch in scan.step().await?.chunks(BATCH) {
                let mut tx = self.begin_batch().await?;
                let mut changed = change.allows(&mut tx, self, &consumer, batch).await?;
                if self.mode == Mode::Change && !changed.is_empty() {
                    changed = change.apply(&mut tx, &consumer, batch, &changed).await?;
                    action.record(&mut tx, &changed).await?;
                }
                tx.commit_and_rest().await?;
                self.inbox.0.wake(Wake::Changed);
                total.add(self, batch, &changed);
            }
        }
        Ok(total)
    }

    /// Calls `skip` for each event that has something to erase, but may not lose it yet.
    pub(super) async fn erase(
        &self,
        filter: &Filter,
        erasure: Erasure,
        mut skip: impl FnMut(&Found),
    ) -> Result<Changed, Error> {
        let kind = match erasure {
            Erasure::Redact => ActionKind::Redact,
            Erasure::Forget => ActionKind::Forget,
            Erasure::Purge(_) | Erasure::History(_) => ActionKind::Purge,
        };
        let (db, mut total, mut copies) = (self.inbox.db(), Changed::default(), HashSet::new());
        let mut action = self
            .begin_action(kind)
            .for_consumer(filter.consumer.as_ref().and_then(Consumer::name));
        let mut scan = self.scan(filter).await?;
        while !scan.is_over() {
            for batch in batches(&scan.step().await?) {
                let mut tx = self.begin_batch().await?;
                let [concerned, mut erased] = erasure.choose(&mut tx, &self.inbox.0, batch).await?;
                for found in batch
                    .iter()
                    .filter(|found| !found.jobs.iter().all(|job| self.has_seen(job)))
                {
                    erased.retain(|id| *id != found.event.id);
                }
                // They cannot be found again once the bodies are erased.
                let refused = erase::refused_copies(&mut tx, &erased).await?;
                if self.mode == Mode::Change && !erased.is_empty() {
                    refusals::delete(&mut tx, &refused).await?;
                    erasure.apply(&mut tx, &self.inbox.0.id, &erased).await?;
                    action.record(&mut tx, &erased).await?;
                }
                tx.commit_and_rest().await?;
                copies.extend(refused);
                let is_left = |found: &&Found| {
                    concerned.contains(&found.event.id) && !erased.contains(&found.event.id)
                };
                batch.iter().filter(is_left).for_each(&mut skip);
                total.add(self, batch, &erased);
                total.skipped -= (batch.len() - concerned.len()) as u64;
            }
        }
        self.inbox.flush().await;
        copies.extend(refusals::matching(db, &self.narrowed(filter)).await?);
        for batch in Vec::from_iter(copies).chunks(BATCH) {
            if self.mode == Mode::Change {
                let mut tx = db.begin(Purpose::Write).await?;
                refusals::delete(&mut tx, batch).await?;
                action.record(&mut tx, &[]).await?;
                tx.commit_and_rest().await?;
            }
            self.progress.advance(batch.len());
            total.refusals += batch.len() as u64;
            batch
                .iter()
                .for_each(|refusal| total.include(refusal.received_at));
        }
        Ok(total)
    }

    async fn begin_batch(&self) -> Result<Tx, Error> {
        match self.mode {
            Mode::DryRun => self.inbox.db().begin(Purpose::Read).await,
            Mode::Change => self.inbox.0.begin_locked(BODIES).await,
        }
    }
}

/// Shortcuts, which record their actions with no operator's name.
impl Inbox {
    /// Makes failed jobs due now. See [`Operator::retry`].
    ///
    /// # Errors
    ///
    /// The same as [`Operator::retry`].
    pub async fn retry(&self, filter: &Filter) -> Result<Changed, Error> {
        self.operator("").retry(filter).await
    }

    /// Runs failed and done jobs again. See [`Operator::retry_including_done`].
    ///
    /// # Errors
    ///
    /// The same as [`Operator::retry_including_done`].
    pub async fn retry_including_done(&self, filter: &Filter) -> Result<Changed, Error> {
        self.operator("").retry_including_done(filter).await
    }

    /// Gives up dead and parked jobs. See [`Operator::dismiss`].
    ///
    /// # Errors
    ///
    /// The same as [`Operator::dismiss`].
    pub async fn dismiss(&self, filter: &Filter) -> Result<Changed, Error> {
        self.operator("").dismiss(filter).await
    }

    /// Erases bodies and errors. See [`Operator::redact`].
    ///
    /// # Errors
    ///
    /// The same as [`Operator::redact`].
    pub async fn redact(&self, filter: &Filter) -> Result<Changed, Error> {
        self.operator("").redact(filter).await
    }

    /// Removes bodies to free space. See [`Operator::purge`].
    ///
    /// # Errors
    ///
    /// The same as [`Operator::purge`].
    pub async fn purge(&self, filter: &Filter) -> Result<Changed, Error> {
        self.operator("").purge(filter).await
    }

    /// Deletes old events with their keys. See [`Operator::insecure_forget`].
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn insecure_forget(&self, time: Timestamp) -> Result<Changed, Error> {
        self.operator("").insecure_forget(time).await
    }
}

impl JobChange {
    /// The events whose job is still as it was found, so that two operators do not run it twice,
    /// and may be changed.
    async fn allows(
        self,
        tx: &mut Tx,
        operator: &Operator,
        consumer: &Consumer,
        batch: &[Found],
    ) -> Result<Vec<EventId>, Error> {
        let ids: Vec<_> = batch.iter().map(|found| found.event.id).collect();
        let (jobs, now) = (tx.all(jobs_of(&ids)).await?, tx.now());
        let version = |job: &StoredJob| (job.event_id, State::from(job.state), job.attempts);
        let current: HashSet<_> = jobs
            .iter()
            .filter(|job| job.consumer == *consumer && operator.has_seen(job))
            .map(version)
            .collect();
        let is_allowed = |found: &Found, job: &StoredJob| match job.state {
            JobState::Dead | JobState::Parked => true,
            JobState::Scheduled => self != Self::Dismiss && job.due_at > Some(now),
            JobState::Succeeded | JobState::Dismissed => {
                self == Self::RetryIncludingDone && found.event.body_size.is_some()
            }
            _ => false,
        };
        let jobs = batch
            .iter()
            .flat_map(|found| found.jobs.iter().filter(move |job| is_allowed(found, job)));
        let jobs = jobs.filter(|job| job.consumer == *consumer && current.contains(&version(job)));
        Ok(jobs.map(|job| job.event_id).collect())
    }

    /// Returns the events whose jobs were changed.
    async fn apply(
        self,
        tx: &mut Tx,
        consumer: &Consumer,
        batch: &[Found],
        allowed: &[EventId],
    ) -> Result<Vec<EventId>, Error> {
        let (now, mut changed) = (tx.now(), Vec::new());
        if self == Self::Dismiss {
            for Taken {
                event_id,
                attempts,
                last_error,
            } in tx.all(take_stopped_jobs(consumer, allowed)).await?
            {
                tx.run(add_dismissal(consumer, event_id, attempts, last_error, now))
                    .await?;
                changed.push(event_id);
            }
            return Ok(changed);
        }
        if self == Self::RetryIncludingDone {
            tx.run(keep_successes(consumer, allowed)).await?;
            let done = tx.all(take_results(consumer, allowed)).await?;
            let taker = Taker {
                consumer,
                destination: None,
            };
            let again = batch
                .iter()
                .filter(|found| done.iter().any(|job| job.event_id == found.event.id));
            let jobs: Vec<_> = again
                .filter_map(|found| found.new_job(taker, now))
                .collect();
            changed = tx.all(add_missing_jobs(now, &jobs)).await?;
            for Taken {
                event_id,
                attempts,
                last_error,
            } in done
            {
                tx.run(restore_attempts(consumer, event_id, attempts, last_error))
                    .await?;
            }
        }
        changed.extend(tx.all(retry_jobs(consumer, now, allowed)).await?);
        Ok(changed)
    }
}
