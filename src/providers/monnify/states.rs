//! What Monnify's API says of a payment in a state that has no webhook. The names of these events
//! are ours.

use super::{DisbursementStatus, PaymentStatus, RefundStatus};
use crate::delivery::Payload;
use crate::payments::{Meaning, Money, PaymentKind, Report, Tiebreak};

pub(super) const TRANSACTION_STATE: &str = "TRANSACTION_STATE";
pub(super) const DISBURSEMENT_STATE: &str = "DISBURSEMENT_STATE";
pub(super) const REFUND_STATE: &str = "REFUND_STATE";

/// `None` for any other event.
pub(super) fn report(payload: &Payload) -> Option<Report> {
    let text = |field: &str| payload.text(&format!("/eventData/{field}"));
    let status = |field| text(field).unwrap_or_default();
    let money = |field: &str| {
        Money::from_major(
            payload.decimal(&format!("/eventData/{field}"))?,
            &text("currency")?,
        )
    };
    Some(match &*payload.text("/eventType")? {
        TRANSACTION_STATE => {
            let meaning = transaction(&status("paymentStatus"));
            // `amount` is only what was asked for.
            let has_paid = matches!(meaning, Meaning::Settled | Meaning::PartlySettled);
            Report::new(PaymentKind::Charge, meaning)
                .with_id(text("transactionReference"))
                .with_reference(text("paymentReference"))
                .with_money(if has_paid {
                    money("amountPaid")
                } else {
                    money("amount").or_else(|| money("totalPayable"))
                })
                .with_tiebreak(Tiebreak::Success)
        }
        DISBURSEMENT_STATE => Report::new(PaymentKind::Payout, disbursement(&status("status")))
            .with_id(text("transactionReference"))
            .with_reference(text("reference"))
            .with_money(money("amount")),
        REFUND_STATE => Report::new(PaymentKind::Refund, refund(&status("refundStatus")))
            .with_id(text("refundReference"))
            .with_parent_id(text("transactionReference"))
            .with_amount(payload.decimal("/eventData/refundAmount")),
        _ => return None,
    })
}

/// `REVERSED` needs attention, since it does not say how much went back.
fn transaction(status: &str) -> Meaning {
    match status {
        "PENDING" => Meaning::InFlight,
        "FAILED" => Meaning::Failed,
        "EXPIRED" | "CANCELLED" | "ABANDONED" => Meaning::Cancelled,
        _ => PaymentStatus::from(status).meaning(),
    }
}

fn disbursement(status: &str) -> Meaning {
    match status {
        "PENDING" | "AWAITING_PROCESSING" | "IN_PROGRESS" => Meaning::InFlight,
        "PENDING_AUTHORIZATION" | "OTP_EMAIL_DISPATCH_FAILED" => Meaning::Held,
        "EXPIRED" => Meaning::Cancelled,
        _ => DisbursementStatus::from(status).meaning(),
    }
}

fn refund(status: &str) -> Meaning {
    match status {
        "PENDING" | "IN_PROGRESS" => Meaning::InFlight,
        _ => RefundStatus::from(status).meaning(),
    }
}
