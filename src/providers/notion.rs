//! Notion: HMAC-SHA256 of the body. An event is deduplicated by its type and `id`, since the body
//! also counts the attempts.
//!
//! The secret is the `verification_token` that Notion posts when a subscription is made. That first
//! request cannot be verified, so read the token on a route that has no layer, confirm it in
//! Notion, and then make the provider.
//!
//! The layer answers such a request with 200, signed or not, and drops it. So the token reaches
//! neither the handler, the log nor the record of refusals.

use std::collections::BTreeMap;

use http::StatusCode;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "notion",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Notion, with the subscription's verification token.
///
/// # Errors
///
/// If `verification_token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(verification_token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), verification_token)?
        .identify(identify)
        .handshake(|handshake| drop_token(handshake.payload().body()))
        .handshake_in_unsigned_body(drop_token))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-notion-signature").prefix("sha256="),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([payload.text("/type"), payload.text("/id")])
        .with_subject("entity", payload.text("/entity/id"))
        .with_time(payload.time("/timestamp"))
}

/// Anyone can send this body, so a long one is not parsed.
fn drop_token(body: &[u8]) -> Option<Reply> {
    if body.len() > 1024 {
        return None;
    }
    let fields: BTreeMap<String, String> = serde_json::from_slice(body).ok()?;
    fields
        .keys()
        .eq(["verification_token"])
        .then(|| Reply::empty(StatusCode::OK))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "page.created",
        concat!(
            r#"{"id":"00000000-0000-4000-8000-000000000001","timestamp":"2026-03-02T09:15:04Z","#,
            r#""type":"page.created","workspace_id":"00000000-0000-4000-8000-000000000002","attempt_number":1,"#,
            r#""entity":{"id":"00000000-0000-4000-8000-000000000003","type":"page"}}"#
        ),
    ),
    Sample::new(
        "verification_token",
        r#"{"verification_token":"sample-token"}"#,
    ),
];
