//! What the two databases' drivers have in common: the purposes of transactions, and how they fail.

use std::time::Duration;

use tokio::time::sleep;

use crate::backoff::Backoff;
use crate::inbox::{Error, ErrorKind};

/// How long background work waits for one transaction.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// The kinds of database that can hold an inbox.
///
/// ```
/// use tower_webhook::inbox::Dialect;
///
/// let dialect = Dialect::from_url("postgres://localhost/shop")?;
/// assert!(dialect.schema().contains("webhook_events"));
/// # Ok::<(), tower_webhook::inbox::Error>(())
/// ```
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
    /// [`Config`](ErrorKind::Config) if the scheme is none of `sqlite:`, `postgres:` and
    /// `postgresql:`.
    pub fn from_url(url: &str) -> Result<Self, Error> {
        match url.split_once(':') {
            Some(("sqlite", _)) => Ok(Self::Sqlite),
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres),
            _ => Err(Error::config(
                "a database URL starts with sqlite:// or postgres://",
            )),
        }
    }
}

/// What to do about a database file or a table that does not exist.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum IfMissing {
    #[default]
    Create,
    Fail,
}

/// What a transaction is for, which decides its connection and how long it waits for a lock.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// Storing events. It has connections of its own, and waits at most `lock_wait` for a locked
    /// row.
    Ingest {
        lock_wait: Duration,
    },
    /// The dispatcher's exchange. On PostgreSQL it is one statement, with no round trip to begin or
    /// commit.
    Exchange,
    /// The dispatcher's other writes, on its connections.
    Dispatch,
    /// The dispatcher's reads, on its connections.
    Load,
    /// Changing subscriptions. No event is stored beside it, so its time divides those before from
    /// those after.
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
pub(super) use either;

/// Gives up on `work` after `limit`: a frozen database never answers.
pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(limit, work)
        .await
        .unwrap_or_else(|_| Err(Error::timeout()))
}

/// Repeats `work` with pauses for as long as `may_retry` allows, which is given each error and the
/// number of failures.
pub(crate) async fn retry<T, F: Future<Output = Result<T, Error>>>(
    pauses: Backoff,
    work: impl Fn() -> F,
    may_retry: impl Fn(&Error, u32) -> bool,
) -> Result<T, Error> {
    let mut failures = 0_u32;
    loop {
        failures = failures.saturating_add(1);
        match work().await {
            Err(error) if may_retry(&error, failures) => sleep(pauses.after(failures)).await,
            result => return result,
        }
    }
}

/// Keeps only the message, because PostgreSQL's details quote the row, body and all.
pub(super) fn failed(error: sqlx::Error) -> Error {
    let code = error
        .as_database_error()
        .and_then(|error| error.code())
        .unwrap_or_default();
    let message = error
        .as_database_error()
        .map(|error| error.message())
        .unwrap_or_default();
    match &*code {
        _ if matches!(error, sqlx::Error::PoolTimedOut) => Error::new(ErrorKind::Timeout, error),
        _ if matches!(&*code, "42P01" | "42883") || message.starts_with("no such table") => {
            Error::new(ErrorKind::SchemaOutdated, error)
        }
        // PostgreSQL's lock timeout and deadlock, and SQLite's kinds of "busy".
        "55P03" | "40P01" | "5" | "261" | "517" | "773" => Error::locked(error),
        _ => Error::new(ErrorKind::Database, error),
    }
}
