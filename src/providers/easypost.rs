//! EasyPost: HMAC-SHA256 of the body, under the secret in Unicode's NFKD form. That changes no
//! ASCII secret.
//!
//! An event is deduplicated by its name and `id`, since the body also tells how far its delivery
//! has got, which a retry can change.
//!
//! An event whose `mode` is `test` is a test event.

use unicode_normalization::UnicodeNormalization;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "easypost",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""mode":"production""#, r#""mode":"test""#)]);

/// EasyPost, with the webhook's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(|payload| payload.has_text("/mode", "test")))
}

fn scheme() -> Scheme {
    let signature = Locator::header("x-hmac-signature").prefix("hmac-sha256-hex=");
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, signature)
        .key_form(KeyForm::text().derived(decomposed))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/description"))
        .with_key([payload.text("/description"), payload.text("/id")])
        .with_subject("object", payload.text("/result/id"))
        .with_time(payload.time("/created_at"))
}

/// A secret that is not text is left as it is.
fn decomposed(secret: &[u8]) -> Vec<u8> {
    std::str::from_utf8(secret).map_or_else(
        |_| secret.to_vec(),
        |text| text.nfkd().collect::<String>().into_bytes(),
    )
}

const SAMPLES: &[Sample] = &[Sample::new(
    "tracker.updated",
    concat!(
        r#"{"id":"evt_0000000001","object":"Event","description":"tracker.updated","mode":"production","#,
        r#""created_at":"2026-03-02T09:15:04Z","result":{"id":"trk_0000000001","object":"Tracker","#,
        r#""status":"in_transit"}}"#
    ),
)];
