//! The flags of the calls that go to a provider's API.

use std::ops::Range;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::providers::api::{AnyClient, Setting, Settings};
use tower_webhook::providers::{ApiError, ApiErrorKind, Preset};
use tower_webhook::{ConfigError, Timestamp};

use crate::config::definition::stored_as;
use crate::failure::{Blame, Failure, Result, blame_url_or};
use crate::{input, output};

#[derive(clap::Args)]
pub(crate) struct Api {
    /// Whose API to call. Its credentials are read from the environment
    #[arg(long, ignore_case = true, value_parser = preset_with_client())]
    pub(crate) provider: Preset,
    /// The API's origin, without /api/v1 [default: the provider's; Transfaar publishes none for
    /// production]
    #[arg(long, value_name = "URL")]
    pub(crate) api_url: Option<String>,
}

/// `--help` shows each with its variables.
fn preset_with_client() -> impl TypedValueParser<Value = Preset> {
    let choices = Preset::all().iter().filter_map(|preset| {
        let variables: Vec<_> = preset
            .api_settings()?
            .iter()
            .map(Setting::variable)
            .collect();
        Some(PossibleValue::new(preset.name()).help(variables.join(", ")))
    });
    PossibleValuesParser::new(choices)
        .try_map(|name| Preset::named(&name.to_ascii_lowercase()).ok_or("no such preset"))
}

impl Api {
    pub(crate) fn client(&self, environment: Environment, account: &str) -> Result<AnyClient> {
        let mut settings = self
            .api_url
            .iter()
            .fold(Settings::new(environment), |all, url| all.base_url(url));
        for setting in self.settings() {
            if setting.is_required() || std::env::var_os(setting.variable()).is_some() {
                settings = settings.set(setting.name(), &value_of(setting)?);
            }
        }
        Ok(self
            .blamed(self.provider.api_client(&settings))?
            .account(account))
    }

    pub(crate) fn failure(&self, error: ApiError) -> Failure {
        match error.kind() {
            ApiErrorKind::Unauthorized => {
                Failure::usage(format_args!("{}: {error}", self.variables()))
            }
            _ => Failure::failed(error),
        }
    }

    pub(crate) fn blamed<C>(&self, client: std::result::Result<C, ConfigError>) -> Result<C> {
        blame_url_or(client, "--api-url", self.variables())
    }

    pub(crate) fn settings(&self) -> &'static [Setting] {
        self.provider.api_settings().unwrap_or_default()
    }

    /// The environment variables that hold the provider's credentials.
    fn variables(&self) -> String {
        Vec::from_iter(self.settings().iter().map(Setting::variable)).join(" or ")
    }
}

pub(crate) fn value_of(setting: &Setting) -> Result<String> {
    std::env::var(setting.variable())
        .map_err(|_| "it must be set, for the provider's API")
        .blame(setting.variable())
}

// Which of a provider's lists to read.
#[derive(clap::Args)]
pub(crate) struct ListFlags {
    #[command(flatten)]
    pub(crate) api: Api,
    /// The start: a time, a date, or a time ago such as 36h
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    since: Timestamp,
    /// The end [default: now]
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    until: Option<Timestamp>,
    /// The account under which this merchant's webhooks are received
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
    /// Uses the provider's test mode and the inbox's test events, as a test key does by itself
    #[arg(long)]
    sandbox: bool,
}

impl ListFlags {
    pub(crate) fn span(&self) -> Result<Range<Timestamp>> {
        let span = self.since..self.until.unwrap_or_else(Timestamp::now);
        if span.is_empty() {
            Err("it must be in the past, and before --until").blame("--since")
        } else {
            Ok(span)
        }
    }

    /// The provider and account under which the events are stored.
    pub(crate) fn scope(&self) -> Scope {
        Scope::new(stored_as(self.api.provider.name()).0)
            .with_account(self.account.as_deref().unwrap_or_default())
    }

    /// `as_test` says what follows from a test key that was not announced.
    pub(crate) fn client(&self, as_test: &str) -> Result<AnyClient> {
        let environment = if self.sandbox {
            Environment::Sandbox
        } else {
            Environment::Production
        };
        let client = self
            .api
            .client(environment, self.account.as_deref().unwrap_or_default())?;
        if !client.has_lists() {
            return Err("its API has no list of payments").blame("--provider");
        }
        if client.has_test_key() && !self.sandbox {
            output::note(format_args!("note: the key is a test key, so {as_test}"));
        }
        Ok(client)
    }
}
