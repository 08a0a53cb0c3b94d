use std::os::unix::fs::PermissionsExt;

use axum::Router;
use serde_json::{Value, json};
use tower_webhook::providers::{Preset, UrlSecretRole};

use crate::harness::*;
use crate::support::*;

const TRANSFAAR: &str = "--provider transfaar --key-file secret";

/// One server takes them all, and those that sign with RSA share a key, since there are many.
#[test]
fn every_preset_goes_from_keygen_through_serve_into_the_inbox() {
    const URL: &str = "https://hooks.example.com/in";
    let (folder, mut rsa_files, mut sources, mut calls) =
        (Folder::new(), None, String::new(), Vec::new());
    let presets = || Preset::all().iter().filter(|preset| !preset.needs_client());
    for preset in presets() {
        let name = preset.name();
        let keygen = || {
            folder
                .run(&format!("keygen --provider {name} --out {name}"))
                .ends(0, name)
                .out
        };
        let files = match preset.scheme() {
            Some(scheme)
                if scheme
                    .to_string()
                    .split(" or ")
                    .all(|way| way.starts_with("RSA")) =>
            {
                rsa_files.get_or_insert_with(keygen).clone()
            }
            Some(_) => keygen(),
            None if preset.url_secret_role().is_some() => keygen(),
            None => String::new(),
        };
        sources += &format!(
            "[[source]]\npath = '/{name}'\nprovider = '{name}'\naccount = '{name}'\nurl = '{URL}'\n"
        );
        sources += "allow = '127.0.0.1'\nacknowledge_only = true\n";
        sources.extend(
            files
                .lines()
                .last()
                .map(|file| format!("key_file = '{file}'\n")),
        );
        let mut send = folder.command(&format!("send --provider {name} --url {URL}"));
        send.args(["--event", preset.samples()[0].name()]);
        send.args(files.lines().take(1).flat_map(|file| ["--key-file", file]));
        if preset.url_secret_role() == Some(UrlSecretRole::BesideKey) {
            folder.write("url.key", "9f2c71d04be8a6355c1e07ab94d3f862");
            sources += "url_secret_file = 'url.key'\n";
            send.args(["--url-secret-file", "url.key"]);
        }
        for (option, value) in preset.example_options() {
            sources += &format!("options.{option} = '{value}'\n");
            send.args(["--option", &format!("{option}={value}")]);
        }
        calls.push((name, send));
    }

    crate::serve::configure(&folder, &[&sources]);
    let server = crate::serve::serve(&folder);
    for (name, mut send) in calls {
        let sent = finish(send.arg(format!("{}/{name}", server.url)), "");
        assert_eq!(sent.code, 0, "{name}: {sent:?}");
    }
    let rows = folder
        .run("inbox list --inbox sqlite://webhooks.db --json --limit 1000")
        .json();
    let accounts: Vec<_> = rows
        .iter()
        .rev()
        .map(|row| row["account"].as_str().unwrap())
        .collect();
    assert_eq!(accounts, presets().map(Preset::name).collect::<Vec<_>>());
    let list = |name| {
        format!("inbox list --inbox sqlite://webhooks.db --json --provider {name} --account {name}")
    };
    for name in accounts.into_iter().filter(|name| name.contains("sandbox")) {
        assert_eq!(folder.run(&list(name)).json().len(), 1, "{name}");
    }
}

#[test]
fn serve_takes_mollies_classic_webhook_only_with_a_client() {
    let folder = Folder::new();
    folder.write("url.key", "9f2c71d04be8a6355c1e07ab94d3f862");
    folder.write("api.key", "live_0123456789");
    let source = "[[source]]\npath = '/mollie'\nprovider = 'mollie-classic'\nkey_file = 'url.key'";
    crate::serve::configure(&folder, &[source]);
    folder
        .run("serve --check --config serve.toml")
        .ends(2, "add `poll`");
    // A check calls no API.
    crate::serve::configure(
        &folder,
        &[
            source,
            "poll = { key_file = 'api.key', url = 'http://127.0.0.1:1' }",
        ],
    );
    folder.run("serve --check --config serve.toml").ends(0, "");
}

