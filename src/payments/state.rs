//! The state of a payment, as a pure function of the set of its reports.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use super::evidence::by_payment;
use super::money::Amount;
use super::report::Role;
use super::tally::Tally;
use super::verdict::Outcome;
use super::{
    Attention, Basis, Currency, Evidence, Expectation, Expected, KnownBy, Meaning, Money,
    MovementKind, PaymentKind, Totals,
};
use crate::delivery::{Environment, Scope};

/// A charge with its refunds and disputes, or a payout.
///
/// Amounts are gross, and only confirmed reports count towards them. One that is not known is
/// `None`.
// The inbox stores this JSON, and forwards it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "json-api", derive(schemars::JsonSchema))]
pub struct PaymentState {
    provider: String,
    environment: Environment,
    account: Option<String>,
    kind: PaymentKind,
    id: Option<String>,
    reference: Option<String>,
    meaning: Option<Meaning>,
    confirmed: bool,
    currency: Option<Currency>,
    amount: Option<Amount>,
    paid: Option<Amount>,
    refunded: Option<Amount>,
    disputed: Option<Amount>,
    charged_back: Option<Amount>,
    net: Option<Amount>,
    expectation: Expectation,
    expected: Option<Money>,
    open: bool,
    attention: Vec<Attention>,
    connected_account: Option<String>,
}

impl PaymentState {
    /// Works out the payments that one scope's reports are about, sorted by kind and id.
    ///
    /// This has no clock, so nothing is ever [overdue](Expectation::Overdue).
    pub fn all(scope: &Scope, evidence: &[Evidence], expected: &[Expected]) -> Vec<Self> {
        let mut payments = Vec::new();
        for (kind, evidence) in by_payment(evidence) {
            let is_about = |expected: &&Expected| {
                expected.scope == *scope && expected.is_about(kind, &evidence)
            };
            let expected = expected
                .iter()
                .filter(is_about)
                .min_by_key(|expected| expected.rank());
            payments.push((Self::of(scope, kind, &evidence, expected), expected));
        }
        let progress = |expected| {
            let of_order = payments.iter().filter(|(_, own)| *own == Some(expected));
            Progress::of(expected, of_order.map(|(payment, _)| payment))
        };
        let judged = payments.iter().cloned().map(|(mut payment, expected)| {
            expected.inspect(|expected| payment.judge(expected, progress(*expected)));
            payment
        });
        let mut payments: Vec<_> = judged.filter(|payment| !payment.is_blank()).collect();
        payments.sort_by_cached_key(|payment| {
            (payment.kind, payment.id.clone(), format!("{payment:?}"))
        });
        payments
    }

    /// The state of one payment, with no judgement of the expectation, which can span several.
    pub(crate) fn of(
        scope: &Scope,
        kind: PaymentKind,
        evidence: &[&Evidence],
        expected: Option<&Expected>,
    ) -> Self {
        let believed = believed(evidence, expected);
        let currency = expected.map(|expected| expected.money.currency());
        let known = Tally::of(kind, &believed, currency);
        let claimed =
            (believed.len() < evidence.len()).then(|| Tally::of(kind, evidence, currency));
        let is_overruled = claimed
            .as_ref()
            .is_some_and(|claimed| claimed.attention.contains(&Attention::Overruled));
        let claimed = claimed.filter(|claimed| {
            let is_in_doubt = claimed
                .attention
                .difference(&known.attention)
                .any(|&why| why != Attention::Overruled);
            (claimed.meaning, claimed.totals, claimed.disputed)
                != (known.meaning, known.totals, known.disputed)
                || is_in_doubt
        });

        // While nothing is believed, the payment shows what is claimed of it.
        let (shown, described) = match &claimed {
            Some(claimed) if known.meaning.is_none() => (claimed, evidence),
            _ => (&known, &believed[..]),
        };
        let mut attention = known.attention.clone();
        let is_unexplained = shown.meaning.is_none() && evidence.iter().any(|one| one.waits());
        attention.extend((claimed.is_some() || is_unexplained).then_some(Attention::Unconfirmed));
        attention.extend(is_overruled.then_some(Attention::Overruled));
        let is_in_doubt = attention.iter().any(|why| why.leaves_money_in_doubt());
        if evidence.iter().all(|one| one.is_accepted) {
            attention.clear();
        }

        let currency = known.totals.currency.or(shown.totals.currency).or(currency);
        let amount = |amount: Decimal| {
            currency.map(|currency| Amount(Money::new(amount, currency).amount()))
        };
        let if_known = |value| amount(value).filter(|_| !known.lacks_charge);
        let named = |known_by| {
            expected
                .filter(|one| one.known_by == known_by && !one.name.is_empty())
                .map(|one| one.name.clone())
        };
        Self {
            provider: scope.provider().to_owned(),
            environment: scope.environment(),
            account: scope.account().map(str::to_owned),
            kind,
            id: main_id(described)
                .or_else(|| main_id(evidence))
                .or_else(|| named(KnownBy::Id)),
            reference: named(KnownBy::Reference).or_else(|| reference(described)),
            meaning: shown.meaning.map(|meaning| {
                if is_in_doubt {
                    Meaning::NeedsAttention
                } else {
                    meaning
                }
            }),
            confirmed: claimed.is_none() && !is_unexplained && !believed.is_empty(),
            currency,
            amount: shown
                .amount
                .filter(|_| shown.totals.currency == currency)
                .and_then(amount),
            paid: if_known(known.totals.paid),
            refunded: amount(known.totals.refunded),
            disputed: amount(known.disputed),
            charged_back: amount(known.totals.charged_back),
            net: if_known(known.totals.net()),
            expectation: Expectation::None,
            expected: None,
            open: shown.is_open,
            attention: attention.into_iter().collect(),
            connected_account: described
                .iter()
                .filter_map(|one| one.report.connected_account.clone())
                .min(),
        }
    }

