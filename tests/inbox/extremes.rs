//! No setting panics at either end of its range.

use std::time::Duration;

use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::inbox::{Filter, Inbox, Job, JobError, State};
use tower_webhook::providers::afriex;

use crate::database::Db;
use crate::stand_in::{reply, stand_in};
use crate::support::*;

on_both_databases!(
    the_inbox_and_its_worker,
    the_reconciler_and_its_client,
    filters
);

const ENDS: [(Duration, usize, u32); 2] = [
    (Duration::MAX, usize::MAX, u32::MAX),
    (Duration::ZERO, 0, 0),
];

async fn the_inbox_and_its_worker(db: Db) {
    for (time, size, attempts) in ENDS {
        let limited = Inbox::builder()
            .commit_timeout(time)
            .max_pending(size)
            .connect(&db.url)
            .await
            .unwrap();
        let stored = limited.enqueue(event(order(size, "new", 0))).await;
        assert!(stored.is_ok() || time.is_zero());

        let inbox = db.inbox().await;
        let ids = [
            add(&inbox, order(size, "paid", 0)).await,
            add(&inbox, order(size, "failed", 0)).await,
        ];
        let fail = move |job: Job<Value>| async move {
            Err(if job.event()["status"] == "paid" {
                JobError::retry_in(time, "no")
            } else {
                "no".into()
            })
        };
        let worker = inbox
            .worker()
            .concurrency(size)
            .timeout(time)
            .lease(time)
            .backoff(time, time);
        worker
            .max_attempts(attempts)
            .on("acme", fail)
            .drain()
            .await
            .unwrap();
        for id in ids {
            let record = record(&inbox, id).await;
            assert_eq!(
                (record.attempts(), record.state()),
                (
                    1,
                    if attempts == 0 {
                        State::Dead
                    } else {
                        State::Waiting
                    }
                )
            );
        }
    }
}

async fn the_reconciler_and_its_client(db: Db) {
    let api = stand_in(|_| reply(503, json!({}))).await;
    let inbox = db.inbox().await;
    for (time, size, calls) in ENDS {
        let client = afriex::api::Client::production("key")
            .unwrap()
            .base_url(&api.url)
            .unwrap();
        let client = client.timeout(time).max_response_size(size);
        // With no limit on its waits, the client would retry for ever.
        let _ = tokio::time::timeout(ms(300), client.clone().max_wait(time).transaction("a")).await;
        let client = client.max_wait(Duration::ZERO);
        inbox.watch(client.watch(&size.to_string())).await.unwrap();
        db.age(3600).await;
        let reconciler = inbox
            .reconciler()
            .poller(client)
            .rate_limit(calls, time)
            .give_up_after(time);
        reconciler
            .longest_pause(time)
            .quiet_for(time)
            .drain()
            .await
            .unwrap();
    }
    let overdue = inbox.overdue_watches(usize::MAX).await.unwrap();
    assert_eq!(
        overdue
            .iter()
            .map(|watch| watch.subject().id())
            .collect::<Vec<_>>(),
        ["0"]
    );
}

async fn filters(db: Db) {
    let inbox = db.inbox().await;
    add(&inbox, order(1, "paid", 0)).await;
    let all_time = Filter::new()
        .since(Timestamp::MIN)
        .until(Timestamp::MAX)
        .before(i64::MAX.into());
    assert_eq!(inbox.list(&all_time, usize::MAX).await.unwrap().len(), 1);
    assert_eq!(inbox.list(&all_time, 0).await.unwrap().len(), 0);
    assert_eq!(
        inbox
            .list(&Filter::new().before(i64::MIN.into()), 1)
            .await
            .unwrap()
            .len(),
        0
    );
    assert_eq!(
        inbox
            .insecure_forget(Timestamp::MAX)
            .await
            .unwrap()
            .skipped(),
        1
    );
}
