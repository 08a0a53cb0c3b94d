//! `payments expect`: states what should come.

use std::time::Duration;

use serde_json::json;
use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::inbox::{AccountHealth, Filter, Inbox};
use tower_webhook::payments::{Expected, Money, PaymentKind};
use tower_webhook::providers::Setup;

use super::filter;
use crate::config::definition::{Definition, preset_named, stored_as};
use crate::config::plan::ServedFile;
use crate::failure::{Blame, Result};
use crate::input;
use crate::output::{self, Format};

/// States what should come for an order, or arrive of a payout
///
/// The first change in which it has come has `fulfil`. An expectation by --id also confirms the
/// reports of a provider whose key may serve all its customers, such as Afriex.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("name").required(true), after_help = "\
Example:
  tower-webhook payments expect --provider paystack --account m1 --reference order-77 --amount '2500 NGN' --within 1h")]
pub(super) struct Expect {
    /// The provider
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    provider: String,
    /// The environment [default: production, or sandbox for a sandbox's preset]
    #[arg(long, value_parser = input::environments())]
    environment: Option<Environment>,
    /// The source's account, if it has one
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
    /// A charge or a payout
    #[arg(long, value_parser = filter::kinds(), default_value = "charge")]
    kind: PaymentKind,
    /// Your own reference
    #[arg(long, value_name = "TEXT", value_parser = input::not_empty(), group = "name")]
    reference: Option<String>,
    /// The provider's id
    #[arg(long, value_parser = input::not_empty(), group = "name")]
    id: Option<String>,
    /// The amount, such as '25.00 USD'
    #[arg(long, value_name = "MONEY", value_parser = input::money)]
    amount: Money,
    /// It is overdue if nothing has come after this long
    #[arg(long, value_name = "DURATION", value_parser = input::positive_duration)]
    within: Option<Duration>,
    /// Takes an account that the inbox does not know yet
    #[arg(long)]
    force: bool,
}

impl Expect {
    pub(super) async fn run(
        &self,
        inbox: &Inbox,
        file: Option<&ServedFile>,
        format: Format,
    ) -> Result {
        if self.amount.amount().scale() > self.amount.currency().exponent() {
            return Err("the amount has more decimals than its currency").blame("--amount");
        }
        let (provider, implied) = stored_as(&self.provider);
        let environment =
            filter::environment(implied, self.environment)?.unwrap_or(Environment::Production);
        let scope = Scope::new(provider).with_environment(environment);
        let mut scope = self
            .account
            .as_deref()
            .into_iter()
            .fold(scope, Scope::with_account);
        // A file is the better witness, since it has the accounts that are yet to be deployed.
        if file.is_none() && !self.force {
            let names = inbox.names(&Filter::new()).await?;
            if let Some(Ok(account)) = scope.account().map(|typed| names.account(typed)) {
                scope = scope.with_account(&account);
            }
            if let Some(doubt) = filter::doubt_about(inbox, &scope).await? {
                return Err(format!("{doubt}; for one that is yet to come, add --force"))
                    .blame("--account");
            }
        }
        check_can_come(inbox, file, &scope).await?;
        if self.environment.or(implied).is_none() && is_only_a_sandbox(inbox, &scope).await? {
            return Err("that source is a sandbox, so add --environment sandbox")
                .blame("--provider");
        }

        let name = self
            .id
            .as_deref()
            .or(self.reference.as_deref())
            .unwrap_or_default();
        let make = match (self.kind, &self.id) {
            (PaymentKind::Payout, Some(_)) => Expected::payout_with_id,
            (PaymentKind::Payout, None) => Expected::payout,
            (_, Some(_)) => Expected::charge_with_id,
            (_, None) => Expected::charge,
        };
        let expected = self
            .within
            .into_iter()
            .fold(make(scope.clone(), name, self.amount), Expected::within);
        inbox
            .operator(input::user_name())
            .expect(expected.clone())
            .await?;
        if format.json {
            return output::json(&json!(expected));
        }
        output::line(output::escaped(&format!(
            "expecting a {} of {} for {name} from {scope}",
            self.kind, self.amount
        )))
    }
}

/// An expectation under a mistyped provider or account would never be met.
async fn check_can_come(inbox: &Inbox, file: Option<&ServedFile>, scope: &Scope) -> Result {
    const UNMAPPED: &str = "its payments are not mapped, so nothing could meet an expectation";
    if let Some(mappings) = file
        .map(ServedFile::mappings)
        .transpose()?
        .filter(|mappings| !mappings.is_empty())
    {
        if !mappings.names(scope) {
            return Err("no source has this --provider and --account").blame("--config");
        }
        mappings.apply(inbox);
        return mappings
            .maps(scope)?
            .then_some(())
            .ok_or(UNMAPPED)
            .blame("--provider");
    }
    match preset_named(scope.provider()) {
        Some(preset) if matches!(preset.payments(&Setup::new()), Ok(None)) => {
            Err(UNMAPPED).blame("--provider")
        }
        None if inbox
            .accounts(&Filter::new().provider(scope.provider()))
            .await?
            .is_empty() =>
        {
            let advice = "for a provider of your own from which nothing has come yet, add --config";
            Definition::preset(scope.provider())
                .map(drop)
                .map_err(|error| format!("{error}; {advice}"))
                .blame("--provider")
        }
        _ => Ok(()),
    }
}

async fn is_only_a_sandbox(inbox: &Inbox, scope: &Scope) -> Result<bool> {
    let own = Filter::new()
        .provider(scope.provider())
        .account(scope.account().unwrap_or_default());
    let sources = inbox.accounts(&own).await?;
    let is_sandbox = |source: &AccountHealth| source.scope().environment() == Environment::Sandbox;
    Ok(!sources.is_empty() && sources.iter().all(is_sandbox))
}
