//! How the application states an expectation.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;

use super::batch::Work;
use super::order::encode;
use crate::inbox::admin::{BATCH, Mode};
use crate::inbox::store::{PATIENCE, Purpose, run_as_guest, statements, within};
use crate::inbox::{
    ActionKind, Error, ErrorKind, Inbox, Operator, PaymentFilter, StoredPayment, Transaction,
};
use crate::payments::{Expectation, Expected, KnownBy};

statements! {
    fn add_new_expectation(expected: String, now: Timestamp) -> ();
}

fn checked(expected: &Expected) -> Result<String, Error> {
    if expected.name.is_empty() {
        Err(Error::config(
            "an expectation needs a reference or an id that is not empty",
        ))
    } else if expected.money.amount() <= 0.into() {
        Err(Error::config(
            "an expected amount must be more than zero, for a payout too",
        ))
    } else {
        Ok(encode(expected, BTreeSet::new()))
    }
}

impl Inbox {
    /// Says what should come. The payment then shows whether it is short, over or overdue, and one
    /// of its changes says when to [fulfil](crate::payments::PaymentChange::fulfil) the order. If
    /// the provider can be polled for it, this also starts a [watch](Self::watch).
    ///
    /// Stating the same again is harmless, and another amount or limit replaces the earlier one. It
    /// may be stated after the money has come.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the reference or id is empty, or the amount
    /// is not above zero. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn expect(&self, expected: Expected) -> Result<(), Error> {
        let expected = checked(&expected)?;
        within(
            PATIENCE,
            self.db().write(|now| add_new_expectation(expected, now)),
        )
        .await?;
        // It is stored, so if this fails a worker takes it up.
        let _ = within(PATIENCE, self.update_payments(Work::default())).await;
        Ok(())
    }

    /// Like [`expect`](Self::expect), but in the application's transaction, so that an order and
    /// its expectation commit together. It takes effect when a consumer of payments next runs.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_webhook::{delivery::Scope, inbox::Inbox, payments::{Expected, Money}};
    ///
    /// async fn order(inbox: &Inbox, pool: &sqlx::SqlitePool, price: Money) -> Result<(), tower::BoxError> {
    ///     let mut tx = pool.begin().await?;
    ///     sqlx::query("INSERT INTO orders VALUES ('order-77')").execute(&mut *tx).await?;
    ///     let expected = Expected::charge(Scope::new("paystack"), "order-77", price);
    ///     inbox.expect_in(&mut tx, expected.within(Duration::from_hours(1))).await?;
    ///     Ok(tx.commit().await?)
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// The same as [`expect`](Self::expect), and
    /// [`WrongDatabase`](crate::inbox::ErrorKind::WrongDatabase) if `tx` is not on the inbox's
    /// database.
    pub async fn expect_in(
        &self,
        tx: &mut impl Transaction,
        expected: Expected,
    ) -> Result<(), Error> {
        let call = json!({"nonce": self.0.id.as_str(), "expected": checked(&expected)?});
        run_as_guest(tx, "add_new_expectation_as_guest", call)
            .await
            .map(drop)
    }
}

impl Operator {
    /// Like [`Inbox::expect`], for what a person or another program states. It records who changes
    /// what is expected of a known payment, since that can have an order fulfilled or end a
    /// concern. A new order and a repeat are not recorded.
    ///
    /// # Errors
    ///
    /// The same as [`Inbox::expect`], and [`NotFound`](ErrorKind::NotFound) if no consumer takes
    /// such payments.
    pub async fn expect(&self, expected: Expected) -> Result<(), Error> {
        checked(&expected)?;
        let scope = &expected.scope;
        let (routing, _) = self.inbox.0.router.read(self.inbox.db()).await?;
        if routing.takers_of_changes(scope).is_empty() {
            let advice = "so nothing would meet this or find it overdue; add one, such as a destination with `payments = true`";
            return Err(Error::new(
                ErrorKind::NotFound,
                format!("no consumer takes the payments of {scope}, {advice}"),
            ));
        }
        if self.mode == Mode::DryRun {
            return Ok(());
        }
        let filter = PaymentFilter::new()
            .provider(scope.provider())
            .environment(scope.environment());
        let filter = filter
            .account(scope.account().unwrap_or_default())
            .kind(expected.kind);
        let filter = match expected.known_by {
            KnownBy::Id => filter.id(expected.name.as_str()),
            KnownBy::Reference => filter.reference(expected.name.as_str()),
        };
        let payments = self.inbox.payments(&filter, BATCH).await?;
        let now = self.inbox.now().await?;
        let is_changed = |payment: &&StoredPayment| {
            let is_due = |within: Duration| {
                payment
                    .first_seen_at()
                    .checked_add(within)
                    .is_ok_and(|due| due <= now)
            };
            let gets_more_time = payment.state().expectation() == Expectation::Overdue
                && !expected.within.is_some_and(is_due);
            payment.state().expected() != Some(expected.money) || gets_more_time
        };
        if let Some(payment) = payments.iter().find(is_changed) {
            let mut tx = self.inbox.db().begin(Purpose::Write).await?;
            self.begin_action(ActionKind::Expect)
                .on(payment.id().to_string())
                .record(&mut tx, &[])
                .await?;
            tx.commit().await?;
        }
        self.inbox.expect(expected).await
    }
}
