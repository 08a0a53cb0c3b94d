//! Migrating the databases of formats 1 and 2.

use std::io::Write;
use std::process::Stdio;

use futures_util::future::join_all;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;
use tower_webhook::Timestamp;
use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::inbox::{AttemptOutcome, ErrorKind, EventId, Filter, Inbox, Job, State};

use crate::database::{Db, Pool};
use crate::fixture::{load, postgres_client};
use crate::support::*;

on_both_databases!(
    every_older_database_gets_a_new_ones_schema_and_keeps_its_rows,
    the_printed_script_gives_the_same,
    replicas_that_start_together_migrate_once,
    a_killed_migration_changes_nothing_and_has_shown_its_progress,
    every_kind_of_job_keeps_its_state,
    a_consumer_gets_the_jobs_that_it_was_owed_and_no_others,
    the_sandbox_gets_jobs_only_for_a_worker_that_asks,
    the_id_of_a_forgotten_event_is_not_used_again,
    the_applications_keys_triggers_and_columns_survive,
    a_view_of_a_dropped_column_stops_the_migration_with_nothing_changed,
);

/// Set in a child process, which migrates that database and stops at the step that the second
/// names.
const CHILD_URL: &str = "TOWER_WEBHOOK_TEST_MIGRATE";
const CHILD_STOP: &str = "TOWER_WEBHOOK_TEST_STOP_AT";

/// Each is a fixture, and what was done to it since. The last two are a second migration that was
/// cut short.
const OLDER: [(&str, &str); 5] = [
    ("0.1", ""),
    ("0.1-former-keys", ""),
    ("0.2", ""),
    (
        "0.1",
        "CREATE TABLE webhook_revisions (revision BIGINT PRIMARY KEY, applied_at BIGINT, oldest_release TEXT);
         ALTER TABLE webhook_events ADD COLUMN corrected_key BYTEA;
         ALTER TABLE webhook_events ADD COLUMN content_hash BYTEA",
    ),
    (
        "0.2",
        "DELETE FROM webhook_revisions; DELETE FROM webhook_migrations WHERE version = 2; DROP TABLE webhook_sources;
         DROP INDEX webhook_events_corrected_key; DROP INDEX webhook_events_by_name; DROP INDEX webhook_counts_time",
    ),
];

/// The tables whose rows move elsewhere, and the columns of `webhook_events` that do.
const MOVED: &str = "webhook_jobs webhook_subscriptions webhook_providers webhook_settings webhook_revisions \
    webhook_migrations state run_at attempts forgiven lease lease_until completed_at unwatched last_error corrected_key \
    started_at dismissed_at fanned_out";

async fn older(like: &Db, (fixture, since): (&str, &str)) -> Db {
    let db = like.another().await;
    load(&db, fixture).await;
    db.execute(&if db.is_sqlite() {
        since.replace("BYTEA", "BLOB")
    } else {
        since.to_owned()
    })
    .await;
    db
}

/// All that the database says of the inbox's tables, indexes, views and functions.
async fn schema(db: &Db) -> Vec<String> {
    let mut lines = if db.is_sqlite() {
        let without_comments = |sql: String| {
            let words = sql
                .lines()
                .flat_map(|line| line.split("--").next().unwrap().split_whitespace());
            words.collect::<Vec<_>>().join(" ")
        };
        let definitions = db
            .texts("SELECT sql FROM sqlite_schema WHERE name LIKE 'webhook%'")
            .await;
        definitions.into_iter().map(without_comments).collect()
    } else {
        db.texts(
            "WITH own AS (SELECT * FROM pg_class WHERE relnamespace = current_schema()::regnamespace AND relname LIKE 'webhook%')
             SELECT replace(line, current_schema() || '.', '') FROM (
                 SELECT concat_ws(' ', relname, relkind, reloptions, pg_get_indexdef(oid), pg_get_viewdef(oid)) FROM own
                 UNION ALL
                 SELECT concat_ws(' ', relname, row_number() OVER (PARTITION BY relname ORDER BY attnum), attname,
                     format_type(atttypid, atttypmod), attnotnull, attidentity, attcollation, attstattarget, pg_get_expr(adbin, adrelid))
                 FROM own JOIN pg_attribute ON attrelid = own.oid AND attnum > 0 AND NOT attisdropped
                     LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
                 UNION ALL
                 SELECT concat_ws(' ', relname, pg_get_constraintdef(c.oid)) FROM own JOIN pg_constraint c ON conrelid = own.oid
                 UNION ALL
                 SELECT pg_get_functiondef(oid) FROM pg_proc
                 WHERE pronamespace = current_schema()::regnamespace AND proname LIKE 'webhook%'
             ) lines (line)",
        )
        .await
    };
    lines.sort();
    lines
}

