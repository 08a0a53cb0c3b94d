//! PayPal: an RSA signature over a transmission's id and time, your webhook's id and the CRC-32 of
//! the body.
//!
//! Whoever has seen one delivery can write another body with the same checksum, so the body counts
//! as unsigned, and this preset needs a deduplication store or the inbox. A forged body is then a
//! duplicate of the delivery whose signature it took.
//!
//! An event is a duplicate if either its signed transmission or the body's `id` has been seen, so a
//! retry in a new transmission is one too. It is not known whether retries get a new time, so the
//! tolerance spans their three days.
//!
//! With the `fetch-keys` feature, `provider` fetches the certificate that `PayPal-Cert-Url` names,
//! and only from `/v1/notifications/certs/` on the environment's API host. `PayPal-Auth-Algo` is
//! ignored.
//!
//! The option `webhook-id` is required. PayPal's simulator is reported to sign for everyone with
//! the id `WEBHOOK_ID`, so production refuses to be set up with it.
//!
//! # Payments
//!
//! A checksum signs nothing, so a webhook moves no money until `api::Client` has read its payment
//! from PayPal.
//!
//! Subscribe to `PAYMENT.CAPTURE.*`, `PAYMENT.REFUND.*` and `CUSTOMER.DISPUTE.*`, to
//! `PAYMENT.SALE.*` for subscriptions, and to `PAYMENT.PAYOUTS-ITEM.*` for payouts. Each capture is
//! a payment. Your reference is its `custom_id`, or else its `invoice_id`, or a payout's
//! `sender_item_id`. Orders and authorisations are not mapped. A capture whose payee is another
//! merchant than the client's stays unconfirmed.
//!
//! A reversal counts as a refund, unless a lost dispute has the same amount. It is a guess that the
//! API gives a sale as a capture and a reversal as a refund; if it does not, they stay unconfirmed.
//! A dispute that ends as `ACCEPTED`, `DENIED` or `NONE`, or is lost over several captures, needs
//! attention.

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub mod api;

use std::borrow::Cow;
use std::time::Duration;

use serde_json::{Value, json};

use super::shared::lookup::{items, member};
use super::shared::setup::not_empty;
use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::{Preset, Sample, Setup};
use crate::delivery::{Environment, Identity, Payload};
use crate::payments::{
    DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
#[cfg(feature = "fetch-keys")]
use crate::provider::{KeySource, read_certificate};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// PayPal in production as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRODUCTION: Preset = Preset::new(
    NAME,
    || scheme(EXAMPLE_ID),
    |setup| build(setup, Environment::Production),
    SAMPLES,
)
.with_required_options(&[("webhook-id", EXAMPLE_ID)])
.with_headers(HEADERS)
.with_payments(|_| Ok(mapping()), STORIES)
.fetching_keys();

/// PayPal's sandbox as a value, for `testing::Sender` and for choosing a provider by name.
pub const SANDBOX: Preset = Preset::new(
    "paypal-sandbox",
    || scheme(EXAMPLE_ID),
    |setup| build(setup, Environment::Sandbox),
    SAMPLES,
)
.with_required_options(&[("webhook-id", EXAMPLE_ID)])
.with_headers(HEADERS)
.with_payments(|_| Ok(mapping()), STORIES)
.fetching_keys();

const NAME: &str = "paypal";
const RETRY_SPAN: Duration = Duration::from_hours(73);

/// PayPal, with the id that its dashboard shows for this webhook. Certificates are fetched.
///
/// # Errors
///
/// If `webhook_id` is empty or, in production, is `WEBHOOK_ID`.
#[cfg(feature = "fetch-keys")]
pub fn provider(webhook_id: &str, environment: Environment) -> Result<Provider, ConfigError> {
    let scheme = scheme(checked_id(webhook_id, environment)?);
    Ok(describe(
        Provider::with_key_source(NAME, scheme, certificates(environment)?)?,
        environment,
    ))
}

/// PayPal, with its signing certificate, which you must replace when PayPal does.
///
/// # Errors
///
/// If `certificate` is not a usable RSA certificate or public key, if `webhook_id` is empty or, in
/// production, is `WEBHOOK_ID`, or if no crypto back end is enabled.
pub fn pinned(
    certificate: impl Into<Key>,
    webhook_id: &str,
    environment: Environment,
) -> Result<Provider, ConfigError> {
    Ok(describe(
        Provider::new(
            NAME,
            scheme(checked_id(webhook_id, environment)?),
            certificate,
        )?,
        environment,
    ))
}

