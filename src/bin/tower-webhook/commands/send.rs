//! `send`: plays a provider, for one event or a whole payment.

use std::error::Error;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, StatusCode};
use serde_json::Value;
use tower_webhook::Provider;
use tower_webhook::delivery::{Environment, Payload};
use tower_webhook::inbox::EventId;
use tower_webhook::payments::Money;
use tower_webhook::testing::{Draft, Sender, Story, Telling};

use super::shared::database::Database;
use super::shared::provider::{self, EndpointFlags, Headers};
use crate::config::definition::Definition;
use crate::config::secrets::Secrets;
use crate::failure::{Blame, Failure, Result};
use crate::input;
use crate::output::{self, Colour};

/// Longer than any preset's provider waits.
const TIMEOUT: Duration = Duration::from_secs(65);

/// Signs a delivery as the provider would, and sends it to your server
///
/// The key is the shared secret, or the private key of a pair. A provider that signs a query sends
/// a GET. A URL secret is added to the URL as its last segment.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("content").required(true), after_help = "\
Example:
  tower-webhook send --provider afriex-sandbox --key-file keys/private.pem --event TRANSACTION.UPDATED \\
      --set /data/status=IN_REVIEW --repeat 2 http://127.0.0.1:3000/hooks/afriex
  tower-webhook send --provider stripe --key-file keys/secret.key --story partly-refunded \\
      --reference order-77 --amount '25.00 USD' --repeat 2 --shuffle http://127.0.0.1:3000/hooks/stripe")]
pub(crate) struct Send {
    #[command(flatten)]
    endpoint: EndpointFlags,
    /// The sample event to send
    #[arg(long, value_name = "NAME", group = "content")]
    event: Option<String>,
    #[command(flatten)]
    story: StoryFlags,
    /// Sends the sample or the story as a test event, as a test key or a sandbox's preset does by
    /// itself
    #[arg(long, conflicts_with_all = ["body", "stored"])]
    sandbox: bool,
    /// A file to send as the body; - is standard input
    #[arg(long, value_name = "FILE", group = "content")]
    body: Option<PathBuf>,
    /// The id of an event in the inbox, whose body and kept headers are sent
    #[arg(long, value_name = "ID", group = "content")]
    stored: Option<EventId>,
    #[command(flatten)]
    database: Database,
    /// Changes a field, in every event of a story. VALUE is JSON if it can be, but a number put
    /// into a string field stays a string
    #[arg(long, value_name = "/POINTER=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    headers: Headers,
    /// How many times to send each event, signed afresh each time
    #[arg(long, value_name = "N", default_value = "1")]
    repeat: NonZeroU32,
    /// The public URL to sign, where that is not the one sent to
    #[arg(long = "url", value_name = "URL")]
    public_url: Option<String>,
    /// Where to send it
    #[arg(value_name = "URL")]
    target: reqwest::Url,
}

impl Send {
    pub(crate) async fn run(self) -> Result {
        if !matches!(self.target.scheme(), "http" | "https") {
            return Err("it must start with http:// or https://").blame("URL");
        }
        let definition = self.endpoint.chosen.definition()?;
        let secrets = self.endpoint.secrets(&definition)?;
        let sender = self.sender(&definition, &secrets)?;
        let mut target: reqwest::Url = secrets
            .added_to(self.target.as_str())
            .parse()
            .blame("URL")?;
        let unsigned_target = target.to_string();
        let mut drafts = self.drafts(&definition, &sender).await?;
        self.edit(&mut drafts)?;
        // A story has its repeats already, so that they are shuffled too.
        let rounds = if self.story.is_given() {
            1
        } else {
            self.repeat.get()
        };
        // Providers follow no redirect, and a proxy from the environment would not reach a local
        // server.
        let client = reqwest::Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .timeout(TIMEOUT);
        let client = client.build().map_err(Failure::failed)?;

        let mut result = Ok(());
        for draft in (0..rounds).flat_map(|_| &drafts) {
            let request = draft
                .clone()
                .sign(&unsigned_target)
                .map_err(Failure::usage)?;
            let about = self.story.label(&sender, &request);
            let (head, body) = request.into_parts();
            // Signing can change the query. It also adds a made-up URL secret where none was given,
            // which is not sent.
            target.set_query(head.uri.query());
            let started = Instant::now();
            let response = client
                .request(head.method, target.clone())
                .headers(head.headers)
                .body(body)
                .send()
                .await;
            let (status, elapsed) = (response.map_err(unreachable)?.status(), started.elapsed());
            let answer = format!(
                "{status} in {:.1} ms{about}",
                elapsed.as_secs_f64() * 1000.0
            );
            match objection(&sender.provider(), status, elapsed) {
                None => output::line(Colour::Green.paint(answer))?,
                Some(objection) => {
                    output::line(format_args!(
                        "{}: {} {objection}",
                        Colour::Red.paint(answer),
                        definition.name()
                    ))?;
                    result = Err(Failure::Negative);
                }
            }
        }
        result
    }

