//! Movements of money, and the changes that carry them.

use std::collections::BTreeMap;

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use super::evidence::hash;
use super::{Currency, Money, PaymentKind, PaymentState};
use crate::util::labelled_enum;

labelled_enum! {
    /// Why money moved. A movement of the same kind and the opposite sign undoes an earlier one.
    #[derive(PartialOrd, Ord, Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum MovementKind {
        /// A charge was captured or settled, in whole or in part. It is positive.
        Charge = "charge",
        /// A payout arrived. It is negative.
        Payout = "payout",
        /// A refund succeeded. It is negative.
        Refund = "refund",
        /// A dispute was lost or accepted. It is negative.
        Chargeback = "chargeback",
    }
}

/// Money that moved. It is never edited: another movement undoes it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-api", derive(schemars::JsonSchema))]
pub struct Movement {
    id: String,
    kind: MovementKind,
    #[serde(flatten)]
    money: Money,
}

impl Movement {
    /// An id that no other movement has, and that is the same whenever its job is run.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Why the money moved.
    pub fn kind(&self) -> MovementKind {
        self.kind
    }

    /// The amount, which is positive if it came towards you.
    pub fn money(&self) -> Money {
        self.money
    }
}

/// A new version of a payment's state, with the movements since the last. There may be none.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PaymentChange {
    version: u64,
    fulfil: bool,
    payment: PaymentState,
    movements: Vec<Movement>,
}

impl PaymentChange {
    /// `name` tells this payment from all others, in any inbox.
    pub(crate) fn new(name: &str, version: u64, payment: PaymentState, moved: &[(MovementKind, Money)]) -> Self {
        let movement = |&(kind, money): &(MovementKind, Money)| {
            let id = format!("mov_{}", hash(&format!("{name} {version} {kind} {money}")));
            Movement { id, kind, money }
        };
        Self { version, fulfil: false, payment, movements: moved.iter().map(movement).collect() }
    }

    pub(crate) fn fulfilling(self) -> Self {
        Self { fulfil: true, ..self }
    }

    /// The number of this change, which rises with each change of the payment.
    ///
    /// A change that is being retried can be overtaken, so do not let a lower version overwrite a status. Book its
    /// movements all the same.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Whether this is the first change in which what you expected has come. It is true in one change for each expectation, each
    /// time that its job is run. To act on it once, use the job's `fulfil`.
    pub fn fulfil(&self) -> bool {
        self.fulfil
    }

    /// The payment as it is after this change.
    pub fn payment(&self) -> &PaymentState {
        &self.payment
    }

    /// The movements, each time that the job is run. To book them once, use the job's `movements`, or their ids.
    pub fn movements(&self) -> &[Movement] {
        &self.movements
    }
}

/// How much of a payment has moved. No amount is negative.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Totals {
    pub(super) kind: PaymentKind,
    pub(super) currency: Option<Currency>,
    pub(super) paid: Decimal,
    pub(super) refunded: Decimal,
    pub(super) charged_back: Decimal,
}

impl Totals {
    pub(super) fn none(kind: PaymentKind) -> Self {
        Self { kind, currency: None, paid: Decimal::ZERO, refunded: Decimal::ZERO, charged_back: Decimal::ZERO }
    }

    fn by_kind(self) -> [(MovementKind, Decimal); 3] {
        let paid = match self.kind {
            PaymentKind::Payout => (MovementKind::Payout, -self.paid),
            _ => (MovementKind::Charge, self.paid),
        };
        [paid, (MovementKind::Refund, -self.refunded), (MovementKind::Chargeback, -self.charged_back)]
    }

    pub(super) fn net(self) -> Decimal {
        self.by_kind().into_iter().map(|(_, amount)| amount).fold(Decimal::ZERO, Decimal::saturating_add)
    }

    /// One movement of each kind, which together make these totals.
    pub(crate) fn signed(self) -> Vec<(MovementKind, Money)> {
        let moved = self.by_kind().into_iter().filter(|(_, amount)| !amount.is_zero());
        moved.filter_map(|(kind, amount)| Some((kind, Money::new(amount, self.currency?)))).collect()
    }
}

/// The movements that turn the sum of `booked` into the sum of `target`.
pub(crate) fn difference(
    target: &[(MovementKind, Money)],
    booked: &[(MovementKind, Money)],
) -> Vec<(MovementKind, Money)> {
    let mut sums = BTreeMap::<_, Decimal>::new();
    for (movements, sign) in [(target, Decimal::ONE), (booked, Decimal::NEGATIVE_ONE)] {
        for (kind, money) in movements {
            let sum = sums.entry((*kind, money.currency())).or_default();
            *sum = sum.saturating_add(money.amount() * sign);
        }
    }
    let moved = sums.into_iter().filter(|(_, amount)| !amount.is_zero());
    moved.map(|((kind, currency), amount)| (kind, Money::new(amount, currency))).collect()
}
