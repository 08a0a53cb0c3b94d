//! Workers, and the one [`dispatcher`] that runs the jobs of them all.
//!
//! The dispatcher learns which queues have ready jobs from commits and from a [`survey`]. Each
//! running worker is a [`member`] of it, whose queues take turns in a [`rotation`]. One
//! [`exchange`] with the database records how [`attempt`]s ended and claims more jobs, for all
//! members at once.

mod attempt;
mod budget;
mod causes;
mod circuit_breaker;
mod dispatcher;
mod exchange;
mod gauges;
mod held;
mod job;
mod member;
mod rotation;
mod run;
mod survey;

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use serde::de::DeserializeOwned;

#[cfg(feature = "forward")]
pub(crate) use self::attempt::Forwarded;
pub(crate) use self::attempt::{Ending, Handler};
pub(crate) use self::budget::{Limits, Share, Usage};
pub(crate) use self::causes::Cause;
#[cfg(feature = "forward")]
pub(crate) use self::circuit_breaker::DestinationHealth;
pub(crate) use self::dispatcher::DispatcherHandle;
pub use self::job::Job;

use self::attempt::WorkerSettings;
use super::consumers::{Feed, Interest, RetryOrder, Subscription};
use super::store::Consumer;
use super::{Error, Inbox, JobError, Record, ledger};
use crate::backoff::Backoff;
use crate::delivery::Environment;
use crate::util::CENTURY;

/// Runs your handlers on an inbox's stored events, and retries the jobs that fail.
///
/// A worker serves one consumer, whose jobs any number of workers and processes can share. One job
/// per subject runs at a time, in the order of arrival. A job that is waiting for a retry does not
/// hold up the others of its subject. Accounts take turns, so one with a backlog does not hold up
/// the others.
///
/// ```
/// use tower_webhook::delivery::{Identity, Payload, Scope};
/// use tower_webhook::inbox::{Inbox, Job, JobError, NewEvent, State};
///
/// #[derive(serde::Deserialize)]
/// struct Order { total: i64 }
///
/// async fn handle(job: Job<Order>) -> Result<(), JobError> {
///     if job.event().total < 0 {
///         return Err(JobError::permanent("the total is negative"));
///     }
///     Ok(())
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// # let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
/// let inbox = Inbox::connect(&url).await?;
/// for body in [r#"{"total":250}"#, r#"{"total":-1}"#] {
///     inbox.enqueue(NewEvent::new(Scope::new("acme"), Payload::new(body), Identity::new())).await?;
/// }
///
/// // A server calls `run_until(shutdown)` in place of `drain()`.
/// inbox.worker().on("acme", handle).concurrency(4).drain().await?;
///
/// let stats = inbox.stats().await?;
/// assert_eq!((stats.jobs(State::Done), stats.jobs(State::Dead)), (1, 1));
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use = "a worker does nothing until `run_until` or `drain` is awaited"]
pub struct Worker {
    pub(crate) inbox: Inbox,
    pub(crate) settings: WorkerSettings,
    /// Where a consumer of payments starts if it is new.
    pub(crate) start: Option<ledger::Start>,
    filter: EventFilter,
    /// What is wrong with the calls so far. It is reported at the start.
    mistake: Option<&'static str>,
    /// What this worker or a clone of it has last subscribed to, and when.
    subscribed: Arc<Mutex<Option<Subscribed>>>,
}

type Subscribed = (Arc<Interest>, Timestamp);

const INVALID_NAME: &str =
    "a consumer's name must be 1 to 64 ASCII letters, digits, `-`, `_` and `.`";

/// Which of its providers' events a worker wants. `None` is all.
#[derive(Clone, Default)]
struct EventFilter {
    /// Limits the handler for any provider.
    providers: Option<BTreeSet<String>>,
    accounts: Option<BTreeSet<String>>,
    events: Option<BTreeSet<String>>,
    since: Option<Timestamp>,
}

impl Worker {
    /// The highest [`concurrency`](Self::concurrency).
    pub const MAX_CONCURRENCY: usize = 1024;

