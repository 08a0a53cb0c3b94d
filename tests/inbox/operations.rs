//! Finding, retrying, erasing and counting.

use std::time::Duration;

use serde_json::Value;
use tower_webhook::Timestamp;
use tower_webhook::dedupe::{Claim, Owner, Store};
use tower_webhook::delivery::{Environment, EventKey, Scope};
use tower_webhook::inbox::{Changed, Enqueued, Filter, Inbox, Job, JobError, Origin, State};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    finds_events_by_each_field,
    pages_are_newest_first_and_miss_nothing,
    retry_takes_dead_parked_and_backing_off_jobs,
    retry_gives_a_fresh_allowance,
    redact_and_purge_skip_unfinished_events,
    purge_works_through_many_batches,
    a_long_retry_goes_oldest_first,
    an_erasure_finds_text_in_an_error,
    a_dismissed_job_is_finished_but_makes_nothing_stale,
    keys_go_only_when_the_user_says_so,
    stats_count_and_notice_silence,
    a_sandbox_does_not_hide_the_silence_of_production,
    purge_leaves_rows_that_refer_to_an_event,
);

const HOUR: Duration = Duration::from_secs(3600);

fn numbers(result: Result<Changed, tower_webhook::inbox::Error>) -> (u64, u64) {
    result
        .map(|changed| (changed.count(), changed.skipped()))
        .unwrap()
}

async fn subjects(inbox: &Inbox, filter: Filter) -> Vec<String> {
    let records = inbox.list(&filter, 100).await.unwrap();
    records
        .iter()
        .map(|record| record.identity().subject().unwrap().id().to_owned())
        .collect()
}

