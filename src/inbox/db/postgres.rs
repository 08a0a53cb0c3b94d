use std::time::Duration;

use jiff::SignedDuration;
use sqlx::{
    AssertSqlSafe, Connection, PgConnection, PgPool, Postgres,
    pool::PoolConnection,
    postgres::{PgConnectOptions, PgPoolOptions},
};

use super::{AsConn, Conn, Db, Dialect, IntoDb, PATIENCE, Row, Sql, Tx, Value, sql::Argument};
use crate::inbox::{Error, ErrorKind};
use crate::util::Escaped;

pub(super) const DIALECT: Dialect = Dialect::Postgres;

/// Every setting ends with the transaction, so the pool may be the application's.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = 1500;
    SET LOCAL idle_in_transaction_session_timeout = 15000;
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';";

/// Planning costs more than running these statements, so each is planned once. But a queue goes from empty to huge
/// between two runs of `ANALYZE`, and a plan that suited the empty one would read the whole table for each job. So the
/// planner is left only the indexes.
const BY_INDEX: &str = "SET LOCAL plan_cache_mode = force_generic_plan; SET LOCAL jit = off;
    SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off";

pub(in crate::inbox) type Pool = PgPool;

/// A connection that is closed, rather than reused, unless its work was seen to end.
///
/// sqlx pings a returned connection with no time limit, so those to a vanished server would fill the pool.
/// Closing also rolls back.
pub(in crate::inbox) struct Checkout {
    conn: PoolConnection<Postgres>,
    reusable: bool,
}

impl Checkout {
    async fn acquire(pool: &Pool) -> sqlx::Result<Self> {
        Ok(Self { conn: pool.acquire().await?, reusable: false })
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        if !self.reusable {
            self.conn.close_on_drop();
        }
    }
}

impl super::Pool for PgPool {}

impl IntoDb for PgPool {
    fn into_db(self) -> Db {
        Db::Postgres(self)
    }
}

impl super::Transaction for sqlx::Transaction<'_, Postgres> {}

impl AsConn for sqlx::Transaction<'_, Postgres> {
    fn as_conn(&mut self) -> Conn<'_> {
        Conn::Postgres(self)
    }
}

/// The parameters of a URL that sqlx knows. It would log any other with its value, which may be a password.
const PARAMETERS: &str = "application_name dbname host hostaddr options password port ssl-ca ssl-cert ssl-key ssl-mode
    ssl-root-cert sslcert sslkey sslmode sslrootcert statement-cache-capacity user";

fn parse(url: &str) -> Result<PgConnectOptions, Error> {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let (known, unknown): (Vec<_>, Vec<_>) = form_urlencoded::parse(query.as_bytes())
        .partition(|(name, _)| name.starts_with("options[") || PARAMETERS.split_whitespace().any(|word| word == name));
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(known).finish();
    // The parser's message can quote a piece of the URL, which may be the password.
    let options = format!("{base}?{query}").parse().map_err(|_| Error::config("the PostgreSQL URL is not valid"))?;
    for (name, _) in unknown {
        tracing::warn!(name = %Escaped(&name), "ignoring a parameter of the PostgreSQL URL");
    }
    Ok(options)
}

pub(super) async fn connect(url: &str) -> Result<Db, Error> {
    let options = parse(url)?;
    // A pool would retry in silence and then report only that it timed out.
    let probe = async {
        let connected = async { PgConnection::connect_with(&options).await?.close().await }.await;
        connected.map_err(|error| Error::new(ErrorKind::Database, format!("cannot connect to PostgreSQL: {error}")))
    };
    super::within(PATIENCE, probe).await?;
    // A connection that worked a moment ago is not worth a round trip to test.
    let pool =
        PgPoolOptions::new().acquire_timeout(PATIENCE).test_before_acquire(false).before_acquire(|conn, state| {
            Box::pin(async move { Ok(state.idle_for < Duration::from_millis(100) || conn.ping().await.is_ok()) })
        });
    Ok(Db::Postgres(pool.connect_lazy_with(options)))
}

