//! The application's own tables.

use sqlx::SqliteConnection;
use tower_webhook::payments::{Meaning, Movement};
use tower_webhook::providers::afriex::Customer;

/// A payout, by Afriex's id. For one that we have not ordered, the calls below change nothing.
#[derive(Clone, Copy)]
pub(crate) struct Payout<'a>(pub(crate) Option<&'a str>);

#[derive(Clone, Copy)]
pub(crate) enum Account {
    Payouts,
    /// Money that has moved, though not as we ordered. A person clears it.
    Suspense,
}

impl Payout<'_> {
    /// Records the payout, and its customer if that is new.
    pub(crate) async fn insert(
        self,
        db: &mut SqliteConnection,
        reference: &str,
        customer: &str,
    ) -> sqlx::Result<()> {
        sqlx::query("INSERT OR IGNORE INTO customers (id) VALUES (?)")
            .bind(customer)
            .execute(&mut *db)
            .await?;
        let query = sqlx::query(
            "INSERT INTO payouts (transaction_id, reference, customer_id) VALUES (?, ?, ?)",
        );
        query
            .bind(self.0)
            .bind(reference)
            .bind(customer)
            .execute(db)
            .await
            .map(drop)
    }

    /// Says whether that is news. A change that was retried can come after a later one, and then it
    /// is not.
    pub(crate) async fn set_status(
        self,
        db: &mut SqliteConnection,
        status: Option<Meaning>,
        version: u64,
    ) -> sqlx::Result<bool> {
        let (status, version) = (status.map(Meaning::as_str), version.cast_signed());
        let set = sqlx::query(
            "UPDATE payouts SET status = ?1 WHERE transaction_id = ?2 AND version < ?3 AND status IS NOT ?1",
        );
        let is_news = set
            .bind(status)
            .bind(self.0)
            .bind(version)
            .execute(&mut *db)
            .await?
            .rows_affected()
            > 0;
        let raise =
            sqlx::query("UPDATE payouts SET version = max(version, ?) WHERE transaction_id = ?");
        raise
            .bind(version)
            .bind(self.0)
            .execute(db)
            .await
            .map(|_| is_news)
    }

    /// A movement is booked whatever it is of, since the money has moved.
    pub(crate) async fn book(
        self,
        db: &mut SqliteConnection,
        account: Account,
        movement: &Movement,
    ) -> sqlx::Result<()> {
        let account = match account {
            Account::Payouts => "payouts",
            Account::Suspense => "suspense",
        };
        let query = sqlx::query(
            "INSERT INTO ledger (transaction_id, account, amount, currency) VALUES (?, ?, ?, ?)",
        );
        let (amount, currency) = (
            movement.money().amount().to_string(),
            movement.money().currency().code(),
        );
        query
            .bind(self.0)
            .bind(account)
            .bind(amount)
            .bind(currency)
            .execute(db)
            .await
            .map(drop)
    }

    pub(crate) async fn tell_customer(
        self,
        db: &mut SqliteConnection,
        news: &str,
    ) -> sqlx::Result<()> {
        let query = sqlx::query(
            "INSERT INTO outbox (recipient, message)
             SELECT customer_id, format('Your payout %s %s.', reference, ?) FROM payouts WHERE transaction_id = ?",
        );
        query.bind(news).bind(self.0).execute(db).await.map(drop)
    }

    pub(crate) async fn alert(self, db: &mut SqliteConnection, news: &str) -> sqlx::Result<()> {
        let query = sqlx::query(
            "INSERT INTO outbox (recipient, message)
             SELECT 'operations', format('%s %s.', reference, ?) FROM payouts WHERE transaction_id = ?",
        );
        query.bind(news).bind(self.0).execute(db).await.map(drop)
    }
}

pub(crate) async fn alert(db: &mut SqliteConnection, message: &str) -> sqlx::Result<()> {
    notify(db, "operations", message).await
}

async fn notify(db: &mut SqliteConnection, recipient: &str, message: &str) -> sqlx::Result<()> {
    let query = sqlx::query("INSERT INTO outbox (recipient, message) VALUES (?, ?)");
    query
        .bind(recipient)
        .bind(message)
        .execute(db)
        .await
        .map(drop)
}

/// Like the two below, this changes only a customer whom we know.
pub(crate) async fn update_customer(
    db: &mut SqliteConnection,
    customer: &Customer,
) -> sqlx::Result<()> {
    let query =
        sqlx::query("UPDATE customers SET name = ?, email = ? WHERE id = ? AND NOT deleted");
    query
        .bind(&customer.name)
        .bind(&customer.email)
        .bind(&customer.customer_id)
        .execute(db)
        .await
        .map(drop)
}

/// The row stays, so that a late update cannot bring the customer back.
pub(crate) async fn delete_customer(db: &mut SqliteConnection, id: &str) -> sqlx::Result<()> {
    let query =
        sqlx::query("UPDATE customers SET deleted = true, name = NULL, email = NULL WHERE id = ?");
    query.bind(id).execute(db).await.map(drop)
}

pub(crate) async fn flag_customer(db: &mut SqliteConnection, id: &str) -> sqlx::Result<()> {
    let query = sqlx::query(
        "UPDATE customers SET needs_payment_method = true WHERE id = ? AND NOT deleted",
    );
    if query.bind(id).execute(&mut *db).await?.rows_affected() > 0 {
        notify(
            db,
            id,
            "A payment method was removed. Please check your payout details.",
        )
        .await?;
    }
    Ok(())
}
