//! Kopo Kopo: HMAC-SHA256 of the body.
//!
//! An event has an `id`, but Kopo Kopo does not say that a retry keeps it. So an event is
//! deduplicated by the body's hash, which includes that id.
//!
//! The result of a request of yours, such as an STK push, has no topic. It is named by its type and
//! status, as in `incoming_payment.Success`. Its subject is the request, its parent the
//! transaction, and its reference the `reference` in your metadata.
//!
//! # Payments
//!
//! Subscribe to `buygoods_transaction_received` and `buygoods_transaction_reversed`, and to the
//! like for `b2b`, `m2m` and `card`. Give the same URL as the callback of STK pushes and of Send
//! Money. A transaction's webhook and its STK result are one charge, joined by the M-Pesa receipt,
//! and a reversal is a refund. Only the result of a request names your reference: `reference` in
//! its metadata.
//!
//! One Send Money request is one payout, of the sum of its disbursements that were transferred.
//! Settlements to your own account are not mapped. A body in Daraja's format names no currency, so
//! it counts only beside an STK result or an expectation.
//!
//! Kopo Kopo publishes example bodies but no list of statuses. That a disbursement can be `Failed`,
//! and that card transactions have the statuses of the others, are guesses. A voided card
//! transaction needs attention.

use serde_json::json;

use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{Mapping, Meaning, Money, PaymentKind, Proof, Report};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "kopo-kopo",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_payments(|_| Ok(mapping()), STORIES);

/// Kopo Kopo, with the application's API key, which is not its client secret.
///
/// # Errors
///
/// If `api_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(api_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), api_key)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-kopokopo-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    if let Some(kind) = payload.text("/data/type") {
        let attribute = |name: &str| payload.text(&format!("/data/attributes/{name}"));
        let name = attribute("status")
            .map_or_else(|| kind.to_string(), |status| format!("{kind}.{status}"));
        return Identity::new()
            .with_event(Some(name))
            .with_subject(&kind, payload.text("/data/id"))
            .with_parent_id(attribute("event/resource/id"))
            .with_reference(attribute("metadata/reference"));
    }
    Identity::new()
        .with_event(payload.text("/topic"))
        .with_subject("resource", payload.text("/event/resource/id"))
        .with_time(payload.time("/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "buygoods_transaction_received",
    concat!(
        r#"{"topic":"buygoods_transaction_received","id":"00000000-0000-4000-8000-000000000001","#,
        r#""created_at":"2026-03-02T12:15:04+03:00","event":{"type":"Buygoods Transaction","#,
        r#""resource":{"id":"00000000-0000-4000-8000-000000000002","amount":"2500.0","currency":"KES","#,
        r#""status":"Received","reference":"SAMPLE0001","till_number":"000001"}}}"#
    ),
)];

const RESULT: &str = "/data/attributes";

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(reports(payload))
    })
    .settled_by(&[
        "buygoods_transaction_received",
        "b2b_transaction_received",
        "m2m_transaction_received",
        "incoming_payment.Success",
    ])
}

fn reports(payload: &Payload) -> Vec<Report> {
    match payload.text("/data/type").as_deref() {
        Some("incoming_payment") => vec![stk_result(payload)],
        Some("send_money" | "payment") => payout(payload),
        Some(_) => Vec::new(),
        None => Vec::from_iter(transaction(payload).or_else(|| in_daraja_format(payload))),
    }
}

fn transaction(payload: &Payload) -> Option<Report> {
    let topic = payload.text("/topic")?;
    let (_, step) = topic.split_once("_transaction_")?;
    let field = |name| payload.text(&format!("/event/resource/{name}"));
    let report = match (step, field("status").as_deref()) {
        ("received", Some("Received" | "Complete")) => {
            Report::new(PaymentKind::Charge, Meaning::Settled)
        }
        ("reversed", Some("Reversed")) => Report::new(PaymentKind::Refund, Meaning::Refunded),
        ("received", _) => Report::new(PaymentKind::Charge, Meaning::NeedsAttention),
        _ => Report::new(PaymentKind::Refund, Meaning::NeedsAttention),
    };
    // A reversal has its charge's receipt. Kopo Kopo does not say whether it also has its id.
    Some(
        report
            .with_id(field("id"))
            .with_alias(field("reference"))
            .with_alias(field("id").filter(|_| step != "received"))
            .with_money(money(payload, "/event/resource"))
            .with_time(payload.time("/created_at")),
    )
}

