//! Destinations that are down, that ask for time, and that reject one event.

use std::time::{Duration, Instant};

use axum::response::IntoResponse;
use http::StatusCode;
use tower_webhook::Timestamp;
use tower_webhook::inbox::{AttemptOutcome, EventId, Filter, Inbox, Pause, Record, State, Worker};

use crate::database::Db;
use crate::destination::Service;
use crate::support::*;

on_both_databases!(
    an_outage_spends_no_attempts_and_keeps_the_order,
    an_open_circuit_lets_one_probe_through,
    poisonous_events_die_alone,
    gone_pauses_the_consumer,
    retry_after_only_lengthens_the_pause,
    a_destination_can_give_an_event_up,
    strict_order_waits_for_a_retry,
);

fn ledger(inbox: &Inbox, service: &Service) -> Worker {
    let worker = inbox.consumer("ledger").forward(service.destination());
    worker.since(Timestamp::UNIX_EPOCH).backoff(ms(1), ms(1))
}

async fn jobs(inbox: &Inbox, state: State) -> u64 {
    inbox
        .consumer_stats("ledger")
        .await
        .map_or(0, |stats| stats.jobs(state))
}

async fn job(inbox: &Inbox, id: EventId) -> Record {
    inbox
        .list(&Filter::new().consumer("ledger").id(id), 1)
        .await
        .unwrap()
        .remove(0)
}

async fn is_open(inbox: &Inbox) -> bool {
    inbox
        .consumers()
        .await
        .unwrap()
        .iter()
        .any(|consumer| consumer.circuit_open_since().is_some())
}

async fn add_orders(inbox: &Inbox, ids: std::ops::Range<u32>) {
    inbox
        .enqueue_all(ids.map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
}

async fn an_outage_spends_no_attempts_and_keeps_the_order(db: Db) {
    let (inbox, (service, socket)) = (db.inbox().await, Service::down());
    let bodies: Vec<_> = (0..30)
        .map(|time| order(time % 3, "pending", time))
        .collect();
    inbox
        .enqueue_all(bodies.iter().cloned().map(event))
        .await
        .unwrap();
    let worker = run(ledger(&inbox, &service).max_attempts(1));
    eventually(async || is_open(&inbox).await).await;

    service.answer_on(socket, |_, _| ());
    eventually(async || jobs(&inbox, State::Done).await == 30).await;
    worker.stop().await;
    assert!(!is_open(&inbox).await);
    let mut seen = service.seen.get();
    seen.sort_by_key(|seen| seen.subject().to_owned());
    let in_order = (0..3).flat_map(|subject| bodies.iter().skip(subject).step_by(3));
    assert!(seen.iter().map(|seen| &seen.body).eq(in_order));

    let history = inbox.history(EventId::from(1)).await.unwrap();
    let first = &history.attempts()[0];
    let error = first.error().unwrap();
    assert!(first.outcome() == AttemptOutcome::Postponed && error.starts_with("could not connect"));
    assert!(!error.contains("secret-path"));
}

async fn an_open_circuit_lets_one_probe_through(db: Db) {
    let (inbox, times) = (db.inbox().await, Log::new());
    let log = times.clone();
    let service = Service::start(move |_, before| {
        log.push(Instant::now());
        match before {
            // This keeps the first worker from probing, however long it takes to record the
            // failure.
            4 => (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "3600")]).into_response(),
            0..11 => StatusCode::BAD_GATEWAY.into_response(),
            _ => StatusCode::OK.into_response(),
        }
    });
    add_orders(&inbox, 0..100).await;
    let worker = ledger(&inbox, &service)
        .concurrency(1)
        .max_attempts(2)
        .backoff(ms(600_000), ms(600_000));
    assert_eq!(
        worker.drain().await.unwrap(),
        5,
        "the fifth failure opens it"
    );
    assert!(is_open(&inbox).await);

    // A worker that starts anew learns the same, and then probes.
    let running = run(worker.clone());
    eventually(async || jobs(&inbox, State::Done).await == 92).await;
    running.stop().await;
    assert!(service.seen.len() <= 11 + 92 && !is_open(&inbox).await);
    // A slow machine can only lengthen the pauses before the two probes.
    let times = times.get();
    assert!(times[10] - times[9] >= ms(125) && times[11] - times[10] >= ms(125));
    assert_eq!(
        db.number("SELECT count(*) FROM webhook_jobs WHERE state = 'scheduled'")
            .await,
        8
    );
    assert_eq!(
        db.number("SELECT count(*) FROM webhook_jobs WHERE attempts <> forgiven")
            .await,
        0
    );
}

