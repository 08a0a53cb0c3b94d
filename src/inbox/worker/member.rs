//! One running worker's part in the dispatcher: the jobs that it holds, and what it wants next. It
//! does no I/O.
//!
//! A job is held from its claim until its verdict is recorded. On the way it waits to be loaded,
//! waits for a slot, runs, and waits to be reported.

use std::collections::{HashMap, HashSet, VecDeque};
use std::iter;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;
use tracing::{Instrument, Span};

use super::attempt::{Forwarded, NOT_COMMITTED, Next, Retries, Verdict, WorkerSettings};
use super::budget::{Budget, Lookahead};
use super::causes::Causes;
use super::circuit_breaker::{Blame, CircuitBreaker, Request};
use super::exchange::{Ended, Found, LeasedJob, Loaded, Renewal, ToLoad, Unrecorded, Want};
use super::held::{ClaimKind, Held, LONGEST_WAIT_AHEAD};
use super::job::JobLease;
use super::rotation::{Rotation, Turn};
use super::survey::{Allowance, Expired};
use super::{Ending, Usage};
use crate::delivery::Scope;
use crate::inbox::consumers::{Interest, RetryOrder, Routing, Subscription};
use crate::inbox::core::Core;
use crate::inbox::store::Queue;
use crate::inbox::{Error, EventId, Job, Record, telemetry};
use crate::util::{Escaped, lock};

/// After meeting a job that a worker may have died of, nothing is claimed ahead for this long.
const CAUTION: Duration = Duration::from_secs(1);
/// How soon to retry recording a verdict whose row was locked, and when a stopping worker gives up
/// on it.
const LOCKED_PAUSE: Duration = Duration::from_millis(25);
const LOCKED_PATIENCE: Duration = Duration::from_secs(2);
/// How long a job for another of the consumer's destinations is left to that one's worker.
const LEFT_TO_ANOTHER: Duration = Duration::from_secs(1);
const MISDIRECTED: &str = "the destination's URL has changed, and its filter no longer matches this event; retry the job to send it to the new URL, or dismiss it";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Until {
    Shutdown,
    /// No job is due.
    Idle,
    /// The jobs that have started have ended.
    Finished,
}

/// One lease on one job.
pub(super) type JobId = (EventId, i64);

/// What the workers of one destination share in a process, so that a reload forgets none of it.
#[derive(Clone, Default)]
pub(super) struct Gate {
    pub(super) breaker: Arc<Mutex<CircuitBreaker>>,
    pub(super) running: Usage,
}

pub(crate) struct Member {
    core: Arc<Core>,
    pub(super) worker: Arc<WorkerSettings>,
    interest: Interest,
    pub(super) until: Until,
    pub(super) gate: Gate,
    pub(super) rotation: Rotation,
    held: HashMap<JobId, Held>,
    unloaded: VecDeque<JobId>,
    loading: usize,
    loaded: VecDeque<(JobId, Result<Job<()>, Error>)>,
    reports: Vec<Report>,
    lookahead: Lookahead,
    /// Whether the last claim got all that it asked for.
    has_backlog: bool,
    cautious_until: Instant,
    pub(super) allowance: Option<Allowance>,
    /// The rate limit lets no job start before then.
    pub(super) next_start: Instant,
    renew_at: Option<Instant>,
    pub(super) attempts: u64,
}

/// A verdict that is not yet recorded.
pub(super) struct Report {
    pub(super) id: JobId,
    pub(super) row: Ended,
    pub(super) verdict: Verdict,
    ended: Instant,
    not_before: Instant,
}

impl Member {
    pub(super) fn new(
        core: Arc<Core>,
        worker: WorkerSettings,
        interest: Interest,
        until: Until,
    ) -> Self {
        let (gate, rotation, held, unloaded, loaded, reports, lookahead) = Default::default();
        Self {
            core,
            interest,
            worker: Arc::new(worker),
            until,
            gate,
            rotation,
            held,
            unloaded,
            loading: 0,
            loaded,
            reports,
            lookahead,
            has_backlog: false,
            cautious_until: Instant::now(),
            allowance: None,
            next_start: Instant::now(),
            renew_at: None,
            attempts: 0,
        }
    }

    pub(super) fn holds(&self, id: JobId) -> bool {
        self.held.contains_key(&id)
    }

    pub(super) fn holds_nothing(&self) -> bool {
        self.held.is_empty()
    }

    /// Whether all that it holds are verdicts which the database has not taken.
    pub(super) fn has_only_reports(&self) -> bool {
        self.held.len() == self.reports.len() + self.unloaded.len()
    }

