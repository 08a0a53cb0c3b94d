//! Square: HMAC-SHA256 of the notification URL and the body.
//!
//! The subject of a refund or a dispute is its payment.
//!
//! An event whose unsigned header `square-environment` says `Sandbox` is a test event.
//!
//! # Payments
//!
//! Subscribe to `payment.created`, `payment.updated`, `refund.created`, `refund.updated`,
//! `dispute.created` and `dispute.state.updated`. Your reference is a payment's `reference_id`, and
//! the seller's `merchant_id` is its connected account.
//!
//! A payment's `refunded_money` includes pending refunds, so a refund can count before it is paid.
//! It is undone if it fails.
//!
//! A charge is `total_money`, which includes the tip. Cash and external payments that a seller
//! records are charges too. `payout.*` reports transfers to the seller's own bank as payouts, so
//! subscribe to it only if your ledger follows the balance at Square.

use std::time::Duration;

use serde_json::{Value, json};

use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{
    Currency, DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "square",
    scheme,
    |setup| provider(setup.need_key()?, setup.need_url()?),
    SAMPLES,
)
.with_payments(|_| Ok(mapping()), STORIES);

/// Square, with the subscription's signature key and its notification URL, exactly as Square has
/// it.
///
/// # Errors
///
/// If `signature_key` is empty or is an asymmetric key instead of a shared secret, or if
/// `public_url` is not an absolute `http` or `https` URL without credentials.
pub fn provider(signature_key: impl Into<Key>, public_url: &str) -> Result<Provider, ConfigError> {
    Ok(Provider::new(
        PRESET.name(),
        scheme().public_url(public_url),
        signature_key,
    )?
    .identify(identify)
    .keep_headers(["square-environment"])?
    .test_when(is_test)
    .answer_within(Duration::from_secs(10))
    .retry_span(Duration::from_hours(25)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("x-square-hmacsha256-signature"),
    )
    .message([Part::url(), Part::body()])
}

fn is_test(payload: &Payload) -> bool {
    payload.header("square-environment") == Some("Sandbox")
}

fn identify(payload: &Payload) -> Identity {
    let subjects = [
        "/data/object/refund/payment_id",
        "/data/object/dispute/disputed_payment/payment_id",
        "/data/id",
    ];
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([payload.text("/event_id")])
        .with_subject("object", subjects.iter().find_map(|at| payload.text(at)))
        .with_time(payload.time("/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment.updated",
    concat!(
        r#"{"merchant_id":"ML00000000001","type":"payment.updated","#,
        r#""event_id":"00000000-0000-4000-8000-000000000001","created_at":"2026-03-02T09:20:41.876Z","#,
        r#""data":{"type":"payment","id":"pay0000000001","object":{"payment":{"id":"pay0000000001","#,
        r#""status":"COMPLETED","reference_id":"order-77","amount_money":{"amount":2500,"currency":"USD"},"#,
        r#""total_money":{"amount":2500,"currency":"USD"},"updated_at":"2026-03-02T09:20:41.876Z"}}}}"#
    ),
)];

const PAYMENT: &str = "/data/object/payment";

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(Vec::from_iter(report(payload)))
    })
    .test_when(is_test)
    .settled_by(&["payout.paid"])
}

fn report(payload: &Payload) -> Option<Report> {
    let event = payload.text("/type")?;
    let (kind, _) = event.split_once('.')?;
    let object = format!("/data/object/{kind}");
    let field = |name| payload.text(&format!("{object}/{name}"));
    let amount = money(payload, &format!("{object}/amount_money"));
    let report = match kind {
        "payment" => charge(payload),
        "refund" => refund(field("status").as_deref())
            .with_parent_id(field("payment_id"))
            .with_money(amount),
        "dispute" => dispute(field("state").as_deref())
            .with_parent_id(field("disputed_payment/payment_id"))
            .with_money(amount),
        "payout" => payout(field("status").as_deref()).with_money(amount),
        _ => return None,
    };
    Some(
        report
            .with_id(field("id").or_else(|| payload.text("/data/id")))
            .with_time(
                payload
                    .time(&format!("{object}/updated_at"))
                    .or_else(|| payload.time("/created_at")),
            )
            .with_connected_account(payload.text("/merchant_id")),
    )
}

