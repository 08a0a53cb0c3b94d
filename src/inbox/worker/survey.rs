//! A worker's look at the whole queue, for the gauges and for events that nobody takes.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use tokio::time::sleep;

use super::Worker;
use crate::inbox::db::{PATIENCE, within};
use crate::inbox::operations::Extent;
use crate::inbox::{Error, ProviderStats, State, telemetry};
use crate::util::{Escaped, Throttle};

const EVERY: Duration = Duration::from_secs(15);
const WARN_EVERY: Duration = Duration::from_secs(600);

pub(super) struct Survey<'a> {
    worker: &'a Worker,
    /// Every provider seen so far, with the pace of the warnings about it.
    known: HashMap<String, Throttle>,
}

impl<'a> Survey<'a> {
    pub(super) fn new(worker: &'a Worker) -> Self {
        Self { worker, known: HashMap::new() }
    }

    pub(super) async fn repeat(mut self) -> Infallible {
        loop {
            if let Err(error) = self.take().await {
                tracing::warn!(%error, "could not count the waiting jobs");
            }
            sleep(EVERY).await;
        }
    }

    pub(super) async fn take(&mut self) -> Result<(), Error> {
        let stats = within(PATIENCE, self.worker.inbox.count(Extent::Unfinished)).await?;
        for provider in stats.providers() {
            let name = provider.name();
            let warning = self.known.entry(name.to_owned()).or_insert_with(|| Throttle::new(WARN_EVERY));
            if provider.lag().is_some() && !self.worker.handlers.contains_key(name) && warning.admit() {
                let waiting = provider.jobs(State::Waiting);
                let handlers: Vec<_> = self.worker.handlers.keys().collect();
                tracing::warn!(provider = %Escaped(name), waiting, ?handlers, "events are waiting, and this worker has no handler for them");
            }
        }
        // A provider with nothing left drops out of the counts, and its gauges must go back to zero.
        for name in self.known.keys() {
            telemetry::gauges(stats.provider(name).unwrap_or(&ProviderStats::empty(name)));
        }
        Ok(())
    }
}
