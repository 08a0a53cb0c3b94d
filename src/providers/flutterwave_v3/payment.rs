//! What Flutterwave's v3 events say of payments.

use serde::Deserialize;
use serde_json::Value;

use super::{Event, Refund, Transfer};
use crate::delivery::{Payload, PayloadError, Subject};
use crate::payments::{
    DisputeStage, Expected, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
use crate::providers::shared::lookup::Lookup;
use crate::providers::shared::payment::payment_event;

pub(super) const NAME: &str = "flutterwave-v3";
/// The kinds of subject, by Flutterwave's id and by your reference.
pub(super) const CHARGE: &str = "charge";
pub(super) const TRANSFER: &str = "transfer";
pub(super) const TRANSFER_REFERENCE: &str = "transfer_reference";
pub(super) const TX_REF: &str = "tx_ref";

/// Starts the id of money that came in as a transfer.
pub(super) const FUNDING: &str = "transfer:";
/// Starts the alias that is a charge's `flw_ref`.
pub(super) const FLW_REF: &str = "flw_ref:";

pub(super) fn mapping() -> Mapping {
    Mapping::new(NAME, Proof::Token, reports)
        .asking_first(|_| true)
        .watching(watched)
}

fn watched(expected: &Expected) -> Option<Subject> {
    let (by_id, by_reference) = if expected.kind() == PaymentKind::Payout {
        (TRANSFER, TRANSFER_REFERENCE)
    } else {
        (CHARGE, TX_REF)
    };
    expected
        .id()
        .map(|id| Subject::new(by_id, id))
        .or_else(|| Some(Subject::new(by_reference, expected.reference()?)))
}

fn reports(payload: &Payload) -> Result<Vec<Report>, PayloadError> {
    #[derive(Deserialize)]
    struct Envelope {
        data: Refund,
    }
    let event = match payload
        .text("/event")
        .as_deref()
        .and_then(|name| name.split_once('.'))
    {
        Some(("chargeback", _)) => return Ok(vec![chargeback(payload)]),
        Some(("refund", _)) => Event::Refund(payload.parse::<Envelope>()?.data),
        _ => payload.parse()?,
    };
    let report = event.payment().map(|report| match &event {
        Event::ChargeCompleted(charge) => report
            .with_alias(alias(charge.flw_ref.as_deref()))
            .with_tiebreak(Tiebreak::Success),
        // Transfers and charges are numbered apart, so this one's id can also be a charge's.
        Event::TransferCompleted(funding) if report.kind() == PaymentKind::Charge => {
            report.with_id(Some(format!("{FUNDING}{}", funding.id)))
        }
        Event::Refund(refund) => report
            .with_alias(alias(refund.flw_ref.as_deref()))
            .with_time(refund.updated_at),
        _ => report,
    });
    Ok(Vec::from_iter(report))
}

fn chargeback(payload: &Payload) -> Report {
    let report = match payload
        .text("/data/status")
        .unwrap_or_default()
        .to_ascii_lowercase()
        .as_str()
    {
        // The bank has yet to judge a chargeback that you declined.
        "initiated" | "pending" | "declined" => Report::dispute(DisputeStage::Open),
        "accepted" | "lost" => Report::dispute(DisputeStage::Lost),
        "won" => Report::dispute(DisputeStage::Won),
        // These reports have no time, and only what was taken can be reversed.
        "reversed" => Report::dispute(DisputeStage::Won).with_rank(1),
        _ => Report::new(PaymentKind::Dispute, Meaning::NeedsAttention),
    };
    let amount = payload.decimal("/data/amount");
    report
        .with_id(payload.text("/data/id"))
        .with_parent_id(payload.text("/data/transaction_id"))
        .with_alias(alias(payload.text("/data/flw_ref").as_deref()))
        .with_amount(amount)
        .with_money(
            amount.and_then(|amount| Money::from_major(amount, &payload.text("/data/currency")?)),
        )
}

/// A charge's `flw_ref` can be all digits, and must not be taken for another charge's id.
fn alias(flw_ref: Option<&str>) -> Option<String> {
    flw_ref
        .filter(|flw_ref| *flw_ref != "N/A")
        .map(|flw_ref| format!("{FLW_REF}{flw_ref}"))
}

impl Event {
    /// The charge, transfer or refund that the event is about.
    ///
    /// A transfer that funds your wallet is a charge, since the money came in. A refund usually
    /// names no currency, and then has no [`money`](Report::money). One whose disbursement failed
    /// needs attention.
    pub fn payment(&self) -> Option<Report> {
        Some(match self {
            Self::ChargeCompleted(charge) => {
                Report::new(PaymentKind::Charge, charge.status.meaning())
                    .with_id(Some(charge.id.to_string()))
                    .with_reference(Some(&charge.tx_ref))
                    .with_money(Money::from_major(charge.amount, &charge.currency))
            }
            Self::TransferCompleted(transfer) => {
                Report::new(direction(transfer), transfer.status.meaning())
                    .with_id(Some(transfer.id.to_string()))
                    .with_reference(transfer.reference.as_ref())
                    .with_money(Money::from_major(transfer.amount, &transfer.currency))
            }
            Self::Refund(refund) => Report::new(PaymentKind::Refund, meaning(refund))
                .with_id(Some(refund.id.to_string()))
                .with_parent_id(refund.extra.text("TransactionId"))
                .with_amount(Some(refund.amount_refunded))
                .with_money(refund.extra.in_its_currency(refund.amount_refunded)),
            Self::Other(_) => return None,
        })
    }
}

payment_event!(Event);

/// Money that enters your wallet, or a subaccount's, is also reported as a completed transfer.
fn direction(transfer: &Transfer) -> PaymentKind {
    let is_funding = transfer.narration.as_deref() == Some("WALLET FUNDING")
        || transfer.debit_currency.as_deref() == Some("PSA");
    if is_funding {
        PaymentKind::Charge
    } else {
        PaymentKind::Payout
    }
}

/// The status can say `completed` while `meta`, which is usually JSON in a string, says that
/// nothing was paid out.
fn meaning(refund: &Refund) -> Meaning {
    let meta = match refund.extra.get("meta") {
        Some(Value::String(text)) => serde_json::from_str(text).unwrap_or_default(),
        other => other.cloned().unwrap_or_default(),
    };
    let was_not_paid = meta["disburse_status"]
        .as_str()
        .is_some_and(|status| status.eq_ignore_ascii_case("failed"));
    match refund.status.meaning() {
        Meaning::InFlight | Meaning::Refunded if was_not_paid => Meaning::NeedsAttention,
        meaning => meaning,
    }
}
