//! The one task that inserts events. Whatever arrives during a commit shares the next.

use std::collections::HashMap;
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio::time::{Instant, timeout_at};

use super::columns::{self, text};
use super::db::{Db, Sql, Tx, Value, within};
use super::{Enqueued, Error, ErrorKind, EventId, NewEvent, Origin, telemetry};
use crate::delivery::{EventKey, Finality};

const MAX_PENDING_BYTES: usize = 256 << 20;
const BATCH_EVENTS: usize = 128;
const BATCH_BYTES: usize = 4 << 20;
/// How far behind a provider's "last heard from" may be.
const HEARD_EVERY: Duration = Duration::from_secs(1);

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

struct Pending {
    event: NewEvent,
    deadline: Instant,
    reply: oneshot::Sender<Result<Enqueued, Error>>,
    _bytes: OwnedSemaphorePermit,
}

impl Writer {
    /// The task ends when the writer is dropped.
    pub(super) fn spawn(db: Db, limits: Limits, bell: watch::Sender<()>) -> Self {
        let (line, pending) = mpsc::channel(limits.events.clamp(1, Semaphore::MAX_PERMITS));
        tokio::spawn(Committer { db, bell, heard: HashMap::new() }.run(pending));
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

struct Committer {
    db: Db,
    bell: watch::Sender<()>,
    /// When each provider's row in `webhook_providers` was last written.
    heard: HashMap<String, Instant>,
}

impl Committer {
    async fn run(mut self, mut line: mpsc::Receiver<Pending>) {
        while let Some(first) = line.recv().await {
            let mut batch = vec![first];
            fill(&mut batch, &mut line);
            let tx = in_time(&batch, self.db.begin()).await;
            // Beginning takes a round trip or a wait for the lock, and whatever came meanwhile can still join.
            if tx.is_ok() {
                fill(&mut batch, &mut line);
            }
            self.store(tx, batch).await;
        }
    }

    async fn store(&mut self, tx: Result<Tx, Error>, batch: Vec<Pending>) {
        match self.commit(tx, &batch).await {
            Ok(outcomes) => batch.into_iter().zip(outcomes).for_each(|(pending, outcome)| pending.answer(Ok(outcome))),
            Err(error) if batch.len() == 1 => batch.into_iter().for_each(|pending| pending.answer(Err(error.clone()))),
            // One row may be at fault, and must not refuse the others.
            Err(_) => {
                for pending in batch {
                    let alone = slice::from_ref(&pending);
                    let tx = in_time(alone, self.db.begin()).await;
                    let outcomes = self.commit(tx, alone).await;
                    pending.answer(outcomes.and_then(|mut outcomes| outcomes.pop().ok_or_else(Error::timeout)));
                }
            }
        }
    }

    async fn commit(&mut self, tx: Result<Tx, Error>, batch: &[Pending]) -> Result<Vec<Enqueued>, Error> {
        let events: Vec<_> = batch.iter().map(|pending| &pending.event).collect();
        let outcomes = in_time(batch, self.insert(tx?, &events)).await?;
        if outcomes.iter().any(|outcome| *outcome != Enqueued::Duplicate) {
            self.bell.send_replace(());
        }
        Ok(outcomes)
    }

    async fn insert(&mut self, mut tx: Tx, events: &[&NewEvent]) -> Result<Vec<Enqueued>, Error> {
        let delivered = events.iter().filter(|event| event.origin == Origin::Webhook);
        let mut heard: Vec<_> = delivered.map(|event| event.scope.provider()).collect();
        heard.retain(|provider| self.heard.get(*provider).is_none_or(|at| at.elapsed() >= HEARD_EVERY));
        heard.sort_unstable();
        heard.dedup();

        let rows = tx.fetch(insert(events)).await?;
        if !heard.is_empty() {
            tx.fetch(note_heard(&heard)).await?;
        }
        tx.commit().await?;
        self.heard.extend(heard.into_iter().map(|provider| (provider.to_owned(), Instant::now())));

        // Ids rise in the order of the batch, with the duplicates left out.
        let stored = rows.iter().map(|row| Ok((row.get("id")?, row.get("event_key")?)));
        let mut stored: Vec<(EventId, Option<EventKey>)> = stored.collect::<Result<_, Error>>()?;
        stored.sort_unstable();
        let mut stored = stored.into_iter().peekable();
        let outcome = |event: &&NewEvent| match stored.next_if(|(_, key)| *key == event.key) {
            Some((id, _)) => Enqueued::Stored(id),
            None => Enqueued::Duplicate,
        };
        Ok(events.iter().map(outcome).collect())
    }
}

fn fill(batch: &mut Vec<Pending>, line: &mut mpsc::Receiver<Pending>) {
    let mut bytes: usize = batch.iter().map(|pending| pending.event.payload.body().len()).sum();
    while batch.len() < BATCH_EVENTS
        && bytes < BATCH_BYTES
        && let Ok(next) = line.try_recv()
    {
        bytes += next.event.payload.body().len();
        batch.push(next);
    }
}

/// Tries for as long as anyone in the batch is still waiting.
async fn in_time<T>(batch: &[Pending], work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let now = Instant::now();
    let deadline = batch.iter().map(|pending| pending.deadline).max().filter(|deadline| *deadline > now);
    within(deadline.ok_or_else(Error::timeout)? - now, work).await
}

impl Pending {
    fn answer(self, outcome: Result<Enqueued, Error>) {
        if let Ok(outcome) = outcome {
            telemetry::enqueued(self.event.scope.provider(), self.event.origin, outcome);
        }
        // The sender may have hung up.
        let _ = self.reply.send(outcome);
    }
}

pub(super) fn insert(events: &[&NewEvent]) -> Sql {
    Sql::new(
        "WITH v (event_key, provider, environment, account, origin, name, subject_kind, subject, occurred_at,
                 finality, unwatched, headers, body) AS (?)
         INSERT INTO webhook_events (event_key, provider, environment, account, origin, name, subject_kind, subject,
                                     occurred_at, finality, unwatched, headers, body, state, received_at, run_at)
         SELECT v.*, 'waiting', {now}, {now} FROM v WHERE {is_new}
         ON CONFLICT (event_key) DO NOTHING
         RETURNING id, event_key",
    )
    .bind_rows(events.iter().map(|event| row(event)))
}

fn row(event: &NewEvent) -> [Value; 13] {
    let NewEvent { scope, payload, identity, key, origin } = event;
    let [provider, environment, account] = columns::scope_values(scope);
    let subject = identity.subject();
    // What a poll finds must not restart its own watch, or the reconciler might never give up.
    let unwatched = subject.is_some() && identity.finality() == Finality::Pending && *origin != Origin::Poll;
    [
        key.map_or(Value::Blob(None), Value::from),
        provider,
        environment,
        account,
        (*origin).into(),
        identity.event().map(text).into(),
        subject.map(|subject| text(subject.kind())).into(),
        subject.map(|subject| text(subject.id())).into(),
        identity.time().into(),
        identity.finality().into(),
        unwatched.then_some(1_i64).into(),
        columns::headers(payload).into(),
        payload.body().clone().into(),
    ]
}

fn note_heard(providers: &[&str]) -> Sql {
    Sql::new(
        "WITH v (provider) AS (?)
         INSERT INTO webhook_providers (provider, heard_at) SELECT provider, {now} FROM v WHERE true
         ON CONFLICT (provider) DO UPDATE SET heard_at = excluded.heard_at",
    )
    .bind_rows(providers.iter().map(|provider| [text(provider).into()]))
}
