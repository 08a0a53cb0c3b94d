//! Reading events.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::{Fault, Result};
use super::filters::{Events, ForWhom, Named, Narrow};
use super::input::Part;
use super::list::{List, Paging};
use super::masked::Masked;
use super::values::Number;
use crate::console::context::Context;
use crate::console::disclosure::{DifferenceView, Disclosure};
use crate::inbox::json::EventDetails;
use crate::inbox::json::events::{Difference, Entry, Event, EventWithBody};
use crate::inbox::{Filter, Record};

/// After this long a search answers with what it has found, and where to go on.
pub(super) const SEARCH_TIME: Duration = Duration::from_secs(1);
/// A page of an export ends once its bodies add up to this.
const EXPORTED_BYTES: u64 = 4 << 20;

type Listing = (Events, Paging<Number>);

#[derive(Deserialize, JsonSchema)]
pub(super) struct OfEvent {
    /// The event's id.
    pub(super) id: Number,
}

impl Part for OfEvent {}

async fn search(cx: &Context, listing: Listing) -> Result<List<Record, i64>> {
    let (events, paging) = listing;
    let Some(filter) = events.filter(cx).await? else {
        return Ok(List {
            data: Vec::new(),
            next: None,
        });
    };
    let filter = filter.by(paging.before.as_ref().map(|id| id.0.into()), Filter::before);
    let page = cx
        .inbox()
        .search(&filter, paging.limit(), SEARCH_TIME)
        .await?;
    Ok(List {
        data: page.records().to_vec(),
        next: page.next().map(i64::from),
    })
}

pub(super) async fn list(cx: Context, listing: Listing) -> Result<List<Masked<Event>, i64>> {
    let List {
        data: records,
        next,
    } = search(&cx, listing).await?;
    let mut data = Vec::new();
    for record in &records {
        data.push(Masked::new(
            &cx,
            &Disclosure::in_list(&cx, record).await?,
            record.into(),
        ));
    }
    Ok(List { data, next })
}

pub(super) async fn export(
    cx: Context,
    listing: Listing,
) -> Result<List<Masked<EventWithBody>, i64>> {
    let List {
        data: records,
        mut next,
    } = search(&cx, listing).await?;
    let (mut data, mut bytes) = (Vec::new(), 0);
    for record in &records {
        let disclosure = Disclosure::load(&cx, record).await?;
        data.push(Masked::new(
            &cx,
            &disclosure,
            EventWithBody {
                event: record.into(),
                body: disclosure.body().into(),
            },
        ));
        bytes += record.body_size().unwrap_or_default();
        if bytes >= EXPORTED_BYTES && data.len() < records.len() {
            next = Some(record.id().into());
            break;
        }
    }
    Ok(List { data, next })
}

pub(super) async fn show(
    cx: Context,
    (event, for_whom): (OfEvent, ForWhom),
) -> Result<Masked<EventDetails>> {
    let filter = cx.visible().id(event.id.0.into());
    let filter = match for_whom.resolve(&cx).await? {
        Named::Nobody => filter,
        Named::Consumer(name) => filter.consumer(&name),
        Named::Absent(_) => return Err(Fault::not_found()),
    };
    let record = cx
        .inbox()
        .list(&filter, 1)
        .await?
        .pop()
        .ok_or_else(Fault::not_found)?;
    let disclosure = Disclosure::load(&cx, &record).await?;
    let mut details = EventDetails::load_rest(
        cx.inbox(),
        &record,
        disclosure.body(),
        disclosure.lookalikes(),
    )
    .await?;
    for (shown, lookalike) in details.lookalikes.iter_mut().zip(disclosure.lookalikes()) {
        let difference = |DifferenceView {
                              pointer,
                              values: [event, lookalike],
                          }| Difference {
            at: pointer,
            event,
            lookalike,
        };
        shown.differences = disclosure
            .differences(lookalike)
            .into_iter()
            .flatten()
            .map(difference)
            .collect();
        shown.body = disclosure.lookalike_body(lookalike).as_ref().into();
    }
    for entry in details
        .history
        .iter_mut()
        .filter(|_| cx.confinement().is_some())
    {
        // One action can have concerned many accounts' events.
        if let Entry::Action(action) = entry {
            action.events = None;
        }
    }
    Ok(Masked::new(&cx, &disclosure, details))
}
