//! A job costs the same whatever else is waiting. These count the database's work, not time.

use serde_json::Value;
use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::inbox::{Inbox, Job, NewEvent, PollError, Poller, Watch};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    a_subject_that_is_backing_off_is_not_walked,
    a_subject_with_many_due_events_is_stepped_over,
    a_sandboxs_backlog_costs_a_production_worker_nothing,
    accounts_take_turns_and_subjects_keep_their_order,
    abandoned_watches_are_not_read_on_each_pass,
    a_young_table_is_read_by_index,
    a_young_tables_unfinished_jobs_are_counted_by_index,
);

const BACKLOG: u32 = 20_000;
const JOBS: usize = 60;

async fn add_unrelated(inbox: &Inbox) {
    let batch = fastrand::u64(..);
    inbox
        .enqueue_all((0..JOBS).map(|id| event(order(format!("{batch}-{id}"), "paid", 0))))
        .await
        .unwrap();
}

/// Runs the unrelated jobs, two at a time. Any other job that starts goes on until they are done.
async fn run_unrelated(inbox: &Inbox) {
    let (done, finished) = tokio::sync::watch::channel(0);
    let worker = inbox
        .worker()
        .environment(Environment::Production)
        .concurrency(2);
    let worker = worker.on("acme", move |job: Job<Value>| {
        done.send_modify(|done| *done += usize::from(job.event().get("order").is_some()));
        let mut finished = done.subscribe();
        async move {
            if job.event().get("order").is_none() {
                finished.wait_for(|done| *done == JOBS).await?;
            }
            Ok(())
        }
    });
    let worker = run(worker);
    eventually(async || *finished.borrow() == JOBS).await;
    worker.stop().await;
}

/// A worker counts the whole queue once, for its gauges. Beyond that, the backlog may cost it
/// little.
async fn check_cost_beside(db: &Db, backlog: impl AsyncFnOnce()) {
    db.unmetered(add_unrelated).await;
    let alone = db.work_of(run_unrelated).await;
    backlog().await;
    db.unmetered(add_unrelated).await;
    let one_pass = db
        .work_of(async |inbox| drop(inbox.stats().await.unwrap()))
        .await;
    let beside = db.work_of(run_unrelated).await;
    assert!(
        beside < 5 * alone + 2 * one_pass,
        "{beside} beside the backlog, {alone} alone, {one_pass} for a pass"
    );
}

async fn a_subject_that_is_backing_off_is_not_walked(db: Db) {
    check_cost_beside(&db, async || {
        db.fill(
            BACKLOG,
            &[
                ("subject", "'hot'"),
                ("state", "'scheduled'"),
                ("due_at", "9000000000000000"),
            ],
        )
        .await;
        db.fill(300, &[("subject", "'hot'")]).await;
    })
    .await;
}

async fn a_subject_with_many_due_events_is_stepped_over(db: Db) {
    check_cost_beside(&db, async || {
        db.fill(BACKLOG, &[("subject", "'hot'")]).await;
        // Each job behind the first is marked as blocked, once.
        db.unmetered(add_unrelated).await;
        db.unmetered(run_unrelated).await;
    })
    .await;
}

async fn a_sandboxs_backlog_costs_a_production_worker_nothing(db: Db) {
    check_cost_beside(&db, async || {
        db.fill(BACKLOG, &[("environment", "'sandbox'")]).await
    })
    .await;
}

async fn accounts_take_turns_and_subjects_keep_their_order(db: Db) {
    let (inbox, seen) = (db.inbox().await, Log::new());
    db.fill(
        5000,
        &[
            ("account", "'large'"),
            ("subject", "'backlog-' || (i % 50)"),
        ],
    )
    .await;
    let small = (0..JOBS).map(|id| {
        event_in(
            Scope::new("acme").with_account("small"),
            order(id, "paid", 0),
        )
    });
    inbox.enqueue_all(small).await.unwrap();

    let handler = noting(&seen, |job| {
        (
            job.scope().account() == Some("small"),
            subject(job),
            job.id(),
        )
    });
    let worker = run(inbox.worker().concurrency(4).on("acme", handler));
    eventually(async || seen.get().iter().filter(|job| job.0).count() == JOBS).await;
    worker.stop().await;

    let mut seen = seen.get();
    let last_small = seen.iter().rposition(|job| job.0).unwrap();
    assert!(
        last_small < 3 * JOBS,
        "the small account's last job was number {last_small}"
    );
    seen.sort_by(|a, b| a.1.cmp(&b.1));
    assert!(seen.is_sorted_by_key(|job| (job.1.clone(), job.2)));
}

struct Silent(Log<()>);

impl Poller for Silent {
    fn scope(&self) -> Scope {
        Scope::new("acme")
    }

    fn subject_kind(&self) -> &str {
        "order"
    }

