//! Telnyx's API v2: Ed25519 over a timestamp and the body.
//!
//! An event is deduplicated by the name, id and time in its `data`, so that nothing about the
//! attempt to deliver it changes the key. A body without those is deduplicated by its hash.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "telnyx",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Telnyx, with the account's public key in base64.
///
/// # Errors
///
/// If `public_key` is not a usable Ed25519 public key, or if no crypto back end is enabled.
pub fn provider(public_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), public_key)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::Ed25519,
        Encoding::Base64,
        Locator::header("telnyx-signature-ed25519"),
    )
    .key_form(KeyForm::base64())
    .timestamp(
        Locator::header("telnyx-timestamp"),
        TimeFormat::UnixSeconds,
        Duration::from_mins(5),
    )
    .message(Part::joined("|", [Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/data/event_type"))
        .with_key(["/data/event_type", "/data/id", "/data/occurred_at"].map(|at| payload.text(at)))
        .with_subject(
            "object",
            payload
                .text("/data/payload/call_leg_id")
                .or_else(|| payload.text("/data/payload/id")),
        )
        .with_time(payload.time("/data/occurred_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "message.received",
    concat!(
        r#"{"data":{"record_type":"event","event_type":"message.received","#,
        r#""id":"00000000-0000-4000-8000-000000000001","occurred_at":"2026-03-02T09:15:04Z","#,
        r#""payload":{"id":"00000000-0000-4000-8000-000000000002","direction":"inbound","#,
        r#""text":"Where is order 77?"}}}"#
    ),
)];
