//! Vonage's Messages, Dispatch and Voice APIs: an HS256 token that holds the body's hash. The SMS
//! API signs in another way, which this preset does not cover.
//!
//! Webhooks are read as a POST. The query of a GET is not checked here. Such a request is refused
//! if its token has the query's hash, and otherwise has no event key, since it has no body.
//!
//! An event is deduplicated by its signed content. It is not known whether retries are signed with
//! a new timestamp, so the tolerance spans a day of them. A message's event is named by its
//! `status`, or if it is inbound, by its `message_type`. The answer to a Voice webhook can steer
//! the call, so for anything but a message the handler always answers.
//!
//! After a fault of its own, Vonage may send a webhook with no token, and signs it on a retry if
//! the answer was a 5xx. To have that retry, set [`Provider::bad_signature_status`] to 503.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Claims, Key, Locator, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "vonage",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

const RETRY_SPAN: Duration = Duration::from_hours(25);

/// Vonage, with your account's signature secret, which is not its API secret.
///
/// # Errors
///
/// If `signature_secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(signature_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), signature_secret)?
        .identify(identify)
        .retry_span(RETRY_SPAN))
}

fn scheme() -> Scheme {
    let claims = Claims::new()
        .require("/iss", ["Vonage"])
        .body_sha256("/payload_hash");
    Scheme::jwt(Algorithm::HmacSha256, Locator::bearer(), claims).timestamp(
        Locator::claim("/iat"),
        TimeFormat::UnixSeconds,
        RETRY_SPAN,
    )
}

fn identify(payload: &Payload) -> Identity {
    let identity = Identity::new()
        .with_event(
            payload
                .text("/status")
                .or_else(|| payload.text("/message_type")),
        )
        .with_time(payload.time("/timestamp"));
    match payload.text("/message_uuid") {
        Some(id) => identity.with_subject("message", Some(id)),
        None if payload.body().is_empty() => identity.without_key().with_handler_reply(),
        None => identity.with_handler_reply(),
    }
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "delivered",
        concat!(
            r#"{"message_uuid":"00000000-0000-4000-8000-000000000001","to":"447700900001","from":"447700900002","#,
            r#""timestamp":"2026-03-02T09:15:04Z","status":"delivered","channel":"sms"}"#
        ),
    ),
    Sample::new(
        "text",
        concat!(
            r#"{"channel":"whatsapp","message_uuid":"00000000-0000-4000-8000-000000000002","to":"447700900002","#,
            r#""from":"447700900001","timestamp":"2026-03-02T09:15:04Z","message_type":"text","text":"Hello"}"#
        ),
    ),
];
