//! Chargily Pay, version 2: HMAC-SHA256 of the body.
//!
//! An event has an `id`, but Chargily does not say that a retry keeps it. So an event is
//! deduplicated by the body's hash, which includes that id.
//!
//! An event is a test event if a `test_sk_…` key signed it, or if its `livemode` is false.

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "chargily",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""type""#, r#""livemode":"false","type""#)]);

/// Chargily Pay, with your API secret key.
///
/// # Errors
///
/// If `secret_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_key)?
        .identify(identify)
        .test_keys_start_with(&["test_sk_"])
        .test_when(|payload| payload.has_text("/livemode", "false")))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("object", payload.text("/data/id"))
        .with_time(payload.time("/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "checkout.paid",
    concat!(
        r#"{"id":"01sample000000000000000001","entity":"event","type":"checkout.paid","#,
        r#""data":{"id":"01sample000000000000000002","entity":"checkout","amount":2500,"status":"paid"},"#,
        r#""created_at":1772442904,"updated_at":1772442904}"#
    ),
)];
