//! Dodo Payments: [Standard Webhooks](super::standard_webhooks) with HMAC-SHA256.
//!
//! An event is deduplicated by `webhook-id`. The subject of a refund or a dispute is its payment.

use super::standard_webhooks::{Headers, whsec};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "dodo-payments",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Dodo Payments, with the webhook's signing secret (`whsec_…`).
///
/// # Errors
///
/// If `secret` is empty or is not a base64 secret, with or without the `whsec_` prefix.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Headers::STANDARD
        .hmac_provider(PRESET.name(), scheme(), secret.into())?
        .identify(identify))
}

fn scheme() -> Scheme {
    Headers::STANDARD.hmac_scheme(whsec())
}

fn identify(payload: &Payload) -> Identity {
    let identity = Identity::new()
        .with_event(payload.text("/type"))
        .with_key([Headers::STANDARD.id(payload)])
        .with_time(payload.time("/timestamp"));
    match payload.text("/data/payment_id") {
        Some(payment) => identity.with_subject("payment", Some(payment)),
        None => identity.with_subject("subscription", payload.text("/data/subscription_id")),
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment.succeeded",
    concat!(
        r#"{"business_id":"bus_sample01","type":"payment.succeeded","timestamp":"2026-03-02T09:15:04Z","#,
        r#""data":{"payment_id":"pay_sample01","total_amount":2500,"currency":"USD","status":"succeeded"}}"#
    ),
)];
