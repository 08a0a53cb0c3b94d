//! The list of payments, with its totals, and the search that finds an order.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use askama::Template;
use axum_core::response::Response;
use jiff::Timestamp;
use tokio::time::Instant;

use super::uptake::{self, READER};
use super::{comparisons, payment};
use crate::console::badge::Badge;
use crate::console::context::Context;
use crate::console::format::{self, COUNT_LIMIT, Tally};
use crate::console::link::Link;
use crate::console::mask::HIDDEN;
use crate::console::problem::Problem;
use crate::console::rows::{self, EventRow};
use crate::console::selection::{self, SEARCH_TIME};
use crate::console::standing;
use crate::inbox::{
    EventId, PaymentConcern, PaymentFilter, PaymentHistory, PaymentId, PaymentStep, Record,
    StoredComparison, StoredPayment, StoredReport,
};
use crate::payments::{Currency, Money, PaymentKind, PaymentState};

const SECTION: &str = "/payments";
const PAGE_SIZE: usize = 50;
/// How many events are looked at for payments that are not stored, and how many payments a search
/// gives.
const FEW: usize = 20;
/// How long adding up all the payments may take.
const TIME_FOR_ALL: Duration = Duration::from_secs(3);
/// The fields of a URL that choose payments.
const FIELDS: &[&str] = &[
    "open",
    "overdue",
    "attention",
    "concern",
    "provider",
    "environment",
    "account",
    "kind",
    "reference",
    "id",
    "since",
    "until",
];
const VIEWS: &[(&str, &str)] = &[
    ("open", "Open"),
    ("overdue", "Overdue"),
    ("attention", "Needing attention"),
];

#[derive(Template)]
#[template(path = "payments.html")]
struct Page<'a> {
    cx: &'a Context,
    found: Found,
    /// Whether some consumer of payments has them stored.
    is_stored: bool,
    comparisons: Vec<StoredComparison>,
}

#[derive(Default)]
struct Found {
    payments: Vec<PaymentRow>,
    totals: Totals,
    next: Option<PaymentId>,
    /// The events that a search has found, if it has found no payment.
    events: Vec<EventRow>,
}

struct PaymentRow {
    link: Link,
    state: PaymentState,
    name: String,
    is_accepted: bool,
    first_seen_at: Timestamp,
    uptake: Option<Badge>,
}

/// Sums by currency and kind. Test money is kept apart from real money.
#[derive(Default)]
struct Totals {
    count: Tally,
    sums: BTreeMap<(bool, Currency, PaymentKind), Sum>,
}

#[derive(Default)]
struct Sum {
    payments: u64,
    /// Paid, refunded, disputed, charged back and left.
    amounts: [crate::Decimal; 5],
}

