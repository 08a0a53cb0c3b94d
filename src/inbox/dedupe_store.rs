//! Deduplication in SQL, for handlers that run during the request.

use std::fmt;
use std::time::Duration;

use jiff::Timestamp;
use tower::BoxError;

use super::store::{DatabaseId, Db, Purpose, statements};
use super::{Error, Inbox};
use crate::dedupe::{Claim, Owner, Renewal, Store};
use crate::delivery::EventKey;

statements! {
    fn lease_key(key: EventKey, owner: Owner, now: Timestamp, lease_time: Duration) -> ();
    fn key_seen_at(key: EventKey) -> Timestamp;
    fn renew_key(key: EventKey, owner: Owner, now: Timestamp, lease_time: Duration) -> ();
    pub(crate) fn mark_key_seen(key: EventKey, now: Timestamp) -> ();
    fn release_key(key: EventKey, owner: Owner) -> ();
}

/// A deduplication [`Store`] on SQLite or PostgreSQL, so that a handler skips duplicates across
/// processes and restarts.
///
/// The store keeps keys until [`Inbox::insecure_forget`] removes them, separately from the keys of
/// an inbox's events. To use the application's own pool, call [`Inbox::dedupe_store`].
///
/// ```
/// use std::sync::atomic::{AtomicUsize, Ordering};
///
/// use axum::{Router, routing::post};
/// use tower::ServiceExt;
/// use tower_webhook::{WebhookLayer, inbox::SqlStore, providers::paystack, testing::Sender};
///
/// static CALLS: AtomicUsize = AtomicUsize::new(0);
///
/// async fn handle() {
///     CALLS.fetch_add(1, Ordering::Relaxed);
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// # let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
/// let sender = Sender::new(paystack::PRESET)?; // plays the provider
/// // Two replicas on one database each receive the same event.
/// for _ in 0..2 {
///     let layer = WebhookLayer::new(sender.provider()).deduplicate(SqlStore::connect(&url).await?);
///     let app: Router = Router::new().route("/hooks", post(handle)).route_layer(layer.clone());
///     let response = app.oneshot(sender.request("charge.success", "/hooks")?).await?;
///     assert_eq!(response.status(), 200);
///     layer.finished().await;
/// }
/// assert_eq!(CALLS.load(Ordering::Relaxed), 1);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct SqlStore {
    db: Db,
    pub(crate) database: DatabaseId,
}

impl SqlStore {
    /// Connects and migrates as [`Inbox::connect`] does.
    ///
    /// # Errors
    ///
    /// The same as [`Inbox::connect`].
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Ok(Inbox::connect(url).await?.dedupe_store())
    }
}

impl Inbox {
    /// A store on this database for
    /// [`WebhookLayer::deduplicate`](crate::WebhookLayer::deduplicate).
    pub fn dedupe_store(&self) -> SqlStore {
        SqlStore {
            db: self.db().clone(),
            database: self.0.id.clone(),
        }
    }
}

impl Store for SqlStore {
    async fn claim(
        &self,
        key: EventKey,
        owner: Owner,
        lease_time: Duration,
    ) -> Result<Claim, BoxError> {
        let mut tx = self.db.begin(Purpose::Write).await?;
        let claim = if !tx
            .all(lease_key(key, owner, tx.now(), lease_time))
            .await?
            .is_empty()
        {
            Claim::Granted
        } else if tx.all(key_seen_at(key)).await?.is_empty() {
            Claim::InFlight
        } else {
            Claim::Seen
        };
        tx.commit().await?;
        Ok(claim)
    }

    async fn renew(
        &self,
        key: EventKey,
        owner: Owner,
        lease_time: Duration,
    ) -> Result<Renewal, BoxError> {
        let renewed = self
            .db
            .write(|now| renew_key(key, owner, now, lease_time))
            .await?;
        Ok(if renewed.is_empty() {
            Renewal::Lost
        } else {
            Renewal::Renewed
        })
    }

    async fn complete(&self, key: EventKey, _keep: Duration) -> Result<(), BoxError> {
        self.db.write(|now| mark_key_seen(key, now)).await?;
        Ok(())
    }

    async fn release(&self, key: EventKey, owner: Owner) -> Result<(), BoxError> {
        self.db.write(|_| release_key(key, owner)).await?;
        Ok(())
    }

    async fn seen_at(&self, key: EventKey) -> Result<Option<Timestamp>, BoxError> {
        Ok(self.db.read(key_seen_at(key)).await?.pop())
    }
}

impl fmt::Debug for SqlStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlStore")
            .field("dialect", &self.db.dialect())
            .finish_non_exhaustive()
    }
}
