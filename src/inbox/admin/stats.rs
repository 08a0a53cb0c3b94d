//! Counts the jobs and the watches that there are now.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use jiff::Timestamp;

use crate::inbox::record::{JobState, received_at};
use crate::inbox::store::{Consumer, Db, Queue, Text, rows, statements};
use crate::inbox::{Error, EventId, State};

statements! {
    fn count_finished(consumer: Option<&Consumer>) -> ProviderCount;
    fn count_unrouted() -> ProviderCount;
    fn last_heard() -> (Text, Timestamp);
    fn count_watches(now: Timestamp) -> ProviderWatches;
    pub(crate) fn count_unfinished() -> QueueCount;
    pub(crate) fn count_queues(start: Queue, end: Queue, limit: usize) -> QueueCount;
}

rows! {
    /// One queue's jobs in one state.
    pub(crate) struct QueueCount {
        queue: Queue,
        state: JobState,
        jobs: u64,
        /// The earliest.
        due_at: i64,
        /// The latest.
        changed_at: i64,
        first_event: EventId,
    }

    struct ProviderCount {
        provider: Text,
        state: Option<JobState>,
        jobs: u64,
    }


    struct ProviderWatches {
        provider: Text,
        counts: WatchCounts = WatchCounts::from_row,
    }

    #[derive(Debug, Clone, Default)]
    struct WatchCounts {
        watches: u64,
        abandoned: u64,
        overdue: u64,
        lag: Option<Duration>,
    }
}

/// The sum of some queues' counts.
#[derive(Debug, Clone, Default)]
pub(crate) struct Backlog {
    pub(crate) scopes: Vec<crate::delivery::Scope>,
    jobs: HashMap<State, u64>,
    pub(crate) lag: Option<Duration>,
    first_waiting: Option<EventId>,
}

impl Backlog {
    pub(crate) fn add(&mut self, count: &QueueCount, now: Timestamp) {
        *self.jobs.entry(count.state.into()).or_default() += count.jobs;
        self.scopes
            .extend(count.queue.parts().map(|(_, scope)| scope));
        if State::from(count.state) == State::Waiting {
            let overdue = now.as_microsecond().saturating_sub(count.due_at);
            self.lag = self
                .lag
                .max(overdue.try_into().ok().map(Duration::from_micros));
            self.first_waiting = self
                .first_waiting
                .into_iter()
                .chain([count.first_event])
                .min();
        }
    }

    pub(crate) fn jobs(&self, state: State) -> u64 {
        self.jobs.get(&state).copied().unwrap_or_default()
    }
}

/// The state of an inbox, by provider.
#[derive(Debug, Clone)]
pub struct Stats {
    providers: BTreeMap<String, ProviderStats>,
}

/// One provider's part of the [`Stats`], over all its environments and accounts.
///
/// ```
/// use std::time::Duration;
/// use tower_webhook::inbox::ProviderStats;
///
/// fn is_behind(provider: &ProviderStats) -> bool {
///     let waits = [provider.lag(), provider.poll_lag(), provider.oldest_waiting()];
///     waits.into_iter().flatten().any(|wait| wait > Duration::from_hours(1))
/// }
/// ```
#[derive(Debug, Clone)]
pub struct ProviderStats {
    name: String,
    backlog: Backlog,
    oldest_waiting: Option<Duration>,
    last_heard: Option<(Timestamp, Duration)>,
    watches: WatchCounts,
}

