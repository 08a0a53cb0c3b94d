//! Checkout.com: HMAC-SHA256 of the body.
//!
//! An event that links to itself on the sandbox's host is a test event.
//!
//! # Payments
//!
//! Send the `payment_*` and `dispute_*` events from your workflow. Your reference is the payment's
//! `reference`, so give its captures the same one or none. An approval moves nothing, and each
//! capture and refund counts by its `action_id`.
//!
//! An event with a `destination` is of a payout, which has arrived at `payment_paid`; one that is
//! only approved needs attention. A charge that the payer's bank returns, as with ACH, is a
//! chargeback. A dispute that expired is lost.
//!
//! That pending and declined captures and refunds have the body and the `action_id` of successful
//! ones is a guess.

use std::time::Duration;

use serde_json::{Value, json};

use super::shared::story::{Plot, Stories, Story, StoryEvent, units};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{
    Currency, DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report,
};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("checkout", scheme, |setup| provider(setup.need_key()?), SAMPLES)
    .with_test_marks(&[(
        r#""created_on""#,
        r#""_links":{"self":{"href":"https://api.sandbox.checkout.com/workflows/events/evt_0000000001"}},"created_on""#,
    )])
    .with_payments(|_| Ok(mapping()), STORIES);

/// Checkout.com, with the signature key that is set on the workflow.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(is_test)
        .answer_within(Duration::from_secs(10))
        .retry_span(Duration::from_hours(31)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("cko-signature"),
    )
}

fn is_test(payload: &Payload) -> bool {
    payload
        .text("/_links/self/href")
        .is_some_and(|url| url.starts_with("https://api.sandbox.checkout.com/"))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([payload.text("/id")])
        // A dispute names its payment.
        .with_subject(
            "object",
            payload
                .text("/data/payment_id")
                .or_else(|| payload.text("/data/id")),
        )
        .with_time(payload.time("/created_on"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment_captured",
    concat!(
        r#"{"id":"evt_0000000001","type":"payment_captured","created_on":"2026-03-02T09:20:41.876Z","#,
        r#""data":{"id":"pay_0000000001","amount":2500,"currency":"EUR"}}"#
    ),
)];

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(Vec::from_iter(report(payload)))
    })
    .test_when(is_test)
    .settled_by(&["payment_captured", "payment_paid"])
}

/// The decimals of Checkout.com's minor unit, which are those of ISO 4217 except for the Chilean
/// peso.
fn decimals(currency: Currency) -> Option<u32> {
    match currency.code() {
        "CLP" => Some(2),
        // The unit of these is in doubt.
        "CLF" | "UYI" | "UYW" => None,
        _ => Some(currency.exponent()),
    }
}

fn report(payload: &Payload) -> Option<Report> {
    let event = payload.text("/type")?;
    let report = match event.split_once('_')? {
        ("dispute", step) => dispute(payload, step),
        ("payment", step) if is_aside(step) => return None,
        ("payment", step) if step == "paid" || payload.text("/data/destination/type").is_some() => {
            payout(payload, step)
        }
        ("payment", step) => action(payload, step),
        _ => return None,
    };
    let time = ["/created_on", "/timestamp", "/data/processed_on"]
        .iter()
        .find_map(|at| payload.time(at));
    Some(report.with_money(money(payload)).with_time(time))
}

/// Whether the step changes neither the money nor the payment's status.
fn is_aside(step: &str) -> bool {
    step.starts_with("instrument_")
        || step.starts_with("authorization_increment")
        || matches!(
            step,
            "void_declined" | "risk_matched" | "retrieval" | "retry_scheduled" | "optimized"
        )
}

fn action(payload: &Payload, step: &str) -> Report {
    let (payment_id, action_id) = (payload.text("/data/id"), payload.text("/data/action_id"));
    let charge = |meaning| {
        Report::new(PaymentKind::Charge, meaning)
            .with_id(payment_id.clone())
            .with_reference(payload.text("/data/reference"))
    };
    let capture = |meaning| charge(meaning).with_part(action_id.clone());
    // A refund's `reference` can be its own.
    let following = |report: Report| {
        report
            .with_id(action_id.clone())
            .with_parent_id(payment_id.clone())
    };
    let refund = |meaning| following(Report::new(PaymentKind::Refund, meaning));
    match step {
        "pending" => charge(Meaning::InFlight),
        "approved" | "compliance_review" => charge(Meaning::Held),
        "declined" | "expired" | "authentication_failed" => charge(Meaning::Failed),
        "voided" | "canceled" | "cancelled" => charge(Meaning::Cancelled),
        "capture_pending" => capture(Meaning::InFlight),
        "captured" => capture(Meaning::Settled),
        "capture_declined" => capture(Meaning::Failed),
        "refund_pending" => refund(Meaning::InFlight),
        "refunded" => refund(Meaning::Refunded),
        "refund_declined" => refund(Meaning::Failed),
        // The payer's bank takes the money back, whatever has been refunded.
        "returned" => following(Report::dispute(DisputeStage::Lost)),
        _ => charge(Meaning::NeedsAttention),
    }
}

