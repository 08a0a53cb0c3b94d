use clap::builder::{PossibleValuesParser, TypedValueParser};
use tower_webhook::Timestamp;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::{EventId, Filter, State};

use crate::input;

#[derive(clap::Args)]
#[command(next_help_heading = "Filter")]
pub(super) struct FilterFlags {
    /// The event with this id
    #[arg(long)]
    id: Option<EventId>,
    /// This provider, in every environment; afriex-sandbox is the sandbox alone
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    provider: Option<String>,
    /// This account
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
    /// Events with this name
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    event: Option<String>,
    /// Events about the transaction or other subject with this id
    #[arg(long, value_name = "ID", value_parser = input::not_empty())]
    subject: Option<String>,
    /// Jobs in this state
    #[arg(long, value_parser = states())]
    state: Option<State>,
    /// Received at or after this: a time, a date, or a time ago such as 2h
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    since: Option<Timestamp>,
    /// Received before this
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    until: Option<Timestamp>,
    /// Bodies that hold exactly this text
    #[arg(long, value_name = "TEXT", value_parser = input::not_empty())]
    contains: Option<String>,
}

fn states() -> impl TypedValueParser<Value = State> {
    PossibleValuesParser::new(State::ALL.iter().map(|state| state.as_str())).try_map(|name| name.parse::<State>())
}

/// The name under which a preset's events are stored, and its environment if the preset names one.
pub(super) fn stored_as(preset: &str) -> (&str, Option<Environment>) {
    if preset == "afriex-sandbox" { ("afriex", Some(Environment::Sandbox)) } else { (preset, None) }
}

impl FilterFlags {
    pub(super) fn build(&self) -> Filter {
        let (provider, environment) = self.provider.as_deref().map(stored_as).unzip();
        let filter = self.id.into_iter().fold(Filter::new(), Filter::id);
        let filter = provider.into_iter().fold(filter, Filter::provider);
        let filter = environment.flatten().into_iter().fold(filter, Filter::environment);
        let filter = self.account.iter().fold(filter, Filter::account);
        let filter = self.event.iter().fold(filter, Filter::event);
        let filter = self.subject.iter().fold(filter, Filter::subject);
        let filter = self.state.into_iter().fold(filter, Filter::state);
        let filter = self.since.into_iter().fold(filter, Filter::since);
        let filter = self.until.into_iter().fold(filter, Filter::until);
        self.contains.iter().fold(filter, Filter::contains)
    }
}
