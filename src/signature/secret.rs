use std::borrow::Cow;

use hmac::digest::{CtOutput, Output, OutputSizeUser};
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};

use super::Algorithm;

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

    #[inline]
    pub(super) fn expected(&self, message: &[Cow<'_, [u8]>]) -> Expected {
        match self {
            Self::Sha1(mac) => Expected::Sha1(tag(mac, message)),
            Self::Sha256(mac) => Expected::Sha256(tag(mac, message)),
            Self::Sha512(mac) => Expected::Sha512(tag(&**mac, message)),
            Self::Token(hash) => Expected::Token(CtOutput::new((*hash).into())),
        }
    }

    pub(super) fn hmac(&self, message: &[Cow<'_, [u8]>]) -> Option<Vec<u8>> {
        match self.expected(message) {
            Expected::Sha1(tag) => Some(tag.as_bytes().to_vec()),
            Expected::Sha256(tag) => Some(tag.as_bytes().to_vec()),
            Expected::Sha512(tag) => Some(tag.as_bytes().to_vec()),
            Expected::Token(_) => None,
        }
    }
}

/// What the holder of a secret would have sent.
pub(super) enum Expected {
    Sha1(CtOutput<Hmac<Sha1>>),
    Sha256(CtOutput<Hmac<Sha256>>),
    Sha512(CtOutput<Hmac<Sha512>>),
    Token(CtOutput<Sha256>),
}

impl Expected {
    /// `CtOutput`'s equality takes constant time.
    #[inline]
    pub(super) fn is(&self, given: &[u8]) -> bool {
        fn equal<T: OutputSizeUser>(expected: &CtOutput<T>, given: &[u8]) -> bool {
            Output::<T>::try_from(given).is_ok_and(|given| CtOutput::new(given) == *expected)
        }
        match self {
            Self::Sha1(tag) => equal(tag, given),
            Self::Sha256(tag) => equal(tag, given),
            Self::Sha512(tag) => equal(tag, given),
            Self::Token(hash) => equal(hash, &Sha256::digest(given)),
        }
    }
}

#[inline]
fn tag<M: Mac + Clone>(mac: &M, message: &[Cow<'_, [u8]>]) -> CtOutput<M> {
    let mut mac = mac.clone();
    message.iter().for_each(|piece| mac.update(piece));
    mac.finalize()
}
