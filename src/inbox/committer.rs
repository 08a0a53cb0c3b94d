//! The one task that inserts events. Whatever arrives during a commit shares the next.

use std::collections::HashMap;
use std::slice;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};
use tokio::time::Instant;

use super::columns::{self, text};
use super::db::{Db, Row, Sql, Tx, Value, within};
use super::{Enqueued, Error, EventId, NewEvent, Origin, telemetry};
use crate::delivery::{Environment, EventKey, Finality};

pub(super) const BATCH_EVENTS: usize = 128;
const BATCH_BYTES: usize = 4 << 20;
/// How far behind a provider's "last heard from" may be.
const HEARD_EVERY: Duration = Duration::from_secs(1);

/// An event that waits for its commit.
pub(super) struct Pending {
    pub(super) event: NewEvent,
    pub(super) deadline: Instant,
    pub(super) reply: oneshot::Sender<Result<Enqueued, Error>>,
    pub(super) _bytes: OwnedSemaphorePermit,
}

pub(super) struct Committer {
    db: Db,
    bell: watch::Sender<()>,
    /// When each row of `webhook_providers` was last written.
    heard: HashMap<Sender, Instant>,
}

/// A provider's name and environment.
type Sender = (String, Environment);

impl Committer {
    pub(super) fn new(db: Db, bell: watch::Sender<()>) -> Self {
        Self { db, bell, heard: HashMap::new() }
    }

    pub(super) async fn run(mut self, mut line: mpsc::Receiver<Pending>) {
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
        let heard = self.newly_heard(events);
        let inserted = tx.fetch(insert(events)).await?;
        if !heard.is_empty() {
            tx.fetch(note_heard(&heard)).await?;
        }
        tx.commit().await?;
        self.heard.extend(heard.into_iter().map(|sender| (sender, Instant::now())));
        outcomes(events, &inserted)
    }

    fn newly_heard(&self, events: &[&NewEvent]) -> Vec<Sender> {
        let delivered = events.iter().filter(|event| event.origin == Origin::Webhook);
        let mut senders: Vec<_> = delivered.map(|event| (event.scope.provider(), event.scope.environment())).collect();
        senders.sort_unstable_by_key(|&(provider, environment)| (provider, environment.as_str()));
        senders.dedup();
        let senders = senders.into_iter().map(|(provider, environment)| (provider.to_owned(), environment));
        senders.filter(|sender| self.heard.get(sender).is_none_or(|at| at.elapsed() >= HEARD_EVERY)).collect()
    }
}

/// Ids rise in the order of the batch, with the duplicates left out.
fn outcomes(events: &[&NewEvent], inserted: &[Row]) -> Result<Vec<Enqueued>, Error> {
    let stored = inserted.iter().map(|row| Ok((row.get("id")?, row.get("event_key")?)));
    let mut stored: Vec<(EventId, Option<EventKey>)> = stored.collect::<Result<_, Error>>()?;
    stored.sort_unstable();
    let mut stored = stored.into_iter().peekable();
    let outcome = |event: &&NewEvent| match stored.next_if(|(_, key)| *key == event.key) {
        Some((id, _)) => Enqueued::Stored(id),
        None => Enqueued::Duplicate,
    };
    Ok(events.iter().map(outcome).collect())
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

fn insert(events: &[&NewEvent]) -> Sql {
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

/// A row that is locked is being written by another replica. Waiting for one that has vanished would refuse deliveries.
fn note_heard(senders: &[Sender]) -> Sql {
    const ROW: &str =
        "(SELECT 1 FROM webhook_providers p WHERE p.provider = v.provider AND p.environment = v.environment";
    Sql::new("WITH v (provider, environment) AS (?)")
        .bind_rows(senders.iter().map(|(provider, environment)| [text(provider).into(), (*environment).into()]))
        .push("INSERT INTO webhook_providers (provider, environment, heard_at) SELECT v.*, {now} FROM v WHERE")
        .push(ROW)
        .push(") IS NULL OR")
        .push(ROW)
        .push(
            "{skip_locked}) IS NOT NULL ON CONFLICT (provider, environment) DO UPDATE SET heard_at = excluded.heard_at",
        )
}
