//! Yoco: [Standard Webhooks](super::standard_webhooks) with HMAC-SHA256, and the three minutes'
//! tolerance that Yoco recommends. It expects an answer within 15 s.
//!
//! An event is deduplicated by `webhook-id`. One endpoint gets both modes, and an event whose
//! `payload.mode` is `test` is a test event.
//!
//! # Payments
//!
//! The Checkout API's webhook gets all four events: `payment.succeeded`, `payment.failed`,
//! `refund.succeeded` and `refund.failed`. Your reference is `order_id` or `reference` in the
//! checkout's metadata, and a paid charge is also found by its checkout's id. The events of Yoco's
//! other API hold only ids, and are not mapped.

use std::time::Duration;

use serde_json::json;

use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::standard_webhooks::{Headers, whsec};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{Currency, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak};
use crate::signature::{Key, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("yoco", scheme, |setup| provider(setup.need_key()?), SAMPLES)
        .with_test_marks(&[(r#""mode":"live""#, r#""mode":"test""#)])
        .with_payments(|_| Ok(mapping()), STORIES);

/// Yoco, with the secret that it gave when you registered the webhook.
///
/// # Errors
///
/// If `secret` is empty or is not a base64 secret, with or without the `whsec_` prefix.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Headers::STANDARD
        .hmac_provider(PRESET.name(), scheme(), secret.into())?
        .identify(identify)
        .test_when(is_test)
        .tolerance(Duration::from_secs(180))
        .answer_within(Duration::from_secs(15))
        .retry_span(Duration::from_hours(28)))
}

fn scheme() -> Scheme {
    Headers::STANDARD.hmac_scheme(whsec())
}

fn is_test(payload: &Payload) -> bool {
    payload.has_text("/payload/mode", "test")
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([Headers::STANDARD.id(payload)])
        .with_subject("object", payload.text("/payload/id"))
        .with_time(payload.time("/createdDate"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment.succeeded",
    concat!(
        r#"{"id":"evt_sample01","type":"payment.succeeded","createdDate":"2026-03-02T09:15:04Z","#,
        r#""payload":{"id":"p_sample01","type":"payment","amount":2500,"currency":"ZAR","status":"succeeded","#,
        r#""mode":"live","metadata":{"checkoutId":"ch_sample01"}}}"#
    ),
)];

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(Vec::from_iter(report(payload)))
    })
    .test_when(is_test)
    .settled_by(&["payment.succeeded"])
}

fn report(payload: &Payload) -> Option<Report> {
    let event = payload.text("/type")?;
    let id = payload.text("/payload/id");
    let charge =
        |meaning| Report::new(PaymentKind::Charge, meaning).with_tiebreak(Tiebreak::Success);
    let refund = |meaning| {
        Report::new(PaymentKind::Refund, meaning).with_parent_id(payload.text("/payload/paymentId"))
    };
    let report = match event.split_once('.')? {
        // If one checkout were ever paid twice, its payments would add up as parts.
        ("payment", "succeeded") => charge(Meaning::Settled)
            .with_alias(payload.text("/payload/metadata/checkoutId"))
            .with_part(id.clone()),
        ("payment", "failed") => charge(Meaning::Failed),
        ("payment", _) => charge(Meaning::NeedsAttention),
        ("refund", "succeeded") => refund(Meaning::Refunded),
        ("refund", "failed") => refund(Meaning::Failed),
        ("refund", _) => refund(Meaning::NeedsAttention),
        _ => return None,
    };
    let metadata = |name| payload.text(&format!("/payload/metadata/{name}"));
    Some(
        report
            .with_id(id)
            .with_reference(metadata("order_id").or_else(|| metadata("reference")))
            .with_money(money(payload))
            .with_time(payload.time("/createdDate")),
    )
}

fn money(payload: &Payload) -> Option<Money> {
    let cents = payload.text("/payload/amount")?.parse().ok()?;
    Some(Money::from_minor_units(
        cents,
        Currency::from_code(&payload.text("/payload/currency")?)?,
    ))
}

const STORIES: Stories = Stories {
    currency: "ZAR",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let event = |step, kind: &str, status: &str, id: String, cents: i64| {
        json!({
            "id": plot.id("evt_", 10 + step), "type": format!("{kind}.{status}"), "createdDate": plot.time(step),
            "payload": {
                "id": id, "type": kind, "status": status, "mode": "live", "createdDate": plot.time(step),
                "amount": cents, "currency": plot.money.currency(),
                "metadata": {"checkoutId": plot.id("ch_", 0), "reference": plot.reference},
            },
        })
    };
    let paid = event(
        0,
        "payment",
        "succeeded",
        plot.id("p_", 1),
        plot.money.minor_units()?,
    )
    .into();
    let status = match plot.story {
        Story::Paid => return Some(vec![paid]),
        Story::PartlyRefunded => "succeeded",
        Story::RefundFailed => "failed",
        Story::Disputed | Story::PayoutReturned => return None,
    };
    let mut refund = event(
        1,
        "refund",
        status,
        plot.id("rfd_", 2),
        plot.refund.minor_units()?,
    );
    refund["payload"]["paymentId"] = plot.id("p_", 1).into();
    Some(vec![paid, refund.into()])
}