pub(crate) async fn assert_has_new_schema(db: &Db) {
    let new = db.another().await;
    new.inbox().await.close().await;
    let (found, expected) = (schema(db).await, schema(&new).await);
    let lacking = |these: &[String], those: &[String]| -> Vec<String> {
        these
            .iter()
            .filter(|line| !those.contains(line))
            .cloned()
            .collect()
    };
    assert!(expected.len() > 50);
    assert_eq!(lacking(&found, &expected), lacking(&expected, &found));
    assert_eq!(Inbox::builder().missing_schema(&db.url).await.unwrap(), "");
}

/// The values of the columns that a migration must leave as they are, with the queries that read
/// them.
struct Kept(Vec<(String, Vec<String>)>);

impl Kept {
    async fn of(db: &Db) -> Self {
        let columns = db.texts(if db.is_sqlite() {
            "SELECT t.name || ' ' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c
             WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%'"
        } else {
            "SELECT table_name || ' ' || column_name FROM information_schema.columns WHERE table_schema = current_schema()"
        });
        let (columns, is_moved) = (columns.await, |name: &str| {
            MOVED.split_whitespace().any(|moved| moved == name)
        });
        let mut tables = std::collections::BTreeMap::<_, Vec<_>>::new();
        for (table, column) in columns.iter().filter_map(|line| line.split_once(' ')) {
            if !(is_moved(table) || table == "webhook_events" && is_moved(column)) {
                let quote = if db.is_sqlite() {
                    "quote"
                } else {
                    "quote_nullable"
                };
                tables
                    .entry(table)
                    .or_default()
                    .push(format!("{quote}({column})"));
            }
        }
        let mut kept = Vec::new();
        for (table, values) in tables {
            let query = format!(
                "SELECT {} FROM {table} ORDER BY 1",
                values.join(" || ',' || ")
            );
            kept.push((query.clone(), db.texts(&query).await));
        }
        Self(kept)
    }

    async fn check(&self, db: &Db) {
        for (query, rows) in &self.0 {
            assert_eq!(&db.texts(query).await, rows, "{query}");
        }
    }
}

async fn every_older_database_gets_a_new_ones_schema_and_keeps_its_rows(like: Db) {
    for (origin, jobs) in OLDER.into_iter().zip([4, 15, 3, 4, 3]) {
        let db = older(&like, origin).await;
        let (kept, nonce) = (
            Kept::of(&db).await,
            "SELECT DISTINCT nonce FROM webhook_migrations",
        );
        let id = db.texts(nonce).await;
        let outdated = Inbox::builder().existing_only().connect(&db.url).await;
        assert_eq!(outdated.unwrap_err().kind(), ErrorKind::SchemaOutdated);

        db.inbox().await.close().await;
        assert_has_new_schema(&db).await;
        kept.check(&db).await;
        assert_eq!(db.texts(nonce).await, id);
        let both =
            "SELECT (SELECT count(*) FROM webhook_jobs) + (SELECT count(*) FROM webhook_results)";
        assert_eq!(db.number(both).await, jobs, "{origin:?}");
    }
}

/// Runs the script as its reader would, which on PostgreSQL is one statement at a time.
async fn run_script(db: &Db, script: &str) {
    if db.is_sqlite() {
        return db.execute(script).await;
    }
    let (mut psql, _) = postgres_client(db, "psql");
    psql.args(["--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1"]);
    let mut psql = psql
        .stdin(Stdio::piped())
        .spawn()
        .expect("this test needs the `psql` command");
    psql.stdin
        .take()
        .unwrap()
        .write_all(script.as_bytes())
        .await
        .unwrap();
    assert!(psql.wait().await.unwrap().success());
}

