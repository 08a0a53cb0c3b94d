use std::collections::{HashMap, HashSet, VecDeque};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;
use tower::BoxError;

use super::{Claim, Owner, Renewal, Store};
use crate::delivery::EventKey;
use crate::util::Throttle;

/// A [`Store`] in memory, for deduplication within one process. Clones share the same keys, and a
/// restart loses them.
///
/// No key is forgotten while its provider can still retry the event. A key takes about 120 bytes,
/// and is needed for a week with most providers, so one event a second takes about 70 MB.
///
/// ```
/// use axum::{Router, body::to_bytes, routing::post};
/// use tower::ServiceExt;
/// use tower_webhook::{WebhookLayer, dedupe::MemoryStore, providers::github, testing::Sender};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let sender = Sender::new(github::PRESET)?;
/// let layer = WebhookLayer::new(sender.provider()).deduplicate(MemoryStore::new());
/// let app: Router = Router::new().route("/hooks", post(async || "handled")).route_layer(layer);
///
/// let first = app.clone().oneshot(sender.request("push", "/hooks")?).await?;
/// assert_eq!(to_bytes(first.into_body(), 1024).await?, "handled");
///
/// // The layer acknowledges the retry without calling the handler.
/// let retry = app.oneshot(sender.request("push", "/hooks")?).await?;
/// assert_eq!(retry.status(), 200);
/// assert!(to_bytes(retry.into_body(), 1024).await?.is_empty());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct MemoryStore(Arc<Mutex<MemoryState>>);

struct MemoryState {
    capacity: usize,
    when_full: WhenFull,
    leases: HashMap<EventKey, LeaseEntry>,
    seen: HashSet<EventKey>,
    /// The seen keys, oldest first.
    order: VecDeque<(EventKey, Expiry)>,
    forgotten_early: u64,
    warning: Throttle,
}

/// What happens at the capacity, if the oldest key is still needed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WhenFull {
    Grow,
    Forget,
}

struct LeaseEntry {
    owner: Owner,
    expiry: Expiry,
}

/// A deadline. `None` stands for one that is too far off to represent.
#[derive(Clone, Copy)]
struct Expiry(Option<Instant>);

impl Expiry {
    fn after(time: Duration) -> Self {
        Self(Instant::now().checked_add(time))
    }

    fn has_passed(self) -> bool {
        self.0.is_some_and(|end| end <= Instant::now())
    }
}

impl MemoryStore {
    /// Creates a store that keeps the latest 500,000 keys, and as many more as can still be
    /// retried.
    pub fn new() -> Self {
        Self::with(500_000, WhenFull::Grow)
    }

    /// Creates a store for at most `capacity` keys, and at least one, for when bounded memory
    /// matters more than running a handler only once. When it is full, it forgets the oldest key,
    /// and logs it if that event can still be retried.
    pub fn with_capacity(capacity: usize) -> Self {
        Self::with(capacity, WhenFull::Forget)
    }

    fn with(capacity: usize, when_full: WhenFull) -> Self {
        Self(Arc::new(Mutex::new(MemoryState {
            capacity: capacity.max(1),
            when_full,
            leases: HashMap::new(),
            seen: HashSet::new(),
            order: VecDeque::new(),
            forgotten_early: 0,
            warning: Throttle::new(Duration::from_secs(10)),
        })))
    }

    fn state(&self) -> MutexGuard<'_, MemoryState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl MemoryState {
    fn make_room(&mut self) {
        while self.order.len() >= self.capacity
            && self.order.front().is_some_and(|(_, expiry)| {
                self.when_full == WhenFull::Forget || expiry.has_passed()
            })
        {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        let Some((key, expiry)) = self.order.pop_front() else {
            return;
        };
        self.seen.remove(&key);
        if expiry.has_passed() {
            return;
        }
        self.forgotten_early += 1;
        if self.warning.admit() {
            tracing::warn!(
                capacity = self.capacity,
                forgotten_early = self.forgotten_early,
                "the memory store is full and forgot an event that can still be retried; \
                 use `MemoryStore::new` or a SQL store"
            );
        }
    }
}

impl Store for MemoryStore {
    async fn claim(&self, key: EventKey, owner: Owner, lease: Duration) -> Result<Claim, BoxError> {
        let mut state = self.state();
        if state.seen.contains(&key) {
            return Ok(Claim::Seen);
        }
        if state
            .leases
            .get(&key)
            .is_some_and(|lease| !lease.expiry.has_passed())
        {
            return Ok(Claim::InFlight);
        }
        if state.leases.len() >= state.capacity {
            state.leases.retain(|_, lease| !lease.expiry.has_passed());
            if state.leases.len() >= state.capacity {
                return Err("the memory store is full of events in flight".into());
            }
        }
        state.leases.insert(
            key,
            LeaseEntry {
                owner,
                expiry: Expiry::after(lease),
            },
        );
        Ok(Claim::Granted)
    }

    async fn renew(
        &self,
        key: EventKey,
        owner: Owner,
        lease: Duration,
    ) -> Result<Renewal, BoxError> {
        match self.state().leases.get_mut(&key) {
            Some(held) if held.owner == owner => {
                held.expiry = Expiry::after(lease);
                Ok(Renewal::Renewed)
            }
            _ => Ok(Renewal::Lost),
        }
    }

    async fn complete(&self, key: EventKey, keep: Duration) -> Result<(), BoxError> {
        let mut state = self.state();
        state.leases.remove(&key);
        if state.seen.insert(key) {
            state.make_room();
            state.order.push_back((key, Expiry::after(keep)));
        }
        Ok(())
    }

    async fn release(&self, key: EventKey, owner: Owner) -> Result<(), BoxError> {
        let mut state = self.state();
        if state
            .leases
            .get(&key)
            .is_some_and(|lease| lease.owner == owner)
        {
            state.leases.remove(&key);
        }
        Ok(())
    }
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.state();
        f.debug_struct("MemoryStore")
            .field("seen", &state.seen.len())
            .field("capacity", &state.capacity)
            .finish()
    }
}
