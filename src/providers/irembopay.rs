//! IremboPay: HMAC-SHA256 of a timestamp in milliseconds and the body.
//!
//! A notification describes an invoice that was paid. No event name or event id is known, so it is
//! deduplicated by the body's hash. It is not known whether retries are signed with a new
//! timestamp, or how long they go on, so the tolerance is four days.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "irembopay",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// IremboPay, with the merchant's secret key.
///
/// # Errors
///
/// If `secret_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_key)?.identify(identify))
}

fn scheme() -> Scheme {
    let items = Locator::header("irembopay-signature").split(b',');
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        items.clone().prefix("s="),
    )
    .timestamp(
        items.prefix("t="),
        TimeFormat::UnixMilliseconds,
        Duration::from_hours(96),
    )
    .message([Part::timestamp(), Part::text("#"), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_subject("invoice", payload.text("/data/invoiceNumber"))
        .with_reference(payload.text("/data/transactionId"))
        .with_time(payload.time("/data/updatedAt"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment",
    concat!(
        r#"{"success":true,"data":{"amount":2500,"invoiceNumber":"880000000001","transactionId":"ORDER77","#,
        r#""createdAt":"2026-03-02T11:10:00.000+02","updatedAt":"2026-03-02T11:15:04.120+02"}}"#
    ),
)];
