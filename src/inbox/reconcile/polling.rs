//! One account's watches of one kind: bringing them in line with the events, and polling those that
//! are due.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tower::BoxError;
use tracing::{Instrument, Span};

use super::reconciler::AnyPoller;
use super::watch::{Heard, WatchKind, add_watches};
use crate::backoff::Backoff;
use crate::delivery::{Finality, Identity, Payload};
use crate::inbox::admin::{BATCH, events_by_id};
use crate::inbox::failure::{call_hook, panic_message};
use crate::inbox::ledger::QUESTION;
use crate::inbox::store::{
    FromRow, PATIENCE, Query, Text, columns, rows, statements, text, within,
};
use crate::inbox::telemetry::{self, PollResult};
use crate::inbox::{Enqueued, Error, EventId, NewEvent, Origin, PollError, Reconciler, Watch};
use crate::util::{CENTURY, Escaped};

statements! {
    fn take_unwatched(kind: &WatchKind, limit: usize) -> EventId;
    fn schedule_new_watches(kind: &WatchKind, limit: usize, quiet: Duration) -> i64;
    fn first_due_watches(kind: &WatchKind, now: Timestamp, limit: usize) -> i64;
    pub(super) fn remove_settled_watches(ids: &[i64]) -> ();
    fn lease_watch(kind: &WatchKind, due_by: Timestamp, lease: i64, now: Timestamp, lease_time: Duration) -> Leased;
    fn latest_payloads(kind: &WatchKind, subject: Text) -> Payload;
    pub(super) fn close_watch(id: i64, lease: i64) -> ();
    pub(super) fn postpone_watch(id: i64, lease: i64, now: Timestamp, pause: Duration) -> ();
    fn abandon_watch(id: i64, lease: i64, now: Timestamp) -> ();
}

/// Without this lock, one replica could remove a watch just as another restarts it.
pub(super) const LOCK: &[u8] = b"watches";
pub(super) const POLL_TIMEOUT: Duration = Duration::from_secs(60);
/// Covers a poll and the statements around it.
const LEASE_TIME: Duration = Duration::from_secs(90);
/// After this long a pass ends, so that other accounts get their turn. The next goes on where it
/// stopped.
const LONGEST_PASS: Duration = Duration::from_secs(10);
const LONGEST_REST_WITHOUT_POLLER: Duration = Duration::from_mins(1);
/// A failed poll says nothing about its subject, so it can abandon a watch only after this many
/// polls.
const POLLS_BEFORE_FAILURE_COUNTS: u32 = 10;

pub(super) struct Polling {
    pub(super) reconciler: Arc<Reconciler>,
    kind: WatchKind,
    /// The rate limit allows the next poll from then on.
    next_poll: Instant,
    /// The poller itself asked for a pause until then.
    paused_until: Instant,
}

rows! {
    /// A watch that one poll has the right to.
    pub(super) struct Leased {
        id: i64,
        lease: i64,
        leased_at: Timestamp,
        silence: Duration,
        watch: Watch = Watch::from_row,
    }
}

impl Polling {
    pub(super) fn new(reconciler: Arc<Reconciler>, kind: WatchKind) -> Self {
        Self {
            reconciler,
            kind,
            next_poll: Instant::now(),
            paused_until: Instant::now(),
        }
    }

    pub(super) fn is_paused(&self) -> bool {
        Instant::now() < self.paused_until
    }

    /// Whether a pause or the rate limit is still in effect, so that this state must be kept.
    pub(super) fn is_resting(&self) -> bool {
        self.is_paused() || Instant::now() < self.next_poll
    }

    /// Polls the watches that are due at the start, and returns their number. With a `stop` token,
    /// the pass also ends on cancellation or after [`LONGEST_PASS`].
    pub(super) async fn pass(&mut self, stop: Option<&CancellationToken>) -> Result<u64, Error> {
        let poller = match self.find_poller().await {
            Ok(poller) if poller.is_some() || self.kind.name == QUESTION => poller,
            _ => {
                self.paused_until =
                    Instant::now() + self.reconciler.quiet.min(LONGEST_REST_WITHOUT_POLLER);
                return Ok(0);
            }
        };
        let cutoff = loop {
            if let Some(now) = within(PATIENCE, self.catch_up()).await? {
                break now;
            }
        };
        let (mut polls, end_of_turn) = (0, Instant::now() + LONGEST_PASS);
        while !self.is_paused() {
            match stop {
                Some(_) if self.next_poll > end_of_turn => break,
                Some(stop)
                    if stop
                        .run_until_cancelled(sleep_until(self.next_poll))
                        .await
                        .is_none() =>
                {
                    break;
                }
                Some(_) => {}
                None => sleep_until(self.next_poll).await,
            }
            let lease = |now| lease_watch(&self.kind, cutoff, columns::token(), now, LEASE_TIME);
            let Some(leased) = self.write(lease).await?.pop() else {
                break;
            };
            let span = poll_span(&leased.watch);
            match poller.clone() {
                Some(poller) if self.kind.name != QUESTION => {
                    self.poll(poller, leased).instrument(span).await?
                }
                poller => self.confirm(poller, leased).instrument(span).await?,
            }
            polls += 1;
        }
        Ok(polls)
    }

    /// Counts a call towards the rate limit.
    pub(super) fn begin_call(&mut self) {
        self.next_poll = Instant::now() + self.reconciler.spacing.min(CENTURY);
    }

    pub(super) fn pause_for(&mut self, pause: Option<Duration>) {
        self.paused_until = Instant::now() + pause.unwrap_or_default().min(CENTURY);
    }

