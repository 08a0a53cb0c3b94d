//! MessageBird: a token, signed by HMAC, that holds the hashes of the URL and the body, and says
//! when it expires.
//!
//! An event with a body is deduplicated by its signed content.
//!
//! An SMS status report is a GET with its fields in the query. The query is signed, but is no part
//! of the payload, so read it in a handler and do not send these reports to the inbox. They have no
//! name and no event key, so a retry, or a replay before the token expires, runs the handler again.

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Claims, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "messagebird",
    scheme,
    |setup| provider(setup.need_key()?, setup.need_url()?),
    SAMPLES,
);

/// MessageBird, with your signing key, and the URL exactly as MessageBird has it. A query in the
/// request takes the place of one in `public_url`.
///
/// # Errors
///
/// If `signing_key` is empty or is an asymmetric key instead of a shared secret, or if `public_url`
/// is not an absolute `http` or `https` URL without credentials.
pub fn provider(signing_key: impl Into<Key>, public_url: &str) -> Result<Provider, ConfigError> {
    Ok(
        Provider::new(PRESET.name(), scheme().public_url(public_url), signing_key)?
            .identify(identify),
    )
}

fn scheme() -> Scheme {
    let claims = Claims::new()
        .require("/iss", ["MessageBird"])
        .url_sha256("/url_hash")
        .body_sha256("/payload_hash")
        .require_expiry();
    Scheme::jwt(
        Algorithm::HmacSha256,
        Locator::header("messagebird-signature-jwt"),
        claims,
    )
    .also_algorithm(Algorithm::HmacSha384)
    .also_algorithm(Algorithm::HmacSha512)
}

fn identify(payload: &Payload) -> Identity {
    if payload.body().is_empty() {
        return Identity::new().without_key();
    }
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("message", payload.text("/message/id"))
        .with_time(payload.time("/message/updatedDatetime"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "message.created",
    concat!(
        r#"{"type":"message.created","conversation":{"id":"00000000000000000000000000000001","status":"active"},"#,
        r#""message":{"id":"00000000000000000000000000000002","conversationId":"00000000000000000000000000000001","#,
        r#""direction":"received","status":"received","type":"text","content":{"text":"Hello"},"#,
        r#""createdDatetime":"2026-03-02T09:15:04Z","updatedDatetime":"2026-03-02T09:15:04Z"}}"#
    ),
)];
