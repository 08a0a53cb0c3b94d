//! Who gets which events.
//!
//! The [`routing`] gives each new event its jobs, by the stored subscriptions. A worker stores its own when it starts
//! ([`subscriptions`]) and sees that they stay in force while it runs ([`upkeep`]). Events that were stored before get
//! their jobs by a [`catch_up`].

mod catch_up;
mod holds;
mod names;
mod pauses;
mod routing;
mod status;
mod subscriptions;
mod upkeep;

pub(crate) use catch_up::add_missing_jobs;
pub use holds::Hold;
pub use names::Names;
pub use pauses::Pause;
pub(crate) use routing::{Feed, NewJob, Router, Routing, Subscription, Taker};
pub use status::ConsumerStatus;
pub(crate) use status::{ABSENT_AFTER, check_exists, check_is_meant, note_seen, warn_of_absent};
pub(crate) use subscriptions::{Interest, RetryOrder};
pub(crate) use upkeep::Subscriber;
