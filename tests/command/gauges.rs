//! No gauge of `serve` outlives what it stands for.

use crate::database::Db;
use crate::replica::{ADMIN, Answer, Replica, Sink, eventually, sources};

const OPEN: &str = r#"webhook_consumer_circuit_open{consumer="ledger"} 1"#;
const CLOSED: &str = r#"webhook_consumer_circuit_open{consumer="ledger"} 0"#;

on_both_databases!(a_circuit_is_not_open_once_another_replica_has_sent_its_jobs);

/// A destination that refuses connections, for as long as the socket lives.
fn down(name: &str) -> (String, tokio::net::TcpSocket) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let port = socket.local_addr().unwrap().port();
    let rest = "key_env = 'LEDGER_SECRET'\nbackoff = ['10ms', '10ms']";
    (
        format!("[[destination]]\nname = '{name}'\nurl = 'http://127.0.0.1:{port}'\n{rest}\n"),
        socket,
    )
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn those_of_a_destination_go_with_it() {
    let (db, (ledger, _socket), other) = (
        Db::sqlite(),
        down("ledger"),
        Sink::start(Answer::Success).await,
    );
    let (source, other) = (sources(&["m1"]), other.table("other", &["m1"]));
    let replica = Replica::start(&db, &[ADMIN, &source, &ledger, &other]).await;
    replica.provider.deliver("m1", 0..6).await;
    replica.exposes(OPEN).await;
    // A reload counts at once.
    replica.reload(&[ADMIN, &source, &ledger, &other]).await;
    let has = async |name: &str, label: &str| {
        replica
            .metrics()
            .await
            .lines()
            .any(|line| line.starts_with(name) && line.contains(label))
    };
    eventually("the queue's gauges", async || {
        has("webhook_queue_jobs", "ledger").await
    })
    .await;

    replica.reload(&[ADMIN, &source, &other]).await;
    for name in [
        "webhook_queue_jobs",
        "webhook_queue_age_seconds",
        "webhook_consumer_circuit_open",
    ] {
        assert!(!has(name, "ledger").await, "{name}");
    }
    replica.exposes(&CLOSED.replace("ledger", "other")).await;
    replica.reload(&[ADMIN, &source]).await;
    eventually("the end of the providers' gauges", async || {
        !has("webhook_last_heard", "").await
    })
    .await;
    assert!(!has("webhook_consumer_circuit_open", "").await && !has("webhook_watches", "").await);
}

async fn a_circuit_is_not_open_once_another_replica_has_sent_its_jobs(db: Db) {
    let ((ledger, _socket), source) = (down("ledger"), sources(&["m1"]));
    let replica = Replica::start(&db, &[ADMIN, &source, &ledger]).await;
    replica.provider.deliver("m1", 0..6).await;
    replica.exposes(OPEN).await;

    // The first replica is left with no job to probe with.
    let moved = Sink::start(Answer::Success).await;
    let _second = Replica::start(&db, &[&source, &moved.table("ledger", &["m1"])]).await;
    replica.lists("--state done", 6).await;
    replica.reload(&[ADMIN, &source, &ledger]).await;
    replica.exposes(CLOSED).await;
}