    fn sender(&self, definition: &Definition, secrets: &Secrets) -> Result<Sender> {
        if secrets.keys.is_empty() && definition.scheme().is_some() {
            return Err(provider::no_key(definition));
        }
        let url = self.public_url.as_deref().unwrap_or(self.target.as_str());
        let sender = definition.sender(&self.endpoint.options.endpoint(Some(url)), secrets)?;
        let is_test = self.sandbox || sender.provider().has_test_key();
        Ok(if is_test {
            sender.environment(Environment::Sandbox)
        } else {
            sender
        })
    }

    async fn stored_draft(&self, sender: &Sender, id: EventId) -> Result<Draft> {
        let named = self.database.required()?;
        let inbox = named.open().await?;
        let payload = inbox.payload(id).await;
        inbox.close().await;
        let missing = || {
            Failure::failed(format_args!(
                "there is no event {id}, or its body was redacted or purged"
            ))
        };
        let payload = payload?.ok_or_else(missing)?;
        let headers = payload
            .headers()
            .filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
        Ok(headers.fold(
            sender.body(payload.body().to_vec()),
            |draft, (name, value)| draft.header(name, value),
        ))
    }

    async fn drafts(&self, definition: &Definition, sender: &Sender) -> Result<Vec<Draft>> {
        Ok(vec![match (&self.event, &self.body, self.stored) {
            (_, _, Some(id)) => self.stored_draft(sender, id).await?,
            (_, Some(path), _) => sender.body(input::read("--body", path, input::Content::Body)?),
            (Some(event), ..) => definition.sample(sender, event)?,
            (None, ..) => return self.story.drafts(definition, sender, self.repeat),
        }])
    }

    /// Applies `--set` and `-H`.
    fn edit(&self, drafts: &mut [Draft]) -> Result {
        let originals: Vec<_> = drafts.iter().map(payload).collect();
        for change in &self.set {
            let (pointer, text) = change
                .split_once('=')
                .ok_or("it must be /pointer=VALUE")
                .blame("--set")?;
            if originals
                .iter()
                .any(|original| original.json().pointer(pointer).is_none())
            {
                output::note(output::escaped(&format!(
                    "note: the body had no {pointer}, so --set adds it"
                )));
            }
            for (draft, original) in drafts.iter_mut().zip(&originals) {
                let is_string = original
                    .json()
                    .pointer(pointer)
                    .is_some_and(Value::is_string);
                let fits =
                    |value: &Value| !(is_string && (value.is_number() || value.is_boolean()));
                let value = serde_json::from_str(text)
                    .ok()
                    .filter(fits)
                    .unwrap_or_else(|| text.into());
                *draft = draft.clone().set(pointer, value);
            }
        }
        for (name, value) in self.headers.parse()? {
            let value = value.to_str().blame(format_args!("-H {name}"))?;
            drafts
                .iter_mut()
                .for_each(|draft| *draft = draft.clone().header(name.as_str(), value));
        }
        Ok(())
    }
}

fn payload(draft: &Draft) -> Payload {
    let payload = Payload::new(draft.body().to_vec());
    provider::form_type(draft.body())
        .into_iter()
        .fold(payload, |payload, form| {
            payload.with_header(CONTENT_TYPE, form)
        })
}

