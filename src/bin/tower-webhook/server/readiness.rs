//! Whether a load balancer should send deliveries here.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::time::Instant;
use tower_webhook::delivery::EventKey;
use tower_webhook::layer::{Outcome, OutcomeKind};
use tower_webhook::{Delivery, Rejection, RejectionKind};

/// In seconds. An inbox that is only overloaded stores something in this time, and must stay ready.
const WITHOUT_STORING: u64 = 5;
/// In seconds. A replica that is not ready gets no deliveries, so only time can let it try again.
const AFTER_FAILURE: u64 = 10;
/// One event can fail for a reason of its own, such as too many look-alikes, and would then shut
/// each replica in turn.
const FAILING_EVENTS: usize = 3;

#[derive(Clone)]
pub(crate) struct Readiness(Arc<State>);

struct State {
    started: Instant,
    /// When a delivery was last stored. Zero is never.
    stored_at: AtomicU64,
    /// The last few events that could not be stored, each once, with when it last failed.
    failures: Mutex<Vec<(Option<EventKey>, u64)>>,
    is_probed: AtomicBool,
    is_stopping: AtomicBool,
}

impl Readiness {
    pub(crate) fn new() -> Self {
        let (stored_at, failures, is_probed, is_stopping) = Default::default();
        Self(Arc::new(State {
            started: Instant::now(),
            stored_at,
            failures,
            is_probed,
            is_stopping,
        }))
    }

    pub(crate) fn note(&self, outcome: &Outcome) {
        let has_failed =
            outcome.rejection().map(Rejection::kind) == Some(RejectionKind::StoreUnavailable);
        if outcome.kind() == OutcomeKind::Accepted {
            self.0.stored_at.store(self.now(), Relaxed);
        } else if has_failed && self.stores_nothing() {
            let key = outcome.delivery().and_then(Delivery::event_key);
            let mut failures = self.failures();
            failures.retain(|(other, _)| key.is_none() || *other != key);
            failures.insert(0, (key, self.now()));
            failures.truncate(FAILING_EVENTS);
        }
    }

    /// Whether deliveries fail and none is stored. A ping writes nothing, and so does not notice a
    /// full disk.
    pub(super) fn is_failing(&self) -> bool {
        let is_recent = |(_, time): &&(_, u64)| {
            self.age(*time) < AFTER_FAILURE && *time > self.0.stored_at.load(Relaxed)
        };
        self.stores_nothing() && self.failures().iter().filter(is_recent).count() == FAILING_EVENTS
    }

    pub(super) fn note_probe(&self) {
        self.0.is_probed.store(true, Relaxed);
    }

    /// Whether anything has ever asked, and so will need time to notice a stop.
    pub(crate) fn is_probed(&self) -> bool {
        self.0.is_probed.load(Relaxed)
    }

    pub(crate) fn stop(&self) {
        self.0.is_stopping.store(true, Relaxed);
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.0.is_stopping.load(Relaxed)
    }

    fn stores_nothing(&self) -> bool {
        self.age(self.0.stored_at.load(Relaxed)) >= WITHOUT_STORING
    }

    fn failures(&self) -> MutexGuard<'_, Vec<(Option<EventKey>, u64)>> {
        self.0
            .failures
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn age(&self, time: u64) -> u64 {
        self.now().saturating_sub(time)
    }

    /// Seconds, counted so that zero is long ago.
    fn now(&self) -> u64 {
        self.0.started.elapsed().as_secs() + AFTER_FAILURE
    }
}
