use std::fmt;
use std::sync::Arc;

use crate::ConfigError;
use crate::signature::{self, KeyKind, Scheme};

/// The provider's side of a key: a shared secret, or a private key.
#[derive(Clone)]
pub struct SigningKey(pub(super) Arc<signature::SigningKey>);

impl SigningKey {
    /// A new random key for the scheme's first algorithm, written as that provider writes its keys.
    pub fn generate(scheme: &Scheme) -> Result<Self, ConfigError> {
        signature::SigningKey::generate(scheme, None).map(Arc::new).map(Self)
    }

    /// A new private key of this kind, if the scheme takes it. RSA keys have 2048 bits.
    pub fn generate_kind(scheme: &Scheme, kind: KeyKind) -> Result<Self, ConfigError> {
        signature::SigningKey::generate(scheme, Some(kind)).map(Arc::new).map(Self)
    }

    /// Reads a shared secret, or a private key in PKCS#8 PEM.
    pub fn parse(scheme: &Scheme, text: &str) -> Result<Self, ConfigError> {
        signature::SigningKey::parse(scheme, text).map(Arc::new).map(Self)
    }

    /// The kind of private key, or `None` for a shared secret.
    pub fn kind(&self) -> Option<KeyKind> {
        self.0.kind()
    }

    /// What the receiver is given: the public key, or the shared secret.
    pub fn verifying_key(&self) -> &str {
        &self.0.verifying_text
    }

    /// The private key or the shared secret, as [`parse`](Self::parse) reads it.
    pub fn expose_secret(&self) -> &str {
        &self.0.text
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SigningKey").field("kind", &self.kind()).finish_non_exhaustive()
    }
}
