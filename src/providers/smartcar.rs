//! Smartcar: HMAC-SHA256 of the body. It expects an answer within 15 s.
//!
//! The layer answers the `VERIFY` challenge, and only once it is verified, since the answer is a
//! valid signature of the sender's text. Smartcar says that it signs every delivery, but one
//! integration reports that the challenge is unsigned. If yours gets a 401, answer it once from a
//! route without the layer, and never for text that is JSON.
//!
//! An event is deduplicated by its `eventId`. Those of version 2.0 are deduplicated by the body's
//! hash.
//!
//! An event whose `mode` is a test is a test event.

use std::time::Duration;

use serde_json::json;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::provider::Handshake;
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "smartcar",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""version""#, r#""mode":"TEST","version""#)]);

/// Smartcar, with the application management token.
///
/// # Errors
///
/// If `management_token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(management_token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), management_token)?
        .identify(identify)
        .test_when(|payload| {
            payload.has_text("/meta/mode", "TEST") || payload.has_text("/mode", "test")
        })
        .handshake(answer_challenge)
        .answer_within(Duration::from_secs(15)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("sc-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(
            payload
                .text("/eventType")
                .or_else(|| payload.text("/eventName")),
        )
        .with_key([payload.text("/eventId")])
        .with_subject("vehicle", payload.text("/vehicleId"))
}

fn answer_challenge(handshake: &Handshake<'_>) -> Option<Reply> {
    let payload = handshake.payload();
    let challenge = match (
        payload.text("/eventType").as_deref(),
        payload.text("/eventName").as_deref(),
    ) {
        (Some("VERIFY"), _) => payload.text("/data/challenge")?,
        (None, Some("verify")) => payload.text("/payload/challenge")?,
        _ => return None,
    };
    Some(Reply::json(
        &json!({"challenge": const_hex::encode(handshake.hmac(challenge.as_bytes())?)}),
    ))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "VEHICLE_STATE",
        concat!(
            r#"{"eventId":"00000000-0000-4000-8000-000000000001","eventType":"VEHICLE_STATE","#,
            r#""vehicleId":"00000000-0000-4000-8000-000000000002","data":{},"meta":{"version":"4.0","#,
            r#""deliveryId":"00000000-0000-4000-8000-000000000003"}}"#
        ),
    ),
    Sample::new(
        "VERIFY",
        concat!(
            r#"{"eventId":"00000000-0000-4000-8000-000000000004","eventType":"VERIFY","#,
            r#""data":{"challenge":"sample-challenge"}}"#
        ),
    ),
];
