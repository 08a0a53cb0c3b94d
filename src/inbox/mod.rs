//! A durable inbox: store each event once, acknowledge it, and let workers do the slow part.
//!
//! ```
//! use axum::{Router, routing::post_service};
//! use tower::ServiceExt;
//! use tower_webhook::inbox::{Inbox, Job, JobError};
//! use tower_webhook::{WebhookLayer, providers::paystack, testing::Sender};
//!
//! async fn handle(job: Job<paystack::Event>) -> Result<(), JobError> {
//!     println!("event {} is about {:?}", job.id(), job.identity().subject());
//!     Ok(())
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! # let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
//! let sender = Sender::new(paystack::PRESET)?; // plays the provider
//! let inbox = Inbox::connect(&url).await?; // such as "sqlite://webhooks.db"
//! let app: Router = Router::new()
//!     .route("/hooks", post_service(inbox.service()))
//!     .route_layer(WebhookLayer::new(sender.provider()));
//!
//! let response = app.oneshot(sender.request("charge.success", "/hooks")?).await?;
//! assert_eq!(response.status(), 200);
//!
//! // A server calls `run_until(shutdown)` in place of `drain()`.
//! let attempts = inbox.worker().on("paystack", handle).drain().await?;
//! assert_eq!(attempts, 1);
//! # Ok(()) }
//! ```
//!
//! - [`InboxService`] answers only after the event is committed.
//! - A [`Worker`] runs each stored event as a [`Job`], at least once. [`Job::complete_in`] and [`Job::once`] make
//!   a handler's writes to the same database happen exactly once.
//! - To book money, use [`Worker::on_payment`]. It gets the changes of payments in place of events, and
//!   [`Job::movements`] gives each movement once.
//! - A [`Reconciler`] asks the provider about payments that are in doubt, and subjects whose webhooks do not come.
//! - [`Inbox::list`], [`Inbox::retry`], [`Inbox::stats`] and [`Inbox::history`] let operators inspect and repair jobs.
//! - [`Inbox::concerns`] lists what needs a person, and a [`Monitor`] sends alerts about it.
//! - [`Refusals`] keeps requests that failed verification, and [`Inbox::reverify`] recovers the authentic ones.

mod admin;
mod background;
mod builder;
mod consumers;
mod dedupe_store;
mod error;
mod failure;
#[cfg(feature = "forward")]
mod forward;
mod ingest;
pub mod json;
mod ledger;
mod monitor;
mod notifier;
mod reconcile;
mod record;
mod refusals;
mod store;
mod telemetry;
mod worker;

use std::collections::HashSet;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

pub use admin::{
    AccountHealth, Action, ActionKind, Activity, Attempt, AttemptOutcome, Changed, Count, DestinationAnswer, Erased,
    ErrorGroup, ErrorGroupId, ErrorGroups, EventCount, Export, ExportedEvent, Filter, History, Leftover,
    LeftoverReason, Operator, Page, Progress, ProviderStats, Resolution, Retention, Stats,
};
pub use admin::{Concern, ConcernId, ConcernKind, Items, Mute, Severity};
pub use builder::InboxBuilder;
pub use consumers::{ConsumerStatus, Hold, Names, Pause};
pub use dedupe_store::SqlStore;
pub use error::{Error, ErrorKind};
pub use failure::{JobError, PollError};
#[cfg(feature = "forward")]
pub use forward::Destination;
pub use ingest::{Difference, Enqueued, InboxService, Lookalike, LookalikeId, NewEvent, Origin, ResponseFuture};
#[cfg(feature = "api")]
pub(crate) use ledger::{Aim, CompareError, Comparer, Listed, Observer, SpillMap, compare_daily};
pub use ledger::{
    Comparison, Discrepancy, DiscrepancyKind, PaymentConcern, PaymentDifference, PaymentFilter, PaymentHistory,
    PaymentId, PaymentPage, PaymentStep, Question, Rebuilt, Side, StoredComparison, StoredPayment, StoredReport, Sum,
    Total,
};
#[cfg(feature = "forward")]
pub use monitor::AlertChannel;
pub use monitor::Monitor;
pub use reconcile::{Poller, Reconciler, Watch};
pub use record::{EventId, Record, State};
pub use refusals::{Refusal, RefusalId, RefusalLimits, Refusals, Reverified, Reverify};
#[cfg(feature = "postgres")]
pub use store::PostgresTransaction;
pub use store::{Dialect, Pool, Transaction};
pub use worker::{Job, Worker};

