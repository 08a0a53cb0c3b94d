//! Admission control: an event joins the queue for the next commits only if it can be stored in time.
//!
//! Under overload the database then works on events whose senders are still waiting, and the rest get a 503 at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::group_commit::{BATCH_BYTES, BATCH_EVENTS, GroupCommit};
use crate::inbox::{Core, Enqueued, Error, ErrorKind, NewEvent};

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
        Self { timeout: Duration::from_secs(4), events: 4096 }
    }
}

pub(crate) struct Admission {
    queue: mpsc::Sender<Pending>,
    load: Arc<Load>,
    timeout: Duration,
    has_been_crowded: AtomicBool,
}

/// The size of the queue, and how fast it is being stored.
pub(super) struct Load {
    /// Events that have been admitted and not yet answered, and the size of their bodies.
    events: AtomicUsize,
    bytes: AtomicUsize,
    commit_micros: AtomicU64,
    pub(super) batch_events: AtomicUsize,
}

/// An event that waits for its commit.
pub(super) struct Pending {
    pub(super) event: NewEvent,
    pub(super) deadline: Instant,
    /// How often the event has been deferred because another transaction held its key.
    pub(super) conflicts: u32,
    reply: oneshot::Sender<Result<Enqueued, Error>>,
    _share: QueueSlot,
}

/// One event's part of the [`Load`].
struct QueueSlot {
    load: Arc<Load>,
    bytes: usize,
}

impl Admission {
    /// Starts the group commit task, which ends when the `Admission` is dropped.
    pub(crate) fn spawn(core: Arc<Core>, limits: QueueLimits) -> Self {
        let (queue, pending) = mpsc::channel(limits.events.clamp(1, tokio::sync::Semaphore::MAX_PERMITS));
        let load = Arc::new(Load {
            events: 0.into(),
            bytes: 0.into(),
            commit_micros: 0.into(),
            batch_events: BATCH_EVENTS.into(),
        });
        tokio::spawn(GroupCommit::new(core, pending, load.clone(), limits.timeout).run());
        Self { queue, load, timeout: limits.timeout, has_been_crowded: false.into() }
    }

    /// Fails if an event of this size would be refused now, which saves computing its identity and key.
    pub(crate) fn check(&self, bytes: usize) -> Result<(), Error> {
        if self.load.events.load(Relaxed) >= CROWD {
            self.has_been_crowded.store(true, Relaxed);
        }
        self.load.admit(bytes, self.timeout).map(drop).ok_or_else(overloaded)
    }

    /// Whether a delivery has found many others waiting since this was last asked.
    pub(crate) fn has_been_crowded(&self) -> bool {
        self.has_been_crowded.swap(false, Relaxed)
    }

    /// Queues the event or fails, without waiting. The returned future resolves when the event is committed or refused.
    pub(crate) fn submit(
        &self,
        event: NewEvent,
    ) -> Result<impl Future<Output = Result<Enqueued, Error>> + use<>, Error> {
        let stopped = || Error::new(ErrorKind::Database, "the runtime on which the inbox was opened has stopped");
        let _share = self.load.admit(event.payload.body().len(), self.timeout).ok_or_else(overloaded)?;
        let deadline = Instant::now() + self.timeout;
        let (reply, outcome) = oneshot::channel();
        self.queue.try_send(Pending { event, deadline, conflicts: 0, reply, _share }).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => overloaded(),
            mpsc::error::TrySendError::Closed(_) => stopped(),
        })?;
        Ok(async move { timeout_at(deadline, outcome).await.map_err(|_| Error::timeout())?.map_err(|_| stopped())? })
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
    pub(super) fn commit_time(&self) -> Duration {
        Duration::from_micros(self.commit_micros.load(Relaxed))
    }

    pub(super) fn set_commit_time(&self, time: Duration) {
        self.commit_micros.store(time.as_micros().try_into().unwrap_or(u64::MAX), Relaxed);
    }

    fn admit(self: &Arc<Self>, bytes: usize, timeout: Duration) -> Option<QueueSlot> {
        let (events_ahead, bytes_ahead) = (self.events.fetch_add(1, Relaxed), self.bytes.fetch_add(bytes, Relaxed));
        let share = QueueSlot { load: self.clone(), bytes };
        let fits = events_ahead == 0 || bytes_ahead + bytes <= MAX_PENDING_BYTES;

        let batches_ahead = (events_ahead / self.batch_events.load(Relaxed)).max(bytes_ahead / BATCH_BYTES);
        let commits_in_time = timeout.as_micros() / self.commit_time().as_micros().max(1);
        // If only a few commits fit in the timeout, the newest events have the best chance. They are admitted, and the
        // oldest are shed instead.
        let is_in_time = batches_ahead as u128 + 2 <= commits_in_time || commits_in_time < 4;
        (fits && is_in_time).then_some(share)
    }
}

impl Drop for QueueSlot {
    fn drop(&mut self) {
        self.load.events.fetch_sub(1, Relaxed);
        self.load.bytes.fetch_sub(self.bytes, Relaxed);
    }
}

impl Pending {
    pub(super) fn answer(self, outcome: Result<Enqueued, Error>) {
        // The sender may have hung up.
        let _ = self.reply.send(outcome);
    }
}

pub(super) fn overloaded() -> Error {
    Error::new(ErrorKind::Overloaded, "more events are waiting than the database can store in time")
}
