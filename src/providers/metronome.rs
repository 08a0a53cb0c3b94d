//! Metronome: HMAC-SHA256 of an HTTP date and the body.
//!
//! A notification that goes to several of your URLs has the same id at each.
//!
//! An event whose `environment_type` is `SANDBOX` is a test event.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "metronome",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""type""#, r#""environment_type":"SANDBOX","type""#)]);

/// Metronome, with the webhook's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(|payload| payload.has_text("/environment_type", "SANDBOX"))
        .retry_span(Duration::from_hours(48)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("metronome-webhook-signature"),
    )
    .timestamp(
        Locator::header("x-metronome-date"),
        TimeFormat::HttpDate,
        Duration::from_secs(300),
    )
    .message(Part::joined("\n", [Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([payload.text("/id")])
        .with_subject("invoice", payload.text("/properties/invoice_id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "invoice.finalized",
    concat!(
        r#"{"id":"00000000-0000-4000-8000-000000000001","type":"invoice.finalized","#,
        r#""properties":{"invoice_id":"00000000-0000-4000-8000-000000000002","#,
        r#""customer_id":"00000000-0000-4000-8000-000000000003","#,
        r#""invoice_finalized_date":"2026-03-02T09:20:41Z"}}"#
    ),
)];
