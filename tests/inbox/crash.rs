//! SIGKILL while deliveries arrive and workers run.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::StreamExt;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tower_webhook::inbox::{ConsumerStatus, Filter, Inbox, Job, JobError, Record, State, Worker};

use crate::database::{Db, Pool};
use crate::support::*;

/// Set in the child processes, which run the same test as the receiver.
const RECEIVER_OF: &str = "TOWER_WEBHOOK_TEST_RECEIVER_OF";
const PAYOUTS: usize = 250;
const CONSUMERS: [&str; 3] = ["", "receipts", "audit"];
const KILLS: usize = 5;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_process_on_sqlite() {
    be_the_receiver_if_asked().await;
    survive_kills(Db::sqlite(), 1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn two_processes_on_postgres() {
    survive_kills(Db::postgres().await, 2).await;
}

async fn be_the_receiver_if_asked() {
    let Ok(url) = std::env::var(RECEIVER_OF) else {
        return;
    };
    let (inbox, pool) = (Inbox::connect(&url).await.unwrap(), Pool::open(&url));
    eprintln!("{}", Server::storing(&inbox, acme()).await.url);
    for name in CONSUMERS {
        let pool = pool.clone();
        let worker = consumer(&inbox, name)
            .concurrency(4)
            .lease(ms(1000))
            .backoff(ms(10), ms(100));
        tokio::spawn(
            worker
                .on("acme", move |job| settle(name, job, pool.clone()))
                .run_until(std::future::pending::<()>()),
        );
    }
    // Standard input closes if the test itself dies.
    tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink())
        .await
        .unwrap();
    std::process::exit(0);
}

fn consumer(inbox: &Inbox, name: &str) -> Worker {
    if name.is_empty() {
        inbox.worker()
    } else {
        inbox.consumer(name)
    }
}

/// Each payout has two events. `once` guards the payout's entry, and `complete_in` alone each
/// event's.
async fn settle(name: &str, job: Job<Value>, pool: Pool) -> Result<(), JobError> {
    with_pool!(pool, |pool| {
        let mut tx = pool.begin().await?;
        let first = job.once(&mut tx, &subject(&job)).await?;
        let entries = [
            Some(format!("{name} event {}", job.id())),
            first.then(|| format!("{name} payout {}", subject(&job))),
        ];
        for entry in entries.into_iter().flatten() {
            sqlx::query("INSERT INTO ledger VALUES ($1)")
                .bind(entry)
                .execute(&mut *tx)
                .await?;
        }
        job.complete_in(&mut tx).await?;
        Ok(tx.commit().await?)
    })
}

async fn start(db: &Db) -> (Child, Server) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args(["--exact", "crash::one_process_on_sqlite", "--nocapture"])
        .env(RECEIVER_OF, &db.url);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    let mut child = command.spawn().unwrap();
    let line = BufReader::new(child.stderr.as_mut().unwrap())
        .lines()
        .next_line()
        .await
        .unwrap()
        .unwrap();
    (
        child,
        Server::at(line.trim_start_matches("http://").parse().expect(&line)),
    )
}

async fn survive_kills(db: Db, processes: usize) {
    let inbox = db.inbox().await;
    db.execute(LEDGER).await;
    for name in CONSUMERS {
        consumer(&inbox, name)
            .on("acme", succeed)
            .subscribe()
            .await
            .unwrap();
    }
    let mut receivers = futures_util::future::join_all((0..processes).map(|_| start(&db))).await;
    let mut unsent: Vec<_> = (0..PAYOUTS).flat_map(|id| [(id, 0), (id, 1)]).collect();
    let mut acknowledged = BTreeSet::new();

    for round in 0.. {
        let victim = (round < KILLS).then_some(round % processes);
        let (servers, answers): (Vec<_>, _) = (
            receivers.iter().map(|(_, to)| to.clone()).collect(),
            AtomicUsize::new(0),
        );
        let deliver = async |(id, time): (usize, i64)| {
            // Two processes can commit in another order than their ids', and a worker cannot wait
            // for what it cannot see.
            let answer = servers[id % processes]
                .request(order(id, "paid", time))
                .send()
                .await;
            answers.fetch_add(1, Ordering::Relaxed);
            answer
                .is_ok_and(|response| response.status() == 200)
                .then_some((id, time))
        };
        let share = if victim.is_some() {
            unsent.len().min(2 * PAYOUTS / KILLS)
        } else {
            unsent.len()
        };
        let sending = futures_util::stream::iter(unsent[..share].to_vec())
            .map(deliver)
            .buffer_unordered(16);
        let kill = async {
            let Some(victim) = victim else { return };
            let moment = fastrand::usize(share / 4..share / 2);
            while answers.load(Ordering::Relaxed) < moment {
                tokio::task::yield_now().await;
            }
            receivers[victim].0.kill().await.unwrap();
        };
        let (answered, ()) = tokio::join!(sending.collect::<Vec<_>>(), kill);
        acknowledged.extend(answered.into_iter().flatten());
        unsent.retain(|event| !acknowledged.contains(event));

        let stored: BTreeSet<_> = all(&inbox)
            .await
            .iter()
            .map(|record| {
                let identity = record.identity();
                (
                    identity.subject().unwrap().id().parse().unwrap(),
                    identity.time().unwrap().as_second() % 2,
                )
            })
            .collect();
        assert!(
            acknowledged.is_subset(&stored),
            "an acknowledged event was lost in round {round}"
        );
        match victim {
            Some(victim) => receivers[victim] = start(&db).await,
            None if unsent.is_empty() => break,
            None => assert!(round < KILLS + 5, "the receiver does not recover"),
        }
    }

    // Some 1,500 commits take as long as the disk likes, so only a worker that stops making
    // progress is a failure.
    let of_consumer =
        |status: &ConsumerStatus| status.jobs(State::Waiting) + status.jobs(State::Running);
    let unfinished = async || {
        inbox
            .consumers()
            .await
            .unwrap()
            .iter()
            .map(of_consumer)
            .sum::<u64>()
    };
    while let before @ 1.. = unfinished().await {
        tokio::time::sleep(ms(200)).await;
        eventually(async || unfinished().await < before).await;
    }
    let mut has_run_again = false;
    for name in CONSUMERS {
        for (kind, expected) in [("payout", PAYOUTS), ("event", 2 * PAYOUTS)] {
            let entries = db
                .texts(&format!(
                    "SELECT entry FROM ledger WHERE entry LIKE '{name} {kind} %'"
                ))
                .await;
            assert_eq!(
                (entries.len(), BTreeSet::from_iter(&entries).len()),
                (expected, expected),
                "{name} {kind}"
            );
        }
        let list = async || {
            inbox
                .list(&Filter::new().consumer(name), usize::MAX)
                .await
                .unwrap()
        };
        // A job that its own transaction has completed gets its time only when that is recorded.
        eventually(async || list().await.iter().all(|job| job.finished_at().is_some())).await;
        let mut jobs = list().await;
        has_run_again |= jobs.iter().any(|job| job.attempts() > 1);
        jobs.sort_by_key(|job| (job.identity().subject().unwrap().id().to_owned(), job.id()));
        // A job that was killed twice backs off, and then lets its subject's next one pass.
        let is_in_order = |[first, second]: &[Record; 2]| {
            first.finished_at() <= second.finished_at() || first.attempts() > 2
        };
        let overtaken = jobs.as_chunks().0.iter().find(|pair| !is_in_order(pair));
        assert!(overtaken.is_none(), "{overtaken:?}");
    }
    assert!(has_run_again, "no kill met a running job");
}
