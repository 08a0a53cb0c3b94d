use std::borrow::Cow;

use hmac::digest::{CtOutput, Output, OutputSizeUser};
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};
use subtle::ConstantTimeEq;

use super::algorithm::Family;
use super::key_text::KeyBytes;
use super::message::Message;
use super::method::Method;
use super::part::PartKind;
use super::{Algorithm, Scheme};

/// A shared secret. The common HMACs are keyed once, and cloned for each request.
#[derive(Clone)]
pub(super) enum Secret {
    Sha1(Hmac<Sha1>),
    Sha256(Hmac<Sha256>),
    Sha512(Box<Hmac<Sha512>>),
    /// The token's hash, so that comparing does not give its length away.
    Token([u8; 32]),
    Other {
        algorithm: Algorithm,
        bytes: KeyBytes,
        /// Which piece of the message is the secret itself.
        place: Option<usize>,
    },
}

impl Secret {
    /// `None` if the method takes a public key.
    pub(super) fn new(scheme: &Scheme, method: &Method, secret: &[u8]) -> Option<Self> {
        let bytes = method.key_form.derive(secret);
        let place = scheme
            .message
            .iter()
            .position(|part| matches!(part.0, PartKind::Secret));
        match (method.algorithm, place) {
            (None, _) => Some(Self::Token(Sha256::digest(&bytes).into())),
            (Some(Algorithm::HmacSha1), None) => Hmac::new_from_slice(&bytes).ok().map(Self::Sha1),
            (Some(Algorithm::HmacSha256), None) => {
                Hmac::new_from_slice(&bytes).ok().map(Self::Sha256)
            }
            (Some(Algorithm::HmacSha512), None) => Hmac::new_from_slice(&bytes)
                .ok()
                .map(Box::new)
                .map(Self::Sha512),
            (Some(algorithm), place) => algorithm.takes_secret().then_some(Self::Other {
                algorithm,
                bytes,
                place,
            }),
        }
    }

    #[inline]
    pub(super) fn expected(&self, message: &[Cow<'_, [u8]>]) -> Expected {
        match self {
            Self::Sha1(mac) => Expected::Sha1(tag(mac, message)),
            Self::Sha256(mac) => Expected::Sha256(tag(mac, message)),
            Self::Sha512(mac) => Expected::Sha512(tag(&**mac, message)),
            Self::Token(hash) => Expected::Token(CtOutput::new((*hash).into())),
            Self::Other {
                algorithm,
                bytes,
                place,
            } => Expected::Other(other_tag(*algorithm, bytes, *place, message)),
        }
    }

    /// Returns the signature of `message`, or `None` for a bare token.
    pub(super) fn sign(&self, message: &[Cow<'_, [u8]>]) -> Option<Vec<u8>> {
        match self.expected(message) {
            Expected::Sha1(tag) => Some(tag.as_bytes().to_vec()),
            Expected::Sha256(tag) => Some(tag.as_bytes().to_vec()),
            Expected::Sha512(tag) => Some(tag.as_bytes().to_vec()),
            Expected::Token(_) => None,
            Expected::Other(tag) => tag,
        }
    }

    /// The HMAC of `message` alone, whatever else the scheme signs.
    pub(super) fn hmac(&self, message: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Other { algorithm, .. } if algorithm.family() != Family::Hmac => None,
            Self::Other {
                algorithm, bytes, ..
            } => algorithm.hash().hmac(bytes, &[message.into()]),
            usual => usual.sign(&[message.into()]),
        }
    }
}

#[inline(never)]
fn other_tag(
    algorithm: Algorithm,
    secret: &[u8],
    place: Option<usize>,
    message: &[Cow<'_, [u8]>],
) -> Option<Vec<u8>> {
    let mut message: Message<'_> = message
        .iter()
        .map(|piece| Cow::Borrowed(&**piece))
        .collect();
    if let Some(place) = place {
        *message.get_mut(place)? = secret.into();
    }
    match algorithm.family() {
        Family::Hmac => algorithm.hash().hmac(secret, &message),
        _ => place.map(|_| algorithm.hash().digest(&message)),
    }
}

/// What the holder of a secret would have sent.
pub(super) enum Expected {
    Sha1(CtOutput<Hmac<Sha1>>),
    Sha256(CtOutput<Hmac<Sha256>>),
    Sha512(CtOutput<Hmac<Sha512>>),
    Token(CtOutput<Sha256>),
    Other(Option<Vec<u8>>),
}

impl Expected {
    /// Whether `given` is the expected signature. The comparison takes constant time, as
    /// `CtOutput`'s equality does.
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
            Self::Other(tag) => tag.as_ref().is_some_and(|tag| tag.ct_eq(given).into()),
        }
    }
}

#[inline]
fn tag<M: Mac + Clone>(mac: &M, message: &[Cow<'_, [u8]>]) -> CtOutput<M> {
    let mut mac = mac.clone();
    message.iter().for_each(|piece| mac.update(piece));
    mac.finalize()
}
