//! Every route, with the right that it needs in addition to `View`.

use axum_core::response::Response;
use http::Method;

use super::actions::Change;
use super::context::Context;
use super::pages::erase::Step;
use super::problem::Problem;
use super::tasks::Outcome;
use super::{Right, actions, pages};
use crate::inbox::{EventId, LookalikeId, PaymentId, RefusalId};

#[derive(Clone, Copy)]
pub(super) enum Route {
    Page(Page),
    Action(Action),
}

/// The routes that answer GET, and change nothing.
#[derive(Clone, Copy)]
pub(super) enum Page {
    Overview,
    Events,
    Event(EventId),
    Download(EventId),
    Confirm(Change),
    Payments,
    Payment(PaymentId),
    PaymentOf(EventId),
    Comparisons,
    Failures,
    Refusals,
    Refusal(RefusalId),
    Consumers,
    Watches,
    Erase,
    Task(u64),
}

/// The routes that answer POST.
#[derive(Clone, Copy)]
pub(super) enum Action {
    Change(EventId, Change),
    ChangeAll(Change),
    Replay(EventId),
    Release(EventId, LookalikeId),
    Redact(EventId),
    Erase(Step),
    Accept(PaymentId),
    Mute,
    Unmute,
    Reverify,
    Pause,
    Resume,
    EndWatch,
    RestartWatch,
}

impl Route {
    pub(super) fn find(method: &Method, path: &str) -> Result<Self, Problem> {
        let segments: Vec<_> = path
            .split('/')
            .filter(|segment| !segment.is_empty())
            .collect();
        match (method, Page::at(&segments), Action::at(&segments)) {
            (&Method::GET | &Method::HEAD, Some(page), _) => Ok(Self::Page(page)),
            (&Method::POST, _, Some(action)) => Ok(Self::Action(action)),
            (_, Some(_), Some(_)) => Err(Problem::WrongMethod {
                allowed: "GET, HEAD, POST",
            }),
            (_, Some(_), None) => Err(Problem::WrongMethod {
                allowed: "GET, HEAD",
            }),
            (_, None, Some(_)) => Err(Problem::WrongMethod { allowed: "POST" }),
            (_, None, None) => Err(Problem::NotFound),
        }
    }

    pub(super) fn right(self) -> Right {
        match self {
            Self::Page(Page::Download(_)) => Right::SeeBodies,
            Self::Page(Page::Erase) | Self::Action(Action::Redact(_) | Action::Erase(_)) => {
                Right::Erase
            }
            Self::Page(Page::Confirm(_)) | Self::Action(_) => Right::Act,
            Self::Page(_) => Right::View,
        }
    }
}

impl Page {
    fn at(segments: &[&str]) -> Option<Self> {
        Some(match *segments {
            [] => Self::Overview,
            ["events"] => Self::Events,
            ["events", "retry"] => Self::Confirm(Change::Retry),
            ["events", "dismiss"] => Self::Confirm(Change::Dismiss),
            ["events", id] => Self::Event(id.parse().ok()?),
            ["events", id, "body"] => Self::Download(id.parse().ok()?),
            ["events", id, "payment"] => Self::PaymentOf(id.parse().ok()?),
            ["payments"] => Self::Payments,
            ["payments", id] => Self::Payment(id.parse().ok()?),
            ["comparisons"] => Self::Comparisons,
            ["failures"] => Self::Failures,
            ["refusals"] => Self::Refusals,
            ["refusals", id] => Self::Refusal(id.parse().ok()?),
            ["consumers"] => Self::Consumers,
            ["watches"] => Self::Watches,
            ["erase"] => Self::Erase,
            ["tasks", id] => Self::Task(id.parse().ok()?),
            _ => return None,
        })
    }

    /// Whether it is filtered by the names of providers, accounts or consumers, or offers them.
    pub(super) fn takes_names(self) -> bool {
        use Page::{Download, Event, Overview, Payment, PaymentOf, Refusal, Task};

        !matches!(
            self,
            Overview | Event(_) | Download(_) | Payment(_) | PaymentOf(_) | Refusal(_) | Task(_)
        )
    }

