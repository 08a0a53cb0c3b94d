//! The destinations' workers, the reconciler and the monitor, of which a reload starts a new
//! generation.

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tower_webhook::inbox::{self, Inbox, Worker};

use super::limits::OpenFiles;
use crate::config::mappings::Mappings;
use crate::config::plan::{self, Plan};
use crate::failure::{Failure, Result};

pub(crate) struct Workers {
    inbox: Inbox,
    files: OpenFiles,
    current: Vec<Worker>,
    mappings: Mappings,
    /// Stops the current generation.
    stop: CancellationToken,
    /// Of every generation that is still running.
    tasks: JoinSet<std::result::Result<(), inbox::Error>>,
}

impl Workers {
    pub(crate) fn new(inbox: &Inbox, files: OpenFiles) -> Self {
        Self {
            inbox: inbox.clone(),
            files,
            current: Vec::new(),
            mappings: Mappings::default(),
            stop: CancellationToken::new(),
            tasks: JoinSet::new(),
        }
    }

    /// The old generation finishes what it has begun beside the new one, as another replica would.
    /// After an error it goes on.
    pub(crate) async fn replace(&mut self, plan: &Plan) -> Result {
        let idle = self.files.idle_for_each_of(plan.destinations.len());
        let workers: Vec<_> = plan
            .destinations
            .iter()
            .map(|destination| destination.worker(&self.inbox, idle))
            .collect();
        // A mapping that is in use changes only once the reload is sure to succeed.
        plan.mappings.apply_new(&self.inbox, &self.mappings);
        // In one transaction, so that an account which moves between destinations is always one's.
        if let Err(error) = self.inbox.subscribe_all(&workers).await {
            // The failure can have come after the commit.
            if let Err(error) = self.inbox.subscribe_all(&self.current).await {
                tracing::error!(%error, "the destinations may have the new filters already; reload again");
            }
            return Err(plan::explain(&self.inbox, plan, error).await);
        }
        plan.mappings.replace(&self.inbox, &self.mappings);
        self.mappings = plan.mappings.clone();
        std::mem::take(&mut self.stop).cancel();
        while self.tasks.try_join_next().is_some() {}
        // Building it tells the inbox which accounts have a client. Until then a worker would wait
        // for no confirmation.
        let reconciler = plan.pollers.reconciler(&self.inbox);
        for worker in &workers {
            self.tasks.spawn(
                worker
                    .clone()
                    .run_until(self.stop.clone().cancelled_owned()),
            );
        }
        if let Some(reconciler) = reconciler {
            self.tasks
                .spawn(reconciler.run_until(self.stop.clone().cancelled_owned()));
        }
        for client in plan
            .sources
            .iter()
            .filter(|source| source.is_reconciled)
            .filter_map(|source| source.poller.clone())
        {
            let (inbox, stop) = (self.inbox.clone(), self.stop.clone());
            self.tasks.spawn(async move {
                // Its only error is for a provider with no list, which the plan has refused.
                let _ = client.reconcile_daily(&inbox, stop.cancelled()).await;
                Ok(())
            });
        }
        let monitor = plan
            .alerts
            .monitor(&self.inbox)
            .run_until(self.stop.clone().cancelled_owned());
        self.tasks.spawn(async move {
            monitor.await;
            Ok(())
        });
        self.current = workers;
        Ok(())
    }

    pub(crate) async fn finish(mut self) -> Result {
        self.stop.cancel();
        let mut result = Ok(());
        while let Some(ended) = self.tasks.join_next().await {
            result = result.and(ended.map_err(Failure::failed).and_then(|ended| Ok(ended?)));
        }
        result
    }
}
