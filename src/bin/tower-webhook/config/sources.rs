//! The paths on which providers deliver.

use std::collections::{HashMap, HashSet};
use std::ops::Deref;

use http::uri::PathAndQuery;
use toml::Spanned;
use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::providers::api::AnyClient;
use tower_webhook::{Provider, WebhookLayer};

use super::definition::{Definition, Endpoint};
use super::mappings::Mappings;
use super::provider_file::ProviderFile;
use super::secrets::{self, Secrets, TEST_KEY};
use super::toml_file::File;
use super::{polling, schema};
use crate::failure::{Blame, Result};

/// All that the layer holds of bodies that it has not verified.
const LARGEST_BODY: usize = WebhookLayer::DEFAULT_UPLOAD_BUDGET;

/// The presets whose sender can act on what the answer says, and what that is.
const DECIDING: [(&str, &str); 7] = [
    (
        "discord",
        "Discord takes the answer for the reply to an interaction",
    ),
    (
        "lithic",
        "Lithic takes the answer for the decision on a request for approval",
    ),
    (
        "mpesa",
        "on a validation URL, M-Pesa takes the answer for consent to the payment",
    ),
    (
        "portone",
        "PortOne takes the answer for the approval of a payment",
    ),
    (
        "slack",
        "Slack takes the answer for the reply to a command or an interaction",
    ),
    (
        "twilio",
        "Twilio takes the answer for what to do with a call or a message",
    ),
    (
        "vonage",
        "Vonage takes the answer for what to do with a call",
    ),
];

#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) path: String,
    pub(crate) provider: Provider,
    pub(crate) poller: Option<AnyClient>,
    /// Whether its poller also backfills and compares each day.
    pub(crate) is_reconciled: bool,
    /// The names of the events of which there are samples.
    pub(super) sample_events: Vec<String>,
}

/// All of a file's sources, indexed so that reading thousands is not quadratic.
#[derive(Default)]
pub(crate) struct Sources {
    all: Vec<Source>,
    /// Without a final slash.
    paths: HashSet<String>,
    polled: HashSet<Scope>,
    providers: HashSet<String>,
    /// Places in `all`. An empty name is no account.
    by_account: HashMap<String, Vec<usize>>,
    has_production: bool,
}

impl Sources {
    pub(super) fn read(
        file: &File,
        tables: &[Spanned<schema::Source>],
        mappings: &mut Mappings,
    ) -> Result<Self> {
        let mut sources = Self::default();
        for table in tables {
            let source = Source::new(file, table, &sources, mappings)?;
            sources.add(source);
        }
        Ok(sources)
    }

    fn add(&mut self, source: Source) {
        let scope = source.scope();
        self.paths
            .insert(without_final_slash(&source.path).to_owned());
        self.polled
            .extend(source.poller.as_ref().map(|_| scope.clone()));
        self.providers.insert(scope.provider().to_owned());
        self.by_account
            .entry(scope.account().unwrap_or_default().to_owned())
            .or_default()
            .push(self.all.len());
        self.has_production |= !source.is_sandbox();
        self.all.push(source);
    }

    pub(super) fn has_provider(&self, name: &str) -> bool {
        self.providers.contains(name)
    }

    pub(super) fn of_account(&self, name: &str) -> impl Iterator<Item = &Source> {
        self.by_account
            .get(name)
            .into_iter()
            .flatten()
            .map(|&place| &self.all[place])
    }

    pub(super) fn are_all_sandboxes(&self) -> bool {
        !self.all.is_empty() && !self.has_production
    }
}

impl Deref for Sources {
    type Target = [Source];

    fn deref(&self) -> &[Source] {
        &self.all
    }
}

