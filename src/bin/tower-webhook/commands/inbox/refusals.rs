//! The calls that list refused requests and recover them.

use serde_json::json;
use tower_webhook::Provider;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::json::Recovery;
use tower_webhook::inbox::{Filter, Inbox, Operator, Reverified};

use super::filter::{FilterFlags, OtherFlags};
use crate::commands::shared::acting::{Acting, with_progress};
use crate::commands::shared::provider::EndpointFlags;
use crate::failure::Result;
use crate::output::{self, Format};

/// Lists the requests that were refused, newest first: each kept one alone, and the others as
/// counts
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook inbox refusals --since 2h --summary")]
pub(super) struct Refusals {
    /// The most lines to print
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: usize,
    /// Print one line for each reason, account and address
    #[arg(long)]
    summary: bool,
    #[command(flatten)]
    filter: FilterFlags,
}

impl Refusals {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let refusals = inbox.refusals();
        let filter = self.filter.resolve(inbox).await?;
        let one_more = self.limit.saturating_add(1);
        let found = if self.summary {
            refusals.summary(&filter, one_more).await
        } else {
            refusals.list(&filter, one_more).await
        }?;
        let shown = &found[..found.len().min(self.limit)];

        // Hints are long and much alike, so a table refers to them by number.
        let (mut objects, mut hints) = (Vec::new(), Vec::new());
        for refusal in shown {
            let mut object = json!(refusal);
            if let Some(hint) = refusal.hint().filter(|_| !format.json) {
                if !hints.contains(&hint) {
                    hints.push(hint);
                }
                object["hint"] = hints
                    .iter()
                    .position(|known| *known == hint)
                    .map(|index| index + 1)
                    .into();
            }
            objects.push(object);
        }
        let columns = [
            "id",
            "last_at",
            "provider",
            "environment",
            "account",
            "address",
            "reason",
            "count",
            "kept",
            "hint",
        ];
        output::objects(&objects, &columns[usize::from(self.summary)..], format)?;
        for (number, hint) in (1..).zip(hints) {
            output::line(format_args!("\nhint {number}: {}", output::escaped(hint)))?;
        }
        if found.len() > self.limit {
            let advice = if self.summary {
                ""
            } else {
                ", or use --summary"
            };
            output::note(format_args!(
                "there are more than these {}; raise --limit{advice}",
                self.limit
            ));
        }
        Ok(())
    }
}

/// Verifies kept refusals again with the right key, and stores the authentic ones as events
///
/// Each becomes an event of the account and environment that it was sent to. It is safe to run
/// twice. Without --account or --all-accounts, only the refusals that have no account are tried.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook inbox reverify --provider paystack --key-file new.key --account m1 --dry-run"
)]
pub(super) struct Reverify {
    #[command(flatten)]
    endpoint: EndpointFlags,
    /// The public URL, where the provider signs it
    #[arg(long)]
    url: Option<String>,
    /// Try the key on every account's refusals, where one key serves them all
    #[arg(long, conflicts_with_all = ["account", "no_account"])]
    all_accounts: bool,
    /// Recover although an inline handler, whose keys are not in this database, may run the event
    /// too
    #[arg(long)]
    repeats_are_safe: bool,
    #[command(flatten)]
    acting: Acting,
    #[command(flatten)]
    filter: OtherFlags,
}

impl Reverify {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let definition = self.endpoint.chosen.definition()?;
        let secrets = self.endpoint.receivers_secrets(&definition)?;
        let provider = definition.provider(
            &self.endpoint.options.endpoint(self.url.as_deref()),
            &secrets,
        )?;
        let operator = self.acting.operator(inbox);
        let filter = inbox.resolve(self.filter.build()).await?;

        let outcomes = with_progress(operator, async |operator| {
            self.reverify(operator, &provider, &filter).await
        })
        .await?;
        let [
            recovered,
            duplicates,
            lookalikes,
            left,
            needing_store,
            passed_over,
        ] = [
            Reverified::recovered,
            Reverified::duplicates,
            Reverified::lookalikes,
            Reverified::left,
            Reverified::needing_store,
            Reverified::of_other_accounts,
        ]
        .map(|count| outcomes.iter().map(count).sum::<u64>());
        if needing_store > 0 {
            output::note(format_args!(
                "{needing_store} are authentic, but their layer deduplicates elsewhere, so an inline handler may run them too; \
                 call `reverify` in the application with that store, or add --repeats-are-safe"
            ));
        }
        if passed_over > 0 {
            output::note(format_args!(
                "{passed_over} belong to accounts, and were not tried; add --account NAME for a merchant's own key, or \
                 --all-accounts if this key serves them all"
            ));
        }
        if left > needing_store {
            output::note(format_args!(
                "{} do not verify with this key and these settings",
                left - needing_store
            ));
        } else if recovered + duplicates + lookalikes + left + passed_over == 0 {
            output::note(
                "no kept refusal matches; `inbox refusals` lists the providers and accounts that have some",
            );
        }
        let mut recovery = Recovery::default();
        (recovery.recovered, recovery.duplicates, recovery.left) = (recovered, duplicates, left);
        recovery.lookalikes = lookalikes;
        let mut sentence =
            format!("recovered {recovered}, dropped {duplicates} duplicates, left {left}");
        if lookalikes > 0 {
            sentence += &format!(
                "; kept {lookalikes} as look-alikes, which have not run: see `inbox list --lookalikes`"
            );
        }
        self.acting.report(format, recovery, &sentence)
    }

    /// A production key may vouch for what was sent to a sandbox, but never the other way round.
    async fn reverify(
        &self,
        operator: &Operator,
        provider: &Provider,
        filter: &Filter,
    ) -> Result<Vec<Reverified>> {
        let mut environments = vec![provider.scope().environment(), Environment::Sandbox];
        environments.dedup();
        environments.retain(|environment| {
            self.filter
                .environment
                .is_none_or(|only| only == *environment)
        });
        let mut outcomes = Vec::new();
        for environment in environments {
            let call = operator.reverify(&provider.clone().environment(environment), filter);
            let call = if self.all_accounts {
                call.every_account()
            } else {
                call
            };
            outcomes.push(
                if self.repeats_are_safe {
                    call.repeats_are_safe()
                } else {
                    call
                }
                .await?,
            );
        }
        Ok(outcomes)
    }
}
