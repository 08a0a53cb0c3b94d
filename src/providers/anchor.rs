//! Anchor, the Nigerian banking platform: HMAC-SHA1 of the body, written in hex and then in base64.
//!
//! An event is deduplicated by its type and id. It names the resources that it is about under
//! `relationships`, each kind by a name of its own, and its time has no zone, so neither is read.

use http::StatusCode;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "anchor",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Anchor, with the secret token that you gave the webhook.
///
/// # Errors
///
/// If `secret_token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_token)?
        .identify(identify)
        .delivered_only_on(StatusCode::OK))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha1,
        Encoding::Base64OfHex,
        Locator::header("x-anchor-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/data/type"))
        .with_key([payload.text("/data/type"), payload.text("/data/id")])
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payin.received",
    concat!(
        r#"{"data":{"id":"17724429040000000001-anc_py_et","type":"payin.received","#,
        r#""attributes":{"createdAt":"2026-03-02T09:15:04.120"},"#,
        r#""relationships":{"payIn":{"data":{"id":"17724429040000000002-anc_py","type":"PayIn"}}}}}"#
    ),
)];
