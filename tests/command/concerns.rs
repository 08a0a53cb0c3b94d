//! The command line that `inbox status` prints for each kind of concern.

use std::collections::BTreeSet;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use tokio_util::sync::CancellationToken;
use tower_webhook::delivery::{Environment, Identity, Payload, Scope, Subject};
use tower_webhook::inbox::{
    ConcernKind, Destination, Filter, Inbox, Job, JobError, NewEvent, Origin, PollError, Poller,
    Watch,
};
use tower_webhook::payments::{Expected, Mapping, Meaning, PaymentKind, Proof, Report};
use tower_webhook::providers::api::Settings;
use tower_webhook::providers::paystack;

use crate::books::{Books, charge, webhook};
use crate::database::Db;
use crate::harness::{Folder, Ran, finish};
use crate::replica::{eventually, free_port};
use crate::serve::KEY;
use crate::support::serve;

on_both_databases!(
    each_kind_has_a_line_that_lists_its_items,
    a_pause_is_listed_alone_and_before_there_is_a_consumer
);

/// A shell would split it, and a parser could take it for a flag.
const ODD_ACCOUNT: &str = "-o'hara & sons";

/// Runs a line as it would be pasted into a shell.
fn paste(db: &Db, line: &str) -> Ran {
    let arguments = line.strip_prefix("tower-webhook ").unwrap();
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        &format!("\"$0\" {arguments}"),
        env!("CARGO_BIN_EXE_tower-webhook"),
    ]);
    shell
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    finish(shell.env("DATABASE_URL", &db.url), "")
}

/// Follows each line of the status, checks that it lists the concern's items, and gives the kinds.
fn follow_status(db: &Db, flags: &str) -> BTreeSet<String> {
    let concerns = paste(db, &format!("tower-webhook inbox status --json {flags}")).json();
    let status = paste(db, &format!("tower-webhook inbox status {flags}")).out;
    let lines: Vec<_> = status
        .lines()
        .map(str::trim)
        .filter(|line| line.starts_with("tower-webhook "))
        .collect();
    assert_eq!(lines.len(), concerns.len(), "{status}");
    for (concern, line) in concerns.iter().zip(lines) {
        let ran = paste(db, &format!("{line} --json"));
        let about = format!("{line}: {ran:#?}");
        let listed = match concern["items"]["list"].as_str().unwrap() {
            "refusals" => ran
                .json()
                .iter()
                .map(|refusal| refusal["count"].as_u64().unwrap())
                .sum(),
            _ => ran.json().len() as u64,
        };
        assert_eq!(concern["count"], listed, "{about}");
    }
    concerns
        .iter()
        .map(|concern| concern["kind"].as_str().unwrap().to_owned())
        .collect()
}

async fn each_kind_has_a_line_that_lists_its_items(db: Db) {
    let (inbox, folder) = (db.inbox().await, Folder::with_secret());
    fall_silent(&db, &inbox).await;
    receive_trouble(&db, &folder);
    pay_oddly(&db, &inbox, &folder).await;
    compare(&inbox).await;
    fail_jobs(&db, &inbox).await;
    inbox.close().await;

    let every_kind = ConcernKind::ALL.iter().map(ToString::to_string).collect();
    assert_eq!(follow_status(&db, ""), every_kind);
    assert!(follow_status(&db, &format!("\"--account={ODD_ACCOUNT}\"")).contains("dead_jobs"));
}

async fn a_pause_is_listed_alone_and_before_there_is_a_consumer(db: Db) {
    db.inbox().await.close().await;
    for flags in [
        "",
        "--account m1 --force",
        "--account m2 --force",
        "--provider acme --no-account --force",
    ] {
        paste(&db, &format!("tower-webhook inbox pause {flags}")).ends(0, "paused");
    }
    assert_eq!(Vec::from_iter(follow_status(&db, "")), ["pause"]);
    assert_eq!(
        paste(&db, "tower-webhook inbox pauses --account m1 --json")
            .json()
            .len(),
        2
    );
    assert_eq!(
        paste(&db, "tower-webhook inbox pauses").out.lines().count(),
        4
    );
}

