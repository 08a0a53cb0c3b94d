//! `inbox`: the calls that look into an inbox and mend it.

mod change;
mod consumers;
mod events;
mod figures;
mod filter;
mod refusals;
mod status;
mod watches;

use serde_json::json;
use tower_webhook::inbox::{Dialect, Inbox};

use self::change::{Change, Selection};
use super::shared::database::{Database, NamedDatabase};
use crate::failure::{Blame, Result};
use crate::output::{self, Format};

/// Looks into an inbox, and mends, exports and cleans it
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook inbox list --state dead --inbox sqlite://webhooks.db"
)]
pub(crate) struct InboxCommand {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    database: Database,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Subcommand)]
enum Action {
    Status(status::Status),
    Mute(status::Mute),
    /// Ends a concern's mute
    #[command(after_help = "Example:\n  tower-webhook inbox unmute 3f2a9c41d07e")]
    Unmute(status::Chosen),
    Stats(figures::Stats),
    Accounts(figures::Accounts),
    Counts(figures::Counts),
    Errors(figures::Errors),
    List(events::List),
    Show(events::Show),
    Export(events::Export),
    Forward(events::ForwardOne),
    /// Runs dead, parked and backing-off jobs again
    #[command(after_help = "Example:\n  tower-webhook inbox retry --state parked")]
    Retry {
        /// Run done and dismissed jobs again too; what they do outside `once` then happens twice
        #[arg(long)]
        including_done: bool,
        #[command(flatten)]
        selection: Selection,
    },
    /// Gives a consumer the events that it has no job for
    ///
    /// It gets those that it now subscribes to. A provider, environment, account or event that the
    /// filter names is given although it does not, and so is any event named by --id.
    #[command(
        after_help = "Example:\n  tower-webhook inbox replay --consumer ledger --since 2d --dry-run"
    )]
    Replay(Selection),
    /// Gives up dead and parked jobs; `list --state dismissed` says who did, and why
    #[command(
        after_help = "Example:\n  tower-webhook inbox dismiss --id 41 --reason 'booked by hand'"
    )]
    Dismiss(Selection),
    /// Erases finished events' bodies, errors and look-alikes, and matching refusals; for a
    /// customer, use `erase`
    #[command(after_help = "Example:\n  tower-webhook inbox redact --reference order-77")]
    Redact(Selection),
    /// Removes finished events' bodies, and matching refusals, to free space; their keys stay
    #[command(after_help = "Example:\n  tower-webhook inbox purge --until 90d")]
    Purge(Selection),
    Erase(change::Erase),
    Release(change::Release),
    Refusals(refusals::Refusals),
    Reverify(refusals::Reverify),
    Watches(watches::Watches),
    Consumers(consumers::Consumers),
    /// Holds jobs back on every replica; events are still stored
    #[command(
        after_help = "Example:\n  tower-webhook inbox pause --consumer receipts --account m1"
    )]
    Pause(consumers::PauseFlags),
    /// Ends the pause that was made with the same flags
    #[command(
        after_help = "Example:\n  tower-webhook inbox resume --consumer receipts --account m1"
    )]
    Resume(consumers::PauseFlags),
    Pauses(consumers::Pauses),
    Actions(change::Actions),
    /// Prints the SQL that makes the tables, without connecting
    #[command(
        after_help = "Example:\n  tower-webhook inbox schema --inbox postgres:// | psql shop"
    )]
    Schema {
        /// Connect, and print only what this database lacks, with the grants that its roles need
        #[arg(long)]
        missing: bool,
    },
    /// Makes or upgrades the tables
    #[command(after_help = "Example:\n  tower-webhook inbox migrate --inbox sqlite://webhooks.db")]
    Migrate {
        /// Only print what it would run
        #[arg(long)]
        dry_run: bool,
    },
}

impl InboxCommand {
    pub(crate) async fn run(self) -> Result {
        let named = self.database.required()?;
        let url = &named.url;
        let inbox = match &self.action {
            Action::Schema { missing: false } => {
                return output::line(
                    Dialect::from_url(url)
                        .blame(named.source())?
                        .schema()
                        .trim_end(),
                );
            }
            Action::Schema { missing: true } | Action::Migrate { dry_run: true } => {
                let missing = Inbox::builder()
                    .missing_schema(url)
                    .await
                    .blame(named.source())?;
                return output::line(if missing.is_empty() {
                    "-- Nothing is missing."
                } else {
                    missing.trim_end()
                });
            }
            Action::Retry { selection, .. }
            | Action::Dismiss(selection)
            | Action::Redact(selection)
            | Action::Purge(selection) => selection
                .check()
                .map(|()| Inbox::builder().existing_only())?,
            Action::Replay(selection) => selection
                .check_for_replay()
                .map(|()| Inbox::builder().existing_only())?,
            Action::Migrate { .. } => Inbox::builder(),
            _ => Inbox::builder().existing_only(),
        };
        let inbox = inbox.connect(url).await.blame(named.source())?;
        let result = self.action.run(&inbox, &named, self.format).await;
        inbox.close().await;
        result
    }
}

impl Action {
    async fn run(&self, inbox: &Inbox, database: &NamedDatabase, format: Format) -> Result {
        match self {
            Self::Status(status) => status.run(inbox, database, format).await,
            Self::Mute(mute) => mute.run(inbox, format).await,
            Self::Unmute(chosen) => chosen.unmute(inbox, format).await,
            Self::Stats(stats) => stats.run(inbox, format).await,
            Self::Accounts(accounts) => accounts.run(inbox, format).await,
            Self::Counts(counts) => counts.run(inbox, format).await,
            Self::Errors(errors) => errors.run(inbox, format).await,
            Self::List(list) => list.run(inbox, format).await,
            Self::Show(show) => show.run(inbox, format).await,
            Self::Export(export) => export.run(inbox).await,
            Self::Forward(forward) => forward.run(inbox, format).await,
            Self::Retry {
                including_done: false,
                selection,
            } => selection.run(Change::Retry, inbox, format).await,
            Self::Retry { selection, .. } => {
                selection
                    .run(Change::RetryIncludingDone, inbox, format)
                    .await
            }
            Self::Replay(selection) => selection.run(Change::Replay, inbox, format).await,
            Self::Dismiss(selection) => selection.run(Change::Dismiss, inbox, format).await,
            Self::Redact(selection) => selection.run(Change::Redact, inbox, format).await,
            Self::Purge(selection) => selection.run(Change::Purge, inbox, format).await,
            Self::Erase(erase) => erase.run(inbox, format).await,
            Self::Release(release) => release.run(inbox, format).await,
            Self::Refusals(refusals) => refusals.run(inbox, format).await,
            Self::Reverify(reverify) => reverify.run(inbox, format).await,
            Self::Watches(watches) => watches.run(inbox, format).await,
            Self::Consumers(consumers) => consumers.run(inbox, format).await,
            Self::Pause(flags) => flags.pause(inbox, format).await,
            Self::Resume(flags) => flags.resume(inbox, format).await,
            Self::Pauses(pauses) => pauses.run(inbox, format).await,
            Self::Actions(actions) => actions.run(inbox, format).await,
            Self::Schema { .. } | Self::Migrate { .. } if format.json => {
                output::json(&json!({"up_to_date": true}))
            }
            Self::Schema { .. } | Self::Migrate { .. } => {
                output::line("the inbox's tables are up to date")
            }
        }
    }
}
