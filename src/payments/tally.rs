//! Adds up a payment's captures, refunds and disputes.

use std::collections::{BTreeMap, BTreeSet};

use rust_decimal::Decimal;

use super::report::Role;
use super::verdict::{Outcome, Verdict, latest, standing, usable};
use super::{Attention, Currency, Evidence, Meaning, PaymentKind, RefundCause, Totals};

/// What a set of reports says, if all of them are believed.
pub(super) struct Tally {
    /// `None` if nothing is known of the charge or the payout itself.
    pub(super) meaning: Option<Meaning>,
    /// What was paid, or else what was asked for.
    pub(super) amount: Option<Decimal>,
    pub(super) totals: Totals,
    pub(super) disputed: Decimal,
    /// Whether anything is still under way.
    pub(super) is_open: bool,
    /// Whether refunds are counted for a charge whose own amount is not known.
    pub(super) lacks_charge: bool,
    pub(super) attention: BTreeSet<Attention>,
}

/// What tells one refund or dispute from another.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Name<'a> {
    Id(&'a str),
    Amount(Option<Decimal>),
}

fn grouped<'a, K: Ord>(
    evidence: impl Iterator<Item = &'a Evidence>,
    key: impl Fn(&'a Evidence) -> K,
) -> BTreeMap<K, Vec<&'a Evidence>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    evidence.for_each(|one| groups.entry(key(one)).or_default().push(one));
    groups
}

fn sum(amounts: impl IntoIterator<Item = Decimal>) -> Decimal {
    amounts
        .into_iter()
        .fold(Decimal::ZERO, Decimal::saturating_add)
}

impl Tally {
    /// `expected` is the currency of amounts for which no report names one.
    pub(super) fn of(
        kind: PaymentKind,
        evidence: &[&Evidence],
        expected: Option<Currency>,
    ) -> Self {
        let mut tally = Self {
            meaning: None,
            amount: None,
            totals: Totals::none(kind),
            disputed: Decimal::ZERO,
            is_open: false,
            lacks_charge: false,
            attention: BTreeSet::new(),
        };
        let statuses = || {
            evidence
                .iter()
                .copied()
                .filter(|one| one.report.role == Role::Status)
        };
        let own: Vec<_> = statuses()
            .filter(|one| one.report.is_of_payment())
            .collect();
        let is_returned = tally.add_settlements(&own, expected);

        let is_vouched_for = |one: &&Evidence| {
            one.report.is_erased() || one.is_accepted && !one.report.is_of_payment()
        };
        tally.lacks_charge = tally.totals.paid.is_zero() && evidence.iter().any(is_vouched_for);
        let of_kind = |kind| statuses().filter(move |one| one.report.kind == kind);
        let mut refunds = tally.verdicts(of_kind(PaymentKind::Refund), None);
        let disputes = tally.disputes(of_kind(PaymentKind::Dispute));
        for rest in own
            .iter()
            .filter_map(|one| one.report.released)
            .collect::<BTreeSet<_>>()
        {
            let released = refunds
                .iter()
                .position(|refund| refund.amount == Some(rest.0));
            released.map(|position| refunds.remove(position));
        }
        let mut returned = is_returned.then_some(tally.totals.paid);
        for lost in disputes
            .iter()
            .filter(|dispute| dispute.is_paid_as_refund && dispute.outcome == Outcome::Success)
        {
            let amount = lost.amount.or(lost.is_in_full.then_some(tally.totals.paid));
            returned = returned.map(|rest| (rest - amount.unwrap_or_default()).max(Decimal::ZERO));
            let is_same_money = |refund: &Verdict| match refund.cause {
                Some(cause) => cause == RefundCause::Dispute,
                None => refund.amount == amount,
            };
            let twins = refunds
                .iter()
                .enumerate()
                .filter(|(_, one)| one.outcome == Outcome::Success && is_same_money(one));
            let twin = twins.min_by_key(|(_, one)| (one.cause.is_none(), one.amount != amount));
            twin.map(|(position, _)| position)
                .map(|position| refunds.remove(position));
        }

        let has_followers = refunds
            .iter()
            .chain(&disputes)
            .any(|verdict| verdict.outcome != Outcome::Failure);
        if tally.totals.paid.is_zero() && !(tally.lacks_charge && has_followers) {
            tally
                .attention
                .extend(has_followers.then_some(Attention::UnknownCharge));
            tally.lacks_charge = false;
            return tally;
        }
        if tally.lacks_charge {
            let named = refunds
                .iter()
                .chain(&disputes)
                .find_map(|verdict| verdict.currency);
            tally.totals.currency = tally.totals.currency.or(named).or(expected);
            tally.meaning = Some(Meaning::Settled);
        }
        tally.add_refunds(&own, &refunds, returned);
        tally.add_disputes(&disputes);
        tally
    }

