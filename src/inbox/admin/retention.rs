//! Removes what has grown old, in the background.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use super::erase::{Erasure, lock_bodies};
use super::export::batches;
use super::{BATCH, Scan, ScanOrder};
use crate::inbox::consumers::Router;
use crate::inbox::store::{DatabaseId, Db, Purpose, statements};
use crate::inbox::{Error, Filter};
use crate::util::CENTURY;

statements! {
    fn delete_old_actions(before: Timestamp, limit: usize) -> ();
}

/// Full passes find old events that finished late. They take at most 1/N of the time, where N is this value.
const FULL_PASS_SHARE: u32 = 200;

/// How long an inbox keeps bodies, history and refusals. Event keys and `once` marks always stay.
///
/// ```
/// use std::time::Duration;
/// use tower_webhook::inbox::{Inbox, Retention};
///
/// const DAY: Duration = Duration::from_hours(24);
/// let builder = Inbox::builder().retention(Retention::new().bodies(30 * DAY).history(90 * DAY));
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Retention {
    bodies: Option<Duration>,
    history: Option<Duration>,
    pub(crate) refusals: Option<Duration>,
}

impl Default for Retention {
    fn default() -> Self {
        Self::new()
    }
}

impl Retention {
    /// Keeps bodies and history for ever, and refusals for 14 days.
    pub fn new() -> Self {
        Self { bodies: None, history: None, refusals: None }
    }

    /// [Purges](crate::inbox::Operator::purge) finished events that were received longer ago than this.
    pub fn bodies(self, span: Duration) -> Self {
        Self { bodies: Some(span), ..self }
    }

    /// Removes an event's failed attempts, errors and count of duplicates once it has been finished and untouched for
    /// this long. Operators' actions that are older than this are removed too.
    pub fn history(self, span: Duration) -> Self {
        Self { history: Some(span), ..self }
    }

    /// Removes kept and counted refusals that are older than this.
    pub fn refusals(self, span: Duration) -> Self {
        Self { refusals: Some(span), ..self }
    }

    /// Whether anything has been set.
    pub(crate) fn is_set(&self) -> bool {
        self.shortest().is_some()
    }

    fn shortest(&self) -> Option<Duration> {
        [self.bodies, self.history, self.refusals].into_iter().flatten().min()
    }

    /// Removes expired data in an endless loop. Replicas need no coordination, because removal is idempotent.
    pub(crate) async fn enforce(self, db: &Db, database: &DatabaseId, router: &Router) {
        let pause =
            (self.shortest().unwrap_or(Duration::MAX) / 10).clamp(Duration::from_millis(100), Duration::from_mins(1));
        let sweeps = [(Erasure::Purge as fn(Timestamp) -> Erasure, self.bodies), (Erasure::History, self.history)];
        let sweeps =
            sweeps.into_iter().filter_map(|(erasure, span)| Some(Sweep { erasure, span: span?, resume: None }));
        let mut sweeps: Vec<_> = sweeps.collect();
        loop {
            let pass = async {
                for sweep in &mut sweeps {
                    sweep.pass(db, database, router).await?;
                }
                match self.refusals {
                    Some(span) => crate::inbox::refusals::expire(db, span).await,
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
    /// Where the last pass ended, and the time until which passes may resume from there instead of from the start.
    resume: Option<(Timestamp, Instant)>,
}

impl Sweep {
    async fn pass(&mut self, db: &Db, database: &DatabaseId, router: &Router) -> Result<(), Error> {
        let (started, cutoff) =
            (Instant::now(), db.now().await?.checked_sub(self.span.min(CENTURY)).unwrap_or(Timestamp::MIN));
        let (erasure, resume) = ((self.erasure)(cutoff), self.resume.filter(|(_, until)| started < *until));
        let filter = Filter::new().since(resume.map_or(Timestamp::MIN, |(from, _)| from)).until(cutoff);
        let (mut scan, mut reading) = (Scan::new(db, &filter, ScanOrder::OldestFirst, BATCH).await?, Duration::ZERO);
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
                let (batch_started, mut tx) = (Instant::now(), db.begin(Purpose::Write).await?);
                lock_bodies(&mut tx, database).await?;
                let (routing, concerned) = (router.current(&mut tx).await?, erasure.concerns(&mut tx, batch).await?);
                let finished = erasure.allows(&mut tx, &routing, batch, &concerned).await?;
                erasure.apply(&mut tx, database, &finished).await?;
                tx.commit_and_rest(batch_started).await?;
            }
        }
        while erasure == Erasure::History(cutoff)
            && db.write(|_| delete_old_actions(cutoff, BATCH)).await?.len() == BATCH
        {}
        self.resume = Some((cutoff, resume.map_or(started + reading * FULL_PASS_SHARE, |(_, until)| until)));
        Ok(())
    }
}
