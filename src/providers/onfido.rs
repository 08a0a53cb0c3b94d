//! Onfido: HMAC-SHA256 of the body.
//!
//! There is no event id, so an event is deduplicated by the body's hash. One whose object has no
//! time of starting or completion can recur with the same bytes, so it has no event key: a retry
//! runs again, and so does a replay.

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "onfido",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Onfido, with the webhook's token.
///
/// # Errors
///
/// If `token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), token)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-sha2-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let identity = Identity::new()
        .with_event(payload.text("/payload/action"))
        .with_subject("object", payload.text("/payload/object/id"));
    let times = [
        "/payload/object/completed_at_iso8601",
        "/payload/object/started_at_iso8601",
    ];
    let can_recur = identity.event().is_some() && times.iter().all(|at| payload.text(at).is_none());
    if can_recur {
        identity.without_key()
    } else {
        identity
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "check.completed",
    concat!(
        r#"{"payload":{"resource_type":"check","action":"check.completed","#,
        r#""object":{"id":"00000000-0000-4000-8000-000000000001","status":"complete","#,
        r#""completed_at_iso8601":"2026-03-02T09:20:41Z"}}}"#
    ),
)];
