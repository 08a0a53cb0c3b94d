//! One poller's loop. Each has its own, so that a slow provider holds up no other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch::Receiver;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::Instrument;

use super::poller::Ask;
use super::watches::{ADOPT_AT_ONCE, Kind, Lease};
use super::{Reconciler, Watch};
use crate::delivery::Finality;
use crate::inbox::backoff::Backoff;
use crate::inbox::db::{CENTURY, Lock, PATIENCE, Row, Sql, within};
use crate::inbox::failure::{call_hook, panic_message};
use crate::inbox::telemetry::{self, PollResult};
use crate::inbox::{Enqueued, Error, NewEvent, Origin, PollError, columns};
use crate::util::{Escaped, Throttle};

const BETWEEN_PASSES: Duration = Duration::from_secs(1);
const POLL_TIMEOUT: Duration = Duration::from_secs(60);
/// Covers a poll and the statements around it.
const LEASE: Duration = Duration::from_secs(90);
/// A poll that failed says nothing of its subject, so it can be the last only after this many.
const POLLS_BEFORE_FAILURE_COUNTS: u32 = 10;
const WARN_EVERY: Duration = Duration::from_secs(600);

pub(super) struct Lane {
    reconciler: Arc<Reconciler>,
    kind: Arc<Kind>,
    ask: Ask,
    /// The rate limit allows the next poll from then on.
    next_poll: Instant,
    /// The poller itself asked for a pause until then.
    paused_until: Instant,
    warning: Throttle,
}

impl Lane {
    pub(super) fn new(reconciler: Arc<Reconciler>, kind: Arc<Kind>, ask: Ask) -> Self {
        Self {
            reconciler,
            kind,
            ask,
            next_poll: Instant::now(),
            paused_until: Instant::now(),
            warning: Throttle::new(WARN_EVERY),
        }
    }

    /// Runs until the sender of `stop` is dropped.
    pub(super) async fn run(mut self, mut stop: Receiver<()>) {
        loop {
            if let Err(error) = self.pass(&mut stop).await {
                tracing::warn!(%error, "the reconciler could not use the database; trying again");
            }
            if stopped_before(Instant::now() + BETWEEN_PASSES, &mut stop).await {
                return;
            }
        }
    }

    /// Polls the watches that are due as it starts, and returns their number.
    pub(super) async fn pass(&mut self, stop: &mut Receiver<()>) -> Result<u64, Error> {
        let cutoff = loop {
            if let Some(now) = within(PATIENCE, self.catch_up()).await? {
                break now;
            }
        };
        if self.warning.admit() {
            within(PATIENCE, self.warn_of_scopes_without_poller()).await?;
        }
        let mut polls = 0;
        while Instant::now() >= self.paused_until && !stopped_before(self.next_poll, stop).await {
            let token = columns::token();
            let Some(row) = self.write(self.kind.claim(cutoff, token, LEASE)).await?.pop() else { break };
            let (lease, watch) = (Lease { id: row.get("id")?, token }, Watch::from_row(&row)?);
            let span = telemetry::poll_span(&watch);
            self.poll(lease, watch, row.get("silence")?).instrument(span).await?;
            polls += 1;
        }
        Ok(polls)
    }

    /// Brings the watches in line with the events. Gives the database's time, or `None` if more is left to do.
    async fn catch_up(&self) -> Result<Option<i64>, Error> {
        let mut tx = self.reconciler.inbox.db().begin().await?;
        // Otherwise one replica could remove a watch just as another restarts it.
        tx.lock(Lock::Watches).await?;
        let unwatched = tx.fetch(self.kind.take_unwatched()).await?;
        let mut heard = BTreeMap::new();
        for row in &unwatched {
            let latest = heard.entry(row.get("subject")?).or_default();
            *latest = row.get::<i64>("received_at")?.max(*latest);
        }
        if !heard.is_empty() {
            tx.fetch(self.kind.adopt(heard)).await?;
        }
        tx.fetch(self.kind.remove_settled()).await?;
        tx.fetch(self.kind.schedule_new(self.reconciler.settings.quiet)).await?;
        let now = tx.fetch(Sql::new("SELECT {now} AS now")).await?;
        tx.commit().await?;
        now.first().filter(|_| unwatched.len() < ADOPT_AT_ONCE).map(|row| row.get("now")).transpose()
    }

