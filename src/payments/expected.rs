//! What the application says should come, and how the payments compare with it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Evidence, Money, PaymentKind, PaymentLink};
use crate::delivery::Scope;
use crate::util::labelled_enum;

labelled_enum! {
    /// How the confirmed, captured money of an order compares with what was expected. Refunds do
    /// not change it.
    #[derive(Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum Expectation {
        /// Nothing was expected.
        None = "none",
        /// Nothing has come yet.
        Waiting = "waiting",
        /// Exactly what was expected has come.
        Met = "met",
        /// Less has come.
        Short = "short",
        /// More has come, as when an order is paid twice.
        Over = "over",
        /// Money has come in another currency.
        OtherCurrency = "other_currency",
        /// Nothing came in time.
        Overdue = "overdue",
    }
}

/// An amount that should come or arrive, for your own reference or for a provider's id.
///
/// ```
/// use std::time::Duration;
/// use tower_webhook::{delivery::Scope, payments::Expected};
///
/// let order = Expected::charge(Scope::new("paystack"), "order-77", "2500 NGN".parse()?).within(Duration::from_hours(1));
/// let payout = Expected::payout_with_id(Scope::new("afriex"), "a1", "7000 NGN".parse()?);
/// # Ok::<(), tower_webhook::payments::ParseMoneyError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Expected {
    pub(crate) scope: Scope,
    pub(crate) kind: PaymentKind,
    pub(crate) known_by: KnownBy,
    pub(crate) name: String,
    pub(crate) money: Money,
    pub(crate) within: Option<Duration>,
    pub(crate) connected_account: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum KnownBy {
    Id,
    Reference,
}

impl Expected {
    fn new(scope: Scope, kind: PaymentKind, known_by: KnownBy, name: &str, money: Money) -> Self {
        Self {
            scope,
            kind,
            known_by,
            name: name.to_owned(),
            money,
            within: None,
            connected_account: None,
        }
    }

    /// Expects charges with your `reference` to bring this much, in any number of attempts.
    pub fn charge(scope: Scope, reference: &str, money: Money) -> Self {
        Self::new(
            scope,
            PaymentKind::Charge,
            KnownBy::Reference,
            reference,
            money,
        )
    }

    /// Expects a payout with your `reference` to arrive.
    pub fn payout(scope: Scope, reference: &str, money: Money) -> Self {
        Self::new(
            scope,
            PaymentKind::Payout,
            KnownBy::Reference,
            reference,
            money,
        )
    }

    /// Expects the charge with the provider's `id`. That also confirms reports which a
    /// [shared key](super::Proof::SharedKey) signed.
    pub fn charge_with_id(scope: Scope, id: &str, money: Money) -> Self {
        Self::new(scope, PaymentKind::Charge, KnownBy::Id, id, money)
    }

    /// Expects the payout with the provider's `id`. That also confirms reports which a
    /// [shared key](super::Proof::SharedKey) signed.
    pub fn payout_with_id(scope: Scope, id: &str, money: Money) -> Self {
        Self::new(scope, PaymentKind::Payout, KnownBy::Id, id, money)
    }

    /// Makes the payment overdue if nothing has come this long after the expectation was first
    /// stated.
    pub fn within(self, limit: Duration) -> Self {
        Self {
            within: Some(limit),
            ..self
        }
    }

    /// Expects the payment on this [connected account](super::PaymentState::connected_account).
    /// Such an account chooses its own references, so without this its payments meet only an
    /// expectation by id.
    pub fn on_connected_account(self, account: &str) -> Self {
        Self {
            connected_account: Some(account.to_owned()),
            ..self
        }
    }

    /// A charge or a payout.
    pub fn kind(&self) -> PaymentKind {
        self.kind
    }

    /// The provider's id, if the payment is expected by that.
    pub fn id(&self) -> Option<&str> {
        (self.known_by == KnownBy::Id).then_some(&self.name)
    }

    /// Your own reference, if the payment is expected by that.
    pub fn reference(&self) -> Option<&str> {
        (self.known_by == KnownBy::Reference).then_some(&self.name)
    }

    /// The amount.
    pub fn money(&self) -> Money {
        self.money
    }

    /// Of several expectations of one payment, the one with the lowest rank counts.
    pub(crate) fn rank(&self) -> (KnownBy, &str) {
        (self.known_by, &self.name)
    }

    /// The names under which a payment with these reports can be expected.
    pub(crate) fn names_in<'a>(
        evidence: &'a [&Evidence],
    ) -> impl Iterator<Item = (KnownBy, String)> + 'a {
        let ids = evidence
            .iter()
            .flat_map(|one| one.links())
            .filter_map(|link| match link {
                PaymentLink::Id(id) => Some((KnownBy::Id, id)),
                PaymentLink::Reference(_) => None,
            });
        // Anybody can write a reference into an unconfirmed report, which must not move another's
        // money to that order.
        let is_signed = |one: &Evidence| one.basis != super::Basis::Unconfirmed || one.is_accepted;
        let has_signed = evidence.iter().any(|one| is_signed(one));
        // Nor must one that waits for the API, once a better report has named the order.
        let is_named = evidence
            .iter()
            .any(|one| is_signed(one) && !one.waits() && one.report.reference().is_some());
        let naming = evidence
            .iter()
            .filter(move |one| (is_signed(one) || !has_signed) && !(is_named && one.waits()));
        ids.chain(
            naming.filter_map(|one| Some((KnownBy::Reference, one.report.reference()?.to_owned()))),
        )
    }

    /// Whether a payment that has this expectation's name can meet it.
    pub(crate) fn admits(&self, evidence: &[&Evidence]) -> bool {
        let account = evidence
            .iter()
            .filter_map(|one| one.report.connected_account.as_ref())
            .min();
        self.known_by == KnownBy::Id || account == self.connected_account.as_ref()
    }

    pub(super) fn is_about(&self, kind: PaymentKind, evidence: &[&Evidence]) -> bool {
        let is_named =
            Self::names_in(evidence).any(|(known_by, name)| (known_by, &*name) == self.rank());
        kind == self.kind && is_named && self.admits(evidence)
    }
}
