//! How the events of each provider and account are read as payments, by the settings that the user
//! gave.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use tower_webhook::delivery::Scope;
use tower_webhook::inbox::Inbox;
use tower_webhook::payments::{Mapping, Proof};
use tower_webhook::providers::{Preset, Setup};

use super::definition::{Definition, stored_as};
use crate::failure::{Failure, Result};

/// By provider and account. An empty account is none.
#[derive(Default, Clone)]
pub(crate) struct Mappings(BTreeMap<(String, String), Setting>);

#[derive(Clone)]
struct Setting {
    /// An error counts only where payments are wanted, so it is kept until then.
    mapping: std::result::Result<Option<Mapping>, String>,
    /// All that the mapping depends on, since mappings cannot be compared.
    made_from: Vec<String>,
}

impl Mappings {
    /// `location` is the flag or line to blame for a wrong or absent option.
    pub(crate) fn add(
        &mut self,
        definition: &Definition,
        account: &str,
        options: &[(String, String)],
        location: &str,
    ) {
        let mapping = definition
            .payments(options)
            .map_err(|error| format!("{location}: {error}"));
        let made_from = match definition {
            Definition::Preset(preset) => {
                let relevant = options
                    .iter()
                    .filter(|(name, _)| payment_options(*preset).any(|one| one == name));
                relevant
                    .map(|(name, value)| format!("{name}={value}"))
                    .collect()
            }
            Definition::File(file) => file
                .payments()
                .map(|_| file.text().to_owned())
                .into_iter()
                .collect(),
        };
        let setting = Setting {
            mapping: mapping.map(|mapping| Some(mapping?.account(account))),
            made_from,
        };
        match self.0.entry((
            stored_as(definition.name()).0.to_owned(),
            account.to_owned(),
        )) {
            Entry::Vacant(entry) => _ = entry.insert(setting),
            Entry::Occupied(entry)
                if entry.get().mapping.is_err() || entry.get().made_from == setting.made_from => {}
            Entry::Occupied(entry) => {
                entry.into_mut().mapping = setting.mapping.and(Err(format!(
                    "{location}: an earlier source of this provider and account reads its payments otherwise; give \
                     both the same options or provider file, or each an account of its own"
                )));
            }
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a setting was given for this provider and account.
    pub(crate) fn names(&self, scope: &Scope) -> bool {
        self.setting(scope).is_some()
    }

    /// Whether the settings map this provider's and account's payments. It fails if they are wrong
    /// or incomplete.
    pub(crate) fn maps(&self, scope: &Scope) -> Result<bool> {
        let Some(setting) = self.setting(scope) else {
            return Ok(false);
        };
        setting
            .mapping
            .as_ref()
            .map(Option::is_some)
            .map_err(Failure::usage)
    }

    pub(crate) fn apply(&self, inbox: &Inbox) {
        self.apply_new(inbox, &Self::default());
    }

    /// Applies only those that replace none of `earlier`.
    pub(crate) fn apply_new(&self, inbox: &Inbox, earlier: &Self) {
        let new = self
            .0
            .iter()
            .filter(|(key, _)| earlier.0.get(key).and_then(Setting::mapping).is_none());
        new.filter_map(|(_, setting)| setting.mapping())
            .for_each(|mapping| inbox.map_payments(mapping.clone()));
    }

    /// Applies all, and ends those of `earlier` whose provider file no longer maps payments.
    pub(crate) fn replace(&self, inbox: &Inbox, earlier: &Self) {
        self.apply(inbox);
        for (key @ (provider, account), setting) in &self.0 {
            if matches!(setting.mapping, Ok(None))
                && earlier.0.get(key).and_then(Setting::mapping).is_some()
            {
                inbox.map_payments(
                    Mapping::new(provider, Proof::Nothing, |_| Ok(Vec::new())).account(account),
                );
            }
        }
    }

    fn setting(&self, scope: &Scope) -> Option<&Setting> {
        self.0.get(&(
            scope.provider().to_owned(),
            scope.account().unwrap_or_default().to_owned(),
        ))
    }
}

impl Setting {
    fn mapping(&self) -> Option<&Mapping> {
        self.mapping.as_ref().ok()?.as_ref()
    }
}

/// The options on which the meaning of a preset's payments depends, such as Adyen's `capture`. Some
/// have defaults.
pub(crate) fn payment_options(preset: Preset) -> impl Iterator<Item = &'static str> {
    // They are the ones for which the mapping refuses a value that means nothing.
    preset.options().filter(move |tried| {
        let others = preset.example_options().filter(|(name, _)| name != tried);
        let setup = others.fold(Setup::new(), |setup, (name, value)| {
            setup.option(name, value)
        });
        preset.payments(&setup.option(tried, "?")).is_err()
    })
}

/// Whether the inbox reads this provider's payments with no setting at all.
pub(super) fn is_built_in(provider: &str) -> bool {
    Preset::named(provider)
        .is_some_and(|preset| matches!(preset.payments(&Setup::new()), Ok(Some(_))))
}

/// Whether there is only one way to read this provider's payments, so that no default stands in for
/// a setting.
pub(crate) fn has_one_reading(provider: &str) -> bool {
    is_built_in(provider)
        && Preset::named(provider).is_some_and(|preset| payment_options(preset).next().is_none())
}
