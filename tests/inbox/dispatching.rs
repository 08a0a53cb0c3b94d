//! When jobs start: within the budget of bytes, in order, promptly, and whatever the clock has
//! done.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio::sync::{Semaphore, watch};
use tower_webhook::delivery::{Identity, Payload, Scope};
use tower_webhook::inbox::{
    Filter, Inbox, Job, JobError, NewEvent, Pause, PollError, Poller, State, Watch,
};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    large_bodies_drain_within_the_budget,
    a_job_that_was_taken_over_while_it_waited_does_not_start,
    a_pause_that_comes_during_a_job_ends_a_drain,
    each_done_job_is_retried_or_purged,
    sixty_merchants_with_one_order_id_each_keep_their_order,
    a_subject_keeps_its_order_when_its_later_jobs_are_due_first,
    a_long_subject_is_kept_whole,
    times_that_were_set_a_day_ahead_hold_no_job_back,
    a_job_from_another_process_does_not_wait_for_the_poll,
);

const MIB: usize = 1 << 20;

fn padded(id: u32, bytes: usize) -> NewEvent {
    let mut body = order(id, "paid", 0);
    let identity = identify(&Payload::new(body.clone()));
    body.push_str(&" ".repeat(bytes - body.len()));
    NewEvent::new(Scope::new("acme"), Payload::new(body), identity)
}

async fn large_bodies_drain_within_the_budget(db: Db) {
    let inbox = Inbox::builder()
        .max_job_bytes(MIB)
        .connect(&db.url)
        .await
        .unwrap();
    let (room, excesses) = (Arc::new(Semaphore::new(MIB)), Log::new());
    let log = excesses.clone();
    let handler = move |job: Job<Value>| {
        let (room, log) = (room.clone(), log.clone());
        async move {
            let held = room.try_acquire_many(job.body().len() as u32);
            if held.is_err() {
                log.push(job.body().len());
            }
            tokio::time::sleep(ms(30)).await;
            Ok(())
        }
    };
    // The budget is the process's, and not each worker's.
    let workers = ["ledger", "mailer"].map(|name| inbox.consumer(name).on("acme", handler.clone()));
    inbox.subscribe_all(&workers).await.unwrap();
    inbox
        .enqueue_all((0..16).map(|id| padded(id, MIB * 3 / 8)))
        .await
        .unwrap();
    let (ledger, mailer) = tokio::join!(workers[0].drain(), workers[1].drain());
    assert_eq!(
        (ledger.unwrap(), mailer.unwrap(), excesses.get()),
        (16, 16, vec![])
    );

    inbox.enqueue(padded(16, 2 * MIB)).await.unwrap();
    assert_eq!(
        (workers[0].drain().await.unwrap(), excesses.get()),
        (1, vec![2 * MIB])
    );
}

async fn a_job_that_was_taken_over_while_it_waited_does_not_start(db: Db) {
    const LEASE: Duration = Duration::from_secs(2);
    let inbox = Inbox::builder()
        .max_job_bytes(MIB / 4)
        .connect(&db.url)
        .await
        .unwrap();
    let (other, seen, (release, released)) = (db.inbox().await, Log::new(), watch::channel(false));
    inbox
        .enqueue_all([padded(1, MIB / 4), padded(2, MIB / 4)])
        .await
        .unwrap();
    let log = seen.clone();
    let slow = inbox
        .worker()
        .lease(LEASE)
        .on("acme", move |job: Job<Value>| {
            log.push(subject(&job));
            let mut released = released.clone();
            async move { Ok(released.wait_for(|released| *released).await.map(drop)?) }
        });
    let runs_of_second = || seen.get().iter().filter(|subject| *subject == "2").count();
    let take_over = async {
        // Both are claimed, and the second waits for the first one's bytes.
        eventually(async || seen.len() == 1).await;
        let other = other
            .worker()
            .on("acme", noting(&seen, subject))
            .backoff(ms(1), ms(1));
        eventually(async || {
            db.execute(
                "UPDATE webhook_jobs SET lease_until = 1 WHERE event_id = 2 AND lease IS NOT NULL",
            )
            .await;
            other.drain().await.unwrap();
            runs_of_second() > 0
        })
        .await;
        // No lease really ends sooner than this.
        tokio::time::sleep(LEASE).await;
        release.send_replace(true);
    };
    tokio::join!(slow.drain(), take_over).0.unwrap();
    assert_eq!(runs_of_second(), 1);
}

