use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use serde_json::json;

use crate::delivery::{EventKey, Identity, Payload, Scope};
use crate::inbox::store::{Consumer, DatabaseId, GuestOutcome, run_as_guest};
use crate::inbox::{Error, EventId, Origin, Record, Transaction};
use crate::signature::Coverage;

/// One attempt at handling a stored event, read as a `T`.
///
/// A job runs at least once. To do something exactly once, do it in a transaction on the inbox's
/// database. For money, use [`movements`](Job::movements) in place of `once`.
///
/// ```
/// use tower_webhook::inbox::{Job, JobError};
///
/// #[derive(serde::Deserialize)]
/// struct Verified { customer: String }
///
/// async fn welcome(job: Job<Verified>, pool: sqlx::SqlitePool) -> Result<(), JobError> {
///     let Verified { customer } = job.event();
///     let mut tx = pool.begin().await?;
///     if job.once(&mut tx, &format!("welcome:{customer}")).await? {
///         sqlx::query("INSERT INTO outbox VALUES (?)").bind(customer).execute(&mut *tx).await?;
///     }
///     job.complete_in(&mut tx).await?;
///     Ok(tx.commit().await?)
/// }
/// ```
pub struct Job<T> {
    pub(super) event: T,
    pub(super) record: Record,
    pub(super) payload: Payload,
    pub(super) stale: bool,
    /// `None` for a job made by a test.
    pub(super) lease: Option<Arc<JobLease>>,
}

/// One attempt's right to finish a job.
pub(super) struct JobLease {
    pub(super) consumer: Consumer,
    pub(super) event: EventId,
    /// The fencing token: a write that names it takes effect only while the job is still this
    /// attempt's.
    pub(super) token: i64,
    pub(super) database: DatabaseId,
    /// How long the attempt's transaction may stay idle. This is longer than a live worker would
    /// let the handler run.
    pub(super) longest_idle: Duration,
    /// Whether `complete_in` has succeeded. Its transaction may still have been rolled back.
    pub(super) completed: AtomicBool,
}

impl JobLease {
    /// The argument of a statement in the application's transaction.
    fn call(&self) -> serde_json::Value {
        json!({
            "nonce": self.database.as_str(),
            "consumer": self.consumer.as_str(),
            "event_id": i64::from(self.event),
            "lease": self.token,
            "longest_idle_millis": self.longest_idle.as_millis().try_into().unwrap_or(i32::MAX),
        })
    }
}

impl<T> Job<T> {
    pub(crate) fn map<U>(self, convert: impl FnOnce(T) -> U) -> Job<U> {
        let Self {
            event,
            record,
            payload,
            stale,
            lease,
        } = self;
        Job {
            event: convert(event),
            record,
            payload,
            stale,
            lease,
        }
    }

    pub(crate) fn record(&self) -> &Record {
        &self.record
    }

    /// The typed event.
    pub fn event(&self) -> &T {
        &self.event
    }

    /// Takes the typed event.
    pub fn into_event(self) -> T {
        self.event
    }

    /// The event's number in the inbox. The same on every attempt.
    pub fn id(&self) -> EventId {
        self.record.id()
    }

    /// The provider's name, environment and account.
    pub fn scope(&self) -> &Scope {
        self.record.scope()
    }

    /// The event's name, subject, time and finality.
    pub fn identity(&self) -> &Identity {
        self.record.identity()
    }

    /// How the event reached the inbox.
    pub fn origin(&self) -> Origin {
        self.record.origin()
    }

    /// How much of the body the provider's signature covered, as
    /// [`Delivery::coverage`](crate::Delivery::coverage) said.
    ///
    /// `None` if the event did not come as a webhook, or was stored before this was recorded;
    /// [`origin`](Self::origin) tells which.
    pub fn coverage(&self) -> Option<Coverage> {
        self.record.coverage()
    }

    /// When the event was stored.
    pub fn received_at(&self) -> Timestamp {
        self.record.received_at()
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.record.attempts()
    }

    /// The body, byte for byte as it came.
    pub fn body(&self) -> &Bytes {
        self.payload.body()
    }

    /// The body with the few headers that are kept beside it.
    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    /// Whether a strictly newer event of the same subject has been completed.
    ///
    /// Do not let a stale event overwrite a status.
    pub fn is_stale(&self) -> bool {
        self.stale
    }

