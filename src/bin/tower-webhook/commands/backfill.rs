//! `backfill`: fills a gap from a provider's API.

use tower_webhook::inbox::{Dialect, Error, ErrorKind, Inbox};
use tower_webhook::providers::api::BackfillProgress;

use super::shared::api::ListFlags;
use super::shared::database::Database;
use super::shared::findings::{self, Findings, Layout};
use crate::failure::{Blame, Result};
use crate::output;

/// Fetches a span of transactions from the provider's API into the inbox, after an outage
///
/// It stores what is missing, takes the API's word where a payment differs, and lists what still
/// differs. It exits 1 if anything does. It is safe to run again.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook backfill --provider afriex --since 36h --inbox sqlite://webhooks.db"
)]
pub(crate) struct Backfill {
    #[command(flatten)]
    list: ListFlags,
    #[command(flatten)]
    database: Database,
    /// Go on although the inbox has events of other accounts and none of this one
    #[arg(long)]
    new_account: bool,
    /// Only say how many events it would store
    #[arg(long)]
    dry_run: bool,
}

impl Backfill {
    pub(crate) async fn run(self) -> Result {
        let span = self.list.span()?;
        let client = self.list.client("the events are stored as the sandbox's")?;
        let (inbox, mut findings) = (self.inbox().await?, Findings::new(Layout::Table));
        let backfill = client
            .backfill(&inbox, span)
            .on_progress(findings.progress());
        let backfill = backfill.on_difference(|discrepancy| findings.add(discrepancy));
        let backfill = if self.dry_run {
            backfill.dry_run()
        } else {
            backfill
        };
        let result = if self.new_account {
            backfill.allow_new_account()
        } else {
            backfill
        }
        .run()
        .await;
        inbox.close().await;

        let written = findings.finish(None);
        let done = result.map_err(|error| self.list.api.failure(error))?;
        let written = written.and_then(|()| self.sum_up(&done));
        match done.comparison() {
            Some(found) => findings::verdict(found, written),
            None => written,
        }
    }

    async fn inbox(&self) -> Result<Inbox> {
        let named = self.database.required()?;
        let inbox = match Inbox::builder().existing_only().connect(&named.url).await {
            Ok(inbox) => inbox,
            // A mistyped path must not pass for a gap that has been filled, so making the tables is
            // said.
            Err(error) if !self.dry_run && has_no_inbox(&named.url, &error).await => {
                let inbox = Inbox::connect(&named.url).await.blame(named.source())?;
                output::note("note: --inbox named no inbox, so its tables were made");
                inbox
            }
            Err(error) => return Err(error).blame(named.source()),
        };
        if named.is_from_environment {
            output::note(format_args!("events are stored in the inbox {named}"));
        }
        Ok(inbox)
    }

    fn sum_up(&self, done: &BackfillProgress) -> Result {
        let stored = if self.dry_run {
            "and would have stored"
        } else {
            "stored"
        };
        output::line(format_args!(
            "read {} transactions, {stored} {} new events",
            done.read(),
            done.stored()
        ))?;
        match done.comparison() {
            Some(found) if done.has_payments() => output::line(findings::conclusion(found)),
            Some(found) if !found.agrees() => output::line(format_args!(
                "{}; only stored events were compared, and none was corrected, as no consumer of payments reads them",
                findings::conclusion(found)
            )),
            _ => Ok(()),
        }
    }
}

/// An older release's tables do not count. Migrating them stops that release, and cannot be undone.
async fn has_no_inbox(url: &str, error: &Error) -> bool {
    match (error.kind(), Dialect::from_url(url)) {
        (ErrorKind::Config, _) => true,
        (ErrorKind::SchemaOutdated, Ok(dialect)) => {
            let missing = Inbox::builder().missing_schema(url).await;
            missing.is_ok_and(|missing| missing == dialect.schema())
        }
        _ => false,
    }
}
