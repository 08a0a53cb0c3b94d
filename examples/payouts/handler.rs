//! What payments and other events mean for the books.

use sqlx::SqlitePool;
use tower_webhook::inbox::{Job, JobError};
use tower_webhook::payments::{Expectation, Meaning, PaymentChange};
use tower_webhook::providers::afriex::Event;

use crate::books::{self, Account, Payout};

/// Duplicates, late events and other customers' payouts have been dealt with, so this only books
/// and tells.
pub(crate) async fn on_payout(job: Job<PaymentChange>, pool: SqlitePool) -> Result<(), JobError> {
    let (change, mut tx) = (job.event(), pool.begin_with("BEGIN IMMEDIATE").await?);
    let (payment, payout) = (change.payment(), Payout(change.payment().id()));
    let is_as_ordered = matches!(
        payment.expectation(),
        Expectation::Waiting | Expectation::Met
    );
    for movement in job.movements(&mut tx).await? {
        payout
            .book(
                &mut tx,
                if is_as_ordered {
                    Account::Payouts
                } else {
                    Account::Suspense
                },
                movement,
            )
            .await?;
    }
    if payout
        .set_status(&mut tx, payment.meaning(), change.version())
        .await?
    {
        match payment.meaning() {
            _ if !is_as_ordered => {
                payout
                    .alert(&mut tx, "arrived with another amount than we ordered")
                    .await?
            }
            Some(Meaning::Settled) => payout.tell_customer(&mut tx, "has arrived").await?,
            Some(Meaning::Refunded) => payout.tell_customer(&mut tx, "was returned").await?,
            Some(Meaning::Held) => {
                payout
                    .tell_customer(&mut tx, "is under review and may take longer")
                    .await?
            }
            Some(Meaning::Failed | Meaning::Cancelled) => {
                payout.tell_customer(&mut tx, "did not go through").await?
            }
            Some(Meaning::InFlight) => {}
            _ => {
                payout
                    .alert(&mut tx, "has an unknown status; please look at it")
                    .await?
            }
        }
    }
    job.complete_in(&mut tx).await?;
    Ok(tx.commit().await?)
}

/// The events that are not about money.
pub(crate) async fn on_event(job: Job<Event>, pool: SqlitePool) -> Result<(), JobError> {
    let mut tx = pool.begin_with("BEGIN IMMEDIATE").await?;
    match job.event() {
        Event::CustomerCreated(customer) | Event::CustomerUpdated(customer) if !job.is_stale() => {
            books::update_customer(&mut tx, customer).await?;
        }
        Event::CustomerDeleted(customer) => {
            books::delete_customer(&mut tx, &customer.customer_id).await?
        }
        Event::PaymentMethodDeleted(method) => {
            books::flag_customer(&mut tx, &method.customer_id).await?
        }
        Event::PoolDepositRequestRejected(deposit) => {
            books::alert(
                &mut tx,
                &format!("Pool deposit {:?} was rejected.", deposit.reference),
            )
            .await?;
        }
        // Nothing to do, and the inbox keeps the event.
        _ => {}
    }
    job.complete_in(&mut tx).await?;
    Ok(tx.commit().await?)
}
