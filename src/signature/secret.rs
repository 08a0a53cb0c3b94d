use std::borrow::Cow;

use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};
use smallvec::SmallVec;
use subtle::ConstantTimeEq;

use super::Algorithm;

pub(super) type Tag = SmallVec<[u8; 64]>;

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

    pub(super) fn hmac(&self, message: &[Cow<'_, [u8]>]) -> Option<Tag> {
        fn tag(mut mac: impl Mac, message: &[Cow<'_, [u8]>]) -> Tag {
            message.iter().for_each(|piece| mac.update(piece));
            Tag::from_slice(&mac.finalize().into_bytes())
        }
        match self {
            Self::Sha1(mac) => Some(tag(mac.clone(), message)),
            Self::Sha256(mac) => Some(tag(mac.clone(), message)),
            Self::Sha512(mac) => Some(tag(Hmac::clone(mac), message)),
            Self::Token(_) => None,
        }
    }

    /// Compares in constant time.
    pub(super) fn signed_any(&self, message: &[Cow<'_, [u8]>], signatures: &[Vec<u8>]) -> bool {
        if let Self::Token(hash) = self {
            return signatures.iter().any(|token| Sha256::digest(token)[..].ct_eq(hash).into());
        }
        self.hmac(message).is_some_and(|tag| signatures.iter().any(|signature| tag[..].ct_eq(signature).into()))
    }
}
