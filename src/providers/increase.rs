//! Increase: [Standard Webhooks](super::standard_webhooks), but the secret is used as text and is
//! not decoded.
//!
//! An event only names the object that changed, so fetch that object. The older
//! `Increase-Webhook-Signature` is not read.

use super::standard_webhooks::Headers;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, KeyForm, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "increase",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Increase, with the event subscription's shared secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Headers::STANDARD
        .hmac_provider(PRESET.name(), scheme(), secret)?
        .identify(identify))
}

fn scheme() -> Scheme {
    Headers::STANDARD.hmac_scheme(KeyForm::text())
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/category"))
        .with_key([payload.text("/id")])
        .with_subject("object", payload.text("/associated_object_id"))
        .with_time(payload.time("/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "transaction.created",
    concat!(
        r#"{"id":"event_0001","type":"event","category":"transaction.created","#,
        r#""associated_object_type":"transaction","associated_object_id":"transaction_0001","#,
        r#""created_at":"2026-03-02T09:20:41Z"}"#
    ),
)];
