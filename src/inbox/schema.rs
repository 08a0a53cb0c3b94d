//! Numbered migrations, recorded in a table of our own.

use std::sync::Arc;

use super::{
    Dialect, Error, ErrorKind,
    db::{Db, Lock, Row, Sql},
};

/// Applied in order. A released one is never edited.
const MIGRATIONS: &[&str] = &[include_str!("migrations/0001.sql")];

impl Dialect {
    /// The SQL that creates the inbox's tables in an empty database, as one transaction.
    ///
    /// Once someone has applied it, the inbox needs only `SELECT`, `INSERT`, `UPDATE` and `DELETE` on the
    /// `webhook_*` tables.
    pub fn schema(self) -> String {
        format!("BEGIN;\n\n{}COMMIT;\n", self.migrations_after(0))
    }

    fn migrations_after(self, applied: usize) -> String {
        let script = (1..).zip(MIGRATIONS).skip(applied).map(|(version, sql)| {
            format!("{sql}\nINSERT INTO webhook_migrations VALUES ({version}, {{this_second}}, {{nonce}});\n\n")
        });
        self.spell(&script.collect::<String>())
    }
}

/// Tells one inbox's database from another's.
#[derive(Clone, PartialEq)]
pub(super) struct DatabaseId(Arc<str>);

impl DatabaseId {
    pub(super) fn query() -> Sql {
        Sql::new("SELECT nonce FROM webhook_migrations WHERE version = 1")
    }

    pub(super) fn from_rows(rows: &[Row]) -> Result<Self, Error> {
        rows.first()
            .ok_or_else(|| Error::corrupt("record of migrations"))?
            .get::<String>("nonce")
            .map(|nonce| Self(nonce.into()))
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }
}

/// Brings the schema up to date. A current one is only read, so that needs no right to change it.
pub(super) async fn migrate(db: &Db) -> Result<DatabaseId, Error> {
    let applied = applied(db).await?;
    db.configure().await?;
    if applied < MIGRATIONS.len() {
        apply(db).await.map_err(|error| match error.kind() {
            ErrorKind::Database => {
                let advice = "a role that may create tables can run `tower-webhook inbox migrate`";
                Error::new(ErrorKind::SchemaOutdated, format!("cannot create the inbox's tables ({advice}): {error}"))
            }
            _ => error,
        })?;
    }
    check(db).await
}

/// Makes sure that the schema is the one that this code knows, and changes nothing.
pub(super) async fn check(db: &Db) -> Result<DatabaseId, Error> {
    if applied(db).await? < MIGRATIONS.len() {
        let message = "the inbox's tables are missing or out of date; run `tower-webhook inbox migrate`";
        return Err(Error::new(ErrorKind::SchemaOutdated, message));
    }
    DatabaseId::from_rows(&db.read(DatabaseId::query()).await?)
}

async fn apply(db: &Db) -> Result<(), Error> {
    let mut tx = db.begin().await?;
    if db.dialect() == Dialect::Postgres {
        tx.script("SET LOCAL lock_timeout = '5min'".to_owned()).await?;
    }
    tx.lock(Lock::Migration).await?;
    // Another replica may have been first.
    let exists = !tx.fetch(table_exists(db.dialect())).await?.is_empty();
    let applied = if exists { known_version(&tx.fetch(Sql::new(VERSION)).await?)? } else { 0 };
    if applied < MIGRATIONS.len() {
        tx.script(db.dialect().migrations_after(applied)).await?;
    }
    tx.commit().await
}

const VERSION: &str = "SELECT version FROM webhook_migrations ORDER BY version DESC LIMIT 1";

async fn applied(db: &Db) -> Result<usize, Error> {
    if db.read(table_exists(db.dialect())).await?.is_empty() {
        return Ok(0);
    }
    known_version(&db.read(Sql::new(VERSION)).await?)
}

fn table_exists(dialect: Dialect) -> Sql {
    Sql::new(match dialect {
        Dialect::Sqlite => "SELECT 1 FROM sqlite_schema WHERE name = 'webhook_migrations'",
        // Not `to_regclass`: its cache can miss a table that was made while we waited for the lock.
        Dialect::Postgres => {
            "SELECT 1 FROM pg_tables WHERE tablename = 'webhook_migrations' AND schemaname = ANY (current_schemas(false))"
        }
    })
}

fn known_version(rows: &[Row]) -> Result<usize, Error> {
    let version = rows.first().map_or(Ok(0), |row| row.get::<u32>("version"))? as usize;
    let known = MIGRATIONS.len();
    if version > known {
        let message =
            format!("the inbox's schema is version {version}, and this program knows only {known}; upgrade it");
        return Err(Error::new(ErrorKind::SchemaTooNew, message));
    }
    Ok(version)
}
