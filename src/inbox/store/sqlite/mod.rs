//! SQLite's connections, and how statements run on them.

mod json;

use std::fs::OpenOptions;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::TryFutureExt;
use jiff::Timestamp;
use sqlx::pool::PoolConnection;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions};
use sqlx::{Sqlite, SqliteConnection, SqlitePool};
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::{Instant, sleep};

use super::driver::failed;
use super::guest::Guest;
use super::{Argument, IfMissing, News, PATIENCE, Purpose, Row, Value, retry};
use crate::backoff::Backoff;
use crate::inbox::{Dialect, Error, ErrorKind};
use crate::util::BoxFuture;

/// The pragma is repeated each time because the pool may be the application's, with weaker
/// settings. `EXTRA` is `FULL` in WAL mode, and makes a commit durable in the other modes too, such
/// as a restored backup's. `IMMEDIATE` waits for the write lock, where a transaction that reads
/// first would fail at once.
const BEGIN: &str = "PRAGMA synchronous = EXTRA; BEGIN IMMEDIATE";

/// How often to ask whether another connection has written, which costs microseconds.
const LOOK_EVERY: Duration = Duration::from_millis(5);
const WHILE_BUSY: Backoff = Backoff {
    first: Duration::from_millis(20),
    longest: Duration::from_millis(20),
};

#[derive(Clone)]
pub(super) struct Pools {
    /// It only reads.
    pub(super) general: SqlitePool,
    /// One connection, since a connection loses its cache whenever another writes.
    writer: SqlitePool,
    /// One connection, from which no application's handler can keep the dispatcher.
    dispatch: SqlitePool,
    /// SQLite's busy handler sleeps and retries in no order, so this process's writers queue here
    /// first.
    turn: Arc<Mutex<Option<Files>>>,
    /// Background writers queue here before `turn`, so that a delivery waits for at most one of
    /// them.
    background_turn: Arc<Mutex<()>>,
    /// Set when the writer connects. `None` beside the application's pool, whose hook must not be
    /// replaced.
    reconnected: Option<Arc<AtomicBool>>,
}

pub(super) enum Conn {
    Write {
        inner: sqlx::Transaction<'static, Sqlite>,
        _turn: OwnedMutexGuard<Option<Files>>,
        _background_turn: Option<OwnedMutexGuard<()>>,
    },
    /// Each statement sees the database as it is then, as under PostgreSQL's `READ COMMITTED`.
    Read(PoolConnection<Sqlite>),
}

impl super::Transaction for sqlx::Transaction<'_, Sqlite> {}

impl Guest for sqlx::Transaction<'_, Sqlite> {
    fn answer(
        &mut self,
        statement: &'static str,
        call: String,
    ) -> BoxFuture<'_, Result<String, Error>> {
        Box::pin(write_or_say_why_not(self, statement, call).map_err(failed))
    }
}

pub(super) fn parse(url: &str) -> Result<SqliteConnectOptions, Error> {
    url.parse().map_err(Error::config)
}

/// Opens the inbox's own connections beside the application's pool.
pub(super) async fn beside(general: SqlitePool) -> Result<Pools, Error> {
    // A file may be created only now. A database in memory may be its connection's alone.
    drop(general.acquire().await.map_err(failed)?);
    let options = general.connect_options();
    let own = || {
        only_one(general.options().clone()).connect_lazy_with(SqliteConnectOptions::clone(&options))
    };
    let [writer, dispatch] = [(); 2].map(|()| {
        if options.get_filename().exists() {
            own()
        } else {
            general.clone()
        }
    });
    Ok(Pools {
        general,
        writer,
        dispatch,
        turn: Arc::default(),
        background_turn: Arc::default(),
        reconnected: None,
    })
}

