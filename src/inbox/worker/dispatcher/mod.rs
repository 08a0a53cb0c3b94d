//! The event loop that runs all of an inbox's workers in this process. It starts database
//! [`calls`], and never waits for any one of them.

mod calls;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use jiff::Timestamp;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{self, AbortHandle, JoinError, JoinSet};
use tokio::time::{Instant, sleep_until};

use super::budget::Budget;
use super::causes::Causes;
use super::circuit_breaker::CircuitBreaker;
use super::exchange::Want;
use super::gauges::Gauges;
use super::member::{Gate, JobId, Member, Report, Until};
use super::rotation::Position;
use super::{Ending, Limits, Usage};
use crate::backoff::Backoff;
use crate::inbox::consumers::Routing;
use crate::inbox::core::{Core, NewJobs, Wake};
use crate::inbox::failure::panic_message;
use crate::inbox::store::{Consumer, PATIENCE, Queue, columns, within};
use crate::inbox::{Error, ErrorKind};
use crate::util::BoxFuture;

/// How soon a job is found of which the database could not tell this process.
const POLL: Duration = Duration::from_millis(250);
/// How many times a worker that is ending tries to reach the database.
const LAST_TRIES: u32 = 3;

pub(super) const AFTER_FAILURE: Backoff = Backoff {
    first: Duration::from_millis(50),
    longest: Duration::from_secs(1),
};

type MemberId = i64;
/// What follows from a call that has ended.
type Reply = Box<dyn FnOnce(&mut Dispatcher) + Send>;

/// The dispatcher as workers see it. It ends when this is dropped.
pub(crate) struct DispatcherHandle {
    commands: mpsc::UnboundedSender<Command>,
    pub(crate) gauges: Arc<Gauges>,
}

enum Command {
    Join(MemberId, Box<Entry>),
    Stop(MemberId),
    /// Drops the worker's handlers and records nothing, as a crash would.
    Abort(MemberId),
}

impl DispatcherHandle {
    pub(crate) fn spawn(
        core: Arc<Core>,
        wakes: mpsc::UnboundedReceiver<Wake>,
        limits: Limits,
    ) -> Self {
        let ((commands, received), gauges) = (mpsc::unbounded_channel(), Arc::<Gauges>::default());
        tokio::spawn(Dispatcher::new(core, gauges.clone(), limits).run(received, wakes));
        Self { commands, gauges }
    }

    /// Runs a worker until its end or `shutdown`, and returns the number of attempts that it made.
    pub(crate) async fn run(
        &self,
        member: Member,
        shutdown: impl Future<Output = ()>,
    ) -> Result<u64, Error> {
        struct AbortOnDrop<'a>(&'a DispatcherHandle, MemberId);

        impl Drop for AbortOnDrop<'_> {
            fn drop(&mut self) {
                let _ = self.0.commands.send(Command::Abort(self.1));
            }
        }

        let (id, (outcome, mut ended)) = (columns::token(), oneshot::channel());
        let _guard = AbortOnDrop(self, id);
        let entry = Entry::new(member, outcome);
        let _ = self.commands.send(Command::Join(id, Box::new(entry)));
        let outcome = tokio::select! {
            outcome = &mut ended => outcome,
            () = shutdown => {
                let _ = self.commands.send(Command::Stop(id));
                ended.await
            }
        };
        outcome.unwrap_or_else(|_| {
            Err(Error::new(
                ErrorKind::Database,
                "the runtime on which the inbox was opened has stopped",
            ))
        })
    }
}

/// A member, with what the dispatcher has under way for it.
struct Entry {
    member: Member,
    runtime: Handle,
    outcome: oneshot::Sender<Result<u64, Error>>,
    /// Its calls in flight, apart from loads and renewals.
    calls: usize,
    is_awaiting_allowance: bool,
    /// It is idle once a survey that began after this many has found nothing for it.
    last_busy: u64,
    failures: Failures,
    /// Whether its circuit was open when that was last stored, when, and after how many attempts.
    stored_circuit: Option<(bool, Instant, u64)>,
}

/// The consecutive failures of database calls.
#[derive(Default)]
struct Failures {
    count: u32,
    last: Option<Error>,
}

/// One member's part of an exchange.
struct Part {
    id: MemberId,
    reports: Vec<Report>,
    wants: Vec<Want>,
}

