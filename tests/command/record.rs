//! The command's calls for refusals, history, look-alikes, exports, watches and consumers.

use serde_json::{Value, json};
use tower_webhook::delivery::{Identity, Payload, Scope, Subject};
use tower_webhook::inbox::{Inbox, Job, NewEvent, Watch};

use crate::harness::*;
use crate::inbox::{filled, inbox};
use crate::serve::{configure, serve, source};

const STORING: &str = "--provider transfaar --inbox sqlite://inbox.db";

async fn open(folder: &Folder) -> Inbox {
    Inbox::connect(&format!("sqlite://{}", folder.path("inbox.db").display()))
        .await
        .unwrap()
}

fn column(rows: &[Value], name: &str) -> Value {
    rows.iter().map(|row| row[name].clone()).collect()
}

#[test]
fn refusals_are_listed_and_recovered_into_their_own_account_and_environment() {
    let folder = Folder::with_secret();
    folder.write("outdated", "the former secret");
    folder
        .run("listen --provider transfaar --key-file outdated --keep-refused")
        .ends(2, "needs an inbox");
    for flags in ["--account m1", "--account m2", "--account m2 --sandbox"] {
        let listener = folder.listen(&format!("{STORING} --key-file outdated {flags}"));
        folder
            .run(&format!(
                "send --provider transfaar --key-file secret --body body {}",
                listener.url
            ))
            .ends(1, "401");
        listener.rest_of_log();
    }
    assert_eq!(
        column(&inbox(&folder, "refusals --json").json(), "account"),
        json!(["m2", "m2", "m1"])
    );
    inbox(&folder, "refusals --summary --limit 2")
        .ends(0, "hint 1: None of the usual")
        .ends(0, "raise --limit");
    inbox(&folder, "refusals --state dead").ends(2, "refusals are no events");
    assert_eq!(
        column(&inbox(&folder, "accounts --json").json(), "being_refused"),
        json!([true, true, true])
    );
    inbox(&folder, "accounts --account m1 --max-silence 1h").ends(1, "transfaar for m1");

    let reverify = "reverify --provider transfaar --key-file secret";
    inbox(&folder, reverify)
        .ends(0, "recovered 0")
        .ends(0, "--all-accounts");
    inbox(&folder, &format!("{reverify} --account m3")).ends(1, "no account named m3");
    inbox(&folder, &format!("{reverify} --account M1 --until 1d"))
        .ends(0, "no kept refusal matches");
    inbox(
        &folder,
        "reverify --provider transfaar --key-file outdated --all-accounts",
    )
    .ends(0, "3 do not verify with this key");
    inbox(&folder, &format!("{reverify} --all-accounts --dry-run"))
        .ends(0, "would have recovered 3");
    inbox(
        &folder,
        &format!("{reverify} --all-accounts --environment sandbox"),
    )
    .ends(0, "recovered 1");
    inbox(&folder, &format!("{reverify} --account m1")).ends(0, "recovered 1");
    assert_eq!(
        inbox(&folder, &format!("{reverify} --all-accounts --json")).json(),
        [json!({"recovered": 1, "duplicates": 0, "lookalikes": 0, "left": 0})]
    );
    let events = inbox(&folder, "list --json").json();
    assert_eq!(
        [column(&events, "account"), column(&events, "environment")],
        [
            json!(["m2", "m1", "m2"]),
            json!(["production", "production", "sandbox"])
        ]
    );
    assert_eq!(
        column(
            &inbox(&folder, "counts --json --account m1").json(),
            "count"
        ),
        json!([1, 1])
    );
}

#[tokio::test]
async fn errors_lead_to_a_retry_and_show_tells_who_dismissed() {
    let folder = filled().await;
    let group = inbox(&folder, "errors --json").json().remove(0);
    assert_eq!(
        [&group["error"], &group["count"]],
        [&json!("no such customer"), &json!(1)]
    );
    inbox(&folder, "list --errors").ends(0, "no such customer");
    let group = group["group"].as_str().unwrap();
    inbox(&folder, &format!("retry --error-group {group} --dry-run"))
        .ends(0, "would have retried 1");

    inbox(&folder, "dismiss --id 2 --by ada --reason by-hand").ends(0, "dismissed 1");
    let [booked, dismissed] = [1, 2].map(|id| {
        inbox(&folder, &format!("show {id} --json"))
            .json()
            .remove(0)
    });
    assert_eq!(
        [&booked["dismissed"], &dismissed["dismissed"]],
        [false, true]
    );
    assert!(booked["finished_at"].is_string() && dismissed["finished_at"].is_string());
    let history = dismissed["history"].as_array().unwrap();
    assert_eq!(
        [column(history, "outcome"), column(history, "by")],
        [json!(["failed", null]), json!([null, "ada"])]
    );
    inbox(&folder, "show 2")
        .ends(0, "attempt 1 failed")
        .ends(0, "by-hand");
    inbox(&folder, "actions").ends(0, "by-hand");
    inbox(&folder, "list --state dismissed")
        .ends(0, "ada")
        .ends(0, "by-hand");
    let stats = inbox(&folder, "stats --json").json().remove(0);
    assert_eq!([&stats["done"], &stats["dismissed"]], [1, 1]);
}

