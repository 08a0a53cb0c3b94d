//! Replicas and transactions that are in each other's way, on PostgreSQL.

use futures_util::future::join_all;
use serde_json::Value;
use sqlx::{PgPool, Postgres, Transaction};
use tokio::sync::watch;
use tower_webhook::inbox::{Enqueued, Inbox, Job, State};

use crate::database::Db;
use crate::support::*;

/// Holds up whatever runs [`Gate::WAIT`], until it is dropped.
struct Gate(#[expect(dead_code, reason = "it holds the lock")] Transaction<'static, Postgres>);

impl Gate {
    const WAIT: &str = "PERFORM set_config('lock_timeout', '0', true); LOCK gate IN SHARE MODE";

    async fn shut(db: &Db) -> Self {
        db.execute("CREATE TABLE gate ()").await;
        let mut tx = PgPool::connect(&db.url)
            .await
            .unwrap()
            .begin()
            .await
            .unwrap();
        sqlx::raw_sql("LOCK gate").execute(&mut *tx).await.unwrap();
        Self(tx)
    }

    async fn until_one_waits(&self, db: &Db) {
        let waiting =
            "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'gate'::regclass";
        eventually(async || db.number(waiting).await > 0).await;
    }
}

async fn patient(db: &Db) -> Inbox {
    Inbox::builder()
        .commit_timeout(ms(30_000))
        .connect(&db.url)
        .await
        .unwrap()
}

/// Sends the stuck event amid others, and gives its outcome, which comes only after theirs.
async fn send_with_others(inbox: Inbox) -> tokio::task::JoinHandle<Enqueued> {
    let for_stuck = inbox.clone();
    let stuck = tokio::spawn(async move {
        for_stuck
            .enqueue(event(order("stuck", "paid", 0)))
            .await
            .unwrap()
    });
    for round in 0..5 {
        join_all((0..20).map(|id| add(&inbox, order(round * 20 + id, "paid", 0)))).await;
    }
    assert!(!stuck.is_finished());
    stuck
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_replica_frozen_before_its_commit_holds_up_its_own_event_alone() {
    let db = Db::postgres().await;
    let (frozen, healthy, gate) = (
        patient(&db).await,
        patient(&db).await,
        Gate::shut(&db).await,
    );
    db.trigger(
        "AFTER INSERT ON webhook_events FOR EACH ROW WHEN (NEW.subject = 'stuck')",
        Gate::WAIT,
    )
    .await;
    let first = tokio::spawn(async move { add(&frozen, order("stuck", "paid", 0)).await });
    gate.until_one_waits(&db).await;

    let retry = send_with_others(healthy).await;
    drop(gate);
    first.await.unwrap();
    assert_eq!(retry.await.unwrap(), Enqueued::Duplicate);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn so_does_a_writer_that_takes_no_lock_on_its_key() {
    let db = Db::postgres().await;
    let inbox = patient(&db).await;
    add(&inbox, order("stuck", "paid", 0)).await;
    db.execute("CREATE TABLE kept AS SELECT * FROM webhook_events; DELETE FROM webhook_events")
        .await;
    let mut frozen = PgPool::connect(&db.url)
        .await
        .unwrap()
        .begin()
        .await
        .unwrap();
    let insert = "INSERT INTO webhook_events OVERRIDING SYSTEM VALUE SELECT * FROM kept";
    sqlx::raw_sql(insert).execute(&mut *frozen).await.unwrap();

    let retry = send_with_others(inbox).await;
    frozen.rollback().await.unwrap();
    assert!(matches!(retry.await.unwrap(), Enqueued::Stored(_)));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn replicas_that_get_the_same_events_in_other_orders_never_wait_for_each_other() {
    let db = Db::postgres().await;
    let replicas = [patient(&db).await, patient(&db).await, patient(&db).await];
    db.trigger(
        "BEFORE INSERT ON webhook_events FOR EACH ROW",
        "PERFORM pg_sleep(0.001)",
    )
    .await;

    let deliveries = replicas.iter().zip(1..).map(|(inbox, seed)| {
        let mut ids: Vec<_> = (0..100).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut ids);
        inbox.enqueue_all(ids.into_iter().map(|id| event(order(id, "paid", 0))))
    });
    let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND locktype = 'transactionid'
                   AND pid IN (SELECT pid FROM pg_locks WHERE relation = 'webhook_events'::regclass)";
    let outcomes: Vec<_> = tokio::select! {
        outcomes = join_all(deliveries) => outcomes.into_iter().flat_map(Result::unwrap).collect(),
        () = eventually(async || db.number(waiting).await > 0) => panic!("an insert waits for another's row"),
    };
    assert_eq!(
        outcomes
            .iter()
            .filter(|outcome| **outcome == Enqueued::Duplicate)
            .count(),
        200
    );
    let stored = "SELECT count(*) FROM webhook_events";
    assert_eq!(db.number(stored).await, 100);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_slow_claim_delays_no_renewal() {
    let db = Db::postgres().await;
    let (inbox, gate) = (db.inbox().await, Gate::shut(&db).await);
    db.trigger(
        "BEFORE UPDATE ON webhook_jobs FOR EACH ROW WHEN (NEW.line LIKE 'slow%')",
        Gate::WAIT,
    )
    .await;
    let (finish, finished) = watch::channel(());
    let worker = run(inbox
        .worker()
        .lease(ms(400))
        .on("acme", move |_: Job<Value>| {
            let mut finished = finished.clone();
            async move { Ok(_ = finished.changed().await) }
        }));
    let first = add(&inbox, order("first", "paid", 0)).await;
    eventually(async || record(&inbox, first).await.state() == State::Running).await;
    add(&inbox, order("slow", "paid", 0)).await;
    gate.until_one_waits(&db).await;

    let lease = async || {
        db.number("SELECT lease_until FROM webhook_jobs WHERE line LIKE 'first%'")
            .await
    };
    let before = lease().await;
    eventually(async || lease().await > before + 400_000).await;
    // The claim that waits is still the first: none has timed out.
    let waits = "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'gate'::regclass";
    assert_eq!(
        (
            db.number(waits).await,
            record(&inbox, first).await.attempts()
        ),
        (1, 1)
    );
    drop((gate, finish));
    worker.stop().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn under_an_old_snapshot_finished_jobs_are_not_read_again_for_each_claim() {
    let db = Db::postgres().await;
    db.unmetered(async |inbox| drop(subscribed(inbox.clone()).await))
        .await;
    let mut dump = PgPool::connect(&db.url)
        .await
        .unwrap()
        .begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ")
        .await
        .unwrap();
    sqlx::raw_sql("SELECT 1").execute(&mut *dump).await.unwrap();
    db.fill(20_000, &[]).await;
    db.execute_unmetered(
        "UPDATE webhook_jobs SET state = 'running', place = -1, lease_until = event_id",
    )
    .await;
    db.execute_unmetered("DELETE FROM webhook_jobs").await;

    let work_for = async |jobs| {
        let task = async |inbox: &Inbox| {
            let seen = Log::new();
            let worker = run(inbox.worker().on("acme", noting(&seen, |_| ())));
            for id in 1..=jobs {
                add(inbox, order(format!("{jobs}-{id}"), "paid", 0)).await;
                eventually(async || seen.len() == id).await;
            }
            worker.stop().await;
        };
        db.work_of(task).await
    };
    let (one, many) = (work_for(1).await, work_for(40).await);
    assert!(many < 10 * one, "{many} for 40 jobs, {one} for one");
}
