use std::fmt;
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::ConfigError;
use crate::util::{Callback, labelled_enum};

/// A secret or a public key, as the provider's dashboard shows it. Any string converts into one.
///
/// White space and a byte-order mark around the key are dropped. A public key may also be in
/// quotes, on one line, escaped as in JSON or a `.env` file, bare base64 or hex, or a JWK. Quotes
/// around a secret are kept, since they may be part of it.
#[derive(Clone)]
pub struct Key(pub(super) KeyInput);

#[derive(Clone)]
pub(super) enum KeyInput {
    Text(Zeroizing<String>),
    Raw(Zeroizing<Vec<u8>>),
}

impl Key {
    /// Bytes that are used as they are, with no trimming or decoding: an HMAC secret, or a public
    /// key in DER.
    pub fn raw(bytes: impl Into<Vec<u8>>) -> Self {
        Self(KeyInput::Raw(Zeroizing::new(bytes.into())))
    }

    pub(super) fn text(&self) -> Option<&str> {
        match &self.0 {
            KeyInput::Text(text) => Some(text),
            KeyInput::Raw(_) => None,
        }
    }

    /// The key with nothing decoded.
    pub(crate) fn as_given(&self) -> &[u8] {
        match &self.0 {
            KeyInput::Text(text) => unquote(text).as_bytes(),
            KeyInput::Raw(bytes) => bytes,
        }
    }

    /// Whether the key starts like a provider's test key: `sk_test_…`, `FLWSECK_TEST-…`,
    /// `sandbox_sk_…`.
    pub fn is_for_test_mode(&self) -> bool {
        // Only the kinds that providers issue: a secret that somebody has made up can hold the word
        // `test` too.
        const KINDS: [&str; 9] = [
            "sk", "pk", "rk", "wk", "whsec", "rzp", "MK", "FLWSECK", "CHASECK",
        ];
        let mut words = unquote(self.text().unwrap_or_default()).split(['_', '-']);
        match (words.next(), words.next(), words.next()) {
            (Some("sandbox"), Some(kind), Some(_)) => KINDS.contains(&kind),
            (Some(kind), Some(mode), Some(_)) => {
                KINDS.contains(&kind) && mode.eq_ignore_ascii_case("test")
            }
            _ => false,
        }
    }
}

impl<T: AsRef<str> + ?Sized> From<&T> for Key {
    fn from(text: &T) -> Self {
        let text = text
            .as_ref()
            .trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        Self(KeyInput::Text(Zeroizing::new(text.to_owned())))
    }
}

impl From<String> for Key {
    fn from(text: String) -> Self {
        Self::from(Zeroizing::new(text).as_str())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

labelled_enum! {
    /// The kinds of public key.
    pub enum KeyKind {
        /// RSA.
        Rsa = "RSA",
        /// NIST P-256.
        P256 = "P-256",
        /// NIST P-384.
        P384 = "P-384",
        /// NIST P-521.
        P521 = "P-521",
        /// Ed25519.
        Ed25519 = "Ed25519",
    }
}

pub(super) const QUOTES: [char; 7] = ['"', '\'', '`', '“', '”', '‘', '’'];

/// `text` without the quotes around it.
pub(super) fn unquote(text: &str) -> &str {
    text.strip_prefix(QUOTES)
        .and_then(|inner| inner.strip_suffix(QUOTES))
        .map_or(text, str::trim)
}

/// How a provider writes its keys. See [`Scheme::key_form`](super::Scheme::key_form).
#[derive(Debug, Clone)]
#[must_use]
pub struct KeyForm {
    pub(super) notation: Notation,
    pub(super) prefix: String,
    refused: Vec<(String, String)>,
    derivation: Option<Callback<Derivation>>,
}

type Derivation = dyn Fn(&[u8]) -> Vec<u8> + Send + Sync;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Notation {
    Text,
    Hex,
    Base64,
    Pem,
    Credentials,
    #[cfg_attr(not(feature = "x509"), expect(dead_code))]
    Certificate,
}

impl KeyForm {
    /// The text itself is the secret.
    pub fn text() -> Self {
        Self {
            notation: Notation::Text,
            prefix: String::new(),
            refused: Vec::new(),
            derivation: None,
        }
    }

    /// A secret or an Ed25519 public key, in hex.
    pub fn hex() -> Self {
        Self {
            notation: Notation::Hex,
            ..Self::text()
        }
    }

    /// A secret or an Ed25519 public key, in base64.
    pub fn base64() -> Self {
        Self {
            notation: Notation::Base64,
            ..Self::text()
        }
    }

    /// A public key in PEM, or the base64 inside it.
    pub fn pem() -> Self {
        Self {
            notation: Notation::Pem,
            ..Self::text()
        }
    }

    /// A user name and a password, as `user:password`.
    pub(crate) fn credentials() -> Self {
        Self {
            notation: Notation::Credentials,
            ..Self::text()
        }
    }

    /// An X.509 certificate in PEM or DER, whose validity dates are then checked. From a chain, the
    /// first certificate is used. A bare public key is accepted too.
    #[cfg(feature = "x509")]
    pub fn certificate() -> Self {
        Self {
            notation: Notation::Certificate,
            ..Self::text()
        }
    }

    /// Signs with `derivation(secret)` instead of the secret itself, such as its hash or its
    /// lower-case form.
    pub fn derived(self, derivation: impl Fn(&[u8]) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self {
            derivation: Some(Callback::new(Arc::new(derivation))),
            ..self
        }
    }

    /// Declares that keys usually start with `prefix`. The prefix is dropped before hex or base64
    /// is decoded, but stays part of a text secret.
    ///
    /// If a scheme has several algorithms, a key with this prefix is used for the one that has this
    /// key form.
    pub fn prefix(self, prefix: &str) -> Self {
        Self {
            prefix: prefix.to_owned(),
            ..self
        }
    }

    /// Refuses a key that starts with `prefix`, with `explanation` as the error. Use it to catch a
    /// well-known mix-up.
    pub fn refuse(mut self, prefix: &str, explanation: &str) -> Self {
        self.refused
            .push((prefix.to_owned(), explanation.to_owned()));
        self
    }

    pub(super) fn derive(&self, secret: &[u8]) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(
            self.derivation
                .as_ref()
                .map_or_else(|| secret.to_vec(), |derivation| derivation.get()(secret)),
        )
    }

    pub(super) fn recognises(&self, key: &Key) -> bool {
        !self.prefix.is_empty()
            && key
                .text()
                .is_some_and(|text| unquote(text).starts_with(&self.prefix))
    }

    pub(super) fn check_refusals(&self, key: &Key) -> Result<(), ConfigError> {
        let text = unquote(key.text().unwrap_or_default());
        let refusal = self
            .refused
            .iter()
            .find(|(prefix, _)| text.starts_with(prefix));
        refusal.map_or(Ok(()), |(_, explanation)| {
            Err(ConfigError::key(explanation))
        })
    }
}
