use std::borrow::Cow;

use aws_lc_rs::digest::{self, Digest};
use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};

use super::contiguous;
use crate::signature::KeyKind;

pub(crate) struct PublicKey {
    kind: KeyKind,
    key: ParsedPublicKey,
}

impl PublicKey {
    pub(crate) fn new(kind: KeyKind, key: &[u8]) -> Option<Self> {
        let algorithm: &'static dyn VerificationAlgorithm = match kind {
            KeyKind::Rsa => &signature::RSA_PKCS1_2048_8192_SHA256,
            KeyKind::P256 => &signature::ECDSA_P256_SHA256_ASN1,
            KeyKind::P384 => &signature::ECDSA_P384_SHA256_ASN1,
            KeyKind::P521 => &signature::ECDSA_P521_SHA256_ASN1,
            KeyKind::Ed25519 => &signature::ED25519,
        };
        Some(Self { kind, key: ParsedPublicKey::new(algorithm, key).ok()? })
    }

    pub(crate) fn verify(&self, message: &[Cow<'_, [u8]>], signature: &[u8]) -> bool {
        match self.kind {
            KeyKind::Ed25519 => self.key.verify_sig(&contiguous(message), signature).is_ok(),
            _ => self.key.verify_digest_sig(&sha256(message), signature).is_ok(),
        }
    }
}

fn sha256(message: &[Cow<'_, [u8]>]) -> Digest {
    let mut context = digest::Context::new(&digest::SHA256);
    message.iter().for_each(|piece| context.update(piece));
    context.finish()
}

#[cfg(feature = "testing")]
pub(crate) use private::PrivateKey;

#[cfg(feature = "testing")]
mod private {
    use aws_lc_rs::encoding::AsDer;
    use aws_lc_rs::rsa::KeySize;
    use aws_lc_rs::signature::{EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair, RsaKeyPair};

    use super::*;

    pub(crate) enum PrivateKey {
        Rsa(RsaKeyPair),
        Ecdsa(KeyKind, EcdsaKeyPair),
        Ed25519(Ed25519KeyPair),
    }

    fn curve(kind: KeyKind) -> &'static EcdsaSigningAlgorithm {
        match kind {
            KeyKind::P384 => &signature::ECDSA_P384_SHA384_ASN1_SIGNING,
            KeyKind::P521 => &signature::ECDSA_P521_SHA256_ASN1_SIGNING,
            _ => &signature::ECDSA_P256_SHA256_ASN1_SIGNING,
        }
    }

    impl PrivateKey {
        pub(crate) fn generate_pkcs8(kind: KeyKind) -> Option<Vec<u8>> {
            Some(match kind {
                KeyKind::Rsa => RsaKeyPair::generate(KeySize::Rsa2048).ok()?.as_der().ok()?.as_ref().to_vec(),
                KeyKind::Ed25519 => Ed25519KeyPair::generate().ok()?.to_pkcs8v1().ok()?.as_ref().to_vec(),
                _ => EcdsaKeyPair::generate(curve(kind)).ok()?.to_pkcs8v1().ok()?.as_ref().to_vec(),
            })
        }

        pub(crate) fn from_pkcs8(kind: KeyKind, der: &[u8]) -> Option<Self> {
            match kind {
                KeyKind::Rsa => RsaKeyPair::from_pkcs8(der).map(Self::Rsa),
                KeyKind::Ed25519 => Ed25519KeyPair::from_pkcs8(der).map(Self::Ed25519),
                _ => EcdsaKeyPair::from_pkcs8(curve(kind), der).map(|key| Self::Ecdsa(kind, key)),
            }
            .ok()
        }

        pub(crate) fn public_key(&self) -> Option<Vec<u8>> {
            Some(match self {
                Self::Rsa(key) => key.public_key().as_ref().to_vec(),
                Self::Ecdsa(_, key) => key.public_key().as_ref().to_vec(),
                Self::Ed25519(key) => key.public_key().as_ref().to_vec(),
            })
        }

        pub(crate) fn sign(&self, message: &[Cow<'_, [u8]>]) -> Option<Vec<u8>> {
            let signature = match self {
                Self::Rsa(key) => {
                    let mut signature = vec![0; key.public_modulus_len()];
                    key.sign_digest(&signature::RSA_PKCS1_SHA256, &sha256(message), &mut signature).ok()?;
                    return Some(signature);
                }
                // There is no P-384 signer with SHA-256. ECDSA reads a digest as an integer, so leading zeros do.
                Self::Ecdsa(KeyKind::P384, key) => {
                    let widened = [&[0; 16], sha256(message).as_ref()].concat();
                    key.sign_digest(&Digest::import_less_safe(&widened, &digest::SHA384).ok()?)
                }
                Self::Ecdsa(_, key) => key.sign_digest(&sha256(message)),
                Self::Ed25519(key) => key.try_sign(&contiguous(message)),
            };
            Some(signature.ok()?.as_ref().to_vec())
        }
    }
}