async fn the_printed_script_gives_the_same(like: Db) {
    for origin in OLDER {
        let (by_script, by_itself) = (older(&like, origin).await, older(&like, origin).await);
        let kept = Kept::of(&by_script).await;
        run_script(
            &by_script,
            &Inbox::builder()
                .missing_schema(&by_script.url)
                .await
                .unwrap(),
        )
        .await;
        assert_has_new_schema(&by_script).await;
        kept.check(&by_script).await;

        let inboxes = [
            Inbox::builder()
                .existing_only()
                .connect(&by_script.url)
                .await
                .unwrap(),
            by_itself.inbox().await,
        ];
        let [one, other] = [all(&inboxes[0]).await, all(&inboxes[1]).await];
        assert_eq!(format!("{one:?}"), format!("{other:?}"));
    }
}

async fn replicas_that_start_together_migrate_once(db: Db) {
    load(&db, "0.2").await;
    let starts = [(); 4].map(|()| {
        let url = db.url.clone();
        tokio::spawn(async move { Inbox::connect(&url).await.unwrap().close().await })
    });
    assert!(join_all(starts).await.iter().all(Result::is_ok));
    assert_has_new_schema(&db).await;
    crate::fixture_0_2::check(&db).await;
}

/// Passes the log on, and hangs at the line that has this text.
struct StopAt(String);

impl Write for StopAt {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        std::io::stderr().write_all(line)?;
        if String::from_utf8_lossy(line).contains(&self.0) {
            // Standard input closes if the test itself dies.
            std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
            std::process::exit(1);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

async fn be_the_migrator_if_asked() {
    let (Ok(url), Ok(step)) = (std::env::var(CHILD_URL), std::env::var(CHILD_STOP)) else {
        return;
    };
    let log = tracing_subscriber::fmt()
        .with_env_filter("tower_webhook=info")
        .with_ansi(false);
    log.with_writer(move || StopAt(step.clone())).init();
    std::process::exit(Inbox::connect(&url).await.map_or(1, |_| 0));
}

async fn a_killed_migration_changes_nothing_and_has_shown_its_progress(db: Db) {
    be_the_migrator_if_asked().await;
    load(&db, "0.2").await;
    let (kept, before) = (Kept::of(&db).await, schema(&db).await);
    for step in [
        "move the subscriptions",
        "drop the events' columns of a job",
        "record the format",
    ] {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([
            "--exact",
            "migrations::sqlite::a_killed_migration_changes_nothing_and_has_shown_its_progress",
        ]);
        command
            .env(CHILD_URL, &db.url)
            .env(CHILD_STOP, step)
            .kill_on_drop(true);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut lines, mut log) = (
            BufReader::new(child.stderr.take().unwrap()).lines(),
            String::new(),
        );
        while !log.contains(step) {
            log += &lines
                .next_line()
                .await
                .unwrap()
                .unwrap_or_else(|| panic!("it ended early: {log}"));
        }
        child.kill().await.unwrap();
        assert!(
            log.contains("step=\"1 of ")
                && log.contains("step=\"2 of ")
                && log.contains("elapsed="),
            "{log}"
        );
        assert_eq!(schema(&db).await, before);
        kept.check(&db).await;
    }
    crate::fixture_0_2::check(&db).await;
}

/// Adds an event to a database of format 2. `columns` and `values` are those of the default
/// consumer's job.
async fn add_old(
    db: &Db,
    subject: &str,
    environment: &str,
    columns: &str,
    values: &str,
) -> EventId {
    let body = if db.is_sqlite() {
        "CAST('{}' AS BLOB)"
    } else {
        "'{}'"
    };
    let insert = format!(
        "INSERT INTO webhook_events (provider, environment, account, origin, name, subject_kind, subject, occurred_at,
                                     finality, received_at, headers, body, {columns})
         VALUES ('acme', '{environment}', '', 'webhook', 'paid', 'order', '{subject}', 1700000005000000, 'final', {now},
                 (SELECT headers FROM webhook_events WHERE id = 1), {body}, {values})",
        now = Timestamp::now().as_microsecond().max(db.number("SELECT max(received_at) + 1 FROM webhook_events").await),
    );
    db.execute(&insert).await;
    db.number("SELECT max(id) FROM webhook_events").await.into()
}

