//! Paynow, mBank's gateway in Poland: HMAC-SHA256 of the body.
//!
//! A notification is a payment's new status, which serves as its name. There is no event id, so it
//! is deduplicated by the body's hash. `modifiedAt` has no zone, and is not taken for the event's
//! time.

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "paynow-poland",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Paynow, with the signature key, which is not the API key.
///
/// # Errors
///
/// If `signature_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(signature_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), signature_key)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/status"))
        .with_subject("payment", payload.text("/paymentId"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "CONFIRMED",
    r#"{"paymentId":"NOAA-000-000-001","status":"CONFIRMED","modifiedAt":"2026-03-02T10:20:41"}"#,
)];