pub(super) async fn connect(url: &str, if_missing: IfMissing) -> Result<Pools, Error> {
    let options = parse(url)?;
    let path = options.get_filename().to_owned();
    let in_memory = url.contains(":memory:") || url.contains("mode=memory");
    if !in_memory && !path.exists() {
        if if_missing == IfMissing::Fail {
            return Err(Error::config(format!(
                "there is no database at {}",
                path.display()
            )));
        }
        create_private(&path)
            .map_err(|error| Error::config(format!("cannot create {}: {error}", path.display())))?;
    }
    let options = options.create_if_missing(false).row_buffer_size(256);
    let for_writing = options
        .clone()
        .statement_cache_capacity(256)
        // On macOS a plain sync stops at the drive's cache.
        .pragma("fullfsync", "ON")
        .pragma("secure_delete", "ON")
        // A statement of many rows copies each page that it changes to a temporary file.
        .pragma("temp_store", "MEMORY")
        // Keys are random, so each batch touches pages all over the indexes. This is 32 MiB.
        .pragma("cache_size", "-32768")
        // Deliveries wait while a checkpoint writes those pages. A longer log is a little faster,
        // but stalls them more.
        .pragma("wal_autocheckpoint", "2048");
    let reconnected = Arc::new(AtomicBool::new(false));
    let flag = reconnected.clone();
    let writer = only_one(SqlitePoolOptions::new()).after_connect(move |_, _| {
        flag.store(true, Ordering::Relaxed);
        Box::pin(async { Ok(()) })
    });
    let cannot_open = |error| {
        Error::new(
            ErrorKind::Database,
            format!("cannot open {}: {error}", path.display()),
        )
    };
    let writer = writer
        .connect_with(for_writing)
        .await
        .map_err(cannot_open)?;
    let reading = |pool: SqlitePoolOptions| {
        if in_memory {
            writer.clone()
        } else {
            pool.connect_lazy_with(options.clone())
        }
    };
    let general = reading(SqlitePoolOptions::new());
    let dispatch = reading(only_one(SqlitePoolOptions::new()));
    let (turn, background_turn) = Default::default();
    Ok(Pools {
        general,
        writer,
        dispatch,
        turn,
        background_turn,
        reconnected: Some(reconnected),
    })
}

fn only_one(options: SqlitePoolOptions) -> SqlitePoolOptions {
    options
        .max_connections(1)
        .min_connections(0)
        .idle_timeout(None)
        .max_lifetime(None)
        .test_before_acquire(false)
}

