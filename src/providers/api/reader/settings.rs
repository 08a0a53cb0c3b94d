//! The named values from which a preset makes its client.

use std::collections::BTreeMap;
use std::fmt;

use zeroize::Zeroizing;

use super::AnyClient;
use crate::delivery::Environment;
use crate::{ConfigError, ConfigErrorKind};

/// A value that a preset's client takes.
/// [`Preset::api_settings`](crate::providers::Preset::api_settings) lists them.
#[derive(Debug, Clone, Copy)]
pub struct Setting {
    name: &'static str,
    variable: &'static str,
    is_secret: bool,
    is_required: bool,
}

impl Setting {
    pub(in crate::providers) const fn secret(name: &'static str, variable: &'static str) -> Self {
        Self {
            name,
            variable,
            is_secret: true,
            is_required: true,
        }
    }

    pub(in crate::providers) const fn plain(name: &'static str, variable: &'static str) -> Self {
        Self {
            is_secret: false,
            ..Self::secret(name, variable)
        }
    }

    pub(in crate::providers) const fn optional(self) -> Self {
        Self {
            is_required: false,
            ..self
        }
    }

    /// The name, such as `key` or `merchant_code`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The environment variable that usually holds it, such as `PAYSTACK_SECRET_KEY`.
    pub fn variable(&self) -> &'static str {
        self.variable
    }

    /// Whether it must stay off command lines and out of configuration files.
    pub fn is_secret(&self) -> bool {
        self.is_secret
    }

    /// Whether there is no client without it.
    pub fn is_required(&self) -> bool {
        self.is_required
    }
}

/// The values from which [`Preset::api_client`](crate::providers::Preset::api_client) makes a
/// client.
#[derive(Clone)]
#[must_use]
pub struct Settings {
    pub(super) environment: Environment,
    pub(super) url: Option<String>,
    pub(super) values: BTreeMap<String, Zeroizing<String>>,
}

impl Settings {
    /// Settings with no values yet, for a client of `environment`.
    pub fn new(environment: Environment) -> Self {
        Self {
            environment,
            url: None,
            values: BTreeMap::new(),
        }
    }

    /// Gives the value of the [`Setting`] with this name.
    pub fn set(mut self, name: &str, value: &str) -> Self {
        self.values
            .insert(name.to_owned(), Zeroizing::new(value.to_owned()));
        self
    }

    /// Sends requests to this origin instead of the provider's.
    pub fn base_url(self, url: &str) -> Self {
        Self {
            url: Some(url.to_owned()),
            ..self
        }
    }

    pub(in crate::providers) fn environment(&self) -> Environment {
        self.environment
    }

    pub(in crate::providers) fn url(&self) -> Option<&str> {
        self.url.as_deref()
    }

    pub(in crate::providers) fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(|value| value.as_str())
    }

    pub(in crate::providers) fn need(&self, name: &str) -> Result<&str, ConfigError> {
        let missing = || {
            ConfigError::new(
                ConfigErrorKind::Scheme,
                format!("this provider's API needs the setting {name}"),
            )
        };
        self.get(name).ok_or_else(missing)
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut settings = f.debug_struct("Settings");
        settings
            .field("environment", &self.environment)
            .field("names", &self.values.keys())
            .finish_non_exhaustive()
    }
}

/// How the client of some presets is made from named settings.
pub(in crate::providers) struct ApiPreset {
    /// The presets' names, without `-sandbox` or `-classic`.
    pub(in crate::providers) presets: &'static [&'static str],
    pub(in crate::providers) settings: &'static [Setting],
    pub(in crate::providers) build: fn(&Settings) -> Result<AnyClient, ConfigError>,
}
