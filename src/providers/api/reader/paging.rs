//! Reads a list page by page, in constant memory.

use std::ops::Range;

use hashlink::LinkedHashSet;
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::{AnyClient, Api, Contents, Fetched, List, Page, PageQuery};
use crate::inbox::{NewEvent, Origin};
use crate::providers::api::{ApiError, ApiErrorKind, Client, Json, json};

const MAX_PAGES: u32 = 100_000;
/// After this many pages in a row with no new item, the list is taken to have ended.
const MAX_BARREN_PAGES: u32 = 3;
/// How many of the latest items are remembered, to recognise those that a shift brings again.
const REMEMBERED_ITEMS: usize = 10_000;

/// The hash of an item's id, or of the bytes of an item that has none.
type ItemId = [u8; 32];

/// One list over a span that its API accepts.
pub(crate) struct Listing {
    client: AnyClient,
    list: List,
    span: Range<Timestamp>,
    kept_since: Option<Timestamp>,
}

impl<A: Api> Client<A> {
    /// Whether the API has a list, without which there is no backfill.
    pub fn has_lists(&self) -> bool {
        !self.api.lists().is_empty()
    }

    /// What must be read to cover `span`.
    pub(crate) fn listings(&self, span: &Range<Timestamp>) -> Vec<Listing> {
        let client = self.clone().erase();
        let mut listings = Vec::new();
        for list in self.api.lists() {
            let oldest = list
                .kept_for
                .and_then(|age| Timestamp::now().checked_sub(age).ok());
            let kept_since = oldest.filter(|oldest| span.start < *oldest);
            let mut start = kept_since.map_or(span.start, |oldest| oldest.min(span.end));
            loop {
                let limit = list
                    .longest_span
                    .and_then(|longest| start.checked_add(longest).ok());
                let end = limit.map_or(span.end, |limit| limit.min(span.end));
                listings.push(Listing {
                    client: client.clone(),
                    list: list.clone(),
                    span: start..end,
                    kept_since,
                });
                if end >= span.end {
                    break;
                }
                start = end;
            }
        }
        listings
    }
}

impl Listing {
    pub(crate) fn contents(&self) -> Contents {
        self.list.contents
    }

    /// How far back the list goes, if the span that was asked for starts earlier.
    pub(crate) fn kept_since(&self) -> Option<Timestamp> {
        self.kept_since
    }

    /// Starts to read the list from its first page.
    pub(crate) fn pass(&self) -> Pass<'_> {
        Pass {
            listing: self,
            pages: 0,
            offset: 0,
            cursor: None,
            recent: LinkedHashSet::new(),
            distinct: 0,
            barren_pages: 0,
            total: None,
            end: None,
        }
    }

    /// Makes the event to store for what a page said, which was asked for at `asked_at`.
    pub(crate) fn event(&self, fetched: Fetched, asked_at: Timestamp) -> NewEvent {
        let event = self.client.event(fetched, Origin::Backfill);
        if self.contents() == Contents::History {
            event.from_history()
        } else {
            event.asked_at(asked_at)
        }
    }

    fn item(&self, id: ItemId, item: &Json, asked_at: Timestamp) -> ListedItem {
        let events = (self.list.events)(item).unwrap_or_else(|_| vec![Fetched::unreadable(item)]);
        ListedItem {
            id,
            asked_at,
            events,
        }
    }
}

pub(crate) struct ListedItem {
    pub(crate) id: ItemId,
    pub(crate) asked_at: Timestamp,
    pub(crate) events: Vec<Fetched>,
}

/// One reading of a [`Listing`], from its first page to its last.
pub(crate) struct Pass<'a> {
    listing: &'a Listing,
    pages: u32,
    offset: u64,
    cursor: Option<String>,
    recent: LinkedHashSet<ItemId>,
    distinct: u64,
    barren_pages: u32,
    total: Option<u64>,
    end: Option<End>,
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Reached,
    /// The provider withheld the later pages.
    CutShort,
}

