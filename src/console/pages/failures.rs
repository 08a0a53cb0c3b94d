//! Unfinished jobs, grouped by their errors.

use std::cmp::Reverse;

use askama::Template;
use axum_core::response::Response;

use crate::console::badge::{Badge, Tone};
use crate::console::context::{Context, SCOPE_FIELDS};
use crate::console::disclosure::Disclosure;
use crate::console::format::{self, COUNT_LIMIT};
use crate::console::link::Link;
use crate::console::problem::Problem;
use crate::inbox::{ErrorGroup, State};

const SECTION: &str = "/failures";
const GROUPS_SHOWN: usize = 50;

#[derive(Template)]
#[template(path = "failures.html")]
struct Page<'a> {
    cx: &'a Context,
    groups: Vec<Group>,
    is_complete: bool,
}

struct Group {
    jobs: ErrorGroup,
    error: String,
}

pub(in crate::console) async fn show(cx: &Context) -> Result<Response, Problem> {
    let (filter, mut all, mut is_complete) = (cx.scoped()?, Vec::new(), true);
    for consumer in cx.consumer_names().await? {
        let found = cx.inbox().errors(&filter.clone().consumer(&consumer), COUNT_LIMIT).await?;
        is_complete &= found.is_complete();
        all.extend_from_slice(found.groups());
    }
    all.sort_by_key(|group| Reverse(group.total()));
    is_complete &= all.len() <= GROUPS_SHOWN;

    let mut groups = Vec::new();
    for jobs in all.into_iter().take(GROUPS_SHOWN) {
        let error = Disclosure::of_group(cx, &jobs).await?;
        groups.push(Group { error: format::shortened(&error, 400), jobs });
    }
    Ok(super::html(&Page { cx, groups, is_complete }))
}

impl Group {
    fn link(&self, cx: &Context, path: &str) -> Link {
        let link = cx.link(path).keeping(&cx.params, SCOPE_FIELDS);
        link.with("error", self.jobs.id()).consumer(self.jobs.newest().consumer())
    }

    fn states(&self) -> Vec<(State, Badge)> {
        let states = [
            (State::Dead, Tone::Bad, "dead"),
            (State::Parked, Tone::Bad, "parked"),
            (State::Waiting, Tone::Warning, "retrying"),
            (State::Running, Tone::Busy, "running"),
        ];
        let present = states.into_iter().filter(|&(state, ..)| self.jobs.jobs(state) > 0);
        let badge = |state, tone: Tone, word| tone.badge(&format!("{} {word}", format::number(self.jobs.jobs(state))));
        present.map(|(state, tone, word)| (state, badge(state, tone, word))).collect()
    }

    fn can_be_dismissed(&self) -> bool {
        self.jobs.jobs(State::Dead) + self.jobs.jobs(State::Parked) > 0
    }
}
