//! Finds the accounts that have watches to attend to, and gives each a task. An idle account costs
//! nothing.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::task::{self, JoinSet};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::polling::{LOCK, Polling, remove_settled_watches};
use super::watch::WatchKind;
use crate::inbox::admin::BATCH;
use crate::inbox::store::{PATIENCE, Purpose, Text, statements, text, within};
use crate::inbox::{Error, Reconciler, telemetry};
use crate::util::Throttle;

statements! {
    fn kinds_with_pending_events(provider: Text) -> WatchKind;
    fn kinds_with_work(now: Timestamp) -> WatchKind;
    fn next_abandoned_watches(after: i64, limit: usize) -> (i64, bool);
}

const BETWEEN_PASSES: Duration = Duration::from_secs(1);
/// Looking for work is paced to take about 1/N of the time at most, where N is this value.
const SEARCH_SHARE: u32 = 20;
/// How many accounts of one provider are polled at once. The limit is per provider, so a slow one
/// holds up no other.
const ACCOUNTS_AT_ONCE: usize = 32;
const ANNOUNCE_EVERY: Duration = Duration::from_mins(10);
const WARN_EVERY: Duration = Duration::from_mins(10);

impl Reconciler {
    /// Polls until `shutdown` completes, and then lets the polls that have started finish.
    ///
    /// The reconciler keeps running through failures of the database or a provider.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) at the start, if the reconciler has no poller.
    pub async fn run_until(self, shutdown: impl Future) -> Result<(), Error> {
        Supervisor::new(self)?.run_until(shutdown).await;
        Ok(())
    }

    /// Polls once for each watch that is due, and returns how many polls it made. Use it in tests
    /// and scheduled runs.
    ///
    /// A failed poll is no error here. A poller that asks for a pause gets no more calls.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the reconciler has no poller, and
    /// [`Overloaded`](crate::inbox::ErrorKind::Overloaded) if the inbox is too busy to store a
    /// polled event. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn drain(&self) -> Result<u64, Error> {
        Supervisor::new(self.clone())?.drain().await
    }
}

struct Supervisor {
    reconciler: Arc<Reconciler>,
    /// The providers and kinds of subject that have pollers.
    polled: BTreeSet<(String, String)>,
    /// The accounts that have had work lately, with their rate limits and pauses.
    resting: HashMap<WatchKind, Polling>,
    tasks: JoinSet<Polling>,
    active: HashMap<task::Id, WatchKind>,
    /// The id of the last abandoned watch that was looked at.
    abandoned_cursor: i64,
    stop: CancellationToken,
    warning: Throttle,
    next_announcement: Instant,
}

impl Supervisor {
    fn new(reconciler: Reconciler) -> Result<Self, Error> {
        if reconciler.pollers.is_empty() && reconciler.lookups.is_empty() {
            return Err(Error::config(
                "the reconciler has no poller; call `poller` first",
            ));
        }
        let polled = reconciler
            .pollers
            .keys()
            .map(|kind| (kind.scope.provider().to_owned(), kind.name.clone()));
        Ok(Self {
            polled: polled.collect(),
            reconciler: Arc::new(reconciler),
            resting: HashMap::new(),
            tasks: JoinSet::new(),
            active: HashMap::new(),
            abandoned_cursor: 0,
            stop: CancellationToken::new(),
            warning: Throttle::new(WARN_EVERY),
            next_announcement: Instant::now(),
        })
    }

    async fn run_until(mut self, shutdown: impl Future) {
        let mut shutdown = pin!(async {
            shutdown.await;
        });
        let (mut waiting, mut next_pass) = (Vec::new(), Instant::now());
        let (inbox, mut earliest_pass) = (self.reconciler.inbox.clone(), next_pass);
        loop {
            tokio::select! {
                biased;
                () = &mut shutdown => break,
                Some(ended) = self.tasks.join_next_with_id() => self.collect(ended),
                () = inbox.0.ledger.has_question.notified(), if next_pass > earliest_pass => next_pass = earliest_pass,
                () = sleep_until(next_pass) => {
                    let started = Instant::now();
                    if let Err(error) = within(PATIENCE, self.look_around(&mut waiting)).await {
                        tracing::warn!(%error, "the reconciler could not use the database; trying again");
                    }
                    earliest_pass = Instant::now() + (started.elapsed() * SEARCH_SHARE).min(PATIENCE);
                    next_pass = earliest_pass.max(Instant::now() + BETWEEN_PASSES);
                }
            }
            self.start(&mut waiting);
        }
        self.stop.cancel();
        while self.tasks.join_next().await.is_some() {}
    }

    async fn drain(mut self) -> Result<u64, Error> {
        let mut polls = 0;
        within(PATIENCE, self.reconciler.announce_clients()).await?;
        for kind in within(PATIENCE, self.find_work()).await? {
            if let Some(mut polling) = self.polling(&kind) {
                polls += polling.pass(None).await?;
            }
        }
        while within(PATIENCE, self.sweep_abandoned()).await? {}
        Ok(polls)
    }

