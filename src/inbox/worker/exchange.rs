//! The dispatcher's one call for both halves of its work: recording how attempts ended, and
//! claiming more jobs.
//!
//! Only the head of a line may run. A claim that meets another of its jobs blocks that one and
//! those behind it, which takes them out of the queue's index; when a job ends, the new head of its
//! line is unblocked. A consumer's exchanges take turns, so those two never pass each other.
//!
//! On SQLite a new job joins its line only when a claim comes near it, oldest first.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;

use super::rotation::Position;
use crate::delivery::Payload;
use crate::inbox::core::Core;
use crate::inbox::record::{JobState, StoredEvent};
use crate::inbox::store::{
    Consumer, FromRow, Line, Purpose, Queue, Row, Tx, columns, parameters, rows, statements,
    word_column,
};
use crate::inbox::{AttemptOutcome, Dialect, Error, EventId};

/// Consumers share this many advisory locks, so that one exchange never needs more.
const LOCKS: i64 = 16;
/// How many new jobs join their lines after a claim has passed any, so that a long line is blocked
/// in a few steps.
const PLACED_AHEAD: usize = 4096;

statements! {
    fn exchange(locks: &[i64], known_version: i64, lease: i64, ended: &[Ended], wants: &[Want]) -> Answer;

    fn held_jobs(now: Timestamp, ended: &[Ended]) -> HeldJob;
    fn add_results(now: Timestamp, ended: &[Ended]) -> ();
    fn delete_finished(ended: &[FinishedJob]) -> ();
    fn put_back(now: Timestamp, ended: &[Ended]) -> ();
    fn unblock_heads(lines: &[Line]) -> ();
    fn place_jobs(limit: usize, wants: &[Want]) -> ();
    fn next_ready(limit: usize, wants: &[Want]) -> Candidate;
    fn block_lines(places: &[Place]) -> ();
    fn lease_jobs(now: Timestamp, lease: i64, jobs: &[NewLease]) -> ();

    pub(super) fn load_jobs(jobs: &[ToLoad]) -> Loaded;
    pub(super) fn renew_leases(now: Timestamp, leases: &[Renewal]) -> ();
}

parameters! {
    /// What a job's row becomes, and the attempt to record if it has an `outcome`.
    #[derive(Clone)]
    pub(super) struct Ended {
        event_id: EventId,
        consumer: Consumer,
        lease: i64,
        /// Whether the lease is another worker's, and must have ended.
        is_rescue: bool,
        state: JobState,
        /// `None` leaves the job due as it was.
        delay: Option<Duration>,
        place: Option<EventId>,
        attempts: i64,
        forgiven: i64,
        is_suspect: bool,
        outcome: Option<AttemptOutcome>,
        error: Option<String>,
        started_at: Option<i64>,
        duration: Option<Duration>,
        status: Option<u32>,
        answer: Option<Bytes>,
    }

    /// Asks for a queue's next `count` ready jobs.
    #[derive(Clone)]
    pub(super) struct Want {
        queue: Queue,
        consumer: Consumer,
        from: Position,
        count: usize,
        lease_time: Duration,
        /// Whether the jobs may have to wait for a free slot.
        is_ahead: bool,
    }

    pub(super) struct ToLoad {
        event_id: EventId,
        line: Option<Line>,
    }

    pub(super) struct Renewal {
        event_id: EventId,
        consumer: Consumer,
        lease: i64,
        lease_time: Duration,
        started_at: Option<i64>,
    }

    struct FinishedJob {
        event_id: EventId,
        consumer: Consumer,
    }

    struct Place {
        line: Line,
        place: EventId,
    }

    struct NewLease {
        event_id: EventId,
        consumer: Consumer,
        lease_time: Duration,
        is_ahead: bool,
    }
}

