//! Workers, and the one [`dispatcher`] that runs the jobs of them all.
//!
//! The dispatcher learns which queues have ready jobs from commits and from a [`survey`]. Each running worker is a
//! [`member`] of it, whose queues take turns in a [`rotation`]. One [`exchange`] with the database records how
//! [`attempt`]s ended and claims more jobs, for all members at once.

mod attempt;
mod budget;
mod causes;
mod circuit_breaker;
mod dispatcher;
mod exchange;
mod gauges;
mod job;
mod member;
mod rotation;
mod survey;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::OptionFuture;
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

#[cfg(feature = "forward")]
pub(crate) use self::attempt::Forwarded;
pub(crate) use self::attempt::{Ending, Handler};
pub(crate) use self::budget::Limits;
pub(crate) use self::causes::Cause;
#[cfg(feature = "forward")]
pub(crate) use self::circuit_breaker::DestinationHealth;
pub(crate) use self::dispatcher::DispatcherHandle;
pub use self::job::Job;
use self::member::Until;
use crate::backoff::Backoff;
use crate::delivery::{Environment, Scope};
use crate::inbox::consumers::{Feed, Interest, RetryOrder, Subscription};
use crate::inbox::store::Consumer;
use crate::inbox::{Error, ErrorKind, Inbox, JobError, Record, ledger};
use crate::util::{CENTURY, lock};

const AFTER_FAILURE: Backoff = Backoff { first: Duration::from_millis(50), longest: Duration::from_secs(1) };

/// Runs your handlers on an inbox's stored events, and retries the jobs that fail.
///
/// A worker serves one consumer, whose jobs any number of workers and processes can share. One job per subject runs at
/// a time, in the order of arrival. A job that is waiting for a retry does not hold up the others of its subject.
/// Accounts take turns, so one with a backlog does not hold up the others.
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
    pub(crate) consumer: Consumer,
    pub(crate) feed: Feed,
    /// Where a consumer of payments starts if it is new.
    pub(crate) start: Option<ledger::Start>,
    handlers: BTreeMap<String, Handler>,
    /// The handler for providers that have none of their own.
    fallback: Option<Handler>,
    filter: EventFilter,
    /// A hash of the URL to which the worker forwards.
    destination: Option<i64>,
    settings: WorkerSettings,
    on_dead: Option<Arc<DeadHook>>,
    /// What is wrong with the calls so far. It is reported at the start.
    mistake: Option<&'static str>,
    /// What this worker or a clone of it has last subscribed to, and when.
    subscribed: Arc<Mutex<Option<Subscribed>>>,
}

type DeadHook = dyn Fn(&Record) + Send + Sync;
type Subscribed = (Arc<Interest>, Timestamp);

/// Which of its providers' events a worker wants. `None` is all.
#[derive(Clone, Default)]
struct EventFilter {
    /// Limits the handler for any provider.
    providers: Option<BTreeSet<String>>,
    accounts: Option<BTreeSet<String>>,
    events: Option<BTreeSet<String>>,
    since: Option<Timestamp>,
}

#[derive(Debug, Clone, Copy)]
struct WorkerSettings {
    /// `None` for both.
    environment: Option<Environment>,
    concurrency: usize,
    timeout: Duration,
    lease: Duration,
    max_attempts: u32,
    backoff: Backoff,
    /// The time between two jobs' starts, under a rate limit.
    spacing: Option<Duration>,
    order: RetryOrder,
}

impl Default for WorkerSettings {
    fn default() -> Self {
        Self {
            environment: Some(Environment::Production),
            concurrency: 16,
            timeout: Duration::from_secs(60),
            lease: Duration::from_secs(30),
            max_attempts: 25,
            backoff: Backoff { first: Duration::from_secs(5), longest: Duration::from_secs(6 * 3600) },
            spacing: None,
            order: RetryOrder::Overtaking,
        }
    }
}