    async fn find_poller(&self) -> Result<Option<AnyPoller>, BoxError> {
        let (reconciler, kind) = (self.reconciler.clone(), self.kind.clone());
        let found = contained(PATIENCE, async move { reconciler.poller_for(&kind).await })
            .await
            .flatten();
        if let Err(error) = &found {
            let (scope, error) = (&self.kind.scope, error.to_string());
            let (provider, error) = (Escaped(scope.provider()), Escaped(&error));
            tracing::warn!(%provider, account = telemetry::account(scope), %error, "could not look up an account's poller");
        }
        found
    }

    /// Brings a batch of watches in line with the events. Gives the database's time, or `None` if
    /// more is left to do.
    async fn catch_up(&self) -> Result<Option<Timestamp>, Error> {
        let kind = &self.kind;
        let mut tx = self.reconciler.inbox.0.begin_locked(LOCK).await?;
        let (unwatched, now) = (tx.all(take_unwatched(kind, BATCH)).await?, tx.now());
        let (events, mut heard) = (tx.all(events_by_id(&unwatched)).await?, BTreeMap::new());
        for event in &events {
            let Some(subject) = event.identity.subject() else {
                continue;
            };
            let latest = heard.entry(subject.id()).or_insert(event.received_at);
            *latest = event.received_at.max(*latest);
        }
        let heard: Vec<_> = heard
            .into_iter()
            .map(|(id, time)| Heard::new(id, None, time))
            .collect();
        tx.run(add_watches(kind, &heard)).await?;
        let mut watches = tx
            .all(schedule_new_watches(kind, BATCH, self.reconciler.quiet))
            .await?;
        let scheduled = watches.len();
        // Only due watches are checked for a final event. The others are checked when they become
        // due.
        watches.extend(tx.all(first_due_watches(kind, now, BATCH)).await?);
        let removed = tx.all(remove_settled_watches(&watches)).await?.len();
        tx.commit().await?;
        Ok((unwatched.len() < BATCH && scheduled < BATCH && removed < BATCH / 2).then_some(now))
    }

    async fn poll(&mut self, poller: AnyPoller, leased: Leased) -> Result<(), Error> {
        let Leased {
            id,
            lease,
            leased_at,
            silence,
            mut watch,
        } = leased;
        let Reconciler {
            inbox,
            quiet,
            longest_pause,
            give_up,
            on_give_up,
            ..
        } = &*self.reconciler.clone();
        watch.payloads = within(
            PATIENCE,
            inbox
                .db()
                .read(latest_payloads(&self.kind, text(watch.subject().id()))),
        )
        .await?;

        self.begin_call();
        let mut finality = Finality::Unknown;
        let mut may_give_up = silence >= *give_up;
        let result = match Self::ask(poller, &watch).await {
            Ok(Some(event)) => {
                finality = event.identity.finality();
                match inbox
                    .enqueue(event.with_origin(Origin::Poll).asked_at(leased_at))
                    .await?
                {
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
                self.pause_for(error.pause);
                may_give_up &=
                    error.pause.is_none() && watch.polls() >= POLLS_BEFORE_FAILURE_COUNTS;
                PollResult::Error
            }
        };
        telemetry::polled(watch.scope().provider(), result);

        if finality == Finality::Final {
            self.write(|_| close_watch(id, lease)).await?;
        } else if !may_give_up {
            let pause = Backoff {
                first: *quiet,
                longest: *longest_pause,
            }
            .after(watch.polls());
            // Never zero, so that this pass does not meet the watch again.
            self.write(|now| postpone_watch(id, lease, now, pause.max(Duration::from_millis(1))))
                .await?;
        } else if !self
            .write(|now| abandon_watch(id, lease, now))
            .await?
            .is_empty()
        {
            watch.abandoned = true;
            tracing::error!(
                ?silence,
                "gave up on a subject that never reached a final state"
            );
            if let Some(hook) = on_give_up {
                call_hook(|| hook(&watch));
            }
        }
        Ok(())
    }

    async fn ask(poller: AnyPoller, watch: &Watch) -> Result<Option<NewEvent>, PollError> {
        let is_about = |identity: &Identity| {
            identity.subject() == Some(watch.subject())
                || identity.reference() == Some(watch.subject().id())
        };
        match contained(POLL_TIMEOUT, poller.poll(watch.clone())).await?? {
            Some(event) if event.scope != *watch.scope() || !is_about(&event.identity) => {
                Err("the poller's answer is about another scope or subject".into())
            }
            answer => Ok(answer),
        }
    }

    pub(super) async fn write<R: FromRow>(
        &self,
        query: impl FnOnce(Timestamp) -> Query<R>,
    ) -> Result<Vec<R>, Error> {
        within(PATIENCE, self.reconciler.inbox.db().write(query)).await
    }
}

/// Runs the application's code in a task, which catches its panic and ends with this future.
pub(super) async fn contained<T: Send + 'static>(
    limit: Duration,
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, BoxError> {
    let task = AbortOnDropHandle::new(tokio::spawn(timeout(limit, work).in_current_span()));
    task.await
        .map_err(panic_message)?
        .map_err(|_| "the poller did not answer in time".into())
}

fn poll_span(watch: &Watch) -> Span {
    let provider = Escaped(watch.scope().provider());
    let subject = Escaped(watch.subject().id());
    tracing::info_span!(parent: None, "webhook.poll", %provider, account = telemetry::account(watch.scope()), %subject, polls = watch.polls())
}
