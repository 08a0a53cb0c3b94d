//! Nomba: HMAC-SHA256 of eight fields of the body and a timestamp.
//!
//! Neither the amount nor the account that was paid is signed. The signature goes only to your
//! server, and a replay with other values is a duplicate. Nomba advises fetching the transaction by
//! its `transactionId`, which is signed. The fields are joined by colons, so only the time may hold
//! one.
//!
//! It is not known whether retries are signed with a new timestamp, so the tolerance of two hours
//! covers the retry period, and deduplication is the defence against replay. The event key is the
//! hash of the signed fields.

use std::time::Duration;

use super::shared::notification::{Verdict, ensure};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "nomba",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Nomba, with its signature key.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .validate(check)
        .retry_span(Duration::from_hours(2)))
}

fn scheme() -> Scheme {
    let transaction = |field| Part::field(&format!("/data/transaction/{field}"));
    let fields = [
        Part::field("/event_type"),
        Part::field("/requestId"),
        Part::field("/data/merchant/userId"),
        Part::field("/data/merchant/walletId"),
        transaction("transactionId"),
        transaction("type"),
        transaction("time"),
        Part::field_unless("/data/transaction/responseCode", "null"),
        Part::timestamp(),
    ];
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("nomba-signature"),
    )
    .timestamp(
        Locator::header("nomba-timestamp"),
        TimeFormat::Rfc3339,
        Duration::from_hours(2),
    )
    .message(Part::joined(":", fields))
}

fn check(payload: &Payload) -> Verdict {
    let without_colons = [
        "/event_type",
        "/requestId",
        "/data/merchant/userId",
        "/data/merchant/walletId",
        "/data/transaction/transactionId",
        "/data/transaction/type",
        "/data/transaction/responseCode",
    ];
    let has_colon = |at| payload.text(at).is_some_and(|text| text.contains(':'));
    ensure(
        !without_colons.into_iter().any(has_colon),
        "a signed field holds a colon, which separates them",
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event_type"))
        .with_subject(
            "transaction",
            payload.text("/data/transaction/transactionId"),
        )
        .with_time(payload.time("/data/transaction/time"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment_success",
    concat!(
        r#"{"event_type":"payment_success","requestId":"00000000-0000-4000-8000-000000000001","#,
        r#""data":{"merchant":{"walletId":"65f0000000000000000000e1","walletBalance":9000,"#,
        r#""userId":"00000000-0000-4000-8000-000000000002"},"transaction":{"fee":5,"type":"vact_transfer","#,
        r#""transactionId":"API-VACT_TRA-00001-00000000-0000-4000-8000-000000000004","responseCode":"","#,
        r#""transactionAmount":2500,"time":"2026-03-02T09:15:04Z"}}}"#
    ),
)];
