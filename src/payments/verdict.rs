//! Settles what became of one thing, such as one capture or one refund, from all its reports.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use jiff::Timestamp;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use super::report::Role;
use super::{
    Basis, Currency, DisputeStage, Evidence, Meaning, PaymentKind, RefundCause, Report, Tiebreak,
};
use crate::util::labelled_enum;

labelled_enum! {
    /// Why a person must look at a payment.
    #[derive(PartialOrd, Ord, Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum Attention {
        /// A report is not known to be the provider's and yours, so it moves no money.
        Unconfirmed = "unconfirmed",
        /// A report has a status that the provider's list lacks, or that does not say what became
        /// of the money.
        UnknownStatus = "unknown_status",
        /// Reports contradict each other, and neither their times nor the provider's rule settle
        /// it.
        Conflict = "conflict",
        /// Money moved, but no report gives its amount or its currency.
        NoAmount = "no_amount",
        /// A capture, a refund or a dispute is in another currency than its charge, and is not
        /// counted.
        OtherCurrency = "other_currency",
        /// A refund or a dispute waits, because its charge is not known to have been paid.
        UnknownCharge = "unknown_charge",
        /// The refunds add up to more than was paid. The rest waits.
        RefundedTooMuch = "refunded_too_much",
        /// Two reports may be of one refund or of two. They are counted as one.
        PossibleDuplicate = "possible_duplicate",
        /// The provider's API contradicted an earlier webhook, and was believed.
        Overruled = "overruled",
    }
}

impl Attention {
    pub(super) fn leaves_money_in_doubt(self) -> bool {
        matches!(
            self,
            Self::UnknownStatus | Self::Conflict | Self::NoAmount | Self::OtherCurrency
        )
    }
}

/// No real amount comes near this, and sums of smaller ones cannot overflow.
const TOO_LARGE: i64 = 10_i64.pow(18);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Outcome {
    /// The reports say nothing that is understood, or contradict each other.
    Unknown,
    Open,
    /// No money moved. A dispute that was won counts as this.
    Failure,
    /// Money moved. A dispute that was lost counts as this.
    Success,
    /// The money went back to its sender.
    Returned,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Verdict {
    pub(super) outcome: Outcome,
    pub(super) meaning: Meaning,
    pub(super) amount: Option<Decimal>,
    pub(super) currency: Option<Currency>,
    pub(super) time: Option<Timestamp>,
    /// When it came to this outcome, which later reports may repeat.
    pub(super) since: Option<Timestamp>,
    pub(super) is_inquiry: bool,
    pub(super) is_in_full: bool,
    pub(super) is_paid_as_refund: bool,
    pub(super) cause: Option<RefundCause>,
}

impl Outcome {
    pub(super) fn of(report: &Report) -> Self {
        match (report.kind, report.meaning, report.stage) {
            (PaymentKind::Dispute, _, Some(DisputeStage::Lost)) => Self::Success,
            (PaymentKind::Dispute, _, Some(DisputeStage::Won)) => Self::Failure,
            (PaymentKind::Dispute, Meaning::DisputeOpen, _) => Self::Open,
            (PaymentKind::Dispute, ..) => Self::Unknown,
            (PaymentKind::Refund, Meaning::Refunded, _)
            | (_, Meaning::Settled | Meaning::PartlySettled, _) => Self::Success,
            (_, Meaning::Refunded, _) => Self::Returned,
            (_, Meaning::Failed | Meaning::Cancelled, _) => Self::Failure,
            (_, Meaning::InFlight | Meaning::Held, _) => Self::Open,
            (_, Meaning::DisputeOpen | Meaning::DisputeClosed | Meaning::NeedsAttention, _) => {
                Self::Unknown
            }
        }
    }
}

pub(super) fn usable(amount: Option<Decimal>) -> Option<Decimal> {
    amount.filter(|amount| (Decimal::ZERO..TOO_LARGE.into()).contains(amount))
}

/// Leaves out what the provider's API has outranked.
pub(super) fn standing<'a>(evidence: &[&'a Evidence]) -> Vec<&'a Evidence> {
    let asked_at = |one: &Evidence| match one.basis {
        Basis::Answer(time) if Outcome::of(&one.report) != Outcome::Unknown => Some(time),
        _ => None,
    };
    let newest = evidence.iter().filter_map(|one| asked_at(one)).max();
    evidence
        .iter()
        .copied()
        .filter(|one| asked_at(one).or(one.received_at) >= newest)
        .collect()
}

/// Those that no other is known to follow: of the highest rank, the ones with the latest time and
/// the ones with none.
pub(super) fn latest<'a>(
    evidence: impl Iterator<Item = &'a Evidence> + Clone,
) -> Vec<&'a Evidence> {
    let highest = evidence.clone().map(|one| one.report.rank).max();
    let evidence = evidence.filter(|one| Some(one.report.rank) == highest);
    let newest = evidence.clone().filter_map(|one| one.report.time).max();
    evidence
        .filter(|one| one.report.time.is_none() || one.report.time == newest)
        .collect()
}

