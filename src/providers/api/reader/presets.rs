//! Makes a preset's client by the preset's name.

use super::{AnyClient, ApiPreset, Setting, Settings};
use crate::delivery::{Environment, Scope};
use crate::providers::{self, Preset};
use crate::util::Escaped;
use crate::{ConfigError, ConfigErrorKind};

const CLIENTS: &[ApiPreset] = &[
    providers::afriex::api::CLIENT,
    providers::flutterwave_v3::api::CLIENT,
    providers::interswitch::api::CLIENT,
    providers::mercado_pago::api::CLIENT,
    providers::midtrans::api::CLIENT,
    providers::mollie::api::CLIENT,
    providers::monnify::api::CLIENT,
    providers::mpesa::api::CLIENT,
    #[cfg(feature = "x509")]
    providers::paypal::api::CLIENT,
    providers::paystack::api::CLIENT,
    providers::stripe::api::CLIENT,
    providers::transfaar::api::CLIENT,
];

impl Preset {
    /// What this preset's [API client](Self::api_client) takes, or `None` if it has none.
    pub fn api_settings(&self) -> Option<&'static [Setting]> {
        self.api().map(|api| api.settings)
    }

    /// Makes a client of the provider's API, for a program that picks a provider by name.
    ///
    /// ```
    /// use tower_webhook::delivery::Environment;
    /// use tower_webhook::providers::{api::Settings, paystack};
    ///
    /// let settings = Settings::new(Environment::Production).set("key", "sk_test_1");
    /// assert!(paystack::PRESET.api_client(&settings)?.has_test_key());
    /// # Ok::<(), tower_webhook::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the preset has no client, or `settings` lacks a value, has one that cannot be used, or
    /// has an unknown one.
    pub fn api_client(&self, settings: &Settings) -> Result<AnyClient, ConfigError> {
        let refusal = |problem| {
            ConfigError::new(
                ConfigErrorKind::Scheme,
                format!("{} has {problem}", self.name()),
            )
        };
        let api = self
            .api()
            .ok_or_else(|| refusal("no API client".to_owned()))?;
        if let Some(name) = settings
            .values
            .keys()
            .find(|name| api.settings.iter().all(|known| known.name() != *name))
        {
            return Err(refusal(format!("no use for {}", Escaped(name))));
        }
        let environment = if self.name().ends_with("-sandbox") {
            Environment::Sandbox
        } else {
            settings.environment
        };
        let mut client = (api.build)(&Settings {
            environment,
            ..settings.clone()
        })?;
        client.scope =
            Scope::new(self.provider_name()).with_environment(client.scope.environment());
        settings
            .url()
            .into_iter()
            .try_fold(client, AnyClient::base_url)
    }

    fn api(&self) -> Option<&'static ApiPreset> {
        CLIENTS
            .iter()
            .find(|api| api.presets.contains(&self.provider_name()))
    }

    fn provider_name(&self) -> &'static str {
        self.name()
            .trim_end_matches("-sandbox")
            .trim_end_matches("-classic")
    }
}
