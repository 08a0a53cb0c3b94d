//! The statements on the hot path must use indexes, whatever the table held when they were planned.

use std::sync::Arc;
use std::time::Duration;

use super::attempt::Verdict;
use super::queue::{self, Held, Place};
use crate::inbox::db::{Sql, Tx};
use crate::inbox::job::Lease;
use crate::inbox::{Inbox, State};

/// 20,000 finished rows and 2,000 waiting.
const FILL: &str = "
    WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 22000)
    INSERT INTO webhook_events (provider, environment, account, origin, subject_kind, subject, occurred_at, finality,
                                received_at, state, run_at)
    SELECT 'acme', 'production', '', 'webhook', 'order', CAST(i AS TEXT), i, 'final', i,
           CASE WHEN i > 20000 THEN 'waiting' ELSE 'done' END, CASE WHEN i > 20000 THEN i END
    FROM n";

/// A turn's statements, each with the indexes that it is meant to use, beside the primary key.
fn statements(inbox: &Inbox) -> [(Sql, &'static [&'static str]); 4] {
    let settings = inbox.worker().settings;
    let jobs = [1, 2, 3].map(|id| {
        let lease = Lease {
            id: id.into(),
            token: 0,
            database: inbox.0.id.clone(),
            longest_idle: Default::default(),
            completed: false.into(),
        };
        Held { lease: Arc::new(lease), provider: String::new(), tries: 1 }
    });
    let done = Verdict { state: State::Done, pause: None, error: None };
    [
        (queue::claim("acme", Place::FRONT, 8, &settings), &["webhook_events_due", "webhook_events_subject"]),
        (queue::expired("acme", &settings), &["webhook_events_running"]),
        (queue::renew(jobs.iter(), Duration::ZERO), &[]),
        (queue::finish(jobs.iter().map(|job| (job, &done))), &[]),
    ]
}

async fn plan(tx: &mut Tx, explain: &'static str, column: &str, sql: Sql) -> Vec<String> {
    tx.fetch(Sql::new(explain).append(sql)).await.unwrap().iter().map(|row| row.get(column).unwrap()).collect()
}

#[cfg(feature = "sqlite")]
#[tokio::test]
async fn sqlite_searches_and_never_scans_or_sorts() {
    let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
    let mut tx = inbox.db().begin().await.unwrap();
    for change in ["SELECT 1", FILL, "ANALYZE"] {
        tx.script(change.to_owned()).await.unwrap();
        for (sql, indexes) in statements(&inbox) {
            let plan = plan(&mut tx, "EXPLAIN QUERY PLAN", "detail", sql).await;
            let is_slow = |step: &String| {
                ["SCAN webhook_events", "SCAN s"].iter().any(|scan| step.starts_with(scan))
                    || step.contains("TEMP B-TREE")
            };
            assert!(!plan.iter().any(is_slow), "{plan:#?}");
            assert!(indexes.iter().all(|index| plan.concat().contains(index)), "{plan:#?}");
        }
    }
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn postgres_reads_few_rows_with_plans_made_for_an_empty_table() {
    let inbox = Inbox::connect(&std::env::var("TOWER_WEBHOOK_POSTGRES_URL").unwrap()).await.unwrap();
    // It is never committed.
    let mut tx = inbox.db().begin().await.unwrap();
    tx.script("TRUNCATE webhook_events; ANALYZE webhook_events".to_owned()).await.unwrap();
    for change in ["SELECT 1", FILL, "ANALYZE webhook_events"] {
        tx.script(change.to_owned()).await.unwrap();
        for (sql, indexes) in statements(&inbox) {
            let before = entries_read(&mut tx).await;
            tx.fetch(sql.clone()).await.unwrap();
            let read = entries_read(&mut tx).await - before;
            let plan = plan(&mut tx, "EXPLAIN", "QUERY PLAN", sql).await;
            assert!(read < 100, "read {read}: {plan:#?}");
            assert!(indexes.iter().all(|index| plan.concat().contains(index)), "{plan:#?}");
        }
    }
}

/// The rows and index entries of `webhook_events` that this transaction has read.
#[cfg(feature = "postgres")]
async fn entries_read(tx: &mut Tx) -> i64 {
    let sql = "SELECT CAST(sum(pg_stat_get_xact_tuples_returned(oid)) AS BIGINT) AS entries
               FROM pg_class WHERE relname LIKE 'webhook_events%'";
    tx.fetch(Sql::new(sql)).await.unwrap()[0].get("entries").unwrap()
}
