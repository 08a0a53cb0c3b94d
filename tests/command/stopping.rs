//! What `serve` tells a load balancer, and what it finishes after SIGTERM.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::database::Db;
use crate::harness::Folder;
use crate::replica::{ADMIN, Replica, eventually, free_port, sources};
use crate::serve::{configure, event};
use crate::support::{HEADER, SECRET, hex, hmac};

async fn probes(replica: &Replica) -> [u16; 3] {
    let status = async |path| {
        replica
            .provider
            .get(&replica.admin(path).await)
            .await
            .as_u16()
    };
    [
        status("/live").await,
        status("/ready").await,
        status("/health").await,
    ]
}

/// Sends the request for an event up to `end`, and gives the rest.
async fn begin(replica: &Replica, id: usize, end: &str) -> (TcpStream, String) {
    let body = event(id, "COMPLETED");
    let (length, signature) = (body.len(), hex(hmac("sha256", SECRET, &body)));
    let request = format!(
        "POST /m1 HTTP/1.1\r\nhost: a\r\n{HEADER}: {signature}\r\ncontent-length: {length}\r\n\r\n{body}"
    );
    let (start, rest) = request.split_at(request.find(end).unwrap());
    let mut stream = TcpStream::connect(replica.provider.url.trim_start_matches("http://"))
        .await
        .unwrap();
    stream.write_all(start.as_bytes()).await.unwrap();
    (stream, rest.to_owned())
}

async fn finish((mut stream, rest): (TcpStream, String)) -> String {
    let mut answer = String::new();
    let _ = stream.write_all(rest.as_bytes()).await;
    let _ = stream.read_to_string(&mut answer).await;
    answer
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn after_sigterm_it_is_not_ready_and_still_receives_for_the_delay() {
    let (db, folder) = (Db::sqlite(), Folder::with_secret());
    configure(
        &folder,
        &[
            "inbox_env = 'INBOX'",
            ADMIN,
            "password_file = 'secret'",
            &sources(&["m1"]),
        ],
    );
    let mut replica =
        Replica::start_as(folder, &db, "serve --config serve.toml --shutdown-delay 1h").await;
    assert_eq!(probes(&replica).await, [200; 3]);
    replica.terminate();
    eventually("the end of readiness", async || {
        probes(&replica).await == [200, 503, 200]
    })
    .await;
    let answer = finish(begin(&replica, 1, "POST").await).await;
    assert!(
        answer.starts_with("HTTP/1.1 200") && answer.contains("connection: close"),
        "{answer}"
    );

    replica.terminate();
    replica.exits().await;
    replica.lists("", 1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn by_default_there_is_a_delay_only_if_readiness_is_watched() {
    for (path, has_delay) in [("/health", false), ("/ready", true)] {
        let db = Db::sqlite();
        let replica = Replica::start(&db, &[ADMIN, &sources(&["m1"])]).await;
        assert_eq!(replica.provider.get(&replica.admin(path).await).await, 200);
        replica.terminate();
        eventually("the signal", async || {
            ["stopping", "no longer"]
                .iter()
                .any(|word| replica.log().contains(word))
        })
        .await;
        assert_eq!(
            replica.log().contains("still receiving delay=5s"),
            has_delay,
            "{}",
            replica.log()
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_upload_that_has_begun_is_waited_for() {
    let db = Db::sqlite();
    let mut replica = Replica::start(&db, &[ADMIN, &sources(&["m1"])]).await;
    let (in_its_head, in_its_body) = (
        begin(&replica, 1, "host").await,
        begin(&replica, 2, "COMPLETED").await,
    );
    replica.provider.deliver("m1", 3..4).await;
    replica.terminate();
    let address = replica.provider.url.trim_start_matches("http://");
    eventually("the port's end", async || {
        TcpStream::connect(address).await.is_err()
    })
    .await;

    // These are slow senders, within the limits on a head and on an upload.
    sleep(Duration::from_millis(500)).await;
    let first = finish(in_its_head).await;
    sleep(Duration::from_secs(5)).await;
    let live = replica
        .provider
        .client
        .get(replica.admin("/live").await)
        .send()
        .await;
    let second = finish(in_its_body).await;
    assert_eq!(
        [&first, &second].map(|answer| answer.starts_with("HTTP/1.1 200")),
        [true; 2]
    );
    assert_eq!(live.unwrap().status(), 200);
    replica.exits().await;
    replica.lists("", 3).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_is_live_without_its_database_and_ready_only_if_it_can_store() {
    let db = Db::sqlite();
    let replica =
        Replica::start(&db, &[ADMIN, "password_file = 'secret'", &sources(&["m1"])]).await;
    let away = db.file().with_extension("away");
    std::fs::rename(db.file(), &away).unwrap();
    assert_eq!(probes(&replica).await, [200, 503, 503]);
    std::fs::rename(&away, db.file()).unwrap();
    assert_eq!(probes(&replica).await, [200; 3]);

    // Like a full disk, this lets all pass but a real write.
    db.execute("CREATE TRIGGER no_room BEFORE INSERT ON webhook_events BEGIN SELECT RAISE(ABORT, 'full'); END").await;
    for (events, ready) in [([1, 1, 1], 200), ([1, 2, 3], 503)] {
        for number in events {
            assert_eq!(replica.provider.status("m1", number).await, 503);
        }
        assert_eq!(probes(&replica).await, [200, ready, 200], "{events:?}");
    }
    db.execute("DROP TRIGGER no_room").await;
    replica.provider.deliver("m1", 1..2).await;
    assert_eq!(probes(&replica).await, [200; 3]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_is_live_and_not_ready_while_it_waits_to_open_the_inbox() {
    // A database that never answers stands in for a long migration.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (folder, admin) = (Folder::with_secret(), format!("127.0.0.1:{}", free_port()));
    let inbox = format!("inbox = 'postgres://{}/shop'", silent.local_addr().unwrap());
    configure(
        &folder,
        &[
            &inbox,
            &format!("[admin]\nlisten = '{admin}'\npassword_file = 'secret'"),
            &sources(&["m1"]),
        ],
    );
    let mut command = tokio::process::Command::from(folder.command("serve --config serve.toml"));
    let _server = command.kill_on_drop(true).spawn().unwrap();
    let _connection = silent.accept().unwrap();
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .unwrap();
    for (path, status) in [("live", 200), ("ready", 503)] {
        assert_eq!(
            client
                .get(format!("http://{admin}/{path}"))
                .send()
                .await
                .unwrap()
                .status(),
            status
        );
    }
}
