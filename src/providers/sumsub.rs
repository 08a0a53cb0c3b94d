//! Sumsub: an HMAC of the body, with the digest that you chose for the webhook.
//! `X-Payload-Digest-Alg` is ignored, since anyone can set it.
//!
//! An event is deduplicated by the hash of its body, which has a time in `createdAtMs`. That has no
//! zone, and is not taken for the event's time.
//!
//! The other fields follow public copies of Sumsub's examples.
//!
//! An event whose `sandboxMode` or `testMode` is true is a test event.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "sumsub",
    || scheme(Algorithm::HmacSha256),
    |setup| match setup.option_value("digest").map(str::trim) {
        None | Some("sha256") => provider(setup.need_key()?, Algorithm::HmacSha256),
        Some("sha512") => provider(setup.need_key()?, Algorithm::HmacSha512),
        Some("sha1") => provider(setup.need_key()?, Algorithm::HmacSha1),
        Some(_) => Err(unknown_digest()),
    },
    SAMPLES,
)
.with_options(&["digest"])
.with_test_marks(&[(r#""type""#, r#""sandboxMode":true,"type""#)]);

/// Sumsub, with the webhook's secret key and its `digest`: [`Algorithm::HmacSha256`], unless you
/// have chosen [`Algorithm::HmacSha512`] or [`Algorithm::HmacSha1`].
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret, or if `digest` is none
/// of those three.
pub fn provider(secret: impl Into<Key>, digest: Algorithm) -> Result<Provider, ConfigError> {
    if !matches!(
        digest,
        Algorithm::HmacSha256 | Algorithm::HmacSha512 | Algorithm::HmacSha1
    ) {
        return Err(unknown_digest());
    }
    Ok(Provider::new(PRESET.name(), scheme(digest), secret)?
        .identify(identify)
        .test_when(|payload| {
            payload.has_text("/sandboxMode", "true") || payload.has_text("/testMode", "true")
        })
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(25)))
}

fn unknown_digest() -> ConfigError {
    ConfigError::new(
        ConfigErrorKind::Scheme,
        "the digest must be sha256, sha512 or sha1",
    )
}

fn scheme(algorithm: Algorithm) -> Scheme {
    Scheme::new(
        algorithm,
        Encoding::Hex,
        Locator::header("x-payload-digest"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("applicant", payload.text("/applicantId"))
        .with_reference(payload.text("/externalUserId"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "applicantReviewed",
    concat!(
        r#"{"applicantId":"applicant0001","externalUserId":"user-77","type":"applicantReviewed","#,
        r#""reviewStatus":"completed","reviewResult":{"reviewAnswer":"GREEN"},"#,
        r#""createdAtMs":"2026-03-02 09:20:41.876"}"#
    ),
)];
