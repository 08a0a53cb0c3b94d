//! The calls that compare payments with their provider's.

use serde_json::json;
use tower_webhook::inbox::{Inbox, StoredComparison};

use super::filter::{ScopeFlags, doubt_about};
use crate::commands::shared::api::ListFlags;
use crate::commands::shared::findings::{self, Findings, Layout};
use crate::failure::{Blame, Failure, Result};
use crate::output::{self, Format};

/// Compares a span's payments with the provider's list, and changes nothing
///
/// It prints each payment that differs, and the totals of both sides. It exits 1 if any differs, or
/// if it could not compare them all. `backfill` mends what can be mended.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  tower-webhook payments reconcile --provider stripe --since 2026-03-01 --until 2026-04-01 --format csv > march.csv")]
pub(super) struct Reconcile {
    #[command(flatten)]
    list: ListFlags,
    /// jsonl is the same as --json; csv is for spreadsheets [default: table]
    #[arg(long)]
    format: Option<Layout>,
}

impl Reconcile {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let layout = match (self.format, format.json) {
            (None | Some(Layout::Jsonl), true) => Layout::Jsonl,
            (Some(_), true) => return Err("it contradicts --json").blame("--format"),
            (layout, false) => layout.unwrap_or(Layout::Table),
        };
        let span = self.list.span()?;
        let client = self.list.client("the sandbox's payments are compared")?;
        if let Some(doubt) = doubt_about(inbox, &self.list.scope()).await? {
            output::note(format_args!(
                "note: {doubt}, so every payment will be missing here; is --account right?"
            ));
        }
        let mut findings = Findings::new(layout);
        let compare = client.compare(inbox, span).on_progress(findings.progress());
        let result = compare
            .on_difference(|discrepancy| findings.add(discrepancy))
            .run()
            .await;

        let written = findings.finish(result.as_ref().ok());
        let found = result.map_err(|error| self.list.api.failure(error))?;
        if layout == Layout::Csv {
            output::note(findings::conclusion(&found));
        }
        let conclude = |()| {
            if layout == Layout::Table {
                output::line(findings::conclusion(&found))
            } else {
                Ok(())
            }
        };
        findings::verdict(&found, written.and_then(conclude))
    }
}

/// Shows each account's last daily comparison with its provider
///
/// `serve` makes one for each source with `reconcile = true` in its `poll`. This exits 1 if one
/// failed or found a difference, or if there is none.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook payments comparisons --config webhooks.toml")]
pub(super) struct Comparisons {
    #[command(flatten)]
    scope: ScopeFlags,
}

impl Comparisons {
    pub(super) async fn run(&mut self, inbox: &Inbox, format: Format) -> Result {
        let stored = inbox.comparisons().await?;
        // An account can be compared although nothing has come from it, and then the inbox does not
        // know its name.
        if self.chosen(&stored)?.is_empty() {
            self.scope.resolve(inbox).await?;
        }
        let all = self.chosen(&stored)?;
        if all.is_empty() {
            return Err(Failure::failed(
                "no daily comparison has ended; a source needs `reconcile = true` in its `poll`",
            ));
        }
        for stored in &all {
            if format.json {
                output::json(&json!(stored))
            } else {
                show(stored)
            }?;
        }
        if all.into_iter().any(StoredComparison::needs_attention) {
            Err(Failure::Negative)
        } else {
            Ok(())
        }
    }

    fn chosen<'a>(&self, all: &'a [StoredComparison]) -> Result<Vec<&'a StoredComparison>> {
        let mut chosen = Vec::new();
        for stored in all {
            chosen.extend(self.scope.covers(stored.scope())?.then_some(stored));
        }
        Ok(chosen)
    }
}

fn show(stored: &StoredComparison) -> Result {
    let (scope, span) = (stored.scope(), stored.span());
    let outcome = stored.comparison().map(findings::conclusion);
    let outcome =
        outcome.unwrap_or_else(|| format!("failed: {}", stored.error().unwrap_or_default()));
    output::line(output::escaped(&format!(
        "{scope}, from {:.0} to {:.0}: {outcome}",
        span.start, span.end
    )))?;
    let mut findings = Findings::new(Layout::Table);
    stored
        .comparison()
        .into_iter()
        .flat_map(|found| found.first_differences())
        .for_each(|one| findings.add(one));
    findings.finish(stored.comparison())
}
