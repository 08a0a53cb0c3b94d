//! FedaPay: HMAC-SHA256 of a timestamp and the body, with the five minutes' tolerance of its SDK.
//!
//! No event id is confirmed, so an event is deduplicated by the body's hash. The body's shape is
//! known only in part: the name is confirmed by FedaPay's own example, and `entity.id`, the
//! subject, only by public integrations.
//!
//! What a `wh_sandbox_…` key signed is a test event.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "fedapay",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// FedaPay, with the endpoint's secret (`wh_…`).
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_keys_start_with(&["wh_sandbox_"]))
}

fn scheme() -> Scheme {
    let items = Locator::header("x-fedapay-signature").split(b',');
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        items.clone().prefix("s="),
    )
    .timestamp(
        items.prefix("t="),
        TimeFormat::UnixSeconds,
        Duration::from_secs(300),
    )
    .message([Part::timestamp(), Part::text("."), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.text("/name");
    // A transaction and a customer can have the same number.
    let kind = event
        .as_deref()
        .and_then(|name| name.split_once('.'))
        .map_or("entity", |(kind, _)| kind);
    Identity::new()
        .with_event(event.as_deref())
        .with_subject(kind, payload.text("/entity/id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "transaction.approved",
    r#"{"name":"transaction.approved","entity":{"id":77}}"#,
)];
