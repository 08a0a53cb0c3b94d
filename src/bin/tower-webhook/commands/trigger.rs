//! `trigger`: has a provider's sandbox send a webhook.

use tower_webhook::providers::afriex;

use super::shared::api::{Api, value_of};
use crate::failure::{Blame, Failure, Result};
use crate::output;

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
        let ([key], "afriex-sandbox") = (self.api.settings(), self.api.provider.name()) else {
            return Err("only afriex-sandbox has a trigger").blame("--provider");
        };
        let client = afriex::api::Client::sandbox(&value_of(key)?);
        let at_url = |client| {
            self.api
                .api_url
                .as_deref()
                .into_iter()
                .try_fold(client, afriex::api::Client::base_url)
        };
        let client = self.api.blamed(client.and_then(at_url))?;
        let triggered = client
            .trigger(&self.event, &self.entity)
            .await
            .map_err(|error| self.api.failure(error))?;
        if !triggered.queued {
            return Err(Failure::failed("the sandbox did not queue the webhook"));
        }
        let target = triggered
            .delivery_url
            .map(|url| format!(" for {}", without_url_secret(&url)))
            .unwrap_or_default();
        output::line(output::escaped(&format!("queued {}{target}", self.event)))
    }
}

/// Leaves out the query, and a last segment that is long enough to be a secret.
fn without_url_secret(url: &str) -> String {
    let url = url.split('?').next().unwrap_or_default();
    match url.trim_end_matches('/').rsplit_once('/') {
        Some((start, last)) if last.len() >= 16 && !start.ends_with('/') => format!("{start}/…"),
        _ => url.to_owned(),
    }
}
