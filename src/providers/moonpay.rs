//! MoonPay: HMAC-SHA256 of a timestamp and the body, in `Moonpay-Signature-V2`. MoonPay Commerce
//! signs in another way.
//!
//! It is not known whether retries are signed with a new timestamp, or for how long they go on, so
//! the tolerance is four days.
//!
//! There is no event id, so an event is deduplicated by the hash of its body, which has the
//! transaction's `updatedAt`. Only public integrations confirm that `type` holds the event's name.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "moonpay",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// MoonPay, with the webhook key, which is not the secret API key.
///
/// # Errors
///
/// If `webhook_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(webhook_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), webhook_key)?.identify(identify))
}

fn scheme() -> Scheme {
    let item = |prefix| {
        Locator::header("moonpay-signature-v2")
            .split(b',')
            .prefix(prefix)
    };
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, item("s="))
        .timestamp(
            item("t="),
            TimeFormat::UnixSeconds,
            Duration::from_hours(96),
        )
        .message(Part::joined(".", [Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("transaction", payload.text("/data/id"))
        .with_reference(payload.text("/data/externalTransactionId"))
        .with_time(payload.time("/data/updatedAt"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "transaction_updated",
    concat!(
        r#"{"type":"transaction_updated","data":{"id":"00000000-0000-4000-8000-000000000001","#,
        r#""status":"completed","baseCurrencyAmount":25,"externalTransactionId":"order-77","#,
        r#""updatedAt":"2026-03-02T09:20:41Z"}}"#
    ),
)];
