//! Twitch EventSub: HMAC-SHA256 of the message's id, a timestamp and the body. The tolerance of ten
//! minutes is the one that Twitch recommends.
//!
//! An event is deduplicated by that id, which a retry keeps. Its name is the subscription's type in
//! the body, since the headers that name it are not signed. A message that carries no event is
//! named `revocation`.
//!
//! The layer answers the challenge of a new subscription once it is verified.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::provider::Handshake;
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "twitch",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

const MESSAGE_ID: &str = "twitch-eventsub-message-id";

/// Twitch, with the secret that you gave the subscription.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .keep_headers([MESSAGE_ID])?
        .handshake(echo_challenge))
}

fn scheme() -> Scheme {
    let header = |name| Locator::header(&format!("twitch-eventsub-message-{name}"));
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        header("signature").prefix("sha256="),
    )
    .timestamp(
        header("timestamp"),
        TimeFormat::Rfc3339,
        Duration::from_mins(10),
    )
    .message([Part::header(MESSAGE_ID), Part::timestamp(), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    let has = |field: &str| {
        payload
            .json()
            .get(field)
            .is_some_and(|value| !value.is_null())
    };
    let name = match payload.text("/subscription/type") {
        Some(_) if has("challenge") => Some("webhook_callback_verification".into()),
        Some(_) if !has("event") && !has("events") => Some("revocation".into()),
        kind => kind,
    };
    Identity::new()
        .with_event(name)
        .with_key([payload.header(MESSAGE_ID)])
}

fn echo_challenge(handshake: &Handshake<'_>) -> Option<Reply> {
    handshake.payload().text("/challenge").map(Reply::text)
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "stream.online",
        concat!(
            r#"{"subscription":{"id":"00000000-0000-4000-8000-000000000001","status":"enabled","#,
            r#""type":"stream.online","version":"1"},"event":{"broadcaster_user_id":"1000001"}}"#
        ),
    ),
    Sample::new(
        "webhook_callback_verification",
        concat!(
            r#"{"challenge":"sample-challenge","subscription":{"id":"00000000-0000-4000-8000-000000000001","#,
            r#""type":"stream.online","version":"1"}}"#
        ),
    ),
];
