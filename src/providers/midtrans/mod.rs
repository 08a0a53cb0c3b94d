//! Midtrans: SHA-512 of `order_id`, `status_code`, `gross_amount` and your server key.
//!
//! Midtrans's answers about an order carry the same signature, and shops pass them to the browser.
//! It covers neither `transaction_status`, which names the event, nor `fraud_status` or a refund's
//! amount, and digits can move between its three fields. So this preset needs a [secret in its
//! URL](Provider::url_secret). A status that contradicts the signed code is refused too: money has
//! moved only if the code is 200.
//!
//! A capture, its settlement and each of its refunds can have one signature. So the event key joins
//! to the signed content the transaction's id, both statuses, the total refunded and the number of
//! refunds that the bank has confirmed. Two partial refunds whose notifications give no total are
//! one event.
//!
//! Notifications about subscriptions and linked accounts are not covered.
//!
//! What a `SB-Mid-server-…` key signed is a test event.
//!
//! # Payments
//!
//! The status is not signed, so a notification moves no money until `api::Client` has read its
//! transaction from Midtrans. Each attempt at an order is a payment, and your reference is the
//! `order_id`.
//!
//! A card's `capture` is paid, unless its `fraud_status` is `challenge`. A `cancel` or a `deny` can
//! still take the money back. A refund counts as soon as Midtrans lists it, before the bank
//! confirms it. A `chargeback` is taken to be of the whole amount. No field is known to give the
//! amount of a `partial_chargeback`, so that needs attention.

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub mod api;

use jiff::{SignedDuration, Timestamp};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::shared::lookup::{items, member};
use super::shared::notification::{Verdict, ensure, fits, is_decimal};
use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::{Preset, Sample, UrlSecretRole};
use crate::delivery::{Identity, Payload};
use crate::payments::{
    DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "midtrans",
    scheme,
    |setup| provider(setup.need_key()?, setup.need_url_secret()?),
    SAMPLES,
)
.with_url_secret(UrlSecretRole::BesideKey)
.with_payments(|_| Ok(mapping()), STORIES);

/// Midtrans, with your server key, and the secret that ends the webhook's URL.
///
/// # Errors
///
/// If `server_key` is empty or is an asymmetric key instead of a shared secret, or if `url_secret`
/// is not [usable](Provider::url_secret).
pub fn provider(
    server_key: impl Into<Key>,
    url_secret: impl Into<Key>,
) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), scheme(), server_key)?
        .identify(identify)
        .test_keys_start_with(&["SB-Mid-server-"])
        .validate(check)
        .url_secret(url_secret)
}

fn scheme() -> Scheme {
    let fields = ["/order_id", "/status_code", "/gross_amount"].map(Part::field);
    Scheme::new(
        Algorithm::Sha512,
        Encoding::Hex,
        Locator::field("/signature_key"),
    )
    .message(fields.into_iter().chain([Part::secret()]))
}

fn check(payload: &Payload) -> Verdict {
    let [code, amount, status, fraud] = [
        "/status_code",
        "/gross_amount",
        "/transaction_status",
        "/fraud_status",
    ]
    .map(|at| payload.text(at).unwrap_or_default().to_ascii_lowercase());
    ensure(
        fits(&code, "999") && is_decimal(&amount),
        "status_code or gross_amount does not have its form",
    )?;
    let agrees = match status.as_str() {
        // A card payment that waits for a review has the code of a pending one.
        "capture" | "authorize" if fraud == "challenge" => matches!(code.as_str(), "200" | "201"),
        "settlement" | "capture" | "authorize" | "refund" | "partial_refund" | "chargeback"
        | "partial_chargeback" => code == "200",
        _ => true,
    };
    ensure(
        agrees,
        "transaction_status says that money moved, and the signed status_code is not 200",
    )
}

fn identify(payload: &Payload) -> Identity {
    let unsigned = [
        "/transaction_id",
        "/transaction_status",
        "/fraud_status",
        "/refund_amount",
    ];
    let refunds = payload.json()["refunds"].as_array().into_iter().flatten();
    let confirmed = refunds
        .filter(|refund| refund["bank_confirmed_at"].is_string())
        .count()
        .to_string();
    let identity = Identity::new()
        .with_event(payload.text("/transaction_status"))
        .with_content_key(
            unsigned
                .into_iter()
                .map(|at| payload.text(at))
                .chain([Some(confirmed.into())]),
        )
        .with_subject("order", payload.text("/order_id"))
        .with_reference(payload.text("/order_id"));
    // The same `settlement` comes again when a refund or a chargeback is taken back.
    if payload.has_text("/transaction_status", "settlement") {
        identity.ambiguous()
    } else {
        identity
    }
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "settlement",
        concat!(
            r#"{"transaction_id":"00000000-0000-4000-8000-000000000001","order_id":"order-77","status_code":"200","#,
            r#""gross_amount":"250000.00","transaction_status":"settlement","fraud_status":"accept","#,
            r#""payment_type":"credit_card","transaction_time":"2026-03-02 16:15:04"}"#
        ),
    ),
    Sample::new(
        "partial_refund",
        concat!(
            r#"{"transaction_id":"00000000-0000-4000-8000-000000000001","order_id":"order-77","status_code":"200","#,
            r#""gross_amount":"250000.00","transaction_status":"partial_refund","fraud_status":"accept","#,
            r#""payment_type":"credit_card","transaction_time":"2026-03-02 16:15:04","refund_amount":"40000.00","#,
            r#""refunds":[{"refund_chargeback_id":9001,"refund_amount":"40000.00","refund_key":"refund-5"}]}"#
        ),
    ),
];

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Nothing, |payload| {
        Ok(reports(payload))
    })
    .settled_by(&["settlement"])
}

