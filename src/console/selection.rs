//! Turns a URL into the filters that choose its events: one for each way to match a search.

use std::cmp::Reverse;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::context::Context;
use super::disclosure;
use super::format::{COUNT_LIMIT, Tally};
use super::problem::Problem;
use crate::inbox::{EventId, Filter, Record, State};

/// The fields of a URL that choose events.
pub(super) const FIELDS: &[&str] = &[
    "q",
    "in",
    "state",
    "provider",
    "environment",
    "account",
    "consumer",
    "event",
    "subject",
    "reference",
    "since",
    "until",
    "error",
    "failed_since",
    "failed_until",
    "retrying",
    "lookalikes",
    "overlooked",
];

/// After this long a search stops, and says how far it got.
pub(super) const SEARCH_TIME: Duration = Duration::from_secs(1);

pub(super) struct Selection {
    /// An event is chosen if it meets any of these.
    matches: Vec<Filter>,
    /// The consumers whose jobs are meant.
    consumers: Vec<String>,
    names_consumer: bool,
}

pub(super) struct Matches {
    pub(super) records: Vec<Record>,
    /// The cursor for the next page, and how far back the search has looked.
    pub(super) next: Option<(EventId, Timestamp)>,
}

/// The ways in which `text` can name events: as a reference, or a subject.
pub(super) fn by_name(filter: &Filter, text: &str) -> [Filter; 2] {
    [filter.clone().reference(text), filter.clone().subject(text)]
}

/// The event whose number `text` is, with or without `#`.
pub(super) fn by_number(filter: &Filter, text: &str) -> Option<Filter> {
    text.trim_start_matches('#')
        .parse()
        .ok()
        .map(|id| filter.clone().id(id))
}

/// Whether the URL asks for failed jobs. Its times are then those of their failures.
pub(super) fn is_of_failures(cx: &Context) -> bool {
    matches!(cx.params.get("state"), Some("failing" | "dead" | "parked"))
        || cx.params.get("error").is_some()
        || cx.params.is_on("retrying")
}

pub(super) fn failed_within(
    cx: &Context,
    filter: Filter,
    [since, until]: [&'static str; 2],
) -> Result<Filter, Problem> {
    let filter = cx
        .params
        .time(since)?
        .into_iter()
        .fold(filter, Filter::failed_since);
    Ok(cx
        .params
        .time(until)?
        .into_iter()
        .fold(filter, Filter::failed_until))
}

impl Selection {
    pub(super) fn new(cx: &Context) -> Result<Self, Problem> {
        cx.refuse_unknown_names()?;
        let params = &cx.params;
        let mut filter = cx.scoped()?;
        filter = params
            .get("event")
            .map(str::trim)
            .into_iter()
            .fold(filter, Filter::event);
        filter = params
            .get("subject")
            .into_iter()
            .fold(filter, Filter::subject);
        filter = params
            .get("reference")
            .into_iter()
            .fold(filter, Filter::reference);
        filter = failed_within(cx, filter, ["failed_since", "failed_until"])?;
        if is_of_failures(cx) {
            filter = failed_within(cx, filter, ["since", "until"])?;
        } else {
            filter = params
                .time("since")?
                .into_iter()
                .fold(filter, Filter::since);
            filter = params
                .time("until")?
                .into_iter()
                .fold(filter, Filter::until);
        }
        filter = params
            .parsed("error")?
            .into_iter()
            .fold(filter, Filter::error_group);
        filter = match params.get("state") {
            Some("failing") => filter.failing(),
            _ => params
                .parsed::<State>("state")?
                .into_iter()
                .fold(filter, Filter::state),
        };
        filter = if params.is_on("retrying") {
            filter.retrying()
        } else {
            filter
        };
        filter = if params.is_on("lookalikes") {
            filter.with_lookalikes()
        } else {
            filter
        };
        filter = if params.is_on("overlooked") {
            filter.overlooked()
        } else {
            filter
        };
        let matches = match params.search() {
            None => vec![filter],
            Some(text) if params.get("in") == Some("bodies") => {
                vec![disclosure::search(cx, filter, text)?]
            }
            Some(text) => by_name(&filter, text)
                .into_iter()
                .chain(by_number(&filter, text))
                .collect(),
        };
        let named = params.name("consumer");
        // An unrouted event is no consumer's. Listing what a consumer lacks would tell a confined
        // viewer that it exists.
        let is_meant = |name: &&str| {
            named.is_none_or(|named| named == *name && !params.is("state", "unrouted"))
        };
        Ok(Self {
            matches,
            consumers: cx
                .names
                .consumers()
                .filter(is_meant)
                .map(str::to_owned)
                .collect(),
            names_consumer: named.is_some(),
        })
    }

    /// A filter for each consumer's jobs among the chosen events.
    pub(super) fn jobs(&self) -> Vec<Filter> {
        self.consumers
            .iter()
            .flat_map(|name| {
                self.matches
                    .iter()
                    .map(|filter| filter.clone().consumer(name))
            })
            .collect()
    }

    fn filters(&self) -> Vec<Filter> {
        if self.names_consumer {
            self.jobs()
        } else {
            self.matches.clone()
        }
    }

    /// One page of events, newest first.
    pub(super) async fn find(
        &self,
        cx: &Context,
        before: Option<EventId>,
        limit: usize,
    ) -> Result<Matches, Problem> {
        let (started, mut records, mut frontier) = (Instant::now(), Vec::new(), None);
        for filter in self.filters() {
            let filter = before.into_iter().fold(filter, Filter::before);
            let page = cx
                .inbox()
                .search(
                    &filter,
                    limit,
                    SEARCH_TIME.saturating_sub(started.elapsed()),
                )
                .await?;
            frontier = frontier.max(page.searched_back_to().zip(page.next()));
            records.extend_from_slice(page.records());
        }
        // Beyond the place where one search stopped, the list could have gaps.
        let place = |record: &Record| (record.received_at(), record.id());
        records.retain(|record| Some(place(record)) >= frontier);
        records.sort_by_key(|record| Reverse(place(record)));
        records.dedup_by_key(|record| record.id());
        if records.len() > limit {
            records.truncate(limit);
            frontier = records.last().map(place);
        }
        Ok(Matches {
            records,
            next: frontier.map(|(time, id)| (id, time)),
        })
    }

    /// Counts the events, given their first page. A search that has run out of time already is not
    /// taken further.
    pub(super) async fn count(
        &self,
        cx: &Context,
        first: &Matches,
        page_size: usize,
    ) -> Result<Tally, Problem> {
        let mut count = Tally {
            value: first.records.len() as u64,
            is_capped: first.next.is_some(),
        };
        if let Some((next, _)) = first.next.filter(|_| first.records.len() == page_size) {
            let rest = self.find(cx, Some(next), COUNT_LIMIT - page_size).await?;
            count = Tally {
                value: count.value + rest.records.len() as u64,
                is_capped: rest.next.is_some(),
            };
        }
        Ok(count)
    }
}
