use p256::ecdsa::signature::hazmat::PrehashVerifier;
use rsa::pkcs1::DecodeRsaPublicKey;
use sha2::{Digest, Sha256};
use tower::BoxError;
use tower_webhook::signature::KeyKind;

use crate::Check;

pub(crate) fn new(kind: KeyKind, key: &[u8]) -> Result<Check, BoxError> {
    macro_rules! ecdsa {
        ($curve:ident) => {{
            let key = $curve::ecdsa::VerifyingKey::from_sec1_bytes(key)?;
            Box::new(move |body, der| {
                $curve::ecdsa::Signature::from_der(der)
                    .and_then(|signature| key.verify_prehash(&Sha256::digest(body), &signature))
                    .is_ok()
            })
        }};
    }
    Ok(match kind {
        KeyKind::Rsa => {
            let key = rsa::PublicKey::from_pkcs1_der(key)?;
            Box::new(move |body, signature| key.pkcs1v15_verify::<Sha256>(body, signature).is_ok())
        }
        KeyKind::P256 => ecdsa!(p256),
        KeyKind::P384 => ecdsa!(p384),
        KeyKind::P521 => ecdsa!(p521),
        _ => {
            let key = ed25519_dalek::VerifyingKey::try_from(key)?;
            Box::new(move |body, signature| {
                signature
                    .try_into()
                    .and_then(|signature| key.verify_strict(body, &signature))
                    .is_ok()
            })
        }
    })
}
