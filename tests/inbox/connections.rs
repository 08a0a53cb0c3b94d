//! Connections that are scarce, forgotten or read-only, and how much idle workers use theirs.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::future::join_all;
use serde_json::Value;
use sqlx::postgres::PgPoolOptions;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, watch};
use tower_webhook::inbox::{Inbox, Job, State, Worker};

use crate::database::{Db, Pool};
use crate::support::*;

on_both_databases!(handlers_that_fill_the_applications_pool_keep_no_delivery_out);

/// Stands between an inbox and the test's PostgreSQL.
#[derive(Default)]
struct Proxy {
    statements: AtomicUsize,
    /// Makes the connections that are open carry nothing more, and never close.
    forget: Notify,
}

impl Proxy {
    /// Also returns the URL that goes through it.
    async fn start(db: &Db) -> (Arc<Self>, String) {
        let (proxy, mut url) = (
            Arc::<Self>::default(),
            reqwest::Url::parse(&db.url).unwrap(),
        );
        let server = format!("{}:{}", url.host_str().unwrap(), url.port().unwrap_or(5432));
        let (listener, shared) = (
            TcpListener::bind("127.0.0.1:0").await.unwrap(),
            proxy.clone(),
        );
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port()))
            .unwrap();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(
                    shared
                        .clone()
                        .carry(client, TcpStream::connect(&server).await.unwrap()),
                );
            }
        });
        (proxy, format!("{url}&sslmode=disable"))
    }

    async fn carry(
        self: Arc<Self>,
        mut client: TcpStream,
        mut server: TcpStream,
    ) -> std::io::Result<()> {
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let ((from_client, mut to_client), (mut from_server, to_server)) =
            (client.split(), server.split());
        tokio::select! {
            result = self.count(from_client, to_server) => return result,
            result = tokio::io::copy(&mut from_server, &mut to_client) => return result.map(drop),
            () = self.forget.notified() => {}
        }
        // The server's side is closed, so that no lock of a forgotten session stays.
        drop(server);
        std::future::pending().await
    }

    /// Each message has a length, and all but the first have a type before it.
    async fn count(&self, from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> std::io::Result<()> {
        let (mut from, mut message) = (BufReader::new(from), Vec::new());
        loop {
            let length = from.read_u32().await?;
            message.extend(length.to_be_bytes());
            (&mut from)
                .take(u64::from(length) - 4)
                .read_to_end(&mut message)
                .await?;
            to.write_all(&message).await?;
            message = vec![from.read_u8().await?];
            // A simple query, or the execution of a prepared one.
            self.statements
                .fetch_add(matches!(message[0], b'Q' | b'E').into(), Relaxed);
        }
    }
}

fn orders(ids: std::ops::Range<u32>) -> impl Iterator<Item = String> {
    ids.map(|id| order(id, "paid", 0))
}

/// A worker whose handlers each take one of the pool's connections, and keep it until they are
/// released.
fn hoarding(inbox: &Inbox, pool: Pool, holders: &Log<()>) -> (Worker, watch::Sender<bool>) {
    let (holders, (release, released)) = (holders.clone(), watch::channel(false));
    let worker = inbox
        .worker()
        .backoff(ms(10), ms(100))
        .max_attempts(1000)
        .on("acme", move |_: Job<Value>| {
            let (pool, holders, mut released) = (pool.clone(), holders.clone(), released.clone());
            async move {
                with_pool!(pool, |pool| {
                    let _connection = pool.acquire().await?;
                    holders.push(());
                    Ok(released.wait_for(|released| *released).await.map(drop)?)
                })
            }
        });
    (worker, release)
}

