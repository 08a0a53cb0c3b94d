//! Gr4vy: HMAC-SHA256 of a timestamp and the body, once for each active secret.
//!
//! It is not known whether retries are signed with a new timestamp, so the tolerance spans their
//! seven days.
//!
//! `X-Gr4vy-Webhook-ID` is not signed. An event is deduplicated by the hash of its body, which has
//! an id and a time.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "gr4vy",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Gr4vy, with the webhook subscription's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(7 * 24)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-gr4vy-webhook-signatures").split(b','),
    )
    .timestamp(
        Locator::header("x-gr4vy-webhook-timestamp"),
        TimeFormat::UnixSeconds,
        Duration::from_hours(7 * 24),
    )
    .message(Part::joined(".", [Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/name"))
        .with_subject("object", payload.text("/target/id"))
        .with_time(payload.time("/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "buyer.created",
    concat!(
        r#"{"type":"event","id":"00000000-0000-4000-8000-000000000001","name":"buyer.created","#,
        r#""created_at":"2026-03-02T09:20:41Z","merchant_account_id":"default","target":{"type":"buyer","#,
        r#""id":"00000000-0000-4000-8000-000000000002"}}"#
    ),
)];