    pub(super) fn is_stuck_on_locked_row(&self) -> bool {
        self.reports
            .iter()
            .any(|report| report.not_before > report.ended + LOCKED_PATIENCE)
    }

    pub(super) fn is_probing(&self) -> bool {
        lock(&self.gate.breaker).is_open()
    }

    /// Whether it may start no job now, because it is stopping or its destination must be left
    /// alone.
    pub(super) fn is_shut(&self) -> bool {
        self.until == Until::Finished || self.shut_until().is_some()
    }

    fn shut_until(&self) -> Option<Instant> {
        lock(&self.gate.breaker).shut_until()
    }

    /// When time alone next gives this worker something to do.
    pub(super) fn next_wake(&self) -> Option<Instant> {
        let oldest_waiting = self
            .loaded
            .front()
            .map(|(id, _)| id)
            .or(self.unloaded.front())
            .and_then(|id| self.held.get(id));
        let times = [
            self.renew_at,
            self.shut_until(),
            Some(self.next_start),
            oldest_waiting.map(|held| held.claimed_at.1 + LONGEST_WAIT_AHEAD),
            self.reports.iter().map(|report| report.not_before).min(),
        ];
        times
            .into_iter()
            .flatten()
            .filter(|time| *time > Instant::now())
            .min()
    }

    fn free_slots(&self, budget: &Budget) -> usize {
        let limit = if self.is_probing() {
            1
        } else {
            self.worker.concurrency
        };
        let running = self.gate.running.get();
        let requests = if self.worker.destination.is_some() {
            budget.requests_for(running)
        } else {
            usize::MAX
        };
        limit.saturating_sub(running).min(requests)
    }

    fn unstarted(&self) -> usize {
        self.unloaded.len() + self.loading + self.loaded.len()
    }

    /// Whether its claims need an [`Allowance`].
    pub(super) fn is_limited(&self) -> bool {
        self.worker.spacing.is_some() || self.is_probing()
    }

    /// How many jobs it could start now, beyond those that it has claimed.
    pub(super) fn room(&self, budget: &Budget) -> usize {
        if self.is_shut() {
            0
        } else {
            self.free_slots(budget).saturating_sub(self.unstarted())
        }
    }

    /// Takes the next turns of its queues. `taken` has those that the exchange already asks for.
    pub(super) fn wants(
        &mut self,
        budget: &Budget,
        routing: &Routing,
        taken: &HashSet<Queue>,
    ) -> Vec<Want> {
        let is_limited = self.is_limited();
        let is_ahead = !self.is_shut()
            && !is_limited
            && self.has_backlog
            && self.lookahead.jobs > 0
            && Instant::now() >= self.cautious_until;
        let room = if is_ahead {
            // A claim waits until it is worth its round trip, unless verdicts are making one
            // anyway.
            let room =
                (self.free_slots(budget) + self.lookahead.jobs).saturating_sub(self.unstarted());
            if room >= self.unstarted() || !self.reports.is_empty() {
                room
            } else {
                0
            }
        } else {
            self.room(budget)
        };
        let turns = match &mut self.allowance {
            Some(Allowance {
                probe: probe @ Some(_),
                ..
            }) => {
                let head = probe
                    .take()
                    .filter(|head| room > 0 && !taken.contains(&head.queue));
                Vec::from_iter(head.map(|head| Turn {
                    from: head.position,
                    queue: head.queue,
                    count: 1,
                }))
            }
            Some(allowance) => self.rotation.take_turns(room.min(allowance.jobs), taken),
            None if is_limited => Vec::new(),
            None => self.rotation.take_turns(room, taken),
        };
        let want = |Turn { queue, from, count }| Want {
            queue,
            consumer: self.worker.consumer.clone(),
            from,
            count,
            lease_time: self.worker.lease_time,
            is_ahead,
        };
        turns
            .into_iter()
            .filter(|turn| routing.is_open(&turn.queue))
            .map(want)
            .collect()
    }

