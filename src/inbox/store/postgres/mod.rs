//! PostgreSQL's connections, and how statements run on them.

mod adapted;
mod listener;
mod url;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use jiff::Timestamp;
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgArguments, PgConnectOptions, PgPoolOptions};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Connection, PgPool, Postgres, Row as _};
use tokio::time::timeout;

pub use self::adapted::PostgresTransaction;

use super::driver::failed;
use super::guest::Guest;
use super::{Argument, FromRow, PATIENCE, Purpose, Row, Value, message, rows, within};
use crate::inbox::{Dialect, Error};
use crate::util::{BoxFuture, Escaped};

/// Every setting ends with the transaction, so the pool may be the application's.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = 1500;
    SET LOCAL idle_in_transaction_session_timeout = 15000;";
const DURABLE: &str = "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';";
/// Planning costs more than running these statements, so each is planned once. But a queue goes
/// from empty to huge between two runs of `ANALYZE`, and a plan that suited the empty one would
/// read the whole table for each job.
const BY_INDEX: &str = "SET LOCAL plan_cache_mode = force_generic_plan; SET LOCAL jit = off;
    SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off;";
/// Takes the table locks first, so that a later lock timeout can only mean a locked row, and not a
/// migration. A change of subscriptions waits for the deliveries that hold these locks.
const INGEST: &str =
    "SET LOCAL lock_timeout = 5000; LOCK webhook_events, webhook_routing IN ROW EXCLUSIVE MODE;";
/// New deliveries queue behind the wait for this lock, so the wait is short.
const REROUTE: &str =
    "SET LOCAL lock_timeout = 250; LOCK webhook_routing IN SHARE ROW EXCLUSIVE MODE;";
const NOW: &str = "SELECT CAST(date_part('epoch', clock_timestamp()) * 1000000 AS BIGINT)";
const AND_ROUTING_VERSION: &str = ", version FROM webhook_routing";

/// A firewall that has forgotten a connection drops its packets, so a ping must not wait for long.
const PING_TIMEOUT: Duration = Duration::from_millis(500);
const GENERAL_CONNECTIONS: u32 = 10;
/// For deliveries, the dispatcher and its listener.
const RESERVED_CONNECTIONS: u32 = 5;

rows! {
    struct Server {
        encoding: String,
        isolation: String,
        /// The role's or the database's limit, if either has one.
        connection_limit: Option<u32>,
        /// The schema that `search_path` names first, and the one in which tables would be created.
        first_schema: Option<String>,
        own_schema: Option<String>,
        /// The schema whose inbox an unqualified name finds.
        found_schema: Option<String>,
    }
}

/// Deliveries and the dispatcher have connections of their own, so that nothing else can keep them
/// waiting.
#[derive(Clone)]
pub(super) struct Pools {
    pub(super) general: PgPool,
    ingest: PgPool,
    dispatch: PgPool,
    /// Whether a statement outside a transaction sees what was committed while it waited for a
    /// lock.
    is_read_committed: bool,
}

/// A connection that is closed, rather than reused, unless its work was seen to end well.
///
/// sqlx pings a returned connection with no time limit, so connections to a vanished server would
/// fill the pool. And one that has failed may be to a server that a failover has left read-only.
pub(super) struct Conn {
    conn: PoolConnection<Postgres>,
    state: ConnState,
}

#[derive(Clone, Copy, PartialEq)]
enum ConnState {
    InTransaction,
    /// Each statement commits by itself.
    Autocommit,
    ReadOnly,
    Reusable,
}

impl Drop for Conn {
    fn drop(&mut self) {
        if self.state != ConnState::Reusable {
            self.conn.close_on_drop();
        }
    }
}

impl super::Transaction for sqlx::Transaction<'_, Postgres> {}

impl Guest for sqlx::Transaction<'_, Postgres> {
    fn answer(
        &mut self,
        statement: &'static str,
        call: String,
    ) -> BoxFuture<'_, Result<String, Error>> {
        let query = sqlx::query_scalar(Dialect::Postgres.statement(statement)).bind(call);
        Box::pin(async move { query.fetch_one(&mut **self).await.map_err(failed) })
    }
}

pub(super) fn check_url(url: &str) -> Result<(), Error> {
    url::parse(url).map(drop)
}

/// Opens the inbox's own pools beside the application's.
pub(super) async fn beside(general: PgPool) -> Result<Pools, Error> {
    let options = general.options().clone();
    Ok(Pools::open(general, &options).await?.0)
}

