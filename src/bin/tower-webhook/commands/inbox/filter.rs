//! The flags that choose events.

use tower_webhook::Timestamp;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::{ErrorGroupId, EventId, Filter, Inbox, Origin, State};

use crate::config::definition::stored_as;
use crate::failure::Result;
use crate::input;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Filter")]
pub(super) struct FilterFlags {
    /// The events with these ids; repeat it, or use commas
    #[arg(long, value_delimiter = ',')]
    id: Vec<EventId>,
    /// This provider, in every environment; a preset such as afriex-sandbox is the sandbox alone
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    provider: Option<String>,
    /// Refusals from before a provider was chosen
    #[arg(long, conflicts_with = "provider")]
    no_provider: bool,
    #[command(flatten)]
    pub(super) others: OtherFlags,
}

/// All but those that `reverify` has for another purpose.
#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Filter")]
pub(super) struct OtherFlags {
    /// This environment
    #[arg(long, value_parser = input::environments())]
    pub(super) environment: Option<Environment>,
    /// This account
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    pub(super) account: Option<String>,
    /// Those with no account
    #[arg(long, conflicts_with = "account")]
    no_account: bool,
    /// Events with this name
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    event: Option<String>,
    /// Events that came this way; change is a payment's change, which the inbox made
    #[arg(long, value_parser = input::one_of(ORIGINS, Origin::as_str))]
    origin: Option<Origin>,
    /// Events about the transaction or other subject with this id
    #[arg(long, value_name = "ID", value_parser = input::not_empty())]
    subject: Option<String>,
    /// The payment with this reference of yours, with its refunds and disputes
    #[arg(long, value_name = "TEXT", value_parser = input::not_empty())]
    reference: Option<String>,
    #[command(flatten)]
    pub(super) consumer: ConsumerFlags,
    /// Events with a job in this state; done means all its jobs, and unrouted that it has none
    #[arg(long, value_parser = input::one_of(State::ALL, State::as_str))]
    state: Option<State>,
    /// Unfinished jobs that have failed
    #[arg(long)]
    failing: bool,
    /// Those of them that are still being tried
    #[arg(long)]
    retrying: bool,
    /// Those of them that last failed at or after this, whenever they came
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    failed_since: Option<Timestamp>,
    /// Those of them that last failed before this
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    failed_until: Option<Timestamp>,
    /// Unfinished jobs whose last error is in this group of `inbox errors`
    #[arg(long, value_name = "GROUP")]
    error_group: Option<ErrorGroupId>,
    /// Events with a look-alike that has not been released
    #[arg(long)]
    lookalikes: bool,
    /// Events that no consumer took, although they report money or are test events
    #[arg(long)]
    overlooked: bool,
    /// Received at or after this: a time, a date, today, or a time ago such as 2h
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    pub(super) since: Option<Timestamp>,
    /// Received before this
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    until: Option<Timestamp>,
    /// Events that came before the one with this id, for a list's next page
    #[arg(long, value_name = "ID")]
    before: Option<EventId>,
    /// Bodies, errors and look-alikes that hold exactly this text
    #[arg(long, value_name = "TEXT", value_parser = input::not_empty())]
    contains: Option<String>,
}

#[derive(clap::Args, Clone)]
pub(super) struct ConsumerFlags {
    /// This consumer's jobs [default: every consumer's; to retry, dismiss or replay, the default
    /// consumer's]
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    consumer: Option<String>,
    /// The default consumer's jobs
    #[arg(long, conflicts_with = "consumer")]
    default_consumer: bool,
}

impl ConsumerFlags {
    /// As the inbox takes it: empty for the default consumer.
    pub(super) fn name(&self) -> Option<&str> {
        self.consumer
            .as_deref()
            .or(self.default_consumer.then_some(""))
    }
}

const ORIGINS: &[Origin] = &[
    Origin::Webhook,
    Origin::Poll,
    Origin::Backfill,
    Origin::Application,
    Origin::Confirmation,
    Origin::Change,
];

impl FilterFlags {
    /// The filter with the inbox's own names for those that were typed.
    pub(super) async fn resolve(&self, inbox: &Inbox) -> Result<Filter> {
        Ok(inbox.resolve(self.build()).await?)
    }

    /// Makes --since and --until mean the time of failure.
    pub(super) fn by_time_of_failure(&self) -> Self {
        let mut flags = self.clone();
        flags.others.failed_since = flags.others.since.take().max(self.others.failed_since);
        flags.others.failed_until = flags
            .others
            .until
            .take()
            .into_iter()
            .chain(self.others.failed_until)
            .min();
        flags
    }

    pub(super) fn build(&self) -> Filter {
        let (provider, environment) = self.provider.as_deref().map(stored_as).unzip();
        let filter = provider
            .or(self.no_provider.then_some(""))
            .into_iter()
            .fold(self.others.build(), Filter::provider);
        match (environment.flatten(), self.others.environment) {
            (Some(implied), Some(named)) if implied != named => filter.ids([]),
            (implied, _) if self.id.is_empty() => {
                implied.into_iter().fold(filter, Filter::environment)
            }
            (implied, _) => implied
                .into_iter()
                .fold(filter, Filter::environment)
                .ids(self.id.iter().copied()),
        }
    }
}

impl OtherFlags {
    pub(super) fn build(&self) -> Filter {
        let filter = self
            .environment
            .into_iter()
            .fold(Filter::new(), Filter::environment);
        let filter = self
            .account
            .as_deref()
            .or(self.no_account.then_some(""))
            .into_iter()
            .fold(filter, Filter::account);
        let filter = self.event.iter().fold(filter, Filter::event);
        let filter = self.origin.into_iter().fold(filter, Filter::origin);
        let filter = self.subject.iter().fold(filter, Filter::subject);
        let filter = self.reference.iter().fold(filter, Filter::reference);
        let filter = self
            .consumer
            .name()
            .into_iter()
            .fold(filter, Filter::consumer);
        let filter = self.state.into_iter().fold(filter, Filter::state);
        let filter = if self.failing {
            filter.failing()
        } else {
            filter
        };
        let filter = if self.retrying {
            filter.retrying()
        } else {
            filter
        };
        let filter = self
            .failed_since
            .into_iter()
            .fold(filter, Filter::failed_since);
        let filter = self
            .failed_until
            .into_iter()
            .fold(filter, Filter::failed_until);
        let filter = self
            .error_group
            .into_iter()
            .fold(filter, Filter::error_group);
        let filter = if self.lookalikes {
            filter.with_lookalikes()
        } else {
            filter
        };
        let filter = if self.overlooked {
            filter.overlooked()
        } else {
            filter
        };
        let filter = self.since.into_iter().fold(filter, Filter::since);
        let filter = self.until.into_iter().fold(filter, Filter::until);
        let filter = self.before.into_iter().fold(filter, Filter::before);
        self.contains.iter().fold(filter, Filter::contains)
    }
}
