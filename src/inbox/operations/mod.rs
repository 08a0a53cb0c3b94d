//! What operators ask of an inbox and do to it.

mod change;
mod filter;
mod repack;
mod stats;

pub use change::Changed;
pub use filter::Filter;
pub(super) use stats::Extent;
pub use stats::{ProviderStats, Stats};

use super::db::Sql;
use super::{Error, EventId, Inbox, Record, columns};
use crate::delivery::Payload;

impl Inbox {
    /// Finds up to `limit` events, newest first. For the next page, give the last id to [`Filter::before`].
    pub async fn list(&self, filter: &Filter, limit: usize) -> Result<Vec<Record>, Error> {
        let sql = Sql::new("SELECT").push(Record::COLUMNS).push("FROM webhook_events WHERE").append(filter.condition());
        self.db().read(sql.push("ORDER BY id DESC LIMIT ?").bind(limit)).await?.iter().map(Record::from_row).collect()
    }

    /// Finds one event.
    pub async fn get(&self, id: EventId) -> Result<Option<Record>, Error> {
        self.db().read(Record::query(id)).await?.first().map(Record::from_row).transpose()
    }

    /// An event's exact bytes and kept headers. `None` if there is no such event, or they were redacted or purged.
    pub async fn payload(&self, id: EventId) -> Result<Option<Payload>, Error> {
        let rows = self.db().read(Sql::new("SELECT headers, body FROM webhook_events WHERE id = ?").bind(id)).await?;
        rows.first().map_or(Ok(None), columns::payload)
    }
}
