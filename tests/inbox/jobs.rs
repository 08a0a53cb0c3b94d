//! Workers: retries, leases, order and shutdown.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tower_webhook::Timestamp;
use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::inbox::{ErrorKind, Filter, Inbox, Job, JobError, State, Worker};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    finds_local_and_foreign_inserts,
    a_failure_backs_off_and_ends_dead,
    an_error_can_be_permanent_or_name_its_pause,
    panics_and_timeouts_are_failures,
    a_body_that_does_not_fit_is_parked_until_a_fix,
    a_damaged_row_blocks_no_other,
    a_job_that_kills_its_worker_cannot_loop,
    a_living_worker_keeps_its_lease,
    a_job_is_taken_over_only_once_its_lease_has_ended,
    one_job_per_subject_runs_oldest_first,
    a_retry_does_not_hold_up_its_subject,
    stale_means_that_a_strictly_newer_event_is_done,
    concurrency_is_reached_and_not_passed,
    shutdown_lets_started_jobs_finish,
    other_providers_and_environments_wait,
    a_backlog_starves_no_other_provider,
    a_long_line_for_one_subject_hides_no_other_job,
);

const HOUR: Duration = Duration::from_secs(3600);
const LEASE_END: &str = "SELECT lease_until FROM webhook_jobs";
const END_LEASE: &str = "UPDATE webhook_jobs SET lease_until = 1";

/// A worker whose handlers note their start, and then wait for a permit.
fn gated(inbox: &Inbox) -> (Worker, Log<String>, Arc<Semaphore>) {
    let (started, gate) = (Log::new(), Arc::new(Semaphore::new(0)));
    let (log, permits) = (started.clone(), gate.clone());
    let worker = inbox.worker().on("acme", move |job: Job<Value>| {
        log.push(subject(&job));
        let permits = permits.clone();
        async move { Ok(permits.acquire().await.map(drop)?) }
    });
    (worker, started, gate)
}

async fn finds_local_and_foreign_inserts(db: Db) {
    let (inbox, seen) = (db.inbox().await, Log::new());
    let worker = run(inbox.worker().on("acme", noting(&seen, subject)));
    add(&inbox, order("local", "paid", 0)).await;
    eventually(async || seen.len() == 1).await;
    add(&db.inbox().await, order("foreign", "paid", 0)).await;
    eventually(async || seen.len() == 2).await;
    worker.stop().await;
    assert_eq!(seen.get(), ["local", "foreign"]);
    assert_eq!(count(&inbox, State::Done).await, 2);
}

/// The clock stands still, so the worker never polls.
#[tokio::test]
async fn a_local_insert_wakes_the_worker() {
    let inbox = subscribed(Inbox::connect("sqlite::memory:").await.unwrap()).await;
    let (handled, mut events) = tokio::sync::mpsc::unbounded_channel();
    // While a blocking task runs, Tokio does not advance a paused clock.
    let (_keep_waiting, waiting) = std::sync::mpsc::channel::<()>();
    let mut patience =
        tokio::task::spawn_blocking(move || waiting.recv_timeout(Duration::from_secs(40)));
    // This one is stored before the worker listens, so only its first search can find it.
    add(&inbox, order(0, "paid", 0)).await;
    tokio::time::pause();
    let _worker = run(inbox.worker().on("acme", move |job: Job<Value>| {
        let sent = handled.send(subject(&job));
        async move { Ok(sent?) }
    }));
    for id in 0..20 {
        tokio::select! {
            biased;
            _ = &mut patience => panic!("the worker slept through event {id}"),
            event = events.recv() => assert_eq!(event, Some(id.to_string())),
        }
        add(&inbox, order(id + 1, "paid", 0)).await;
    }
}

async fn a_failure_backs_off_and_ends_dead(db: Db) {
    let (inbox, dead) = (db.inbox().await, Log::new());
    let id = add(&inbox, order(1, "paid", 0)).await;
    let hook = dead.clone();
    let worker = inbox
        .worker()
        .on("acme", async |job: Job<Value>| {
            Err(std::io::Error::other(format!(
                "bank\0down {}",
                job.attempt()
            )))?
        })
        .backoff(HOUR, 24 * HOUR)
        .max_attempts(3)
        .on_dead(move |record| panic!("hook call {}", hook.push(record.clone())));

    for minutes in [44..=60, 89..=120] {
        assert_eq!(worker.drain().await.unwrap(), 1);
        let pause = record(&inbox, id)
            .await
            .due_at()
            .unwrap()
            .duration_since(Timestamp::now());
        assert!(minutes.contains(&pause.as_mins()), "{pause:?}");
        db.age(3 * 3600).await;
    }
    assert_eq!(
        (worker.drain().await.unwrap(), worker.drain().await.unwrap()),
        (1, 0)
    );
    let [record] = &dead.get()[..] else { panic!() };
    assert_eq!(
        (record.id(), record.state(), record.attempts()),
        (id, State::Dead, 3)
    );
    assert_eq!(record.last_error(), Some(r"bank\0down 3"));
}