#[tokio::test]
async fn a_line_looks_into_the_inbox_that_the_flag_named() {
    let (named, other) = (Db::sqlite(), Db::sqlite());
    named.inbox().await.close().await;
    other.inbox().await.close().await;
    paste(&named, "tower-webhook inbox pause").ends(0, "paused");
    assert_eq!(
        Vec::from_iter(follow_status(&other, &format!("--inbox '{}'", named.url))),
        ["pause"]
    );
}

fn event(provider: &str, account: &str, body: &str) -> NewEvent {
    let (scope, payload) = (
        Scope::new(provider).with_account(account),
        Payload::new(body.to_owned()),
    );
    NewEvent::new(scope, payload, Identity::new()).with_origin(Origin::Webhook)
}

struct Unknowing;

impl Poller for Unknowing {
    fn scope(&self) -> Scope {
        Scope::new("acme")
    }

    fn subject_kind(&self) -> &str {
        "order"
    }

    async fn poll(&self, _: &Watch) -> Result<Option<NewEvent>, PollError> {
        Ok(None)
    }
}

async fn fall_silent(db: &Db, inbox: &Inbox) {
    inbox.enqueue(event("quiet", "m0", "{}")).await.unwrap();
    inbox
        .watch(Watch::new(
            Scope::new("acme"),
            Subject::new("order", "lost"),
        ))
        .await
        .unwrap();
    inbox.accounts(&Filter::new()).await.unwrap();
    db.age(100 * 3600).await;
    inbox.reconciler().poller(Unknowing).drain().await.unwrap();
}

/// Sends each of these to a `listen` that stores in the inbox.
fn receive(db: &Db, folder: &Folder, provider: &str, sent: &[&str]) {
    let listener = folder.listen(&format!(
        "--provider {provider} --key-file secret --account m1 --allow 127.0.0.1 --inbox {}",
        db.url
    ));
    for flags in sent {
        let ran = folder.run(&format!(
            "send --provider {provider} {flags} {}",
            listener.url
        ));
        assert!(ran.out.contains(" ms"), "{ran:?}");
    }
    listener.rest_of_log();
}

/// Money that nobody takes, a look-alike, a test event and a refusal.
fn receive_trouble(db: &Db, folder: &Folder) {
    folder.write("other", "the secret after a rotation");
    let sent = [
        "--key-file secret --event charge.refunded --set /id=evt_1",
        "--key-file secret --event charge.refunded --set /id=evt_1 --set /data/object/amount=7",
        "--key-file secret --event charge.refunded --sandbox",
        "--key-file other --event charge.refunded --repeat 2",
    ];
    receive(db, folder, "stripe", &sent);
}

