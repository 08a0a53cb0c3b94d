//! The figures: `stats`, `accounts`, `counts` and `errors`.

use std::time::Duration;

use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::inbox::{
    AccountHealth, Activity, ErrorGroup, Filter, Inbox, ProviderStats, Resolution, State,
};

use super::filter::{ConsumerFlags, FilterFlags};
use crate::config::definition::stored_as;
use crate::failure::{Failure, Result};
use crate::input;
use crate::output::{self, Format};

/// Counts jobs by provider and state, and says how long each provider has been silent
#[derive(clap::Args)]
#[command(
    after_help = "Example, as a health check:\n  tower-webhook inbox stats --provider afriex --max-silence 30m"
)]
pub(super) struct Stats {
    /// Exit with 1 if a provider has sent nothing for this long, or if none ever has
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    max_silence: Option<Duration>,
    /// Only this provider, over all its environments
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    #[command(flatten)]
    consumer: ConsumerFlags,
}

impl Stats {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let names = inbox.names(&Filter::new()).await?;
        let wanted = self
            .provider
            .as_deref()
            .map(|name| names.provider(stored_as(name).0))
            .transpose()?;
        let stats = match self.consumer.name() {
            Some(name) => inbox.consumer_stats(&names.consumer(name)?).await?,
            None => inbox.stats().await?,
        };
        let providers: Vec<_> = stats
            .providers()
            .filter(|stats| wanted.as_ref().is_none_or(|name| name == stats.name()))
            .collect();

        let states = State::ALL.iter().map(|state| state.as_str());
        let columns = ["provider"].into_iter().chain(states).chain([
            "oldest_waiting",
            "overdue_watches",
            "silence",
        ]);
        let rows: Vec<_> = providers
            .iter()
            .map(|stats| describe(stats, format))
            .collect();
        let shown = output::objects(&rows, &columns.collect::<Vec<_>>(), format);
        self.max_silence
            .map_or(Ok(()), |longest| check_silence(&providers, longest))
            .and(shown)
    }
}

fn describe(stats: &ProviderStats, format: Format) -> Value {
    let mut row = json!(stats);
    if !format.json {
        row["oldest_waiting"] = stats.oldest_waiting().map(output::span).into();
        row["silence"] = stats.silence().map(output::span).into();
    }
    row
}

fn check_silence(providers: &[&ProviderStats], longest: Duration) -> Result {
    let complaint = |stats: &&ProviderStats| match stats.silence() {
        Some(silence) if silence > longest => Some(format!(
            "{} has been silent for {}",
            stats.name(),
            output::span(silence)
        )),
        // A provider whose events are only enqueued by the application is never heard from.
        None if stats.watches() > 0 => Some(format!("{} has never been heard from", stats.name())),
        _ => None,
    };
    let mut complaints: Vec<_> = providers.iter().filter_map(complaint).collect();
    if complaints.is_empty() && providers.iter().all(|stats| stats.silence().is_none()) {
        complaints.push("no webhook has ever been received".to_owned());
    }
    if complaints.is_empty() {
        Ok(())
    } else {
        Err(Failure::failed(complaints.join("; ")))
    }
}

const SHOWN: [Activity; 6] = [
    Activity::Received,
    Activity::Duplicate,
    Activity::Lookalike,
    Activity::Refused,
    Activity::Failed,
    Activity::Dead,
];

/// Shows each account's last day, with those first whose latest request was refused
#[derive(clap::Args)]
#[command(
    after_help = "Example, as a health check:\n  tower-webhook inbox accounts --account m1 --max-silence 6h"
)]
pub(super) struct Accounts {
    /// Exit with 1 if one of them has sent nothing authentic for this long, or if there is none
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    max_silence: Option<Duration>,
    #[command(flatten)]
    filter: FilterFlags,
}

impl Accounts {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let mut accounts = inbox.accounts(&self.filter.resolve(inbox).await?).await?;
        accounts.sort_by_key(|account| !account.is_being_refused());
        let columns = [
            "provider",
            "environment",
            "account",
            "being_refused",
            "last_heard",
            "last_refused",
        ];
        let columns: Vec<_> = columns
            .into_iter()
            .chain(SHOWN.map(Activity::as_str))
            .collect();
        let shown = output::objects(&accounts, &columns, format);
        let Some(longest) = self.max_silence else {
            return shown;
        };
        let is_silent =
            |account: &&AccountHealth| account.silence().is_none_or(|silence| silence > longest);
        match accounts
            .iter()
            .filter(is_silent)
            .map(|account| account.scope().to_string())
            .collect::<Vec<_>>()
        {
            _ if accounts.is_empty() => {
                Err(Failure::failed("no such account has ever been heard from"))
            }
            silent if silent.is_empty() => shown,
            silent => Err(Failure::failed(format_args!(
                "silent for over {}: {}",
                output::span(longest),
                silent.join("; ")
            ))),
        }
    }
}

/// Counts what happened in each hour or minute, by default over the last day
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook inbox counts --provider paystack --since 1h --by-minute"
)]
pub(super) struct Counts {
    /// Count by the minute; those counts are kept for two days
    #[arg(long)]
    by_minute: bool,
    #[command(flatten)]
    filter: FilterFlags,
}

impl Counts {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let since = self
            .filter
            .others
            .since
            .unwrap_or(Timestamp::now() - Duration::from_hours(24));
        let resolution = if self.by_minute {
            Resolution::Minute
        } else {
            Resolution::Hour
        };
        let counts = inbox
            .counts(&self.filter.resolve(inbox).await?.since(since), resolution)
            .await?;
        output::objects(
            &counts,
            &[
                "at",
                "provider",
                "environment",
                "account",
                "activity",
                "count",
            ],
            format,
        )
    }
}

/// Groups the unfinished jobs that have failed by their errors and answers, largest first
///
/// Here --since and --until mean the time of failure.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook inbox errors\n  tower-webhook inbox retry --error-group 3fa1c09b77e2"
)]
pub(super) struct Errors {
    /// How many of the newest failures to group
    #[arg(long, value_name = "N", default_value_t = 2000)]
    limit: usize,
    #[command(flatten)]
    filter: FilterFlags,
}

impl Errors {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let errors = inbox
            .errors(
                &self.filter.by_time_of_failure().resolve(inbox).await?,
                self.limit,
            )
            .await?;
        let describe = |group: &ErrorGroup| {
            let mut object = json!(group);
            if !format.json {
                object["error"] = output::shortened(group.pattern()).into();
                if group.is_capped() {
                    object["count"] = format!("{}+", group.total()).into();
                }
                if !group.is_first_known() {
                    object["first"] =
                        format!("{} or earlier", output::cell(&object["first"])).into();
                }
            }
            object
        };
        let columns = [
            "group",
            "count",
            "waiting",
            "dead",
            "parked",
            "first",
            "first_event",
            "last",
            "example",
            "error",
        ];
        output::objects(
            &errors.groups().iter().map(describe).collect::<Vec<_>>(),
            &columns,
            format,
        )?;
        if !errors.is_complete() {
            output::note(format_args!(
                "these are only the newest {} failures; raise --limit",
                self.limit
            ));
        }
        Ok(())
    }
}
