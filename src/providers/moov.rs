//! Moov: HMAC-SHA512 of a timestamp, a nonce and the webhook's id. The body is not signed, and the
//! signature goes only to your server.
//!
//! A delivery is deduplicated by its signed nonce and id, so that deduplication lets each signature
//! through once. A retry with a new nonce runs again: guard its work with `Job::once`, by its
//! `eventID`.
//!
//! It is not known whether retries are signed with a new timestamp, or for how long they go on, so
//! the tolerance is four days.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("moov", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Moov, with the webhook's signing secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha512,
        Encoding::Hex,
        Locator::header("x-signature"),
    )
    .timestamp(
        Locator::header("x-timestamp"),
        TimeFormat::Rfc3339,
        Duration::from_hours(96),
    )
    .message(Part::joined(
        "|",
        [
            Part::timestamp(),
            Part::header("x-nonce"),
            Part::header("x-webhook-id"),
        ],
    ))
    .insecure_unsigned_body()
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("transfer", payload.text("/data/transferID"))
        .with_time(payload.time("/createdOn"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "transfer.updated",
    concat!(
        r#"{"eventID":"00000000-0000-4000-8000-000000000001","type":"transfer.updated","#,
        r#""createdOn":"2026-03-02T09:20:41Z","data":{"accountID":"00000000-0000-4000-8000-000000000002","#,
        r#""transferID":"00000000-0000-4000-8000-000000000003","status":"completed"}}"#
    ),
)];
