//! A worker that keeps a ledger with no unique index, so that a second booking would show.

use std::time::Duration;

use serde_json::Value;
use sqlx::{PgPool, SqlitePool};
use tower::BoxError;
use tower_webhook::inbox::{Dialect, Job, Worker};

const BOOK: &str = "INSERT INTO ledger VALUES ($1, $2)";

/// Books each event under its status, guarded by `complete_in` alone, and its transaction's credit
/// under `once`.
macro_rules! booking {
    ($worker:expr, $name:expr, $pool:expr) => {{
        let pool = $pool;
        sqlx::raw_sql("CREATE TABLE IF NOT EXISTS ledger (subject TEXT, entry TEXT)")
            .execute(&pool)
            .await?;
        $worker.on("transfaar", move |job: Job<Value>| {
            let pool = pool.clone();
            async move {
                let [subject, status] =
                    ["transaction_id", "status"].map(|field| job.event()[field].as_str());
                let entry = |entry: Option<&str>| format!("{}{}", $name, entry.unwrap_or_default());
                let mut tx = pool.begin().await?;
                if job.once(&mut tx, subject.unwrap_or_default()).await? {
                    sqlx::query(BOOK)
                        .bind(subject)
                        .bind(entry(Some("credit")))
                        .execute(&mut *tx)
                        .await?;
                }
                sqlx::query(BOOK)
                    .bind(subject)
                    .bind(entry(status))
                    .execute(&mut *tx)
                    .await?;
                job.complete_in(&mut tx).await?;
                Ok(tx.commit().await?)
            }
        })
    }};
}

/// Each of its entries begins with `name`.
pub(crate) async fn start(worker: Worker, name: &'static str, url: &str) -> Result<(), BoxError> {
    let worker = if Dialect::from_url(url)? == Dialect::Sqlite {
        booking!(worker, name, SqlitePool::connect(url).await?)
    } else {
        booking!(worker, name, PgPool::connect(url).await?)
    };
    // Short, so that jobs are taken over and retried while the faults go on.
    let worker = worker
        .lease(Duration::from_secs(1))
        .backoff(Duration::from_millis(50), Duration::from_secs(1));
    tokio::spawn(worker.run_until(std::future::pending::<()>()));
    Ok(())
}
