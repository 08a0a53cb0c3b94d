//! Stored payments, and the changes that their consumers get.
//!
//! A built-in consumer, the [`reader`], turns events into reports. A [`batch`] of them is joined to the stored
//! payments, whose states are worked out again from all their reports. Each consumer's [`position`] says what it has
//! been told of a payment, and the difference becomes a change: an event with a job, committed with the state.
//!
//! One transaction at a time does this, in any process, so nothing else here has to mind races.
//!
//! The functions that others call return boxed futures, and are never inlined. Otherwise a worker's future, and so an
//! application's, would be too large for a thread's stack, and too deeply nested for the compiler.

mod batch;
mod clients;
mod compare;
mod concern;
mod consumer;
mod duplicates;
mod erasure;
mod expect;
mod history;
mod list;
mod mend;
mod name;
mod opening;
mod position;
mod question;
mod reader;
mod save;
mod search;
mod start;
mod tables;
mod unread;
mod update;
mod upkeep;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

pub(crate) use clients::ClientScope;
#[cfg(feature = "api")]
pub(crate) use compare::{Aim, CompareError, Comparer, Listed, Observer, SpillMap, compare_daily};
pub use compare::{Comparison, Discrepancy, DiscrepancyKind, Side, StoredComparison, Sum, Total};
pub use concern::PaymentConcern;
pub(crate) use consumer::{ChangeBody, drain_readers, run_readers, subscriptions_for};
pub(crate) use duplicates::note_duplicates;
pub use history::{PaymentHistory, PaymentStep};
pub use list::{PaymentFilter, StoredPayment, StoredReport};
pub(crate) use mend::redact;
pub use mend::{PaymentDifference, Rebuilt};
pub use name::PaymentId;
pub use question::Question;
pub(crate) use question::{QUESTION, Silence};
pub use search::PaymentPage;
pub(crate) use start::Start;

use super::ingest::SharedMappings;
use super::store::{Consumer, DatabaseId, Purpose, Tx};
use super::{Error, Inbox};
use crate::delivery::Scope;
use crate::payments::{Mapping, Mappings};

/// What an inbox's payments keep in memory. Nothing runs unless a worker takes payments.
#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) mappings: SharedMappings,
    readings: reader::Queue,
    /// Held by the one worker that runs each environment's reader in this process.
    reader_turns: [tokio::sync::Mutex<()>; 2],
    /// Held by the daily comparison that is running, so that many accounts take no more memory than one.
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

impl Inbox {
    /// Says how a provider's events report payments, in place of any earlier mapping for that provider and account.
    ///
    /// The presets need no call, except for one with a setting, such as Adyen. Call it before a worker subscribes.
    pub fn map_payments(&self, mapping: Mapping) {
        self.0.ledger.mappings().insert(mapping);
    }

    /// Whether this process knows of a mapping for the scope, though it may lack a setting.
    #[cfg(feature = "json-api")]
    pub(crate) fn maps_payments(&self, scope: &Scope) -> bool {
        self.0.ledger.mapping(scope).is_some()
    }

    /// Begins the one transaction that may change payments.
    async fn begin_payments(&self) -> Result<Tx, Error> {
        let mut tx = self.db().begin(Purpose::Write).await?;
        lock_payments(&mut tx, &self.0.id).await.map(|()| tx)
    }
}

async fn lock_payments(tx: &mut Tx, database: &DatabaseId) -> Result<(), Error> {
    tx.lock(database.lock_number(b"payments")).await
}
