use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;

use super::db::{Conn, Row, Sql};
use super::schema::DatabaseId;
use super::{Error, ErrorKind, EventId, Origin, Record, Transaction};
use crate::delivery::{EventKey, Identity, Payload, Scope};

/// One attempt at handling a stored event, read as a `T`.
///
/// A job runs at least once. To book something exactly once, do it in a transaction on the inbox's database:
///
/// ```
/// use tower_webhook::inbox::{Job, JobError};
///
/// #[derive(serde::Deserialize)]
/// struct Paid { id: String, amount: i64 }
///
/// async fn settle(job: Job<Paid>, pool: sqlx::SqlitePool) -> Result<(), JobError> {
///     let Paid { id, amount } = job.event();
///     let mut tx = pool.begin().await?;
///     if job.once(&mut tx, &format!("credit:{id}")).await? {
///         sqlx::query("INSERT INTO ledger VALUES (?, ?)").bind(id).bind(amount).execute(&mut *tx).await?;
///     }
///     job.complete_in(&mut tx).await?;
///     Ok(tx.commit().await?)
/// }
/// ```
pub struct Job<T> {
    event: T,
    context: Context,
}

/// All of a job that does not depend on its type.
pub(super) struct Context {
    pub(super) record: Record,
    pub(super) payload: Payload,
    pub(super) stale: bool,
    /// `None` for a job made by a test.
    pub(super) lease: Option<Arc<Lease>>,
}

/// One attempt's right to finish a job.
pub(super) struct Lease {
    pub(super) id: EventId,
    pub(super) token: i64,
    pub(super) database: DatabaseId,
    /// How long the attempt's transaction may lie idle: longer than a living worker would let the handler run.
    pub(super) longest_idle: Duration,
    /// Whether `complete_in` has succeeded. Its transaction may still have been rolled back.
    pub(super) completed: AtomicBool,
}

impl<T> Job<T> {
    pub(super) fn new(event: T, context: Context) -> Self {
        Self { event, context }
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
        self.context.record.id()
    }

    /// The provider's name, environment and account.
    pub fn scope(&self) -> &Scope {
        self.context.record.scope()
    }

    /// The event's name, subject, time and finality.
    pub fn identity(&self) -> &Identity {
        self.context.record.identity()
    }

    /// How the event reached the inbox.
    pub fn origin(&self) -> Origin {
        self.context.record.origin()
    }

    /// When the event was stored.
    pub fn received_at(&self) -> Timestamp {
        self.context.record.received_at()
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.context.record.attempts()
    }

    /// The body, byte for byte as it came.
    pub fn body(&self) -> &Bytes {
        self.context.payload.body()
    }

    /// The body with the few headers that are kept beside it.
    pub fn payload(&self) -> &Payload {
        &self.context.payload
    }

    /// Whether a strictly newer event of the same subject has been completed.
    ///
    /// Do not let a stale event overwrite a status. It may still have to be booked: a settlement can come after its
    /// refund.
    pub fn is_stale(&self) -> bool {
        self.context.stale
    }

    /// Marks `name` as done in `tx`, and says whether this is the first time.
    ///
    /// Name the business fact, such as `credit:<id>`, since several events can report it. Names are kept for ever,
    /// apart for each provider, environment and account. If `tx` is rolled back, so is the mark.
    ///
    /// On SQLite, make this the transaction's first statement, or begin with `BEGIN IMMEDIATE`: a transaction that
    /// reads first cannot wait for the write lock.
    ///
    /// # Errors
    ///
    /// [`LeaseLost`](ErrorKind::LeaseLost) if the job has been taken over, and
    /// [`WrongDatabase`](ErrorKind::WrongDatabase) if `tx` is not on the inbox's database. It also fails if an
    /// earlier error has ended `tx`.
    pub fn once(&self, tx: &mut impl Transaction, name: &str) -> impl Future<Output = Result<bool, Error>> + Send {
        let mark = EventKey::derive(self.scope(), "once", [name.as_bytes()]);
        mark_once(tx.as_conn(), mark, self.context.lease.as_deref())
    }

    /// Marks the job as done in `tx`, so that it is done if and only if `tx` commits.
    ///
    /// If `tx` then does not commit, the attempt has failed, whatever the handler returns. Under `REPEATABLE READ` or
    /// `SERIALIZABLE`, make this the first statement, or a renewal of the lease can fail the transaction.
    ///
    /// # Errors
    ///
    /// As [`once`](Self::once), and a second call has lost the lease too. Return the error and do not commit.
    pub fn complete_in(&self, tx: &mut impl Transaction) -> impl Future<Output = Result<(), Error>> + Send {
        complete(tx.as_conn(), self.context.lease.as_deref())
    }
}

#[cfg(feature = "testing")]
impl<T: serde::de::DeserializeOwned> Job<T> {
    /// A job that is in no inbox.
    pub(crate) fn unstored(
        event: super::NewEvent,
        attempt: u32,
        stale: bool,
    ) -> Result<Self, crate::delivery::PayloadError> {
        let record = Record::unstored(&event, attempt);
        Ok(Self::new(event.payload.parse()?, Context { record, payload: event.payload, stale, lease: None }))
    }
}

async fn mark_once(mut conn: Conn<'_>, mark: EventKey, lease: Option<&Lease>) -> Result<bool, Error> {
    // One statement that checks as it writes, so that SQLite takes the write lock before it reads.
    let sql = Sql::new("INSERT INTO webhook_once (mark, marked_at) SELECT ?, {now} WHERE").bind(mark);
    let sql = match lease {
        Some(lease) => sql.push("EXISTS (").append(lease.held()).push(")"),
        None => sql.push("true"),
    };
    if !fetch(&mut conn, lease, sql.push("ON CONFLICT (mark) DO NOTHING RETURNING marked_at")).await?.is_empty() {
        return Ok(true);
    }
    match lease {
        Some(lease) if conn.fetch(lease.held()).await?.is_empty() => Err(lease.why_not_held(conn).await?),
        _ => Ok(false),
    }
}

async fn complete(mut conn: Conn<'_>, lease: Option<&Lease>) -> Result<(), Error> {
    let Some(lease) = lease else { return Ok(()) };
    let sql = Sql::new(
        "UPDATE webhook_events SET state = 'done', completed_at = {now}, lease_until = NULL
         WHERE id = ? AND lease = ? AND state = 'running' RETURNING id",
    );
    if fetch(&mut conn, Some(lease), sql.bind(lease.id).bind(lease.token)).await?.is_empty() {
        return Err(lease.why_not_held(conn).await?);
    }
    lease.completed.store(true, Ordering::Relaxed);
    Ok(())
}

/// Runs a statement in the application's transaction, where a missing table means another database.
pub(super) async fn fetch(conn: &mut Conn<'_>, lease: Option<&Lease>, sql: Sql) -> Result<Vec<Row>, Error> {
    conn.guard(lease.map(|lease| lease.longest_idle)).await?;
    conn.fetch(sql).await.map_err(|error| match error.kind() {
        ErrorKind::SchemaOutdated => Error::wrong_database(),
        _ => error,
    })
}

impl Lease {
    fn held(&self) -> Sql {
        Sql::new("SELECT 1 FROM webhook_events WHERE id = ? AND lease = ?").bind(self.id).bind(self.token)
    }

    async fn why_not_held(&self, mut conn: Conn<'_>) -> Result<Error, Error> {
        if DatabaseId::from_rows(&conn.fetch(DatabaseId::query()).await?)? != self.database {
            return Ok(Error::wrong_database());
        }
        Ok(Error::new(ErrorKind::LeaseLost, "this attempt no longer holds the job's lease"))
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
