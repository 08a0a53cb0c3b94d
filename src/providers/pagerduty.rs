//! PagerDuty's v3 webhooks: HMAC-SHA256 of the body. It expects an answer within 5 s, and does not
//! retry after a 401.
//!
//! An event is deduplicated by the body's hash, which covers its id. The header `x-webhook-id` is
//! not signed, and is not used.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "pagerduty",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// PagerDuty, with the subscription's secret. It looks like base64, but is used as it is written.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .body_limit(2 << 20)
        .answer_within(Duration::from_secs(5)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-pagerduty-signature")
            .split(b',')
            .prefix("v1="),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event/event_type"))
        .with_subject("resource", payload.text("/event/data/id"))
        .with_time(payload.time("/event/occurred_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "incident.triggered",
    concat!(
        r#"{"event":{"id":"01J00000000000000000000001","event_type":"incident.triggered","#,
        r#""resource_type":"incident","occurred_at":"2026-03-02T09:15:04Z","data":{"id":"P000001","#,
        r#""type":"incident","status":"triggered","title":"Payouts are late"}}}"#
    ),
)];
