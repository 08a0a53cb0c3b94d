//! The statements on `webhook_watches`.
//!
//! Storing an event never touches a watch, which keeps acknowledgements fast. The reconciler catches up instead.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Watch;
use crate::delivery::{Scope, Subject};
use crate::inbox::columns::{same_subject, text};
use crate::inbox::db::Sql;
use crate::inbox::schema::DatabaseId;

/// The subjects that one poller takes.
pub(super) struct Kind {
    pub(super) scope: Scope,
    pub(super) name: String,
}

/// One poll's right to a watch.
#[derive(Clone, Copy)]
pub(super) struct Lease {
    pub(super) id: i64,
    pub(super) token: i64,
}

pub(super) const ADOPT_AT_ONCE: usize = 250;

const COLUMNS: &str = "provider, environment, account, subject_kind, subject, context, polls,
    {now} - created_at AS age, abandoned_at IS NOT NULL AS abandoned";

/// Whether the latest event that says so says "final". Of two at one time, the final one counts.
const SETTLED: &str = concat!(
    "COALESCE((SELECT s.finality FROM webhook_events s WHERE",
    same_subject!("webhook_watches"),
    "AND s.finality <> 'unknown' ORDER BY COALESCE(s.occurred_at, s.received_at) DESC, s.finality LIMIT 1), '') = 'final'"
);

/// A watch that is still not scheduled after a minute has no reconciler.
const DUE_AT: &str = "COALESCE(poll_at, heard_at + 60000000)";

fn is_overdue() -> Sql {
    Sql::new("(polls > 0 OR").push(DUE_AT).push("<= {now})")
}

const INSERT: &str = "INSERT INTO webhook_watches
    (provider, environment, account, subject_kind, subject, context, created_at, heard_at)";

const OR_RESTART: &str = "ON CONFLICT (subject, subject_kind, provider, environment, account) DO UPDATE
    SET context = COALESCE(excluded.context, webhook_watches.context),
        heard_at = CASE WHEN excluded.heard_at > webhook_watches.heard_at
                        THEN excluded.heard_at ELSE webhook_watches.heard_at END,
        poll_at = NULL, polls = 0, lease = NULL, abandoned_at = NULL";

/// Returns no row on any other database than the one named.
pub(super) fn add(watch: &Watch, database: &DatabaseId) -> Sql {
    Sql::new(INSERT)
        .push("SELECT ?, ?, ?, ?, ?, ?, {now}, {now} WHERE EXISTS (SELECT 1 FROM webhook_migrations WHERE nonce = ?)")
        .bind_kind(watch.scope(), watch.subject().kind())
        .bind(text(watch.subject().id()))
        .bind(watch.context().cloned())
        .bind(database.as_str())
        .push(OR_RESTART)
        .push("RETURNING id")
}

pub(super) fn remove(scope: &Scope, subject: &Subject) -> Sql {
    Sql::new("DELETE FROM webhook_watches WHERE")
        .append(of_kind(scope, subject.kind()))
        .push("AND subject = ? RETURNING id")
        .bind(text(subject.id()))
}

pub(super) fn overdue(limit: usize) -> Sql {
    let sql = Sql::new("SELECT").push(COLUMNS).push("FROM webhook_watches WHERE").append(is_overdue());
    sql.push("AND NOT").push(SETTLED).push("ORDER BY abandoned, id LIMIT ?").bind(limit)
}

pub(in crate::inbox) fn count() -> Sql {
    Sql::new("SELECT provider, count(*) AS watches, count(abandoned_at) AS abandoned, count(*) FILTER (WHERE")
        .append(is_overdue())
        .push(") AS overdue, {now} - min(")
        .push(DUE_AT)
        .push(") FILTER (WHERE abandoned_at IS NULL AND")
        .push(DUE_AT)
        .push("<= {now}) AS lag FROM webhook_watches WHERE NOT")
        .push(SETTLED)
        .push("GROUP BY provider")
}

fn of_kind(scope: &Scope, kind: &str) -> Sql {
    Sql::new("provider = ? AND environment = ? AND account = ? AND subject_kind = ?").bind_kind(scope, kind)
}

impl Kind {
    fn condition(&self) -> Sql {
        of_kind(&self.scope, &self.name)
    }

