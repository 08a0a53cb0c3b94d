//! What Paystack's events say of payments.

use serde_json::{Map, Value};

use super::{Event, RefundStatus, Status};
use crate::delivery::{Payload, PayloadError, Subject};
use crate::payments::{
    Currency, DisputeStage, Expected, Mapping, Meaning, Money, PaymentKind, Proof, RefundCause,
    Report,
};
use crate::providers::shared::lookup::Lookup;
use crate::providers::shared::payment::payment_event;

pub(super) const NAME: &str = "paystack";
/// The kinds of subject.
pub(super) const CHARGE: &str = "charge";
pub(super) const TRANSFER: &str = "transfer";
/// The name under which the API client stores a charge that it finds reversed. Paystack has no
/// event for that.
pub(super) const CHARGE_REVERSED: &str = "charge.reversed";

/// Paystack multiplies every amount by 100, even in `XOF` and `RWF`, which have no minor unit.
pub(super) const DECIMALS: u32 = 2;

/// The names of the API client's answers. No webhook has them, and no handler of events gets them.
pub(super) const CHARGE_FETCHED: &str = "charge.fetched";
pub(super) const TRANSFER_FETCHED: &str = "transfer.fetched";
pub(super) const REFUND_FETCHED: &str = "refund.fetched";
pub(super) const DISPUTE_FETCHED: &str = "charge.dispute.fetched";

/// A paid charge's status while a refund of it is under way. The spelling is from integrators'
/// code.
pub(super) const REVERSAL_PENDING: &str = "reversal-pending";

pub(super) fn mapping() -> Mapping {
    Mapping::new(NAME, Proof::Signature, reports)
        .settled_by(&["charge.success", "transfer.success"])
        .watching(watched)
        .test_when(is_test)
}

fn watched(expected: &Expected) -> Option<Subject> {
    let kind = if expected.kind() == PaymentKind::Payout {
        TRANSFER
    } else {
        CHARGE
    };
    Some(Subject::new(kind, expected.reference()?))
}

fn reports(payload: &Payload) -> Result<Vec<Report>, PayloadError> {
    if payload.text("/event").is_none() {
        return Ok(Vec::new());
    }
    let event: Event = payload.parse()?;
    let Some(report) = event.payment().or_else(|| fetched(&event)) else {
        return Ok(Vec::new());
    };
    let time = |names: [&str; 2]| {
        names
            .iter()
            .find_map(|name| payload.time(&format!("/data/{name}")))
    };
    let changed_at = time(["updated_at", "updatedAt"]);
    let reference = report.reference().map(str::to_owned);
    let has_ended = report.meaning().ends_wait();
    let report = match report.kind() {
        PaymentKind::Charge => report.with_time(time(["paid_at", "paidAt"])),
        PaymentKind::Payout => report
            .with_alias(payload.text("/data/transfer_code"))
            .with_time(changed_at),
        // A refund has no time to show that its end came after `refund.needs-attention`.
        PaymentKind::Refund if payload.text("/data/id").is_some() => {
            report.with_rank(has_ended.into())
        }
        // The API does not give the `refund_reference`.
        PaymentKind::Refund => report
            .with_rank(has_ended.into())
            .with_webhook_id(payload.text("/data/refund_reference")),
        PaymentKind::Dispute => report.paid_as_refund().with_time(changed_at),
    };
    // A refund names its charge by nothing else.
    Ok(vec![report.with_unique_reference(reference)])
}

impl Event {
    /// The charge, transfer, refund or dispute that the event is about.
    ///
    /// That includes `charge.dispute.*` and `refund.needs-attention`, which are `Other`. A
    /// dispute's amount is its `refund_amount`. A refund's id is its `id` or else its
    /// `refund_reference`, and it can have neither.
    pub fn payment(&self) -> Option<Report> {
        Some(match self {
            Self::ChargeSuccess(charge) => {
                Report::new(PaymentKind::Charge, charge.status.meaning())
                    .with_id(Some(charge.id.to_string()))
                    .with_reference(Some(&charge.reference))
                    .with_money(money(charge.amount, &charge.currency))
            }
            Self::TransferSuccess(transfer)
            | Self::TransferFailed(transfer)
            | Self::TransferReversed(transfer) => {
                Report::new(PaymentKind::Payout, transfer.status.meaning())
                    .with_id(
                        transfer
                            .id
                            .map(|id| id.to_string())
                            .or_else(|| transfer.transfer_code.clone()),
                    )
                    .with_reference(Some(&transfer.reference))
                    .with_money(money(transfer.amount, &transfer.currency))
            }
            Self::RefundPending(refund)
            | Self::RefundProcessing(refund)
            | Self::RefundProcessed(refund)
            | Self::RefundFailed(refund) => {
                Report::new(PaymentKind::Refund, refund.status.meaning())
                    .with_id(
                        refund
                            .extra
                            .text("id")
                            .or_else(|| refund.refund_reference.clone()),
                    )
                    .with_reference(Some(&refund.transaction_reference))
                    .with_money(money(refund.amount, &refund.currency))
            }
            Self::Other(event) => {
                return untyped(event.as_str(), event.fields().get("data")?.as_object()?);
            }
        })
    }
}

