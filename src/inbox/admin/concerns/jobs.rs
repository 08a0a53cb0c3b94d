//! Concerns about consumers, their jobs and their pauses.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use jiff::Timestamp;

use super::concern::COUNT_LIMIT;
use super::{Inspection, Tally};
use crate::delivery::Scope;
use crate::inbox::consumers::ABSENT_AFTER;
use crate::inbox::record::JobState;
use crate::inbox::store::{Consumer, Queue, rows, statements};
use crate::inbox::{ConcernKind, Error, Items, Pause, State};

/// A job that has been due for longer than this shows that workers are down or too few.
const LONGEST_LAG: Duration = Duration::from_mins(1);

/// The usual advice, to resume, would have both consumers book.
const AFTER_A_TAKEOVER: &str = "Another consumer has taken over from this one, whose jobs pile up. Remove it, or resume \
    it once its handler no longer books those payments.";

statements! {
    fn consumers_in_trouble(seen_before: Timestamp) -> ConsumerRow;
    fn pauses_since() -> PauseRow;
    fn queue_heads() -> QueueHead;
    fn retrying_queues() -> Queue;
    fn count_retrying(start: &Queue, end: &Queue, limit: u64) -> Tally;
    fn count_waiting(start: &Queue, end: &Queue, limit: u64) -> u64;
    fn count_stopped(start: &Queue, end: &Queue, limit: u64, state: JobState) -> u64;
}

rows! {
    struct ConsumerRow {
        name: Consumer,
        seen_at: Timestamp,
        circuit_open_since: Option<Timestamp>,
    }

    struct PauseRow {
        pause: Pause = Pause::from_row,
        paused_at: Timestamp,
        is_of_predecessor: bool,
    }

    struct QueueHead {
        queue: Queue,
        state: JobState,
        since: Timestamp,
        latest: Timestamp,
    }
}

/// What the indexes show of one consumer, and since when.
#[derive(Default)]
struct Signs {
    dead: Option<Span>,
    parked: Option<Span>,
    /// The jobs that no pause holds, by when they fell due or will.
    due: Option<Span>,
    /// Since when a pause that is no concern of this account's has held some of its jobs.
    held: Option<Timestamp>,
    absent: Option<Timestamp>,
    circuit_open: Option<Timestamp>,
    is_retrying: bool,
}

#[derive(Clone, Copy)]
struct Span {
    since: Timestamp,
    latest: Timestamp,
}

