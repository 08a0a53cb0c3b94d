use std::io::IsTerminal;
use std::time::Duration;

use serde_json::json;
use tower_webhook::inbox::{Inbox, Record, State};

use super::consumers;
use super::filter::FilterFlags;
use crate::failure::Result;
use crate::input;
use crate::output::{self, Format};

pub(super) const LISTED: [&str; 12] = [
    "id",
    "received_at",
    "provider",
    "account",
    "event",
    "subject",
    "state",
    "origin",
    "attempts",
    "finality",
    "occurred_at",
    "consumer",
];
const SEARCH_ON_A_TERMINAL: Duration = Duration::from_secs(10);

/// Lists events, newest first
///
/// Each has the state of its most pressing job, so it is done only if every consumer has finished with it.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook inbox list --provider afriex --since 2h --contains payout-41")]
pub(super) struct List {
    /// The most events to list
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: usize,
    /// Show each job's last error
    #[arg(long)]
    errors: bool,
    /// Stop searching after this long, and say how to go on [default: 10s on a terminal, or else never]
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    filter: FilterFlags,
}

impl List {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let is_watched = std::io::stdout().is_terminal();
        let time = self.timeout.unwrap_or(if is_watched { SEARCH_ON_A_TERMINAL } else { Duration::MAX });
        let page = inbox.search(&self.filter.build(), self.limit, time).await?;
        let shown = |record: &Record| {
            let mut event = json!(record);
            if !format.json {
                event["consumer"] = consumer_label(record).into();
                event["last_error"] = record.last_error().map(output::shortened).into();
                // Only for a person: a script that cuts out this column knows only the states of `--state`.
                if is_watched && record.is_dismissed() {
                    event["state"] = "dismissed".into();
                }
            }
            event
        };
        let columns: Vec<_> = LISTED.into_iter().chain(self.errors.then_some("last_error")).collect();
        output::objects(&page.records().iter().map(shown).collect::<Vec<_>>(), &columns, format)?;
        match page.next().zip(page.searched_back_to()) {
            Some((next, _)) if page.records().len() == self.limit => output::note(format_args!(
                "there are more than these {}; raise --limit, or add --before {next} for the next page",
                self.limit
            )),
            Some((next, time)) => {
                output::note(format_args!("searched back to {time:.0}; add --before {next} to go on"))
            }
            None => {}
        }
        Ok(())
    }
}

/// `None` if the event has no job.
pub(super) fn consumer_label(record: &Record) -> Option<&str> {
    (record.state() != State::Unrouted).then(|| consumers::label(record.consumer()))
}
