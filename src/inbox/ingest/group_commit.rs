//! Admission control and group commit: one task inserts all events, and those that arrive during a
//! commit share the next transaction.
//!
//! An event joins the queue only if it can be stored in time. Under overload the database then
//! works on events whose senders are still waiting, and the rest get a 503 at once.
//!
//! One event never fails the others in its batch. A failed batch is bisected until the event at
//! fault is alone, and an event whose key another transaction holds is set aside and tried again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use futures_util::TryFutureExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::Inserted;
use crate::backoff::Backoff;
use crate::inbox::core::Core;
use crate::inbox::store::{Purpose, Tx, within};
use crate::inbox::worker::{Share, Usage};
use crate::inbox::{Enqueued, Error, ErrorKind, NewEvent};

const BATCH_EVENTS: usize = 128;
const BATCH_BYTES: usize = 4 << 20;
/// How long an insert waits for a locked row. Replicas announce their keys with advisory locks, so
/// only an erasure and the application cause such waits.
pub(crate) const LOCK_WAIT: Duration = Duration::from_millis(50);
/// The shorter lock wait that is used while bisecting a batch to find the event whose row is
/// locked.
const PROBING_LOCK_WAIT: Duration = Duration::from_millis(2);
const AFTER_CONFLICT: Backoff = Backoff {
    first: Duration::from_millis(4),
    longest: Duration::from_millis(250),
};

/// So many events wait for a commit only in a burst.
const CROWD: usize = 24;
const MAX_PENDING_BYTES: usize = 256 << 20;

#[derive(Debug, Clone, Copy)]
pub(crate) struct QueueLimits {
    pub(crate) timeout: Duration,
    pub(crate) events: usize,
}

impl Default for QueueLimits {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(4),
            events: 4096,
        }
    }
}

pub(crate) struct Admission {
    queue: mpsc::Sender<Pending>,
    load: Arc<Load>,
    timeout: Duration,
    has_been_crowded: AtomicBool,
}

/// The size of the queue, and how fast it is being stored.
#[derive(Default)]
struct Load {
    /// Events that have been admitted and not yet answered, and the size of their bodies.
    events: Usage,
    bytes: Usage,
    commit_micros: AtomicU64,
    batch_events: AtomicUsize,
}

/// An event that waits for its commit.
struct Pending {
    event: NewEvent,
    deadline: Instant,
    /// How often the event has been deferred because another transaction held its key.
    conflicts: u32,
    reply: oneshot::Sender<Result<Enqueued, Error>>,
    /// Its part of the [`Load`].
    _shares: [Share; 2],
}

impl Admission {
    /// Starts the group commit task, which ends when the `Admission` is dropped.
    pub(crate) fn spawn(core: Arc<Core>, limits: QueueLimits) -> Self {
        let (queue, pending) =
            mpsc::channel(limits.events.clamp(1, tokio::sync::Semaphore::MAX_PERMITS));
        let load = Arc::new(Load {
            batch_events: BATCH_EVENTS.into(),
            ..Load::default()
        });
        let (timeout, (contended, blocked, commit_times)) = (limits.timeout, Default::default());
        let task = GroupCommit {
            core,
            queue: pending,
            load: load.clone(),
            timeout,
            contended,
            blocked,
            commit_times,
        };
        tokio::spawn(task.run());
        Self {
            queue,
            load,
            timeout,
            has_been_crowded: false.into(),
        }
    }

    /// Fails if an event of this size would be refused now, which saves computing its identity and
    /// key.
    pub(crate) fn check(&self, bytes: usize) -> Result<(), Error> {
        if self.load.events.get() >= CROWD {
            self.has_been_crowded.store(true, Relaxed);
        }
        self.load
            .admit(bytes, self.timeout)
            .map(drop)
            .ok_or_else(overloaded)
    }

    /// Whether a delivery has found many others waiting since this was last asked.
    pub(crate) fn has_been_crowded(&self) -> bool {
        self.has_been_crowded.swap(false, Relaxed)
    }

