//! Brings the tables up to date, with numbered migrations in plain SQL.
//!
//! All that is missing is applied in one transaction, so a process that is killed leaves the old
//! tables as they were.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Db, Purpose, Tx, columns, retry, statements};
use crate::backoff::Backoff;
use crate::inbox::{Dialect, Error, ErrorKind};

macro_rules! migrations {
    ($folder:literal $(, $more:literal)*) => {
        [
            include_str!(concat!($folder, "/migrations/0001.sql")),
            include_str!(concat!($folder, "/migrations/0002.sql")),
            concat!(
                include_str!(concat!($folder, "/migrations/0003.sql")),
                include_str!(concat!($folder, "/migrations/0003_payments.sql")),
                include_str!(concat!($folder, "/migrations/0003_concerns.sql"))
                $(, include_str!($more))*
            ),
        ]
    };
}

const LATEST: u32 = 3;
/// The advisory lock under which the tables are created and changed.
const LOCK: i64 = i64::from_be_bytes(*b"webhook\x01");
const NO_TIME_LIMITS: &str = "SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0;
DO $$ BEGIN PERFORM set_config(name, '0', true) FROM pg_settings WHERE name = 'transaction_timeout'; END $$;";
/// Undoes what the inbox's transactions set for their own short statements.
const ANY_PLAN: &str = "SET LOCAL enable_seqscan = on; SET LOCAL enable_sort = on;";
/// SQLite's scratch space is in memory for deliveries, but a migration needs as much as the events
/// take. The setting can change only between transactions.
const SCRATCH_IN_FILES: &str = "COMMIT; PRAGMA temp_store = FILE; BEGIN";
/// This also gives back the space that the write-ahead log has grown to.
const SCRATCH_IN_MEMORY: &str =
    "COMMIT; PRAGMA temp_store = MEMORY; PRAGMA wal_checkpoint(TRUNCATE); BEGIN";
/// How sqlx shows SQLite's error for finding no folder that it may write temporary files to.
const NO_SCRATCH_FOLDER: &str = "(code: 6410)";
/// These only save time, and would lose the events in a shell that carries on after an error
/// between them.
const NOT_IN_SCRIPTS: [&str; 2] = ["set the events aside", "put the events back"];
const BETWEEN_TRIES: Backoff = Backoff {
    first: Duration::from_millis(100),
    longest: Duration::from_secs(2),
};
const GIVE_UP_AFTER: Duration = Duration::from_hours(1);

statements! {
    /// Empty if the inbox's schema has no table of events.
    fn event_columns() -> String;
    fn has_migrations() -> ();
    fn latest_migration() -> u32;
    fn database_id() -> String;
}

/// Tells one inbox's database from another's.
#[derive(Clone, PartialEq)]
#[cfg_attr(test, derive(Default))]
pub(crate) struct DatabaseId(Arc<str>);

impl DatabaseId {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// A number for an advisory lock on `name`. It includes the inbox's id, since all inboxes in a
    /// PostgreSQL database share one space of locks.
    pub(crate) fn lock_number(&self, name: &[u8]) -> i64 {
        columns::fingerprint([self.0.as_bytes(), name].concat())
    }

    /// The channel on which PostgreSQL tells this inbox's replicas of new jobs.
    pub(crate) fn channel(&self) -> String {
        format!("webhook_{}", self.0)
    }
}

/// How far a database has been migrated.
#[derive(Default)]
struct Installed {
    version: u32,
    event_columns: Vec<String>,
}

/// The statements of a migration from one line `-- step: TITLE` to the next.
struct Step {
    title: &'static str,
    sql: &'static str,
}

impl Installed {
    /// Fails if a newer release has migrated the database.
    async fn read(tx: &mut Tx) -> Result<Self, Error> {
        if tx.all(has_migrations()).await?.is_empty() {
            return Ok(Self::default());
        }
        let version = tx.all(latest_migration()).await?.pop().unwrap_or_default();
        if version > LATEST {
            let message = format!(
                "the inbox's schema is version {version}, and this program knows only {LATEST}; upgrade this program"
            );
            return Err(Error::new(ErrorKind::SchemaTooNew, message));
        }
        Ok(Self {
            version,
            event_columns: tx.all(event_columns()).await?,
        })
    }

    async fn of(db: &Db) -> Result<Self, Error> {
        let mut tx = db.begin(Purpose::Report).await?;
        let installed = Self::read(&mut tx).await?;
        tx.commit().await.map(|()| installed)
    }

    fn missing_steps(&self, dialect: Dialect) -> Vec<Step> {
        let migrations = if dialect == Dialect::Sqlite {
            migrations!("sqlite")
        } else {
            migrations!(
                "postgres",
                "postgres/migrations/0003_functions.sql",
                "postgres/migrations/0003_grants.sql"
            )
        };
        // The version does not say how much of the second migration has been applied, so that one
        // skips what exists.
        let applied = if self.version == 2 { 1 } else { self.version };
        let steps = migrations
            .into_iter()
            .skip(applied as usize)
            .flat_map(|file| file.split("-- step: ").skip(1));
        let steps = steps
            .filter_map(|step| step.split_once('\n'))
            .map(|(title, sql)| Step {
                title: title.trim(),
                sql,
            });
        // SQLite has no `ADD COLUMN IF NOT EXISTS`.
        let exists = |column: &str| self.event_columns.iter().any(|name| name == column);
        steps
            .filter(|step| {
                !step
                    .title
                    .strip_prefix("add the column ")
                    .is_some_and(exists)
            })
            .collect()
    }

