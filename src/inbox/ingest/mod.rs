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

pub(crate) use admission::{Admission, QueueLimits};
pub use difference::Difference;
pub(crate) use group_commit::LOCK_WAIT;
pub(crate) use insert::{Batch, Inserted};
pub(crate) use keys::{key_holders, would_store};
pub use lookalike::{Lookalike, LookalikeId};
pub(crate) use new_event::ASKED_AT;
pub use new_event::{Enqueued, NewEvent, Origin};
pub(crate) use overlooked::{SharedMappings, overlooked_among, remove_overlooked};
pub use service::{InboxService, ResponseFuture};

super::store::statements! {
    /// No row if the body has been erased.
    pub(crate) fn payload(id: super::EventId) -> crate::delivery::Payload;
    pub(crate) fn write_nothing() -> ();
}
