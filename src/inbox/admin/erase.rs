//! Erases finished events' data from every table that holds any: when an operator asks, and when it
//! has grown old.

use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use sha2::{Digest, Sha256};
use tokio::time::{Instant, sleep};

use super::{BATCH, Found, Scan, ScanOrder, batches};
use crate::inbox::core::{BODIES, Core};
use crate::inbox::ingest::remove_overlooked;
use crate::inbox::store::{DatabaseId, Purpose, Query, Tx, statements};
use crate::inbox::{Dialect, Error, EventId, Filter, Origin, ledger, refusals};
use crate::util::CENTURY;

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
    fn delete_old_actions(before: Timestamp, limit: usize) -> ();
}

/// Full passes find old events that finished late. They take at most 1/N of the time, where N is
/// this value.
const FULL_PASS_SHARE: u32 = 200;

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

impl Erasure {
    /// Those of these events that have something left to erase.
    async fn concerns(self, tx: &mut Tx, batch: &[Found]) -> Result<Vec<EventId>, Error> {
        let ids: Vec<_> = batch.iter().map(|found| found.event.id).collect();
        match self {
            Self::Redact => tx.all(redactable(&ids)).await,
            Self::Purge(before) => tx.all(purgeable(before, &ids)).await,
            Self::History(before) => tx.all(with_old_history(before, &ids)).await,
            Self::Forget => Ok(ids),
        }
    }

    /// The events that this [concerns](Self::concerns), and those of them that no consumer needs
    /// any more. Call it under the lock on [`BODIES`].
    pub(super) async fn choose(
        self,
        tx: &mut Tx,
        core: &Core,
        batch: &[Found],
    ) -> Result<[Vec<EventId>; 2], Error> {
        let routing = core.router.current(tx).await?;
        let concerned = self.concerns(tx, batch).await?;
        let unfinished = tx.all(with_unfinished_jobs(&concerned)).await?;
        let is_needed = |Found { event, jobs }: &Found| {
            // Only a request to erase overrides the wait for a provider's first consumer.
            let awaits_a_consumer = jobs.is_empty()
                && self != Self::Redact
                && event.origin != Origin::Change
                && !routing.is_followed(event.scope.provider());
            unfinished.contains(&event.id) || awaits_a_consumer || routing.is_awaited(event)
        };
        let allowed = batch
            .iter()
            .filter(|found| concerned.contains(&found.event.id) && !is_needed(found));
        let allowed = allowed.map(|found| found.event.id).collect();
        Ok([concerned, allowed])
    }

    pub(super) async fn apply(
        self,
        tx: &mut Tx,
        database: &DatabaseId,
        events: &[EventId],
    ) -> Result<(), Error> {
        let changes = if self == Self::Redact {
            ledger::redact(tx, database, events).await?
        } else {
            Vec::new()
        };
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
            Self::Purge(_) => &[
                purge_events,
                erase_answers,
                erase_attempt_errors,
                purge_lookalikes,
            ],
            Self::History(_) => &[
                erase_last_errors,
                erase_answers,
                delete_attempts,
                delete_duplicates,
                delete_action_links,
            ],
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
        if has_shrunk
            && tx.dialect() == Dialect::Sqlite
            && tx.all(event_dependants()).await?.is_empty()
        {
            tx.run(repack_events(events)).await?;
        }
        Ok(())
    }
}

/// The kept refusals that have the body of one of these events or of their look-alikes.
pub(super) async fn refused_copies(
    tx: &mut Tx,
    events: &[EventId],
) -> Result<Vec<refusals::KeptRefusal>, Error> {
    if tx.all(refusals::any_refusal()).await?.is_empty() {
        return Ok(Vec::new());
    }
    let hashes: Vec<[u8; 32]> = tx
        .all(bodies(events))
        .await?
        .iter()
        .map(|body| Sha256::digest(body).into())
        .collect();
    tx.all(refusals::refusals_with_bodies(&hashes)).await
}

/// How long an inbox keeps bodies, history and refusals. Event keys and `once` marks always stay.
///
/// ```
/// use std::time::Duration;
/// use tower_webhook::inbox::{Inbox, Retention};
///
/// const DAY: Duration = Duration::from_hours(24);
/// let builder = Inbox::builder().retention(Retention::new().bodies(30 * DAY).history(90 * DAY));
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Retention {
    bodies: Option<Duration>,
    history: Option<Duration>,
    pub(crate) refusals: Option<Duration>,
}