    pub(super) async fn show(self, cx: &Context) -> Result<Response, Problem> {
        match self {
            Self::Overview => pages::overview::show(cx).await,
            Self::Events => pages::events::show(cx).await,
            Self::Event(id) => pages::event::show(cx, id).await,
            Self::Download(id) => pages::event::download(cx, id).await,
            Self::Confirm(change) => pages::confirm::show(cx, change).await,
            Self::Payments => pages::payments::show(cx).await,
            Self::Payment(id) => pages::payment::show(cx, id).await,
            Self::PaymentOf(id) => pages::payment::show_of_event(cx, id).await,
            Self::Comparisons => pages::comparisons::show(cx).await,
            Self::Failures => pages::failures::show(cx).await,
            Self::Refusals => pages::refusals::show(cx).await,
            Self::Refusal(id) => pages::refusals::show_one(cx, id).await,
            Self::Consumers => pages::consumers::show(cx).await,
            Self::Watches => pages::watches::show(cx).await,
            Self::Erase => Ok(pages::erase::show(cx)),
            Self::Task(id) => pages::task::show(cx, id).await,
        }
    }
}

impl Action {
    fn at(segments: &[&str]) -> Option<Self> {
        Some(match *segments {
            ["events", "retry"] => Self::ChangeAll(Change::Retry),
            ["events", "dismiss"] => Self::ChangeAll(Change::Dismiss),
            ["events", id, "retry"] => Self::Change(id.parse().ok()?, Change::Retry),
            ["events", id, "dismiss"] => Self::Change(id.parse().ok()?, Change::Dismiss),
            ["events", id, "replay"] => Self::Replay(id.parse().ok()?),
            ["events", id, "redact"] => Self::Redact(id.parse().ok()?),
            ["events", id, "lookalikes", other, "release"] => {
                Self::Release(id.parse().ok()?, other.parse().ok()?)
            }
            ["erase", "find"] => Self::Erase(Step::Find),
            ["erase"] => Self::Erase(Step::Erase),
            ["payments", id, "accept"] => Self::Accept(id.parse().ok()?),
            ["concerns", "mute"] => Self::Mute,
            ["concerns", "unmute"] => Self::Unmute,
            ["refusals", "reverify"] => Self::Reverify,
            ["consumers", "pause"] => Self::Pause,
            ["consumers", "resume"] => Self::Resume,
            ["watches", "end"] => Self::EndWatch,
            ["watches", "restart"] => Self::RestartWatch,
            _ => return None,
        })
    }

    pub(super) fn takes_names(self) -> bool {
        matches!(self, Self::Pause | Self::Erase(_))
    }

    /// For an action that can take long, the title of the page that shows its progress.
    pub(super) fn title_if_long(self) -> Option<&'static str> {
        Some(match self {
            Self::ChangeAll(Change::Retry) => "Retrying jobs",
            Self::ChangeAll(Change::Dismiss) => "Dismissing jobs",
            Self::Reverify => "Reverifying refusals",
            Self::Erase(Step::Find) => "Looking for the customer",
            Self::Erase(Step::Erase) => "Erasing the customer",
            _ => return None,
        })
    }

    pub(super) async fn run(self, cx: &Context) -> Result<Outcome, Problem> {
        let next = match self {
            Self::Erase(step) => return pages::erase::run(cx, step).await,
            Self::Accept(id) => actions::accept(cx, id).await,
            Self::Mute => actions::mute(cx).await,
            Self::Unmute => actions::unmute(cx).await,
            Self::Change(id, change) => actions::change(cx, id, change).await,
            Self::ChangeAll(change) => actions::change_all(cx, change).await,
            Self::Replay(id) => actions::replay(cx, id).await,
            Self::Release(id, lookalike) => actions::release(cx, id, lookalike).await,
            Self::Redact(id) => actions::redact(cx, id).await,
            Self::Reverify => actions::reverify(cx).await,
            Self::Pause => actions::pause(cx).await,
            Self::Resume => actions::resume(cx).await,
            Self::EndWatch => actions::end_watch(cx).await,
            Self::RestartWatch => actions::restart_watch(cx).await,
        };
        next.map(Outcome::Next)
    }
}