#[test]
fn each_sort_of_preset_goes_from_keygen_through_listen_into_the_inbox() {
    let folder = Folder::new();
    let names = [
        "adyen",
        "afriex-sandbox",
        "mpesa",
        "paytrail",
        "sendgrid",
        "stripe",
        "twilio",
    ];
    for preset in names.map(|name| Preset::named(name).unwrap()) {
        let (name, event) = (preset.name(), preset.samples()[0].name());
        let made = folder.run(&format!("keygen --provider {name} --out {name}"));
        assert_eq!(made.code, 0, "{made:?}");
        let flag = |file: Option<&str>| {
            file.map(|file| format!("--key-file {file}"))
                .unwrap_or_default()
        };
        let (signing, verifying) = (flag(made.out.lines().next()), flag(made.out.lines().last()));

        let common = format!("--provider {name} --url https://hooks.example.com/in");
        let mut listener = folder.listen(&format!(
            "{common} {verifying} --allow 127.0.0.1 --inbox sqlite://inbox.db --account {name}"
        ));
        let sent = folder.run(&format!(
            "send {common} {signing} --event {event} --repeat 2 {}/any/path",
            listener.url
        ));
        assert_eq!(
            (sent.code, sent.out.lines().count()),
            (0, 2),
            "{name}: {sent:?}"
        );
        let (first, second) = (listener.line(), listener.line());
        assert!(
            first.contains("accepted") && first.contains(event) && second.contains("duplicate"),
            "{first} {second}"
        );
        listener.signal("TERM");
        assert_eq!(listener.exit_code(), Some(0));

        let rows = folder
            .run(&format!(
                "inbox list --inbox sqlite://inbox.db --json --provider {name} --account {name}"
            ))
            .json();
        let [row] = &rows[..] else {
            panic!("{name}: {rows:?}")
        };
        assert_eq!(
            [
                &row["event"],
                &row["state"],
                &row["origin"],
                &row["attempts"]
            ],
            [
                &json!(event),
                &json!("unrouted"),
                &json!("webhook"),
                &json!(0)
            ]
        );
        let shown = folder.run(&format!(
            "inbox show {} --inbox sqlite://inbox.db --raw",
            row["id"]
        ));
        match name {
            "adyen" => assert!(shown.out.contains("hmacSignature"), "{shown:?}"),
            "paytrail" => {
                assert!(
                    shown.out.contains("checkout-status=") && !shown.out.contains("signature"),
                    "{shown:?}"
                )
            }
            _ => assert_eq!(shown.out, preset.samples()[0].body()),
        }
    }
    assert_eq!(
        folder
            .run("inbox list --state unrouted --json --inbox sqlite://inbox.db")
            .json()
            .len(),
        7
    );
}

#[test]
fn keygen_keeps_secrets_private_and_never_overwrites() {
    let folder = Folder::new();
    for (call, file) in [
        ("stripe --out a", "a/secret.key"),
        ("afriex --algorithm p256 --out a", "a/private.pem"),
        ("svix --algorithm ed25519 --out b", "b/private.pem"),
    ] {
        folder
            .run(&format!("keygen --provider {call}"))
            .ends(0, file);
        assert_eq!(
            std::fs::metadata(folder.path(file))
                .unwrap()
                .permissions()
                .mode()
                & 0o777,
            0o600
        );
        let before = std::fs::read(folder.path(file)).unwrap();
        folder
            .run(&format!("keygen --provider {call}"))
            .ends(2, file);
        assert_eq!(std::fs::read(folder.path(file)).unwrap(), before);
    }
    let raw = &openssl(
        &["pkey", "-pubout", "-outform", "DER"],
        std::fs::read(folder.path("b/private.pem")).unwrap(),
    )[12..];
    assert_eq!(
        std::fs::read_to_string(folder.path("b/public.key")).unwrap(),
        format!("whpk_{}\n", base64(raw))
    );

    std::fs::remove_file(folder.path("a/private.pem")).unwrap();
    folder
        .run("keygen --provider afriex --out a")
        .ends(2, "a/public.pem");
    assert!(!folder.path("a/private.pem").exists());
    folder
        .run("keygen --provider stripe --algorithm rsa --out c")
        .ends(2, "--algorithm");
}

