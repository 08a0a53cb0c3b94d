//! The calls that go to a provider's API.

use std::io::IsTerminal;

use indicatif::{ProgressBar, ProgressDrawTarget};
use tower_webhook::Timestamp;
use tower_webhook::inbox::Inbox;
use tower_webhook::providers::afriex::api::Client;
use tower_webhook::providers::{ApiError, ApiErrorKind};

use crate::failure::{Blame, Failure, Result};
use crate::input::{self, Database};
use crate::output;

const KEY_VARIABLE: &str = "AFRIEX_API_KEY";

#[derive(clap::ValueEnum, Clone, Copy, PartialEq)]
enum Provider {
    Afriex,
    AfriexSandbox,
}

#[derive(clap::Args)]
struct Api {
    /// Whose API to call; only the sandbox has a trigger. The key is read from AFRIEX_API_KEY
    #[arg(long)]
    provider: Provider,
    /// The API's origin, without /api/v1 [default: the provider's]
    #[arg(long, value_name = "URL")]
    api_url: Option<String>,
}

impl Api {
    fn client(&self) -> Result<Client> {
        let key = std::env::var(KEY_VARIABLE).map_err(|_| "it must hold the API key").blame(KEY_VARIABLE)?;
        let client = match self.provider {
            Provider::Afriex => Client::production(&key),
            Provider::AfriexSandbox => Client::sandbox(&key),
        };
        self.api_url.as_deref().into_iter().try_fold(client.blame(KEY_VARIABLE)?, Client::base_url).blame("--api-url")
    }
}

fn failure(error: ApiError) -> Failure {
    match error.kind() {
        ApiErrorKind::Unauthorized => Failure::usage(format_args!("{KEY_VARIABLE}: {error}")),
        _ => Failure::failed(error),
    }
}

/// Fetches a span of transactions from the provider's API into the inbox, after an outage
///
/// Events that the inbox has already are left alone, so it is safe to run again.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook backfill --provider afriex --since 36h --inbox sqlite://webhooks.db")]
pub(crate) struct Backfill {
    #[command(flatten)]
    api: Api,
    /// The start: a time, a date, or a time ago such as 36h
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    since: Timestamp,
    /// The end [default: now]
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    until: Option<Timestamp>,
    #[command(flatten)]
    database: Database,
    /// The account under which this merchant's webhooks are received
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
    /// Go on although the inbox has events of other accounts and none of this one
    #[arg(long)]
    new_account: bool,
}

impl Backfill {
    pub(crate) async fn run(self) -> Result {
        let span = self.since..self.until.unwrap_or_else(Timestamp::now);
        if span.is_empty() {
            return Err("it must be in the past, and before --until").blame("--since");
        }
        let client = self.api.client()?.account(self.account.as_deref().unwrap_or_default());
        let url = self.database.required_url()?;
        let inbox = match Inbox::builder().existing_only().connect(url).await {
            Ok(inbox) => inbox,
            // A mistyped path must not pass for a gap that has been filled.
            Err(_) => {
                let inbox = Inbox::connect(url).await.blame("--inbox")?;
                output::note("note: --inbox named no up-to-date inbox, so its tables were made or upgraded");
                inbox
            }
        };

        let target =
            if std::io::stderr().is_terminal() { ProgressDrawTarget::stderr() } else { ProgressDrawTarget::hidden() };
        let bar = ProgressBar::with_draw_target(None, target);
        let backfill = client.backfill(&inbox, span).on_progress(|progress| {
            bar.set_length(progress.total().unwrap_or(progress.read()));
            bar.set_position(progress.read());
        });
        let result = if self.new_account { backfill.allow_new_account() } else { backfill }.run().await;
        bar.finish_and_clear();
        inbox.close().await;

        let done = result.map_err(failure)?;
        output::line(format_args!("read {} transactions, stored {} new events", done.read(), done.stored()))?;
        if done.is_complete() {
            Ok(())
        } else {
            Err(Failure::failed("the list changed or fell short while it was read; run this again"))
        }
    }
}

/// Asks Afriex's sandbox to send a webhook to the URL set in its dashboard
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  tower-webhook trigger --provider afriex-sandbox --event TRANSACTION.UPDATED --entity 65f0000000000000000000a1")]
pub(crate) struct Trigger {
    #[command(flatten)]
    api: Api,
    /// The event to send
    #[arg(long, value_name = "NAME")]
    event: String,
    /// The id of the transaction, customer or other thing that it is about
    #[arg(long, value_name = "ID")]
    entity: String,
}

impl Trigger {
    pub(crate) async fn run(self) -> Result {
        if self.api.provider != Provider::AfriexSandbox {
            return Err("only afriex-sandbox has a trigger").blame("--provider");
        }
        let triggered = self.api.client()?.trigger(&self.event, &self.entity).await.map_err(failure)?;
        if !triggered.queued {
            return Err(Failure::failed("the sandbox did not queue the webhook"));
        }
        let target = triggered.delivery_url.map(|url| format!(" for {url}")).unwrap_or_default();
        output::line(output::escaped(&format!("queued {}{target}", self.event)))
    }
}
