//! ElevenLabs: HMAC-SHA256 of a timestamp and the body. The tolerance of 30 minutes is that of its
//! SDK.
//!
//! No event id is known, so an event is deduplicated by the body's hash. A call's audio comes in
//! the body, with no stated maximum, so bodies can be 25 MiB.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "elevenlabs",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// ElevenLabs, with the webhook's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .body_limit(25 << 20))
}

fn scheme() -> Scheme {
    let item = |prefix| {
        Locator::header("elevenlabs-signature")
            .split(b',')
            .prefix(prefix)
    };
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, item("v0="))
        .timestamp(item("t="), TimeFormat::UnixSeconds, Duration::from_mins(30))
        .message(Part::joined(".", [Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_time(payload.time("/event_timestamp"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "project_conversion_status",
    concat!(
        r#"{"type":"project_conversion_status","event_timestamp":1772442904,"data":{"request_id":"request-1","#,
        r#""project_id":"project-1","conversion_status":"success"}}"#
    ),
)];
