//! More is asked of the database than it can do.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::future::join_all;
use sqlx::PgPool;
use sqlx::sqlite::SqlitePoolOptions;
use tokio::sync::watch;
use tower_webhook::inbox::{ErrorKind, Filter, Inbox};

use crate::database::Db;
use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn under_overload_no_insert_is_begun_in_vain() {
    let db = Db::postgres().await;
    let inbox = Inbox::builder()
        .commit_timeout(ms(2000))
        .connect(&db.url)
        .await
        .unwrap();
    // A sequence counts what is rolled back too.
    db.execute("CREATE SEQUENCE begun").await;
    db.trigger(
        "BEFORE INSERT ON webhook_events FOR EACH ROW",
        "PERFORM nextval('begun')",
    )
    .await;
    db.trigger("AFTER INSERT ON webhook_events", "PERFORM pg_sleep(0.3)")
        .await;

    let senders = (0..6000).map(async |id| {
        tokio::time::sleep(ms(id / 2)).await;
        inbox.enqueue(event(order(id, "paid", 0))).await
    });
    let outcomes = join_all(senders.map(Box::pin)).await;
    let refused = outcomes.iter().filter(|outcome| {
        outcome
            .as_ref()
            .is_err_and(|e| e.kind() == ErrorKind::Overloaded)
    });
    assert!(refused.count() > 1000);
    let (begun, stored) = (
        "SELECT last_value FROM begun",
        "SELECT count(*) FROM webhook_events",
    );
    eventually(async || db.number(begun).await == db.number(stored).await).await;
    let acknowledged = outcomes.iter().flatten().count() as i64;
    assert!(
        acknowledged * 10 >= db.number(stored).await * 8,
        "{acknowledged} were acknowledged"
    );
}

async fn store_beside_slow_reads(inbox: &Inbox, are_stuck: impl AsyncFn() -> bool) {
    for _ in 0..12 {
        let inbox = inbox.clone();
        tokio::spawn(async move { inbox.stats().await });
    }
    eventually(async || are_stuck().await).await;
    for id in 0..20 {
        add(inbox, order(id, "paid", 0)).await;
    }
    assert_eq!(
        inbox
            .worker()
            .on("acme", succeed)
            .run_until(async {})
            .await
            .ok(),
        Some(())
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn slow_reads_leave_postgres_connections_for_deliveries() {
    let db = Db::postgres().await;
    let pool = PgPool::connect(&db.url).await.unwrap();
    for inbox in [db.inbox().await, Inbox::connect_pool(pool).await.unwrap()] {
        db.execute("DELETE FROM webhook_events").await;
        let mut holder = PgPool::connect(&db.url)
            .await
            .unwrap()
            .begin()
            .await
            .unwrap();
        sqlx::raw_sql("LOCK webhook_watches")
            .execute(&mut *holder)
            .await
            .unwrap();
        let stuck = "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'webhook_watches'::regclass";
        store_beside_slow_reads(&inbox, async || db.number(stuck).await >= 5).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn slow_reads_leave_the_applications_sqlite_connections_for_deliveries() {
    let db = Db::sqlite();
    db.inbox().await;
    db.fill(20_000, &[("state", "'succeeded'")]).await;
    // Only a statement that reads the whole table takes this many steps, and it is then held up.
    let ((release, released), stuck) = (watch::channel(()), Arc::new(AtomicUsize::new(0)));
    let counter = stuck.clone();
    let pool = SqlitePoolOptions::new().after_connect(move |conn, _| {
        let (released, counter) = (released.clone(), counter.clone());
        Box::pin(async move {
            conn.lock_handle()
                .await?
                .set_progress_handler(100_000, move || {
                    counter.fetch_add(1, Relaxed);
                    while released.has_changed().is_ok() {
                        std::thread::sleep(ms(5));
                    }
                    true
                });
            Ok(())
        })
    });
    let inbox = Inbox::connect_pool(pool.connect(&db.url).await.unwrap())
        .await
        .unwrap();
    store_beside_slow_reads(&inbox, async || stuck.load(Relaxed) >= 5).await;
    drop(release);
    assert_eq!(
        inbox
            .list(&Filter::new().subject("19"), 9)
            .await
            .unwrap()
            .len(),
        1
    );
}
