//! Whether each consumer has taken a payment.

use std::collections::BTreeMap;

use crate::console::badge::{Badge, Tone};
use crate::console::context::Context;
use crate::console::disclosure::Disclosure;
use crate::console::format::{self, plural};
use crate::console::hold::Holds;
use crate::console::rows;
use crate::inbox::{EventId, Origin, PaymentHistory, Record, State};
use crate::payments::PaymentState;

/// The consumer that reads events into payments, and books nothing.
pub(super) const READER: &str = "@payments";

pub(super) struct Uptake {
    pub(super) consumer: String,
    pub(super) badge: Badge,
    pub(super) text: String,
    /// The event whose job stands in the way.
    pub(super) obstacle: Option<EventId>,
}

/// `jobs` are those of the payment's events and changes. Consumers of payments come first.
pub(super) fn by_consumer(
    cx: &Context,
    history: &PaymentHistory,
    jobs: &[&Record],
    holds: &Holds,
    disclosure: &Disclosure<'_>,
) -> Vec<Uptake> {
    let of = |name: &str, jobs: &[&Record]| {
        Uptake::of(cx, history.state(), name, jobs, holds, disclosure)
    };
    let mut groups = BTreeMap::<_, Vec<&Record>>::new();
    for job in jobs.iter().filter(|job| job.consumer() != Some(READER)) {
        groups
            .entry(job.consumer().unwrap_or_default())
            .or_default()
            .push(job);
    }
    let mut all = Vec::new();
    for (name, version) in history.consumers() {
        let (tone, word, text) = match (groups.remove(name), version) {
            (Some(jobs), _) => {
                all.push(of(name, &jobs));
                continue;
            }
            (None, None) => (
                Tone::Busy,
                "not yet",
                "It has yet to be told of this payment.",
            ),
            (None, Some(0)) if history.state().meaning().is_none() => (
                Tone::Neutral,
                "nothing to take",
                "Nothing has come that it must be told of.",
            ),
            (None, Some(0)) => (
                Tone::Neutral,
                "nothing to take",
                "The consumer that it took over from had done this.",
            ),
            (None, Some(_)) => (
                Tone::Neutral,
                "no record",
                "It was given this payment, and its jobs have been deleted.",
            ),
        };
        all.push(Uptake {
            consumer: name.to_owned(),
            badge: tone.badge(word),
            text: text.to_owned(),
            obstacle: None,
        });
    }
    all.extend(groups.iter().map(|(name, jobs)| of(name, jobs)));
    all
}

/// The most pressing of these jobs' badges.
pub(super) fn badge<'a>(
    state: &PaymentState,
    jobs: impl IntoIterator<Item = &'a Record>,
) -> Option<Badge> {
    let badge = |job: &Record| match job.state() {
        State::Dismissed => Tone::Warning.badge("dismissed"),
        // A green mark beside a payment that has failed would read as booked.
        State::Done if state.movements_since(None).is_empty() => Tone::Neutral.badge("told"),
        State::Done => Tone::Good.badge("taken"),
        State::Waiting | State::Running => Tone::Busy.badge("not yet"),
        State::Unrouted => Tone::Warning.badge("not taken"),
        _ => Tone::Bad.badge("not taken"),
    };
    jobs.into_iter().map(badge).min_by_key(|badge| badge.tone)
}

impl Uptake {
    fn of(
        cx: &Context,
        payment: &PaymentState,
        name: &str,
        jobs: &[&Record],
        holds: &Holds,
        disclosure: &Disclosure<'_>,
    ) -> Self {
        let noun = if jobs.iter().any(|job| job.origin() == Origin::Change) {
            "change"
        } else {
            "event"
        };
        let has_succeeded = |job: &Record| job.state() == State::Done;
        let unfinished = jobs.iter().copied().filter(|job| !has_succeeded(job));
        let obstacle =
            unfinished.min_by_key(|job| (badge(payment, [*job]).map(|badge| badge.tone), job.id()));
        let done = jobs.iter().filter(|job| has_succeeded(job)).count();
        let all = plural(jobs.len() as u64, noun);
        let text = match obstacle {
            None => {
                let last = jobs.iter().filter_map(|job| job.finished_at()).max();
                format!(
                    "It has handled {all}{}.",
                    last.map(|at| format!(", the last {}", cx.ago(at)))
                        .unwrap_or_default()
                )
            }
            Some(job) => {
                let state = || format!("One is {}.", Badge::of_job(job).label.to_lowercase());
                format!(
                    "It has handled {done} of {all}. {}",
                    holds
                        .on(job)
                        .or_else(|| rows::dismissal(job, disclosure))
                        .unwrap_or_else(state)
                )
            }
        };
        Self {
            consumer: format::consumer(Some(name)).to_owned(),
            badge: badge(payment, jobs.iter().copied())
                .unwrap_or_else(|| Tone::Neutral.badge("nothing to take")),
            text,
            obstacle: obstacle.map(Record::id),
        }
    }
}
