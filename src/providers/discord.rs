//! Discord: Ed25519 over a timestamp and the body, for interactions and for webhook events. It
//! expects an answer in 3 s.
//!
//! The layer answers both kinds of ping, and the 401 that it gives a bad signature passes Discord's
//! own test. The handler always answers an interaction; deduplication applies to webhook events
//! alone, which are acknowledged with
//! 204. The tolerance of 15 minutes spans their retries.

use std::time::Duration;

use http::StatusCode;
use serde_json::json;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::provider::Handshake;
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "discord",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Discord, with the application's public key in hex.
///
/// # Errors
///
/// If `public_key` is not a usable Ed25519 public key, or if no crypto back end is enabled.
pub fn provider(public_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), public_key)?
        .identify(identify)
        .handshake(pong)
        .acknowledge_with(no_content())
        .answer_within(Duration::from_secs(3))
        .retry_span(Duration::from_hours(1)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::Ed25519,
        Encoding::Hex,
        Locator::header("x-signature-ed25519"),
    )
    .key_form(KeyForm::hex())
    .timestamp(
        Locator::header("x-signature-timestamp"),
        TimeFormat::UnixSeconds,
        Duration::from_mins(15),
    )
    .message([Part::timestamp(), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    if let Some(event) = payload.text("/event/type") {
        return Identity::new().with_event(Some(event));
    }
    let kind = payload.text("/type");
    let name = kind.as_deref().map(|kind| match kind {
        "2" => "APPLICATION_COMMAND",
        "3" => "MESSAGE_COMPONENT",
        "4" => "APPLICATION_COMMAND_AUTOCOMPLETE",
        "5" => "MODAL_SUBMIT",
        other => other,
    });
    Identity::new()
        .with_event(name)
        .with_key([payload.text("/id")])
        .with_handler_reply()
}

fn pong(handshake: &Handshake<'_>) -> Option<Reply> {
    let payload = handshake.payload();
    match &*payload.text("/type")? {
        "0" => Some(no_content()),
        // Among webhook events, 1 is an event; only among interactions is it a ping.
        "1" if payload.json().get("event").is_none() => Some(Reply::json(&json!({"type": 1}))),
        _ => None,
    }
}

/// Discord wants a content type even here.
fn no_content() -> Reply {
    Reply::text("").with_status(StatusCode::NO_CONTENT)
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "ENTITLEMENT_CREATE",
        concat!(
            r#"{"version":1,"application_id":"100000000000000001","type":1,"event":{"type":"ENTITLEMENT_CREATE","#,
            r#""timestamp":"2026-03-02T09:20:41","data":{"id":"300000000000000001"}}}"#
        ),
    ),
    Sample::new(
        "APPLICATION_COMMAND",
        r#"{"id":"200000000000000001","type":2,"data":{"name":"payout"}}"#,
    ),
    Sample::new("PING", r#"{"id":"200000000000000002","type":1}"#),
];