    /// Says how the payment's order stands.
    pub(crate) fn judge(&mut self, expected: &Expected, progress: Progress) {
        // A payout that has failed or come back is not awaited. After a declined charge, the order
        // still is.
        let is_over = self.kind == PaymentKind::Payout && self.confirmed && !self.open;
        self.expectation = match progress.expectation() {
            Expectation::Overdue if is_over => Expectation::Waiting,
            expectation => expectation,
        };
        self.open |= !progress.has_come() && !is_over;
        self.expected = Some(expected.money);
    }

    pub(crate) fn needs_attention(&self) -> bool {
        let has_paid = !self.totals().paid.is_zero();
        !self.attention.is_empty()
            || match self.expectation {
                Expectation::Short | Expectation::Over | Expectation::OtherCurrency => has_paid,
                Expectation::Overdue => true,
                Expectation::None | Expectation::Waiting | Expectation::Met => false,
            }
    }

    /// Whether there is nothing to show, as when only links are known.
    pub(crate) fn is_blank(&self) -> bool {
        self.meaning.is_none() && self.attention.is_empty() && self.expectation == Expectation::None
    }

    pub(crate) fn totals(&self) -> Totals {
        let value = |amount: Option<Amount>| amount.map_or(Decimal::ZERO, |amount| amount.0);
        let paid = value(self.paid);
        let refunded = value(self.refunded);
        let charged_back = value(self.charged_back);
        Totals {
            kind: self.kind,
            currency: self.currency,
            paid,
            refunded,
            charged_back,
        }
    }

    pub(crate) fn draw_attention(&mut self, why: Attention) {
        self.attention.retain(|known| *known != why);
        self.attention.push(why);
    }

    pub(crate) fn redact(&mut self) {
        self.reference = None;
    }

    /// The money that has moved since an `earlier` state of this payment, or in all. Towards you is
    /// positive.
    pub fn movements_since(&self, earlier: Option<&Self>) -> Vec<(MovementKind, Money)> {
        let earlier = earlier
            .map(|earlier| earlier.totals().signed())
            .unwrap_or_default();
        super::difference(&self.totals().signed(), &earlier)
    }

    /// The provider, environment and account.
    pub fn scope(&self) -> Scope {
        let account = self.account.as_deref().unwrap_or_default();
        Scope::new(&self.provider)
            .with_environment(self.environment)
            .with_account(account)
    }

    /// A charge or a payout.
    pub fn kind(&self) -> PaymentKind {
        self.kind
    }

    /// The provider's id. `None` for an order for which nothing has come.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// Your own reference.
    pub fn reference(&self) -> Option<&str> {
        self.reference.as_deref()
    }

    /// The payment in a word, for people. Act on movements, or on a change's `fulfil`.
    ///
    /// A charge stays `Settled` until all of it is `Refunded`. It is `DisputeOpen` during a
    /// dispute, and `DisputeClosed` after one that was lost. It is `None` until the charge or the
    /// payout itself is reported.
    pub fn meaning(&self) -> Option<Meaning> {
        self.meaning
    }

    /// Whether all that its reports say is known to be the provider's, and yours.
    pub fn is_confirmed(&self) -> bool {
        self.confirmed
    }

    /// The currency of all its amounts.
    pub fn currency(&self) -> Option<Currency> {
        self.currency
    }

    /// What was paid, or while nothing is, what the reports say is to be paid.
    pub fn amount(&self) -> Option<Money> {
        self.money(self.amount)
    }

    /// What has been captured of a charge, or has arrived of a payout and not come back.
    pub fn paid(&self) -> Option<Money> {
        self.money(self.paid)
    }

    /// The sum of the refunds that have succeeded.
    pub fn refunded(&self) -> Option<Money> {
        self.money(self.refunded)
    }

    /// What is at stake in open disputes. It has not moved.
    pub fn disputed(&self) -> Option<Money> {
        self.money(self.disputed)
    }

    /// The sum of the disputes that were lost or accepted.
    pub fn charged_back(&self) -> Option<Money> {
        self.money(self.charged_back)
    }

    /// The sum of all its movements. A payout's is negative.
    pub fn net(&self) -> Option<Money> {
        self.money(self.net)
    }