fn having<'a>(
    evidence: &[&'a Evidence],
    outcomes: &[Outcome],
) -> impl Iterator<Item = &'a Evidence> + Clone {
    evidence
        .iter()
        .copied()
        .filter(|one| outcomes.contains(&Outcome::of(&one.report)))
}

fn follows(later: &Evidence, earlier: &Evidence) -> bool {
    let (later, earlier) = (&later.report, &earlier.report);
    let by_time = later
        .time
        .zip(earlier.time)
        .map_or(Ordering::Equal, |(later, earlier)| later.cmp(&earlier));
    later.rank.cmp(&earlier.rank).then(by_time).is_gt()
}

fn tiebreak(evidence: &[&Evidence]) -> Option<Tiebreak> {
    let rules: BTreeSet<_> = evidence
        .iter()
        .filter_map(|one| one.report.tiebreak)
        .collect();
    rules.first().copied().filter(|_| rules.len() == 1)
}

impl Verdict {
    pub(super) fn of(all: &[&Evidence], attention: &mut BTreeSet<Attention>) -> Self {
        let evidence = standing(all);
        let (outcome, deciding) = decide(&evidence, attention);

        let last = deciding.iter().min_by_key(|one| one.report.time);
        let is_outdated = |unknown: &Evidence| {
            unknown.is_accepted || last.is_some_and(|last| follows(last, unknown))
        };
        if !having(&evidence, &[Outcome::Unknown]).all(is_outdated) {
            attention.insert(Attention::UnknownStatus);
        }

        let (amount, currency) = money(outcome, &deciding, all, attention);
        let is_overruled = |one: &Evidence| {
            let is_same = usable(one.report.amount()).is_none_or(|own| Some(own) == amount)
                || one.report.meaning == Meaning::PartlySettled;
            let references = one
                .report
                .reference()
                .zip(last.and_then(|last| last.report.reference()));
            let is_same = is_same
                && !(one.waits() && references.is_some_and(|(own, answered)| own != answered));
            // What was true when it was said has only been overtaken.
            let is_trusted = one.basis == Basis::Confirmed && !one.awaits_answer;
            let is_overtaken = one.asked_at().is_some()
                || is_trusted && last.is_some_and(|last| follows(last, one));
            !one.is_accepted && !is_overtaken && (outcome < Outcome::Success || !is_same)
        };
        if evidence.len() < all.len()
            && latest(having(all, &[Outcome::Success]))
                .into_iter()
                .any(is_overruled)
        {
            attention.insert(Attention::Overruled);
        }
        Self {
            outcome,
            meaning: deciding
                .iter()
                .map(|one| one.report.meaning)
                .min()
                .unwrap_or(Meaning::NeedsAttention),
            amount,
            currency,
            time: deciding.iter().filter_map(|one| one.report.time).max(),
            since: since(outcome, all),
            is_inquiry: deciding
                .iter()
                .all(|one| one.report.stage == Some(DisputeStage::Inquiry)),
            is_in_full: all.iter().any(|one| one.report.is_in_full),
            is_paid_as_refund: all.iter().any(|one| one.report.is_paid_as_refund),
            cause: all.iter().filter_map(|one| one.report.cause).max(),
        }
    }
}

/// The outcome, and the reports that say so.
fn decide<'a>(
    evidence: &[&'a Evidence],
    attention: &mut BTreeSet<Attention>,
) -> (Outcome, Vec<&'a Evidence>) {
    let ends = latest(having(
        evidence,
        &[Outcome::Failure, Outcome::Success, Outcome::Returned],
    ));
    let has = |outcome| ends.iter().any(|one| Outcome::of(&one.report) == outcome);
    let outcome = match (
        has(Outcome::Returned),
        has(Outcome::Success),
        has(Outcome::Failure),
    ) {
        (true, ..) => Outcome::Returned,
        (_, true, false) => Outcome::Success,
        (_, false, true) => Outcome::Failure,
        (_, false, false) => Outcome::Open,
        (_, true, true) => match tiebreak(&ends) {
            Some(Tiebreak::Success) => Outcome::Success,
            Some(Tiebreak::Failure) => Outcome::Failure,
            None if ends.iter().all(|one| one.is_accepted) => Outcome::Success,
            None => {
                attention.insert(Attention::Conflict);
                return (Outcome::Unknown, Vec::new());
            }
        },
    };
    // A failure can be tried again and a dispute reopened, but money that has moved does not become
    // pending.
    let can_reopen =
        |end: &Evidence| outcome == Outcome::Failure || end.report.kind == PaymentKind::Dispute;
    let last_end = ends
        .iter()
        .max_by_key(|end| (end.report.time.is_none(), end.report.time));
    let is_current =
        |open: &&Evidence| last_end.is_none_or(|end| can_reopen(end) && follows(open, end));
    let open = latest(having(evidence, &[Outcome::Open]).filter(is_current));
    match (open.is_empty(), ends.is_empty()) {
        (false, _) => (Outcome::Open, open),
        (true, false) => (outcome, having(&ends, &[outcome]).collect()),
        (true, true) => (Outcome::Unknown, Vec::new()),
    }
}