fn reports(transaction: &Payload) -> Vec<Report> {
    let Some(status) = transaction.text("/transaction_status") else {
        return Vec::new();
    };
    // Some wallets' statuses are in capitals.
    let status = status.to_ascii_lowercase();
    let meaning = meaning(&status, transaction);
    let id = transaction.text("/transaction_id");
    let currency = transaction.text("/currency").unwrap_or("IDR".into());
    let money = |object: &Payload, pointer| Money::from_major(object.decimal(pointer)?, &currency);
    let settled_at = in_jakarta(transaction, "/settlement_time");
    let charge = Report::new(PaymentKind::Charge, meaning)
        .with_id(id.clone())
        .with_reference(transaction.text("/order_id"))
        .with_money(money(transaction, "/gross_amount"))
        .with_tiebreak(Tiebreak::Failure);
    let repeated = charge
        .clone()
        .with_settled_at(settled_at.or_else(|| in_jakarta(transaction, "/transaction_time")));
    let lost = Report::dispute(DisputeStage::Lost).with_parent_id(id.clone());

    match &*status {
        "settlement" => {
            let Some(earlier) = member(transaction, "/taken_back") else {
                return vec![charge.with_time(settled_at)];
            };
            let failed =
                Report::new(PaymentKind::Refund, Meaning::Failed).with_parent_id(id.clone());
            let refunds = items(&earlier, "/refunds");
            let refunds = refunds
                .iter()
                .map(|refund| failed.clone().with_id(refund.text("/id")));
            let won = earlier
                .has_text("/dispute", "true")
                .then(|| Report::dispute(DisputeStage::Won).with_parent_id(id));
            let charge = charge
                .with_time(settled_at)
                .with_refunded_total(Some(Decimal::ZERO));
            [charge].into_iter().chain(refunds).chain(won).collect()
        }
        "refund" | "partial_refund" => {
            let paid_back = Report::new(PaymentKind::Refund, Meaning::Refunded).with_parent_id(id);
            let single = |refund: &Payload| {
                let report = paid_back
                    .clone()
                    .with_id(refund.text("/refund_chargeback_id"));
                report.with_money(money(refund, "/refund_amount"))
            };
            let mut reports: Vec<_> = items(transaction, "/refunds").iter().map(single).collect();
            let total = transaction
                .decimal("/refund_amount")
                .filter(|_| meaning == Meaning::Settled);
            if meaning == Meaning::Settled && total.is_none() && reports.is_empty() {
                // With no amount, this makes the payment need attention.
                reports.push(paid_back);
            }
            reports.insert(0, repeated.with_refunded_total(total));
            reports
        }
        "chargeback" => vec![repeated, lost.in_full()],
        "partial_chargeback" => vec![repeated, lost],
        _ => vec![charge],
    }
}

fn meaning(status: &str, transaction: &Payload) -> Meaning {
    let fraud = transaction
        .text("/fraud_status")
        .map(|fraud| fraud.to_ascii_lowercase());
    match (status, fraud.as_deref()) {
        ("pending", _) => Meaning::InFlight,
        ("authorize", _) | ("capture", Some("challenge")) => Meaning::Held,
        ("capture" | "settlement", None | Some("accept")) => Meaning::Settled,
        ("partial_refund" | "chargeback" | "partial_chargeback", _) => Meaning::Settled,
        ("refund", _) => Meaning::Refunded,
        ("deny" | "failure", _) | ("capture", Some("deny")) => Meaning::Failed,
        ("cancel" | "expire", _) => Meaning::Cancelled,
        _ => Meaning::NeedsAttention,
    }
}

/// Midtrans's times have no offset, and are seven hours ahead of UTC.
fn in_jakarta(transaction: &Payload, pointer: &str) -> Option<Timestamp> {
    format!("{}+07:00", transaction.text(pointer)?).parse().ok()
}

const STORIES: Stories = Stories {
    currency: "IDR",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let in_jakarta = |step| {
        plot.time(step)
            .checked_add(SignedDuration::from_hours(7))
            .ok()
    };
    let time = |step| Some(in_jakarta(step)?.strftime("%Y-%m-%d %H:%M:%S").to_string());
    let transaction = |status: &str| {
        json!({
            "transaction_id": plot.id("tx-", 0), "order_id": plot.reference, "status_code": "200",
            "gross_amount": plot.money.amount().to_string(), "currency": plot.money.currency().code(),
            "transaction_status": status, "fraud_status": "accept", "payment_type": "credit_card",
            "transaction_time": time(0),
        })
    };
    let settled = |status| {
        let mut body = transaction(status);
        body["settlement_time"] = time(1).into();
        body
    };

    let mut bodies: Vec<Value> = vec![transaction("capture"), settled("settlement")];
    match plot.story {
        Story::Paid => {}
        Story::PartlyRefunded => {
            let (mut body, amount) = (settled("partial_refund"), plot.refund.amount().to_string());
            body["refunds"] =
                json!([{"refund_chargeback_id": plot.number(1), "refund_amount": amount}]);
            body["refund_amount"] = amount.into();
            bodies.push(body);
        }
        Story::Disputed => bodies.push(settled("chargeback")),
        Story::RefundFailed | Story::PayoutReturned => return None,
    }
    let answer = StoryEvent::answer(bodies.last()?.clone());
    Some(
        bodies
            .into_iter()
            .map(StoryEvent::from)
            .chain([answer])
            .collect(),
    )
}
