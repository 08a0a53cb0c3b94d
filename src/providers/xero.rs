//! Xero: HMAC-SHA256 of the body, which is a batch of events. It expects an empty 200, with no
//! cookies, within 5 s.
//!
//! The layer answers its "intent to receive": 200 to the batches with no events that are correctly
//! signed, and 401 to the rest.
//!
//! A batch is deduplicated by its hash. Xero does not say whether a retry keeps its `entropy`, so
//! one may run again.

use std::time::Duration;

use http::StatusCode;

use super::shared::batch;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::provider::Handshake;
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("xero", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Xero, with the app's webhook key.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .handshake(intent_to_receive)
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(25)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("x-xero-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let each = |field| batch::each(payload, "/events", field);
    batch::identity(batch::compound(each("/eventCategory"), each("/eventType")))
        .with_subject("resource", batch::common(each("/resourceId")))
}

fn intent_to_receive(handshake: &Handshake<'_>) -> Option<Reply> {
    handshake
        .payload()
        .json()
        .get("events")?
        .as_array()?
        .is_empty()
        .then(|| Reply::empty(StatusCode::OK))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "INVOICE.UPDATE",
        concat!(
            r#"{"events":[{"resourceId":"00000000-0000-4000-8000-000000000001","eventType":"UPDATE","#,
            r#""eventCategory":"INVOICE"}],"firstEventSequence":1,"lastEventSequence":1}"#
        ),
    ),
    Sample::new(
        "intent_to_receive",
        r#"{"events":[],"firstEventSequence":0,"lastEventSequence":0}"#,
    ),
];
