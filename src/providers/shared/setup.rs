//! The settings from which a preset makes its provider.

use std::collections::BTreeMap;
use std::fmt;

use crate::signature::Key;
use crate::{ConfigError, ConfigErrorKind};

/// The key, public URL and options from which a [`Preset`](crate::providers::Preset) makes its
/// provider.
///
/// A preset ignores a key, URL or verify token that it does not need, but refuses an option that it
/// does not know.
///
/// ```
/// use tower_webhook::providers::{Preset, Setup};
///
/// let setup = Setup::new().key("the-app-secret").verify_token("chosen-in-the-dashboard");
/// let provider = Preset::named("meta").unwrap().provider(&setup)?;
/// # Ok::<(), tower_webhook::ConfigError>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Setup {
    pub(super) key: Option<Key>,
    pub(super) url_secrets: Vec<Key>,
    public_url: Option<String>,
    pub(in crate::providers) verify_token: Option<String>,
    pub(super) options: BTreeMap<String, String>,
}

impl Setup {
    /// Makes an empty setup.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the secret or public key.
    pub fn key(self, key: impl Into<Key>) -> Self {
        Self {
            key: Some(key.into()),
            ..self
        }
    }

    /// Adds a [secret](crate::Provider::url_secret) that the path must end in. Call it twice while
    /// the secret is changed.
    pub fn url_secret(mut self, secret: impl Into<Key>) -> Self {
        self.url_secrets.push(secret.into());
        self
    }

    /// Sets the webhook URL that you registered with the provider, for providers that sign it. It
    /// includes any URL secret.
    pub fn public_url(self, url: &str) -> Self {
        Self {
            public_url: Some(url.to_owned()),
            ..self
        }
    }

    /// Sets the token that an unsigned handshake, such as Meta's, must present. Without one, that
    /// handshake is not answered.
    pub fn verify_token(self, token: &str) -> Self {
        Self {
            verify_token: Some(token.to_owned()),
            ..self
        }
    }

    /// Sets one of the preset's [options](crate::providers::Preset::options), such as
    /// `endpoint-id`.
    ///
    /// An option whose name ends in `-env` names the environment variable that holds a secret. To
    /// pass the secret itself, call the function in the preset's module instead.
    pub fn option(mut self, name: &str, value: &str) -> Self {
        self.options.insert(name.to_owned(), value.to_owned());
        self
    }

    pub(crate) fn option_value(&self, name: &str) -> Option<&str> {
        self.options.get(name).map(String::as_str)
    }

    pub(in crate::providers) fn need_option(&self, name: &str) -> Result<&str, ConfigError> {
        let missing = || {
            ConfigError::new(
                ConfigErrorKind::Scheme,
                format!("this provider needs the option {name}"),
            )
        };
        not_empty(
            &format!("option {name}"),
            self.option_value(name).ok_or_else(missing)?,
        )
    }

    /// The value of the environment variable that an option names, so that no secret appears on a
    /// command line.
    #[cfg(feature = "fetch-keys")]
    pub(in crate::providers) fn need_secret(
        &self,
        name: &str,
    ) -> Result<zeroize::Zeroizing<String>, ConfigError> {
        let value = std::env::var(self.need_option(name)?)
            .ok()
            .filter(|value| !value.trim().is_empty());
        let unset = || {
            ConfigError::new(
                ConfigErrorKind::Scheme,
                format!("the variable that {name} names is not set, or is empty"),
            )
        };
        value.map(zeroize::Zeroizing::new).ok_or_else(unset)
    }

    #[cfg(feature = "fetch-keys")]
    pub(in crate::providers) fn pinned_key(&self) -> Option<Key> {
        self.key.clone()
    }

    pub(in crate::providers) fn need_key(&self) -> Result<Key, ConfigError> {
        self.key
            .clone()
            .ok_or_else(|| ConfigError::key("this provider needs a key"))
    }

    pub(in crate::providers) fn need_url_secret(&self) -> Result<Key, ConfigError> {
        let message =
            "this provider needs a secret in its URL; make one with `openssl rand -hex 16`";
        self.url_secrets
            .first()
            .cloned()
            .ok_or_else(|| ConfigError::key(message))
    }

    pub(in crate::providers) fn need_url(&self) -> Result<&str, ConfigError> {
        self.public_url.as_deref().ok_or_else(ConfigError::no_url)
    }
}

/// Trims a setting, and refuses it if it is empty, which usually means that an environment variable
/// was not set.
pub(in crate::providers) fn not_empty<'a>(
    what: &str,
    text: &'a str,
) -> Result<&'a str, ConfigError> {
    let empty = || ConfigError::new(ConfigErrorKind::Scheme, format!("the {what} is empty"));
    Some(text.trim())
        .filter(|text| !text.is_empty())
        .ok_or_else(empty)
}

impl fmt::Debug for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Setup")
            .field("key", &self.key)
            .finish_non_exhaustive()
    }
}
