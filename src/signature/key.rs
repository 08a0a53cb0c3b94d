use std::fmt;

use zeroize::Zeroizing;

use crate::ConfigError;
use crate::util::labelled_enum;

/// A secret or a public key, as the provider's dashboard shows it. Any string converts into one.
///
/// White space and a byte-order mark around it are dropped. A public key may also be in quotes, on one line, escaped
/// as in JSON or a `.env` file, or bare base64. Quotes around a secret are kept, since they may be part of it.
#[derive(Clone)]
pub struct Key(pub(super) KeyInput);

#[derive(Clone)]
pub(super) enum KeyInput {
    Text(Zeroizing<String>),
    Raw(Zeroizing<Vec<u8>>),
}

impl Key {
    /// Bytes that are used as they are, with no trimming or decoding: an HMAC secret, or a public key in DER.
    pub fn raw(bytes: impl Into<Vec<u8>>) -> Self {
        Self(KeyInput::Raw(Zeroizing::new(bytes.into())))
    }

    pub(super) fn text(&self) -> Option<&str> {
        match &self.0 {
            KeyInput::Text(text) => Some(text),
            KeyInput::Raw(_) => None,
        }
    }
}

impl<T: AsRef<str> + ?Sized> From<&T> for Key {
    fn from(text: &T) -> Self {
        let text = text.as_ref().trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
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
    /// The sorts of public key.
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

/// How a provider writes its keys. See [`Scheme::key_form`](super::Scheme::key_form).
#[derive(Debug, Clone)]
#[must_use]
pub struct KeyForm {
    pub(super) notation: Notation,
    pub(super) prefix: String,
    refused: Vec<(String, String)>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Notation {
    Text,
    Hex,
    Base64,
    Pem,
}

impl KeyForm {
    /// The text itself is the secret.
    pub fn text() -> Self {
        Self { notation: Notation::Text, prefix: String::new(), refused: Vec::new() }
    }

    /// A secret or an Ed25519 public key, in hex.
    pub fn hex() -> Self {
        Self { notation: Notation::Hex, ..Self::text() }
    }

    /// A secret or an Ed25519 public key, in base64.
    pub fn base64() -> Self {
        Self { notation: Notation::Base64, ..Self::text() }
    }

    /// A public key in PEM, or the base64 inside it.
    pub fn pem() -> Self {
        Self { notation: Notation::Pem, ..Self::text() }
    }

    /// Keys usually start with `prefix`. It is dropped before hex or base64 is decoded, and is part of a text secret.
    ///
    /// Where a scheme has several algorithms, a key with this prefix belongs to this one.
    pub fn prefix(self, prefix: &str) -> Self {
        Self { prefix: prefix.to_owned(), ..self }
    }

    /// Refuses a key that starts with `prefix`, with `explanation` as the error. It catches a well-known mix-up.
    pub fn refuse(mut self, prefix: &str, explanation: &str) -> Self {
        self.refused.push((prefix.to_owned(), explanation.to_owned()));
        self
    }

    pub(super) fn claims(&self, key: &Key) -> bool {
        !self.prefix.is_empty()
            && key.text().is_some_and(|text| super::key_text::unquote(text).starts_with(&self.prefix))
    }

    pub(super) fn check_refusals(&self, key: &Key) -> Result<(), ConfigError> {
        let text = super::key_text::unquote(key.text().unwrap_or_default());
        let refusal = self.refused.iter().find(|(prefix, _)| text.starts_with(prefix));
        refusal.map_or(Ok(()), |(_, explanation)| Err(ConfigError::key(explanation)))
    }
}
