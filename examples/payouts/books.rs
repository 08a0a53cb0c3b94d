//! The application's own tables.

use sqlx::{Row, SqliteConnection};
use tower::BoxError;
use tower_webhook::Decimal;
use tower_webhook::inbox::Origin;
use tower_webhook::providers::afriex::Customer;

/// A payout as we ordered it.
pub(crate) struct Payout {
    pub(crate) transaction_id: String,
    pub(crate) reference: String,
    pub(crate) customer_id: String,
    pub(crate) amount: Decimal,
    pub(crate) currency: String,
}

#[derive(Clone, Copy)]
pub(crate) enum Entry {
    Settlement,
    Refund,
}

impl Payout {
    /// Records the payout, and its customer if that is new.
    pub(crate) async fn insert(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        sqlx::query("INSERT OR IGNORE INTO customers (id) VALUES (?)")
            .bind(&self.customer_id)
            .execute(&mut *db)
            .await?;
        sqlx::query(
            "INSERT INTO payouts (transaction_id, reference, customer_id, amount, currency) VALUES (?, ?, ?, ?, ?)",
        )
        .bind(&self.transaction_id)
        .bind(&self.reference)
        .bind(&self.customer_id)
        .bind(self.amount.to_string())
        .bind(&self.currency)
        .execute(db)
        .await
        .map(drop)
    }

    pub(crate) async fn find(db: &mut SqliteConnection, transaction_id: &str) -> Result<Option<Self>, BoxError> {
        let query = sqlx::query("SELECT * FROM payouts WHERE transaction_id = ?").bind(transaction_id);
        let Some(row) = query.fetch_optional(db).await? else { return Ok(None) };
        Ok(Some(Self {
            transaction_id: row.try_get("transaction_id")?,
            reference: row.try_get("reference")?,
            customer_id: row.try_get("customer_id")?,
            amount: row.try_get::<&str, _>("amount")?.parse().map_err(|_| "the amount is no number")?,
            currency: row.try_get("currency")?,
        }))
    }

    /// Says whether that is a change.
    pub(crate) async fn set_status(&self, db: &mut SqliteConnection, status: &str) -> sqlx::Result<bool> {
        let query = sqlx::query("UPDATE payouts SET status = ?1 WHERE transaction_id = ?2 AND status <> ?1");
        Ok(query.bind(status).bind(&self.transaction_id).execute(db).await?.rows_affected() > 0)
    }

    pub(crate) async fn book(&self, db: &mut SqliteConnection, entry: Entry, origin: Origin) -> sqlx::Result<()> {
        let (kind, amount) = match entry {
            Entry::Settlement => ("settlement", -self.amount),
            Entry::Refund => ("refund", self.amount),
        };
        sqlx::query("INSERT INTO ledger (reference, kind, amount, currency, origin) VALUES (?, ?, ?, ?, ?)")
            .bind(&self.reference)
            .bind(kind)
            .bind(amount.to_string())
            .bind(&self.currency)
            .bind(origin.as_str())
            .execute(db)
            .await
            .map(drop)
    }

    pub(crate) async fn is_booked(&self, db: &mut SqliteConnection) -> sqlx::Result<bool> {
        let query = sqlx::query_scalar("SELECT EXISTS (SELECT 1 FROM ledger WHERE reference = ?)");
        query.bind(&self.reference).fetch_one(db).await
    }

    pub(crate) async fn tell_customer(&self, db: &mut SqliteConnection, news: &str) -> sqlx::Result<()> {
        notify(db, &self.customer_id, &format!("Your payout {} {news}.", self.reference)).await
    }
}

pub(crate) async fn alert(db: &mut SqliteConnection, message: &str) -> sqlx::Result<()> {
    notify(db, "operations", message).await
}

async fn notify(db: &mut SqliteConnection, recipient: &str, message: &str) -> sqlx::Result<()> {
    let query = sqlx::query("INSERT INTO outbox (recipient, message) VALUES (?, ?)");
    query.bind(recipient).bind(message).execute(db).await.map(drop)
}

/// Like the two below, this changes only a customer whom we know.
pub(crate) async fn update_customer(db: &mut SqliteConnection, customer: &Customer) -> sqlx::Result<()> {
    let query = sqlx::query("UPDATE customers SET name = ?, email = ? WHERE id = ? AND NOT deleted");
    query.bind(&customer.name).bind(&customer.email).bind(&customer.customer_id).execute(db).await.map(drop)
}

/// The row stays, so that a late update cannot bring the customer back.
pub(crate) async fn delete_customer(db: &mut SqliteConnection, id: &str) -> sqlx::Result<()> {
    let query = sqlx::query("UPDATE customers SET deleted = true, name = NULL, email = NULL WHERE id = ?");
    query.bind(id).execute(db).await.map(drop)
}

pub(crate) async fn flag_customer(db: &mut SqliteConnection, id: &str) -> sqlx::Result<()> {
    let query = sqlx::query("UPDATE customers SET needs_payment_method = true WHERE id = ? AND NOT deleted");
    if query.bind(id).execute(&mut *db).await?.rows_affected() > 0 {
        notify(db, id, "A payment method was removed. Please check your payout details.").await?;
    }
    Ok(())
}
