//! Finds, counts and exports events, and reads an event's history.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::scan::first_by_size;
use super::{Found, Scan, ScanOrder};
use crate::delivery::Payload;
use crate::inbox::record::{payload, payloads, received_at};
use crate::inbox::store::{Purpose, statements};
use crate::inbox::{Action, Attempt, Error, EventId, Filter, Inbox, Record};

statements! {
    fn latest_actions(limit: usize) -> Action;
    fn attempts(event: EventId) -> Attempt;
    fn actions_on(event: EventId) -> Action;
    fn duplicates(event: EventId) -> (u64, Option<Timestamp>);
}

/// What has happened to one event.
///
/// ```
/// use tower_webhook::inbox::{Error, EventId, Inbox};
///
/// async fn first_error(inbox: &Inbox, id: EventId) -> Result<Option<String>, Error> {
///     let history = inbox.history(id).await?;
///     Ok(history.attempts().iter().find_map(|attempt| attempt.error()).map(str::to_owned))
/// }
/// ```
#[derive(Debug, Clone)]
pub struct History {
    attempts: Vec<Attempt>,
    actions: Vec<Action>,
    duplicates: u64,
    last_duplicate_at: Option<Timestamp>,
}

impl History {
    /// Each job's first attempt and its latest ten, by consumer and then in order.
    pub fn attempts(&self) -> &[Attempt] {
        &self.attempts
    }

    /// What operators have done to the event, oldest first.
    pub fn actions(&self) -> &[Action] {
        &self.actions
    }

    /// How often the event has arrived again as a webhook, look-alikes included.
    pub fn duplicates(&self) -> u64 {
        self.duplicates
    }

    /// When the latest duplicate arrived.
    pub fn last_duplicate_at(&self) -> Option<Timestamp> {
        self.last_duplicate_at
    }
}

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

    /// The id to pass to [`Filter::before`] for the next page. `None` if the search has reached the
    /// end.
    pub fn next(&self) -> Option<EventId> {
        self.reached.map(|(id, _)| id)
    }

    /// The time of receipt that the search has got back to. `None` if the search has reached the
    /// end.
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
    /// Counts the events that [`list`](Self::list) gives for this filter, up to `limit` and for
    /// about `time` at most.
    ///
    /// # Errors
    ///
    /// The same as [`search`](Self::search).
    pub async fn count(
        &self,
        filter: &Filter,
        limit: usize,
        time: Duration,
    ) -> Result<EventCount, Error> {
        let (started, mut count) = (Instant::now(), 0);
        let mut scan = Scan::new(
            self.db(),
            filter,
            ScanOrder::NewestFirst,
            limit.saturating_add(2),
        )
        .await?;
        loop {
            count += scan.step().await?.len();
            if count > limit || scan.is_over() || started.elapsed() >= time {
                return Ok(EventCount {
                    value: count.min(limit) as u64,
                    is_capped: count > limit || !scan.is_over(),
                });
            }
        }
    }

    /// Finds up to `limit` events, newest first. For the next page, give the last id to
    /// [`Filter::before`].
    ///
    /// A filter by id, time, state, account, event name or subject uses an index. Any other may
    /// read every event, so give it a time limit with [`search`](Self::search).
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::inbox::ErrorKind::NotFound) if the filter names a consumer that does not
    /// exist. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn list(&self, filter: &Filter, limit: usize) -> Result<Vec<Record>, Error> {
        Ok(self
            .find(filter, limit, limit, Duration::MAX)
            .await?
            .records)
    }

    /// Like [`list`](Self::list), but stops after about `time`, and returns a cursor from which to
    /// resume.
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
    /// [`NotFound`](crate::inbox::ErrorKind::NotFound) if the filter names a consumer that does not
    /// exist. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails; `time` does not
    /// interrupt a statement that hangs.
    pub async fn search(
        &self,
        filter: &Filter,
        limit: usize,
        time: Duration,
    ) -> Result<Page, Error> {
        // One more than the limit shows whether there is a next page.
        self.find(filter, limit, limit.saturating_add(1), time)
            .await
    }

    async fn find(
        &self,
        filter: &Filter,
        limit: usize,
        sought: usize,
        time: Duration,
    ) -> Result<Page, Error> {
        let (started, mut records) = (Instant::now(), Vec::new());
        let mut scan = Scan::new(
            self.db(),
            filter,
            ScanOrder::NewestFirst,
            sought.saturating_add(1),
        )
        .await?;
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
            Some((
                id,
                self.db()
                    .read(received_at(id))
                    .await?
                    .pop()
                    .unwrap_or_default(),
            ))
        };
        records.truncate(limit);
        Ok(Page { records, reached })
    }

    /// Finds one event, with the most pressing of its [jobs](Self::jobs).
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn get(&self, id: EventId) -> Result<Option<Record>, Error> {
        Ok(self.list(&Filter::new().id(id), 1).await?.pop())
    }

    /// Lists an event's jobs: one record for each consumer that has one, the default consumer
    /// first.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn jobs(&self, id: EventId) -> Result<Vec<Record>, Error> {
        let mut jobs = Scan::jobs(self.db(), &Filter::new().id(id)).await?;
        jobs.sort_by(|one, other| one.consumer().cmp(&other.consumer()));
        Ok(jobs)
    }

    /// An event's exact bytes and kept headers. `None` if there is no such event, or they were
    /// redacted or purged.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn payload(&self, id: EventId) -> Result<Option<Payload>, Error> {
        Ok(self.db().read(payload(id)).await?.pop())
    }

    /// The latest `limit` actions of all operators, newest first.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn actions(&self, limit: usize) -> Result<Vec<Action>, Error> {
        self.db().browse(latest_actions(limit)).await
    }

    /// Reads an event's attempts, duplicates and operators' actions. The history is empty if there
    /// is no such event.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn history(&self, event: EventId) -> Result<History, Error> {
        let mut tx = self.db().begin(Purpose::Read).await?;
        let attempts = tx.all(attempts(event)).await?;
        let actions = tx.all(actions_on(event)).await?;
        let (duplicates, last_duplicate_at) = tx.one(duplicates(event)).await?;
        tx.commit().await.map(|()| History {
            attempts,
            actions,
            duplicates,
            last_duplicate_at,
        })
    }

    /// Starts to read all the events that the filter chooses. The export holds no transaction open,
    /// and leaves out events that arrive meanwhile.
    ///
    /// ```
    /// use tower_webhook::inbox::{Error, Filter, Inbox};
    ///
    /// async fn total_size(inbox: &Inbox) -> Result<usize, Error> {
    ///     let (mut export, mut size) = (inbox.export(&Filter::new().provider("acme")).await?, 0);
    ///     while let Some(event) = export.next().await? {
    ///         size += event.payload().map_or(0, |payload| payload.body().len());
    ///     }
    ///     Ok(size)
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// The same as [`list`](Self::list).
    pub async fn export(&self, filter: &Filter) -> Result<Export, Error> {
        let scan = Scan::so_far(self.db(), filter).await?;
        Ok(Export {
            inbox: self.clone(),
            scan,
            found: VecDeque::new(),
            payloads: HashMap::new(),
        })
    }
}

