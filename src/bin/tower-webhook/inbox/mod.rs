mod filter;
mod records;
mod stats;

use serde_json::json;
use tower_webhook::inbox::{Changed, Dialect, EventId, Inbox};

use self::filter::FilterFlags;
use crate::failure::{Blame, Failure, Result};
use crate::input::Database;
use crate::output::{self, Format};

/// Looks into an inbox, and retries, redacts and purges its events
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook inbox list --state dead --inbox sqlite://webhooks.db")]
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
    Stats(stats::Stats),
    /// Lists events, newest first
    #[command(after_help = "Example:\n  tower-webhook inbox list --provider afriex --since 2h --contains payout-41")]
    List {
        /// The most events to list
        #[arg(long, value_name = "N", default_value_t = 50)]
        limit: usize,
        #[command(flatten)]
        filter: FilterFlags,
    },
    /// Shows one event, with its body and last error
    #[command(after_help = "Example:\n  tower-webhook inbox show 41 --raw > body.json")]
    Show {
        /// The event's id
        id: EventId,
        /// Print only the body, byte for byte
        #[arg(long)]
        raw: bool,
    },
    /// Runs dead, parked and backing-off jobs again
    #[command(after_help = "Example:\n  tower-webhook inbox retry --state parked")]
    Retry {
        /// Run done jobs again too; what they do outside `once` then happens twice
        #[arg(long)]
        including_done: bool,
        #[command(flatten)]
        filter: FilterFlags,
    },
    /// Marks dead and parked jobs as done, without running them
    #[command(after_help = "Example:\n  tower-webhook inbox dismiss --id 41")]
    Dismiss(FilterFlags),
    /// Erases the bodies and errors of done events, for an erasure request
    #[command(after_help = "Example:\n  tower-webhook inbox redact --contains ada@example.com")]
    Redact(FilterFlags),
    /// Removes the bodies of done events to free space; their keys stay
    #[command(after_help = "Example:\n  tower-webhook inbox purge --until 90d")]
    Purge(FilterFlags),
    /// Prints the SQL that makes the tables, without connecting
    #[command(after_help = "Example:\n  tower-webhook inbox schema --inbox postgres:// | psql shop")]
    Schema,
    /// Makes or upgrades the tables
    #[command(after_help = "Example:\n  tower-webhook inbox migrate --inbox sqlite://webhooks.db")]
    Migrate,
}

impl InboxCommand {
    pub(crate) async fn run(self) -> Result {
        let url = self.database.required_url()?;
        let inbox = match &self.action {
            Action::Schema => return output::line(Dialect::from_url(url).blame("--inbox")?.schema().trim_end()),
            Action::Retry { filter, .. } | Action::Dismiss(filter) | Action::Redact(filter) | Action::Purge(filter)
                if filter.build().is_empty() =>
            {
                return Err(Failure::usage("give a filter, such as --id, --state or --until, to say which events"));
            }
            Action::Migrate => Inbox::builder(),
            _ => Inbox::builder().existing_only(),
        };
        let inbox = inbox.connect(url).await.blame("--inbox")?;
        let result = self.act(&inbox).await;
        inbox.close().await;
        result
    }

    async fn act(&self, inbox: &Inbox) -> Result {
        let (verb, skipped, changed) = match &self.action {
            Action::Stats(stats) => return stats.run(inbox, self.format).await,
            Action::List { limit, filter } => return records::list(inbox, filter.build(), *limit, self.format).await,
            Action::Show { id, raw: true } => return records::show_raw(inbox, *id).await,
            Action::Show { id, raw: false } => return records::show(inbox, *id, self.format).await,
            Action::Schema | Action::Migrate if self.format.json => return output::json(&json!({"up_to_date": true})),
            Action::Schema | Action::Migrate => return output::line("the inbox's tables are up to date"),
            Action::Retry { including_done: true, filter } => {
                ("retried", "running, due already or without a body", inbox.retry_including_done(&filter.build()).await)
            }
            Action::Retry { filter, .. } => {
                ("retried", "done, running or due already", inbox.retry(&filter.build()).await)
            }
            Action::Dismiss(filter) => ("dismissed", "neither dead nor parked", inbox.dismiss(&filter.build()).await),
            Action::Redact(filter) => ("redacted", "unfinished", inbox.redact(&filter.build()).await),
            Action::Purge(filter) => ("purged", "unfinished", inbox.purge(&filter.build()).await),
        };
        self.show_change(verb, skipped, &changed.map_err(Failure::failed)?)
    }

    fn show_change(&self, verb: &str, why_skipped: &str, rows: &Changed) -> Result {
        match (self.format.json, rows.count(), rows.skipped()) {
            (true, changed, skipped) => output::json(&json!({"changed": changed, "skipped": skipped})),
            (false, changed, 0) => output::line(format_args!("{verb} {changed}")),
            (false, changed, skipped) => {
                output::line(format_args!("{verb} {changed}, skipped {skipped} ({why_skipped})"))
            }
        }
    }
}
