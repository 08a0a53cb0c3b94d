//! Makes a provider or its sender from a preset or a provider file, in the same way for every
//! subcommand.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::error::ContextKind;
use tower_webhook::delivery::{Environment, Payload};
use tower_webhook::payments::Mapping;
use tower_webhook::providers::{Preset, Setup, UrlSecretRole};
use tower_webhook::signature::Scheme;
use tower_webhook::testing::{Draft, Sender, SigningKey};
use tower_webhook::{ConfigError, ConfigErrorKind, Provider};

use super::provider_file::ProviderFile;
use super::secrets::Secrets;
use crate::failure::{Blame, Result};

/// What is true of a provider for all its customers: how it signs, and what its events look like.
pub(crate) enum Definition {
    Preset(Preset),
    File(Box<ProviderFile>),
}

/// What one customer adds to a [`Definition`], besides keys. Each location is the flag or line to
/// blame for a mistake.
pub(crate) struct Endpoint {
    pub(crate) url: Option<String>,
    pub(crate) url_location: String,
    pub(crate) options: Vec<(String, String)>,
    pub(crate) options_location: String,
    pub(crate) verify_token: Option<String>,
}

impl From<ProviderFile> for Definition {
    fn from(file: ProviderFile) -> Self {
        Self::File(Box::new(file))
    }
}