    /// The missing steps as one script, which is empty if there are none.
    fn script(&self, dialect: Dialect) -> String {
        let steps = self
            .missing_steps(dialect)
            .into_iter()
            .filter(|step| !NOT_IN_SCRIPTS.contains(&step.title));
        let steps: String = steps.map(|step| step.sql).collect();
        match dialect {
            _ if steps.is_empty() => steps,
            Dialect::Sqlite => format!(
                "-- Stop at an error: sqlite3 -bail\nBEGIN IMMEDIATE;\n\n{steps}\nCOMMIT;\n"
            ),
            Dialect::Postgres => {
                let lock = format!("DO $$ BEGIN PERFORM pg_advisory_xact_lock({LOCK}); END $$;");
                format!("BEGIN;\n{NO_TIME_LIMITS}\n{lock}\n\n{steps}\nCOMMIT;\n")
            }
        }
    }
}

impl Dialect {
    /// The SQL that creates the inbox's tables in an empty database, as one transaction.
    ///
    /// Once someone has applied it, the inbox needs only `SELECT`, `INSERT`, `UPDATE` and `DELETE`
    /// on the `webhook_*` tables. For a database that has an older release's tables, see
    /// [`InboxBuilder::missing_schema`](crate::inbox::InboxBuilder::missing_schema).
    pub fn schema(self) -> String {
        Installed::default().script(self)
    }
}

/// The SQL that [`migrate`] would run, for a person to run in its place.
pub(crate) async fn missing_schema(db: &Db) -> Result<String, Error> {
    Ok(Installed::of(db).await?.script(db.dialect()))
}

/// Brings the schema up to date. A current schema is only read, so the role then needs no right to
/// alter it.
pub(crate) async fn migrate(db: &Db) -> Result<DatabaseId, Error> {
    let installed = Installed::of(db).await?;
    #[cfg(feature = "sqlite")]
    if let Some(pools) = db.sqlite() {
        pools.enable_wal().await?;
    }
    if installed.version < LATEST {
        let has_sqlite_rows = db.dialect() == Dialect::Sqlite && installed.version > 0;
        let applied = if has_sqlite_rows {
            apply_with_files(db).await
        } else {
            retrying(|| apply(db)).await
        };
        applied.map_err(|error| match error.kind() {
            ErrorKind::Database => {
                let advice = "a role that owns them can run `tower-webhook inbox migrate`";
                let message =
                    format!("cannot create or upgrade the inbox's tables ({advice}): {error}");
                Error::new(ErrorKind::SchemaOutdated, message)
            }
            _ => error,
        })?;
    }
    check_schema(db).await
}

async fn apply_with_files(db: &Db) -> Result<(), Error> {
    let set = |setting| {
        retrying(move || async move {
            let mut tx = db.begin(Purpose::Write).await?;
            tx.script(setting).await?;
            tx.commit().await
        })
    };
    set(SCRATCH_IN_FILES).await?;
    let applied = retrying(|| apply(db)).await;
    let restored = set(SCRATCH_IN_MEMORY).await;
    match applied {
        Err(error) if error.to_string().contains(NO_SCRATCH_FOLDER) => retrying(|| apply(db)).await,
        _ => applied.and(restored),
    }
}

async fn apply(db: &Db) -> Result<(), Error> {
    let (started, mut tx) = (Instant::now(), db.begin(Purpose::Write).await?);
    if db.dialect() == Dialect::Postgres {
        tx.script(NO_TIME_LIMITS).await?;
        tx.script(ANY_PLAN).await?;
    }
    tx.lock(LOCK).await?;
    // Another replica may have been first.
    let installed = Installed::read(&mut tx).await?;
    let steps = installed.missing_steps(db.dialect());
    for (index, step) in steps.iter().enumerate() {
        if installed.version > 0 {
            let step = format!("{} of {}: {}", index + 1, steps.len(), step.title);
            let elapsed = started.elapsed();
            tracing::info!(step, ?elapsed, "upgrading the inbox's tables");
        }
        tx.script(step.sql).await?;
    }
    tx.commit().await?;
    if installed.version > 0 && !steps.is_empty() {
        tracing::info!(elapsed = ?started.elapsed(), "upgraded the inbox's tables");
    }
    Ok(())
}

/// Makes sure that this code can run on the schema, and changes nothing.
pub(crate) async fn check_schema(db: &Db) -> Result<DatabaseId, Error> {
    if Installed::of(db).await?.version < LATEST {
        let message =
            "the inbox's tables are missing or out of date; run `tower-webhook inbox migrate`";
        return Err(Error::new(ErrorKind::SchemaOutdated, message));
    }
    #[cfg(feature = "sqlite")]
    if let Some(pools) = db.sqlite() {
        pools.note_files().await?;
    }
    let nonce = db
        .read(database_id())
        .await?
        .pop()
        .ok_or_else(|| Error::corrupt("record of migrations"))?;
    Ok(DatabaseId(nonce.into()))
}

/// Retries `work` with back-off while it fails on a lock, for as long as another replica's
/// migration may take.
pub(crate) async fn retrying<T, F: Future<Output = Result<T, Error>>>(
    work: impl Fn() -> F,
) -> Result<T, Error> {
    let started = Instant::now();
    let may_retry = |error: &Error, failures| {
        if error.is_locked() && failures == 5 {
            tracing::warn!(
                "a change to the inbox's tables or subscriptions is waiting for another transaction to end"
            );
        }
        error.is_locked() && started.elapsed() < GIVE_UP_AFTER
    };
    retry(BETWEEN_TRIES, work, may_retry).await
}
