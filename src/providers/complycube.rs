//! ComplyCube: HMAC-SHA256 of the body.
//!
//! An event is deduplicated by the hash of its body, which has an id and a time. ComplyCube
//! disables a webhook once ten retries have failed.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "complycube",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// ComplyCube, with the webhook's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .answer_within(Duration::from_secs(15)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("complycube-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("object", payload.text("/payload/id"))
        .with_time(payload.time("/createdAt"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "check.pending",
    concat!(
        r#"{"id":"event0001","type":"check.pending","resourceType":"check","payload":{"id":"check0001","#,
        r#""status":"pending","createdAt":"2026-03-02T09:20:41Z","updatedAt":"2026-03-02T09:20:41Z"},"#,
        r#""createdAt":"2026-03-02T09:20:41Z"}"#
    ),
)];
