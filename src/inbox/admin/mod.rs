//! Operators' queries and changes. Each walks through the events with a [`scan`].

mod change;
mod concerns;
mod counts;
mod customer;
mod erase;
mod error_pattern;
mod errors;
mod filter;
mod operator;
mod scan;
mod search;
mod sought;
mod stats;
mod tally;

pub use self::change::Changed;
pub use self::concerns::{Concern, ConcernId, ConcernKind, Items, Mute, Severity};
pub(crate) use self::concerns::{Findings, Sighting, sightings};
pub use self::counts::{AccountHealth, Count};
pub use self::customer::{Erased, Leftover, LeftoverReason};
pub use self::erase::Retention;
pub use self::error_pattern::ErrorGroupId;
pub use self::errors::{ErrorGroup, ErrorGroups};
pub use self::filter::Filter;
pub(crate) use self::filter::ScopeFilter;
pub(crate) use self::operator::{ActionLog, Mode};
pub use self::operator::{Operator, Progress};
pub(crate) use self::scan::{Found, Scan, ScanOrder, batches, events_by_id};
pub use self::search::{EventCount, Export, ExportedEvent, History, Page};
pub(crate) use self::sought::Sought;
pub(crate) use self::stats::{Backlog, count_queues, count_unfinished};
pub use self::stats::{ProviderStats, Stats};
pub use self::tally::{Activity, Resolution};
pub(crate) use self::tally::{Tally, drop_old_counts};

/// Rows per transaction, few enough that deliveries hardly wait.
pub(crate) const BATCH: usize = 250;
