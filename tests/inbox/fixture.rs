//! Databases made by released versions, and the checks on that of release 0.1.

use serde_json::Value;
use tokio::process::Command;
use tower_webhook::Timestamp;
use tower_webhook::dedupe::{Claim, Owner, Store};
use tower_webhook::delivery::{Environment, EventKey, Scope};
use tower_webhook::inbox::{Filter, Inbox, Job, State};

use crate::database::Db;
use crate::support::*;

on_both_databases!(the_database_of_0_1_goes_on_working);

const SEEN: [u8; 32] = [1; 32];

fn path(db: &Db, name: &str) -> String {
    let extension = if db.is_sqlite() {
        "sqlite"
    } else {
        "postgres.sql"
    };
    format!(
        "{}/tests/inbox/fixtures/{name}.{extension}",
        env!("CARGO_MANIFEST_DIR")
    )
}

/// One of PostgreSQL's own programs, connected to the database, and the name of the test's schema.
pub(crate) fn postgres_client<'a>(db: &'a Db, program: &str) -> (Command, &'a str) {
    let (server, schema) = db
        .url
        .split_once("options[search_path]=")
        .unwrap_or((&db.url, "public"));
    let mut command = Command::new(program);
    command.args(["--dbname", server.trim_end_matches(['?', '&'])]);
    command.env(
        "PGOPTIONS",
        format!("-c search_path={schema} -c client_min_messages=warning"),
    );
    (command, schema)
}

/// Writes the database as the fixture with this name.
pub(crate) async fn save(db: &Db, name: &str) {
    let path = path(db, name);
    if db.is_sqlite() {
        let copy = db.file().with_extension("copy");
        db.execute(&format!("VACUUM INTO '{}'", copy.display()))
            .await;
        return std::fs::write(path, std::fs::read(copy).unwrap()).unwrap();
    }
    let (mut pg_dump, schema) = postgres_client(db, "pg_dump");
    let output = pg_dump
        .args(["--inserts", "--no-owner", "--no-acl", "--schema", schema])
        .output()
        .await
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    // What is left must load into any schema. The indented lines of a function's body stay as they
    // are.
    let dump = String::from_utf8(output.stdout)
        .unwrap()
        .replace(&format!("{schema}."), "");
    let is_noise = |paragraph: &str| {
        let starts = [
            "--",
            "\\",
            "SET ",
            "SELECT pg_catalog.set_config",
            "CREATE SCHEMA",
        ];
        paragraph
            .lines()
            .all(|line| line.is_empty() || starts.iter().any(|start| line.starts_with(start)))
    };
    let statements: Vec<_> = dump
        .split("\n\n")
        .filter(|paragraph| !is_noise(paragraph))
        .collect();
    std::fs::write(path, statements.join("\n\n") + "\n").unwrap();
}

/// Fills an empty database from the fixture with this name, and leaves it unmigrated.
pub(crate) async fn load(db: &Db, name: &str) {
    if db.is_sqlite() {
        std::fs::write(db.file(), std::fs::read(path(db, name)).unwrap()).unwrap();
    } else {
        db.execute(&std::fs::read_to_string(path(db, name)).unwrap())
            .await;
    }
}

/// Refusals and counts expire, so this moves a fixture's to the present. Call it before an inbox is
/// opened.
pub(crate) async fn renew(db: &Db) {
    let age = Timestamp::now().as_microsecond()
        - db.number("SELECT max(received_at) FROM webhook_refusals")
            .await;
    db.execute(&format!(
        "UPDATE webhook_refusals SET received_at = received_at + {age};
         UPDATE webhook_counts SET started_at = started_at + {age} / span * span"
    ))
    .await;
}

fn scope() -> Scope {
    Scope::new("acme")
        .with_environment(Environment::Sandbox)
        .with_account("merchant-42")
}

async fn deliver(inbox: &Inbox, bodies: &[String]) {
    let server = Server::storing(
        inbox,
        acme()
            .environment(Environment::Sandbox)
            .account("merchant-42"),
    )
    .await;
    for body in bodies {
        assert_eq!(
            server
                .request(body)
                .header("content-type", "text/json")
                .send()
                .await
                .unwrap()
                .status(),
            200
        );
    }
}

fn bodies() -> [String; 4] {
    [
        order("booked", "paid", 10),
        order("dead", "paid", 0),
        "not json".to_owned(),
        order("wait\0ing", "paid", 0),
    ]
}

async fn the_database_of_0_1_goes_on_working(db: Db) {
    load(&db, "0.1").await;
    let (inbox, pool, stale) = (db.inbox().await, db.pool.clone(), Log::new());
    deliver(&inbox, &bodies()).await;
    let records = all(&inbox).await;
    let states: Vec<_> = records.iter().map(|record| record.state()).collect();
    assert_eq!(
        states,
        [State::Waiting, State::Parked, State::Dead, State::Done],
        "each delivery is a duplicate"
    );
    assert_eq!(
        (records[2].last_error(), records[2].scope()),
        (Some("no"), &scope())
    );
    let payload = inbox.payload(records[1].id()).await.unwrap().unwrap();
    assert_eq!(
        (&payload.body()[..], payload.header("content-type")),
        (&b"not json"[..], Some("text/json"))
    );

    deliver(&inbox, &[order("booked", "paid", 5)]).await;
    let log = stale.clone();
    let worker =
        inbox
            .worker()
            .all_environments()
            .concurrency(1)
            .on("acme", move |job: Job<Value>| {
                log.push((subject(&job), job.is_stale()));
                let pool = pool.clone();
                async {
                    if job.is_stale() {
                        book(job, pool).await
                    } else {
                        Ok(())
                    }
                }
            });
    worker.drain().await.unwrap();
    assert_eq!(
        stale.get(),
        [("wait\0ing".to_owned(), false), ("booked".to_owned(), true)]
    );
    assert_eq!(
        db.texts("SELECT entry FROM ledger").await,
        ["booked"],
        "the `once` mark holds"
    );

    assert!(
        matches!(ids(&inbox, &Filter::new().state(State::Done)).await[..], [new, 4, 1] if new > 4),
        "ids go on"
    );

    db.age(3600).await;
    assert_eq!(
        inbox.overdue_watches(9).await.unwrap()[0]
            .context()
            .unwrap(),
        "250000"
    );
    let claim = inbox
        .dedupe_store()
        .claim(EventKey::from_bytes(SEEN), Owner::random(), ms(1))
        .await;
    assert_eq!(claim.unwrap(), Claim::Seen);
}
