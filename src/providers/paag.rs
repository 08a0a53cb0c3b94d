//! Paag: HMAC-SHA256 of the body, written in hex and then in base64. It retries for only ten
//! minutes.
//!
//! No event id is known, so an event is deduplicated by the body's hash. The shape of `transaction`
//! is unknown, so it is empty in the sample.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("paag", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Paag, with the secret that you share with it.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .retry_span(Duration::from_secs(600)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64OfHex,
        Locator::header("x-paag-webhook-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new().with_event(payload.text("/event"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "transfer",
    r#"{"event":"transfer","transaction":{}}"#,
)];