impl Inspection<'_> {
    pub(super) async fn consumers(&mut self) -> Result<(), Error> {
        let pauses = self.pauses().await?;
        let mut consumers = BTreeMap::<Consumer, Signs>::new();
        for QueueHead {
            queue,
            state,
            since,
            latest,
        } in self.tx.all(queue_heads()).await?
        {
            let Some((consumer, scope)) = self.own(&queue) else {
                continue;
            };
            let holding = Vec::from_iter(
                Pause::that_would_hold(&consumer, &scope).filter_map(|one| pauses.get(&one)),
            );
            let signs = consumers.entry(consumer).or_default();
            let span = match state {
                JobState::Dead => &mut signs.dead,
                JobState::Parked => &mut signs.parked,
                _ if !holding.is_empty() => {
                    signs.held = holding
                        .into_iter()
                        .flatten()
                        .copied()
                        .chain(signs.held)
                        .min();
                    continue;
                }
                _ => &mut signs.due,
            };
            let others = span.unwrap_or(Span { since, latest });
            *span = Some(Span {
                since: others.since.min(since),
                latest: others.latest.max(latest),
            });
        }
        for queue in self.tx.all(retrying_queues()).await? {
            if let Some((consumer, _)) = self.own(&queue) {
                consumers.entry(consumer).or_default().is_retrying = true;
            }
        }
        let seen_before = self.ago(ABSENT_AFTER);
        for ConsumerRow {
            name,
            seen_at,
            circuit_open_since,
        } in self.tx.all(consumers_in_trouble(seen_before)).await?
        {
            // One account must not learn of the consumers that only others have.
            if self.account.is_none() || consumers.contains_key(&name) {
                let signs = consumers.entry(name).or_default();
                (signs.absent, signs.circuit_open) = (
                    (seen_at < seen_before).then_some(seen_at),
                    circuit_open_since,
                );
            }
        }
        for (consumer, signs) in consumers {
            self.consumer(&consumer, &signs).await?;
        }
        Ok(())
    }

    async fn consumer(&mut self, consumer: &Consumer, signs: &Signs) -> Result<(), Error> {
        let queues = consumer.queues(self.account);
        let jobs = self.filter().consumer(consumer.as_str());
        let (start, end) = (&queues.start, &queues.end);
        let stopped = [
            (ConcernKind::DeadJobs, JobState::Dead, signs.dead),
            (ConcernKind::ParkedJobs, JobState::Parked, signs.parked),
        ];
        for (kind, state, span) in stopped {
            let Some(Span { since, latest }) = span else {
                continue;
            };
            let amount = self
                .tx
                .one(count_stopped(start, end, COUNT_LIMIT, state))
                .await?;
            let tally = Tally {
                amount,
                since: Some(since),
                latest: Some(latest),
            };
            self.add(kind, Items::Events(jobs.clone().state(state.into())), tally);
        }
        if signs.held.is_some() {
            let amount = self.tx.one(count_waiting(start, end, COUNT_LIMIT)).await?;
            self.add(
                ConcernKind::Pause,
                Items::Events(jobs.clone().state(State::Waiting)),
                Tally::of(amount, signs.held),
            );
        }
        // Each of these explains the ones after it.
        let delay = match *signs {
            Signs {
                absent: Some(since),
                ..
            } => Some((ConcernKind::AbsentConsumer, since)),
            // With no job to probe it, nobody knows whether the destination is still down.
            Signs {
                circuit_open: Some(since),
                ..
            } if signs.due.is_some() || signs.is_retrying => {
                Some((ConcernKind::OpenCircuit, since))
            }
            Signs {
                due: Some(Span { since, .. }),
                ..
            } if since < self.ago(LONGEST_LAG) => Some((ConcernKind::JobsBehind, since)),
            _ => None,
        };
        if let Some((kind, since)) = delay {
            let amount = self.tx.one(count_waiting(start, end, COUNT_LIMIT)).await?;
            self.add(
                kind,
                Items::Events(jobs.clone().state(State::Waiting)),
                Tally::of(amount, Some(since)),
            );
        }
        if signs.is_retrying && !matches!(delay, Some((ConcernKind::OpenCircuit, _))) {
            let tally = self.tx.one(count_retrying(start, end, COUNT_LIMIT)).await?;
            self.add(
                ConcernKind::FailingJobs,
                Items::Events(jobs.retrying()),
                tally,
            );
        }
        Ok(())
    }

    /// Returns every pause, with its time if it is wider than the account to which the search is
    /// confined. Such a pause is not that account's to mute, so its jobs stand for it.
    async fn pauses(&mut self) -> Result<HashMap<Pause, Option<Timestamp>>, Error> {
        let mut pauses = HashMap::new();
        for PauseRow {
            pause,
            paused_at,
            is_of_predecessor,
        } in self.tx.all(pauses_since()).await?
        {
            let is_own = self.account.is_none() || pause.only_account() == self.account;
            let (items, tally) = (Items::Pause(pause.clone()), Tally::of(1, Some(paused_at)));
            if is_own && let Some(concern) = self.add(ConcernKind::Pause, items, tally) {
                concern.own_advice = is_of_predecessor.then_some(AFTER_A_TAKEOVER);
            }
            pauses.insert(pause, (!is_own).then_some(paused_at));
        }
        Ok(pauses)
    }

    /// `None` for a queue of another account than the one to which the search is confined.
    fn own(&self, queue: &Queue) -> Option<(Consumer, Scope)> {
        queue
            .parts()
            .filter(|(consumer, _)| consumer.queues(self.account).contains(queue))
    }
}