struct TotalRow {
    label: String,
    is_sandbox: bool,
    payments: u64,
    amounts: Vec<(&'static str, Money)>,
}

const AMOUNTS: [&str; 5] = ["Paid", "Refunded", "Disputed", "Charged back", "Left"];

pub(in crate::console) async fn show(cx: &Context) -> Result<Response, Problem> {
    let is_stored = cx.names.consumers().any(|name| name == READER);
    let found = match cx.params.search() {
        Some(text) => search(cx, text).await?,
        None => match list(cx).await? {
            found if found.payments.is_empty() && !is_stored && !is_filtered(cx) => {
                latest_unstored(cx).await?
            }
            found => found,
        },
    };
    // An order can be expected of an account that has had no event.
    if found.payments.is_empty() {
        cx.refuse_unknown_names()?;
    }
    Ok(super::html(&Page {
        cx,
        found,
        is_stored,
        comparisons: comparisons::visible(cx).await?,
    }))
}

fn is_filtered(cx: &Context) -> bool {
    FIELDS.iter().any(|field| cx.params.get(field).is_some())
}

fn filter(cx: &Context) -> Result<PaymentFilter, Problem> {
    let params = &cx.params;
    let mut filter = cx
        .account()?
        .into_iter()
        .fold(PaymentFilter::new(), PaymentFilter::account);
    filter = params
        .get("provider")
        .into_iter()
        .fold(filter, PaymentFilter::provider);
    filter = params
        .environment()?
        .into_iter()
        .fold(filter, PaymentFilter::environment);
    filter = params
        .get("reference")
        .into_iter()
        .fold(filter, PaymentFilter::reference);
    filter = params.get("id").into_iter().fold(filter, PaymentFilter::id);
    filter = params
        .time("since")?
        .into_iter()
        .fold(filter, PaymentFilter::since);
    filter = params
        .time("until")?
        .into_iter()
        .fold(filter, PaymentFilter::until);
    if let Some(word) = params.get("concern") {
        let concern = PaymentConcern::ALL
            .iter()
            .find(|concern| concern.as_str() == word);
        filter = filter.concern(*concern.ok_or(Problem::BadField("concern"))?);
    }
    filter = match params.get("kind") {
        None => filter,
        Some("charge") => filter.kind(PaymentKind::Charge),
        Some("payout") => filter.kind(PaymentKind::Payout),
        Some(_) => return Err(Problem::BadField("kind")),
    };
    filter = if params.is_on("open") {
        filter.open()
    } else {
        filter
    };
    filter = if params.is_on("overdue") {
        filter.overdue()
    } else {
        filter
    };
    Ok(if params.is_on("attention") {
        filter.needing_attention()
    } else {
        filter
    })
}

async fn list(cx: &Context) -> Result<Found, Problem> {
    let (filter, before) = (filter(cx)?, cx.params.parsed("before")?);
    let from = before
        .into_iter()
        .fold(filter.clone(), PaymentFilter::before);
    let page = cx
        .inbox()
        .search_payments(&from, PAGE_SIZE, SEARCH_TIME)
        .await?;
    let mut found = Found {
        next: page.next(),
        ..Found::default()
    };
    for stored in page.payments() {
        found
            .payments
            .push(PaymentRow::of_stored(cx, stored).await?);
    }
    if before.is_some() {
        return Ok(found);
    }
    let (most, time) = if cx.params.is("totals", "all") {
        (u64::MAX, TIME_FOR_ALL)
    } else {
        (COUNT_LIMIT as u64, SEARCH_TIME)
    };
    let (started, mut page) = (Instant::now(), page);
    loop {
        page.payments()
            .iter()
            .for_each(|stored| found.totals.add(stored.state()));
        let room = most - found.totals.count.value;
        let time = time.saturating_sub(started.elapsed());
        found.totals.count.is_capped = page.next().is_some();
        let Some(next) = page.next().filter(|_| room > 0 && !time.is_zero()) else {
            return Ok(found);
        };
        let limit = usize::try_from(room).unwrap_or(usize::MAX).min(COUNT_LIMIT);
        page = cx
            .inbox()
            .search_payments(&filter.clone().before(next), limit, time)
            .await?;
    }
}

/// Finds payments by a reference, an id or a number, and through the events that have such a name.
async fn search(cx: &Context, text: &str) -> Result<Found, Problem> {
    let own = cx
        .confinement()
        .into_iter()
        .fold(PaymentFilter::new(), PaymentFilter::account);
    let mut stored = Vec::new();
    for filter in [own.clone().reference(text), own.id(text)] {
        stored.extend(cx.inbox().payments(&filter, PAGE_SIZE + 1).await?);
    }
    if let Ok(id) = text.parse() {
        stored.extend(
            cx.inbox()
                .payment(id)
                .await?
                .filter(|one| cx.may_see(&one.state().scope())),
        );
    }
    stored.sort_by_key(|one| std::cmp::Reverse(one.id()));
    stored.dedup_by_key(|one| one.id());
    let mut found = Found::default();
    found.totals.count.is_capped = stored.len() > PAGE_SIZE;
    for one in stored.iter().take(PAGE_SIZE) {
        found.payments.push(PaymentRow::of_stored(cx, one).await?);
    }

    let mut events = Vec::new();
    for filter in selection::by_name(&cx.visible(), text) {
        events.extend(cx.inbox().list(&filter, FEW + 1).await?);
    }
    // A number that names an order is not meant as an event's.
    if let Some(filter) =
        selection::by_number(&cx.visible(), text).filter(|_| stored.is_empty() && events.is_empty())
    {
        events = cx.inbox().list(&filter, 1).await?;
    }
    events.sort_by_key(|event| std::cmp::Reverse(event.id()));
    events.dedup_by_key(|event| event.id());
    found.totals.count.is_capped |= events.len() > FEW && stored.is_empty();
    events.truncate(FEW);
    found
        .add_those_of(cx, &events, stored.iter().map(StoredPayment::id).collect())
        .await?;
    if found.payments.is_empty() {
        found.events = rows::load(cx, events).await?;
    }
    Ok(found)
}

async fn latest_unstored(cx: &Context) -> Result<Found, Problem> {
    let mut found = Found::default();
    found
        .add_those_of(
            cx,
            cx.inbox()
                .search(&cx.visible(), FEW, SEARCH_TIME)
                .await?
                .records(),
            HashSet::new(),
        )
        .await?;
    // They would add up to nothing that anybody has asked about.
    Ok(Found {
        totals: Totals::default(),
        ..found
    })
}

impl Found {
    /// Adds the payments that these events report, apart from the `known` ones, and adds up all
    /// that it has.
    async fn add_those_of(
        &mut self,
        cx: &Context,
        events: &[Record],
        mut known: HashSet<PaymentId>,
    ) -> Result<(), Problem> {
        let (reports, mut seen) = (cx.inbox().event_reports(events).await?, HashSet::new());
        let mut covered = HashSet::new();
        for event in events
            .iter()
            .map(Record::id)
            .filter(|id| reports.contains_key(id))
        {
            // A batch can report other payments too.
            if covered.contains(&event) && reports[&event].len() == 1 {
                continue;
            }
            for (item, history) in cx
                .inbox()
                .payment_histories_of(event)
                .await?
                .iter()
                .enumerate()
            {
                let steps = history.steps().iter().map(PaymentStep::event_id);
                let state = history.state();
                covered.extend(steps.clone());
                match history.stored() {
                    Some(stored) if known.insert(stored.id()) => {
                        self.payments.push(PaymentRow::of_stored(cx, stored).await?)
                    }
                    None if !self.has_stored(state)
                        && seen.insert((steps.min(), state.id().map(str::to_owned))) =>
                    {
                        let link = cx
                            .link(format_args!("/events/{event}/payment"))
                            .with("item", item);
                        self.payments
                            .push(PaymentRow::of_unstored(cx, history, link).await?);
                    }
                    _ => {}
                }
            }
        }
        self.payments
            .iter()
            .for_each(|row| self.totals.add(&row.state));
        Ok(())
    }