/// The time of the first report of this outcome that no report of another is known to follow.
fn since(outcome: Outcome, all: &[&Evidence]) -> Option<Timestamp> {
    let is_other =
        |one: &&&Evidence| ![outcome, Outcome::Unknown].contains(&Outcome::of(&one.report));
    let last_other = all
        .iter()
        .filter(is_other)
        .filter_map(|one| one.report.time)
        .max();
    having(all, &[outcome])
        .filter_map(|one| one.report.time)
        .filter(|time| Some(*time) >= last_other)
        .min()
}

/// The amount that the deciding reports give, or else that of an earlier report which can stand in
/// for them.
fn money(
    outcome: Outcome,
    deciding: &[&Evidence],
    all: &[&Evidence],
    attention: &mut BTreeSet<Attention>,
) -> (Option<Decimal>, Option<Currency>) {
    let has_amount = |one: &&Evidence| usable(one.report.amount()).is_some();
    let mut sources: Vec<_> = deciding.iter().copied().filter(has_amount).collect();
    if sources.is_empty() {
        // What was asked for is not proof of what was paid.
        let can_stand_in =
            |one: &&Evidence| outcome != Outcome::Success || Outcome::of(&one.report) == outcome;
        sources = latest(all.iter().copied().filter(has_amount).filter(can_stand_in));
    }
    if sources
        .iter()
        .any(|one| one.report.meaning == Meaning::Settled)
    {
        sources.retain(|one| one.report.meaning != Meaning::PartlySettled);
    }
    let named = |evidence: &[&Evidence]| -> BTreeSet<_> {
        evidence
            .iter()
            .filter_map(|one| one.report.money)
            .map(|money| money.currency())
            .collect()
    };
    let currencies = Some(named(&sources))
        .filter(|own| !own.is_empty())
        .unwrap_or_else(|| named(all));
    if currencies.len() > 1 {
        attention.extend((outcome >= Outcome::Success).then_some(Attention::Conflict));
        return (None, None);
    }
    let amounts: BTreeSet<_> = sources
        .iter()
        .filter_map(|one| one.report.amount())
        .collect();
    let only_grows = tiebreak(&sources) == Some(Tiebreak::Success)
        || sources
            .iter()
            .all(|one| one.report.meaning == Meaning::PartlySettled || one.is_accepted);
    if amounts.len() > 1 && outcome == Outcome::Success && !only_grows {
        attention.insert(Attention::Conflict);
        // Every report agrees that at least this much has moved.
        return (amounts.first().copied(), currencies.first().copied());
    }
    (amounts.last().copied(), currencies.first().copied())
}

impl Report {
    /// Whether it gives a status, and is no mere link or notice.
    pub(crate) fn has_status(&self) -> bool {
        self.role == Role::Status
    }

    /// Whether `other`, a report of the same payment, is known to tell of a later moment. That is
    /// only for people to see: a state ignores the order of arrival.
    pub(crate) fn precedes(&self, other: &Self) -> bool {
        if !self.has_status() || !other.has_status() {
            return false;
        }
        let by_time = self
            .time
            .zip(other.time)
            .map(|(own, others)| own.cmp(&others))
            .filter(|order| order.is_ne());
        // A refund with no id can be told from another only by its amount.
        let has_same_name =
            self.id == other.id && (self.id.is_some() || self.amount() == other.amount());
        let is_same_thing = self.kind == other.kind
            && self.part == other.part
            && (self.is_of_payment() || has_same_name);
        match by_time {
            _ if is_same_thing && self.rank != other.rank => self.rank < other.rank,
            Some(order) => order.is_lt(),
            None => {
                is_same_thing
                    && Outcome::of(self) == Outcome::Open
                    && Outcome::of(other) > Outcome::Open
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refund(id: &str, meaning: Meaning, second: Option<i64>) -> Report {
        let time = second.and_then(|second| jiff::Timestamp::from_second(second).ok());
        Report::new(PaymentKind::Refund, meaning)
            .with_id(Some(id))
            .with_time(time)
    }

    #[test]
    fn times_decide_and_else_the_course_of_one_thing() {
        let pending = refund("re_1", Meaning::InFlight, None);
        let paid = refund("re_1", Meaning::Refunded, None);
        assert!(pending.precedes(&paid) && !paid.precedes(&pending));
        assert!(!refund("re_2", Meaning::InFlight, None).precedes(&paid));

        let failed = refund("re_1", Meaning::Failed, Some(1));
        let again = refund("re_1", Meaning::InFlight, Some(2));
        assert!(failed.precedes(&again) && !again.precedes(&failed));
        assert!(again.with_rank(1).precedes(&failed.with_rank(2)));
    }
}
