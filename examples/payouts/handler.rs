//! What each event means for the books.

use sqlx::{SqlitePool, SqliteTransaction};
use tower_webhook::inbox::{Job, JobError};
use tower_webhook::providers::Meaning;
use tower_webhook::providers::afriex::{Event, Transaction};

use crate::books::{self, Entry, Payout};

/// An event may outrun the commit of its payout. After so many attempts it waits for a person.
const ATTEMPTS_TO_FIND_PAYOUT: u32 = 6;

/// Everything that an event changes, notifications included, commits together with its completion.
pub(crate) async fn handle(job: Job<Event>, pool: SqlitePool) -> Result<(), JobError> {
    let mut tx = pool.begin_with("BEGIN IMMEDIATE").await?;
    match job.event() {
        Event::TransactionCreated(news) | Event::TransactionUpdated(news) => {
            on_transaction(&job, news, &mut tx).await?
        }
        Event::CustomerCreated(customer) | Event::CustomerUpdated(customer) if !job.is_stale() => {
            books::update_customer(&mut tx, customer).await?;
        }
        Event::CustomerDeleted(customer) => books::delete_customer(&mut tx, &customer.customer_id).await?,
        Event::PaymentMethodDeleted(method) => books::flag_customer(&mut tx, &method.customer_id).await?,
        Event::PoolDepositRequestRejected(deposit) => {
            books::alert(&mut tx, &format!("Pool deposit {:?} was rejected.", deposit.reference)).await?;
        }
        // Nothing to do, and the inbox keeps the event.
        _ => {}
    }
    job.complete_in(&mut tx).await?;
    Ok(tx.commit().await?)
}

async fn on_transaction(job: &Job<Event>, news: &Transaction, tx: &mut SqliteTransaction<'_>) -> Result<(), JobError> {
    // A valid signature says that Afriex sent this, not that it is about our money.
    let id = &news.transaction_id;
    let Some(payout) = Payout::find(tx, id).await? else {
        if job.attempt() < ATTEMPTS_TO_FIND_PAYOUT {
            return Err("no such payout has been recorded".into());
        }
        // Dead rather than done, so that it can be retried if the payout is recorded after all.
        return Err(JobError::permanent(format!("transaction {id:?} is none of our payouts")));
    };
    let (reference, status) = (&payout.reference, &news.status);
    if (news.destination_amount, &news.destination_currency) != (payout.amount, &payout.currency) {
        return Ok(books::alert(tx, &format!("{reference} is {status} with another amount than we ordered.")).await?);
    }

    // A late event must not turn the status back, but the money that it reports has still moved.
    let is_news = !job.is_stale() && payout.set_status(tx, status.as_str()).await?;
    match status.meaning() {
        Meaning::Settled => {
            // One settlement can arrive as CREATED, as UPDATED and from a poll.
            if job.once(tx, &format!("settlement:{id}")).await? {
                payout.book(tx, Entry::Settlement, job.origin()).await?;
                if is_news {
                    payout.tell_customer(tx, "has arrived").await?;
                }
            }
        }
        Meaning::Refunded => {
            // Only what went out can come back, so a settlement that is late or lost is booked first.
            for (entry, fact) in [(Entry::Settlement, "settlement"), (Entry::Refund, "refund")] {
                if job.once(tx, &format!("{fact}:{id}")).await? {
                    payout.book(tx, entry, job.origin()).await?;
                }
            }
            if is_news {
                payout.tell_customer(tx, "was returned").await?;
            }
        }
        _ if !is_news => {}
        // PENDING, PROCESSING, RETRY, SCHEDULED: Afriex is still at work.
        Meaning::InFlight => {}
        // IN_REVIEW and its like are no failure.
        Meaning::Held => payout.tell_customer(tx, "is under review and may take longer").await?,
        Meaning::Failed | Meaning::Cancelled if payout.is_booked(tx).await? => {
            books::alert(tx, &format!("{reference} is {status}, but was booked as settled.")).await?;
        }
        Meaning::Failed | Meaning::Cancelled => payout.tell_customer(tx, "did not go through").await?,
        // Disputes, UNKNOWN, and any status that Afriex adds.
        _ => books::alert(tx, &format!("{reference} is {status}; please look at it.")).await?,
    }
    Ok(())
}
