//! Paddle Billing: HMAC-SHA256 of a timestamp and the body.
//!
//! Paddle's SDKs disagree on the tolerance, and it is not documented that retries are signed with a
//! new timestamp. The default of 73 hours spans them, and deduplication is the defence against
//! replay.
//!
//! What Paddle's simulator sends is a test event, and has an id that starts with `ntfsimevt_`.
//!
//! # Payments
//!
//! Subscribe to `transaction.*` and `adjustment.*`. A charge is a transaction's `grand_total`: with
//! tax, and after credits. Your reference is `order_id` or `reference` in its `custom_data`, which
//! a subscription's renewals inherit.
//!
//! A refund counts once Paddle has approved it. A chargeback, and a warning of one, is a lost
//! dispute until it is reversed, since Paddle takes the money at once. A credit moves no money.
//! Paddle's payouts to you are not mapped.

use std::time::Duration;

use http::StatusCode;
use serde_json::{Value, json};

use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{
    Currency, DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "paddle",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""evt_"#, r#""ntfsimevt_"#)])
.with_payments(|_| Ok(mapping()), STORIES);

/// Paddle's live addresses, for [`Provider::allow`]. They can change, so the preset does not
/// enforce them; the current list is at <https://api.paddle.com/ips>.
pub const ADDRESSES: &[&str] = &[
    "34.195.105.136",
    "34.212.5.7",
    "34.232.58.13",
    "34.237.3.244",
    "35.155.119.135",
    "52.11.166.252",
];

/// Paddle's sandbox addresses, for [`Provider::allow`].
pub const SANDBOX_ADDRESSES: &[&str] = &[
    "3.208.120.145",
    "34.194.127.46",
    "44.226.236.210",
    "44.241.183.62",
    "54.234.237.108",
    "100.20.172.113",
];

/// Paddle, with the notification destination's secret key.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(is_test)
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(73)))
}

fn scheme() -> Scheme {
    let item = |prefix| {
        Locator::header("paddle-signature")
            .split(b';')
            .prefix(prefix)
    };
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, item("h1="))
        .timestamp(
            item("ts="),
            TimeFormat::UnixSeconds,
            Duration::from_hours(73),
        )
        .message(Part::joined(":", [Part::timestamp(), Part::body()]))
}

fn is_test(payload: &Payload) -> bool {
    payload
        .text("/event_id")
        .is_some_and(|id| id.starts_with("ntfsimevt_"))
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.text("/event_type");
    // Refunds, credits and chargebacks are adjustments of a transaction.
    let is_adjustment = event
        .as_deref()
        .is_some_and(|name| name.starts_with("adjustment."));
    let transaction = payload
        .text("/data/transaction_id")
        .filter(|_| is_adjustment);
    Identity::new()
        .with_event(event)
        .with_key([payload.text("/event_id")])
        .with_subject("object", transaction.or_else(|| payload.text("/data/id")))
        .with_time(payload.time("/occurred_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "transaction.completed",
    concat!(
        r#"{"event_id":"evt_0000000001","event_type":"transaction.completed","#,
        r#""occurred_at":"2026-03-02T09:20:41.876Z","notification_id":"ntf_0000000001","#,
        r#""data":{"id":"txn_0000000001","status":"completed","currency_code":"USD","#,
        r#""custom_data":{"order_id":"order-77"},"details":{"totals":{"total":"2500","grand_total":"2500"}}}}"#
    ),
)];

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(Vec::from_iter(report(payload)))
    })
    .test_when(is_test)
    .settled_by(&["transaction.paid", "transaction.completed"])
}

fn report(payload: &Payload) -> Option<Report> {
    let event = payload.text("/event_type")?;
    let (report, amount) = match event.split_once('.')? {
        ("transaction", step) => (
            transaction(payload, step)?,
            "/data/details/totals/grand_total",
        ),
        ("adjustment", _) => (adjustment(payload)?, "/data/totals/total"),
        _ => return None,
    };
    Some(
        report
            .with_money(money(payload, amount))
            .with_time(payload.time("/occurred_at")),
    )
}

fn transaction(payload: &Payload, step: &str) -> Option<Report> {
    let meaning = match payload.text("/data/status").as_deref() {
        Some("paid" | "completed") => Meaning::Settled,
        _ if step == "payment_failed" => Meaning::Failed,
        // Opening a checkout makes a transaction, and most are never paid.
        Some("draft" | "ready") => return None,
        Some("billed") => Meaning::InFlight,
        Some("past_due") => Meaning::Held,
        Some("canceled") => Meaning::Cancelled,
        _ => Meaning::NeedsAttention,
    };
    let custom = |name| payload.text(&format!("/data/custom_data/{name}"));
    Some(
        Report::new(PaymentKind::Charge, meaning)
            .with_id(payload.text("/data/id"))
            .with_reference(custom("order_id").or_else(|| custom("reference")))
            // A revision corrects the customer's details, perhaps long afterwards.
            .with_settled_at(
                payload
                    .time("/data/billed_at")
                    .filter(|_| step == "revised"),
            )
            .with_tiebreak(Tiebreak::Success),
    )
}

