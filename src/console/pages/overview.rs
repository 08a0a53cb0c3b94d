//! The overview page: what needs a person, the jobs as they stand, what has happened, and each
//! provider's health.

use askama::Template;
use axum_core::response::Response;

use super::chart::{Chart, RANGES};
use super::concerns::{self, MUTES};
use super::consumers::COUNTED_STATES;
use super::health::{self, ProviderHealth};
use crate::console::context::Context;
use crate::console::format;
use crate::console::problem::Problem;
use crate::inbox::{Concern, ConsumerStatus, Severity};

const SECTION: &str = "/";
/// How many concerns, and how many consumers, are listed unless the URL asks for all.
const SHOWN: usize = 25;

#[derive(Template)]
#[template(path = "overview.html")]
struct Page<'a> {
    cx: &'a Context,
    concerns: Vec<Concern>,
    muted: Vec<Concern>,
    /// Those that have unfinished jobs.
    consumers: Vec<ConsumerStatus>,
    chart: Chart,
    providers: Vec<ProviderHealth>,
}

pub(in crate::console) async fn show(cx: &Context) -> Result<Response, Problem> {
    let concerns = cx.inbox().concerns(&cx.visible()).await?;
    let mut consumers = cx.consumers().await?;
    consumers.retain(|consumer| COUNTED_STATES.iter().any(|&state| consumer.jobs(state) > 0));
    let chart = Chart::load(cx).await?;
    let providers = health::by_provider(cx, &cx.inbox().accounts(&cx.visible()).await?, &concerns);
    let (muted, concerns) = concerns
        .into_iter()
        .partition(|concern| concern.mute().is_some());
    Ok(super::html(&Page {
        cx,
        concerns,
        muted,
        consumers,
        chart,
        providers,
    }))
}

impl Page<'_> {
    fn shown(&self) -> usize {
        if self.cx.params.is("concerns", "all") {
            usize::MAX
        } else {
            SHOWN
        }
    }

    fn urgent(&self) -> usize {
        self.concerns
            .iter()
            .filter(|concern| concern.severity() == Severity::Urgent)
            .count()
    }
}
