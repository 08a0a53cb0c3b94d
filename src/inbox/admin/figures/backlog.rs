use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;

use crate::inbox::record::JobState;
use crate::inbox::store::{Queue, rows, statements};
use crate::inbox::{EventId, State};

statements! {
    pub(crate) fn count_unfinished() -> QueueCount;
    pub(crate) fn count_queues(start: Queue, end: Queue, limit: usize) -> QueueCount;
}

rows! {
    /// One queue's jobs in one state.
    pub(crate) struct QueueCount {
        queue: Queue,
        state: JobState,
        jobs: u64,
        /// The earliest.
        due_at: i64,
        /// The latest.
        changed_at: i64,
        first_event: EventId,
    }
}

/// The sum of some queues' counts.
#[derive(Debug, Clone, Default)]
pub(crate) struct Backlog {
    pub(super) jobs: HashMap<State, u64>,
    pub(crate) lag: Option<Duration>,
    pub(super) first_waiting: Option<EventId>,
}

impl Backlog {
    pub(crate) fn add(&mut self, count: &QueueCount, now: Timestamp) {
        *self.jobs.entry(count.state.into()).or_default() += count.jobs;
        if State::from(count.state) == State::Waiting {
            let overdue = now.as_microsecond().saturating_sub(count.due_at);
            self.lag = self.lag.max(overdue.try_into().ok().map(Duration::from_micros));
            self.first_waiting = self.first_waiting.into_iter().chain([count.first_event]).min();
        }
    }

    pub(crate) fn jobs(&self, state: State) -> u64 {
        self.jobs.get(&state).copied().unwrap_or_default()
    }
}
