//! A worker's loop. Each turn is one transaction that records what has ended and claims what can start.

use std::collections::{HashMap, HashSet};
use std::pin::pin;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::task::{self, JoinError, JoinSet};
use tokio::time::{Instant, sleep_until};
use tracing::{Instrument, Span};

use super::Worker;
use super::attempt::{Ending, Handler, NOT_COMMITTED, Verdict};
use super::line::Line;
use super::queue::{self, Held};
use crate::delivery::Environment;
use crate::inbox::backoff::Backoff;
use crate::inbox::db::{PATIENCE, Row, Tx, within};
use crate::inbox::failure::{Retry, call_hook, panic_message};
use crate::inbox::telemetry::{self, JobResult};
use crate::inbox::{Error, ErrorKind, EventId, Record, State};
use crate::util::Escaped;

/// How soon another process's insert, or the end of a pause, is noticed.
const POLL: Duration = Duration::from_millis(250);
/// Leaves SQLite's lock free for a moment between the steps of a sweep.
const SWEEP_PAUSE: Duration = Duration::from_millis(1);
const AFTER_FAILURE: Backoff = Backoff { first: Duration::from_millis(50), longest: Duration::from_secs(1) };
/// How often a worker that is about to return tries to reach the database.
const LAST_TRIES: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Until {
    Shutdown,
    /// No job is due.
    Idle,
    /// The jobs that have started have ended.
    Finished,
}

pub(super) struct Dispatcher<'a> {
    worker: &'a Worker,
    until: Until,
    tasks: JoinSet<Ending>,
    running: HashMap<task::Id, Attempt>,
    /// Ended, but not yet recorded.
    ended: Vec<(Attempt, Verdict)>,
    /// Whether a handler may have left its job's row locked, as one does that is dropped in a slow statement.
    suspects_locks: bool,
    /// Rotated each turn, so that one provider's backlog does not starve the rest.
    lines: Vec<Line<'a>>,
    environments: HashSet<Environment>,
    renew_at: Instant,
    rescue_at: Instant,
    attempts: u64,
}

struct Attempt {
    job: Held,
    span: Span,
}

/// What a turn's transaction did. None of it counts until that has committed.
#[derive(Default)]
struct Turn<'a> {
    /// Jobs whose verdicts must wait for another turn.
    locked: HashSet<EventId>,
    recorded: HashSet<EventId>,
    rescued: Vec<(Attempt, Verdict)>,
    dead: Vec<Record>,
    claimed: Vec<(Held, &'a Handler, Row)>,
}

impl<'a> Dispatcher<'a> {
    pub(super) fn new(worker: &'a Worker, until: Until) -> Result<Self, Error> {
        if worker.handlers.is_empty() {
            return Err(Error::config("the worker has no handler; call `on` first"));
        }
        Ok(Self {
            worker,
            until,
            tasks: JoinSet::new(),
            running: HashMap::new(),
            ended: Vec::new(),
            suspects_locks: false,
            lines: worker.handlers.iter().map(|(provider, handler)| Line::new(provider, handler)).collect(),
            environments: HashSet::new(),
            renew_at: Instant::now(),
            rescue_at: Instant::now(),
            attempts: 0,
        })
    }

    /// Returns the number of attempts made.
    pub(super) async fn run(mut self, shutdown: impl Future) -> Result<u64, Error> {
        let mut shutdown = pin!(async {
            shutdown.await;
        });
        let mut bell = self.worker.inbox.0.bell.subscribe();
        let mut wake_at = Instant::now();
        let mut failures = 0;
        loop {
            let has_room = failures == 0 && self.room() > 0;
            tokio::select! {
                biased;
                () = &mut shutdown, if self.until != Until::Finished => self.until = Until::Finished,
                Some(ended) = self.tasks.join_next_with_id(), if failures == 0 => self.collect(ended),
                Ok(()) = bell.changed(), if has_room => {}
                () = sleep_until(wake_at) => {}
            }
            // Jobs that started together often end together, and can then share a commit.
            task::yield_now().await;
            while let Some(ended) = self.tasks.try_join_next_with_id() {
                self.collect(ended);
            }
            bell.mark_unchanged();

            let result = self.turn().await;
            self.suspects_locks = !self.ended.is_empty();
            let may_return = self.until != Until::Shutdown && self.running.is_empty();
            match result {
                Ok(()) if self.room() > 0 && self.lines.iter().any(Line::is_sweeping) => {
                    (failures, wake_at) = (0, Instant::now() + SWEEP_PAUSE);
                }
                Ok(()) if may_return && self.ended.is_empty() => return Ok(self.attempts),
                Ok(()) if may_return => {
                    return Err(Error::new(ErrorKind::Database, "a transaction still locks a job that has ended"));
                }
                Ok(()) => {
                    failures = 0;
                    wake_at = Instant::now() + POLL.min(self.worker.settings.lease / 4);
                }
                Err(error) => {
                    failures = u32::saturating_add(failures, 1);
                    if may_return && failures >= LAST_TRIES {
                        return Err(error);
                    }
                    if failures.is_power_of_two() {
                        tracing::warn!(%error, failures, "the worker could not use the database; trying again");
                    }
                    wake_at = Instant::now() + AFTER_FAILURE.after(failures);
                }
            }
        }
    }