impl Definition {
    pub(crate) fn preset(name: &str) -> std::result::Result<Self, String> {
        preset_named(name).map(Self::Preset).ok_or_else(|| {
            if name.ends_with(".toml") {
                return "this names a preset; give a file as --provider-file, or in a source as provider_file"
                    .to_owned();
            }
            let similar = similar_preset(&name.trim().to_ascii_lowercase().replace([' ', '_'], "-"));
            let similar = similar.map(|name| format!(" (did you mean {name}?)")).unwrap_or_default();
            format!("there is no such preset{similar}; `tower-webhook providers` lists them")
        })
    }

    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Preset(preset) => preset.name(),
            Self::File(file) => file.name(),
        }
    }

    /// `None` if the provider signs nothing.
    pub(crate) fn scheme(&self) -> Option<Scheme> {
        match self {
            Self::Preset(preset) => preset.scheme(),
            Self::File(file) => file.scheme().cloned(),
        }
    }

    /// Whether a receiver must be given a key.
    pub(crate) fn needs_key(&self) -> bool {
        let fetches_keys = match self {
            Self::Preset(preset) => preset.fetches_keys(),
            Self::File(file) => file.fetches_keys(),
        };
        !fetches_keys && self.scheme().is_some()
    }

    /// `None` if it can do without a secret in its URL.
    pub(crate) fn url_secret_role(&self) -> Option<UrlSecretRole> {
        match self {
            Self::Preset(preset) => preset.url_secret_role(),
            Self::File(file) => file.url_secret_role(),
        }
    }

    /// Says that a needed URL secret is missing, and names the setting for it.
    pub(crate) fn missing_url_secret(
        &self,
        secrets: &Secrets,
        as_key: &str,
        beside_key: &str,
    ) -> Option<String> {
        let role = self.url_secret_role().filter(|_| secrets.url.is_empty())?;
        let setting = if role == UrlSecretRole::Key {
            as_key
        } else {
            beside_key
        };
        Some(format!(
            "{} needs a secret as the last segment of its URL; make one with `openssl rand -hex 16`, and give it as \
             {setting}",
            self.name()
        ))
    }

    /// Whether `path` is one on which an acknowledgement would approve a payment. M-Pesa's request
    /// for that looks like its notification, so only the path can tell.
    pub(crate) fn asks_consent_on(&self, path: &str) -> bool {
        self.name() == "mpesa" && path.to_ascii_lowercase().contains("validat")
    }

    /// The provider that verifies with `secrets`.
    pub(crate) fn provider(&self, endpoint: &Endpoint, secrets: &Secrets) -> Result<Provider> {
        let (first, url) = (secrets.keys.first(), self.public_url(endpoint, secrets)?);
        let (key, key_location) = first
            .map(|first| (first.content.key(), &*first.location))
            .unzip();
        let provider = match self {
            Self::Preset(preset) => {
                let provider = preset.provider(
                    &key.into_iter()
                        .fold(endpoint.setup(url, secrets), Setup::key),
                );
                endpoint.blame(provider, key_location)?
            }
            Self::File(_) if !endpoint.options.is_empty() => {
                return Err("only a preset has options; put the setting in the provider's file")
                    .blame(&endpoint.options_location);
            }
            Self::File(file) => {
                let verifier = file.verifier(key, url.as_deref(), secrets.url_secret());
                file.complete(endpoint.blame(verifier, key_location)?)?
            }
        };
        let mut other_keys = secrets.keys.iter().skip(1);
        let provider = other_keys.try_fold(provider, |provider, key| {
            provider.also_key(key.content.key()).blame(&key.location)
        })?;
        secrets.url.iter().try_fold(provider, |provider, secret| {
            provider
                .url_secret(secret.content.key())
                .blame(&secret.location)
        })
    }

    /// The sender that signs with the one key of `secrets`.
    pub(crate) fn sender(&self, endpoint: &Endpoint, secrets: &Secrets) -> Result<Sender> {
        const LOCATION: &str = "the key";
        let key = self
            .scheme()
            .map(|scheme| secrets.signing_key(&scheme))
            .transpose()?;
        match self {
            Self::Preset(preset) => {
                let setup = endpoint.setup(self.public_url(endpoint, secrets)?, secrets);
                endpoint.blame(Sender::from_setup(*preset, key, setup), Some(LOCATION))
            }
            Self::File(_) => {
                let verifying =
                    secrets.with_key(key.as_ref().map(SigningKey::verifying_key), LOCATION);
                Ok(Sender::custom(self.provider(endpoint, &verifying)?, key))
            }
        }
    }

    /// The URL as it is registered with the provider. It is given without its secret.
    fn public_url(&self, endpoint: &Endpoint, secrets: &Secrets) -> Result<Option<String>> {
        if let Some(second) = secrets
            .url
            .get(1)
            .filter(|_| self.scheme().is_some_and(|scheme| scheme.signs_url()))
        {
            return Err("this provider signs its URL, so give each URL secret a source of its own")
                .blame(&second.location);
        }
        Ok(endpoint.url.as_deref().map(|url| secrets.added_to(url)))
    }

    /// How its events report payments, or `None` if they have not been mapped. That depends on no
    /// secret.
    pub(crate) fn payments(
        &self,
        options: &[(String, String)],
    ) -> std::result::Result<Option<Mapping>, ConfigError> {
        match self {
            Self::Preset(preset) => preset.payments(&with_options(options)),
            Self::File(file) => Ok(file.payments()),
        }
    }

    /// The names that `provider` gives to the samples' events, and to their items.
    pub(super) fn sample_events(&self, provider: &Provider) -> Vec<String> {
        let samples: Vec<_> = match self {
            Self::Preset(preset) => preset
                .samples()
                .iter()
                .map(|sample| (sample.name(), sample.body()))
                .collect(),
            Self::File(file) => file.samples().collect(),
        };
        let names = |(name, body): (&str, &str)| {
            let identity = provider.identity_of(&Payload::new(body.to_owned()));
            // A name that comes in a header is the sample's own, less its suffix.
            let name = identity
                .event()
                .or(name.split(':').next())
                .map(str::to_owned);
            name.into_iter().chain(identity.item_events().to_vec())
        };
        samples.into_iter().flat_map(names).collect()
    }

    /// Starts a delivery from the sample named `event`.
    pub(crate) fn sample(&self, sender: &Sender, event: &str) -> Result<Draft> {
        match self {
            Self::Preset(_) => Ok(sender.event(event)),
            Self::File(file) => file.sample(sender, event).blame("--event"),
        }
    }

    /// A new key for `scheme`, of the kind that the provider issues.
    pub(crate) fn generate_key(
        &self,
        scheme: &Scheme,
    ) -> std::result::Result<SigningKey, ConfigError> {
        let usual = match self {
            Self::Preset(preset) => Sender::new(*preset)?.key().cloned(),
            Self::File(_) => None,
        };
        usual.map_or_else(|| SigningKey::generate(scheme), Ok)
    }
}