impl Stats {
    pub(super) async fn count(db: &Db, consumer: Option<&Consumer>) -> Result<Self, Error> {
        let (counts, now) = (db.report(|_| count_unfinished()).await?, db.now().await?);
        let mut stats = Self::of_providers(db, now).await?;
        for count in counts {
            if let Some((_, scope)) = count
                .queue
                .parts()
                .filter(|(own, _)| consumer.is_none_or(|only| only == own))
            {
                stats.entry(scope.provider()).backlog.add(&count, now);
            }
        }
        for own in stats.providers.values_mut() {
            let Some(first) = own.backlog.first_waiting else {
                continue;
            };
            let received_at = db.read(received_at(first)).await?.pop();
            own.oldest_waiting =
                received_at.map(|time| now.duration_since(time).try_into().unwrap_or_default());
        }
        let unrouted = if consumer.is_none() {
            db.report(|_| count_unrouted()).await?
        } else {
            Vec::new()
        };
        for ProviderCount {
            provider,
            state,
            jobs,
        } in db
            .report(|_| count_finished(consumer))
            .await?
            .into_iter()
            .chain(unrouted)
        {
            *stats
                .entry(&provider.0)
                .backlog
                .jobs
                .entry(state.map_or(State::Unrouted, State::from))
                .or_default() += jobs;
        }
        Ok(stats)
    }

    /// All but the jobs.
    pub(crate) async fn of_providers(db: &Db, now: Timestamp) -> Result<Self, Error> {
        let mut stats = Self {
            providers: BTreeMap::new(),
        };
        for (provider, heard_at) in db.report(|_| last_heard()).await? {
            stats.entry(&provider.0).last_heard = Some((
                heard_at,
                now.duration_since(heard_at).try_into().unwrap_or_default(),
            ));
        }
        for ProviderWatches { provider, counts } in db.report(count_watches).await? {
            stats.entry(&provider.0).watches = counts;
        }
        Ok(stats)
    }

    /// Every provider that has an event or a watch, by name.
    pub fn providers(&self) -> impl Iterator<Item = &ProviderStats> {
        self.providers.values()
    }

    /// The provider with this name, if it has an event or a watch.
    pub fn provider(&self, name: &str) -> Option<&ProviderStats> {
        self.providers.get(name)
    }

    /// How many jobs of all providers are in `state`.
    pub fn jobs(&self, state: State) -> u64 {
        self.providers().map(|provider| provider.jobs(state)).sum()
    }

    fn entry(&mut self, name: &str) -> &mut ProviderStats {
        self.providers
            .entry(name.to_owned())
            .or_insert_with_key(|name| ProviderStats {
                name: name.clone(),
                backlog: Backlog::default(),
                oldest_waiting: None,
                last_heard: None,
                watches: WatchCounts::default(),
            })
    }
}

impl ProviderStats {
    /// The provider's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many of the provider's jobs are in `state`.
    pub fn jobs(&self, state: State) -> u64 {
        self.backlog.jobs(state)
    }

    /// How long ago the oldest waiting job was received, even if it is waiting for a retry.
    pub fn oldest_waiting(&self) -> Option<Duration> {
        self.oldest_waiting
    }

    /// The longest that a job has been due without being started. It grows when workers are down or
    /// too few.
    pub fn lag(&self) -> Option<Duration> {
        self.backlog.lag
    }

    /// When the provider last delivered a webhook, to within a second. Duplicates count; polls and
    /// backfills do not.
    ///
    /// Any account counts. Sandbox deliveries count only until the first one in production, so that
    /// they cannot hide a silence in production.
    pub fn last_heard(&self) -> Option<Timestamp> {
        self.last_heard.map(|(time, _)| time)
    }

    /// The time since [`last_heard`](Self::last_heard). `None` if the provider has never delivered.
    pub fn silence(&self) -> Option<Duration> {
        self.last_heard.map(|(_, silence)| silence)
    }

    /// How many of the provider's watched subjects have not reached a final state.
    pub fn watches(&self) -> u64 {
        self.watches.watches
    }

    /// How many watched subjects have been quiet for too long, the abandoned ones included.
    pub fn overdue_watches(&self) -> u64 {
        self.watches.overdue
    }

    /// How many watched subjects the reconciler has given up on.
    pub fn abandoned_watches(&self) -> u64 {
        self.watches.abandoned
    }

    /// The longest that a watch has been due without being polled. It grows when no reconciler
    /// takes the watch.
    pub fn poll_lag(&self) -> Option<Duration> {
        self.watches.lag
    }
}
