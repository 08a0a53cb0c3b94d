use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use super::repack::repack;
use crate::inbox::db::Sql;
use crate::inbox::{Dialect, Error, EventId, Filter, Inbox};

/// Rows per transaction, few enough that deliveries hardly wait.
const BATCH: usize = 250;

/// How many rows an operation changed, and how many it had to leave.
///
/// Operations commit 250 rows at a time. If the database fails midway, the rows before stay changed, and calling the
/// operation again finishes the work.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Changed {
    count: u64,
    skipped: u64,
}

impl Changed {
    /// The rows that were changed.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The rows that matched, but whose state does not allow the change.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }
}

struct Change {
    /// Rows for which the change would mean anything. Others are not counted.
    concerns: &'static str,
    allowed: &'static str,
    statement: &'static str,
    rows: Rows,
}

/// What a change does to the size of its rows.
#[derive(Clone, Copy, PartialEq)]
enum Rows {
    Keep,
    Shrink,
}

const REQUEUE: &str = "UPDATE webhook_events
    SET state = 'waiting', run_at = {now}, forgiven = attempts, lease = NULL, completed_at = NULL";

impl Inbox {
    /// Makes the matching dead, parked and backing-off jobs due now, with a fresh allowance of attempts.
    pub async fn retry(&self, filter: &Filter) -> Result<Changed, Error> {
        let allowed = "(state IN ('dead', 'parked') OR (state = 'waiting' AND run_at > {now}))";
        self.change(filter, Change { concerns: "true", allowed, statement: REQUEUE, rows: Rows::Keep }).await
    }

    /// Like [`retry`](Self::retry), but runs done jobs again too, if they still have their bodies.
    ///
    /// Whatever a handler does outside [`Job::once`](crate::inbox::Job::once) then happens a second time.
    pub async fn retry_including_done(&self, filter: &Filter) -> Result<Changed, Error> {
        let allowed = "body IS NOT NULL AND state <> 'running' AND (state <> 'waiting' OR run_at > {now})";
        self.change(filter, Change { concerns: "true", allowed, statement: REQUEUE, rows: Rows::Keep }).await
    }

    /// Marks the matching dead and parked jobs as done without running them. They make no other event stale.
    pub async fn dismiss(&self, filter: &Filter) -> Result<Changed, Error> {
        let statement = "UPDATE webhook_events SET state = 'done'";
        let allowed = "state IN ('dead', 'parked')";
        self.change(filter, Change { concerns: "true", allowed, statement, rows: Rows::Keep }).await
    }

    /// Erases the body, headers and last error of the matching done events, for an erasure request.
    ///
    /// Unfinished events are skipped. The key, the `once` marks, the event's name and its subject's id stay.
    pub async fn redact(&self, filter: &Filter) -> Result<Changed, Error> {
        let concerns = "(body IS NOT NULL OR last_error IS NOT NULL)";
        let statement = "UPDATE webhook_events SET body = NULL, headers = NULL, last_error = NULL";
        self.change(filter, Change { concerns, allowed: "state = 'done'", statement, rows: Rows::Shrink }).await
    }

    /// Removes the body and headers of the matching done events, to free space. Use it with [`Filter::until`].
    ///
    /// Unfinished events are skipped. The rest of each row stays, so a replay is still a duplicate.
    pub async fn purge(&self, filter: &Filter) -> Result<Changed, Error> {
        let (concerns, statement) = ("body IS NOT NULL", "UPDATE webhook_events SET body = NULL, headers = NULL");
        self.change(filter, Change { concerns, allowed: "state = 'done'", statement, rows: Rows::Shrink }).await
    }

    /// Deletes the done events and [`SqlStore`](crate::inbox::SqlStore) keys from before `time`.
    ///
    /// Such an event is then new to a backfill or a poll, and to anyone who kept a copy of its request, unless its
    /// provider signs a time. The marks of [`Job::once`](crate::inbox::Job::once) stay, and still guard it.
    pub async fn insecure_forget(&self, time: Timestamp) -> Result<Changed, Error> {
        const OLD: &str = "FROM webhook_claims WHERE claimed_at < ? AND COALESCE(lease_until, 0) < {now} AND event_key";
        let statement = "DELETE FROM webhook_events";
        let events = Change { concerns: "true", allowed: "state = 'done'", statement, rows: Rows::Keep };
        let mut total = self.change(&Filter::new().until(time), events).await?;
        let mut after = Vec::new();
        loop {
            let find = Sql::new("SELECT event_key").push(OLD).push("> ? ORDER BY 1 LIMIT ?");
            let Some(last) = self.db().read(find.bind(time).bind(&*after).bind(BATCH)).await?.pop() else {
                return Ok(total);
            };
            let last: Vec<u8> = last.get("event_key")?;
            let delete = Sql::new("DELETE").push(OLD).push("BETWEEN ? AND ? RETURNING 1");
            total.count += self.write_politely(delete.bind(time).bind(&*after).bind(&*last), Rows::Keep).await? as u64;
            after = last;
        }
    }

    /// Searches outside any transaction, since that can be slow, and checks again as it writes.
    ///
    /// It goes oldest first, so that retried jobs keep their order, and leaves out what arrives meanwhile.
    async fn change(&self, filter: &Filter, change: Change) -> Result<Changed, Error> {
        let mut total = Changed { count: 0, skipped: 0 };
        let Some(newest) = self.newest().await? else { return Ok(total) };
        let mut after = EventId::from(0);
        loop {
            let find = Sql::new("SELECT id FROM webhook_events WHERE").append(filter.condition());
            let find = find.push("AND").push(change.concerns).push("AND id > ? AND id <= ? ORDER BY id LIMIT ?");
            let rows = self.db().read(find.bind(after).bind(newest).bind(BATCH)).await?;
            let ids = rows.iter().map(|row| row.get("id")).collect::<Result<Vec<EventId>, _>>()?;
            let Some(&last) = ids.last() else { return Ok(total) };
            after = last;

            let write = Sql::new("WITH chosen (chosen_id) AS (?)").bind_rows(ids.iter().map(|&id| [id.into()]));
            let write = write.push(change.statement).push("WHERE {is_chosen} AND").push(change.allowed);
            let write = write.push("AND").append(filter.condition()).push("RETURNING id");
            let changed = self.write_politely(write, change.rows).await?;
            self.0.bell.send_replace(());
            total.count += changed as u64;
            total.skipped += (ids.len() - changed) as u64;
        }
    }

    async fn newest(&self) -> Result<Option<EventId>, Error> {
        let rows = self.db().read(Sql::new("SELECT max(id) AS id FROM webhook_events")).await?;
        rows.first().map_or(Ok(None), |row| row.get("id"))
    }

    /// Returns how many rows `sql` gave. Rests as long as it worked: another process gets SQLite's lock only if it
    /// finds it free.
    async fn write_politely(&self, sql: Sql, rows: Rows) -> Result<usize, Error> {
        let started = Instant::now();
        let mut tx = self.db().begin().await?;
        let changed = tx.fetch(sql).await?;
        if rows == Rows::Shrink && self.db().dialect() == Dialect::Sqlite {
            repack(&mut tx, &changed).await?;
        }
        tx.commit().await?;
        sleep(started.elapsed()).await;
        Ok(changed.len())
    }
}