#[test]
fn listen_prints_new_events_as_json_and_the_rest_on_standard_error() {
    let folder = Folder::with_secret();
    let mut listener = folder.listen(&format!("{TRANSFAAR} --json"));
    let changes = r#"--set /fee=5 --set /status=FAILED --set /count=5 --set /sender=null --set /new/deep="1""#;
    folder
        .run(&format!(
            "send {TRANSFAAR} --event transaction {changes} --repeat 2 {}",
            listener.url
        ))
        .ends(0, "200 OK");
    finish(
        &mut folder.command(&format!("send {TRANSFAAR} --body - {}", listener.url)),
        "plain \u{9b}",
    )
    .ends(0, "200 OK");

    let event: Value = serde_json::from_str(&listener.line()).unwrap();
    assert_eq!(
        [&event["provider"], &event["event"], &event["client_ip"]],
        ["transfaar", "transaction", "127.0.0.1"]
    );
    let body: Value = serde_json::from_str(event["body"].as_str().unwrap()).unwrap();
    let changed = json!([
        body["fee"],
        body["status"],
        body["count"],
        body["sender"],
        body["new"]
    ]);
    assert_eq!(changed, json!(["5", "FAILED", 5, null, {"deep": "1"}]));
    assert!(listener.log_line().contains("duplicate"));
    assert!(listener.line().contains(r#""body":"plain \u009b""#));
    listener.signal("INT");
    assert_eq!(listener.exit_code(), Some(0));
}

#[test]
fn listen_hints_at_every_refusal_and_escapes_a_senders_text() {
    let folder = Folder::with_secret();
    folder.write("quoted", format!("\"{SECRET}\""));
    let mut listener = folder.listen(
        "--provider transfaar --key-file quoted --allow 203.0.113.7 --trusted-proxy 127.0.0.1",
    );
    let send = |key, from| {
        format!(
            "send --provider transfaar --key-file {key} --body body -H x-forwarded-for:{from} {}",
            listener.url
        )
    };
    let (unquoted, stranger, right) = (
        send("secret", "203.0.113.7"),
        send("quoted", "198.51.100.9"),
        send("quoted", "203.0.113.7"),
    );
    for _ in 0..2 {
        folder.run(&unquoted).ends(1, "401 Unauthorized");
        assert!(
            listener.line().contains("rejected") && listener.line().contains("without the quotes")
        );
    }
    folder.run(&stranger).ends(1, "403");
    assert!(
        listener
            .line()
            .contains("198.51.100.9 is not on the allowlist")
    );

    folder.write("body", r#"{"event_type":"\u001b[2J\n\u202e"}"#);
    folder.run(&right).ends(0, "200");
    assert!(
        listener
            .line()
            .ends_with(r"203.0.113.7  \u{1b}[2J\n\u{202e}")
    );
}

#[test]
fn an_event_that_cannot_be_printed_is_not_acknowledged() {
    let folder = Folder::with_secret();
    let mut listener = folder.listen(TRANSFAAR);
    listener.out = None;
    folder
        .run(&format!("send {TRANSFAAR} --body body {}", listener.url))
        .ends(1, "503");
    assert_eq!(listener.exit_code(), Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn send_says_what_the_provider_would_count_as_a_failure() {
    let folder = Folder::with_secret();
    let address = serve(Router::new().fallback(async || http::StatusCode::NO_CONTENT)).await;
    folder
        .run(&format!("send {TRANSFAAR} --body body http://{address}"))
        .ends(1, "transfaar would count this as a failure; answer 200");
    folder
        .run(&format!(
            "send --provider stripe --key-file secret --body body http://{address}"
        ))
        .ends(0, "204 No Content in");
    folder
        .run(&format!("send {TRANSFAAR} --event payout http://{address}"))
        .ends(2, "transaction, deposit_completed, virtual_bank_account");

    let closed = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    folder
        .run(&format!("send {TRANSFAAR} --body body http://{closed}"))
        .ends(1, "no answer from");
}

#[test]
fn an_option_reaches_both_the_sender_and_the_receiver() {
    let folder = Folder::with_secret();
    folder
        .run("keygen --provider standard-webhooks --algorithm ed25519 --out .")
        .ends(0, "public.key");
    let listener = folder
        .listen("--provider standard-webhooks --key-file public.key --option endpoint-id=ep_1");
    let send = |option| {
        folder.run(&format!(
            "send --provider standard-webhooks --key-file private.pem --body body {option} {}",
            listener.url
        ))
    };
    send("--option endpoint-id=ep_1").ends(0, "200");
    send("--option endpoint-id=ep_2").ends(1, "401");
    send("").ends(1, "401");
    send("--option endpoint=ep_1").ends(2, "it has: endpoint-id");
}
