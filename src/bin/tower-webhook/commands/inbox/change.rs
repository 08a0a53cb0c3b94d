//! The calls that change events, and the record of them.

use tower_webhook::delivery::Environment;
use tower_webhook::inbox::json::Outcome;
use tower_webhook::inbox::{
    Changed, Enqueued, Erased, EventId, Filter, Inbox, LeftoverReason, LookalikeId, Operator, State,
};

use super::consumers;
use super::filter::FilterFlags;
use crate::commands::shared::acting::{Acting, with_progress};
use crate::config::definition::stored_as;
use crate::failure::{Failure, Result};
use crate::input;
use crate::output::{self, Format};

/// The most other consumers that a note names.
const OTHERS_NAMED: usize = 5;

#[derive(clap::Args)]
pub(super) struct Selection {
    #[command(flatten)]
    acting: Acting,
    #[command(flatten)]
    filter: FilterFlags,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Retry,
    RetryIncludingDone,
    Replay,
    Dismiss,
    Redact,
    Purge,
}

impl Change {
    async fn apply(self, operator: &Operator, filter: &Filter) -> Result<Changed> {
        let call = async |operator: &Operator| match self {
            Self::Retry => operator.retry(filter).await,
            Self::RetryIncludingDone => operator.retry_including_done(filter).await,
            Self::Replay => operator.replay(filter).await,
            Self::Dismiss => operator.dismiss(filter).await,
            Self::Redact => operator.redact(filter).await,
            Self::Purge => operator.purge(filter).await,
        };
        Ok(with_progress(operator.clone(), call).await?)
    }

    /// Whether it is about the jobs that one consumer has.
    fn is_of_jobs(self) -> bool {
        matches!(self, Self::Retry | Self::RetryIncludingDone | Self::Dismiss)
    }

    /// What it did, and what those are that it skipped.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Retry => ("retried", "finished, running or due already"),
            Self::RetryIncludingDone => ("retried", "running, due already or without a body"),
            Self::Replay => (
                "replayed",
                "given already, not subscribed to or without a body",
            ),
            Self::Dismiss => ("dismissed", "neither dead nor parked"),
            Self::Redact => ("redacted", "unfinished"),
            Self::Purge => ("purged", "unfinished"),
        }
    }
}

impl Selection {
    pub(super) fn check(&self) -> Result {
        if self.filter.build().is_empty() {
            return Err(Failure::usage(
                "give a filter, such as --id, --state or --until, to say which events",
            ));
        }
        Ok(())
    }

    /// A consumer's name is enough, since its subscriptions are a filter.
    pub(super) fn check_for_replay(&self) -> Result {
        if self.consumer().is_none() && self.filter.build().is_empty() {
            return Err(Failure::usage(
                "give --consumer NAME or --default-consumer, to say who gets the events",
            ));
        }
        Ok(())
    }

    fn consumer(&self) -> Option<&str> {
        self.filter.others.consumer.name()
    }

    pub(super) async fn run(&self, change: Change, inbox: &Inbox, format: Format) -> Result {
        let mut operator = self.acting.operator(inbox);
        let filter = self.filter.resolve(inbox).await?;
        if !change.is_of_jobs() && self.acting.asks_first() {
            // What comes or finishes while the question is open was not agreed to.
            let asked_at = inbox.now().await?;
            operator = operator.as_of(asked_at);
            let foreseen = change.apply(&operator.clone().dry_run(), &filter).await?;
            let Some(span) = foreseen.span() else {
                return self.report(change, &foreseen, format);
            };
            let (events, refusals) = (foreseen.count(), foreseen.refusals());
            let [first, last] = [*span.start(), *span.end()].map(|time| {
                let age =
                    output::span(asked_at.duration_since(time).try_into().unwrap_or_default());
                format!("{time:.0} ({age} ago)")
            });
            output::note(if change == Change::Replay {
                let consumer =
                    output::escaped(consumers::in_words(self.consumer().unwrap_or_default()));
                format!("This gives {consumer} a job for each of {events} events,")
            } else {
                format!("This erases the bodies of {events} events and {refusals} refusals,")
            });
            output::note(format_args!(
                "received from {first} to {last}. It cannot be undone."
            ));
            output::confirm("Go on?", "nothing was changed")?;
        }
        let changed = change.apply(&operator, &filter).await;
        // An inbox that only forwards has no default consumer, and then the call has failed.
        if change.is_of_jobs()
            && self.consumer().is_none()
            && !changed.as_ref().is_ok_and(|rows| rows.count() > 0)
        {
            let others = other_consumers(change, inbox, &filter)
                .await
                .unwrap_or_default();
            if !others.is_empty() {
                let flags = others.join(" or ");
                output::note(format_args!(
                    "note: this call means the default consumer; for the others' jobs, add {flags}"
                ));
            }
        }
        self.report(change, &changed?, format)
    }

    fn report(&self, change: Change, rows: &Changed, format: Format) -> Result {
        let (verb, why_skipped) = change.words();
        let outcome = if self.acting.dry_run {
            Outcome::foreseen(rows)
        } else {
            rows.into()
        };
        let mut sentence = format!("{verb} {}", rows.count());
        if rows.refusals() > 0 {
            sentence += &format!(" and {} refusals", rows.refusals());
        }
        if let Some(span) = rows.span().filter(|_| self.acting.dry_run) {
            sentence += &format!(", received from {:.0} to {:.0}", span.start(), span.end());
        }
        if rows.skipped() > 0 {
            sentence += &format!(", skipped {} ({why_skipped})", rows.skipped());
        }
        self.acting.report(format, outcome, &sentence)
    }
}

