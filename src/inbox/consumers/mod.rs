//! Who gets which events.
//!
//! The [`routing`] gives each new event its jobs, by the stored subscriptions. A worker stores its
//! own when it starts ([`subscriptions`]) and sees that they stay in force while it runs
//! ([`upkeep`]). That also gives jobs to the events that were stored before. Operators [`manage`]
//! the rest.

mod holds;
mod manage;
mod names;
mod pauses;
mod routing;
mod status;
mod subscriptions;
mod upkeep;

pub use self::holds::Hold;
pub use self::manage::ConsumerStatus;
pub use self::names::Names;
pub use self::pauses::Pause;
pub use self::routing::EventPattern;
pub(crate) use self::routing::{Feed, NewJob, Router, Routing, Subscription, Taker};
pub(crate) use self::status::{
    ABSENT_AFTER, check_exists, check_is_meant, note_seen, warn_of_absent,
};
pub(crate) use self::subscriptions::{Interest, RetryOrder};
pub(crate) use self::upkeep::{Subscriber, add_missing_jobs};