impl Endpoint {
    fn setup(&self, url: Option<String>, secrets: &Secrets) -> Setup {
        let setup = url
            .as_deref()
            .into_iter()
            .fold(with_options(&self.options), Setup::public_url);
        let setup = secrets
            .url_secret()
            .into_iter()
            .fold(setup, Setup::url_secret);
        self.verify_token
            .as_deref()
            .into_iter()
            .fold(setup, Setup::verify_token)
    }

    /// Blames the setting that the library's error is about.
    fn blame<T>(
        &self,
        result: std::result::Result<T, ConfigError>,
        key_location: Option<&str>,
    ) -> Result<T> {
        let culprit = match (result.as_ref().map_err(ConfigError::kind), key_location) {
            (Err(ConfigErrorKind::Url), _) => &self.url_location,
            (Err(ConfigErrorKind::Key), Some(location)) => location,
            _ => &self.options_location,
        };
        result.blame(culprit)
    }
}

fn with_options(options: &[(String, String)]) -> Setup {
    options.iter().fold(Setup::new(), |setup, (name, value)| {
        setup.option(name, value)
    })
}

/// The preset with this name, as people type it: `Paystack`, `M-Pesa` or `Modern Treasury`.
pub(crate) fn preset_named(name: &str) -> Option<Preset> {
    let bare = |name: &str| {
        name.trim()
            .replace([' ', '-', '_'], "")
            .to_ascii_lowercase()
    };
    Preset::all()
        .iter()
        .copied()
        .find(|preset| bare(preset.name()) == bare(name))
}

/// The name under which a preset's events are stored, and its environment if the preset names one.
pub(crate) fn stored_as(provider: &str) -> (&str, Option<Environment>) {
    let Some(name) = preset_named(provider.trim()).map(|preset| preset.name()) else {
        return (provider, None);
    };
    // These providers have several presets. Asking a preset's provider would need a key, and making
    // one can be slow.
    let name = ["mollie", "smile-id"]
        .into_iter()
        .find(|provider| name.starts_with(provider))
        .unwrap_or(name);
    name.strip_suffix("-sandbox")
        .map_or((name, None), |name| (name, Some(Environment::Sandbox)))
}

/// The presets whose names only add a suffix to `name`, or else clap's guess at what was meant.
fn similar_preset(name: &str) -> Option<String> {
    let is_longer = |other: &&str| {
        other
            .strip_prefix(name)
            .is_some_and(|rest| rest.starts_with('-'))
    };
    let longer: Vec<_> = Preset::all()
        .iter()
        .map(Preset::name)
        .filter(is_longer)
        .collect();
    if !longer.is_empty() {
        return Some(longer.join(" or "));
    }
    let presets = PossibleValuesParser::new(Preset::all().iter().map(Preset::name));
    let error = presets
        .parse_ref(&clap::Command::new(""), None, name.as_ref())
        .err()?;
    error
        .get(ContextKind::SuggestedValue)
        .map(ToString::to_string)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_preset_is_stored_as_its_provider_says() {
        for preset in Preset::all() {
            let provider = Sender::new(*preset).unwrap().provider();
            let (name, environment) = stored_as(preset.name());
            let expected = (provider.scope().provider(), provider.scope().environment());
            assert_eq!(
                (name, environment.unwrap_or(Environment::Production)),
                expected,
                "{}",
                preset.name()
            );
        }
    }
}
