//! Mercado Pago: HMAC-SHA256 of the query's `data.id`, the `x-request-id` header and a timestamp.
//!
//! The body is not signed, and holds no status or amount: a notification is a cue to fetch the
//! resource from Mercado Pago. The signature goes only to your server. A body about another
//! resource than the signed one is refused.
//!
//! The event key is the signed id and request id. It is not known whether a retry keeps its request
//! id, so one may be handled again. Without a request id, all events about one resource are signed
//! alike, and the body joins the key: a replay with another body is then a new event, and two
//! updates with equal bodies are one.
//!
//! It is not known whether retries are signed with a new timestamp, so the tolerance is four days.
//! The id is signed in the case in which it arrives, as the SDK has it. Some guides put it in lower
//! case first, and such a signature of an id with capitals is refused. Notifications for QR codes
//! have no signature, and are refused too.
//!
//! A notification whose `live_mode` is false is a test event.
//!
//! # Payments
//!
//! Subscribe to payments and chargebacks. A notification only makes the inbox read its payment with
//! `api::Client`. Your reference is the `external_reference`. The Orders API's notifications, and
//! merchant orders, are not mapped.
//!
//! A mediation and a chargeback are disputes. A payment does not say how much is disputed, so that
//! is taken to be all that has not been refunded.

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub mod api;

use std::time::Duration;

use rust_decimal::Decimal;
use serde_json::json;

use super::shared::lookup::{items, member};
use super::shared::notification::{Verdict, ensure};
use super::shared::story::{Plot, Stories, Story, StoryEvent, major};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{
    DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat, damage};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "mercado-pago",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""live_mode":true"#, r#""live_mode":false"#)])
.with_payments(|_| Ok(mapping()), STORIES);

const REQUEST_ID: &str = "x-request-id";

/// Mercado Pago, with the application's secret signature.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .validate_with_query(check)
        .test_when(is_test)
        .answer_within(Duration::from_secs(22))
        .keep_headers([REQUEST_ID])
}

fn scheme() -> Scheme {
    let item = |prefix| Locator::header("x-signature").split(b',').prefix(prefix);
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, item("v1="))
        .timestamp(
            item("ts="),
            TimeFormat::UnixAnyUnit,
            Duration::from_hours(96),
        )
        .message([
            Part::optional("id:", Locator::query("data.id"), ";"),
            Part::optional("request-id:", Locator::header(REQUEST_ID), ";"),
            Part::text("ts:"),
            Part::timestamp(),
            Part::text(";"),
        ])
        .insecure_unsigned_body()
}

fn is_test(payload: &Payload) -> bool {
    payload.has_text("/live_mode", "false")
}

fn check(payload: &Payload, query: &str) -> Verdict {
    let signed = damage::form_fields(query.as_bytes()).find(|(name, _)| name == "data.id");
    let agrees = signed
        .zip(payload.text("/data/id"))
        .is_none_or(|((_, signed), own)| signed.eq_ignore_ascii_case(&own));
    ensure(
        agrees,
        "the body is about another resource than the signed data.id",
    )
}

fn identify(payload: &Payload) -> Identity {
    let kind = payload.text("/type");
    let identity = Identity::new()
        .with_subject(
            kind.as_deref().unwrap_or("resource"),
            payload.text("/data/id"),
        )
        .with_event(payload.text("/action").or(kind));
    if payload.header(REQUEST_ID).is_none_or(str::is_empty) {
        identity.with_content_key([Some(damage::decode(payload.body()))])
    } else {
        identity
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment.updated",
    concat!(
        r#"{"action":"payment.updated","api_version":"v1","data":{"id":"7000000001"},"#,
        r#""date_created":"2026-03-02T09:15:04Z","id":"100000000001","live_mode":true,"type":"payment","#,
        r#""user_id":40000001}"#
    ),
)];

/// The `action` of an event that holds the API's answer as its `data`.
const FETCHED: &str = "payment.fetched";

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Nothing, |payload| {
        Ok(reports(payload))
    })
    .test_when(is_test)
}

fn reports(event: &Payload) -> Vec<Report> {
    let id = match event.text("/type").as_deref() {
        Some("payment") if event.has_text("/action", FETCHED) => {
            let whole = |payment| whole_payment(&payment, event.has_text("/was_disputed", "true"));
            return member(event, "/data").map(whole).unwrap_or_default();
        }
        Some("payment") => event.text("/data/id"),
        Some("topic_chargebacks_wh") => event.text("/data/payment_id"),
        _ => None,
    };
    Vec::from_iter(id.map(|id| Report::notice(PaymentKind::Charge).with_id(Some(id))))
}

