//! WeChat Pay, API v3: RSA-SHA256 of a timestamp, a nonce and the body. It retries for a little
//! over 24 hours.
//!
//! The key is pinned and never fetched, and `Wechatpay-Serial` is not read. Before WeChat Pay
//! replaces its certificate, add the new one with [`also_key`](Provider::also_key). The tolerance
//! is the SDK's five minutes.
//!
//! The payment itself is in `resource`, encrypted with AES-256-GCM under your API v3 key. The
//! handler must decrypt it, and so an event has no subject or reference here. The event key is the
//! notification's `id`.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "wechat-pay",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_headers(&[
    ("wechatpay-nonce", "samplenonce000000000000000000001"),
    ("wechatpay-serial", "0000000000000001"),
]);

/// WeChat Pay, with its platform certificate or its public key. Your merchant certificate is
/// neither of those.
///
/// # Errors
///
/// If `platform_key` is not a usable RSA certificate or public key, or if no crypto back end is
/// enabled.
pub fn provider(platform_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), platform_key)?
        .identify(identify)
        .retry_span(Duration::from_hours(25)))
}

fn scheme() -> Scheme {
    let lines = [
        Part::timestamp(),
        Part::header("wechatpay-nonce"),
        Part::body(),
    ];
    Scheme::new(
        Algorithm::RsaSha256,
        Encoding::Base64,
        Locator::header("wechatpay-signature"),
    )
    .key_form(KeyForm::certificate())
    .timestamp(
        Locator::header("wechatpay-timestamp"),
        TimeFormat::UnixSeconds,
        Duration::from_secs(300),
    )
    .message(lines.into_iter().flat_map(|line| [line, Part::text("\n")]))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event_type"))
        .with_key([payload.text("/id")])
        .with_time(payload.time("/create_time"))
}

/// The ciphertext is a stand-in, which no key decrypts.
const SAMPLES: &[Sample] = &[Sample::new(
    "TRANSACTION.SUCCESS",
    concat!(
        r#"{"id":"00000000-0000-4000-8000-000000000001","create_time":"2026-03-02T17:15:04+08:00","#,
        r#""resource_type":"encrypt-resource","event_type":"TRANSACTION.SUCCESS","summary":"Paid","#,
        r#""resource":{"original_type":"transaction","algorithm":"AEAD_AES_256_GCM","#,
        r#""ciphertext":"bm90IGEgcmVhbCBjaXBoZXJ0ZXh0","associated_data":"transaction","nonce":"samplenonce1"}}"#
    ),
)];