fn build(setup: &Setup, environment: Environment) -> Result<Provider, ConfigError> {
    let webhook_id = setup.need_option("webhook-id")?;
    #[cfg(feature = "fetch-keys")]
    if setup.pinned_key().is_none() {
        return provider(webhook_id, environment);
    }
    pinned(setup.need_key()?, webhook_id, environment)
}

fn describe(provider: Provider, environment: Environment) -> Provider {
    provider
        .environment(environment)
        .identify(identify)
        .require_store()
        .retry_span(RETRY_SPAN)
}

fn checked_id(webhook_id: &str, environment: Environment) -> Result<&str, ConfigError> {
    let webhook_id = not_empty("webhook id", webhook_id)?;
    if webhook_id == "WEBHOOK_ID" && environment == Environment::Production {
        let message =
            "anyone can have PayPal's simulator sign for `WEBHOOK_ID`; give your own webhook's id";
        return Err(ConfigError::new(ConfigErrorKind::Scheme, message));
    }
    Ok(webhook_id)
}

fn scheme(webhook_id: &str) -> Scheme {
    let parts = [
        Part::header("paypal-transmission-id"),
        Part::timestamp(),
        Part::text(webhook_id),
        Part::body_crc32(),
    ];
    Scheme::new(
        Algorithm::RsaSha256,
        Encoding::Base64,
        Locator::header("paypal-transmission-sig"),
    )
    .key_form(KeyForm::certificate())
    .key_id(Locator::header("paypal-cert-url"))
    .timestamp(
        Locator::header("paypal-transmission-time"),
        TimeFormat::Rfc3339,
        RETRY_SPAN,
    )
    .message(Part::joined("|", parts))
    .insecure_unsigned_body()
}

#[cfg(feature = "fetch-keys")]
fn certificates(environment: Environment) -> Result<KeySource, ConfigError> {
    fn is_signer(name: &str) -> bool {
        name.starts_with("messageverificationcerts") && name.ends_with(".paypal.com")
    }
    match environment {
        Environment::Production => KeySource::by_id(
            "https://api.paypal.com",
            |url: &str| certificate_path(url, "paypal.com"),
            |reply| {
                read_certificate(reply, |name| is_signer(name) && !name.contains("sandbox"))
                    .map(Some)
            },
        ),
        Environment::Sandbox => KeySource::by_id(
            "https://api.sandbox.paypal.com",
            |url: &str| certificate_path(url, "sandbox.paypal.com"),
            |reply| read_certificate(reply, is_signer).map(Some),
        ),
    }
}

/// The path of `url`, if all of it is the address of a certificate on one of the two API hosts of
/// `domain`.
#[cfg(feature = "fetch-keys")]
fn certificate_path(url: &str, domain: &str) -> Option<String> {
    const FOLDER: &str = "/v1/notifications/certs/";
    let rest = url
        .strip_prefix("https://api.")
        .or_else(|| url.strip_prefix("https://api-m."))?;
    let id = rest.strip_prefix(domain)?.strip_prefix(FOLDER)?;
    let is_plain = (1..=64).contains(&id.len())
        && id
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    is_plain.then(|| format!("{FOLDER}{id}"))
}

fn identify(payload: &Payload) -> Identity {
    let kind = payload.text("/resource_type");
    Identity::new()
        .with_event(payload.text("/event_type"))
        .with_subject(
            kind.as_deref().unwrap_or("resource"),
            payload.text("/resource/id"),
        )
        .with_second_key([payload.text("/id")])
        .with_time(payload.time("/create_time"))
}

const EXAMPLE_ID: &str = "0AA00000AA0000001";

const HEADERS: &[(&str, &str)] = &[("paypal-auth-algo", "SHA256withRSA")];

const SAMPLES: &[Sample] = &[Sample::new(
    "PAYMENT.CAPTURE.COMPLETED",
    concat!(
        r#"{"id":"WH-0AA00000AA0000001-0BB00000BB0000001","event_version":"1.0","#,
        r#""create_time":"2026-03-02T09:15:04.120Z","resource_type":"capture","#,
        r#""event_type":"PAYMENT.CAPTURE.COMPLETED","summary":"A payment was captured","#,
        r#""resource":{"id":"0CC00000CC0000001","status":"COMPLETED","#,
        r#""amount":{"currency_code":"USD","value":"25.00"}}}"#
    ),
)];

