//! Lithic: [Standard Webhooks](super::standard_webhooks), with the event's name in `event_type`.
//!
//! Lithic acts on the answer to a request for approval, so the handler runs on every delivery of
//! one.

use super::standard_webhooks::{Headers, whsec};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "lithic",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Lithic, with the event subscription's secret (`whsec_…`).
///
/// # Errors
///
/// If `secret` is empty or is not a base64 secret, with or without the `whsec_` prefix.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Headers::STANDARD
        .hmac_provider(PRESET.name(), scheme(), secret)?
        .identify(identify))
}

fn scheme() -> Scheme {
    Headers::STANDARD.hmac_scheme(whsec())
}

fn identify(payload: &Payload) -> Identity {
    let identity = Identity::new()
        .with_event(payload.text("/event_type"))
        .with_key([Headers::STANDARD.id(payload)]);
    let asks = identity
        .event()
        .is_some_and(|event| event.ends_with("approval_request"));
    if asks {
        identity.with_handler_reply()
    } else {
        identity
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "card.created",
    r#"{"event_type":"card.created","card_token":"00000000-0000-4000-8000-000000000001"}"#,
)];
