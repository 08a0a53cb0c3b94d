use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// A secret that is compared by its hash, so that a comparison's timing does not reveal even its
/// length.
#[derive(Clone)]
pub(super) struct Secret([u8; 32]);

impl Secret {
    pub(super) fn new(secret: &[u8]) -> Self {
        Self(Sha256::digest(secret).into())
    }

    pub(super) fn is(&self, guess: &[u8]) -> bool {
        *self == Self::new(guess)
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}