async fn an_error_can_be_permanent_or_name_its_pause(db: Db) {
    let inbox = db.inbox().await;
    let mut ids = Vec::new();
    for name in ["never", "later", "for ever"] {
        ids.push(add(&inbox, order(name, "paid", 0)).await);
    }
    let worker = inbox
        .worker()
        .on("acme", async |job: Job<Value>| match &*subject(&job) {
            "never" => Err(JobError::permanent("é".repeat(50_000))),
            "later" => Err(JobError::retry_in(10 * HOUR, "the bank is closed")),
            _ => Err(JobError::retry_in(Duration::MAX, "the bank is gone")),
        });
    assert_eq!(worker.drain().await.unwrap(), 3);
    let never = record(&inbox, ids[0]).await;
    assert_eq!(
        (never.state(), never.last_error().unwrap().len()),
        (State::Dead, 2000)
    );
    let pause = record(&inbox, ids[1])
        .await
        .due_at()
        .unwrap()
        .duration_since(Timestamp::now());
    assert!((599..=600).contains(&pause.as_mins()));
    assert_eq!(record(&inbox, ids[2]).await.state(), State::Waiting);
}

async fn panics_and_timeouts_are_failures(db: Db) {
    let inbox = db.inbox().await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    let worker =
        inbox
            .worker()
            .timeout(ms(50))
            .backoff(HOUR, HOUR)
            .on("acme", async |job: Job<Value>| match job.attempt() {
                1 => panic!("on purpose"),
                2 => std::future::pending().await,
                _ => Ok(()),
            });
    for error in ["panicked: on purpose", "timed out after 50ms"] {
        assert_eq!(worker.drain().await.unwrap(), 1);
        assert_eq!(record(&inbox, id).await.last_error(), Some(error));
        db.age(3600).await;
    }
    worker.drain().await.unwrap();
    assert_eq!(record(&inbox, id).await.state(), State::Done);
}

async fn a_body_that_does_not_fit_is_parked_until_a_fix(db: Db) {
    #[derive(serde::Deserialize)]
    struct Strict {
        amount: u32,
    }

    let inbox = db.inbox().await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    let strict = inbox.worker().on("acme", async |job: Job<Strict>| {
        panic!("got {}", job.event().amount)
    });
    assert_eq!(strict.drain().await.unwrap(), 1);
    let parked = record(&inbox, id).await;
    assert_eq!(parked.state(), State::Parked);
    assert!(parked.last_error().unwrap().contains("amount"));

    assert_eq!(
        inbox
            .retry(&Filter::new().state(State::Parked))
            .await
            .unwrap()
            .count(),
        1
    );
    let bodies = Log::new();
    inbox
        .worker()
        .on("acme", noting(&bodies, |job| job.body().clone()))
        .drain()
        .await
        .unwrap();
    assert_eq!(bodies.get(), [order(1, "paid", 0)]);
}

