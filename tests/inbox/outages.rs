//! Telling a destination's outage from an event's own failure.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::StatusCode;
use tower_webhook::Timestamp;
use tower_webhook::inbox::{AttemptOutcome, Destination, Inbox, State, Worker};

use crate::database::Db;
use crate::destination::Service;
use crate::support::*;

on_both_databases!(
    forty_events_that_get_502_do_not_hold_up_good_ones,
    an_outage_behind_cloudflare_spends_no_attempts,
    an_outage_with_too_few_events_to_open_the_circuit_spends_none_either,
    an_event_that_always_gets_52x_dies,
    it_dies_under_drains_too,
    a_host_that_drops_packets_spends_no_attempts,
);

const HOUR: Duration = Duration::from_secs(3600);

fn forwarding(inbox: &Inbox, consumer: &str, destination: Destination) -> Worker {
    inbox
        .consumer(consumer)
        .forward(destination)
        .since(Timestamp::UNIX_EPOCH)
}

async fn add_orders(inbox: &Inbox, prefix: &str, count: u32) {
    inbox
        .enqueue_all((0..count).map(|id| event(order(format!("{prefix}-{id}"), "paid", 0))))
        .await
        .unwrap();
}

async fn jobs(inbox: &Inbox, consumer: &str, state: State) -> u64 {
    inbox
        .consumer_stats(consumer)
        .await
        .map_or(0, |stats| stats.jobs(state))
}

async fn open_circuits(inbox: &Inbox) -> usize {
    inbox
        .consumers()
        .await
        .unwrap()
        .iter()
        .filter(|consumer| consumer.circuit_open_since().is_some())
        .count()
}

/// How the consumer's attempts at every event have ended.
async fn outcomes(inbox: &Inbox, consumer: &str) -> Vec<AttemptOutcome> {
    let mut outcomes = Vec::new();
    for record in all(inbox).await {
        let history = inbox.history(record.id()).await.unwrap();
        let own = history
            .attempts()
            .iter()
            .filter(|attempt| attempt.consumer() == Some(consumer));
        outcomes.extend(own.map(|attempt| attempt.outcome()));
    }
    outcomes
}

async fn forty_events_that_get_502_do_not_hold_up_good_ones(db: Db) {
    let inbox = db.inbox().await;
    let service = Service::start(|seen, _| {
        if seen.subject().starts_with("bad") {
            StatusCode::BAD_GATEWAY
        } else {
            StatusCode::OK
        }
    });
    add_orders(&inbox, "bad", 40).await;
    add_orders(&inbox, "good", 3).await;
    let worker = run(forwarding(&inbox, "ledger", service.destination()).backoff(HOUR, HOUR));
    eventually(async || jobs(&inbox, "ledger", State::Done).await == 3).await;
    // Probes that repeat an event are seconds apart, and the others are not.
    let mut bad: Vec<_> = service
        .seen
        .get()
        .iter()
        .map(|seen| seen.subject().to_owned())
        .collect();
    bad.truncate(
        bad.iter()
            .position(|subject| subject.starts_with("good"))
            .unwrap(),
    );
    bad.sort();
    assert!(bad.windows(2).all(|pair| pair[0] != pair[1]), "{bad:?}");

    // Once the destination has answered, the bad events back off like any others.
    add_orders(&inbox, "later", 3).await;
    eventually(async || jobs(&inbox, "ledger", State::Done).await == 6).await;
    eventually(async || {
        outcomes(&inbox, "ledger")
            .await
            .contains(&AttemptOutcome::Failed)
    })
    .await;
    worker.stop().await;
    assert_eq!(jobs(&inbox, "ledger", State::Waiting).await, 40);
}

/// Answers with `status` until `is_up` is set.
fn failing_with(status: u16, is_up: &Arc<AtomicBool>) -> Service {
    let is_up = is_up.clone();
    Service::start(move |_, _| {
        StatusCode::from_u16(if is_up.load(Ordering::Relaxed) {
            200
        } else {
            status
        })
        .unwrap()
    })
}