/// The fixture of 0.2, with its default consumer turned on again, and nothing paused or waiting.
async fn load_with_default_consumer(db: &Db) {
    load(db, "0.2").await;
    db.execute(
        "DELETE FROM webhook_settings; DELETE FROM webhook_pauses; UPDATE webhook_jobs SET state = 'dead' WHERE id = 3",
    )
    .await;
}

async fn every_kind_of_job_keeps_its_state(db: Db) {
    load_with_default_consumer(&db).await;
    let later = Timestamp::now().as_microsecond() + 86_400_000_000;
    let columns = "fanned_out, state, attempts, run_at, lease, lease_until, completed_at, dismissed_at, last_error";
    let mut expected = Vec::new();
    for (subject, job, state, is_dismissed) in [
        (
            "done",
            "'done', 2, NULL, 7, NULL, 9, NULL, 'once'",
            State::Done,
            false,
        ),
        (
            "dismissed",
            "'done', 1, NULL, NULL, NULL, NULL, 9, 'no'",
            State::Dismissed,
            true,
        ),
        (
            "dismissed with no time",
            "'done', 1, NULL, NULL, NULL, NULL, NULL, 'no'",
            State::Dismissed,
            true,
        ),
        (
            "off",
            "'done', 0, NULL, NULL, NULL, NULL, NULL, NULL",
            State::Unrouted,
            false,
        ),
        (
            "dead",
            "'dead', 3, NULL, NULL, NULL, NULL, NULL, NULL",
            State::Dead,
            false,
        ),
        (
            "parked",
            "'parked', 1, NULL, NULL, NULL, NULL, NULL, 'no'",
            State::Parked,
            false,
        ),
        (
            "backing off",
            &format!("'waiting', 1, {later}, NULL, NULL, NULL, NULL, 'no'"),
            State::Waiting,
            false,
        ),
        (
            "due",
            "'waiting', 1, 9, NULL, NULL, NULL, NULL, 'no'",
            State::Waiting,
            false,
        ),
        (
            "busy",
            &format!("'running', 1, NULL, 7, {later}, NULL, NULL, NULL"),
            State::Running,
            false,
        ),
        (
            "busy",
            "'waiting', 0, 9, NULL, NULL, NULL, NULL, NULL",
            State::Waiting,
            false,
        ),
    ] {
        let id = add_old(&db, subject, "production", columns, &format!("1, {job}")).await;
        expected.push((id, state, is_dismissed));
    }
    let inbox = db.inbox().await;
    for &(id, state, is_dismissed) in &expected {
        let found = record(&inbox, id).await;
        assert_eq!(
            (found.state(), found.is_dismissed()),
            (state, is_dismissed),
            "{found:?}"
        );
    }
    let history = inbox.history(expected[0].0).await.unwrap();
    let attempts: Vec<_> = history
        .attempts()
        .iter()
        .map(|one| (one.number(), one.outcome()))
        .collect();
    assert_eq!(attempts, [(2, AttemptOutcome::Succeeded)]);

    // These come before the worker does. Only a job that succeeded makes an older event stale.
    add(&inbox, order("done", "paid", 0)).await;
    add(&inbox, order("dismissed", "paid", 0)).await;
    let log = Log::new();
    let look = |job: &Job<Value>| format!("{} {} {}", subject(job), job.attempt(), job.is_stale());
    let worker = inbox
        .worker()
        .concurrency(1)
        .backoff(ms(1), ms(1))
        .on("acme", noting(&log, look));
    worker.drain().await.unwrap();
    assert_eq!(
        log.get(),
        ["due 2 false", "done 1 true", "dismissed 1 false"]
    );

    db.end_leases().await;
    eventually(async || worker.drain().await.is_ok() && log.len() >= 5).await;
    let mut rest = log.get().split_off(3);
    rest.sort();
    assert_eq!(rest, ["busy 1 false", "busy 2 false"]);
}

