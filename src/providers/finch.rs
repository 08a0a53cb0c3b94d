//! Finch: HMAC-SHA256 of the event's id, a timestamp and the body.
//!
//! A body has no id or time of its own, so an event is deduplicated by the signed header
//! `Finch-Event-Id`.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "finch",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Finch, with the webhook's secret, which is in base64.
///
/// # Errors
///
/// If `secret` is empty or is not a secret in base64.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .keep_headers(["finch-event-id"])
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("finch-signature").split(b' ').prefix("v1,"),
    )
    .key_form(KeyForm::base64())
    .timestamp(
        Locator::header("finch-timestamp"),
        TimeFormat::UnixSeconds,
        Duration::from_secs(300),
    )
    .message(Part::joined(
        ".",
        [
            Part::header("finch-event-id"),
            Part::timestamp(),
            Part::body(),
        ],
    ))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event_type"))
        .with_key([payload.header("finch-event-id")])
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment.created",
    concat!(
        r#"{"company_id":"00000000-0000-4000-8000-000000000001","#,
        r#""account_id":"00000000-0000-4000-8000-000000000002","event_type":"payment.created","#,
        r#""data":{"payment_id":"00000000-0000-4000-8000-000000000003","pay_date":"2026-03-02"}}"#
    ),
)];
