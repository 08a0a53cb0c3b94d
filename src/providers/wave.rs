//! Wave, the mobile money service: HMAC-SHA256 of a timestamp and the body, with nothing between
//! them. It expects an answer within 5 s.
//!
//! Register the webhook with a signing secret. This preset does not cover Wave's other strategy, a
//! shared secret.
//!
//! An event is deduplicated by the body's hash, which includes its `id`. It is not known whether
//! retries are signed with a new timestamp, so the tolerance of four days covers the retry period.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("wave", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Wave, with the webhook's whole signing secret, such as `wave_sn_WHS_…`.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .answer_within(Duration::from_secs(5)))
}

fn scheme() -> Scheme {
    let items = Locator::header("wave-signature").split(b',');
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        items.clone().prefix("v1="),
    )
    .timestamp(
        items.prefix("t="),
        TimeFormat::UnixSeconds,
        Duration::from_hours(96),
    )
    .message([Part::timestamp(), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("object", payload.text("/data/id"))
        .with_reference(payload.text("/data/client_reference"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "checkout.session.completed",
    concat!(
        r#"{"id":"AE_sample000001","type":"checkout.session.completed","data":{"id":"cos-sample0000001","#,
        r#""amount":"2500","currency":"XOF","client_reference":"ORDER77","checkout_status":"complete","#,
        r#""payment_status":"succeeded","when_completed":"2026-03-02T09:15:04Z"}}"#
    ),
)];