async fn a_consumer_gets_the_jobs_that_it_was_owed_and_no_others(db: Db) {
    load_with_default_consumer(&db).await;
    add_old(&db, "not fanned out", "production", "state", "'done'").await;
    add_old(
        &db,
        "outside the filter then",
        "production",
        "state, fanned_out",
        "'done', 1",
    )
    .await;
    db.execute(
        r"INSERT INTO webhook_consumers (name, created_at) VALUES ('audit', 9);
          INSERT INTO webhook_subscriptions (account, provider, environment, consumer, name, is_prefix, created_at, since, is_behind)
          SELECT account, '\*', 'production', 'audit', 'pa', 1, received_at + 1, received_at, 1 FROM webhook_events WHERE id = 3",
    )
    .await;
    let (inbox, ledger, audit) = (db.inbox().await, Log::new(), Log::new());
    inbox
        .consumer("ledger")
        .on("acme", noting(&ledger, subject))
        .drain()
        .await
        .unwrap();
    assert_eq!(ledger.get(), ["not fanned out"]);

    // Its filter holds before its worker has started, and its catch-up goes on.
    for (account, id, status) in [
        ("m1", "taken", "paid"),
        ("m1", "other name", "failed"),
        ("m2", "other account", "paid"),
    ] {
        inbox
            .enqueue(event_in(
                Scope::new("acme").with_account(account),
                order(id, status, 0),
            ))
            .await
            .unwrap();
    }
    assert_eq!(
        ids(
            &inbox,
            &Filter::new().consumer("audit").state(State::Waiting)
        )
        .await,
        [6]
    );
    let worker = inbox
        .consumer("audit")
        .accounts(["m1"])
        .events(["pa*"])
        .concurrency(1);
    worker
        .on_any(noting(&audit, subject))
        .drain()
        .await
        .unwrap();
    assert_eq!(audit.get(), ["waiting", "taken"]);
}

async fn the_sandbox_gets_jobs_only_for_a_worker_that_asks(db: Db) {
    load_with_default_consumer(&db).await;
    add_old(
        &db,
        "handled",
        "sandbox",
        "fanned_out, state, attempts, completed_at",
        "1, 'done', 1, 9",
    )
    .await;
    add_old(&db, "off", "sandbox", "fanned_out, state", "1, 'done'").await;
    db.execute("UPDATE webhook_events SET received_at = 9 WHERE environment = 'sandbox'")
        .await;
    let (inbox, sandbox) = (
        db.inbox().await,
        Scope::new("acme").with_environment(Environment::Sandbox),
    );
    inbox
        .enqueue(event_in(sandbox, order("new", "paid", 0)))
        .await
        .unwrap();
    assert_eq!(all(&inbox).await[0].state(), State::Unrouted);
    for worker in [inbox.worker(), inbox.consumer("ledger")] {
        let log = Log::new();
        worker
            .all_environments()
            .on("acme", noting(&log, subject))
            .drain()
            .await
            .unwrap();
        assert_eq!(log.get(), ["new"]);
    }
}

async fn the_id_of_a_forgotten_event_is_not_used_again(db: Db) {
    load(&db, "0.1").await;
    db.execute("DELETE FROM webhook_events WHERE id > 2").await;
    assert!(i64::from(add(&db.inbox().await, order("new", "paid", 0)).await) > 4);
}

async fn the_applications_keys_triggers_and_columns_survive(like: Db) {
    let trigger = |event| {
        format!(
            "CREATE TRIGGER on_{event} AFTER {event} ON webhook_events BEGIN INSERT INTO ledger VALUES ('{event}'); END"
        )
    };
    let with_key =
        "CREATE TABLE notes (event BIGINT REFERENCES webhook_events (id) ON DELETE CASCADE);
                    INSERT INTO notes VALUES (2)";
    let with_column =
        "ALTER TABLE webhook_events ADD COLUMN note TEXT; UPDATE webhook_events SET note = subject";
    let [keyed, widened, watched] =
        join_all([with_key, with_column, ""].map(|sql| older(&like, ("0.2", sql))))
            .await
            .try_into()
            .ok()
            .unwrap();
    for event in ["INSERT", "DELETE"] {
        if like.is_sqlite() {
            watched.execute(&trigger(event)).await;
        } else {
            let when = format!("AFTER {event} ON webhook_events FOR EACH ROW");
            watched
                .trigger(&when, &format!("INSERT INTO ledger VALUES ('{event}')"))
                .await;
        }
    }
    for db in [&keyed, &widened, &watched] {
        let (kept, inbox) = (Kept::of(db).await, db.inbox().await);
        kept.check(db).await;
        add(&inbox, order("new", "paid", 0)).await;
        db.execute("DELETE FROM webhook_events WHERE id = 2").await;
    }
    assert_eq!(keyed.number("SELECT count(*) FROM notes").await, 0);
    assert_eq!(
        watched.texts("SELECT entry FROM ledger").await,
        ["booked", "INSERT", "DELETE"]
    );
}

