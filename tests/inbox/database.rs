//! A fresh database for each test.

use std::path::PathBuf;

use sqlx::sqlite::{SqliteConnectOptions, SqlitePool};
use sqlx::{AssertSqlSafe, PgPool};
use tempfile::TempDir;
use tower_webhook::inbox::Inbox;

/// Makes two tests of each `async fn(Db)`, one per database.
macro_rules! on_both_databases {
    ($($name:ident),+ $(,)?) => {
        mod sqlite {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $name() {
                super::$name(crate::database::Db::sqlite()).await;
            }
        )+}

        mod postgres {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs PostgreSQL; run scripts/test"]
            async fn $name() {
                super::$name(crate::database::Db::postgres().await).await;
            }
        )+}
    };
}

/// Runs `$body` with the application's own pool, whichever type that has.
macro_rules! with_pool {
    ($pool:expr, |$name:ident| $body:expr) => {
        match $pool.clone() {
            crate::database::Pool::Sqlite($name) => $body,
            crate::database::Pool::Postgres($name) => $body,
        }
    };
}

#[derive(Clone)]
pub(crate) enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

impl Pool {
    pub(crate) fn open(url: &str) -> Self {
        if url.starts_with("sqlite:") {
            let options: SqliteConnectOptions = url.parse().unwrap();
            Self::Sqlite(SqlitePool::connect_lazy_with(options.create_if_missing(true)))
        } else {
            Self::Postgres(PgPool::connect_lazy(url).unwrap())
        }
    }
}

pub(crate) struct Db {
    pub(crate) url: String,
    pub(crate) pool: Pool,
    dir: TempDir,
}

impl Db {
    pub(crate) fn sqlite() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
        Self { pool: Pool::open(&url), url, dir }
    }

    /// A schema of its own stands in for a database, which takes far longer to make.
    pub(crate) async fn postgres() -> Self {
        let server = std::env::var("TOWER_WEBHOOK_POSTGRES_URL").expect("TOWER_WEBHOOK_POSTGRES_URL; run scripts/test");
        let schema = format!("test_{:x}", fastrand::u64(..));
        let separator = if server.contains('?') { '&' } else { '?' };
        let url = format!("{server}{separator}options[search_path]={schema}");
        let db = Self { pool: Pool::open(&url), url, dir: tempfile::tempdir().unwrap() };
        db.execute(&format!("CREATE SCHEMA {schema}")).await;
        db
    }

    /// Another empty database of the same kind.
    pub(crate) async fn another(&self) -> Self {
        if self.is_sqlite() { Self::sqlite() } else { Self::postgres().await }
    }

    pub(crate) fn is_sqlite(&self) -> bool {
        matches!(self.pool, Pool::Sqlite(_))
    }

    pub(crate) fn file(&self) -> PathBuf {
        self.dir.path().join("inbox.db")
    }

    /// Each call makes an inbox that shares only the database with the others, as another process's would.
    pub(crate) async fn inbox(&self) -> Inbox {
        Inbox::connect(&self.url).await.unwrap()
    }

    pub(crate) async fn execute(&self, sql: &str) {
        with_pool!(self.pool, |pool| drop(sqlx::raw_sql(AssertSqlSafe(sql)).execute(&pool).await.unwrap()));
    }

    pub(crate) async fn number(&self, sql: &str) -> i64 {
        with_pool!(self.pool, |pool| sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(&pool).await.unwrap())
    }

    pub(crate) async fn texts(&self, sql: &str) -> Vec<String> {
        with_pool!(self.pool, |pool| sqlx::query_scalar(AssertSqlSafe(sql)).fetch_all(&pool).await.unwrap())
    }

    /// Makes everything that the inbox holds this many seconds older.
    pub(crate) async fn age(&self, seconds: i64) {
        let by = seconds * 1_000_000;
        self.execute(&format!(
            "UPDATE webhook_events SET received_at = received_at - {by}, run_at = run_at - {by};
             UPDATE webhook_providers SET heard_at = heard_at - {by};
             UPDATE webhook_claims SET claimed_at = claimed_at - {by};
             UPDATE webhook_once SET marked_at = marked_at - {by};
             UPDATE webhook_watches SET created_at = created_at - {by}, heard_at = heard_at - {by}, poll_at = poll_at - {by}"
        ))
        .await;
    }
}
