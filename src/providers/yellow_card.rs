//! Yellow Card: HMAC-SHA256 of the body, in base64. It gives its address privately; add it with [`Provider::allow`].

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("yellow-card", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Yellow Card, with the secret of the API key that the body's `apiKey` names. With several keys, use
/// [`Provider::also_key`].
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(Algorithm::HmacSha256, Encoding::Base64, Locator::header("x-yc-signature"))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event"))
        .with_key([payload.text("/id"), payload.text("/event")])
        .with_subject("transaction", payload.text("/id"))
        .with_time(payload.time("/executedAt"))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "COLLECTION.COMPLETE",
        concat!(
            r#"{"id":"00000000-0000-4000-8000-000000000001","sequenceId":"00000000-0000-4000-8000-000000000002","#,
            r#""status":"complete","apiKey":"00000000000000000000000000000000","event":"COLLECTION.COMPLETE","#,
            r#""sessionId":"00000000-0000-4000-8000-000000000003","executedAt":"2026-03-02T09:20:41.876Z"}"#
        ),
    ),
    Sample::new(
        "COLLECTION.FAILED",
        concat!(
            r#"{"id":"00000000-0000-4000-8000-000000000001","sequenceId":"00000000-0000-4000-8000-000000000002","#,
            r#""status":"failed","apiKey":"00000000000000000000000000000000","event":"COLLECTION.FAILED","#,
            r#""sessionId":"00000000-0000-4000-8000-000000000003","executedAt":"2026-03-02T09:20:41.876Z","#,
            r#""errorCode":"REFUSED"}"#
        ),
    ),
];
