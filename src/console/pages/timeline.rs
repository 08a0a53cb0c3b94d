//! A payment's events, reports, movements and changes, with what became of their jobs.

use jiff::Timestamp;
use serde::Deserialize;

use super::uptake::READER;
use crate::console::badge::{Badge, Tone};
use crate::console::context::Context;
use crate::console::disclosure::Disclosure;
use crate::console::format::{self, plural};
use crate::console::problem::Problem;
use crate::console::rows::{self, ReportView};
use crate::console::standing::Names;
use crate::inbox::{
    Action, Attempt, AttemptOutcome, EventId, History, Origin, PaymentHistory, PaymentStep, Record,
};
use crate::payments::{Money, MovementKind, PaymentChange};

pub(super) struct Entry {
    pub(super) at: Timestamp,
    pub(super) badge: Badge,
    pub(super) text: String,
    /// Whether the entry is an event's arrival, and not something that followed from it.
    pub(super) is_arrival: bool,
    pub(super) is_late: bool,
    pub(super) event: Option<EventId>,
    pub(super) reports: Vec<ReportView>,
    pub(super) movements: Vec<String>,
    pub(super) remark: Option<String>,
    /// The consumers whose first attempt at the event succeeded. Other attempts are entries of
    /// their own.
    pub(super) handled_by: Vec<String>,
    pub(super) quote: Option<String>,
}

/// Oldest first.
pub(super) async fn load(
    cx: &Context,
    history: &PaymentHistory,
    names: &Names<'_>,
    changes: &[Record],
) -> Result<Vec<Entry>, Problem> {
    let mut entries: Vec<_> = history
        .steps()
        .iter()
        .map(|step| arrival(cx, step))
        .collect();
    for report in entries.iter_mut().flat_map(|entry| &mut entry.reports) {
        report.id = report
            .id
            .as_deref()
            .map(|id| names.id_of(history.state(), id));
    }
    if let Some(stored) = history
        .stored()
        .filter(|stored| stored.state().expected().is_some())
        && entries
            .iter()
            .all(|entry| stored.first_seen_at() < entry.at)
    {
        let text = format!(
            "Your application expects {}",
            cx.amount(stored.state().expected())
        );
        entries.push(Entry::new(
            stored.first_seen_at(),
            Tone::Neutral.badge("expected"),
            text,
        ));
    }
    for record in changes {
        entries.push(change(cx, record).await?);
    }
    let mut actions = Vec::from_iter(history.acceptance().cloned());
    for record in history
        .steps()
        .iter()
        .filter_map(PaymentStep::record)
        .chain(changes)
    {
        let later = cx.inbox().history(record.id()).await?;
        if let Some(arrival) = entries
            .iter_mut()
            .find(|entry| entry.event == Some(record.id()))
        {
            let smooth = later
                .attempts()
                .iter()
                .filter(|attempt| is_smooth(attempt) && attempt.consumer() != Some(READER));
            arrival.handled_by = smooth
                .map(|attempt| format::consumer(attempt.consumer()).to_owned())
                .collect();
        }
        entries.extend(aftermath(cx, record, &later).await?);
        actions.extend_from_slice(later.actions());
    }
    // One action can be on several of the events.
    actions.sort_by_key(Action::acted_at);
    actions.dedup_by_key(|action| action.acted_at());
    for action in &actions {
        let text = format!("By {}", action.operator().unwrap_or("the application"));
        let entry = Entry::new(
            action.acted_at(),
            Tone::Neutral.badge(action.kind().as_str()),
            text,
        );
        entries.push(Entry {
            quote: rows::reason(action, &names.disclosure),
            ..entry
        });
    }
    entries.sort_by_key(|entry| entry.at);
    Ok(entries)
}

