//! Box's V2 webhooks: HMAC-SHA256 of the body and a timestamp.
//!
//! Box signs with a primary and a secondary key, each in a header of its own, and either key will
//! do. To accept both during a rotation, add the other with [`Provider::also_key`].

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("box", scheme, |setup| provider(setup.need_key()?), SAMPLES)
    .with_headers(&[
        ("box-signature-version", "1"),
        ("box-signature-algorithm", "HmacSHA256"),
    ]);

/// Box, with the application's primary or secondary signature key.
///
/// # Errors
///
/// If `signature_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(signature_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), signature_key)?
        .identify(identify)
        .answer_within(Duration::from_secs(30)))
}

fn scheme() -> Scheme {
    let signatures =
        Locator::header("box-signature-primary").also_header("box-signature-secondary");
    Scheme::new(Algorithm::HmacSha256, Encoding::Base64, signatures)
        .timestamp(
            Locator::header("box-delivery-timestamp"),
            TimeFormat::Rfc3339,
            Duration::from_mins(10),
        )
        .message([Part::body(), Part::timestamp()])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/trigger"))
        .with_key([payload.text("/trigger"), payload.text("/id")])
        .with_subject("item", payload.text("/source/id"))
        .with_time(payload.time("/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "FILE.UPLOADED",
    concat!(
        r#"{"type":"webhook_event","id":"00000000-0000-4000-8000-000000000001","#,
        r#""created_at":"2026-03-02T09:15:04Z","trigger":"FILE.UPLOADED","webhook":{"id":"1000001"},"#,
        r#""source":{"id":"2000001","type":"file","name":"invoice-77.pdf"}}"#
    ),
)];
