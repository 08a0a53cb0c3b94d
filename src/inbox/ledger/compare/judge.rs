//! What counts as a difference between two states of a payment, and how they add up.

use rust_decimal::Decimal;

use crate::delivery::Scope;
use crate::inbox::{Comparison, Discrepancy, DiscrepancyKind, PaymentId, Side, Sum, Total};
use crate::payments::{Evidence, Meaning, Money, PaymentKind, PaymentState, Report};

const KEPT_DIFFERENCES: usize = 100;

/// All that the provider has said of one payment.
pub(super) struct Theirs {
    pub(super) kind: PaymentKind,
    pub(super) evidence: Vec<Evidence>,
}

/// Both sides of one payment. The provider's has only what it states.
pub(super) struct Pair {
    kind: PaymentKind,
    id: Option<String>,
    reference: Option<String>,
    payment: Option<PaymentId>,
    here: Option<Side>,
    there: Option<Side>,
    /// Whether the provider has told of a refund or a dispute alone, as of a charge from before the
    /// span.
    lacks_charge: bool,
    /// Whether it has told of a refund or a dispute, and the inbox of none.
    has_unheard_follower: bool,
    /// Whether a listed refund may be one that we know without its id, or else another of the same
    /// amount.
    pub(super) has_uncertain_refund: bool,
}

impl Theirs {
    fn has(&self, test: impl Fn(&Report) -> bool) -> bool {
        self.evidence.iter().any(|one| test(&one.report))
    }

    fn states_payment(&self) -> bool {
        self.has(Report::is_status_of_payment)
    }

    fn states_all_refunds(&self) -> bool {
        self.has(|report| {
            report.has_refunded_total()
                || report.is_of_payment() && report.meaning() == Meaning::Refunded
        })
    }

    /// Whether it can be judged only together with our reports.
    pub(super) fn is_partial(&self) -> bool {
        !self.states_payment() || self.has(|report| !report.is_of_payment())
    }

    /// A list of a span may lack a payment's other refunds, and even its charge. Our reports stand
    /// in for those.
    fn state(&self, scope: &Scope, ours: &[Evidence]) -> PaymentState {
        let (has_payment, has_all_refunds) = (self.states_payment(), self.states_all_refunds());
        let is_unstated = |one: &&Evidence| match one.report.kind() {
            PaymentKind::Charge | PaymentKind::Payout => !has_payment,
            PaymentKind::Refund => !has_all_refunds,
            PaymentKind::Dispute => true,
        };
        let evidence: Vec<_> = self
            .evidence
            .iter()
            .chain(ours.iter().filter(is_unstated))
            .collect();
        PaymentState::of(scope, self.kind, &evidence, None)
    }
}

impl Side {
    fn of(state: &PaymentState) -> Self {
        Self {
            meaning: state.meaning(),
            confirmed: state.is_confirmed(),
            amount: state.amount(),
            paid: state.paid(),
            refunded: state.refunded(),
            charged_back: state.charged_back(),
        }
    }

    fn has_given_back(&self) -> bool {
        moved(self.refunded).or(moved(self.charged_back)).is_some()
    }

    fn is_open(&self) -> bool {
        matches!(self.meaning, Some(Meaning::InFlight | Meaning::Held))
    }

    fn is_unclear(&self) -> bool {
        self.meaning == Some(Meaning::NeedsAttention)
    }
}

fn moved(money: Option<Money>) -> Option<Money> {
    money.filter(|money| !money.amount().is_zero())
}

