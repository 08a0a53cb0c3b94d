//! Veriff: HMAC-SHA256 of the body. Your own requests to Veriff are signed in the same way with the
//! same secret, so a copy of one passes here too.
//!
//! There is no event id, so an event is deduplicated by the body's hash. Its name is a progress
//! event's `action`, a decision's status, or the `eventType` of those that have one.
//!
//! A decision's fields follow a public copy of Veriff's example.

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "veriff",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Veriff, with the integration's shared secret key.
///
/// # Errors
///
/// If `shared_secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(shared_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), shared_secret)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-hmac-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let first = |pointers: [&str; 3]| pointers.into_iter().find_map(|at| payload.text(at));
    Identity::new()
        .with_event(first(["/action", "/eventType", "/verification/status"]))
        .with_subject(
            "session",
            first(["/verification/id", "/data/verification/id", "/id"]),
        )
        .with_reference(
            payload
                .text("/vendorData")
                .or_else(|| payload.text("/verification/vendorData")),
        )
}

const SAMPLES: &[Sample] = &[Sample::new(
    "submitted",
    concat!(
        r#"{"id":"00000000-0000-4000-8000-000000000001","attemptId":"00000000-0000-4000-8000-000000000002","#,
        r#""feature":"selfid","code":7002,"action":"submitted","vendorData":"user-77"}"#
    ),
)];
