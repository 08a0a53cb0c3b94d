//! The statements that move jobs from state to state.

use std::sync::Arc;
use std::time::Duration;

use super::attempt::Verdict;
use super::{Settings, Worker};
use crate::inbox::columns::{self, same_subject, text};
use crate::inbox::db::{Row, Sql};
use crate::inbox::job::{Context, Lease};
use crate::inbox::{Error, Record};

/// A running job, as far as its worker must remember it.
pub(super) struct Held {
    pub(super) lease: Arc<Lease>,
    pub(super) provider: String,
    /// The attempts that count towards the limit.
    pub(super) tries: u32,
}

impl Held {
    pub(super) fn from_row(row: &Row, provider: &str, worker: &Worker) -> Result<Self, Error> {
        let lease = Lease {
            id: row.get("id")?,
            token: row.get("lease")?,
            database: worker.inbox.0.id.clone(),
            longest_idle: worker.settings.timeout.saturating_add(worker.settings.lease),
            completed: false.into(),
        };
        Ok(Self { lease: Arc::new(lease), provider: provider.to_owned(), tries: row.get("tries").unwrap_or(u32::MAX) })
    }

    /// Reads the rest of a row that [`claim`] returned.
    pub(super) fn context(&self, row: &Row) -> Result<Context, Error> {
        Ok(Context {
            record: Record::from_row(row)?,
            payload: columns::payload(row)?.ok_or_else(|| Error::corrupt("body"))?,
            stale: row.get("stale")?,
            lease: Some(self.lease.clone()),
        })
    }
}

/// How many due jobs a claim looks at beyond those it wants. Any number of them may be waiting for their subject.
const WINDOW: usize = 128;

/// A place among a provider's due jobs.
#[derive(Clone, Copy)]
pub(super) struct Place {
    run_at: i64,
    id: i64,
}

impl Place {
    pub(super) const FRONT: Self = Self { run_at: i64::MIN, id: 0 };

    pub(super) fn from_row(row: &Row) -> Result<Self, Error> {
        Ok(Self { run_at: row.get("run_at")?, id: row.get("id")? })
    }
}

/// The last column of the index on subjects, for row `s`.
const RANK: &str = "CAST(CASE WHEN s.state = 'done' THEN s.occurred_at ELSE s.id END AS BIGINT)";

/// Leases up to `limit` jobs from the window after a place, each the first in line for its subject, and counts the
/// attempt.
///
/// The subqueries are scalar, and `COALESCE` hides `run_at` from its index, so that each can only be a look-up by
/// subject. Two workers whose snapshots differ can still pick one subject; a unique index then fails the second.
/// SQLite would compile the statement anew for each value of a bare `LIMIT ?`.
pub(super) fn claim(provider: &str, after: Place, limit: usize, settings: &Settings) -> Sql {
    const SIBLING: &str = concat!("(SELECT 1 FROM webhook_events s WHERE", same_subject!("e"));
    Sql::new("WITH chosen (chosen_id) AS MATERIALIZED (SELECT id FROM (")
        .push("SELECT id, provider, environment, account, subject_kind, subject")
        .append(due(provider, after, settings))
        .push("LIMIT ? + 0 {skip_locked}) e WHERE")
        .bind(limit + WINDOW)
        .push(SIBLING)
        .push("AND s.state = 'running' LIMIT 1) IS NULL AND")
        .push(SIBLING)
        .push("AND s.state = 'waiting' AND COALESCE(s.run_at, 0) <= {now} AND")
        .push(RANK)
        .push("< e.id LIMIT 1) IS NULL LIMIT ? + 0)")
        .bind(limit)
        .push("UPDATE webhook_events SET state = 'running', run_at = NULL, attempts = attempts + 1,")
        .push("lease = ?, lease_until = {now} + ? WHERE {is_chosen}")
        .bind(columns::token())
        .bind(settings.lease)
        .push("RETURNING lease, attempts - forgiven AS tries, headers, body,")
        .push(concat!("(SELECT 1 FROM webhook_events s WHERE", same_subject!("webhook_events")))
        .push("AND s.state = 'done' AND s.completed_at IS NOT NULL AND")
        .push(RANK)
        .push("> webhook_events.occurred_at LIMIT 1) IS NOT NULL AS stale,")
        .push(Record::COLUMNS)
}

/// Finds the end of the window after a place, unless the due jobs end first.
pub(super) fn window_end(provider: &str, after: Place, settings: &Settings) -> Sql {
    Sql::new("SELECT run_at, id").append(due(provider, after, settings)).push("LIMIT 1 OFFSET ?").bind(WINDOW)
}

fn due(provider: &str, after: Place, settings: &Settings) -> Sql {
    Sql::new("FROM webhook_events WHERE")
        .append(served(provider, settings))
        .push("AND (run_at, id) > (?, ?) AND run_at <= {now} ORDER BY run_at, id")
        .bind(after.run_at)
        .bind(after.id)
}

/// Finds jobs whose lease has ended.
pub(super) fn expired(provider: &str, settings: &Settings) -> Sql {
    Sql::new("SELECT id, lease, attempts - forgiven AS tries FROM webhook_events WHERE lease_until <= {now} AND")
        .append(served(provider, settings))
        .push("LIMIT 256 {skip_locked}")
}

fn served(provider: &str, settings: &Settings) -> Sql {
    Sql::new("provider = ?").bind(text(provider)).push_if("AND environment = ?", settings.environment)
}

/// Extends leases. A row is locked when its handler has called `complete_in`, and nobody can take it over then.
pub(super) fn renew<'a>(jobs: impl Iterator<Item = &'a Held>, lease: Duration) -> Sql {
    Sql::new(
        "WITH v (job, token) AS (?),
         chosen (chosen_id) AS MATERIALIZED (
             SELECT (SELECT id FROM webhook_events WHERE id = job AND lease = token AND state = 'running' {skip_locked})
             FROM v
         )
         UPDATE webhook_events SET lease_until = {now} + ? WHERE {is_chosen}",
    )
    .bind_rows(jobs.map(|job| [job.lease.id.into(), job.lease.token.into()]))
    .bind(lease)
}

/// Records verdicts, and returns the jobs whose lease was still held.
pub(super) fn finish<'a>(jobs: impl Iterator<Item = (&'a Held, &'a Verdict)>) -> Sql {
    Sql::new(
        "WITH chosen (chosen_id, token, verdict, pause, error) AS (?)
         UPDATE webhook_events
         SET state = verdict, run_at = {now} + pause, lease_until = NULL, last_error = COALESCE(error, last_error),
             lease = CASE WHEN verdict = 'done' THEN token END,
             completed_at = CASE WHEN verdict = 'done' THEN {now} END
         FROM chosen WHERE {is_chosen} AND id = chosen_id AND lease = token AND state = 'running'
         RETURNING id",
    )
    .bind_rows(jobs.map(|(job, Verdict { state, pause, error })| {
        [job.lease.id.into(), job.lease.token.into(), (*state).into(), (*pause).into(), error.as_deref().into()]
    }))
}

/// Finds the jobs whose rows another transaction has locked, and locks the others.
pub(super) fn locked<'a>(jobs: impl Iterator<Item = &'a Held>) -> Sql {
    Sql::new(
        "WITH v (job) AS (?)
         SELECT job AS id FROM v
         WHERE (SELECT id FROM webhook_events WHERE id = job {skip_locked}) IS NULL
             AND (SELECT id FROM webhook_events WHERE id = job) IS NOT NULL",
    )
    .bind_rows(jobs.map(|job| [job.lease.id.into()]))
}