/// SQLite gives its side files the permissions of the main one.
fn create_private(path: &Path) -> io::Result<()> {
    let mut options = OpenOptions::new();
    // Never open an existing file: closing it would drop this process's locks on it.
    options.write(true).create_new(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options.open(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

impl Pools {
    pub(super) async fn enable_wal(&self) -> Result<(), Error> {
        // This pragma does not wait for a lock, and processes that start together all run it.
        let enable = || {
            sqlx::raw_sql("PRAGMA journal_mode = WAL")
                .execute(&self.writer)
                .map_err(failed)
        };
        let deadline = Instant::now() + PATIENCE;
        retry(WHILE_BUSY, enable, |error, _| {
            error.is_locked() && Instant::now() < deadline
        })
        .await
        .map(drop)
    }

    /// Records the identity of the files, so that later writes fail if they are deleted or
    /// replaced.
    pub(super) async fn note_files(&self) -> Result<(), Error> {
        let mut files = self.turn.lock().await;
        // A read opens the write-ahead log, so that its file exists.
        sqlx::raw_sql("SELECT 1 FROM sqlite_schema LIMIT 1")
            .execute(&self.writer)
            .await
            .map_err(failed)?;
        *files = Files::at(self.writer.connect_options().get_filename());
        self.may_have_reconnected();
        Ok(())
    }

    /// Whether the writer may have reconnected since the last call.
    fn may_have_reconnected(&self) -> bool {
        self.reconnected
            .as_ref()
            .is_none_or(|flag| flag.swap(false, Ordering::Relaxed))
    }

    pub(super) async fn begin(&self, purpose: Purpose) -> sqlx::Result<Conn> {
        let _background_turn = match purpose {
            Purpose::Read | Purpose::Report => return self.general.acquire().await.map(Conn::Read),
            Purpose::Load => return self.dispatch.acquire().await.map(Conn::Read),
            Purpose::Ingest { .. } => None,
            Purpose::Exchange | Purpose::Dispatch | Purpose::Reroute | Purpose::Write => {
                Some(self.background_turn.clone().lock_owned().await)
            }
        };
        let mut files = self.turn.clone().lock_owned().await;
        let inner = self.writer.begin_with(BEGIN).await?;
        if let Some(files) = &mut *files {
            files.check(self.may_have_reconnected())?;
        }
        Ok(Conn::Write {
            inner,
            _turn: files,
            _background_turn,
        })
    }

    /// The writer's `data_version` changes only when another connection commits. While the writer
    /// is busy it is left alone, and polling covers that.
    pub(super) async fn listen(&self, _: &str, tell: &(impl Fn(News) + Sync)) {
        let mut known = None;
        loop {
            sleep(LOOK_EVERY).await;
            let Some(mut conn) = self.writer.try_acquire() else {
                continue;
            };
            let version = sqlx::query_scalar::<_, i64>("PRAGMA data_version")
                .fetch_one(&mut *conn)
                .await
                .ok();
            if std::mem::replace(&mut known, version) != version {
                tell(News::Changed);
            }
        }
    }

    pub(super) async fn close(&self) {
        for pool in [&self.general, &self.dispatch, &self.writer] {
            pool.close().await;
        }
    }
}

impl Conn {
    fn connection(&mut self) -> &mut SqliteConnection {
        match self {
            Self::Write { inner, .. } => inner,
            Self::Read(connection) => connection,
        }
    }

    pub(super) async fn fetch(
        &mut self,
        text: &'static str,
        arguments: Vec<Argument>,
    ) -> sqlx::Result<Vec<Row>> {
        let query =
            arguments
                .into_iter()
                .fold(sqlx::query(text), |query, argument| match argument {
                    Argument::One(Value::Bool(flag)) => query.bind(flag),
                    Argument::One(Value::Integer(number)) => query.bind(number),
                    Argument::One(Value::Text(text)) => query.bind(text),
                    Argument::One(Value::Hash(hash)) => query.bind(hash.map(Vec::from)),
                    Argument::One(Value::Blob(bytes)) => query.bind(bytes.map(Vec::from)),
                    Argument::List { fields, values } => match json::encode(&fields, &values) {
                        (items, Some(bytes)) => query.bind(items).bind(bytes),
                        (items, None) => query.bind(items),
                    },
                });
        Ok(query
            .fetch_all(self.connection())
            .await?
            .into_iter()
            .map(Row::Sqlite)
            .collect())
    }

    pub(super) async fn script(&mut self, script: &'static str) -> sqlx::Result<()> {
        sqlx::raw_sql(script)
            .execute(self.connection())
            .await
            .map(drop)
    }

    pub(super) async fn commit(self) -> sqlx::Result<()> {
        if let Self::Write {
            inner,
            _turn,
            _background_turn,
        } = self
        {
            inner.commit().await
        } else {
            Ok(())
        }
    }

    pub(super) async fn rollback(self) -> sqlx::Result<()> {
        if let Self::Write {
            inner,
            _turn,
            _background_turn,
        } = self
        {
            inner.rollback().await
        } else {
            Ok(())
        }
    }
}

/// Runs a statement that returns a row only if it has written, and otherwise asks why not. The
/// write comes first, so that the transaction can wait for the lock.
///
/// Some errors, such as a full disk, roll the application's transaction back, and each later
/// statement then commits alone. sqlx does not report that, but `BEGIN` succeeds only outside a
/// transaction.
async fn write_or_say_why_not(
    conn: &mut SqliteConnection,
    name: &'static str,
    call: String,
) -> sqlx::Result<String> {
    match sqlx::raw_sql("BEGIN; ROLLBACK").execute(&mut *conn).await {
        Err(sqlx::Error::Database(error)) if error.message().contains("within a transaction") => {}
        Err(error) => return Err(error),
        Ok(_) => {
            return Err(sqlx::Error::InvalidArgument(
                "an earlier error has rolled the transaction back".to_owned(),
            ));
        }
    }
    let write = sqlx::query_scalar(Dialect::Sqlite.statement(name))
        .bind(&call)
        .bind(Timestamp::now().as_microsecond());
    match write.fetch_all(&mut *conn).await?.pop() {
        Some(answer) => Ok(answer),
        None => {
            sqlx::query_scalar(Dialect::Sqlite.statement("guest_refusal"))
                .bind(call)
                .fetch_one(conn)
                .await
        }
    }
}

/// The files as they were when the inbox was opened. SQLite would go on committing to ones that
/// have been deleted.
pub(super) struct Files {
    main: PathBuf,
    main_inode: u64,
    log: PathBuf,
    /// `None` outside WAL mode.
    log_inode: Option<u64>,
}

impl Files {
    /// `None` for a database in memory.
    fn at(path: &Path) -> Option<Self> {
        let main = path.canonicalize().ok()?;
        let mut log = main.clone();
        log.as_mut_os_string().push("-wal");
        Some(Self {
            main_inode: inode(&main)?,
            log_inode: inode(&log),
            main,
            log,
        })
    }

    /// SQLite itself removes the log when the last connection closes, so a new connection may bring
    /// a new log.
    fn check(&mut self, may_have_reconnected: bool) -> io::Result<()> {
        let gone = |path: &Path| {
            Err(io::Error::other(format!(
                "{} was deleted or replaced",
                path.display()
            )))
        };
        if inode(&self.main) != Some(self.main_inode) {
            return gone(&self.main);
        }
        match (self.log_inode, inode(&self.log)) {
            (Some(_), None) => return gone(&self.log),
            (Some(known), Some(found)) if known != found && !may_have_reconnected => {
                return gone(&self.log);
            }
            (_, found) => self.log_inode = found,
        }
        Ok(())
    }
}

fn inode(path: &Path) -> Option<u64> {
    #[cfg(unix)]
    let number = |metadata| std::os::unix::fs::MetadataExt::ino(&metadata);
    #[cfg(not(unix))]
    let number = |_| 0;
    path.metadata().ok().map(number)
}
