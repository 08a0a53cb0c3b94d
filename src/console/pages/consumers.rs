//! Backlogs, pauses and watches.

use std::time::Duration;

use askama::Template;
use axum_core::response::Response;

use crate::console::badge::{Badge, Tone};
use crate::console::context::Context;
use crate::console::link::{self, Link};
use crate::console::problem::Problem;
use crate::console::{actions, format};
use crate::inbox::{Action, ConsumerStatus, Pause, State, Watch};

const SECTION: &str = "/consumers";
/// The most watches that are listed, applied separately to the abandoned ones and the others.
const WATCHES_SHOWN: usize = 50;
const ACTIONS_SHOWN: usize = 15;
/// A job that has been due for longer than this shows that workers are down or too few.
const LONGEST_LAG: Duration = Duration::from_mins(1);
pub(super) const COUNTED_STATES: &[State] =
    &[State::Waiting, State::Running, State::Dead, State::Parked];

#[derive(Template)]
#[template(path = "consumers.html")]
struct Page<'a> {
    cx: &'a Context,
    consumers: Vec<ConsumerStatus>,
    pauses: Vec<Pause>,
    watches: Vec<Watch>,
    has_more_watches: bool,
    actions: Vec<Action>,
}

pub(in crate::console) async fn show(cx: &Context) -> Result<Response, Problem> {
    let mut consumers = cx.consumers().await?;
    consumers.retain(|consumer| cx.may_know(consumer));
    let pauses = cx.pauses(&consumers).await?;
    let mut watches = cx
        .inbox()
        .abandoned_watches(&cx.visible(), WATCHES_SHOWN)
        .await?;
    let oldest = cx.inbox().watches(&cx.visible(), WATCHES_SHOWN).await?;
    let has_more_watches = oldest.len() == WATCHES_SHOWN;
    watches.extend(oldest.into_iter().filter(|watch| !watch.is_abandoned()));
    // An action has no account, so this list is not for a confined viewer.
    let actions = if cx.confinement().is_none() {
        cx.inbox().actions(ACTIONS_SHOWN).await?
    } else {
        Vec::new()
    };
    Ok(super::html(&Page {
        cx,
        consumers,
        pauses,
        watches,
        has_more_watches,
        actions,
    }))
}

impl Page<'_> {
    fn badges(&self, consumer: &ConsumerStatus) -> Vec<Badge> {
        let holding = || {
            self.pauses
                .iter()
                .filter(|pause| consumer.is_reached_by(pause))
        };
        let is_whole = |pause: &Pause| {
            pause.only_provider().is_none()
                && (pause.only_account().is_none() || self.cx.confinement().is_some())
        };
        let pause = holding().next().map(|_| {
            if holding().any(is_whole) {
                "paused"
            } else {
                "partly paused"
            }
        });
        let troubles = [
            consumer
                .circuit_open_since()
                .map(|_| Tone::Bad.badge("circuit open")),
            pause.map(|word| Tone::Warning.badge(word)),
            (consumer.jobs(State::Dead) + consumer.jobs(State::Parked) > 0)
                .then(|| Tone::Bad.badge("has stopped jobs")),
            consumer.is_absent().then(|| Tone::Warning.badge("absent")),
            (consumer.lag() > Some(LONGEST_LAG)).then(|| Tone::Warning.badge("behind")),
        ];
        let troubles: Vec<_> = troubles.into_iter().flatten().collect();
        if troubles.is_empty() {
            vec![Tone::Good.badge("keeping up")]
        } else {
            troubles
        }
    }

    fn reason(&self, action: &Action) -> Option<String> {
        self.cx.reason_without_body(action).map(str::to_owned)
    }

    /// After a pause has been ended, those that still hold some of its jobs.
    fn still_holding(&self) -> Vec<&Pause> {
        let ended = actions::named_pause(self.cx)
            .ok()
            .filter(|_| self.cx.params.is("done", "resumed"));
        let Some(ended) = ended else {
            return Vec::new();
        };
        let freed = || {
            self.consumers
                .iter()
                .filter(|consumer| consumer.is_reached_by(&ended))
        };
        let still_holds =
            |pause: &&Pause| ended.overlaps(pause) && freed().any(|one| one.is_reached_by(pause));
        self.pauses.iter().filter(still_holds).collect()
    }

    /// Whether the pause that this consumer's own button would create is in force.
    fn is_paused(&self, consumer: &ConsumerStatus) -> bool {
        let own = Pause::all().consumer(consumer.name().unwrap_or_default());
        self.pauses
            .contains(&self.cx.confinement().into_iter().fold(own, Pause::account))
    }

    /// The link that ends a pause. `None` if the viewer may not act, or the pause reaches beyond
    /// their account.
    fn resume_link(&self, pause: &Pause) -> Option<Link> {
        let is_theirs = self
            .cx
            .confinement()
            .is_none_or(|own| pause.only_account() == Some(own));
        let link = self
            .cx
            .link("/consumers/resume")
            .with_any("provider", pause.only_provider());
        let link = pause
            .only_consumer()
            .into_iter()
            .fold(link, |link, name| link.name("consumer", name));
        let link = pause
            .only_account()
            .into_iter()
            .fold(link, |link, name| link.name("account", name));
        (is_theirs && self.cx.may_act()).then_some(link)
    }
}