    /// Adds the accounts with work to the back of those that are `waiting`, so that each gets its
    /// turn.
    async fn look_around(&mut self, waiting: &mut Vec<WatchKind>) -> Result<(), Error> {
        if self.next_announcement <= Instant::now() {
            self.reconciler.announce_clients().await?;
            self.next_announcement = Instant::now() + ANNOUNCE_EVERY;
        }
        self.resting.retain(|_, polling| polling.is_resting());
        let known: HashSet<_> = waiting
            .iter()
            .chain(self.active.values())
            .cloned()
            .collect();
        waiting.extend(
            self.find_work()
                .await?
                .into_iter()
                .filter(|kind| !known.contains(kind)),
        );
        self.sweep_abandoned().await.map(drop)
    }

    async fn find_work(&self) -> Result<Vec<WatchKind>, Error> {
        let mut tx = self.reconciler.inbox.db().begin(Purpose::Read).await?;
        let mut kinds = Vec::new();
        let providers = self
            .polled
            .iter()
            .map(|(provider, _)| provider)
            .chain(self.reconciler.lookups.keys());
        for provider in providers.collect::<BTreeSet<_>>() {
            kinds.extend(tx.all(kinds_with_pending_events(text(provider))).await?);
        }
        self.warn_of_scopes_without_poller(&kinds);
        kinds.extend(tx.all(kinds_with_work(tx.now())).await?);
        let mut seen = HashSet::new();
        kinds.retain(|kind| seen.insert(kind.clone()));
        tx.commit().await.map(|()| kinds)
    }

    /// A poller with the wrong environment or account would otherwise do nothing, in silence.
    fn warn_of_scopes_without_poller(&self, kinds: &[WatchKind]) {
        let is_polled_elsewhere = |kind: &&WatchKind| {
            self.polled
                .contains(&(kind.scope.provider().to_owned(), kind.name.clone()))
        };
        let mut unpolled = kinds
            .iter()
            .filter(is_polled_elsewhere)
            .filter(|kind| !self.reconciler.may_poll(kind))
            .peekable();
        if unpolled.peek().is_some() && self.warning.admit() {
            for scope in unpolled.take(100).map(|kind| &kind.scope) {
                let account = telemetry::account(scope);
                tracing::warn!(%scope, account, "events are pending, and no poller here has their environment and account");
            }
        }
    }

    /// Looks at the next few abandoned watches, and ends those whose final event has come after
    /// all. Returns whether there are more.
    async fn sweep_abandoned(&mut self) -> Result<bool, Error> {
        let watches = self
            .reconciler
            .inbox
            .db()
            .read(next_abandoned_watches(self.abandoned_cursor, BATCH))
            .await?;
        self.abandoned_cursor = watches.get(BATCH - 1).map_or(0, |(last, _)| *last);
        let settled: Vec<_> = watches
            .iter()
            .filter(|(_, is_settled)| *is_settled)
            .map(|(id, _)| *id)
            .collect();
        if !settled.is_empty() {
            let mut tx = self.reconciler.inbox.0.begin_locked(LOCK).await?;
            tx.run(remove_settled_watches(&settled)).await?;
            tx.commit().await?;
        }
        Ok(self.abandoned_cursor != 0)
    }

    /// Starts the waiting accounts for which there is room.
    fn start(&mut self, waiting: &mut Vec<WatchKind>) {
        let mut counts = HashMap::<String, usize>::new();
        self.active
            .values()
            .for_each(|kind| *counts.entry(kind.scope.provider().to_owned()).or_default() += 1);
        waiting.retain(|kind| {
            if counts.get(kind.scope.provider()).is_some_and(|count| *count >= ACCOUNTS_AT_ONCE) {
                return true;
            }
            if let Some(mut polling) = self.polling(kind) {
                *counts.entry(kind.scope.provider().to_owned()).or_default() += 1;
                let stop = self.stop.clone();
                let task = self.tasks.spawn(async move {
                    if let Err(error) = polling.pass(Some(&stop)).await {
                        tracing::warn!(%error, "the reconciler could not use the database; trying again");
                    }
                    polling
                });
                self.active.insert(task.id(), kind.clone());
            }
            false
        });
    }

    /// `None` if the kind has no poller here, or its poller has asked for a pause.
    fn polling(&mut self, kind: &WatchKind) -> Option<Polling> {
        if self.resting.get(kind).is_some_and(Polling::is_paused) {
            return None;
        }
        let new = || {
            self.reconciler
                .may_poll(kind)
                .then(|| Polling::new(self.reconciler.clone(), kind.clone()))
        };
        self.resting.remove(kind).or_else(new)
    }

    fn collect(&mut self, ended: Result<(task::Id, Polling), task::JoinError>) {
        let (task, polling) = ended.map_or_else(
            |error| (error.id(), None),
            |(task, polling)| (task, Some(polling)),
        );
        self.resting.extend(self.active.remove(&task).zip(polling));
    }
}