    /// Whether money was paid, and not all of it has been refunded or charged back.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn keeps_money(&self) -> bool {
        let net = self.net.map(|net| net.0).unwrap_or_default();
        if self.kind() == PaymentKind::Payout {
            net < Decimal::ZERO
        } else {
            net > Decimal::ZERO
        }
    }

    /// How it, with any other payments of its order, compares with what you expect.
    pub fn expectation(&self) -> Expectation {
        self.expectation
    }

    /// What you expect for it.
    pub fn expected(&self) -> Option<Money> {
        self.expected
    }

    /// Whether the payment, a refund or a dispute is still under way, or what you expect has yet to
    /// come.
    pub fn is_open(&self) -> bool {
        self.open
    }

    /// Why a person must look at its reports. An [`expectation`](Self::expectation) can be a
    /// further reason.
    pub fn attention(&self) -> &[Attention] {
        &self.attention
    }

    /// The provider's name for the sub-merchant whose money this is, such as a Stripe connected
    /// account.
    pub fn connected_account(&self) -> Option<&str> {
        self.connected_account.as_deref()
    }

    fn money(&self, amount: Option<Amount>) -> Option<Money> {
        Some(Money::new(amount?.0, self.currency?))
    }
}

/// The reports that are known to be the provider's, and yours.
fn believed<'a>(evidence: &[&'a Evidence], expected: Option<&Expected>) -> Vec<&'a Evidence> {
    let thing = |one: &'a Evidence| {
        (
            one.report.kind,
            one.report.id().filter(|_| !one.report.is_of_payment()),
        )
    };
    let mut answers = BTreeMap::new();
    for one in evidence
        .iter()
        .filter(|one| one.asked_at().is_some() && Outcome::of(&one.report) != Outcome::Unknown)
    {
        let newest = answers.entry(thing(one)).or_insert(None);
        *newest = one.asked_at().max(*newest);
    }
    // Once the API has answered, a report that waited for it is outranked, and can only supply what
    // the answer lacks.
    let waits = |one| {
        answers
            .get(&thing(one))
            .is_none_or(|asked_at| *asked_at <= one.received_at)
    };
    let is_believed = |one: &&'a Evidence| match one.basis {
        _ if one.is_accepted || one.was_booked => true,
        _ if one.awaits_answer && waits(*one) => false,
        Basis::Confirmed | Basis::Answer(_) => true,
        Basis::SharedKey => expected.is_some_and(|expected| expected.known_by == KnownBy::Id),
        Basis::Unconfirmed => false,
    };
    evidence.iter().copied().filter(is_believed).collect()
}

/// The payment's own id, before one that only a refund names, and before one that is also an alias.
fn main_id(evidence: &[&Evidence]) -> Option<String> {
    let aliases: BTreeSet<_> = evidence
        .iter()
        .flat_map(|one| &one.report.aliases)
        .map(String::as_str)
        .collect();
    let candidates = evidence.iter().filter_map(|one| {
        let id = one.report.payment_ids().next()?;
        Some((
            one.report.role != Role::Status,
            !one.report.is_of_payment(),
            aliases.contains(id),
            id,
        ))
    });
    candidates.min().map(|(.., id)| id.to_owned())
}

/// The reference of the charge or the payout, before a part's, and before one that only a refund or
/// a dispute names.
fn reference(evidence: &[&Evidence]) -> Option<String> {
    let candidates = evidence.iter().filter_map(|one @ Evidence { report, .. }| {
        Some((
            one.waits(),
            !report.is_of_payment(),
            report.part.is_some(),
            report.reference()?,
        ))
    });
    candidates.min().map(|(.., reference)| reference.to_owned())
}

/// What an order's payments have brought so far.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Progress {
    expected: Decimal,
    paid: Decimal,
    has_other_currency: bool,
    is_late: bool,
}

impl Progress {
    pub(crate) fn of<'a>(
        expected: &Expected,
        payments: impl Iterator<Item = &'a PaymentState>,
    ) -> Self {
        let mut progress = Self {
            expected: expected.money.amount(),
            paid: Decimal::ZERO,
            has_other_currency: false,
            is_late: false,
        };
        for paid in payments
            .filter_map(PaymentState::paid)
            .filter(|paid| !paid.amount().is_zero())
        {
            if paid.currency() == expected.money.currency() {
                progress.paid = progress.paid.saturating_add(paid.amount());
            } else {
                progress.has_other_currency = true;
            }
        }
        progress
    }

    pub(crate) fn late(self) -> Self {
        Self {
            is_late: true,
            ..self
        }
    }

    pub(crate) fn has_come(self) -> bool {
        self.paid >= self.expected
    }

    pub(super) fn expectation(self) -> Expectation {
        match self.paid.cmp(&self.expected) {
            Ordering::Less if self.has_other_currency => Expectation::OtherCurrency,
            Ordering::Less if self.paid.is_zero() && self.is_late => Expectation::Overdue,
            Ordering::Less if self.paid.is_zero() => Expectation::Waiting,
            Ordering::Less => Expectation::Short,
            Ordering::Equal if !self.has_other_currency => Expectation::Met,
            Ordering::Equal | Ordering::Greater => Expectation::Over,
        }
    }
}