fn arrival(cx: &Context, step: &PaymentStep) -> Entry {
    let (way, name) = match step.record() {
        None => ("event", "(forgotten)"),
        Some(record) => {
            let way = if record.origin() == Origin::Application {
                "enqueued"
            } else {
                record.origin().as_str()
            };
            (way, record.identity().event().unwrap_or("(no name)"))
        }
    };
    let has_no_body = step
        .record()
        .is_some_and(|record| record.body_size().is_none());
    Entry {
        is_arrival: true,
        is_late: step.is_late(),
        event: step.record().map(Record::id),
        reports: step
            .reports()
            .iter()
            .map(|evidence| ReportView::of(cx, evidence))
            .collect(),
        movements: step
            .movements()
            .iter()
            .map(|&(kind, money)| movement(cx, kind, money))
            .collect(),
        remark: (has_no_body && step.reports().is_empty())
            .then(|| "Its body has been erased.".to_owned()),
        ..Entry::new(
            step.received_at(),
            Tone::Neutral.badge(way),
            name.to_owned(),
        )
    }
}

pub(super) fn movement(cx: &Context, kind: MovementKind, money: Money) -> String {
    let sign = if money.amount().is_sign_positive() && !cx.settings.hides_amounts {
        "+"
    } else {
        ""
    };
    format!("{} {sign}{}", format::words(kind.as_str()), cx.money(money))
}

async fn change(cx: &Context, record: &Record) -> Result<Entry, Problem> {
    let payload = cx.inbox().payload(record.id()).await?;
    let change =
        payload.and_then(|payload| PaymentChange::deserialize(payload.json().get("data")?).ok());
    let text = change.as_ref().map_or("(erased)".to_owned(), |change| {
        format!("Version {}", change.version())
    });
    let told = change.map(|change| {
        let moved = change
            .movements()
            .iter()
            .map(|one| movement(cx, one.kind(), one.money()));
        let told: Vec<_> = moved
            .chain(change.fulfil().then(|| "Fulfil the order".to_owned()))
            .collect();
        if told.is_empty() {
            "No money moves".to_owned()
        } else {
            told.join(" · ")
        }
    });
    let entry = Entry::new(record.received_at(), Tone::Neutral.badge("change"), text);
    Ok(Entry {
        event: Some(record.id()),
        remark: told,
        ..entry
    })
}

fn is_smooth(attempt: &Attempt) -> bool {
    attempt.number() == 1 && attempt.outcome() == AttemptOutcome::Succeeded
}

/// An event's duplicates, and the attempts that did not go smoothly.
async fn aftermath(
    cx: &Context,
    record: &Record,
    history: &History,
) -> Result<Vec<Entry>, Problem> {
    let (event, mut entries) = (Some(record.id()), Vec::new());
    entries.extend(history.last_duplicate_at().map(|at| {
        let text = format!("Came again {}", plural(history.duplicates(), "time"));
        Entry {
            event,
            ..Entry::new(at, Tone::Neutral.badge("duplicate"), text)
        }
    }));
    let has_errors = history
        .attempts()
        .iter()
        .any(|attempt| attempt.error().is_some());
    let disclosure = if has_errors {
        Disclosure::in_list(cx, record).await?
    } else {
        Disclosure::new(cx, None)
    };
    for attempt in history
        .attempts()
        .iter()
        .filter(|attempt| !is_smooth(attempt))
    {
        let answer = attempt
            .answer()
            .map(|answer| format!(", answered {}", answer.status()))
            .unwrap_or_default();
        let text = format!(
            "Attempt {} by {}{answer}",
            attempt.number(),
            format::consumer(attempt.consumer())
        );
        let quote = attempt
            .error()
            .map(|error| format::shortened(&disclosure.quote(error), 300));
        entries.push(Entry {
            event,
            quote,
            ..Entry::new(
                attempt.started_at(),
                Badge::of_attempt(attempt.outcome()),
                text,
            )
        });
    }
    Ok(entries)
}

impl Entry {
    fn new(at: Timestamp, badge: Badge, text: String) -> Self {
        let (reports, movements) = (Vec::new(), Vec::new());
        Self {
            at,
            badge,
            text,
            is_arrival: false,
            is_late: false,
            event: None,
            reports,
            movements,
            remark: None,
            handled_by: Vec::new(),
            quote: None,
        }
    }
}
