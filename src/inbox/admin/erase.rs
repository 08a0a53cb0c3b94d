//! Erases finished events' data from every table that holds any.

use bytes::Bytes;
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::Found;
use crate::inbox::consumers::Routing;
use crate::inbox::ingest::remove_overlooked;
use crate::inbox::store::{DatabaseId, Query, Tx, statements};
use crate::inbox::{Dialect, Error, EventId, Origin, ledger, refusals};

statements! {
    fn redactable(events: &[EventId]) -> EventId;
    fn purgeable(lookalikes_before: Timestamp, events: &[EventId]) -> EventId;
    fn with_old_history(before: Timestamp, events: &[EventId]) -> EventId;
    fn with_unfinished_jobs(events: &[EventId]) -> EventId;
    fn bodies(events: &[EventId]) -> Bytes;

    fn redact_events(events: &[EventId]) -> ();
    fn purge_events(events: &[EventId]) -> ();
    fn delete_events(events: &[EventId]) -> ();
    fn erase_last_errors(events: &[EventId]) -> ();
    fn erase_answers(events: &[EventId]) -> ();
    fn erase_attempt_errors(events: &[EventId]) -> ();
    fn delete_results(events: &[EventId]) -> ();
    fn delete_aliases(events: &[EventId]) -> ();
    fn delete_lookalikes(events: &[EventId]) -> ();
    fn purge_lookalikes(events: &[EventId]) -> ();
    fn redact_releases(events: &[EventId]) -> ();
    fn delete_releases(events: &[EventId]) -> ();
    fn delete_attempts(events: &[EventId]) -> ();
    fn delete_duplicates(events: &[EventId]) -> ();
    fn delete_action_links(events: &[EventId]) -> ();

    fn event_dependants() -> ();
    fn repack_events(events: &[EventId]) -> ();
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Erasure {
    Redact,
    /// Leaves an event whose latest look-alike came after this time.
    Purge(Timestamp),
    /// Removes the history of events to which nothing has happened since this time.
    History(Timestamp),
    Forget,
}

type Removal = fn(&[EventId]) -> Query<()>;

/// Held while a body is erased, and while a stored event gets a job, so that no job loses its body.
pub(crate) async fn lock_bodies(tx: &mut Tx, database: &DatabaseId) -> Result<(), Error> {
    tx.lock(database.lock_number(b"bodies")).await
}

impl Erasure {
    /// Those of these events that have something left to erase.
    pub(super) async fn concerns(self, tx: &mut Tx, batch: &[Found]) -> Result<Vec<EventId>, Error> {
        let ids: Vec<_> = batch.iter().map(|found| found.event.id).collect();
        match self {
            Self::Redact => tx.all(redactable(&ids)).await,
            Self::Purge(before) => tx.all(purgeable(before, &ids)).await,
            Self::History(before) => tx.all(with_old_history(before, &ids)).await,
            Self::Forget => Ok(ids),
        }
    }

    /// Those of the `concerned` events that no consumer needs any more. Call it under [`lock_bodies`].
    pub(super) async fn allows(
        self,
        tx: &mut Tx,
        routing: &Routing,
        batch: &[Found],
        concerned: &[EventId],
    ) -> Result<Vec<EventId>, Error> {
        let unfinished = tx.all(with_unfinished_jobs(concerned)).await?;
        let is_needed = |Found { event, jobs }: &Found| {
            // Only a request to erase overrides the wait for a provider's first consumer.
            let awaits_a_consumer = jobs.is_empty()
                && self != Self::Redact
                && event.origin != Origin::Change
                && !routing.is_followed(event.scope.provider());
            unfinished.contains(&event.id) || awaits_a_consumer || routing.is_awaited(event)
        };
        Ok(batch
            .iter()
            .filter(|found| concerned.contains(&found.event.id) && !is_needed(found))
            .map(|found| found.event.id)
            .collect())
    }

    pub(super) async fn apply(self, tx: &mut Tx, database: &DatabaseId, events: &[EventId]) -> Result<(), Error> {
        let changes = if self == Self::Redact { ledger::redact(tx, database, events).await? } else { Vec::new() };
        let events = &[events, &changes].concat();
        let removals: &[Removal] = match self {
            Self::Redact => &[
                redact_events,
                erase_last_errors,
                erase_answers,
                erase_attempt_errors,
                delete_lookalikes,
                redact_releases,
            ],
            Self::Purge(_) => &[purge_events, erase_answers, erase_attempt_errors, purge_lookalikes],
            Self::History(_) => {
                &[erase_last_errors, erase_answers, delete_attempts, delete_duplicates, delete_action_links]
            }
            Self::Forget => &[
                delete_events,
                delete_results,
                delete_aliases,
                delete_lookalikes,
                delete_releases,
                delete_attempts,
                delete_duplicates,
                delete_action_links,
            ],
        };
        for removal in removals {
            tx.run(removal(events)).await?;
        }
        if !matches!(self, Self::History(_)) {
            tx.run(remove_overlooked(events)).await?;
        }
        // SQLite frees a page when rows leave it, never when they shrink.
        let has_shrunk = matches!(self, Self::Redact | Self::Purge(_)) && !events.is_empty();
        if has_shrunk && tx.dialect() == Dialect::Sqlite && tx.all(event_dependants()).await?.is_empty() {
            tx.run(repack_events(events)).await?;
        }
        Ok(())
    }
}

/// The kept refusals that have the body of one of these events or of their look-alikes.
pub(super) async fn refused_copies(tx: &mut Tx, events: &[EventId]) -> Result<Vec<refusals::KeptRefusal>, Error> {
    if tx.all(refusals::any_refusal()).await?.is_empty() {
        return Ok(Vec::new());
    }
    let hashes: Vec<[u8; 32]> = tx.all(bodies(events)).await?.iter().map(|body| Sha256::digest(body).into()).collect();
    tx.all(refusals::refusals_with_bodies(&hashes)).await
}
