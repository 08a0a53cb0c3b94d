//! Goes through the events that a filter chooses, a bounded step at a time.
//!
//! A step takes the next positions from the index that suits the filter best. It then reads those
//! events and their jobs by id, and applies the rest of the filter. So no statement is slow, and no
//! plan depends on statistics.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use tokio::time::Instant;

use super::{BATCH, ScopeFilter};
use crate::delivery::Payload;
use crate::inbox::consumers::{self, NewJob, Taker};
use crate::inbox::ingest::overlooked_among;
use crate::inbox::record::{JobState, StoredEvent, StoredJob};
use crate::inbox::store::{Consumer, Db, Query, Text, columns, rows, statements, text};
use crate::inbox::{Action, Error, EventId, Filter, Origin, Record, State};

statements! {
    fn newer_events(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn older_events(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn newer_of_account(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn older_of_account(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn newer_of_name(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn older_of_name(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn newer_jobs(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn older_jobs(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn newer_failed(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn older_failed(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn newer_failed_of_account(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn older_failed_of_account(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn newer_dismissed(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;
    fn older_dismissed(name: Text, state: JobState, time: i64, id: EventId, limit: usize) -> Entry;

    fn positions(ids: &[EventId]) -> Position;
    fn positions_of_reference(reference: Text) -> Position;
    fn positions_of_subject(subject: Text) -> Position;
    fn positions_changed_since(time: Timestamp, limit: usize) -> Position;
    fn positions_of_running() -> Position;
    fn positions_with_lookalikes() -> Position;
    fn newest_event() -> Option<EventId>;

    fn events(
        scope: ScopeFilter<'_>, name: Option<Text>, subject: Option<Text>, origin: Option<Origin>, has_lookalikes: bool,
        ids: &[EventId],
    ) -> StoredEvent;
    pub(super) fn jobs_of(events: &[EventId]) -> StoredJob;
    fn dismissals(events: &[EventId]) -> Dismissal;
    fn containing(text: Bytes, events: &[EventId]) -> EventId;
    fn texts_of(events: &[EventId]) -> Texts;
}

const SHORTEST_STEP: usize = 16;
const LONGEST_STEP: usize = 2048;
/// While a step is quicker than this, the next is longer.
const QUICK_STEP: Duration = Duration::from_millis(25);

/// The most bytes of bodies that are read at once, unless one body is larger.
const BODY_BYTES: u64 = 4 << 20;

rows! {
    /// An event's place in a scan: its time of receipt, or zero in an index of jobs, and its id.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
    pub(super) struct Position {
        time: i64,
        id: EventId,
    }

    struct Entry {
        position: Position = Position::from_row,
        is_in_range: bool,
    }

    struct Dismissal {
        event_id: EventId,
        action: Action = Action::from_row,
    }

    struct Texts {
        event_id: EventId,
        payload: Option<Payload> = columns::payload,
        error: Option<String>,
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ScanOrder {
    NewestFirst,
    OldestFirst,
}

/// An event with all its jobs, the most pressing first.
pub(crate) struct Found {
    pub(crate) event: Arc<StoredEvent>,
    pub(crate) jobs: Vec<StoredJob>,
}

pub(crate) struct Scan {
    db: Db,
    pub(super) filter: Filter,
    order: ScanOrder,
    source: Source,
    /// The positions that are left lie between these two.
    after: Position,
    before: Position,
    newest: EventId,
    step: usize,
    is_over: bool,
}

enum Source {
    /// An index's statement for each [`ScanOrder`], with the account or name and the states whose
    /// entries it reads.
    Index([IndexQuery; 2], Text, Vec<JobState>),
    /// The positions that are left, the next one last.
    Few(Vec<Position>),
}

type IndexQuery = fn(Text, JobState, i64, EventId, usize) -> Query<Entry>;

pub(crate) fn events_by_id(ids: &[EventId]) -> Query<StoredEvent> {
    events(Filter::new().scope(), None, None, None, false, ids)
}

impl Found {
    /// The jobs that the filter chooses, the most pressing first.
    pub(super) fn records<'a>(&'a self, filter: &'a Filter) -> impl Iterator<Item = Record> {
        let chosen = self.jobs.iter().filter(|job| filter.chooses_job(job));
        chosen.map(|job| Record {
            event: self.event.clone(),
            job: Some(job.clone()),
        })
    }

    pub(super) fn record(&self, filter: &Filter) -> Record {
        self.records(filter).next().unwrap_or_else(|| Record {
            event: self.event.clone(),
            job: None,
        })
    }

    /// `None` if the body has been erased.
    pub(super) fn new_job(&self, taker: Taker<'_>, due_at: Timestamp) -> Option<NewJob> {
        let event = &self.event;
        Some(NewJob::new(
            taker,
            event.id,
            &event.scope,
            &event.identity,
            due_at,
            event.body_size?,
        ))
    }

    /// The job that the consumer would have got on the event's arrival, unless it has had one.
    pub(crate) fn missing_job(&self, taker: Taker<'_>) -> Option<NewJob> {
        let is_missing = self.jobs.iter().all(|job| job.consumer != *taker.consumer);
        is_missing
            .then(|| self.new_job(taker, self.event.received_at))
            .flatten()
    }
}

impl Position {
    /// Just before every event that was received at this time.
    fn at(time: Timestamp) -> Self {
        Self {
            time: time.as_microsecond(),
            id: i64::MIN.into(),
        }
    }
}

impl Scan {
    pub(crate) async fn new(
        db: &Db,
        filter: &Filter,
        order: ScanOrder,
        first_step: usize,
    ) -> Result<Self, Error> {
        if let Some(consumer) = filter
            .consumer
            .as_ref()
            .filter(|consumer| consumer.name().is_some())
        {
            consumers::check_exists(db, consumer).await?;
        }
        let (mut after, mut before) = (Position::at(filter.start()), Position::at(filter.end()));
        let mut newest = EventId::from(i64::MAX);
        let few = few_positions(db, filter).await?;
        let job_index = job_index(filter).filter(|_| few.is_none());
        if job_index.is_some() {
            (after, before) = (
                Position {
                    time: 0,
                    id: 0.into(),
                },
                Position {
                    time: 0,
                    id: filter.before.unwrap_or(newest),
                },
            );
        } else if let Some(id) = filter.before {
            match db.read(positions(&[id])).await?.pop() {
                Some(position) => before = before.min(position),
                None => newest = i64::from(id).saturating_sub(1).into(),
            }
        }
        let source = match few {
            Some(mut positions) => {
                positions.retain(|position| after < *position && *position < before);
                order.sort(&mut positions);
                positions.reverse();
                Source::Few(positions)
            }
            None => job_index.unwrap_or_else(|| event_index(filter)),
        };
        let db = db.clone();
        let filter = filter.clone();
        let step = first_step.clamp(SHORTEST_STEP, LONGEST_STEP);
        Ok(Self {
            db,
            filter,
            order,
            source,
            after,
            before,
            newest,
            step,
            is_over: false,
        })
    }

    /// Oldest first, leaving out the events that are stored after this call.
    pub(crate) async fn so_far(db: &Db, filter: &Filter) -> Result<Self, Error> {
        let newest = db
            .read(newest_event())
            .await?
            .pop()
            .flatten()
            .unwrap_or(0.into());
        let scan = Self::new(db, filter, ScanOrder::OldestFirst, BATCH).await?;
        Ok(Self {
            newest: newest.min(scan.newest),
            ..scan
        })
    }

    /// The jobs that a filter of one id chooses, the most pressing first.
    pub(crate) async fn jobs(db: &Db, filter: &Filter) -> Result<Vec<Record>, Error> {
        let found = Self::new(db, filter, ScanOrder::NewestFirst, 1)
            .await?
            .step()
            .await?;
        Ok(found
            .iter()
            .flat_map(|found| found.records(filter))
            .collect())
    }

    pub(crate) fn is_over(&self) -> bool {
        self.is_over
    }

    /// The last position that has been looked at.
    pub(super) fn reached(&self) -> Position {
        if self.order == ScanOrder::NewestFirst {
            self.before
        } else {
            self.after
        }
    }

    /// The next step's events, in order. There may be none although the scan is not over.
    pub(crate) async fn step(&mut self) -> Result<Vec<Found>, Error> {
        let (started, (positions, is_last)) = (Instant::now(), self.next_positions().await?);
        let ids: Vec<_> = positions
            .iter()
            .map(|position| position.id)
            .filter(|id| *id <= self.newest)
            .collect();
        let found = self.checked(self.load(&ids).await?).await?;

        // The cursor advances only now, so that a step that fails or is cancelled can be repeated.
        self.is_over = is_last;
        if let Source::Few(left) = &mut self.source {
            left.truncate(left.len() - positions.len());
        }
        if let Some(&last) = positions.last() {
            *(if self.order == ScanOrder::NewestFirst {
                &mut self.before
            } else {
                &mut self.after
            }) = last;
        }
        let step = if started.elapsed() < QUICK_STEP {
            self.step * 2
        } else {
            self.step * 3 / 4
        };
        self.step = step.clamp(SHORTEST_STEP, LONGEST_STEP);
        Ok(found)
    }

    async fn checked(&self, mut events: Vec<Found>) -> Result<Vec<Found>, Error> {
        let Some(check) = &self.filter.check else {
            return Ok(events);
        };
        let mut passed = HashSet::new();
        for batch in batches(&events) {
            let texts = texts(&self.db, batch).await?;
            let of = |found: &Found| texts.get(&found.event.id).map_or(&[][..], Vec::as_slice);
            let passes = |found: &&Found| check.0.get()(&found.record(&self.filter), of(found));
            passed.extend(batch.iter().filter(passes).map(|found| found.event.id));
        }
        events.retain(|found| passed.contains(&found.event.id));
        Ok(events)
    }

    /// Also returns whether they are the last.
    async fn next_positions(&self) -> Result<(Vec<Position>, bool), Error> {
        let (queries, name, states) = match &self.source {
            Source::Few(left) => {
                return Ok((
                    left.iter().rev().take(self.step).copied().collect(),
                    left.len() <= self.step,
                ));
            }
            Source::Index(queries, name, states) => (queries, name, states),
        };
        let (from, mut positions, mut frontier) = (self.reached(), Vec::new(), Vec::new());
        for &state in states {
            let query =
                queries[self.order as usize](name.clone(), state, from.time, from.id, self.step);
            let entries = self
                .db
                .browse(query)
                .await?
                .into_iter()
                .filter(|entry| entry.is_in_range);
            let mut in_range: Vec<_> = entries.map(|entry| entry.position).collect();
            in_range.retain(|position| self.after < *position && *position < self.before);
            frontier.extend(in_range.get(self.step - 1));
            positions.extend(in_range);
        }
        self.order.sort(&mut positions);
        self.order.sort(&mut frontier);
        // Beyond where one state's entries were cut off, those of another must wait for the next
        // step.
        let end = positions
            .iter()
            .position(|position| Some(position) == frontier.first());
        positions.truncate(end.map_or(usize::MAX, |index| index + 1));
        Ok((positions, end.is_none()))
    }

    async fn load(&self, ids: &[EventId]) -> Result<Vec<Found>, Error> {
        let (db, filter) = (&self.db, &self.filter);
        let overlooked = if filter.is_overlooked {
            Some(db.browse(overlooked_among(ids)).await?)
        } else {
            None
        };
        let candidates = overlooked.as_deref().unwrap_or(ids);
        let [name, subject] =
            [&filter.event, &filter.subject].map(|name| name.as_deref().map(text));
        let events = db
            .browse(events(
                filter.scope(),
                name,
                subject,
                filter.origin,
                filter.has_lookalikes,
                candidates,
            ))
            .await?;
        let in_time = events
            .into_iter()
            .filter(|event| (filter.start()..filter.end()).contains(&event.received_at));
        let mut found: HashMap<_, _> = in_time
            .map(|event| {
                (
                    event.id,
                    Found {
                        event: Arc::new(event),
                        jobs: Vec::new(),
                    },
                )
            })
            .collect();
        if let Some(text) = filter.text() {
            // An empty text matches nothing, so that an unset variable in a script cannot erase
            // every body.
            let ids: Vec<_> = found.keys().copied().filter(|_| !text.is_empty()).collect();
            let matching: HashSet<_> = db
                .browse(containing(text, &ids))
                .await?
                .into_iter()
                .collect();
            found.retain(|id, _| matching.contains(id));
        }
        let mut jobs = db
            .browse(jobs_of(&Vec::from_iter(found.keys().copied())))
            .await?;
        jobs.sort_by(|one, other| (one.state, &one.consumer).cmp(&(other.state, &other.consumer)));
        let dismissed: Vec<_> = jobs
            .iter()
            .filter(|job| job.state == JobState::Dismissed)
            .map(|job| job.event_id)
            .collect();
        let dismissals = db.browse(dismissals(&dismissed)).await?.into_iter().map(
            |Dismissal { event_id, action }| {
                (
                    (
                        event_id,
                        Consumer::named(action.consumer().unwrap_or_default()),
                    ),
                    Arc::new(action),
                )
            },
        );
        let mut dismissals: HashMap<_, _> = dismissals.collect();
        for mut job in jobs {
            if job.state == JobState::Dismissed {
                job.dismissal = dismissals.remove(&(job.event_id, job.consumer.clone()));
            }
            found
                .entry(job.event_id)
                .and_modify(|found| found.jobs.push(job));
        }
        Ok(ids
            .iter()
            .filter_map(|id| found.remove(id))
            .filter(|found| filter.chooses_jobs(&found.jobs))
            .collect())
    }
}

impl ScanOrder {
    fn sort(self, positions: &mut Vec<Position>) {
        positions.sort_unstable_by(|one, other| {
            if self == Self::NewestFirst {
                other.cmp(one)
            } else {
                one.cmp(other)
            }
        });
        positions.dedup();
    }
}

/// Returns all the positions at once if the filter narrows the events down to a few, or else
/// `None`.
async fn few_positions(db: &Db, filter: &Filter) -> Result<Option<Vec<Position>>, Error> {
    let queries = if let Some(reference) = &filter.reference {
        vec![positions_of_reference(text(reference))]
    } else if let Some(ids) = &filter.ids {
        Vec::from_iter(ids.iter().copied())
            .chunks(LONGEST_STEP)
            .map(positions)
            .collect()
    } else if let Some(subject) = &filter.subject {
        vec![positions_of_subject(text(subject))]
    } else if filter.state == Some(State::Running) {
        vec![positions_of_running()]
    } else if filter.has_lookalikes {
        vec![positions_with_lookalikes()]
    } else if let Some(time) = filter.failed_since {
        // A failure changes its job. If many have failed since, the usual index soon comes to them.
        let positions = db
            .browse(positions_changed_since(time, LONGEST_STEP))
            .await?;
        return Ok((positions.len() < LONGEST_STEP).then_some(positions));
    } else {
        return Ok(None);
    };
    let mut positions = Vec::new();
    for query in queries {
        positions.extend(db.browse(query).await?);
    }
    positions.retain(|position| {
        filter
            .ids
            .as_ref()
            .is_none_or(|ids| ids.contains(&position.id))
    });
    Ok(Some(positions))
}

fn present(name: &Option<String>) -> Option<Text> {
    name.as_deref().filter(|name| !name.is_empty()).map(text)
}

/// `None` unless the filter chooses only events with an unfinished or dismissed job.
fn job_index(filter: &Filter) -> Option<Source> {
    use JobState::{Blocked, Dead, Parked, Ready, Running, Scheduled};

    if !filter.is_failing && !matches!(filter.state, Some(State::Dead | State::Parked)) {
        let queries: [IndexQuery; 2] = match filter.state? {
            State::Waiting => [older_jobs, newer_jobs],
            State::Dismissed => [older_dismissed, newer_dismissed],
            _ => return None,
        };
        return Some(Source::Index(queries, text(""), vec![Ready]));
    }
    let mut states = vec![Dead, Parked, Running, Scheduled, Ready, Blocked];
    states.retain(|&state| filter.state.is_none_or(|only| only == state.into()));
    states.retain(|state| !filter.is_retrying || !matches!(state, Dead | Parked));
    Some(match present(&filter.account) {
        Some(account) => Source::Index(
            [older_failed_of_account, newer_failed_of_account],
            account,
            states,
        ),
        None => Source::Index([older_failed, newer_failed], text(""), states),
    })
}

fn event_index(filter: &Filter) -> Source {
    let (queries, name): ([IndexQuery; 2], _) =
        match (present(&filter.account), present(&filter.event)) {
            (Some(account), _) => ([older_of_account, newer_of_account], account),
            (_, Some(name)) => ([older_of_name, newer_of_name], name),
            _ => ([older_events, newer_events], text("")),
        };
    Source::Index(queries, name, vec![JobState::Ready])
}

/// Each event's body, its look-alikes' bodies, its errors and its destinations' answers.
pub(super) async fn texts(
    db: &Db,
    batch: &[Found],
) -> Result<HashMap<EventId, Vec<Payload>>, Error> {
    let ids = Vec::from_iter(batch.iter().map(|found| found.event.id));
    let mut all = HashMap::<_, Vec<_>>::new();
    for Texts {
        event_id,
        payload,
        error,
    } in db.browse(texts_of(&ids)).await?
    {
        all.entry(event_id)
            .or_default()
            .extend(payload.into_iter().chain(error.map(Payload::new)));
    }
    Ok(all)
}

/// The longest prefix of `events` whose bodies may be held in memory at once.
pub(super) fn first_by_size(events: &[Found]) -> &[Found] {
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
        let batch = first_by_size(&events[..events.len().min(BATCH)]);
        events = &events[batch.len()..];
        batches.push(batch);
    }
    batches
}
