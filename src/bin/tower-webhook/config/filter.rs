//! Which events a destination takes, and whether the sources can give it those.
//!
//! The inbox matches the events. This only compares a destination with the sources, before there is
//! an inbox.

use std::collections::BTreeSet;

use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::inbox::{EventPattern, Worker};

use super::definition::{preset_named, stored_as};
use super::schema;
use super::sources::{Source, Sources};
use super::toml_file::File;
use crate::failure::{Blame, Result};

/// A list that is `None` lets everything through.
pub(super) struct EventFilter {
    providers: Option<Vec<String>>,
    /// An empty name stands for the events that have no account.
    accounts: Option<Vec<String>>,
    events: Option<Vec<String>>,
    /// `None` for both.
    environment: Option<Environment>,
}

impl EventFilter {
    /// Refuses what nothing can match. A file without sources forwards an application's events,
    /// which can be of any provider and account.
    pub(super) fn new(
        file: &File,
        settings: &schema::Destination,
        sources: &Sources,
    ) -> Result<Self> {
        let providers = settings.providers.as_ref().map(|names| {
            let stored = names
                .get_ref()
                .0
                .iter()
                .map(|name| stored_provider(name, sources));
            stored
                .collect::<std::result::Result<_, _>>()
                .blame(file.at("destination.providers", names))
        });
        let mut filter = Self {
            providers: providers.transpose()?,
            accounts: None,
            events: settings
                .events
                .as_ref()
                .map(|names| names.get_ref().0.clone()),
            environment: environment(settings, sources),
        };
        if let Some(names) = &settings.accounts {
            let is_known = |name: &&String| {
                sources
                    .of_account(name)
                    .any(|source| filter.has_provider_of(source))
            };
            if let Some(name) = names
                .get_ref()
                .0
                .iter()
                .find(|name| !sources.is_empty() && !is_known(name))
            {
                let which = if filter.providers.is_some() {
                    " of these providers"
                } else {
                    ""
                };
                return Err(format!("no source{which} has the account {name}"))
                    .blame(file.at("destination.accounts", names));
            }
            filter.accounts = Some(names.get_ref().0.clone());
        }
        match &settings.events {
            Some(names)
                if names
                    .get_ref()
                    .0
                    .iter()
                    .any(|name| !EventPattern::new(name).is_well_formed()) =>
            {
                Err("expected events' names, with `*` only at the end of one")
                    .blame(file.at("destination.events", names))
            }
            _ => Ok(filter),
        }
    }

    pub(crate) fn apply(&self, worker: Worker) -> Worker {
        let worker = self.providers.iter().fold(worker, Worker::providers);
        let worker = self.accounts.iter().fold(worker, Worker::accounts);
        let worker = self.events.iter().fold(worker, Worker::events);
        match self.environment {
            Some(environment) => worker.environment(environment),
            None => worker.all_environments(),
        }
    }

    pub(crate) fn providers(&self) -> Option<&[String]> {
        self.providers.as_deref()
    }

    /// What the destination can get several of, and so would have to tell apart by an unsigned
    /// header.
    pub(super) fn mixes(&self, sources: &Sources) -> Option<&'static str> {
        let has_several_accounts = if sources.is_empty() {
            self.accounts.as_ref().is_none_or(|names| names.len() > 1)
        } else {
            let mut accounts = self.reaching(sources).map(|source| account(source.scope()));
            accounts
                .next()
                .is_some_and(|first| accounts.any(|other| other != first))
        };
        has_several_accounts
            .then_some("accounts")
            .or(self.environment.is_none().then_some("environments"))
    }

    /// What looks like a mistake and may be none: a preset has no sample of some of its provider's
    /// events.
    pub(crate) fn doubts(
        &self,
        file: &File,
        settings: &schema::Destination,
        sources: &Sources,
    ) -> Vec<String> {
        if !sources.is_empty() && self.reaching(sources).next().is_none() {
            let location = file.at("destination", &settings.name);
            return vec![format!(
                r#"{location}: its sources are sandboxes; to take those, set `environment = "sandbox"`"#
            )];
        }
        let Some(patterns) = &settings.events else {
            return Vec::new();
        };
        let (mut providers, mut samples) = (BTreeSet::new(), BTreeSet::new());
        for source in self.reaching(sources) {
            providers.insert(source.scope().provider());
            samples.extend(source.sample_events.iter().map(String::as_str));
        }
        if sources.is_empty() {
            for preset in self
                .providers
                .iter()
                .flatten()
                .filter_map(|name| preset_named(name))
            {
                providers.insert(preset.name());
                samples.extend(
                    preset
                        .samples()
                        .iter()
                        .filter_map(|sample| sample.name().split(':').next()),
                );
            }
        }
        let providers = Vec::from_iter(providers).join(" or ");
        let known = Vec::from_iter(samples);
        let location = file.at("destination.events", patterns);
        let is_unknown = |pattern: &&String| {
            !known.is_empty()
                && !known
                    .iter()
                    .any(|name| EventPattern::new(pattern).matches(name))
        };
        let doubt = |pattern| {
            let known = known.join(", ");
            format!(
                "{location}: no sample of {providers} matches {pattern}, so check its spelling; there are: {known}"
            )
        };
        patterns
            .get_ref()
            .0
            .iter()
            .filter(is_unknown)
            .map(doubt)
            .collect()
    }

    fn has_provider_of(&self, source: &Source) -> bool {
        self.providers
            .as_ref()
            .is_none_or(|names| names.iter().any(|name| name == source.scope().provider()))
    }

    fn feeding<'a>(&'a self, sources: &'a Sources) -> impl Iterator<Item = &'a Source> {
        let named = self
            .accounts
            .iter()
            .flatten()
            .flat_map(|name| sources.of_account(name));
        let all = self
            .accounts
            .is_none()
            .then(|| sources.iter())
            .into_iter()
            .flatten();
        named
            .chain(all)
            .filter(|source| self.has_provider_of(source))
    }

    /// A production source can give test events too, but a sandbox never gives live ones.
    pub(super) fn reaching<'a>(&'a self, sources: &'a Sources) -> impl Iterator<Item = &'a Source> {
        self.feeding(sources).filter(|source| {
            !source.is_sandbox() || self.environment != Some(Environment::Production)
        })
    }
}

/// The name under which the events of the provider that was typed as `name` are stored.
fn stored_provider(name: &str, sources: &Sources) -> std::result::Result<String, String> {
    let typed = name.trim().to_ascii_lowercase();
    match if sources.has_provider(&typed) {
        (&*typed, None)
    } else {
        stored_as(&typed)
    } {
        (name, Some(Environment::Sandbox)) => {
            Err(format!("name {name}, and add `environment = \"sandbox\"`"))
        }
        (name, _) if sources.is_empty() || sources.has_provider(name) => Ok(name.to_owned()),
        (name, _) => Err(format!("no source has the provider {name}")),
    }
}

fn environment(settings: &schema::Destination, sources: &Sources) -> Option<Environment> {
    match &settings.environment {
        Some(list) => list
            .0
            .first()
            .filter(|first| list.0.iter().all(|other| other == *first))
            .map(|&only| only.into()),
        None if sources.are_all_sandboxes() => Some(Environment::Sandbox),
        None => Some(Environment::Production),
    }
}

fn account(scope: &Scope) -> &str {
    scope.account().unwrap_or_default()
}
