//! SendGrid's event webhook: ECDSA over a timestamp and the body, which is an array of events.
//!
//! The event key covers every item's `sg_event_id`; an item can come again in another batch, so use
//! `Job::once` to handle each only once. It is not known whether retries are signed with a new
//! timestamp, so the tolerance of 25 hours covers the retry period.

use std::time::Duration;

use super::shared::batch;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "sendgrid",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// SendGrid, with the webhook's verification key.
///
/// # Errors
///
/// If `public_key` is not a usable EC public key, or if no crypto back end is enabled.
pub fn provider(public_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), public_key)?
        .identify(identify)
        .retry_span(Duration::from_hours(25)))
}

fn scheme() -> Scheme {
    let header = |name| Locator::header(&format!("x-twilio-email-event-webhook-{name}"));
    Scheme::new(
        Algorithm::EcdsaSha256,
        Encoding::Base64,
        header("signature"),
    )
    .timestamp(
        header("timestamp"),
        TimeFormat::UnixSeconds,
        Duration::from_hours(25),
    )
    .message([Part::timestamp(), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    batch::identity(batch::each(payload, "", "/event")).with_key(batch::each(
        payload,
        "",
        "/sg_event_id",
    ))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "delivered",
    concat!(
        r#"[{"email":"ada@example.com","event":"delivered","sg_event_id":"sample-event-1","#,
        r#""timestamp":1772442904}]"#
    ),
)];