    /// Queues the event or fails, without waiting. The returned future resolves when the event is
    /// committed or refused.
    pub(crate) fn submit(
        &self,
        event: NewEvent,
    ) -> Result<impl Future<Output = Result<Enqueued, Error>> + use<>, Error> {
        let stopped = || {
            Error::new(
                ErrorKind::Database,
                "the runtime on which the inbox was opened has stopped",
            )
        };
        let _shares = self
            .load
            .admit(event.payload.body().len(), self.timeout)
            .ok_or_else(overloaded)?;
        let deadline = Instant::now() + self.timeout;
        let (reply, outcome) = oneshot::channel();
        self.queue
            .try_send(Pending {
                event,
                deadline,
                conflicts: 0,
                reply,
                _shares,
            })
            .map_err(|error| match error {
                mpsc::error::TrySendError::Full(_) => overloaded(),
                mpsc::error::TrySendError::Closed(_) => stopped(),
            })?;
        Ok(async move {
            timeout_at(deadline, outcome)
                .await
                .map_err(|_| Error::timeout())?
                .map_err(|_| stopped())?
        })
    }

    /// Queues at most one batch of events at a time, which leaves room in the queue for deliveries.
    pub(crate) async fn submit_all(&self, events: Vec<NewEvent>) -> Result<Vec<Enqueued>, Error> {
        let at_once = BATCH_EVENTS.min(self.queue.max_capacity().div_ceil(2));
        let mut outcomes = Vec::with_capacity(events.len());
        let mut events = events.into_iter();
        while events.len() > 0 {
            let (mut submitted, mut bytes) = (Vec::new(), 0);
            while submitted.len() < at_once
                && bytes < BATCH_BYTES
                && let Some(event) = events.next()
            {
                bytes += event.payload.body().len();
                submitted.push(self.submit(event)?);
            }
            for outcome in submitted {
                outcomes.push(outcome.await?);
            }
        }
        Ok(outcomes)
    }
}

impl Load {
    /// The estimated duration of one commit.
    fn commit_time(&self) -> Duration {
        Duration::from_micros(self.commit_micros.load(Relaxed))
    }

    fn admit(&self, bytes: usize, timeout: Duration) -> Option<[Share; 2]> {
        let shares = [self.events.take(1), self.bytes.take(bytes)];
        let [events_ahead, bytes_ahead] = shares.each_ref().map(|share| share.ahead);
        let fits = events_ahead == 0 || bytes_ahead + bytes <= MAX_PENDING_BYTES;

        let batches_ahead =
            (events_ahead / self.batch_events.load(Relaxed)).max(bytes_ahead / BATCH_BYTES);
        let commits_in_time = timeout.as_micros() / self.commit_time().as_micros().max(1);
        // If only a few commits fit in the timeout, the newest events have the best chance. They
        // are admitted, and the oldest are shed instead.
        let is_in_time = batches_ahead as u128 + 2 <= commits_in_time || commits_in_time < 4;
        (fits && is_in_time).then_some(shares)
    }
}

impl Pending {
    fn answer(self, outcome: Result<Enqueued, Error>) {
        // The sender may have hung up.
        let _ = self.reply.send(outcome);
    }
}

fn overloaded() -> Error {
    Error::new(
        ErrorKind::Overloaded,
        "more events are waiting than the database can store in time",
    )
}

struct GroupCommit {
    core: Arc<Core>,
    queue: mpsc::Receiver<Pending>,
    load: Arc<Load>,
    timeout: Duration,
    /// Events whose key another replica was inserting, each with the time at which it rejoins a
    /// batch.
    contended: Vec<(Instant, Pending)>,
    /// Events that met a locked row and would hold up a batch, each with the time at which it is
    /// retried alone.
    blocked: Vec<(Instant, Pending)>,
    /// The last few commits' durations. The shortest is the estimate, so that a single stall sheds
    /// no event.
    commit_times: [Duration; 3],
}

impl GroupCommit {
    async fn run(mut self) {
        while let Some(mut batch) = self.next_batch().await {
            if !batch.is_empty() {
                let tx = self.begin(&batch, LOCK_WAIT).await;
                // Beginning takes a round trip or a wait for the lock, and whatever came meanwhile
                // can still join.
                if tx.is_ok() {
                    batch = batch
                        .into_iter()
                        .filter_map(|pending| self.unless_too_late(pending))
                        .collect();
                    self.fill(&mut batch);
                }
                self.store(tx, batch).await;
            }
            if let Some(index) = self
                .blocked
                .iter()
                .position(|(time, _)| *time <= Instant::now())
            {
                let alone = vec![self.blocked.remove(index).1];
                self.store(self.begin(&alone, PROBING_LOCK_WAIT).await, alone)
                    .await;
            }
        }
    }

