//! What Monnify's events say of payments.

use super::{Event, states};
use crate::delivery::{Payload, PayloadError, Subject};
use crate::payments::{Expected, Mapping, Money, PaymentKind, Proof, Report, Tiebreak};
use crate::providers::shared::lookup::Lookup;
use crate::providers::shared::payment::payment_event;

pub(super) const NAME: &str = "monnify";
/// The kinds of subject, by Monnify's id and by your reference.
pub(super) const TRANSACTION: &str = "transaction";
pub(super) const PAYMENT_REFERENCE: &str = "payment_reference";
pub(super) const DISBURSEMENT_REFERENCE: &str = "disbursement_reference";

pub(super) fn mapping() -> Mapping {
    let settling = &["SUCCESSFUL_TRANSACTION", "SUCCESSFUL_DISBURSEMENT"];
    Mapping::new(NAME, Proof::Signature, reports)
        .settled_by(settling)
        .watching(watched)
}

fn watched(expected: &Expected) -> Option<Subject> {
    match (expected.kind(), expected.id()) {
        (PaymentKind::Payout, _) => {
            Some(Subject::new(DISBURSEMENT_REFERENCE, expected.reference()?))
        }
        (_, Some(id)) => Some(Subject::new(TRANSACTION, id)),
        (_, None) => Some(Subject::new(PAYMENT_REFERENCE, expected.reference()?)),
    }
}

fn reports(payload: &Payload) -> Result<Vec<Report>, PayloadError> {
    if payload.text("/eventType").is_none() {
        return Ok(Vec::new());
    }
    if let Some(state) = states::report(payload) {
        return Ok(vec![state]);
    }
    let report = payload
        .parse::<Event>()?
        .payment()
        .map(|report| match report.kind() {
            PaymentKind::Charge => report.with_tiebreak(Tiebreak::Success),
            _ => report,
        });
    Ok(Vec::from_iter(report))
}

impl Event {
    /// The transaction, disbursement or refund that the event is about. A charge's amount is what
    /// was paid.
    ///
    /// A refund usually names no currency, and then has no [`money`](Report::money). Its id is its
    /// `refundReference`.
    pub fn payment(&self) -> Option<Report> {
        Some(match self {
            Self::SuccessfulTransaction(charge) => {
                Report::new(PaymentKind::Charge, charge.payment_status.meaning())
                    .with_id(Some(&charge.transaction_reference))
                    .with_reference(Some(&charge.payment_reference))
                    .with_money(Money::from_major(charge.amount_paid, &charge.currency))
            }
            Self::SuccessfulDisbursement(payout)
            | Self::FailedDisbursement(payout)
            | Self::ReversedDisbursement(payout) => {
                Report::new(PaymentKind::Payout, payout.status.meaning())
                    .with_id(Some(&payout.transaction_reference))
                    .with_reference(Some(&payout.reference))
                    .with_money(Money::from_major(payout.amount, &payout.currency))
            }
            Self::SuccessfulRefund(refund) | Self::FailedRefund(refund) => {
                Report::new(PaymentKind::Refund, refund.refund_status.meaning())
                    .with_id(Some(&refund.refund_reference))
                    .with_parent_id(Some(&refund.transaction_reference))
                    .with_amount(Some(refund.refund_amount))
                    .with_money(refund.extra.in_its_currency(refund.refund_amount))
            }
            Self::Other(_) => return None,
        })
    }
}

payment_event!(Event);