impl Worker {
    /// `name` is `None` for the default consumer.
    pub(crate) fn new(inbox: Inbox, name: Option<&str>) -> Self {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let is_valid = name.is_none_or(|name| (1..=64).contains(&name.len()) && name.bytes().all(is_plain));
        Self {
            inbox,
            consumer: Consumer::named(name.unwrap_or_default()),
            feed: Feed::Events,
            start: None,
            handlers: BTreeMap::new(),
            fallback: None,
            filter: EventFilter::default(),
            destination: None,
            settings: WorkerSettings::default(),
            on_dead: None,
            mistake: (!is_valid).then_some("a consumer's name must be 1 to 64 letters, digits, `-`, `_` and `.`"),
            subscribed: Arc::default(),
        }
    }

    /// A worker of the inbox's own, with one handler for every provider.
    pub(crate) fn built_in(inbox: Inbox, consumer: Consumer, handler: Handler, concurrency: usize) -> Self {
        let settings = WorkerSettings { concurrency, ..WorkerSettings::default() };
        Self { consumer, fallback: Some(handler), settings, ..Self::new(inbox, None) }
    }

    /// Keeps a built-in worker from the jobs of other providers.
    #[cfg(feature = "api")]
    pub(crate) fn only_for(mut self, provider: &str) -> Self {
        self.handlers.extend(self.fallback.take().map(|handler| (provider.to_owned(), handler)));
        self
    }

    pub(crate) fn fed_with(self, feed: Feed) -> Self {
        Self { feed, ..self }
    }

    pub(crate) fn chosen_providers(&self) -> Option<&BTreeSet<String>> {
        self.filter.providers.as_ref()
    }

    pub(crate) fn lease_time(&self) -> Duration {
        self.settings.lease
    }

    pub(crate) fn environments(&self) -> Vec<Environment> {
        self.settings.environment.map_or(vec![Environment::Production, Environment::Sandbox], |only| vec![only])
    }

    fn refuse_if_replaced(&mut self, replaced: Option<Handler>) {
        if replaced.is_some() {
            self.mistake =
                Some("a provider has two handlers; for both to get every event, give each its own `Inbox::consumer`");
        }
    }

    /// Handles the events of the provider with this name. A second handler for it is an error at the start.
    ///
    /// The name is that of [`Scope::provider`](crate::delivery::Scope::provider): it has hyphens where a preset's
    /// module has underscores, and is the same in the sandbox.
    ///
    /// An event whose body does not fit `T` is parked, and `handler` is not called.
    pub fn on<T, F, Fut>(mut self, provider: &str, handler: F) -> Self
    where
        T: DeserializeOwned,
        F: Fn(Job<T>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), JobError>> + Send + 'static,
    {
        let replaced = self.handlers.insert(provider.to_owned(), Handler::new(handler));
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
        let replaced = self.fallback.replace(Handler::new(handler));
        self.refuse_if_replaced(replaced);
        self
    }

    /// Makes `handler`, which posts to `destination`, the only one. It gets the unparsed events of every provider.
    #[cfg(feature = "forward")]
    pub(crate) fn only_handler(mut self, destination: i64, handler: Handler) -> Self {
        self.handlers.clear();
        self.fallback = Some(handler);
        self.destination = Some(destination);
        self
    }

    /// Limits a consumer that forwards, or that has [`on_any`](Self::on_any), to these providers. Providers with
    /// a handler of their own stay subscribed too.
    pub fn providers(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.filter.providers = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Subscribes the consumer to these accounts' events alone. An empty name means the events with no account.
    pub fn accounts(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.filter.accounts = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Subscribes the consumer only to the events with these names. A name that ends in `*`, such as `charge.*`,
    /// matches by prefix. A batch matches if any of its items does.
    pub fn events(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.filter.events = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Starts the consumer with the events received from `time` on, if they still have their bodies. The default is now
    /// for a named consumer, and the beginning for the default one. This changes nothing for a provider that the
    /// consumer has subscribed to before.
    pub fn since(mut self, time: Timestamp) -> Self {
        self.filter.since = Some(time);
        self
    }

    /// Starts at most `jobs` in `period`, evenly spaced, over all the consumer's workers that have a limit.
    pub fn rate_limit(mut self, jobs: u32, period: Duration) -> Self {
        self.settings.spacing = Some((period / jobs.max(1)).clamp(Duration::from_micros(1), CENTURY));
        self
    }

    /// Makes a job wait while an earlier job of its subject is waiting for a retry. A dead or parked job blocks
    /// nothing. Set this on all the consumer's workers.
    pub fn strict_order(mut self) -> Self {
        self.settings.order = RetryOrder::Strict;
        self
    }

    /// Takes this environment's events alone. The default is production, so that no test event is booked.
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
        self.settings.concurrency = jobs.clamp(1, 1024);
        self
    }

    /// Sets how long a handler may take before it is dropped and the attempt fails. The default is 60 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Sets how long after this worker's death its jobs are taken over. The default is 30 s, and the minimum 100 ms.
    ///
    /// A living worker renews its leases, so a job may take longer than this.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.lease = lease.clamp(Duration::from_millis(100), CENTURY);
        self
    }

    /// Sets after how many attempts a job is dead. The default is 25, which take about three days.
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        self.settings.max_attempts = attempts;
        self
    }

