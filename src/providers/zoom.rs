//! Zoom: HMAC-SHA256 of a timestamp and the body. It expects an answer within 3 s, and retries only
//! after a 5xx.
//!
//! The layer answers `endpoint.url_validation`, and only once it is verified, since the answer
//! signs the sender's text. It is not known whether retries are signed with a new timestamp, so the
//! tolerance of two hours covers the retry period.
//!
//! An event is deduplicated by the body's hash. One user reports `recording.completed` coming twice
//! with another download token, which is two events here.

use std::time::Duration;

use serde_json::json;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::provider::Handshake;
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("zoom", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Zoom, with the app's secret token.
///
/// # Errors
///
/// If `secret_token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_token)?
        .identify(identify)
        .handshake(validate_url)
        .answer_within(Duration::from_secs(3))
        .retry_span(Duration::from_hours(2)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-zm-signature").prefix("v0="),
    )
    .timestamp(
        Locator::header("x-zm-request-timestamp"),
        TimeFormat::UnixAnyUnit,
        Duration::from_hours(2),
    )
    .message(Part::joined(
        ":",
        [Part::text("v0"), Part::timestamp(), Part::body()],
    ))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event"))
        .with_subject("object", payload.text("/payload/object/id"))
        .with_time(payload.time("/event_ts"))
}

fn validate_url(handshake: &Handshake<'_>) -> Option<Reply> {
    let payload = handshake.payload();
    payload
        .text("/event")
        .filter(|event| event == "endpoint.url_validation")?;
    let token = payload.text("/payload/plainToken")?;
    Some(Reply::json(
        &json!({"encryptedToken": const_hex::encode(handshake.hmac(token.as_bytes())?), "plainToken": token}),
    ))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "meeting.started",
        r#"{"event":"meeting.started","event_ts":1772442904120,"payload":{"object":{"id":"80000000001"}}}"#,
    ),
    Sample::new(
        "endpoint.url_validation",
        concat!(
            r#"{"event":"endpoint.url_validation","event_ts":1772442904120,"#,
            r#""payload":{"plainToken":"sample-token"}}"#
        ),
    ),
];
