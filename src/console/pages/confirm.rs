//! The confirmation page of a bulk action, which counts the jobs that it would change.

use askama::Template;
use axum_core::response::Response;
use jiff::Timestamp;
use tokio::time::Instant;

use crate::console::actions::Change;
use crate::console::context::Context;
use crate::console::problem::Problem;
use crate::console::rows::{self, EventRow};
use crate::console::selection::{FIELDS, SEARCH_TIME, Selection};
use crate::console::{actions, format};
use crate::inbox::Record;

const SECTION: &str = "/events";
/// The most jobs in one bulk action, since the form carries their ids. The rest need another
/// action.
const MAX_JOBS: usize = 5000;
const EXAMPLES: usize = 5;

#[derive(Template)]
#[template(path = "confirm.html")]
struct Page<'a> {
    cx: &'a Context,
    change: Change,
    as_of: Timestamp,
    groups: Vec<Group>,
    total: u64,
    is_complete: bool,
    rows: Vec<EventRow>,
}

/// One consumer's jobs.
struct Group {
    consumer: Option<String>,
    count: u64,
    field: String,
}

pub(in crate::console) async fn show(cx: &Context, change: Change) -> Result<Response, Problem> {
    // Taken first, so that whatever happens during the count is left alone too.
    let as_of = cx.inbox().now().await?;
    let (mut jobs, is_complete) = eligible(cx, change, &Selection::new(cx)?).await?;
    let mut examples: Vec<_> = jobs.iter().take(EXAMPLES).cloned().collect();
    examples.sort_by_key(|job| std::cmp::Reverse(job.id()));
    examples.dedup_by_key(|job| job.id());

    jobs.sort_by(|one, other| (one.consumer(), one.id()).cmp(&(other.consumer(), other.id())));
    jobs.dedup_by(|one, other| (one.consumer(), one.id()) == (other.consumer(), other.id()));
    let group = |jobs: &[Record]| {
        let consumer = jobs.first().and_then(Record::consumer);
        let field = actions::write_jobs(consumer.unwrap_or_default(), jobs.iter().map(Record::id));
        Group {
            consumer: consumer.map(str::to_owned),
            count: jobs.len() as u64,
            field,
        }
    };
    let groups = jobs
        .chunk_by(|one, other| one.consumer() == other.consumer())
        .map(group)
        .collect();
    let rows = rows::load(cx, examples).await?;
    Ok(super::html(&Page {
        cx,
        change,
        as_of,
        groups,
        total: jobs.len() as u64,
        is_complete,
        rows,
    }))
}

/// The chosen jobs that the change applies to, and whether those are all.
async fn eligible(
    cx: &Context,
    change: Change,
    selection: &Selection,
) -> Result<(Vec<Record>, bool), Problem> {
    let (mut jobs, started) = (Vec::new(), Instant::now());
    for filter in selection.jobs() {
        let mut filter = filter.failing();
        loop {
            let room = MAX_JOBS - jobs.len();
            let time = (SEARCH_TIME * 2).saturating_sub(started.elapsed());
            if room == 0 || time.is_zero() {
                return Ok((jobs, false));
            }
            let page = cx.inbox().search(&filter, room.max(100), time).await?;
            let mut found = page
                .records()
                .iter()
                .filter(|job| change.applies_to(job, cx));
            jobs.extend(found.by_ref().take(room).cloned());
            match page.next() {
                _ if found.next().is_some() => return Ok((jobs, false)),
                Some(next) => filter = filter.before(next),
                None => break,
            }
        }
    }
    Ok((jobs, true))
}
