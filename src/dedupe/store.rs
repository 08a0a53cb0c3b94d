//! The trait that a store implements, and its type-erased form, which has a timeout on every call.

use std::any::Any;
use std::future::Future;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::timeout;
use tower::BoxError;

use crate::delivery::EventKey;
use crate::util::BoxFuture;

/// The storage behind deduplication: it remembers which events are being handled and which are
/// done.
///
/// A key is free, *leased* to one [`Owner`] until some time, or *seen*. A key whose lease has
/// expired is free.
///
/// The layer may drop any call before it finishes, and always does so after 2 s. A dropped `renew`
/// may reach the storage after `complete`, and must then change nothing. All errors are logged, so
/// keep credentials out of them.
///
/// Every implementation must behave as [`MemoryStore`](super::MemoryStore) does here:
///
/// ```
/// use std::time::Duration;
/// use tower_webhook::dedupe::{Claim, MemoryStore, Owner, Store};
/// use tower_webhook::delivery::EventKey;
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
/// let store = MemoryStore::new();
/// let (key, lease) = (EventKey::from_bytes([7; 32]), Duration::from_secs(30));
/// assert_eq!(store.claim(key, Owner::random(), lease).await?, Claim::Granted);
/// assert_eq!(store.claim(key, Owner::random(), lease).await?, Claim::InFlight);
///
/// store.complete(key, Duration::from_secs(3600)).await?;
/// assert_eq!(store.claim(key, Owner::random(), lease).await?, Claim::Seen);
/// # Ok(()) }
/// ```
pub trait Store: Send + Sync + 'static {
    /// Leases `key` to `owner` if it is free. This must be atomic: of concurrent calls, only one
    /// gets the lease.
    ///
    /// # Errors
    ///
    /// Fails if the storage is unavailable or full, and the layer then answers 503. A key that is
    /// already leased or seen is not an error.
    fn claim(
        &self,
        key: EventKey,
        owner: Owner,
        lease: Duration,
    ) -> impl Future<Output = Result<Claim, BoxError>> + Send;

    /// Extends the lease to `lease` from now, if nobody has taken it from `owner`.
    ///
    /// # Errors
    ///
    /// Fails if the storage is unavailable, and the layer then tries again at the next renewal. A
    /// lost lease is [`Renewal::Lost`], not an error.
    fn renew(
        &self,
        key: EventKey,
        owner: Owner,
        lease: Duration,
    ) -> impl Future<Output = Result<Renewal, BoxError>> + Send;

    /// Marks `key` as seen, for at least `keep` and for as long as the store can.
    ///
    /// The key must be marked whoever holds the lease by now, because the handler has succeeded and
    /// must not run again.
    ///
    /// # Errors
    ///
    /// Fails if the storage is unavailable or full. The request still succeeds, and the layer
    /// retries this call in the background.
    fn complete(
        &self,
        key: EventKey,
        keep: Duration,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Frees `key` if it is leased to `owner`, and otherwise does nothing.
    ///
    /// # Errors
    ///
    /// Fails if the storage is unavailable. The layer then leaves the lease to expire.
    fn release(
        &self,
        key: EventKey,
        owner: Owner,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Returns when the event with this seen `key` was claimed, if the store knows. The default
    /// returns `None`.
    ///
    /// Deduplication asks this only about a key that a former rule gave to several distinct events.
    /// The time tells a new event from a retry. Without it, all those events count as duplicates
    /// for as long as the store keeps the key.
    ///
    /// The inbox also asks this when it verifies a refused request again, to learn whether the
    /// event was already handled.
    ///
    /// # Errors
    ///
    /// Fails if the storage is unavailable, and the layer then answers 503. The default never
    /// fails.
    fn seen_at(
        &self,
        key: EventKey,
    ) -> impl Future<Output = Result<Option<Timestamp>, BoxError>> + Send {
        let _ = key;
        async { Ok(None) }
    }
}

impl<S: Store> Store for Arc<S> {
    async fn claim(&self, key: EventKey, owner: Owner, lease: Duration) -> Result<Claim, BoxError> {
        S::claim(self, key, owner, lease).await
    }

    async fn renew(
        &self,
        key: EventKey,
        owner: Owner,
        lease: Duration,
    ) -> Result<Renewal, BoxError> {
        S::renew(self, key, owner, lease).await
    }

    async fn complete(&self, key: EventKey, keep: Duration) -> Result<(), BoxError> {
        S::complete(self, key, keep).await
    }

    async fn release(&self, key: EventKey, owner: Owner) -> Result<(), BoxError> {
        S::release(self, key, owner).await
    }

    async fn seen_at(&self, key: EventKey) -> Result<Option<Timestamp>, BoxError> {
        S::seen_at(self, key).await
    }
}

/// The answer to [`Store::claim`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Claim {
    /// The key was free and is now the caller's.
    Granted,
    /// Someone else holds the lease.
    InFlight,
    /// The event has been handled.
    Seen,
}

/// The answer to [`Store::renew`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Renewal {
    /// The lease is still the caller's.
    Renewed,
    /// The caller no longer holds the lease.
    Lost,
}

/// A random token that tells one holder of a lease from the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Owner(u64);

impl Owner {
    /// Generates a new token, for testing a [`Store`]. The layer generates its own.
    pub fn random() -> Self {
        // `RandomState` is seeded by the operating system, so identical processes still get
        // different tokens.
        Self(RandomState::new().hash_one(()))
    }

    /// Returns the token as a number, for a store to save.
    pub fn to_bits(self) -> u64 {
        self.0
    }
}

const LEASE: Duration = Duration::from_secs(30);
/// Some senders wait only five seconds for an answer, and the handler needs part of that time.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) trait ErasedStore: Any + Send + Sync {
    fn claim(&self, key: EventKey, owner: Owner) -> StoreFuture<'_, Claim>;
    fn renew(&self, key: EventKey, owner: Owner) -> StoreFuture<'_, Renewal>;
    fn complete(&self, key: EventKey, keep: Duration) -> StoreFuture<'_, ()>;
    fn release(&self, key: EventKey, owner: Owner) -> StoreFuture<'_, ()>;
    fn seen_at(&self, key: EventKey) -> StoreFuture<'_, Option<Timestamp>>;
}

type StoreFuture<'a, T> = BoxFuture<'a, Result<T, BoxError>>;

fn timed<'a, T>(call: impl Future<Output = Result<T, BoxError>> + Send + 'a) -> StoreFuture<'a, T> {
    Box::pin(async {
        timeout(STORE_TIMEOUT, call)
            .await
            .map_err(|_| "the store did not answer in time")?
    })
}

impl<S: Store> ErasedStore for S {
    fn claim(&self, key: EventKey, owner: Owner) -> StoreFuture<'_, Claim> {
        timed(Store::claim(self, key, owner, LEASE))
    }

    fn renew(&self, key: EventKey, owner: Owner) -> StoreFuture<'_, Renewal> {
        timed(Store::renew(self, key, owner, LEASE))
    }

    fn complete(&self, key: EventKey, keep: Duration) -> StoreFuture<'_, ()> {
        timed(Store::complete(self, key, keep))
    }

    fn release(&self, key: EventKey, owner: Owner) -> StoreFuture<'_, ()> {
        timed(Store::release(self, key, owner))
    }

    fn seen_at(&self, key: EventKey) -> StoreFuture<'_, Option<Timestamp>> {
        timed(Store::seen_at(self, key))
    }
}