    fn room(&self) -> usize {
        if self.until == Until::Finished { 0 } else { self.worker.settings.concurrency - self.running.len() }
    }

    fn collect(&mut self, ended: Result<(task::Id, Ending), JoinError>) {
        let (task, ending) =
            ended.unwrap_or_else(|error| (error.id(), Ending::Failed(Retry::WithBackoff, panic_message(error))));
        if let Some(attempt) = self.running.remove(&task) {
            let ending = match ending {
                Ending::Succeeded if attempt.job.lease.completed.load(Ordering::Relaxed) => Ending::LeftToTransaction,
                other => other,
            };
            let verdict = ending.verdict(attempt.job.tries, &self.worker.settings);
            self.ended.push((attempt, verdict));
        }
    }

    async fn turn(&mut self) -> Result<(), Error> {
        let now = Instant::now();
        let renew = now >= self.renew_at;
        let rescue = now >= self.rescue_at;
        if self.ended.is_empty() && self.room() == 0 && (!renew || self.running.is_empty()) {
            return Ok(());
        }
        let turn = within(PATIENCE, async {
            let mut tx = self.worker.inbox.db().begin().await?;
            let mut turn = Turn::default();
            if renew && !self.running.is_empty() {
                let jobs = self.running.values().map(|attempt| &attempt.job);
                tx.fetch(queue::renew(jobs, self.worker.settings.lease)).await?;
            }
            if self.suspects_locks {
                turn.locked =
                    ids(&tx.fetch(queue::locked(self.ended.iter().map(|(attempt, _)| &attempt.job))).await?)?;
            }
            let free = self.ended.iter().filter(|(attempt, _)| !turn.locked.contains(&attempt.job.lease.id));
            turn.recorded = self.record(&mut tx, free.collect(), &mut turn.dead).await?;
            if rescue && self.until != Until::Finished {
                turn.rescued = self.find_abandoned(&mut tx).await?;
                self.record(&mut tx, turn.rescued.iter().collect(), &mut turn.dead).await?;
            }
            turn.claimed = self.claim(&mut tx).await?;
            tx.commit().await?;
            Ok(turn)
        })
        .await?;

        if renew {
            self.renew_at = now + self.worker.settings.lease / 4;
        }
        if rescue {
            self.rescue_at = now + POLL;
        }
        self.lines.rotate_left(1);
        self.apply(turn);
        Ok(())
    }

    /// Returns the jobs whose verdict was taken, and adds to `dead` those that the hook must hear of.
    async fn record(
        &self,
        tx: &mut Tx,
        ended: Vec<&(Attempt, Verdict)>,
        dead: &mut Vec<Record>,
    ) -> Result<HashSet<EventId>, Error> {
        if ended.is_empty() {
            return Ok(HashSet::new());
        }
        let finish = queue::finish(ended.iter().map(|(attempt, verdict)| (&attempt.job, verdict)));
        let recorded = ids(&tx.fetch(finish).await?)?;
        for (attempt, verdict) in ended {
            let id = attempt.job.lease.id;
            if self.worker.on_dead.is_some()
                && matches!(verdict.state, State::Dead | State::Parked)
                && recorded.contains(&id)
            {
                dead.extend(tx.fetch(Record::query(id)).await?.iter().flat_map(Record::from_row));
            }
        }
        Ok(recorded)
    }

