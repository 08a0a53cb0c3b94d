//! Stores each event once, with a job for each consumer that subscribes to it.
//!
//! A new event passes admission control, shares a transaction with concurrent events
//! ([`group_commit`]), and is written by [`insert`]. If it is already stored, [`duplicates`] counts
//! it, and keeps it if it is a [`lookalike`].

mod duplicates;
mod group_commit;
mod insert;
mod lookalike;
mod new_event;
mod overlooked;
mod service;

pub(crate) use self::duplicates::{key_holders, would_store};
pub(crate) use self::group_commit::{Admission, LOCK_WAIT, QueueLimits};
pub(crate) use self::insert::Batch;
pub use self::lookalike::{Difference, Lookalike, LookalikeId};
pub(crate) use self::new_event::{ASKED_AT, Inserted};
pub use self::new_event::{Enqueued, NewEvent};
pub(crate) use self::overlooked::{SharedMappings, overlooked_among, remove_overlooked};
pub use self::service::InboxService;
pub(crate) use self::service::acknowledge;