fn charge(payload: &Payload) -> Report {
    let at = |name: &str| format!("{PAYMENT}/{name}");
    let meaning = match payload.text(&at("status")).as_deref() {
        Some("PENDING") => Meaning::InFlight,
        Some("APPROVED") => Meaning::Held,
        Some("COMPLETED") => Meaning::Settled,
        Some("CANCELED") => Meaning::Cancelled,
        Some("FAILED") => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    // `amount_money` leaves out the tip.
    let untipped = || {
        money(payload, &at("amount_money"))
            .filter(|_| payload.text(&at("tip_money/amount")).is_none())
    };
    let refunded = money(payload, &at("refunded_money"));
    let captured_at = payload.time(&at("card_details/card_payment_timeline/captured_at"));
    Report::new(PaymentKind::Charge, meaning)
        .with_reference(payload.text(&at("reference_id")))
        .with_money(money(payload, &at("total_money")).or_else(untipped))
        // Square leaves out a total of zero, to which it returns when a refund fails.
        .with_refunded_total(Some(refunded.map(Money::amount).unwrap_or_default()))
        .with_settled_at(refunded.and(captured_at.or_else(|| payload.time(&at("created_at")))))
}

fn refund(status: Option<&str>) -> Report {
    let meaning = match status {
        Some("PENDING") => Meaning::InFlight,
        Some("COMPLETED") => Meaning::Refunded,
        Some("REJECTED" | "FAILED") => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    Report::new(PaymentKind::Refund, meaning)
}

fn dispute(state: Option<&str>) -> Report {
    match state {
        Some("INQUIRY_EVIDENCE_REQUIRED" | "INQUIRY_PROCESSING") => {
            Report::dispute(DisputeStage::Inquiry)
        }
        Some("EVIDENCE_REQUIRED" | "PROCESSING") => Report::dispute(DisputeStage::Open),
        Some("WON" | "INQUIRY_CLOSED") => Report::dispute(DisputeStage::Won),
        Some("LOST" | "ACCEPTED") => Report::dispute(DisputeStage::Lost),
        _ => Report::new(PaymentKind::Dispute, Meaning::NeedsAttention),
    }
}

fn payout(status: Option<&str>) -> Report {
    let meaning = match status {
        Some("SENT") => Meaning::InFlight,
        Some("PAID") => Meaning::Settled,
        Some("FAILED") => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    Report::new(PaymentKind::Payout, meaning).with_tiebreak(Tiebreak::Failure)
}

/// A payout's events call the currency `currency_code`.
fn money(payload: &Payload, object: &str) -> Option<Money> {
    let field = |name| payload.text(&format!("{object}/{name}"));
    let currency = Currency::from_code(&field("currency").or_else(|| field("currency_code"))?)?;
    Some(Money::from_minor_units(
        field("amount")?.parse().ok()?,
        currency,
    ))
}

const STORIES: Stories = Stories {
    currency: "USD",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let money = |units: i64| json!({"amount": units, "currency": plot.money.currency()});
    let whole = money(plot.money.minor_units()?);
    let part = money(plot.refund.minor_units()?);
    let event = |step, kind: &str, change: &str, mut object: Value| {
        object["created_at"] = json!(plot.time(0));
        object["updated_at"] = json!(plot.time(step));
        StoryEvent::from(json!({
            "merchant_id": "ML00000000001", "type": format!("{kind}.{change}"), "event_id": plot.id("", 10 + step),
            "created_at": plot.time(step), "data": {"type": kind, "id": object["id"], "object": {kind: object}},
        }))
    };
    let payment_id = plot.id("P", 0);
    let payment = |status: &str| {
        json!({
            "id": payment_id, "status": status, "source_type": "CARD", "reference_id": plot.reference,
            "amount_money": whole, "total_money": whole,
        })
    };
    let refund = |status: &str| json!({"id": plot.id("R", 1), "status": status, "payment_id": payment_id, "amount_money": part});
    let dispute = |state: &str| {
        let disputed = json!({"payment_id": payment_id});
        json!({"id": plot.id("D", 2), "state": state, "disputed_payment": disputed, "amount_money": whole})
    };
    let refunding = |end| {
        let mut with_total = payment("COMPLETED");
        with_total["refunded_money"] = part.clone();
        vec![
            event(2, "refund", "created", refund("PENDING")),
            event(3, "payment", "updated", with_total),
            event(4, "refund", "updated", refund(end)),
        ]
    };
    let sequel = match plot.story {
        Story::Paid => Vec::new(),
        Story::PartlyRefunded => refunding("COMPLETED"),
        Story::RefundFailed => refunding("FAILED"),
        Story::Disputed => vec![
            event(2, "dispute", "created", dispute("EVIDENCE_REQUIRED")),
            event(3, "dispute", "state.updated", dispute("LOST")),
        ],
        Story::PayoutReturned => return None,
    };
    let paid = [
        event(0, "payment", "created", payment("APPROVED")),
        event(1, "payment", "updated", payment("COMPLETED")),
    ];
    Some(paid.into_iter().chain(sequel).collect())
}
