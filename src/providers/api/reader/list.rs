//! How a provider's list is asked for, and how its items become events.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::Fetched;
use crate::payments::PaymentKind;
use crate::providers::api::{ApiError, Json, Request};

type Events = Arc<dyn Fn(&Json) -> Result<Vec<Fetched>, ApiError> + Send + Sync>;
type Cursor = fn(&Json, &[Json]) -> Option<String>;

/// One of a provider's lists, for [`Api::lists`](super::Api::lists).
///
/// By default its pages are cut by number or offset, have 100 items under `data`, and each item has
/// an `id`.
///
/// ```
/// use std::time::Duration;
/// use tower_webhook::providers::api::{ApiError, Fetched, Json, List, Request};
///
/// # fn as_webhook(event: &Json) -> Result<Vec<Fetched>, ApiError> { Ok(Vec::new()) }
/// // A log of 30 days, with no filter by time.
/// let events = List::of_events(as_webhook, |page| {
///     let request = Request::get(&["events"]).query("limit", page.size());
///     request.optional_query("after", page.cursor())
/// })
/// .items_at("/events")
/// .page_size(50)
/// .cursor(|page, _| page.text("/next").map(String::from))
/// .newest_first(|event| event.time("/created_at"))
/// .kept_for(Duration::from_hours(30 * 24));
/// ```
#[derive(Clone)]
#[must_use]
pub struct List {
    pub(super) contents: Contents,
    pub(super) request: Arc<dyn Fn(&PageQuery<'_>) -> Request + Send + Sync>,
    pub(super) events: Events,
    items: Items,
    total_at: Option<&'static str>,
    pub(super) id: fn(&Json) -> Option<String>,
    pub(super) page_size: usize,
    pub(super) cursor: Option<Cursor>,
    pub(super) time: Option<fn(&Json) -> Option<Timestamp>>,
    pub(super) longest_span: Option<Duration>,
    pub(super) kept_for: Option<Duration>,
}

/// What a list's items are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contents {
    /// All the payments, refunds or disputes of these kinds, as they stand now.
    States(&'static [PaymentKind]),
    /// Events as they were when they happened.
    History,
}

#[derive(Clone, Copy)]
enum Items {
    At(&'static str),
    ReadBy(fn(&Json) -> Result<Page, ApiError>),
}

impl List {
    /// A list of payments, refunds or disputes as they stand now. A backfill and a comparison read
    /// it.
    ///
    /// It holds every one of `kinds` in the span. `request` asks for a page, and `events` turns an
    /// item into events. If that fails, a backfill stores the item as one that the worker parks.
    /// Give a state that has no webhook as a [`Fetched::answer`], so that it can be compared.
    pub fn of_payments(
        kinds: &'static [PaymentKind],
        events: impl Fn(&Json) -> Result<Vec<Fetched>, ApiError> + Send + Sync + 'static,
        request: impl Fn(&PageQuery<'_>) -> Request + Send + Sync + 'static,
    ) -> Self {
        Self {
            contents: Contents::States(kinds),
            request: Arc::new(request),
            events: Arc::new(events),
            items: Items::At("/data"),
            total_at: None,
            id: |item| item.text("/id").map(Into::into),
            page_size: 100,
            cursor: None,
            time: None,
            longest_span: None,
            kept_for: None,
        }
    }

    /// A list of the provider's past events. Only a backfill reads it, and its events count as
    /// their webhooks would: an old one does not outrank a later webhook.
    pub fn of_events(
        events: impl Fn(&Json) -> Result<Vec<Fetched>, ApiError> + Send + Sync + 'static,
        request: impl Fn(&PageQuery<'_>) -> Request + Send + Sync + 'static,
    ) -> Self {
        Self {
            contents: Contents::History,
            ..Self::of_payments(&[], events, request)
        }
    }

    /// Says where a page has its items.
    pub fn items_at(self, pointer: &'static str) -> Self {
        Self {
            items: Items::At(pointer),
            ..self
        }
    }

    /// Says where a page has the number of items in the whole list.
    pub fn total_at(self, pointer: &'static str) -> Self {
        Self {
            total_at: Some(pointer),
            ..self
        }
    }

    /// Reads a page with `read`, where its items have no one place.
    pub(in crate::providers) fn read_by(self, read: fn(&Json) -> Result<Page, ApiError>) -> Self {
        Self {
            items: Items::ReadBy(read),
            ..self
        }
    }

    /// Says what an item's id is, by which it is recognised on another page.
    pub fn id(self, id: fn(&Json) -> Option<String>) -> Self {
        Self { id, ..self }
    }

    /// Sets how many items a full page has.
    pub fn page_size(self, items: usize) -> Self {
        Self {
            page_size: items.max(1),
            ..self
        }
    }

    /// Pages by a [cursor](PageQuery::cursor). `next` gets a page and its items, and returns `None`
    /// after the last.
    pub fn cursor(self, next: Cursor) -> Self {
        Self {
            cursor: Some(next),
            ..self
        }
    }

    /// For a list with no filter by time, whose newest item is first. It is read until an item's
    /// `time` is before the span, and the items outside the span are left out.
    pub fn newest_first(self, time: fn(&Json) -> Option<Timestamp>) -> Self {
        Self {
            time: Some(time),
            ..self
        }
    }

    /// Sets the longest span that one request may name. A longer one is read in parts.
    pub fn longest_span(self, span: Duration) -> Self {
        Self {
            longest_span: Some(span.max(Duration::from_secs(1))),
            ..self
        }
    }

    /// Says how far back the list goes. A span that starts earlier is read from there, and is never
    /// complete.
    pub fn kept_for(self, age: Duration) -> Self {
        Self {
            kept_for: Some(age),
            ..self
        }
    }

    pub(super) fn page(&self, answer: &Json) -> Result<Page, ApiError> {
        let page = match self.items {
            Items::At(pointer) => Page::new(answer.items(pointer)?, None),
            Items::ReadBy(read) => read(answer)?,
        };
        Ok(Page {
            total: page
                .total
                .or_else(|| answer.text(self.total_at?)?.parse().ok()),
            ..page
        })
    }
}

impl fmt::Debug for List {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("List")
            .field("contents", &self.contents)
            .finish_non_exhaustive()
    }
}

/// What a page holds, for [`List::read_by`].
#[derive(Debug)]
pub(in crate::providers) struct Page {
    pub(in crate::providers) items: Vec<Json>,
    pub(in crate::providers) total: Option<u64>,
}

impl Page {
    /// `total` is how many items the provider says that the whole list holds.
    pub(in crate::providers) fn new(items: Vec<Json>, total: Option<u64>) -> Self {
        Self { items, total }
    }
}

/// Which page of a [`List`] to ask for.
#[derive(Debug)]
pub struct PageQuery<'a> {
    pub(super) span: &'a Range<Timestamp>,
    pub(super) index: u32,
    pub(super) offset: u64,
    pub(super) size: usize,
    pub(super) cursor: Option<&'a str>,
}

impl PageQuery<'_> {
    /// The start of the span.
    pub fn start(&self) -> Timestamp {
        self.span.start
    }

    /// The end of the span.
    pub fn end(&self) -> Timestamp {
        self.span.end
    }

    /// The page's number, counted from 0.
    pub fn index(&self) -> u32 {
        self.index
    }

    /// The page's number, counted from 1.
    pub fn number(&self) -> u32 {
        self.index + 1
    }

    /// How many items the earlier pages held.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// How many items to ask for.
    pub fn size(&self) -> usize {
        self.size
    }

    /// What [`List::cursor`] made of the page before, or `None` for the first page.
    pub fn cursor(&self) -> Option<&str> {
        self.cursor
    }
}
