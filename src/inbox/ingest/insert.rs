//! Writes one batch of events and their jobs, in one transaction.

use std::collections::{BTreeSet, HashMap};

use bytes::Bytes;
use jiff::Timestamp;

use super::duplicates;
use super::keys::{self, Plan};
use super::overlooked::{Overlooked, add_overlooked};
use crate::delivery::{Environment, EventKey, Finality};
use crate::inbox::consumers::{NewJob, Taker};
use crate::inbox::notifier::NewJobs;
use crate::inbox::store::text::{Text, text};
use crate::inbox::store::{Tx, columns, parameters, rows, statements};
use crate::inbox::worker::Cause;
use crate::inbox::{Core, Enqueued, Error, ErrorKind, EventId, NewEvent, Origin, telemetry};
use crate::signature::Coverage;

statements! {
    fn insert_events(now: Timestamp, events: &[EventRow]) -> InsertedRow;
    fn add_jobs(channel: String, notification: String, now: Timestamp, jobs: &[NewJob]) -> ();
    fn add_unwatched(events: &[EventId]) -> ();
}

parameters! {
    struct EventRow {
        lock_number: Option<i64>,
        event_key: Option<EventKey>,
        is_corrected: bool,
        provider: Text,
        environment: Environment,
        account: Text,
        origin: Origin,
        name: Option<Text>,
        subject_kind: Option<Text>,
        subject: Option<Text>,
        occurred_at: Option<Timestamp>,
        finality: Finality,
        reference: Option<Text>,
        parent: Option<Text>,
        details: Option<String>,
        coverage: Option<Coverage>,
        content_hash: Option<[u8; 32]>,
        headers: Bytes,
        body: Bytes,
    }
}

