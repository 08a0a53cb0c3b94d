//! Transactions of PostgreSQL drivers other than sqlx.

use tower::BoxError;

use crate::inbox::store::guest::Guest;
use crate::inbox::{Dialect, Error, ErrorKind, Transaction};
use crate::util::BoxFuture;

/// Makes any PostgreSQL driver's transaction a [`Transaction`], for `movements`, `once`,
/// `expect_in` and the like.
///
/// Implement it for a wrapper of your own. With tokio-postgres:
///
/// ```
/// use tower::BoxError;
/// use tower_webhook::inbox::{Job, JobError, PostgresTransaction};
///
/// struct Adapted<'a>(&'a tokio_postgres::Transaction<'a>);
///
/// impl PostgresTransaction for Adapted<'_> {
///     async fn execute(&mut self, sql: &str) -> Result<(), BoxError> {
///         Ok(self.0.batch_execute(sql).await?)
///     }
///
///     async fn query(&mut self, sql: &str, parameter: &str) -> Result<String, BoxError> {
///         Ok(self.0.query_one(sql, &[&parameter]).await?.try_get("result")?)
///     }
/// }
///
/// async fn welcome(job: Job<serde_json::Value>, client: &mut tokio_postgres::Client) -> Result<(), JobError> {
///     let tx = client.transaction().await?;
///     if job.once(&mut Adapted(&tx), "welcome:77").await? {
///         tx.execute("INSERT INTO outbox VALUES ('77')", &[]).await?;
///     }
///     job.complete_in(&mut Adapted(&tx)).await?;
///     Ok(tx.commit().await?)
/// }
/// ```
///
/// A connection that is not in a transaction is refused, as is one to another database.
pub trait PostgresTransaction: Send {
    /// Runs one statement that has no parameter and returns no row.
    ///
    /// # Errors
    ///
    /// Return the driver's error unchanged. The inbox reports it as
    /// [`Database`](ErrorKind::Database), or as [`WrongDatabase`](ErrorKind::WrongDatabase) if the
    /// message says that the inbox's table does not exist.
    fn execute(&mut self, sql: &str) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Runs one statement with the text `parameter` as `$1`, and returns the text column `result`
    /// of its only row.
    ///
    /// # Errors
    ///
    /// Return the driver's error unchanged, as in [`execute`](Self::execute).
    fn query(
        &mut self,
        sql: &str,
        parameter: &str,
    ) -> impl Future<Output = Result<String, BoxError>> + Send;
}

impl<T: PostgresTransaction> Transaction for T {}

impl<T: PostgresTransaction> Guest for T {
    fn answer(
        &mut self,
        statement: &'static str,
        call: String,
    ) -> BoxFuture<'_, Result<String, Error>> {
        Box::pin(async move {
            // `LOCK` fails outside a transaction, where a mark would commit without the
            // application's writes. Unlike a `SELECT`, it takes no snapshot.
            self.execute("LOCK webhook_once IN ROW EXCLUSIVE MODE")
                .await
                .map_err(failed)?;
            self.query(Dialect::Postgres.statement(statement), &call)
                .await
                .map_err(failed)
        })
    }
}

fn failed(error: BoxError) -> Error {
    let message = crate::inbox::failure::with_sources(&*error);
    if message.contains("\"webhook_once\" does not exist") {
        return Error::wrong_database();
    }
    // PostgreSQL's details follow on further lines, and can quote a row.
    Error::new(
        ErrorKind::Database,
        message.lines().next().unwrap_or_default(),
    )
}
