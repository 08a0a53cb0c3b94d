//! The API clients with which a source's pending subjects are polled.

use toml::Spanned;
use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::inbox::{Inbox, Reconciler};
use tower_webhook::providers::Preset;
use tower_webhook::providers::api::{AnyClient, Setting, Settings};

use super::schema::{Poll, Polling};
use super::secrets::{self, TEST_KEY};
use super::toml_file::File;
use crate::failure::{Blame, Result};

const URL: &str = "url";

/// The `[polling]` table, and the clients that it is for.
pub(crate) struct Pollers {
    clients: Vec<AnyClient>,
    settings: Polling,
}

impl Pollers {
    /// Refuses a table of which some would have no effect.
    pub(super) fn new(
        file: &File,
        table: Option<&Spanned<Polling>>,
        clients: Vec<AnyClient>,
    ) -> Result<Self> {
        let Some(table) = table else {
            return Ok(Self {
                clients,
                settings: Polling::default(),
            });
        };
        let settings = *table.get_ref();
        let quiet_for = settings
            .quiet_for
            .map_or(Reconciler::DEFAULT_QUIET_FOR, |span| span.0);
        let problem = if clients.is_empty() {
            "no source has `poll`, so nothing would be polled"
        } else if settings
            .longest_pause
            .is_some_and(|span| span.0 < quiet_for)
        {
            "longest_pause is shorter than quiet_for, which is the first pause"
        } else if settings
            .give_up_after
            .map_or(Reconciler::DEFAULT_GIVE_UP_AFTER, |span| span.0)
            < quiet_for
        {
            "give_up_after is shorter than quiet_for, after which the first poll comes"
        } else {
            return Ok(Self { clients, settings });
        };
        Err(problem).blame(file.at("polling", table))
    }

    /// `None` if no source is polled.
    pub(crate) fn reconciler(&self, inbox: &Inbox) -> Option<Reconciler> {
        if self.clients.is_empty() {
            return None;
        }
        let Polling {
            quiet_for,
            longest_pause,
            give_up_after,
            rate_limit,
        } = self.settings;
        let reconciler = self
            .clients
            .iter()
            .cloned()
            .fold(inbox.reconciler(), Reconciler::poller);
        let reconciler = quiet_for
            .iter()
            .map(|span| span.0)
            .fold(reconciler, Reconciler::quiet_for);
        let reconciler = longest_pause
            .iter()
            .map(|span| span.0)
            .fold(reconciler, Reconciler::longest_pause);
        let reconciler = give_up_after
            .iter()
            .map(|span| span.0)
            .fold(reconciler, Reconciler::give_up_after);
        Some(rate_limit.iter().fold(reconciler, |reconciler, rate| {
            reconciler.rate_limit(rate.count, rate.period)
        }))
    }
}

/// The client has the source's own scope, so that a polled event and its webhook are one.
pub(crate) fn client(file: &File, table: &Spanned<Poll>, scope: &Scope) -> Result<AnyClient> {
    let (poll, location) = (table.get_ref(), file.at("source.poll", table));
    let api =
        Preset::named(scope.provider()).and_then(|preset| Some((preset, preset.api_settings()?)));
    let (preset, known) = api.ok_or_else(only_these_have_clients).blame(&location)?;
    check_keys(poll, known).blame(&location)?;

    let mut settings = Settings::new(scope.environment());
    if let Some(url) = poll.settings.get(URL) {
        settings = settings.base_url(url.get_ref());
    }
    for setting in known {
        match value(file, poll, setting)? {
            Some(value) => settings = settings.set(setting.name(), &value),
            None if setting.is_required() => {
                let keys = keys(setting).join(" or ");
                return Err(format!("this provider needs {keys}, for its API")).blame(location);
            }
            None => {}
        }
    }
    let client = preset.api_client(&settings).blame(&location)?;
    if scope.environment() != Environment::Sandbox && client.has_test_key() {
        return Err(TEST_KEY).blame(location);
    }
    if poll.reconcile && !client.has_lists() {
        return Err("this provider's API has no list of payments, so it cannot be reconciled")
            .blame(location);
    }
    Ok(client.account(scope.account().unwrap_or_default()))
}

/// The keys under which the table can give a setting.
fn keys(setting: &Setting) -> Vec<String> {
    let name = setting.name();
    if setting.is_secret() {
        vec![format!("{name}_env"), format!("{name}_file")]
    } else {
        vec![name.to_owned()]
    }
}

fn value(file: &File, poll: &Poll, setting: &Setting) -> Result<Option<String>> {
    let given = |suffix| poll.settings.get(&format!("{}{suffix}", setting.name()));
    if setting.is_secret() {
        secrets::text(
            file,
            &format!("source.poll.{}", setting.name()),
            given("_env"),
            given("_file"),
        )
    } else {
        Ok(given("").map(|text| text.get_ref().clone()))
    }
}

fn check_keys(poll: &Poll, known: &[Setting]) -> std::result::Result<(), String> {
    let allowed: Vec<_> = known
        .iter()
        .flat_map(keys)
        .chain([URL, "reconcile"].map(str::to_owned))
        .collect();
    let Some(key) = poll.settings.keys().find(|key| !allowed.contains(key)) else {
        return Ok(());
    };
    if known.iter().any(|setting| setting.name() == key) {
        return Err(format!(
            "a secret never stands in this file; give {key}_env or {key}_file"
        ));
    }
    Err(format!(
        "this provider has no use for {key}; it takes {}",
        allowed.join(", ")
    ))
}

fn only_these_have_clients() -> String {
    let presets = Preset::all()
        .iter()
        .filter(|preset| preset.api_settings().is_some());
    format!(
        "only these presets can be polled: {}",
        Vec::from_iter(presets.map(Preset::name)).join(", ")
    )
}
