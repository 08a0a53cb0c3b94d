//! The calls that read events: `list`, `show`, `export` and `forward`.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tower_webhook::delivery::Payload;
use tower_webhook::inbox::json::EventDetails;
use tower_webhook::inbox::{
    EventId, Filter, Hold, Inbox, Lookalike, LookalikeId, Origin, Record, State,
};

use super::consumers;
use super::filter::{ConsumerFlags, FilterFlags};
use crate::commands::shared::export::{Column, ExportFormat, Rows};
use crate::commands::shared::forward::ForwardFlags;
use crate::failure::{Blame, Failure, Result};
use crate::input;
use crate::output::{self, Colour, Format};

const LISTED: [&str; 12] = [
    "id",
    "received_at",
    "provider",
    "account",
    "event",
    "subject",
    "state",
    "origin",
    "attempts",
    "finality",
    "occurred_at",
    "consumer",
];
const SEARCH_ON_A_TERMINAL: Duration = Duration::from_secs(10);

/// Lists events, newest first
///
/// Each has the state of its most pressing job, so it is done only if every consumer has finished
/// with it.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook inbox list --provider afriex --since 2h --contains payout-41"
)]
pub(super) struct List {
    /// The most events to list [default: 50, or with --count all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Only count them
    #[arg(long, conflicts_with = "errors")]
    count: bool,
    /// Show each job's last error, and when that was
    #[arg(long)]
    errors: bool,
    /// Stop searching after this long, and say how to go on [default: 10s on a terminal, or else
    /// never]
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    filter: FilterFlags,
}

impl List {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let is_watched = std::io::stdout().is_terminal();
        let time = self.timeout.unwrap_or(if is_watched {
            SEARCH_ON_A_TERMINAL
        } else {
            Duration::MAX
        });
        let filter = self.filter.resolve(inbox).await?;
        if self.count {
            let count = inbox
                .count(&filter, self.limit.unwrap_or(usize::MAX), time)
                .await?;
            return match (format.json, count.is_capped()) {
                (true, capped) => output::json(&json!({"count": count.value(), "capped": capped})),
                (false, true) => output::line(format_args!("at least {}", count.value())),
                (false, false) => output::line(count.value()),
            };
        }
        let limit = self.limit.unwrap_or(50);
        let page = inbox.search(&filter, limit, time).await?;
        let holds = inbox
            .holds(if format.json { &[] } else { page.records() })
            .await?;
        let shown = |(index, record): (usize, &Record)| {
            let mut event = json!(record);
            if !format.json {
                event["consumer"] = consumer_of(record).into();
                event["last_error"] = record.last_error().map(output::shortened).into();
                event["held_by"] = Vec::from_iter(holds[index].iter().map(Hold::to_string))
                    .join("; ")
                    .into();
            }
            event
        };
        let mut columns = Vec::from(LISTED);
        columns.extend(
            self.errors
                .then_some(["failed_at", "last_error"])
                .into_iter()
                .flatten(),
        );
        if page.records().iter().any(Record::is_dismissed) {
            columns.extend(["dismissed_by", "dismissal_reason"]);
        }
        columns.extend(
            holds
                .iter()
                .any(|holds| !holds.is_empty())
                .then_some("held_by"),
        );
        output::objects(
            &page
                .records()
                .iter()
                .enumerate()
                .map(shown)
                .collect::<Vec<_>>(),
            &columns,
            format,
        )?;
        match page.next().zip(page.searched_back_to()) {
            Some((next, _)) if page.records().len() == limit => output::note(format_args!(
                "there are more than these {limit}; raise --limit, or add --before {next} for the next page"
            )),
            Some((next, time)) => output::note(format_args!(
                "searched back to {time:.0}; add --before {next} to go on"
            )),
            None => {}
        }
        Ok(())
    }
}

/// `None` if the event has no job.
fn consumer_of(record: &Record) -> Option<&str> {
    (record.state() != State::Unrouted).then(|| output::consumer_label(record.consumer()))
}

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
        let filter = inbox
            .resolve(
                consumer
                    .into_iter()
                    .fold(Filter::new().id(id), Filter::consumer),
            )
            .await?;
        let record = inbox.list(&filter, 1).await?.pop();
        let of_consumer = consumer
            .map(|name| format!(" for {}", consumers::in_words(name)))
            .unwrap_or_default();
        let record = record
            .ok_or_else(|| Failure::failed(format_args!("there is no event {id}{of_consumer}")))?;
        if self.raw {
            return self.show_raw(
                inbox.payload(id).await?.as_ref(),
                &inbox.lookalikes(id).await?,
            );
        }
        let mut event = json!(EventDetails::load(inbox, &record).await?);
        if format.json {
            return output::json(&event);
        }

        event["consumer"] = consumer_of(&record).into();
        output::table(
            LISTED
                .iter()
                .chain(&ALSO_SHOWN)
                .map(|name| vec![(*name).to_owned(), output::cell(&event[name])]),
        )?;
        let jobs = output::rows(&event["jobs"], job_row);
        let columns = [
            "consumer",
            "state",
            "attempts",
            "due_at",
            "held_by",
            "failed_at",
            "finished_at",
            "last_error",
        ];
        output::section(&jobs, &columns)?;
        output::section(
            &output::rows(&event["history"], history_row),
            &["at", "what", "who", "took", "detail"],
        )?;
        output::rows(&event["lookalikes"], show_lookalike)
            .into_iter()
            .collect::<Result>()?;
        if let Some(payment) = record
            .identity()
            .subject()
            .filter(|_| record.origin() == Origin::Change)
        {
            output::line(format_args!(
                "\nThis is a change of a payment; see `payments show {}`.",
                output::escaped(payment.id())
            ))?;
        }
        output::line("")?;
        show_escaped(
            event["body"]
                .as_str()
                .unwrap_or("(the body was redacted or purged)"),
        )
    }

    fn show_raw(&self, payload: Option<&Payload>, lookalikes: &[Lookalike]) -> Result {
        let id = self.id;
        let payload = match self.lookalike {
            Some(wanted) => {
                let found = lookalikes.iter().find(|lookalike| lookalike.id() == wanted);
                found
                    .ok_or_else(|| {
                        Failure::failed(format_args!("event {id} has no look-alike {wanted}"))
                    })?
                    .payload()
            }
            None => payload,
        };
        let payload = payload.ok_or_else(|| {
            Failure::failed(format_args!(
                "the body of event {id} was redacted or purged"
            ))
        })?;
        if std::io::stdout().is_terminal() {
            show_escaped(&String::from_utf8_lossy(payload.body()))
        } else {
            output::bytes(payload.body())
        }
    }
}

