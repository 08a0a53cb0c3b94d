//! Dwolla: HMAC-SHA256 of the body.
//!
//! One transfer can cause several events, each with an id of its own.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "dwolla",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Dwolla, with the secret that you gave the webhook subscription.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .answer_within(Duration::from_secs(10))
        .retry_span(Duration::from_hours(72)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-request-signature-sha-256"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/topic"))
        .with_key([payload.text("/id"), payload.text("/created")])
        .with_subject("resource", payload.text("/resourceId"))
        .with_time(payload.time("/created"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "customer_transfer_created",
    concat!(
        r#"{"id":"00000000-0000-4000-8000-000000000001","resourceId":"00000000-0000-4000-8000-000000000002","#,
        r#""topic":"customer_transfer_created","timestamp":"2026-03-02T09:20:41Z","#,
        r#""created":"2026-03-02T09:20:41Z"}"#
    ),
)];
