//! Decides, on any [`Store`], whether a delivery's handler may run.

use std::any::TypeId;
use std::sync::{Arc, Mutex};

use tokio::sync::watch;
use tower::BoxError;

use super::lease::{Busy, Lease, Shared};
use super::{Claim, MemoryStore, Store};
use crate::delivery::{Correction, Delivery, EventKey};

#[derive(Clone)]
pub(crate) struct Deduplicator {
    shared: Arc<Shared>,
    /// Nothing is sent: the channel only counts its receivers, which are the [`Busy`] tokens.
    work: watch::Sender<()>,
    /// False for a memory store, which holds only what this process has written.
    may_hold_former_keys: bool,
}

pub(crate) enum ClaimOutcome {
    Granted(Lease),
    InFlight,
    Seen,
}

impl Deduplicator {
    pub(crate) fn new<S: Store>(store: S) -> Self {
        Self {
            shared: Arc::new(Shared {
                store: Box::new(store),
                unrecorded: Mutex::default(),
            }),
            work: watch::Sender::new(()),
            may_hold_former_keys: ![
                TypeId::of::<MemoryStore>(),
                TypeId::of::<Arc<MemoryStore>>(),
            ]
            .contains(&TypeId::of::<S>()),
        }
    }

    /// The store, if it is an `S`.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn store_as<S: Store>(&self) -> Option<&S> {
        let store: &dyn std::any::Any = &*self.shared.store;
        store
            .downcast_ref()
            .or_else(|| store.downcast_ref::<Arc<S>>().map(|store| &**store))
    }

    /// Whether the delivery is known to have been handled. This claims nothing, and is always false
    /// for a store that does not implement `seen_at`.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) async fn has_seen(&self, delivery: &Delivery) -> Result<bool, BoxError> {
        for key in delivery
            .event_key()
            .into_iter()
            .chain(delivery.second_key())
        {
            if self.shared.store.seen_at(key).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(crate) fn busy(&self) -> Busy {
        self.work.subscribe()
    }

    pub(crate) async fn finished(&self) {
        self.work.closed().await;
    }

    /// Whether the delivery has any key to claim.
    pub(crate) fn applies_to(&self, delivery: &Delivery) -> bool {
        delivery.event_key().is_some()
            || delivery.second_key().is_some()
            || self.former_key(delivery).is_some()
    }

    /// Claims all of the delivery's keys, or none.
    pub(crate) async fn claim(&self, delivery: &Delivery) -> Result<ClaimOutcome, BoxError> {
        let mut lease = Lease::new(self.shared.clone(), self.busy());
        let mut claim = self.claim_keys(&mut lease, delivery).await;
        if let (Ok(Claim::Granted), Some(second_key)) = (&claim, delivery.second_key()) {
            claim = lease.claim(second_key).await;
            if let Ok(Claim::Seen) = claim {
                // This signature is now spent too. Otherwise it could be replayed with another id.
                lease.complete(delivery.key_lifetime()).await;
                return Ok(ClaimOutcome::Seen);
            }
        }
        let refused = match claim {
            Ok(Claim::Granted) => return Ok(ClaimOutcome::Granted(lease)),
            Ok(Claim::InFlight) => Ok(ClaimOutcome::InFlight),
            Ok(Claim::Seen) => Ok(ClaimOutcome::Seen),
            Err(error) => Err(error),
        };
        lease.release().await;
        refused
    }

    async fn claim_keys(&self, lease: &mut Lease, delivery: &Delivery) -> Result<Claim, BoxError> {
        let former = self.former_key(delivery);
        let derived =
            |fact, key: EventKey| EventKey::derive(delivery.scope(), fact, [&key.as_bytes()[..]]);
        // Stored as it is, a key that is also the former key of other events would make duplicates
        // of them.
        let is_shared = |key| {
            former
                .as_ref()
                .is_some_and(|(former_key, _)| *former_key == key)
        };
        if let Some(key) = delivery.event_key().map(|key| {
            if is_shared(key) {
                derived("own", key)
            } else {
                key
            }
        }) && let refused @ (Claim::InFlight | Claim::Seen) = lease.claim(key).await?
        {
            return Ok(refused);
        }
        // Damaged text can have this key as its former one. A store has no bodies to tell by, so it
        // gets a marker.
        let is_ambiguous = self.may_hold_former_keys && delivery.identity().resembles_damaged_key();
        if let Some(key) = delivery
            .event_key()
            .filter(|&key| is_ambiguous && !is_shared(key))
            && lease.claim(derived("corrected", key)).await? == Claim::InFlight
        {
            return Ok(Claim::InFlight);
        }
        let Some((former_key, correction)) = former else {
            return Ok(Claim::Granted);
        };
        if let unseen @ (Claim::Granted | Claim::InFlight) = lease.look_up(former_key).await? {
            return Ok(unseen);
        }
        // This marker says that the former key was stored for an event that its present key finds.
        match lease.look_up(derived("corrected", former_key)).await? {
            Claim::Granted => {}
            Claim::InFlight => return Ok(Claim::InFlight),
            Claim::Seen => return Ok(Claim::Granted),
        }
        let receipt = self.shared.store.seen_at(former_key).await?;
        let is_twin = receipt.is_some_and(|receipt| correction.is_distinct_from_receipt(receipt));
        Ok(if is_twin { Claim::Granted } else { Claim::Seen })
    }

    fn former_key(&self, delivery: &Delivery) -> Option<(EventKey, Correction)> {
        let correction = delivery
            .correction()
            .filter(|_| self.may_hold_former_keys)?;
        Some((correction.former_key?, correction))
    }
}
