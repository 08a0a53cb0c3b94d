//! Stored payments, and the changes that their consumers get.
//!
//! A built-in consumer, the [`reader`], turns events into reports. A [`batch`] of them is joined to
//! the stored payments, whose states are worked out again from all their reports. Each consumer's
//! [`position`] says what it has been told of a payment, and the difference becomes a change: an
//! event with a job, committed with the state.
//!
//! One transaction at a time does this, in any process, so nothing else here has to mind races.
//!
//! The functions that others call return boxed futures, and are never inlined. Otherwise a worker's
//! future, and so an application's, would be too large for a thread's stack, and too deeply nested
//! for the compiler.

mod batch;
mod clients;
mod compare;
mod consumer;
mod duplicates;
mod erasure;
mod expect;
#[cfg_attr(not(feature = "console"), expect(dead_code))]
mod history;
mod list;
mod mend;
mod name;
mod opening;
mod order;
mod position;
mod question;
mod reader;
mod redact;
mod save;
#[cfg(feature = "console")]
mod search;
mod start;
mod tables;
#[cfg_attr(not(feature = "console"), expect(dead_code))]
mod unread;
mod update;
mod upkeep;

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

pub(crate) use self::batch::Silence;
pub(crate) use self::clients::{ClientScope, QUESTION};
#[cfg(feature = "api")]
pub(crate) use self::compare::{
    Aim, CompareError, Comparer, Listed, Observer, SpillMap, compare_daily,
};
pub use self::compare::{
    Comparison, Discrepancy, DiscrepancyKind, Side, StoredComparison, Sum, Total,
};
pub(crate) use self::consumer::{drain_readers, run_readers, subscriptions_for};
pub(crate) use self::duplicates::note_duplicates;
#[cfg(feature = "console")]
pub(crate) use self::history::{PaymentHistory, PaymentStep};
pub use self::list::{PaymentFilter, StoredPayment, StoredReport};
pub use self::mend::Rebuilt;
pub use self::name::PaymentId;
pub use self::question::Question;
pub(crate) use self::redact::redact;
pub use self::tables::PaymentConcern;
pub use self::update::PaymentDifference;

use self::batch::Reading;
use super::Error;
use super::ingest::SharedMappings;
use super::store::Consumer;
use crate::delivery::Scope;
use crate::payments::{Mapping, Mappings};

/// What an inbox's payments keep in memory. Nothing runs unless a worker takes payments.
#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) mappings: SharedMappings,
    readings: Readings,
    /// Held by the one worker that runs each environment's reader in this process.
    reader_turns: [tokio::sync::Mutex<()>; 2],
    /// Held by the daily comparison that is running, so that many accounts take no more memory than
    /// one.
    #[cfg(feature = "api")]
    comparison_turn: tokio::sync::Mutex<()>,
    /// Where this process's consumers start, in case a restored database has forgotten that.
    starts: Mutex<HashMap<Consumer, Start>>,
    pub(crate) clients: clients::Clients,
    /// Told when this process has a new question for an API.
    pub(crate) has_question: tokio::sync::Notify,
}

impl Ledger {
    fn mappings(&self) -> std::sync::MutexGuard<'_, Mappings> {
        self.mappings.lock()
    }

    /// The error says why this scope's events cannot be read.
    pub(crate) fn mapping(&self, scope: &Scope) -> Option<Result<Arc<Mapping>, String>> {
        self.mappings().get(scope)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Start {
    Beginning,
    TakingOverFrom(Consumer),
}

type Waiting = (Reading, oneshot::Sender<Result<(), Error>>);

/// Readings that wait for a commit. One of their jobs makes it for all.
#[derive(Default)]
struct Readings {
    waiting: Mutex<VecDeque<Waiting>>,
    committing: tokio::sync::Mutex<Option<LastCommit>>,
}

struct LastCommit {
    ended: Instant,
    took: Duration,
    added: usize,
    /// The reports that it worked through, which are all those of the payments that it touched.
    reports: usize,
}
