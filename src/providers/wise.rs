//! Wise: an RSA signature over the body.
//!
//! The key is Wise's own, shared by all its customers, so also check `subscription_id` or the
//! profile's id. The delivery id is an unsigned header and `sent_at` may change between retries, so
//! an event is deduplicated by its `data`. If that has no time, it is deduplicated by the whole
//! body.
//!
//! What Wise sends to test a subscription has the unsigned header `x-test-notification`, and is a
//! test event.

use std::borrow::Cow;
use std::time::Duration;

use serde_json::value::RawValue;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("wise", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Wise, with its public key for the environment.
///
/// # Errors
///
/// If `public_key` is not a usable RSA public key, or if no crypto back end is enabled.
pub fn provider(public_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), public_key)?
        .identify(identify)
        .test_when(|payload| payload.header("x-test-notification") == Some("true"))
        .keep_headers(["x-delivery-id", "x-test-notification"])?
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(14 * 24)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::RsaSha256,
        Encoding::Base64,
        Locator::header("x-signature-sha256"),
    )
}

fn identify(payload: &Payload) -> Identity {
    #[derive(serde::Deserialize)]
    struct Envelope {
        data: Box<RawValue>,
    }
    let data: Option<Cow<'_, str>> = payload
        .parse()
        .ok()
        .map(|Envelope { data }| data.get().to_owned().into());
    let key = |time| {
        [
            payload.text("/event_type"),
            payload.text("/subscription_id"),
            time,
            data.clone(),
        ]
    };
    let (kind, id) = match payload.text("/data/resource/id") {
        Some(id) => (
            payload
                .text("/data/resource/type")
                .unwrap_or("resource".into()),
            Some(id),
        ),
        // A failed payout names only its transfer.
        None => ("transfer".into(), payload.text("/data/transfer_id")),
    };
    let identity = Identity::new()
        .with_event(payload.text("/event_type"))
        .with_time(
            payload
                .time("/data/occurred_at")
                .or_else(|| payload.time("/data/occurredAt")),
        )
        .with_subject(&kind, id)
        .with_key(key(payload.text("/data/occurred_at")));
    match ["/data/occurredAt", "/data/resource/updatedAt"]
        .iter()
        .find_map(|at| payload.text(at))
    {
        Some(time) if payload.text("/data/occurred_at").is_none() => {
            identity.correcting_key().with_key(key(Some(time)))
        }
        _ => identity,
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "transfers#state-change",
    concat!(
        r#"{"data":{"resource":{"type":"transfer","id":1000001,"profile_id":20001},"#,
        r#""current_state":"outgoing_payment_sent","occurred_at":"2026-03-02T09:20:41Z"},"#,
        r#""subscription_id":"00000000-0000-4000-8000-000000000001","event_type":"transfers#state-change","#,
        r#""sent_at":"2026-03-02T09:20:42Z"}"#
    ),
)];