async fn a_damaged_row_blocks_no_other(db: Db) {
    let inbox = subscribed(db.inbox().await).await;
    inbox
        .enqueue_all((1..=3).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    db.execute(
        "UPDATE webhook_events SET occurred_at = 9223372036854775807 WHERE subject = '1';
         UPDATE webhook_events SET body = NULL WHERE subject = '2'",
    )
    .await;
    inbox
        .worker()
        .on("acme", succeed)
        .on_dead(|_| ())
        .drain()
        .await
        .unwrap();
    assert_eq!(
        (
            count(&inbox, State::Parked).await,
            count(&inbox, State::Done).await
        ),
        (2, 1)
    );
}

async fn a_job_that_kills_its_worker_cannot_loop(db: Db) {
    let inbox = db.inbox().await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    let (worker, started, _gate) = gated(&inbox);
    let worker = worker.lease(HOUR).max_attempts(2).backoff(ms(1), ms(1));
    for attempt in 1..=2 {
        let doomed = run(worker.clone());
        eventually(async || started.len() == attempt).await;
        doomed.kill().await;
        db.end_leases().await;
    }
    let survivor = run(worker);
    eventually(async || record(&inbox, id).await.state() == State::Dead).await;
    survivor.stop().await;
    assert_eq!((started.len(), record(&inbox, id).await.attempts()), (2, 2));
}

async fn a_living_worker_keeps_its_lease(db: Db) {
    let inbox = db.inbox().await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    let (worker, started, gate) = gated(&inbox);
    // It has no rival, so a renewal that comes late loses nothing.
    let worker = run(worker.lease(ms(100)));
    eventually(async || started.len() == 1).await;
    for _ in 0..3 {
        let before = db.number(LEASE_END).await;
        eventually(async || db.number(LEASE_END).await > before).await;
    }
    gate.add_permits(1);
    worker.stop().await;
    assert_eq!(
        (started.len(), record(&inbox, id).await.state()),
        (1, State::Done)
    );
}

#[tokio::test]
async fn a_lease_is_renewed_well_before_it_ends() {
    const LEASE: Duration = Duration::from_secs(400);
    let db = Db::sqlite();
    let inbox = db.inbox().await;
    add(&inbox, order(1, "paid", 0)).await;
    let (worker, started, _gate) = gated(&inbox);
    let _worker = run(worker.concurrency(1).timeout(HOUR).lease(LEASE));
    eventually(async || started.len() == 1).await;
    db.execute(END_LEASE).await;

    // The other half of the lease is longer than `eventually` waits.
    tokio::time::pause();
    tokio::time::advance(LEASE / 2).await;
    tokio::time::resume();
    eventually(async || db.number(LEASE_END).await > Timestamp::now().as_microsecond()).await;
}

async fn a_job_is_taken_over_only_once_its_lease_has_ended(db: Db) {
    let inbox = db.inbox().await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    let (worker, started, _gate) = gated(&inbox);
    let owner = run(worker.timeout(HOUR).lease(HOUR));
    eventually(async || started.len() == 1).await;
    let rival = db.inbox().await.worker().on("acme", succeed);
    assert_eq!(
        (
            rival.drain().await.unwrap(),
            record(&inbox, id).await.state()
        ),
        (0, State::Running)
    );

    db.execute(END_LEASE).await;
    let rival = run(rival);
    eventually(async || record(&inbox, id).await.state() == State::Done).await;
    rival.stop().await;
    owner.task.abort();
    assert_eq!(record(&inbox, id).await.attempts(), 2);
}

async fn one_job_per_subject_runs_oldest_first(db: Db) {
    let (busy, seen) = (Arc::new(Mutex::new(HashSet::new())), Log::new());
    let mut workers = Vec::new();
    for _ in 0..3 {
        let (busy, seen) = (busy.clone(), seen.clone());
        workers.push(run(db.inbox().await.worker().concurrency(2).on(
            "acme",
            move |job: Job<Value>| {
                let (busy, seen) = (busy.clone(), seen.clone());
                async move {
                    let alone = busy.lock().unwrap().insert(subject(&job));
                    sleep(ms(fastrand::u64(..12))).await;
                    seen.push((subject(&job), job.id(), alone));
                    busy.lock().unwrap().remove(&subject(&job));
                    Ok(())
                }
            },
        )));
    }
    let events = (0..200).map(|time| event(order(fastrand::u8(..5), "pending", time)));
    db.inbox().await.enqueue_all(events).await.unwrap();
    eventually(async || seen.len() == 200).await;
    for worker in workers {
        worker.stop().await;
    }
    let mut seen = seen.get();
    assert!(seen.iter().all(|(_, _, alone)| *alone));
    seen.sort_by_key(|(subject, ..)| subject.clone());
    assert!(seen.is_sorted(), "{seen:?}");
}

async fn a_retry_does_not_hold_up_its_subject(db: Db) {
    let inbox = db.inbox().await;
    let (first, second) = (
        add(&inbox, order(1, "pending", 0)).await,
        add(&inbox, order(1, "paid", 1)).await,
    );
    let worker = inbox
        .worker()
        .backoff(HOUR, HOUR)
        .on("acme", async |job: Job<Value>| {
            match job.identity().event() {
                Some("pending") if !job.is_stale() => Err("not yet".into()),
                _ => Ok(()),
            }
        });
    assert_eq!(worker.drain().await.unwrap(), 2);
    assert_eq!(
        (
            record(&inbox, first).await.state(),
            record(&inbox, second).await.state()
        ),
        (State::Waiting, State::Done)
    );
    db.age(3600).await;
    worker.drain().await.unwrap();
    assert_eq!(record(&inbox, first).await.state(), State::Done);
}

async fn stale_means_that_a_strictly_newer_event_is_done(db: Db) {
    let (inbox, stale) = (db.inbox().await, Log::new());
    let worker = inbox.worker().on("acme", noting(&stale, Job::is_stale));
    let other_merchant = event_in(
        Scope::new("acme").with_account("other"),
        order(1, "pending", 100),
    );
    for (event, expected) in [
        (event(order(1, "paid", 101)), false),
        (event(order(1, "pending", 100)), true),
        (event(order(1, "held", 101)), false),
        (event(order(2, "pending", 100)), false),
        (other_merchant, false),
        (event(r#"{"order":"1"}"#.to_owned()), false),
    ] {
        inbox.enqueue(event.clone()).await.unwrap();
        assert_eq!(worker.drain().await.unwrap(), 1);
        assert_eq!(stale.get().pop(), Some(expected), "{event:?}");
    }
}

async fn concurrency_is_reached_and_not_passed(db: Db) {
    let inbox = db.inbox().await;
    inbox
        .enqueue_all((0..10).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    let (worker, started, gate) = gated(&inbox);
    let worker = run(worker.concurrency(3));
    eventually(async || started.len() == 3).await;
    sleep(ms(300)).await;
    assert_eq!((started.len(), count(&inbox, State::Running).await), (3, 3));
    gate.add_permits(3);
    eventually(async || count(&inbox, State::Done).await == 10).await;
    worker.stop().await;
}

async fn shutdown_lets_started_jobs_finish(db: Db) {
    let inbox = db.inbox().await;
    inbox
        .enqueue_all((0..5).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    let (worker, started, gate) = gated(&inbox);
    let worker = run(worker.concurrency(2));
    eventually(async || started.len() == 2).await;
    // Polled here, so the signal is sent before the handlers are let go.
    let mut stopping = pin!(worker.stop());
    assert!(timeout(ms(200), &mut stopping).await.is_err());
    gate.add_permits(2);
    stopping.await;
    assert_eq!(
        (
            count(&inbox, State::Done).await,
            count(&inbox, State::Waiting).await
        ),
        (2, 3)
    );
}

async fn other_providers_and_environments_wait(db: Db) {
    let (inbox, scopes) = (db.inbox().await, Log::new());
    let sandbox = Scope::new("acme").with_environment(Environment::Sandbox);
    let events = [Scope::new("acme"), Scope::new("other"), sandbox.clone()]
        .map(|scope| event_in(scope, order(1, "paid", 0)));
    inbox.enqueue_all(events).await.unwrap();
    let worker = inbox
        .worker()
        .environment(Environment::Sandbox)
        .on("acme", noting(&scopes, |job| job.scope().clone()));
    worker.drain().await.unwrap();
    assert_eq!(
        (scopes.get(), count(&inbox, State::Unrouted).await),
        (vec![sandbox], 2)
    );
    assert_eq!(
        inbox.worker().drain().await.unwrap_err().kind(),
        ErrorKind::Config
    );
}

async fn a_backlog_starves_no_other_provider(db: Db) {
    let (inbox, seen) = (db.inbox().await, Log::new());
    inbox
        .enqueue_all((0..30).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    inbox
        .enqueue(event_in(Scope::new("other"), order("last", "paid", 0)))
        .await
        .unwrap();
    let worker = inbox
        .worker()
        .concurrency(1)
        .on("acme", noting(&seen, subject))
        .on("other", noting(&seen, subject));
    assert_eq!(worker.drain().await.unwrap(), 31);
    assert!(
        seen.get()[..3].contains(&"last".to_owned()),
        "{:?}",
        seen.get()
    );
}

async fn a_long_line_for_one_subject_hides_no_other_job(db: Db) {
    let (inbox, seen) = (db.inbox().await, Log::new());
    let retried = add(&inbox, order("busy", "first", 0)).await;
    let failing = inbox.worker().on("acme", async |_: Job<Value>| {
        Err(JobError::retry_in(HOUR, "later"))
    });
    failing.drain().await.unwrap();
    let line = (1..700).map(|time| order("busy", "pending", time));
    inbox
        .enqueue_all(line.chain((0..3).map(|id| order(id, "paid", 0))).map(event))
        .await
        .unwrap();
    // The subject's oldest job is now due after all the others, which must wait for it.
    inbox.retry(&Filter::new().id(retried)).await.unwrap();

    let log = seen.clone();
    let worker = run(inbox.worker().on("acme", move |job: Job<Value>| {
        log.push((subject(&job), job.id()));
        std::future::pending()
    }));
    eventually(async || seen.len() == 4).await;
    add(&inbox, order("late", "paid", 0)).await;
    eventually(async || seen.len() == 5).await;
    worker.task.abort();
    assert_eq!(
        seen.get()
            .into_iter()
            .filter(|(subject, _)| subject == "busy")
            .collect::<Vec<_>>(),
        [("busy".into(), retried)]
    );
}
