//! `once` and `complete_in`.

use std::future::pending;

use serde_json::Value;
use sqlx::AssertSqlSafe;
use tokio::sync::mpsc;
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{
    Enqueued, ErrorKind, Filter, Inbox, Job, JobError, Origin, State, Worker,
};
use tower_webhook::testing;

use crate::database::{Db, Pool};
use crate::support::*;

on_both_databases!(
    one_fact_in_many_events_is_booked_once,
    a_rollback_undoes_the_mark_and_the_completion,
    success_without_the_commit_is_a_failure,
    a_job_is_completed_only_once,
    a_failure_after_the_commit_changes_nothing,
    the_old_owner_cannot_complete,
    another_database_is_refused,
    a_test_job_needs_no_worker,
);

async fn one_fact_in_many_events_is_booked_once(db: Db) {
    let (inbox, pool) = (db.inbox().await, db.pool.clone());
    db.execute(LEDGER).await;
    let scopes = [Scope::new("acme"), Scope::new("acme").with_account("other")];
    let events = (0..3).flat_map(|time| {
        scopes
            .clone()
            .map(|scope| event_in(scope, order(77, "paid", time)))
    });
    inbox.enqueue_all(events).await.unwrap();
    let worker = inbox
        .worker()
        .on("acme", move |job| book(job, pool.clone()));
    assert_eq!(
        (
            worker.drain().await.unwrap(),
            count(&inbox, State::Done).await
        ),
        (6, 6)
    );
    assert_eq!(
        db.number("SELECT count(*) FROM ledger").await,
        2,
        "once for each merchant"
    );

    assert_eq!(
        inbox
            .retry_including_done(&Filter::new())
            .await
            .unwrap()
            .count(),
        6
    );
    assert_eq!(worker.drain().await.unwrap(), 6);
    assert_eq!(inbox.purge(&Filter::new()).await.unwrap().count(), 6);
    add(&inbox, order(77, "paid", 9)).await;
    assert_eq!(
        (
            worker.drain().await.unwrap(),
            db.number("SELECT count(*) FROM ledger").await
        ),
        (1, 2)
    );
}

async fn a_rollback_undoes_the_mark_and_the_completion(db: Db) {
    let (inbox, pool, firsts) = (db.inbox().await, db.pool.clone(), Log::new());
    let id = add(&inbox, order(1, "paid", 0)).await;
    let log = firsts.clone();
    let worker = inbox
        .worker()
        .backoff(ms(0), ms(0))
        .on("acme", move |job: Job<Value>| {
            let (pool, log) = (pool.clone(), log.clone());
            async move {
                with_pool!(pool, |pool| {
                    let mut tx = pool.begin().await?;
                    job.complete_in(&mut tx).await?;
                    log.push((
                        job.once(&mut tx, "a\0").await?,
                        job.once(&mut tx, "a\0").await?,
                    ));
                    if job.attempt() == 1 {
                        Err("before the commit".into())
                    } else {
                        Ok(tx.commit().await?)
                    }
                })
            }
        });
    assert_eq!(worker.drain().await.unwrap(), 2);
    assert_eq!(
        (firsts.get(), record(&inbox, id).await.state()),
        (vec![(true, false); 2], State::Done)
    );
}

async fn success_without_the_commit_is_a_failure(db: Db) {
    let (inbox, pool) = (db.inbox().await, db.pool.clone());
    let id = add(&inbox, order(1, "paid", 0)).await;
    let worker = inbox.worker().on("acme", move |job: Job<Value>| {
        let pool = pool.clone();
        async move {
            with_pool!(pool, |pool| Ok(job
                .complete_in(&mut pool.begin().await?)
                .await?))
        }
    });
    worker.drain().await.unwrap();
    let record = record(&inbox, id).await;
    assert_eq!(record.state(), State::Waiting);
    assert!(record.last_error().unwrap().contains("did not commit"));
}

