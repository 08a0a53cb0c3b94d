use serde_json::{Value, json};
use tower_webhook::inbox::{Inbox, Job, JobError};

use crate::harness::*;

/// Three events: 1 is done, 2 is dead and 3 is waiting.
pub(crate) async fn filled() -> Folder {
    let folder = Folder::with_secret();
    let listener =
        folder.listen("--provider transfaar --key-file secret --inbox sqlite://inbox.db");
    let send = |event| {
        folder
            .run(&format!(
                "send --provider transfaar --key-file secret --event {event} {}",
                listener.url
            ))
            .ends(0, "200")
    };
    send("transaction");
    send("kyc_completed");
    let inbox = Inbox::connect(&format!("sqlite://{}", folder.path("inbox.db").display()))
        .await
        .unwrap();
    let handle = async |job: Job<Value>| match job.identity().event() {
        Some("transaction") => Ok(()),
        _ => Err(JobError::permanent("no such customer")),
    };
    inbox
        .worker()
        .on("transfaar", handle)
        .drain()
        .await
        .unwrap();
    send("virtual_bank_account");
    listener.rest_of_log();
    folder
}

pub(crate) fn inbox(folder: &Folder, words: &str) -> Ran {
    finish(
        folder
            .command(&format!("inbox {words}"))
            .env("DATABASE_URL", "sqlite://inbox.db"),
        "",
    )
}

#[tokio::test]
async fn list_filters_and_show_gives_the_last_error() {
    let folder = filled().await;
    let cases = [
        ("", json!([3, 2, 1])),
        ("--limit 1", json!([3])),
        ("--id 2", json!([2])),
        ("--id 1,3 --id 9", json!([3, 1])),
        ("--before 3 --limit 1", json!([2])),
        ("--environment sandbox", json!([])),
        ("--state dead", json!([2])),
        ("--event transaction", json!([1])),
        ("--subject 00000000-0000-4000-8000-000000000006", json!([3])),
        ("--contains bola@example.com", json!([1])),
        ("--since 1h --until 2999-01-01", json!([3, 2, 1])),
        ("--until 1d", json!([])),
        ("--failed-since yesterday", json!([2])),
        ("--failing --failed-until 1h", json!([])),
        ("--retrying", json!([])),
        ("--provider Transfaar", json!([3, 2, 1])),
        ("--provider TRANSFAAR· --no-account", json!([3, 2, 1])),
    ];
    for (filter, ids) in cases {
        assert_eq!(
            inbox(&folder, &format!("list --json {filter}"))
                .json()
                .iter()
                .map(|row| row["id"].clone())
                .collect::<Value>(),
            ids,
            "{filter}"
        );
    }
    inbox(&folder, "list --provider stripe")
        .ends(1, "no provider named stripe; the inbox knows transfaar");
    inbox(&folder, "list --account other").ends(1, "no account named other");
    assert_eq!(inbox(&folder, "list --count").out, "3\n");
    assert_eq!(inbox(&folder, "list --count --limit 2").out, "at least 2\n");
    let table = inbox(&folder, "list").out;
    let columns: Vec<_> = table
        .lines()
        .zip(["STATE", "waiting", "dead", "done"])
        .map(|(line, state)| line.find(state).unwrap())
        .collect();
    assert_eq!(columns, [columns[0]; 4]);

    inbox(&folder, "show 2")
        .ends(0, "no such customer")
        .ends(0, r#""status":"PASS""#);
    for call in ["list --id 1 --json", "show 1 --json"] {
        let event = &inbox(&folder, call).json()[0];
        assert_eq!(
            [&event["finality"], &event["occurred_at"]],
            ["final", "2026-03-02T09:20:41.000Z"],
            "{call}"
        );
    }
    assert_eq!(
        inbox(&folder, "show 3 --json").json()[0]["finality"],
        "unknown"
    );
    inbox(&folder, "show 9").ends(1, "no event 9");
}

#[tokio::test]
async fn changes_need_a_filter_and_say_how_many_rows() {
    let folder = filled().await;
    for action in ["retry", "redact", "purge", "dismiss"] {
        inbox(&folder, action).ends(2, "give a filter");
    }
    inbox(&folder, "redact --contains ada@example.com").ends(0, "redacted 1");
    inbox(&folder, "show 1").ends(0, "redacted or purged");
    assert_eq!(
        inbox(&folder, "purge --provider transfaar --json").json(),
        [json!({"changed": 0, "skipped": 2})]
    );
    inbox(&folder, "retry --provider transfaar").ends(0, "retried 1, skipped 2");
    assert_eq!(
        inbox(&folder, "list --state waiting --json").json().len(),
        2
    );
}

#[tokio::test]
async fn stats_serves_as_a_health_check() {
    let folder = filled().await;
    let stats = &inbox(&folder, "stats --json --max-silence 30m")
        .ends(0, "transfaar")
        .json()[0];
    assert_eq!(
        [
            &stats["waiting"],
            &stats["done"],
            &stats["dead"],
            &stats["parked"]
        ],
        [1, 1, 1, 0]
    );
    inbox(&folder, "stats --max-silence 1ms").ends(1, "transfaar has been silent");
    inbox(&folder, "stats --max-silence 30m --provider stripe").ends(1, "no provider named stripe");
}

#[test]
fn only_migrate_creates_a_database() {
    let folder = Folder::new();
    for action in ["list", "stats", "show 1", "retry --id 1", "purge --id 1"] {
        inbox(&folder, action).ends(2, "--inbox");
    }
    inbox(&folder, "schema").ends(0, "CREATE TABLE");
    assert!(!folder.path("inbox.db").exists());
    inbox(&folder, "migrate").ends(0, "up to date");
    inbox(&folder, "list").ends(0, "RECEIVED_AT");
}

#[test]
fn migrate_shows_its_steps_beside_its_json() {
    let folder = Folder::new();
    folder.write("inbox.db", include_bytes!("../inbox/fixtures/0.2.sqlite"));
    inbox(&folder, "list").ends(2, "inbox migrate");
    let migrated = inbox(&folder, "migrate --json")
        .ends(0, "1 of ")
        .ends(0, "2 of ");
    assert_eq!(migrated.json(), [json!({"up_to_date": true})]);
    assert_eq!(inbox(&folder, "migrate").ends(0, "up to date").err, "");
}