#[tokio::test]
async fn errors_are_chosen_by_when_they_happened() {
    let folder = filled().await;
    let url = format!("sqlite://{}", folder.path("inbox.db").display());
    let pool = sqlx::SqlitePool::connect(&url).await.unwrap();
    sqlx::query("UPDATE webhook_events SET received_at = 1")
        .execute(&pool)
        .await
        .unwrap();
    assert_eq!(
        column(
            &inbox(&folder, "errors --since yesterday --json").json(),
            "first_event"
        ),
        json!([2])
    );
    assert!(
        inbox(&folder, "errors --until yesterday --json")
            .json()
            .is_empty()
    );
}

#[tokio::test]
async fn a_pause_finds_what_was_typed_or_is_refused_and_a_job_says_what_holds_it() {
    let folder = filled().await;
    open(&folder)
        .await
        .declare([Scope::new("acme").with_account("m1")])
        .await;
    inbox(&folder, "pause --provider ACME --account m1·")
        .ends(0, "paused provider acme, account m1\n");
    inbox(&folder, "pause --account m2")
        .ends(1, "no account named m2")
        .ends(1, "--force");
    inbox(&folder, "pause --account m2 --force").ends(0, "paused account m2");
    inbox(&folder, "resume --account m2").ends(0, "resumed account m2");

    inbox(&folder, "pause --provider transfaar").ends(0, "paused");
    inbox(&folder, "pause --default-consumer").ends(0, "paused");
    inbox(&folder, "resume --default-consumer")
        .ends(0, "still paused: provider transfaar, which holds");
    inbox(&folder, "list").ends(0, "paused (provider transfaar)");
    assert_eq!(
        inbox(&folder, "show 3 --json").json()[0]["jobs"][0]["held_by"],
        json!(["paused (provider transfaar)"])
    );
}

#[test]
fn a_source_of_serve_can_be_paused_before_its_first_event() {
    let folder = Folder::with_secret();
    configure(&folder, &["inbox = 'sqlite://inbox.db'", &source("/hooks")]);
    let _server = serve(&folder);
    inbox(&folder, "pause --provider Transfaar --account M1")
        .ends(0, "paused provider transfaar, account m1");
}

