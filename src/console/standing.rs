//! How a payment stands, in the words of the pages.

use super::badge::{Badge, Tone};
use super::context::Context;
use super::disclosure::Disclosure;
use super::mask::HIDDEN;
use super::problem::Problem;
use crate::inbox::{EventId, PaymentHistory, PaymentStep, StoredPayment};
use crate::payments::{Attention, Expectation, Meaning, Money, PaymentKind, PaymentState};

pub(super) fn is_some(money: Option<Money>) -> bool {
    money.is_some_and(|money| !money.amount().is_zero())
}

/// The payment in a word, and then whatever is amiss with it.
pub(super) fn badges(state: &PaymentState) -> Vec<Badge> {
    let has_paid = is_some(state.paid());
    let is_unconfirmed = state.attention().contains(&Attention::Unconfirmed);
    let is_payout = state.kind() == PaymentKind::Payout;
    let word = match state.meaning() {
        // Nothing but a claim says that it is paid.
        _ if is_unconfirmed && !has_paid => None,
        None if state.expectation() == Expectation::Waiting => Some(Tone::Busy.badge("awaited")),
        None => None,
        Some(Meaning::Settled) if is_some(state.refunded()) => {
            Some(Tone::Neutral.badge("partly refunded"))
        }
        Some(Meaning::Settled) if state.expectation() == Expectation::Short => {
            Some(Tone::Warning.badge("partly paid"))
        }
        Some(Meaning::Settled) => {
            Some(Tone::Good.badge(if is_payout { "paid out" } else { "paid" }))
        }
        Some(Meaning::PartlySettled) => Some(Tone::Warning.badge("partly paid")),
        Some(Meaning::Refunded) if is_payout => Some(Tone::Warning.badge("returned")),
        Some(Meaning::DisputeClosed) if is_some(state.charged_back()) => {
            Some(Tone::Bad.badge("charged back"))
        }
        Some(meaning) => Some(Badge::of_meaning(meaning)),
    };
    let expectation = match state.expectation() {
        Expectation::Overdue => Some(Tone::Bad.badge("overdue")),
        Expectation::Short if has_paid => Some(Tone::Warning.badge("short")),
        Expectation::Over if has_paid => Some(Tone::Warning.badge("overpaid")),
        Expectation::OtherCurrency if has_paid => Some(Tone::Warning.badge("other currency")),
        _ => None,
    };
    let doubt = state
        .attention()
        .first()
        .filter(|_| state.meaning() != Some(Meaning::NeedsAttention) || is_unconfirmed);
    let doubt = doubt.map(|why| {
        Tone::Warning.badge(if is_unconfirmed {
            "unconfirmed"
        } else {
            why.as_str()
        })
    });
    [word, doubt, expectation].into_iter().flatten().collect()
}

/// Whether something is amiss with it that an operator has accepted.
pub(super) fn is_accepted(stored: &StoredPayment) -> bool {
    stored.is_accepted() && !stored.needs_attention() && !doubts(stored.state()).is_empty()
}

/// Why a person must look at it, a sentence for each reason.
pub(super) fn doubts(state: &PaymentState) -> Vec<&'static str> {
    let of_reports = state.attention().iter().map(|why| match why {
        Attention::Unconfirmed => {
            "Nothing proves that a report is from the provider and meant for you, so it has moved no money."
        }
        Attention::UnknownStatus => "A report has a status that does not say what became of the money.",
        Attention::Conflict => "Its reports contradict each other.",
        Attention::NoAmount => "Money has moved, but no report gives its amount.",
        Attention::OtherCurrency => "A capture, a refund or a dispute is in another currency, and is not counted.",
        Attention::UnknownCharge => "A refund or a dispute waits, because the charge is not known to have been paid.",
        Attention::RefundedTooMuch => "The refunds add up to more than was paid.",
        Attention::PossibleDuplicate => "Two reports may be of one refund or of two. They are counted as one.",
        Attention::Overruled => "The provider’s API has contradicted a webhook, and was believed.",
    });
    let of_order = match state.expectation() {
        Expectation::Overdue => Some("Nothing came in time."),
        _ if !is_some(state.paid()) => None,
        Expectation::Short => Some("Less has come for this order than was expected."),
        Expectation::Over => {
            Some("More has come for this order than was expected. It may have been paid twice.")
        }
        Expectation::OtherCurrency => Some("Money has come in another currency than was expected."),
        _ => None,
    };
    of_reports.chain(of_order).collect()
}

/// A payment's reference and ids, as far as the masks allow.
pub(super) struct Names<'a> {
    pub(super) reference: Option<String>,
    pub(super) id: Option<String>,
    pub(super) disclosure: Disclosure<'a>,
}

/// `events` are those that report the payment. Their bodies show which values are masked.
pub(super) async fn names<'a>(
    cx: &'a Context,
    state: &PaymentState,
    events: &[EventId],
) -> Result<Names<'a>, Problem> {
    let disclosure = Disclosure::of_events(cx, &state.scope(), events).await?;
    // If only the application has named it, there is no body to learn from.
    let may_be_masked = |text: &str| events.is_empty() && cx.may_be_masked(text);
    let shown = |text| {
        disclosure
            .text(text)
            .filter(|_| !may_be_masked(text))
            .unwrap_or_else(|| HIDDEN.to_owned())
    };
    let names = Names {
        reference: state.reference().map(shown),
        id: None,
        disclosure,
    };
    Ok(Names {
        id: state.id().map(|id| names.id_of(state, id)),
        ..names
    })
}

impl Names<'_> {
    pub(super) fn id_of(&self, state: &PaymentState, id: &str) -> String {
        let reference = self
            .reference
            .clone()
            .filter(|_| state.reference() == Some(id));
        reference
            .or_else(|| self.disclosure.id(id, state.reference()))
            .unwrap_or_else(|| HIDDEN.to_owned())
    }
}

pub(super) fn events(history: &PaymentHistory) -> Vec<EventId> {
    history.steps().iter().map(PaymentStep::event_id).collect()
}
