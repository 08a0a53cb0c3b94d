//! SQLite and PostgreSQL behind one interface of typed calls. [`query`] says how statements are
//! written.

pub(crate) mod columns;
mod driver;
mod guest;
mod migrate;
#[cfg(feature = "postgres")]
mod postgres;
mod query;
mod queue;
mod row;
#[cfg(feature = "sqlite")]
mod sqlite;
mod text;
mod value;

use std::sync::Arc;

use jiff::Timestamp;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

pub(crate) use self::columns::{fingerprint, row_id, word_column};
pub use self::driver::Dialect;
pub(crate) use self::driver::{IfMissing, News, PATIENCE, Purpose, retry, within};
pub use self::guest::Transaction;
pub(crate) use self::guest::{GuestOutcome, run_as_guest};
pub(crate) use self::migrate::{DatabaseId, check_schema, migrate, missing_schema, retrying};
#[cfg(feature = "postgres")]
pub use self::postgres::PostgresTransaction;
pub(crate) use self::query::{Query, statements};
pub(crate) use self::queue::{Consumer, Line, Queue};
pub(crate) use self::row::{Column, FromRow, Row, from_column, rows};
pub(crate) use self::text::{Text, TextOrAny, escape, is_cut, message, text};
pub(crate) use self::value::{Argument, Bind, Field, Item, ToValue, Value, parameters, to_value};

use self::driver::{either, failed};
use super::Error;

statements! {
    fn routing_version() -> i64;
    fn advisory_lock(number: i64) -> ();
}

/// The application's pool: sqlx 0.9's `SqlitePool` or `PgPool`.
///
/// This trait is sealed.
#[expect(private_bounds, reason = "the private supertrait is the seal")]
pub trait Pool: IntoDb + Send {}

pub(crate) trait IntoDb {
    fn into_db(self) -> impl Future<Output = Result<Db, Error>> + Send;
}

#[cfg(feature = "sqlite")]
impl Pool for sqlx::SqlitePool {}

#[cfg(feature = "sqlite")]
impl IntoDb for sqlx::SqlitePool {
    async fn into_db(self) -> Result<Db, Error> {
        Ok(Db::new(
            Dialect::Sqlite,
            Pools::Sqlite(sqlite::beside(self).await?),
        ))
    }
}

#[cfg(feature = "postgres")]
impl Pool for sqlx::PgPool {}

#[cfg(feature = "postgres")]
impl IntoDb for sqlx::PgPool {
    async fn into_db(self) -> Result<Db, Error> {
        Ok(Db::new(
            Dialect::Postgres,
            Pools::Postgres(postgres::beside(self).await?),
        ))
    }
}

