use aws_lc_rs::signature::{self, ParsedPublicKey};
use tower::BoxError;
use tower_webhook::signature::KeyKind;

use crate::Check;

pub(crate) fn new(kind: KeyKind, key: &[u8]) -> Result<Check, BoxError> {
    let key = match kind {
        KeyKind::Rsa => ParsedPublicKey::new(&signature::RSA_PKCS1_2048_8192_SHA256, key),
        KeyKind::P256 => ParsedPublicKey::new(&signature::ECDSA_P256_SHA256_ASN1, key),
        KeyKind::P384 => ParsedPublicKey::new(&signature::ECDSA_P384_SHA256_ASN1, key),
        KeyKind::P521 => ParsedPublicKey::new(&signature::ECDSA_P521_SHA256_ASN1, key),
        _ => ParsedPublicKey::new(&signature::ED25519, key),
    }?;
    Ok(Box::new(move |body, signature| {
        key.verify_sig(body, signature).is_ok()
    }))
}