impl Pass<'_> {
    /// The next page's items within the span, or `None` after the last page. An item can be on
    /// several pages.
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<ListedItem>>, ApiError> {
        if self.end.is_some() {
            return Ok(None);
        }
        if self.pages == MAX_PAGES {
            let message = format!("the list has over {MAX_PAGES} pages; use a shorter span");
            return Err(ApiError::new(ApiErrorKind::TooLarge, message));
        }
        let Listing {
            client, list, span, ..
        } = self.listing;
        let (index, offset, cursor) = (self.pages, self.offset, self.cursor.as_deref());
        let request = (list.request)(&PageQuery {
            span,
            index,
            offset,
            size: list.page_size,
            cursor,
        });
        let read = |answer: &_| {
            json::parse(answer).and_then(|answer: Json| Ok((list.page(&answer)?, answer)))
        };
        let asked_at = Timestamp::now();
        let (Page { items, total }, answer) = client.transport.call(&request, read).await?;

        let ids: Vec<_> = items.iter().map(|item| item_id(list, item)).collect();
        self.count(&ids, total);
        self.cursor = list.cursor.and_then(|next| next(&answer, &items));
        self.end = self.end_after(&items);
        let is_in_span = |item: &Json| {
            list.time
                .and_then(|time| time(item))
                .is_none_or(|time| span.contains(&time))
        };
        let wanted = ids
            .into_iter()
            .zip(&items)
            .filter(|(_, item)| is_in_span(item));
        Ok(Some(
            wanted
                .map(|(id, item)| self.listing.item(id, item, asked_at))
                .collect(),
        ))
    }

    /// How many items the provider says that the span holds.
    pub(crate) fn total(&self) -> Option<u64> {
        // The total of a list with no filter is not the span's.
        self.total.filter(|_| self.listing.list.time.is_none())
    }

    /// Whether the provider gave the same pages again instead of the later ones.
    pub(crate) fn is_cut_short(&self) -> bool {
        self.end == Some(End::CutShort)
    }

    /// Whether an item may have been hidden. Where pages are cut by offset, one that leaves the
    /// list moves another onto a page that has been read, and only another pass finds it.
    pub(crate) fn may_have_shifted(&self) -> bool {
        self.listing.list.cursor.is_none() && self.pages > 1
    }

    fn count(&mut self, ids: &[ItemId], total: Option<u64>) {
        let known = self.distinct;
        for &id in ids {
            self.distinct += u64::from(self.recent.insert(id));
            if self.recent.len() > REMEMBERED_ITEMS {
                self.recent.pop_front();
            }
        }
        self.barren_pages = if self.distinct == known {
            self.barren_pages + 1
        } else {
            0
        };
        self.pages += 1;
        self.offset += ids.len() as u64;
        // An empty page may report a total of zero, so within a pass the total only rises.
        self.total = self.total.max(total);
    }

    fn end_after(&self, items: &[Json]) -> Option<End> {
        let Listing { list, span, .. } = self.listing;
        let [first, last] = [items.first(), items.last()]
            .map(|item| list.time.zip(item).and_then(|(time, item)| time(item)));
        // A list that turns out to begin with its oldest item must be read to its end.
        let oldest = last.filter(|_| first.is_none() || first >= last);
        let is_full = items.len() >= list.page_size;
        let is_last = match (list.cursor, self.total) {
            (Some(_), _) => self.cursor.is_none(),
            (None, Some(total)) => self.distinct >= total && !is_full,
            (None, None) => items.is_empty(),
        };
        if is_last || oldest.is_some_and(|oldest| oldest < span.start) {
            return Some(End::Reached);
        }
        // Without a total, a full page of repeats is the only sign that the provider withheld the
        // later pages.
        let is_withheld = list.cursor.is_some() || (self.total().is_none() && is_full);
        (self.barren_pages == MAX_BARREN_PAGES).then_some(if is_withheld {
            End::CutShort
        } else {
            End::Reached
        })
    }
}

fn item_id(list: &List, item: &Json) -> ItemId {
    (list.id)(item)
        .map_or_else(|| Sha256::digest(item.body()), Sha256::digest)
        .into()
}
