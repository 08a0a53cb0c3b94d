//! The stand-in for builds without a crypto back end. No key can be created, so no method on a key
//! is ever called.

use std::borrow::Cow;

use crate::signature::{Algorithm, KeyKind};

pub(crate) enum PublicKey {}

impl PublicKey {
    pub(crate) fn new(_: KeyKind, _: Algorithm, _: &[u8]) -> Option<Self> {
        None
    }

    pub(crate) fn verify(&self, _: &[Cow<'_, [u8]>], _: &[u8]) -> bool {
        match *self {}
    }
}

#[cfg(feature = "testing")]
pub(crate) enum PrivateKey {}

#[cfg(feature = "testing")]
impl PrivateKey {
    pub(crate) fn generate_pkcs8(_: KeyKind) -> Option<Vec<u8>> {
        None
    }

    pub(crate) fn from_pkcs8(_: KeyKind, _: &[u8]) -> Option<Self> {
        None
    }

    pub(crate) fn public_key(&self) -> Option<Vec<u8>> {
        match *self {}
    }

    pub(crate) fn sign(&self, _: Algorithm, _: &[Cow<'_, [u8]>]) -> Option<Vec<u8>> {
        match *self {}
    }
}
