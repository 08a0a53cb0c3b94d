//! Connecting and migrating.

use tower_webhook::inbox::{Dialect, ErrorKind, Inbox};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    replicas_start_together,
    a_newer_schema_is_refused_untouched,
    the_printed_sql_is_enough
);

async fn replicas_start_together(db: Db) {
    let starts = (0..6).map(|_| {
        let url = db.url.clone();
        tokio::spawn(async move { Inbox::connect(&url).await })
    });
    for (id, inbox) in futures_util::future::join_all(starts)
        .await
        .into_iter()
        .enumerate()
    {
        add(&inbox.unwrap().unwrap(), order(id, "paid", 0)).await;
    }
    assert_eq!(
        db.texts("SELECT CAST(version AS TEXT) FROM webhook_migrations ORDER BY 1")
            .await,
        ["1", "3"]
    );
}

async fn a_newer_schema_is_refused_untouched(db: Db) {
    db.execute("CREATE TABLE webhook_migrations (version BIGINT); INSERT INTO webhook_migrations VALUES (99)").await;
    let before = std::fs::read(db.file()).ok();
    let error = Inbox::connect(&db.url).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::SchemaTooNew);
    assert!(error.to_string().contains("99"), "{error}");
    assert_eq!(
        db.number("SELECT count(*) FROM webhook_migrations").await,
        1
    );
    assert!(std::fs::read(db.file()).ok() == before);
}

async fn the_printed_sql_is_enough(db: Db) {
    db.execute(LEDGER).await;
    let existing = async || Inbox::builder().existing_only().connect(&db.url).await;
    assert_eq!(
        existing().await.unwrap_err().kind(),
        ErrorKind::SchemaOutdated
    );
    db.execute(&Dialect::from_url(&db.url).unwrap().schema())
        .await;
    let inbox = existing().await.unwrap();
    add(&inbox, order(1, "paid", 0)).await;
    assert_eq!(inbox.worker().on("acme", succeed).drain().await.unwrap(), 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_postgres_role_needs_no_ddl_rights() {
    let db = Db::postgres().await;
    let role = db.texts("SELECT current_schema()::text").await.remove(0);
    db.execute(&format!(
        "CREATE ROLE {role} LOGIN PASSWORD 'hunter2'; GRANT USAGE ON SCHEMA {role} TO {role}"
    ))
    .await;
    let mut url = reqwest::Url::parse(&db.url).unwrap();
    url.set_username(&role)
        .and(url.set_password(Some("hunter2")))
        .unwrap();
    assert_eq!(
        Inbox::connect(url.as_str()).await.unwrap_err().kind(),
        ErrorKind::SchemaOutdated
    );

    db.execute(&Dialect::Postgres.schema()).await;
    db.execute(&format!(
        "GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA {role} TO {role}"
    ))
    .await;
    let inbox = Inbox::connect(url.as_str()).await.unwrap();
    add(&inbox, order(1, "paid", 0)).await;
    let worker = inbox.worker().on("acme", succeed);
    assert_eq!(worker.drain().await.unwrap(), 1);
    assert!(!format!("{worker:?} {inbox:?} {:?}", inbox.dedupe_store()).contains("hunter2"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_postgres_database_that_cannot_hold_all_text_is_refused() {
    let db = Db::postgres().await;
    let name = db.texts("SELECT current_schema()::text").await.remove(0);
    db.execute(&format!(
        "CREATE DATABASE {name} ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0"
    ))
    .await;
    let mut url = reqwest::Url::parse(&db.url).unwrap();
    url.set_path(&name);
    let error = Inbox::connect(url.as_str()).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Config && error.to_string().contains("LATIN1"),
        "{error}"
    );
}

#[cfg(unix)]
#[tokio::test]
async fn a_sqlite_file_is_private_and_in_wal_mode() {
    use std::os::unix::fs::PermissionsExt;

    let db = Db::sqlite();
    let inbox = db.inbox().await;
    add(&inbox, order(1, "paid", 0)).await;
    for suffix in ["db", "db-wal", "db-shm"] {
        assert_eq!(
            db.file()
                .with_extension(suffix)
                .metadata()
                .unwrap()
                .permissions()
                .mode()
                & 0o777,
            0o600
        );
    }
    assert_eq!(db.texts("PRAGMA journal_mode").await, ["wal"]);
}

#[tokio::test]
async fn reading_creates_no_file() {
    let db = Db::sqlite();
    let error = Inbox::builder()
        .existing_only()
        .connect(&format!("{}?mode=rwc", db.url))
        .await
        .unwrap_err();
    assert!(error.to_string().contains("inbox.db"), "{error}");
    assert!(!db.file().exists());
}

#[tokio::test]
async fn errors_never_show_the_password() {
    let hangs_up = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = hangs_up.local_addr().unwrap();
    tokio::spawn(async move { while hangs_up.accept().await.is_ok() {} });
    for url in [
        format!("postgres://app:hunter2@{address}/db"),
        format!("postgres://app:hunter2@{address}/db?sslmode=hunter2"),
        format!("postgres://app:hunter2/x@{address}/db"),
        format!("mysql://app:hunter2@{address}/db"),
    ] {
        let error = Inbox::connect(&url).await.unwrap_err();
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
}

#[test]
fn the_printed_sql_needs_no_recent_sqlite() {
    assert!(!Dialect::Sqlite.schema().contains("unixepoch"));
}
