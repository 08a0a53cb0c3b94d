//! Group commit: one task inserts all events, and those that arrive during a commit share the next transaction.
//!
//! One event never fails the others in its batch. A failed batch is bisected until the event at fault is alone, and an
//! event whose key another transaction holds is set aside and tried again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::TryFutureExt;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::admission::{Load, Pending, overloaded};
use super::insert::Inserted;
use crate::backoff::Backoff;
use crate::inbox::store::{Purpose, Tx, within};
use crate::inbox::{Core, Error, ErrorKind};

pub(super) const BATCH_EVENTS: usize = 128;
pub(super) const BATCH_BYTES: usize = 4 << 20;
/// How long an insert waits for a locked row. Replicas announce their keys with advisory locks, so only an erasure and
/// the application cause such waits.
pub(crate) const LOCK_WAIT: Duration = Duration::from_millis(50);
/// The shorter lock wait that is used while bisecting a batch to find the event whose row is locked.
const PROBING_LOCK_WAIT: Duration = Duration::from_millis(2);
const AFTER_CONFLICT: Backoff = Backoff { first: Duration::from_millis(4), longest: Duration::from_millis(250) };

pub(super) struct GroupCommit {
    core: Arc<Core>,
    queue: mpsc::Receiver<Pending>,
    load: Arc<Load>,
    timeout: Duration,
    /// Events whose key another replica was inserting, each with the time at which it rejoins a batch.
    contended: Vec<(Instant, Pending)>,
    /// Events that met a locked row and would hold up a batch, each with the time at which it is retried alone.
    blocked: Vec<(Instant, Pending)>,
    /// The last few commits' durations. The shortest is the estimate, so that a single stall sheds no event.
    commit_times: [Duration; 3],
}

impl GroupCommit {
    pub(super) fn new(core: Arc<Core>, queue: mpsc::Receiver<Pending>, load: Arc<Load>, timeout: Duration) -> Self {
        let (contended, blocked, commit_times) = Default::default();
        Self { core, queue, load, timeout, contended, blocked, commit_times }
    }

    pub(super) async fn run(mut self) {
        while let Some(mut batch) = self.next_batch().await {
            if !batch.is_empty() {
                let tx = self.begin(&batch, LOCK_WAIT).await;
                // Beginning takes a round trip or a wait for the lock, and whatever came meanwhile can still join.
                if tx.is_ok() {
                    batch = batch.into_iter().filter_map(|pending| self.unless_too_late(pending)).collect();
                    self.fill(&mut batch);
                }
                self.store(tx, batch).await;
            }
            if let Some(index) = self.blocked.iter().position(|(time, _)| *time <= Instant::now()) {
                let alone = vec![self.blocked.remove(index).1];
                self.store(self.begin(&alone, PROBING_LOCK_WAIT).await, alone).await;
            }
        }
    }

    /// Waits until there is something to do. `None` once the inbox is gone.
    async fn next_batch(&mut self) -> Option<Vec<Pending>> {
        let next_retry = self.contended.iter().chain(&self.blocked).map(|(time, _)| *time).min();
        let first = match next_retry {
            None => Some(self.queue.recv().await?),
            Some(time) => tokio::select! {
                Some(first) = self.queue.recv() => Some(first),
                () = sleep_until(time) => None,
            },
        };
        let now = Instant::now();
        let due = self.contended.extract_if(.., |(time, _)| *time <= now).take(BATCH_EVENTS / 2);
        let mut batch: Vec<_> = due.map(|(_, pending)| pending).collect();
        batch.extend(first.and_then(|first| self.unless_too_late(first)));
        self.fill(&mut batch);
        Some(batch)
    }

    fn fill(&mut self, batch: &mut Vec<Pending>) {
        let mut bytes: usize = batch.iter().map(|pending| pending.event.payload.body().len()).sum();
        while batch.len() < self.load.batch_events.load(Relaxed)
            && bytes < BATCH_BYTES
            && let Ok(next) = self.queue.try_recv()
        {
            if let Some(next) = self.unless_too_late(next) {
                bytes += next.event.payload.body().len();
                batch.push(next);
            }
        }
    }

