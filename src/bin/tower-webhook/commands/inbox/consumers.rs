//! The calls about consumers and their pauses.

use serde_json::{Value, json};
use tower_webhook::inbox::json::{Consumer, Outcome};
use tower_webhook::inbox::{ConsumerStatus, ErrorKind, Filter, Inbox, Pause, State};

use super::filter::ConsumerFlags;
use crate::commands::shared::acting::Acting;
use crate::config::definition::stored_as;
use crate::failure::{Failure, Result};
use crate::input;
use crate::output::{self, Format, consumer_label};

const UNFINISHED: [State; 4] = [State::Waiting, State::Running, State::Dead, State::Parked];

/// Lists the consumers with their backlogs and pauses, or removes one
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook inbox consumers --remove receipts --dry-run")]
pub(super) struct Consumers {
    /// Remove this consumer with its jobs; stop its workers first
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    remove: Option<String>,
    /// Remove the default consumer with its jobs; stop its workers first
    #[arg(long, conflicts_with = "remove")]
    remove_default: bool,
    #[command(flatten)]
    acting: Acting,
}

impl Consumers {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let operator = self.acting.operator(inbox);
        if let Some(typed) = self.remove.as_deref().or(self.remove_default.then_some("")) {
            let name = &inbox.names(&Filter::new()).await?.consumer(typed)?;
            if self.acting.asks_first() {
                let unfinished = operator.clone().dry_run().remove_consumer(name).await?;
                output::confirm(
                    &format!("Remove it, and its {unfinished} unfinished jobs?"),
                    "nothing was changed",
                )?;
            }
            let unfinished = operator.remove_consumer(name).await?;
            let sentence = format!(
                "removed {}, with {unfinished} unfinished jobs",
                in_words(name)
            );
            return self
                .acting
                .report(format, Outcome::removed(unfinished), &sentence);
        }
        list(inbox, format).await
    }
}

/// A consumer's name for a sentence.
pub(super) fn in_words(name: &str) -> &str {
    match name {
        "" => "the default consumer",
        "@payments" => "@payments (which every consumer of payments runs, to read events)",
        name => name,
    }
}

async fn list(inbox: &Inbox, format: Format) -> Result {
    let (consumers, pauses) = (inbox.consumers().await?, inbox.pauses().await?);
    let columns: Vec<_> = ["name"]
        .into_iter()
        .chain(UNFINISHED.map(State::as_str))
        .chain(["lag", "last_seen", "paused"])
        .collect();
    output::objects(
        &consumers
            .iter()
            .map(|consumer| describe(consumer, &pauses, format))
            .collect::<Vec<_>>(),
        &columns,
        format,
    )?;
    for name in consumers
        .iter()
        .filter(|consumer| consumer.is_absent())
        .map(ConsumerStatus::name)
    {
        output::note(format_args!(
            "warning: nobody runs {}, so its jobs pile up; start it or remove it",
            output::escaped(in_words(name.unwrap_or_default()))
        ));
    }
    for (name, since) in consumers
        .iter()
        .filter_map(|consumer| consumer.name().zip(consumer.circuit_open_since()))
    {
        output::note(format_args!(
            "warning: the destination {} has been down since {since:.0}",
            output::escaped(name)
        ));
    }
    Ok(())
}

fn describe(consumer: &ConsumerStatus, pauses: &[Pause], format: Format) -> Value {
    let mut object = json!(Consumer::new(consumer, pauses));
    if !format.json {
        object["paused"] = output::rows(&object["pauses"], output::cell)
            .join("; ")
            .into();
        object["name"] = consumer_label(consumer.name()).into();
        object["lag"] = consumer.lag().map(output::span).into();
    }
    object
}

/// The flags that say which jobs a pause holds.
#[derive(clap::Args)]
struct PauseNames {
    #[command(flatten)]
    consumer: ConsumerFlags,
    /// Only this provider's, in every environment
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    provider: Option<String>,
    /// Only this account's
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
    /// Only those with no account
    #[arg(long, conflicts_with = "account")]
    no_account: bool,
}

