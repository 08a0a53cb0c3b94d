//! The bounded line in which events wait for their commit.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio::time::{Instant, timeout_at};

use super::committer::{BATCH_EVENTS, Committer, Pending};
use super::db::Db;
use super::{Enqueued, Error, ErrorKind, NewEvent};

const MAX_PENDING_BYTES: usize = 256 << 20;

#[derive(Debug, Clone, Copy)]
pub(super) struct Limits {
    pub(super) timeout: Duration,
    pub(super) events: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(4), events: 4096 }
    }
}

pub(super) struct Writer {
    line: mpsc::Sender<Pending>,
    bytes: Arc<Semaphore>,
    timeout: Duration,
}

impl Writer {
    /// The task ends when the writer is dropped.
    pub(super) fn spawn(db: Db, limits: Limits, bell: watch::Sender<()>) -> Self {
        let (line, pending) = mpsc::channel(limits.events.clamp(1, Semaphore::MAX_PERMITS));
        tokio::spawn(Committer::new(db, bell).run(pending));
        Self { line, bytes: Arc::new(Semaphore::new(MAX_PENDING_BYTES)), timeout: limits.timeout }
    }

    /// Joins the line at once, or fails at once. The future gives the outcome.
    pub(super) fn submit(
        &self,
        event: NewEvent,
    ) -> Result<impl Future<Output = Result<Enqueued, Error>> + use<>, Error> {
        let full = || Error::new(ErrorKind::Overloaded, "too many events are waiting for the database");
        let stopped = || Error::new(ErrorKind::Database, "the runtime on which the inbox was opened has stopped");
        let size = event.payload.body().len().min(MAX_PENDING_BYTES) as u32;
        let _bytes = self.bytes.clone().try_acquire_many_owned(size).map_err(|_| full())?;
        let deadline = Instant::now() + self.timeout;
        let (reply, outcome) = oneshot::channel();
        self.line.try_send(Pending { event, deadline, reply, _bytes }).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => full(),
            mpsc::error::TrySendError::Closed(_) => stopped(),
        })?;
        Ok(async move { timeout_at(deadline, outcome).await.map_err(|_| Error::timeout())?.map_err(|_| stopped())? })
    }

    /// Takes only a small part of the line at a time, which leaves room for deliveries.
    pub(super) async fn submit_all(&self, events: Vec<NewEvent>) -> Result<Vec<Enqueued>, Error> {
        let at_once = BATCH_EVENTS.min(self.line.max_capacity().div_ceil(2));
        let mut outcomes = Vec::with_capacity(events.len());
        let mut events = events.into_iter();
        while events.len() > 0 {
            let submitted: Result<Vec<_>, _> = events.by_ref().take(at_once).map(|event| self.submit(event)).collect();
            for outcome in submitted? {
                outcomes.push(outcome.await?);
            }
        }
        Ok(outcomes)
    }
}
