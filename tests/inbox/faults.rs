//! A database that is slow, full or gone: 503, never a false 200, and recovery without a restart.

use std::time::Duration;

use axum::Router;
use axum::routing::post;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::Instant;
use tower::ServiceExt;
use tower_webhook::WebhookLayer;
use tower_webhook::inbox::{ErrorKind, Inbox, NewEvent, State};

use crate::database::{Db, Pool};
use crate::support::*;

on_both_databases!(
    a_locked_database_gives_503,
    the_waiting_line_is_bounded,
    one_bad_row_refuses_no_other
);

/// Runs `work` while another connection keeps all writers out.
async fn locked<T>(db: &Db, work: impl Future<Output = T>) -> T {
    let lock = if db.is_sqlite() {
        "BEGIN IMMEDIATE"
    } else {
        "BEGIN; LOCK webhook_events, webhook_claims"
    };
    with_pool!(db.pool, |pool| {
        let tx = pool.begin_with(lock).await.unwrap();
        let output = work.await;
        tx.rollback().await.unwrap();
        output
    })
}

async fn a_locked_database_gives_503(db: Db) {
    let inbox = db.inbox().await;
    let server = Server::storing(&inbox, acme()).await;
    let layer = WebhookLayer::new(acme()).deduplicate(inbox.dedupe_store());
    let inline = Server::start(
        Router::new()
            .route("/", post(async || ()))
            .route_layer(layer),
    )
    .await;
    let worker = run(inbox.worker().on("acme", succeed));
    let bodies = || (0..10).map(|id| order(id, "paid", 0));

    let answers = locked(&db, async {
        tokio::join!(server.send_together(bodies()), inline.send("{}"))
    })
    .await;
    assert_eq!(answers, (vec![503; 10], 503));

    assert_eq!(
        (
            server.send_together(bodies()).await,
            inline.send("[]").await
        ),
        (vec![200; 10], 200)
    );
    eventually(async || count(&inbox, State::Done).await == 10).await;
    worker.stop().await;
}

/// Only timers move the paused clock, so it shows the inbox's own limits and nothing of the
/// machine's speed.
#[tokio::test]
async fn a_locked_database_gives_503_in_time() {
    let db = Db::sqlite();
    let inbox = db.inbox().await;
    let storing = WebhookLayer::new(acme());
    let layer = WebhookLayer::new(acme()).deduplicate(inbox.dedupe_store());
    let inline: Router = Router::new()
        .route("/", post(async || ()))
        .route_layer(layer);
    let request = || signed(SECRET, order(1, "paid", 0));

    let (stored, handled, waited) = locked(&db, async {
        tokio::time::pause();
        let started = Instant::now();
        let (stored, handled) = tokio::join!(
            pass(&storing, &inbox, "127.0.0.1", request()),
            inline.oneshot(request())
        );
        let waited = started.elapsed();
        tokio::time::resume();
        (stored, handled.unwrap().status().as_u16(), waited)
    })
    .await;
    assert_eq!((stored, handled), (503, 503));
    assert!(
        waited < Duration::from_secs(5),
        "the sender would have given up"
    );
}

async fn the_waiting_line_is_bounded(db: Db) {
    let inbox = Inbox::builder()
        .max_pending(4)
        .commit_timeout(ms(500))
        .connect(&db.url)
        .await
        .unwrap();
    let flood = (0..500).map(|id| inbox.enqueue(event(order(id, "paid", 0))));
    let outcomes = locked(&db, futures_util::future::join_all(flood)).await;
    let kinds: Vec<_> = outcomes
        .into_iter()
        .map(|outcome| outcome.unwrap_err().kind())
        .collect();
    assert!(
        kinds
            .iter()
            .filter(|kind| **kind == ErrorKind::Overloaded)
            .count()
            > 300,
        "{kinds:?}"
    );
    eventually(async || {
        inbox
            .enqueue(event(order("later", "paid", 0)))
            .await
            .is_ok()
    })
    .await;
}