/// One kind of call, of which one at a time is in flight. The event loop cannot wait in a loop of
/// retries, so after a failure the lane is only shut for a while.
struct Lane {
    is_busy: bool,
    failures: Failures,
    not_before: Instant,
}

struct Dispatcher {
    core: Arc<Core>,
    gauges: Arc<Gauges>,
    routing: Arc<Routing>,
    budget: Budget,
    causes: Causes,
    entries: BTreeMap<MemberId, Entry>,
    by_consumer: HashMap<Consumer, Vec<MemberId>>,
    /// The members that have anything to do. The others cost nothing.
    active: BTreeSet<MemberId>,
    breakers: HashMap<(Consumer, i64), Arc<Mutex<CircuitBreaker>>>,
    requests: HashMap<Consumer, Usage>,
    calls: FuturesUnordered<BoxFuture<'static, Reply>>,
    tasks: JoinSet<(Ending, Duration)>,
    running: HashMap<task::Id, (MemberId, JobId, AbortHandle)>,
    surveying: Lane,
    exchanging: Lane,
    loading: Lane,
    counting: Lane,
    /// How many surveys have begun, and the number of the last that succeeded.
    surveys: (u64, u64),
    /// When the next routine survey is due. News brings it forward.
    survey_at: Instant,
    /// The latest time that the database has given since the last survey began.
    latest_time: Timestamp,
}

impl Lane {
    fn is_free(&self) -> bool {
        !self.is_busy && Instant::now() >= self.not_before
    }

    fn end<T>(&mut self, result: &Result<T, Error>) {
        self.is_busy = false;
        self.failures.note(result);
        if let Err(error) = result {
            warn_of_failure(error, self.failures.count);
            self.not_before = Instant::now() + AFTER_FAILURE.after(self.failures.count);
        }
    }
}

impl Failures {
    fn note<T>(&mut self, result: &Result<T, Error>) {
        self.last = result.as_ref().err().cloned();
        self.count = if result.is_ok() {
            0
        } else {
            self.count.saturating_add(1)
        };
    }
}

impl Entry {
    /// Its handlers will run on the caller's runtime.
    fn new(member: Member, outcome: oneshot::Sender<Result<u64, Error>>) -> Self {
        let runtime = Handle::current();
        let (calls, is_awaiting_allowance, last_busy, failures, stored_circuit) =
            Default::default();
        Self {
            member,
            runtime,
            outcome,
            calls,
            is_awaiting_allowance,
            last_busy,
            failures,
            stored_circuit,
        }
    }

    /// The result of the worker's run, if that should end now.
    fn outcome(&self, last_survey: u64) -> Option<Result<u64, Error>> {
        let member = &self.member;
        if member.until == Until::Shutdown || self.calls > 0 {
            return None;
        }
        if member.has_only_reports() {
            if member.is_stuck_on_locked_row() {
                return Some(Err(Error::new(
                    ErrorKind::Database,
                    "a transaction still locks a job that has ended",
                )));
            }
            if self.failures.count >= LAST_TRIES
                && (member.until == Until::Idle || !member.holds_nothing())
            {
                return self.failures.last.clone().map(Err);
            }
        }
        let is_idle = member.rotation.is_empty()
            && member.allowance.is_none()
            && last_survey > self.last_busy;
        ((is_idle || member.is_shut()) && member.holds_nothing()).then_some(Ok(member.attempts))
    }

    fn is_at_rest(&self) -> bool {
        let member = &self.member;
        self.calls == 0
            && member.holds_nothing()
            && member.rotation.is_empty()
            && member.allowance.is_none()
    }
}

impl Dispatcher {
    fn new(core: Arc<Core>, gauges: Arc<Gauges>, limits: Limits) -> Self {
        let (routing, entries, by_consumer, active, breakers, requests, calls, tasks, running) =
            Default::default();
        let lane = || Lane {
            is_busy: false,
            failures: Failures::default(),
            not_before: Instant::now(),
        };
        Self {
            core,
            gauges,
            routing,
            budget: Budget::new(limits),
            causes: Causes::default(),
            entries,
            by_consumer,
            active,
            breakers,
            requests,
            calls,
            tasks,
            running,
            surveying: lane(),
            exchanging: lane(),
            loading: lane(),
            counting: lane(),
            surveys: (0, 0),
            survey_at: Instant::now(),
            latest_time: Timestamp::MIN,
        }
    }

