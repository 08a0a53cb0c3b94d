//! Stores each event once, with a job for each consumer that subscribes to it.
//!
//! A new event passes [`admission`] control, shares a transaction with concurrent events ([`group_commit`]), and is
//! written by [`insert`]. If it is already stored, [`duplicates`] counts it, and keeps it if it is a [`lookalike`].

mod admission;
mod difference;
mod duplicates;
mod group_commit;
mod insert;
mod keys;
mod lookalike;
mod new_event;
mod overlooked;
mod service;

pub(super) use admission::{Admission, QueueLimits};
pub use difference::Difference;
pub(super) use group_commit::LOCK_WAIT;
pub(super) use insert::{Batch, Inserted};
pub(super) use keys::{key_holders, would_store};
pub use lookalike::{Lookalike, LookalikeId};
pub(super) use new_event::ASKED_AT;
pub use new_event::{Enqueued, NewEvent, Origin};
pub(super) use overlooked::{SharedMappings, overlooked_among, remove_overlooked};
pub use service::{InboxService, ResponseFuture};

super::store::statements! {
    /// No row if the body has been erased.
    pub(super) fn payload(id: super::EventId) -> crate::delivery::Payload;
    pub(super) fn write_nothing() -> ();
}