/// Payments that are short, overdue, not understood and unconfirmed, and one that its provider will
/// not list.
async fn pay_oddly(db: &Db, inbox: &Inbox, folder: &Folder) {
    let mapping = |proof| {
        Mapping::new("bank", proof, |payload| {
            let reference = payload.text("/order");
            let meaning = if reference.as_deref() == Some("unknown") {
                Meaning::NeedsAttention
            } else {
                Meaning::Settled
            };
            let report =
                Report::new(PaymentKind::Charge, meaning).with_money("60 USD".parse().ok());
            Ok(vec![
                report.with_id(reference.clone()).with_reference(reference),
            ])
        })
    };
    inbox.map_payments(mapping(Proof::Signature));
    inbox.map_payments(mapping(Proof::Nothing).account(ODD_ACCOUNT));
    let ledger = inbox.consumer("ledger").on_payment(async |_| Ok(()));
    let ledger = ledger.providers(["bank", "paystack"]).from_the_beginning();
    ledger.subscribe().await.unwrap();

    let order =
        |reference| Expected::charge(Scope::new("bank"), reference, "100 USD".parse().unwrap());
    for expected in [order("short"), order("late").within(Duration::ZERO)] {
        inbox.expect(expected).await.unwrap();
    }
    for (account, order) in [("", "short"), ("", "unknown"), (ODD_ACCOUNT, "unsigned")] {
        inbox
            .enqueue(event("bank", account, &format!(r#"{{"order":"{order}"}}"#)))
            .await
            .unwrap();
    }
    let mut unlisted = charge(1, "success", 10);
    unlisted["paid_at"].take();
    folder.write("unlisted.json", webhook(&unlisted).to_string());
    receive(
        db,
        folder,
        "paystack",
        &["--key-file secret --body unlisted.json"],
    );
    ledger.drain().await.unwrap();
}

/// The provider lacks the payment of m1. The list of m2, from which no event has ever come, falls
/// short.
async fn compare(inbox: &Inbox) {
    for (earlier, (account, withheld)) in [("m1", 0), ("m2", 1)].into_iter().enumerate() {
        let (books, stop) = (Books::default(), CancellationToken::new());
        books.entries().withheld = withheld;
        let settings = Settings::new(Environment::Production).set("key", "sk_live_1");
        let settings = settings.base_url(&format!("http://{}", serve(books.router()).await));
        let client = paystack::PRESET
            .api_client(&settings)
            .unwrap()
            .account(account);
        let ended = async {
            eventually("the comparison", async || {
                inbox.comparisons().await.unwrap().len() > earlier
            })
            .await;
            stop.cancel();
        };
        tokio::join!(client.reconcile_daily(inbox, stop.cancelled()), ended)
            .0
            .unwrap();
    }
}

async fn fail_jobs(db: &Db, inbox: &Inbox) {
    let closed = Destination::new(&format!("http://127.0.0.1:{}", free_port()), KEY).unwrap();
    let pause = Duration::from_millis(10);
    let workers = [
        inbox.worker().on("acme", async |_: Job<Value>| {
            Err(JobError::permanent("no such order"))
        }),
        inbox
            .consumer("parked")
            .on("acme", async |_: Job<u8>| Ok(())),
        (inbox.consumer("failing")).on("acme", async |_: Job<Value>| {
            Err(JobError::retry_in(
                Duration::from_hours(1),
                "the bank is busy",
            ))
        }),
        inbox
            .consumer("behind")
            .on("acme", async |_: Job<Value>| Ok(())),
        inbox
            .consumer("absent")
            .on("acme", async |_: Job<Value>| Ok(())),
        inbox
            .consumer("paused")
            .on("acme", async |_: Job<Value>| Ok(())),
        inbox
            .consumer("down")
            .forward(closed)
            .providers(["acme"])
            .backoff(pause, pause * 10),
    ];
    inbox.subscribe_all(&workers).await.unwrap();
    for number in 0..6 {
        let account = [ODD_ACCOUNT, ""][number % 2];
        inbox
            .enqueue(event("acme", account, &format!(r#"{{"order":{number}}}"#)))
            .await
            .unwrap();
    }
    for worker in &workers[..3] {
        worker.drain().await.unwrap();
    }
    paste(db, "tower-webhook inbox pause --consumer paused").ends(0, "paused");
    db.age(61).await;
    db.execute("UPDATE webhook_consumers SET created_at = 1, seen_at = 1 WHERE name = 'absent'")
        .await;
    let is_down = async || {
        let concerns = inbox.concerns(&Filter::new()).await.unwrap();
        concerns
            .iter()
            .any(|concern| concern.kind() == ConcernKind::OpenCircuit)
    };
    let (stop, down) = (CancellationToken::new(), workers[6].clone());
    let running = tokio::spawn(down.run_until(stop.clone().cancelled_owned()));
    eventually("the open circuit", is_down).await;
    stop.cancel();
    running.await.unwrap().unwrap();
}