fn job_row(job: &Value) -> Value {
    let mut row = job.clone();
    row["consumer"] = output::consumer_label(job["consumer"].as_str()).into();
    row["held_by"] = output::rows(&job["held_by"], output::cell)
        .join("; ")
        .into();
    row
}

fn history_row(entry: &Value) -> Value {
    let cell = |name| output::cell(&entry[name]);
    if entry.get("action").is_some() {
        let of_consumer = entry["consumer"]
            .as_str()
            .map(|name| format!(" for {name}"))
            .unwrap_or_default();
        return json!({"at": entry["at"], "what": cell("action") + &of_consumer, "who": entry["by"], "detail": entry["reason"]});
    }
    let took = entry["duration_seconds"]
        .as_f64()
        .map(|seconds| format!("{seconds:.3}s"));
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
    output::line(format_args!(
        "\nlook-alike {} came at {time}, and {fate}",
        lookalike["id"]
    ))?;
    let row = |one: &Value| {
        ["at", "event", "lookalike"]
            .map(|name| output::shortened(&output::cell(&one[name])))
            .to_vec()
    };
    let heading = ["AT", "EVENT", "LOOK-ALIKE"].map(str::to_owned).to_vec();
    match output::rows(&lookalike["differences"], row) {
        none if none.is_empty() => {
            output::line("(no field can be shown to differ; see its body with --raw --lookalike)")
        }
        differences => output::table(std::iter::once(heading).chain(differences)),
    }
}

fn show_escaped(body: &str) -> Result {
    body.split_terminator('\n')
        .map(output::escaped)
        .try_for_each(output::line)
}

const EXPORTED: [&str; 18] = [
    "id",
    "received_at",
    "provider",
    "environment",
    "account",
    "event",
    "subject",
    "reference",
    "occurred_at",
    "finality",
    "origin",
    "state",
    "attempts",
    "finished_at",
    "dismissed",
    "last_error",
    "body",
    "consumer",
];

/// Prints every matching event with its body, oldest first
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook inbox export --since 2026-03-01 --until 2026-04-01 --format csv > march.csv"
)]
pub(super) struct Export {
    /// jsonl has the exact bodies; csv is for spreadsheets, and puts ' before whatever could be a
    /// formula
    #[arg(long, default_value = "jsonl")]
    format: ExportFormat,
    #[command(flatten)]
    filter: FilterFlags,
}

impl Export {
    pub(super) async fn run(&self, inbox: &Inbox) -> Result {
        let mut export = inbox.export(&self.filter.resolve(inbox).await?).await?;
        let columns = EXPORTED.map(|name| match name {
            "account" | "event" | "subject" | "reference" => Column::Id(name),
            _ => Column::Text(name),
        });
        let mut rows = Rows::start(self.format, "events", &columns)?;
        while let Some(exported) = export.next().await? {
            rows.write(&json!(exported), exported.record().received_at())?;
        }
        rows.finish()
    }
}

/// Posts a stored event to a server once, as it would be forwarded, and changes nothing
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  tower-webhook inbox forward 41 --forward-to http://127.0.0.1:8080/events --forward-key-env LEDGER_SECRET")]
pub(crate) struct ForwardOne {
    /// The event's id
    #[arg(requires = "forward_to")]
    id: EventId,
    #[command(flatten)]
    flags: ForwardFlags,
}

impl ForwardOne {
    pub(crate) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let destination = self
            .flags
            .destination()?
            .ok_or("it is required")
            .blame("--forward-to")?;
        let record = inbox.get(self.id).await?;
        let (scope, started) = (record.as_ref().map(|record| record.scope()), Instant::now());
        let answer = destination.send(inbox, self.id).await?;
        let (status, seconds) = (answer.status(), started.elapsed().as_secs_f64());
        if format.json {
            let object = output::with_scope(
                json!({"status": status.as_u16(), "seconds": seconds}),
                scope,
            );
            output::json(&output::with_body(object, answer.body()))?;
        } else {
            scope
                .into_iter()
                .for_each(|scope| output::note(format_args!("sent event {} of {scope}", self.id)));
            let colour = if status.is_success() {
                Colour::Green
            } else {
                Colour::Red
            };
            output::line(colour.paint(format_args!("{status} in {:.1} ms", seconds * 1000.0)))?;
            String::from_utf8_lossy(answer.body())
                .lines()
                .try_for_each(|line| output::line(output::escaped(line)))?;
        }
        if status.is_success() {
            Ok(())
        } else {
            Err(Failure::Negative)
        }
    }
}
