//! One event: its body, its jobs and its story.

use askama::Template;
use axum_core::response::{IntoResponse, Response};
use http::header;
use jiff::Timestamp;

use crate::console::actions::Change;
use crate::console::badge::Badge;
use crate::console::context::Context;
use crate::console::disclosure::{BodyView, DifferenceView, Disclosure};
use crate::console::hold::Holds;
use crate::console::link::{self, Link};
use crate::console::problem::Problem;
use crate::console::rows::{self, PaymentView};
use crate::console::{Right, format};
use crate::inbox::{Action, Attempt, EventId, History, LookalikeId, Record};

const SECTION: &str = "/events";

#[derive(Template)]
#[template(path = "event.html")]
struct Page<'a> {
    cx: &'a Context,
    record: Record,
    disclosure: Disclosure<'a>,
    body: BodyView,
    payment: Option<PaymentView>,
    jobs: Vec<Record>,
    holds: Holds,
    /// The buttons leave a job alone that has changed since.
    as_of: Timestamp,
    /// The consumers to which the viewer may give this event, if it is unrouted.
    takers: Vec<String>,
    history: History,
    lookalikes: Vec<LookalikeView>,
}

struct LookalikeView {
    id: LookalikeId,
    received_at: Timestamp,
    released_as: Option<EventId>,
    /// `None` if the differences may not or cannot be shown.
    differences: Option<Vec<DifferenceView>>,
}

pub(in crate::console) async fn show(cx: &Context, id: EventId) -> Result<Response, Problem> {
    let (record, inbox) = (cx.event(id).await?, cx.inbox());
    let as_of = inbox.now().await?;
    let (jobs, history) = (inbox.jobs(id).await?, inbox.history(id).await?);
    let disclosure = Disclosure::load(cx, &record).await?;
    let lookalikes = disclosure
        .lookalikes()
        .iter()
        .map(|lookalike| LookalikeView {
            id: lookalike.id(),
            received_at: lookalike.received_at(),
            released_as: lookalike.released_as(),
            differences: disclosure.differences(lookalike),
        });
    let lookalikes = lookalikes.collect();
    let body = disclosure.view();
    let holds = Holds::of(cx, &jobs).await?;
    let reports = inbox
        .event_reports(std::slice::from_ref(&record))
        .await?
        .remove(&id)
        .unwrap_or_default();
    let payment = PaymentView::of(cx, &disclosure, &record, &reports);
    let may_replay = jobs.is_empty()
        && record.body_size().is_some()
        && cx.may_act()
        && cx.confinement().is_none();
    let takers = if may_replay {
        cx.consumer_names().await?
    } else {
        Vec::new()
    };
    Ok(super::html(&Page {
        cx,
        record,
        disclosure,
        body,
        payment,
        jobs,
        holds,
        as_of,
        takers,
        history,
        lookalikes,
    }))
}

/// Serves the body as a file. The sender chooses neither its type nor its name, so it always opens
/// as text.
pub(in crate::console) async fn download(cx: &Context, id: EventId) -> Result<Response, Problem> {
    let record = cx.event(id).await?;
    let disclosure = Disclosure::load(cx, &record).await?;
    let body = disclosure.body().ok_or(Problem::NotFound)?.body().clone();
    let headers = [
        (header::CONTENT_TYPE, "text/plain; charset=utf-8".to_owned()),
        (
            header::CONTENT_DISPOSITION,
            format!("attachment; filename=\"event-{id}.txt\""),
        ),
        (
            header::CONTENT_SECURITY_POLICY,
            "default-src 'none'; frame-ancestors 'none'; sandbox".to_owned(),
        ),
    ];
    Ok((headers, body).into_response())
}

impl Page<'_> {
    fn link(&self, below: impl std::fmt::Display) -> Link {
        self.cx
            .link(format_args!("/events/{}/{below}", self.record.id()))
    }

    fn change_link(&self, change: Change, job: &Record) -> Link {
        self.link(change.verb())
            .consumer(job.consumer())
            .with("as_of", self.as_of)
    }

    fn reason(&self, action: &Action) -> Option<String> {
        rows::reason(action, &self.disclosure)
    }

    fn offers(&self, change: Change, job: &Record) -> bool {
        self.cx.may_act() && change.applies_to(job, self.cx)
    }

    fn attempts(&self, job: &Record) -> Vec<&Attempt> {
        self.history
            .attempts()
            .iter()
            .rev()
            .filter(|attempt| attempt.consumer() == job.consumer())
            .collect()
    }

    fn is_finished(&self) -> bool {
        self.jobs.iter().all(|job| job.state().is_finished())
    }
}
