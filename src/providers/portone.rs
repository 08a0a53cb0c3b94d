//! PortOne, version 2: [Standard Webhooks](super::standard_webhooks) with HMAC-SHA256.
//!
//! An event is deduplicated by `webhook-id`. Its body holds little but ids, so fetch the payment to
//! learn what was paid.
//!
//! `Transaction.Confirm` asks you to approve a payment, so the handler always answers it and
//! deduplication never does.

use super::standard_webhooks::{Headers, whsec};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "portone",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// PortOne, with the webhook secret (`whsec_…`).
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
        .with_subject("payment", payload.text("/data/paymentId"))
        .with_reference(payload.text("/data/paymentId"))
        .with_time(payload.time("/timestamp"));
    if identity.event() == Some("Transaction.Confirm") {
        identity.with_handler_reply()
    } else {
        identity
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "Transaction.Paid",
    concat!(
        r#"{"type":"Transaction.Paid","timestamp":"2026-03-02T09:15:04Z","data":{"paymentId":"ORDER77","#,
        r#""storeId":"store-00000000-0000-4000-8000-000000000001","#,
        r#""transactionId":"00000000-0000-4000-8000-000000000002"}}"#
    ),
)];
