//! Operators' queries and changes. Each walks through the events with a [`scan`].

mod change;
mod concerns;
mod customer;
mod erase;
mod export;
mod figures;
mod filter;
mod history;
mod operator;
mod retention;
mod scan;
mod search;
mod sought;

pub use change::Changed;
pub use concerns::{Concern, ConcernId, ConcernKind, Items, Mute, Severity};
pub(crate) use concerns::{Findings, Sighting, sightings};
pub use customer::{Erased, Leftover, LeftoverReason};
pub(crate) use erase::lock_bodies;
pub use export::{Export, ExportedEvent};
pub(crate) use export::{batches, payloads};
pub use figures::{
    AccountHealth, Activity, Count, ErrorGroup, ErrorGroupId, ErrorGroups, ProviderStats, Resolution, Stats,
};
pub(crate) use figures::{Backlog, Tally, count_queues, count_unfinished};
pub use filter::Filter;
pub(crate) use filter::ScopeFilter;
pub(crate) use history::ActionLog;
pub use history::{Action, ActionKind, Attempt, AttemptOutcome, DestinationAnswer, History};
pub(crate) use operator::Mode;
pub use operator::{Operator, Progress};
pub use retention::Retention;
pub(crate) use scan::{Found, Scan, ScanOrder, events_by_id};
pub use search::{EventCount, Page};
pub(crate) use sought::Sought;

/// Rows per transaction, few enough that deliveries hardly wait.
pub(crate) const BATCH: usize = 250;
