//! Where [`WebhookLayer::deduplicate`](crate::WebhookLayer::deduplicate) remembers events.
//!
//! Use [`MemoryStore`] for one process, and `inbox::SqlStore` (feature `sqlite` or `postgres`) for
//! several. Implement [`Store`] to use any other storage.

mod deduplicator;
mod lease;
mod memory;
mod store;

pub(crate) use deduplicator::{ClaimOutcome, Deduplicator};
pub use memory::MemoryStore;
pub use store::{Claim, Owner, Renewal, Store};
