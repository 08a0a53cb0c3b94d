//! A shared limit on the memory of all bodies that are not yet verified.
//!
//! Only a request that has to wait, or whose body comes in several frames, is entered in the ledger
//! and takes its lock.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use super::{Rejection, RejectionKind};

pub(super) struct Budget {
    limit: usize,
    ledger: Mutex<Reservations>,
}

#[derive(Default)]
struct Reservations {
    used: usize,
    next_id: u64,
    /// The requests that hold memory, oldest first.
    entries: BTreeMap<u64, ReservedBytes>,
}

struct ReservedBytes {
    bytes: usize,
    /// Dropping this sender tells the request that it has been evicted.
    _alive: oneshot::Sender<()>,
}

/// One request's part of the budget.
pub(super) struct Reservation<'a> {
    budget: &'a Budget,
    bytes: usize,
    entry: Option<(u64, oneshot::Receiver<()>)>,
}

impl Budget {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            limit,
            ledger: Mutex::default(),
        }
    }

    pub(super) fn share(&self) -> Reservation<'_> {
        Reservation {
            budget: self,
            bytes: 0,
            entry: None,
        }
    }

    fn ledger(&self) -> MutexGuard<'_, Reservations> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Reservation<'_> {
    /// Grows this share to `bytes` in all. If that exceeds the budget, the oldest requests are
    /// evicted, which may include this one. A lone request always fits.
    pub(super) fn hold(&mut self, bytes: usize) -> Result<(), Rejection> {
        if bytes <= self.bytes {
            return Ok(());
        }
        let mut ledger = self.budget.ledger();
        let (id, _) = *self.entry.get_or_insert_with(|| {
            let (id, (alive, evicted)) = (ledger.next_id, oneshot::channel());
            ledger.next_id += 1;
            ledger.entries.insert(
                id,
                ReservedBytes {
                    bytes: 0,
                    _alive: alive,
                },
            );
            (id, evicted)
        });
        ledger.entries.get_mut(&id).ok_or_else(evicted)?.bytes = bytes;
        ledger.used += bytes - self.bytes;
        self.bytes = bytes;
        while ledger.used > self.budget.limit && ledger.entries.len() > 1 {
            let Some((oldest, entry)) = ledger.entries.pop_first() else {
                break;
            };
            ledger.used -= entry.bytes;
            if oldest == id {
                return Err(evicted());
            }
        }
        Ok(())
    }

    /// Resolves when newer requests have evicted this one, which must then be refused.
    pub(super) async fn evicted(&mut self) -> Rejection {
        match &mut self.entry {
            Some((_, alive)) => _ = alive.await,
            None => std::future::pending().await,
        }
        evicted()
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        if let Some((id, _)) = self.entry {
            let mut ledger = self.budget.ledger();
            ledger.used -= ledger.entries.remove(&id).map_or(0, |entry| entry.bytes);
        }
    }
}

fn evicted() -> Rejection {
    Rejection::new(
        RejectionKind::Overloaded,
        "the budget for unverified bodies is used up, and this was the oldest",
    )
}