async fn a_job_is_completed_only_once(db: Db) {
    let inbox = db.inbox().await;
    add(&inbox, order(1, "paid", 0)).await;
    let job = orphan(&inbox).await;
    with_pool!(db.pool, |pool| {
        let mut tx = pool.begin().await.unwrap();
        job.complete_in(&mut tx).await.unwrap();
        tx.commit().await.unwrap();
        assert_eq!(
            job.complete_in(&mut pool.begin().await.unwrap())
                .await
                .unwrap_err()
                .kind(),
            ErrorKind::LeaseLost
        );
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_job_left_locked_holds_up_no_delivery_and_no_other_job() {
    let db = Db::postgres().await;
    let (inbox, Pool::Postgres(pool)) = (db.inbox().await, db.pool.clone()) else {
        unreachable!()
    };
    let id = add(&inbox, order("stuck", "paid", 0)).await;
    let (sender, mut transactions) = mpsc::unbounded_channel();
    let worker = run(inbox.worker().on("acme", move |job: Job<Value>| {
        let (pool, sender) = (pool.clone(), sender.clone());
        async move {
            if subject(&job) != "stuck" {
                return Ok(());
            }
            let mut tx = pool.begin().await?;
            job.complete_in(&mut tx).await?;
            sender.send(tx).unwrap();
            Err(JobError::permanent("gave up"))
        }
    }));
    let open = transactions.recv().await.unwrap();
    assert_eq!(
        inbox
            .enqueue(event(order("stuck", "paid", 0)))
            .await
            .unwrap(),
        Enqueued::Duplicate
    );
    for done in 1..=2 {
        add(&inbox, order(done, "paid", 0)).await;
        eventually(async || count(&inbox, State::Done).await == done).await;
    }
    open.rollback().await.unwrap();
    eventually(async || record(&inbox, id).await.state() == State::Dead).await;
    worker.stop().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_worker_that_vanishes_inside_its_transaction_loses_the_job() {
    let db = Db::postgres().await;
    let (inbox, Pool::Postgres(pool)) = (db.inbox().await, db.pool.clone()) else {
        unreachable!()
    };
    db.execute(LEDGER).await;
    add(&inbox, order(1, "paid", 0)).await;
    let job = orphan_of(inbox.worker().timeout(ms(1000))).await;
    // A stall between the two calls ends the transaction too soon. That leaves nothing behind, so
    // it is begun anew.
    let mut never_ended = None;
    eventually(async || {
        let mut tx = pool.begin().await.unwrap();
        let is_first = matches!(job.once(&mut tx, "credit:1").await, Ok(true));
        if is_first && job.complete_in(&mut tx).await.is_ok() {
            never_ended = Some(tx);
        }
        never_ended.is_some()
    })
    .await;

    let pool = db.pool.clone();
    let worker = run(inbox
        .worker()
        .backoff(ms(0), ms(0))
        .on("acme", move |job| book(job, pool.clone())));
    eventually(async || db.texts("SELECT entry FROM ledger").await == ["1"]).await;
    assert!(never_ended.unwrap().commit().await.is_err());
    worker.stop().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn the_limit_on_an_idle_transaction_is_only_ever_lowered() {
    const SETTING: &str = "idle_in_transaction_session_timeout";
    let db = Db::postgres().await;
    let (inbox, Pool::Postgres(pool)) = (db.inbox().await, db.pool.clone()) else {
        unreachable!()
    };
    add(&inbox, order(1, "paid", 0)).await;
    let job = orphan_of(inbox.worker().timeout(ms(89_700))).await;
    for (before, after) in [
        ("0", "90s"),
        ("1d", "90s"),
        ("2h", "90s"),
        ("1min", "1min"),
        ("9500ms", "9500ms"),
    ] {
        let mut tx = pool
            .begin_with(AssertSqlSafe(format!(
                "BEGIN; SET LOCAL {SETTING} = '{before}'"
            )))
            .await
            .unwrap();
        job.complete_in(&mut tx).await.unwrap();
        let setting = sqlx::query_scalar::<_, String>("SELECT current_setting($1)").bind(SETTING);
        assert_eq!(setting.fetch_one(&mut *tx).await.unwrap(), after);
    }
}

#[tokio::test]
async fn nothing_is_marked_after_sqlite_has_rolled_back_by_itself() {
    let db = Db::sqlite();
    let (inbox, Pool::Sqlite(pool)) = (db.inbox().await, db.pool.clone()) else {
        unreachable!()
    };
    db.execute(LEDGER).await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    let job = orphan(&inbox).await;
    let mut tx = pool.begin().await.unwrap();
    sqlx::query("INSERT OR ROLLBACK INTO ledger VALUES (NULL)")
        .execute(&mut *tx)
        .await
        .unwrap_err();
    for error in [
        job.once(&mut tx, "credit:1").await.unwrap_err(),
        job.complete_in(&mut tx).await.unwrap_err(),
    ] {
        assert!(
            error.to_string().contains("rolled the transaction back"),
            "{error}"
        );
    }
    drop(tx);
    assert_eq!(record(&inbox, id).await.state(), State::Running);
    book(job, db.pool.clone()).await.unwrap();
    assert_eq!(db.texts("SELECT entry FROM ledger").await, ["1"]);
}

async fn a_failure_after_the_commit_changes_nothing(db: Db) {
    let (inbox, pool) = (db.inbox().await, db.pool.clone());
    db.execute(LEDGER).await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    let worker = inbox.worker().on("acme", move |job| {
        let booked = book(job, pool.clone());
        async { booked.await.and(Err(JobError::permanent("too late"))) }
    });
    assert_eq!(
        (
            worker.drain().await.unwrap(),
            record(&inbox, id).await.state()
        ),
        (1, State::Done)
    );
}

/// Gets a running job out of a worker that then dies, so that nothing renews its lease.
async fn orphan(inbox: &Inbox) -> Job<Value> {
    orphan_of(inbox.worker()).await
}

async fn orphan_of(worker: Worker) -> Job<Value> {
    let (sender, mut jobs) = mpsc::unbounded_channel();
    let worker = run(worker.lease(ms(300)).on("acme", move |job| {
        sender.send(job).unwrap();
        pending()
    }));
    let job = jobs.recv().await.unwrap();
    worker.task.abort();
    job
}

async fn errors_in(db: &Db, job: &Job<Value>) -> [ErrorKind; 2] {
    with_pool!(db.pool, |pool| {
        let once = job
            .once(&mut pool.begin().await.unwrap(), "credit:1")
            .await
            .unwrap_err();
        [
            once.kind(),
            job.complete_in(&mut pool.begin().await.unwrap())
                .await
                .unwrap_err()
                .kind(),
        ]
    })
}

async fn the_old_owner_cannot_complete(db: Db) {
    let inbox = db.inbox().await;
    db.execute(LEDGER).await;
    add(&inbox, order(1, "paid", 0)).await;
    let (old, new) = (orphan(&inbox).await, orphan(&inbox).await);
    assert_eq!((old.attempt(), new.attempt()), (1, 2));
    assert_eq!(errors_in(&db, &old).await, [ErrorKind::LeaseLost; 2]);
    book(new, db.pool.clone()).await.unwrap();
    assert_eq!(errors_in(&db, &old).await, [ErrorKind::LeaseLost; 2]);
    assert_eq!(db.texts("SELECT entry FROM ledger").await, ["1"]);
}

async fn another_database_is_refused(db: Db) {
    let inbox = db.inbox().await;
    add(&inbox, order(1, "paid", 0)).await;
    let job = orphan(&inbox).await;

    let other = db.another().await;
    assert_eq!(
        errors_in(&other, &job).await,
        [ErrorKind::WrongDatabase; 2],
        "with no tables"
    );
    let other_inbox = other.inbox().await;
    add(&other_inbox, order(1, "paid", 0)).await;
    assert_eq!(orphan(&other_inbox).await.id(), job.id());
    assert_eq!(
        errors_in(&other, &job).await,
        [ErrorKind::WrongDatabase; 2],
        "with a job of the same id"
    );
    assert_eq!(
        errors_in(&Db::sqlite(), &job).await,
        [ErrorKind::WrongDatabase; 2]
    );
}

async fn a_test_job_needs_no_worker(db: Db) {
    db.inbox().await;
    db.execute(LEDGER).await;
    let job = || testing::job(&acme(), order(1, "paid", 0));
    for _ in 0..2 {
        book(job().build().unwrap(), db.pool.clone()).await.unwrap();
    }
    assert_eq!(db.texts("SELECT entry FROM ledger").await, ["1"]);
    let late: Job<Value> = job()
        .stale()
        .attempt(3)
        .origin(Origin::Poll)
        .build()
        .unwrap();
    assert_eq!(
        (late.is_stale(), late.attempt(), late.origin()),
        (true, 3, Origin::Poll)
    );
    let kind = "application/x-www-form-urlencoded".parse().unwrap();
    let form: Job<Value> = testing::job(&acme(), "order=7")
        .header(http::header::CONTENT_TYPE, kind)
        .build()
        .unwrap();
    assert_eq!(subject(&form), "7");
    assert!(job().build::<Vec<u8>>().is_err());
    assert_eq!(late.into_event()["order"], "1");
    let failures = [JobError::permanent("no"), "no".into()];
    assert_eq!(
        failures.each_ref().map(JobError::is_permanent),
        [true, false]
    );
    assert_eq!(
        failures.map(|failure| failure.into_inner().to_string()),
        ["no"; 2]
    );
}
