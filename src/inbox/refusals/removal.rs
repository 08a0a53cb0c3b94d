//! Finds and removes kept refusals, for an erasure or because they have expired.

use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use tokio::time::Instant;

use super::RefusalId;
use crate::inbox::admin::{BATCH, ScopeFilter};
use crate::inbox::store::{Db, Purpose, Tx, rows, statements};
use crate::inbox::{Error, Filter};

statements! {
    fn find_refusals(scope: ScopeFilter<'_>, since: Timestamp, until: Timestamp, text: Option<Bytes>) -> KeptRefusal;
    pub(crate) fn any_refusal() -> ();
    pub(crate) fn refusals_with_bodies(hashes: &[[u8; 32]]) -> KeptRefusal;
    pub(super) fn delete_refusals(ids: &[RefusalId]) -> ();
    fn expired_refusals(now: Timestamp, span: Duration, limit: usize) -> RefusalId;
    fn expire_refusal_counts(now: Timestamp, span: Duration) -> ();
    fn expire_sources(now: Timestamp, span: Duration) -> ();
}

const SOURCES_KEPT_FOR: Duration = Duration::from_hours(90 * 24);

rows! {
    #[derive(PartialEq, Eq, Hash)]
    pub(crate) struct KeptRefusal {
        id: RefusalId,
        received_at: Timestamp,
    }
}

/// Finds the kept refusals that match, oldest first. There are none if the filter has a condition that only an event
/// can meet.
pub(crate) async fn matching(db: &Db, filter: &Filter) -> Result<Vec<KeptRefusal>, Error> {
    if !filter.fits_refusals() {
        return Ok(Vec::new());
    }
    db.report(|_| find_refusals(filter.scope(), filter.start(), filter.end(), filter.text())).await
}

pub(crate) async fn delete(tx: &mut Tx, refusals: &[KeptRefusal]) -> Result<(), Error> {
    tx.run(delete_refusals(&Vec::from_iter(refusals.iter().map(|refusal| refusal.id)))).await
}

pub(crate) async fn expire(db: &Db, span: Duration) -> Result<(), Error> {
    loop {
        let (started, mut tx) = (Instant::now(), db.begin(Purpose::Write).await?);
        let expired = tx.all(expired_refusals(tx.now(), span, BATCH)).await?;
        if tx.all(delete_refusals(&expired)).await?.len() < BATCH {
            tx.run(expire_refusal_counts(tx.now(), span)).await?;
            tx.run(expire_sources(tx.now(), SOURCES_KEPT_FOR)).await?;
            return tx.commit().await;
        }
        tx.commit_and_rest(started).await?;
    }
}
