//! What all of `serve`'s sources and destinations share: memory, open files and the database.

use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::database::Db;
use crate::replica::{Answer, Replica, Sink, eventually, sources};

on_both_databases!(deliveries_are_served_while_seventy_destinations_hang);

async fn connect(replica: &Replica) -> TcpStream {
    // This process holds the other end of each of the replica's connections.
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: Some(maximum.unwrap_or(u64::MAX).min(8192)),
            maximum,
        },
    );
    TcpStream::connect(replica.provider.url.trim_start_matches("http://"))
        .await
        .unwrap()
}

fn seventy(sink: &Sink, account: &str) -> String {
    (0..70)
        .map(|number| sink.table(&format!("d{number}"), &[account]) + "timeout = '5m'\n")
        .collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_budget_covers_the_uploads_of_all_sources_and_reloads() {
    const BODY_LIMIT: usize = 1 << 20;
    let names: Vec<_> = (0..20).map(|number| format!("m{number}")).collect();
    let (db, file) = (
        Db::sqlite(),
        sources(&names.iter().map(String::as_str).collect::<Vec<_>>()),
    );
    let (replica, all_but_a_byte) = (
        Replica::start(&db, &[&file]).await,
        vec![b' '; BODY_LIMIT - 1],
    );
    let mut uploads = Vec::new();
    // Neither round alone reaches the budget of 64 MiB.
    for _ in 0..2 {
        for name in names.iter().cycle().take(60) {
            let mut stream = connect(&replica).await;
            let head = format!(
                "POST /{name} HTTP/1.1\r\nhost: test\r\ncontent-length: {BODY_LIMIT}\r\n\r\n"
            );
            stream
                .write_all(&[head.as_bytes(), &all_but_a_byte].concat())
                .await
                .unwrap();
            uploads.push(stream);
        }
        replica.reload(&[&file]).await;
    }
    replica.provider.deliver("m1", 0..1).await;

    // An upload that is left alone ends with 408.
    let mut dropped = 0;
    for mut stream in uploads {
        let mut status = [0; 12];
        dropped += usize::from(
            stream.read_exact(&mut status).await.is_err() || &status == b"HTTP/1.1 503",
        );
        if dropped == 120 - 64 {
            return;
        }
    }
    panic!("only {dropped} of 120 uploads of 1 MiB were dropped");
}

async fn deliveries_are_served_while_seventy_destinations_hang(db: Db) {
    let (hung, ledger) = (
        Sink::start(Answer::Hang).await,
        Sink::start(Answer::Success).await,
    );
    let file = sources(&["m1", "m2"]) + &seventy(&hung, "m1") + &ledger.table("ledger", &["m2"]);
    let replica = Replica::start(&db, &[&file]).await;
    let mut idle = vec![connect(&replica).await];
    replica.provider.deliver("m1", 100..120).await;
    eventually("the last request that hangs", async || {
        let before = hung.seen().under_way;
        tokio::time::sleep(Duration::from_millis(500)).await;
        before >= 70 && hung.seen().under_way == before
    })
    .await;

    // Strangers take every connection that they are allowed, too.
    for _ in 0..600 {
        idle.push(connect(&replica).await);
    }
    replica.provider.deliver("m2", 0..20).await;
    ledger.gets(0..20).await;
    replica.reload(&[&file]).await;
    assert!(!replica.log().contains("open files"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn many_destinations_each_keep_few_idle_connections() {
    let (db, ledger, others) = (
        Db::sqlite(),
        Sink::start(Answer::Hang).await,
        Sink::start(Answer::Success).await,
    );
    let file = sources(&["m1", "m2"]) + &seventy(&others, "m2") + &ledger.table("ledger", &["m1"]);
    let replica = Replica::start(&db, &[&file]).await;
    for burst in [0..16, 16..32] {
        ledger.answer(Answer::Hang);
        replica.provider.deliver("m1", burst.clone()).await;
        ledger.gets(0..burst.end).await;
        ledger.answer(Answer::Success);
        replica
            .lists("--consumer ledger --state done", burst.end)
            .await;
    }
    // Had all 16 been kept for the second burst, 71 destinations could hold more files than there
    // are.
    let connections = ledger.seen().connections.len();
    assert!(connections >= 28, "{connections}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn health_fails_while_postgres_is_read_only() {
    let server = Db::postgres().await;
    let db = Db::postgres().await.own_database().await;
    let name = db.url.rsplit('/').next().unwrap();
    let replica =
        Replica::start(&db, &["[admin]\nlisten = '127.0.0.1:0'", &sources(&["m1"])]).await;
    let (provider, health) = (
        &replica.provider,
        replica.address("admin listening on ").await + "/health",
    );
    assert_eq!(provider.get(&health).await, 200);

    // As in a failover: the connections break, and the new ones reach a standby.
    server
        .execute(&format!(
            "ALTER DATABASE {name} SET default_transaction_read_only = on"
        ))
        .await;
    server
        .execute(&format!(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{name}'"
        ))
        .await;
    eventually("a read", async || replica.inbox("list").code == 0).await;
    for _ in 0..5 {
        assert_eq!(
            [provider.get(&health).await, provider.status("m1", 0).await],
            [503; 2]
        );
    }

    // The connections that were opened meanwhile stay read-only.
    server
        .execute(&format!(
            "ALTER DATABASE {name} RESET default_transaction_read_only"
        ))
        .await;
    eventually("health", async || provider.get(&health).await == 200).await;
    eventually("a delivery", async || provider.status("m1", 0).await == 200).await;
    provider.deliver("m1", 1..10).await;
    replica.stop().await;
    server
        .execute(&format!("DROP DATABASE {name} WITH (FORCE)"))
        .await;
}
