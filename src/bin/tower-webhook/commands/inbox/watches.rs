//! `inbox watches`: the subjects whose final event is awaited.

use serde_json::{Value, json};
use tower_webhook::inbox::json::Outcome;
use tower_webhook::inbox::{Inbox, Watch};

use super::filter::FilterFlags;
use crate::commands::shared::acting::Acting;
use crate::failure::{Failure, Result};
use crate::input;
use crate::output::{self, Format};

/// Lists the subjects whose final event is awaited, oldest first, or ends the watch on one
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook inbox watches --end order-77 --reason 'the order has expired'"
)]
pub(super) struct Watches {
    /// Stop watching the subject with this id
    #[arg(long, value_name = "SUBJECT", value_parser = input::not_empty(), conflicts_with = "subject")]
    end: Option<String>,
    /// With --end, the subject's kind, where two kinds have that id
    #[arg(long, value_name = "KIND", requires = "end")]
    kind: Option<String>,
    /// Only those that the reconciler has given up on
    #[arg(long, conflicts_with = "end")]
    abandoned: bool,
    /// The most watches to list
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: usize,
    #[command(flatten)]
    acting: Acting,
    #[command(flatten)]
    filter: FilterFlags,
}

impl Watches {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        if let Some(subject) = &self.end {
            return self.end(subject, inbox, format).await;
        }
        let filter = self.filter.resolve(inbox).await?;
        let one_more = self.limit.saturating_add(1);
        let watches = if self.abandoned {
            inbox.abandoned_watches(&filter, one_more).await
        } else {
            inbox.watches(&filter, one_more).await
        }?;
        let shown: Vec<_> = watches
            .iter()
            .take(self.limit)
            .map(|watch| describe(watch, format))
            .collect();
        output::objects(
            &shown,
            &[
                "provider",
                "environment",
                "account",
                "kind",
                "subject",
                "age",
                "polls",
                "abandoned",
            ],
            format,
        )?;
        if watches.len() > self.limit {
            output::note(format_args!(
                "there are more than these {}; raise --limit",
                self.limit
            ));
        }
        Ok(())
    }

    async fn end(&self, subject: &str, inbox: &Inbox, format: Format) -> Result {
        let mut watches = inbox
            .watches(
                &self.filter.resolve(inbox).await?.subject(subject),
                usize::MAX,
            )
            .await?;
        watches.retain(|watch| {
            self.kind
                .as_deref()
                .is_none_or(|kind| kind == watch.subject().kind())
        });
        let watch = match &watches[..] {
            [watch] => watch,
            [] => {
                return Err(Failure::failed(format_args!(
                    "{subject} is not being watched"
                )));
            }
            _ => {
                return Err(Failure::usage(
                    "several watches have that subject; add --provider, --environment, --account or --kind",
                ));
            }
        };
        let has_ended = self
            .acting
            .operator(inbox)
            .unwatch(watch.scope(), watch.subject())
            .await?;
        self.acting.report(
            format,
            Outcome::from(has_ended),
            &format!("ended the watch on {subject}"),
        )
    }
}

fn describe(watch: &Watch, format: Format) -> Value {
    let mut object = json!(watch);
    if !format.json {
        object["age"] = output::span(watch.age()).into();
    }
    object
}
