//! BlindPay: it sends through [Svix](super::svix), with the event's name in `webhook_event`.
//!
//! The body's `id` is that of the payment or customer, so an event is deduplicated by the signed
//! header `svix-id`.

use std::time::Duration;

use super::standard_webhooks::{Headers, whsec};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "blindpay",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// BlindPay, with the endpoint's signing secret (`whsec_…`).
///
/// # Errors
///
/// If `secret` is empty or is not a base64 secret, with or without the `whsec_` prefix.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Headers::SVIX
        .hmac_provider(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .answer_within(Duration::from_secs(15))
        .retry_span(Duration::from_hours(28)))
}

fn scheme() -> Scheme {
    Headers::SVIX.hmac_scheme(whsec())
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/webhook_event"))
        .with_key([Headers::SVIX.id(payload)])
        .with_subject("object", payload.text("/id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payin.complete",
    concat!(
        r#"{"webhook_event":"payin.complete","id":"pi_000000000077","status":"completed","sender_amount":2500,"#,
        r#""receiver_amount":2475}"#
    ),
)];
