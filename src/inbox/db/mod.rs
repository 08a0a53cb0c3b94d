//! The two databases behind one small interface, so that every query is written once.

#[cfg(feature = "postgres")]
mod postgres;
mod row;
mod sql;
#[cfg(feature = "sqlite")]
mod sqlite;
#[cfg(feature = "sqlite")]
mod sqlite_files;

use std::time::Duration;

pub(super) use row::{Column, Row};
pub(super) use sql::{CENTURY, Sql, Value};

use super::{Error, ErrorKind};

/// The kinds of database that can hold an inbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// SQLite, which is built in: 3.51.3 or later.
    Sqlite,
    /// PostgreSQL 12 or later.
    Postgres,
}

impl Dialect {
    /// The kind of database that `url` names.
    ///
    /// # Errors
    ///
    /// If the scheme is none of `sqlite:`, `postgres:` and `postgresql:`.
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

/// The application's transaction: sqlx 0.9's `Transaction` on SQLite or PostgreSQL.
///
/// This trait is sealed.
#[expect(private_bounds, reason = "the private supertrait is the seal")]
pub trait Transaction: AsConn + Send {}

pub(super) trait IntoDb {
    fn into_db(self) -> Db;
}

pub(super) trait AsConn {
    fn as_conn(&mut self) -> Conn<'_>;
}

/// What to do about a database file that does not exist.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfMissing {
    Create,
    Fail,
}

#[derive(Clone)]
pub(super) enum Db {
    #[cfg(feature = "sqlite")]
    Sqlite(sqlite::Pool),
    #[cfg(feature = "postgres")]
    Postgres(postgres::Pool),
}

/// A write transaction of the inbox's own. Its commit is synced; dropping it rolls it back.
pub(super) enum Tx {
    #[cfg(feature = "sqlite")]
    Sqlite(sqlite::Tx),
    #[cfg(feature = "postgres")]
    Postgres(postgres::Checkout),
}

