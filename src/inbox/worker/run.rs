//! Subscribes a worker, and runs it with whatever must run beside it.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::OptionFuture;
use tokio_util::sync::CancellationToken;

use super::Subscribed;
use super::dispatcher::{AFTER_FAILURE, warn_of_failure};
use super::member::{Member, Until};
use crate::inbox::consumers::Feed;
use crate::inbox::store::{PATIENCE, retry, within};
use crate::inbox::{Error, ErrorKind, Inbox, Worker, ledger};
use crate::util::lock;

impl Worker {
    /// Stores the worker's subscriptions, so that its consumer gets a job for each event from now
    /// on, running or not.
    ///
    /// Running the worker subscribes too. For a named consumer, await this before the server
    /// accepts webhooks, so that it misses no event. The default consumer misses none either way.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the worker has no handler or two for one
    /// provider, the consumer's name is not 1 to 64 ASCII letters, digits, `-`, `_` and `.`, a list
    /// of providers, accounts or events is empty, or the default consumer forwards.
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn subscribe(&self) -> Result<(), Error> {
        self.inbox.subscribe_all(std::slice::from_ref(self)).await
    }

    /// Runs jobs until `shutdown` completes, and then lets those that have started finish.
    ///
    /// The worker keeps running through database failures. If this future is dropped, so are the
    /// handlers, and their jobs run again when their leases expire.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) at the start, for the reasons that
    /// [`subscribe`](Self::subscribe) gives. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the last results cannot be recorded at
    /// shutdown; those jobs will run again.
    pub async fn run_until(self, shutdown: impl Future) -> Result<(), Error> {
        let mut shutdown = pin!(async {
            shutdown.await;
        });
        let subscribed = tokio::select! {
            biased;
            subscribed = self.subscribe_eventually() => subscribed?,
            () = &mut shutdown => return Ok(()),
        };
        let stop = CancellationToken::new();
        let readers =
            (self.settings.feed == Feed::Changes).then(|| ledger::run_readers(&self, &stop));
        let work = async {
            let _stop = stop.drop_guard_ref();
            self.run_subscribed(subscribed, shutdown).await
        };
        tokio::join!(work, OptionFuture::from(readers)).0
    }

    /// Like [`run_until`](Self::run_until), for a worker that needs no other beside it.
    pub(crate) async fn run_alone(self, stop: &CancellationToken) -> Result<(), Error> {
        let Some(subscribed) = stop.run_until_cancelled(self.subscribe_eventually()).await else {
            return Ok(());
        };
        self.run_subscribed(subscribed?, stop.cancelled()).await
    }

    async fn run_subscribed(
        &self,
        (interest, in_force): Subscribed,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let hold = self.inbox.0.subscriber.hold(interest, in_force);
        let result = self.run(Until::Shutdown, shutdown).await;
        tokio::join!(hold.release(), self.inbox.flush());
        result.map(drop)
    }

    /// Runs jobs until none is due, and returns how many attempts it made. Use it in tests and
    /// one-off runs.
    ///
    /// A handler's failure is no error here: look at the job's [`Record`](crate::inbox::Record).
    ///
    /// # Errors
    ///
    /// The same as [`subscribe`](Self::subscribe). Once the worker has started, the database is
    /// tried three times before its failure is returned.
    pub async fn drain(&self) -> Result<u64, Error> {
        self.subscribe().await?;
        if self.settings.feed == Feed::Changes {
            ledger::drain_readers(self).await?;
        }
        let attempts = self.run_until_idle().await?;
        self.inbox.flush().await;
        let gauges = &self.inbox.0.dispatcher.gauges;
        let own = [Arc::new(self.settings.clone())];
        within(PATIENCE, gauges.update(self.inbox.db(), &own))
            .await
            .map(|()| attempts)
    }

    pub(crate) async fn run_until_idle(&self) -> Result<u64, Error> {
        self.run(Until::Idle, std::future::pending()).await
    }

    async fn run(&self, until: Until, shutdown: impl Future<Output = ()>) -> Result<u64, Error> {
        let member = Member::new(
            self.inbox.0.core.clone(),
            self.settings.clone(),
            self.interest()?,
            until,
        );
        self.inbox.0.dispatcher.run(member, shutdown).await
    }

    /// Subscribes unless the worker has already, and keeps trying while the database fails.
    async fn subscribe_eventually(&self) -> Result<Subscribed, Error> {
        let interest = self.interest()?;
        let may_retry = |error: &Error, failures| {
            let is_passing = error.kind() != ErrorKind::Config;
            if is_passing {
                warn_of_failure(error, failures);
            }
            is_passing
        };
        loop {
            if let Some(subscribed) =
                lock(&self.subscribed).take_if(|(known, _)| **known == interest)
            {
                return Ok(subscribed);
            }
            retry(AFTER_FAILURE, || self.subscribe(), may_retry).await?;
        }
    }
}

impl Inbox {
    /// Like [`Worker::subscribe`] for several workers, in one transaction. An event that moves from
    /// one consumer's filter to another's then reaches exactly one of them.
    ///
    /// # Errors
    ///
    /// The same as [`Worker::subscribe`]. If one worker is refused, none subscribes.
    pub async fn subscribe_all(&self, workers: &[Worker]) -> Result<(), Error> {
        let interest = |worker: &Worker| worker.interest().map(Arc::new);
        let mut interests = workers
            .iter()
            .map(interest)
            .collect::<Result<Vec<_>, _>>()?;
        for reader in ledger::subscriptions_for(self, workers).await? {
            interests.push(interest(&reader)?);
        }
        let in_force = self.0.subscriber.subscribe(&interests).await?;
        for (worker, interest) in workers.iter().zip(interests) {
            *lock(&worker.subscribed) = Some((interest, in_force));
        }
        Ok(())
    }
}