payment_event!(Event);

fn untyped(name: &str, data: &Map<String, Value>) -> Option<Report> {
    let unclear = |kind| Report::new(kind, Meaning::NeedsAttention);
    Some(match name {
        "charge.dispute.create" | "charge.dispute.remind" => {
            of_charge(Report::dispute(DisputeStage::Open), data, "refund_amount")
        }
        "charge.dispute.resolve" => of_charge(
            resolved(data.text("resolution").as_deref()),
            data,
            "refund_amount",
        ),
        "refund.needs-attention" => of_charge(unclear(PaymentKind::Refund), data, "amount"),
        // It does not say how much went back, or whether by a refund or by a dispute.
        CHARGE_REVERSED => unclear(PaymentKind::Charge)
            .with_id(data.text("id"))
            .with_reference(data.text("reference"))
            .with_money(money_at(data, "amount")),
        _ => return None,
    })
}

fn fetched(event: &Event) -> Option<Report> {
    let Event::Other(event) = event else {
        return None;
    };
    let data = event.fields().get("data")?.as_object()?;
    let status = data.text("status").unwrap_or_default();
    let payment = |kind, meaning| {
        Report::new(kind, meaning)
            .with_id(data.text("id"))
            .with_reference(data.text("reference"))
            .with_money(money_at(data, "amount"))
    };
    Some(match (event.as_str(), Status::from(&*status).meaning()) {
        (CHARGE_FETCHED, _)
            if event.fields().contains_key("explained") || status == REVERSAL_PENDING =>
        {
            payment(PaymentKind::Charge, Meaning::Settled)
        }
        (CHARGE_FETCHED, Meaning::Refunded) => {
            payment(PaymentKind::Charge, Meaning::NeedsAttention)
        }
        (CHARGE_FETCHED, meaning) => payment(PaymentKind::Charge, meaning),
        (TRANSFER_FETCHED, meaning) => payment(PaymentKind::Payout, meaning),
        (REFUND_FETCHED, _) => {
            let cause = |dispute: &Value| {
                if dispute.is_null() {
                    RefundCause::Merchant
                } else {
                    RefundCause::Dispute
                }
            };
            of_charge(
                Report::new(PaymentKind::Refund, RefundStatus::from(&*status).meaning()),
                data,
                "amount",
            )
            .with_cause(data.get("dispute").map(cause))
        }
        (DISPUTE_FETCHED, _) => of_charge(
            dispute_in(&status, data.text("resolution").as_deref()),
            data,
            "refund_amount",
        ),
        _ => return None,
    })
}

fn dispute_in(status: &str, resolution: Option<&str>) -> Report {
    match (status, resolution) {
        // One that the bank has reopened may keep its earlier resolution.
        ("awaiting-merchant-feedback", _) | ("awaiting-bank-feedback" | "pending", None) => {
            Report::dispute(DisputeStage::Open)
        }
        _ => resolved(resolution),
    }
}

fn resolved(resolution: Option<&str>) -> Report {
    match resolution {
        Some("merchant-accepted" | "auto-accepted") => Report::dispute(DisputeStage::Lost),
        Some("declined") => Report::dispute(DisputeStage::Won),
        _ => Report::new(PaymentKind::Dispute, Meaning::DisputeClosed),
    }
}

/// Fills in a report of a refund or a dispute.
fn of_charge(report: Report, data: &Map<String, Value>, amount: &str) -> Report {
    report
        .with_id(data.text("id").or_else(|| data.text("refund_reference")))
        .with_parent_id(
            data.text("transaction/id")
                .or_else(|| data.text("transaction")),
        )
        .with_reference(
            data.text("transaction_reference")
                .or_else(|| data.text("transaction/reference")),
        )
        .with_money(money_at(data, amount))
}

fn money_at(data: &Map<String, Value>, amount: &str) -> Option<Money> {
    money(
        data.integer(amount)?,
        &data
            .text("currency")
            .or_else(|| data.text("transaction/currency"))?,
    )
}

fn money(amount: i64, currency: &str) -> Option<Money> {
    Money::from_units(amount, DECIMALS, Currency::from_code(currency)?)
}

pub(super) fn is_test(payload: &Payload) -> bool {
    payload.has_text("/data/domain", "test")
}
