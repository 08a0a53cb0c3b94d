//! The progress of a long action, and then its result.

use std::time::Duration;

use askama::Template;
use axum_core::response::{IntoResponse, Response};
use http::header;

use crate::console::context::Context;
use crate::console::format;
use crate::console::problem::Problem;
use crate::console::tasks::{Outcome, Task};

const SECTION: &str = "";

#[derive(Template)]
#[template(path = "task.html")]
struct Page<'a> {
    cx: &'a Context,
    task: Task,
}

pub(in crate::console) async fn show(cx: &Context, id: u64) -> Result<Response, Problem> {
    let task = cx
        .settings
        .tasks
        .find(&cx.viewer, id)
        .ok_or(Problem::UnknownTask)?;
    match task.result(Duration::ZERO).await {
        Some(result) => Ok(of_outcome(cx, &result?)),
        None => Ok(([(header::REFRESH, "2")], super::html(&Page { cx, task })).into_response()),
    }
}

pub(in crate::console) fn of_outcome(cx: &Context, outcome: &Outcome) -> Response {
    match outcome {
        Outcome::Next(page) => super::see_other(page),
        Outcome::Erasure(erasure) => super::erase::show_result(cx, erasure),
    }
}
