//! `inbox status`, and muting what it shows.

use std::time::Duration;

use serde_json::json;
use tower_webhook::inbox::{Concern, ConcernId, Filter, Inbox, Items, Severity};

use crate::commands::shared::acting::Acting;
use crate::commands::shared::database::NamedDatabase;
use crate::failure::{Failure, Result};
use crate::input;
use crate::output::{self, Colour, Format};

/// Lists what needs a person, and exits with 1 if anything does that is not muted
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook inbox status --inbox sqlite://webhooks.db")]
pub(super) struct Status {
    /// Only this account's
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
}

/// Stops the alerts of a concern that is known or intended
///
/// Without --for it is muted until it ends, or until more jobs or payments join it.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook inbox mute 3f2a9c41d07e --for 2h --reason 'moving the ledger'"
)]
pub(super) struct Mute {
    /// For this long, even if it ends and comes back
    #[arg(long = "for", value_name = "DURATION", value_parser = input::positive_duration)]
    duration: Option<Duration>,
    #[command(flatten)]
    chosen: Chosen,
}

#[derive(clap::Args)]
pub(super) struct Chosen {
    /// The concern's id, as `inbox status` shows it
    id: ConcernId,
    #[command(flatten)]
    status: Status,
    #[command(flatten)]
    acting: Acting,
}

impl Status {
    pub(super) async fn run(
        &self,
        inbox: &Inbox,
        database: &NamedDatabase,
        format: Format,
    ) -> Result {
        let concerns = self.concerns(inbox).await?;
        let is_well = concerns.iter().all(|concern| concern.mute().is_some());
        let shown = if format.json {
            concerns
                .iter()
                .try_for_each(|concern| output::json(&json!(concern)))
        } else {
            let inbox_flag = if concerns.is_empty() {
                String::new()
            } else {
                inbox_flag(database)
            };
            let blocks = concerns
                .iter()
                .map(|concern| describe(concern, &inbox_flag));
            let blocks: Vec<_> = blocks
                .chain(is_well.then(|| "All is well.".to_owned()))
                .collect();
            output::line(blocks.join("\n\n"))
        };
        if is_well {
            shown
        } else {
            Err(Failure::Negative)
        }
    }

    async fn concerns(&self, inbox: &Inbox) -> Result<Vec<Concern>> {
        let filter = inbox
            .resolve(self.account.iter().fold(Filter::new(), Filter::account))
            .await?;
        Ok(inbox.concerns(&filter).await?)
    }
}

impl Mute {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let (concern, acting) = (self.chosen.find(inbox).await?, &self.chosen.acting);
        acting.operator(inbox).mute(&concern, self.duration).await?;
        acting.report(
            format,
            json!({"changed": true}),
            &format!("muted: {}", concern.summary()),
        )
    }
}

impl Chosen {
    pub(super) async fn unmute(&self, inbox: &Inbox, format: Format) -> Result {
        let concern = self.find(inbox).await?;
        let has_changed = self.acting.operator(inbox).unmute(&concern).await?;
        let what = if has_changed {
            "unmuted"
        } else {
            "left alone, since it is not muted"
        };
        self.acting.report(
            format,
            json!({"changed": has_changed}),
            &format!("{what}: {}", concern.summary()),
        )
    }

    async fn find(&self, inbox: &Inbox) -> Result<Concern> {
        let concern = self
            .status
            .concerns(inbox)
            .await?
            .into_iter()
            .find(|concern| concern.id() == self.id);
        concern.ok_or_else(|| {
            Failure::failed(format_args!(
                "no concern has the id {}; it may have ended, or need the --account that listed it",
                self.id
            ))
        })
    }
}

/// Without it, a pasted line would look into no inbox, or into another that the environment names.
fn inbox_flag(database: &NamedDatabase) -> String {
    match database.url_to_show() {
        _ if database.is_from_environment => String::new(),
        Some(url) => format!(" --inbox {}", quoted(url)),
        None => {
            output::note(
                "note: below, URL stands for the one that you gave, which may hold a password",
            );
            " --inbox URL".to_owned()
        }
    }
}

fn describe(concern: &Concern, inbox_flag: &str) -> String {
    let label = match (concern.mute(), concern.severity()) {
        (Some(_), _) => "muted".to_owned(),
        (None, Severity::Urgent) => Colour::Red.paint("urgent"),
        (None, severity) => Colour::Yellow.paint(severity),
    };
    let mut lines = vec![
        format!("since {:.0}, id {}", concern.since(), concern.id()),
        concern.advice().to_owned(),
        listing(concern) + inbox_flag,
    ];
    lines.extend(concern.mute().map(|mute| {
        let until = mute
            .until()
            .map(|time| format!(" until {time:.0}"))
            .unwrap_or_default();
        let reason = mute
            .reason()
            .map(|reason| format!(": {reason}"))
            .unwrap_or_default();
        format!(
            "muted by {}{until}{reason}",
            mute.operator().unwrap_or("the application")
        )
    }));
    let details: String = lines
        .iter()
        .map(|line| format!("\n  {}", output::escaped(line)))
        .collect();
    format!("{label}: {}{details}", output::escaped(&concern.summary()))
}

/// The call that lists its items, fit to be pasted into a shell.
fn listing(concern: &Concern) -> String {
    let command = match concern.items() {
        Items::Payments(_) => "payments list",
        Items::Refusals(_) => "inbox refusals",
        Items::AbandonedWatches(_) => "inbox watches",
        Items::Account(_) => "inbox accounts",
        Items::Comparison(_) => "payments comparisons",
        Items::Pause(_) => "inbox pauses --exact",
        _ => "inbox list",
    };
    let flag = |(name, value): (&str, String)| match name {
        "provider" | "account" | "consumer" if value.starts_with('-') => {
            format!(" --{name}={}", quoted(&value))
        }
        "provider" | "account" | "consumer" => format!(" --{name} {}", quoted(&value)),
        _ if value == "true" => format!(" --{}", name.replace('_', "-")),
        _ => format!(" --{name} {value}"),
    };
    format!(
        "tower-webhook {command}{}",
        concern
            .conditions()
            .into_iter()
            .map(flag)
            .collect::<String>()
    )
}

fn quoted(name: &str) -> String {
    shlex::try_quote(name).map_or_else(|_| "''".to_owned(), String::from)
}
