//! Adyen's Balance Platform and Management webhooks: HMAC-SHA256 of the body, in the
//! `HmacSignature` header.
//!
//! An event whose `environment` is `test` is a test event.

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "adyen-header",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""environment":"live""#, r#""environment":"test""#)]);

/// Adyen's Balance Platform or Management webhooks, with the HMAC key in hex.
///
/// # Errors
///
/// If `hmac_key` is empty, all zeros or not hex.
pub fn provider(hmac_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(
        super::adyen::answering_adyen(Provider::new(PRESET.name(), scheme(), hmac_key)?)
            .identify(identify)
            .test_when(|payload| payload.has_text("/environment", "test")),
    )
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("hmacsignature"),
    )
    .key_form(KeyForm::hex())
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("object", payload.text("/data/id"))
        .with_time(
            payload
                .time("/timestamp")
                .or_else(|| payload.time("/createdAt")),
        )
}

const SAMPLES: &[Sample] = &[Sample::new(
    "balancePlatform.transfer.updated",
    concat!(
        r#"{"type":"balancePlatform.transfer.updated","environment":"live","data":{"id":"TR0000000001","#,
        r#""status":"booked"}}"#
    ),
)];
