//! The statements that move jobs from state to state.

use std::sync::Arc;
use std::time::Duration;

use super::Settings;
use super::attempt::Verdict;
use crate::inbox::columns::{self, same_subject, text};
use crate::inbox::db::{Row, Sql};
use crate::inbox::job::{Context, Lease};
use crate::inbox::schema::DatabaseId;
use crate::inbox::{Error, Record};

/// A running job, as far as its worker must remember it.
pub(super) struct Held {
    pub(super) lease: Arc<Lease>,
    pub(super) provider: String,
    /// The attempts that count towards the limit.
    pub(super) tries: u32,
}

impl Held {
    pub(super) fn from_row(row: &Row, provider: &str, database: &DatabaseId) -> Result<Self, Error> {
        let lease =
            Lease { id: row.get("id")?, token: row.get("lease")?, database: database.clone(), completed: false.into() };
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

/// Leases up to `limit` due jobs, each the first in line for its subject, and counts the attempt.
///
/// The subqueries are scalar, and `COALESCE` hides `run_at` from its index, so that each can only be a look-up by
/// subject. Two workers whose snapshots differ can still pick one subject; a unique index then fails the second.
pub(super) fn claim(provider: &str, limit: usize, settings: &Settings) -> Sql {
    Sql::new("WITH due AS MATERIALIZED (SELECT id FROM webhook_events e WHERE run_at <= {now} AND")
        .append(served(provider, settings))
        .push(concat!(
            "AND (SELECT 1 FROM webhook_events s WHERE",
            same_subject!("e"),
            "AND s.state = 'running' LIMIT 1) IS NULL
             AND (SELECT 1 FROM webhook_events s WHERE",
            same_subject!("e"),
            "AND s.state = 'waiting'
                  AND s.id + 0 < e.id AND COALESCE(s.run_at, 0) <= {now} LIMIT 1) IS NULL
             ORDER BY run_at, id LIMIT ? {skip_locked})
             UPDATE webhook_events
             SET state = 'running', run_at = NULL, attempts = attempts + 1, lease = ?, lease_until = {now} + ?
             WHERE id IN (SELECT id FROM due)
             RETURNING lease, attempts - forgiven AS tries, headers, body,
                 (SELECT 1 FROM webhook_events s WHERE",
            same_subject!("webhook_events"),
            "AND s.state = 'done'
                  AND s.occurred_at > webhook_events.occurred_at AND s.completed_at IS NOT NULL LIMIT 1
                 ) IS NOT NULL AS stale,"
        ))
        .bind(limit)
        .bind(columns::token())
        .bind(settings.lease)
        .push(Record::COLUMNS)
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
         held AS MATERIALIZED (
             SELECT id FROM v CROSS JOIN webhook_events WHERE id = job AND lease = token AND state = 'running' {skip_locked}
         )
         UPDATE webhook_events SET lease_until = {now} + ? WHERE id IN (SELECT id FROM held)",
    )
    .bind_rows(jobs.map(|job| [job.lease.id.into(), job.lease.token.into()]))
    .bind(lease)
}

/// Records verdicts, and returns the jobs whose lease was still held.
pub(super) fn finish<'a>(jobs: impl Iterator<Item = (&'a Held, &'a Verdict)>) -> Sql {
    Sql::new(
        "WITH v (job, token, verdict, pause, error) AS (?)
         UPDATE webhook_events
         SET state = verdict, run_at = {now} + pause, lease_until = NULL, last_error = COALESCE(error, last_error),
             lease = CASE WHEN verdict = 'done' THEN token END,
             completed_at = CASE WHEN verdict = 'done' THEN {now} END
         FROM v WHERE id = job AND lease = token AND state = 'running'
         RETURNING id",
    )
    .bind_rows(jobs.map(|(job, Verdict { state, pause, error })| {
        [job.lease.id.into(), job.lease.token.into(), (*state).into(), (*pause).into(), error.as_deref().into()]
    }))
}