use self::store::{Db, Purpose, Tx};
use crate::delivery::EventKey;
use crate::util::BoxFuture;

/// Stores webhook events in SQLite or PostgreSQL, so that they can be acknowledged at once and handled later.
///
/// Route deliveries to its [`service`](Self::service), and handle them with a [`worker`](Self::worker). Each event is
/// stored once, however often it arrives. Clones are cheap, and share their connections.
///
/// ```
/// use tower_webhook::delivery::{Identity, Payload, Scope};
/// use tower_webhook::inbox::{Enqueued, Inbox, NewEvent, State};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// # let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
/// let inbox = Inbox::connect(&url).await?; // such as "sqlite://webhooks.db"
/// let event = NewEvent::new(Scope::new("acme"), Payload::new(r#"{"order":77}"#), Identity::new());
///
/// assert!(matches!(inbox.enqueue(event.clone()).await?, Enqueued::Stored(_)));
/// assert_eq!(inbox.enqueue(event).await?, Enqueued::Duplicate);
/// assert_eq!(inbox.stats().await?.jobs(State::Unrouted), 1); // until a worker subscribes
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Inbox(Arc<Shared>);

/// What all parts of an inbox work with. Its tasks hold only this, so they end when the last [`Inbox`] is dropped.
struct Core {
    db: Db,
    id: store::DatabaseId,
    router: consumers::Router,
    notifier: notifier::Notifier,
    mappings: ingest::SharedMappings,
}

struct Shared {
    core: Arc<Core>,
    admission: ingest::Admission,
    log_limit: crate::layer::LogLimit,
    subscriber: Arc<consumers::Subscriber>,
    dispatcher: worker::DispatcherHandle,
    background: Arc<background::Background>,
    ledger: ledger::Ledger,
}

impl Deref for Shared {
    type Target = Core;

    fn deref(&self) -> &Core {
        &self.core
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.background.stop.cancel();
    }
}

