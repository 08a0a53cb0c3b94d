use std::fmt;

/// A failure of the inbox or its database.
///
/// The message never contains a body or a database password.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: Box<str>,
    is_locked: bool,
}

/// The category of an [`Error`].
///
/// Besides the kinds that it documents, a call on the inbox fails with
/// [`SchemaOutdated`](Self::SchemaOutdated) if a table has been dropped since the inbox was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A URL, setting or argument cannot be used.
    Config,
    /// The tables are missing or out of date, and migration failed or was turned off.
    SchemaOutdated,
    /// A newer version of this crate has migrated the database. Nothing was changed.
    SchemaTooNew,
    /// The database could not be reached, or refused a statement.
    Database,
    /// The database did not answer in time. A write may still have been committed.
    Timeout,
    /// More events are waiting for their commit than the database can store in time.
    Overloaded,
    /// The attempt no longer holds the job's lease. Roll the transaction back.
    LeaseLost,
    /// The transaction is on another database than the inbox.
    WrongDatabase,
    /// There is no such event, look-alike or consumer.
    NotFound,
    /// A destination gave no answer.
    Unreachable,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self {
            kind,
            message: message.to_string().into(),
            is_locked: false,
        }
    }

    /// Another transaction holds what the statement needs, so trying again may help.
    pub(crate) fn locked(message: impl fmt::Display) -> Self {
        Self {
            is_locked: true,
            ..Self::new(ErrorKind::Database, message)
        }
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.is_locked
    }

    pub(crate) fn config(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Config, message)
    }

    pub(crate) fn timeout() -> Self {
        Self::new(ErrorKind::Timeout, "the database did not answer in time")
    }

    pub(crate) fn wrong_database() -> Self {
        Self::new(
            ErrorKind::WrongDatabase,
            "the transaction is not on the inbox's database",
        )
    }

    pub(crate) fn lease_lost() -> Self {
        Self::new(
            ErrorKind::LeaseLost,
            "this attempt no longer holds the job's lease",
        )
    }

    /// A row holds something that this crate never writes.
    pub(crate) fn corrupt(what: &str) -> Self {
        Self::new(
            ErrorKind::Database,
            format!("the database holds an invalid {what}"),
        )
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