pub(super) async fn connect(url: &str) -> Result<Pools, Error> {
    let (connection, options) = within(PATIENCE, url::open(url)).await?;
    let general = |connections| {
        let options = tested(options.clone())
            .max_connections(connections)
            .idle_timeout(Duration::from_mins(1));
        options.connect_lazy_with(connection.clone())
    };
    let (mut pools, server) = Pools::open(general(GENERAL_CONNECTIONS), &options).await?;
    if let Some(limit) = server.connection_limit {
        // Half is left to other replicas and to the application.
        pools.general = general(
            (limit / 2)
                .saturating_sub(RESERVED_CONNECTIONS)
                .clamp(1, GENERAL_CONNECTIONS),
        );
    }
    Ok(pools)
}

/// Has each connection tested before use, unless it worked a moment ago.
fn tested(options: PgPoolOptions) -> PgPoolOptions {
    options
        .acquire_timeout(PATIENCE)
        .min_connections(0)
        .test_before_acquire(false)
        .before_acquire(|conn, state| {
            Box::pin(async move {
                if state.idle_for > Duration::from_millis(100) {
                    // An error closes the connection at once, where `false` would wait to say
                    // goodbye.
                    timeout(PING_TIMEOUT, conn.ping())
                        .await
                        .map_err(std::io::Error::from)??;
                }
                Ok(true)
            })
        })
}

/// A caller that has begun to open a connection goes on trying while the server has no more to
/// give, even once another is back in the pool. So the one that opens the pool's last has a second,
/// which waits for that.
async fn acquire(pool: &PgPool) -> sqlx::Result<PoolConnection<Postgres>> {
    if pool.num_idle() > 0 || pool.size() + 1 != pool.options().get_max_connections() {
        return pool.acquire().await;
    }
    let (first, _) = select(tokio::spawn(pool.acquire()), tokio::spawn(pool.acquire()))
        .await
        .factor_first();
    first.map_err(std::io::Error::from)?
}

impl Pools {
    async fn open(general: PgPool, options: &PgPoolOptions) -> Result<(Self, Server), Error> {
        let beside = |options: PgPoolOptions| {
            tested(options)
                .max_connections(2)
                .connect_lazy_with(PgConnectOptions::clone(&general.connect_options()))
        };
        // Deliveries keep their connection, so that it is theirs when the server has no more to
        // give. A second one takes over while a broken one is being closed.
        let ingest = beside(options.clone().idle_timeout(None).max_lifetime(None));
        let dispatch = beside(options.clone().idle_timeout(Duration::from_secs(10)));
        let mut conn = Conn {
            conn: ingest.acquire().await.map_err(failed)?,
            state: ConnState::Autocommit,
        };
        let rows = conn
            .fetch(Dialect::Postgres.statement("describe_server"), Vec::new())
            .await
            .map_err(failed)?;
        conn.commit().await.map_err(failed)?;
        let server = Server::from_row(rows.first().ok_or_else(|| Error::corrupt("description"))?)?;
        server.check()?;
        Ok((
            Self {
                general,
                ingest,
                dispatch,
                is_read_committed: server.isolation == "read committed",
            },
            server,
        ))
    }

    /// Also returns the database's time, and the version of the routing where that costs no
    /// statement of its own.
    pub(super) async fn begin(
        &self,
        purpose: Purpose,
    ) -> sqlx::Result<(Conn, Timestamp, Option<i64>)> {
        let (pool, begin) = match purpose {
            Purpose::Ingest { lock_wait } => {
                let wait = format!("SET LOCAL lock_timeout = {};", lock_wait.as_millis().max(1));
                (
                    &self.ingest,
                    [
                        BEGIN,
                        DURABLE,
                        BY_INDEX,
                        INGEST,
                        &wait,
                        NOW,
                        AND_ROUTING_VERSION,
                    ]
                    .concat(),
                )
            }
            Purpose::Exchange if self.is_read_committed => (&self.dispatch, String::new()),
            Purpose::Exchange | Purpose::Dispatch | Purpose::Load => {
                (&self.dispatch, [BEGIN, BY_INDEX, NOW].concat())
            }
            Purpose::Reroute => (
                &self.general,
                [BEGIN, DURABLE, BY_INDEX, REROUTE, NOW].concat(),
            ),
            Purpose::Write => (&self.general, [BEGIN, DURABLE, BY_INDEX, NOW].concat()),
            Purpose::Read => (&self.general, [BEGIN, BY_INDEX, NOW].concat()),
            Purpose::Report => (
                &self.general,
                [BEGIN, "SET LOCAL plan_cache_mode = force_custom_plan;", NOW].concat(),
            ),
        };
        self.follow_general_options(pool);
        let mut conn = Conn {
            conn: acquire(pool).await?,
            state: ConnState::Autocommit,
        };
        if begin.is_empty() {
            return Ok((conn, Timestamp::now(), None));
        }
        conn.state = ConnState::InTransaction;
        let rows = sqlx::raw_sql(AssertSqlSafe(begin))
            .fetch_all(&mut *conn.conn)
            .await?;
        let row = rows.last().ok_or(sqlx::Error::RowNotFound)?;
        let now = Timestamp::from_microsecond(row.try_get(0)?)
            .map_err(|error| sqlx::Error::Decode(error.into()))?;
        Ok((
            conn,
            now,
            (row.len() > 1).then(|| row.try_get(1)).transpose()?,
        ))
    }