/// A connection inside a transaction, ours or the application's.
pub(super) enum Conn<'a> {
    #[cfg(feature = "sqlite")]
    Sqlite(&'a mut sqlx::SqliteConnection),
    #[cfg(feature = "postgres")]
    Postgres(&'a mut sqlx::PgConnection),
}

/// Runs `$body` on whichever variant `$value` is, with `driver` naming that database's module.
macro_rules! dispatch {
    ($value:expr, |$inner:ident, $driver:ident| $body:expr) => {
        match $value {
            #[cfg(feature = "sqlite")]
            Self::Sqlite($inner) => {
                use sqlite as $driver;
                $body
            }
            #[cfg(feature = "postgres")]
            Self::Postgres($inner) => {
                use postgres as $driver;
                $body
            }
        }
    };
}

impl Db {
    #[cfg_attr(not(feature = "sqlite"), expect(unused_variables))]
    pub(super) async fn connect(url: &str, if_missing: IfMissing) -> Result<Self, Error> {
        match Dialect::from_url(url)? {
            #[cfg(feature = "sqlite")]
            Dialect::Sqlite => sqlite::connect(url, if_missing).await,
            #[cfg(feature = "postgres")]
            Dialect::Postgres => postgres::connect(url).await,
            #[cfg(not(feature = "sqlite"))]
            Dialect::Sqlite => Err(Error::config("this URL needs tower-webhook's `sqlite` feature")),
            #[cfg(not(feature = "postgres"))]
            Dialect::Postgres => Err(Error::config("this URL needs tower-webhook's `postgres` feature")),
        }
    }

    pub(super) fn dialect(&self) -> Dialect {
        dispatch!(self, |_pool, driver| driver::DIALECT)
    }

    pub(super) async fn read(&self, sql: Sql) -> Result<Vec<Row>, Error> {
        dispatch!(self, |pool, driver| driver::read(pool, sql).await).map_err(failed)
    }

    pub(super) async fn begin(&self) -> Result<Tx, Error> {
        dispatch!(self, |pool, driver| driver::begin(pool).await).map_err(failed)
    }

    /// Runs one statement in a transaction of its own.
    pub(super) async fn write(&self, sql: Sql) -> Result<Vec<Row>, Error> {
        let mut tx = self.begin().await?;
        let rows = tx.fetch(sql).await?;
        tx.commit().await?;
        Ok(rows)
    }

    /// Refuses a database that could not hold all text.
    pub(super) async fn check_encoding(&self) -> Result<(), Error> {
        if self.dialect() != Dialect::Postgres {
            return Ok(());
        }
        for row in self.read(Sql::new("SELECT current_setting('server_encoding') AS encoding")).await? {
            let encoding: String = row.get("encoding")?;
            if !matches!(&*encoding, "UTF8" | "SQL_ASCII") {
                return Err(Error::config(format!("the database's encoding is {encoding}, and the inbox needs UTF8")));
            }
        }
        Ok(())
    }

    /// Makes the settings that are kept in the database itself but are no part of the schema.
    pub(super) async fn configure(&self) -> Result<(), Error> {
        match self {
            #[cfg(feature = "sqlite")]
            Self::Sqlite(pool) => sqlite::enable_wal(pool).await.map_err(failed),
            #[cfg(feature = "postgres")]
            Self::Postgres(_) => Ok(()),
        }
    }

    /// From now on, refuses to write if the database's files are no longer these.
    pub(super) async fn note_files(&self) -> Result<(), Error> {
        match self {
            #[cfg(feature = "sqlite")]
            Self::Sqlite(pool) => sqlite::note_files(pool).await.map_err(failed),
            #[cfg(feature = "postgres")]
            Self::Postgres(_) => Ok(()),
        }
    }

    pub(super) async fn close(&self) {
        dispatch!(self, |pool, driver| driver::close(pool).await);
    }
}

impl Tx {
    pub(super) fn conn(&mut self) -> Conn<'_> {
        dispatch!(self, |tx, driver| driver::conn(tx))
    }

    pub(super) async fn fetch(&mut self, sql: Sql) -> Result<Vec<Row>, Error> {
        self.conn().fetch(sql).await
    }

    /// Runs several statements that take no arguments.
    pub(super) async fn script(&mut self, script: String) -> Result<(), Error> {
        dispatch!(self, |tx, driver| driver::script(tx, script).await).map_err(failed)
    }

    /// Waits until no other transaction, in any process, holds `lock`.
    pub(super) async fn lock(&mut self, lock: Lock) -> Result<(), Error> {
        // SQLite has one writer at a time anyway.
        if self.conn().dialect() == Dialect::Postgres {
            self.fetch(Sql::new("SELECT pg_advisory_xact_lock(?)").bind(LOCK_SPACE + lock as i64)).await?;
        }
        Ok(())
    }

    pub(super) async fn commit(self) -> Result<(), Error> {
        dispatch!(self, |tx, driver| driver::commit(tx).await).map_err(failed)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Lock {
    Migration = 1,
    Watches = 2,
}

/// Keeps our advisory locks clear of the application's.
const LOCK_SPACE: i64 = i64::from_be_bytes(*b"webhook\0");

impl Conn<'_> {
    pub(super) fn dialect(&self) -> Dialect {
        dispatch!(self, |_conn, driver| driver::DIALECT)
    }

    pub(super) async fn fetch(&mut self, sql: Sql) -> Result<Vec<Row>, Error> {
        dispatch!(self, |conn, driver| driver::fetch(conn, sql).await).map_err(failed)
    }

    /// Fails unless the application's transaction is still open, and has the database end it if it then lies idle for
    /// `longest_idle`. Only SQLite needs the first, and only PostgreSQL the second.
    pub(super) async fn guard(&mut self, longest_idle: Option<Duration>) -> Result<(), Error> {
        dispatch!(self, |conn, driver| driver::guard(conn, longest_idle).await).map_err(failed)
    }
}

/// Gives up on `work` after `limit`: a frozen database never answers.
pub(super) async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(Error::timeout()))
}

/// How long background work waits for one transaction.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);

/// Keeps only the message, because PostgreSQL's details quote the row, body and all.
fn failed(error: sqlx::Error) -> Error {
    let no_such_table = error.as_database_error().is_some_and(|error| {
        error.code().is_some_and(|code| code == "42P01") || error.message().starts_with("no such table")
    });
    let kind = match error {
        sqlx::Error::PoolTimedOut => ErrorKind::Timeout,
        _ if no_such_table => ErrorKind::SchemaOutdated,
        _ => ErrorKind::Database,
    };
    Error::new(kind, error)
}
