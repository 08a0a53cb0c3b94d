//! Lightspark: HMAC-SHA256 of the body.
//!
//! An event only names the entity that changed, so fetch that entity. It is deduplicated by the
//! hash of its body, which has an id and a time.

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "lightspark",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Lightspark, with the webhook's signing key.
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
        Locator::header("lightspark-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event_type"))
        .with_subject("entity", payload.text("/entity_id"))
        .with_time(payload.time("/timestamp"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "NODE_STATUS",
    concat!(
        r#"{"event_type":"NODE_STATUS","event_id":"00000000000000000000000000000001","#,
        r#""timestamp":"2026-03-02T09:20:41Z","#,
        r#""entity_id":"lightning_node:00000000-0000-4000-8000-000000000002"}"#
    ),
)];
