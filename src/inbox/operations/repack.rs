//! SQLite frees a page when rows leave it, never when they shrink, and new rows only go at the end of the table.

use crate::inbox::db::{Row, Sql, Tx};
use crate::inbox::{Error, EventId};

/// Takes the events with these rows' ids out of their table and puts them back, which packs them close.
///
/// It does nothing where the application has a foreign key or a trigger on the table, since the deletion would set
/// those off.
pub(super) async fn repack(tx: &mut Tx, rows: &[Row]) -> Result<(), Error> {
    let dependants = Sql::new(
        "SELECT 1 FROM sqlite_schema
         WHERE type IN ('table', 'trigger') AND name <> 'webhook_events' AND sql LIKE '%webhook_events%'",
    );
    if rows.is_empty() || !tx.fetch(dependants).await?.is_empty() {
        return Ok(());
    }
    let ids = rows.iter().map(|row| Ok([row.get::<EventId>("id")?.into()])).collect::<Result<Vec<_>, Error>>()?;
    let copy = Sql::new("CREATE TEMP TABLE webhook_repacked AS SELECT * FROM webhook_events WHERE id IN (?)");
    tx.fetch(copy.bind_rows(ids)).await?;
    let put_back = "DELETE FROM webhook_events WHERE id IN (SELECT id FROM webhook_repacked);
        INSERT INTO webhook_events SELECT * FROM webhook_repacked; DROP TABLE webhook_repacked";
    tx.script(put_back.to_owned()).await
}
