//! A fresh database for each test.

use std::path::PathBuf;

use sqlx::pool::PoolOptions;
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
            Self::Sqlite(SqlitePool::connect_lazy_with(
                options.create_if_missing(true),
            ))
        } else {
            Self::Postgres(PgPool::connect_lazy(url).unwrap())
        }
    }

    pub(crate) fn with_one_connection(url: &str) -> Self {
        if url.starts_with("sqlite:") {
            Self::Sqlite(
                PoolOptions::new()
                    .max_connections(1)
                    .connect_lazy(url)
                    .unwrap(),
            )
        } else {
            Self::Postgres(
                PoolOptions::new()
                    .max_connections(1)
                    .connect_lazy(url)
                    .unwrap(),
            )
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
        Self {
            pool: Pool::open(&url),
            url,
            dir,
        }
    }

    /// A schema of its own stands in for a database, which takes far longer to make.
    pub(crate) async fn postgres() -> Self {
        let server = std::env::var("TOWER_WEBHOOK_POSTGRES_URL")
            .expect("TOWER_WEBHOOK_POSTGRES_URL; run scripts/test");
        let schema = format!("test_{:x}", fastrand::u64(..));
        let separator = if server.contains('?') { '&' } else { '?' };
        let url = format!("{server}{separator}options[search_path]={schema}");
        let db = Self {
            pool: Pool::open(&url),
            url,
            dir: tempfile::tempdir().unwrap(),
        };
        db.execute(&format!("CREATE SCHEMA {schema}")).await;
        db
    }

    /// A whole PostgreSQL database, for what a schema does not keep apart.
    pub(crate) async fn own_database(self) -> Self {
        let name = self.texts("SELECT current_schema()::text").await.remove(0);
        self.execute(&format!("CREATE DATABASE {name}")).await;
        let mut url = reqwest::Url::parse(&self.url).unwrap();
        url.set_path(&name);
        url.set_query(None);
        Self {
            pool: Pool::open(url.as_str()),
            url: url.into(),
            dir: self.dir,
        }
    }

    /// Another empty database of the same kind.
    pub(crate) async fn another(&self) -> Self {
        if self.is_sqlite() {
            Self::sqlite()
        } else {
            Self::postgres().await
        }
    }

    pub(crate) fn is_sqlite(&self) -> bool {
        matches!(self.pool, Pool::Sqlite(_))
    }

    pub(crate) fn file(&self) -> PathBuf {
        self.dir.path().join("inbox.db")
    }

    /// Each call makes an inbox that shares only the database with the others, as another process's
    /// would.
    pub(crate) async fn inbox(&self) -> Inbox {
        Inbox::connect(&self.url).await.unwrap()
    }

    pub(crate) async fn execute(&self, sql: &str) {
        with_pool!(self.pool, |pool| drop(
            sqlx::raw_sql(AssertSqlSafe(sql))
                .execute(&pool)
                .await
                .unwrap()
        ));
    }

    pub(crate) async fn number(&self, sql: &str) -> i64 {
        with_pool!(self.pool, |pool| sqlx::query_scalar(AssertSqlSafe(sql))
            .fetch_one(&pool)
            .await
            .unwrap())
    }

    pub(crate) async fn texts(&self, sql: &str) -> Vec<String> {
        with_pool!(self.pool, |pool| sqlx::query_scalar(AssertSqlSafe(sql))
            .fetch_all(&pool)
            .await
            .unwrap())
    }

    /// Makes PostgreSQL run `body`, in PL/pgSQL, at `when`, which is the middle of a
    /// `CREATE TRIGGER`.
    pub(crate) async fn trigger(&self, when: &str, body: &str) {
        let name = format!("trigger_{:x}", fastrand::u64(..));
        self.execute(&format!(
            "CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN NEW; END $$;
             CREATE TRIGGER {name} {when} EXECUTE FUNCTION {name}()"
        ))
        .await;
    }

    /// The inbox's tables that hold this text in any column.
    pub(crate) async fn tables_holding(&self, text: &str) -> Vec<String> {
        let columns = self.texts(if self.is_sqlite() {
            "SELECT t.name || ' ' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table'"
        } else {
            "SELECT table_name || ' ' || column_name FROM information_schema.columns WHERE table_schema = current_schema()"
        });
        let (mut tables, hex) = (Vec::new(), const_hex::encode(text));
        for (table, column) in columns.await.iter().filter_map(|line| line.split_once(' ')) {
            let value = format!("CAST({column} AS TEXT)");
            let query = format!(
                "SELECT count(*) FROM {table} WHERE {value} LIKE '%{text}%' OR {value} LIKE '%{hex}%'"
            );
            if self.number(&query).await > 0 {
                tables.push(table.to_owned());
            }
        }
        tables.sort();
        tables.dedup();
        tables
    }

    /// Ends the leases of a worker that has died. A test that waited for a short lease would race
    /// against it.
    pub(crate) async fn end_leases(&self) {
        self.execute("UPDATE webhook_jobs SET lease_until = 1 WHERE lease IS NOT NULL")
            .await;
    }

    /// Makes everything that the inbox holds this many seconds older.
    pub(crate) async fn age(&self, seconds: i64) {
        let by = format!("({})", seconds * 1_000_000);
        self.execute(&format!(
            "UPDATE webhook_events SET received_at = received_at - {by};
             UPDATE webhook_jobs SET due_at = due_at - {by}, changed_at = changed_at - {by};
             UPDATE webhook_results SET started_at = started_at - {by}, finished_at = finished_at - {by};
             UPDATE webhook_attempts SET started_at = started_at - {by};
             UPDATE webhook_duplicates SET last_at = last_at - {by};
             UPDATE webhook_lookalikes SET received_at = received_at - {by};
             UPDATE webhook_actions SET acted_at = acted_at - {by};
             UPDATE webhook_refusals SET received_at = received_at - {by};
             UPDATE webhook_refusal_counts SET first_at = first_at - {by}, last_at = last_at - {by};
             UPDATE webhook_consumers SET created_at = created_at - {by}, seen_at = seen_at - {by};
             UPDATE webhook_accounts SET heard_at = heard_at - {by}, first_heard_at = first_heard_at - {by},
                 refused_at = refused_at - {by};
             UPDATE webhook_overlooked SET received_at = received_at - {by};
             UPDATE webhook_claims SET claimed_at = claimed_at - {by};
             UPDATE webhook_once SET marked_at = marked_at - {by};
             UPDATE webhook_watches SET created_at = created_at - {by}, heard_at = heard_at - {by}, poll_at = poll_at - {by}"
        ))
        .await;
    }
}