async fn an_outage_behind_cloudflare_spends_no_attempts(db: Db) {
    let statuses = [502, 503, 504, 520, 521, 522, 523, 524, 525, 526, 527, 530];
    let (inbox, is_up) = (db.inbox().await, Arc::new(AtomicBool::new(false)));
    add_orders(&inbox, "order", 8).await;
    let workers = statuses.map(|status| {
        let worker = forwarding(
            &inbox,
            &status.to_string(),
            failing_with(status, &is_up).destination(),
        );
        run(worker.concurrency(1).max_attempts(1).backoff(ms(1), ms(1)))
    });
    eventually(async || open_circuits(&inbox).await == statuses.len()).await;
    assert_eq!(
        db.number("SELECT count(*) FROM webhook_attempts WHERE outcome <> 'postponed'")
            .await,
        0
    );

    is_up.store(true, Ordering::Relaxed);
    eventually(async || {
        inbox.stats().await.unwrap().jobs(State::Done) == 8 * statuses.len() as u64
    })
    .await;
    futures_util::future::join_all(workers.map(Running::stop)).await;
}

async fn an_outage_with_too_few_events_to_open_the_circuit_spends_none_either(db: Db) {
    let (inbox, is_up) = (db.inbox().await, Arc::new(AtomicBool::new(false)));
    let service = failing_with(524, &is_up);
    add_orders(&inbox, "order", 3).await;
    let worker = run(forwarding(&inbox, "ledger", service.destination())
        .concurrency(1)
        .max_attempts(1)
        .backoff(ms(1), ms(1)));
    eventually(async || service.seen.len() >= 30).await;
    assert_eq!(
        db.number("SELECT count(*) FROM webhook_attempts WHERE outcome <> 'postponed'")
            .await,
        0
    );

    is_up.store(true, Ordering::Relaxed);
    eventually(async || jobs(&inbox, "ledger", State::Done).await == 3).await;
    worker.stop().await;
}

async fn an_event_that_always_gets_52x_dies(db: Db) {
    let inbox = db.inbox().await;
    let service = Service::start(|seen, _| match seen.subject() {
        "good-0" => StatusCode::OK,
        subject => StatusCode::from_u16(subject[..3].parse().unwrap()).unwrap(),
    });
    let worker = run(forwarding(&inbox, "ledger", service.destination())
        .max_attempts(3)
        .backoff(ms(1), ms(1)));
    add_orders(&inbox, "520", 1).await;
    eventually(async || jobs(&inbox, "ledger", State::Dead).await == 1).await;
    assert_eq!(service.seen.len(), 1 + 3);

    // More of them look like an outage, until another event gets through.
    add_orders(&inbox, "524", 1).await;
    add_orders(&inbox, "527", 1).await;
    let is_repeated = |subject| {
        service
            .seen
            .get()
            .iter()
            .filter(|seen| seen.subject() == subject)
            .count()
            > 4
    };
    eventually(async || is_repeated("524-0") && is_repeated("527-0")).await;
    add_orders(&inbox, "good", 1).await;
    eventually(async || jobs(&inbox, "ledger", State::Dead).await == 3).await;
    worker.stop().await;
}

async fn it_dies_under_drains_too(db: Db) {
    let (inbox, service) = (db.inbox().await, failing_with(520, &Arc::default()));
    add_orders(&inbox, "order", 1).await;
    let worker = forwarding(&inbox, "ledger", service.destination())
        .max_attempts(2)
        .backoff(HOUR, HOUR);
    for dead in [0, 0, 1] {
        db.execute("UPDATE webhook_jobs SET due_at = 0").await;
        assert_eq!(
            (
                worker.drain().await.unwrap(),
                jobs(&inbox, "ledger", State::Dead).await
            ),
            (1, dead)
        );
    }
}

/// A listener whose backlog is full drops the packets that would open a connection.
async fn a_host_that_drops_packets_spends_no_attempts(db: Db) {
    let (inbox, (service, socket)) = (db.inbox().await, Service::down());
    let listener = socket.listen(1).unwrap();
    let (address, mut backlog) = (listener.local_addr().unwrap(), Vec::new());
    while let Ok(stream) = std::net::TcpStream::connect_timeout(&address, ms(200)) {
        backlog.push(stream);
    }
    add_orders(&inbox, "order", 8).await;
    let worker =
        run(forwarding(&inbox, "ledger", service.destination().timeout(ms(1000))).max_attempts(1));
    eventually(async || open_circuits(&inbox).await == 1).await;
    worker.stop().await;

    let outcomes = outcomes(&inbox, "ledger").await;
    assert!(
        outcomes.len() >= 5
            && outcomes
                .iter()
                .all(|outcome| *outcome == AttemptOutcome::Postponed),
        "{outcomes:?}"
    );
    assert_eq!(jobs(&inbox, "ledger", State::Waiting).await, 8);
}