fn mapping() -> Mapping {
    Mapping::new(NAME, Proof::Nothing, |payload| Ok(reports(payload))).settled_by(&[
        "PAYMENT.CAPTURE.COMPLETED",
        "PAYMENT.PAYOUTS-ITEM.SUCCEEDED",
    ])
}

fn reports(event: &Payload) -> Vec<Report> {
    let Some(resource) = member(event, "/resource") else {
        return Vec::new();
    };
    let notice = |pointer| Report::notice(PaymentKind::Charge).with_id(resource.text(pointer));
    match event.text("/resource_type").as_deref() {
        Some("capture") => whole_capture(&resource, event),
        // Subscriptions still report sales, in the shape of the API's first version.
        Some("sale") => vec![notice("/id")],
        Some("refund") if resource.text("/sale_id").is_some() => {
            let refund =
                Report::new(PaymentKind::Refund, Meaning::InFlight).with_id(resource.text("/id"));
            vec![
                notice("/sale_id"),
                refund.with_parent_id(resource.text("/sale_id")),
            ]
        }
        Some("refund") => vec![refund(&resource, refund_meaning(&resource))],
        Some("dispute") => disputed_captures(&resource)
            .map(|capture| dispute(&resource, &capture))
            .collect(),
        Some("payouts_item") => vec![payout(&resource)],
        _ => Vec::new(),
    }
}

