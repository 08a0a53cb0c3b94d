//! Opens an inbox.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::admin::Tally;
use super::background::Background;
use super::consumers::{Router, Subscriber};
use super::core::Core;
use super::ingest::{Admission, QueueLimits};
use super::ledger::Ledger;
use super::store::{self, Db, IfMissing, columns};
use super::worker::{DispatcherHandle, Limits};
use super::{Error, Inbox, Pool, RefusalLimits, Retention, Shared};
use crate::util::CENTURY;

/// Settings for an [`Inbox`].
///
/// ```
/// use tower_webhook::inbox::{Error, Inbox, InboxBuilder};
///
/// // For a role that may not alter tables.
/// async fn open(url: &str) -> Result<Inbox, Error> {
///     InboxBuilder::check_url(url)?;
///     let missing = Inbox::builder().missing_schema(url).await?;
///     if !missing.is_empty() {
///         eprintln!("have the database's owner run:\n{missing}");
///     }
///     Inbox::builder().existing_only().connect(url).await
/// }
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct InboxBuilder {
    limits: QueueLimits,
    work_limits: Limits,
    if_missing: IfMissing,
    retention: Retention,
    refusal_limits: RefusalLimits,
}

impl Inbox {
    /// Connects to `sqlite://path` or `postgres://…`, and creates or upgrades the tables.
    ///
    /// A SQLite file is made on first use, readable by its owner alone. For TLS to PostgreSQL, turn
    /// on the feature `postgres-tls`.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the URL is invalid or its feature is off, the
    /// SQLite file cannot be created, or PostgreSQL's encoding is unsuitable.
    /// [`SchemaOutdated`](crate::inbox::ErrorKind::SchemaOutdated) if the tables cannot be created
    /// or upgraded, [`SchemaTooNew`](crate::inbox::ErrorKind::SchemaTooNew) if a newer release has
    /// changed them incompatibly, and [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database cannot be reached.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::builder().connect(url).await
    }

    /// Like [`connect`](Self::connect), on the application's own pool.
    ///
    /// Deliveries and workers use a few connections of their own, which are opened with the pool's
    /// settings, so that handlers which fill the pool keep nothing else waiting. A SQLite database
    /// is put in WAL mode. The inbox's slow reads, such as [`stats`](Self::stats), take at most
    /// half of the pool.
    ///
    /// # Errors
    ///
    /// The same as [`connect`](Self::connect), except for the errors about the URL and the SQLite
    /// file.
    pub async fn connect_pool(pool: impl Pool) -> Result<Self, Error> {
        Self::builder().connect_pool(pool).await
    }

    /// Returns a builder, for an inbox with settings other than the defaults.
    pub fn builder() -> InboxBuilder {
        InboxBuilder::default()
    }
}

impl InboxBuilder {
    /// Sets how long a delivery waits for its commit before it is answered 503. The default is 4 s.
    pub fn commit_timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeout = timeout.min(CENTURY);
        self
    }

    /// Sets how many events may wait for a commit; any more are answered 503 at once. The default
    /// is 4,096.
    ///
    /// The bodies of waiting events take at most 256 MiB. Fewer events are admitted while the
    /// database is too slow to store them all within the [timeout](Self::commit_timeout).
    pub fn max_pending(mut self, events: usize) -> Self {
        self.limits.events = events;
        self
    }

    /// Sets how many bytes of bodies all this inbox's workers hold at once. The default is 64 MiB.
    ///
    /// A larger body still runs, when little else does.
    pub fn max_job_bytes(mut self, bytes: usize) -> Self {
        self.work_limits.body_bytes = bytes;
        self
    }

    /// Sets how many requests to destinations this inbox has under way at once, each of which takes
    /// an open file. The default is 384.
    pub fn max_forwards(mut self, requests: usize) -> Self {
        self.work_limits.requests = requests.max(1);
        self
    }

    /// Makes this process remove data that is older than `retention` allows, in small batches. Any
    /// number of replicas may do so at once.
    pub fn retention(self, retention: Retention) -> Self {
        Self { retention, ..self }
    }

    /// Sets how many bytes of [refused requests](crate::inbox::Refusals) are kept. Give every
    /// replica the same limits.
    pub fn refusal_limits(self, refusal_limits: RefusalLimits) -> Self {
        Self {
            refusal_limits,
            ..self
        }
    }

    /// Requires an inbox that exists and is up to date: no file is created and no table changed.
    pub fn existing_only(self) -> Self {
        Self {
            if_missing: IfMissing::Fail,
            ..self
        }
    }

    /// Connects to the database at `url` with these settings. See [`Inbox::connect`].
    ///
    /// # Errors
    ///
    /// The same as [`Inbox::connect`]. With [`existing_only`](Self::existing_only), also
    /// [`Config`](crate::inbox::ErrorKind::Config) if the SQLite file is missing, and
    /// [`SchemaOutdated`](crate::inbox::ErrorKind::SchemaOutdated) if the tables are missing or out
    /// of date.
    pub async fn connect(self, url: &str) -> Result<Inbox, Error> {
        let db = Db::connect(url, self.if_missing).await?;
        self.start(db).await
    }

    /// Opens the inbox on the application's own pool, with these settings. See
    /// [`Inbox::connect_pool`].
    ///
    /// # Errors
    ///
    /// The same as [`Inbox::connect_pool`]. With [`existing_only`](Self::existing_only), also
    /// [`SchemaOutdated`](crate::inbox::ErrorKind::SchemaOutdated) if the tables are missing or out
    /// of date.
    pub async fn connect_pool(self, pool: impl Pool) -> Result<Inbox, Error> {
        self.start(pool.into_db().await?).await
    }

    /// Returns the SQL that would bring the database at `url` up to date, so that a role that may
    /// alter tables can run it. The text is empty if nothing is missing. This call changes nothing.
    ///
    /// The statements are one transaction. On PostgreSQL they give each role the rights on a new
    /// table that it has on `webhook_events`.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the URL cannot be used or the SQLite file is
    /// missing, and [`SchemaTooNew`](crate::inbox::ErrorKind::SchemaTooNew) if a newer release has
    /// changed the tables incompatibly. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn missing_schema(self, url: &str) -> Result<String, Error> {
        let db = Db::connect(url, IfMissing::Fail).await?;
        let missing = store::missing_schema(&db).await;
        db.close().await;
        missing
    }

    /// Checks that `url` could be used, without connecting or creating anything.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if [`connect`](Self::connect) would refuse the
    /// URL.
    pub fn check_url(url: &str) -> Result<(), Error> {
        Db::check_url(url)
    }

    async fn start(self, db: Db) -> Result<Inbox, Error> {
        let id = match self.if_missing {
            IfMissing::Create => store::migrate(&db).await?,
            IfMissing::Fail => store::check_schema(&db).await?,
        };
        let ((wakes, woken), ledger) = (mpsc::unbounded_channel(), Ledger::default());
        let router = Router::default();
        let tally = Tally::default();
        let mappings = ledger.mappings.clone();
        let core = Arc::new(Core {
            db,
            id,
            router,
            mappings,
            tally,
            process: columns::token(),
            wakes,
        });
        let subscriber = Arc::new(Subscriber::new(core.clone()));
        Ok(Inbox(Arc::new(Shared {
            admission: Admission::spawn(core.clone(), self.limits),
            dispatcher: DispatcherHandle::spawn(core.clone(), woken, self.work_limits),
            background: Background::spawn(
                core.clone(),
                subscriber.clone(),
                self.refusal_limits,
                self.retention,
            ),
            log_limit: Default::default(),
            core,
            ledger,
            subscriber,
        })))
    }
}
