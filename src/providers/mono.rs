//! Mono (mono.co): the secret itself, in the `mono-webhook-secret` header. It retries after
//! anything but a 200.
//!
//! Nothing is signed, so an event's [coverage](crate::Delivery::coverage) is `Nothing`. The header
//! is as good as the key; it goes only to your server, and this crate neither logs nor stores it.
//!
//! The event key is the body's hash. Newer bodies have an `event_id` and a time, which keep
//! distinct events apart. Without the id, an account's event, such as an update, can happen twice
//! with the same bytes, so it has no event key and is handled on every delivery.
//!
//! A payment whose `liveMode` or `live_mode` is false is a test event.

use http::StatusCode;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("mono", scheme, |setup| provider(setup.need_key()?), SAMPLES).with_test_marks(&[
        (r#""status""#, r#""liveMode":false,"status""#),
        (r#""data":{"id""#, r#""data":{"live_mode":false,"id""#),
    ]);

/// Mono, with the app's webhook secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(|payload| {
            payload.has_text("/data/object/liveMode", "false")
                || payload.has_text("/data/live_mode", "false")
        })
        .delivered_only_on(StatusCode::OK))
}

fn scheme() -> Scheme {
    Scheme::insecure_token(Locator::header("mono-webhook-secret"))
}

fn identify(payload: &Payload) -> Identity {
    let identity = Identity::new()
        .with_event(payload.text("/event"))
        .with_time(payload.time("/timestamp"));
    if !identity
        .event()
        .is_some_and(|name| name.starts_with("mono.events.account_"))
    {
        return identity
            .with_subject("payment", payload.text("/data/object/id"))
            .with_reference(payload.text("/data/object/reference"));
    }
    let identity = identity.with_subject("account", payload.text("/data/id"));
    if payload.text("/event_id").is_some() {
        identity
    } else {
        identity.without_key()
    }
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "direct_debit.payment_successful",
        concat!(
            r#"{"event":"direct_debit.payment_successful","event_id":"event0000000001","#,
            r#""timestamp":"2026-03-02T09:15:04.120Z","data":{"type":"onetime-debit","object":{"id":"txd_0000000001","#,
            r#""status":"successful","amount":250000,"fee":5000,"currency":"NGN","reference":"order-77"}}}"#
        ),
    ),
    Sample::new(
        "mono.events.account_connected",
        concat!(
            r#"{"event":"mono.events.account_connected","event_id":"event0000000002","#,
            r#""timestamp":"2026-03-02T09:15:04.120Z","data":{"id":"0000000000000000000000a1"}}"#
        ),
    ),
];