/// The flag for each named consumer whose jobs the call would change, with their number.
async fn other_consumers(change: Change, inbox: &Inbox, filter: &Filter) -> Result<Vec<String>> {
    let (dry_run, mut flags) = (inbox.operator("").dry_run(), Vec::new());
    for status in inbox.consumers().await? {
        let has_jobs = change == Change::RetryIncludingDone
            || State::ALL.iter().any(|&state| status.jobs(state) > 0);
        let Some(name) = status.name().filter(|_| has_jobs) else {
            continue;
        };
        if let count @ 1.. = change
            .apply(&dry_run, &filter.clone().consumer(name))
            .await?
            .count()
        {
            if flags.len() == OTHERS_NAMED {
                flags.push("another that `inbox consumers` lists".to_owned());
                break;
            }
            flags.push(format!(
                "--consumer {} ({count} matching)",
                output::escaped(name)
            ));
        }
    }
    Ok(flags)
}

/// Makes a look-alike an event of its own, which is then run
#[derive(clap::Args)]
#[command(
    after_help = "Example, with the ids that `inbox show 41` gives:\n  tower-webhook inbox release 41 7"
)]
pub(super) struct Release {
    /// The event's id
    id: EventId,
    /// The look-alike's id
    lookalike: LookalikeId,
    #[command(flatten)]
    acting: Acting,
}

impl Release {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let is_new = self
            .acting
            .operator(inbox)
            .release(self.id, self.lookalike)
            .await?
            != Enqueued::Duplicate;
        let lookalikes = inbox.lookalikes(self.id).await?;
        let event = lookalikes
            .iter()
            .find(|one| one.id() == self.lookalike)
            .and_then(|one| one.released_as());
        let sentence = match (is_new, event) {
            (true, Some(event)) => format!("released it as event {event}"),
            (true, None) => "released it".to_owned(),
            (false, Some(event)) => {
                format!("changed nothing: it has been released as event {event}")
            }
            (false, None) => "changed nothing: it has been released".to_owned(),
        };
        self.acting
            .report(format, Outcome::released(is_new, event), &sentence)
    }
}

/// Lists what operators have done, newest first
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook inbox actions --limit 10")]
pub(super) struct Actions {
    /// The most actions to list
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: usize,
}

impl Actions {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let actions = inbox.actions(self.limit).await?;
        output::objects(
            &actions,
            &[
                "at", "action", "by", "events", "consumer", "target", "reason",
            ],
            format,
        )
    }
}

/// Finds and erases a customer everywhere, and says what it could not erase and why
///
/// It covers events, look-alikes, errors, answers, kept refusals, payments' references and
/// operators' reasons. It exits with 1 if something still holds one of the texts, other than as a
/// part of a longer one.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook inbox erase ada@example.com +2348035550100 --reason 'request 41'"
)]
pub(super) struct Erase {
    /// What the customer is known by, such as an address, a phone number or a customer code, in any
    /// case
    #[arg(required = true, value_name = "TEXT")]
    texts: Vec<String>,
    /// Only this provider's data
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    provider: Option<String>,
    /// Only this environment's
    #[arg(long, value_parser = input::environments())]
    environment: Option<Environment>,
    /// Only this account's
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
    #[command(flatten)]
    acting: Acting,
}

impl Erase {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let (provider, implied) = self.provider.as_deref().map(stored_as).unzip();
        let filter = provider.into_iter().fold(Filter::new(), Filter::provider);
        let filter = self
            .environment
            .into_iter()
            .chain(implied.flatten())
            .fold(filter, Filter::environment);
        let filter = inbox
            .resolve(self.account.iter().fold(filter, Filter::account))
            .await?;
        let erase = async |operator: &Operator| operator.erase_customer(&self.texts, &filter).await;

        let mut operator = self.acting.operator(inbox);
        if self.acting.asks_first() {
            operator = operator.as_of(inbox.now().await?);
            let foreseen = with_progress(operator.clone().dry_run(), erase).await?;
            output::note(format_args!(
                "This erases {}. It cannot be undone.",
                in_words(&foreseen)
            ));
            output::confirm("Go on?", "nothing was changed")?;
        }
        let erased = with_progress(operator, erase).await?;
        self.acting
            .report(format, &erased, &format!("erased {}", in_words(&erased)))?;
        if !format.json {
            output::table(
                erased
                    .left()
                    .iter()
                    .map(|one| vec![one.place().to_owned(), one.reason().advice().to_owned()]),
            )?;
        }
        let similar = erased
            .left()
            .iter()
            .filter(|one| one.reason() == LeftoverReason::Similar)
            .count();
        if self.acting.dry_run || erased.left_count() == similar as u64 {
            Ok(())
        } else {
            Err(Failure::Negative)
        }
    }
}

fn in_words(erased: &Erased) -> String {
    format!(
        "{} events, {} refusals, {} payments' references and {} operators' reasons, leaving {}",
        erased.events(),
        erased.refusals(),
        erased.payments(),
        erased.notes(),
        erased.left_count()
    )
}