rows! {
    struct InsertedRow {
        id: EventId,
        event_key: Option<EventKey>,
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Inserted {
    Stored(EventId),
    Duplicate(EventId),
    /// A duplicate with other signed content, which has now been kept beside the event.
    Lookalike,
    /// A look-alike for which the event has no more room.
    Unkept,
    /// Another replica is inserting the event's key, and may yet commit or roll back.
    Contended,
}

impl Inserted {
    /// The outcome for the caller. `None` if the insert has to be tried again.
    pub(crate) fn enqueued(self) -> Option<Result<Enqueued, Error>> {
        let no_room =
            "an event has too many look-alikes to keep another, so its key may be wrong; release or purge them";
        match self {
            Self::Stored(id) => Some(Ok(Enqueued::Stored(id))),
            Self::Duplicate(_) | Self::Lookalike => Some(Ok(Enqueued::Duplicate)),
            Self::Unkept => Some(Err(Error::new(ErrorKind::Overloaded, no_room))),
            Self::Contended => None,
        }
    }
}

/// What a transaction has inserted. Once that has committed, pass it to [`inserted`](crate::inbox::notifier::Notifier::inserted).
pub(crate) struct Batch {
    /// In the order of the events.
    pub(crate) outcomes: Vec<Inserted>,
    pub(crate) jobs: NewJobs,
}

impl Core {
    pub(super) async fn commit_events(&self, mut tx: Tx, events: &[&NewEvent]) -> Result<Vec<Inserted>, Error> {
        match self.insert(&mut tx, events).await {
            Ok(batch) => tx.commit().await.map(|()| self.notifier.inserted(events, batch)),
            Err(error) => {
                let _ = tx.rollback().await;
                Err(error)
            }
        }
    }

    /// `tx` must have been begun for [`Purpose::Ingest`](crate::inbox::store::Purpose::Ingest).
    pub(crate) async fn insert(&self, tx: &mut Tx, events: &[&NewEvent]) -> Result<Batch, Error> {
        let plans = keys::plan(tx, &self.id, events).await?;
        let rows: Vec<_> = events.iter().zip(&plans).filter_map(|(event, plan)| self.event_row(event, *plan)).collect();
        let mut inserted = tx.all(insert_events(tx.now(), &rows)).await?;
        // Ids rise in the order of the batch, less the events that were left out.
        inserted.sort_unstable_by_key(|row| row.id);
        let mut inserted = inserted.into_iter().peekable();
        let mut outcomes = Vec::with_capacity(events.len());
        for (event, plan) in events.iter().zip(&plans) {
            let mut stored_under = |key| inserted.next_if(|row| row.event_key == key).map(|row| row.id);
            outcomes.push(match *plan {
                Plan::Plain => stored_under(event.key).map_or(Inserted::Contended, Inserted::Stored),
                Plan::New { key, aliases } => {
                    let id = stored_under(key).ok_or_else(|| Error::locked("an event's key was taken meanwhile"))?;
                    for alias in aliases.into_iter().flatten() {
                        tx.run(keys::add_alias(alias, id)).await?;
                    }
                    Inserted::Stored(id)
                }
                Plan::Duplicate(id) => Inserted::Duplicate(id),
                Plan::Contended => Inserted::Contended,
            });
        }
        let jobs = self.add_work(tx, events, &outcomes).await?;
        confirm_duplicates(tx, events, &mut outcomes).await?;
        duplicates::record(tx, self.notifier.process, events, &mut outcomes).await?;
        Ok(Batch { outcomes, jobs })
    }

    fn event_row(&self, event: &NewEvent, plan: Plan) -> Option<EventRow> {
        let (event_key, unlocked_key) = match plan {
            Plan::Plain => (event.key, event.key),
            Plan::New { key, .. } => (key, None),
            Plan::Duplicate(_) | Plan::Contended => return None,
        };
        let NewEvent { scope, payload, identity, .. } = event;
        Some(EventRow {
            lock_number: unlocked_key.map(|key| self.id.lock_number(key.as_bytes())),
            event_key,
            is_corrected: event.is_corrected(),
            provider: text(scope.provider()),
            environment: scope.environment(),
            account: columns::account(scope),
            origin: event.origin,
            name: identity.event().map(text),
            subject_kind: identity.subject().map(|subject| text(subject.kind())),
            subject: identity.subject().map(|subject| text(subject.id())),
            occurred_at: identity.time(),
            finality: identity.finality(),
            reference: identity.reference().map(text),
            parent: identity.parent_id().map(text),
            details: columns::details(identity),
            coverage: event.coverage,
            content_hash: event.content.map(|content| content.hash),
            headers: columns::headers(payload.headers()),
            body: payload.body().clone(),
        })
    }

    /// Gives the stored events their jobs, and leaves the pending ones for a reconciler to watch.
    async fn add_work(&self, tx: &mut Tx, events: &[&NewEvent], outcomes: &[Inserted]) -> Result<NewJobs, Error> {
        let (routing, now) = (self.router.current(tx).await?, tx.now());
        let (mut jobs, mut unwatched, mut overlooked, mut causes) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (event @ NewEvent { scope, identity, payload, origin, addressees, span, .. }, outcome) in
            events.iter().copied().zip(outcomes)
        {
            let Inserted::Stored(event_id) = *outcome else { continue };
            let (mut takers, size) = (routing.takers(scope, identity, *origin, now), payload.body().len() as u64);
            takers
                .extend(addressees.iter().map(|(consumer, destination)| Taker { consumer, destination: *destination }));
            if takers.is_empty() {
                telemetry::unrouted(scope);
                self.router.explain_unrouted(&routing, scope);
                overlooked.extend(Overlooked::of(event_id, event, &self.mappings));
            } else if !span.is_disabled() {
                causes.push(Cause { event: event_id, span: span.clone(), jobs: takers.len() });
            }
            jobs.extend(takers.into_iter().map(|taker| NewJob::new(taker, event_id, scope, identity, now, size)));
            // What a poll finds must not restart its own watch, or the reconciler might never give up.
            let is_pending = identity.finality() == Finality::Pending && *origin != Origin::Poll;
            unwatched.extend((is_pending && identity.subject().is_some()).then_some(event_id));
        }
        let queues = jobs.iter().map(|job| job.queue.clone()).collect::<BTreeSet<_>>();
        let new = NewJobs { queues, due_at: now, causes };
        tx.run(add_jobs(self.id.channel(), self.notifier.notification(&new), now, &jobs)).await?;
        tx.run(add_overlooked(now, &overlooked)).await?;
        tx.run(add_unwatched(&unwatched)).await.map(|()| new)
    }
}

/// Marks skipped events as duplicates, but only where the row with their key is visible, and so has been committed.
async fn confirm_duplicates(tx: &mut Tx, events: &[&NewEvent], outcomes: &mut [Inserted]) -> Result<(), Error> {
    let left_out = events
        .iter()
        .zip(outcomes)
        .filter(|(event, outcome)| matches!(outcome, Inserted::Contended) && !event.is_corrected());
    let left_out: Vec<_> = left_out.filter_map(|(event, outcome)| Some((event.key?, outcome))).collect();
    let keys: Vec<_> = left_out.iter().map(|(key, _)| *key).collect();
    let holders: HashMap<_, _> =
        tx.all(keys::key_holders(&keys)).await?.into_iter().map(|holder| (holder.event_key, holder.id)).collect();
    for (key, outcome) in left_out {
        *outcome = holders.get(&key).map_or(Inserted::Contended, |&id| Inserted::Duplicate(id));
    }
    Ok(())
}
