//! Statements that run in the application's own transaction.

use crate::inbox::{Error, ErrorKind};
use crate::util::BoxFuture;

/// The application's transaction: sqlx 0.9's `Transaction` on SQLite or PostgreSQL, or any
/// `PostgresTransaction`.
///
/// This trait is sealed.
#[expect(private_bounds, reason = "the private supertrait is the seal")]
pub trait Transaction: Guest + Send {}

pub(crate) trait Guest {
    /// Runs the statement with this name, whose one argument is text and whose answer is a word.
    fn answer(
        &mut self,
        statement: &'static str,
        call: String,
    ) -> BoxFuture<'_, Result<String, Error>>;
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum GuestOutcome {
    Done,
    DoneBefore,
}

/// Runs a statement whose one argument is `call`, since any driver can bind JSON as text.
pub(crate) async fn run_as_guest(
    tx: &mut impl Transaction,
    statement: &'static str,
    call: serde_json::Value,
) -> Result<GuestOutcome, Error> {
    match tx.answer(statement, call.to_string()).await.as_deref() {
        Ok("done") => Ok(GuestOutcome::Done),
        Ok("done before") => Ok(GuestOutcome::DoneBefore),
        Ok("lease lost") => Err(Error::lease_lost()),
        Ok("wrong database") => Err(Error::wrong_database()),
        Ok(_) => Err(Error::config(
            "`PostgresTransaction::query` must give the column `result` as it is",
        )),
        Err(error) if error.kind() == ErrorKind::SchemaOutdated => Err(Error::wrong_database()),
        Err(error) => Err(error.clone()),
    }
}
