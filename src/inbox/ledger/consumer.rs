//! Consumers of payments, and the reader that runs beside their workers.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use tokio_util::sync::CancellationToken;

use super::save::ChangeBody;
use super::upkeep::{self, Upkeep};
use super::{Start, reader, start};
use crate::delivery::Environment;
use crate::inbox::consumers::Feed;
use crate::inbox::store::Consumer;
use crate::inbox::worker::Handler;
use crate::inbox::{Error, Inbox, Job, JobError, Transaction, Worker};
use crate::payments::{Mapping, Movement, PaymentChange};
use crate::util::BoxFuture;

/// So long do payments wait after a process has died while reading them.
const LONGEST_LEASE_TIME: Duration = Duration::from_secs(10);

impl Inbox {
    /// Says how a provider's events report payments, in place of any earlier mapping for that
    /// provider and account.
    ///
    /// The presets need no call, except for one with a setting, such as Adyen. Call it before a
    /// worker subscribes.
    pub fn map_payments(&self, mapping: Mapping) {
        self.0.ledger.mappings().insert(mapping);
    }

    /// Whether this process knows of a mapping for the scope, though it may lack a setting.
    #[cfg(feature = "json-api")]
    pub(crate) fn maps_payments(&self, scope: &crate::delivery::Scope) -> bool {
        self.0.ledger.mapping(scope).is_some()
    }
}

impl Worker {
    /// Handles the changes of every provider's payments, in place of events. It needs a named
    /// consumer.
    ///
    /// The worker also reads the events into payments. In an inbox that already has events, a new
    /// consumer must start [`from_the_beginning`](Self::from_the_beginning), or [take
    /// over](Self::take_over_from).
    ///
    /// ```
    /// use tower_webhook::inbox::{Inbox, Job, JobError, Worker};
    /// use tower_webhook::payments::PaymentChange;
    ///
    /// async fn book(job: Job<PaymentChange>, pool: sqlx::SqlitePool) -> Result<(), JobError> {
    ///     let mut tx = pool.begin().await?;
    ///     for movement in job.movements(&mut tx).await? {
    ///         let entry = sqlx::query("INSERT INTO ledger VALUES (?, ?)").bind(job.event().payment().reference());
    ///         entry.bind(movement.money().to_string()).execute(&mut *tx).await?;
    ///     }
    ///     job.complete_in(&mut tx).await?;
    ///     Ok(tx.commit().await?)
    /// }
    ///
    /// fn ledger(inbox: &Inbox, pool: sqlx::SqlitePool) -> Worker {
    ///     inbox.consumer("ledger").on_payment(move |job| book(job, pool.clone()))
    /// }
    /// ```
    pub fn on_payment<F, Fut>(self, handler: F) -> Self
    where
        F: Fn(Job<PaymentChange>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), JobError>> + Send + 'static,
    {
        self.on_any(move |job: Job<ChangeBody>| handler(job.map(|body| body.data)))
            .fed_with(Feed::Changes)
    }

    /// Like [`forward`](Self::forward), but sends the changes of payments in place of events, and
    /// never in an envelope.
    #[cfg(feature = "forward")]
    pub fn forward_payments(self, destination: crate::inbox::Destination) -> Self {
        self.forward(destination).fed_with(Feed::Changes)
    }

    /// Starts a new consumer of payments with every stored payment, and every event that still has
    /// its body.
    ///
    /// Use it if nothing has been booked from those events. It changes nothing once the consumer
    /// has started.
    pub fn from_the_beginning(mut self) -> Self {
        self.start = Some(Start::Beginning);
        self
    }

    /// Starts a new consumer of payments where a consumer of events has got to. An empty name is
    /// the default consumer.
    ///
    /// The events that the predecessor has done give no movements, and all the others do. So that
    /// nothing is booked twice, the predecessor is [paused](crate::inbox::Operator::pause). Deploy
    /// this with its handlers unchanged. Afterwards, stop and remove it, or resume it once they
    /// book no money. This changes nothing once the consumer has started.
    pub fn take_over_from(mut self, predecessor: &str) -> Self {
        self.start = Some(Start::TakingOverFrom(Consumer::named(predecessor)));
        self
    }

    pub(super) fn mapped_providers(&self) -> BTreeSet<String> {
        let mut providers = self.inbox.0.ledger.mappings().providers();
        providers.retain(|name| {
            self.chosen_providers()
                .is_none_or(|chosen| chosen.contains(name))
        });
        providers
    }

    /// The worker that reads this one's events.
    fn reader(&self, environment: Environment) -> Self {
        reader(&self.inbox, environment, self.mapped_providers())
            .lease(self.settings.lease_time.min(LONGEST_LEASE_TIME))
    }
}

