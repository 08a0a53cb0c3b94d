//! Writes one batch of events and their jobs, in one transaction.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::Inserted;
use super::duplicates::{self, Plan};
use super::overlooked::{Overlooked, add_overlooked};
use crate::delivery::{EventKey, Finality, Identity, Payload, Scope};
use crate::inbox::consumers::{NewJob, Taker};
use crate::inbox::core::{Core, NewJobs, Wake};
use crate::inbox::store::{Tx, parameters, statements};
use crate::inbox::worker::Cause;
use crate::inbox::{Activity, Error, EventId, NewEvent, Origin, telemetry};
use crate::signature::Coverage;

statements! {
    fn insert_events(now: Timestamp, events: &[EventRow<'_>]) -> (EventId, Option<EventKey>);
    fn add_jobs(channel: String, notification: String, now: Timestamp, jobs: &[NewJob]) -> ();
    fn add_unwatched(events: &[EventId]) -> ();
}

parameters! {
    struct EventRow<'a> {
        lock_number: Option<i64>,
        event_key: Option<EventKey>,
        is_corrected: bool,
        scope: &'a Scope,
        origin: Origin,
        identity: &'a Identity,
        coverage: Option<Coverage>,
        content_hash: Option<[u8; 32]>,
        payload: &'a Payload,
    }
}

/// What a transaction has inserted. Once that has committed, pass it to
/// [`inserted`](Core::inserted).
pub(crate) struct Batch {
    /// In the order of the events.
    pub(crate) outcomes: Vec<Inserted>,
    pub(crate) jobs: NewJobs,
}

impl Core {
    pub(super) async fn commit_events(
        &self,
        mut tx: Tx,
        events: &[&NewEvent],
    ) -> Result<Vec<Inserted>, Error> {
        match self.insert(&mut tx, events).await {
            Ok(batch) => tx.commit().await.map(|()| self.inserted(events, batch)),
            Err(error) => {
                let _ = tx.rollback().await;
                Err(error)
            }
        }
    }

    /// `tx` must have been begun for [`Purpose::Ingest`](crate::inbox::store::Purpose::Ingest).
    pub(crate) async fn insert(&self, tx: &mut Tx, events: &[&NewEvent]) -> Result<Batch, Error> {
        let plans = duplicates::plan(tx, &self.id, events).await?;
        let rows: Vec<_> = events
            .iter()
            .zip(&plans)
            .filter_map(|(event, plan)| self.event_row(event, *plan))
            .collect();
        let mut inserted = tx.all(insert_events(tx.now(), &rows)).await?;
        // Ids rise in the order of the batch, less the events that were left out.
        inserted.sort_unstable_by_key(|(id, _)| *id);
        let mut inserted = inserted.into_iter().peekable();
        let mut outcomes = Vec::with_capacity(events.len());
        for (event, plan) in events.iter().zip(&plans) {
            let mut stored_under = |key| {
                inserted
                    .next_if(|(_, stored)| *stored == key)
                    .map(|(id, _)| id)
            };
            outcomes.push(match *plan {
                Plan::Plain => {
                    stored_under(event.key).map_or(Inserted::Contended, Inserted::Stored)
                }
                Plan::New { key, aliases } => {
                    let id = stored_under(key)
                        .ok_or_else(|| Error::locked("an event's key was taken meanwhile"))?;
                    for alias in aliases.into_iter().flatten() {
                        tx.run(duplicates::add_alias(alias, id)).await?;
                    }
                    Inserted::Stored(id)
                }
                Plan::Duplicate(id) => Inserted::Duplicate(id),
                Plan::Contended => Inserted::Contended,
            });
        }
        let jobs = self.add_work(tx, events, &outcomes).await?;
        duplicates::record(tx, self.process, events, &mut outcomes).await?;
        Ok(Batch { outcomes, jobs })
    }

    fn event_row<'a>(&self, event: &'a NewEvent, plan: Plan) -> Option<EventRow<'a>> {
        let (event_key, unlocked_key) = match plan {
            Plan::Plain => (event.key, event.key),
            Plan::New { key, .. } => (key, None),
            Plan::Duplicate(_) | Plan::Contended => return None,
        };
        Some(EventRow {
            lock_number: unlocked_key.map(|key| self.id.lock_number(key.as_bytes())),
            event_key,
            is_corrected: event.is_corrected(),
            scope: &event.scope,
            origin: event.origin,
            identity: &event.identity,
            coverage: event.coverage,
            content_hash: event.content.map(|content| content.hash),
            payload: &event.payload,
        })
    }

    /// Gives the stored events their jobs, and leaves the pending ones for a reconciler to watch.
    async fn add_work(
        &self,
        tx: &mut Tx,
        events: &[&NewEvent],
        outcomes: &[Inserted],
    ) -> Result<NewJobs, Error> {
        let (routing, now) = (self.router.current(tx).await?, tx.now());
        let mut jobs = Vec::new();
        let mut unwatched = Vec::new();
        let mut overlooked = Vec::new();
        let mut causes = Vec::new();
        for (
            event @ NewEvent {
                scope,
                identity,
                payload,
                origin,
                addressees,
                span,
                ..
            },
            outcome,
        ) in events.iter().copied().zip(outcomes)
        {
            let Inserted::Stored(event_id) = *outcome else {
                continue;
            };
            let mut takers = routing.takers(scope, identity, *origin, now);
            let size = payload.body().len() as u64;
            takers.extend(addressees.iter().map(|(consumer, destination)| Taker {
                consumer,
                destination: *destination,
            }));
            if takers.is_empty() {
                telemetry::unrouted(scope);
                self.router.explain_unrouted(&routing, scope);
                overlooked.extend(Overlooked::of(event_id, event, &self.mappings));
            } else if !span.is_disabled() {
                causes.push(Cause {
                    event: event_id,
                    span: span.clone(),
                    jobs: takers.len(),
                });
            }
            jobs.extend(
                takers
                    .into_iter()
                    .map(|taker| NewJob::new(taker, event_id, scope, identity, now, size)),
            );
            // What a poll finds must not restart its own watch, or the reconciler might never give
            // up.
            let is_pending = identity.finality() == Finality::Pending && *origin != Origin::Poll;
            unwatched.extend((is_pending && identity.subject().is_some()).then_some(event_id));
        }
        let queues = jobs
            .iter()
            .map(|job| job.queue.clone())
            .collect::<BTreeSet<_>>();
        let new = NewJobs {
            queues,
            due_at: now,
            causes,
        };
        tx.run(add_jobs(
            self.id.channel(),
            self.notification(&new),
            now,
            &jobs,
        ))
        .await?;
        tx.run(add_overlooked(now, &overlooked)).await?;
        tx.run(add_unwatched(&unwatched)).await.map(|()| new)
    }

    /// Takes note of a batch that has been committed, and returns its outcomes.
    pub(crate) fn inserted(
        &self,
        events: &[&NewEvent],
        Batch { outcomes, jobs }: Batch,
    ) -> Vec<Inserted> {
        for (event, &inserted) in events.iter().zip(&outcomes) {
            let Some(Ok(enqueued)) = inserted.enqueued() else {
                continue;
            };
            telemetry::enqueued(event.scope.provider(), event.origin, enqueued);
            let activity = match (inserted, event.origin) {
                (_, Origin::Change | Origin::Confirmation) => continue,
                (Inserted::Stored(_), Origin::Webhook) => Activity::Received,
                (Inserted::Stored(_), _) => Activity::Enqueued,
                (Inserted::Lookalike, _) => Activity::Lookalike,
                (_, Origin::Webhook) => Activity::Duplicate,
                _ => continue,
            };
            self.tally.add(&event.scope, None, activity);
        }
        if !jobs.queues.is_empty() {
            self.wake(Wake::Added(jobs));
        }
        outcomes
    }
}
