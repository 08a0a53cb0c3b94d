//! Counts the unfinished jobs now and then, to set the gauges and to warn of jobs that have no
//! handler.
//!
//! The `metrics` facade cannot remove a series, so a gauge that is no longer kept up is reset.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::attempt::WorkerSettings;
use super::survey::{CLOCK_SLACK, rewind};
use crate::inbox::admin::{Backlog, count_unfinished};
use crate::inbox::consumers::note_seen;
use crate::inbox::store::{Consumer, Db, statements};
use crate::inbox::{Error, ProviderStats, State, Stats, telemetry};
use crate::util::{Escaped, Throttle, lock};

const WARN_EVERY: Duration = Duration::from_mins(10);

statements! {
    fn open_circuits() -> Consumer;
}

#[derive(Default)]
pub(crate) struct Gauges {
    /// For each consumer, the providers whose gauges have been set, each with the throttle for
    /// warnings about it.
    consumers: Mutex<HashMap<Consumer, HashMap<String, Throttle>>>,
    /// The consumers whose circuit's gauge has been set.
    circuits: Mutex<HashSet<Consumer>>,
    /// The providers whose gauges have been set.
    providers: Mutex<BTreeSet<String>>,
}

impl Gauges {
    pub(super) fn set_circuit(&self, consumer: &Consumer, is_open: bool) {
        lock(&self.circuits).insert(consumer.clone());
        telemetry::circuit(consumer, is_open);
    }

    /// For a consumer that this process no longer runs.
    pub(super) fn reset_consumer(&self, consumer: &Consumer) {
        let providers = lock(&self.consumers).remove(consumer).unwrap_or_default();
        providers
            .keys()
            .for_each(|provider| telemetry::queue_gauges(consumer, provider, &Backlog::default()));
        if lock(&self.circuits).remove(consumer) {
            telemetry::circuit(consumer, false);
        }
    }

    /// Resets the gauges of all other providers.
    pub(super) fn set_providers<'a>(&self, stats: impl Iterator<Item = &'a ProviderStats>) {
        let stats: BTreeMap<_, _> = stats.map(|stats| (stats.name(), stats)).collect();
        let mut known = lock(&self.providers);
        known.extend(stats.keys().map(|&name| name.to_owned()));
        known
            .iter()
            .for_each(|name| telemetry::provider_gauges(name, stats.get(name.as_str()).copied()));
        known.retain(|name| stats.contains_key(name.as_str()));
    }

    pub(super) async fn update(
        &self,
        db: &Db,
        workers: &[Arc<WorkerSettings>],
    ) -> Result<(), Error> {
        let mut by_consumer = BTreeMap::<&Consumer, Vec<&WorkerSettings>>::new();
        workers.iter().for_each(|worker| {
            by_consumer
                .entry(&worker.consumer)
                .or_default()
                .push(worker)
        });
        let consumers: Vec<_> = by_consumer.keys().copied().cloned().collect();
        db.write(|now| note_seen(now, &consumers)).await?;

        let (counts, now) = (db.report(|_| count_unfinished()).await?, db.now().await?);
        // No process that is running now may have seen the clock go back.
        if counts
            .iter()
            .any(|count| count.changed_at > now.as_microsecond() + CLOCK_SLACK.as_micros() as i64)
        {
            db.write(|now| rewind(now, CLOCK_SLACK)).await?;
        }
        let (mut backlogs, mut unhandled) = (HashMap::<_, Backlog>::new(), BTreeSet::new());
        for count in &counts {
            let Some((consumer, scope)) = count.queue.parts() else {
                continue;
            };
            let Some(workers) = by_consumer.get(&consumer) else {
                continue;
            };
            let series = (consumer, scope.provider().to_owned());
            if State::from(count.state) == State::Waiting
                && !workers.iter().any(|worker| worker.serves(&scope))
            {
                unhandled.insert((series.clone(), scope.environment().as_str()));
            }
            backlogs.entry(series).or_default().add(count, now);
        }
        self.set_providers(Stats::of_providers(db, now).await?.providers());

        // This process's own breaker stays open when another replica gets the jobs through, or when
        // none is left to try.
        let stored = db.report(|_| open_circuits()).await?;
        let has_jobs =
            |backlog: &Backlog| backlog.jobs(State::Waiting) + backlog.jobs(State::Running) > 0;
        let busy: HashSet<_> = backlogs
            .iter()
            .filter(|(_, backlog)| has_jobs(backlog))
            .map(|(series, _)| &series.0)
            .collect();
        let open: HashSet<_> = stored.iter().filter(|name| busy.contains(name)).collect();
        for worker in workers.iter().filter(|worker| worker.destination.is_some()) {
            self.set_circuit(&worker.consumer, open.contains(&worker.consumer));
        }

        let handled = workers.iter().flat_map(|worker| {
            worker
                .handlers
                .keys()
                .map(|name| (worker.consumer.clone(), name.clone()))
        });
        let mut known = lock(&self.consumers);
        for (consumer, provider) in backlogs.keys().cloned().chain(handled) {
            known
                .entry(consumer)
                .or_default()
                .entry(provider)
                .or_insert_with(|| Throttle::new(WARN_EVERY));
        }
        // A provider with nothing left drops out of the counts, and its gauges must go back to
        // zero.
        for (consumer, providers) in known
            .iter()
            .filter(|(consumer, _)| by_consumer.contains_key(consumer))
        {
            for provider in providers.keys() {
                let backlog = backlogs.get(&(consumer.clone(), provider.clone()));
                telemetry::queue_gauges(consumer, provider, backlog.unwrap_or(&Backlog::default()));
            }
        }
        let is_due = |(consumer, provider): &(Consumer, String)| known[consumer][provider].admit();
        for ((consumer, provider), environment) in
            unhandled.into_iter().filter(|(series, _)| is_due(series))
        {
            let (provider, consumer) = (Escaped(&provider), consumer.name());
            tracing::warn!(%provider, environment, consumer, "events are waiting, and no worker here has a handler for their provider and environment");
        }
        Ok(())
    }
}
