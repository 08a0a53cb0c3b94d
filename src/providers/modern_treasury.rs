//! Modern Treasury: HMAC-SHA256 of the body.
//!
//! `X-Webhook-ID` is kept, but it is not signed and these events move money, so an event is
//! deduplicated by its body's hash. Two events with the same bytes count as one.
//!
//! The shape of the body is not confirmed, so an event has no name or subject, and the sample is
//! only a stand-in.
//!
//! One endpoint can get both modes. An event whose `live_mode` is false is a test event.

use std::time::Duration;

use super::{Preset, Sample};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "modern-treasury",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""id""#, r#""data":{"live_mode":false},"id""#)]);

/// Modern Treasury, with the endpoint's webhook key.
///
/// # Errors
///
/// If `webhook_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(webhook_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), scheme(), webhook_key)?
        .test_when(|payload| {
            payload.has_text("/data/live_mode", "false") || payload.has_text("/live_mode", "false")
        })
        .answer_within(Duration::from_secs(5))
        .keep_headers(["x-webhook-id"])
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-signature"),
    )
}

const SAMPLES: &[Sample] = &[Sample::new(
    "example",
    r#"{"id":"00000000-0000-4000-8000-000000000001"}"#,
)];
