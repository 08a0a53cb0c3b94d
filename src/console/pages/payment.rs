//! One payment: its amounts, whether each consumer has taken it, and its timeline.

use askama::Template;
use axum_core::response::Response;

use super::timeline::{self, Entry};
use super::uptake::{self, READER, Uptake};
use crate::console::context::Context;
use crate::console::format;
use crate::console::hold::Holds;
use crate::console::link::Link;
use crate::console::problem::Problem;
use crate::console::standing::{self, Names};
use crate::delivery::Scope;
use crate::inbox::{
    EventId, Filter, Origin, PaymentHistory, PaymentId, PaymentStep, Record, State, StoredPayment,
    Watch,
};
use crate::payments::{PaymentKind, PaymentState};

const SECTION: &str = "/payments";
const MAX_CHANGES: usize = 50;

#[derive(Template)]
#[template(path = "payment.html")]
struct Page<'a> {
    cx: &'a Context,
    history: &'a PaymentHistory,
    state: &'a PaymentState,
    scope: Scope,
    names: Names<'a>,
    acceptance: Option<Acceptance>,
    uptakes: Vec<Uptake>,
    /// Its events that report something, and that no consumer took.
    unrouted: Vec<EventId>,
    /// Its events that have yet to be read into it.
    unread: Vec<EventId>,
    watches: Vec<Watch>,
    entries: Vec<Entry>,
    is_complete: bool,
}

struct Acceptance {
    question: String,
    link: Link,
}

pub(in crate::console) async fn show(cx: &Context, id: PaymentId) -> Result<Response, Problem> {
    render(cx, &cx.payment(id).await?).await
}

/// The payment that an event reports. The field `item` chooses among those of a batch.
pub(in crate::console) async fn show_of_event(
    cx: &Context,
    id: EventId,
) -> Result<Response, Problem> {
    cx.event(id).await?;
    let histories = cx.inbox().payment_histories_of(id).await?;
    let next = match (cx.params.parsed::<usize>("item")?, &histories[..]) {
        (None, [] | [_, _, ..]) => cx.link("/payments").with("q", format_args!("#{id}")),
        (item, _) => {
            let history = histories
                .get(item.unwrap_or_default())
                .ok_or(Problem::NotFound)?;
            let Some(stored) = history.stored() else {
                return render(cx, history).await;
            };
            cx.payment_link(stored.id())
        }
    };
    Ok(super::see_other(&next))
}

/// A stored payment's newest changes, each with its most pressing job.
pub(super) async fn changes(
    cx: &Context,
    id: PaymentId,
    limit: usize,
) -> Result<Vec<Record>, Problem> {
    Ok(cx
        .inbox()
        .list(
            &Filter::new().subject(id.to_string()).origin(Origin::Change),
            limit,
        )
        .await?)
}

async fn render(cx: &Context, history: &PaymentHistory) -> Result<Response, Problem> {
    let state = history.state();
    let mut changes = match history.stored() {
        Some(stored) => changes(cx, stored.id(), MAX_CHANGES + 1).await?,
        None => Vec::new(),
    };
    let is_complete = history.is_complete() && changes.len() <= MAX_CHANGES;
    changes.truncate(MAX_CHANGES);

    let mut jobs = Vec::new();
    for record in history
        .steps()
        .iter()
        .filter_map(PaymentStep::record)
        .chain(&changes)
    {
        jobs.extend(cx.inbox().jobs(record.id()).await?);
    }
    let holds = Holds::of(cx, &jobs).await?;
    let reporting = history
        .steps()
        .iter()
        .filter(|step| !step.reports().is_empty())
        .filter_map(PaymentStep::record);
    let is_unread = |job: &&Record| job.consumer() == Some(READER) && !job.state().is_finished();
    let names = standing::names(cx, state, &standing::events(history)).await?;
    let page = Page {
        cx,
        history,
        state,
        scope: state.scope(),
        acceptance: acceptance(cx, history).await?,
        uptakes: uptake::by_consumer(
            cx,
            history,
            &Vec::from_iter(&jobs),
            &holds,
            &names.disclosure,
        ),
        unrouted: reporting
            .filter(|record| record.state() == State::Unrouted)
            .map(Record::id)
            .collect(),
        unread: jobs.iter().filter(is_unread).map(Record::id).collect(),
        watches: watches(cx, history).await?,
        entries: timeline::load(cx, history, &names, &changes).await?,
        names,
        is_complete,
    };
    Ok(super::html(&page))
}

async fn acceptance(cx: &Context, history: &PaymentHistory) -> Result<Option<Acceptance>, Problem> {
    let Some(id) = history
        .stored()
        .filter(|one| one.needs_attention() && cx.may_act())
        .map(StoredPayment::id)
    else {
        return Ok(None);
    };
    let foreseen = cx.operator().dry_run().accept_payment(id).await?;
    let moved: Vec<_> = foreseen
        .movements()
        .into_iter()
        .map(|(kind, money)| timeline::movement(cx, kind, money))
        .collect();
    let effect = match moved.join(", ") {
        moved if moved.is_empty() => {
            "No money moves, and it needs nobody until it changes again.".to_owned()
        }
        moved => format!("Its consumers will book this, and may fulfil the order: {moved}."),
    };
    Ok(Some(Acceptance {
        question: format!("Check it in the provider’s dashboard first. {effect}"),
        link: cx
            .link(format_args!("/payments/{id}/accept"))
            .with("version", &foreseen.version),
    }))
}

async fn watches(cx: &Context, history: &PaymentHistory) -> Result<Vec<Watch>, Problem> {
    let (state, mut watches) = (history.state(), Vec::new());
    let scope = state.scope();
    let number = history.stored().map(|stored| stored.id().to_string());
    let filter = Filter::new()
        .provider(scope.provider())
        .environment(scope.environment());
    let filter = filter.account(scope.account().unwrap_or_default());
    let reference = state
        .reference()
        .filter(|reference| Some(*reference) != state.id());
    for subject in [state.id(), reference, number.as_deref()]
        .into_iter()
        .flatten()
    {
        watches.extend(
            cx.inbox()
                .watches(&filter.clone().subject(subject), 1)
                .await?,
        );
    }
    Ok(watches)
}

impl Page<'_> {
    fn title(&self) -> String {
        let number = self.history.stored().map(|stored| stored.id().to_string());
        format::shortened(
            self.names
                .reference
                .as_deref()
                .or(self.names.id.as_deref())
                .or(number.as_deref())
                .unwrap_or("(no name)"),
            80,
        )
    }

    fn connected_account(&self) -> Option<String> {
        self.names.disclosure.text(self.state.connected_account()?)
    }

    fn is_accepted(&self) -> bool {
        self.history.stored().is_some_and(standing::is_accepted)
    }

    fn is_payout(&self) -> bool {
        self.state.kind() == PaymentKind::Payout
    }

    /// The reasons for attention, unless an operator has accepted them.
    fn doubts(&self) -> Vec<&'static str> {
        if self.is_accepted() {
            Vec::new()
        } else {
            standing::doubts(self.state)
        }
    }

    fn erased_events(&self) -> u64 {
        let records = self.history.steps().iter().filter_map(PaymentStep::record);
        records
            .filter(|record| record.body_size().is_none())
            .count() as u64
    }
}
