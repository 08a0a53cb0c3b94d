//! The list of events, with its search and filters.

use askama::Template;
use axum_core::response::Response;
use jiff::Timestamp;

use crate::console::context::Context;
use crate::console::format;
use crate::console::link::Link;
use crate::console::problem::Problem;
use crate::console::rows::{self, EventRow};
use crate::console::selection::{FIELDS, Selection};
use crate::inbox::EventId;

const SECTION: &str = "/events";
const PAGE_SIZE: usize = 50;
const STATES: &[&str] = &["failing", "dead", "parked", "waiting", "running", "done", "dismissed", "unrouted"];

#[derive(Template)]
#[template(path = "events.html")]
struct Page<'a> {
    cx: &'a Context,
    rows: Vec<EventRow>,
    next: Option<(EventId, Timestamp)>,
    consumers: Vec<String>,
}

pub(in crate::console) async fn show(cx: &Context) -> Result<Response, Problem> {
    let consumers = cx.consumer_names().await?;
    let found = Selection::new(cx, &consumers)?.find(cx, PAGE_SIZE).await?;
    let rows = rows::load(cx, found.records).await?;
    let consumers = if cx.confinement().is_none() { consumers } else { Vec::new() };
    Ok(super::html(&Page { cx, rows, next: found.next, consumers }))
}

impl Page<'_> {
    /// A link with the same filters.
    fn link(&self, path: &str) -> Link {
        self.cx.link(path).keeping(&self.cx.params, FIELDS)
    }

    fn is_filtered(&self) -> bool {
        FIELDS.iter().any(|field| self.cx.params.get(field).is_some())
    }

    /// The filters that are in force and folded away, each with the link that removes it.
    fn chips(&self) -> Vec<(String, Link)> {
        let chip = |field: &&'static str| {
            let time = self.cx.params.time(field).ok().flatten().filter(|_| matches!(*field, "since" | "until"));
            let value = time.map(format::time).or_else(|| {
                let empty = if *field == "consumer" { format::consumer(None) } else { "(none)" };
                self.cx.params.name(field).map(|name| if name.is_empty() { empty } else { name }.to_owned())
            })?;
            Some((
                format!("{}: {}", format::words(field), format::shortened(&value, 40)),
                self.link("/events").without(field),
            ))
        };
        FIELDS.iter().filter(|field| !matches!(**field, "q" | "in" | "state")).filter_map(chip).collect()
    }

    /// Formats a time for a browser's date field.
    fn time_field(&self, field: &'static str) -> String {
        let time = self.cx.params.time(field).ok().flatten();
        time.map(|time| time.strftime("%Y-%m-%dT%H:%M:%S").to_string()).unwrap_or_default()
    }

    fn has_failures(&self) -> bool {
        self.rows.iter().any(|row| row.error.is_some())
    }
}