    /// Works out what was paid. Returns whether a charge was then given back as a whole.
    fn add_settlements(&mut self, own: &[&Evidence], expected: Option<Currency>) -> bool {
        let mut parts = grouped(own.iter().copied(), |one| one.report.part.as_deref());
        let whole = parts
            .remove(&None)
            .map(|whole| Verdict::of(&whole, &mut self.attention));
        let parts: Vec<_> = parts
            .values()
            .map(|part| Verdict::of(part, &mut self.attention))
            .collect();
        let is_charge = self.totals.kind == PaymentKind::Charge;
        let has_paid = |verdict: &&Verdict| {
            verdict.outcome == Outcome::Success || is_charge && verdict.outcome == Outcome::Returned
        };

        let verdicts = || whole.iter().chain(&parts);
        let currency = verdicts()
            .filter(has_paid)
            .chain(verdicts())
            .find_map(|verdict| verdict.currency);
        let has_amount = verdicts().any(|verdict| verdict.amount.is_some());
        self.totals.currency = currency.or(expected.filter(|_| has_amount));

        let of_parts = sum(parts
            .iter()
            .filter(has_paid)
            .map(|part| self.amount_of(part)));
        // The whole may name no amount where its parts do.
        let has_own_amount = |whole: &&Verdict| whole.amount.is_some() || of_parts.is_zero();
        let of_whole = whole
            .iter()
            .filter(has_paid)
            .find(has_own_amount)
            .map(|whole| self.amount_of(whole));
        self.totals.paid = of_parts.max(of_whole.unwrap_or_default());

        // An authorisation says less than its captures do.
        let leading = verdicts().max_by_key(|verdict| {
            (
                verdict.outcome >= Outcome::Success,
                verdict.time,
                verdict.outcome,
                std::cmp::Reverse(verdict.meaning),
            )
        });
        self.meaning = leading.map(|verdict| verdict.meaning);
        self.is_open = leading.is_some_and(|verdict| verdict.outcome == Outcome::Open);
        let asked = || verdicts().find_map(|verdict| verdict.amount);
        self.amount = Some(self.totals.paid)
            .filter(|paid| !paid.is_zero())
            .or_else(asked);
        is_charge && whole.is_some_and(|whole| whole.outcome == Outcome::Returned)
    }