async fn poisonous_events_die_alone(db: Db) {
    let inbox = db.inbox().await;
    let service = Service::start(|seen, _| match seen.subject() {
        "0" => StatusCode::BAD_GATEWAY,
        "1" => StatusCode::UNPROCESSABLE_ENTITY,
        _ => StatusCode::OK,
    });
    add_orders(&inbox, 0..10).await;
    let worker = run(ledger(&inbox, &service).max_attempts(12));
    eventually(async || jobs(&inbox, State::Dead).await == 2).await;
    worker.stop().await;
    // The first 502 could have been the start of an outage, and spent nothing.
    let requests = 8 + 2 * 12 + 1;
    assert_eq!(
        (
            jobs(&inbox, State::Done).await,
            service.seen.len(),
            is_open(&inbox).await
        ),
        (8, requests, false)
    );
}

async fn gone_pauses_the_consumer(db: Db) {
    let inbox = db.inbox().await;
    let service = Service::start(|_, before| {
        if before == 0 {
            StatusCode::GONE
        } else {
            StatusCode::OK
        }
    });
    add_orders(&inbox, 0..3).await;
    let worker = ledger(&inbox, &service).concurrency(1).max_attempts(1);
    assert_eq!(
        (worker.drain().await.unwrap(), worker.drain().await.unwrap()),
        (1, 0)
    );
    let pause = Pause::all().consumer("ledger");
    assert_eq!(
        (
            &inbox.pauses().await.unwrap()[0],
            jobs(&inbox, State::Waiting).await
        ),
        (&pause, 3)
    );

    inbox.operator("ada").resume(&pause).await.unwrap();
    worker.drain().await.unwrap();
    assert_eq!(jobs(&inbox, State::Done).await, 3);
}

async fn retry_after_only_lengthens_the_pause(db: Db) {
    let inbox = db.inbox().await;
    let date = (Timestamp::now() + Duration::from_mins(30))
        .strftime("%a, %d %b %Y %H:%M:%S GMT")
        .to_string();
    let service = Service::start(move |seen, _| match seen.subject() {
        "date" => (StatusCode::CONFLICT, [("retry-after", date.clone())]),
        "all" => (
            StatusCode::TOO_MANY_REQUESTS,
            [("retry-after", "1200".to_owned())],
        ),
        seconds => (StatusCode::CONFLICT, [("retry-after", seconds.to_owned())]),
    });
    let mut expected = Vec::new();
    for (subject, minutes) in [
        ("1", 6..=10),
        ("date", 28..=30),
        ("18446744073709551615", 58..=60),
        ("all", 18..=20),
    ] {
        expected.push((add(&inbox, order(subject, "paid", 0)).await, minutes));
    }
    let behind = add(&inbox, order("behind", "paid", 0)).await;
    ledger(&inbox, &service)
        .concurrency(1)
        .backoff(Duration::from_mins(10), Duration::MAX)
        .drain()
        .await
        .unwrap();
    for (id, minutes) in expected {
        let pause = job(&inbox, id)
            .await
            .due_at()
            .unwrap()
            .duration_since(Timestamp::now());
        assert!(
            minutes.contains(&pause.as_mins()),
            "{pause:?} is not {minutes:?} minutes"
        );
    }
    assert_eq!(
        job(&inbox, behind).await.attempts(),
        0,
        "a 429 holds the others back"
    );
}

async fn a_destination_can_give_an_event_up(db: Db) {
    let inbox = db.inbox().await;
    let service = Service::start(|seen, _| match seen.subject() {
        "0" => (
            StatusCode::INTERNAL_SERVER_ERROR,
            [("webhook-delivery", "abort-message")],
        ),
        _ => (StatusCode::BAD_REQUEST, [("x-reason", "unknown order")]),
    });
    add_orders(&inbox, 0..2).await;
    let destination = service
        .destination()
        .permanent_statuses([StatusCode::BAD_REQUEST]);
    assert_eq!(
        ledger(&inbox, &service)
            .forward(destination)
            .drain()
            .await
            .unwrap(),
        2
    );
    assert_eq!(jobs(&inbox, State::Dead).await, 2);
}

async fn strict_order_waits_for_a_retry(db: Db) {
    let inbox = db.inbox().await;
    let service = Service::start(|_, before| {
        if before == 0 {
            StatusCode::CONFLICT
        } else {
            StatusCode::OK
        }
    });
    let bodies = [
        order("a", "pending", 0),
        order("a", "pending", 1),
        order("a", "paid", 2),
        order("b", "paid", 0),
    ];
    inbox
        .enqueue_all(bodies.iter().cloned().map(event))
        .await
        .unwrap();
    let worker = ledger(&inbox, &service)
        .concurrency(1)
        .strict_order()
        .backoff(ms(600_000), ms(600_000));
    assert_eq!(worker.drain().await.unwrap(), 2);
    assert_eq!(job(&inbox, EventId::from(2)).await.attempts(), 0);

    db.execute("UPDATE webhook_jobs SET due_at = 10 - event_id")
        .await;
    worker.drain().await.unwrap();
    assert!(
        service
            .seen
            .get()
            .iter()
            .map(|seen| &seen.body)
            .eq([0, 3, 0, 1, 2].map(|index| &bodies[index]))
    );
}
