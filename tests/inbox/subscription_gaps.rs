//! Events that a consumer's stored filter missed, and how they reach it.

use std::ops::Range;

use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{Filter, Inbox, State, Worker};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    a_running_worker_gets_what_it_missed_while_another_process_had_replaced_its_filter,
    a_running_worker_gets_what_it_missed_though_its_filter_was_soon_put_back,
    a_worker_that_stops_first_leaves_no_gap,
    a_running_worker_gets_what_it_missed_after_a_restore,
    a_replay_gives_what_a_narrow_filter_missed_and_only_once,
);

fn ledger(inbox: &Inbox, accounts: &[&str], seen: &Log<u32>) -> Worker {
    let handler = noting(seen, |job| subject(job).parse().unwrap());
    inbox
        .consumer("ledger")
        .on("acme", handler)
        .accounts(accounts.iter().copied())
}

async fn add_orders(inbox: &Inbox, account: &str, ids: Range<u32>) {
    let events = ids.map(|id| {
        event_in(
            Scope::new("acme").with_account(account),
            order(id, "paid", 0),
        )
    });
    inbox.enqueue_all(events).await.unwrap();
}

/// A worker for `m1` that has run order 0.
async fn running_ledger(inbox: &Inbox, seen: &Log<u32>) -> Running {
    let worker = ledger(inbox, &["m1"], seen);
    worker.subscribe().await.unwrap();
    let running = run(worker);
    add_orders(inbox, "m1", 0..1).await;
    eventually(async || count(inbox, State::Done).await == 1).await;
    running
}

fn sorted(seen: &Log<u32>) -> Vec<u32> {
    let mut orders = seen.get();
    orders.sort_unstable();
    orders
}

async fn a_running_worker_gets_what_it_missed_while_another_process_had_replaced_its_filter(
    db: Db,
) {
    let (inbox, other, seen) = (db.inbox().await, db.inbox().await, Log::new());
    let running = running_ledger(&inbox, &seen).await;
    ledger(&other, &["m2"], &Log::new())
        .subscribe()
        .await
        .unwrap();
    add_orders(&other, "m1", 1..51).await;
    add_orders(&other, "m3", 100..101).await;

    eventually(async || seen.len() >= 51).await;
    running.stop().await;
    assert_eq!(
        (sorted(&seen), count(&inbox, State::Unrouted).await),
        (Vec::from_iter(0..51), 1)
    );
}

async fn a_running_worker_gets_what_it_missed_though_its_filter_was_soon_put_back(db: Db) {
    let (inbox, other, seen) = (db.inbox().await, db.inbox().await, Log::new());
    let running = running_ledger(&inbox, &seen).await;
    for id in 1..6 {
        ledger(&other, &["m2"], &Log::new())
            .subscribe()
            .await
            .unwrap();
        add_orders(&other, "m1", id..id + 1).await;
        ledger(&other, &["m1"], &Log::new())
            .subscribe()
            .await
            .unwrap();
    }
    running.stop().await;
    ledger(&other, &["m1"], &seen).drain().await.unwrap();
    assert_eq!(sorted(&seen), Vec::from_iter(0..6));
}

async fn a_worker_that_stops_first_leaves_no_gap(db: Db) {
    let (inbox, other, seen) = (db.inbox().await, db.inbox().await, Log::new());
    let running = running_ledger(&inbox, &seen).await;
    let successor = ledger(&other, &["m2"], &seen);
    successor.subscribe().await.unwrap();
    add_orders(&other, "m1", 1..6).await;
    running.stop().await;
    successor.drain().await.unwrap();
    assert_eq!(sorted(&seen), Vec::from_iter(0..6));
}

async fn a_running_worker_gets_what_it_missed_after_a_restore(db: Db) {
    let (inbox, seen) = (db.inbox().await, Log::new());
    let version = db.number("SELECT version FROM webhook_routing").await;
    let running = running_ledger(&inbox, &seen).await;
    db.execute(&format!(
        "BEGIN; UPDATE webhook_routing SET version = {version};
         DELETE FROM webhook_subscriptions; DELETE FROM webhook_consumers; COMMIT"
    ))
    .await;
    add_orders(&inbox, "m1", 1..51).await;

    eventually(async || seen.len() >= 51).await;
    running.stop().await;
    assert_eq!(sorted(&seen), Vec::from_iter(0..51));
    assert_eq!(
        inbox
            .consumer_stats("ledger")
            .await
            .unwrap()
            .jobs(State::Done),
        51
    );
}

async fn a_replay_gives_what_a_narrow_filter_missed_and_only_once(db: Db) {
    let (inbox, seen, of_ledger) = (
        db.inbox().await,
        Log::new(),
        Filter::new().consumer("ledger"),
    );
    ledger(&inbox, &["m1"], &seen).subscribe().await.unwrap();
    for (account, ids) in [("m1", 0..2), ("m2", 2..5), ("m3", 5..6)] {
        add_orders(&inbox, account, ids).await;
    }
    let widened = ledger(&inbox, &["m1", "m2"], &seen);
    assert_eq!(
        (
            widened.drain().await.unwrap(),
            count(&inbox, State::Unrouted).await
        ),
        (2, 4)
    );

    assert_eq!(
        inbox
            .operator("ada")
            .dry_run()
            .replay(&of_ledger)
            .await
            .unwrap()
            .count(),
        3
    );
    assert_eq!(widened.drain().await.unwrap(), 0);
    assert_eq!(
        inbox
            .operator("ada")
            .replay(&of_ledger)
            .await
            .unwrap()
            .count(),
        3
    );
    assert_eq!(
        inbox
            .operator("ada")
            .replay(&of_ledger)
            .await
            .unwrap()
            .count(),
        0
    );
    widened.drain().await.unwrap();
    assert_eq!(sorted(&seen), [0, 1, 2, 3, 4]);

    // An account that the filter names is given even though the consumer does not subscribe to it.
    assert_eq!(
        inbox
            .operator("ada")
            .replay(&of_ledger.account("m3"))
            .await
            .unwrap()
            .count(),
        1
    );
    assert_eq!(
        (
            widened.drain().await.unwrap(),
            count(&inbox, State::Unrouted).await
        ),
        (1, 0)
    );
}
