//! Money that moved, and the movements that turn one sum into another.

use std::collections::BTreeMap;

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use super::{Currency, Money, PaymentKind};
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
    pub(super) id: String,
    pub(super) kind: MovementKind,
    #[serde(flatten)]
    pub(super) money: Money,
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
        Self {
            kind,
            currency: None,
            paid: Decimal::ZERO,
            refunded: Decimal::ZERO,
            charged_back: Decimal::ZERO,
        }
    }

    fn by_kind(self) -> [(MovementKind, Decimal); 3] {
        let paid = match self.kind {
            PaymentKind::Payout => (MovementKind::Payout, -self.paid),
            _ => (MovementKind::Charge, self.paid),
        };
        [
            paid,
            (MovementKind::Refund, -self.refunded),
            (MovementKind::Chargeback, -self.charged_back),
        ]
    }

    pub(super) fn net(self) -> Decimal {
        self.by_kind()
            .into_iter()
            .map(|(_, amount)| amount)
            .fold(Decimal::ZERO, Decimal::saturating_add)
    }

    /// One movement of each kind, which together make these totals.
    pub(crate) fn signed(self) -> Vec<(MovementKind, Money)> {
        let moved = self
            .by_kind()
            .into_iter()
            .filter(|(_, amount)| !amount.is_zero());
        moved
            .filter_map(|(kind, amount)| Some((kind, Money::new(amount, self.currency?))))
            .collect()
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
    moved
        .map(|((kind, currency), amount)| (kind, Money::new(amount, currency)))
        .collect()
}
