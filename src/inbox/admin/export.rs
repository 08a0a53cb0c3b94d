use std::collections::{HashMap, VecDeque};
use std::fmt;

use super::{Found, Scan};
use crate::delivery::Payload;
use crate::inbox::store::{Db, FromRow, Row, columns, rows, statements};
use crate::inbox::{Error, EventId, Filter, Inbox, Record};

statements! {
    pub(crate) fn payloads(events: &[EventId]) -> (EventId, Payload);
    fn texts_of(events: &[EventId]) -> Texts;
}

rows! {
    struct Texts {
        event_id: EventId,
        payload: Option<Payload> = columns::payload,
        error: Option<String>,
    }
}

impl FromRow for (EventId, Payload) {
    fn from_row(row: &Row) -> Result<Self, Error> {
        Ok((row.get("id")?, Payload::from_row(row)?))
    }
}

/// The most bytes of bodies that are read at once, unless one body is larger.
const BODY_BYTES: u64 = 4 << 20;

/// The events that a filter chooses, oldest first and with their bodies, in constant memory. See [`Inbox::export`].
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

impl Inbox {
    /// Starts to read all the events that the filter chooses. The export holds no transaction open, and leaves out
    /// events that arrive meanwhile.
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
        Ok(Export { inbox: self.clone(), scan, found: VecDeque::new(), payloads: HashMap::new() })
    }
}

impl Export {
    /// The next event, or `None` at the end.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails. The next call resumes at the same event.
    pub async fn next(&mut self) -> Result<Option<ExportedEvent>, Error> {
        while self.found.is_empty() && !self.scan.is_over() {
            self.found = self.scan.step().await?.into();
        }
        if self.payloads.is_empty() {
            let ids: Vec<_> = first_by_size(self.found.make_contiguous()).iter().map(|found| found.event.id).collect();
            let read =
                self.inbox.db().browse(payloads(&ids)).await?.into_iter().map(|(id, payload)| (id, Some(payload)));
            self.payloads = ids.iter().map(|&id| (id, None)).chain(read).collect();
        }
        Ok(self.found.pop_front().map(|found| {
            let payload = self.payloads.remove(&found.event.id).flatten();
            ExportedEvent { record: found.record(self.scan.filter()), payload }
        }))
    }
}

/// Each event's body, its look-alikes' bodies, its errors and its destinations' answers.
pub(super) async fn texts(db: &Db, batch: &[Found]) -> Result<HashMap<EventId, Vec<Payload>>, Error> {
    let (ids, mut all) = (Vec::from_iter(batch.iter().map(|found| found.event.id)), HashMap::<_, Vec<_>>::new());
    for Texts { event_id, payload, error } in db.browse(texts_of(&ids)).await? {
        all.entry(event_id).or_default().extend(payload.into_iter().chain(error.map(Payload::new)));
    }
    Ok(all)
}

/// The longest prefix of `events` whose bodies may be held in memory at once.
fn first_by_size(events: &[Found]) -> &[Found] {
    let mut size = 0;
    let fitting = events.iter().take_while(|found| {
        let is_in = size < BODY_BYTES;
        size += found.event.body_size.unwrap_or_default();
        is_in
    });
    &events[..fitting.count()]
}

/// Splits events into batches that are small enough for one transaction.
pub(crate) fn batches(mut events: &[Found]) -> Vec<&[Found]> {
    let mut batches = Vec::new();
    while !events.is_empty() {
        let batch = first_by_size(&events[..events.len().min(super::BATCH)]);
        events = &events[batch.len()..];
        batches.push(batch);
    }
    batches
}

impl fmt::Debug for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Export").finish_non_exhaustive()
    }
}