fn in_daraja_format(payload: &Payload) -> Option<Report> {
    let receipt = payload.text("/TransID")?;
    let report = Report::new(PaymentKind::Charge, Meaning::Settled);
    Some(
        report
            .with_id(Some(receipt))
            .with_amount(payload.decimal("/TransAmount")),
    )
}

fn stk_result(payload: &Payload) -> Report {
    let field = |name| payload.text(&format!("{RESULT}/{name}"));
    let meaning = match field("status").as_deref() {
        Some("Success") => Meaning::Settled,
        Some("Failed") => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    Report::new(PaymentKind::Charge, meaning)
        .with_id(field("event/resource/id").or_else(|| payload.text("/data/id")))
        .with_alias(field("event/resource/reference"))
        .with_alias(payload.text("/data/id"))
        .with_reference(field("metadata/reference"))
        .with_money(money(payload, &format!("{RESULT}/event/resource")))
}

/// A report for each disbursement, or else one for the request.
fn payout(payload: &Payload) -> Vec<Report> {
    let field = |name| payload.text(&format!("{RESULT}/{name}"));
    let report = |status: Option<&str>| {
        let meaning = match status {
            Some("Transferred") => Meaning::Settled,
            Some("Scheduled") => Meaning::InFlight,
            Some("Failed") => Meaning::Failed,
            _ => Meaning::NeedsAttention,
        };
        Report::new(PaymentKind::Payout, meaning)
            .with_id(payload.text("/data/id"))
            .with_reference(field("metadata/reference"))
    };
    let currency = field("currency")
        .or_else(|| field("amount/currency"))
        .unwrap_or_default();
    let disbursements = items(payload, format!("{RESULT}/transfer_batches"))
        .flat_map(|batch| items(payload, format!("{batch}/disbursements")));
    // A disbursement has no id, and a bank transfer no receipt, so its position names it.
    let part = |(position, at): (usize, String)| {
        report(payload.text(&format!("{at}/status")).as_deref())
            .with_part(Some(position.to_string()))
            .with_money(
                payload
                    .decimal(&format!("{at}/amount"))
                    .and_then(|sum| Money::from_major(sum, &currency)),
            )
    };
    let parts: Vec<_> = disbursements.enumerate().map(part).collect();
    if parts.is_empty() {
        vec![report(field("status").as_deref())]
    } else {
        parts
    }
}

/// The pointers to the items of an array.
fn items(payload: &Payload, array: String) -> impl Iterator<Item = String> + use<> {
    let count = payload
        .json()
        .pointer(&array)
        .and_then(|items| items.as_array())
        .map_or(0, Vec::len);
    (0..count).map(move |index| format!("{array}/{index}"))
}

fn money(payload: &Payload, resource: &str) -> Option<Money> {
    let amount = payload.decimal(&format!("{resource}/amount"))?;
    Money::from_major(amount, &payload.text(&format!("{resource}/currency"))?)
}

const STORIES: Stories = Stories {
    currency: "KES",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    if plot.story != Story::Paid {
        return None;
    }
    let uuid = |index| {
        format!(
            "00000000-0000-4000-8000-{:012x}",
            plot.number(index) % (1 << 48)
        )
    };
    let resource = json!({
        "id": uuid(0), "reference": plot.id("R", 1), "status": "Received", "origination_time": plot.time(1),
        "amount": plot.money.amount().to_string(), "currency": plot.money.currency(), "till_number": "000001",
    });
    let result = json!({"data": {"id": uuid(2), "type": "incoming_payment", "attributes": {
        "initiation_time": plot.time(0), "status": "Success", "metadata": {"reference": plot.reference},
        "event": {"type": "Incoming Payment Request", "resource": resource, "errors": null},
    }}});
    let received = json!({
        "topic": "buygoods_transaction_received", "id": uuid(3), "created_at": plot.time(2),
        "event": {"type": "Buygoods Transaction", "resource": resource},
    });
    Some(vec![result.into(), received.into()])
}
