//! The life of one claim, on any [`Store`].

use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tower::BoxError;
use tracing::Instrument;

use super::{Claim, Owner, Renewal, Store};
use crate::delivery::EventKey;
use crate::util::BoxFuture;

const LEASE: Duration = Duration::from_secs(30);
const RENEW_EVERY: Duration = Duration::from_secs(8);
/// Leaves room for the handler within a sender's five seconds.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);
/// Pauses of 1, 2, 4 … 256 s: long enough for a database to restart.
const COMPLETE_RETRIES: u32 = 9;

#[derive(Clone)]
pub(crate) struct Deduplicator {
    store: Arc<dyn ErasedStore>,
    /// Has a receiver for each [`Busy`].
    work: watch::Sender<()>,
}

/// Keeps [`Deduplicator::finished`] waiting.
pub(crate) type Busy = watch::Receiver<()>;

pub(crate) enum Claimed {
    Granted(Lease),
    InFlight,
    Seen,
}

pub(crate) struct Lease {
    store: Arc<dyn ErasedStore>,
    key: EventKey,
    owner: Owner,
    busy: Busy,
}

impl Deduplicator {
    pub(crate) fn new(store: impl Store) -> Self {
        Self { store: Arc::new(store), work: watch::Sender::new(()) }
    }

    pub(crate) fn busy(&self) -> Busy {
        self.work.subscribe()
    }

    pub(crate) async fn finished(&self) {
        self.work.closed().await;
    }

    pub(crate) async fn claim(&self, key: EventKey) -> Result<Claimed, BoxError> {
        let owner = Owner::random();
        Ok(match self.store.claim(key, owner).await? {
            Claim::Granted => Claimed::Granted(Lease { store: self.store.clone(), key, owner, busy: self.busy() }),
            Claim::InFlight => Claimed::InFlight,
            Claim::Seen => Claimed::Seen,
        })
    }
}

impl Lease {
    /// Renews the lease until `work` ends.
    pub(crate) async fn hold_during<T>(&self, work: impl Future<Output = T>) -> T {
        let renew = async {
            loop {
                sleep(RENEW_EVERY).await;
                match self.store.renew(self.key, self.owner).await {
                    Ok(Renewal::Renewed) => {}
                    Ok(Renewal::Lost) => break,
                    Err(error) => tracing::warn!(%error, "could not renew the claim on an event"),
                }
            }
            tracing::error!("the claim on an event ran out while its handler was running; it may run twice");
            std::future::pending().await
        };
        tokio::select! {
            biased;
            output = work => output,
            never = renew => never,
        }
    }

    /// The work is done whether or not the store hears of it, so a failure here is retried and fails no request.
    pub(crate) async fn complete(self, keep: Duration) {
        let Err(error) = self.store.complete(self.key, keep).await else { return };
        tracing::warn!(%error, "could not mark a handled event as seen; trying again");
        let retry = async move {
            let _busy = self.busy;
            for attempt in 0..COMPLETE_RETRIES {
                sleep(Duration::from_secs(1 << attempt)).await;
                if self.store.complete(self.key, keep).await.is_ok() {
                    return;
                }
            }
            tracing::error!("gave up marking a handled event as seen; a retry of it would run again");
        };
        tokio::spawn(retry.in_current_span());
    }

    pub(crate) async fn release(self) {
        if let Err(error) = self.store.release(self.key, self.owner).await {
            tracing::warn!(%error, "could not free the claim on a failed event; it will run out by itself");
        }
    }
}

/// A [`Store`] behind a pointer, with a timeout on every call.
trait ErasedStore: Send + Sync {
    fn claim(&self, key: EventKey, owner: Owner) -> Call<'_, Claim>;
    fn renew(&self, key: EventKey, owner: Owner) -> Call<'_, Renewal>;
    fn complete(&self, key: EventKey, keep: Duration) -> Call<'_, ()>;
    fn release(&self, key: EventKey, owner: Owner) -> Call<'_, ()>;
}

type Call<'a, T> = BoxFuture<'a, Result<T, BoxError>>;

fn timed<'a, T>(call: impl Future<Output = Result<T, BoxError>> + Send + 'a) -> Call<'a, T> {
    Box::pin(async { timeout(STORE_TIMEOUT, call).await.map_err(|_| "the store did not answer in time")? })
}

impl<S: Store> ErasedStore for S {
    fn claim(&self, key: EventKey, owner: Owner) -> Call<'_, Claim> {
        timed(Store::claim(self, key, owner, LEASE))
    }

    fn renew(&self, key: EventKey, owner: Owner) -> Call<'_, Renewal> {
        timed(Store::renew(self, key, owner, LEASE))
    }

    fn complete(&self, key: EventKey, keep: Duration) -> Call<'_, ()> {
        timed(Store::complete(self, key, keep))
    }

    fn release(&self, key: EventKey, owner: Owner) -> Call<'_, ()> {
        timed(Store::release(self, key, owner))
    }
}
