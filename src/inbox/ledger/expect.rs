//! Expectations: how the application states one, and how it is kept.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::batch::Work;
use super::name::Name;
use super::tables::{ExpectationRow, NewExpectationRow, from_json, to_json};
use crate::delivery::{Environment, Scope};
use crate::inbox::admin::BATCH;
use crate::inbox::store::{PATIENCE, Tx, run_as_guest, statements, within};
use crate::inbox::{Error, Inbox, Transaction};
use crate::payments::{Expected, KnownBy, Money, PaymentKind};
use crate::util::CENTURY;

statements! {
    fn add_new_expectation(expected: String, now: Timestamp) -> ();
    pub(super) fn new_expectations(limit: usize) -> NewExpectationRow;
    fn remove_new_expectations(ids: &[i64]) -> ();
}

/// An expectation as it is stored.
#[derive(Serialize, Deserialize)]
struct Stored {
    provider: String,
    environment: Environment,
    account: String,
    kind: PaymentKind,
    known_by: KnownBy,
    /// Empty once it has been redacted.
    name: String,
    money: Money,
    within: Option<Duration>,
    connected_account: Option<String>,
    /// The consumers that have been told to fulfil it.
    fulfilled_by: BTreeSet<String>,
}

/// An expectation, which any number of payments can count towards.
pub(super) struct Order {
    pub(super) expected: Expected,
    /// When it was first stated.
    pub(super) stated_at: Timestamp,
    pub(super) stored: Option<ExpectationRow>,
    pub(super) has_come: bool,
    pub(super) fulfilled_by: BTreeSet<String>,
}

fn encode(expected: &Expected, fulfilled_by: BTreeSet<String>) -> String {
    let Expected { scope, kind, known_by, name, money, within, connected_account } = expected.clone();
    let (provider, account) = (scope.provider().to_owned(), scope.account().unwrap_or_default().to_owned());
    let environment = scope.environment();
    to_json(&Stored {
        provider,
        environment,
        account,
        kind,
        known_by,
        name,
        money,
        within,
        connected_account,
        fulfilled_by,
    })
}

pub(super) fn decode(json: &str) -> Result<(Expected, BTreeSet<String>), Error> {
    let Stored { provider, environment, account, kind, known_by, name, money, within, connected_account, fulfilled_by } =
        from_json(json, "expectation")?;
    let scope = Scope::new(&provider).with_environment(environment).with_account(&account);
    Ok((Expected { scope, kind, known_by, name, money, within, connected_account }, fulfilled_by))
}

fn checked(expected: &Expected) -> Result<String, Error> {
    if expected.name.is_empty() {
        Err(Error::config("an expectation needs a reference or an id that is not empty"))
    } else if expected.money.amount() <= 0.into() {
        Err(Error::config("an expected amount must be more than zero, for a payout too"))
    } else {
        Ok(encode(expected, BTreeSet::new()))
    }
}

impl Order {
    pub(super) fn new(expected: &Expected, stated_at: Timestamp) -> Self {
        Self { expected: expected.clone(), stated_at, stored: None, has_come: false, fulfilled_by: BTreeSet::new() }
    }

    pub(super) fn load(row: ExpectationRow) -> Result<Self, Error> {
        let (expected, fulfilled_by) = decode(&row.expected)?;
        Ok(Self { expected, stated_at: row.stated_at, stored: Some(row), has_come: false, fulfilled_by })
    }

    pub(super) fn is_redacted(&self) -> bool {
        self.expected.name.is_empty()
    }

    pub(super) fn due_at(&self) -> Option<Timestamp> {
        self.stated_at.checked_add(self.expected.within?.min(CENTURY)).ok()
    }

    pub(super) fn row(&self, name: Name, now: Timestamp) -> ExpectationRow {
        let check_at = self.due_at().filter(|due| *due > now && !self.has_come);
        ExpectationRow {
            name,
            expected: encode(&self.expected, self.fulfilled_by.clone()),
            stated_at: self.stated_at,
            check_at,
        }
    }
}

/// Takes some of the expectations that applications have stated, oldest first.
pub(super) async fn take_stated(tx: &mut Tx) -> Result<Vec<(Expected, Timestamp)>, Error> {
    let rows = tx.all(new_expectations(BATCH)).await?;
    tx.run(remove_new_expectations(&Vec::from_iter(rows.iter().map(|row| row.id)))).await?;
    rows.iter().map(|row| Ok((decode(&row.expected)?.0, row.stated_at))).collect()
}

impl Inbox {
    /// Says what should come. The payment then shows whether it is short, over or overdue, and one of its changes says
    /// when to [fulfil](crate::payments::PaymentChange::fulfil) the order. If the provider can be polled for it, this
    /// also starts a [watch](Self::watch).
    ///
    /// Stating the same again is harmless, and another amount or limit replaces the earlier one. It may be stated after
    /// the money has come.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the reference or id is empty, or the amount is not above zero.
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn expect(&self, expected: Expected) -> Result<(), Error> {
        let expected = checked(&expected)?;
        within(PATIENCE, self.db().write(|now| add_new_expectation(expected, now))).await?;
        // It is stored, so if this fails a worker takes it up.
        let _ = within(PATIENCE, self.update_payments(Work::default())).await;
        Ok(())
    }

    /// Like [`expect`](Self::expect), but in the application's transaction, so that an order and its expectation commit
    /// together. It takes effect when a consumer of payments next runs.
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
    /// The same as [`expect`](Self::expect), and [`WrongDatabase`](crate::inbox::ErrorKind::WrongDatabase) if `tx` is not
    /// on the inbox's database.
    pub async fn expect_in(&self, tx: &mut impl Transaction, expected: Expected) -> Result<(), Error> {
        let call = json!({"nonce": self.0.id.as_str(), "expected": checked(&expected)?});
        run_as_guest(tx, "add_new_expectation_as_guest", call).await.map(drop)
    }
}

#[cfg(feature = "json-api")]
impl crate::inbox::Operator {
    /// Like [`Inbox::expect`], but first records who changes what is expected of a known payment, since that can have
    /// an order fulfilled. A new order and a repeat are not recorded.
    pub(crate) async fn expect(&self, expected: Expected) -> Result<(), Error> {
        use crate::inbox::store::Purpose;
        use crate::inbox::{ActionKind, PaymentFilter};

        let scope = &expected.scope;
        let filter = PaymentFilter::new().provider(scope.provider()).environment(scope.environment());
        let filter = filter.account(scope.account().unwrap_or_default()).kind(expected.kind);
        let filter = match expected.known_by {
            KnownBy::Id => filter.id(expected.name.as_str()),
            KnownBy::Reference => filter.reference(expected.name.as_str()),
        };
        let payments = self.inbox.payments(&filter, BATCH).await?;
        if let Some(payment) = payments.iter().find(|payment| payment.state().expected() != Some(expected.money)) {
            let mut tx = self.inbox.db().begin(Purpose::Write).await?;
            self.begin_action(ActionKind::Expect).on(payment.id().to_string()).record(&mut tx, &[]).await?;
            tx.commit().await?;
        }
        self.inbox.expect(expected).await
    }
}