    /// The shortest [`lease`](Self::lease).
    pub const MIN_LEASE: Duration = Duration::from_millis(100);

    /// Checks a name for [`Inbox::consumer`] before there is an inbox, as when reading a
    /// configuration.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) unless it is 1 to 64 letters, digits, `-`, `_`
    /// and `.`.
    pub fn check_name(name: &str) -> Result<(), Error> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let is_valid = (1..=64).contains(&name.len()) && name.bytes().all(is_plain);
        if is_valid {
            Ok(())
        } else {
            Err(Error::config(INVALID_NAME))
        }
    }

    /// `name` is `None` for the default consumer.
    fn new(inbox: Inbox, name: Option<&str>) -> Self {
        Self {
            inbox,
            settings: WorkerSettings::new(Consumer::named(name.unwrap_or_default())),
            start: None,
            filter: EventFilter::default(),
            mistake: name
                .is_some_and(|name| Self::check_name(name).is_err())
                .then_some(INVALID_NAME),
            subscribed: Arc::default(),
        }
    }

    /// A worker of the inbox's own, with one handler for every provider.
    pub(crate) fn built_in(
        inbox: Inbox,
        consumer: Consumer,
        handler: Handler,
        concurrency: usize,
    ) -> Self {
        let settings = WorkerSettings {
            concurrency,
            fallback: Some(handler),
            ..WorkerSettings::new(consumer)
        };
        Self {
            settings,
            ..Self::new(inbox, None)
        }
    }

    /// Keeps a built-in worker from the jobs of other providers.
    #[cfg(feature = "api")]
    pub(crate) fn only_for(mut self, provider: &str) -> Self {
        self.settings.handlers.extend(
            self.settings
                .fallback
                .take()
                .map(|handler| (provider.to_owned(), handler)),
        );
        self
    }

    pub(crate) fn fed_with(mut self, feed: Feed) -> Self {
        self.settings.feed = feed;
        self
    }

    pub(crate) fn chosen_providers(&self) -> Option<&BTreeSet<String>> {
        self.filter.providers.as_ref()
    }

    pub(crate) fn environments(&self) -> Vec<Environment> {
        self.settings.environment.map_or(
            vec![Environment::Production, Environment::Sandbox],
            |only| vec![only],
        )
    }

    fn refuse_if_replaced(&mut self, replaced: Option<Handler>) {
        if replaced.is_some() {
            self.mistake = Some(
                "a provider has two handlers; for both to get every event, give each its own `Inbox::consumer`",
            );
        }
    }

    /// Handles the events of the provider with this name. A second handler for it is an error at
    /// the start.
    ///
    /// The name is that of [`Scope::provider`](crate::delivery::Scope::provider): it has hyphens
    /// where a preset's module has underscores, and is the same in the sandbox.
    ///
    /// An event whose body does not fit `T` is parked, and `handler` is not called.
    pub fn on<T, F, Fut>(mut self, provider: &str, handler: F) -> Self
    where
        T: DeserializeOwned,
        F: Fn(Job<T>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), JobError>> + Send + 'static,
    {
        let replaced = self
            .settings
            .handlers
            .insert(provider.to_owned(), Handler::new(handler));
        self.refuse_if_replaced(replaced);
        self
    }

    /// Handles the events of every provider that has no handler of its own.
    pub fn on_any<T, F, Fut>(mut self, handler: F) -> Self
    where
        T: DeserializeOwned,
        F: Fn(Job<T>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), JobError>> + Send + 'static,
    {
        let replaced = self.settings.fallback.replace(Handler::new(handler));
        self.refuse_if_replaced(replaced);
        self
    }

    /// Makes `handler`, which posts to `destination`, the only one. It gets the unparsed events of
    /// every provider.
    #[cfg(feature = "forward")]
    pub(crate) fn only_handler(mut self, destination: i64, handler: Handler) -> Self {
        self.settings.handlers.clear();
        self.settings.fallback = Some(handler);
        self.settings.destination = Some(destination);
        self
    }

    /// Limits a consumer that forwards, or that has [`on_any`](Self::on_any), to these providers.
    /// Providers with a handler of their own stay subscribed too.
    pub fn providers(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.filter.providers = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Subscribes the consumer to these accounts' events alone. An empty name means the events with
    /// no account.
    pub fn accounts(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.filter.accounts = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Subscribes the consumer only to the events with these names. A name that ends in `*`, such
    /// as `charge.*`, [matches by prefix](crate::inbox::EventPattern). A batch matches if any of
    /// its items does.
    pub fn events(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.filter.events = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Starts the consumer with the events received from `time` on, if they still have their
    /// bodies. The default is now for a named consumer, and the beginning for the default one. This
    /// changes nothing for a provider that the consumer has subscribed to before.
    pub fn since(mut self, time: Timestamp) -> Self {
        self.filter.since = Some(time);
        self
    }

    /// Starts at most `jobs` in `period`, evenly spaced, over all the consumer's workers that have
    /// a limit.
    pub fn rate_limit(mut self, jobs: u32, period: Duration) -> Self {
        self.settings.spacing =
            Some((period / jobs.max(1)).clamp(Duration::from_micros(1), CENTURY));
        self
    }

    /// Makes a job wait while an earlier job of its subject is waiting for a retry. A dead or
    /// parked job blocks nothing. Set this on all the consumer's workers.
    pub fn strict_order(mut self) -> Self {
        self.settings.retries.order = RetryOrder::Strict;
        self
    }

    /// Takes this environment's events alone. The default is production, so that no test event is
    /// booked.
    pub fn environment(mut self, environment: Environment) -> Self {
        self.settings.environment = Some(environment);
        self
    }

    /// Takes test events as well as live ones. The handler can tell them apart by [`Job::scope`].
    pub fn all_environments(mut self) -> Self {
        self.settings.environment = None;
        self
    }

    /// Sets how many jobs run at once, from 1 to 1,024. The default is 16.
    pub fn concurrency(mut self, jobs: usize) -> Self {
        self.settings.concurrency = jobs.clamp(1, Self::MAX_CONCURRENCY);
        self
    }

    /// Sets how long a handler may take before it is dropped and the attempt fails. The default is
    /// 60 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Sets how long after this worker's death its jobs are taken over. The default is 30 s, and
    /// the minimum 100 ms.
    ///
    /// A living worker renews its leases, so a job may take longer than this.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.lease_time = lease.clamp(Self::MIN_LEASE, CENTURY);
        self
    }

    /// Sets after how many attempts a job is dead. The default is 25, which take about three days.
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        self.settings.retries.max_attempts = attempts;
        self
    }

    /// Sets the pause after the first failure, which doubles up to `longest`. The defaults are 5 s
    /// and 6 h.
    ///
    /// Jitter shortens each pause by up to a quarter.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.settings.retries.backoff = Backoff { first, longest };
        self
    }

    /// Calls `hook` when this worker leaves a job dead or parked, so that you can alert a person.
    /// The hook must not block.
    ///
    /// A crash can lose a call of the hook, so monitor [`Inbox::stats`] too.
    pub fn on_dead(mut self, hook: impl Fn(&Record) + Send + Sync + 'static) -> Self {
        self.settings.on_dead = Some(Arc::new(hook));
        self
    }

    pub(crate) fn interest(&self) -> Result<Interest, Error> {
        let EventFilter {
            providers,
            accounts,
            events,
            since,
        } = &self.filter;
        let WorkerSettings {
            ref consumer,
            feed,
            ref handlers,
            ref fallback,
            destination,
            retries,
            ..
        } = self.settings;
        let problem = if handlers.is_empty() && fallback.is_none() {
            Some("the worker has no handler; call `on` first")
        } else if destination.is_some() && consumer.name().is_none() {
            Some("`forward` needs a named `Inbox::consumer`")
        } else if feed == Feed::Changes && consumer.name().is_none() {
            Some("a worker of payments needs a named `Inbox::consumer`")
        } else if feed == Feed::Changes
            && (!handlers.is_empty() || events.is_some() || since.is_some())
        {
            Some(
                "a worker of payments takes no handler of events, no names of events and no `since`",
            )
        } else if feed != Feed::Changes && self.start.is_some() {
            Some(
                "only a worker of payments can start from the beginning or take over; one of events has `since`",
            )
        } else if [providers, accounts, events]
            .into_iter()
            .flatten()
            .any(BTreeSet::is_empty)
        {
            Some("a list of providers, accounts or events is empty")
        } else {
            None
        };
        if let Some(problem) = self.mistake.or(problem) {
            return Err(Error::config(problem));
        }
        let providers: BTreeSet<_> = match (fallback, providers) {
            (Some(_), None) => [None].into(),
            (Some(_), Some(chosen)) => handlers.keys().chain(chosen).map(Some).collect(),
            (None, _) => handlers.keys().map(Some).collect(),
        };
        let subscription = |provider: Option<&String>, environment| Subscription {
            consumer: consumer.clone(),
            feed,
            provider: provider.cloned(),
            environment,
            accounts: accounts.clone(),
            events: events.clone().unwrap_or_else(|| ["*".to_owned()].into()),
            destination,
        };
        let of_provider = |provider| {
            self.environments()
                .into_iter()
                .map(move |one| subscription(provider, one))
        };
        let subscriptions = providers.into_iter().flat_map(of_provider).collect();
        Ok(Interest {
            consumer: consumer.clone(),
            subscriptions,
            since: *since,
            order: retries.order,
        })
    }
}

