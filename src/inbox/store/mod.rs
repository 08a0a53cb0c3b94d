//! SQLite and PostgreSQL behind one interface of typed calls. [`query`] says how statements are written.

pub(crate) mod columns;
mod guest;
mod id;
mod migrate;
#[cfg(feature = "postgres")]
mod postgres;
mod query;
mod queue;
mod row;
#[cfg(feature = "sqlite")]
mod sqlite;
pub(crate) mod text;
mod value;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use guest::Guest;
pub use guest::Transaction;
pub(crate) use guest::{GuestOutcome, run_as_guest};
pub(crate) use id::row_id;
pub(crate) use migrate::{DatabaseId, check_schema, migrate, missing_schema, retrying};
#[cfg(feature = "postgres")]
pub use postgres::PostgresTransaction;
pub(crate) use query::{Query, statements};
pub(crate) use queue::{Consumer, Line, Queue};
pub(crate) use row::{Column, FromRow, Row, from_column, rows};
pub(crate) use value::{Argument, Bind, Item, Kind, ToValue, Value, parameters, to_value};

use super::{Error, ErrorKind};

/// The kinds of database that can hold an inbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// SQLite, which is built in: 3.51.3 or later.
    Sqlite,
    /// PostgreSQL.
    Postgres,
}

impl Dialect {
    /// The kind of database that `url` names.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config) if the scheme is none of `sqlite:`, `postgres:` and `postgresql:`.
    pub fn from_url(url: &str) -> Result<Self, Error> {
        match url.split_once(':') {
            Some(("sqlite", _)) => Ok(Self::Sqlite),
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres),
            _ => Err(Error::config("a database URL starts with sqlite:// or postgres://")),
        }
    }
}

/// The application's pool: sqlx 0.9's `SqlitePool` or `PgPool`.
///
/// This trait is sealed.
#[expect(private_bounds, reason = "the private supertrait is the seal")]
pub trait Pool: IntoDb + Send {}

pub(crate) trait IntoDb {
    fn into_db(self) -> impl Future<Output = Result<Db, Error>> + Send;
}

/// What to do about a database file that does not exist.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum IfMissing {
    Create,
    Fail,
}

#[derive(Clone)]
pub(crate) struct Db {
    dialect: Dialect,
    pools: Pools,
    /// Operators' reads can be slow, so they get only some of the connections.
    slow_reads: Arc<Semaphore>,
}

/// What a transaction is for, which decides its connection and how long it waits for a lock.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// Storing events. It has connections of its own, and waits at most `lock_wait` for a locked row.
    Ingest {
        lock_wait: Duration,
    },
    /// The dispatcher's exchange. On PostgreSQL it is one statement, with no round trip to begin or commit.
    Exchange,
    /// The dispatcher's other writes, on its connections.
    Dispatch,
    /// The dispatcher's reads, on its connections.
    Load,
    /// Changing subscriptions. No event is stored beside it, so its time divides those before from those after.
    Reroute,
    Write,
    /// Reading by index, whatever the statistics say. On SQLite this takes no lock.
    Read,
    /// Reading much of a table, by whatever plan suits it.
    Report,
}

/// What another process has done to the database, as far as that can be told.
pub(crate) enum News {
    /// The text of a notification.
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    Said(String),
    Changed,
}

#[derive(Clone)]
enum Pools {
    #[cfg(feature = "sqlite")]
    Sqlite(sqlite::Pools),
    #[cfg(feature = "postgres")]
    Postgres(postgres::Pools),
}

/// A transaction of the inbox's own. Its commit is synced; dropping it rolls it back.
pub(crate) struct Tx {
    dialect: Dialect,
    conn: Conn,
    now: Timestamp,
    /// Known where it costs no statement of its own.
    routing_version: Option<i64>,
}

enum Conn {
    #[cfg(feature = "sqlite")]
    Sqlite(sqlite::Conn),
    #[cfg(feature = "postgres")]
    Postgres(postgres::Conn),
}

