//! The two consumers' handlers. Each serves every provider and every merchant.

use sqlx::SqlitePool;
use tower_webhook::inbox::{Job, JobError};
use tower_webhook::payments::{MovementKind, PaymentChange};

pub(crate) async fn book(job: Job<PaymentChange>, pool: SqlitePool) -> Result<(), JobError> {
    let mut tx = pool.begin().await?;
    for movement in job.movements(&mut tx).await? {
        let entry =
            sqlx::query("INSERT INTO ledger VALUES (?, ?, ?, ?)").bind(job.scope().account());
        let entry = entry
            .bind(job.event().payment().reference())
            .bind(movement.kind().as_str());
        entry
            .bind(movement.money().to_string())
            .execute(&mut *tx)
            .await?;
    }
    job.complete_in(&mut tx).await?;
    Ok(tx.commit().await?)
}

/// It gets the same movements as the ledger does, with retries of its own.
pub(crate) async fn send_receipt(
    job: Job<PaymentChange>,
    pool: SqlitePool,
) -> Result<(), JobError> {
    let (order, mut tx) = (
        job.event().payment().reference().unwrap_or("your order"),
        pool.begin().await?,
    );
    for movement in job.movements(&mut tx).await? {
        if movement.kind() == MovementKind::Charge && movement.money().amount().is_sign_positive() {
            let message =
                sqlx::query("INSERT INTO outbox VALUES (?, ?)").bind(job.scope().account());
            message
                .bind(format!(
                    "thank you for paying {} for {order}",
                    movement.money()
                ))
                .execute(&mut *tx)
                .await?;
        }
    }
    job.complete_in(&mut tx).await?;
    Ok(tx.commit().await?)
}
