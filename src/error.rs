use std::fmt;

/// A mistake in the configuration, found at start-up.
///
/// The message names the cause and never holds a secret.
///
/// ```
/// use tower_webhook::{ConfigErrorKind, providers::paystack};
///
/// let error = paystack::provider("").unwrap_err();
/// assert_eq!(error.kind(), ConfigErrorKind::Key);
/// ```
#[derive(Debug, Clone)]
pub struct ConfigError {
    kind: ConfigErrorKind,
    message: String,
}

/// What a [`ConfigError`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ConfigErrorKind {
    /// A secret or public key is empty, damaged, too weak or of the wrong kind.
    Key,
    /// An address, a range or a list of them cannot be used.
    Address,
    /// A header name is not valid.
    Header,
    /// A URL is missing or not valid.
    Url,
    /// A scheme contradicts itself.
    Scheme,
    /// A provider's name is not valid.
    Name,
}

impl ConfigError {
    /// Creates an error, for a provider of your own that checks its settings. Keep secrets out of
    /// `message`.
    pub fn new(kind: ConfigErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
        }
    }

    /// What the error is about.
    pub fn kind(&self) -> ConfigErrorKind {
        self.kind
    }

    pub(crate) fn no_url() -> Self {
        Self::new(
            ConfigErrorKind::Url,
            "this provider signs the URL, so it needs the public URL that it was given",
        )
    }

    pub(crate) fn private_key() -> Self {
        Self::key("this is a private key; give the provider's public key")
    }

    pub(crate) fn key(message: impl Into<String>) -> Self {
        Self::new(ConfigErrorKind::Key, message)
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ConfigError {}

pub(crate) fn header_name(name: &str) -> Result<http::HeaderName, ConfigError> {
    name.parse().map_err(|_| {
        ConfigError::new(
            ConfigErrorKind::Header,
            format!("{name:?} is not a valid header name"),
        )
    })
}
