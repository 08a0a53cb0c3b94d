//! Buildkite: HMAC-SHA256 of a timestamp and the body. Set the webhook to send a signature, and not
//! its plain token.
//!
//! It is not known whether Buildkite retries, or signs a retry with a new timestamp, so the
//! tolerance is four days. [`Provider::tolerance`] shortens it.
//!
//! There is no event id, so an event is deduplicated by the body's hash. A ping and a blocked
//! registration can recur with the same bytes, so they have no event key, and a retry or a replay
//! of one runs again.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "buildkite",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Buildkite, with the webhook's token.
///
/// # Errors
///
/// If `token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), token)?.identify(identify))
}

fn scheme() -> Scheme {
    let item = |prefix| {
        Locator::header("x-buildkite-signature")
            .split(b',')
            .prefix(prefix)
    };
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, item("signature="))
        .timestamp(
            item("timestamp="),
            TimeFormat::UnixSeconds,
            Duration::from_hours(96),
        )
        .message(Part::joined(".", [Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.text("/event");
    let can_recur = matches!(
        event.as_deref(),
        Some("ping" | "agent.blocked" | "cluster_token.registration_blocked")
    );
    let identity = Identity::new()
        .with_event(event)
        .with_subject("build", payload.text("/build/id"));
    if can_recur {
        identity.without_key()
    } else {
        identity
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "build.finished",
    concat!(
        r#"{"event":"build.finished","build":{"id":"00000000-0000-4000-8000-000000000001","number":77,"#,
        r#""state":"passed"},"sender":{"id":"00000000-0000-4000-8000-000000000002","name":"Ada"}}"#
    ),
)];