/// Why the provider would send this delivery again.
fn objection(provider: &Provider, status: StatusCode, elapsed: Duration) -> Option<String> {
    if provider.counts_as_delivered(status) {
        let deadline = provider
            .answer_timeout()
            .filter(|deadline| elapsed > *deadline)?;
        return Some(format!(
            "would count this as a failure, since it waits only {}",
            output::span(deadline)
        ));
    }
    let advice = match status {
        StatusCode::FORBIDDEN if !provider.allowlist().is_empty() => {
            "; allow this machine for the test, or play its proxy with -H 'x-forwarded-for: ADDRESS'"
        }
        StatusCode::UNAUTHORIZED if provider.has_url_secret() => {
            "; is the URL's secret the receiver's?"
        }
        status if status.is_success() => "; answer 200",
        _ => "",
    };
    Some(format!("would count this as a failure{advice}"))
}

fn unreachable(error: reqwest::Error) -> Failure {
    let origin = error
        .url()
        .map(|url| url.origin().ascii_serialization())
        .unwrap_or_default();
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    Failure::failed(format_args!(
        "no answer from {origin}: {}",
        causes.last().unwrap_or(&error)
    ))
}

/// A story's repeats are all held in memory, to be shuffled.
const MOST_REPEATS: u32 = 1000;

#[derive(clap::Args)]
struct StoryFlags {
    /// A whole payment to send, in the provider's own events and with new ids;
    /// `providers --payments` lists them
    #[arg(long, value_name = "NAME", group = "content", value_parser = input::one_of(Story::all(), Story::as_str), ignore_case = true)]
    story: Option<Story>,
    /// The story's reference [default: order- and a random number]
    #[arg(long, value_name = "TEXT", value_parser = input::not_empty(), conflicts_with_all = OTHER_CONTENT)]
    reference: Option<String>,
    /// The story's amount, such as '25.00 USD' [default: 100, in a currency that is usual for the
    /// provider]
    #[arg(long, value_name = "MONEY", value_parser = input::money, conflicts_with_all = OTHER_CONTENT)]
    amount: Option<Money>,
    /// Sends the story's events and their repeats in a random order, which is the same for the same
    /// seed
    #[arg(long, value_name = "SEED", num_args = 0..=1, require_equals = true, conflicts_with_all = OTHER_CONTENT)]
    shuffle: Option<Option<u64>>,
}

const OTHER_CONTENT: [&str; 3] = ["event", "body", "stored"];

impl StoryFlags {
    fn is_given(&self) -> bool {
        self.story.is_some()
    }

    /// The story's events in the order in which they are to be sent, each `times` times.
    fn drafts(
        &self,
        definition: &Definition,
        sender: &Sender,
        times: NonZeroU32,
    ) -> Result<Vec<Draft>> {
        let story = self.story.ok_or("it is required").blame("--story")?;
        if matches!(definition, Definition::File(_)) {
            return Err("only presets have stories; send the file's samples with --event")
                .blame("--story");
        }
        if times.get() > MOST_REPEATS {
            return Err(format!("a story is repeated at most {MOST_REPEATS} times"))
                .blame("--repeat");
        }
        let telling = self
            .reference
            .as_deref()
            .into_iter()
            .fold(sender.story(story), Telling::reference);
        let telling = self
            .amount
            .into_iter()
            .fold(telling, Telling::amount)
            .repeated(times.get() as usize);
        let seed = self
            .shuffle
            .map(|seed| seed.unwrap_or_else(|| fastrand::u64(..1_000_000)));
        let drafts = seed
            .into_iter()
            .fold(telling, Telling::shuffled)
            .drafts()
            .blame("--story")?;
        if let (Some(None), Some(seed)) = (self.shuffle, seed) {
            output::note(format_args!(
                "note: for this order again, give --shuffle={seed}"
            ));
        }
        if sender.stories_need_api() {
            output::note(
                "note: only the provider's API can confirm this payment, so it will stay unconfirmed",
            );
        }
        Ok(drafts)
    }

    /// What tells one of a story's requests from the others: its event's name and reference. Empty
    /// without a story.
    fn label(&self, sender: &Sender, request: &Request<Bytes>) -> String {
        let Some(delivery) = self
            .story
            .and_then(|_| sender.provider().verify(request).ok())
        else {
            return String::new();
        };
        let words = [delivery.identity().event(), delivery.identity().reference()];
        words
            .into_iter()
            .flatten()
            .map(|word| format!("  {}", output::escaped(word)))
            .collect()
    }
}