    /// Sets the pause after the first failure, which doubles up to `longest`. The defaults are 5 s and 6 h.
    ///
    /// Jitter shortens each pause by up to a quarter.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.settings.backoff = Backoff { first, longest };
        self
    }

    /// Calls `hook` when this worker leaves a job dead or parked, so that you can alert a person. The hook must not
    /// block.
    ///
    /// A crash can lose a call of the hook, so monitor [`Inbox::stats`] too.
    pub fn on_dead(mut self, hook: impl Fn(&Record) + Send + Sync + 'static) -> Self {
        self.on_dead = Some(Arc::new(hook));
        self
    }

    /// Stores the worker's subscriptions, so that its consumer gets a job for each event from now on, running or not.
    ///
    /// Running the worker subscribes too. For a named consumer, await this before the server accepts webhooks, so that
    /// it misses no event. The default consumer misses none either way.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the worker has no handler or two for one provider, the consumer's
    /// name is not 1 to 64 ASCII letters, digits, `-`, `_` and `.`, a list of providers, accounts or events is empty,
    /// or the default consumer forwards. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn subscribe(&self) -> Result<(), Error> {
        self.inbox.subscribe_all(std::slice::from_ref(self)).await
    }

    /// Runs jobs until `shutdown` completes, and then lets those that have started finish.
    ///
    /// The worker keeps running through database failures. If this future is dropped, so are the handlers, and their
    /// jobs run again when their leases expire.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) at the start, for the reasons that [`subscribe`](Self::subscribe)
    /// gives. [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the
    /// last results cannot be recorded at shutdown; those jobs will run again.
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
        let readers = (self.feed == Feed::Changes).then(|| ledger::run_readers(&self, &stop));
        let work = async {
            let _stop = stop.drop_guard_ref();
            self.run_subscribed(subscribed, shutdown).await
        };
        tokio::join!(work, OptionFuture::from(readers)).0
    }

    /// Like [`run_until`](Self::run_until), for a worker that needs no other beside it.
    pub(crate) async fn run_alone(self, stop: &CancellationToken) -> Result<(), Error> {
        let Some(subscribed) = stop.run_until_cancelled(self.subscribe_eventually()).await else { return Ok(()) };
        self.run_subscribed(subscribed?, stop.cancelled()).await
    }

    async fn run_subscribed(
        &self,
        (interest, in_force): Subscribed,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let hold = self.inbox.0.subscriber.hold(interest, in_force);
        let result = self.inbox.0.dispatcher.run(self.clone(), Until::Shutdown, shutdown).await;
        tokio::join!(hold.release(), self.inbox.flush());
        result.map(drop)
    }

    /// Runs jobs until none is due, and returns how many attempts it made. Use it in tests and one-off runs.
    ///
    /// A handler's failure is no error here: look at the job's [`Record`].
    ///
    /// # Errors
    ///
    /// The same as [`subscribe`](Self::subscribe). Once the worker has started, the database is tried three times before
    /// its failure is returned.
    pub async fn drain(&self) -> Result<u64, Error> {
        self.subscribe().await?;
        if self.feed == Feed::Changes {
            ledger::drain_readers(self).await?;
        }
        let attempts = self.run_until_idle().await?;
        self.inbox.flush().await;
        self.inbox.0.dispatcher.gauges.update(self.inbox.db(), &[Arc::new(self.clone())]).await?;
        Ok(attempts)
    }

    pub(crate) async fn run_until_idle(&self) -> Result<u64, Error> {
        self.inbox.0.dispatcher.run(self.clone(), Until::Idle, std::future::pending()).await
    }

    fn handler_for(&self, provider: &str) -> Option<&Handler> {
        self.handlers.get(provider).or(self.fallback.as_ref())
    }

    /// Whether the worker runs this scope's jobs. Its filter decides only which events get one.
    fn serves(&self, scope: &Scope) -> bool {
        self.handler_for(scope.provider()).is_some()
            && (self.feed == Feed::Reports || self.settings.environment.is_none_or(|own| own == scope.environment()))
    }

    pub(crate) fn interest(&self) -> Result<Interest, Error> {
        let EventFilter { providers, accounts, events, since } = &self.filter;
        let problem = if self.handlers.is_empty() && self.fallback.is_none() {
            Some("the worker has no handler; call `on` first")
        } else if self.destination.is_some() && self.consumer.name().is_none() {
            Some("`forward` needs a named `Inbox::consumer`")
        } else if self.feed == Feed::Changes && self.consumer.name().is_none() {
            Some("a worker of payments needs a named `Inbox::consumer`")
        } else if self.feed == Feed::Changes && (!self.handlers.is_empty() || events.is_some() || since.is_some()) {
            Some("a worker of payments takes no handler of events, no names of events and no `since`")
        } else if self.feed != Feed::Changes && self.start.is_some() {
            Some("only a worker of payments can start from the beginning or take over; one of events has `since`")
        } else if [providers, accounts, events].into_iter().flatten().any(BTreeSet::is_empty) {
            Some("a list of providers, accounts or events is empty")
        } else {
            None
        };
        if let Some(problem) = self.mistake.or(problem) {
            return Err(Error::config(problem));
        }
        let providers: BTreeSet<_> = match (&self.fallback, providers) {
            (Some(_), None) => [None].into(),
            (fallback, chosen) => self
                .handlers
                .keys()
                .chain(fallback.as_ref().and(chosen.as_ref()).into_iter().flatten())
                .map(Some)
                .collect(),
        };
        let environments = self.environments();
        let subscription = |provider: Option<&String>, environment| Subscription {
            consumer: self.consumer.clone(),
            feed: self.feed,
            provider: provider.cloned(),
            environment,
            accounts: accounts.clone(),
            events: events.clone().unwrap_or_else(|| ["*".to_owned()].into()),
            destination: self.destination,
        };
        let subscriptions = providers
            .iter()
            .flat_map(|&provider| environments.iter().map(move |&environment| subscription(provider, environment)));
        Ok(Interest {
            consumer: self.consumer.clone(),
            subscriptions: subscriptions.collect(),
            since: *since,
            order: self.settings.order,
        })
    }

    /// Subscribes unless the worker has already, and keeps trying while the database fails.
    async fn subscribe_eventually(&self) -> Result<Subscribed, Error> {
        let (interest, mut failures) = (self.interest()?, 0_u32);
        loop {
            if let Some(subscribed) = lock(&self.subscribed).take_if(|(known, _)| **known == interest) {
                return Ok(subscribed);
            }
            if let Err(error) = self.subscribe().await {
                if error.kind() == ErrorKind::Config {
                    return Err(error);
                }
                failures = failures.saturating_add(1);
                warn_of_failure(&error, failures);
                sleep(AFTER_FAILURE.after(failures)).await;
            }
        }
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
        self.0.notifier.wake(super::notifier::Wake::Changed);
        Ok(())
    }

    /// Like [`Worker::subscribe`] for several workers, in one transaction. An event that moves from one consumer's
    /// filter to another's then reaches exactly one of them.
    ///
    /// # Errors
    ///
    /// The same as [`Worker::subscribe`]. If one worker is refused, none subscribes.
    pub async fn subscribe_all(&self, workers: &[Worker]) -> Result<(), Error> {
        let interest = |worker: &Worker| worker.interest().map(Arc::new);
        let mut interests = workers.iter().map(interest).collect::<Result<Vec<_>, _>>()?;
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

fn warn_of_failure(error: &Error, failures: u32) {
    if failures.is_power_of_two() {
        tracing::warn!(%error, failures, "the worker could not use the database; trying again");
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker")
            .field("consumer", &self.consumer.name())
            .field("providers", &self.handlers.keys())
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
