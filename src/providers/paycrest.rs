//! Paycrest: HMAC-SHA256 of the body.
//!
//! There is no event id, so an event is deduplicated by the body's hash, which includes the order's
//! status and the time of its last change.
//!
//! Do not count on a retry. Paycrest's published source retries only when the first request got no
//! answer at all. It then writes the JSON again under the first signature, so the retry may fail to
//! verify. Poll the orders that stay open.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "paycrest",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Paycrest, with your API secret.
///
/// # Errors
///
/// If `api_secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(api_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), api_secret)?
        .identify(identify)
        .answer_within(Duration::from_secs(30)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-paycrest-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event"))
        .with_subject("order", payload.text("/data/id"))
        .with_reference(payload.text("/data/reference"))
        .with_time(payload.time("/data/updatedAt"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment_order.settled",
    concat!(
        r#"{"data":{"id":"00000000-0000-4000-8000-000000000001","amount":"25","amountPaid":"25","#,
        r#""percentSettled":"100","reference":"ORDER77","updatedAt":"2026-03-02T09:15:04Z","status":"settled"},"#,
        r#""event":"payment_order.settled"}"#
    ),
)];
