//! Coinbase Commerce: HMAC-SHA256 of the body.
//!
//! The body describes one attempt to deliver, and changes with each, so an event is deduplicated by
//! the type and id of the `event` inside it. Coinbase's newer webhooks, which have
//! `X-Hook0-Signature`, are not covered.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "coinbase-commerce",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Coinbase Commerce, with the webhook's shared secret.
///
/// # Errors
///
/// If `shared_secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(shared_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), shared_secret)?
        .identify(identify)
        .retry_span(Duration::from_hours(72)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-cc-webhook-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event/type"))
        .with_key([payload.text("/event/type"), payload.text("/event/id")])
        .with_subject("charge", payload.text("/event/data/code"))
        .with_time(payload.time("/event/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "charge:confirmed",
    concat!(
        r#"{"id":"00000000-0000-4000-8000-000000000001","attempt_number":1,"#,
        r#""scheduled_for":"2026-03-02T09:20:41Z","event":{"id":"00000000-0000-4000-8000-000000000002","#,
        r#""resource":"event","type":"charge:confirmed","api_version":"2018-03-22","#,
        r#""created_at":"2026-03-02T09:20:41Z","data":{"id":"00000000-0000-4000-8000-000000000003","#,
        r#""code":"AAAA0077"}}}"#
    ),
)];
