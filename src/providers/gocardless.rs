//! GoCardless: HMAC-SHA256 of the body, which is a batch of events. A bad signature gets the 498
//! that it expects.
//!
//! The event key covers every item's `id`; an item can come again in another batch, so use
//! `Job::once` to handle each only once. A payment can fail after it was confirmed, so to book
//! money give it a [`Mapping`](crate::payments::Mapping).

use std::time::Duration;

use http::StatusCode;

use super::shared::batch;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "gocardless",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

const INVALID_TOKEN: StatusCode = match StatusCode::from_u16(498) {
    Ok(status) => status,
    Err(_) => StatusCode::UNAUTHORIZED,
};

/// GoCardless, with the endpoint's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .bad_signature_status(INVALID_TOKEN)
        .answer_within(Duration::from_secs(10)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("webhook-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let each = |field| batch::each(payload, "/events", field);
    batch::identity(batch::compound(each("/resource_type"), each("/action"))).with_key(each("/id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payments.confirmed",
    concat!(
        r#"{"events":[{"id":"EV0000000001","created_at":"2026-03-02T09:20:41.876Z","#,
        r#""resource_type":"payments","action":"confirmed","links":{"payment":"PM0000000001"}}]}"#
    ),
)];