    /// Marks `name` as done in `tx`, and returns true if this is the first time.
    ///
    /// Name the business fact, such as `welcome:<id>`, since several events can report it. Names
    /// are kept for ever, separately for each consumer, provider, environment and account. If `tx`
    /// is rolled back, so is the mark.
    ///
    /// A mark cannot be undone, as a refund that fails must be. So book money with
    /// [`movements`](Job::movements).
    ///
    /// On SQLite, make this the transaction's first statement, or begin with `BEGIN IMMEDIATE`: a
    /// transaction that reads first cannot wait for the write lock.
    ///
    /// # Errors
    ///
    /// [`LeaseLost`](crate::inbox::ErrorKind::LeaseLost) if this attempt no longer holds the job,
    /// and [`WrongDatabase`](crate::inbox::ErrorKind::WrongDatabase) if `tx` is not on the inbox's
    /// database. [`Database`](crate::inbox::ErrorKind::Database) if the statement fails or an
    /// earlier error has ended `tx`, and [`Config`](crate::inbox::ErrorKind::Config) if a
    /// `PostgresTransaction` returns an unexpected result.
    pub fn once(
        &self,
        tx: &mut impl Transaction,
        name: &str,
    ) -> impl Future<Output = Result<bool, Error>> + Send {
        let lease = self.lease.as_deref();
        let mark = match lease.and_then(|lease| lease.consumer.name()) {
            None => EventKey::derive(self.scope(), "once", [name.as_bytes()]),
            Some(consumer) => EventKey::derive(
                self.scope(),
                "once of consumer",
                [consumer.as_bytes(), name.as_bytes()],
            ),
        };
        // A job that a test made has only a mark.
        let mut call = lease.map(JobLease::call).unwrap_or_default();
        call["mark"] = mark.to_string().into();
        async { Ok(run_as_guest(tx, "mark_once", call).await? == GuestOutcome::Done) }
    }

    /// Marks the job as done in `tx`, so that it is done if and only if `tx` commits.
    ///
    /// If `tx` then does not commit, the attempt has failed, whatever the handler returns. Under
    /// `REPEATABLE READ` or `SERIALIZABLE`, make this the first statement, or a renewal of the
    /// lease can fail the transaction.
    ///
    /// # Errors
    ///
    /// The same as [`once`](Self::once); a second call fails with
    /// [`LeaseLost`](crate::inbox::ErrorKind::LeaseLost). Return the error from the handler, and do
    /// not commit.
    pub fn complete_in(
        &self,
        tx: &mut impl Transaction,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        let lease = self.lease.as_deref();
        async move {
            let Some(lease) = lease else { return Ok(()) };
            if run_as_guest(tx, "complete_job", lease.call()).await? == GuestOutcome::DoneBefore {
                return Err(Error::lease_lost());
            }
            lease.completed.store(true, Ordering::Relaxed);
            Ok(())
        }
    }
}

#[cfg(feature = "testing")]
impl<T: serde::de::DeserializeOwned> Job<T> {
    /// A job that is in no inbox.
    pub(crate) fn unstored(
        event: crate::inbox::NewEvent,
        coverage: Option<Coverage>,
        attempt: u32,
        stale: bool,
    ) -> Result<Self, crate::delivery::PayloadError> {
        let crate::inbox::NewEvent {
            key,
            scope,
            identity,
            origin,
            payload,
            ..
        } = event;
        let id = EventId::from(0);
        let received_at = Timestamp::now();
        let body_size = Some(payload.body().len() as u64);
        let event = crate::inbox::record::StoredEvent {
            id,
            key,
            scope,
            identity,
            origin,
            coverage,
            received_at,
            body_size,
        };
        let record = Record::running(event, Consumer::default(), attempt);
        Ok(Self {
            event: payload.parse()?,
            record,
            payload,
            stale,
            lease: None,
        })
    }
}

/// Leaves out the event, which is the body.
impl<T> fmt::Debug for Job<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job")
            .field("id", &self.id())
            .field("scope", self.scope())
            .field("attempt", &self.attempt())
            .field("stale", &self.is_stale())
            .finish_non_exhaustive()
    }
}
