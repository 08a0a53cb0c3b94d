use std::borrow::Cow;

use p256::ecdsa::signature::hazmat::PrehashVerifier;
use rsa::pkcs1::DecodeRsaPublicKey;
use sha1::Sha1;
use sha2::{Sha256, Sha384, Sha512};

use super::contiguous;
use crate::signature::{Algorithm, KeyKind};

pub(crate) struct PublicKey {
    algorithm: Algorithm,
    key: Parsed,
}

enum Parsed {
    Rsa(rsa::PublicKey),
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    P521(p521::ecdsa::VerifyingKey),
    Ed25519(ed25519_dalek::VerifyingKey),
}

impl PublicKey {
    pub(crate) fn new(kind: KeyKind, algorithm: Algorithm, key: &[u8]) -> Option<Self> {
        let key = match kind {
            KeyKind::Rsa => Parsed::Rsa(rsa::PublicKey::from_pkcs1_der(key).ok()?),
            KeyKind::P256 => Parsed::P256(p256::ecdsa::VerifyingKey::from_sec1_bytes(key).ok()?),
            KeyKind::P384 => Parsed::P384(p384::ecdsa::VerifyingKey::from_sec1_bytes(key).ok()?),
            KeyKind::P521 => Parsed::P521(p521::ecdsa::VerifyingKey::from_sec1_bytes(key).ok()?),
            KeyKind::Ed25519 => Parsed::Ed25519(key.try_into().ok()?),
        };
        Some(Self { algorithm, key })
    }

    pub(crate) fn verify(&self, message: &[Cow<'_, [u8]>], signature: &[u8]) -> bool {
        let digest = || self.algorithm.hash().digest(message);
        // Plain `verify` would hash with the curve's own digest.
        macro_rules! ecdsa {
            ($curve:ident, $key:ident) => {
                $curve::ecdsa::Signature::from_der(signature)
                    .is_ok_and(|signature| $key.verify_prehash(&digest(), &signature).is_ok())
            };
        }
        match &self.key {
            Parsed::Rsa(key) => match self.algorithm {
                Algorithm::RsaSha1 => key
                    .pkcs1v15_verify_prehash::<Sha1>(&digest(), signature)
                    .is_ok(),
                Algorithm::RsaSha256 => key
                    .pkcs1v15_verify_prehash::<Sha256>(&digest(), signature)
                    .is_ok(),
                Algorithm::RsaSha384 => key
                    .pkcs1v15_verify_prehash::<Sha384>(&digest(), signature)
                    .is_ok(),
                Algorithm::RsaSha512 => key
                    .pkcs1v15_verify_prehash::<Sha512>(&digest(), signature)
                    .is_ok(),
                Algorithm::RsaPssSha256 => key
                    .pss_verify_prehash::<Sha256>(&digest(), signature)
                    .is_ok(),
                Algorithm::RsaPssSha384 => key
                    .pss_verify_prehash::<Sha384>(&digest(), signature)
                    .is_ok(),
                Algorithm::RsaPssSha512 => key
                    .pss_verify_prehash::<Sha512>(&digest(), signature)
                    .is_ok(),
                _ => false,
            },
            Parsed::P256(key) => ecdsa!(p256, key),
            Parsed::P384(key) => ecdsa!(p384, key),
            Parsed::P521(key) => ecdsa!(p521, key),
            Parsed::Ed25519(key) => ed25519_dalek::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify_strict(&contiguous(message), &signature).is_ok()),
        }
    }
}

#[cfg(feature = "testing")]
pub(crate) use private::PrivateKey;

#[cfg(feature = "testing")]
mod private {
    use ed25519_dalek::Signer;
    use p256::ecdsa::signature::hazmat::PrehashSigner;
    use pkcs8::{DecodePrivateKey, EncodePrivateKey};
    use rsa::Generate;
    use rsa::pkcs1::EncodeRsaPublicKey;

    use super::*;

