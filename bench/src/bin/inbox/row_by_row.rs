//! The baseline: a handler that commits each delivery by itself, in one prepared statement.

use axum::routing::{MethodRouter, post};
use http::StatusCode;
use sqlx::postgres::PgPoolOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use tower::BoxError;
use tower_webhook::Delivery;
use tower_webhook::inbox::Dialect;

const INSERT: &str =
    "INSERT INTO events (event_key, subject, body) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";

macro_rules! storing {
    ($pool:expr, $table:literal) => {{
        let pool = $pool;
        sqlx::raw_sql($table).execute(&pool).await?;
        post(async move |delivery: Delivery| {
            let key = delivery.event_key();
            let insert = sqlx::query(INSERT)
                .bind(key.as_ref().map(|key| &key.as_bytes()[..]))
                .bind(delivery.identity().subject().map(|subject| subject.id()))
                .bind(&delivery.body()[..]);
            insert
                .execute(&pool)
                .await
                .map_or(StatusCode::SERVICE_UNAVAILABLE, |_| StatusCode::OK)
        })
    }};
}

pub(crate) async fn route(url: &str) -> Result<MethodRouter, BoxError> {
    Ok(if Dialect::from_url(url)? == Dialect::Sqlite {
        let options = url
            .parse::<SqliteConnectOptions>()?
            .create_if_missing(true)
            .pragma("cache_size", "-32768");
        let options = options
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full);
        // More connections would only sleep on each other's lock.
        let pool = SqlitePoolOptions::new()
            .max_connections(1)
            .test_before_acquire(false);
        storing!(
            pool.connect_with(options).await?,
            "CREATE TABLE events (id INTEGER PRIMARY KEY, event_key BLOB UNIQUE, subject TEXT, body BLOB)"
        )
    } else {
        // PostgreSQL shares one sync between the commits of these `POOL` connections.
        let pool = PgPoolOptions::new()
            .max_connections(std::env::var("POOL")?.parse()?)
            .test_before_acquire(false);
        storing!(
            pool.connect(url).await?,
            "CREATE TABLE events (id BIGSERIAL PRIMARY KEY, event_key BYTEA UNIQUE, subject TEXT, body BYTEA)"
        )
    })
}
