//! Lemon Squeezy: HMAC-SHA256 of the body. It retries after anything but a 200, three times in
//! three minutes.
//!
//! An event is deduplicated by the body's hash. Third parties disagree on whether a retry keeps
//! `meta.webhook_id`, so a retry may be handled again. To book orders and their refunds, give it a
//! [`Mapping`](crate::payments::Mapping).
//!
//! An event whose `test_mode` is true is a test event.

use std::time::Duration;

use http::StatusCode;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "lemon-squeezy",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""event_name""#, r#""test_mode":true,"event_name""#)]);

/// Lemon Squeezy, with the webhook's signing secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(|payload| {
            payload.has_text("/meta/test_mode", "true")
                || payload.has_text("/data/attributes/test_mode", "true")
        })
        .delivered_only_on(StatusCode::OK)
        .retry_span(Duration::from_hours(1)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/meta/event_name"))
        .with_time(payload.time("/data/attributes/updated_at"))
        .with_subject(
            &payload.text("/data/type").unwrap_or("object".into()),
            payload.text("/data/id"),
        )
}

const SAMPLES: &[Sample] = &[Sample::new(
    "order_created",
    concat!(
        r#"{"meta":{"event_name":"order_created"},"data":{"type":"orders","id":"1","#,
        r#""attributes":{"total":2500,"currency":"USD","status":"paid","#,
        r#""updated_at":"2026-03-02T09:20:41.876Z"}}}"#
    ),
)];