    /// Takes what an exchange has found for its wants, and returns how many jobs it claimed.
    pub(super) fn take_claims(
        &mut self,
        found: impl Iterator<Item = (Want, Found)>,
        lease: i64,
        now: Timestamp,
    ) -> usize {
        let (mut in_turn, is_probing) = (Vec::new(), self.is_probing());
        let now = now.as_microsecond();
        self.has_backlog = false;
        for (want, found) in found {
            let (mut claimed, passed) = (found.claimed, found.passed);
            claimed.sort_unstable_by_key(LeasedJob::position);
            if let Some(last) = claimed
                .last()
                .map(LeasedJob::position)
                .max(passed.iter().max().copied())
                && claimed.len() + passed.len() == want.count
            {
                self.rotation.add(&want.queue, last.next());
                self.has_backlog = true;
            }
            let kind = if want.is_ahead {
                ClaimKind::Ahead
            } else if is_probing && want.count == 1 {
                ClaimKind::Probe
            } else {
                ClaimKind::Counted
            };
            let Some((_, scope)) = want.queue.parts() else {
                continue;
            };
            for (round, leased) in claimed.into_iter().enumerate() {
                let id = self.hold(leased, &want.queue, &scope, lease, kind, now);
                in_turn.push((round, id));
            }
        }
        self.has_backlog |= !self.rotation.is_empty();
        in_turn.sort_by_key(|(round, _)| *round);
        self.unloaded.extend(in_turn.iter().map(|(_, id)| id));
        in_turn.len()
    }

    fn hold(
        &mut self,
        job: LeasedJob,
        queue: &Queue,
        scope: &Scope,
        token: i64,
        kind: ClaimKind,
        now: i64,
    ) -> JobId {
        let (worker, id) = (&self.worker, (job.event_id, token));
        let lease = JobLease {
            consumer: worker.consumer.clone(),
            event: job.event_id,
            token,
            database: self.core.id.clone(),
            longest_idle: worker.timeout.saturating_add(worker.lease_time),
            completed: false.into(),
        };
        if self.held.is_empty() {
            self.renew_at = Some(Instant::now() + worker.lease_time / 4);
        }
        let queue = queue.clone();
        let scope = scope.clone();
        let lease = Arc::new(lease);
        let claimed_at = (now, Instant::now());
        let held = Held {
            leased: job,
            queue,
            scope,
            lease,
            kind,
            claimed_at,
            started: None,
            span: Span::none(),
            shares: vec![],
        };
        self.held.insert(id, held);
        id
    }

    /// Fails the attempt of a worker that has stopped renewing its lease, unless that had only
    /// claimed the job ahead.
    pub(super) fn rescue(&mut self, expired: Expired, scope: &Scope) {
        let (kind, started_at) = (ClaimKind::Rescue, expired.started_at);
        let claimed_at = started_at.unwrap_or_default();
        let id = self.hold(
            expired.leased,
            &expired.queue,
            scope,
            expired.lease,
            kind,
            claimed_at,
        );
        let Some(held) = self.held.get_mut(&id) else {
            return;
        };
        held.started = started_at.map(|_| held.claimed_at.1);
        held.span = telemetry::job_span(id.0, scope, &self.worker.consumer, None);
        let crashed = || Ending::Abandoned.verdict(held.tries(), self.worker.retries);
        let verdict = if started_at.is_some() {
            crashed()
        } else {
            Verdict::GIVEN_BACK
        };
        self.report(id, verdict);
    }

    /// Gives back the claimed jobs that may not start after all, or that have waited too long.
    pub(super) fn give_back(&mut self, routing: &Routing) {
        let (is_shut, is_probing, now) = (self.is_shut(), self.is_probing(), Instant::now());
        let must_go = |id: &JobId| {
            self.held.get(id).is_none_or(|held| {
                is_shut
                    || is_probing && held.kind != ClaimKind::Probe
                    || held.has_waited_too_long(self.worker.lease_time, now)
                    || routing.holds_back(&self.worker.consumer, &held.scope)
            })
        };
        // Only the next in turn are looked at, and the others when they come to the front.
        let loaded =
            iter::from_fn(|| self.loaded.pop_front_if(|(id, _)| must_go(id))).map(|(id, _)| id);
        let given_back: Vec<_> = loaded
            .chain(iter::from_fn(|| {
                self.unloaded.pop_front_if(|id| must_go(id))
            }))
            .collect();
        for id in given_back {
            self.lookahead.jobs = 0;
            if self
                .held
                .get(&id)
                .is_some_and(|held| held.leased.is_suspect)
            {
                self.cautious_until = now + CAUTION;
            }
            self.report(id, Verdict::GIVEN_BACK);
        }
    }

    /// Takes the claimed jobs whose bodies fit the budget.
    pub(super) fn take_loads(&mut self, budget: &Budget) -> Vec<(JobId, ToLoad)> {
        let mut loads = Vec::new();
        while let Some(&id) = self.unloaded.front()
            && let Some(held) = self.held.get_mut(&id)
            && let Some(share) =
                budget.take_body(held.leased.body_size.try_into().unwrap_or_default())
        {
            held.shares.push(share);
            loads.push((
                id,
                ToLoad {
                    event_id: id.0,
                    line: held.leased.line.clone(),
                },
            ));
            self.unloaded.pop_front();
        }
        self.loading += loads.len();
        loads
    }

