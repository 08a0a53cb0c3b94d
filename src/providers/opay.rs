//! OPay: HMAC-SHA3-512 of eight fields of a payment, sent in the body's `sha512`. It retries for 72
//! hours.
//!
//! The amount, currency, reference, status, `refunded`, `timestamp`, `token` and `transactionId`
//! are signed, and none may hold the `",` that ends a signed value. The fee and `type`, which names
//! the event, are not signed. The outcome is in `status` and `refunded` together.
//!
//! There is no event id, so the event key is the hash of the signed fields, and two callbacks that
//! agree in all eight are one event. Callbacks for airtime and betting, and those of version 2, are
//! signed in other ways and are not covered.

use std::time::Duration;

use super::shared::notification::{Verdict, ensure};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("opay", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// OPay, with the key that its guides call secret or private.
///
/// # Errors
///
/// If `secret_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_key)?
        .identify(identify)
        .validate(check)
        .retry_span(Duration::from_hours(72)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha3_512,
        Encoding::Hex,
        Locator::field("/sha512"),
    )
    .message([
        Part::text("{Amount:\""),
        Part::field("/payload/amount"),
        Part::text("\",Currency:\""),
        Part::field("/payload/currency"),
        Part::text("\",Reference:\""),
        Part::field("/payload/reference"),
        Part::text("\",Refunded:"),
        Part::boolean("/payload/refunded", "t", "f"),
        Part::text(",Status:\""),
        Part::field("/payload/status"),
        Part::text("\",Timestamp:\""),
        Part::field("/payload/timestamp"),
        Part::text("\",Token:\""),
        Part::field("/payload/token"),
        Part::text("\",TransactionID:\""),
        Part::field("/payload/transactionId"),
        Part::text("\"}"),
    ])
}

fn check(payload: &Payload) -> Verdict {
    let signed = [
        "amount",
        "currency",
        "reference",
        "status",
        "timestamp",
        "token",
        "transactionId",
    ];
    let ends_early = |name| {
        payload
            .text(&format!("/payload/{name}"))
            .is_some_and(|text| text.contains("\","))
    };
    ensure(
        !signed.into_iter().any(ends_early),
        "a signed field holds the separator of signed fields",
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("transaction", payload.text("/payload/transactionId"))
        .with_reference(payload.text("/payload/reference"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "transaction-status",
    concat!(
        r#"{"payload":{"amount":"250000","channel":"Web","country":"NG","currency":"NGN","fee":"3750","#,
        r#""instrumentType":"BankCard","reference":"order-77","refunded":false,"status":"SUCCESS","#,
        r#""timestamp":"2026-03-02T09:15:04Z","token":"260302000000000001","transactionId":"260302000000000001","#,
        r#""updated_at":"2026-03-02T09:15:04Z"},"type":"transaction-status"}"#
    ),
)];