/// Leaves one job each done, dead, parked, backing off and due.
async fn one_of_each(db: &Db) -> Inbox {
    #[derive(serde::Deserialize)]
    struct Order {
        status: String,
    }

    let inbox = db.inbox().await;
    inbox
        .enqueue_all(["done", "dead", "backing off"].map(|name| event(order(name, name, 0))))
        .await
        .unwrap();
    add(&inbox, r#"{"order":"parked"}"#.to_owned()).await;
    let worker = inbox
        .worker()
        .on("acme", async |job: Job<Order>| match &*job.event().status {
            "done" if job.attempt() == 1 => {
                Err(JobError::retry_in(ms(0), "ada@example.com bounced"))
            }
            "done" => Ok(()),
            "dead" => Err(JobError::permanent("no")),
            _ => Err(JobError::retry_in(HOUR, "later")),
        });
    worker.drain().await.unwrap();
    add(&inbox, order("due", "due", 0)).await;
    inbox
}

async fn finds_events_by_each_field(db: Db) {
    let inbox = db.inbox().await;
    let old = add(&inbox, order("old", "100%", 0)).await;
    inbox.worker().on("acme", succeed).drain().await.unwrap();
    db.age(2 * 3600).await;
    let scope = Scope::new("other")
        .with_environment(Environment::Sandbox)
        .with_account("m");
    inbox
        .enqueue(event_in(scope, order("new", "paid", 0)).with_origin(Origin::Backfill))
        .await
        .unwrap();

    let (any, an_hour_ago) = (Filter::new, Timestamp::now().checked_sub(HOUR).unwrap());
    for filter in [
        any().id(old),
        any().account(""),
        any().state(State::Done),
        any().until(an_hour_ago),
        any().contains("%"),
    ] {
        assert_eq!(subjects(&inbox, filter).await, ["old"]);
    }
    for filter in [
        any().provider("other"),
        any().environment(Environment::Sandbox),
        any().account("m").event("paid"),
        any().subject("new"),
        any().origin(Origin::Backfill),
        any().since(an_hour_ago),
        any().contains(r#":"paid""#),
    ] {
        assert_eq!(subjects(&inbox, filter).await, ["new"]);
    }
    for filter in [
        any().subject("' OR ''='"),
        any().contains("\0"),
        any().contains(""),
        any().id(old).provider("other"),
    ] {
        assert!(subjects(&inbox, filter).await.is_empty());
    }
    assert!(
        inbox.get(999.into()).await.unwrap().is_none()
            && inbox.payload(999.into()).await.unwrap().is_none()
    );
}

async fn pages_are_newest_first_and_miss_nothing(db: Db) {
    let inbox = db.inbox().await;
    inbox
        .enqueue_all((0..25).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    let (mut filter, mut found) = (Filter::new(), Vec::<i32>::new());
    while let page @ [.., last] = &inbox.list(&filter, 10).await.unwrap()[..] {
        found.extend(page.iter().map(|record| {
            record
                .identity()
                .subject()
                .unwrap()
                .id()
                .parse::<i32>()
                .unwrap()
        }));
        filter = filter.before(last.id());
        add(&inbox, order(100 + found.len(), "paid", 0)).await;
    }
    assert_eq!(found, (0..25).rev().collect::<Vec<_>>());
}

async fn retry_takes_dead_parked_and_backing_off_jobs(db: Db) {
    let inbox = one_of_each(&db).await;
    let worker = inbox.worker().on("acme", succeed);
    assert_eq!(
        numbers(inbox.retry(&Filter::new().subject("done")).await),
        (0, 1)
    );
    assert_eq!(numbers(inbox.retry(&Filter::new()).await), (3, 2));
    assert_eq!(worker.drain().await.unwrap(), 4);

    assert_eq!(
        numbers(inbox.purge(&Filter::new().subject("dead")).await),
        (1, 0)
    );
    assert_eq!(
        numbers(inbox.retry_including_done(&Filter::new()).await),
        (4, 1),
        "not without a body"
    );
    assert_eq!(worker.drain().await.unwrap(), 4);
}

async fn retry_gives_a_fresh_allowance(db: Db) {
    let inbox = db.inbox().await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    let worker = inbox
        .worker()
        .max_attempts(3)
        .backoff(ms(0), ms(0))
        .on("acme", async |_: Job<Value>| Err("no".into()));
    assert_eq!(worker.drain().await.unwrap(), 3);
    assert_eq!(numbers(inbox.retry(&Filter::new().id(id)).await), (1, 0));
    assert_eq!(
        (
            worker.drain().await.unwrap(),
            record(&inbox, id).await.attempts()
        ),
        (3, 6)
    );
}

async fn redact_and_purge_skip_unfinished_events(db: Db) {
    let inbox = one_of_each(&db).await;
    let done = inbox.list(&Filter::new().subject("done"), 1).await.unwrap()[0].id();
    assert_eq!(numbers(inbox.purge(&Filter::new()).await), (1, 4));
    assert_eq!(numbers(inbox.purge(&Filter::new()).await), (0, 4));
    assert!(record(&inbox, done).await.last_error().is_some());
    assert_eq!(numbers(inbox.redact(&Filter::new()).await), (1, 4));
    assert!(record(&inbox, done).await.last_error().is_none());
    for record in all(&inbox).await {
        assert_eq!(
            inbox.payload(record.id()).await.unwrap().is_none(),
            record.id() == done
        );
    }

    assert_eq!(numbers(inbox.dismiss(&Filter::new()).await), (2, 3));
    assert_eq!(
        numbers(inbox.redact(&Filter::new().contains("dead")).await),
        (1, 0)
    );
    assert_eq!(
        subjects(&inbox, Filter::new().contains("order")).await,
        ["due", "parked", "backing off"]
    );
    assert_eq!(
        inbox
            .enqueue(event(order("dead", "dead", 0)))
            .await
            .unwrap(),
        Enqueued::Duplicate
    );
}

async fn a_long_retry_goes_oldest_first(db: Db) {
    let inbox = subscribed(db.inbox().await).await;
    inbox
        .enqueue_all((0..300).map(|time| event(order(1, "paid", time))))
        .await
        .unwrap();
    db.execute("UPDATE webhook_jobs SET state = 'dead', place = NULL, last_error = ''")
        .await;
    assert_eq!(numbers(inbox.retry(&Filter::new()).await), (300, 0));
    assert_eq!(
        db.number("SELECT event_id FROM webhook_jobs ORDER BY due_at, event_id LIMIT 1")
            .await,
        1
    );
}

async fn an_erasure_finds_text_in_an_error(db: Db) {
    let inbox = db.inbox().await;
    add(&inbox, order(1, "paid", 0)).await;
    inbox
        .worker()
        .on("acme", async |_: Job<Value>| {
            Err(JobError::permanent("no Zoë here"))
        })
        .drain()
        .await
        .unwrap();
    inbox.dismiss(&Filter::new()).await.unwrap();
    inbox.purge(&Filter::new()).await.unwrap();
    assert_eq!(
        numbers(inbox.redact(&Filter::new().contains("Zoë")).await),
        (1, 0)
    );
}

async fn purge_works_through_many_batches(db: Db) {
    let inbox = db.inbox().await;
    inbox
        .enqueue_all((0..700).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    db.age(48 * 3600).await;
    add(&inbox, order("recent", "paid", 0)).await;
    inbox
        .worker()
        .concurrency(100)
        .on("acme", succeed)
        .drain()
        .await
        .unwrap();
    let old = Filter::new().until(Timestamp::now().checked_sub(24 * HOUR).unwrap());
    assert_eq!(numbers(inbox.purge(&old).await), (700, 0));
    assert_eq!(
        subjects(&inbox, Filter::new().contains("paid")).await,
        ["recent"]
    );
}

async fn a_dismissed_job_is_finished_but_makes_nothing_stale(db: Db) {
    let (inbox, stale) = (one_of_each(&db).await, Log::new());
    assert_eq!(
        numbers(inbox.dismiss(&Filter::new().state(State::Dead)).await),
        (1, 0)
    );
    assert_eq!(
        subjects(&inbox, Filter::new().state(State::Dismissed)).await,
        ["dead"]
    );
    add(&inbox, order("dead", "older", -5)).await;
    inbox
        .worker()
        .on("acme", noting(&stale, Job::is_stale))
        .drain()
        .await
        .unwrap();
    assert_eq!(stale.get(), [false, false]);
}

async fn keys_go_only_when_the_user_says_so(db: Db) {
    let (inbox, pool) = (db.inbox().await, db.pool.clone());
    db.execute(LEDGER).await;
    let (store, worker) = (
        inbox.dedupe_store(),
        inbox
            .worker()
            .on("acme", move |job| book(job, pool.clone())),
    );
    for (name, age) in [(1, 48 * 3600), (2, 0)] {
        add(&inbox, order(name, "paid", 0)).await;
        worker.drain().await.unwrap();
        inbox
            .enqueue(event_in(Scope::new("unhandled"), order(name, "paid", 0)))
            .await
            .unwrap();
        store
            .complete(EventKey::from_bytes([name; 32]), ms(1))
            .await
            .unwrap();
        db.age(age).await;
    }
    assert_eq!(
        numbers(
            inbox
                .insecure_forget(Timestamp::now().checked_sub(HOUR).unwrap())
                .await
        ),
        (2, 1)
    );

    for (name, claim) in [(1, Claim::Granted), (2, Claim::Seen)] {
        assert_eq!(
            store
                .claim(EventKey::from_bytes([name; 32]), Owner::random(), HOUR)
                .await
                .unwrap(),
            claim
        );
        inbox.enqueue(event(order(name, "paid", 0))).await.unwrap();
    }
    assert_eq!(worker.drain().await.unwrap(), 1);
    assert_eq!(
        db.texts("SELECT entry FROM ledger ORDER BY 1").await,
        ["1", "2"],
        "the `once` marks stay"
    );
}

async fn stats_count_and_notice_silence(db: Db) {
    let inbox = one_of_each(&db).await;
    let stats = async || {
        inbox
            .stats()
            .await
            .unwrap()
            .provider("acme")
            .unwrap()
            .clone()
    };
    let acme_stats = stats().await;
    assert_eq!(
        State::ALL
            .iter()
            .map(|state| acme_stats.jobs(*state))
            .collect::<Vec<_>>(),
        [2, 0, 1, 1, 1, 0, 0]
    );
    assert_eq!(
        acme_stats.silence(),
        None,
        "enqueued events are not the provider speaking"
    );

    assert_eq!(
        Server::storing(&inbox, acme())
            .await
            .send(order("done", "done", 0))
            .await,
        200
    );
    assert!(
        stats().await.silence().unwrap() < HOUR / 60,
        "a duplicate is"
    );
    db.age(1800).await;
    let later = stats().await;
    for time in [later.silence(), later.oldest_waiting(), later.lag()] {
        assert_eq!(time.unwrap().as_secs() / 60, 30);
    }
    inbox.worker().on("acme", succeed).drain().await.unwrap();
    let drained = stats().await;
    assert_eq!(
        (drained.lag(), drained.oldest_waiting().is_some()),
        (None, true)
    );
}

async fn a_sandbox_does_not_hide_the_silence_of_production(db: Db) {
    let minutes_after = async |provider| {
        let inbox = db.inbox().await;
        db.age(1800).await;
        assert_eq!(
            Server::storing(&inbox, provider).await.send("{}").await,
            200
        );
        inbox
            .stats()
            .await
            .unwrap()
            .provider("acme")
            .unwrap()
            .silence()
            .unwrap()
            .as_secs()
            / 60
    };
    let sandbox = || acme().environment(Environment::Sandbox);
    assert_eq!(minutes_after(sandbox()).await, 0);
    assert_eq!(minutes_after(acme()).await, 0);
    assert_eq!(minutes_after(sandbox()).await, 30);
    assert_eq!(minutes_after(acme().account("other")).await, 0);
}

async fn store_and_finish(inbox: &Inbox, orders: std::ops::Range<u32>) {
    inbox
        .enqueue_all(orders.map(|id| event(order(id, "paid", 0) + &" ".repeat(900))))
        .await
        .unwrap();
    inbox
        .worker()
        .concurrency(300)
        .on("acme", succeed)
        .drain()
        .await
        .unwrap();
}

#[tokio::test]
async fn purge_makes_room_in_a_sqlite_file() {
    let db = Db::sqlite();
    let inbox = db.inbox().await;
    db.execute("CREATE TABLE older_webhook_events (id INTEGER)")
        .await;
    store_and_finish(&inbox, 0..300).await;
    let rows = async || {
        let row = |job: &tower_webhook::inbox::Record| {
            (
                job.id(),
                job.event_key(),
                format!("{:?}", job.identity()),
                job.state(),
                job.finished_at(),
            )
        };
        all(&inbox).await.iter().map(row).collect::<Vec<_>>()
    };
    let (pages, before) = (db.number("PRAGMA page_count").await, rows().await);
    assert_eq!(numbers(inbox.purge(&Filter::new()).await), (300, 0));
    assert_eq!(rows().await, before);
    store_and_finish(&inbox, 300..600).await;
    assert!(
        db.number("PRAGMA page_count").await < pages * 14 / 10,
        "it had {pages}"
    );
}

#[tokio::test]
async fn purge_sets_off_nothing_that_was_added_to_the_sqlite_table() {
    for addition in [
        "CREATE TRIGGER kept BEFORE DELETE ON WEBHOOK_EVENTS BEGIN SELECT RAISE(ABORT, 'no'); END",
        "ALTER TABLE webhook_events ADD size AS (length(body))",
        "ALTER TABLE webhook_events ADD parent REFERENCES webhook_events ON DELETE CASCADE; UPDATE webhook_events SET parent = 1",
    ] {
        let db = Db::sqlite();
        let inbox = db.inbox().await;
        store_and_finish(&inbox, 0..3).await;
        add(&inbox, order("waiting", "paid", 0)).await;
        db.execute(addition).await;
        assert_eq!(
            (
                numbers(inbox.purge(&Filter::new()).await),
                all(&inbox).await.len()
            ),
            ((3, 1), 4),
            "{addition}"
        );
    }
}

async fn purge_leaves_rows_that_refer_to_an_event(db: Db) {
    let inbox = db.inbox().await;
    store_and_finish(&inbox, 0..3).await;
    db.execute(
        "CREATE TABLE booked (event BIGINT REFERENCES webhook_events (id) ON DELETE CASCADE)",
    )
    .await;
    db.execute("INSERT INTO booked SELECT id FROM webhook_events")
        .await;
    assert_eq!(numbers(inbox.purge(&Filter::new()).await), (3, 0));
    assert_eq!(db.number("SELECT count(*) FROM booked").await, 3);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn postgres_keeps_no_sample_of_what_can_be_erased() {
    let db = Db::postgres().await;
    one_of_each(&db).await;
    db.execute("ANALYZE webhook_events, webhook_jobs, webhook_results")
        .await;
    let sampled = db
        .texts("SELECT attname::text FROM pg_stats WHERE schemaname = current_schema()")
        .await;
    assert_eq!(
        ["state", "body", "headers", "last_error"].map(|name| sampled.contains(&name.into())),
        [true, false, false, false]
    );
}
