//! `once`, `movements`, `complete_in`, `watch_in` and `expect_in` in tokio-postgres's transactions.

use serde_json::Value;
use tokio_postgres::{Client, GenericClient, NoTls};
use tower::BoxError;
use tower_webhook::delivery::{Scope, Subject};
use tower_webhook::inbox::{ErrorKind, Filter, Job, JobError, PostgresTransaction, State, Watch};

use crate::database::Db;
use crate::support::*;

struct Adapted<'a, C>(&'a C);

impl<C: GenericClient + Sync> PostgresTransaction for Adapted<'_, C> {
    async fn execute(&mut self, sql: &str) -> Result<(), BoxError> {
        Ok(self.0.batch_execute(sql).await?)
    }

    async fn query(&mut self, sql: &str, parameter: &str) -> Result<String, BoxError> {
        Ok(self
            .0
            .query_one(sql, &[&parameter])
            .await?
            .try_get("result")?)
    }
}

async fn connect(url: &str) -> Client {
    let (client, connection) = tokio_postgres::connect(
        &url.replace("options[search_path]=", "options=-csearch_path%3D"),
        NoTls,
    )
    .await
    .unwrap();
    tokio::spawn(connection);
    client
}

/// Rolls its first attempt back.
async fn settle(job: Job<Value>, url: String) -> Result<(), JobError> {
    let mut client = connect(&url).await;
    let tx = client.transaction().await?;
    if job
        .once(&mut Adapted(&tx), &format!("credit:{}", subject(&job)))
        .await?
    {
        tx.execute("INSERT INTO ledger VALUES ($1)", &[&subject(&job)])
            .await?;
    }
    job.complete_in(&mut Adapted(&tx)).await?;
    assert_eq!(
        tx.query_one("SHOW idle_in_transaction_session_timeout", &[])
            .await?
            .get::<_, &str>(0),
        "90s"
    );
    Ok(if job.attempt() == 1 {
        tx.rollback().await
    } else {
        tx.commit().await
    }?)
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_fact_is_booked_once_whichever_driver_marked_it() {
    let db = Db::postgres().await;
    let (inbox, pool) = (db.inbox().await, db.pool.clone());
    db.execute(LEDGER).await;
    let adapted = [inbox.worker(), inbox.consumer("named")].map(|worker| {
        let url = db.url.clone();
        worker
            .backoff(ms(0), ms(0))
            .on("acme", move |job| settle(job, url.clone()))
    });
    add(&inbox, order("by sqlx", "pending", 0)).await;
    inbox
        .worker()
        .on("acme", move |job| book(job, pool.clone()))
        .drain()
        .await
        .unwrap();
    adapted[1].subscribe().await.unwrap();
    for (id, status) in [
        ("by sqlx", "paid"),
        ("adapted", "pending"),
        ("adapted", "paid"),
    ] {
        add(&inbox, order(id, status, 0)).await;
    }
    for worker in adapted {
        assert_eq!(worker.drain().await.unwrap(), 6);
    }
    assert_eq!(
        db.texts("SELECT entry FROM ledger ORDER BY 1").await,
        ["adapted", "adapted", "by sqlx", "by sqlx"]
    );
    assert_eq!(count(&inbox, State::Done).await, 4 + 3);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn it_refuses_no_transaction_another_database_and_a_lost_lease() {
    let (db, jobs) = (
        Db::postgres().await,
        std::sync::Arc::new(std::sync::Mutex::new(Vec::new())),
    );
    let (inbox, other, empty, kept) = (
        db.inbox().await,
        db.another().await,
        db.another().await,
        jobs.clone(),
    );
    other.inbox().await;
    add(&inbox, order(1, "paid", 0)).await;
    let keep = move |job: Job<Value>| {
        kept.lock().unwrap().push(job);
        async { Err(JobError::permanent("the lease is given up")) }
    };
    inbox.worker().on("acme", keep).drain().await.unwrap();
    let job = jobs.lock().unwrap().remove(0);

    let outside = job
        .once(&mut Adapted(&connect(&db.url).await), "credit")
        .await
        .unwrap_err();
    assert!(
        outside.to_string().contains("transaction block"),
        "{outside}"
    );
    for (db, kind) in [
        (&db, ErrorKind::LeaseLost),
        (&other, ErrorKind::WrongDatabase),
        (&empty, ErrorKind::WrongDatabase),
    ] {
        let mut client = connect(&db.url).await;
        assert_eq!(
            job.once(&mut Adapted(&client.transaction().await.unwrap()), "credit")
                .await
                .unwrap_err()
                .kind(),
            kind
        );
        assert_eq!(
            job.complete_in(&mut Adapted(&client.transaction().await.unwrap()))
                .await
                .unwrap_err()
                .kind(),
            kind
        );
    }
    assert_eq!(db.number("SELECT count(*) FROM webhook_once").await, 0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_watch_exists_only_if_its_transaction_commits() {
    let db = Db::postgres().await;
    let (inbox, mut client) = (db.inbox().await, connect(&db.url).await);
    let awkward = "\"},NULL\\ '; é";
    for (id, commits) in [("rolled back", false), (awkward, true)] {
        let (tx, watch) = (
            client.transaction().await.unwrap(),
            Watch::new(Scope::new("acme"), Subject::new("order", id)),
        );
        inbox
            .watch_in(&mut Adapted(&tx), watch.with_context(&b"\0\xff"[..]))
            .await
            .unwrap();
        if commits {
            tx.commit().await
        } else {
            tx.rollback().await
        }
        .unwrap();
    }
    let [watch] = &inbox.watches(&Filter::new(), 9).await.unwrap()[..] else {
        panic!()
    };
    assert_eq!(
        (watch.subject().id(), &watch.context().unwrap()[..]),
        (awkward, &b"\0\xff"[..])
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn an_order_is_expected_and_its_movement_booked_once() {
    use tower_webhook::payments::{Expected, PaymentChange};
    use tower_webhook::testing::{Sender, Story};

    let (db, money) = (Db::postgres().await, "25 USD".parse().unwrap());
    let (inbox, url, mut client) = (db.inbox().await, db.url.clone(), connect(&db.url).await);
    db.execute(LEDGER).await;
    let tx = client.transaction().await.unwrap();
    inbox
        .expect_in(
            &mut Adapted(&tx),
            Expected::charge(Scope::new("stripe"), "order-77", money),
        )
        .await
        .unwrap();
    tx.commit().await.unwrap();
    let sender = Sender::new(tower_webhook::providers::stripe::PRESET).unwrap();
    for draft in sender
        .story(Story::Paid)
        .reference("order-77")
        .amount(money)
        .drafts()
        .unwrap()
    {
        inbox
            .enqueue((&sender.provider().verify(&draft.sign("/").unwrap()).unwrap()).into())
            .await
            .unwrap();
    }

    let ledger =
        inbox
            .consumer("ledger")
            .from_the_beginning()
            .on_payment(move |job: Job<PaymentChange>| {
                let url = url.clone();
                async move {
                    let mut client = connect(&url).await;
                    let tx = client.transaction().await?;
                    let movements = job.movements(&mut Adapted(&tx)).await?;
                    for movement in movements {
                        let entry = format!("{} {}", movement.money(), job.event().fulfil());
                        tx.execute("INSERT INTO ledger VALUES ($1)", &[&entry])
                            .await?;
                    }
                    Ok(tx.commit().await?)
                }
            });
    ledger.drain().await.unwrap();
    inbox
        .retry_including_done(&Filter::new().consumer("ledger"))
        .await
        .unwrap();
    assert!(ledger.drain().await.unwrap() > 0);
    assert_eq!(
        db.texts("SELECT entry FROM ledger").await,
        ["25.00 USD true"]
    );
}
