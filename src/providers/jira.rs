//! Jira Cloud: HMAC-SHA256 of the body, for a webhook that has a secret. The webhooks of Connect
//! and OAuth apps carry a token instead, which this preset does not cover.
//!
//! An event is deduplicated by the body's hash, which covers its time in milliseconds. The header
//! `x-atlassian-webhook-identifier` is kept, but is not signed and so is no part of the key.

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("jira", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Jira, with the webhook's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .body_limit(25 << 20)
        .keep_headers(["x-atlassian-webhook-identifier"])
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-hub-signature").prefix("sha256="),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/webhookEvent"))
        .with_subject("issue", payload.text("/issue/id"))
        .with_time(payload.time("/timestamp"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "jira:issue_updated",
    concat!(
        r#"{"timestamp":1772442904120,"webhookEvent":"jira:issue_updated","issue":{"id":"10077","#,
        r#""key":"SHOP-77"}}"#
    ),
)];