/// Only the API's answers have refunds and disputes beside the capture.
fn whole_capture(capture: &Payload, event: &Payload) -> Vec<Report> {
    let id = capture.text("/id").unwrap_or_default();
    let status = capture.text("/status").unwrap_or_default();
    let disputes: Vec<_> = items(event, "/disputes")
        .iter()
        .map(|one| dispute(one, &id))
        .collect();
    let has_dispute = |stage| {
        disputes
            .iter()
            .any(|dispute| dispute.stage() == Some(stage))
    };
    let meaning = match &*status {
        "PENDING" if is_disputed(capture) => Meaning::Settled,
        "PENDING" if capture.has_text("/status_details/reason", "ECHECK") => Meaning::InFlight,
        "PENDING" => Meaning::Held,
        "COMPLETED" | "PARTIALLY_REFUNDED" => Meaning::Settled,
        "REFUNDED" => Meaning::Refunded,
        "DECLINED" | "FAILED" => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    let charge = Report::new(PaymentKind::Charge, meaning)
        .with_id(Some(&*id))
        .with_reference(
            capture
                .text("/custom_id")
                .or_else(|| capture.text("/invoice_id")),
        )
        .with_money(money(capture, "/amount"))
        .with_time(capture.time("/update_time"))
        .with_settled_at(
            capture
                .time("/create_time")
                .filter(|_| status.ends_with("REFUNDED") || is_disputed(capture)),
        );

    // A reversal reads as a completed refund, and nothing is known to say so when PayPal takes one
    // back.
    let may_be_undone = status == "COMPLETED" && has_dispute(DisputeStage::Won);
    let read = |one: &Payload| match refund_meaning(one) {
        Meaning::Refunded if may_be_undone => refund(one, Meaning::NeedsAttention),
        meaning => refund(one, meaning),
    };
    let mut refunds: Vec<_> = items(event, "/refunds").iter().map(read).collect();
    let is_explained = !refunds.is_empty() || has_dispute(DisputeStage::Lost);
    if status == "PARTIALLY_REFUNDED" && event.json().get("refunds").is_some() && !is_explained {
        // With no amount, this makes the payment need attention.
        refunds
            .push(Report::new(PaymentKind::Refund, Meaning::Refunded).with_parent_id(Some(&*id)));
    }
    [charge]
        .into_iter()
        .chain(refunds)
        .chain(disputes)
        .collect()
}

/// A capture that has been paid is `PENDING` again while it is disputed.
fn is_disputed(capture: &Payload) -> bool {
    matches!(
        capture.text("/status_details/reason").as_deref(),
        Some("BUYER_COMPLAINT" | "CHARGEBACK")
    )
}

fn refund_meaning(refund: &Payload) -> Meaning {
    match refund.text("/status").as_deref() {
        Some("PENDING") => Meaning::InFlight,
        Some("COMPLETED") => Meaning::Refunded,
        Some("FAILED") => Meaning::Failed,
        Some("CANCELLED") => Meaning::Cancelled,
        _ => Meaning::NeedsAttention,
    }
}

fn refund(refund: &Payload, meaning: Meaning) -> Report {
    // A reversal's amount may be negative.
    let money =
        money(refund, "/amount").map(|money| Money::new(money.amount().abs(), money.currency()));
    Report::new(PaymentKind::Refund, meaning)
        .with_id(refund.text("/id"))
        .with_parent_id(refunded_capture(refund))
        .with_money(money)
        .with_time(refund.time("/update_time"))
        .with_tiebreak(Tiebreak::Failure)
}

/// A refund names its capture only in a link.
fn refunded_capture(refund: &Payload) -> Option<String> {
    let links = refund.json()["links"].as_array()?;
    let mut upward = links
        .iter()
        .filter(|link| link["rel"] == "up")
        .filter_map(|link| link["href"].as_str());
    upward.find_map(|href| Some(href.split_once("/payments/captures/")?.1.to_owned()))
}

fn disputed_captures(dispute: &Payload) -> impl Iterator<Item = String> + use<> {
    let transactions = items(dispute, "/disputed_transactions").into_iter();
    transactions.filter_map(|transaction| {
        transaction
            .text("/seller_transaction_id")
            .map(Cow::into_owned)
    })
}

fn dispute(dispute: &Payload, capture: &str) -> Report {
    // The amounts of a dispute over several captures do not say what each has lost.
    let is_shared = dispute
        .text("/disputed_transactions/1/seller_transaction_id")
        .is_some();
    let stage = dispute_stage(dispute).filter(|stage| !is_shared || *stage != DisputeStage::Lost);
    let lost = money(dispute, "/dispute_outcome/amount_refunded")
        .filter(|_| stage == Some(DisputeStage::Lost));
    stage
        .map_or_else(
            || Report::new(PaymentKind::Dispute, Meaning::NeedsAttention),
            Report::dispute,
        )
        .with_id(dispute.text("/dispute_id"))
        .with_parent_id(Some(capture))
        .with_money(
            lost.or_else(|| money(dispute, "/dispute_amount"))
                .filter(|_| !is_shared),
        )
        .with_time(dispute.time("/update_time"))
        .paid_as_refund()
}

fn dispute_stage(dispute: &Payload) -> Option<DisputeStage> {
    match &*dispute.text("/status")? {
        "OPEN" | "WAITING_FOR_BUYER_RESPONSE" | "WAITING_FOR_SELLER_RESPONSE" | "UNDER_REVIEW" => {
            let is_inquiry = dispute.has_text("/dispute_life_cycle_stage", "INQUIRY");
            Some(if is_inquiry {
                DisputeStage::Inquiry
            } else {
                DisputeStage::Open
            })
        }
        "RESOLVED" => match &*dispute.text("/dispute_outcome/outcome_code")? {
            "RESOLVED_BUYER_FAVOUR" => Some(DisputeStage::Lost),
            // With a payout, PayPal's protection bears the loss.
            "RESOLVED_SELLER_FAVOUR" | "CANCELED_BY_BUYER" | "RESOLVED_WITH_PAYOUT" => {
                Some(DisputeStage::Won)
            }
            _ => None,
        },
        _ => None,
    }
}

fn payout(item: &Payload) -> Report {
    let meaning = match item.text("/transaction_status").as_deref() {
        Some("PENDING") => Meaning::InFlight,
        Some("UNCLAIMED" | "ONHOLD") => Meaning::Held,
        Some("SUCCESS") => Meaning::Settled,
        Some("FAILED" | "BLOCKED") => Meaning::Failed,
        Some("RETURNED" | "REFUNDED" | "REVERSED") => Meaning::Refunded,
        _ => Meaning::NeedsAttention,
    };
    let amount = item
        .decimal("/payout_item/amount/value")
        .zip(item.text("/payout_item/amount/currency"));
    Report::new(PaymentKind::Payout, meaning)
        .with_id(item.text("/payout_item_id"))
        .with_reference(item.text("/payout_item/sender_item_id"))
        .with_money(amount.and_then(|(amount, currency)| Money::from_major(amount, &currency)))
        .with_time(item.time("/time_processed"))
}

fn money(object: &Payload, at: &str) -> Option<Money> {
    Money::from_major(
        object.decimal(&format!("{at}/value"))?,
        &object.text(&format!("{at}/currency_code"))?,
    )
}

const STORIES: Stories = Stories {
    currency: "USD",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let money = |money: Money| json!({"currency_code": money.currency().code(), "value": money.amount().to_string()});
    let event = |step, name: &str, kind: &str, resource: &Value| {
        StoryEvent::from(json!({
            "id": plot.id("WH-", 10 + step), "event_version": "1.0", "create_time": plot.time(step),
            "resource_type": kind, "event_type": name, "resource": resource,
        }))
    };
    let capture_id = plot.id("CA", 0);
    let capture = |step, status: &str| {
        json!({
            "id": capture_id, "status": status, "amount": money(plot.money), "custom_id": plot.reference,
            "final_capture": true, "create_time": plot.time(1), "update_time": plot.time(step),
        })
    };
    let refund = |step, status: &str, amount| {
        let href = format!("https://api.paypal.com/v2/payments/captures/{capture_id}");
        json!({
            "id": plot.id("RE", 1), "status": status, "amount": money(amount), "update_time": plot.time(step),
            "links": [{"rel": "up", "method": "GET", "href": href}],
        })
    };
    let dispute = |step, status: &str| {
        json!({
            "dispute_id": plot.id("PP-D-", 2), "status": status, "dispute_life_cycle_stage": "CHARGEBACK",
            "disputed_transactions": [{"seller_transaction_id": capture_id}], "dispute_amount": money(plot.money),
            "update_time": plot.time(step),
        })
    };
    let payout = |step, status: &str| {
        let amount = json!({"currency": plot.money.currency().code(), "value": plot.money.amount().to_string()});
        json!({
            "payout_item_id": plot.id("PI", 3), "payout_batch_id": plot.id("PB", 4), "transaction_status": status,
            "payout_item": {"amount": amount, "receiver": "payee@example.com", "sender_item_id": plot.reference},
            "time_processed": plot.time(step),
        })
    };
    let answer = |capture: Value, refunds: &[Value], disputes: &[Value]| {
        let body = json!({"resource_type": "capture", "resource": capture, "refunds": refunds, "disputes": disputes});
        StoryEvent::answer(body)
    };

    let completed = event(
        1,
        "PAYMENT.CAPTURE.COMPLETED",
        "capture",
        &capture(1, "COMPLETED"),
    );
    Some(match plot.story {
        Story::Paid => vec![completed, answer(capture(1, "COMPLETED"), &[], &[])],
        Story::PartlyRefunded => {
            let refund = refund(2, "COMPLETED", plot.refund);
            let refunded = event(2, "PAYMENT.CAPTURE.REFUNDED", "refund", &refund);
            vec![
                completed,
                refunded,
                answer(capture(2, "PARTIALLY_REFUNDED"), &[refund], &[]),
            ]
        }
        Story::RefundFailed => {
            let failed = refund(3, "FAILED", plot.refund);
            vec![
                completed,
                event(
                    2,
                    "PAYMENT.REFUND.PENDING",
                    "refund",
                    &refund(2, "PENDING", plot.refund),
                ),
                event(3, "PAYMENT.REFUND.FAILED", "refund", &failed),
                answer(capture(3, "COMPLETED"), &[failed], &[]),
            ]
        }
        Story::Disputed => {
            let (mut lost, reversal) = (dispute(3, "RESOLVED"), refund(4, "COMPLETED", plot.money));
            lost["dispute_outcome"] = json!({"outcome_code": "RESOLVED_BUYER_FAVOUR", "amount_refunded": money(plot.money)});
            vec![
                completed,
                event(
                    2,
                    "CUSTOMER.DISPUTE.CREATED",
                    "dispute",
                    &dispute(2, "WAITING_FOR_SELLER_RESPONSE"),
                ),
                event(3, "CUSTOMER.DISPUTE.RESOLVED", "dispute", &lost),
                event(4, "PAYMENT.CAPTURE.REVERSED", "refund", &reversal),
                answer(capture(4, "REFUNDED"), &[reversal], &[lost]),
            ]
        }
        Story::PayoutReturned => vec![
            event(
                1,
                "PAYMENT.PAYOUTS-ITEM.SUCCEEDED",
                "payouts_item",
                &payout(1, "SUCCESS"),
            ),
            event(
                2,
                "PAYMENT.PAYOUTS-ITEM.REFUNDED",
                "payouts_item",
                &payout(2, "REFUNDED"),
            ),
            StoryEvent::answer(
                json!({"resource_type": "payouts_item", "resource": payout(2, "REFUNDED")}),
            ),
        ],
    })
}
