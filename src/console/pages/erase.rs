//! Finds a customer everywhere, and erases them. What is sought travels only in forms, and so is in
//! no URL or log.

use std::sync::Arc;

use askama::Template;
use axum_core::response::Response;

use crate::console::context::Context;
use crate::console::format;
use crate::console::link;
use crate::console::problem::Problem;
use crate::console::tasks::{Erasure, Outcome, Proposal};
use crate::inbox::ErrorKind;

const SECTION: &str = "/events";
const LEFTOVERS_SHOWN: usize = 100;

#[derive(Template)]
#[template(path = "erase.html")]
struct Page<'a> {
    cx: &'a Context,
    erasure: Option<&'a Erasure>,
}

#[derive(Clone, Copy, PartialEq)]
pub(in crate::console) enum Step {
    Find,
    Erase,
}

pub(in crate::console) fn show(cx: &Context) -> Response {
    super::html(&Page { cx, erasure: None })
}

pub(super) fn show_result(cx: &Context, erasure: &Erasure) -> Response {
    super::html(&Page {
        cx,
        erasure: Some(erasure),
    })
}

pub(in crate::console) async fn run(cx: &Context, step: Step) -> Result<Outcome, Problem> {
    cx.refuse_unknown_names()?;
    let lines = cx
        .params
        .all("customer")
        .flat_map(str::lines)
        .map(str::trim);
    let texts: Vec<_> = lines
        .filter(|line| !line.is_empty())
        .map(str::to_owned)
        .collect();
    if texts.is_empty() {
        return Err(Problem::VagueCustomer);
    }
    let (operator, as_of) = match step {
        Step::Find => (cx.operator().dry_run(), cx.inbox().now().await?),
        Step::Erase => (
            cx.operator(),
            cx.params.time("as_of")?.ok_or(Problem::BadField("as_of"))?,
        ),
    };
    let erased = match operator
        .as_of(as_of)
        .erase_customer(&texts, &cx.scoped()?)
        .await
    {
        Err(error) if error.kind() == ErrorKind::Config => return Err(Problem::VagueCustomer),
        erased => erased?,
    };
    let account = cx.account()?.map(str::to_owned);
    let is_of_one_account = account.is_some();
    let proposal = (step == Step::Find).then_some(Proposal {
        texts,
        account,
        as_of,
    });
    let mut erasure = Erasure {
        erased,
        proposal,
        is_of_one_account,
    };
    // A mere search does not tell of longer texts that hold the one sought. It could otherwise read
    // a masked value or a credential, a character at a time, and leave no record.
    if step == Step::Find || erasure.places().is_empty() {
        erasure.erased = erasure.erased.without_similar();
    }
    Ok(Outcome::Erasure(Arc::new(erasure)))
}

impl Erasure {
    /// Such as `3 events`, for each kind of place that has any.
    fn places(&self) -> Vec<String> {
        let erased = &self.erased;
        let counts = [
            (erased.events(), "event"),
            (erased.refusals(), "kept refusal"),
            (erased.payments(), "payment"),
            (erased.notes(), "note"),
        ];
        counts
            .into_iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, noun)| format::plural(count, noun))
            .collect()
    }
}