    /// Puts back a job whose load failed. Call it for the latest first.
    pub(super) fn unload(&mut self, id: JobId) {
        self.loading -= 1;
        self.held.entry(id).and_modify(|held| held.shares.clear());
        self.unloaded.push_front(id);
    }

    /// `loaded` is `None` if the job's event is gone.
    pub(super) fn take_loaded(&mut self, id: JobId, loaded: Option<Loaded>, routing: &Routing) {
        self.loading -= 1;
        let Some(held) = self.held.get(&id) else {
            return;
        };
        let job = loaded
            .ok_or_else(|| Error::corrupt("event"))
            .and_then(|loaded| held.job(loaded));
        match job
            .as_ref()
            .ok()
            .and_then(|job| self.misdirected(held, &job.record, routing))
        {
            Some(verdict) => self.report(id, verdict),
            None => self.loaded.push_back((id, job)),
        }
    }

    /// Keeps a job that was given for one URL from going to another whose filter does not match it.
    fn misdirected(&self, held: &Held, record: &Record, routing: &Routing) -> Option<Verdict> {
        let meant_for = held
            .leased
            .destination
            .filter(|&meant| self.worker.destination.is_some_and(|own| own != meant))?;
        let takes = |subscription: &Subscription| {
            subscription.takes(record.scope(), record.identity(), record.origin())
        };
        if self.interest.subscriptions.iter().any(takes) {
            return None;
        }
        // In a rolling deploy, another replica may still forward to that URL, or already.
        let is_anothers = routing
            .subscriptions_of(&self.worker.consumer)
            .any(|other| other.destination == Some(meant_for) || takes(other));
        Some(if is_anothers {
            Verdict {
                next: Next::Scheduled(LEFT_TO_ANOTHER, RetryOrder::Strict),
                ..Verdict::GIVEN_BACK
            }
        } else {
            Verdict {
                next: Next::Parked,
                error: Some(MISDIRECTED.to_owned()),
                ..Verdict::GIVEN_BACK
            }
        })
    }

    /// Returns the next job's run, if it has one and a slot for it.
    pub(super) fn start(
        &mut self,
        budget: &Budget,
        routing: &Routing,
        causes: &mut Causes,
    ) -> Option<(JobId, impl Future<Output = (Ending, Duration)> + use<>)> {
        self.give_back(routing);
        if self.loaded.is_empty() || self.free_slots(budget) == 0 {
            return None;
        }
        let (id, job) = self.loaded.pop_front()?;
        let (worker, held) = (&self.worker, self.held.get_mut(&id)?);
        let handler = worker.handler_for(held.scope.provider())?.clone();
        let event = job.as_ref().ok().map(|job| (&job.record, &job.payload));
        held.span = telemetry::job_span(id.0, &held.scope, &worker.consumer, event);
        causes.link(&held.span, id.0);
        held.started = Some(Instant::now());
        held.shares.push(self.gate.running.take(1));
        held.shares
            .extend(worker.destination.map(|_| budget.requests.take(1)));
        self.attempts += 1;
        let run = handler.run(job, worker.timeout);
        let timed = async {
            let started = Instant::now();
            (run.await, started.elapsed())
        };
        Some((id, timed.instrument(held.span.clone())))
    }

    /// Takes how a job's run ended, and how long it took.
    pub(super) fn end(&mut self, id: JobId, ending: Ending, time: Duration) {
        let (Some(held), settings) = (self.held.get(&id), &self.worker) else {
            return;
        };
        self.lookahead.note_job(time, settings.concurrency);
        telemetry::job_time(held.scope.provider(), &self.worker.consumer, time);
        let verdict = match ending {
            Ending::Succeeded if held.lease.completed.load(Ordering::Relaxed) => {
                Ending::LeftToTransaction.verdict(held.tries(), settings.retries)
            }
            Ending::Forwarded(forwarded) => self.judge_destination(held, forwarded),
            other => other.verdict(held.tries(), settings.retries),
        };
        self.report(id, verdict);
    }

