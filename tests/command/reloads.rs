//! Who gets an event while `serve`'s file, its replicas or its database change.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use serde_json::json;
use tokio::task::JoinSet;

use crate::database::Db;
use crate::replica::{Answer, Replica, Sink, eventually, sources};

on_both_databases!(
    an_account_that_moves_under_load_is_always_one_destinations,
    an_old_replica_that_reloads_last_takes_nothing_from_the_new_one,
    a_destination_that_a_restored_database_lacks_gets_its_events,
    what_a_narrow_filter_left_out_is_replayed,
    a_new_url_does_not_get_the_jobs_that_its_filter_dropped,
    a_reload_keeps_retry_after,
    a_reload_keeps_concurrency,
);

async fn an_account_that_moves_under_load_is_always_one_destinations(db: Db) {
    let (left, right) = (
        Sink::start(Answer::Success).await,
        Sink::start(Answer::Success).await,
    );
    let all = sources(&["m1", "m2", "moving"]);
    let files = [
        left.table("left", &["m1", "moving"]) + &right.table("right", &["m2"]),
        left.table("left", &["m1"]) + &right.table("right", &["m2", "moving"]),
    ];
    let replica = Replica::start(&db, &[&all, &files[0]]).await;
    let (next, is_over, mut senders) = (
        Arc::new(AtomicUsize::new(0)),
        Arc::new(AtomicBool::new(false)),
        JoinSet::new(),
    );
    for _ in 0..8 {
        let (provider, next, is_over) = (replica.provider.clone(), next.clone(), is_over.clone());
        senders.spawn(async move {
            while !is_over.load(SeqCst) {
                assert_eq!(
                    provider.status("moving", next.fetch_add(1, SeqCst)).await,
                    200
                );
            }
        });
    }
    for file in files.iter().cycle().skip(1).take(6) {
        let before = next.load(SeqCst);
        eventually("more deliveries", async || next.load(SeqCst) > before + 16).await;
        replica.reload(&[&all, file]).await;
    }
    is_over.store(true, SeqCst);
    senders.join_all().await;

    let sent = next.load(SeqCst);
    for state in ["waiting", "running"] {
        eventually("an empty backlog", async || {
            replica
                .inbox("consumers --json")
                .json()
                .iter()
                .all(|consumer| consumer[state] == 0)
        })
        .await;
    }
    let (to_left, to_right) = (left.seen().numbers.clone(), right.seen().numbers.clone());
    let missed = (0..sent)
        .filter(|number| !to_left.contains(number) && !to_right.contains(number))
        .count();
    assert_eq!((missed, to_left.len() + to_right.len()), (0, sent));
    assert!(!to_left.is_empty() && !to_right.is_empty());
}

async fn an_old_replica_that_reloads_last_takes_nothing_from_the_new_one(db: Db) {
    let ledger = Sink::start(Answer::Success).await;
    let old_file = sources(&["m1"]) + &ledger.table("ledger", &["m1"]);
    let old = Replica::start(&db, &[&old_file]).await;
    let new = Replica::start(
        &db,
        &[
            &sources(&["m1", "m2"]),
            &ledger.table("ledger", &["m1", "m2"]),
        ],
    )
    .await;
    old.reload(&[&old_file]).await;
    new.provider.deliver("m2", 0..25).await;
    old.stop().await;
    new.provider.deliver("m2", 25..50).await;
    ledger.gets(0..50).await;
    new.lists("--state done", 50).await;
    assert_eq!(ledger.seen().numbers.len(), 50);
}

async fn a_destination_that_a_restored_database_lacks_gets_its_events(db: Db) {
    let (ledger, receipts) = (
        Sink::start(Answer::Success).await,
        Sink::start(Answer::Success).await,
    );
    let file = sources(&["m1"]) + &ledger.table("ledger", &["m1"]);
    let replica = Replica::start(&db, &[&file]).await;
    let version = db.number("SELECT version FROM webhook_routing").await;
    replica
        .reload(&[&file, &receipts.table("receipts", &["m1"])])
        .await;
    // Undoes all that was written since.
    db.execute(&format!(
        "BEGIN; UPDATE webhook_routing SET version = {version};
         DELETE FROM webhook_subscriptions WHERE consumer = 'receipts';
         DELETE FROM webhook_consumers WHERE name = 'receipts'; COMMIT"
    ))
    .await;
    replica.provider.deliver("m1", 0..50).await;
    receipts.gets(0..50).await;
    ledger.gets(0..50).await;
    eventually("a line in the log", async || {
        replica.log().contains("replaced or lost")
    })
    .await;
}

