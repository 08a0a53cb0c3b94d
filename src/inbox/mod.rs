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
//! - A [`Worker`] runs each stored event as a [`Job`], at least once. [`Job::complete_in`] and
//!   [`Job::once`] make a handler's writes to the same database happen exactly once.
//! - To book money, use [`Worker::on_payment`]. It gets the changes of payments in place of events,
//!   and [`Job::movements`] gives each movement once.
//! - A [`Reconciler`] asks the provider about payments that are in doubt, and subjects whose
//!   webhooks do not come.
//! - [`Inbox::list`], [`Inbox::retry`], [`Inbox::stats`] and [`Inbox::history`] let operators
//!   inspect and repair jobs.
//! - [`Inbox::concerns`] lists what needs a person, and a [`Monitor`] sends alerts about it.
//! - [`Refusals`] keeps requests that failed verification, and [`Inbox::reverify`] recovers the
//!   authentic ones.

mod admin;
mod background;
mod builder;
mod consumers;
mod core;
mod dedupe_store;
mod error;
mod failure;
#[cfg(feature = "forward")]
mod forward;
mod history;
mod ingest;
pub mod json;
mod ledger;
mod monitor;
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

pub use self::admin::{
    AccountHealth, Activity, Changed, Concern, ConcernId, ConcernKind, Count, Erased, ErrorGroup,
    ErrorGroupId, ErrorGroups, EventCount, Export, ExportedEvent, Filter, History, Items, Leftover,
    LeftoverReason, Mute, Operator, Page, Progress, ProviderStats, Resolution, Retention, Severity,
    Stats,
};
pub use self::builder::InboxBuilder;
pub use self::consumers::{ConsumerStatus, EventPattern, Hold, Names, Pause};
pub use self::dedupe_store::SqlStore;
pub use self::error::{Error, ErrorKind};
pub use self::failure::{JobError, PollError};
#[cfg(feature = "forward")]
pub use self::forward::Destination;
pub use self::history::{Action, ActionKind, Attempt, AttemptOutcome, DestinationAnswer};
pub use self::ingest::{Difference, Enqueued, InboxService, Lookalike, LookalikeId, NewEvent};
#[cfg(feature = "api")]
pub(crate) use self::ledger::{
    Aim, CompareError, Comparer, Listed, Observer, SpillMap, compare_daily,
};
pub use self::ledger::{
    Comparison, Discrepancy, DiscrepancyKind, PaymentConcern, PaymentDifference, PaymentFilter,
    PaymentId, Question, Rebuilt, Side, StoredComparison, StoredPayment, StoredReport, Sum, Total,
};
#[cfg(feature = "console")]
pub(crate) use self::ledger::{PaymentHistory, PaymentStep};
#[cfg(feature = "forward")]
pub use self::monitor::AlertChannel;
pub use self::monitor::Monitor;
pub use self::reconcile::{Poller, Reconciler, Watch};
pub use self::record::{EventId, Origin, Record, State};
pub use self::refusals::{Refusal, RefusalId, RefusalLimits, Refusals, Reverified, Reverify};
#[cfg(feature = "postgres")]
pub use self::store::PostgresTransaction;
pub use self::store::{Dialect, Pool, Transaction};
pub use self::worker::{Job, Worker};

use self::core::Core;
use self::store::{Db, Purpose, Tx, statements};
use crate::delivery::EventKey;
use crate::util::BoxFuture;

statements! {
    fn write_nothing() -> ();
}

/// Stores webhook events in SQLite or PostgreSQL, so that they can be acknowledged at once and
/// handled later.
///
/// Route deliveries to its [`service`](Self::service), and handle them with a
/// [`worker`](Self::worker). Each event is stored once, however often it arrives. Clones are cheap,
/// and share their connections.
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
    /// Stores an event that did not come as a webhook. Nothing is verified.
    ///
    /// # Errors
    ///
    /// [`Overloaded`](ErrorKind::Overloaded) if too many events are waiting,
    /// [`Timeout`](ErrorKind::Timeout) if the commit takes too long, and
    /// [`Database`](ErrorKind::Database) if it fails. The event may have been stored all the same,
    /// and trying again is safe if it has a key.
    pub async fn enqueue(&self, event: NewEvent) -> Result<Enqueued, Error> {
        let copy = event.matters_as_duplicate().then(|| event.clone());
        let outcome = self.0.admission.submit(event)?.await?;
        if let (Some(copy), Enqueued::Duplicate) = (copy, outcome) {
            ledger::note_duplicates(&self.0.core, &self.0.admission, vec![copy]).await?;
        }
        Ok(outcome)
    }

    /// Stores several events in order, with shared commits, and returns the outcome of each.
    ///
    /// # Errors
    ///
    /// The same as [`enqueue`](Self::enqueue), at the first event that fails. Some of the events
    /// may have been stored.
    pub async fn enqueue_all(
        &self,
        events: impl IntoIterator<Item = NewEvent>,
    ) -> Result<Vec<Enqueued>, Error> {
        let events: Vec<_> = events.into_iter().collect();
        let copies: Vec<_> = events
            .iter()
            .map(|event| event.matters_as_duplicate().then(|| event.clone()))
            .collect();
        let outcomes = self.0.admission.submit_all(events).await?;
        let duplicates = copies
            .into_iter()
            .zip(&outcomes)
            .filter(|(_, outcome)| **outcome == Enqueued::Duplicate);
        let duplicates = duplicates.filter_map(|(copy, _)| copy).collect();
        ledger::note_duplicates(&self.0.core, &self.0.admission, duplicates)
            .await
            .map(|()| outcomes)
    }

    /// Checks that an event could be stored now, on the connection that deliveries use. It is for a
    /// health check.
    ///
    /// # Errors
    ///
    /// [`Database`](ErrorKind::Database) if the database is gone or read-only, and
    /// [`Timeout`](ErrorKind::Timeout) if it does not answer in two seconds.
    pub async fn ping(&self) -> Result<(), Error> {
        let probe = async {
            let mut tx = self.begin_ingest().await?;
            tx.run(write_nothing()).await?;
            tx.rollback().await
        };
        store::within(Duration::from_secs(2), probe).await
    }

    /// Writes the buffered counts and refusals, and closes the pool once its connections are idle.
    /// It closes a pool given to [`connect_pool`](Self::connect_pool) too.
    pub async fn close(&self) {
        self.0.background.stop.cancel();
        self.flush().await;
        self.db().close().await;
    }

    /// For a dry run: returns true if the event's key is neither in the inbox nor in `foreseen`,
    /// and adds it to `foreseen`.
    pub(crate) async fn would_store(
        &self,
        event: &NewEvent,
        foreseen: &mut HashSet<EventKey>,
    ) -> Result<bool, Error> {
        ingest::would_store(self.db(), event, foreseen).await
    }

    #[inline(never)]
    fn flush(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.0.background.flush())
    }

    async fn begin_ingest(&self) -> Result<Tx, Error> {
        self.db()
            .begin(Purpose::Ingest {
                lock_wait: ingest::LOCK_WAIT,
            })
            .await
    }

    /// Stores an event with whatever else the transaction goes on to do. Once that has committed,
    /// call [`Core::inserted`].
    async fn begin_with_event(&self, event: &NewEvent) -> Result<(Tx, ingest::Batch), Error> {
        let mut tx = self.begin_ingest().await?;
        self.0
            .insert(&mut tx, &[event])
            .await
            .map(|batch| (tx, batch))
    }

    fn db(&self) -> &Db {
        &self.0.db
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox")
            .field("dialect", &self.db().dialect())
            .finish_non_exhaustive()
    }
}
