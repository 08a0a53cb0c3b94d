use std::fmt;

use sha2::{Digest, Sha256};

use super::Scope;

/// The deduplication key that all deliveries of one event share: a SHA-256 hash of its [`Scope`]
/// and of signed content.
///
/// Keys are stored, so the way they are hashed is the same in every release. Where a preset has
/// corrected which parts of an event make up its key, the event is still recognised under its
/// former key.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EventKey([u8; 32]);

impl EventKey {
    /// Restores a key from the bytes that a store saved.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// Returns the key's bytes, for a store to save.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Hashes the scope, the `rule` that chose the parts, and the parts, each after its length as 8
    /// big-endian bytes.
    pub(crate) fn derive<'a>(
        scope: &Scope,
        rule: &str,
        parts: impl IntoIterator<Item = &'a [u8]>,
    ) -> Self {
        let mut hash = Sha256::new();
        let mut add = |part: &[u8]| {
            hash.update((part.len() as u64).to_be_bytes());
            hash.update(part);
        };
        for part in [
            scope.provider(),
            scope.environment().as_str(),
            scope.account().unwrap_or_default(),
            rule,
        ] {
            add(part.as_bytes());
        }
        parts.into_iter().for_each(add);
        Self(hash.finalize().into())
    }
}

/// Writes the key in lower-case hex.
impl fmt::Display for EventKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(const_hex::Buffer::<32>::new().format(&self.0))
    }
}

impl fmt::Debug for EventKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "EventKey({self})")
    }
}