    /// A poller with the wrong environment or account would otherwise do nothing, in silence.
    async fn warn_of_scopes_without_poller(&self) -> Result<(), Error> {
        let kinds = self.reconciler.pollers.iter().map(|(kind, _)| kind);
        let peers: Vec<_> = kinds
            .filter(|kind| kind.name == self.kind.name && kind.scope.provider() == self.kind.scope.provider())
            .collect();
        // One of them speaks for all.
        if !peers.first().is_some_and(|first| Arc::ptr_eq(first, &self.kind)) {
            return Ok(());
        }
        for row in self.reconciler.inbox.db().read(self.kind.unwatched_scopes()).await? {
            let scope = columns::scope(&row)?;
            if peers.iter().all(|kind| kind.scope != scope) {
                tracing::warn!(%scope, "events are pending, and no poller here has their environment and account");
            }
        }
        Ok(())
    }

    async fn poll(&mut self, lease: Lease, mut watch: Watch, silence: Duration) -> Result<(), Error> {
        let Reconciler { inbox, settings, on_give_up, .. } = &*self.reconciler;
        let rows = within(PATIENCE, inbox.db().read(lease.payloads())).await?;
        watch.payloads = rows.iter().filter_map(|row| columns::payload(row).transpose()).collect::<Result<_, _>>()?;

        self.next_poll = Instant::now() + settings.spacing.min(CENTURY);
        let mut finality = Finality::Unknown;
        let mut may_give_up = silence >= settings.give_up;
        let result = match self.ask(watch.clone()).await {
            Ok(Some(event)) => {
                finality = event.identity.finality();
                match inbox.enqueue(event.with_origin(Origin::Poll)).await? {
                    Enqueued::Stored(id) => {
                        tracing::info!(event_id = %id, "a poll found an event that no webhook had brought");
                        PollResult::New
                    }
                    Enqueued::Duplicate => PollResult::Unchanged,
                }
            }
            Ok(None) => PollResult::Unknown,
            Err(error) => {
                tracing::warn!(error = %Escaped(&error.to_string()), pause = ?error.pause, "a poll failed");
                self.paused_until = Instant::now() + error.pause.unwrap_or_default().min(CENTURY);
                may_give_up &= error.pause.is_none() && watch.polls() >= POLLS_BEFORE_FAILURE_COUNTS;
                PollResult::Error
            }
        };
        telemetry::polled(watch.scope().provider(), result);

        if finality == Finality::Final {
            self.write(lease.close()).await?;
        } else if !may_give_up {
            let pause = Backoff { first: settings.quiet, longest: settings.longest_pause }.after(watch.polls());
            // Never zero, so that this pass does not meet the watch again.
            self.write(lease.postpone(pause.max(Duration::from_millis(1)))).await?;
        } else if !self.write(lease.abandon()).await?.is_empty() {
            watch.abandoned = true;
            tracing::error!(?silence, "gave up on a subject that never reached a final state");
            if let Some(hook) = on_give_up {
                call_hook(|| hook(&watch));
            }
        }
        Ok(())
    }

    /// Runs the poller in a task, which catches its panic and ends with this future.
    async fn ask(&self, watch: Watch) -> Result<Option<NewEvent>, PollError> {
        let (scope, subject) = (watch.scope().clone(), watch.subject().clone());
        let mut task = JoinSet::new();
        task.spawn(timeout(POLL_TIMEOUT, (self.ask)(watch)).in_current_span());
        match task.join_next().await {
            Some(Ok(Ok(Ok(Some(event))))) if event.scope != scope || event.identity.subject() != Some(&subject) => {
                Err("the poller's answer is about another scope or subject".into())
            }
            Some(Ok(Ok(answer))) => answer,
            Some(Err(error)) => Err(panic_message(error).into()),
            Some(Ok(Err(_))) | None => Err("the poller did not answer in time".into()),
        }
    }

    async fn write(&self, sql: Sql) -> Result<Vec<Row>, Error> {
        within(PATIENCE, self.reconciler.inbox.db().write(sql)).await
    }
}

async fn stopped_before(time: Instant, stop: &mut Receiver<()>) -> bool {
    tokio::select! {
        biased;
        _ = stop.changed() => true,
        () = sleep_until(time) => false,
    }
}
