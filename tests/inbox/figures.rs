//! Counts, accounts' health, lists, searches and exports.

use std::time::Duration;

use serde_json::Value;
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{Activity, Filter, Inbox, Job, JobError, Record, Resolution, State};
use tower_webhook::{Timestamp, WebhookLayer};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    counts_and_health_show_one_small_merchants_refusals,
    every_filter_gives_what_a_plain_pass_would,
    a_page_costs_the_same_on_ten_times_the_rows,
    a_search_stops_in_time_and_goes_on,
    an_export_has_every_body_in_order_and_nothing_newer,
    a_reference_finds_a_payment_with_its_refunds_after_a_purge_too,
);

async fn counts_and_health_show_one_small_merchants_refusals(db: Db) {
    let (inbox, other) = (db.inbox().await, db.inbox().await);
    let send = async |account, secret, body| {
        pass(
            &WebhookLayer::new(acme().account(account)).keep_refused(inbox.refusals()),
            &inbox,
            "192.0.2.1",
            signed(secret, body),
        )
        .await
    };
    for (id, note) in [(1, "a"), (2, "a"), (2, "a"), (2, "b")] {
        send("large", SECRET, noted(id, note)).await;
    }
    send("small", SECRET, noted(1, "a")).await;
    send("small", "rotated", noted(2, "a")).await;
    let handle = async |job: Job<Value>| {
        if subject(&job) == "1" {
            Ok(())
        } else {
            Err(JobError::permanent("no"))
        }
    };
    other.worker().on("acme", handle).drain().await.unwrap();

    let sums = async |filter: Filter, resolution| {
        let counts = other.counts(&filter, resolution).await.unwrap();
        use Activity::*;
        [Received, Duplicate, Lookalike, Refused, Succeeded, Dead].map(|activity| {
            counts
                .iter()
                .filter(|count| count.activity() == activity)
                .map(|count| count.value())
                .sum::<u64>()
        })
    };
    eventually(async || sums(Filter::new(), Resolution::Hour).await == [3, 1, 1, 1, 2, 1]).await;
    let lately = Filter::new().since(Timestamp::now() - ms(600_000));
    assert_eq!(
        sums(lately.account("small"), Resolution::Minute).await,
        [1, 0, 0, 1, 1, 0]
    );
    assert_eq!(
        sums(Filter::new().provider("other"), Resolution::Hour).await,
        [0; 6]
    );
    assert_eq!(
        sums(
            Filter::new().since(Timestamp::now() + ms(120_000)),
            Resolution::Minute
        )
        .await,
        [0; 6]
    );

    let accounts = other.accounts(&Filter::new()).await.unwrap();
    let health = accounts.iter().map(|one| {
        (
            one.scope().account().unwrap(),
            one.is_being_refused(),
            one.recent(Activity::Received),
        )
    });
    assert_eq!(
        health.collect::<Vec<_>>(),
        [("large", false, 2), ("small", true, 1)]
    );
    assert!(accounts.iter().all(|account| account.silence().is_some()));

    // A condition that a call would ignore must not look as if it had been applied.
    let (recent, named) = (
        Filter::new().since(Timestamp::now()),
        Filter::new().consumer("receipts"),
    );
    let refused = [
        other.accounts(&recent).await.err(),
        other.accounts(&named).await.err(),
        other.watches(&named, 1).await.err(),
        other
            .consumers_capped(&Filter::new().provider("acme"), 1)
            .await
            .err(),
    ];
    assert_eq!(
        refused.map(|error| error.map(|error| error.kind())),
        [Some(tower_webhook::inbox::ErrorKind::Config); 4]
    );
}

