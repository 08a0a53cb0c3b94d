//! The inbox's promises, checked against a story that has ended.

use std::collections::{BTreeMap, BTreeSet};

use tower_webhook::inbox::{AttemptOutcome, EventId, Inbox, State};

use super::story::{Actions, Consumer, Ending, Event, Facts, Run};
use crate::database::Db;
use crate::support::all;

/// A job keeps its first attempt and its latest ten.
const KEPT_ATTEMPTS: usize = 11;

/// What the inbox says of a job.
struct StoredJob {
    state: State,
    may_have_crashed: bool,
}

struct Checker<'a> {
    facts: &'a Facts,
    jobs: BTreeMap<(Consumer, EventId), StoredJob>,
    faults: Vec<String>,
}

macro_rules! require {
    ($checker:expr, $holds:expr, $($fault:tt)+) => {
        if !$holds {
            $checker.faults.push(format!($($fault)+));
        }
    };
}

pub(super) async fn check(facts: &Facts, inbox: &Inbox, db: &Db, seed: u64) {
    let mut checker = Checker {
        facts,
        jobs: stored_jobs(facts, inbox).await,
        faults: Vec::new(),
    };
    checker.each_event_is_stored_once(all(inbox).await.iter().map(|record| record.id()).collect());
    facts
        .events
        .iter()
        .for_each(|(id, event)| checker.the_right_consumers_have_jobs(*id, event));
    checker.each_job_is_done_once(&db.texts("SELECT entry FROM completions").await);
    checker.each_subject_is_booked_once(db.texts("SELECT entry FROM bookings").await);
    for run in &facts.runs {
        checker.a_run_is_alone_and_in_order(run);
        checker.a_run_has_its_body_and_is_not_paused(run);
    }
    let (count, first) = (
        checker.faults.len(),
        checker.faults.iter().take(10).cloned().collect::<Vec<_>>(),
    );
    assert!(
        count == 0,
        "seed {seed} has {count} faults:\n{}",
        first.join("\n")
    );
    let (events, runs) = (facts.events.len(), facts.runs.len());
    println!(
        "seed {seed}: {events} events, {} jobs, {runs} runs, {} crashes",
        checker.jobs.len(),
        facts.crashed.len()
    );
}

async fn stored_jobs(facts: &Facts, inbox: &Inbox) -> BTreeMap<(Consumer, EventId), StoredJob> {
    let mut jobs = BTreeMap::new();
    for &id in facts.events.keys() {
        let history = inbox.history(id).await.unwrap();
        for record in inbox
            .jobs(id)
            .await
            .unwrap()
            .iter()
            .filter(|record| record.state() != State::Unrouted)
        {
            let name = record.consumer().unwrap_or_default();
            let consumer = Consumer::ALL
                .into_iter()
                .find(|consumer| consumer.name() == name)
                .unwrap();
            let mut attempts = history
                .attempts()
                .iter()
                .filter(|attempt| attempt.consumer() == record.consumer());
            let may_have_crashed = record.attempts() as usize > KEPT_ATTEMPTS
                || attempts.any(|attempt| attempt.outcome() == AttemptOutcome::Crashed);
            jobs.insert(
                (consumer, id),
                StoredJob {
                    state: record.state(),
                    may_have_crashed,
                },
            );
        }
    }
    jobs
}