async fn handlers_that_fill_the_applications_pool_keep_no_delivery_out(db: Db) {
    let (pool, holders) = (Pool::open(&db.url), Log::new());
    let inbox = with_pool!(pool, |pool| {
        assert_eq!(pool.options().get_max_connections(), 10);
        Inbox::connect_pool(pool).await.unwrap()
    });
    let (server, (worker, release)) = (
        Server::storing(&inbox, acme()).await,
        hoarding(&inbox, pool, &holders),
    );
    let worker = run(worker);
    assert_eq!(server.send_together(orders(0..20)).await, [200; 20]);
    eventually(async || holders.len() == 10).await;

    assert_eq!(server.send_together(orders(20..40)).await, [200; 20]);
    inbox.ping().await.unwrap();
    release.send_replace(true);
    eventually(async || count(&inbox, State::Done).await == 40).await;
    worker.stop().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn workers_leave_deliveries_one_of_a_roles_eight_connections() {
    let db = Db::postgres().await;
    let role = db.texts("SELECT current_schema()::text").await.remove(0);
    db.execute(&format!(
        "CREATE ROLE {role} LOGIN PASSWORD '{role}' CONNECTION LIMIT 8; GRANT ALL ON SCHEMA {role} TO {role}"
    ))
    .await;
    let mut url = reqwest::Url::parse(&db.url).unwrap();
    url.set_username(&role).unwrap();
    url.set_password(Some(&role)).unwrap();
    let (inbox, seen) = (Inbox::connect(url.as_str()).await.unwrap(), Log::new());
    let server = Server::storing(&inbox, acme()).await;
    let consumers: Vec<_> = (0..20)
        .map(|number| {
            inbox
                .consumer(&format!("c{number}"))
                .on("acme", noting(&seen, Job::id))
        })
        .collect();
    inbox.subscribe_all(&consumers).await.unwrap();
    let mut workers: Vec<_> = consumers.into_iter().map(run).collect();
    assert_eq!(server.send_together(orders(0..20)).await, [200; 20]);
    eventually(async || seen.len() == 400).await;

    // Now the application's own pool takes every connection that is left. By default it would ask
    // for more for 30 s.
    let pool = PgPoolOptions::new()
        .acquire_timeout(ms(1000))
        .connect_lazy(url.as_str())
        .unwrap();
    let (pool, holders) = (Pool::Postgres(pool), Log::new());
    let (worker, release) = hoarding(&inbox, pool.clone(), &holders);
    workers.push(run(worker));
    let sessions = format!("SELECT count(*) FROM pg_stat_activity WHERE usename = '{role}'");
    eventually(async || holders.len() > 0 && db.number(&sessions).await >= 8).await;
    for body in orders(20..25) {
        assert_eq!(server.send(body).await, 200);
    }
    // With no request between them, each commit begins before the last one's connection is back in
    // its pool.
    for body in orders(25..30) {
        add(&inbox, body).await;
    }
    release.send_replace(true);
    eventually(async || seen.len() == 600 && holders.len() >= 30).await;
    with_pool!(pool, |pool| pool.close().await);
    join_all(workers.into_iter().map(Running::stop)).await;
}

/// As after a failover, the sessions that began meanwhile stay read-only.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn connections_that_were_read_only_are_not_kept() {
    let (admin, db) = (
        Db::postgres().await,
        Db::postgres().await.own_database().await,
    );
    let (name, inbox) = (
        db.texts("SELECT current_database()::text").await.remove(0),
        db.inbox().await,
    );
    let (server, seen) = (Server::storing(&inbox, acme()).await, Log::new());
    let worker = run(inbox.worker().on("acme", noting(&seen, subject)));
    assert_eq!(server.send(order("before", "paid", 0)).await, 200);
    eventually(async || count(&inbox, State::Done).await == 1).await;

    admin
        .execute(&format!(
            "ALTER DATABASE {name} SET default_transaction_read_only = on"
        ))
        .await;
    admin
        .execute(&format!(
            "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = '{name}'"
        ))
        .await;
    for body in orders(0..5) {
        assert_eq!(server.send(body).await, 503);
    }
    // These leave read-only sessions in the other pools.
    eventually(async || inbox.stats().await.is_ok()).await;
    assert!(inbox.ping().await.is_err());

    admin
        .execute(&format!(
            "ALTER DATABASE {name} RESET default_transaction_read_only"
        ))
        .await;
    for body in orders(0..5) {
        assert_eq!(server.send(body).await, 200);
    }
    inbox.ping().await.unwrap();
    eventually(async || count(&inbox, State::Done).await == 6).await;
    worker.stop().await;
    assert_eq!(seen.len(), 6);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_firewall_that_forgets_idle_connections_fails_no_delivery() {
    let db = Db::postgres().await;
    let (proxy, url) = Proxy::start(&db).await;
    let inbox = Inbox::connect(&url).await.unwrap();
    let server = Server::storing(&inbox, acme()).await;
    for round in 0..3 {
        assert_eq!(
            server
                .send_together(orders(round * 20..round * 20 + 10))
                .await,
            [200; 10]
        );
        tokio::time::sleep(ms(300)).await;
        proxy.forget.notify_waiters();
        for body in orders(round * 20 + 10..round * 20 + 14) {
            assert_eq!(server.send(body).await, 200);
        }
    }
    assert_eq!(
        inbox.worker().on("acme", succeed).drain().await.unwrap(),
        42
    );
}

/// The three inboxes rest side by side, and the smallest one's statements are the clock.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn idle_consumers_add_no_statements() {
    let (mut proxies, mut workers) = (Vec::new(), Vec::new());
    for size in [2000, 200, 5] {
        let (proxy, url) = Proxy::start(&Db::postgres().await).await;
        let inbox = Inbox::connect(&url).await.unwrap();
        let consumers: Vec<_> = (0..size)
            .map(|number| inbox.consumer(&format!("c{number}")).on("acme", succeed))
            .collect();
        inbox.subscribe_all(&consumers).await.unwrap();
        workers.extend(consumers.into_iter().map(run));
        // Each worker has started once it has run a job.
        add(&inbox, order(1, "paid", 0)).await;
        eventually(async || count(&inbox, State::Done).await == size).await;
        proxies.insert(0, proxy);
    }
    let mut counts = Vec::new();
    // The first window lets the counts of those jobs be written.
    for window in [50, 100] {
        proxies
            .iter()
            .for_each(|proxy| proxy.statements.store(0, Relaxed));
        eventually(async || proxies[0].statements.load(Relaxed) >= window).await;
        counts = proxies
            .iter()
            .map(|proxy| proxy.statements.load(Relaxed))
            .collect();
    }
    println!("statements at rest with 5, 200 and 2,000 consumers: {counts:?}");
    assert!(
        counts
            .iter()
            .all(|count| (1..=2 * counts[0]).contains(count)),
        "{counts:?}"
    );
    join_all(workers.into_iter().map(Running::kill)).await;
}
