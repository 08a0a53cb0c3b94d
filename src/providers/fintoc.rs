//! Fintoc: HMAC-SHA256 of a timestamp and the body, with the five minutes' tolerance of its SDK.
//!
//! An event is deduplicated by its `id`.
//!
//! An event whose `mode` is `test` is a test event.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "fintoc",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""mode":"live""#, r#""mode":"test""#)]);

/// Fintoc, with the endpoint's whole secret (`whsec_…`).
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(|payload| payload.has_text("/mode", "test")))
}

fn scheme() -> Scheme {
    let items = Locator::header("fintoc-signature").split(b',');
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        items.clone().prefix("v1="),
    )
    .key_form(KeyForm::text().prefix("whsec_"))
    .timestamp(
        items.prefix("t="),
        TimeFormat::UnixSeconds,
        Duration::from_secs(300),
    )
    .message([Part::timestamp(), Part::text("."), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([payload.text("/id")])
        .with_subject("object", payload.text("/data/id"))
        .with_time(payload.time("/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment_intent.succeeded",
    concat!(
        r#"{"id":"evt_sample01","object":"event","type":"payment_intent.succeeded","mode":"live","#,
        r#""created_at":"2026-03-02T09:15:04Z","data":{"id":"pi_sample01","object":"payment_intent","#,
        r#""amount":2500,"currency":"MXN","status":"succeeded"}}"#
    ),
)];