rows! {
    /// A job's row under a lease. Its numbers are read unchecked, so that a damaged row fails no
    /// other job's claim.
    pub(super) struct LeasedJob {
        event_id: EventId,
        due_at: i64,
        line: Option<Line>,
        attempts: i64,
        forgiven: i64,
        is_suspect: bool,
        body_size: i64,
        destination: Option<i64>,
    }

    struct HeldJob {
        item: usize,
        is_completed: bool,
        line: Option<Line>,
    }

    struct Candidate {
        item: usize,
        /// `None` while an earlier job of its queue has yet to join its line.
        is_head: Option<bool>,
        leased: LeasedJob = LeasedJob::from_row,
    }

    /// A row of PostgreSQL's function. What `item` counts depends on the kind.
    struct Answer {
        kind: AnswerKind,
        item: i64,
        leased: LeasedJob = LeasedJob::from_row,
    }

    /// A claimed job's event. An error means that its row is damaged.
    pub(super) struct Loaded {
        item: usize,
        event: Result<(StoredEvent, Payload), Error> = event_or_damage,
        is_stale: bool,
    }
}

/// Why a verdict was not recorded as it stood.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unrecorded {
    /// The handler's own transaction had completed the job.
    Completed,
    /// Another transaction has the job's row, such as that of a handler that was dropped during a
    /// slow statement.
    Locked,
    /// Another worker has taken the job over.
    Lost,
}

/// What was found for a [`Want`].
#[derive(Default)]
pub(super) struct Found {
    pub(super) claimed: Vec<LeasedJob>,
    /// The jobs that were blocked instead, or left for a later claim.
    pub(super) passed: Vec<Position>,
}

pub(super) struct Exchanged {
    pub(super) now: Timestamp,
    pub(super) lease: i64,
    /// False if the pauses may have changed. Nothing is claimed then.
    pub(super) is_routing_current: bool,
    /// In the order of the verdicts.
    pub(super) unrecorded: Vec<Option<Unrecorded>>,
    /// In the order of the wants.
    pub(super) found: Vec<Found>,
}

enum AnswerKind {
    Version,
    Completed,
    Locked,
    Lost,
    Passed,
    Claimed,
}

word_column!(AnswerKind { Version = "version", Completed = "completed", Locked = "locked", Lost = "lost", Passed = "passed", Claimed = "claimed" });

impl LeasedJob {
    pub(super) fn position(&self) -> Position {
        Position {
            due_at: self.due_at,
            event_id: self.event_id,
        }
    }
}

fn event_or_damage(row: &Row) -> Result<Result<(StoredEvent, Payload), Error>, Error> {
    Ok(StoredEvent::from_row(row).and_then(|event| Ok((event, Payload::from_row(row)?))))
}

pub(super) async fn run(
    core: &Core,
    known_version: i64,
    ended: &[Ended],
    wants: &[Want],
) -> Result<Exchanged, Error> {
    let mut tx = core.db.begin(Purpose::Exchange).await?;
    let unrecorded = vec![None; ended.len()];
    let found = wants.iter().map(|_| Found::default()).collect();
    let mut exchanged = Exchanged {
        now: tx.now(),
        lease: columns::token(),
        is_routing_current: false,
        unrecorded,
        found,
    };
    if tx.dialect() == Dialect::Postgres {
        let consumers: BTreeSet<_> = ended
            .iter()
            .map(|ended| &ended.consumer)
            .chain(wants.iter().map(|want| &want.consumer))
            .collect();
        let lock_of = |consumer: &Consumer| {
            core.id.lock_number(b"exchange")
                ^ core
                    .id
                    .lock_number(consumer.as_str().as_bytes())
                    .rem_euclid(LOCKS)
        };
        // Sorted, so that no two exchanges deadlock.
        let locks = Vec::from_iter(consumers.into_iter().map(lock_of).collect::<BTreeSet<_>>());
        for answer in tx
            .all(exchange(
                &locks,
                known_version,
                exchanged.lease,
                ended,
                wants,
            ))
            .await?
        {
            exchanged.take(answer, known_version)?;
        }
    } else {
        exchanged.record_on_sqlite(&mut tx, ended).await?;
        exchanged.is_routing_current = tx.routing_version().await? == known_version;
        if exchanged.is_routing_current {
            exchanged.claim_on_sqlite(&mut tx, wants).await?;
        }
    }
    tx.commit().await.map(|()| exchanged)
}

