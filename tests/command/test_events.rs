//! Test events reach only what asked for them, and the tools for a laptop take both kinds.

use serde_json::{Value, json};

use crate::harness::*;
use crate::serve::{KEY, Service, configure, deliver, event, serve, source};
use crate::serve_config::{FILE, check};
use crate::support::{SECRET, hex, hmac};

const STRIPE: &str = "--provider stripe --key-file secret";

/// The environments of the events that `inbox list` shows, oldest first.
fn environments(folder: &Folder, flags: &str) -> Value {
    let rows = folder
        .run(&format!(
            "inbox list --json --inbox sqlite://webhooks.db {flags}"
        ))
        .json();
    rows.iter()
        .rev()
        .map(|row| row["environment"].clone())
        .collect()
}

/// Delivers a payment as Stripe does to a Connect endpoint, which gets both kinds.
async fn pay(url: &str, livemode: bool) {
    let body = json!({"id": format!("evt_{livemode}"), "type": "payment_intent.succeeded", "livemode": livemode});
    let now = tower_webhook::Timestamp::now().as_second();
    let signature = format!(
        "t={now},v1={}",
        hex(hmac("sha256", SECRET, format!("{now}.{body}")))
    );
    let request = reqwest::Client::new()
        .post(url)
        .header("stripe-signature", signature)
        .body(body.to_string());
    assert_eq!(request.send().await.unwrap().status(), 200);
}