async fn a_view_of_a_dropped_column_stops_the_migration_with_nothing_changed(db: Db) {
    load(&db, "0.2").await;
    db.execute("CREATE VIEW backlog AS SELECT id FROM webhook_events WHERE state = 'waiting'")
        .await;
    let (kept, before) = (Kept::of(&db).await, schema(&db).await);
    let error = Inbox::connect(&db.url).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::SchemaOutdated && error.to_string().contains("state"),
        "{error}"
    );
    assert_eq!(schema(&db).await, before);
    kept.check(&db).await;
}

/// Makes a role that may use the database's schema, and returns its name and its URL.
async fn role(db: &Db) -> (String, String) {
    let name = db.texts("SELECT current_schema()::text").await.remove(0);
    db.execute(&format!(
        "CREATE ROLE {name} LOGIN PASSWORD 'hunter2'; GRANT USAGE ON SCHEMA {name} TO {name}"
    ))
    .await;
    let mut url = reqwest::Url::parse(&db.url).unwrap();
    url.set_username(&name)
        .and(url.set_password(Some("hunter2")))
        .unwrap();
    (name, url.into())
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_roles_statement_timeout_and_a_deferred_trigger_do_not_stop_it() {
    let mut db = Db::postgres().await;
    let (name, url) = role(&db).await;
    db.execute(&format!("GRANT CREATE ON SCHEMA {name} TO {name}"))
        .await;
    let admin = std::mem::replace(&mut db.pool, Pool::open(&url));
    load(&db, "0.2").await;
    db.execute(
        "UPDATE webhook_events SET corrected_key = event_key WHERE id = 1;
         CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(2.5); RETURN NEW; END';
         CREATE CONSTRAINT TRIGGER slow AFTER UPDATE ON webhook_events INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()",
    )
    .await;
    db.pool = admin;
    db.execute(&format!("ALTER ROLE {name} SET statement_timeout = 2000"))
        .await;
    assert_eq!(all(&Inbox::connect(&url).await.unwrap()).await.len(), 3);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_role_gets_the_rights_on_new_tables_that_it_has_on_the_events() {
    let db = Db::postgres().await.own_database().await;
    load(&db, "0.1").await;
    let name = db.texts("SELECT current_database()::text").await.remove(0);
    let readers = format!("{name}_readers");
    db.execute(&format!(
        "CREATE ROLE {name} LOGIN PASSWORD 'hunter2'; ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
         GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {name};
         CREATE ROLE {readers}; GRANT SELECT ON webhook_events TO {readers}"
    ))
    .await;
    let mut url = reqwest::Url::parse(&db.url).unwrap();
    url.set_username(&name)
        .and(url.set_password(Some("hunter2")))
        .unwrap();
    assert_eq!(
        Inbox::connect(url.as_str()).await.unwrap_err().kind(),
        ErrorKind::SchemaOutdated
    );

    run_script(
        &db,
        &Inbox::builder().missing_schema(url.as_str()).await.unwrap(),
    )
    .await;
    let inbox = Inbox::connect(url.as_str()).await.unwrap();
    add(&inbox, order("new", "paid", 0)).await;
    assert_eq!(
        inbox
            .worker()
            .all_environments()
            .on("acme", succeed)
            .drain()
            .await
            .unwrap(),
        2
    );
    inbox.stats().await.unwrap();
    let rights = format!(
        "SELECT name || ' ' || its_right FROM unnest(ARRAY['webhook_results', 'webhook_watches']) name,
             unnest(ARRAY['SELECT', 'DELETE']) its_right
         WHERE has_table_privilege('{readers}', name, its_right)"
    );
    assert_eq!(db.texts(&rights).await, ["webhook_results SELECT"]);
}