#[cfg(feature = "testing")]
crate::inbox::store::statements! {
    fn skip_backoff(now: Timestamp) -> ();
}

impl Inbox {
    #[cfg(feature = "testing")]
    pub(crate) async fn skip_backoff(&self) -> Result<(), Error> {
        self.db().write(skip_backoff).await?;
        self.0.wake(super::core::Wake::Changed);
        Ok(())
    }

    /// Returns a worker of the default consumer, with no handlers yet. The first time that it
    /// handles a provider, it starts with the events that are already stored.
    pub fn worker(&self) -> Worker {
        Worker::new(self.clone(), None)
    }

    /// Returns a worker of a named consumer, so that several handlers can each process the same
    /// events independently.
    ///
    /// Each consumer has its own jobs, retries, ordering and [`once`](Job::once) marks. The worker
    /// [subscribes](Worker::subscribe) the consumer to the providers that it has handlers for. From
    /// then on the consumer gets a job for each of their events, even while no worker runs, until
    /// it is [removed](crate::inbox::Operator::remove_consumer).
    ///
    /// ```
    /// use tower_webhook::delivery::{Identity, Payload, Scope};
    /// use tower_webhook::inbox::{Inbox, Job, JobError, NewEvent};
    ///
    /// async fn handle(job: Job<serde_json::Value>) -> Result<(), JobError> {
    ///     println!("handling {:?}", job.identity().event());
    ///     Ok(())
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let dir = tempfile::tempdir()?;
    /// # let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
    /// let inbox = Inbox::connect(&url).await?;
    /// let ledger = inbox.consumer("ledger").on("acme", handle);
    /// let receipts = inbox.consumer("receipts").on("acme", handle).events(["charge.*"]);
    /// ledger.subscribe().await?;
    /// receipts.subscribe().await?;
    ///
    /// for (name, body) in [("charge.paid", r#"{"charge":1}"#), ("payout.sent", r#"{"payout":2}"#)] {
    ///     let identity = Identity::new().with_event(Some(name));
    ///     inbox.enqueue(NewEvent::new(Scope::new("acme"), Payload::new(body), identity)).await?;
    /// }
    /// assert_eq!(ledger.drain().await?, 2);
    /// assert_eq!(receipts.drain().await?, 1);
    /// # Ok(()) }
    /// ```
    pub fn consumer(&self, name: &str) -> Worker {
        Worker::new(self.clone(), Some(name))
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker")
            .field("consumer", &self.settings.consumer.name())
            .field("providers", &self.settings.handlers.keys())
            .field("concurrency", &self.settings.concurrency)
            .field("retries", &self.settings.retries)
            .finish_non_exhaustive()
    }
}
