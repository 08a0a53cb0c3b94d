//! CircleCI: HMAC-SHA256 of the body. It signs only if the webhook has a secret, and wants an
//! answer within 10 s.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "circleci",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// CircleCI, with the webhook's secret token.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .answer_within(Duration::from_secs(10)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("circleci-signature")
            .split(b',')
            .prefix("v1="),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([payload.text("/id")])
        .with_subject(
            "object",
            payload
                .text("/job/id")
                .or_else(|| payload.text("/workflow/id")),
        )
        .with_time(payload.time("/happened_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "workflow-completed",
    concat!(
        r#"{"id":"00000000-0000-4000-8000-000000000001","type":"workflow-completed","#,
        r#""happened_at":"2026-03-02T09:15:04Z","workflow":{"id":"00000000-0000-4000-8000-000000000002","#,
        r#""status":"success"}}"#
    ),
)];
