mod attempt;
mod dispatch;
mod line;
#[cfg(test)]
mod plans;
mod queue;
mod survey;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use self::attempt::Handler;
use self::dispatch::{Dispatcher, Until};
use self::survey::Survey;
use super::backoff::Backoff;
use super::db::CENTURY;
use super::{Error, Inbox, Job, JobError, Record};
use crate::delivery::Environment;

/// Runs the inbox's jobs. Any number of workers, in any number of processes, can share an inbox.
///
/// One job per subject runs at a time, in the order of arrival. A job that is waiting for a retry does not hold up
/// the others of its subject.
#[derive(Clone)]
#[must_use = "a worker does nothing until `run_until` or `drain` is awaited"]
pub struct Worker {
    inbox: Inbox,
    handlers: BTreeMap<String, Handler>,
    settings: Settings,
    on_dead: Option<Arc<DeadHook>>,
}

type DeadHook = dyn Fn(&Record) + Send + Sync;

#[derive(Debug, Clone, Copy)]
struct Settings {
    environment: Option<Environment>,
    concurrency: usize,
    timeout: Duration,
    lease: Duration,
    max_attempts: u32,
    backoff: Backoff,
}

impl Worker {
    pub(super) fn new(inbox: Inbox) -> Self {
        let settings = Settings {
            environment: None,
            concurrency: 16,
            timeout: Duration::from_secs(60),
            lease: Duration::from_secs(30),
            max_attempts: 25,
            backoff: Backoff { first: Duration::from_secs(5), longest: Duration::from_secs(6 * 3600) },
        };
        Self { inbox, handlers: BTreeMap::new(), settings, on_dead: None }
    }

    /// Handles the events of the provider with this name, in place of any earlier handler for it.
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
        self.handlers.insert(provider.to_owned(), Handler::new(handler));
        self
    }

    /// Takes only this environment's events. A worker without the limit warns if it meets both.
    pub fn environment(mut self, environment: Environment) -> Self {
        self.settings.environment = Some(environment);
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

    /// Sets how long after this worker's death its jobs are taken over. The default is 30 s, the least 100 ms.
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
    /// Up to a quarter is taken off each pause at random.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.settings.backoff = Backoff { first, longest };
        self
    }

    /// Calls `hook` when this worker leaves a job dead or parked, so that it needs a person. It must not block.
    ///
    /// A crash can lose a call; [`Inbox::stats`] cannot.
    pub fn on_dead(mut self, hook: impl Fn(&Record) + Send + Sync + 'static) -> Self {
        self.on_dead = Some(Arc::new(hook));
        self
    }

    /// Runs jobs until `shutdown` completes, and then lets those that have started finish.
    ///
    /// It outlasts any failure of the database. If the future is dropped, so are the handlers, and their jobs run
    /// again when their leases end.
    ///
    /// # Errors
    ///
    /// If there is no handler, or the last results could not be recorded. Those jobs will run again.
    pub async fn run_until(self, shutdown: impl Future) -> Result<(), Error> {
        let dispatcher = Dispatcher::new(&self, Until::Shutdown)?;
        tokio::select! {
            result = dispatcher.run(shutdown) => result.map(drop),
            never = Survey::new(&self).repeat() => match never {},
        }
    }

    /// Runs jobs until none is due, and says how many attempts it made. For tests and one-off runs.
    ///
    /// A handler's failure is no error here: look at the job's [`Record`].
    ///
    /// # Errors
    ///
    /// If there is no handler, or the database keeps failing.
    pub async fn drain(&self) -> Result<u64, Error> {
        let attempts = Dispatcher::new(self, Until::Idle)?.run(std::future::pending::<()>()).await?;
        Survey::new(self).take().await?;
        Ok(attempts)
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker")
            .field("providers", &self.handlers.keys())
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