pub(super) async fn read(pool: &Pool, sql: Sql) -> sqlx::Result<Vec<Row>> {
    let mut checkout = Checkout::acquire(pool).await?;
    let rows = fetch(&mut checkout.conn, sql).await;
    checkout.reusable = true;
    rows
}

pub(super) async fn begin(pool: &Pool) -> sqlx::Result<Tx> {
    let mut checkout = Checkout::acquire(pool).await?;
    sqlx::raw_sql(AssertSqlSafe([BEGIN, BY_INDEX].concat())).execute(&mut *checkout.conn).await?;
    Ok(Tx::Postgres(checkout))
}

pub(super) fn conn(tx: &mut Checkout) -> Conn<'_> {
    Conn::Postgres(&mut tx.conn)
}

pub(super) async fn script(tx: &mut Checkout, script: String) -> sqlx::Result<()> {
    sqlx::raw_sql(AssertSqlSafe(script)).execute(&mut *tx.conn).await.map(drop)
}

pub(super) async fn commit(mut tx: Checkout) -> sqlx::Result<()> {
    sqlx::raw_sql("COMMIT").execute(&mut *tx.conn).await?;
    tx.reusable = true;
    Ok(())
}

/// By default the locks of a host that has vanished stay until TCP gives up, after more than two hours.
///
/// Unlike a `SELECT`, `SHOW` and `SET` take no snapshot, so the caller's statement can still be the first.
pub(super) async fn guard(conn: &mut PgConnection, longest_idle: Option<Duration>) -> sqlx::Result<()> {
    let Some(longest_idle) = longest_idle else { return Ok(()) };
    let shown = sqlx::raw_sql("SHOW idle_in_transaction_session_timeout").fetch_one(&mut *conn).await?;
    // It reads like `15s`. What does not parse is `0`, for no limit, or a number of days.
    let present = sqlx::Row::try_get::<&str, _>(&shown, 0)?.parse::<SignedDuration>();
    if present.is_ok_and(|present| present.unsigned_abs() <= longest_idle) {
        return Ok(());
    }
    let millis = i32::try_from(longest_idle.as_millis()).unwrap_or(i32::MAX);
    let limit = format!("SET LOCAL idle_in_transaction_session_timeout = {millis}");
    sqlx::raw_sql(AssertSqlSafe(limit)).execute(conn).await.map(drop)
}

pub(super) async fn close(pool: &Pool) {
    pool.close().await;
}

pub(super) async fn fetch(conn: &mut PgConnection, sql: Sql) -> sqlx::Result<Vec<Row>> {
    let (text, arguments) = sql.render(DIALECT);
    let mut query = sqlx::query(AssertSqlSafe(text));
    for argument in &arguments {
        match argument {
            Argument::One(value @ Value::Integer(_)) => query = query.bind(integer(value)),
            Argument::One(value @ Value::Text(_)) => query = query.bind(string(value)),
            Argument::One(value @ Value::Blob(_)) => query = query.bind(blob(value)),
            Argument::Rows(rows) => {
                for (index, first) in rows.iter().take(1).flatten().enumerate() {
                    let column = rows.iter().filter_map(|row| row.get(index));
                    query = match first {
                        Value::Integer(_) => query.bind(column.map(integer).collect::<Vec<_>>()),
                        Value::Text(_) => query.bind(column.map(string).collect::<Vec<_>>()),
                        Value::Blob(_) => query.bind(column.map(blob).collect::<Vec<_>>()),
                    };
                }
            }
        }
    }
    Ok(query.fetch_all(conn).await?.into_iter().map(Row::Postgres).collect())
}

fn integer(value: &Value) -> Option<i64> {
    if let Value::Integer(number) = value { *number } else { None }
}

fn string(value: &Value) -> Option<&str> {
    if let Value::Text(text) = value { text.as_deref() } else { None }
}

fn blob(value: &Value) -> Option<&[u8]> {
    if let Value::Blob(bytes) = value { bytes.as_deref() } else { None }
}
