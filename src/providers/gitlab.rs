//! GitLab: [Standard Webhooks](super::standard_webhooks) with HMAC-SHA256, for a webhook that has a
//! signing token. The older secret token, which GitLab sends as it is in `x-gitlab-token`, is not
//! accepted.
//!
//! An event is deduplicated by its signed `webhook-id`, and named by the body's `object_kind` or
//! `event_name`. The header `x-gitlab-event` is kept, but is not signed. Bodies can be 25 MiB.
//!
//! It is not known whether a resent event is signed with a new timestamp, so the tolerance is four
//! days.

use std::time::Duration;

use super::standard_webhooks::{Headers, whsec};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{HintKind, Key, Locator, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "gitlab",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// GitLab, with the webhook's signing token (`whsec_…`).
///
/// # Errors
///
/// If `signing_token` is empty or is not a base64 secret, with or without the `whsec_` prefix.
pub fn provider(signing_token: impl Into<Key>) -> Result<Provider, ConfigError> {
    let naming_the_other_token = |error: ConfigError| {
        ConfigError::new(
            error.kind(),
            format!("{error}; GitLab's key is the signing token, not the secret token"),
        )
    };
    Ok(Headers::STANDARD
        .hmac_provider(PRESET.name(), scheme(), signing_token)
        .map_err(naming_the_other_token)?
        .identify(identify)
        .keep_headers(["x-gitlab-event"])?
        .body_limit(25 << 20))
}

fn scheme() -> Scheme {
    Headers::STANDARD.hmac_scheme(whsec()).timestamp(
        Locator::header("webhook-timestamp"),
        TimeFormat::UnixSeconds,
        Duration::from_hours(96),
    )
    .known_mistake(
        Some(Locator::header("x-gitlab-token")),
        HintKind::OtherMode,
        "The webhook has only GitLab's plain secret token, which signs nothing and is not accepted: generate a signing \
         token in the webhook's settings, and use that as the key.",
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(
            payload
                .text("/object_kind")
                .or_else(|| payload.text("/event_name")),
        )
        .with_key([Headers::STANDARD.id(payload)])
}

const SAMPLES: &[Sample] = &[Sample::new(
    "push",
    r#"{"object_kind":"push","event_name":"push","ref":"refs/heads/main","project_id":1}"#,
)
.with_headers(&[("x-gitlab-event", "Push Hook")])];
