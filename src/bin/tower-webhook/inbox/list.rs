use std::io::IsTerminal;
use std::time::Duration;

use serde_json::json;
use tower_webhook::inbox::{Hold, Inbox, Record, State};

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
    /// The most events to list [default: 50, or with --count all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Only count them
    #[arg(long, conflicts_with = "errors")]
    count: bool,
    /// Show each job's last error, and when that was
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
        let filter = self.filter.resolve(inbox).await?;
        if self.count {
            let count = inbox.count(&filter, self.limit.unwrap_or(usize::MAX), time).await?;
            return match (format.json, count.is_capped()) {
                (true, capped) => output::json(&json!({"count": count.value(), "capped": capped})),
                (false, true) => output::line(format_args!("at least {}", count.value())),
                (false, false) => output::line(count.value()),
            };
        }
        let limit = self.limit.unwrap_or(50);
        let page = inbox.search(&filter, limit, time).await?;
        let holds = inbox.holds(if format.json { &[] } else { page.records() }).await?;
        let shown = |(index, record): (usize, &Record)| {
            let mut event = json!(record);
            if !format.json {
                event["consumer"] = consumer_label(record).into();
                event["last_error"] = record.last_error().map(output::shortened).into();
                event["held_by"] = Vec::from_iter(holds[index].iter().map(Hold::to_string)).join("; ").into();
            }
            event
        };
        let mut columns = Vec::from(LISTED);
        columns.extend(self.errors.then_some(["failed_at", "last_error"]).into_iter().flatten());
        if page.records().iter().any(Record::is_dismissed) {
            columns.extend(["dismissed_by", "dismissal_reason"]);
        }
        columns.extend(holds.iter().any(|holds| !holds.is_empty()).then_some("held_by"));
        output::objects(&page.records().iter().enumerate().map(shown).collect::<Vec<_>>(), &columns, format)?;
        match page.next().zip(page.searched_back_to()) {
            Some((next, _)) if page.records().len() == limit => output::note(format_args!(
                "there are more than these {limit}; raise --limit, or add --before {next} for the next page"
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