impl Source {
    fn new(
        file: &File,
        table: &Spanned<schema::Source>,
        earlier: &Sources,
        mappings: &mut Mappings,
    ) -> Result<Self> {
        let source = table.get_ref();
        let path = source.path.get_ref().clone();
        let path_location = file.at("source.path", &source.path);
        let is_path = path.starts_with('/') && path.is_ascii() && !path.contains(['{', '*']);
        if !is_path
            || !path
                .parse()
                .is_ok_and(|parsed: PathAndQuery| parsed.path() == path)
        {
            return Err("expected an exact path with no query, such as /hooks/paystack")
                .blame(path_location);
        }
        if earlier.paths.contains(without_final_slash(&path)) {
            return Err("an earlier source has this path").blame(path_location);
        }
        let (definition, location) = definition(file, table)?;
        if definition.asks_consent_on(&path) {
            let advice = "leave it out, and M-Pesa applies the ResponseType that you registered";
            return Err(format!(
                "on a validation URL every payment would be accepted; {advice}"
            ))
            .blame(path_location);
        }
        if let Some((_, why)) = DECIDING
            .iter()
            .find(|(name, _)| *name == definition.name() && !source.acknowledge_only)
        {
            let advice = "if this path gets only notifications, add `acknowledge_only = true`";
            return Err(format!(
                "{why}, and serve acknowledges everything alike; {advice}"
            ))
            .blame(location);
        }
        let secrets = read_secrets(file, source, &definition, location.clone())?;
        let provider = provider(file, source, &definition, &secrets)?;
        let mut poller = None;
        let is_polled = earlier.polled.contains(provider.scope());
        if let Some(poll) = &source.poll {
            if is_polled {
                return Err("an earlier source polls for this provider, environment and account")
                    .blame(file.at("source.poll", poll));
            }
            poller = Some(polling::client(file, poll, provider.scope())?);
        } else if !is_polled
            && matches!(&definition, Definition::Preset(preset) if preset.needs_client())
        {
            return Err(
                "this preset's webhooks only name a payment; add `poll`, so that its API is asked",
            )
            .blame(location);
        }
        add_mapping(file, source, &definition, mappings);
        let sample_events = definition.sample_events(&provider);
        let is_reconciled = source
            .poll
            .as_ref()
            .is_some_and(|poll| poll.get_ref().reconcile);
        Ok(Self {
            path,
            provider,
            poller,
            is_reconciled,
            sample_events,
        })
    }

    pub(crate) fn scope(&self) -> &Scope {
        self.provider.scope()
    }

    pub(super) fn is_sandbox(&self) -> bool {
        self.scope().environment() == Environment::Sandbox
    }
}

pub(crate) fn without_final_slash(path: &str) -> &str {
    path.strip_suffix('/').unwrap_or(path)
}

/// The preset or the provider file that a source names, and the place where it does so.
pub(super) fn definition(
    file: &File,
    table: &Spanned<schema::Source>,
) -> Result<(Definition, String)> {
    let source = table.get_ref();
    let name = source
        .provider
        .as_ref()
        .map(|name| (name.get_ref(), file.at("source.provider", name)));
    match (name, &source.provider_file) {
        (name, Some(path)) => {
            let location = file.at("source.provider_file", path);
            let declared = ProviderFile::of(file.include(path.get_ref(), &location)?)?;
            name.map_or(Ok(()), |(name, location)| {
                declared.check_name(name).blame(location)
            })?;
            Ok((declared.into(), location))
        }
        (Some((name, location)), None) => {
            Ok((Definition::preset(name).blame(&location)?, location))
        }
        (None, None) => {
            Err("missing field `provider` or `provider_file`").blame(file.at("source", table))
        }
    }
}

/// The source's options, and what to blame for one that is wrong or absent.
fn options(file: &File, source: &schema::Source) -> (Vec<(String, String)>, String) {
    match &source.options {
        Some(options) => (
            options.get_ref().clone().into_iter().collect(),
            file.at("source.options", options),
        ),
        None => (Vec::new(), file.at("source.options", &source.path)),
    }
}

pub(super) fn add_mapping(
    file: &File,
    source: &schema::Source,
    definition: &Definition,
    mappings: &mut Mappings,
) {
    let (options, location) = options(file, source);
    let account = source.account.as_ref().map_or("", |name| name.get_ref());
    mappings.add(
        definition,
        account,
        &with_implied(options, source, definition),
        &location,
    );
}