async fn a_pause_that_comes_during_a_job_ends_a_drain(db: Db) {
    let inbox = db.inbox().await;
    inbox
        .enqueue_all((0..3).map(|time| event(order(1, "pending", time))))
        .await
        .unwrap();
    let operator = inbox.operator("ada");
    let worker = inbox.worker().on("acme", move |_: Job<Value>| {
        let operator = operator.clone();
        async move {
            operator.pause(&Pause::all()).await?;
            // Long enough for the dispatcher to have heard of it.
            tokio::time::sleep(ms(300)).await;
            Ok(())
        }
    });
    let attempts = tokio::time::timeout(Duration::from_secs(60), worker.drain())
        .await
        .expect("the drain never ended");
    assert_eq!(
        (attempts.unwrap(), count(&inbox, State::Waiting).await),
        (1, 2)
    );
}

async fn each_done_job_is_retried_or_purged(db: Db) {
    const JOBS: u64 = 1500;
    let (inbox, other, everything) = (db.inbox().await, db.inbox().await, Filter::new());
    inbox
        .enqueue_all((0..JOBS).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    let worker = inbox.worker().on("acme", succeed);
    worker.drain().await.unwrap();

    let (purged, retried) = tokio::join!(
        other.purge(&everything),
        inbox.retry_including_done(&everything)
    );
    let (purged, retried) = (purged.unwrap().count(), retried.unwrap().count());
    assert_eq!(
        (purged + retried, worker.drain().await.unwrap()),
        (JOBS, retried)
    );
    let erased = all(&inbox)
        .await
        .iter()
        .filter(|record| record.body_size().is_none())
        .count();
    assert_eq!(
        (erased as u64, count(&inbox, State::Done).await),
        (purged, JOBS)
    );
}

async fn sixty_merchants_with_one_order_id_each_keep_their_order(db: Db) {
    let (replicas, seen) = ([db.inbox().await, db.inbox().await], Log::new());
    let workers = replicas.each_ref().map(|inbox| {
        let seen = seen.clone();
        run(inbox.worker().on("acme", move |job: Job<Value>| {
            let (seen, time) = (seen.clone(), job.event()["time"].as_u64().unwrap() % 10);
            async move {
                // An earlier event takes longer, so that a later one beside it would finish first.
                tokio::time::sleep(ms(4 - time)).await;
                seen.push((job.scope().account().unwrap().to_owned(), time));
                Ok(())
            }
        }))
    });
    let expected: Vec<_> = (10..70)
        .flat_map(|merchant| [1, 2, 3].map(|time| (format!("m{merchant}"), time)))
        .collect();
    let events = expected.iter().map(|(account, time)| {
        event_in(
            Scope::new("acme").with_account(account),
            order("order-1", "paid", *time as i64),
        )
    });
    replicas[0].enqueue_all(events).await.unwrap();
    eventually(async || seen.len() >= expected.len()).await;
    futures_util::future::join_all(workers.map(Running::stop)).await;

    let mut seen = seen.get();
    seen.sort_by(|one, other| one.0.cmp(&other.0));
    assert_eq!(seen, expected);
}

struct Settling(Log<String>);

impl Poller for Settling {
    fn scope(&self) -> Scope {
        Scope::new("acme")
    }

    fn subject_kind(&self) -> &str {
        "order"
    }

    async fn poll(&self, watch: &Watch) -> Result<Option<NewEvent>, PollError> {
        self.0.push(watch.subject().id().to_owned());
        Ok(Some(event(order(watch.subject().id(), "paid", 1))))
    }
}

/// The longer subjects do not compress, and so would not fit an entry of PostgreSQL's indexes.
/// As after the clock has gone back a little, with more jobs than one claim gives places to.
async fn a_subject_keeps_its_order_when_its_later_jobs_are_due_first(db: Db) {
    let (inbox, seen) = (db.inbox().await, Log::new());
    let worker = inbox
        .worker()
        .on("acme", noting(&seen, |job| (subject(job), job.id())));
    worker.subscribe().await.unwrap();
    db.fill(4200, &[]).await;
    inbox
        .enqueue_all((0..12).map(|time| event(order(time % 3, "pending", time))))
        .await
        .unwrap();
    // The last of each subject has its place already, as a replayed job has.
    db.execute("UPDATE webhook_jobs SET place = event_id WHERE event_id > 4209")
        .await;
    db.execute("UPDATE webhook_jobs SET due_at = -event_id WHERE event_id > 4200")
        .await;
    assert_eq!(worker.drain().await.unwrap(), 4212);

    let mut seen = seen.get();
    seen.sort_by(|one, other| one.0.cmp(&other.0));
    assert!(seen.is_sorted(), "{:?}", &seen[..12]);
}

async fn a_long_subject_is_kept_whole(db: Db) {
    let (inbox, handled, polled) = (db.inbox().await, Log::new(), Log::new());
    let mut rng = fastrand::Rng::with_seed(1);
    let starts =
        [600, 10_000].map(|length| String::from_iter((0..length).map(|_| rng.alphanumeric())));
    let mut subjects: Vec<_> = starts
        .iter()
        .flat_map(|start| ["a", "b"].map(|end| format!("{start}é\\{end}")))
        .collect();
    subjects.sort();
    for subject in &subjects {
        let id = add(&inbox, order(subject, "pending", 0)).await;
        assert_eq!(
            ids(&inbox, &Filter::new().subject(subject)).await,
            [i64::from(id)]
        );
        assert_eq!(
            record(&inbox, id).await.identity().subject().unwrap().id(),
            subject
        );
    }
    inbox
        .worker()
        .on("acme", noting(&handled, subject))
        .drain()
        .await
        .unwrap();
    let reconciler = inbox
        .reconciler()
        .quiet_for(ms(1))
        .poller(Settling(polled.clone()));
    eventually(async || reconciler.drain().await.is_ok() && polled.len() >= subjects.len()).await;
    for mut seen in [handled.get(), polled.get()] {
        seen.sort();
        assert!(
            seen == subjects,
            "the lengths are {:?}",
            Vec::from_iter(seen.iter().map(String::len))
        );
    }
}

async fn times_that_were_set_a_day_ahead_hold_no_job_back(db: Db) {
    let (inbox, started) = (db.inbox().await, Log::new());
    let (failing, hanging) = (
        add(&inbox, order("fails", "paid", 0)).await,
        add(&inbox, order("hangs", "paid", 0)).await,
    );
    let log = started.clone();
    let worker = inbox
        .worker()
        .lease(ms(2000))
        .on("acme", move |job: Job<Value>| {
            log.push(job.id());
            async move {
                if job.id() == hanging {
                    std::future::pending::<()>().await;
                }
                Err(JobError::retry_in(ms(2000), "on purpose"))
            }
        });
    let worker = run(worker);
    eventually(async || started.len() >= 2 && record(&inbox, failing).await.last_error().is_some())
        .await;
    worker.kill().await;
    add(&inbox, order("waits", "paid", 0)).await;
    db.age(-86_400).await;
    db.execute(
        "UPDATE webhook_jobs SET lease_until = lease_until + 86400000000, started_at = started_at + 86400000000",
    )
    .await;

    let worker = run(db
        .inbox()
        .await
        .worker()
        .on("acme", succeed)
        .backoff(ms(1), ms(1)));
    eventually(async || count(&inbox, State::Done).await == 3).await;
    worker.stop().await;
}

/// Polls are at least 250 ms apart, so five jobs, one after another, would always take a second. A
/// slow machine only needs more tries.
async fn a_job_from_another_process_does_not_wait_for_the_poll(db: Db) {
    let (sender, (started, mut starts)) = (
        subscribed(db.inbox().await).await,
        tokio::sync::mpsc::unbounded_channel(),
    );
    let worker = run(db.inbox().await.worker().on_any(move |_: Job<Value>| {
        let sent = started.send(());
        async move { Ok(sent?) }
    }));
    let mut number = 0;
    eventually(async || {
        let since = Instant::now();
        for _ in 0..5 {
            number += 1;
            // With no subject, one job's end is no reason to look for the next.
            let event = NewEvent::new(
                Scope::new("acme"),
                Payload::new(number.to_string()),
                Identity::new(),
            );
            sender.enqueue(event).await.unwrap();
            starts.recv().await.unwrap();
        }
        since.elapsed() < ms(1000)
    })
    .await;
    worker.stop().await;
}
