//! Cloudinary: SHA-1 or SHA-256 of the body, a timestamp and your API secret. The tolerance is the
//! SDK's two hours.
//!
//! The digest is a setting of your account. The preset's option `digest` is `sha1`, which is the
//! default, or `sha256`.
//!
//! No id is common to all notifications, so the event key is the body's hash. A body with no
//! request id, batch id or time could be the same for two actions. It has no event key, and is
//! handled on every delivery.
//!
//! The API secret also signs an upload's parameters for a browser. So a body that is not a JSON
//! object is refused.

use std::time::Duration;

use super::shared::notification::is_json_object;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "cloudinary",
    || scheme(Algorithm::Sha1),
    |setup| match setup.option_value("digest") {
        None | Some("sha1") => provider(setup.need_key()?, Algorithm::Sha1),
        Some("sha256") => provider(setup.need_key()?, Algorithm::Sha256),
        Some(_) => Err(unknown_digest()),
    },
    SAMPLES,
)
.with_options(&["digest"]);

/// Cloudinary, with your API secret and the account's `digest`: [`Algorithm::Sha1`], unless you
/// have chosen [`Algorithm::Sha256`].
///
/// # Errors
///
/// If `api_secret` is empty or is an asymmetric key instead of a shared secret, or if `digest` is
/// neither of those two.
pub fn provider(api_secret: impl Into<Key>, digest: Algorithm) -> Result<Provider, ConfigError> {
    if !matches!(digest, Algorithm::Sha1 | Algorithm::Sha256) {
        return Err(unknown_digest());
    }
    Ok(Provider::new(PRESET.name(), scheme(digest), api_secret)?
        .identify(identify)
        .validate(is_json_object))
}

fn unknown_digest() -> ConfigError {
    ConfigError::new(
        ConfigErrorKind::Scheme,
        "Cloudinary's digest must be sha1 or sha256",
    )
}

fn scheme(digest: Algorithm) -> Scheme {
    Scheme::new(digest, Encoding::Hex, Locator::header("x-cld-signature"))
        .timestamp(
            Locator::header("x-cld-timestamp"),
            TimeFormat::UnixSeconds,
            Duration::from_hours(2),
        )
        .message([Part::body(), Part::timestamp(), Part::secret()])
}

fn identify(payload: &Payload) -> Identity {
    let identity = Identity::new()
        .with_event(payload.text("/notification_type"))
        .with_subject("asset", payload.text("/public_id"));
    let telling = [
        "/request_id",
        "/batch_id",
        "/timestamp",
        "/notification_context/triggered_at",
    ];
    if telling.iter().any(|at| payload.text(at).is_some()) {
        identity
    } else {
        identity.without_key()
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "eager",
    concat!(
        r#"{"notification_type":"eager","batch_id":"000000000000000000000000000000b1","public_id":"kettle","#,
        r#""eager":[{"transformation":"w_400","bytes":25000,"secure_url":"https://media.example.com/kettle.jpg"}]}"#
    ),
)];