impl Checker<'_> {
    fn actions(&self, consumer: Consumer, id: EventId) -> Actions {
        self.facts
            .actions
            .get(&(consumer, id))
            .copied()
            .unwrap_or_default()
    }

    fn each_event_is_stored_once(&mut self, listed: BTreeSet<EventId>) {
        let mut stored: Vec<_> = self
            .facts
            .events
            .values()
            .map(|event| (event.account, event.body.clone()))
            .collect();
        stored.sort();
        require!(
            self,
            stored.iter().eq(&self.facts.acknowledged),
            "an event was stored twice, or never"
        );
        require!(
            self,
            listed.iter().eq(self.facts.events.keys()),
            "the listed events are not the stored ones"
        );
    }

    fn the_right_consumers_have_jobs(&mut self, id: EventId, event: &Event) {
        let mut routed = BTreeSet::new();
        for consumer in Consumer::ALL {
            match (
                self.jobs.contains_key(&(consumer, id)),
                self.actions(consumer, id).replays,
            ) {
                (true, 0) => _ = routed.insert(consumer),
                (false, 0) | (true, 1) => {}
                found => self.faults.push(format!(
                    "{consumer:?} {id}: whether it has a job, and replays: {found:?}"
                )),
            }
        }
        let others: BTreeSet<_> = routed.difference(&event.owed_to).copied().collect();
        let has_its_half = event.owed_to_one_of.is_empty() || !others.is_empty();
        require!(
            self,
            routed.is_superset(&event.owed_to) && has_its_half,
            "lost: {id} went to {routed:?}: {event:?}"
        );
        let is_surplus =
            !others.is_subset(&event.owed_to_one_of) || others.len() > 1 && !event.may_go_to_both;
        require!(
            self,
            !is_surplus,
            "misrouted: {id} went to {routed:?}: {event:?}"
        );
    }

    fn each_job_is_done_once(&mut self, completions: &[String]) {
        for (&(consumer, id), job) in &self.jobs {
            let (actions, runs) = (
                self.actions(consumer, id),
                Vec::from_iter(self.facts.runs_of(consumer, id)),
            );
            let about = format!("{consumer:?} {id}, with {actions:?} and {runs:?}");
            require!(
                self,
                job.state.is_finished(),
                "stuck as {:?}: {about}",
                job.state
            );

            // A worker that crashed later may not have recorded what its handler returned.
            let ended = |ending| runs.iter().filter(move |run| run.ending == ending);
            let recorded = |ending| {
                ended(ending)
                    .filter(|run| !self.facts.crashed.contains(&run.worker))
                    .count() as u64
            };
            let (least, most) = if consumer.books() {
                let commits = completions
                    .iter()
                    .filter(|entry| **entry == format!("{consumer:?} {id}"))
                    .count() as u64;
                (commits, commits)
            } else {
                (
                    recorded(Ending::Succeeded),
                    ended(Ending::Succeeded).count() as u64,
                )
            };
            require!(
                self,
                most + actions.dismissals > actions.reruns,
                "lost: {about}"
            );
            require!(
                self,
                least + actions.dismissals <= 1 + actions.reruns,
                "doubled: {about}"
            );
            let revivals = actions.retries + actions.dismissals;
            require!(
                self,
                recorded(Ending::GaveUp) <= revivals,
                "ran though it was dead: {about}"
            );
        }
    }

    fn each_subject_is_booked_once(&mut self, mut bookings: Vec<String>) {
        let done = self
            .facts
            .runs
            .iter()
            .filter(|run| run.consumer.books() && run.ending == Ending::Succeeded);
        for run in done {
            let Event {
                account, subject, ..
            } = &self.facts.events[&run.event];
            let booking = format!("{:?} {account} {subject}", run.consumer);
            require!(self, bookings.contains(&booking), "never booked: {booking}");
        }
        bookings.sort();
        for pair in bookings.windows(2) {
            require!(self, pair[0] != pair[1], "booked twice: {}", pair[0]);
        }
    }

    fn a_run_is_alone_and_in_order(&mut self, run: &Run) {
        let (facts, consumer) = (self.facts, run.consumer);
        let own = &facts.events[&run.event];
        let line = facts
            .events
            .iter()
            .filter(|(_, event)| (event.account, event.subject) == (own.account, own.subject));
        for (&id, event) in line {
            let latest = facts
                .runs_of(consumer, id)
                .rfind(|other| other.span.start < run.span.start);
            require!(
                self,
                latest.is_none_or(|other| other.span.end < run.span.start),
                "at once: {latest:?}, {run:?}"
            );

            // Two replicas that store at the same time agree on no order.
            let is_earlier =
                event.sent_at < own.sent_at || event.replica == own.replica && id < run.event;
            let Some(job) = self.jobs.get(&(consumer, id)).filter(|_| is_earlier) else {
                continue;
            };
            let is_late =
                event.given_late.contains(&consumer) || self.actions(consumer, id).replays > 0;
            let may_be_passed = match latest.map(|other| other.ending) {
                Some(Ending::Succeeded | Ending::GaveUp | Ending::DroppedInCommit) => true,
                _ if consumer == Consumer::Strict => false,
                Some(Ending::BackedOff) => true,
                None if is_late => true,
                // Repeated crashes back off too.
                None | Some(Ending::RetriedAtOnce | Ending::Dropped) => job.may_have_crashed,
            };
            require!(
                self,
                may_be_passed,
                "out of order: {run:?} passed {id}, whose last run was {latest:?}"
            );
        }
    }

    /// A job that was there before a pause may have been claimed already.
    fn a_run_has_its_body_and_is_not_paused(&mut self, run: &Run) {
        let event = &self.facts.events[&run.event];
        require!(self, run.body == event.body, "wrong body: {run:?}");
        let is_paused = self.facts.pauses.iter().any(|pause| {
            pause.consumer == run.consumer
                && pause.account.is_none_or(|account| account == event.account)
                && pause.span.contains(&event.sent_at)
                && pause.span.contains(&run.span.start)
        });
        require!(self, !is_paused, "ran during a pause: {run:?}");
    }
}