/// Runs `$body` on whichever variant `$value` is.
macro_rules! either {
    ($type:ident, $value:expr, |$inner:ident| $body:expr) => {
        match $value {
            #[cfg(feature = "sqlite")]
            $type::Sqlite($inner) => $body,
            #[cfg(feature = "postgres")]
            $type::Postgres($inner) => $body,
        }
    };
}
use either;

statements! {
    fn routing_version() -> i64;
    fn advisory_lock(number: i64) -> ();
}

impl Db {
    #[cfg_attr(not(feature = "sqlite"), expect(unused_variables))]
    pub(crate) async fn connect(url: &str, if_missing: IfMissing) -> Result<Self, Error> {
        match Dialect::from_url(url)? {
            #[cfg(feature = "sqlite")]
            Dialect::Sqlite => sqlite::connect(url, if_missing).await,
            #[cfg(feature = "postgres")]
            Dialect::Postgres => postgres::connect(url).await,
            #[cfg(not(all(feature = "sqlite", feature = "postgres")))]
            dialect => Err(feature_is_off(dialect)),
        }
    }

    pub(crate) fn check_url(url: &str) -> Result<(), Error> {
        match Dialect::from_url(url)? {
            #[cfg(feature = "sqlite")]
            Dialect::Sqlite => sqlite::parse(url).map(drop),
            #[cfg(feature = "postgres")]
            Dialect::Postgres => postgres::check_url(url),
            #[cfg(not(all(feature = "sqlite", feature = "postgres")))]
            dialect => Err(feature_is_off(dialect)),
        }
    }

    /// `connections` is the size of the pool that serves operators.
    fn new(dialect: Dialect, connections: u32, pools: Pools) -> Self {
        let slow_reads = (connections as usize / 2).clamp(1, Semaphore::MAX_PERMITS);
        Self { dialect, pools, slow_reads: Arc::new(Semaphore::new(slow_reads)) }
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect
    }

    pub(crate) async fn begin(&self, purpose: Purpose) -> Result<Tx, Error> {
        either!(Pools, &self.pools, |pools| pools.begin(purpose).await).map_err(failed)
    }

    /// Runs one statement in a transaction of its own. `query` is given the database's time.
    pub(crate) async fn run<R: FromRow>(
        &self,
        purpose: Purpose,
        query: impl FnOnce(Timestamp) -> Query<R>,
    ) -> Result<Vec<R>, Error> {
        let mut tx = self.begin(purpose).await?;
        let rows = tx.all(query(tx.now())).await?;
        tx.commit().await.map(|()| rows)
    }

    pub(crate) async fn read<R: FromRow>(&self, query: Query<R>) -> Result<Vec<R>, Error> {
        if query.is_on_nothing() { Ok(Vec::new()) } else { self.run(Purpose::Read, |_| query).await }
    }

    pub(crate) async fn write<R: FromRow>(&self, query: impl FnOnce(Timestamp) -> Query<R>) -> Result<Vec<R>, Error> {
        self.run(Purpose::Write, query).await
    }

    /// Like [`read`](Self::read), for an operator. Such reads use at most half of the connections.
    pub(crate) async fn browse<R: FromRow>(&self, query: Query<R>) -> Result<Vec<R>, Error> {
        let _permit = self.slow_reads.acquire().await;
        self.read(query).await
    }

    /// Like [`browse`](Self::browse), for a statement that may read much of a table.
    pub(crate) async fn report<R: FromRow>(&self, query: impl FnOnce(Timestamp) -> Query<R>) -> Result<Vec<R>, Error> {
        let _permit = self.slow_reads.acquire().await;
        self.run(Purpose::Report, query).await
    }

    /// The database's time, which all replicas share.
    pub(crate) async fn now(&self) -> Result<Timestamp, Error> {
        let tx = self.begin(Purpose::Read).await?;
        let now = tx.now();
        tx.commit().await.map(|()| now)
    }

    /// Calls `tell` when another process may have added jobs, until the future is dropped.
    pub(crate) async fn listen(&self, database: &DatabaseId, tell: impl Fn(News) + Sync) {
        either!(Pools, &self.pools, |pools| pools.listen(database, &tell).await);
    }