/// Rows of every kind, whose times are out of step with their ids and often equal.
async fn fill_mixed(db: &Db, rows: u32) {
    let state = "CASE i % 40 WHEN 0 THEN 'dead' WHEN 1 THEN 'ready' WHEN 2 THEN 'scheduled' ELSE 'succeeded' END";
    let received_at = "1000 + i / 10 - i % 3";
    db.fill(
        rows,
        &[
            ("provider", "CASE i % 7 WHEN 0 THEN 'other' ELSE 'acme' END"),
            (
                "account",
                "CASE WHEN i <= 60 THEN 'early' WHEN i % 2 = 0 THEN '' ELSE 'm' || (i % 3) END",
            ),
            ("name", "CASE WHEN i <= 60 THEN 'early' ELSE 'paid' END"),
            ("subject", "'s' || (i / 4)"),
            ("received_at", received_at),
            ("state", state),
            (
                "due_at",
                "CASE i % 40 WHEN 2 THEN 9000000000000000 ELSE received_at END",
            ),
            (
                "last_error",
                "CASE WHEN i % 40 IN (0, 2) THEN 'error ' || i END",
            ),
        ],
    )
    .await;
}

fn micros(time: i64) -> Timestamp {
    Timestamp::from_microsecond(time).unwrap()
}

async fn every_filter_gives_what_a_plain_pass_would(db: Db) {
    let (inbox, mut random) = (db.inbox().await, fastrand::Rng::with_seed(7));
    fill_mixed(&db, 1500).await;
    let mut everything = Vec::new();
    for id in 1..=1500 {
        everything.push(record(&inbox, id.into()).await);
    }
    everything.sort_by_key(|record| std::cmp::Reverse((record.received_at(), record.id())));

    type Condition = (fn(Filter) -> Filter, fn(&Record) -> bool);
    let conditions: [Condition; 9] = [
        (
            |filter| filter.provider("other"),
            |record| record.scope().provider() == "other",
        ),
        (
            |filter| filter.account("m1"),
            |record| record.scope().account() == Some("m1"),
        ),
        (
            |filter| filter.event("paid"),
            |record| record.identity().event() == Some("paid"),
        ),
        (
            |filter| filter.subject("s30"),
            |record| record.identity().subject().unwrap().id() == "s30",
        ),
        (
            |filter| filter.state(State::Waiting),
            |record| record.state() == State::Waiting,
        ),
        (
            |filter| filter.since(micros(1010)),
            |record| record.received_at() >= micros(1010),
        ),
        (
            |filter| filter.until(micros(1100)),
            |record| record.received_at() < micros(1100),
        ),
        (Filter::failing, |record| record.last_error().is_some()),
        (
            |filter| filter.ids((100..400).map(Into::into)),
            |record| (100..400).contains(&i64::from(record.id())),
        ),
    ];
    for _ in 0..60 {
        let chosen: Vec<_> = conditions.iter().filter(|_| random.u8(..4) == 0).collect();
        let filter = chosen
            .iter()
            .fold(Filter::new(), |filter, (add, _)| add(filter));
        let expected = everything
            .iter()
            .filter(|record| chosen.iter().all(|(_, holds)| holds(record)));
        let (mut found, mut next, limit) = (Vec::new(), filter.clone(), random.usize(20..300));
        while let page @ [.., last] = &inbox.list(&next, limit).await.unwrap()[..] {
            found.extend(page.iter().map(Record::id));
            next = next.before(last.id());
        }
        let mut expected: Vec<_> = expected.map(Record::id).collect();
        // An index of jobs has them in the order of storing, where one of events has them in the
        // order of receipt.
        if found.is_sorted_by(|one, next| one > next) {
            expected.sort_by(|one, other| other.cmp(one));
        }
        assert_eq!(found, expected, "{filter:?}");
    }
}