impl Exchanged {
    fn take(
        &mut self,
        Answer { kind, item, leased }: Answer,
        known_version: i64,
    ) -> Result<(), Error> {
        let index = usize::try_from(item.saturating_sub(1)).unwrap_or_default();
        match kind {
            AnswerKind::Version => {
                self.is_routing_current = item == known_version;
                self.now = Timestamp::from_microsecond(leased.due_at)
                    .map_err(|_| Error::corrupt("time"))?;
            }
            AnswerKind::Completed => self.unrecorded[index] = Some(Unrecorded::Completed),
            AnswerKind::Locked => self.unrecorded[index] = Some(Unrecorded::Locked),
            AnswerKind::Lost => self.unrecorded[index] = Some(Unrecorded::Lost),
            AnswerKind::Passed => self.found[index].passed.push(leased.position()),
            AnswerKind::Claimed => self.found[index].claimed.push(leased),
        }
        Ok(())
    }

    async fn record_on_sqlite(&mut self, tx: &mut Tx, ended: &[Ended]) -> Result<(), Error> {
        self.unrecorded.fill(Some(Unrecorded::Lost));
        let (mut finished, mut unfinished, mut lines) = (Vec::new(), Vec::new(), Vec::new());
        for HeldJob {
            item,
            is_completed,
            line,
        } in tx.all(held_jobs(self.now, ended)).await?
        {
            let has_succeeded = ended[item].state == JobState::Succeeded;
            self.unrecorded[item] =
                (is_completed && !has_succeeded).then_some(Unrecorded::Completed);
            if is_completed || has_succeeded {
                &mut finished
            } else {
                &mut unfinished
            }
            .push(ended[item].clone());
            lines.extend(line);
        }
        tx.run(add_results(self.now, &finished)).await?;
        let jobs = finished.into_iter().map(
            |Ended {
                 event_id, consumer, ..
             }| FinishedJob { event_id, consumer },
        );
        tx.run(delete_finished(&Vec::from_iter(jobs))).await?;
        tx.run(put_back(self.now, &unfinished)).await?;
        tx.run(unblock_heads(&lines)).await
    }

    async fn claim_on_sqlite(&mut self, tx: &mut Tx, wants: &[Want]) -> Result<(), Error> {
        // SQLite cannot give each queue a limit of its own.
        let limit = wants
            .iter()
            .map(|want| want.count)
            .max()
            .unwrap_or_default();
        tx.run(place_jobs(limit, wants)).await?;
        let mut candidates = tx.all(next_ready(limit, wants)).await?;
        candidates.sort_unstable_by_key(|candidate| candidate.leased.position());
        let (mut leases, mut behind) = (Vec::new(), HashMap::<Line, EventId>::new());
        for Candidate {
            item,
            is_head,
            leased,
        } in candidates
        {
            let Want {
                count,
                lease_time,
                is_ahead,
                ref consumer,
                ..
            } = wants[item];
            let (event_id, found) = (leased.event_id, &mut self.found[item]);
            if found.claimed.len() + found.passed.len() == count {
                continue;
            }
            if is_head == Some(true) {
                leases.push(NewLease {
                    event_id,
                    consumer: consumer.clone(),
                    lease_time,
                    is_ahead,
                });
                found.claimed.push(leased);
                continue;
            }
            found.passed.push(leased.position());
            if let Some(line) = leased.line.filter(|_| is_head.is_some()) {
                behind
                    .entry(line)
                    .and_modify(|first| *first = event_id.min(*first))
                    .or_insert(event_id);
            }
        }
        if self.found.iter().any(|found| !found.passed.is_empty()) {
            tx.run(place_jobs(PLACED_AHEAD, wants)).await?;
        }
        let behind: Vec<_> = behind
            .into_iter()
            .map(|(line, place)| Place { line, place })
            .collect();
        tx.run(block_lines(&behind)).await?;
        tx.run(lease_jobs(self.now, self.lease, &leases)).await
    }
}
