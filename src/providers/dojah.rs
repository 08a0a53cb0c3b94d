//! Dojah: HMAC-SHA256 of the body.
//!
//! The header `x-dojah-signature-v2` is not read. It is a hash of the secret alone, the same on
//! every request, and so proves nothing about the body.
//!
//! Each of Dojah's services has a body of its own, and no field is known that they share. So an
//! event has no name or subject here, and is deduplicated by the body's hash. The sample is a small
//! part of what the KYC widget sends.

use super::{Preset, Sample};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "dojah",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""aml""#, r#""environment":"sandbox","aml""#)]);

/// Dojah, with your secret key.
///
/// # Errors
///
/// If `secret_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_key)?
        .test_when(|payload| payload.has_text("/environment", "sandbox"))
        .test_keys_start_with(&["test_sk_"]))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-dojah-signature"),
    )
}

const SAMPLES: &[Sample] = &[Sample::new(
    "kyc_widget",
    concat!(
        r#"{"aml":{"status":false},"data":{"id":{"status":true,"data":{"id_data":{"first_name":"Ada","#,
        r#""document_type":"National ID","document_number":"000000001"}}}}}"#
    ),
)];
