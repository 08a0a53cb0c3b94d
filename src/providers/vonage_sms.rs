//! Vonage's SMS API: an HMAC, or a plain MD5, of the form's sorted fields, in its `sig` field.
//!
//! Vonage signs these webhooks only once its support has switched that on. Have them sent as a
//! `POST` of a form, since a `GET` and JSON are refused. In a value, `&`, `=` and `_` are all
//! signed alike.
//!
//! The digest must be the one chosen in the dashboard. The preset's option `digest` is `md5`,
//! `sha1`, `sha256` or `sha512` for an HMAC, and `md5hash` for the plain hash. It defaults to
//! `md5`, but a new account starts with the plain hash.
//!
//! A receipt is named by its `status`, and an inbound message by its `type`. The event key is that
//! name with `messageId`, since a retry may have another nonce and time. It may also keep them, so
//! the tolerance spans the 24 hours of retries.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Fields, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "vonage-sms",
    || scheme(Algorithm::HmacMd5),
    |setup| {
        let name = setup.option_value("digest").unwrap_or("md5");
        let (_, digest) = DIGESTS
            .into_iter()
            .find(|(known, _)| *known == name)
            .ok_or_else(unknown_digest)?;
        provider(setup.need_key()?, digest)
    },
    SAMPLES,
)
.with_options(&["digest"]);

const DIGESTS: [(&str, Algorithm); 5] = [
    ("md5hash", Algorithm::Md5),
    ("md5", Algorithm::HmacMd5),
    ("sha1", Algorithm::HmacSha1),
    ("sha256", Algorithm::HmacSha256),
    ("sha512", Algorithm::HmacSha512),
];

const RETRY_SPAN: Duration = Duration::from_hours(25);

/// Vonage's SMS API, with the signature secret and the account's `digest`: [`Algorithm::Md5`], or
/// an HMAC with MD5, SHA-1, SHA-256 or SHA-512.
///
/// # Errors
///
/// If `signature_secret` is empty or is an asymmetric key instead of a shared secret, or if
/// `digest` is none of those.
pub fn provider(
    signature_secret: impl Into<Key>,
    digest: Algorithm,
) -> Result<Provider, ConfigError> {
    if !DIGESTS.iter().any(|(_, known)| *known == digest) {
        return Err(unknown_digest());
    }
    Ok(
        Provider::new(PRESET.name(), scheme(digest), signature_secret)?
            .identify(identify)
            .retry_span(RETRY_SPAN),
    )
}

fn unknown_digest() -> ConfigError {
    ConfigError::new(
        ConfigErrorKind::Scheme,
        "Vonage's digest must be md5hash, or an HMAC: md5, sha1, sha256 or sha512",
    )
}

fn scheme(digest: Algorithm) -> Scheme {
    let fields = Fields::form("&{name}={value}")
        .sorted()
        .map_values(|value| value.replace(['&', '='], "_"));
    Scheme::new(digest, Encoding::Hex, Locator::form_field("sig"))
        .timestamp(
            Locator::form_field("timestamp"),
            TimeFormat::UnixSeconds,
            RETRY_SPAN,
        )
        .message(
            std::iter::once(Part::fields(fields))
                .chain((digest == Algorithm::Md5).then(Part::secret)),
        )
}

fn identify(payload: &Payload) -> Identity {
    let name = payload.text("/status").or_else(|| payload.text("/type"));
    Identity::new()
        .with_event(name.clone())
        .with_key([name, payload.text("/messageId")])
        .with_subject("message", payload.text("/messageId"))
        .with_reference(payload.text("/client-ref"))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "delivered",
        "msisdn=2348000000001&to=Example&messageId=0A00000000000001&status=delivered&err-code=0&nonce=sample-nonce-1",
    ),
    Sample::new(
        "text",
        "msisdn=2348000000001&to=447700900001&messageId=0B00000000000002&type=text&text=Hello&nonce=sample-nonce-2",
    ),
];
