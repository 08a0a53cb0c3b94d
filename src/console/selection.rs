//! Turns a URL into the filters that choose its events: one for each way to match a search.

use std::cmp::Reverse;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::context::Context;
use super::disclosure;
use super::problem::Problem;
use crate::inbox::{EventId, Filter, Record, State};

/// The fields of a URL that choose events.
pub(super) const FIELDS: &[&str] =
    &["q", "in", "state", "provider", "environment", "account", "consumer", "event", "since", "until", "error", "only"];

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

impl Selection {
    pub(super) fn new(cx: &Context, consumers: &[String]) -> Result<Self, Problem> {
        let params = &cx.params;
        let mut filter = cx.scoped()?;
        filter = params.get("event").into_iter().fold(filter, Filter::event);
        filter = params.time("since")?.into_iter().fold(filter, Filter::since);
        filter = params.time("until")?.into_iter().fold(filter, Filter::until);
        filter = params.parsed("error")?.into_iter().fold(filter, Filter::error_group);
        filter = match params.get("state") {
            Some("failing") => filter.failing(),
            _ => params.parsed::<State>("state")?.into_iter().fold(filter, Filter::state),
        };
        if params.get("only") == Some("lookalikes") {
            filter = filter.with_lookalikes();
        }
        let matches = match params.get("q").map(str::trim).filter(|text| !text.is_empty()) {
            None => vec![filter],
            Some(text) if params.get("in") == Some("bodies") => vec![disclosure::search(cx, filter, text)?],
            Some(text) => {
                let by_id = text.trim_start_matches('#').parse().ok().map(|id| filter.clone().id(id));
                [filter.clone().reference(text), filter.subject(text)].into_iter().chain(by_id).collect()
            }
        };
        let named = params.name("consumer");
        // An unrouted event is no consumer's. Listing what a consumer lacks would tell a confined viewer that it exists.
        let is_meant = |name: &&String| named.is_none_or(|named| named == *name && !params.is("state", "unrouted"));
        Ok(Self {
            matches,
            consumers: consumers.iter().filter(is_meant).cloned().collect(),
            names_consumer: named.is_some(),
        })
    }

    /// A filter for each consumer's jobs among the chosen events.
    pub(super) fn jobs(&self) -> Vec<Filter> {
        self.consumers.iter().flat_map(|name| self.matches.iter().map(|filter| filter.clone().consumer(name))).collect()
    }

    /// One page of events, newest first.
    pub(super) async fn find(&self, cx: &Context, limit: usize) -> Result<Matches, Problem> {
        let (before, started) = (cx.params.parsed("before")?, Instant::now());
        let (mut records, mut frontier) = (Vec::new(), None);
        for filter in if self.names_consumer { self.jobs() } else { self.matches.clone() } {
            let filter = before.into_iter().fold(filter, Filter::before);
            let page = cx.inbox().search(&filter, limit, SEARCH_TIME.saturating_sub(started.elapsed())).await?;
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
        Ok(Matches { records, next: frontier.map(|(time, id)| (id, time)) })
    }
}
