//! Quidax: HMAC-SHA256 of a timestamp and the body.
//!
//! Quidax documents the header's two items by their order alone, so any names are accepted, and a
//! time in seconds or milliseconds. It is not known whether retries are signed with a new
//! timestamp, so the tolerance of 26 hours covers the retry period.
//!
//! The body's shape is not confirmed: `event` and `data`, here and in the sample, follow public
//! integrations. An event is deduplicated by the body's hash. Fetch the deposit or order from
//! Quidax before you act on the event.

use std::time::Duration;

use http::StatusCode;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "quidax",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

const RETRY_SPAN: Duration = Duration::from_hours(26);

/// Quidax, with the webhook's signature secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .delivered_only_on(StatusCode::OK)
        .retry_span(RETRY_SPAN))
}

fn scheme() -> Scheme {
    let items = Locator::header("quidax-signature").split(b',');
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        items.clone().position(1).any_name("s="),
    )
    .timestamp(
        items.position(0).any_name("t="),
        TimeFormat::UnixAnyUnit,
        RETRY_SPAN,
    )
    .message([Part::timestamp(), Part::text("."), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new().with_event(payload.text("/event"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "deposit.successful",
    r#"{"event":"deposit.successful","data":{}}"#,
)];