fn read_secrets(
    file: &File,
    source: &schema::Source,
    definition: &Definition,
    location: String,
) -> Result<Secrets> {
    let keys = secrets::keys(
        file,
        "source.key",
        source.key_env.as_ref(),
        source.key_file.as_ref(),
    )?;
    let url = secrets::keys(
        file,
        "source.url_secret",
        source.url_secret_env.as_ref(),
        source.url_secret_file.as_ref(),
    )?;
    let secrets = Secrets::new(definition.url_secret_role(), keys, url)?;
    if let Some(lack) = definition.missing_url_secret(
        &secrets,
        "key_env or key_file",
        "url_secret_env or url_secret_file",
    ) {
        return Err(lack).blame(location);
    }
    match secrets.keys.first() {
        Some(key) if definition.scheme().is_none() => {
            Err("this provider signs nothing, so no key would be checked").blame(&key.location)
        }
        None if definition.needs_key() => {
            Err("this provider needs key_env or key_file").blame(location)
        }
        _ => Ok(secrets),
    }
}

fn provider(
    file: &File,
    source: &schema::Source,
    definition: &Definition,
    secrets: &Secrets,
) -> Result<Provider> {
    if let Some(name) = source
        .verify_token_env
        .as_ref()
        .filter(|_| definition.name() != "meta")
    {
        return Err("only Meta's handshake has a token")
            .blame(file.at("source.verify_token_env", name));
    }
    let (options, options_location) = options(file, source);
    // A setting that is needed and absent is blamed on the line with the source's path.
    let endpoint = Endpoint {
        url: source.url.as_ref().map(|url| url.get_ref().clone()),
        url_location: file.at("source.url", source.url.as_ref().unwrap_or(&source.path)),
        options,
        options_location,
        verify_token: secrets::text(
            file,
            "source.verify_token",
            source.verify_token_env.as_ref(),
            None,
        )?,
    };
    let mut provider = definition.provider(&endpoint, secrets)?;
    if let Some(given) = &source.environment {
        let environment = Environment::from(*given.get_ref());
        if environment == Environment::Production
            && provider.scope().environment() == Environment::Sandbox
        {
            return Err("this preset is a sandbox's, so its events are tests")
                .blame(file.at("source.environment", given));
        }
        provider = provider.environment(environment);
    }
    if provider.scope().environment() == Environment::Production && provider.has_test_key() {
        let key = secrets
            .keys
            .iter()
            .find(|key| key.content.key().is_for_test_mode())
            .or(secrets.keys.first());
        return Err(TEST_KEY).blame(key.map_or(&endpoint.options_location, |key| &key.location));
    }
    if let Some(addresses) = &source.allow {
        provider = provider
            .allow(&addresses.get_ref().0)
            .blame(file.at("source.allow", addresses))?;
    }
    if let Some(bytes) = &source.body_limit {
        if !(1..=LARGEST_BODY).contains(bytes.get_ref()) {
            return Err(format!("expected 1 to {LARGEST_BODY} bytes"))
                .blame(file.at("source.body_limit", bytes));
        }
        provider = provider.body_limit(*bytes.get_ref());
    }
    if let Some(account) = &source.account {
        let name = Some(account.get_ref())
            .filter(|name| !name.is_empty())
            .ok_or("it is empty");
        provider = provider.account(name.blame(file.at("source.account", account))?);
    }
    Ok(provider)
}

/// Adds the option by which a mapping learns that the source's URL has a secret. That needs no
/// secret to be read.
pub(super) fn with_implied(
    mut options: Vec<(String, String)>,
    source: &schema::Source,
    definition: &Definition,
) -> Vec<(String, String)> {
    const OPTION: &str = "callback-url";
    let has_secret = source
        .url_secret_env
        .iter()
        .chain(&source.url_secret_file)
        .any(|list| !list.get_ref().0.is_empty());
    let takes_it = matches!(definition, Definition::Preset(preset) if preset.options().any(|name| name == OPTION));
    if has_secret && takes_it && options.iter().all(|(name, _)| name != OPTION) {
        options.push((OPTION.to_owned(), "secret".to_owned()));
    }
    options
}