    /// Whether a listed payment is this one, as when its latest event has yet to be read.
    fn has_stored(&self, state: &PaymentState) -> bool {
        let name =
            |state: &PaymentState| (state.scope(), state.kind(), state.id().map(str::to_owned));
        state.id().is_some()
            && self
                .payments
                .iter()
                .any(|row| name(&row.state) == name(state))
    }
}

impl PaymentRow {
    async fn of_stored(cx: &Context, stored: &StoredPayment) -> Result<Self, Problem> {
        let reports = if cx.settings.mask.is_empty() {
            Vec::new()
        } else {
            cx.inbox().payment_reports(stored.id()).await?
        };
        let mut events: Vec<_> = reports.iter().map(StoredReport::event_id).collect();
        events.dedup();
        Ok(Self {
            link: cx.payment_link(stored.id()),
            state: stored.state().clone(),
            name: name(cx, stored.state(), &events)
                .await?
                .unwrap_or_else(|| stored.id().to_string()),
            is_accepted: standing::is_accepted(stored),
            first_seen_at: stored.first_seen_at(),
            uptake: uptake::badge(
                stored.state(),
                &payment::changes(cx, stored.id(), PAGE_SIZE).await?,
            ),
        })
    }

    async fn of_unstored(
        cx: &Context,
        history: &PaymentHistory,
        link: Link,
    ) -> Result<Self, Problem> {
        let reporting = history
            .steps()
            .iter()
            .filter(|step| !step.reports().is_empty());
        Ok(Self {
            link,
            state: history.state().clone(),
            name: name(cx, history.state(), &standing::events(history))
                .await?
                .unwrap_or_else(|| "(no name)".to_owned()),
            is_accepted: false,
            first_seen_at: history
                .steps()
                .first()
                .map_or(cx.now, PaymentStep::received_at),
            uptake: uptake::badge(history.state(), reporting.filter_map(PaymentStep::record)),
        })
    }
}

/// The reference, or else the provider's id, unless a mask hides all of it.
async fn name(
    cx: &Context,
    state: &PaymentState,
    events: &[EventId],
) -> Result<Option<String>, Problem> {
    let names = standing::names(cx, state, events).await?;
    Ok([names.reference, names.id]
        .into_iter()
        .flatten()
        .find(|name| name != HIDDEN))
}

impl Totals {
    fn add(&mut self, state: &PaymentState) {
        self.count.value += 1;
        let Some(currency) = state.currency() else {
            return;
        };
        let is_sandbox = state.scope().environment() == crate::delivery::Environment::Sandbox;
        let sum = self
            .sums
            .entry((is_sandbox, currency, state.kind()))
            .or_default();
        sum.payments += 1;
        let amounts = [
            state.paid(),
            state.refunded(),
            state.disputed(),
            state.charged_back(),
            state.net(),
        ];
        for (sum, money) in sum.amounts.iter_mut().zip(amounts) {
            *sum = sum.saturating_add(money.map(Money::amount).unwrap_or_default());
        }
    }

    fn rows(&self) -> Vec<TotalRow> {
        let row = |(&(is_sandbox, currency, kind), sum): (&(bool, Currency, PaymentKind), &Sum)| {
            TotalRow {
                label: format!("{} {kind}s", currency.code()),
                is_sandbox,
                payments: sum.payments,
                amounts: AMOUNTS
                    .into_iter()
                    .zip(sum.amounts.map(|sum| Money::new(sum, currency)))
                    .collect(),
            }
        };
        self.sums.iter().map(row).collect()
    }
}

impl Page<'_> {
    /// A link with the same filters.
    fn link(&self) -> Link {
        self.cx.link("/payments").keeping(&self.cx.params, FIELDS)
    }

    /// The same filters, but none that says how a payment stands.
    fn link_to_all(&self) -> Link {
        VIEWS
            .iter()
            .fold(self.link().without("concern"), |link, (field, _)| {
                link.without(field)
            })
    }

    fn has_view(&self) -> bool {
        self.cx.params.get("concern").is_some()
            || VIEWS.iter().any(|(field, _)| self.cx.params.is_on(field))
    }

    fn chips(&self) -> Vec<(String, Link)> {
        self.cx
            .params
            .chips(&self.link(), &FIELDS[VIEWS.len()..], "First seen")
    }
}