    async fn find_abandoned(&self, tx: &mut Tx) -> Result<Vec<(Attempt, Verdict)>, Error> {
        let settings = &self.worker.settings;
        let mut abandoned = Vec::new();
        for &Line { provider, .. } in &self.lines {
            for row in tx.fetch(queue::expired(provider, settings)).await? {
                let job = Held::from_row(&row, provider, self.worker)?;
                let verdict = Ending::Abandoned.verdict(job.tries, settings);
                abandoned.push((Attempt { span: telemetry::job_span(job.lease.id, provider, None), job }, verdict));
            }
        }
        Ok(abandoned)
    }

    async fn claim(&mut self, tx: &mut Tx) -> Result<Vec<(Held, &'a Handler, Row)>, Error> {
        let settings = &self.worker.settings;
        let mut claimed = Vec::new();
        let room = self.room();
        for line in &mut self.lines {
            for row in line.claim(tx, room - claimed.len(), settings).await? {
                claimed.push((Held::from_row(&row, line.provider, self.worker)?, line.handler, row));
            }
        }
        claimed.sort_by_key(|(job, ..)| job.lease.id);
        Ok(claimed)
    }

    fn apply(&mut self, turn: Turn<'a>) {
        for (job, handler, row) in turn.claimed {
            self.start(job, handler, &row);
        }
        for (attempt, verdict) in self.ended.extract_if(.., |(attempt, _)| !turn.locked.contains(&attempt.job.lease.id))
        {
            if turn.recorded.contains(&attempt.job.lease.id) {
                attempt.report(&verdict);
            } else {
                attempt.report_unrecorded(&verdict);
            }
        }
        for (attempt, verdict) in &turn.rescued {
            attempt.report(verdict);
        }
        if let Some(hook) = &self.worker.on_dead {
            turn.dead.iter().for_each(|record| call_hook(|| hook(record)));
        }
    }

    fn start(&mut self, job: Held, handler: &Handler, row: &Row) {
        let context = job.context(row);
        let record = context.as_ref().ok().map(|context| &context.record);
        if record.is_some_and(|record| self.environments.insert(record.scope().environment()))
            && self.environments.len() > 1
        {
            tracing::warn!(
                "this worker handles both production and sandbox events; limit it with `environment`, or mark a \
                 provider's test mode with `Provider::environment`"
            );
        }
        let span = telemetry::job_span(job.lease.id, &job.provider, record);
        let run =
            telemetry::timed_job(job.provider.clone(), handler.clone().run(context, self.worker.settings.timeout));
        let task = self.tasks.spawn(run.instrument(span.clone()));
        self.running.insert(task.id(), Attempt { job, span });
        self.attempts += 1;
    }
}

fn ids(rows: &[Row]) -> Result<HashSet<EventId>, Error> {
    rows.iter().map(|row| row.get("id")).collect()
}

impl Attempt {
    fn report(&self, verdict: &Verdict) {
        let _entered = self.span.enter();
        let error = Escaped(verdict.error.as_deref().unwrap_or_default());
        let result = match verdict.state {
            State::Done => {
                tracing::debug!("job done");
                JobResult::Done
            }
            State::Waiting | State::Running => {
                tracing::warn!(%error, retry_in = ?verdict.pause.unwrap_or_default(), "job failed");
                JobResult::Retry
            }
            State::Dead => {
                tracing::error!(%error, "job is dead");
                JobResult::Dead
            }
            State::Parked => {
                tracing::error!(%error, "job is parked, because its body does not fit the handler's type");
                JobResult::Parked
            }
        };
        telemetry::job_ended(&self.job.provider, result);
    }

    /// The job was no longer running under this lease: the handler completed it, or another worker took it over.
    fn report_unrecorded(&self, verdict: &Verdict) {
        if !self.job.lease.completed.load(Ordering::Relaxed) {
            tracing::warn!(parent: &self.span, "the job's lease ended before its result was recorded");
            return telemetry::job_ended(&self.job.provider, JobResult::LeaseLost);
        }
        if let Some(error) = verdict.error.as_deref().filter(|error| *error != NOT_COMMITTED) {
            tracing::warn!(parent: &self.span, error = %Escaped(error), "the handler failed after `complete_in`");
        }
        self.report(&Verdict { state: State::Done, pause: None, error: None });
    }
}