impl PauseNames {
    fn as_typed(&self) -> Pause {
        self.with_provider(self.provider.as_deref())
    }

    fn with_provider(&self, provider: Option<&str>) -> Pause {
        let pause = self
            .consumer
            .name()
            .into_iter()
            .fold(Pause::all(), Pause::consumer);
        let pause = provider.into_iter().fold(pause, Pause::provider);
        self.account
            .as_deref()
            .or(self.no_account.then_some(""))
            .into_iter()
            .fold(pause, Pause::account)
    }
}

/// Lists the pauses that hold any of these jobs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook inbox pauses --consumer ledger")]
pub(super) struct Pauses {
    #[command(flatten)]
    names: PauseNames,
    /// Only the pause that was made with exactly these flags
    #[arg(long)]
    exact: bool,
}

impl Pauses {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let (mut pauses, typed) = (inbox.pauses().await?, self.names.as_typed());
        let named = if pauses.contains(&typed) {
            typed
        } else {
            let provider = self.names.provider.as_deref().map(|name| stored_as(name).0);
            inbox
                .resolve_pause(self.names.with_provider(provider))
                .await?
        };
        pauses.retain(|pause| {
            if self.exact {
                *pause == named
            } else {
                pause.overlaps(&named)
            }
        });
        pauses.iter().try_for_each(|pause| {
            if !format.json {
                return output::line(format_args!("paused {pause}"));
            }
            let provider = pause.only_provider();
            let account = pause.only_account();
            let consumer = pause.only_consumer();
            output::json(&json!({"provider": provider, "account": account, "consumer": consumer}))
        })
    }
}

#[derive(clap::Args)]
pub(super) struct PauseFlags {
    #[command(flatten)]
    names: PauseNames,
    /// Take the provider and account exactly as they are typed, although the inbox does not know
    /// them yet
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    acting: Acting,
}

impl PauseFlags {
    pub(super) async fn pause(&self, inbox: &Inbox, format: Format) -> Result {
        let pause = self.resolve(inbox).await?;
        let has_changed = self.acting.operator(inbox).pause(&pause).await?;
        let sentence = if has_changed {
            format!("paused {pause}")
        } else {
            format!("changed nothing: paused already ({pause})")
        };
        self.acting
            .report(format, Outcome::from(has_changed), &sentence)
    }

    pub(super) async fn resume(&self, inbox: &Inbox, format: Format) -> Result {
        // A pause of a name that the inbox does not know must be able to end too.
        let (pauses, typed) = (inbox.pauses().await?, self.names.as_typed());
        let pause = if pauses.contains(&typed) {
            typed
        } else {
            self.resolve(inbox).await?
        };
        let has_changed = self.acting.operator(inbox).resume(&pause).await?;
        let sentence = if has_changed {
            format!("resumed {pause}")
        } else {
            format!("changed nothing: no such pause ({pause})")
        };
        self.acting
            .report(format, Outcome::from(has_changed), &sentence)?;
        for other in pauses.iter().filter(|other| **other != pause) {
            let effect = if other.overlaps(&pause) {
                ", which holds some or all of these jobs"
            } else {
                ""
            };
            output::note(format_args!("still paused: {other}{effect}"));
        }
        Ok(())
    }

    async fn resolve(&self, inbox: &Inbox) -> Result<Pause> {
        let provider = self.names.provider.as_deref().map(stored_as);
        if let Some((name, Some(_))) = provider {
            return Err(Failure::usage(format_args!(
                "--provider: a pause covers every environment, so name {name}"
            )));
        }
        let pause = self.names.with_provider(provider.map(|(name, _)| name));
        if self.force {
            return Ok(pause);
        }
        let is_of_sources = pause.only_provider().or(pause.only_account()).is_some();
        inbox
            .resolve_pause(pause)
            .await
            .map_err(|error| match error.kind() {
                ErrorKind::NotFound if is_of_sources => Failure::failed(format_args!(
                    "{error}. For one that is yet to come, add --force"
                )),
                _ => error.into(),
            })
    }
}