    /// Takes the pending events that no reconciler has seen yet.
    pub(super) fn take_unwatched(&self) -> Sql {
        Sql::new(
            "WITH chosen (chosen_id) AS MATERIALIZED (SELECT id FROM webhook_events WHERE unwatched IS NOT NULL AND",
        )
        .append(self.condition())
        .push("LIMIT ? {skip_locked})")
        .bind(ADOPT_AT_ONCE)
        .push("UPDATE webhook_events SET unwatched = NULL WHERE {is_chosen}")
        .push("RETURNING subject, received_at")
    }

    /// Finds the scopes of this provider that have such events of this kind.
    pub(super) fn unwatched_scopes(&self) -> Sql {
        Sql::new("SELECT DISTINCT provider, environment, account FROM webhook_events")
            .push("WHERE unwatched IS NOT NULL AND provider = ? AND subject_kind = ? LIMIT 100")
            .bind(text(self.scope.provider()))
            .bind(text(&self.name))
    }

    /// Watches these subjects, named as stored, each with the time at which it was last heard of.
    pub(super) fn adopt(&self, heard: BTreeMap<String, i64>) -> Sql {
        Sql::new("WITH v (subject, heard) AS (?)")
            .bind_rows(heard.into_iter().map(|(subject, heard)| [subject.into(), heard.into()]))
            .push(INSERT)
            .push("SELECT ?, ?, ?, ?, subject, NULL, heard, heard FROM v WHERE true")
            .bind_kind(&self.scope, &self.name)
            .push(OR_RESTART)
    }

    /// Ends the new, due and abandoned watches whose final event has come. The others get here in time.
    pub(super) fn remove_settled(&self) -> Sql {
        let sql = Sql::new("DELETE FROM webhook_watches WHERE").append(self.condition());
        sql.push("AND (poll_at IS NULL OR poll_at <= {now}) AND").push(SETTLED)
    }

    pub(super) fn schedule_new(&self, quiet: Duration) -> Sql {
        Sql::new("UPDATE webhook_watches SET poll_at = heard_at + ? WHERE poll_at IS NULL AND abandoned_at IS NULL AND")
            .bind(quiet)
            .append(self.condition())
    }

    /// Leases the watch that has been due for longest, if it was due by `cutoff`.
    pub(super) fn claim(&self, cutoff: i64, token: i64, lease: Duration) -> Sql {
        Sql::new("WITH chosen (chosen_id) AS MATERIALIZED (SELECT id FROM webhook_watches WHERE")
            .append(self.condition())
            .push("AND poll_at <= ? AND lease_until <= {now} AND NOT")
            .bind(cutoff)
            .push(SETTLED)
            .push("ORDER BY poll_at LIMIT 1 {skip_locked})")
            .push("UPDATE webhook_watches SET polls = polls + 1, lease = ?, lease_until = {now} + ?")
            .bind(token)
            .bind(lease)
            .push("WHERE {is_chosen} RETURNING id, {now} - heard_at AS silence,")
            .push(COLUMNS)
    }
}

impl Lease {
    pub(super) fn payloads(self) -> Sql {
        Sql::new(concat!(
            "SELECT s.headers, s.body FROM webhook_watches w CROSS JOIN webhook_events s WHERE w.id = ? AND",
            same_subject!("w"),
            "AND s.body IS NOT NULL ORDER BY s.id + 0 DESC LIMIT 8"
        ))
        .bind(self.id)
    }

    pub(super) fn close(self) -> Sql {
        self.fenced(Sql::new("DELETE FROM webhook_watches"))
    }

    pub(super) fn postpone(self, pause: Duration) -> Sql {
        self.fenced(Sql::new("UPDATE webhook_watches SET lease_until = 0, poll_at = {now} + ?").bind(pause))
    }

    pub(super) fn abandon(self) -> Sql {
        self.fenced(Sql::new("UPDATE webhook_watches SET lease_until = 0, poll_at = NULL, abandoned_at = {now}"))
    }

    /// News of the subject during the poll voids the lease, so that the older answer does not decide.
    fn fenced(self, sql: Sql) -> Sql {
        sql.push("WHERE id = ? AND lease = ? RETURNING id").bind(self.id).bind(self.token)
    }
}
