//! Linear: HMAC-SHA256 of the body, which holds the time of sending. It expects a 200 within 5 s.
//!
//! The tolerance of one minute is that of Linear's SDK. No event id is signed, so the event key
//! covers every field of the body but `webhookTimestamp`, which a retry changes. An event is named
//! by its `type` and `action`, as in `Issue.update`.

use std::time::Duration;

use http::StatusCode;

use super::shared::lookup::members_without;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "linear",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Linear, with the webhook's signing secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .body_limit(5 << 20)
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(8)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("linear-signature"),
    )
    .timestamp(
        Locator::field("/webhookTimestamp"),
        TimeFormat::UnixMilliseconds,
        Duration::from_mins(1),
    )
}

fn identify(payload: &Payload) -> Identity {
    let name = payload
        .text("/type")
        .zip(payload.text("/action"))
        .map(|(kind, action)| format!("{kind}.{action}"));
    Identity::new()
        .with_event(name)
        .with_key([members_without(payload, "webhookTimestamp")])
        .with_subject("object", payload.text("/data/id"))
        .with_time(payload.time("/createdAt"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "Issue.update",
    concat!(
        r#"{"action":"update","type":"Issue","createdAt":"2026-03-02T09:15:04Z","#,
        r#""data":{"id":"00000000-0000-4000-8000-000000000001"},"#,
        r#""organizationId":"00000000-0000-4000-8000-000000000002","#,
        r#""webhookId":"00000000-0000-4000-8000-000000000003","webhookTimestamp":1772442904120}"#
    ),
)];
