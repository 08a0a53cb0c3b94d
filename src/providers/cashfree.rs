//! Cashfree's payment gateway: HMAC-SHA256 of a timestamp in milliseconds and the body, with
//! nothing between them.
//!
//! The body has no event id and `x-idempotency-key` is not signed, so an event is deduplicated by
//! the body's hash. One event sent in two versions of the webhook is two events here. It is not
//! known whether retries are signed with a new timestamp, or how long they go on, so the tolerance
//! is four days.
//!
//! Some of Cashfree's other products sign in other ways, which this preset does not cover.
//!
//! The client secret also signs the result in older return URLs, which the shopper's browser holds.
//! So a body that is not a JSON object is refused.
//!
//! What a `cfsk_ma_test_…` key signed is a test event.

use std::time::Duration;

use super::shared::notification::is_json_object;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "cashfree",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Cashfree, with the payment gateway's client secret.
///
/// # Errors
///
/// If `client_secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(client_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), client_secret)?
        .identify(identify)
        .test_keys_start_with(&["cfsk_ma_test_"])
        .validate(is_json_object))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("x-webhook-signature"),
    )
    .timestamp(
        Locator::header("x-webhook-timestamp"),
        TimeFormat::UnixMilliseconds,
        Duration::from_hours(96),
    )
    .message([Part::timestamp(), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    let order = payload
        .text("/data/order/order_id")
        .or_else(|| payload.text("/data/refund/order_id"));
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("order", order.clone())
        .with_reference(order)
        .with_time(payload.time("/event_time"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "PAYMENT_SUCCESS_WEBHOOK",
    concat!(
        r#"{"data":{"order":{"order_id":"ORDER77","order_amount":2500.00,"order_currency":"INR"},"#,
        r#""payment":{"cf_payment_id":"1000000001","payment_status":"SUCCESS","payment_amount":2500.00,"#,
        r#""payment_currency":"INR"}},"event_time":"2026-03-02T14:45:04+05:30","type":"PAYMENT_SUCCESS_WEBHOOK"}"#
    ),
)];