    /// Waits until there is something to do. `None` once the inbox is gone.
    async fn next_batch(&mut self) -> Option<Vec<Pending>> {
        let next_retry = self
            .contended
            .iter()
            .chain(&self.blocked)
            .map(|(time, _)| *time)
            .min();
        let first = match next_retry {
            None => Some(self.queue.recv().await?),
            Some(time) => tokio::select! {
                Some(first) = self.queue.recv() => Some(first),
                () = sleep_until(time) => None,
            },
        };
        let now = Instant::now();
        let due = self
            .contended
            .extract_if(.., |(time, _)| *time <= now)
            .take(BATCH_EVENTS / 2);
        let mut batch: Vec<_> = due.map(|(_, pending)| pending).collect();
        batch.extend(first.and_then(|first| self.unless_too_late(first)));
        self.fill(&mut batch);
        Some(batch)
    }

    fn fill(&mut self, batch: &mut Vec<Pending>) {
        let mut bytes: usize = batch
            .iter()
            .map(|pending| pending.event.payload.body().len())
            .sum();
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

    /// Sheds an event that would miss its deadline, which frees its place for one that can still be
    /// committed in time.
    fn unless_too_late(&self, pending: Pending) -> Option<Pending> {
        let needed = self
            .load
            .commit_time()
            .mul_f64(1.25)
            .min(self.timeout.mul_f64(0.75));
        if Instant::now() + needed < pending.deadline {
            return Some(pending);
        }
        pending.answer(Err(overloaded()));
        None
    }

    /// Begins a transaction, waiting until the batch's latest deadline. It retries once, in case
    /// the connection had broken.
    async fn begin(&self, batch: &[Pending], lock_wait: Duration) -> Result<Tx, Error> {
        let deadline = batch
            .iter()
            .map(|pending| pending.deadline)
            .max()
            .unwrap_or_else(Instant::now);
        let begin = || self.core.db.begin(Purpose::Ingest { lock_wait });
        within(
            deadline.saturating_duration_since(Instant::now()),
            begin().or_else(|_| begin()),
        )
        .await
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

    async fn store_or_halve(
        &mut self,
        tx: Result<Tx, Error>,
        mut batch: Vec<Pending>,
        halves: &mut Vec<Vec<Pending>>,
    ) {
        let refuse = |batch: Vec<Pending>, error: Error| {
            batch
                .into_iter()
                .for_each(|one| one.answer(Err(error.clone())))
        };
        let tx = match tx {
            Ok(tx) if batch.is_empty() => {
                return within(self.timeout, tx.rollback())
                    .await
                    .unwrap_or_default();
            }
            Ok(tx) => tx,
            Err(error) => return refuse(batch, error),
        };
        match self.commit(tx, &batch).await {
            Ok(outcomes) => self.answer(batch, outcomes),
            Err(error) if error.kind() == ErrorKind::Timeout => refuse(batch, error),
            Err(_) if batch.len() > 1 => halves.extend([batch.split_off(batch.len() / 2), batch]),
            Err(error) if error.is_locked() => {
                self.blocked.extend(batch.into_iter().filter_map(put_off))
            }
            Err(error) => refuse(batch, error),
        }
    }

    /// A commit that has begun gets the whole timeout, even if its senders give up: their retries
    /// are then duplicates.
    async fn commit(&mut self, tx: Tx, batch: &[Pending]) -> Result<Vec<Inserted>, Error> {
        let started = Instant::now();
        let events = batch
            .iter()
            .map(|pending| &pending.event)
            .collect::<Vec<_>>();
        let outcomes = within(self.timeout, self.core.commit_events(tx, &events)).await;
        let limit = self.load.batch_events.load(Relaxed);
        match &outcomes {
            Ok(_) => {
                self.commit_times.rotate_right(1);
                self.commit_times[0] = started.elapsed();
                let shortest = self.commit_times.into_iter().min().unwrap_or_default();
                self.load
                    .commit_micros
                    .store(shortest.as_micros() as u64, Relaxed);
                if batch.len() >= limit && started.elapsed() < self.timeout / 4 {
                    self.load
                        .batch_events
                        .store((limit * 2).min(BATCH_EVENTS), Relaxed);
                }
            }
            // If each row is slow, a smaller batch will be in time.
            Err(error) if error.kind() == ErrorKind::Timeout && batch.len() > 1 => {
                self.load
                    .batch_events
                    .store((batch.len() / 4).max(1), Relaxed);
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
    pending.answer(Err(Error::new(
        ErrorKind::Timeout,
        "another transaction is storing this event, and has not ended",
    )));
    None
}
