//! SIGKILL while two replicas receive events, work out payments and book them.

use std::process::Stdio;

use futures_util::StreamExt;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tower_webhook::inbox::{Filter, State};

use super::*;

/// Set in the child processes, which run the same test as a replica.
const REPLICA_OF: &str = "TOWER_WEBHOOK_TEST_REPLICA_OF";
const PAYMENTS_PER_KILL: usize = 6;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_sqlite() {
    be_a_replica_if_asked().await;
    survive_kills(Db::sqlite()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn on_postgres() {
    survive_kills(Db::postgres().await).await;
}

fn ledger(inbox: &Inbox, pool: Pool) -> Worker {
    inbox.map_payments(mapping(Proof::Signature));
    let worker = inbox
        .consumer("ledger")
        .on_payment(move |job| book_movements(job, pool.clone()));
    worker
        .concurrency(4)
        .lease(ms(500))
        .backoff(ms(10), ms(100))
        .max_attempts(1000)
}

async fn be_a_replica_if_asked() {
    let Ok(url) = std::env::var(REPLICA_OF) else {
        return;
    };
    let inbox = Inbox::connect(&url).await.unwrap();
    tokio::spawn(ledger(&inbox, Pool::open(&url)).run_until(std::future::pending::<()>()));
    eprintln!(
        "{}",
        Server::storing(&inbox, signed_as_acme("acme")).await.url
    );
    // Standard input closes if the test itself dies.
    tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink())
        .await
        .unwrap();
    std::process::exit(0);
}

async fn start(db: &Db) -> (Child, Server) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args(["--exact", "payments::kills::on_sqlite", "--nocapture"])
        .env(REPLICA_OF, &db.url);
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

/// Each payment is a charge of 100, a refund of 20, and a refund of 30 that fails later.
fn life(number: usize) -> [Value; 4] {
    let id = format!("c{number}");
    let undone = with(refund("r2", &id, 30), "time", 1_700_000_000);
    let failure = with(
        with(undone.clone(), "time", 1_700_000_001),
        "status",
        "failed",
    );
    [
        charge(&id, &id, 100),
        refund("r1", &id, 20),
        undone,
        failure,
    ]
}

/// `KILLS=200` makes this the long run.
async fn survive_kills(db: Db) {
    let kills = std::env::var("KILLS").map_or(10, |kills| kills.parse().unwrap());
    let (inbox, payments, mut random) = (
        db.inbox().await,
        kills * PAYMENTS_PER_KILL,
        fastrand::Rng::with_seed(23),
    );
    db.execute(BOOKS).await;
    let worker = ledger(&inbox, db.pool.clone());
    worker.subscribe().await.unwrap();
    let mut replicas = [start(&db).await, start(&db).await];
    let mut unsent: Vec<_> = (0..payments).flat_map(life).collect();
    random.shuffle(&mut unsent);

    for round in 0.. {
        let share: Vec<_> = unsent
            .drain(..unsent.len().min(4 * PAYMENTS_PER_KILL))
            .enumerate()
            .collect();
        let servers = replicas.each_ref().map(|(_, server)| server.clone());
        let deliver = async |(index, body): (usize, Value)| {
            let answer = servers[index % 2].request(body.to_string()).send().await;
            (!answer.is_ok_and(|response| response.status() == 200)).then_some(body)
        };
        let kill = async {
            if round < kills {
                tokio::time::sleep(ms(random.u64(0..150))).await;
                replicas[round % 2].0.kill().await.unwrap();
                replicas[round % 2] = start(&db).await;
            }
        };
        let (refused, ()) = tokio::join!(
            futures_util::stream::iter(share)
                .map(deliver)
                .buffer_unordered(4)
                .collect::<Vec<_>>(),
            kill
        );
        unsent.extend(refused.into_iter().flatten());
        if round >= kills && unsent.is_empty() {
            break;
        }
    }

    let mut rows = None;
    for _ in ["as they were run", "after the done jobs have been retried"] {
        eventually(async || {
            inbox
                .consumers()
                .await
                .unwrap()
                .iter()
                .all(|one| one.jobs(State::Waiting) + one.jobs(State::Running) == 0)
        })
        .await;
        let booked = db.number("SELECT count(*) FROM books").await;
        assert_eq!(
            db.number("SELECT count(DISTINCT movement) FROM books")
                .await,
            booked
        );
        assert_eq!(
            db.number("SELECT CAST(sum(amount) AS BIGINT) FROM books")
                .await,
            8000 * payments as i64
        );
        assert_eq!(*rows.get_or_insert(booked), booked);
        for consumer in ["ledger", "@payments"] {
            assert!(
                inbox
                    .retry_including_done(&Filter::new().consumer(consumer))
                    .await
                    .unwrap()
                    .count()
                    >= payments as u64
            );
        }
    }
    let stored = found(&inbox, PaymentFilter::new()).await;
    assert!(
        stored.len() == payments
            && stored
                .iter()
                .all(|payment| payment.state().net() == Some(usd(80)))
    );
    let crashes = db
        .number("SELECT count(*) FROM webhook_attempts WHERE outcome = 'crashed'")
        .await;
    println!("{kills} kills ended {crashes} attempts; {payments} payments, {rows:?} movements");
}