fn whole_payment(payment: &Payload, was_disputed: bool) -> Vec<Report> {
    let status = payment.text("/status").unwrap_or_default();
    // Buyer protection has paid the buyer, and the seller may have kept the money.
    let is_covered = payment.has_text("/status_detail", "bpp_covered");
    let meaning = match &*status {
        "refunded" if is_covered => Meaning::Settled,
        "pending" => Meaning::InFlight,
        "authorized" | "in_process" => Meaning::Held,
        "approved" | "in_mediation" | "charged_back" => Meaning::Settled,
        "refunded" => Meaning::Refunded,
        "rejected" => Meaning::Failed,
        "cancelled" => Meaning::Cancelled,
        _ => Meaning::NeedsAttention,
    };
    let money =
        |amount: Option<Decimal>| Money::from_major(amount?, &payment.text("/currency_id")?);
    let of_payment = |report: Report| report.with_parent_id(payment.text("/id"));
    let refunds: Vec<_> = items(payment, "/refunds")
        .iter()
        .map(|one| of_payment(refund(one, is_covered)).with_money(money(one.decimal("/amount"))))
        .collect();

    // The running total may include a refund that is under way, or a chargeback.
    let has_total = refunds.is_empty() && status == "approved";
    // `total_paid_amount` would include what the payer pays for instalments.
    let shipping = payment.decimal("/shipping_amount").unwrap_or_default();
    let charge = Report::new(PaymentKind::Charge, meaning)
        .with_id(payment.text("/id"))
        .with_reference(payment.text("/external_reference"))
        .with_money(money(
            payment
                .decimal("/transaction_amount")
                .and_then(|goods| goods.checked_add(shipping)),
        ))
        .with_refunded_total(
            payment
                .decimal("/transaction_amount_refunded")
                .filter(|_| has_total),
        )
        .with_time(payment.time("/date_last_updated"))
        .with_settled_at(payment.time("/date_approved"));

    // A payment does not say how much is disputed, so that is taken to be all that has not been
    // refunded.
    let paid_back = refunds
        .iter()
        .filter(|refund| refund.meaning() == Meaning::Refunded)
        .filter_map(Report::amount);
    let rest = charge.amount().map(|amount| {
        paid_back
            .fold(amount, Decimal::saturating_sub)
            .max(Decimal::ZERO)
    });
    let dispute = dispute(&status, payment, was_disputed)
        .map(|dispute| of_payment(dispute).with_money(money(rest)));
    [charge].into_iter().chain(refunds).chain(dispute).collect()
}

fn refund(refund: &Payload, is_covered: bool) -> Report {
    let meaning = match refund.text("/status").as_deref() {
        Some("approved") if is_covered && refund.has_text("/source/type", "bpp") => {
            Meaning::NeedsAttention
        }
        Some("in_process") => Meaning::InFlight,
        Some("approved") => Meaning::Refunded,
        Some("rejected") => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    Report::new(PaymentKind::Refund, meaning)
        .with_id(refund.text("/id"))
        .with_tiebreak(Tiebreak::Failure)
}

fn dispute(status: &str, payment: &Payload, was_disputed: bool) -> Option<Report> {
    let report = match (status, payment.text("/status_detail").as_deref()) {
        ("in_mediation", _) | ("charged_back", Some("in_process")) => {
            Report::dispute(DisputeStage::Open)
        }
        ("charged_back", Some("settled")) => Report::dispute(DisputeStage::Lost),
        ("charged_back", Some("reimbursed")) => Report::dispute(DisputeStage::Won),
        ("charged_back", _) => Report::new(PaymentKind::Dispute, Meaning::NeedsAttention),
        // A mediation that has ended leaves no trace. If the payer got the money, that is a refund.
        ("approved" | "refunded", _) if was_disputed => Report::dispute(DisputeStage::Won),
        _ => return None,
    };
    Some(report.with_time(payment.time("/date_last_updated")))
}

const STORIES: Stories = Stories {
    currency: "BRL",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let refund = |status: &str| json!([{"id": plot.number(1), "amount": major(plot.refund), "status": status}]);
    let (changes, status, detail, refunds) = match plot.story {
        Story::Paid => (1, "approved", "accredited", json!([])),
        Story::PartlyRefunded => (2, "approved", "partially_refunded", refund("approved")),
        Story::RefundFailed => (3, "approved", "accredited", refund("rejected")),
        Story::Disputed => (3, "charged_back", "settled", json!([])),
        Story::PayoutReturned => return None,
    };
    let notification = |step| {
        let body = json!({
            "action": if step == 0 { "payment.created" } else { "payment.updated" }, "api_version": "v1",
            "data": {"id": plot.id("", 0)}, "date_created": plot.time(step), "id": plot.number(10 + step),
            "live_mode": true, "type": "payment", "user_id": 40_000_001,
        });
        StoryEvent {
            headers: vec![(REQUEST_ID, plot.id("request-", step))],
            ..body.into()
        }
    };
    let payment = json!({
        "id": plot.number(0), "status": status, "status_detail": detail, "external_reference": plot.reference,
        "transaction_amount": major(plot.money), "currency_id": plot.money.currency().code(), "refunds": refunds,
        "date_approved": plot.time(1), "date_last_updated": plot.time(changes),
    });
    let answer = StoryEvent::answer(
        json!({"type": "payment", "action": FETCHED, "live_mode": true, "data": payment}),
    );
    Some((0..=changes).map(notification).chain([answer]).collect())
}