#[tokio::test]
async fn a_customer_is_erased_and_what_is_left_is_named() {
    let folder = filled().await;
    let unfinished = NewEvent::new(
        Scope::new("transfaar"),
        Payload::new(r#"{"to":"bola@example.com"}"#),
        Identity::new(),
    );
    open(&folder).await.enqueue(unfinished).await.unwrap();
    inbox(&folder, "erase a@b").ends(2, "at least four");
    let shown = folder.on_a_terminal("inbox erase BOLA@example.com", "no\n");
    assert!(
        shown.contains("This erases 1 events") && shown.contains("nothing was changed"),
        "{shown}"
    );
    inbox(&folder, "erase BOLA@example.com")
        .ends(1, "erased 1 events")
        .ends(1, "event 4  A job still needs the body");
    inbox(&folder, "show 1 --raw").ends(1, "redacted or purged");

    open(&folder)
        .await
        .worker()
        .on("transfaar", async |_: Job<Value>| Ok(()))
        .drain()
        .await
        .unwrap();
    let erased = inbox(&folder, "erase bola@example.com --json")
        .ends(0, "")
        .json()
        .remove(0);
    assert_eq!(
        [&erased["events"], &erased["left"]],
        [&json!(1), &json!([])]
    );
}

#[tokio::test]
async fn on_a_terminal_an_erasure_shows_its_count_and_span_and_asks() {
    let folder = filled().await;
    for (call, answer) in [("purge --since 30d", "\n"), ("redact --since 30d", "no\n")] {
        let shown = folder.on_a_terminal(&format!("inbox {call}"), answer);
        assert!(
            ["bodies of 1 events", "s ago)", "nothing was changed"]
                .iter()
                .all(|words| shown.contains(words)),
            "{shown}"
        );
    }
    inbox(&folder, "purge --since 30d --dry-run").ends(0, "would have purged 1, received from");
    inbox(&folder, "show 1 --raw").ends(0, "transaction_id");
    folder.on_a_terminal("inbox purge --since 30d", "y\n");
    inbox(&folder, "show 1 --raw").ends(1, "redacted or purged");
}

#[test]
fn a_lookalike_is_compared_and_released() {
    let folder = Folder::with_secret();
    let listener = folder.listen("--provider stripe --key-file secret --inbox sqlite://inbox.db");
    for amount in ["10.50", "10.50", "12345678901234567890.10"] {
        folder.write(
            "body",
            format!(r#"{{"id":"evt_1","type":"charge.succeeded","data":{{"amount":{amount}}}}}"#),
        );
        folder
            .run(&format!(
                "send --provider stripe --key-file secret --body body {}",
                listener.url
            ))
            .ends(0, "200");
    }
    let event = inbox(&folder, "show 1 --json").json().remove(0);
    assert!(
        event["duplicates"] == 2
            && event["lookalikes"][0]["body"]
                .as_str()
                .unwrap()
                .contains("890.10"),
        "{event}"
    );
    inbox(&folder, "show 1").ends(0, "/data/amount  10.50  12345678901234567890.10");
    assert_eq!(
        inbox(&folder, "show 1 --raw --lookalike 1").out.as_bytes(),
        std::fs::read(folder.path("body")).unwrap()
    );
    inbox(&folder, "release 1 2").ends(1, "no look-alike 2");
    inbox(&folder, "release 1 1 --dry-run").ends(0, "would have released it");
    let released = inbox(&folder, "release 1 1");
    let newest = inbox(&folder, "list --json").json().remove(0);
    released.ends(0, &format!("released it as event {}\n", newest["id"]));
    inbox(&folder, "release 1 1").ends(0, "changed nothing");
}

#[tokio::test]
async fn an_export_has_exact_bodies_and_no_formula() {
    let folder = Folder::new();
    let texts = [
        "=1+1",
        "+1",
        "-1",
        "@SUM(A1)",
        "\t=1",
        " =1",
        "a;=1",
        "a\n=1",
        "a\",=1",
        "a;\"=1",
        "plain, \"quoted\"",
    ];
    let event = |body: Vec<u8>, text: &str| {
        let identity = Identity::new()
            .with_event(Some(text))
            .with_subject("order", Some(text))
            .with_reference(Some(text));
        NewEvent::new(
            Scope::new("acme").with_account(text),
            Payload::new(body),
            identity,
        )
    };
    let events = texts
        .map(|text| event(text.into(), text))
        .into_iter()
        .chain([event(vec![0xff], "bytes")]);
    open(&folder).await.enqueue_all(events).await.unwrap();

    let lines = inbox(&folder, "export --format jsonl").json();
    assert_eq!(
        (
            column(&lines[..texts.len()], "body"),
            &lines[texts.len()]["body_base64"]
        ),
        (json!(texts), &json!("/w=="))
    );
    assert_eq!(inbox(&folder, "export --reference bytes").json().len(), 1);
    let csv = inbox(&folder, "export --format csv").out;
    for delimiter in *b",;\t" {
        let mut reader = csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .flexible(true)
            .from_reader(csv.as_bytes());
        let rows: Vec<_> = reader.records().map(Result::unwrap).collect();
        assert!(
            rows.iter()
                .flatten()
                .all(|cell| !cell.trim_start().starts_with(['=', '+', '-', '@'])),
            "{csv}"
        );
        assert!(
            delimiter != b','
                || rows.len() == 12 && &rows[10][16] == texts[10] && &rows[0][16] == "'=1+1"
        );
    }
}

#[tokio::test]
async fn a_spreadsheet_gets_an_events_reference_as_it_is() {
    let folder = Folder::new();
    let identity = Identity::new().with_reference(Some("007"));
    let event = NewEvent::new(Scope::new("acme"), Payload::new("{}"), identity);
    open(&folder).await.enqueue(event).await.unwrap();
    let csv = inbox(&folder, "export --format csv").out;
    assert!(csv.starts_with('\u{feff}') && csv.contains("'007"), "{csv}");
}

#[tokio::test]
async fn a_watch_is_listed_and_ended() {
    let folder = Folder::new();
    for account in ["m1", "m2"] {
        let watch = Watch::new(
            Scope::new("acme").with_account(account),
            Subject::new("order", "77"),
        );
        open(&folder).await.watch(watch).await.unwrap();
    }
    inbox(&folder, "watches --end 77").ends(2, "several watches");
    inbox(&folder, "watches --end 78").ends(1, "not being watched");
    inbox(&folder, "watches --end 77 --account m2 --dry-run").ends(0, "would have ended");
    inbox(&folder, "watches --end 77 --account m1").ends(0, "ended the watch");
    assert_eq!(
        column(&inbox(&folder, "watches --json").json(), "account"),
        json!(["m2"])
    );
}

#[tokio::test]
async fn consumers_are_listed_paused_retried_and_removed() {
    let folder = filled().await;
    let receipts = open(&folder)
        .await
        .consumer("receipts")
        .since(tower_webhook::Timestamp::UNIX_EPOCH);
    let receipts = receipts
        .max_attempts(1)
        .on("transfaar", async |_: Job<Value>| Err("no mail".into()));
    inbox(&folder, "pause --consumer receipts").ends(1, "no consumer named receipts");
    receipts.subscribe().await.unwrap();
    inbox(&folder, "pause --consumer receipts").ends(0, "paused consumer receipts");
    assert_eq!(receipts.drain().await.unwrap(), 0);
    let consumers = inbox(&folder, "consumers --json").json();
    assert_eq!(
        [column(&consumers, "waiting"), column(&consumers, "pauses")],
        [json!([1, 3]), json!([[], ["consumer receipts"]])]
    );
    inbox(&folder, "resume")
        .ends(0, "no such pause")
        .ends(0, "still paused: consumer receipts");
    inbox(&folder, "resume --consumer receipts").ends(0, "resumed");

    assert_eq!(receipts.drain().await.unwrap(), 3);
    assert_eq!(
        inbox(&folder, "stats --consumer receipts --json").json()[0]["dead"],
        3
    );
    assert_eq!(
        inbox(&folder, "show 1 --json").json()[0]["jobs"][1]["last_error"],
        "no mail"
    );
    inbox(&folder, "retry --consumer receipts").ends(2, "give a filter");
    inbox(&folder, "retry --consumer receipts --state dead").ends(0, "retried 3");
    assert_eq!(inbox(&folder, "list --state dead --json").json().len(), 1);
    inbox(&folder, "consumers --remove receipts").ends(0, "with 3 unfinished jobs");
    inbox(&folder, "pause --default-consumer --provider Transfaar").ends(0, "provider transfaar");
    inbox(&folder, "consumers").ends(0, "(default)");
    inbox(&folder, "consumers --remove-default")
        .ends(0, "removed the default consumer, with 2 unfinished jobs");
    assert!(inbox(&folder, "consumers --json").json().is_empty());
}

#[tokio::test]
async fn one_consumers_dead_job_never_reads_as_done() {
    let folder = filled().await;
    let receipts = open(&folder).await.consumer("receipts").max_attempts(1);
    let receipts = receipts.on("transfaar", async |_: Job<Value>| Err("no mail".into()));
    receipts.subscribe().await.unwrap();
    let shown = folder.on_a_terminal("inbox replay --consumer receipts", "no\n");
    assert!(
        shown.contains("receipts a job for each of 3 events")
            && shown.contains("nothing was changed"),
        "{shown}"
    );
    inbox(&folder, "replay --consumer receipts --id 1").ends(0, "replayed 1");
    assert_eq!(receipts.drain().await.unwrap(), 1);

    for call in ["list --id 1 --json", "export --id 1", "show 1 --json"] {
        let job = |flag| {
            let event = inbox(&folder, &format!("{call} {flag}")).json().remove(0);
            json!([event["state"], event["consumer"]])
        };
        assert_eq!(
            [job(""), job("--default-consumer")],
            [json!(["dead", "receipts"]), json!(["done", null])],
            "{call}"
        );
    }
    assert!(inbox(&folder, "list --state done --json").json().is_empty());
    for (flag, dead) in [
        ("", 2),
        ("--default-consumer", 1),
        ("--consumer receipts", 1),
    ] {
        assert_eq!(
            inbox(&folder, &format!("stats --json {flag}")).json()[0]["dead"],
            dead
        );
        assert_eq!(
            inbox(&folder, &format!("errors --json {flag}"))
                .json()
                .len(),
            dead
        );
    }

    for (call, result) in [("retry", "retried 0"), ("dismiss", "dismissed 0")] {
        inbox(&folder, &format!("{call} --id 1"))
            .ends(0, result)
            .ends(0, "--consumer receipts (1 matching)");
        assert_eq!(
            inbox(&folder, &format!("{call} --id 3"))
                .ends(0, result)
                .err,
            ""
        );
    }
    assert_eq!(
        inbox(&folder, "list --consumer receipts --state dead --json")
            .json()
            .len(),
        1
    );
}
