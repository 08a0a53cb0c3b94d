//! Mono, the Colombian banking platform at mono.la: HMAC-SHA256 of a timestamp and the body. It is
//! not the Nigerian company of the same name.
//!
//! There is no event id, so an event is deduplicated by the body's hash, which includes the time of
//! the event. Only the envelope's shape is known, so the sample's `data` is empty.
//!
//! It is not known whether retries are signed with a new timestamp, or how long they go on, so the
//! tolerance is four days.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "mono-colombia",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Mono, with the webhook secret from its dashboard.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?.identify(identify))
}

fn scheme() -> Scheme {
    let items = Locator::header("mono-signature").split(b',');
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
    .message([Part::timestamp(), Part::text("."), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event/type"))
        .with_time(payload.time("/timestamp"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "bank_transfer_approved",
    r#"{"event":{"data":{},"type":"bank_transfer_approved"},"timestamp":"2026-03-02T09:15:04.120000Z"}"#,
)];
