//! What the test has sent, done and seen, on one logical clock.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use tower_webhook::inbox::EventId;

pub(super) type Tick = u64;
pub(super) type WorkerId = u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Consumer {
    Default,
    Strict,
    /// These two halves share the accounts between them.
    Left,
    Right,
}

impl Consumer {
    pub(super) const ALL: [Self; 4] = [Self::Default, Self::Strict, Self::Left, Self::Right];
    pub(super) const HALVES: [Self; 2] = [Self::Left, Self::Right];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Default => "",
            Self::Strict => "strict",
            Self::Left => "left",
            Self::Right => "right",
        }
    }

    /// Whether its handler completes jobs in a transaction, and so exactly once.
    pub(super) fn books(self) -> bool {
        matches!(self, Self::Default | Self::Strict)
    }
}

#[derive(Debug)]
pub(super) struct Event {
    pub(super) account: &'static str,
    pub(super) subject: u32,
    pub(super) body: String,
    pub(super) sent_at: Tick,
    pub(super) replica: usize,
    pub(super) owed_to: BTreeSet<Consumer>,
    pub(super) owed_to_one_of: BTreeSet<Consumer>,
    pub(super) may_go_to_both: bool,
    /// The consumers that may have got their job after later events had theirs.
    pub(super) given_late: BTreeSet<Consumer>,
}

/// One call of a handler.
#[derive(Debug)]
pub(super) struct Run {
    pub(super) consumer: Consumer,
    pub(super) worker: WorkerId,
    pub(super) event: EventId,
    pub(super) body: Bytes,
    /// It ends at the largest tick while the handler is running.
    pub(super) span: Range<Tick>,
    pub(super) ending: Ending,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Ending {
    Succeeded,
    BackedOff,
    RetriedAtOnce,
    GaveUp,
    Dropped,
    /// Nobody knows whether the commit happened.
    DroppedInCommit,
}

pub(super) struct Paused {
    pub(super) consumer: Consumer,
    pub(super) account: Option<&'static str>,
    pub(super) span: Range<Tick>,
}

/// How many of an operator's calls changed one job.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Actions {
    pub(super) retries: u64,
    pub(super) reruns: u64,
    pub(super) dismissals: u64,
    pub(super) replays: u64,
}

#[derive(Default)]
pub(super) struct Facts {
    clock: Tick,
    /// Accounts and bodies.
    pub(super) acknowledged: BTreeSet<(&'static str, String)>,
    pub(super) events: BTreeMap<EventId, Event>,
    /// In the order of their starts.
    pub(super) runs: Vec<Run>,
    pub(super) crashed: BTreeSet<WorkerId>,
    pub(super) pauses: Vec<Paused>,
    pub(super) actions: BTreeMap<(Consumer, EventId), Actions>,
}

#[derive(Clone, Default)]
pub(super) struct Story(Arc<Mutex<Facts>>);

impl Story {
    pub(super) fn lock(&self) -> MutexGuard<'_, Facts> {
        self.0.lock().unwrap()
    }

    pub(super) fn take(&self) -> Facts {
        std::mem::take(&mut self.lock())
    }
}

impl Facts {
    pub(super) fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    pub(super) fn change(&mut self, id: EventId, change: impl FnOnce(&mut Event)) {
        change(self.events.get_mut(&id).unwrap());
    }

    pub(super) fn actions(&mut self, consumer: Consumer, id: EventId) -> &mut Actions {
        self.actions.entry((consumer, id)).or_default()
    }

    pub(super) fn is_running(&self, worker: WorkerId) -> bool {
        self.runs
            .iter()
            .any(|run| run.worker == worker && run.span.end == Tick::MAX)
    }

    pub(super) fn runs_of(
        &self,
        consumer: Consumer,
        id: EventId,
    ) -> impl DoubleEndedIterator<Item = &Run> {
        self.runs
            .iter()
            .filter(move |run| (run.consumer, run.event) == (consumer, id))
    }
}
