//! Worldline: HMAC-SHA256 of the body. Every configured key is tried, so `X-GCS-KeyId` is not read.
//!
//! The layer answers the unsigned `GET` that checks an endpoint, by repeating its header as plain
//! text.
//!
//! An event is deduplicated by the hash of its body, which has an id and a time.

use http::Method;
use http::request::Parts;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "worldline",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Worldline, with the webhooks' secret key.
///
/// # Errors
///
/// If `secret_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_key)?
        .identify(identify)
        .handshake_before_verification(verify_endpoint))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("x-gcs-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let ids = [
        "/payment/id",
        "/refund/id",
        "/payout/id",
        "/dispute/id",
        "/token/id",
    ];
    Identity::new()
        .with_event(payload.text("/type"))
        .with_subject("object", ids.iter().find_map(|at| payload.text(at)))
        .with_reference(payload.text("/payment/paymentOutput/references/merchantReference"))
        .with_time(payload.time("/created"))
}

fn verify_endpoint(head: &Parts) -> Option<Reply> {
    let challenge = head
        .headers
        .get("x-gcs-webhooks-endpoint-verification")?
        .to_str()
        .ok()?;
    (head.method == Method::GET).then(|| Reply::text(challenge))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment.paid",
    concat!(
        r#"{"apiVersion":"v1","id":"00000000-0000-4000-8000-000000000001","created":"2026-03-02T09:20:41Z","#,
        r#""merchantId":"1000","type":"payment.paid","payment":{"id":"000000100000000000770000100001","#,
        r#""status":"PAID"}}"#
    ),
)];
