//! Polar: [Standard Webhooks](super::standard_webhooks), with two ways to read a secret.
//!
//! Polar uses a secret made before 8 September 2026 as text, prefix included, and decodes a later
//! one as the specification says. The two look alike, so both readings are accepted, as in Polar's
//! SDK.

use std::time::Duration;

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::standard_webhooks::Headers;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Key, KeyForm, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "polar",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Polar, with the endpoint's secret, just as Polar shows it.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Headers::STANDARD
        .hmac_provider(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .answer_within(Duration::from_secs(10)))
}

fn scheme() -> Scheme {
    Headers::STANDARD
        .hmac_scheme(KeyForm::text())
        .also_algorithm(Algorithm::HmacSha256)
        .key_form(KeyForm::text().derived(decoded))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([Headers::STANDARD.id(payload)])
        .with_subject("object", payload.text("/data/id"))
        .with_time(payload.time("/timestamp"))
}

/// Decodes a secret as the specification says. One that is not base64 is left as it is.
fn decoded(secret: &[u8]) -> Vec<u8> {
    let lenient = GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true);
    let bytes = GeneralPurpose::new(&STANDARD, lenient)
        .decode(secret.strip_prefix(b"whsec_").unwrap_or(secret));
    bytes
        .ok()
        .filter(|bytes| bytes.iter().any(|byte| *byte != 0))
        .unwrap_or_else(|| secret.to_vec())
}

const SAMPLES: &[Sample] = &[Sample::new(
    "order.paid",
    concat!(
        r#"{"type":"order.paid","timestamp":"2026-03-02T09:20:41Z","#,
        r#""data":{"id":"00000000-0000-4000-8000-000000000001","status":"paid"}}"#
    ),
)];