    async fn poll(&self, _: &Watch) -> Result<Option<NewEvent>, PollError> {
        self.0.push(());
        Ok(None)
    }
}

async fn abandoned_watches_are_not_read_on_each_pass(db: Db) {
    db.unmetered(async |inbox| _ = add(inbox, order("live", "pending", 0)).await)
        .await;
    let scope = [
        ("provider", "'acme'"),
        ("environment", "'production'"),
        ("account", "''"),
    ];
    let watch = [
        ("subject_kind", "'order'"),
        ("subject", "'old-' || i"),
        ("created_at", "i"),
        ("heard_at", "i"),
    ];
    db.insert_copies(
        "webhook_watches",
        BACKLOG,
        &[&scope[..], &watch, &[("abandoned_at", "i")]].concat(),
    )
    .await;

    let one_pass = db
        .work_of(async |inbox| drop(inbox.stats().await.unwrap()))
        .await;
    let two_polls = db.work_of(async |inbox| {
        let polls = Log::new();
        let reconciler = inbox
            .reconciler()
            .poller(Silent(polls.clone()))
            .quiet_for(ms(1));
        reconciler
            .run_until(eventually(async || polls.len() >= 2))
            .await
            .unwrap();
    });
    let two_polls = two_polls.await;
    assert!(
        two_polls < one_pass / 2,
        "{two_polls} for two polls, {one_pass} for a pass"
    );
}

/// PostgreSQL plans for the table as `ANALYZE` last saw it, which was empty.
async fn a_young_table_is_read_by_index(db: Db) {
    db.execute(LEDGER).await;
    db.unmetered(async |_| ()).await;
    db.execute_unmetered("ANALYZE webhook_events; ANALYZE webhook_jobs; ANALYZE webhook_results; ANALYZE webhook_once")
        .await;
    let booking = async |inbox: &Inbox| {
        // One connection, which keeps the plans that it made for the empty table.
        let pool = crate::database::Pool::with_one_connection(&db.url);
        let for_jobs = pool.clone();
        let worker = inbox
            .worker()
            .on("acme", move |job| book(job, for_jobs.clone()));
        for id in 0..8 {
            add(inbox, order(id, "paid", 0)).await;
            worker.drain().await.unwrap();
        }
        db.fill(BACKLOG, &[("state", "'succeeded'")]).await;
        add_unrelated(inbox).await;
        assert_eq!(worker.drain().await.unwrap(), JOBS as u64);
        with_pool!(pool, |pool| {
            if !db.is_sqlite() {
                sqlx::raw_sql("SELECT pg_stat_force_next_flush()")
                    .execute(&pool)
                    .await
                    .unwrap();
            }
            pool.close().await;
        });
    };
    let burst = db.work_of(booking).await;
    let one_pass = db
        .work_of(async |inbox| drop(inbox.stats().await.unwrap()))
        .await;
    assert!(
        burst < 15 * one_pass,
        "{burst} for {JOBS} jobs, {one_pass} for a pass"
    );
}

async fn a_young_tables_unfinished_jobs_are_counted_by_index(db: Db) {
    db.unmetered(async |_| ()).await;
    db.execute_unmetered("ANALYZE webhook_events; ANALYZE webhook_jobs")
        .await;
    let counting = async |inbox: &Inbox| {
        // Enough for each connection to settle on a plan.
        for _ in 0..40 {
            inbox.consumers().await.unwrap();
        }
        db.fill(BACKLOG, &[("state", "'succeeded'")]).await;
        for _ in 0..40 {
            inbox.consumers().await.unwrap();
        }
    };
    let counts = db.work_of(counting).await;
    let one_pass = db
        .work_of(async |inbox| drop(inbox.stats().await.unwrap()))
        .await;
    assert!(
        counts < 15 * one_pass,
        "{counts} for the counts, {one_pass} for a pass"
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_backlog_costs_no_more_in_a_table_that_was_vacuumed_empty() {
    let work_with = async |vacuum: &str| {
        let db = Db::postgres().await;
        db.unmetered(async |_| {}).await;
        db.execute("ALTER TABLE webhook_jobs SET (autovacuum_enabled = off)")
            .await;
        db.fill(10, &[]).await;
        db.execute("DELETE FROM webhook_jobs").await;
        db.execute(vacuum).await;
        // Every other job waits for the one before it.
        db.fill(500, &[("subject", "'order-' || (i / 2)")]).await;
        let drain = async |inbox: &Inbox| {
            let worker = inbox.worker().on("acme", succeed).concurrency(1);
            assert!(worker.drain().await.unwrap() >= 500);
        };
        db.work_of(drain).await
    };
    let vacuumed = work_with("VACUUM (TRUNCATE OFF) webhook_jobs").await;
    let unknown = work_with("SELECT 1").await;
    assert!(vacuumed < 2 * unknown, "{vacuumed} against {unknown}");
}
