//! Slack: HMAC-SHA256 of a timestamp and the body. It expects an answer within 3 s.
//!
//! The layer answers `url_verification`, and the unsigned `ssl_check`. The answer to a slash
//! command or an interaction is shown to its user, so the handler always gives it, and
//! deduplication applies to events alone.

use std::time::Duration;

use http::StatusCode;
use serde_json::json;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::provider::Handshake;
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "slack",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Slack, with the app's signing secret.
///
/// # Errors
///
/// If `signing_secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(signing_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), signing_secret)?
        .identify(identify)
        .handshake(|handshake| {
            check_ssl(handshake.payload().body()).or_else(|| verify_url(handshake))
        })
        .handshake_in_unsigned_body(check_ssl)
        .answer_within(Duration::from_secs(3))
        .retry_span(Duration::from_hours(25)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-slack-signature").prefix("v0="),
    )
    .timestamp(
        Locator::header("x-slack-request-timestamp"),
        TimeFormat::UnixSeconds,
        Duration::from_secs(300),
    )
    .message(Part::joined(
        ":",
        [Part::text("v0"), Part::timestamp(), Part::body()],
    ))
}

fn identify(payload: &Payload) -> Identity {
    let identity = Identity::new().with_event(
        ["/event/type", "/type", "/command"]
            .iter()
            .find_map(|at| payload.text(at)),
    );
    match payload.text("/event_id") {
        Some(id) => identity
            .with_key([Some(id)])
            .with_time(payload.time("/event_time")),
        None => identity.with_handler_reply(),
    }
}

/// A form with nothing but `ssl_check=1` and a token.
fn check_ssl(body: &[u8]) -> Option<Reply> {
    let mut fields = body.splitn(3, |&byte| byte == b'&');
    let is_check = match (fields.next()?, fields.next(), fields.next()) {
        (b"ssl_check=1", None, _) => true,
        (b"ssl_check=1", Some(other), None) | (other, Some(b"ssl_check=1"), None) => {
            other.starts_with(b"token=")
        }
        _ => false,
    };
    is_check.then(|| Reply::empty(StatusCode::OK))
}

fn verify_url(handshake: &Handshake<'_>) -> Option<Reply> {
    let payload = handshake.payload();
    (payload.text("/type")? == "url_verification")
        .then(|| Reply::json(&json!({"challenge": payload.text("/challenge")})))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "app_mention",
        concat!(
            r#"{"type":"event_callback","event_id":"Ev0000000001","event_time":1772442904,"#,
            r#""event":{"type":"app_mention","text":"status"}}"#
        ),
    ),
    Sample::new(
        "/payout",
        "command=%2Fpayout&text=41&user_id=U0000001&trigger_id=1.1",
    ),
    Sample::new(
        "url_verification",
        r#"{"type":"url_verification","challenge":"sample-challenge"}"#,
    ),
];
