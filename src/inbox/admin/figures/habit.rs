//! How long an account is usually quiet.
//!
//! Each account has a usual gap: the longest between two of its webhooks, which fades with time. So a shop that rests
//! at weekends is not silent on Sunday, and a busy one is after an hour. The statement `note_accounts` keeps it up.

use std::time::Duration;

/// A long gap shrinks to about a third in this time, so one that recurs each week is remembered.
pub(super) const FADES_OVER: Duration = Duration::from_hours(14 * 24);
/// By now an account has shown its nights and a weekend.
pub(crate) const LEARNT_AFTER: Duration = Duration::from_hours(7 * 24);
/// How far one outage can raise a busy account's usual gap.
pub(super) const FIRST_STEP: Duration = Duration::from_hours(2);
pub(crate) const SHORTEST_SILENCE: Duration = Duration::from_hours(1);
pub(crate) const SHORTEST_SILENCE_WHILE_LEARNING: Duration = Duration::from_hours(24);
