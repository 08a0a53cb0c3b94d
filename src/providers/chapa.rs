//! Chapa: HMAC-SHA256 of the body, in `x-chapa-signature`.
//!
//! Chapa also sends `chapa-signature`, a constant that proves nothing about the body. It is never
//! accepted.
//!
//! An event whose `mode` is `test` is a test event.
//!
//! # Payments
//!
//! `charge.*` and `payout.*` report charges and payouts. A charge's reference is `tx_ref`, and a
//! payout's is `reference`. `charge.reversed` is taken to undo the whole charge, which is a guess.
//!
//! `charge.refunded` moves nothing and needs attention: a refund can be partial, and Chapa does not
//! say whose `amount` the event has. So do the events of version 2, which have a `webhook_type`,
//! since the unit of their amounts is in doubt.

use std::time::Duration;

use http::StatusCode;
use serde_json::json;

use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "chapa",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""currency""#, r#""mode":"test","currency""#)])
.with_payments(|_| Ok(mapping()), STORIES);

/// Chapa, with its secret. Its documentation does not say whether that is the dashboard's secret
/// hash or the API secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(is_test)
        .delivered_only_on(StatusCode::OK)
        .retry_span(Duration::from_hours(73)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-chapa-signature"),
    )
}

fn is_test(payload: &Payload) -> bool {
    payload.has_text("/mode", "test")
}

fn identify(payload: &Payload) -> Identity {
    let (event, reference) = (payload.text("/event"), payload.text("/reference"));
    let identity = Identity::new()
        .with_event(event.clone())
        // In version 2 this is the only reference, and a payment's partial refunds share it, so it
        // is not part of any event key.
        .with_subject(
            "transaction",
            reference
                .clone()
                .or_else(|| payload.text("/chapa_reference")),
        )
        .with_time(payload.time("/updated_at"));
    // A charge can be refunded in several parts.
    if event.as_deref() == Some("charge.refunded") {
        identity
    } else {
        identity.with_key([event, reference])
    }
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "charge.success",
        concat!(
            r#"{"event":"charge.success","currency":"ETB","amount":"250.00","charge":"7.50","status":"success","#,
            r#""reference":"AP0000000001","updated_at":"2026-03-02T09:15:04.000000Z","tx_ref":"order-77"}"#
        ),
    ),
    Sample::new(
        "payout.success",
        concat!(
            r#"{"event":"payout.success","amount":"700.00","charge":"21.00","currency":"ETB","status":"success","#,
            r#""reference":"payout-41","updated_at":"2026-03-02T09:15:04.000000Z"}"#
        ),
    ),
];

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(Vec::from_iter(report(payload)))
    })
    .settled_by(&["charge.success", "payout.success"])
    .test_when(is_test)
}

fn report(payload: &Payload) -> Option<Report> {
    let event = payload.text("/event")?;
    let (family, outcome) = event.split_once('.')?;
    let (kind, reference) = match family {
        "charge" | "payment" | "refund" => (PaymentKind::Charge, payload.text("/tx_ref")),
        "payout" => (PaymentKind::Payout, payload.text("/reference")),
        _ => return None,
    };
    let about = |meaning| {
        Report::new(kind, meaning)
            .with_id(
                payload
                    .text("/chapa_reference")
                    .or_else(|| payload.text("/reference")),
            )
            .with_reference(reference.or_else(|| payload.text("/merchant_reference")))
    };
    let is_version_1 =
        matches!(family, "charge" | "payout") && payload.text("/webhook_type").is_none();
    let agrees = payload
        .text("/status")
        .is_none_or(|status| (status == "success") == (outcome == "success"));
    let report = match (outcome, kind) {
        _ if !(is_version_1 && agrees) => return Some(about(Meaning::NeedsAttention)),
        ("success", _) => about(Meaning::Settled),
        // A payer can try again on the same page.
        ("failed/cancelled", PaymentKind::Charge) => {
            about(Meaning::Failed).with_tiebreak(Tiebreak::Success)
        }
        ("failed/cancelled", _) => about(Meaning::Failed),
        // Not `Refunded`, which would say that the charge had once been paid.
        ("reversed", _) => about(Meaning::Failed).with_tiebreak(Tiebreak::Failure),
        // With no time, no later event can make it look out of date.
        _ => return Some(about(Meaning::NeedsAttention)),
    };
    Some(
        report
            .with_money(money(payload))
            .with_time(payload.time("/updated_at")),
    )
}

fn money(payload: &Payload) -> Option<Money> {
    Money::from_major(payload.decimal("/amount")?, &payload.text("/currency")?)
}

const STORIES: Stories = Stories {
    currency: "ETB",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let paid = json!({
        "event": "charge.success", "status": "success", "type": "API", "payment_method": "telebirr",
        "reference": plot.id("AP", 0), "tx_ref": plot.reference,
        "amount": plot.money.amount().to_string(), "charge": "0.00", "currency": plot.money.currency(),
        "created_at": plot.time(0).to_string(), "updated_at": plot.time(1).to_string(),
    });
    (plot.story == Story::Paid).then(|| vec![paid.into()])
}