impl Pair {
    /// `reports` are ours, which are needed if theirs [are partial](Theirs::is_partial).
    pub(super) fn new(
        scope: &Scope,
        theirs: &Theirs,
        ours: Option<&PaymentState>,
        payment: Option<PaymentId>,
        reports: &[Evidence],
    ) -> Self {
        let state = theirs.state(scope, reports);
        let has = |kind| theirs.has(|report| report.kind() == kind);
        let there = Side {
            refunded: state
                .refunded()
                .filter(|_| theirs.states_all_refunds() || has(PaymentKind::Refund)),
            charged_back: state.charged_back().filter(|_| has(PaymentKind::Dispute)),
            ..Side::of(&state)
        };
        // An expectation alone is no word of a payment.
        let here = ours.filter(|ours| ours.meaning().is_some() || !ours.attention().is_empty());
        let lacks_charge = !theirs.states_payment();
        let refunds = || {
            reports
                .iter()
                .map(Evidence::report)
                .filter(|report| report.kind() == PaymentKind::Refund)
        };
        let is_new = |theirs: &Report| {
            theirs.kind() == PaymentKind::Refund && refunds().all(|ours| ours.id() != theirs.id())
        };
        Self {
            kind: theirs.kind,
            id: state
                .id()
                .or(ours.and_then(PaymentState::id))
                .map(str::to_owned),
            reference: ours
                .and_then(PaymentState::reference)
                .or(state.reference())
                .map(str::to_owned),
            payment,
            here: here.map(Side::of),
            there: Some(there),
            lacks_charge,
            has_unheard_follower: lacks_charge && here.is_none() && !state.attention().is_empty(),
            has_uncertain_refund: refunds().any(Report::lacks_api_id) && theirs.has(is_new),
        }
    }

    pub(super) fn of_ours_alone(payment: PaymentId, ours: &PaymentState) -> Self {
        Self {
            kind: ours.kind(),
            id: ours.id().map(str::to_owned),
            reference: ours.reference().map(str::to_owned),
            payment: Some(payment),
            here: Some(Side::of(ours)),
            there: None,
            lacks_charge: false,
            has_unheard_follower: false,
            has_uncertain_refund: false,
        }
    }

    pub(super) fn difference(&self) -> Option<DiscrepancyKind> {
        let Some(there) = &self.there else {
            return Some(DiscrepancyKind::MissingThere);
        };
        let Some(here) = self
            .here
            .as_ref()
            .filter(|here| here.meaning.is_some() || self.lacks_charge)
        else {
            let has_moved =
                moved(there.paid).is_some() || there.is_unclear() || self.has_unheard_follower;
            return has_moved.then_some(DiscrepancyKind::MissingHere);
        };
        let differs = |ours, theirs: Option<_>| theirs.is_some() && moved(ours) != moved(theirs);
        match (moved(here.paid), moved(there.paid)) {
            _ if self.is_unclear_return() => None,
            (Some(_), None) | (None, Some(_)) => Some(DiscrepancyKind::StatusDiffers),
            (ours, theirs) if ours != theirs => Some(DiscrepancyKind::AmountDiffers),
            _ if differs(here.refunded, there.refunded)
                || differs(here.charged_back, there.charged_back) =>
            {
                Some(DiscrepancyKind::AmountDiffers)
            }
            (Some(_), Some(_)) => {
                let is_disputed = |side: &Side| side.meaning == Some(Meaning::DisputeOpen);
                let differs = there.charged_back.is_some()
                    && !here.is_unclear()
                    && is_disputed(here) != is_disputed(there);
                differs.then_some(DiscrepancyKind::StatusDiffers)
            }
            (None, None) if self.lacks_charge => None,
            (None, None) => self
                .differs_unpaid(here, there)
                .then_some(DiscrepancyKind::StatusDiffers),
        }
    }

    /// Whether the provider's side adds to ours. A list can lag behind the webhooks, so one that
    /// would undo a movement is not enough: the API is asked about that payment.
    pub(super) fn is_news(&self) -> bool {
        let undoes = |ours, theirs| match (moved(ours), moved(theirs)) {
            (Some(ours), Some(theirs)) => {
                ours.currency() != theirs.currency() || ours.amount() > theirs.amount()
            }
            (ours, _) => ours.is_some(),
        };
        let would_undo = self.here.zip(self.there).is_some_and(|(here, there)| {
            undoes(here.paid, there.paid)
                || there.refunded.is_some() && undoes(here.refunded, there.refunded)
        });
        !would_undo
            && (self.difference().is_some() || self.here.is_some_and(|here| !here.confirmed))
    }

    /// Whether single events can be held against the provider's side. They cannot explain a refund,
    /// and one that has moved no money is often not followed by another.
    pub(super) fn is_plain(&self) -> bool {
        self.here.zip(self.there).is_some_and(|(here, there)| {
            moved(here.paid).or(moved(there.paid)).is_some()
                && !there.is_unclear()
                && !there.has_given_back()
        })
    }

