use std::borrow::Cow;

use hmac::digest::{CtOutput, Output};
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};
use subtle::ConstantTimeEq;

use super::Algorithm;
use super::scheme::Signature;

/// A shared secret, with its HMAC key schedule done once.
#[derive(Clone)]
pub(super) enum Secret {
    Sha1(Hmac<Sha1>),
    Sha256(Hmac<Sha256>),
    Sha512(Box<Hmac<Sha512>>),
    /// The token's hash, so that comparing does not give its length away.
    Token([u8; 32]),
}

impl Secret {
    /// `None` if the algorithm takes a public key.
    pub(super) fn new(algorithm: Option<Algorithm>, secret: &[u8]) -> Option<Self> {
        match algorithm {
            None => Some(Self::Token(Sha256::digest(secret).into())),
            Some(Algorithm::HmacSha1) => Hmac::new_from_slice(secret).ok().map(Self::Sha1),
            Some(Algorithm::HmacSha256) => Hmac::new_from_slice(secret).ok().map(Self::Sha256),
            Some(Algorithm::HmacSha512) => Hmac::new_from_slice(secret).ok().map(Box::new).map(Self::Sha512),
            Some(Algorithm::RsaSha256 | Algorithm::EcdsaSha256 | Algorithm::Ed25519) => None,
        }
    }

    pub(super) fn hmac(&self, message: &[Cow<'_, [u8]>]) -> Option<Vec<u8>> {
        match self {
            Self::Sha1(mac) => Some(tag(mac, message).as_bytes().to_vec()),
            Self::Sha256(mac) => Some(tag(mac, message).as_bytes().to_vec()),
            Self::Sha512(mac) => Some(tag(&**mac, message).as_bytes().to_vec()),
            Self::Token(_) => None,
        }
    }

    /// Compares in constant time.
    pub(super) fn signed_any(&self, message: &[Cow<'_, [u8]>], signatures: &[Signature]) -> bool {
        match self {
            Self::Sha1(mac) => is_among(&tag(mac, message), signatures),
            Self::Sha256(mac) => is_among(&tag(mac, message), signatures),
            Self::Sha512(mac) => is_among(&tag(&**mac, message), signatures),
            Self::Token(hash) => signatures.iter().any(|token| Sha256::digest(token)[..].ct_eq(hash).into()),
        }
    }
}

fn tag<M: Mac + Clone>(mac: &M, message: &[Cow<'_, [u8]>]) -> CtOutput<M> {
    let mut mac = mac.clone();
    message.iter().for_each(|piece| mac.update(piece));
    mac.finalize()
}

/// `CtOutput`'s equality takes constant time.
fn is_among<M: Mac>(tag: &CtOutput<M>, signatures: &[Signature]) -> bool {
    signatures
        .iter()
        .any(|signature| Output::<M>::try_from(&signature[..]).is_ok_and(|given| CtOutput::new(given) == *tag))
}
