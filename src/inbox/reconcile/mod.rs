//! Watches: subjects whose final event is awaited, and the polls that ask about them.
//!
//! Storing an event never touches a watch, which keeps acknowledgements fast. The reconciler
//! catches up instead: its [`supervisor`] finds the accounts that have work, and [`polling`] does
//! the work of one account.

mod confirming;
mod polling;
mod reconciler;
mod supervisor;
mod watch;

pub use self::reconciler::{Poller, Reconciler};
pub use self::watch::Watch;
pub(crate) use self::watch::start_watch;
