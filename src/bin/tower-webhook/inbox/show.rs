use std::io::IsTerminal;

use serde_json::{Value, json};
use tower_webhook::delivery::Payload;
use tower_webhook::inbox::json::EventDetails;
use tower_webhook::inbox::{EventId, Filter, Inbox, Lookalike, LookalikeId, Origin};

use super::filter::ConsumerFlags;
use super::{consumers, list};
use crate::failure::{Failure, Result};
use crate::output::{self, Format};

const ALSO_SHOWN: [&str; 11] = [
    "environment",
    "reference",
    "key",
    "coverage",
    "due_at",
    "finished_at",
    "dismissed_by",
    "duplicates",
    "last_duplicate_at",
    "last_error",
    "headers",
];

/// Shows one event: its jobs, history, look-alikes and body
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook inbox show 41 --raw > body.json")]
pub(super) struct Show {
    /// The event's id
    id: EventId,
    /// Print only the body, byte for byte
    #[arg(long)]
    raw: bool,
    /// With --raw, this look-alike's body
    #[arg(long, value_name = "ID", requires = "raw")]
    lookalike: Option<LookalikeId>,
    #[command(flatten)]
    consumer: ConsumerFlags,
}

impl Show {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let (id, consumer) = (self.id, self.consumer.name());
        let filter = inbox.resolve(consumer.into_iter().fold(Filter::new().id(id), Filter::consumer)).await?;
        let record = inbox.list(&filter, 1).await?.pop();
        let of_consumer = consumer.map(|name| format!(" for {}", consumers::in_words(name))).unwrap_or_default();
        let record = record.ok_or_else(|| Failure::failed(format_args!("there is no event {id}{of_consumer}")))?;
        if self.raw {
            return self.show_raw(inbox.payload(id).await?.as_ref(), &inbox.lookalikes(id).await?);
        }
        let mut event = json!(EventDetails::load(inbox, &record).await?);
        if format.json {
            return output::json(&event);
        }

        event["consumer"] = list::consumer_label(&record).into();
        output::table(
            list::LISTED.iter().chain(&ALSO_SHOWN).map(|name| vec![(*name).to_owned(), output::cell(&event[name])]),
        )?;
        let jobs = output::rows(&event["jobs"], job_row);
        let columns = ["consumer", "state", "attempts", "due_at", "held_by", "failed_at", "finished_at", "last_error"];
        output::section(&jobs, &columns)?;
        output::section(&output::rows(&event["history"], history_row), &["at", "what", "who", "took", "detail"])?;
        output::rows(&event["lookalikes"], show_lookalike).into_iter().collect::<Result>()?;
        if let Some(payment) = record.identity().subject().filter(|_| record.origin() == Origin::Change) {
            output::line(format_args!(
                "\nThis is a change of a payment; see `payments show {}`.",
                output::escaped(payment.id())
            ))?;
        }
        output::line("")?;
        show_escaped(event["body"].as_str().unwrap_or("(the body was redacted or purged)"))
    }

    fn show_raw(&self, payload: Option<&Payload>, lookalikes: &[Lookalike]) -> Result {
        let id = self.id;
        let payload = match self.lookalike {
            Some(wanted) => {
                let found = lookalikes.iter().find(|lookalike| lookalike.id() == wanted);
                found.ok_or_else(|| Failure::failed(format_args!("event {id} has no look-alike {wanted}")))?.payload()
            }
            None => payload,
        };
        let payload =
            payload.ok_or_else(|| Failure::failed(format_args!("the body of event {id} was redacted or purged")))?;
        if std::io::stdout().is_terminal() {
            show_escaped(&String::from_utf8_lossy(payload.body()))
        } else {
            output::bytes(payload.body())
        }
    }
}

fn job_row(job: &Value) -> Value {
    let mut row = job.clone();
    row["consumer"] = consumers::label(job["consumer"].as_str()).into();
    row["held_by"] = output::rows(&job["held_by"], output::cell).join("; ").into();
    row
}

fn history_row(entry: &Value) -> Value {
    let cell = |name| output::cell(&entry[name]);
    if entry.get("action").is_some() {
        let of_consumer = entry["consumer"].as_str().map(|name| format!(" for {name}")).unwrap_or_default();
        return json!({"at": entry["at"], "what": cell("action") + &of_consumer, "who": entry["by"], "detail": entry["reason"]});
    }
    let took = entry["duration_seconds"].as_f64().map(|seconds| format!("{seconds:.3}s"));
    let what = format!("attempt {} {}", cell("attempt"), cell("outcome"));
    let detail = match entry["status"].as_u64() {
        Some(status) => format!("{status} {}", output::shortened(&cell("answer"))),
        None => cell("error"),
    };
    json!({"at": entry["at"], "what": what, "who": entry["consumer"], "took": took, "detail": detail})
}

fn show_lookalike(lookalike: &Value) -> Result {
    let fate = match &lookalike["released_as"] {
        Value::Null => "has not been run".to_owned(),
        event => format!("was released as event {event}"),
    };
    let time = output::cell(&lookalike["received_at"]);
    output::line(format_args!("\nlook-alike {} came at {time}, and {fate}", lookalike["id"]))?;
    let row =
        |one: &Value| ["at", "event", "lookalike"].map(|name| output::shortened(&output::cell(&one[name]))).to_vec();
    let heading = ["AT", "EVENT", "LOOK-ALIKE"].map(str::to_owned).to_vec();
    match output::rows(&lookalike["differences"], row) {
        none if none.is_empty() => {
            output::line("(no field can be shown to differ; see its body with --raw --lookalike)")
        }
        differences => output::table(std::iter::once(heading).chain(differences)),
    }
}

fn show_escaped(body: &str) -> Result {
    body.split_terminator('\n').map(output::escaped).try_for_each(output::line)
}