#[test]
fn serve_refuses_a_test_key_for_production() {
    let folder = Folder::with_secret();
    folder.write("test", "sk_test_hidden");
    let paystack = FILE
        .replace(r#"= "transfaar""#, "= 'paystack'")
        .replace(":3000", ":0");
    for (keys, culprit) in [
        ("key_file = 'test'", "line 9: source.key_file: "),
        ("key_file = ['secret', 'test']", "line 9: source.key_file: "),
        (
            "key_file = 'secret'\npoll = { key_file = 'test', url = 'http://127.0.0.1:1' }",
            "line 10: source.poll: ",
        ),
    ] {
        let file = |more| paystack.replace(r#"key_file = "secret""#, &format!("{keys}\n{more}"));
        check(&folder, file("environment = 'sandbox'")).ends(0, "source paystack (sandbox)");
        for more in ["", "environment = 'production'"] {
            let checked = check(&folder, file(more))
                .ends(2, culprit)
                .ends(2, "test key");
            let served = finish(
                folder
                    .command("serve --config serve.toml")
                    .env("LEDGER_SECRET", KEY),
                "",
            );
            assert!(
                !checked.err.contains("hidden")
                    && !served.ends(2, "test key").err.contains("hidden")
            );
        }
    }
}

#[test]
fn a_sandboxs_preset_cannot_be_called_production() {
    let folder = Folder::new();
    folder
        .run("keygen --provider afriex-sandbox --algorithm p256 --out .")
        .ends(0, "public.pem");
    let file = FILE.replace(
        r#"= "transfaar""#,
        "= 'afriex-sandbox'\nenvironment = 'production'",
    );
    check(&folder, file.replace(r#""secret""#, "'public.pem'"))
        .ends(2, "line 9: source.environment: ");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_destination_takes_production_unless_told_otherwise() {
    let (folder, service) = (Folder::with_secret(), Service::start().await);
    let sandbox = source("/test") + "environment = 'sandbox'";
    let tests = service.table("tests") + "environment = 'sandbox'";
    let both = service.table("both") + "environment = ['production', 'sandbox']\nenvelope = true";
    configure(
        &folder,
        &[
            &source("/live"),
            &sandbox,
            &service.table("ledger"),
            &tests,
            &both,
        ],
    );
    let server = serve(&folder);
    for path in ["/live", "/test"] {
        assert_eq!(
            deliver(format!("{}{path}", server.url), &event(1, "COMPLETED")).await,
            200
        );
    }
    assert_eq!(
        environments(&folder, "--consumer ledger"),
        json!(["production"])
    );
    assert_eq!(
        environments(&folder, "--consumer tests"),
        json!(["sandbox"])
    );
    assert_eq!(
        environments(&folder, "--consumer both"),
        json!(["production", "sandbox"])
    );
    drop(service);
    assert!(!server.rest_of_log().contains("test event"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_serve_whose_sources_are_all_sandboxes_forwards_those() {
    let (folder, mut ledger) = (Folder::with_secret(), Service::start().await);
    configure(
        &folder,
        &[
            &source("/"),
            "environment = 'sandbox'",
            &ledger.table("ledger"),
        ],
    );
    let server = serve(&folder);
    assert_eq!(
        deliver(server.url.clone(), &event(1, "COMPLETED")).await,
        200
    );
    assert_eq!(
        ledger.next().await.headers["tower-webhook-environment"],
        "sandbox"
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_test_event_that_no_destination_takes_is_stored_and_one_line_says_why() {
    let (folder, mut ledger) = (Folder::with_secret(), Service::start().await);
    configure(
        &folder,
        &[
            &source("/").replace("transfaar", "stripe"),
            "allow = '127.0.0.1'",
            &ledger.table("ledger"),
        ],
    );
    let server = serve(&folder);
    for livemode in [false, false, true] {
        pay(&server.url, livemode).await;
    }
    assert_eq!(environments(&folder, ""), json!(["sandbox", "production"]));
    assert_eq!(
        environments(&folder, "--consumer ledger"),
        json!(["production"])
    );
    assert_eq!(
        ledger.next().await.headers["tower-webhook-environment"],
        "production"
    );
    let log = server.rest_of_log();
    let lines: Vec<_> = log
        .lines()
        .filter(|line| line.contains("test event"))
        .collect();
    assert!(
        matches!(lines[..], [line] if line.contains(r#"environment = ["production", "sandbox"]"#)),
        "{log}"
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn listen_and_inbox_forward_take_both_and_show_which() {
    let (folder, mut ledger) = (Folder::with_secret(), Service::start().await);
    let flags = format!(
        "--forward-to {} --forward-key-env LEDGER_SECRET --inbox sqlite://webhooks.db",
        ledger.url
    );
    for flags in ["", &flags] {
        let mut command = folder.command(&format!(
            "listen --bind 127.0.0.1:0 --allow 127.0.0.1 {STRIPE} {flags}"
        ));
        let mut listener = Listener::start(command.env("LEDGER_SECRET", KEY));
        for (livemode, environment) in [(false, "sandbox"), (true, "production")] {
            pay(&listener.url, livemode).await;
            let line = listener.line();
            assert!(
                line.contains("accepted") && line.contains("sandbox") != livemode,
                "{line}"
            );
            if !flags.is_empty() {
                assert_eq!(
                    ledger.next().await.headers["tower-webhook-environment"],
                    environment
                );
            }
        }
    }

    let mut command = folder.command(&format!("inbox forward 1 {flags}"));
    let ran = tokio::task::spawn_blocking(move || finish(command.env("LEDGER_SECRET", KEY), ""));
    assert_eq!(
        ledger.next().await.headers["tower-webhook-environment"],
        "sandbox"
    );
    ran.await.unwrap().ends(0, "stripe (sandbox)");
}

#[test]
fn a_test_key_makes_listen_and_verify_a_sandboxs() {
    let folder = Folder::with_secret();
    folder.write("key", "sk_test_0123456789");
    let paystack = "--provider paystack --key-file key";
    let mut listener = folder.listen(&format!("{paystack} --allow 127.0.0.1 --json"));
    folder
        .run(&format!(
            "send {paystack} --event charge.success {}",
            listener.url
        ))
        .ends(0, "200");
    let shown: Value = serde_json::from_str(&listener.line()).unwrap();
    let body: Value = serde_json::from_str(shown["body"].as_str().unwrap()).unwrap();
    assert_eq!(
        [&shown["environment"], &body["data"]["domain"]],
        ["sandbox", "test"]
    );

    let signature = hex(hmac("sha512", "sk_test_0123456789", crate::support::BODY));
    let verify = format!("verify {paystack} --body body -H x-paystack-signature:{signature}");
    folder.run(&verify).ends(0, "a test event");
    assert_eq!(
        folder.run(&format!("{verify} --json")).json()[0]["environment"],
        "sandbox"
    );
}

#[test]
fn a_sample_is_live_unless_it_is_sent_as_the_sandboxs() {
    let folder = Folder::with_secret();
    let acme = r#"
        name = "acme"
        signature = { algorithm = "hmac-sha256", encoding = "hex", header = "acme-signature" }
        event = { test_when = { "/live" = false, "header:acme-mode" = ["test", "demo"] } }
        sample = [{ name = "charge.refunded", body = '{"live":true}' }]
    "#;
    folder.write("acme.toml", acme);
    let declared = "--provider-file acme.toml --key-file secret";
    for (provider, flags, environment) in [
        (STRIPE, "", "production"),
        (STRIPE, "--sandbox", "sandbox"),
        (declared, "", "production"),
        (declared, "--sandbox", "sandbox"),
        (declared, "--set /live=false", "sandbox"),
        (declared, "-H acme-mode:Demo", "sandbox"),
        (declared, "-H acme-mode:live --set /live=false", "sandbox"),
        (declared, "-H acme-mode:live", "production"),
    ] {
        let mut listener = folder.listen(&format!("{provider} --allow 127.0.0.1 --json"));
        folder
            .run(&format!(
                "send {provider} --event charge.refunded {flags} {}",
                listener.url
            ))
            .ends(0, "200");
        let shown: Value = serde_json::from_str(&listener.line()).unwrap();
        assert_eq!(shown["environment"], environment, "{provider} {flags}");
    }
}

/// No event is delivered, so nothing is sent to the host.
#[test]
fn listen_must_be_told_about_the_envelope_before_both_go_to_another_host() {
    let folder = Folder::with_secret();
    let listen = |flags: &str| {
        let forward = "--forward-to https://ledger.invalid --forward-key-env LEDGER_SECRET";
        let mut command = folder.command(&format!("listen {STRIPE} {forward} {flags}"));
        command.env("LEDGER_SECRET", KEY);
        command
    };
    finish(&mut listen("--bind no-port"), "").ends(2, "--forward-envelope=false");
    for flag in [
        "--forward-envelope",
        "--forward-envelope=false",
        "--sandbox",
    ] {
        assert_eq!(
            Listener::start(&mut listen(&format!("--bind 127.0.0.1:0 {flag}"))).rest_of_log(),
            ""
        );
    }
}