    pub(super) fn is_unclear_there(&self) -> bool {
        self.there.is_some_and(|there| there.is_unclear())
    }

    fn differs_unpaid(&self, here: &Side, there: &Side) -> bool {
        if there.is_unclear() {
            return !here.is_unclear();
        }
        // A charge that has failed can be tried again, so it may well be open there.
        let is_reopened = self.kind == PaymentKind::Charge && there.is_open();
        here.confirmed && here.is_open() != there.is_open() && !is_reopened
    }

    /// A list may say of a charge only that some of it went back. If the inbox knows of that, there
    /// is no more to tell.
    fn is_unclear_return(&self) -> bool {
        self.here.zip(self.there).is_some_and(|(here, there)| {
            there.is_unclear()
                && moved(there.paid).is_none()
                && here.has_given_back()
                && here.paid == there.amount
        })
    }
}

impl Comparison {
    /// Counts a payment, and returns how it differs.
    pub(super) fn count(&mut self, pair: &Pair, was_asked: bool) -> Option<Discrepancy> {
        self.compared += 1;
        let &Pair {
            kind, here, there, ..
        } = pair;
        let discrepancy = Discrepancy {
            difference: pair.difference()?,
            kind,
            id: pair.id.clone(),
            reference: pair.reference.clone(),
            payment: pair.payment.map(|id| id.0),
            here,
            there,
            was_asked,
        };
        self.differences += 1;
        if self.first_differences.len() < KEPT_DIFFERENCES {
            self.first_differences.push(discrepancy.clone());
        }
        Some(discrepancy)
    }

    pub(super) fn add_up(&mut self, pair: &Pair) {
        if pair.lacks_charge {
            return;
        }
        let has_refunds = pair.there.is_some_and(|there| there.refunded.is_some());
        if let Some(here) = pair.here
            && let Some(paid) = moved(here.paid)
        {
            self.total(pair.kind, paid)
                .here
                .add(paid, here.refunded.filter(|_| has_refunds));
        }
        if let Some(there) = pair.there
            && let Some(paid) = moved(if pair.is_unclear_return() {
                there.amount
            } else {
                there.paid
            })
        {
            self.total(pair.kind, paid).there.add(paid, there.refunded);
        }
    }

    fn total(&mut self, kind: PaymentKind, paid: Money) -> &mut Total {
        let found = self
            .totals
            .binary_search_by_key(&(kind, paid.currency()), |total| {
                (total.kind, total.currency())
            });
        let index = found.unwrap_or_else(|index| {
            let none = Sum {
                payments: 0,
                paid: Money::new(Decimal::ZERO, paid.currency()),
                refunded: None,
            };
            self.totals.insert(
                index,
                Total {
                    kind,
                    here: none,
                    there: none,
                },
            );
            index
        });
        &mut self.totals[index]
    }
}

impl Sum {
    fn add(&mut self, paid: Money, refunded: Option<Money>) {
        let sum = |one: Money, other: Money| {
            Money::new(one.amount().saturating_add(other.amount()), one.currency())
        };
        self.payments += 1;
        self.paid = sum(self.paid, paid);
        self.refunded = self.refunded.into_iter().chain(refunded).reduce(sum);
    }
}

#[cfg(test)]
mod tests {
    use super::DiscrepancyKind::{AmountDiffers, MissingHere, StatusDiffers};
    use super::*;
    use crate::payments::Meaning::{Failed, InFlight, NeedsAttention, Refunded, Settled};
    use crate::payments::{Basis, DisputeStage};

    fn report(kind: PaymentKind, meaning: Meaning, money: &str) -> Report {
        Report::new(kind, meaning)
            .with_id(Some("c1"))
            .with_money(money.parse().ok())
    }

    fn charge(meaning: Meaning) -> Report {
        report(PaymentKind::Charge, meaning, "100 USD")
    }

    fn refund(id: &str) -> Report {
        report(PaymentKind::Refund, Refunded, "30 USD")
            .with_id(Some(id))
            .with_parent_id(Some("c1"))
    }