    pub(crate) enum PrivateKey {
        Rsa(rsa::PrivateKey),
        P256(p256::ecdsa::SigningKey),
        P384(p384::ecdsa::SigningKey),
        P521(p521::ecdsa::SigningKey),
        Ed25519(ed25519_dalek::SigningKey),
    }

    impl PrivateKey {
        pub(crate) fn generate_pkcs8(kind: KeyKind) -> Option<Vec<u8>> {
            let document = match kind {
                KeyKind::Rsa => rsa::PrivateKey::new(&mut getrandom::SysRng, 2048)
                    .ok()?
                    .to_pkcs8_der(),
                KeyKind::P256 => p256::SecretKey::try_generate().ok()?.to_pkcs8_der(),
                KeyKind::P384 => p384::SecretKey::try_generate().ok()?.to_pkcs8_der(),
                KeyKind::P521 => p521::SecretKey::try_generate().ok()?.to_pkcs8_der(),
                KeyKind::Ed25519 => {
                    // OpenSSL 3.0 reads only the form without the public key.
                    let secret_key = Generate::try_generate().ok()?;
                    ed25519_dalek::pkcs8::KeypairBytes {
                        secret_key,
                        public_key: None,
                    }
                    .to_pkcs8_der()
                }
            };
            Some(document.ok()?.as_bytes().to_vec())
        }

        pub(crate) fn from_pkcs8(kind: KeyKind, der: &[u8]) -> Option<Self> {
            match kind {
                KeyKind::Rsa => DecodePrivateKey::from_pkcs8_der(der).map(Self::Rsa),
                KeyKind::P256 => DecodePrivateKey::from_pkcs8_der(der).map(Self::P256),
                KeyKind::P384 => DecodePrivateKey::from_pkcs8_der(der).map(Self::P384),
                KeyKind::P521 => DecodePrivateKey::from_pkcs8_der(der).map(Self::P521),
                KeyKind::Ed25519 => DecodePrivateKey::from_pkcs8_der(der).map(Self::Ed25519),
            }
            .ok()
        }

        pub(crate) fn public_key(&self) -> Option<Vec<u8>> {
            Some(match self {
                Self::Rsa(key) => key.as_public_key().to_pkcs1_der().ok()?.into_vec(),
                Self::P256(key) => key.verifying_key().to_sec1_bytes().into(),
                Self::P384(key) => key.verifying_key().to_sec1_bytes().into(),
                Self::P521(key) => key.verifying_key().to_sec1_bytes().into(),
                Self::Ed25519(key) => key.verifying_key().as_bytes().to_vec(),
            })
        }

        pub(crate) fn sign(
            &self,
            algorithm: Algorithm,
            message: &[Cow<'_, [u8]>],
        ) -> Option<Vec<u8>> {
            let digest = algorithm.hash().digest(message);
            macro_rules! ecdsa {
                ($curve:ident, $key:ident) => {{
                    let signature: $curve::ecdsa::Signature = $key.sign_prehash(&digest).ok()?;
                    signature.to_der().as_bytes().to_vec()
                }};
            }
            Some(match self {
                Self::Rsa(key) => match algorithm {
                    Algorithm::RsaSha256 => key.pkcs1v15_sign_prehash::<Sha256>(&digest).ok()?,
                    Algorithm::RsaSha384 => key.pkcs1v15_sign_prehash::<Sha384>(&digest).ok()?,
                    Algorithm::RsaSha512 => key.pkcs1v15_sign_prehash::<Sha512>(&digest).ok()?,
                    Algorithm::RsaPssSha256 => key.pss_sign_prehash::<Sha256>(&digest).ok()?,
                    Algorithm::RsaPssSha384 => key.pss_sign_prehash::<Sha384>(&digest).ok()?,
                    Algorithm::RsaPssSha512 => key.pss_sign_prehash::<Sha512>(&digest).ok()?,
                    _ => return None,
                },
                Self::P256(key) => ecdsa!(p256, key),
                Self::P384(key) => ecdsa!(p384, key),
                Self::P521(key) => ecdsa!(p521, key),
                Self::Ed25519(key) => key.sign(&contiguous(message)).to_bytes().to_vec(),
            })
        }
    }
}
