//! Replicate: [Standard Webhooks](super::standard_webhooks) with HMAC-SHA256.
//!
//! The body is the prediction itself, so an event is named by its `status`, and is deduplicated by
//! the signed `webhook-id`.

use super::standard_webhooks::{Headers, whsec};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "replicate",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Replicate, with the account's webhook signing secret (`whsec_…`).
///
/// # Errors
///
/// If `secret` is empty or is not a base64 secret, with or without the `whsec_` prefix.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    let key: Key = secret.into();
    Ok(Headers::STANDARD
        .hmac_provider(PRESET.name(), scheme(), key)?
        .identify(identify))
}

fn scheme() -> Scheme {
    Headers::STANDARD.hmac_scheme(whsec())
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/status"))
        .with_key([Headers::STANDARD.id(payload)])
        .with_subject("prediction", payload.text("/id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "succeeded",
    concat!(
        r#"{"id":"prediction0000000001","model":"example/captions","status":"succeeded","input":{},"#,
        r#""output":"A receipt","created_at":"2026-03-02T09:15:04Z"}"#
    ),
)];
