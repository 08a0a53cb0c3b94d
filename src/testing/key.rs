use std::fmt;
use std::sync::Arc;

use crate::ConfigError;
use crate::signature::{self, KeyKind, Scheme};

/// The key that a provider signs with: a shared secret, or a private key.
///
/// ```
/// use tower_webhook::providers::afriex;
/// use tower_webhook::signature::KeyKind;
/// use tower_webhook::testing::SigningKey;
///
/// let scheme = afriex::PRODUCTION.scheme().unwrap();
/// let key = SigningKey::generate_kind(&scheme, KeyKind::P384)?;
/// let provider = afriex::production(key.verifying_key())?;
/// # Ok::<(), tower_webhook::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct SigningKey(pub(super) Arc<signature::SigningKey>);

impl SigningKey {
    /// Generates a random key for the scheme's first algorithm, in the form in which that provider
    /// writes its keys.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Key`](crate::ConfigErrorKind::Key) if the scheme takes no key, if
    /// it needs a key pair and no crypto back end is enabled, or if key generation fails.
    pub fn generate(scheme: &Scheme) -> Result<Self, ConfigError> {
        signature::SigningKey::generate(scheme, None)
            .map(Arc::new)
            .map(Self)
    }

    /// Generates a private key of this kind. RSA keys have 2048 bits.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Key`](crate::ConfigErrorKind::Key) if the scheme does not take
    /// this kind of key, if no crypto back end is enabled, or if key generation fails.
    pub fn generate_kind(scheme: &Scheme, kind: KeyKind) -> Result<Self, ConfigError> {
        signature::SigningKey::generate(scheme, Some(kind))
            .map(Arc::new)
            .map(Self)
    }

    /// Reads a shared secret, or a private key in PKCS#8 PEM.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Key`](crate::ConfigErrorKind::Key) if `text` is neither a valid
    /// secret for the scheme nor an unencrypted PKCS#8 key of a kind that the scheme takes. A
    /// private key also needs a crypto back end.
    pub fn parse(scheme: &Scheme, text: &str) -> Result<Self, ConfigError> {
        signature::SigningKey::parse(scheme, text)
            .map(Arc::new)
            .map(Self)
    }

    /// The kind of private key, or `None` for a shared secret.
    pub fn kind(&self) -> Option<KeyKind> {
        self.0.kind()
    }

    /// The key to configure the receiver with: the public key, or the shared secret.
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
        f.debug_struct("SigningKey")
            .field("kind", &self.kind())
            .finish_non_exhaustive()
    }
}
