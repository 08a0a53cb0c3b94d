//! `serve`, `listen --forward-to`, and sending a stored event again.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::routing::any;
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};

use crate::harness::{Folder, Listener, finish};
use crate::support::{HEADER, SECRET, hex, hmac};

pub(crate) const KEY: &str = "whsec_YSBzZWNyZXQgZm9yIHRoZSBsZWRnZXIgb25seQ==";

/// A request that a destination got. It is answered with 200 when this is dropped.
pub(crate) struct Forwarded {
    pub(crate) headers: HeaderMap,
    body: Bytes,
    _answer: oneshot::Sender<()>,
}

pub(crate) struct Service {
    pub(crate) url: String,
    requests: mpsc::UnboundedReceiver<Forwarded>,
}

impl Service {
    pub(crate) async fn start() -> Self {
        let (sender, requests) = mpsc::unbounded_channel();
        let app = Router::new().fallback(async move |headers: HeaderMap, body: Bytes| {
            let (_answer, answered) = oneshot::channel();
            let _ = sender.send(Forwarded {
                headers,
                body,
                _answer,
            });
            let _ = answered.await;
            "booked"
        });
        Self {
            url: spawn(app).await,
            requests,
        }
    }

    pub(crate) async fn next(&mut self) -> Forwarded {
        tokio::time::timeout(Duration::from_secs(60), self.requests.recv())
            .await
            .unwrap()
            .unwrap()
    }

    pub(crate) fn table(&self, name: &str) -> String {
        format!(
            "[[destination]]\nname = '{name}'\nurl = '{}'\nkey_env = 'LEDGER_SECRET'\n",
            self.url
        )
    }
}

async fn spawn(app: Router) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    url
}

pub(crate) fn source(path: &str) -> String {
    format!(
        "[[source]]\npath = '{path}'\nprovider = 'transfaar'\nkey_file = 'secret'\naccount = 'm1'\n"
    )
}

pub(crate) fn configure(folder: &Folder, parts: &[&str]) {
    folder.write(
        "serve.toml",
        format!("listen = '127.0.0.1:0'\n{}", parts.join("\n")),
    );
}

pub(crate) fn serve(folder: &Folder) -> Listener {
    Listener::start(
        folder
            .command("serve --config serve.toml")
            .env("LEDGER_SECRET", KEY),
    )
}

pub(crate) fn wait_for(server: &mut Listener, words: &str) -> String {
    std::iter::repeat_with(|| server.log_line())
        .find(|line| line.contains(words))
        .unwrap()
}

pub(crate) fn event(id: usize, status: &str) -> String {
    format!(
        r#"{{"event_type": "transaction", "transaction_id": "t{id}", "status": "{status}", "fee": 10.50}}"#
    )
}

