//! Mailgun's event webhooks: HMAC-SHA256 of a timestamp and a random token, which come in the JSON
//! body.
//!
//! The event itself is not signed. One key signs for all the webhooks and routes of an account. The
//! event key is the hash of the signed token, so deduplication lets each token through once. It is
//! not known whether a retry keeps its token, so a retry may run again. The tolerance of nine hours
//! spans the retries.
//!
//! The forms that routes and legacy webhooks post are not covered, and neither is a subaccount's
//! `parent-signature`.

use std::time::Duration;

use http::StatusCode;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "mailgun",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Mailgun, with the account's webhook signing key.
///
/// # Errors
///
/// If `signing_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(signing_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), signing_key)?
        .identify(identify)
        .delivered_only_on(StatusCode::OK)
        .retry_span(Duration::from_hours(9)))
}

fn scheme() -> Scheme {
    let field = |name| Locator::field(&format!("/signature/{name}"));
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, field("signature"))
        .timestamp(
            field("timestamp"),
            TimeFormat::UnixSeconds,
            Duration::from_hours(9),
        )
        .message([Part::timestamp(), Part::value(field("token"))])
        .insecure_unsigned_body()
}

fn identify(payload: &Payload) -> Identity {
    Identity::new().with_event(payload.text("/event-data/event"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "delivered",
    concat!(
        r#"{"signature":{"token":"a0000000000000000000000000000000000000000000000001"},"#,
        r#""event-data":{"id":"sample-event-1","event":"delivered","timestamp":1772442904.12,"#,
        r#""recipient":"ada@example.com"}}"#
    ),
)];