fn payout(payload: &Payload, step: &str) -> Report {
    let meaning = match step {
        "pending" => Meaning::InFlight,
        "compliance_review" => Meaning::Held,
        "paid" => Meaning::Settled,
        "declined" => Meaning::Failed,
        "returned" => Meaning::Refunded,
        _ => Meaning::NeedsAttention,
    };
    Report::new(PaymentKind::Payout, meaning)
        .with_id(payload.text("/data/id"))
        .with_reference(payload.text("/data/reference"))
}

fn dispute(payload: &Payload, step: &str) -> Report {
    // This way of resolving a dispute may have paid the cardholder, so a person must look.
    let is_rapid = payload.has_text("/data/resolved_reason", "rapid_dispute_resolution");
    let report = match step {
        "received"
        | "evidence_required"
        | "evidence_submitted"
        | "evidence_acknowledged_by_scheme"
        | "arbitration_evidence_submitted"
        | "arbitration_sent_to_scheme" => Report::dispute(DisputeStage::Open),
        "won" | "arbitration_won" | "canceled" => Report::dispute(DisputeStage::Won),
        // The payment had already been refunded.
        "resolved" if !is_rapid => Report::dispute(DisputeStage::Won),
        "lost" | "arbitration_lost" | "accepted" | "expired" => Report::dispute(DisputeStage::Lost),
        _ => Report::new(PaymentKind::Dispute, Meaning::NeedsAttention),
    };
    report
        .with_id(payload.text("/data/id"))
        .with_parent_id(payload.text("/data/payment_id"))
        .with_reference(payload.text("/data/payment_reference"))
}

fn money(payload: &Payload) -> Option<Money> {
    let currency = Currency::from_code(&payload.text("/data/currency")?)?;
    Money::from_units(
        payload.text("/data/amount")?.parse().ok()?,
        decimals(currency)?,
        currency,
    )
}

const STORIES: Stories = Stories {
    currency: "EUR",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let currency = plot.money.currency();
    let whole = units(plot.money, decimals(currency)?)?;
    let part = units(plot.refund, decimals(currency)?)?;
    let event = |step, name: &str, data: Value| {
        let id = plot.id("evt_", 10 + step);
        StoryEvent::from(
            json!({"id": id, "type": name, "created_on": plot.time(step), "data": data}),
        )
    };
    let action = |index, amount: i64| {
        json!({
            "id": plot.id("pay_", 0), "action_id": plot.id("act_", index), "reference": plot.reference,
            "amount": amount, "currency": currency,
        })
    };
    let dispute = json!({
        "id": plot.id("dsp_", 4), "payment_id": plot.id("pay_", 0), "payment_reference": plot.reference,
        "category": "fraudulent", "amount": whole, "currency": currency,
    });
    let mut events = vec![
        event(0, "payment_approved", action(1, whole)),
        event(1, "payment_captured", action(2, whole)),
    ];
    match plot.story {
        Story::Paid => {}
        Story::PartlyRefunded => events.push(event(2, "payment_refunded", action(3, part))),
        Story::RefundFailed => events.push(event(2, "payment_refund_declined", action(3, part))),
        Story::Disputed => {
            events.extend([
                event(2, "dispute_evidence_required", dispute.clone()),
                event(3, "dispute_lost", dispute),
            ]);
        }
        Story::PayoutReturned => {
            let payout = |index| {
                let mut data = action(index, whole);
                data["destination"] = json!({"type": "bank_account", "id": plot.id("src_", 5)});
                data
            };
            events = vec![
                event(0, "payment_paid", payout(1)),
                event(1, "payment_returned", payout(2)),
            ];
        }
    }
    Some(events)
}