    /// An application may give its pool new credentials while it runs.
    fn follow_general_options(&self, pool: &PgPool) {
        let options = self.general.connect_options();
        if pool.num_idle() == 0 && !Arc::ptr_eq(&options, &pool.connect_options()) {
            pool.set_connect_options(PgConnectOptions::clone(&options));
        }
    }

    pub(super) async fn close(&self) {
        tokio::join!(
            self.ingest.close(),
            self.dispatch.close(),
            self.general.close()
        );
    }
}

impl Server {
    fn check(&self) -> Result<(), Error> {
        let shown = |name: &Option<String>| {
            Escaped(&message(name.as_deref().unwrap_or_default())).to_string()
        };
        let first = shown(&self.first_schema);
        let own = shown(&self.own_schema);
        let found = shown(&self.found_schema);
        let problem = if !matches!(&*self.encoding, "UTF8" | "SQL_ASCII") {
            format!(
                "the database's encoding is {}, and the inbox needs UTF8",
                self.encoding
            )
        } else if self.first_schema.is_some()
            && self.first_schema != self.own_schema
            && self.own_schema.is_some()
        {
            format!(
                "the search_path begins with the schema {first}, which does not exist or which this role may not use, so the inbox would use that of {own}"
            )
        } else if self.found_schema.is_some() && self.found_schema != self.own_schema {
            format!(
                "the search_path begins with the schema {own}, which has no inbox, and goes on to {found}, which has one; to use that one put {found} first, and to create another connect once with {own} alone"
            )
        } else {
            return Ok(());
        };
        Err(Error::config(problem))
    }
}

impl Conn {
    pub(super) async fn fetch(
        &mut self,
        text: &'static str,
        arguments: Vec<Argument>,
    ) -> sqlx::Result<Vec<Row>> {
        let query = arguments
            .iter()
            .fold(sqlx::query(text), |query, argument| match argument {
                Argument::One(value) => bind(query, value),
                Argument::List { fields, values } => {
                    fields
                        .iter()
                        .enumerate()
                        .fold(query, |query, (index, (_, null))| {
                            bind_array(query, null, values.iter().skip(index).step_by(fields.len()))
                        })
                }
            });
        let rows = query
            .fetch_all(&mut *self.conn)
            .await
            .inspect_err(|error| {
                if error
                    .as_database_error()
                    .and_then(|error| error.code())
                    .is_some_and(|code| code == "25006")
                {
                    self.state = ConnState::ReadOnly;
                }
            })?;
        Ok(rows.into_iter().map(Row::Postgres).collect())
    }

    pub(super) async fn script(&mut self, script: &'static str) -> sqlx::Result<()> {
        sqlx::raw_sql(script)
            .execute(&mut *self.conn)
            .await
            .map(drop)
    }

    pub(super) async fn commit(self) -> sqlx::Result<()> {
        self.end("COMMIT").await
    }

    pub(super) async fn rollback(self) -> sqlx::Result<()> {
        self.end("ROLLBACK").await
    }

    async fn end(mut self, statement: &'static str) -> sqlx::Result<()> {
        if self.state != ConnState::Autocommit {
            self.script(statement).await?;
        }
        if self.state != ConnState::ReadOnly {
            self.state = ConnState::Reusable;
        }
        Ok(())
    }
}

type PgQuery = Query<'static, Postgres, PgArguments>;

fn bind(query: PgQuery, value: &Value) -> PgQuery {
    match value {
        Value::Bool(flag) => query.bind(flag),
        Value::Integer(number) => query.bind(number),
        Value::Text(text) => query.bind(text),
        Value::Hash(hash) => query.bind(hash),
        Value::Blob(bytes) => query.bind(bytes.as_deref()),
    }
}

/// With an array for each field, one prepared statement serves any number of rows.
fn bind_array<'a>(
    query: PgQuery,
    null: &Value,
    values: impl Iterator<Item = &'a Value>,
) -> PgQuery {
    macro_rules! array {
        ($variant:ident, $get:ident) => {
            query.bind(Vec::from_iter(values.map(|value| {
                if let Value::$variant(value) = value {
                    value.$get()
                } else {
                    None
                }
            })))
        };
    }
    match null {
        Value::Bool(_) => array!(Bool, to_owned),
        Value::Integer(_) => array!(Integer, to_owned),
        Value::Text(_) => array!(Text, as_deref),
        Value::Hash(_) => array!(Hash, to_owned),
        Value::Blob(_) => array!(Blob, as_deref),
    }
}
