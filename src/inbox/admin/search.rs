//! Finding events.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::scan::{Scan, ScanOrder, positions};
use crate::delivery::Payload;
use crate::inbox::{Error, EventId, Filter, Inbox, Record, ingest};

/// What one call of [`Inbox::search`] found, and where it stopped.
#[derive(Debug, Clone)]
pub struct Page {
    records: Vec<Record>,
    /// The last event that was looked at, unless there are no more.
    reached: Option<(EventId, Timestamp)>,
}

impl Page {
    /// The events that were found, newest first.
    pub fn records(&self) -> &[Record] {
        &self.records
    }

    /// The id to pass to [`Filter::before`] for the next page. `None` if the search has reached the end.
    pub fn next(&self) -> Option<EventId> {
        self.reached.map(|(id, _)| id)
    }

    /// The time of receipt that the search has got back to. `None` if the search has reached the end.
    pub fn searched_back_to(&self) -> Option<Timestamp> {
        self.reached.map(|(_, time)| time)
    }
}

/// How many events a filter chooses. See [`Inbox::count`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct EventCount {
    value: u64,
    is_capped: bool,
}

impl EventCount {
    /// The number of events, or if it [is capped](Self::is_capped), the least that there are.
    pub fn value(self) -> u64 {
        self.value
    }

    /// Whether the count stopped at its limit or its time, so that there may be more.
    pub fn is_capped(self) -> bool {
        self.is_capped
    }
}

impl Inbox {
    /// Counts the events that [`list`](Self::list) gives for this filter, up to `limit` and for about `time` at most.
    ///
    /// # Errors
    ///
    /// The same as [`search`](Self::search).
    pub async fn count(&self, filter: &Filter, limit: usize, time: Duration) -> Result<EventCount, Error> {
        let (started, mut count) = (Instant::now(), 0);
        let mut scan = Scan::new(self.db(), filter, ScanOrder::NewestFirst, limit.saturating_add(2)).await?;
        loop {
            count += scan.step().await?.len();
            if count > limit || scan.is_over() || started.elapsed() >= time {
                return Ok(EventCount { value: count.min(limit) as u64, is_capped: count > limit || !scan.is_over() });
            }
        }
    }

    /// Finds up to `limit` events, newest first. For the next page, give the last id to [`Filter::before`].
    ///
    /// A filter by id, time, state, account, event name or subject uses an index. Any other may read every event, so
    /// give it a time limit with [`search`](Self::search).
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::inbox::ErrorKind::NotFound) if the filter names a consumer that does not exist.
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn list(&self, filter: &Filter, limit: usize) -> Result<Vec<Record>, Error> {
        Ok(self.find(filter, limit, limit, Duration::MAX).await?.records)
    }

    /// Like [`list`](Self::list), but stops after about `time`, and returns a cursor from which to resume.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_webhook::inbox::{Error, Filter, Inbox};
    ///
    /// async fn show_all(inbox: &Inbox) -> Result<(), Error> {
    ///     let mut filter = Filter::new().contains("ada@example.com");
    ///     loop {
    ///         let page = inbox.search(&filter, 50, Duration::from_secs(2)).await?;
    ///         page.records().iter().for_each(|record| println!("{}", record.id()));
    ///         let Some(next) = page.next() else { return Ok(()) };
    ///         filter = filter.before(next);
    ///     }
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::inbox::ErrorKind::NotFound) if the filter names a consumer that does not exist.
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails; `time` does not interrupt a statement that hangs.
    pub async fn search(&self, filter: &Filter, limit: usize, time: Duration) -> Result<Page, Error> {
        // One more than the limit shows whether there is a next page.
        self.find(filter, limit, limit.saturating_add(1), time).await
    }

    async fn find(&self, filter: &Filter, limit: usize, sought: usize, time: Duration) -> Result<Page, Error> {
        let (started, mut records) = (Instant::now(), Vec::new());
        let mut scan = Scan::new(self.db(), filter, ScanOrder::NewestFirst, sought.saturating_add(1)).await?;
        loop {
            records.extend(scan.step().await?.iter().map(|found| found.record(filter)));
            if records.len() >= sought || scan.is_over() || started.elapsed() >= time {
                break;
            }
        }
        let reached = if let Some(first_left_out) = records.get(limit) {
            let last = records[..limit].last().unwrap_or(first_left_out);
            Some((last.id(), last.received_at()))
        } else if scan.is_over() {
            None
        } else {
            let id = scan.reached().id;
            let received = self.db().read(positions(&[id])).await?.pop().map_or(0, |position| position.time);
            Some((id, Timestamp::from_microsecond(received).unwrap_or_default()))
        };
        records.truncate(limit);
        Ok(Page { records, reached })
    }

    /// Finds one event, with the most pressing of its [jobs](Self::jobs).
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn get(&self, id: EventId) -> Result<Option<Record>, Error> {
        Ok(self.list(&Filter::new().id(id), 1).await?.pop())
    }

    /// Lists an event's jobs: one record for each consumer that has one, the default consumer first.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn jobs(&self, id: EventId) -> Result<Vec<Record>, Error> {
        let filter = Filter::new().id(id);
        let found = Scan::new(self.db(), &filter, ScanOrder::NewestFirst, 1).await?.step().await?;
        let mut jobs: Vec<_> = found.iter().flat_map(|found| found.records(&filter)).collect();
        jobs.sort_by(|one, other| one.consumer().cmp(&other.consumer()));
        Ok(jobs)
    }

    /// An event's exact bytes and kept headers. `None` if there is no such event, or they were redacted or purged.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn payload(&self, id: EventId) -> Result<Option<Payload>, Error> {
        Ok(self.db().read(ingest::payload(id)).await?.pop())
    }
}