    pub(crate) async fn close(&self) {
        either!(Pools, &self.pools, |pools| pools.close().await);
    }
}

#[cfg(not(all(feature = "sqlite", feature = "postgres")))]
fn feature_is_off(dialect: Dialect) -> Error {
    let feature = if dialect == Dialect::Sqlite { "sqlite" } else { "postgres" };
    Error::config(format!("this URL needs tower-webhook's `{feature}` feature"))
}

impl Tx {
    fn new(dialect: Dialect, conn: Conn) -> Self {
        Self { dialect, conn, now: Timestamp::now(), routing_version: None }
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// The database's time when the transaction began.
    pub(crate) fn now(&self) -> Timestamp {
        self.now
    }

    /// The version of the subscriptions and pauses. No subscription changes while [`Purpose::Ingest`] is under way.
    pub(crate) async fn routing_version(&mut self) -> Result<i64, Error> {
        match self.routing_version {
            Some(version) => Ok(version),
            None => self.one(routing_version()).await,
        }
    }

    pub(crate) async fn all<R: FromRow>(&mut self, query: Query<R>) -> Result<Vec<R>, Error> {
        if query.is_on_nothing() {
            return Ok(Vec::new());
        }
        let text = self.dialect.statement(query.name);
        let rows = either!(Conn, &mut self.conn, |conn| conn.fetch(text, query.arguments).await).map_err(failed)?;
        rows.into_iter().map(|row| R::from_row(&row)).collect()
    }

    pub(crate) async fn one<R: FromRow>(&mut self, query: Query<R>) -> Result<R, Error> {
        self.all(query).await?.pop().ok_or_else(|| Error::corrupt("table, which lacks a row"))
    }

    pub(crate) async fn run<R: FromRow>(&mut self, query: Query<R>) -> Result<(), Error> {
        self.all(query).await.map(drop)
    }

    /// Runs statements that take no arguments.
    pub(crate) async fn script(&mut self, script: &'static str) -> Result<(), Error> {
        either!(Conn, &mut self.conn, |conn| conn.script(script).await).map_err(failed)
    }

    /// Waits until no other transaction, in any process, holds the lock with this number.
    pub(crate) async fn lock(&mut self, number: i64) -> Result<(), Error> {
        // SQLite has one writer at a time anyway.
        if self.dialect == Dialect::Sqlite { Ok(()) } else { self.run(advisory_lock(number)).await }
    }

    /// Commits one of many batches, and then sleeps for as long as the batch took. SQLite's lock has no queue, so
    /// another process gets it only if it finds it free.
    pub(crate) async fn commit_and_rest(self, started: Instant) -> Result<(), Error> {
        self.commit().await?;
        sleep(started.elapsed()).await;
        Ok(())
    }

    /// Unlike dropping the transaction, this keeps its connection.
    pub(crate) async fn rollback(self) -> Result<(), Error> {
        either!(Conn, self.conn, |conn| conn.rollback().await).map_err(failed)
    }

    pub(crate) async fn commit(self) -> Result<(), Error> {
        either!(Conn, self.conn, |conn| conn.commit().await).map_err(failed)
    }
}

/// Gives up on `work` after `limit`: a frozen database never answers.
pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(Error::timeout()))
}

/// How long background work waits for one transaction.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// Keeps only the message, because PostgreSQL's details quote the row, body and all.
fn failed(error: sqlx::Error) -> Error {
    let code = error.as_database_error().and_then(|error| error.code()).unwrap_or_default();
    let message = error.as_database_error().map(|error| error.message()).unwrap_or_default();
    match &*code {
        _ if matches!(error, sqlx::Error::PoolTimedOut) => Error::new(ErrorKind::Timeout, error),
        _ if matches!(&*code, "42P01" | "42883") || message.starts_with("no such table") => {
            Error::new(ErrorKind::SchemaOutdated, error)
        }
        // PostgreSQL's lock timeout and deadlock, and SQLite's "busy".
        "55P03" | "40P01" | "5" => Error::locked(error),
        _ => Error::new(ErrorKind::Database, error),
    }
}