    fn judged(basis: Basis, ours: &[Report], theirs: &[Report]) -> Option<DiscrepancyKind> {
        let evidence = |reports: &[Report], basis| {
            Vec::from_iter(reports.iter().map(|one| Evidence::new(one.clone(), basis)))
        };
        let scope = Scope::new("acme");
        let kind = theirs[0].payment_kind();
        let ours = evidence(ours, basis);
        let theirs = Theirs {
            kind,
            evidence: evidence(theirs, Basis::Answer(jiff::Timestamp::UNIX_EPOCH)),
        };
        let state = PaymentState::all(&scope, &ours, &[]).pop();
        Pair::new(
            &scope,
            &theirs,
            state.as_ref(),
            None,
            if theirs.is_partial() { &ours } else { &[] },
        )
        .difference()
    }

    fn difference(ours: &[Report], theirs: &[Report]) -> Option<DiscrepancyKind> {
        judged(Basis::Confirmed, ours, theirs)
    }

    #[test]
    fn an_unpaid_attempt_differs_only_if_it_is_awaited() {
        assert_eq!(difference(&[], &[charge(Failed)]), None);
        assert_eq!(difference(&[], &[charge(InFlight)]), None);
        assert_eq!(difference(&[charge(Failed)], &[charge(InFlight)]), None);
        assert_eq!(
            difference(&[charge(InFlight)], &[charge(Failed)]),
            Some(StatusDiffers)
        );
        let payout = |meaning| [report(PaymentKind::Payout, meaning, "5 USD")];
        assert_eq!(
            difference(&payout(Failed), &payout(InFlight)),
            Some(StatusDiffers)
        );
        assert_eq!(
            difference(&payout(Settled), &payout(Refunded)),
            Some(StatusDiffers)
        );
    }

    #[test]
    fn an_unconfirmed_payment_has_moved_no_money() {
        assert_eq!(
            judged(Basis::Unconfirmed, &[charge(Settled)], &[charge(Failed)]),
            None
        );
        assert_eq!(
            judged(Basis::Unconfirmed, &[charge(Settled)], &[charge(Settled)]),
            Some(StatusDiffers)
        );
    }

    #[test]
    fn the_same_number_in_another_currency_differs() {
        let euros = report(PaymentKind::Charge, Settled, "100 EUR");
        assert_eq!(
            difference(&[charge(Settled)], &[euros]),
            Some(AmountDiffers)
        );
    }

    #[test]
    fn refunds_are_compared_only_as_far_as_the_list_states_them() {
        let paid = charge(Settled);
        let total = |total: i64| [charge(Settled).with_refunded_total(Some(total.into()))];
        let ours = [paid.clone(), refund("r1")];
        assert_eq!(difference(&ours, &[charge(Settled)]), None);
        assert_eq!(difference(&ours, &total(30)), None);
        assert_eq!(difference(&ours, &total(0)), Some(AmountDiffers));
        assert_eq!(difference(&ours, &[refund("r1")]), None);
        assert_eq!(difference(&ours, &[refund("r2")]), Some(AmountDiffers));
        assert_eq!(
            difference(
                &[paid.clone(), refund("r1"), refund("r2")],
                &[paid, refund("r2")]
            ),
            None
        );
        assert_eq!(difference(&[], &[refund("r1")]), Some(MissingHere));
        assert_eq!(difference(&[refund("r1")], &[refund("r1")]), None);
        let lost = Report::dispute(DisputeStage::Lost)
            .with_parent_id(Some("c1"))
            .in_full();
        assert_eq!(difference(&ours, &[lost]), Some(AmountDiffers));
        let open = Report::dispute(DisputeStage::Open).with_parent_id(Some("c1"));
        assert_eq!(difference(&ours, &[open]), Some(StatusDiffers));
    }

    #[test]
    fn an_unclear_status_differs_unless_a_refund_explains_it() {
        assert_eq!(
            difference(&[], &[charge(NeedsAttention)]),
            Some(MissingHere)
        );
        assert_eq!(
            difference(&[charge(Settled)], &[charge(NeedsAttention)]),
            Some(StatusDiffers)
        );
        assert_eq!(
            difference(&[charge(Settled), refund("r1")], &[charge(NeedsAttention)]),
            None
        );
    }
}
