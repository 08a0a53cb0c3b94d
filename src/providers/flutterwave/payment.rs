//! What Flutterwave's v4 events say of payments.

use super::{Event, RefundStatus, Transfer};
use crate::delivery::{Payload, PayloadError};
use crate::payments::{Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak};
use crate::providers::shared::lookup::Lookup;
use crate::providers::shared::payment::payment_event;

pub(super) const NAME: &str = "flutterwave";

pub(super) fn mapping() -> Mapping {
    Mapping::new(NAME, Proof::Signature, reports)
}

fn reports(payload: &Payload) -> Result<Vec<Report>, PayloadError> {
    if payload.text("/type").is_none() {
        return Ok(Vec::new());
    }
    let event: Event = payload.parse()?;
    let report = event.payment().map(|report| match event {
        Event::ChargeCompleted(_) => report.with_tiebreak(Tiebreak::Success),
        // It is the last word, even if a transfer's earlier event is sent again with a new time.
        Event::TransferReversal(_) => report.with_rank(1),
        _ => report,
    });
    Ok(Vec::from_iter(report.map(|report| {
        report.with_time(payload.time("/timestamp"))
    })))
}

impl Event {
    /// The charge, transfer or refund that the event is about. A reversal is a payout that means
    /// `Refunded`.
    ///
    /// A transfer between two currencies does not say which of them its amount is in, and a refund
    /// usually names no currency. Neither then has [`money`](Report::money).
    pub fn payment(&self) -> Option<Report> {
        Some(match self {
            Self::ChargeCompleted(charge) => {
                Report::new(PaymentKind::Charge, charge.status.meaning())
                    .with_id(Some(&charge.id))
                    .with_reference(charge.reference.as_ref())
                    .with_money(Money::from_major(charge.amount, &charge.currency))
            }
            Self::TransferDisburse(transfer) => payout(transfer, transfer.status.meaning()),
            Self::TransferReversal(transfer) => {
                // Flutterwave does not say what it means to reverse a transfer into a success.
                let is_successful = transfer.status.meaning() == Meaning::Settled;
                let had_failed =
                    transfer.extra.text("reversal/initial_status").as_deref() == Some("FAILED");
                payout(
                    transfer,
                    if had_failed && is_successful {
                        Meaning::NeedsAttention
                    } else {
                        Meaning::Refunded
                    },
                )
            }
            Self::RefundCompleted(refund) => {
                let meaning = refund
                    .status
                    .as_ref()
                    .map_or(Meaning::NeedsAttention, RefundStatus::meaning);
                Report::new(PaymentKind::Refund, meaning)
                    .with_id(refund.id.as_ref())
                    .with_parent_id(refund.charge_id.as_ref())
                    .with_amount(refund.amount_refunded)
                    .with_money(
                        refund
                            .amount_refunded
                            .and_then(|amount| refund.extra.in_its_currency(amount)),
                    )
            }
            Self::Other(_) => return None,
        })
    }
}

payment_event!(Event);

fn payout(transfer: &Transfer, meaning: Meaning) -> Report {
    let in_currency =
        |currency: &Option<String>| Money::from_major(transfer.amount, currency.as_ref()?);
    let sent = in_currency(&transfer.source_currency);
    let received = in_currency(&transfer.destination_currency);
    Report::new(PaymentKind::Payout, meaning)
        .with_id(Some(&transfer.id))
        .with_reference(transfer.reference.as_ref())
        .with_money(received.filter(|_| sent == received))
}