    fn judge_destination(&self, held: &Held, forwarded: Box<Forwarded>) -> Verdict {
        let started = held.started.unwrap_or_else(Instant::now);
        let is_first_attempt = held.leased.attempts == 1;
        let is_of_drain = self.until == Until::Idle;
        let &Forwarded { health, hold, .. } = &*forwarded;
        let request = Request {
            event: held.leased.event_id,
            started,
            is_first_attempt,
            is_of_drain,
            health,
            hold,
        };
        let (mut breaker, consumer) = (lock(&self.gate.breaker), self.worker.consumer.name());
        let (was_open, blame) = (breaker.is_open(), breaker.note(request));
        // An attempt that is not spent cannot be the last.
        let max_attempts = if blame == Blame::Event {
            self.worker.retries.max_attempts
        } else {
            u32::MAX
        };
        let verdict = Ending::Forwarded(forwarded).verdict(
            held.tries(),
            Retries {
                max_attempts,
                ..self.worker.retries
            },
        );
        let error = Escaped(verdict.error.as_deref().unwrap_or_default());
        match (was_open, breaker.is_open()) {
            (false, true) => {
                tracing::error!(consumer, %error, "the destination is down; its events wait for it")
            }
            (true, false) => tracing::info!(consumer, "the destination is up again"),
            _ => {}
        }
        match blame {
            Blame::Event => verdict,
            Blame::Unknown => Verdict {
                next: verdict.next,
                ..verdict.postponed()
            },
            Blame::Destination => verdict.postponed(),
        }
    }

    fn report(&mut self, id: JobId, verdict: Verdict) {
        let Some(held) = self.held.get_mut(&id) else {
            return;
        };
        held.shares.clear();
        // The job itself may be ready again, or the next of its line.
        if verdict.next == Next::Ready || held.leased.line.is_some() {
            self.rotation.add(&held.queue, held.leased.position());
        }
        let now = Instant::now();
        self.reports.push(Report {
            id,
            row: held.row(&verdict),
            verdict,
            ended: now,
            not_before: now,
        });
    }

    pub(super) fn take_reports(&mut self) -> Vec<Report> {
        let now = Instant::now();
        self.reports
            .extract_if(.., |report| report.not_before <= now)
            .collect()
    }

    /// Takes back its part of an exchange that failed.
    pub(super) fn put_back(&mut self, reports: Vec<Report>, wants: &[Want]) {
        self.reports.extend(reports);
        wants
            .iter()
            .for_each(|want| self.rotation.add(&want.queue, want.from));
    }

    /// Takes what became of a report, and returns what became of its job, if that was recorded.
    pub(super) fn recorded(
        &mut self,
        report: Report,
        unrecorded: Option<Unrecorded>,
    ) -> Option<Next> {
        if unrecorded == Some(Unrecorded::Locked) && !report.row.is_rescue {
            let pause = report
                .ended
                .elapsed()
                .clamp(LOCKED_PAUSE, LONGEST_WAIT_AHEAD);
            self.reports.push(Report {
                not_before: Instant::now() + pause,
                ..report
            });
            return None;
        }
        let (held, Report { verdict, .. }) = (self.held.remove(&report.id)?, report);
        let _entered = held.span.enter();
        let has_completed = held.lease.completed.load(Ordering::Relaxed);
        match unrecorded {
            None => self.log(&held.scope, &verdict),
            Some(_) if has_completed => {
                if let Some(error) = verdict
                    .error
                    .as_deref()
                    .filter(|error| *error != NOT_COMMITTED)
                {
                    tracing::warn!(error = %Escaped(error), "the handler failed after `complete_in`");
                }
                self.log(&held.scope, &Verdict::DONE);
            }
            Some(_) if held.kind == ClaimKind::Rescue || verdict.outcome.is_none() => {}
            Some(_) => {
                tracing::warn!("the job's lease ended before its result was recorded");
                telemetry::job_ended(held.scope.provider(), &self.worker.consumer, None);
            }
        }
        unrecorded.is_none().then_some(verdict.next)
    }

    fn log(&self, scope: &Scope, verdict: &Verdict) {
        let consumer = &self.worker.consumer;
        if let Some(activity) = verdict.log(consumer, scope) {
            telemetry::job_ended(scope.provider(), consumer, Some(activity));
            self.core.tally.add(scope, Some(consumer), activity);
        }
    }

    /// The leases to renew, if that is due.
    pub(super) fn take_renewals(&mut self) -> Vec<Renewal> {
        let (lease_time, now) = (self.worker.lease_time, Instant::now());
        if self.renew_at.is_none_or(|time| time > now) {
            return Vec::new();
        }
        self.renew_at = (!self.held.is_empty()).then(|| now + lease_time / 4);
        self.held
            .values()
            .filter(|held| held.kind != ClaimKind::Rescue)
            .map(|held| held.renewal(lease_time))
            .collect()
    }
}
