use std::fmt;
use std::time::Duration;

use tower::BoxError;

use super::db::{Db, Sql};
use super::{Error, Inbox};
use crate::dedupe::{Claim, Owner, Renewal, Store};
use crate::delivery::EventKey;

/// A deduplication [`Store`] on SQLite or PostgreSQL, which several processes can share.
///
/// It keeps keys until [`Inbox::insecure_forget`] removes them. They are apart from the keys of stored events.
/// For the application's own pool, use [`Inbox::dedupe_store`].
#[derive(Clone)]
pub struct SqlStore {
    db: Db,
}

impl SqlStore {
    /// Connects and migrates as [`Inbox::connect`] does.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Ok(Inbox::connect(url).await?.dedupe_store())
    }

    pub(super) fn new(db: Db) -> Self {
        Self { db }
    }
}

impl Store for SqlStore {
    async fn claim(&self, key: EventKey, owner: Owner, lease: Duration) -> Result<Claim, BoxError> {
        let take = Sql::new(
            "INSERT INTO webhook_claims (event_key, owner, claimed_at, lease_until) VALUES (?, ?, {now}, {now} + ?)
             ON CONFLICT (event_key) DO UPDATE
             SET owner = excluded.owner, claimed_at = excluded.claimed_at, lease_until = excluded.lease_until
             WHERE webhook_claims.lease_until <= {now}
             RETURNING owner",
        );
        let seen = Sql::new("SELECT 1 FROM webhook_claims WHERE event_key = ? AND lease_until IS NULL");

        let mut tx = self.db.begin().await?;
        let claim = if !tx.fetch(take.bind(key).bind(owner).bind(lease)).await?.is_empty() {
            Claim::Granted
        } else if tx.fetch(seen.bind(key)).await?.is_empty() {
            Claim::InFlight
        } else {
            Claim::Seen
        };
        tx.commit().await?;
        Ok(claim)
    }

    async fn renew(&self, key: EventKey, owner: Owner, lease: Duration) -> Result<Renewal, BoxError> {
        let sql = Sql::new(
            "UPDATE webhook_claims SET lease_until = {now} + ?
             WHERE event_key = ? AND owner = ? AND lease_until IS NOT NULL RETURNING owner",
        );
        let renewed = self.db.write(sql.bind(lease).bind(key).bind(owner)).await?;
        Ok(if renewed.is_empty() { Renewal::Lost } else { Renewal::Renewed })
    }

    async fn complete(&self, key: EventKey, _keep: Duration) -> Result<(), BoxError> {
        let sql = Sql::new(
            "INSERT INTO webhook_claims (event_key, owner, claimed_at) VALUES (?, 0, {now})
             ON CONFLICT (event_key) DO UPDATE SET lease_until = NULL",
        );
        self.db.write(sql.bind(key)).await?;
        Ok(())
    }

    async fn release(&self, key: EventKey, owner: Owner) -> Result<(), BoxError> {
        let sql = Sql::new("DELETE FROM webhook_claims WHERE event_key = ? AND owner = ? AND lease_until IS NOT NULL");
        self.db.write(sql.bind(key).bind(owner)).await?;
        Ok(())
    }
}

impl fmt::Debug for SqlStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlStore").field("dialect", &self.db.dialect()).finish_non_exhaustive()
    }
}
