//! Sanity: HMAC-SHA256 of a timestamp in milliseconds and the body. It is not known whether retries
//! are signed with a new timestamp, so the tolerance is four days. [`Provider::tolerance`] shortens
//! it.
//!
//! The body is whatever the webhook's projection makes of a document, so it has no fixed shape, and
//! two changes can send the same bytes. The event key therefore joins the body's hash to the
//! headers `sanity-operation`, which names the event, and `idempotency-key`. Neither is signed, so
//! a replay with other values runs again.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "sanity",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Sanity, with the webhook's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .keep_headers(["sanity-operation", "idempotency-key"])
}

fn scheme() -> Scheme {
    let item = |prefix| {
        Locator::header("sanity-webhook-signature")
            .split(b',')
            .prefix(prefix)
    };
    Scheme::new(Algorithm::HmacSha256, Encoding::Base64Url, item("v1="))
        .timestamp(
            item("t="),
            TimeFormat::UnixMilliseconds,
            Duration::from_hours(96),
        )
        .message(Part::joined(".", [Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    let operation = payload.header("sanity-operation");
    Identity::new()
        .with_event(operation)
        .with_content_key([operation, payload.header("idempotency-key")])
        .with_subject("document", payload.text("/_id"))
}

const SAMPLES: &[Sample] = &[
    Sample::new("update", r#"{"_id":"product-77","_type":"product"}"#).with_headers(&[
        ("sanity-operation", "update"),
        ("idempotency-key", "00000000-0000-4000-8000-000000000001"),
    ]),
];
