//! Bitnob: HMAC-SHA512 of the body. It retries three times after any answer but 200.
//!
//! An event with an `event_id`, as those of cards have, is deduplicated by its name and that id,
//! and any other by the body's hash. The rest of the body differs from product to product, so the
//! sample has only those two.
//!
//! One of Bitnob's guides to card issuing describes HMAC-SHA256 of a timestamp and the body
//! instead. This preset follows the API reference, and does not accept that form.

use http::StatusCode;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "bitnob",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Bitnob, with your webhook secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .delivered_only_on(StatusCode::OK))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha512,
        Encoding::Hex,
        Locator::header("x-bitnob-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event"))
        .with_key([payload.text("/event"), payload.text("/event_id")])
}

const SAMPLES: &[Sample] = &[Sample::new(
    "virtualcard.transaction.debit",
    r#"{"event":"virtualcard.transaction.debit","event_id":"00000000-0000-4000-8000-000000000001"}"#,
)];
