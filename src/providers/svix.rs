//! Svix: [Standard Webhooks](super::standard_webhooks), with headers that start with `svix-`, or
//! else with `webhook-`.

use std::time::Duration;

use super::standard_webhooks::Headers;
use super::{Preset, Sample};
use crate::signature::Key;
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "svix",
    || Headers::SVIX.scheme(),
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// A sender that uses Svix, with its `whsec_` secret or `whpk_` public key.
///
/// # Errors
///
/// If `key` is neither a secret in base64 nor a usable `whpk_` public key. A public key also needs
/// a crypto back end.
pub fn provider(key: impl Into<Key>) -> Result<Provider, ConfigError> {
    let provider = Headers::SVIX.provider(PRESET.name(), key.into(), None)?;
    Ok(provider
        .answer_within(Duration::from_secs(15))
        .retry_span(Duration::from_hours(28)))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "invoice.paid",
    r#"{"type":"invoice.paid","timestamp":"2026-03-02T09:20:41.876Z","data":{"id":"inv_77"}}"#,
)];
