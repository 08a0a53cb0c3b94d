//! The calls that change payments. Each shows the differences, and on a terminal asks first.

use std::collections::HashSet;
use std::path::PathBuf;

use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{Filter, Inbox, Operator, PaymentDifference, Rebuilt};
use tower_webhook::payments::PaymentState;
use tower_webhook::providers::Preset;

use super::filter::{self, Named, ScopeFlags};
use super::view;
use crate::commands::shared::acting::Acting;
use crate::commands::shared::provider::Options;
use crate::config::definition::Definition;
use crate::config::mappings::{self, Mappings};
use crate::config::plan::ServedFile;
use crate::config::provider_file::ProviderFile;
use crate::failure::{Blame, Failure, Result};
use crate::input;
use crate::output::{self, Format};

/// Vouches for a payment's reports so far, and ends its need for attention
///
/// Money that waited for that then moves, and the consumers of payments book it.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook payments accept pay_17 --reason 'it is in the dashboard'"
)]
pub(super) struct Accept {
    #[command(flatten)]
    acting: Acting,
    #[command(flatten)]
    pub(super) payment: Named,
}

impl Accept {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let id = match &self.payment.find(inbox).await?[..] {
            [payment] => payment.id(),
            several => {
                view::table(several, format)?;
                let ids: Vec<_> = several
                    .iter()
                    .map(|payment| payment.id().to_string())
                    .collect();
                return Err(Failure::usage(format_args!(
                    "several payments match; name one of {}",
                    ids.join(", ")
                )));
            }
        };
        let operator = self.acting.operator(inbox);
        let difference = if self.acting.asks_first() {
            let foreseen = operator.clone().dry_run().accept_payment(id).await?;
            output::note(in_words(&foreseen));
            output::confirm("Accept it? It cannot be undone.", "nothing was changed")?;
            let changed = || {
                Failure::failed("the payment has changed in the meantime, so nothing was accepted")
            };
            operator
                .accept_as_foreseen(id, &foreseen)
                .await?
                .ok_or_else(changed)?
        } else {
            operator.accept_payment(id).await?
        };
        if !format.json && !self.acting.asks_first() {
            output::line(in_words(&difference))?;
        }
        let mut object = json!(difference);
        object["payment_id"] = id.to_string().into();
        self.acting
            .report(format, object, &format!("accepted {id}"))
    }
}

/// Reads the stored events again, after a mapping or its setting has been corrected
///
/// The differences become movements. Where the meaning of events depends on a setting or a provider
/// file, give that with --config, --option or --provider-file: it is never guessed.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  tower-webhook payments rebuild --config webhooks.toml --dry-run
  tower-webhook payments rebuild --provider adyen --account m1 --option capture=manual")]
pub(super) struct Rebuild {
    #[command(flatten)]
    acting: Acting,
    #[command(flatten)]
    settings: SettingFlags,
    #[command(flatten)]
    pub(super) scope: ScopeFlags,
    /// The events with this reference of yours
    #[arg(long, value_name = "TEXT", value_parser = input::not_empty())]
    reference: Option<String>,
    /// Events received at or after this: a time, a date, or a time ago such as 2h
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    since: Option<Timestamp>,
    /// Events received before this
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    until: Option<Timestamp>,
}

impl Rebuild {
    pub(super) async fn run(
        &self,
        inbox: &Inbox,
        file: Option<&ServedFile>,
        format: Format,
    ) -> Result {
        let mut scopes = HashSet::new();
        filter::for_each(inbox, &self.scope.payments()?, |payment| {
            scopes.insert(payment.state().scope());
            Ok(())
        })
        .await?;
        self.settings
            .mappings(file, &self.scope, &Vec::from_iter(scopes))?
            .apply(inbox);

        let events = self
            .reference
            .iter()
            .fold(self.scope.events()?, Filter::reference);
        let mut events = self.until.into_iter().fold(
            self.since.into_iter().fold(events, Filter::since),
            Filter::until,
        );
        let (operator, asks_first) = (self.acting.operator(inbox), self.acting.asks_first());
        if asks_first {
            let asked_at = Timestamp::now();
            let show = |difference: PaymentDifference| output::note(in_words(&difference));
            let foreseen = operator
                .clone()
                .dry_run()
                .rebuild_payments(&events, show)
                .await?;
            if foreseen.payments() == 0 {
                return self.report(&foreseen, format);
            }
            let question = format!(
                "This changes {} payments, and their consumers book that. Go on?",
                foreseen.payments()
            );
            output::confirm(&question, "nothing was changed")?;
            // What has come in the meantime was not agreed to.
            events = events.until(self.until.map_or(asked_at, |until| until.min(asked_at)));
        }
        let rebuilt = rebuild(&operator, &events, |difference| {
            match (format.json, asks_first) {
                (true, _) => output::json(&json!(difference)),
                (false, false) => output::line(in_words(difference)),
                (false, true) => Ok(()),
            }
        });
        self.report(&rebuilt.await?, format)
    }

