//! The subjects whose final events are awaited.

use askama::Template;
use axum_core::response::Response;

use crate::console::context::{Context, SCOPE_FIELDS};
use crate::console::format::{self, COUNT_LIMIT, Tally};
use crate::console::problem::Problem;
use crate::inbox::Watch;

const SECTION: &str = "/consumers";
const SHOWN: usize = 200;

#[derive(Template)]
#[template(path = "watches.html")]
struct Page<'a> {
    cx: &'a Context,
    count: Tally,
    watches: Vec<Watch>,
}

pub(in crate::console) async fn show(cx: &Context) -> Result<Response, Problem> {
    let (filter, limit) = (cx.scoped()?, COUNT_LIMIT + 1);
    let mut watches = match cx.params.is_on("abandoned") {
        true => cx.inbox().abandoned_watches(&filter, limit).await?,
        false => cx.inbox().watches(&filter, limit).await?,
    };
    if watches.is_empty() {
        cx.refuse_unknown_names()?;
    }
    let count = Tally {
        value: watches.len().min(COUNT_LIMIT) as u64,
        is_capped: watches.len() > COUNT_LIMIT,
    };
    watches.truncate(SHOWN);
    Ok(super::html(&Page { cx, count, watches }))
}

impl Page<'_> {
    fn is_filtered(&self) -> bool {
        SCOPE_FIELDS
            .iter()
            .chain(&["abandoned"])
            .any(|field| self.cx.params.get(field).is_some())
    }
}
