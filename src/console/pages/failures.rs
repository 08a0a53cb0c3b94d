//! Unfinished jobs, grouped by their errors.

use std::cmp::Reverse;
use std::time::Duration;

use askama::Template;
use axum_core::response::Response;
use tokio::time::{Instant, timeout_at};

use crate::console::badge::{Badge, Tone};
use crate::console::context::Context;
use crate::console::disclosure::Disclosure;
use crate::console::format::{self, COUNT_LIMIT, Tally};
use crate::console::link::Link;
use crate::console::problem::Problem;
use crate::console::selection;
use crate::inbox::{ErrorGroup, State};

const SECTION: &str = "/failures";
const GROUPING_TIME: Duration = Duration::from_secs(3);
const GROUPS_SHOWN: usize = 50;
/// The fields of a URL that choose failures.
const FIELDS: &[&str] = &[
    "provider",
    "environment",
    "account",
    "consumer",
    "since",
    "until",
];

#[derive(Template)]
#[template(path = "failures.html")]
struct Page<'a> {
    cx: &'a Context,
    groups: Vec<Group>,
    is_complete: bool,
    has_timed_out: bool,
}

struct Group {
    jobs: ErrorGroup,
    /// Whether its consumer has more failures than were counted.
    is_capped: bool,
    error: String,
}

pub(in crate::console) async fn show(cx: &Context) -> Result<Response, Problem> {
    cx.refuse_unknown_names()?;
    let filter = selection::failed_within(cx, cx.scoped()?, ["since", "until"])?;
    let mut all = Vec::new();
    let (deadline, mut has_timed_out) = (Instant::now() + GROUPING_TIME, false);
    for consumer in cx
        .names
        .consumers()
        .filter(|name| cx.params.name("consumer").is_none_or(|only| only == *name))
    {
        let filter = filter.clone().consumer(consumer);
        // A filter that few of very many failures meet has to look through them all.
        let Ok(found) = timeout_at(deadline, cx.inbox().errors(&filter, COUNT_LIMIT)).await else {
            has_timed_out = true;
            break;
        };
        let found = found?;
        all.extend(
            found
                .groups()
                .iter()
                .map(|group| (group.clone(), !found.is_complete())),
        );
    }
    all.sort_by_key(|(group, _)| Reverse(group.total()));
    let is_complete = all.len() <= GROUPS_SHOWN && all.iter().all(|(_, is_capped)| !is_capped);

    let mut groups = Vec::new();
    for (jobs, is_capped) in all.into_iter().take(GROUPS_SHOWN) {
        let error = Disclosure::of_group(cx, &jobs).await?;
        groups.push(Group {
            error: format::shortened(&error, 400),
            is_capped,
            jobs,
        });
    }
    Ok(super::html(&Page {
        cx,
        groups,
        is_complete,
        has_timed_out,
    }))
}

impl Page<'_> {
    fn link(&self) -> Link {
        self.cx.link("/failures").keeping(&self.cx.params, FIELDS)
    }

    fn chips(&self) -> Vec<(String, Link)> {
        self.cx.params.chips(&self.link(), FIELDS, "Failed")
    }
}

impl Group {
    fn link(&self, cx: &Context, path: &str) -> Link {
        cx.link(path)
            .keeping(&cx.params, FIELDS)
            .with("error", self.jobs.id())
            .consumer(self.jobs.newest().consumer())
    }

    fn states(&self) -> Vec<(State, Badge)> {
        let states = [
            (State::Dead, Tone::Bad, "dead"),
            (State::Parked, Tone::Bad, "parked"),
            (State::Waiting, Tone::Warning, "retrying"),
            (State::Running, Tone::Busy, "running"),
        ];
        let present = states
            .into_iter()
            .filter(|&(state, ..)| self.jobs.jobs(state) > 0);
        let count = |state| Tally {
            value: self.jobs.jobs(state),
            is_capped: self.is_capped,
        };
        present
            .map(|(state, tone, word)| (state, tone.badge(&format!("{} {word}", count(state)))))
            .collect()
    }

    fn can_be_dismissed(&self) -> bool {
        self.jobs.jobs(State::Dead) + self.jobs.jobs(State::Parked) > 0
    }
}