    /// Sheds an event that would miss its deadline, which frees its place for one that can still be committed in time.
    fn unless_too_late(&self, pending: Pending) -> Option<Pending> {
        let needed = self.load.commit_time().mul_f64(1.25).min(self.timeout.mul_f64(0.75));
        if Instant::now() + needed < pending.deadline {
            return Some(pending);
        }
        pending.answer(Err(overloaded()));
        None
    }

    /// Begins a transaction, waiting until the batch's latest deadline. It retries once, in case the connection had
    /// broken.
    async fn begin(&self, batch: &[Pending], lock_wait: Duration) -> Result<Tx, Error> {
        let deadline = batch.iter().map(|pending| pending.deadline).max().unwrap_or_else(Instant::now);
        let begin = || self.core.db.begin(Purpose::Ingest { lock_wait });
        within(deadline.saturating_duration_since(Instant::now()), begin().or_else(|_| begin())).await
    }

    /// Answers every event of the batch, or sets it aside.
    async fn store(&mut self, tx: Result<Tx, Error>, batch: Vec<Pending>) {
        let mut halves = Vec::new();
        self.store_or_halve(tx, batch, &mut halves).await;
        while let Some(half) = halves.pop() {
            let tx = self.begin(&half, PROBING_LOCK_WAIT).await;
            self.store_or_halve(tx, half, &mut halves).await;
        }
    }

    async fn store_or_halve(&mut self, tx: Result<Tx, Error>, mut batch: Vec<Pending>, halves: &mut Vec<Vec<Pending>>) {
        let refuse =
            |batch: Vec<Pending>, error: Error| batch.into_iter().for_each(|one| one.answer(Err(error.clone())));
        let tx = match tx {
            Ok(tx) if batch.is_empty() => return within(self.timeout, tx.rollback()).await.unwrap_or_default(),
            Ok(tx) => tx,
            Err(error) => return refuse(batch, error),
        };
        match self.commit(tx, &batch).await {
            Ok(outcomes) => self.answer(batch, outcomes),
            Err(error) if error.kind() == ErrorKind::Timeout => refuse(batch, error),
            Err(_) if batch.len() > 1 => halves.extend([batch.split_off(batch.len() / 2), batch]),
            Err(error) if error.is_locked() => self.blocked.extend(batch.into_iter().filter_map(put_off)),
            Err(error) => refuse(batch, error),
        }
    }

    /// A commit that has begun gets the whole timeout, even if its senders give up: their retries are then duplicates.
    async fn commit(&mut self, tx: Tx, batch: &[Pending]) -> Result<Vec<Inserted>, Error> {
        let (started, events) = (Instant::now(), batch.iter().map(|pending| &pending.event).collect::<Vec<_>>());
        let outcomes = within(self.timeout, self.core.commit_events(tx, &events)).await;
        let limit = self.load.batch_events.load(Relaxed);
        match &outcomes {
            Ok(_) => {
                self.commit_times.rotate_right(1);
                self.commit_times[0] = started.elapsed();
                self.load.set_commit_time(self.commit_times.into_iter().min().unwrap_or_default());
                if batch.len() >= limit && started.elapsed() < self.timeout / 4 {
                    self.load.batch_events.store((limit * 2).min(BATCH_EVENTS), Relaxed);
                }
            }
            // If each row is slow, a smaller batch will be in time.
            Err(error) if error.kind() == ErrorKind::Timeout && batch.len() > 1 => {
                self.load.batch_events.store((batch.len() / 4).max(1), Relaxed);
            }
            Err(_) => {}
        }
        outcomes
    }

    fn answer(&mut self, batch: Vec<Pending>, outcomes: Vec<Inserted>) {
        for (pending, outcome) in batch.into_iter().zip(outcomes) {
            match outcome.enqueued() {
                Some(outcome) => pending.answer(outcome),
                None => self.contended.extend(put_off(pending)),
            }
        }
    }
}

/// Returns the time at which to retry the event, or refuses the event if that is past its deadline.
fn put_off(mut pending: Pending) -> Option<(Instant, Pending)> {
    pending.conflicts += 1;
    let time = Instant::now() + AFTER_CONFLICT.after(pending.conflicts);
    if time < pending.deadline {
        return Some((time, pending));
    }
    pending.answer(Err(Error::new(ErrorKind::Timeout, "another transaction is storing this event, and has not ended")));
    None
}
