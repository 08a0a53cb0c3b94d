//! Orb: HMAC-SHA256 of a timestamp and the body. The timestamp has no zone, and is in UTC.
//!
//! An event is deduplicated by the hash of its body, which has an id and a time. The sample is
//! Orb's test event.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("orb", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Orb, with the endpoint's signing secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-orb-signature").split(b' ').prefix("v1="),
    )
    .timestamp(
        Locator::header("x-orb-timestamp"),
        TimeFormat::Iso8601,
        Duration::from_secs(300),
    )
    .message(Part::joined(
        ":",
        [Part::text("v1"), Part::timestamp(), Part::body()],
    ))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_time(payload.time("/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "resource_event.test",
    concat!(
        r#"{"id":"event00000000001","created_at":"2026-03-02T09:20:41Z","type":"resource_event.test","#,
        r#""properties":{"message":"This is a sample."}}"#
    ),
)];