impl Retention {
    /// Keeps bodies and history for ever, and refusals for 14 days.
    pub fn new() -> Self {
        Self::default()
    }

    /// [Purges](crate::inbox::Operator::purge) finished events that were received longer ago than
    /// this.
    pub fn bodies(self, span: Duration) -> Self {
        Self {
            bodies: Some(span),
            ..self
        }
    }

    /// Removes an event's failed attempts, errors and count of duplicates once it has been finished
    /// and untouched for this long. Operators' actions that are older than this are removed too.
    pub fn history(self, span: Duration) -> Self {
        Self {
            history: Some(span),
            ..self
        }
    }

    /// Removes kept and counted refusals that are older than this.
    pub fn refusals(self, span: Duration) -> Self {
        Self {
            refusals: Some(span),
            ..self
        }
    }

    /// Removes expired data for ever, if anything is set. Replicas need no coordination, because
    /// removal is idempotent.
    pub(crate) async fn enforce(self, core: &Core) {
        let Some(shortest) = [self.bodies, self.history, self.refusals]
            .into_iter()
            .flatten()
            .min()
        else {
            return;
        };
        let pause = (shortest / 10).clamp(Duration::from_millis(100), Duration::from_mins(1));
        let sweeps = [
            (Erasure::Purge as fn(Timestamp) -> Erasure, self.bodies),
            (Erasure::History, self.history),
        ];
        let sweeps = sweeps.into_iter().filter_map(|(erasure, span)| {
            Some(Sweep {
                erasure,
                span: span?,
                resume: None,
            })
        });
        let mut sweeps: Vec<_> = sweeps.collect();
        loop {
            let pass = async {
                for sweep in &mut sweeps {
                    sweep.pass(core).await?;
                }
                match self.refusals {
                    Some(span) => refusals::expire(&core.db, span).await,
                    None => Ok(()),
                }
            };
            if let Err(error) = pass.await {
                tracing::warn!(%error, "could not remove what is past its retention; trying again later");
            }
            sleep(pause).await;
        }
    }
}

struct Sweep {
    /// What to erase, given the time from which events are kept.
    erasure: fn(Timestamp) -> Erasure,
    span: Duration,
    /// Where the last pass ended, and the time until which passes may resume from there instead of
    /// from the start.
    resume: Option<(Timestamp, Instant)>,
}

impl Sweep {
    async fn pass(&mut self, core: &Core) -> Result<(), Error> {
        let (db, started) = (&core.db, Instant::now());
        let cutoff = db
            .now()
            .await?
            .checked_sub(self.span.min(CENTURY))
            .unwrap_or(Timestamp::MIN);
        let erasure = (self.erasure)(cutoff);
        let resume = self.resume.filter(|(_, until)| started < *until);
        let filter = Filter::new()
            .since(resume.map_or(Timestamp::MIN, |(from, _)| from))
            .until(cutoff);
        let mut scan = Scan::new(db, &filter, ScanOrder::OldestFirst, BATCH).await?;
        let mut reading = Duration::ZERO;
        while !scan.is_over() {
            let (step_started, mut events) = (Instant::now(), scan.step().await?);
            let mut tx = db.begin(Purpose::Read).await?;
            let mut concerned = erasure.concerns(&mut tx, &events).await?;
            tx.commit().await?;
            concerned.sort_unstable();
            events.retain(|found| concerned.binary_search(&found.event.id).is_ok());
            reading += step_started.elapsed();
            sleep(step_started.elapsed()).await;
            for batch in batches(&events) {
                let mut tx = core.begin_locked(BODIES).await?;
                let [_, finished] = erasure.choose(&mut tx, core, batch).await?;
                erasure.apply(&mut tx, &core.id, &finished).await?;
                tx.commit_and_rest().await?;
            }
        }
        if erasure == Erasure::History(cutoff) {
            db.write_until_none(|_| delete_old_actions(cutoff, BATCH))
                .await?;
        }
        self.resume = Some((
            cutoff,
            resume.map_or(started + reading * FULL_PASS_SHARE, |(_, until)| until),
        ));
        Ok(())
    }
}