fn adjustment(payload: &Payload) -> Option<Report> {
    let field = |name| payload.text(&format!("/data/{name}")).unwrap_or_default();
    let refund = |meaning| Report::new(PaymentKind::Refund, meaning).with_id(Some(field("id")));
    let report = match (&*field("action"), &*field("status")) {
        // A credit lowers what is due, or adds to the customer's balance.
        ("credit" | "credit_reverse", _) => return None,
        ("refund", "pending_approval") => refund(Meaning::InFlight),
        ("refund", "approved") => refund(Meaning::Refunded),
        ("refund", "rejected") => refund(Meaning::Failed),
        (action, status) if action.starts_with("chargeback") => {
            chargeback(payload, action, status)?
        }
        _ => refund(Meaning::NeedsAttention),
    };
    Some(report.with_parent_id(Some(field("transaction_id"))))
}

fn chargeback(payload: &Payload, action: &str, status: &str) -> Option<Report> {
    let reversed = action.strip_suffix("_reverse");
    let original = reversed.unwrap_or(action);
    let is_known = matches!(original, "chargeback" | "chargeback_warning");
    let report = match (reversed, status) {
        (Some(_), "pending_approval" | "rejected") => return None,
        (None, "pending_approval") if is_known => Report::dispute(DisputeStage::Open),
        (None, "approved") if is_known => Report::dispute(DisputeStage::Lost),
        (None, "rejected" | "reversed") | (Some(_), "approved") if is_known => {
            Report::dispute(DisputeStage::Won)
        }
        _ => Report::new(PaymentKind::Dispute, Meaning::NeedsAttention),
    };
    // A reversal does not name what it reverses, so both go by the action, and warnings by their
    // amounts too. Partial chargebacks can be several at once: they keep their ids, and end when
    // Paddle changes their own status to `reversed`.
    let id = if original == "chargeback_warning" {
        let total = payload.text("/data/totals/total").unwrap_or_default();
        Some(format!("{original}:{total}").into())
    } else if reversed.is_none() && payload.has_text("/data/type", "partial") {
        payload.text("/data/id")
    } else {
        Some(original.into())
    };
    Some(report.with_id(id).with_tiebreak(Tiebreak::Failure))
}

fn money(payload: &Payload, amount: &str) -> Option<Money> {
    let currency = Currency::from_code(&payload.text("/data/currency_code")?)?;
    Some(Money::from_minor_units(
        payload.text(amount)?.parse().ok()?,
        currency,
    ))
}

const STORIES: Stories = Stories {
    currency: "USD",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let whole = plot.money.minor_units()?.to_string();
    let part = plot.refund.minor_units()?.to_string();
    let event = |step, name: &str, status: &str, mut data: Value| {
        data["status"] = status.into();
        data["currency_code"] = plot.money.currency().code().into();
        StoryEvent::from(json!({
            "event_id": plot.id("evt_", 10 + step), "event_type": name, "occurred_at": plot.time(step),
            "notification_id": plot.id("ntf_", 20 + step), "data": data,
        }))
    };
    let transaction = json!({
        "id": plot.id("txn_", 0), "custom_data": {"reference": plot.reference},
        "details": {"totals": {"total": whole, "credit": "0", "grand_total": whole}},
    });
    let adjustment = |action: &str, extent: &str, total: &str| {
        json!({
            "id": plot.id("adj_", 1), "transaction_id": plot.id("txn_", 0), "action": action, "type": extent,
            "totals": {"total": total},
        })
    };
    let refund = |end| {
        [
            event(
                2,
                "adjustment.created",
                "pending_approval",
                adjustment("refund", "partial", &part),
            ),
            event(
                3,
                "adjustment.updated",
                end,
                adjustment("refund", "partial", &part),
            ),
        ]
    };
    let mut events = vec![
        event(0, "transaction.paid", "paid", transaction.clone()),
        event(1, "transaction.completed", "completed", transaction),
    ];
    match plot.story {
        Story::Paid => {}
        Story::PartlyRefunded => events.extend(refund("approved")),
        Story::RefundFailed => events.extend(refund("rejected")),
        Story::Disputed => {
            events.push(event(
                2,
                "adjustment.created",
                "approved",
                adjustment("chargeback", "full", &whole),
            ));
        }
        Story::PayoutReturned => return None,
    }
    Some(events)
}
