//! The list of events, with its search and filters.

use askama::Template;
use axum_core::response::Response;
use jiff::Timestamp;

use crate::console::Right;
use crate::console::context::Context;
use crate::console::format::{self, Tally};
use crate::console::link::Link;
use crate::console::problem::Problem;
use crate::console::rows::{self, EventRow};
use crate::console::selection::{self, FIELDS, Selection};
use crate::inbox::EventId;

const SECTION: &str = "/events";
const PAGE_SIZE: usize = 50;
const STATES: &[&str] = &[
    "failing",
    "dead",
    "parked",
    "waiting",
    "running",
    "done",
    "dismissed",
    "unrouted",
];
/// The filters that the form has no control for.
const CARRIED: &[&str] = &[
    "subject",
    "reference",
    "error",
    "failed_since",
    "failed_until",
    "retrying",
    "overlooked",
];

#[derive(Template)]
#[template(path = "events.html")]
struct Page<'a> {
    cx: &'a Context,
    rows: Vec<EventRow>,
    /// Only a filtered list is counted, on its first page.
    count: Option<Tally>,
    next: Option<(EventId, Timestamp)>,
}

pub(in crate::console) async fn show(cx: &Context) -> Result<Response, Problem> {
    let (selection, before) = (Selection::new(cx)?, cx.params.parsed("before")?);
    let found = selection.find(cx, before, PAGE_SIZE).await?;
    let is_counted = before.is_none() && is_filtered(cx);
    let count = if is_counted {
        Some(selection.count(cx, &found, PAGE_SIZE).await?)
    } else {
        None
    };
    Ok(super::html(&Page {
        cx,
        count,
        next: found.next,
        rows: rows::load(cx, found.records).await?,
    }))
}

fn is_filtered(cx: &Context) -> bool {
    FIELDS.iter().any(|field| cx.params.get(field).is_some())
}

impl Page<'_> {
    /// A link with the same filters.
    fn link(&self, path: &str) -> Link {
        self.cx.link(path).keeping(&self.cx.params, FIELDS)
    }

    /// Those of the filters that are folded away.
    fn chips(&self) -> Vec<(String, Link)> {
        let verb = if selection::is_of_failures(self.cx) {
            "Failed"
        } else {
            "Received"
        };
        let folded: Vec<_> = FIELDS
            .iter()
            .copied()
            .filter(|field| !matches!(*field, "q" | "in" | "state"))
            .collect();
        self.cx.params.chips(&self.link("/events"), &folded, verb)
    }

    fn has_failures(&self) -> bool {
        self.rows.iter().any(|row| row.error.is_some())
    }
}
