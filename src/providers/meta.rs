//! Meta (Facebook, Instagram, WhatsApp): HMAC-SHA256 of the body, which is a batch of updates.
//!
//! A batch is deduplicated by its hash. Meta does not say whether a retry is the same batch, so
//! handle each message by its id.
//!
//! The layer answers Meta's unsigned `GET` handshake when it has the right verify token. On axum,
//! `Router::route_layer` sees that request even where the route is only `post(..)`.
//!
//! The app secret also signs the `signed_request` that a user's browser gets. So a body that is not
//! a JSON object is refused.

use std::time::Duration;

use http::request::Parts;
use http::{Method, StatusCode};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::shared::batch;
use super::shared::notification::is_json_object;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "meta",
    scheme,
    |setup| match &setup.verify_token {
        Some(token) => provider(setup.need_key()?, token),
        None => without_handshake(setup.need_key()?),
    },
    SAMPLES,
);

/// Meta, with the app secret, and the verify token that you typed into its dashboard.
///
/// # Errors
///
/// If `app_secret` is empty or is an asymmetric key instead of a shared secret, or if
/// `verify_token` is empty.
pub fn provider(app_secret: impl Into<Key>, verify_token: &str) -> Result<Provider, ConfigError> {
    if verify_token.trim().is_empty() {
        return Err(ConfigError::new(
            ConfigErrorKind::Key,
            "the verify token is empty",
        ));
    }
    let token = Sha256::digest(verify_token.trim());
    Ok(without_handshake(app_secret)?
        .handshake_before_verification(move |head| subscribe(head, &token)))
}

fn without_handshake(app_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new("meta", scheme(), app_secret)?
        .identify(identify)
        .validate(is_json_object)
        .body_limit(4 << 20)
        .delivered_only_on(StatusCode::OK)
        .retry_span(Duration::from_hours(7 * 24)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-hub-signature-256").prefix("sha256="),
    )
}

fn identify(payload: &Payload) -> Identity {
    let object = payload.json()["object"].as_str();
    let entries = payload.json()["entry"].as_array().into_iter().flatten();
    let fields = entries.flat_map(|entry| match entry["changes"].as_array() {
        Some(changes) => changes
            .iter()
            .map(|change| change["field"].as_str())
            .collect(),
        // A Messenger entry has no field, and goes by the name of the batch's object.
        None => vec![object],
    });
    let identity = batch::identity(fields.collect());
    if identity.event().is_some() {
        identity
    } else {
        identity.with_event(object)
    }
}

/// Tokens are compared by their hashes, so that the time taken gives nothing away.
fn subscribe(head: &Parts, token_hash: &[u8]) -> Option<Reply> {
    let query = form_urlencoded::parse(head.uri.query()?.as_bytes());
    let parameter = |wanted| {
        query
            .into_iter()
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value)
    };
    let given = Sha256::digest(parameter("hub.verify_token")?.as_bytes());
    let is_right = head.method == Method::GET
        && parameter("hub.mode")? == "subscribe"
        && bool::from(given[..].ct_eq(token_hash));
    is_right.then_some(Reply::text(parameter("hub.challenge")?))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "messages",
    concat!(
        r#"{"object":"whatsapp_business_account","entry":[{"id":"100000000000001","#,
        r#""changes":[{"field":"messages","value":{"statuses":[{"id":"wamid.1","status":"delivered"}]}}]}]}"#
    ),
)];