#[derive(Clone)]
pub(crate) struct Db {
    dialect: Dialect,
    pools: Pools,
    /// Operators' reads can be slow, so they get only some of the connections.
    slow_reads: Arc<Semaphore>,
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
    asked_at: Instant,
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

impl Db {
    #[cfg_attr(not(feature = "sqlite"), expect(unused_variables))]
    pub(crate) async fn connect(url: &str, if_missing: IfMissing) -> Result<Self, Error> {
        match Dialect::from_url(url)? {
            #[cfg(feature = "sqlite")]
            Dialect::Sqlite => Ok(Self::new(
                Dialect::Sqlite,
                Pools::Sqlite(sqlite::connect(url, if_missing).await?),
            )),
            #[cfg(feature = "postgres")]
            Dialect::Postgres => Ok(Self::new(
                Dialect::Postgres,
                Pools::Postgres(postgres::connect(url).await?),
            )),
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

    fn new(dialect: Dialect, pools: Pools) -> Self {
        let connections = either!(Pools, &pools, |pools| pools
            .general
            .options()
            .get_max_connections());
        let slow_reads = (connections as usize / 2).clamp(1, Semaphore::MAX_PERMITS);
        Self {
            dialect,
            pools,
            slow_reads: Arc::new(Semaphore::new(slow_reads)),
        }
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect
    }

    #[cfg(feature = "sqlite")]
    fn sqlite(&self) -> Option<&sqlite::Pools> {
        match &self.pools {
            Pools::Sqlite(pools) => Some(pools),
            #[cfg(feature = "postgres")]
            Pools::Postgres(_) => None,
        }
    }

    pub(crate) async fn begin(&self, purpose: Purpose) -> Result<Tx, Error> {
        let asked_at = Instant::now();
        let (conn, now, routing_version) = match &self.pools {
            #[cfg(feature = "sqlite")]
            Pools::Sqlite(pools) => (
                Conn::Sqlite(pools.begin(purpose).await.map_err(failed)?),
                Timestamp::now(),
                None,
            ),
            #[cfg(feature = "postgres")]
            Pools::Postgres(pools) => {
                let (conn, now, routing_version) = pools.begin(purpose).await.map_err(failed)?;
                (Conn::Postgres(conn), now, routing_version)
            }
        };
        Ok(Tx {
            dialect: self.dialect,
            conn,
            asked_at,
            now,
            routing_version,
        })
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
        if query.is_on_nothing() {
            Ok(Vec::new())
        } else {
            self.run(Purpose::Read, |_| query).await
        }
    }

    pub(crate) async fn write<R: FromRow>(
        &self,
        query: impl FnOnce(Timestamp) -> Query<R>,
    ) -> Result<Vec<R>, Error> {
        self.run(Purpose::Write, query).await
    }

    /// Repeats a statement, a transaction at a time, until it returns no row.
    pub(crate) async fn write_until_none(
        &self,
        query: impl Fn(Timestamp) -> Query<()>,
    ) -> Result<(), Error> {
        loop {
            let mut tx = self.begin(Purpose::Write).await?;
            if tx.all(query(tx.now())).await?.is_empty() {
                return tx.commit().await;
            }
            tx.commit_and_rest().await?;
        }
    }

    /// Like [`read`](Self::read), for an operator. Such reads use at most half of the connections.
    pub(crate) async fn browse<R: FromRow>(&self, query: Query<R>) -> Result<Vec<R>, Error> {
        let _permit = self.slow_reads.acquire().await;
        self.read(query).await
    }

    /// Like [`browse`](Self::browse), for a statement that may read much of a table.
    pub(crate) async fn report<R: FromRow>(
        &self,
        query: impl FnOnce(Timestamp) -> Query<R>,
    ) -> Result<Vec<R>, Error> {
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
    pub(crate) async fn listen(&self, channel: &str, tell: impl Fn(News) + Sync) {
        either!(Pools, &self.pools, |pools| pools
            .listen(channel, &tell)
            .await);
    }

    pub(crate) async fn close(&self) {
        either!(Pools, &self.pools, |pools| pools.close().await);
    }
}

#[cfg(not(all(feature = "sqlite", feature = "postgres")))]
fn feature_is_off(dialect: Dialect) -> Error {
    let feature = if dialect == Dialect::Sqlite {
        "sqlite"
    } else {
        "postgres"
    };
    Error::config(format!(
        "this URL needs tower-webhook's `{feature}` feature"
    ))
}

impl Tx {
    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// The database's time when the transaction began.
    pub(crate) fn now(&self) -> Timestamp {
        self.now
    }

    /// The version of the subscriptions and pauses. No subscription changes while
    /// [`Purpose::Ingest`] is under way.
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
        let rows = either!(Conn, &mut self.conn, |conn| conn
            .fetch(text, query.arguments)
            .await)
        .map_err(failed)?;
        rows.into_iter().map(|row| R::from_row(&row)).collect()
    }

    pub(crate) async fn one<R: FromRow>(&mut self, query: Query<R>) -> Result<R, Error> {
        self.all(query)
            .await?
            .pop()
            .ok_or_else(|| Error::corrupt("table, which lacks a row"))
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
        if self.dialect == Dialect::Sqlite {
            Ok(())
        } else {
            self.run(advisory_lock(number)).await
        }
    }

    /// Commits one of many batches, and then sleeps for as long as the batch took. SQLite's lock
    /// has no queue, so another process gets it only if it finds it free.
    pub(crate) async fn commit_and_rest(self) -> Result<(), Error> {
        let asked_at = self.asked_at;
        self.commit().await?;
        sleep(asked_at.elapsed()).await;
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
