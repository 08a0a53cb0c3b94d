//! Figures about an inbox. Only [`stats`] reads every event.

mod accounts;
mod backlog;
mod counts;
mod errors;
pub(super) mod habit;
mod stats;
mod tally;

pub use accounts::AccountHealth;
pub(crate) use backlog::{Backlog, count_queues, count_unfinished};
pub use counts::{Activity, Count, Resolution};
pub use errors::{ErrorGroup, ErrorGroupId, ErrorGroups};
pub use stats::{ProviderStats, Stats};
pub(crate) use tally::Tally;
