use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;

use super::{Backlog, count_unfinished};
use crate::inbox::admin::scan::positions;
use crate::inbox::record::JobState;
use crate::inbox::store::text::Text;
use crate::inbox::store::{Consumer, Db, rows, statements};
use crate::inbox::{Error, Inbox, State, consumers};

statements! {
    fn count_finished(consumer: Option<&Consumer>) -> ProviderCount;
    fn count_unrouted() -> ProviderCount;
    fn last_heard() -> LastHeard;
    fn count_watches(now: Timestamp) -> ProviderWatches;
}

rows! {
    struct ProviderCount {
        provider: Text,
        state: Option<JobState>,
        jobs: u64,
    }

    struct LastHeard {
        provider: Text,
        heard_at: Timestamp,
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

/// The state of an inbox, by provider.
#[derive(Debug, Clone)]
pub struct Stats {
    providers: BTreeMap<String, ProviderStats>,
}

/// One provider's part of the [`Stats`], over all its environments and accounts.
#[derive(Debug, Clone)]
pub struct ProviderStats {
    name: String,
    backlog: Backlog,
    oldest_waiting: Option<Duration>,
    last_heard: Option<(Timestamp, Duration)>,
    watches: WatchCounts,
}

impl Inbox {
    /// Counts all consumers' jobs, the events that have none, and the watches, and reports how long each provider has
    /// been silent. The call reads every row.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn stats(&self) -> Result<Stats, Error> {
        self.count_all(None).await
    }

    /// Like [`stats`](Self::stats), with one consumer's jobs. An empty name is the default consumer.
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::inbox::ErrorKind::NotFound) if there is no such consumer.
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn consumer_stats(&self, name: &str) -> Result<Stats, Error> {
        let consumer = Consumer::named(name);
        consumers::check_is_meant(self.db(), &consumer).await?;
        self.count_all(Some(&consumer)).await
    }

    async fn count_all(&self, consumer: Option<&Consumer>) -> Result<Stats, Error> {
        self.flush().await;
        let db = self.db();
        let (counts, now) = (db.report(|_| count_unfinished()).await?, db.now().await?);
        let mut stats = Stats::of_providers(db, now).await?;
        for count in counts {
            let Some((_, scope)) = count.queue.parts().filter(|(own, _)| consumer.is_none_or(|only| only == own))
            else {
                continue;
            };
            stats.entry(scope.provider()).backlog.add(&count, now);
        }
        for own in stats.providers.values_mut() {
            let first = db.read(positions(own.backlog.first_waiting.as_slice())).await?.pop();
            let age = first.map(|position| now.as_microsecond().saturating_sub(position.time));
            own.oldest_waiting = age.map(|micros| Duration::from_micros(micros.try_into().unwrap_or_default()));
        }
        let unrouted = if consumer.is_none() { db.report(|_| count_unrouted()).await? } else { Vec::new() };
        for ProviderCount { provider, state, jobs } in
            db.report(|_| count_finished(consumer)).await?.into_iter().chain(unrouted)
        {
            *stats.entry(&provider.0).backlog.jobs.entry(state.map_or(State::Unrouted, State::from)).or_default() +=
                jobs;
        }
        Ok(stats)
    }
}

impl Stats {
    /// All but the jobs.
    pub(crate) async fn of_providers(db: &Db, now: Timestamp) -> Result<Self, Error> {
        let mut stats = Self { providers: BTreeMap::new() };
        for LastHeard { provider, heard_at } in db.report(|_| last_heard()).await? {
            stats.entry(&provider.0).last_heard =
                Some((heard_at, now.duration_since(heard_at).try_into().unwrap_or_default()));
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
        self.providers.entry(name.to_owned()).or_insert_with_key(|name| ProviderStats {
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

    /// The longest that a job has been due without being started. It grows when workers are down or too few.
    pub fn lag(&self) -> Option<Duration> {
        self.backlog.lag
    }

    /// When the provider last delivered a webhook, to within a second. Duplicates count; polls and backfills do not.
    ///
    /// Any account counts. Sandbox deliveries count only until the first one in production, so that they cannot hide a
    /// silence in production.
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

    /// The longest that a watch has been due without being polled. It grows when no reconciler takes the watch.
    pub fn poll_lag(&self) -> Option<Duration> {
        self.watches.lag
    }
}
