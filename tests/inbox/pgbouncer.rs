//! The inbox behind a real PgBouncer, as that comes.

use std::process::{Child, Command, Stdio};

use sqlx::postgres::{PgConnectOptions, PgPool};
use tower_webhook::inbox::Inbox;

use crate::database::{Db, Pool};
use crate::support::*;

struct Bouncer(Child);

impl Drop for Bouncer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The program, and its minor version.
fn installed() -> (String, u32) {
    let programs = std::env::var("PGBOUNCER")
        .into_iter()
        .chain(["pgbouncer", "/usr/sbin/pgbouncer"].map(String::from));
    let mut versions = programs.filter_map(|program| {
        let version = String::from_utf8(
            Command::new(&program)
                .arg("--version")
                .output()
                .ok()?
                .stdout,
        )
        .ok()?;
        Some((program, version.split('.').nth(1)?.parse().ok()?))
    });
    versions
        .next()
        .expect("PgBouncer; on Debian: apt-get install pgbouncer")
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
async fn it_stores_and_books_through_pgbouncer() {
    let ((program, version), db) = (installed(), Db::postgres().await.own_database().await);
    // Before 1.21 it cannot keep prepared statements across transactions.
    let mode = if version >= 21 {
        "transaction\nmax_prepared_statements = 200"
    } else {
        "session"
    };
    let (server, folder) = (
        reqwest::Url::parse(&db.url).unwrap(),
        tempfile::tempdir().unwrap(),
    );
    let port = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    let settings = format!(
        "[databases]\nshop = host={} port={} dbname={} user={} password={}\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
         default_pool_size = {}\npool_mode = {mode}\n{}",
        server.host_str().unwrap(),
        server.port().unwrap_or(5432),
        &server.path()[1..],
        server.username(),
        server.password().unwrap_or_default(),
        if version >= 21 { 6 } else { 40 },
        if rustix::process::geteuid().is_root() {
            "user = nobody"
        } else {
            ""
        },
    );
    std::fs::write(folder.path().join("pgbouncer.ini"), settings).unwrap();
    let mut command = Command::new(program);
    let _bouncer = Bouncer(
        command
            .arg(folder.path().join("pgbouncer.ini"))
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually(async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;

    let url = format!("postgres://app@127.0.0.1:{port}/shop");
    let inbox = Inbox::connect(&url).await.unwrap();
    db.execute(LEDGER).await;
    let own = url
        .parse::<PgConnectOptions>()
        .unwrap()
        .extra_float_digits(None);
    let pool = Pool::Postgres(PgPool::connect_with(own).await.unwrap());
    let bodies = (0..200).map(|id| order(id / 2, ["pending", "paid"][id % 2], 0));
    let server = Server::storing(&inbox, acme()).await;
    assert_eq!(
        server.send_together(bodies.clone().chain(bodies)).await,
        [200; 400]
    );
    assert_eq!(
        inbox
            .worker()
            .on("acme", move |job| book(job, pool.clone()))
            .drain()
            .await
            .unwrap(),
        200
    );
    assert_eq!(db.number("SELECT count(*) FROM ledger").await, 100);
}
