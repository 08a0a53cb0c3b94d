//! The secret that is the last segment of a URL's path.

use crate::harness::*;
use crate::serve::{configure, deliver, event, source};
use crate::serve_config::check;
use crate::support::SECRET;

const OLD: &str = "hidden-9f2c71d04be8a6355c1e07ab94d3f862";
const NEW: &str = "hidden-5be0c7a2914d83f6e1b70d4c6a9238f5";
const MPESA: &str = "[[source]]\npath = '/mpesa'\nprovider = 'mpesa'\nacknowledge_only = true\nallow = '127.0.0.1'\n";

fn folder() -> Folder {
    let folder = Folder::with_secret();
    folder.write("old", format!("{OLD}\r\n"));
    folder.write("new", NEW);
    folder
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn serve_needs_it_after_the_path_and_never_shows_it() {
    let folder = folder();
    folder.write("password", "a password for the test");
    let admin = "[admin]\nlisten = '127.0.0.1:0'\npassword_file = 'password'";
    configure(
        &folder,
        &[
            admin,
            MPESA,
            "key_file = ['old', 'new']",
            &source("/signed"),
            "url_secret_env = 'URL_SECRET'",
        ],
    );
    let mut command = folder.command("serve --config serve.toml");
    // The log of every crate, at its most talkative, goes where nobody has to keep reading it.
    command
        .env("URL_SECRET", NEW)
        .env("RUST_LOG", "trace")
        .stderr(std::fs::File::create(folder.path("log")).unwrap());
    let mut server = command.spawn().unwrap();
    let log = || std::fs::read_to_string(folder.path("log")).unwrap();
    while !log().contains("admin listening on ") {
        assert!(server.try_wait().unwrap().is_none(), "{}", log());
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    let [url, admin] = ["\nlistening on ", "\nadmin listening on "].map(|start| {
        log()
            .split_once(start)
            .unwrap()
            .1
            .lines()
            .next()
            .unwrap()
            .to_owned()
    });

    let (payment, signed) = (
        r#"{"TransID":"AAA0000001","TransAmount":"250"}"#,
        &*event(1, "COMPLETED"),
    );
    let mut statuses = Vec::new();
    let requests = [
        (format!("/mpesa/{OLD}"), payment, 200),
        (format!("/mpesa/{NEW}"), payment, 200),
        (format!("/mpesa/{NEW}/"), payment, 200),
        ("/mpesa".to_owned(), payment, 401),
        (format!("/mpesa/{NEW}x"), payment, 401),
        (format!("/mpesa?{NEW}"), payment, 401),
        (format!("/mpesa/{NEW}/more"), payment, 404),
        (format!("/m-pesa/{NEW}"), payment, 404),
        (format!("/signed/{NEW}"), signed, 200),
        (format!("/signed/{OLD}"), signed, 401),
        ("/signed".to_owned(), signed, 401),
    ];
    for (path, body, _) in &requests {
        statuses.push(deliver(format!("{url}{path}"), body).await.as_u16());
    }
    let client = reqwest::Client::new();
    let unsigned = client
        .post(format!("{url}/signed/{NEW}"))
        .body("{}")
        .send()
        .await
        .unwrap()
        .status();
    let metrics = client
        .get(format!("{admin}/metrics"))
        .basic_auth("admin", Some("a password for the test"));
    let metrics = metrics.send().await.unwrap().text().await.unwrap();
    rustix::process::kill_process(
        rustix::process::Pid::from_child(&server),
        rustix::process::Signal::TERM,
    )
    .unwrap();
    assert!(server.wait().unwrap().success());

    assert_eq!(
        (statuses, unsigned.as_u16()),
        (requests.map(|(.., status)| status).to_vec(), 401)
    );
    assert_eq!(
        folder
            .run("inbox list --json --inbox sqlite://webhooks.db")
            .json()
            .len(),
        2
    );
    let stored = ["webhooks.db", "webhooks.db-wal"]
        .map(|name| std::fs::read(folder.path(name)).unwrap_or_default());
    for text in [
        log(),
        metrics,
        String::from_utf8_lossy(&stored.concat()).into_owned(),
    ] {
        assert!(
            text.contains("mpesa") && !text.contains("hidden"),
            "{:?}",
            text.lines().find(|line| line.contains("hidden"))
        );
    }
}

#[test]
fn a_missing_or_unfit_one_is_refused_and_not_repeated() {
    let folder = folder();
    folder.write("short", "hidden");
    folder.write("slash", format!("{OLD}/{NEW}"));
    folder.write("secret", OLD);
    for (file, message) in [
        (
            MPESA.to_owned(),
            "line 3: source.provider: mpesa needs a secret",
        ),
        (
            format!("{MPESA}key_file = 'short'"),
            "line 6: source.key_file: ",
        ),
        (
            format!("{MPESA}key_file = ['old', 'slash']"),
            "line 6: source.key_file: ",
        ),
        (
            source("/") + "url_secret_file = 'short'",
            "line 6: source.url_secret_file: ",
        ),
        (
            source("/") + "url_secret_file = ['new', 'old']",
            "a signing key never enters a URL",
        ),
        (
            source("/") + &format!("url_secret_env = '{OLD}'"),
            "line 6: source.url_secret_env: no variable",
        ),
        (
            source("/") + &format!("url_secret = '{OLD}'"),
            "a secret never stands in this file",
        ),
    ] {
        let ran = check(&folder, file).ends(2, message);
        assert!(!ran.err.contains("hidden"), "{ran:?}");
    }
}

#[test]
fn send_adds_it_and_listen_checks_it() {
    let folder = folder();
    let unsigned = "name = 'plain'\nurl_secret = true\nallow = '127.0.0.1'\nsignature.type = 'insecure-unsigned'";
    let signed = "name = 'acme'\nurl_secret = true\nsignature = { algorithm = 'HS256', encoding = 'hex', header = 'x-s' }";
    folder.write("unsigned.toml", unsigned);
    folder.write("signed.toml", signed);
    folder.write("body", r#"{"TransID":"AAA0000001"}"#);
    for (provider, flag, is_needed) in [
        ("--provider mpesa", "--key-file", true),
        ("--provider-file unsigned.toml", "--key-file", true),
        (
            "--provider-file signed.toml --key-file secret",
            "--url-secret-file",
            true,
        ),
        (
            "--provider transfaar --key-file secret",
            "--url-secret-file",
            false,
        ),
        (
            "--provider square --key-file secret --url https://shop.example/hooks",
            "--url-secret-file",
            false,
        ),
    ] {
        let mut listener = folder.listen(&format!("{provider} {flag} new --allow 127.0.0.1"));
        let send = |file| {
            folder.run(&format!(
                "send {provider} {flag} {file} --body body {}/hooks?a=1",
                listener.url
            ))
        };
        let sent = [send("old").ends(1, "401"), send("new").ends(0, "200")];
        let shown = format!(
            "{sent:?}{}{}{}",
            listener.line(),
            listener.line(),
            listener.rest_of_log()
        );
        assert!(
            shown.contains("rejected") && !shown.contains("hidden") && !shown.contains(SECRET),
            "{shown}"
        );
        if is_needed {
            folder
                .run(&format!("listen --bind 127.0.0.1:0 {provider}"))
                .ends(2, "needs a secret")
                .ends(2, flag);
        }
    }
}

#[test]
fn keygen_makes_it_for_a_preset_that_has_no_other_key() {
    let folder = Folder::new();
    folder
        .run("keygen --provider mpesa --out keys")
        .ends(0, "keys/secret.key");
    let listener = folder.listen("--provider mpesa --key-file keys/secret.key --allow 127.0.0.1");
    let secret = std::fs::read_to_string(folder.path("keys/secret.key")).unwrap();
    folder
        .run(&format!(
            "send --provider mpesa --event c2b {}/c2b/{secret}",
            listener.url
        ))
        .ends(0, "200");
}

#[test]
fn an_insecure_preset_must_be_named_as_that() {
    let (folder, file) = (folder(), |name| source("/").replace("transfaar", name));
    for name in ["smile-id", "Smile ID"] {
        check(&folder, file(name))
            .ends(2, "no such preset")
            .ends(2, "did you mean smile-id-insecure");
    }
    check(
        &folder,
        file("smile-id-insecure") + "options.partner-id = '1'",
    )
    .ends(0, "source smile-id");
}
