use std::time::Duration;

use serde_json::{Value, json};
use tower_webhook::inbox::{Filter, Inbox, ProviderStats, State};

use super::filter::ConsumerFlags;
use crate::definition::stored_as;
use crate::failure::{Failure, Result};
use crate::input;
use crate::output::{self, Format};

/// Counts jobs by provider and state, and says how long each provider has been silent
#[derive(clap::Args)]
#[command(after_help = "Example, as a health check:\n  tower-webhook inbox stats --provider afriex --max-silence 30m")]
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
        let wanted = self.provider.as_deref().map(|name| names.provider(stored_as(name).0)).transpose()?;
        let stats = match self.consumer.name() {
            Some(name) => inbox.consumer_stats(&names.consumer(name)?).await?,
            None => inbox.stats().await?,
        };
        let providers: Vec<_> =
            stats.providers().filter(|stats| wanted.as_ref().is_none_or(|name| name == stats.name())).collect();

        let states = State::ALL.iter().map(|state| state.as_str());
        let columns = ["provider"].into_iter().chain(states).chain(["oldest_waiting", "overdue_watches", "silence"]);
        let rows: Vec<_> = providers.iter().map(|stats| describe(stats, format)).collect();
        let shown = output::objects(&rows, &columns.collect::<Vec<_>>(), format);
        self.max_silence.map_or(Ok(()), |longest| check_silence(&providers, longest)).and(shown)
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
        Some(silence) if silence > longest => {
            Some(format!("{} has been silent for {}", stats.name(), output::span(silence)))
        }
        // A provider whose events are only enqueued by the application is never heard from.
        None if stats.watches() > 0 => Some(format!("{} has never been heard from", stats.name())),
        _ => None,
    };
    let mut complaints: Vec<_> = providers.iter().filter_map(complaint).collect();
    if complaints.is_empty() && providers.iter().all(|stats| stats.silence().is_none()) {
        complaints.push("no webhook has ever been received".to_owned());
    }
    if complaints.is_empty() { Ok(()) } else { Err(Failure::failed(complaints.join("; "))) }
}
