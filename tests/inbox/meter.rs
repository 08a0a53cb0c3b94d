//! Counts the work that a database does for an inbox, so that no test needs a stopwatch.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use sqlx::sqlite::SqlitePoolOptions;
use tower_webhook::inbox::Inbox;

use crate::database::Db;
use crate::support::*;

impl Db {
    /// The work done for an inbox while `task` uses it: steps of SQLite's machine, or PostgreSQL's
    /// rows and pages read.
    pub(crate) async fn work_of(&self, task: impl AsyncFnOnce(&Inbox)) -> i64 {
        if self.is_sqlite() {
            self.sqlite_steps(task).await
        } else {
            self.postgres_reads(task).await
        }
    }

    async fn sqlite_steps(&self, task: impl AsyncFnOnce(&Inbox)) -> i64 {
        let steps = Arc::new(AtomicI64::new(0));
        let counter = steps.clone();
        let pool = SqlitePoolOptions::new().after_connect(move |conn, _| {
            let counter = counter.clone();
            Box::pin(async move {
                // The pool may open another connection at any time, and reading the schema is not
                // the task's work.
                sqlx::query("SELECT 1 FROM sqlite_schema LIMIT 1")
                    .execute(&mut *conn)
                    .await?;
                conn.lock_handle()
                    .await?
                    .set_progress_handler(4, move || counter.fetch_add(4, Relaxed) >= 0);
                Ok(())
            })
        });
        let inbox = Inbox::connect_pool(pool.connect(&self.url).await.unwrap())
            .await
            .unwrap();
        let before = steps.load(Relaxed);
        task(&inbox).await;
        inbox.close().await;
        steps.load(Relaxed) - before
    }

    /// A session reports its counts by the time that it has ended.
    async fn postgres_reads(&self, task: impl AsyncFnOnce(&Inbox)) -> i64 {
        let reads = "SELECT CAST(
            (SELECT sum(seq_tup_read) FROM pg_stat_user_tables WHERE schemaname = current_schema())
            + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE schemaname = current_schema())
            + (SELECT sum(idx_blks_hit + idx_blks_read) FROM pg_statio_user_indexes WHERE schemaname = current_schema())
            AS BIGINT)";
        let before = self.number(reads).await;
        self.unmetered(task).await;
        self.number(reads).await - before
    }

    /// Runs `task` on an inbox of its own, whose work cannot be counted towards a later
    /// [`Self::work_of`].
    pub(crate) async fn unmetered(&self, task: impl AsyncFnOnce(&Inbox)) {
        let name = format!("metered_{:x}", fastrand::u64(..));
        let url = if self.is_sqlite() {
            self.url.clone()
        } else {
            format!("{}&application_name={name}", self.url)
        };
        let inbox = Inbox::connect(&url).await.unwrap();
        task(&inbox).await;
        inbox.close().await;
        let sessions =
            format!("SELECT count(*) FROM pg_stat_activity WHERE application_name = '{name}'");
        eventually(async || self.is_sqlite() || self.number(&sessions).await == 0).await;
    }

    /// Inserts `rows` copies of an event, less its key, each with a job of the default consumer.
    /// `changes` sets the event's columns from `i`, the copy's number, and the job's `state`,
    /// `due_at` and `last_error`.
    pub(crate) async fn fill(&self, rows: u32, changes: &[(&str, &str)]) {
        let of_job = |name, default| {
            changes
                .iter()
                .find(|(changed, _)| *changed == name)
                .map_or(default, |change| change.1)
        };
        let [state, due_at, error] = [
            of_job("state", "'ready'"),
            of_job("due_at", "received_at"),
            of_job("last_error", "NULL"),
        ];
        let changes: Vec<_> = changes
            .iter()
            .copied()
            .filter(|(name, _)| !["state", "due_at", "last_error"].contains(name))
            .collect();
        let mut columns = vec![
            ("provider", "'acme'"),
            ("environment", "'production'"),
            ("account", "''"),
            ("origin", "'webhook'"),
            ("name", "'paid'"),
            ("subject_kind", "'order'"),
            ("subject", "'backlog-' || i"),
            ("finality", "'final'"),
            ("received_at", "i"),
            (
                "body",
                if self.is_sqlite() {
                    "CAST('{}' AS BLOB)"
                } else {
                    "CAST('{}' AS BYTEA)"
                },
            ),
        ];
        columns.retain(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        self.insert_copies("webhook_events", rows, &[columns, changes].concat())
            .await;
        let jobs = format!(
            r"(SELECT *, subject || '\/' || subject_kind || '\/' || queue AS line, {state} AS state FROM (
                SELECT *, id + {rows} - (SELECT max(id) FROM webhook_events) AS i,
                       '\/' || account || '\/' || provider || '\/' || environment AS queue FROM webhook_events
            ) events WHERE i > 0) jobs"
        );
        // As when an event is stored, SQLite leaves the place to the first claim.
        let place = if self.is_sqlite() {
            "NULL"
        } else {
            "CASE WHEN state = 'ready' THEN id END"
        };
        self.execute_unmetered(&format!(
            "INSERT INTO webhook_jobs (event_id, consumer, account, queue, line, place, state, due_at, changed_at, body_size, last_error)
             SELECT id, '', account, queue, line, {place}, state, {due_at}, 0, 2, {error}
             FROM {jobs} WHERE state <> 'succeeded';
             INSERT INTO webhook_results (event_id, consumer, outcome, attempts, started_at, finished_at, line, occurred_at)
             SELECT id, '', state, 1, received_at, received_at, line, occurred_at FROM {jobs} WHERE state = 'succeeded';
             INSERT INTO webhook_consumers (name, created_at) VALUES ('', 0) ON CONFLICT DO NOTHING"
        ))
        .await;
    }

    pub(crate) async fn insert_copies(&self, table: &str, rows: u32, columns: &[(&str, &str)]) {
        let (names, values): (Vec<_>, Vec<_>) = columns.iter().copied().unzip();
        self.execute_unmetered(&format!(
            "WITH RECURSIVE n (i) AS (SELECT CAST(1 AS BIGINT) UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
             INSERT INTO {table} ({}) SELECT {} FROM n",
            names.join(", "),
            values.join(", ")
        ))
        .await;
    }

    pub(crate) async fn execute_unmetered(&self, sql: &str) {
        self.execute(&if self.is_sqlite() {
            sql.to_owned()
        } else {
            format!("{sql}; SELECT pg_stat_force_next_flush()")
        })
        .await;
    }
}
