//! Whether a load balancer should send deliveries here.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use tokio::time::Instant;
use tower_webhook::layer::{Outcome, OutcomeKind};
use tower_webhook::{Rejection, RejectionKind};

/// In seconds. An inbox that is only overloaded stores something in this time, and must stay ready.
const WITHOUT_STORING: u64 = 5;
/// In seconds. A replica that is not ready gets no deliveries, so only time can let it try again.
const AFTER_FAILURE: u64 = 10;

#[derive(Clone)]
pub(super) struct Readiness(Arc<State>);

struct State {
    started: Instant,
    /// When a delivery was last stored, and when one last could not be. Zero is never.
    stored_at: AtomicU64,
    failed_at: AtomicU64,
    is_probed: AtomicBool,
    is_stopping: AtomicBool,
}

impl Readiness {
    pub(super) fn new() -> Self {
        let (stored_at, failed_at, is_probed, is_stopping) = Default::default();
        Self(Arc::new(State { started: Instant::now(), stored_at, failed_at, is_probed, is_stopping }))
    }

    pub(super) fn note(&self, outcome: &Outcome) {
        if outcome.kind() == OutcomeKind::Accepted {
            self.0.stored_at.store(self.now(), Relaxed);
        } else if outcome.rejection().map(Rejection::kind) == Some(RejectionKind::StoreUnavailable) {
            self.0.failed_at.store(self.now(), Relaxed);
        }
    }

    /// Whether deliveries fail and none is stored. A ping writes nothing, and so does not notice a full disk.
    pub(super) fn is_failing(&self) -> bool {
        let (stored_at, failed_at) = (self.0.stored_at.load(Relaxed), self.0.failed_at.load(Relaxed));
        let age = |time| self.now().saturating_sub(time);
        failed_at >= stored_at && age(stored_at) >= WITHOUT_STORING && age(failed_at) < AFTER_FAILURE
    }

    pub(super) fn note_probe(&self) {
        self.0.is_probed.store(true, Relaxed);
    }

    /// Whether anything has ever asked, and so will need time to notice a stop.
    pub(super) fn is_probed(&self) -> bool {
        self.0.is_probed.load(Relaxed)
    }

    pub(super) fn stop(&self) {
        self.0.is_stopping.store(true, Relaxed);
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.0.is_stopping.load(Relaxed)
    }

    /// Seconds, counted so that zero is long ago.
    fn now(&self) -> u64 {
        self.0.started.elapsed().as_secs() + AFTER_FAILURE
    }
}