async fn one_bad_row_refuses_no_other(db: Db) {
    let inbox = db.inbox().await;
    db.execute(if db.is_sqlite() {
        "CREATE TRIGGER bad BEFORE INSERT ON webhook_events WHEN new.subject = '7' BEGIN SELECT RAISE(ABORT, 'no'); END"
    } else {
        "ALTER TABLE webhook_events ADD CHECK (subject <> '7')"
    })
    .await;
    let batch = (0..20).map(|id| inbox.enqueue(event(order(id, "confidential", 0))));
    for (id, outcome) in futures_util::future::join_all(batch)
        .await
        .into_iter()
        .enumerate()
    {
        assert_eq!(outcome.is_err(), id == 7, "{outcome:?}");
        assert!(!format!("{outcome:?}").contains("confidential"));
    }
    assert_eq!(all(&inbox).await.len(), 19);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_replica_that_stops_before_its_commit_refuses_no_delivery_to_another() {
    let db = Db::postgres().await;
    assert_eq!(
        Server::storing(&db.inbox().await, acme())
            .await
            .send("{}")
            .await,
        200
    );
    let Pool::Postgres(pool) = &db.pool else {
        unreachable!()
    };
    let _stopped = pool
        .begin_with("BEGIN; UPDATE webhook_accounts SET heard_at = 0")
        .await
        .unwrap();
    assert_eq!(
        Server::storing(&db.inbox().await, acme())
            .await
            .send("[]")
            .await,
        200
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_copy_of_an_event_whose_commit_fails_is_no_duplicate() {
    let db = Db::postgres().await;
    let inbox = db.inbox().await;
    db.execute(
        "CREATE SEQUENCE commits;
         CREATE FUNCTION fail_first() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN IF nextval('commits') = 1 THEN PERFORM pg_sleep(0.5); RAISE 'no'; END IF; RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON webhook_events INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION fail_first()",
    )
    .await;
    let copy = async {
        eventually(async || {
            db.number("SELECT count(*) FROM commits WHERE is_called")
                .await
                == 1
        })
        .await;
        add(&inbox, order(1, "paid", 0)).await
    };
    let (first, copy) = tokio::join!(inbox.enqueue(event(order(1, "paid", 0))), copy);
    assert_eq!(first.unwrap_err().kind(), ErrorKind::Database);
    assert_eq!(
        all(&inbox)
            .await
            .iter()
            .map(|record| record.id())
            .collect::<Vec<_>>(),
        [copy]
    );
}

#[test]
fn a_waiting_event_does_not_keep_the_servers_buffer() {
    let sender =
        tower_webhook::testing::Sender::new(tower_webhook::providers::transfaar::PRESET).unwrap();
    let mut request = sender.body("{}").sign("/").unwrap();
    let buffer = bytes::Bytes::from(b"text/json{}".to_vec());
    request.headers_mut().insert(
        "content-type",
        http::HeaderValue::from_maybe_shared(buffer.slice(..9)).unwrap(),
    );
    let delivery = sender
        .provider()
        .verify(&request.map(|_| buffer.slice(9..)))
        .unwrap();
    let _waiting = NewEvent::from(&delivery);
    assert!(!buffer.is_unique());
    drop(delivery);
    assert!(buffer.is_unique());
}

#[tokio::test]
async fn a_full_sqlite_file_gives_503_until_there_is_room() {
    let db = Db::sqlite();
    let options = SqliteConnectOptions::new()
        .filename(db.file())
        .create_if_missing(true)
        .pragma("max_page_count", "620");
    let pool = SqlitePoolOptions::new()
        .max_connections(1)
        .connect_with(options)
        .await
        .unwrap();
    sqlx::raw_sql("CREATE TABLE ballast AS SELECT zeroblob(2000000)")
        .execute(&pool)
        .await
        .unwrap();
    let inbox = Inbox::connect_pool(pool.clone()).await.unwrap();
    let server = Server::storing(&inbox, acme()).await;
    let body = |id| order(id, "paid", 0) + &" ".repeat(20_000);

    let answers = server.send_together((0..30).map(body)).await;
    let acknowledged = answers.iter().filter(|status| **status == 200).count();
    assert!(answers.contains(&503) && acknowledged > 0, "{answers:?}");
    assert_eq!(all(&inbox).await.len(), acknowledged);

    sqlx::raw_sql("DROP TABLE ballast")
        .execute(&pool)
        .await
        .unwrap();
    assert_eq!(server.send_together((0..30).map(body)).await, [200; 30]);
    assert_eq!(all(&inbox).await.len(), 30);
}

#[cfg(unix)]
#[tokio::test]
async fn a_sqlite_file_that_is_gone_gives_503() {
    let db = Db::sqlite();
    db.inbox().await.close().await;
    let server = Server::storing(&db.inbox().await, acme()).await;
    let elsewhere = db.file().with_extension("moved");
    std::fs::rename(db.file(), &elsewhere).unwrap();
    assert_eq!(server.send("{}").await, 503);
    std::fs::write(db.file(), "").unwrap();
    assert_eq!(server.send("{}").await, 503);
    std::fs::rename(elsewhere, db.file()).unwrap();
    assert_eq!(server.send("{}").await, 200);
}

#[cfg(unix)]
#[tokio::test]
async fn a_sqlite_log_that_is_gone_gives_503() {
    let db = Db::sqlite();
    db.inbox().await.close().await;
    let server = Server::storing(
        &Inbox::builder()
            .existing_only()
            .connect(&db.url)
            .await
            .unwrap(),
        acme(),
    )
    .await;
    let log = db.file().with_extension("db-wal");
    std::fs::remove_file(&log).unwrap();
    assert_eq!(server.send("{}").await, 503);
    std::fs::write(log, "").unwrap();
    assert_eq!(server.send("{}").await, 503);
}

#[tokio::test]
async fn a_pool_may_close_all_its_sqlite_connections() {
    let db = Db::sqlite();
    let Pool::Sqlite(pool) = db.pool.clone() else {
        unreachable!()
    };
    let inbox = Inbox::connect_pool(pool.clone()).await.unwrap();
    while pool.size() > 0 {
        pool.acquire().await.unwrap().close().await.unwrap();
    }
    add(&inbox, order(1, "paid", 0)).await;
}

#[derive(Clone, Copy, PartialEq)]
enum Link {
    Up,
    /// Connections are closed.
    Cut,
    /// Connections stay open and never carry another byte.
    Silent,
}

/// Puts a relay before the test's PostgreSQL, and returns the URL that goes through it.
async fn relay(url: &str, link: watch::Receiver<Link>) -> String {
    let mut url = reqwest::Url::parse(url).unwrap();
    let server = format!("{}:{}", url.host_str().unwrap(), url.port().unwrap_or(5432));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    url.set_host(Some("127.0.0.1")).unwrap();
    url.set_port(Some(listener.local_addr().unwrap().port()))
        .unwrap();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let (server, mut link) = (server.clone(), link.clone());
            tokio::spawn(async move {
                let carry = async {
                    tokio::io::copy_bidirectional(&mut near, &mut TcpStream::connect(server).await?)
                        .await
                };
                let silent = tokio::select! {
                    biased;
                    state = link.wait_for(|link| *link != Link::Up) => state.is_ok_and(|link| *link == Link::Silent),
                    _ = carry => false,
                };
                if silent {
                    std::future::pending::<()>().await;
                }
            });
        }
    });
    url.into()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_postgres_that_vanishes_gives_503_until_it_is_back() {
    let db = Db::postgres().await;
    let (link, state) = watch::channel(Link::Up);
    let inbox = Inbox::builder()
        .commit_timeout(ms(500))
        .connect(&relay(&db.url, state).await)
        .await
        .unwrap();
    let server = Server::storing(&inbox, acme()).await;
    for (round, fault) in [Link::Cut, Link::Silent].into_iter().enumerate() {
        link.send_replace(fault);
        assert_eq!(
            server
                .send_together((0..5).map(|id| order(id, "paid", round as i64)))
                .await,
            [503; 5]
        );
        link.send_replace(Link::Up);
        eventually(async || server.send(order("back", "paid", round as i64)).await == 200).await;
    }
    assert!(all(&db.inbox().await).await.len() >= 2);
}
