//! Bitbucket: HMAC-SHA256 of the body. It expects an answer within 10 s, and retries twice after a
//! 5xx.
//!
//! The event's name and the request's id are headers, and are not signed. An event is deduplicated
//! by the body's hash and its name, so a replay under another name runs again.
//!
//! A `repo:` event can recur with the same bytes, as when a branch is deleted and pushed again, so
//! its event key also holds `x-request-uuid`. A replay under another id then runs again. So may a
//! retry, since it is not known whether a retry keeps that id.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "bitbucket",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Bitbucket, with the webhook's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .keep_headers(["x-event-key", "x-request-uuid"])?
        .answer_within(Duration::from_secs(10)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-hub-signature").prefix("sha256="),
    )
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.header("x-event-key");
    let can_recur = event.is_some_and(|event| event.starts_with("repo:"));
    Identity::new().with_event(event).with_content_key([
        event,
        payload.header("x-request-uuid").filter(|_| can_recur),
    ])
}

const SAMPLES: &[Sample] = &[Sample::new(
    "repo:push",
    r#"{"actor":{"display_name":"Ada"},"repository":{"full_name":"example/shop"},"push":{"changes":[]}}"#,
)
.with_headers(&[("x-event-key", "repo:push"), ("x-request-uuid", "00000000-0000-4000-8000-000000000001")])];