    /// The verdict of each dispute. A report with no id is of the only one, and among several it
    /// cannot be placed.
    fn disputes<'a>(
        &mut self,
        evidence: impl Iterator<Item = &'a Evidence> + Clone,
    ) -> Vec<Verdict> {
        let ids: BTreeSet<_> = evidence.clone().filter_map(|one| one.report.id()).collect();
        if ids.len() <= 1 {
            return self.verdicts(evidence, ids.first().copied());
        }
        let (named, unplaced): (Vec<_>, Vec<_>) =
            evidence.partition(|one| one.report.id().is_some());
        self.attention.extend(
            unplaced
                .iter()
                .any(|one| !one.is_accepted)
                .then_some(Attention::Conflict),
        );
        self.verdicts(named.into_iter(), None)
    }

    /// The verdict of each refund, or of each dispute. `only_id` stands in for a missing id.
    fn verdicts<'a>(
        &mut self,
        evidence: impl Iterator<Item = &'a Evidence>,
        only_id: Option<&'a str>,
    ) -> Vec<Verdict> {
        let evidence: Vec<_> = evidence.collect();
        let fetched_ids = self.fetched_ids(&evidence);
        let id = |one: &'a Evidence| {
            one.report
                .id()
                .map(|id| fetched_ids.get(id).copied().unwrap_or(id))
        };
        let name = |one: &'a Evidence| {
            id(one)
                .or(only_id)
                .map_or(Name::Amount(one.report.amount()), Name::Id)
        };
        let (mut verdicts, mut named) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (name, group) in grouped(evidence.into_iter(), name) {
            let verdict = Verdict::of(&group, &mut self.attention);
            let asked_at = group.iter().filter_map(|one| one.asked_at()).max();
            match (name, named.get(&verdict.amount)) {
                (Name::Id(_), _) => named
                    .entry(verdict.amount)
                    .or_default()
                    .push((verdict.outcome, asked_at)),
                (Name::Amount(_), None) => {}
                // A report with no id may be of one that has an id and the same amount, so the two
                // are never added.
                (Name::Amount(_), Some(twins)) if verdict.outcome == Outcome::Success => {
                    let is_explained = twins
                        .iter()
                        .any(|&(outcome, asked_at)| asked_at.is_some() && outcome != Outcome::Open);
                    // One that was heard of after the API was asked may be a further refund.
                    let heard_at = group
                        .iter()
                        .filter(|one| !one.is_accepted)
                        .filter_map(|one| one.received_at)
                        .max();
                    let is_unasked = twins.iter().all(|&(_, asked_at)| asked_at < heard_at);
                    self.attention.extend(
                        (is_explained && is_unasked).then_some(Attention::PossibleDuplicate),
                    );
                    let has_ended = twins.iter().any(|&(outcome, _)| outcome != Outcome::Open);
                    self.attention.extend(
                        (has_ended && !is_explained).then_some(Attention::PossibleDuplicate),
                    );
                    if is_explained
                        || twins
                            .iter()
                            .any(|&(outcome, _)| outcome == Outcome::Success)
                    {
                        continue;
                    }
                }
                (Name::Amount(_), Some(_)) => continue,
            }
            verdicts.push(verdict);
        }
        verdicts
    }

    /// Pairs each id that only webhooks know with that of a fetched refund of the same amount.
    fn fetched_ids<'a>(&mut self, evidence: &[&'a Evidence]) -> BTreeMap<&'a str, &'a str> {
        let refunds = |keep: fn(&Evidence) -> bool| -> Vec<_> {
            let groups = grouped(evidence.iter().copied().filter(|one| keep(one)), |one| {
                one.report.id()
            });
            let judged = |group: Vec<_>| (Verdict::of(&group, &mut BTreeSet::new()), group);
            groups
                .into_iter()
                .filter_map(|(id, group)| Some((id?, judged(group))))
                .collect()
        };
        let mut pairs = BTreeMap::new();
        let webhooked = refunds(|one| one.report.has_webhook_id);
        if webhooked.is_empty() {
            return pairs;
        }
        let mut fetched = refunds(|one| one.asked_at().is_some());
        for needs_same_outcome in [true, false] {
            for (id, (own, webhooks)) in &webhooked {
                let is_twin = |other: &Verdict| {
                    other.amount == own.amount
                        && (other.outcome == own.outcome || !needs_same_outcome)
                };
                let twin = fetched.iter().position(|(_, (other, _))| is_twin(other));
                let Some(twin) = twin.filter(|_| !pairs.contains_key(id)) else {
                    continue;
                };
                let (twin, (_, answers)) = fetched.remove(twin);
                // One that was first heard of after the API was asked may be a further refund.
                let heard_at = webhooks
                    .iter()
                    .filter(|one| !one.is_accepted)
                    .filter_map(|one| one.received_at)
                    .min();
                let is_unasked = heard_at > answers.iter().filter_map(|one| one.asked_at()).max();
                self.attention
                    .extend(is_unasked.then_some(Attention::PossibleDuplicate));
                pairs.insert(*id, twin);
            }
        }
        pairs
    }

    /// `returned` is what has been refunded of a charge that was given back as a whole.
    fn add_refunds(&mut self, own: &[&Evidence], refunds: &[Verdict], returned: Option<Decimal>) {
        let ended = |outcome| {
            refunds
                .iter()
                .filter(move |refund| refund.outcome == outcome)
        };
        let singles = sum(ended(Outcome::Success).map(|refund| self.amount_of(refund)));

        let total_of = |one: &Evidence| usable(one.report.refunded_total.map(|total| total.0));
        let with_total = own.iter().copied().filter(|one| total_of(one).is_some());
        let newest = grouped(with_total, |one| one.report.part.as_deref())
            .into_values()
            .filter_map(|part| {
                latest(standing(&part).into_iter())
                    .into_iter()
                    .map(|one| (total_of(one), one.report.time))
                    .max()
            });
        let (totals, times): (Vec<_>, Vec<_>) = newest.unzip();
        let total = sum(totals.iter().copied().flatten());
        let time = times.into_iter().max().flatten();

        // A refund that failed after the total was taken is still in it. If the times do not say,
        // it may be.
        let failed = |counts: &dyn Fn(&Verdict) -> bool| {
            sum(ended(Outcome::Failure)
                .filter(|refund| counts(refund))
                .filter_map(|refund| refund.amount))
        };
        let surely = failed(&|refund| {
            refund
                .since
                .zip(time)
                .is_some_and(|(failed, taken)| failed > taken)
        });
        let perhaps = failed(&|refund| {
            refund
                .since
                .zip(time)
                .is_none_or(|(failed, taken)| failed >= taken)
        });
        let refunded = singles.max(total - perhaps);
        if refunded != singles.max(total - surely) {
            self.attention.insert(Attention::Conflict);
        }

        let paid = self.totals.paid;
        self.totals.refunded = if self.lacks_charge {
            refunded
        } else if let Some(returned) = returned.filter(|_| total.is_zero()) {
            returned
        } else {
            self.attention
                .extend((refunded > paid).then_some(Attention::RefundedTooMuch));
            refunded.min(paid)
        };
        if !self.lacks_charge && self.totals.refunded == paid {
            self.meaning = Some(Meaning::Refunded);
        }
        self.is_open |= ended(Outcome::Open).next().is_some();
    }

    fn add_disputes(&mut self, disputes: &[Verdict]) {
        let ended = |outcome| {
            disputes
                .iter()
                .filter(move |dispute| dispute.outcome == outcome)
        };
        self.totals.charged_back =
            sum(ended(Outcome::Success).map(|dispute| self.amount_of(dispute)));
        let open: Vec<_> = ended(Outcome::Open)
            .filter(|dispute| !dispute.is_inquiry)
            .collect();
        self.disputed = sum(open
            .iter()
            .map(|dispute| dispute.amount.unwrap_or(self.totals.paid)));
        if !open.is_empty() {
            self.meaning = Some(Meaning::DisputeOpen);
        } else if !self.totals.charged_back.is_zero() {
            self.meaning = Some(Meaning::DisputeClosed);
        }
        self.is_open |= ended(Outcome::Open).next().is_some();
    }

    /// The amount of something that has moved money. If it cannot be counted, it is zero and needs
    /// attention.
    fn amount_of(&mut self, verdict: &Verdict) -> Decimal {
        let whole = (verdict.is_in_full && !self.lacks_charge).then_some(self.totals.paid);
        let problem = match (verdict.amount.or(whole), self.totals.currency) {
            (Some(amount), Some(currency))
                if verdict.currency.is_none_or(|own| own == currency) =>
            {
                return amount;
            }
            (Some(_), Some(_)) => Attention::OtherCurrency,
            _ => Attention::NoAmount,
        };
        self.attention.insert(problem);
        Decimal::ZERO
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::payments::{Basis, DisputeStage, Report};

    /// What is refunded and what is charged back of a charge of 100, which has two refunds of 30.
    fn given_back(dispute: Report) -> (Decimal, Decimal) {
        let money = |amount: &str| format!("{amount} USD").parse().ok();
        let refund = |id| {
            Report::new(PaymentKind::Refund, Meaning::Refunded)
                .with_id(Some(id))
                .with_money(money("30"))
        };
        let charge = Report::new(PaymentKind::Charge, Meaning::Settled).with_money(money("100"));
        let reports = [
            charge,
            refund("r1"),
            refund("r2"),
            dispute.with_money(money("30")),
        ];
        let evidence = reports.map(|report| Evidence::new(report, Basis::Confirmed));
        let totals = Tally::of(PaymentKind::Charge, &evidence.each_ref(), None).totals;
        (totals.refunded, totals.charged_back)
    }

    #[test]
    fn only_a_lost_dispute_that_is_paid_as_a_refund_takes_the_place_of_one() {
        assert_eq!(
            given_back(Report::dispute(DisputeStage::Lost).paid_as_refund()),
            (30.into(), 30.into())
        );
        assert_eq!(
            given_back(Report::dispute(DisputeStage::Lost)),
            (60.into(), 30.into())
        );
        assert_eq!(
            given_back(Report::dispute(DisputeStage::Won).paid_as_refund()),
            (60.into(), 0.into())
        );
    }
}