impl Inbox {
    /// Connects to `sqlite://path` or `postgres://…`, and creates or upgrades the tables.
    ///
    /// A SQLite file is made on first use, readable by its owner alone. For TLS to PostgreSQL, turn on the
    /// feature `postgres-tls`.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config) if the URL is invalid or its feature is off, the SQLite file cannot be created, or
    /// PostgreSQL's encoding is unsuitable. [`SchemaOutdated`](ErrorKind::SchemaOutdated) if the tables cannot be
    /// created or upgraded, [`SchemaTooNew`](ErrorKind::SchemaTooNew) if a newer release has changed them incompatibly,
    /// and [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database cannot be reached.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::builder().connect(url).await
    }

    /// Like [`connect`](Self::connect), on the application's own pool.
    ///
    /// Deliveries and workers use a few connections of their own, which are opened with the pool's settings, so that
    /// handlers which fill the pool keep nothing else waiting. A SQLite database is put in WAL mode. The inbox's slow
    /// reads, such as [`stats`](Self::stats), take at most half of the pool.
    ///
    /// # Errors
    ///
    /// The same as [`connect`](Self::connect), except for the errors about the URL and the SQLite file.
    pub async fn connect_pool(pool: impl Pool) -> Result<Self, Error> {
        Self::builder().connect_pool(pool).await
    }

    /// Returns a builder, for an inbox with settings other than the defaults.
    pub fn builder() -> InboxBuilder {
        InboxBuilder::default()
    }

    /// The service that stores deliveries. It goes inside a [`WebhookLayer`](crate::WebhookLayer).
    pub fn service(&self) -> InboxService {
        InboxService::new(self.clone())
    }

    /// Returns a worker of the default consumer, with no handlers yet. The first time that it handles a provider, it
    /// starts with the events that are already stored.
    pub fn worker(&self) -> Worker {
        Worker::new(self.clone(), None)
    }

    /// Returns a worker of a named consumer, so that several handlers can each process the same events independently.
    ///
    /// Each consumer has its own jobs, retries, ordering and [`once`](Job::once) marks. The worker
    /// [subscribes](Worker::subscribe) the consumer to the providers that it has handlers for. From then on the
    /// consumer gets a job for each of their events, even while no worker runs, until it is
    /// [removed](Operator::remove_consumer).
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

    /// A reconciler with no pollers yet.
    pub fn reconciler(&self) -> Reconciler {
        Reconciler::new(self.clone())
    }

    /// A store on this database for [`WebhookLayer::deduplicate`](crate::WebhookLayer::deduplicate).
    pub fn dedupe_store(&self) -> SqlStore {
        SqlStore::new(self.db().clone(), self.0.id.clone())
    }

    /// Stores an event that did not come as a webhook. Nothing is verified.
    ///
    /// # Errors
    ///
    /// [`Overloaded`](ErrorKind::Overloaded) if too many events are waiting, [`Timeout`](ErrorKind::Timeout) if the
    /// commit takes too long, and [`Database`](ErrorKind::Database) if it fails. The event may have been stored all the
    /// same, and trying again is safe if it has a key.
    pub async fn enqueue(&self, event: NewEvent) -> Result<Enqueued, Error> {
        let copy = event.matters_as_duplicate().then(|| event.clone());
        let outcome = self.0.admission.submit(event)?.await?;
        if let (Some(copy), Enqueued::Duplicate) = (copy, outcome) {
            ledger::note_duplicates(self, vec![copy]).await?;
        }
        Ok(outcome)
    }

    /// Stores several events in order, with shared commits, and returns the outcome of each.
    ///
    /// # Errors
    ///
    /// The same as [`enqueue`](Self::enqueue), at the first event that fails. Some of the events may have been stored.
    pub async fn enqueue_all(&self, events: impl IntoIterator<Item = NewEvent>) -> Result<Vec<Enqueued>, Error> {
        let events: Vec<_> = events.into_iter().collect();
        let copies: Vec<_> = events.iter().map(|event| event.matters_as_duplicate().then(|| event.clone())).collect();
        let outcomes = self.0.admission.submit_all(events).await?;
        let duplicates = copies.into_iter().zip(&outcomes).filter(|(_, outcome)| **outcome == Enqueued::Duplicate);
        let duplicates = duplicates.filter_map(|(copy, _)| copy).collect();
        ledger::note_duplicates(self, duplicates).await.map(|()| outcomes)
    }

    /// Checks that an event could be stored now, on the connection that deliveries use. It is for a health check.
    ///
    /// # Errors
    ///
    /// [`Database`](ErrorKind::Database) if the database is gone or read-only, and [`Timeout`](ErrorKind::Timeout) if
    /// it does not answer in two seconds.
    pub async fn ping(&self) -> Result<(), Error> {
        let probe = async {
            let mut tx = self.begin_ingest().await?;
            tx.run(ingest::write_nothing()).await?;
            tx.rollback().await
        };
        store::within(Duration::from_secs(2), probe).await
    }

    /// Writes the buffered counts and refusals, and closes the pool once its connections are idle. It closes a pool
    /// given to [`connect_pool`](Self::connect_pool) too.
    pub async fn close(&self) {
        self.0.background.stop.cancel();
        self.flush().await;
        self.db().close().await;
    }

    /// For a dry run: returns true if the event's key is neither in the inbox nor in `foreseen`, and adds it to
    /// `foreseen`.
    pub(crate) async fn would_store(&self, event: &NewEvent, foreseen: &mut HashSet<EventKey>) -> Result<bool, Error> {
        ingest::would_store(self.db(), event, foreseen).await
    }

    #[inline(never)]
    fn flush(&self) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            self.0.background.flush().await;
        })
    }

    async fn begin_ingest(&self) -> Result<Tx, Error> {
        self.db().begin(Purpose::Ingest { lock_wait: ingest::LOCK_WAIT }).await
    }

    /// Stores an event with whatever else the transaction goes on to do. Once that has committed, tell the notifier.
    async fn begin_with_event(&self, event: &NewEvent) -> Result<(Tx, ingest::Batch), Error> {
        let mut tx = self.begin_ingest().await?;
        self.0.insert(&mut tx, &[event]).await.map(|batch| (tx, batch))
    }

    fn db(&self) -> &Db {
        &self.0.db
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("dialect", &self.db().dialect()).finish_non_exhaustive()
    }
}