async fn a_page_costs_the_same_on_ten_times_the_rows(db: Db) {
    let filters = [
        Filter::new(),
        Filter::new().until(micros(1050)),
        Filter::new().state(State::Dead),
        Filter::new().state(State::Waiting),
        Filter::new().state(State::Running),
        Filter::new().state(State::Parked),
        Filter::new().state(State::Dismissed),
        Filter::new().account("early"),
        Filter::new().event("early"),
        Filter::new().subject("s9"),
        Filter::new().reference("r9"),
        Filter::new().failing(),
        Filter::new().failing().account("early"),
        Filter::new().state(State::Dead).account("early"),
        // This account grows with the table, and has no failures.
        Filter::new().failing().account("m1"),
        Filter::new().state(State::Dead).account("m1"),
    ];
    let mut works = Vec::new();
    for (db, rows) in [(db.another().await, 3000), (db, 30_000)] {
        db.unmetered(async |_| ()).await;
        fill_mixed(&db, rows).await;
        let mut work = Vec::new();
        for filter in &filters {
            work.push(
                db.work_of(async |inbox: &Inbox| drop(inbox.list(filter, 30).await.unwrap()))
                    .await,
            );
        }
        works.push(work);
    }
    for ((filter, few), many) in filters.iter().zip(&works[0]).zip(&works[1]) {
        assert!(*many <= 2 * few + 20, "{filter:?}: {many} against {few}");
    }
}

async fn a_search_stops_in_time_and_goes_on(db: Db) {
    let inbox = db.inbox().await;
    inbox
        .enqueue_all(
            (0..300).map(|id| event(noted(id, if id % 100 == 0 { "needle" } else { "hay" }))),
        )
        .await
        .unwrap();
    let (mut filter, mut found, mut pages) = (Filter::new().contains("needle"), Vec::new(), 0);
    loop {
        let page = inbox.search(&filter, 20, Duration::ZERO).await.unwrap();
        found.extend(page.records().iter().map(|record| i64::from(record.id())));
        pages += 1;
        let Some(next) = page.next() else { break };
        assert_eq!(
            page.searched_back_to(),
            Some(record(&inbox, next).await.received_at())
        );
        filter = filter.before(next);
    }
    assert!(
        found == [201, 101, 1] && pages > 5,
        "{found:?} in {pages} pages"
    );
}

async fn an_export_has_every_body_in_order_and_nothing_newer(db: Db) {
    let inbox = db.inbox().await;
    let body = |id: usize| {
        noted(
            id,
            &"x".repeat(if id.is_multiple_of(100) { 900_000 } else { 9 }),
        )
    };
    inbox
        .enqueue_all((0..1200).map(|id| event(body(id))))
        .await
        .unwrap();
    db.execute("UPDATE webhook_events SET body = NULL WHERE subject = '7'")
        .await;
    let mut export = inbox.export(&Filter::new()).await.unwrap();
    add(&inbox, order("newer", "paid", 0)).await;
    for id in 0..1200 {
        let exported = export.next().await.unwrap().unwrap();
        let (record, payload) = (exported.record(), exported.payload());
        assert_eq!(record.identity().subject().unwrap().id(), id.to_string());
        assert!(
            payload.map(|payload| payload.body().clone()) == (id != 7).then(|| body(id).into())
        );
    }
    assert!(export.next().await.unwrap().is_none());
}

async fn a_reference_finds_a_payment_with_its_refunds_after_a_purge_too(db: Db) {
    let inbox = db.inbox().await;
    let with = |id, status, field: &str| order(id, status, 0).replace('{', &format!("{{{field}"));
    for body in [
        with("ch_1", "paid", r#""reference":"order-77","#),
        with("ch_1", "disputed", ""),
        with("re_1", "refunded", r#""refunds":"ch_1","#),
        with("ch_2", "paid", r#""reference":"order-78","#),
    ] {
        add(&inbox, body).await;
    }
    inbox
        .enqueue(event_in(
            Scope::new("acme").with_account("another"),
            order("ch_1", "paid", 0),
        ))
        .await
        .unwrap();
    inbox.worker().on("acme", succeed).drain().await.unwrap();
    inbox.purge(&Filter::new()).await.unwrap();
    assert_eq!(
        ids(&inbox, &Filter::new().reference("order-77")).await,
        [3, 2, 1]
    );
    assert_eq!(
        record(&inbox, 1.into()).await.identity().reference(),
        Some("order-77")
    );
}