    fn report(&self, rebuilt: &Rebuilt, format: Format) -> Result {
        let (changed, read) = (rebuilt.payments(), rebuilt.read());
        let (unreadable, without_body) = (rebuilt.unreadable(), rebuilt.without_body());
        let mut sentence = format!("changed {changed} payments, from {read} events");
        for (count, why) in [
            (unreadable, "could not be read"),
            (without_body, "have no body"),
        ] {
            if count > 0 {
                sentence += &format!("; {count} events {why}");
            }
        }
        self.acting.report(format, rebuilt, &sentence)
    }
}

/// Goes on to the end although `show` has failed, since a reader who left is no reason to stop
/// halfway.
async fn rebuild(
    operator: &Operator,
    events: &Filter,
    show: impl Fn(&PaymentDifference) -> Result + Sync,
) -> Result<Rebuilt> {
    let mut shown = Ok(());
    let visit = |difference: PaymentDifference| {
        if shown.is_ok() {
            shown = show(&difference);
        }
    };
    let rebuilt = operator.rebuild_payments(events, visit).await?;
    shown.map(|()| rebuilt)
}

/// A line that names the payment, and one for each field that differs and each movement.
fn in_words(difference: &PaymentDifference) -> String {
    let name = |state: &PaymentState| {
        let names: Vec<_> = state.id().into_iter().chain(state.reference()).collect();
        format!("{} {} of {}", state.kind(), names.join(" "), state.scope())
    };
    let mut lines = Vec::from_iter(difference.after().or(difference.before()).map(name));
    let (before, after) = (json!(difference.before()), json!(difference.after()));
    let cell = |value: &Value| {
        let text = if value.is_array() {
            output::joined(value)
        } else {
            output::cell(value)
        };
        if text.is_empty() {
            "-".to_owned()
        } else {
            text
        }
    };
    for field in after
        .as_object()
        .or(before.as_object())
        .into_iter()
        .flat_map(|object| object.keys())
    {
        let (old, new) = (cell(&before[field]), cell(&after[field]));
        if old != new {
            lines.push(format!("  {field}: {old} -> {new}"));
        }
    }
    let movements = difference.movements();
    lines.extend(
        movements
            .iter()
            .map(|(kind, money)| format!("  moves: {kind} {money}")),
    );
    lines.extend(movements.is_empty().then(|| "  moves no money".to_owned()));
    lines
        .iter()
        .map(|line| output::escaped(line))
        .collect::<Vec<_>>()
        .join("\n")
}

#[derive(clap::Args)]
struct SettingFlags {
    #[command(flatten)]
    options: Options,
    /// A TOML file with the [payments] of a provider for which there is no preset
    #[arg(long, value_name = "FILE")]
    provider_file: Option<PathBuf>,
}

impl SettingFlags {
    /// The mappings for `scopes`, which are those that the call would touch. It fails if one has
    /// none.
    fn mappings(
        &self,
        file: Option<&ServedFile>,
        chosen: &ScopeFlags,
        scopes: &[Scope],
    ) -> Result<Mappings> {
        let mappings = match file {
            Some(_) if !self.options.is_empty() || self.provider_file.is_some() => {
                return Err(
                    "the file has the settings, so give neither --option nor --provider-file",
                )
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
            (Some(_), _) if !options.is_empty() => {
                return Err("only a preset has options").blame("--option");
            }
            (Some(path), _) => {
                ProviderFile::read(path, format_args!("--provider-file {}", path.display()))?.into()
            }
            (None, _) if options.is_empty() => return Ok(mappings),
            (None, Some(name)) => Definition::preset(name).blame("--provider")?,
            (None, None) => return Err("it needs --provider").blame("--option"),
        };
        if let Definition::Preset(preset) = definition
            && let Some(absent) = mappings::payment_options(preset)
                .find(|one| options.iter().all(|(name, _)| name != one))
        {
            return Err(format!(
                "the meaning of its events depends on {absent}, so give that"
            ))
            .blame("--option");
        }
        let mut accounts: Vec<_> = scopes
            .iter()
            .map(|scope| scope.account().unwrap_or_default())
            .collect();
        accounts.extend(chosen.account());
        accounts.sort_unstable();
        accounts.dedup();
        if !options.is_empty() && accounts.len() > 1 {
            return Err(
                "each account has its own, so add --account, or give --config in its place",
            )
            .blame("--option");
        }
        if accounts.is_empty() {
            accounts.push("");
        }
        accounts
            .into_iter()
            .for_each(|account| mappings.add(&definition, account, &options, "--option"));
        Ok(mappings)
    }
}

fn unmapped(scope: &Scope) -> Failure {
    let flags = match Preset::named(scope.provider())
        .map(|preset| mappings::payment_options(preset).next())
    {
        Some(Some(option)) => format!("--provider {} --option {option}=…", scope.provider()),
        Some(None) => {
            return Failure::usage(format_args!(
                "the payments of {} are not mapped",
                scope.provider()
            ));
        }
        None => "--provider-file with a [payments] table".to_owned(),
    };
    Failure::usage(format_args!(
        "nothing says how to read the payments of {scope}; give --config with a source for it, or {flags}, or leave it \
         out with --provider or --account"
    ))
}