    async fn run(
        mut self,
        mut commands: mpsc::UnboundedReceiver<Command>,
        mut wakes: mpsc::UnboundedReceiver<Wake>,
    ) {
        let (mut listener, mut wake_at) = (JoinSet::new(), None);
        loop {
            tokio::select! {
                biased;
                command = commands.recv() => match command {
                    Some(command) => self.obey(command),
                    None => return,
                },
                Some(reply) = self.calls.next() => reply(&mut self),
                Some(ended) = self.tasks.join_next_with_id() => {
                    self.collect(ended);
                    // Jobs that started together often end together, and can then share an
                    // exchange.
                    task::yield_now().await;
                }
                Some(wake) = wakes.recv() => self.wake(wake),
                () = sleep_until(wake_at.unwrap_or_else(Instant::now)), if wake_at.is_some() => {}
            }
            while let Some(ended) = self.tasks.try_join_next_with_id() {
                self.collect(ended);
            }
            while let Ok(wake) = wakes.try_recv() {
                self.wake(wake);
            }
            wake_at = self.advance();

            if self.entries.is_empty() {
                (listener, self.causes) = (JoinSet::new(), Causes::default());
            } else if listener.is_empty()
                && self
                    .entries
                    .values()
                    .any(|entry| entry.member.until == Until::Shutdown)
            {
                let core = self.core.clone();
                listener.spawn(async move {
                    core.db
                        .listen(&core.id.channel(), |news| core.hear(news))
                        .await
                });
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Join(id, entry) => self.join(id, *entry),
            Command::Stop(id) => {
                let Some(entry) = self.entries.get_mut(&id) else {
                    return;
                };
                (entry.member.until, entry.failures) = (Until::Finished, Failures::default());
                self.active.insert(id);
            }
            Command::Abort(id) => {
                if self.remove(id).is_some() {
                    self.running
                        .values()
                        .filter(|(member, ..)| *member == id)
                        .for_each(|(.., task)| task.abort());
                }
            }
        }
    }

    fn join(&mut self, id: MemberId, mut entry: Entry) {
        let (consumer, member) = (entry.member.worker.consumer.clone(), &mut entry.member);
        if let Some(destination) = member
            .worker
            .destination
            .filter(|_| member.until == Until::Shutdown)
        {
            member.gate = Gate {
                breaker: self
                    .breakers
                    .entry((consumer.clone(), destination))
                    .or_default()
                    .clone(),
                running: self.requests.entry(consumer.clone()).or_default().clone(),
            };
        }
        entry.last_busy = self.surveys.0;
        self.entries.insert(id, entry);
        self.by_consumer.entry(consumer).or_default().push(id);
        self.active.insert(id);
        self.survey_now();
        self.counting.not_before = Instant::now();
    }

    fn remove(&mut self, id: MemberId) -> Option<Entry> {
        self.active.remove(&id);
        let entry = self.entries.remove(&id)?;
        self.by_consumer
            .entry(entry.member.worker.consumer.clone())
            .and_modify(|ids| ids.retain(|other| *other != id));
        if entry.member.until != Until::Idle {
            self.reset_gauges_if_gone(&entry.member.worker.consumer);
        }
        Some(entry)
    }

    fn wake(&mut self, wake: Wake) {
        match wake {
            Wake::Changed => self.survey_at = Instant::now(),
            Wake::Added(_) if self.entries.is_empty() => {}
            Wake::Added(NewJobs {
                queues,
                due_at,
                causes,
            }) => {
                self.causes.hold(causes);
                queues
                    .iter()
                    .for_each(|queue| self.offer(queue, Position::at(due_at.as_microsecond())))
            }
        }
    }

    /// Tells the members that may run a queue's jobs that it has some ready.
    fn offer(&mut self, queue: &Queue, from: Position) {
        let open = queue
            .parts()
            .filter(|(consumer, scope)| !self.routing.holds_back(consumer, scope));
        let Some((consumer, scope)) = open else {
            return;
        };
        for id in self.by_consumer.get(&consumer).into_iter().flatten() {
            if let Some(entry) = self
                .entries
                .get_mut(id)
                .filter(|entry| entry.member.worker.serves(&scope))
            {
                entry.member.rotation.add(queue, from);
                self.active.insert(*id);
            }
        }
    }

    /// Starts all that can start, and returns when to look again if nothing happens.
    fn advance(&mut self) -> Option<Instant> {
        let (mut parts, mut loads, mut renewals) = (Vec::new(), Vec::new(), Vec::new());
        let (mut wanted_queues, mut wake_times) = (HashSet::new(), Vec::new());
        let may_exchange = self.exchanging.is_free() && self.routing.version.is_some();
        for id in Vec::from_iter(self.active.iter().copied()) {
            self.store_circuit(id);
            let Some(entry) = self.entries.get_mut(&id) else {
                self.active.remove(&id);
                continue;
            };
            let member = &mut entry.member;
            while let Some((job, run)) = member.start(&self.budget, &self.routing, &mut self.causes)
            {
                let task = self.tasks.spawn_on(run, &entry.runtime);
                self.running.insert(task.id(), (id, job, task));
            }
            if let Some(outcome) = entry.outcome(self.surveys.1) {
                self.remove(id).map(|entry| entry.outcome.send(outcome));
                continue;
            }
            let member = &mut entry.member;
            if self.loading.is_free() {
                loads.extend(
                    member
                        .take_loads(&self.budget)
                        .into_iter()
                        .map(|(job, load)| ((id, job), load)),
                );
            }
            renewals.extend(member.take_renewals());
            if may_exchange {
                let wants = member.wants(&self.budget, &self.routing, &wanted_queues);
                let (has_wants, reports) = (!wants.is_empty(), member.take_reports());
                wanted_queues.extend(wants.iter().map(|want| want.queue.clone()));
                if has_wants || !reports.is_empty() {
                    entry.calls += 1;
                    parts.push(Part { id, reports, wants });
                }
                if !has_wants {
                    self.settle_allowance(id, 0);
                }
            }
            self.ask_for_allowance(id);
            let Some(entry) = self.entries.get(&id) else {
                continue;
            };
            wake_times.extend(entry.member.next_wake());
            match entry.member.until {
                Until::Shutdown if entry.is_at_rest() => _ = self.active.remove(&id),
                Until::Idle if entry.is_at_rest() && self.surveys.0 <= entry.last_busy => {
                    self.survey_at = Instant::now();
                    if self.surveying.failures.count == 0 {
                        self.surveying.not_before = Instant::now();
                    }
                }
                _ => {}
            }
        }
        self.exchange(parts);
        self.load(loads);
        self.renew(renewals);
        self.causes.release_old();
        if self.entries.is_empty() {
            return None;
        }
        self.survey();
        self.count();
        let lanes = [
            &self.surveying,
            &self.exchanging,
            &self.loading,
            &self.counting,
        ];
        let times = lanes
            .map(|lane| lane.not_before)
            .into_iter()
            .chain([self.survey_at])
            .chain(wake_times);
        // A time may have passed since it was last compared, so there is always another look.
        let now = Instant::now();
        Some(
            times
                .filter(|time| *time > now)
                .fold(now + POLL, Instant::min),
        )
    }

    fn call<T: Send + 'static>(
        &mut self,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
        then: impl FnOnce(&mut Self, Result<T, Error>) + Send + 'static,
    ) {
        let reply = |result| Box::new(|this: &mut Self| then(this, result)) as Reply;
        self.calls
            .push(Box::pin(async { reply(within(PATIENCE, work).await) }));
    }

    /// A call that the member's end must wait for.
    fn call_for<T: Send + 'static>(
        &mut self,
        id: MemberId,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
        then: impl FnOnce(&mut Entry, Result<T, Error>) + Send + 'static,
    ) {
        self.entries.entry(id).and_modify(|entry| entry.calls += 1);
        self.call(work, move |this, result| {
            let Some(entry) = this.entries.get_mut(&id) else {
                return;
            };
            entry.calls -= 1;
            then(entry, result);
        });
    }

    fn collect(&mut self, ended: Result<(task::Id, (Ending, Duration)), JoinError>) {
        let (task, (ending, time)) = ended.unwrap_or_else(|error| {
            (
                error.id(),
                (Ending::Panicked(panic_message(error)), Duration::ZERO),
            )
        });
        if let Some((id, job, _)) = self.running.remove(&task)
            && let Some(entry) = self.entries.get_mut(&id)
        {
            entry.member.end(job, ending, time);
        }
    }
}

pub(super) fn warn_of_failure(error: &Error, failures: u32) {
    if failures.is_power_of_two() {
        tracing::warn!(%error, failures, "the worker could not use the database; trying again");
    }
}