pub(crate) async fn deliver(url: String, body: &str) -> StatusCode {
    let request = reqwest::Client::new()
        .post(url)
        .header(HEADER, hex(hmac("sha256", SECRET, body)));
    request.body(body.to_owned()).send().await.unwrap().status()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_stores_forwards_and_reports() {
    let (folder, mut ledger, body) = (
        Folder::with_secret(),
        Service::start().await,
        event(1, "COMPLETED"),
    );
    folder.write("password", "a password for the test\n");
    let admin = "[admin]\nlisten = '127.0.0.1:0'\npassword_file = 'password'";
    configure(
        &folder,
        &[admin, &source("/hooks"), &ledger.table("ledger")],
    );
    let mut server = serve(&folder);
    let admin = server
        .log_line()
        .strip_prefix("admin listening on ")
        .unwrap()
        .to_owned();

    let client = reqwest::Client::new();
    assert_eq!(
        client
            .post(format!("{}/hooks", server.url))
            .body("forged")
            .send()
            .await
            .unwrap()
            .status(),
        401
    );
    assert_eq!(
        deliver(format!("{}/hooks?a=1", server.url), &body).await,
        200
    );
    let forwarded = ledger.next().await;
    assert!(forwarded.body == body && forwarded.headers["tower-webhook-account"] == "m1");

    let get = |path| client.get(format!("{admin}{path}"));
    assert_eq!(get("/health").send().await.unwrap().status(), 200);
    assert_eq!(
        get("/events")
            .basic_auth("admin", Some("a guess"))
            .send()
            .await
            .unwrap()
            .status(),
        401
    );
    let metrics = get("/metrics").send().await.unwrap();
    let stored =
        r#"webhook_inbox_events_total{provider="transfaar",origin="webhook",result="stored"} 1"#;
    assert!(metrics.text().await.unwrap().contains(stored));

    // The destination has not answered yet, and is waited for.
    server.signal("TERM");
    wait_for(&mut server, "stopping");
    drop(forwarded);
    assert_eq!(server.exit_code(), Some(0));
    let inbox = |words| folder.run(&format!("inbox {words} --inbox sqlite://webhooks.db"));
    let history = inbox("show 1 --json").json().remove(0)["history"].take();
    assert_eq!(
        [&history[0]["status"], &history[0]["answer"]],
        [&json!(200), &json!("booked")]
    );
    assert_eq!(
        inbox("list --consumer ledger --state done --json")
            .json()
            .len(),
        1
    );
    assert_eq!(inbox("refusals --json").json().len(), 1);
    let event = inbox("list --json").json().remove(0);
    assert_eq!(
        ["state", "consumer", "coverage"].map(|name| &event[name]),
        ["done", "ledger", "whole_body"]
    );
    assert_eq!(inbox("consumers --json").json().len(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_reload_drops_nothing_and_a_bad_file_changes_nothing() {
    let (folder, mut ledger, mut receipts) = (
        Folder::with_secret(),
        Service::start().await,
        Service::start().await,
    );
    let (old, new) = (
        source("/old") + &ledger.table("ledger"),
        source("/new") + &receipts.table("receipts"),
    );
    configure(&folder, &[&old]);
    let mut server = serve(&folder);
    let (url, is_done) = (
        server.url.clone(),
        std::sync::Arc::new(AtomicBool::new(false)),
    );
    let stop = is_done.clone();
    let load = tokio::spawn(async move {
        let mut sent = 0;
        while sent < 10 || !stop.load(Ordering::Relaxed) {
            assert_eq!(
                deliver(format!("{url}/old"), &event(sent, "COMPLETED")).await,
                200
            );
            sent += 1;
        }
        sent
    });
    let mut bodies = std::collections::HashSet::new();
    for _ in 0..3 {
        let under_way = ledger.next().await;
        server.signal("HUP");
        wait_for(&mut server, "reloaded");
        bodies.insert(under_way.body.clone());
    }
    configure(&folder, &[&old, &new, "concurency = 2"]);
    server.signal("HUP");
    assert!(wait_for(&mut server, "the old settings stay").contains("destination.concurency"));
    assert_eq!(deliver(format!("{}/new", server.url), "{}").await, 404);
    is_done.store(true, Ordering::Relaxed);
    for _ in bodies.len()..load.await.unwrap() {
        assert!(bodies.insert(ledger.next().await.body), "each comes once");
    }

    folder.write("next", "whsec_dGhlIG5leHQgc2VjcmV0IG9mIHRoZSBsZWRnZXI=\r\n");
    configure(&folder, &[&new, "key_file = 'next'"]);
    server.signal("HUP");
    assert!(wait_for(&mut server, "not in the file").contains("ledger"));
    for (path, status) in [("/old", 404), ("/new", 200)] {
        assert_eq!(deliver(format!("{}{path}", server.url), "{}").await, status);
    }
    assert_eq!(
        receipts.next().await.headers["webhook-signature"]
            .to_str()
            .unwrap()
            .split(' ')
            .count(),
        2
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_polled_event_is_forwarded() {
    let (folder, mut ledger) = (Folder::with_secret(), Service::start().await);
    let charge = |status| json!({"id": 7, "reference": "order-7", "status": status, "amount": 5000, "currency": "NGN"});
    let answer =
        json!({"status": true, "message": "Verification successful", "data": charge("success")})
            .to_string();
    let api =
        spawn(Router::new().route("/transaction/verify/order-7", any(async move || answer))).await;
    let paystack = source("/hooks").replace("transfaar", "paystack")
        + &format!("poll = {{ key_file = 'secret', url = '{api}' }}");
    configure(
        &folder,
        &[
            "[polling]\nquiet_for = '10ms'",
            &paystack,
            &ledger.table("ledger"),
        ],
    );
    let _server = serve(&folder);

    let url = format!("sqlite://{}", folder.path("webhooks.db").display());
    let inbox = tower_webhook::inbox::Inbox::connect(&url).await.unwrap();
    let client = tower_webhook::providers::paystack::api::Client::production(SECRET)
        .unwrap()
        .account("m1");
    inbox.watch(client.watch("order-7")).await.unwrap();
    let headers = ledger.next().await.headers;
    assert_eq!(
        [
            &headers["tower-webhook-origin"],
            &headers["tower-webhook-event"]
        ],
        ["poll", "charge.success"]
    );
}

#[test]
fn the_log_can_be_json_and_shows_the_steps_of_an_upgrade() {
    let folder = Folder::with_secret();
    folder.write(
        "webhooks.db",
        include_bytes!("../inbox/fixtures/0.2.sqlite"),
    );
    configure(&folder, &["log_format = 'json'", &source("/hooks")]);
    let mut child = folder.command("serve --config serve.toml").spawn().unwrap();
    let lines = std::io::BufRead::lines(std::io::BufReader::new(child.stderr.take().unwrap()));
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    let first = lines.next().unwrap();
    let listens = lines.any(|line| {
        line["message"]
            .to_string()
            .contains("listening on http://127.0.0.1:")
    });
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(
        listens
            && first["step"]
                .as_str()
                .is_some_and(|step| step.starts_with("1 of ")),
        "{first}"
    );
}

#[test]
fn a_key_that_is_gone_is_to_be_deleted() {
    let folder = Folder::with_secret();
    configure(&folder, &["unnamed_consumer = false", &source("/hooks")]);
    folder
        .run("serve --config serve.toml --check")
        .ends(2, "line 2: unnamed_consumer: delete this line");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn listen_forwards_and_a_stored_event_can_be_sent_again() {
    let (folder, mut ledger, body) = (
        Folder::with_secret(),
        Service::start().await,
        event(1, "COMPLETED"),
    );
    let (flags, provider) = (
        format!(
            "--forward-to {} --forward-key-env LEDGER_SECRET",
            ledger.url
        ),
        "--provider transfaar --key-file secret",
    );
    for inbox in ["", "--inbox sqlite://webhooks.db"] {
        let mut command = folder.command(&format!(
            "listen --bind 127.0.0.1:0 {provider} {flags} {inbox}"
        ));
        let mut listener = Listener::start(command.env("LEDGER_SECRET", KEY));
        assert_eq!(deliver(listener.url.clone(), &body).await, 200);
        assert_eq!(ledger.next().await.body, body);
        listener.signal("TERM");
        assert_eq!(listener.exit_code(), Some(0));
    }

    let commands = [
        (format!("inbox forward 1 {flags}"), "webhook-signature"),
        (format!("send --stored 1 {provider} {}", ledger.url), HEADER),
    ];
    for (words, signature) in commands {
        let mut command = folder.command(&format!("{words} --inbox sqlite://webhooks.db"));
        let ran =
            tokio::task::spawn_blocking(move || finish(command.env("LEDGER_SECRET", KEY), ""));
        let request = ledger.next().await;
        assert!(request.body == body && request.headers.contains_key(signature));
        drop(request);
        ran.await.unwrap().ends(0, "200 OK");
    }
    folder
        .run(&format!("listen {provider} --forward-to {}", ledger.url))
        .ends(2, "--forward-key-env");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_final_slash_does_not_matter_and_other_paths_are_counted() {
    let folder = Folder::with_secret();
    folder.write("password", "a password for the test");
    let admin = "[admin]\nlisten = '127.0.0.1:0'\npassword_file = 'password'";
    configure(
        &folder,
        &[
            admin,
            &source("/hooks/one"),
            &source("/hooks/two/").replace("m1", "m2"),
        ],
    );
    let mut server = serve(&folder);
    let admin = server
        .log_line()
        .strip_prefix("admin listening on ")
        .unwrap()
        .to_owned();
    let status =
        async |path: &str| deliver(format!("{}{path}", server.url), &event(1, "COMPLETED")).await;
    for path in [
        "/hooks/one/",
        "/hooks/one/?a=1",
        "/hooks/two",
        "/hooks/two/",
    ] {
        assert_eq!(status(path).await, 200, "{path}");
    }
    for path in [
        "/hooks/tw/hunter2",
        "/",
        "/health",
        "/metrics",
        "/hooks/one/hunter2",
    ]
    .repeat(20)
    {
        assert_eq!(status(path).await, 404, "{path}");
    }

    let metrics = reqwest::Client::new().get(format!("{admin}/metrics"));
    let metrics = metrics
        .basic_auth("admin", Some("a password for the test"))
        .send()
        .await
        .unwrap();
    let counted = r#"webhook_requests_total{provider="unknown",outcome="rejected",reason="unknown_provider"} 100"#;
    assert!(metrics.text().await.unwrap().contains(counted));
    let log = server.rest_of_log();
    assert!(
        log.contains("unknown_path{nearest_source=transfaar for m2}") && !log.contains("hunter2"),
        "{log}"
    );
    assert!(log.lines().count() < 100, "{log}");
    let inbox = |words| {
        folder
            .run(&format!(
                "inbox {words} --json --inbox sqlite://webhooks.db"
            ))
            .json()
    };
    let refusals = inbox("refusals --summary");
    assert_eq!(
        [&refusals[0]["reason"], &refusals[0]["count"]],
        [&json!("unknown_provider"), &json!(100)]
    );
    assert_eq!((inbox("list").len(), inbox("accounts").len()), (2, 2));
}

#[test]
fn refusals_are_kept_unless_that_is_turned_off() {
    let listen = "--provider transfaar --key-file secret --inbox sqlite://webhooks.db";
    for (setting, flag, kept) in [
        ("", "", 1),
        ("keep_refused = false", "--keep-refused=false", 0),
    ] {
        let (serving, listening) = (Folder::with_secret(), Folder::with_secret());
        configure(&serving, &[setting, &source("/")]);
        for (folder, server) in [
            (&serving, serve(&serving)),
            (&listening, listening.listen(&format!("{listen} {flag}"))),
        ] {
            folder.write("next", "the provider's next secret");
            folder
                .run(&format!(
                    "send --provider transfaar --key-file next --body body {}",
                    server.url
                ))
                .ends(1, "401");
            server.rest_of_log();
            let refusals = folder
                .run("inbox refusals --json --inbox sqlite://webhooks.db")
                .json();
            assert_eq!(
                refusals
                    .iter()
                    .filter(|refusal| refusal["kept"] == 1)
                    .count(),
                kept,
                "{refusals:?}"
            );
        }
    }
}

#[test]
fn a_body_may_be_as_large_as_its_preset_allows() {
    let folder = Folder::with_secret();
    folder
        .run("keygen --provider google-pubsub --out .")
        .ends(0, "public.pem");
    // The largest message that Google takes, once it is in base64.
    let data = crate::support::base64(vec![b'a'; 10_000_000]);
    folder.write(
        "body",
        json!({"message": {"messageId": "1", "data": data}}).to_string(),
    );
    let pubsub = "--provider google-pubsub --option audience=shop --option email=push@shop.example";
    let table = "[[source]]\npath = '/'\nprovider = 'google-pubsub'\nkey_file = 'public.pem'";
    configure(
        &folder,
        &[
            table,
            "options = { audience = 'shop', email = 'push@shop.example' }",
            &source("/small"),
        ],
    );
    let (server, listener) = (
        serve(&folder),
        folder.listen(&format!("{pubsub} --key-file public.pem")),
    );
    for url in [&server.url, &listener.url] {
        folder
            .run(&format!(
                "send {pubsub} --key-file private.pem --body body {url}"
            ))
            .ends(0, "200 OK");
    }
    let stored = folder
        .run("inbox show 1 --raw --inbox sqlite://webhooks.db")
        .out;
    assert!(stored.as_bytes() == std::fs::read(folder.path("body")).unwrap());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_source_can_have_a_body_limit_of_its_own() {
    let folder = Folder::with_secret();
    configure(
        &folder,
        &[
            &source("/small"),
            "body_limit = 20",
            &source("/usual"),
            &source("/large"),
            "body_limit = 2_000_000",
        ],
    );
    let server = serve(&folder);
    let status = async |path: &str, size: usize| {
        deliver(format!("{}{path}", server.url), &" ".repeat(size)).await
    };
    assert_eq!(
        [
            status("/small", 20).await,
            status("/small", 21).await,
            status("/usual", 21).await
        ],
        [200, 413, 200]
    );
    assert_eq!(status("/large", 1_500_000).await, 200);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_inboxs_url_can_come_from_a_file() {
    let folder = Folder::with_secret();
    folder.write("database-url", "sqlite://elsewhere.db\n");
    configure(&folder, &["inbox_file = 'database-url'", &source("/")]);
    let server = serve(&folder);
    assert_eq!(deliver(server.url.clone(), "{}").await, 200);
    assert_eq!(
        folder
            .run("inbox list --json --inbox sqlite://elsewhere.db")
            .json()
            .len(),
        1
    );

    folder.write("database-url", "postgres://ada:hidden@127.0.0.1:port/shop");
    let ran = folder
        .run("serve --config serve.toml --check")
        .ends(2, "line 2: inbox_file: ");
    assert!(!ran.err.contains("hidden"), "{ran:?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_listen_has_not_forwarded_outlives_it() {
    let (folder, mut ledger, body) = (
        Folder::with_secret(),
        Service::start().await,
        event(1, "COMPLETED"),
    );
    let listen = |flags: String| {
        let common = "listen --bind 127.0.0.1:0 --provider transfaar --key-file secret --forward-key-env LEDGER_SECRET";
        Listener::start(
            folder
                .command(&format!("{common} {flags}"))
                .env("LEDGER_SECRET", KEY)
                .env("TMPDIR", folder.path("")),
        )
    };
    let broken = spawn(Router::new().fallback(async || StatusCode::INTERNAL_SERVER_ERROR)).await;
    let listener = listen(format!("--forward-to {broken}"));
    assert_eq!(deliver(listener.url.clone(), &body).await, 200);
    let log = listener.rest_of_log();
    let inbox = log
        .split_whitespace()
        .find(|word| word.starts_with("sqlite://"))
        .expect(&log);

    let _listener = listen(format!("--forward-to {} --inbox {inbox}", ledger.url));
    assert_eq!(ledger.next().await.body, body);
}