/// It subscribes to these providers, and runs the jobs of any.
pub(super) fn reader(
    inbox: &Inbox,
    environment: Environment,
    providers: BTreeSet<String>,
) -> Worker {
    let for_handler = inbox.clone();
    let handler = Handler::unparsed(move |job| Box::pin(reader::handle(for_handler.clone(), job)));
    // While one batch is committed, the next is claimed and parsed.
    Worker::built_in(
        inbox.clone(),
        Feed::reader(),
        handler,
        2 * reader::READ_AT_ONCE,
    )
    .fed_with(Feed::Reports)
    .providers(providers)
    .environment(environment)
    .since(Timestamp::MIN)
    .backoff(Duration::from_millis(200), Duration::from_mins(1))
    .max_attempts(u32::MAX)
}

impl Job<PaymentChange> {
    /// The change's movements, unless an earlier run of this job has committed its transaction.
    ///
    /// Book them in `tx`, and each is booked exactly once, even if an operator runs a finished job
    /// again.
    ///
    /// # Errors
    ///
    /// The same as [`once`](Self::once).
    pub fn movements<'a>(
        &'a self,
        tx: &mut impl Transaction,
    ) -> impl Future<Output = Result<&'a [Movement], Error>> + Send {
        let movements = self.event().movements();
        let is_first = movements.first().map(|first| self.once(tx, first.id()));
        async move {
            let Some(is_first) = is_first else {
                return Ok(movements);
            };
            Ok(if is_first.await? { movements } else { &[] })
        }
    }

    /// Whether to [fulfil](PaymentChange::fulfil) the order in `tx`. Like
    /// [`movements`](Self::movements), it is false if an earlier run of this job has committed.
    ///
    /// # Errors
    ///
    /// The same as [`once`](Self::once).
    pub fn fulfil(
        &self,
        tx: &mut impl Transaction,
    ) -> impl Future<Output = Result<bool, Error>> + Send {
        let mark = self
            .event()
            .fulfil()
            .then(|| format!("fulfil change {}", self.id()));
        async move {
            if let Some(mark) = mark {
                self.once(tx, &mark).await
            } else {
                Ok(false)
            }
        }
    }
}

/// Starts those of these workers' consumers that take payments, and returns the readers that must
/// subscribe with them.
#[inline(never)]
pub(crate) fn subscriptions_for<'a>(
    inbox: &'a Inbox,
    workers: &'a [Worker],
) -> BoxFuture<'a, Result<Vec<Worker>, Error>> {
    Box::pin(async move {
        let (of_payments, of_events): (Vec<_>, Vec<_>) = workers
            .iter()
            .partition(|worker| worker.settings.feed == Feed::Changes);
        let (routing, _) = inbox.0.router.read(inbox.db()).await?;
        let has_payments = |worker: &&&Worker| {
            routing
                .subscriptions_of(&worker.settings.consumer)
                .any(|own| own.feed == Feed::Changes)
        };
        if let Some(worker) = of_events.iter().find(has_payments) {
            let name = worker.settings.consumer.as_str();
            return Err(Error::config(format!(
                "the consumer {name} takes payments; give a consumer of events another name"
            )));
        }
        if of_payments.is_empty() {
            return Ok(Vec::new());
        }
        let mut providers = HashMap::<_, BTreeSet<_>>::new();
        for worker in &of_payments {
            let mapped = worker.mapped_providers();
            if mapped.is_empty() {
                let name = worker.settings.consumer.as_str();
                return Err(Error::config(format!(
                    "none of the providers of the consumer {name} has its payments mapped"
                )));
            }
            worker
                .environments()
                .into_iter()
                .for_each(|one| providers.entry(one).or_default().extend(mapped.clone()));
        }
        for (consumer, start) in start::check(inbox, &routing, &of_payments).await? {
            start::record(inbox, &consumer, start).await?;
        }
        Ok(providers
            .into_iter()
            .map(|(environment, providers)| reader(inbox, environment, providers))
            .collect())
    })
}

/// Until `stop`, runs the reader of each of the worker's environments for which no other worker of
/// this process does.
#[inline(never)]
pub(crate) fn run_readers<'a>(
    worker: &'a Worker,
    stop: &'a CancellationToken,
) -> BoxFuture<'a, ()> {
    Box::pin(async move {
        let inbox = &worker.inbox;
        let read = |environment: Environment| async move {
            let turn =
                &inbox.0.ledger.reader_turns[usize::from(environment == Environment::Production)];
            let Some(_turn) = stop.run_until_cancelled(turn.lock()).await else {
                return;
            };
            // A reader that could not record its last results reads those events again, which
            // changes nothing.
            let _ = tokio::join!(
                worker.reader(environment).run_alone(stop),
                stop.run_until_cancelled(upkeep::keep_up(inbox))
            );
        };
        join_all(worker.environments().into_iter().map(read)).await;
    })
}

/// Works out all the payments that `worker` is owed changes of.
#[inline(never)]
pub(crate) fn drain_readers(worker: &Worker) -> BoxFuture<'_, Result<(), Error>> {
    Box::pin(async move {
        for environment in worker.environments() {
            worker.reader(environment).run_until_idle().await?;
        }
        while upkeep::catch_up(&worker.inbox).await? == Upkeep::Waiting {
            tokio::time::sleep(upkeep::LOOK_EVERY).await;
        }
        Ok(())
    })
}
