use std::borrow::Cow;

use aws_lc_rs::digest::{self, Digest};
use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};

use super::contiguous;
use crate::signature::algorithm::Hash;
use crate::signature::{Algorithm, KeyKind};

pub(crate) struct PublicKey {
    algorithm: Algorithm,
    key: ParsedPublicKey,
}

impl PublicKey {
    pub(crate) fn new(kind: KeyKind, algorithm: Algorithm, key: &[u8]) -> Option<Self> {
        let parameters: &'static dyn VerificationAlgorithm = match (kind, algorithm) {
            (KeyKind::Rsa, Algorithm::RsaSha1) => {
                &signature::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY
            }
            (KeyKind::Rsa, Algorithm::RsaSha256) => &signature::RSA_PKCS1_2048_8192_SHA256,
            (KeyKind::Rsa, Algorithm::RsaSha384) => &signature::RSA_PKCS1_2048_8192_SHA384,
            (KeyKind::Rsa, Algorithm::RsaSha512) => &signature::RSA_PKCS1_2048_8192_SHA512,
            (KeyKind::Rsa, Algorithm::RsaPssSha256) => &signature::RSA_PSS_2048_8192_SHA256,
            (KeyKind::Rsa, Algorithm::RsaPssSha384) => &signature::RSA_PSS_2048_8192_SHA384,
            (KeyKind::Rsa, Algorithm::RsaPssSha512) => &signature::RSA_PSS_2048_8192_SHA512,
            (KeyKind::P256, Algorithm::EcdsaSha256) => &signature::ECDSA_P256_SHA256_ASN1,
            (KeyKind::P256, Algorithm::EcdsaSha384) => &signature::ECDSA_P256_SHA384_ASN1,
            (KeyKind::P256, Algorithm::EcdsaSha512) => &signature::ECDSA_P256_SHA512_ASN1,
            (KeyKind::P384, Algorithm::EcdsaSha256) => &signature::ECDSA_P384_SHA256_ASN1,
            (KeyKind::P384, Algorithm::EcdsaSha384) => &signature::ECDSA_P384_SHA384_ASN1,
            (KeyKind::P384, Algorithm::EcdsaSha512) => &signature::ECDSA_P384_SHA512_ASN1,
            (KeyKind::P521, Algorithm::EcdsaSha256) => &signature::ECDSA_P521_SHA256_ASN1,
            (KeyKind::P521, Algorithm::EcdsaSha384) => &signature::ECDSA_P521_SHA384_ASN1,
            (KeyKind::P521, Algorithm::EcdsaSha512) => &signature::ECDSA_P521_SHA512_ASN1,
            (KeyKind::Ed25519, Algorithm::Ed25519) => &signature::ED25519,
            _ => return None,
        };
        Some(Self {
            algorithm,
            key: ParsedPublicKey::new(parameters, key).ok()?,
        })
    }

    pub(crate) fn verify(&self, message: &[Cow<'_, [u8]>], signature: &[u8]) -> bool {
        match self.algorithm {
            Algorithm::Ed25519 => self.key.verify_sig(&contiguous(message), signature).is_ok(),
            algorithm => self
                .key
                .verify_digest_sig(&digest_for(algorithm, message), signature)
                .is_ok(),
        }
    }
}

fn digest_for(algorithm: Algorithm, message: &[Cow<'_, [u8]>]) -> Digest {
    let mut context = digest::Context::new(match algorithm.hash() {
        Hash::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
        Hash::Sha384 => &digest::SHA384,
        Hash::Sha512 => &digest::SHA512,
        _ => &digest::SHA256,
    });
    message.iter().for_each(|piece| context.update(piece));
    context.finish()
}

#[cfg(feature = "testing")]
pub(crate) use private::PrivateKey;

#[cfg(feature = "testing")]
mod private {
    use aws_lc_rs::encoding::AsDer;
    use aws_lc_rs::rsa::KeySize;
    use aws_lc_rs::signature::{
        EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair, RsaKeyPair,
    };

    use super::*;

    pub(crate) enum PrivateKey {
        Rsa(RsaKeyPair),
        Ecdsa(KeyKind, EcdsaKeyPair),
        Ed25519(Ed25519KeyPair),
    }

    fn curve(kind: KeyKind) -> &'static EcdsaSigningAlgorithm {
        match kind {
            KeyKind::P384 => &signature::ECDSA_P384_SHA384_ASN1_SIGNING,
            KeyKind::P521 => &signature::ECDSA_P521_SHA512_ASN1_SIGNING,
            _ => &signature::ECDSA_P256_SHA256_ASN1_SIGNING,
        }
    }

    impl PrivateKey {
        pub(crate) fn generate_pkcs8(kind: KeyKind) -> Option<Vec<u8>> {
            Some(match kind {
                KeyKind::Rsa => RsaKeyPair::generate(KeySize::Rsa2048)
                    .ok()?
                    .as_der()
                    .ok()?
                    .as_ref()
                    .to_vec(),
                KeyKind::Ed25519 => Ed25519KeyPair::generate()
                    .ok()?
                    .to_pkcs8v1()
                    .ok()?
                    .as_ref()
                    .to_vec(),
                _ => EcdsaKeyPair::generate(curve(kind))
                    .ok()?
                    .to_pkcs8v1()
                    .ok()?
                    .as_ref()
                    .to_vec(),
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

        pub(crate) fn sign(
            &self,
            algorithm: Algorithm,
            message: &[Cow<'_, [u8]>],
        ) -> Option<Vec<u8>> {
            let hashed = digest_for(algorithm, message);
            let signature = match self {
                Self::Rsa(key) => {
                    let padding = match algorithm {
                        Algorithm::RsaSha256 => &signature::RSA_PKCS1_SHA256,
                        Algorithm::RsaSha384 => &signature::RSA_PKCS1_SHA384,
                        Algorithm::RsaSha512 => &signature::RSA_PKCS1_SHA512,
                        Algorithm::RsaPssSha256 => &signature::RSA_PSS_SHA256,
                        Algorithm::RsaPssSha384 => &signature::RSA_PSS_SHA384,
                        Algorithm::RsaPssSha512 => &signature::RSA_PSS_SHA512,
                        _ => return None,
                    };
                    let mut signature = vec![0; key.public_modulus_len()];
                    key.sign_digest(padding, &hashed, &mut signature).ok()?;
                    return Some(signature);
                }
                // Each curve's signer accepts only one hash. ECDSA reads a digest as an integer,
                // truncated to the curve's size, so another hash's digest works too once it is
                // padded with leading zeros or truncated.
                Self::Ecdsa(kind, key) => {
                    let own = match kind {
                        KeyKind::P384 => &digest::SHA384,
                        KeyKind::P521 => &digest::SHA512,
                        _ => &digest::SHA256,
                    };
                    let mut fitted = [
                        &vec![0; own.output_len().saturating_sub(hashed.as_ref().len())],
                        hashed.as_ref(),
                    ]
                    .concat();
                    fitted.truncate(own.output_len());
                    key.sign_digest(&Digest::import_less_safe(&fitted, own).ok()?)
                }
                Self::Ed25519(key) => key.try_sign(&contiguous(message)),
            };
            Some(signature.ok()?.as_ref().to_vec())
        }
    }
}
