//! The settings on which the meaning of a provider's events depends. None is ever guessed.

use std::path::PathBuf;

use tower_webhook::delivery::Scope;
use tower_webhook::providers::Preset;

use super::filter::ScopeFlags;
use crate::definition::Definition;
use crate::failure::{Blame, Failure, Result};
use crate::input::Options;
use crate::mappings::{self, Mappings};
use crate::provider_file::ProviderFile;
use crate::serve::ServedFile;

#[derive(clap::Args)]
pub(super) struct SettingFlags {
    #[command(flatten)]
    options: Options,
    /// A TOML file with the [payments] of a provider for which there is no preset
    #[arg(long, value_name = "FILE")]
    provider_file: Option<PathBuf>,
}

impl SettingFlags {
    /// The mappings for `scopes`, which are those that the call would touch. It fails if one has none.
    pub(super) fn mappings(
        &self,
        file: Option<&ServedFile>,
        chosen: &ScopeFlags,
        scopes: &[Scope],
    ) -> Result<Mappings> {
        let mappings = match file {
            Some(_) if !self.options.is_empty() || self.provider_file.is_some() => {
                return Err("the file has the settings, so give neither --option nor --provider-file")
                    .blame("--config");
            }
            Some(file) => file.mappings()?,
            None => self.of_flags(chosen, scopes)?,
        };
        for scope in scopes {
            if !mappings.maps(scope)? && !mappings::has_one_reading(scope.provider()) {
                return Err(unmapped(scope));
            }
        }
        Ok(mappings)
    }

    fn of_flags(&self, chosen: &ScopeFlags, scopes: &[Scope]) -> Result<Mappings> {
        let (mut mappings, options) = (Mappings::default(), self.options.endpoint(None).options);
        let definition = match (&self.provider_file, &chosen.provider) {
            (Some(_), _) if !options.is_empty() => return Err("only a preset has options").blame("--option"),
            (Some(path), _) => ProviderFile::read(path, format_args!("--provider-file {}", path.display()))?.into(),
            (None, _) if options.is_empty() => return Ok(mappings),
            (None, Some(name)) => Definition::preset(name).blame("--provider")?,
            (None, None) => return Err("it needs --provider").blame("--option"),
        };
        if let Definition::Preset(preset) = definition
            && let Some(absent) =
                mappings::payment_options(preset).find(|one| options.iter().all(|(name, _)| name != one))
        {
            return Err(format!("the meaning of its events depends on {absent}, so give that")).blame("--option");
        }
        let mut accounts: Vec<_> = scopes.iter().map(|scope| scope.account().unwrap_or_default()).collect();
        accounts.extend(chosen.account());
        accounts.sort_unstable();
        accounts.dedup();
        if !options.is_empty() && accounts.len() > 1 {
            return Err("each account has its own, so add --account, or give --config in its place").blame("--option");
        }
        if accounts.is_empty() {
            accounts.push("");
        }
        accounts.into_iter().for_each(|account| mappings.add(&definition, account, &options, "--option"));
        Ok(mappings)
    }
}

fn unmapped(scope: &Scope) -> Failure {
    let flags = match Preset::named(scope.provider()).map(|preset| mappings::payment_options(preset).next()) {
        Some(Some(option)) => format!("--provider {} --option {option}=…", scope.provider()),
        Some(None) => return Failure::usage(format_args!("the payments of {} are not mapped", scope.provider())),
        None => "--provider-file with a [payments] table".to_owned(),
    };
    Failure::usage(format_args!(
        "nothing says how to read the payments of {scope}; give --config with a source for it, or {flags}, or leave it \
         out with --provider or --account"
    ))
}