async fn what_a_narrow_filter_left_out_is_replayed(db: Db) {
    let (ledger, all) = (
        Sink::start(Answer::Success).await,
        sources(&["m1", "m2", "m3"]),
    );
    let replica = Replica::start(&db, &[&all, &ledger.table("ledger", &["m1"])]).await;
    for (account, numbers) in [("m1", 0..2), ("m2", 2..5), ("m3", 5..6)] {
        replica.provider.deliver(account, numbers).await;
    }
    replica.lists("--state done", 2).await;
    replica.lists("--state unrouted", 4).await;
    assert_eq!(replica.inbox("stats --json").json()[0]["unrouted"], 4);

    replica
        .reload(&[&all, &ledger.table("ledger", &["m1", "m2"])])
        .await;
    replica.inbox("replay").ends(2, "--consumer NAME");
    replica
        .inbox("replay --consumer ledgr")
        .ends(1, "no consumer named ledgr");
    replica
        .inbox("replay --consumer ledger --dry-run")
        .ends(0, "would have replayed 3");
    replica.lists("--state unrouted", 4).await;
    let replayed = replica
        .inbox("replay --consumer ledger --by ada --reason too-narrow --json")
        .json();
    assert_eq!(replayed, [json!({"changed": 3, "skipped": 3})]);
    ledger.gets(0..5).await;
    replica
        .inbox("replay --consumer ledger")
        .ends(0, "replayed 0");
    let action = replica.inbox("actions --json").json().remove(0);
    assert_eq!(
        ["action", "by", "reason"].map(|name| &action[name]),
        ["replay", "ada", "too-narrow"]
    );

    replica
        .inbox("replay --consumer ledger --account m3")
        .ends(0, "replayed 1");
    replica.lists("--state done", 6).await;
    assert_eq!(ledger.seen().numbers.len(), 6);
}

async fn a_new_url_does_not_get_the_jobs_that_its_filter_dropped(db: Db) {
    let (old, new) = (
        Sink::start(Answer::Failure).await,
        Sink::start(Answer::Success).await,
    );
    let (all, retries) = (
        sources(&["m1", "m2"]),
        "backoff = ['200ms', '200ms']\nmax_attempts = 1000",
    );
    let replica = Replica::start(&db, &[&all, &old.table("ledger", &["m1", "m2"]), retries]).await;
    replica.provider.deliver("m2", 3..6).await;
    replica.provider.deliver("m1", 0..3).await;
    old.gets(0..6).await;

    replica
        .reload(&[&all, &new.table("ledger", &["m1"]), retries])
        .await;
    replica
        .lists("--consumer ledger --account m1 --state done", 3)
        .await;
    new.gets(0..3).await;
    let parked = replica.lists("--state parked", 3).await;
    assert!(
        parked.iter().all(|event| event["account"] == "m2"),
        "{parked:?}"
    );
    new.gets(0..3).await;

    replica
        .inbox("retry --state parked")
        .ends(1, "--consumer ledger (3 matching)");
    replica
        .inbox("retry --state parked --consumer ledger")
        .ends(0, "retried 3");
    new.gets(0..6).await;
}

/// Sends events until another destination has got them, and then leaves time for a request that
/// should not come.
async fn let_workers_run(replica: &Replica, witness: &Sink, numbers: std::ops::Range<usize>) {
    replica.provider.deliver("m1", numbers.clone()).await;
    witness.gets(0..numbers.end).await;
    tokio::time::sleep(Duration::from_millis(500)).await;
}

async fn a_reload_keeps_retry_after(db: Db) {
    let (busy, witness) = (
        Sink::start(Answer::ComeBackInAnHour).await,
        Sink::start(Answer::Success).await,
    );
    let file = sources(&["m1"]) + &busy.table("busy", &["m1"]) + &witness.table("witness", &["m1"]);
    let replica = Replica::start(&db, &[&file]).await;
    replica.provider.deliver("m1", 0..1).await;
    replica.lists("--consumer busy --contains 429", 1).await;
    replica.reload(&[&file]).await;
    let_workers_run(&replica, &witness, 1..5).await;
    assert_eq!(busy.seen().numbers, [0]);
}

async fn a_reload_keeps_concurrency(db: Db) {
    let (slow, witness) = (
        Sink::start(Answer::Hang).await,
        Sink::start(Answer::Success).await,
    );
    let file =
        sources(&["m1"]) + &slow.table("slow", &["m1"]) + "concurrency = 2\ntimeout = '5m'\n";
    let file = file + &witness.table("witness", &["m1"]);
    let replica = Replica::start(&db, &[&file]).await;
    replica.provider.deliver("m1", 0..10).await;
    eventually("two requests", async || slow.seen().under_way >= 2).await;
    for _ in 0..3 {
        replica.reload(&[&file]).await;
    }
    let_workers_run(&replica, &witness, 10..12).await;
    slow.answer(Answer::Success);
    slow.gets(0..12).await;
    assert_eq!(slow.seen().most_at_once, 2);
}
