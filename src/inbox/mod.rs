//! A durable inbox: store each event once, acknowledge it, and let workers do the slow part.
//!
//! ```no_run
//! use axum::{Router, routing::post_service};
//! use tower_webhook::inbox::{Inbox, Job, JobError};
//! use tower_webhook::{Provider, WebhookLayer};
//!
//! # async fn example(provider: Provider) -> Result<(), Box<dyn std::error::Error>> {
//! let inbox = Inbox::connect("sqlite://webhooks.db").await?;
//! let app: Router = Router::new()
//!     .route("/hooks", post_service(inbox.service()))
//!     .route_layer(WebhookLayer::new(provider));
//!
//! async fn handle(job: Job<serde_json::Value>) -> Result<(), JobError> {
//!     println!("event {} is about {:?}", job.id(), job.identity().subject());
//!     Ok(())
//! }
//! inbox.worker().on("acme", handle).run_until(tokio::signal::ctrl_c()).await?;
//! # Ok(()) }
//! ```
//!
//! - [`InboxService`] answers only after the event is committed.
//! - A [`Worker`] runs each stored event as a [`Job`], at least once. [`Job::complete_in`] and [`Job::once`] make
//!   what it writes to the same database happen exactly once.
//! - A [`Reconciler`] asks the provider about subjects whose webhooks do not come.
//! - [`Inbox::list`], [`Inbox::retry`], [`Inbox::stats`] and their neighbours are for operators.

mod backoff;
mod builder;
mod columns;
mod committer;
mod db;
mod error;
mod event;
mod failure;
mod job;
mod operations;
mod reconciler;
mod record;
mod schema;
mod service;
mod store;
mod telemetry;
mod worker;
mod writer;

use std::fmt;
use std::sync::Arc;

pub use builder::InboxBuilder;
pub use db::{Dialect, Pool, Transaction};
pub use error::{Error, ErrorKind};
pub use event::{Enqueued, NewEvent, Origin};
pub use failure::{JobError, PollError};
pub use job::Job;
pub use operations::{Changed, Filter, ProviderStats, Stats};
pub use reconciler::{Poller, Reconciler, Watch};
pub use record::{EventId, Record, State};
pub use service::{InboxService, ResponseFuture};
pub use store::SqlStore;
pub use worker::Worker;

/// Events in a SQL database, each with the state of its job. Cheap to clone.
#[derive(Clone)]
pub struct Inbox(Arc<Shared>);

struct Shared {
    db: db::Db,
    id: schema::DatabaseId,
    writer: writer::Writer,
    /// Rung when this process has made a job due.
    bell: tokio::sync::watch::Sender<()>,
}

impl Inbox {
    /// Connects to `sqlite://path` or `postgres://…`, and creates or upgrades the tables.
    ///
    /// A SQLite file is made on first use, readable by its owner alone. For TLS to PostgreSQL, turn on one of
    /// sqlx's `tls-*` features.
    ///
    /// # Errors
    ///
    /// If the database cannot be reached or migrated, or a newer version of this crate has migrated it.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::builder().connect(url).await
    }

    /// Like [`connect`](Self::connect), on the application's own pool.
    ///
    /// A SQLite database is put in WAL mode, and the connections that the inbox uses are left at
    /// `synchronous = EXTRA`. Give the pool more connections than jobs run at once, or deliveries and the renewal of
    /// leases wait for them. sqlx's default is 10 connections, and a worker's 16 jobs.
    pub async fn connect_pool(pool: impl Pool) -> Result<Self, Error> {
        Self::builder().connect_pool(pool).await
    }

    /// Starts an inbox with other settings than the defaults.
    pub fn builder() -> InboxBuilder {
        InboxBuilder::default()
    }

    /// The service that stores deliveries. It goes inside a [`WebhookLayer`](crate::WebhookLayer).
    pub fn service(&self) -> InboxService {
        InboxService::new(self.clone())
    }

    /// A worker with no handlers yet.
    pub fn worker(&self) -> Worker {
        Worker::new(self.clone())
    }

    /// A reconciler with no pollers yet.
    pub fn reconciler(&self) -> Reconciler {
        Reconciler::new(self.clone())
    }

    /// A store on this database for [`WebhookLayer::deduplicate`](crate::WebhookLayer::deduplicate).
    pub fn dedupe_store(&self) -> SqlStore {
        SqlStore::new(self.db().clone())
    }

    /// Stores an event that did not come as a webhook. Nothing is verified.
    ///
    /// # Errors
    ///
    /// If it was not seen to be committed. Trying again is safe for an event that has a key.
    pub async fn enqueue(&self, event: NewEvent) -> Result<Enqueued, Error> {
        self.0.writer.submit(event)?.await
    }

    /// Stores several events in order, sharing commits, and says what became of each.
    ///
    /// # Errors
    ///
    /// As [`enqueue`](Self::enqueue). Some of them may have been stored.
    pub async fn enqueue_all(&self, events: impl IntoIterator<Item = NewEvent>) -> Result<Vec<Enqueued>, Error> {
        self.0.writer.submit_all(events.into_iter().collect()).await
    }

    /// Closes the pool, even if it is the application's, once its connections are idle.
    pub async fn close(&self) {
        self.db().close().await;
    }

    fn db(&self) -> &db::Db {
        &self.0.db
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("dialect", &self.db().dialect()).finish_non_exhaustive()
    }
}
