//! The lease on one event while its handler runs, and until the store has recorded the result.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tower::BoxError;
use tracing::Instrument;

use super::store::ErasedStore;
use super::{Claim, Owner, Renewal};
use crate::delivery::EventKey;
use crate::util::lock;

/// What all the leases of one deduplicator share.
pub(super) struct Shared {
    pub(super) store: Box<dyn ErasedStore>,
    pub(super) unrecorded: Mutex<HashSet<EventKey>>,
}

impl Shared {
    /// The keys of events that this process has handled, and that the store has not yet marked as
    /// seen.
    pub(super) fn unrecorded(&self) -> MutexGuard<'_, HashSet<EventKey>> {
        lock(&self.unrecorded)
    }
}

/// A token that keeps [`Deduplicator::finished`](super::Deduplicator::finished) waiting until it is
/// dropped.
pub(crate) type Busy = watch::Receiver<()>;

const RENEW_EVERY: Duration = Duration::from_secs(8);
/// The pause between attempts to mark an event as seen. It is short because, once the store is
/// back, another process can claim the event until it is marked.
const COMPLETE_EVERY: Duration = Duration::from_secs(1);
/// How long a shutdown waits for a failing store to mark an event as seen: long enough for a
/// database to restart.
const SHUTDOWN_WAIT: Duration = Duration::from_mins(9);

/// The hold on the event keys that one delivery has claimed. There is usually one.
pub(crate) struct Lease {
    shared: Arc<Shared>,
    /// The keys, in the order in which they are marked as seen.
    keys: Vec<EventKey>,
    owner: Owner,
    busy: Option<Busy>,
}

impl Lease {
    pub(super) fn new(shared: Arc<Shared>, busy: Busy) -> Self {
        Self {
            shared,
            keys: Vec::new(),
            owner: Owner::random(),
            busy: Some(busy),
        }
    }

    /// Adds `key` to the lease, if it is free.
    pub(super) async fn claim(&mut self, key: EventKey) -> Result<Claim, BoxError> {
        if self.shared.unrecorded().contains(&key) {
            return Ok(Claim::Seen);
        }
        let claim = self.shared.store.claim(key, self.owner).await?;
        if claim == Claim::Granted {
            self.keys.push(key);
        }
        Ok(claim)
    }

    /// What a claim on `key` finds, without keeping it. A store need have no other way to tell that
    /// a key is seen.
    pub(super) async fn look_up(&mut self, key: EventKey) -> Result<Claim, BoxError> {
        let claim = self.claim(key).await?;
        if claim == Claim::Granted {
            self.release_key(key).await;
        }
        Ok(claim)
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn keys(&self) -> &[EventKey] {
        &self.keys
    }

    /// Frees one key, and keeps the others.
    async fn release_key(&mut self, key: EventKey) {
        self.keys.retain(|held| *held != key);
        if let Err(error) = self.shared.store.release(key, self.owner).await {
            tracing::warn!(%error, "could not free the lease on an event; it will run out by itself");
        }
    }

    pub(crate) async fn release(mut self) {
        while let Some(&key) = self.keys.last() {
            self.release_key(key).await;
        }
    }

    /// Renews the lease until `work` ends.
    pub(crate) async fn hold_during<T>(&self, work: impl Future<Output = T>) -> T {
        let renew = async {
            loop {
                sleep(RENEW_EVERY).await;
                match self.renew().await {
                    Ok(Renewal::Renewed) => {}
                    Ok(Renewal::Lost) => break,
                    Err(error) => tracing::warn!(%error, "could not renew the lease on an event"),
                }
            }
            tracing::error!(
                "the lease on an event ran out before the event was marked as seen; it may run twice"
            );
            std::future::pending().await
        };
        tokio::select! {
            biased;
            output = work => output,
            never = renew => never,
        }
    }

    /// Marks the event as seen.
    ///
    /// The handler has already succeeded, so a store error does not fail the request. This process
    /// then treats the event as seen and keeps the lease, while it retries in the background.
    pub(crate) async fn complete(mut self, keep: Duration) {
        let Err(error) = self.mark_seen(keep).await else {
            return;
        };
        tracing::warn!(%error, "could not mark a handled event as seen; trying again");
        self.shared.unrecorded().extend(&self.keys);
        let busy = self.busy.take();
        let retry = async move {
            self.hold_during(self.mark_seen_eventually(keep, busy))
                .await;
            let mut unrecorded = self.shared.unrecorded();
            for key in &self.keys {
                unrecorded.remove(key);
            }
        };
        tokio::spawn(retry.in_current_span());
    }

    async fn mark_seen_eventually(&self, keep: Duration, mut busy: Option<Busy>) {
        let started = Instant::now();
        while started.elapsed() < keep {
            sleep(COMPLETE_EVERY).await;
            if self.mark_seen(keep).await.is_ok() {
                return;
            }
            if busy
                .take_if(|_| started.elapsed() >= SHUTDOWN_WAIT)
                .is_some()
            {
                tracing::error!(
                    "a handled event is still not marked as seen; after a restart, a retry would run again"
                );
            }
        }
    }

    async fn mark_seen(&self, keep: Duration) -> Result<(), BoxError> {
        for &key in &self.keys {
            self.shared.store.complete(key, keep).await?;
        }
        Ok(())
    }

    async fn renew(&self) -> Result<Renewal, BoxError> {
        let mut renewal = Renewal::Renewed;
        for &key in &self.keys {
            if self.shared.store.renew(key, self.owner).await? == Renewal::Lost {
                renewal = Renewal::Lost;
            }
        }
        Ok(renewal)
    }
}