/// The events that a filter chooses, oldest first and with their bodies, in constant memory. See
/// [`Inbox::export`].
#[must_use = "an export reads nothing until `next` is awaited"]
pub struct Export {
    inbox: Inbox,
    scan: Scan,
    found: VecDeque<Found>,
    /// The payloads of the first few that were `found`.
    payloads: HashMap<EventId, Option<Payload>>,
}

/// One event of an [`Export`].
#[derive(Debug, Clone)]
pub struct ExportedEvent {
    record: Record,
    payload: Option<Payload>,
}

impl ExportedEvent {
    /// The event, with the most pressing of its jobs that the filter chooses.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// The body and the kept headers, unless they were redacted or purged.
    pub fn payload(&self) -> Option<&Payload> {
        self.payload.as_ref()
    }
}

impl Export {
    /// The next event, or `None` at the end.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails. The next call resumes
    /// at the same event.
    pub async fn next(&mut self) -> Result<Option<ExportedEvent>, Error> {
        while self.found.is_empty() && !self.scan.is_over() {
            self.found = self.scan.step().await?.into();
        }
        if self.payloads.is_empty() {
            let ids: Vec<_> = first_by_size(self.found.make_contiguous())
                .iter()
                .map(|found| found.event.id)
                .collect();
            let read = self
                .inbox
                .db()
                .browse(payloads(&ids))
                .await?
                .into_iter()
                .map(|(id, payload)| (id, Some(payload)));
            self.payloads = ids.iter().map(|&id| (id, None)).chain(read).collect();
        }
        Ok(self.found.pop_front().map(|found| {
            let payload = self.payloads.remove(&found.event.id).flatten();
            ExportedEvent {
                record: found.record(&self.scan.filter),
                payload,
            }
        }))
    }
}

impl fmt::Debug for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Export").finish_non_exhaustive()
    }
}
