//! Shopify: HMAC-SHA256 of the body, in base64.
//!
//! **The topic, the shop and the event's id are headers, and are not signed.** The key is the body's hash with the
//! topic, since two events can share their bytes. A replay under another id is a duplicate; one under another topic is
//! not.

use std::time::Duration;

use http::StatusCode;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("shopify", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Shopify, with the app's client secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    let kept = ["topic", "shop-domain", "event-id", "webhook-id"];
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .keep_headers(kept.iter().flat_map(|name| [format!("x-shopify-{name}"), format!("shopify-{name}")]))?
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(4)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("x-shopify-hmac-sha256").or_header("shopify-hmac-sha256"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let topic = payload.header("x-shopify-topic").or_else(|| payload.header("shopify-topic"));
    let (kind, _) = topic.and_then(|topic| topic.split_once('/')).unwrap_or(("object", ""));
    Identity::new()
        .with_event(topic)
        .with_content_key([topic])
        .with_subject(kind, payload.text("/id"))
        .with_time(payload.time("/updated_at"))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "orders/paid",
        r#"{"id":820000000001,"total_price":"25.00","currency":"USD","updated_at":"2026-03-02T09:20:41.876Z"}"#,
    )
    .with_headers(&[("x-shopify-topic", "orders/paid")]),
    Sample::new(
        "orders/updated",
        r#"{"id":820000000001,"total_price":"25.00","currency":"USD","updated_at":"2026-03-02T09:20:41.876Z"}"#,
    )
    .with_headers(&[("x-shopify-topic", "orders/updated")]),
];
