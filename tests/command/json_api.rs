//! The JSON API on the admin port of `serve`.

use std::collections::BTreeSet;
use std::path::Path;

use http::StatusCode;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::database::Db;
use crate::harness::Folder;
use crate::replica::{ADMIN, Replica, eventually};
use crate::serve::configure;

const SCHEMATHESIS: &str = "schemathesis==4.32.5";
const SOURCE: &str = "[[source]]\npath = '/m1'\nprovider = 'paystack'\naccount = 'm1'\nkey_file = 'secret'\nallow = '127.0.0.1'\n";
const OPS: &str = "[[admin.token]]\nname = 'ops'\nkey_file = 'ops'\nrights = ['view', 'see_bodies', 'act', 'erase']\n";
const CHECKOUT: &str = "[[admin.token]]\nname = 'checkout'\nkey_file = 'checkout'\nrights = ['view', 'act']\naccount = 'm1'\n";

/// A `serve` that has forwarded a paid order to a ledger, and refused a forgery.
struct Shop {
    replica: Replica,
    tables: String,
    url: String,
}

impl Shop {
    async fn open(db: &Db) -> Self {
        let folder = Folder::with_secret();
        ["ops", "checkout", "forged"]
            .into_iter()
            .for_each(|name| folder.write(name, format!("key-of-{name}\n")));
        let ledger = crate::support::serve(axum::Router::new().fallback(async || "booked")).await;
        let tables = format!(
            "{SOURCE}[[destination]]\nname = 'ledger'\nurl = 'http://{ledger}'\nkey_env = 'LEDGER_SECRET'\npayments = true\n"
        );
        let replica = Replica::start_in(folder, db, &[&tables, ADMIN, OPS, CHECKOUT]).await;
        let url = replica.admin("/api").await;
        let shop = Self {
            replica,
            tables,
            url,
        };

        // Before anything has come from that source.
        let order = json!({"provider": "paystack", "account": "m1", "kind": "charge", "reference": "order-77",
            "amount": "25.00", "currency": "NGN", "within": "1h"});
        assert_eq!(shop.ask("checkout", "/expected", order).await.0, 200);
        let send = format!("send --provider paystack {}/m1", shop.replica.provider.url);
        shop.replica
            .run(&format!(
                "{send} --key-file secret --story paid --reference order-77 --amount 25·NGN"
            ))
            .ends(0, " ms");
        shop.replica
            .run(&format!("{send} --key-file forged --event charge.success"))
            .ends(1, "401");
        eventually("the order's last change", async || {
            let changes = shop.get("/payments/pay_1").await["changes"]
                .as_array()
                .unwrap()
                .clone();
            changes
                .iter()
                .any(|change| change["fulfil"] == true && change["state"] == "done")
                && shop.get("/refusals").await["data"][0].is_object()
        })
        .await;
        shop
    }

    /// A GET if `body` is null, and otherwise a POST.
    async fn ask(&self, token: &str, path: &str, body: Value) -> (StatusCode, Value) {
        let url = format!("{}{path}", self.url);
        let request = match body {
            Value::Null => self.replica.provider.client.get(url),
            body => self
                .replica
                .provider
                .client
                .post(url)
                .header("content-type", "application/json")
                .body(body.to_string()),
        };
        let response = request
            .bearer_auth(format!("key-of-{token}"))
            .send()
            .await
            .unwrap();
        (
            response.status(),
            serde_json::from_slice(&response.bytes().await.unwrap()).unwrap(),
        )
    }

    async fn get(&self, path: &str) -> Value {
        let (status, json) = self.ask("ops", path, Value::Null).await;
        assert_eq!(status, 200, "{json}");
        json
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_api_has_the_commands_json_and_flags() {
    let db = Db::sqlite();
    let shop = Shop::open(&db).await;
    let change = shop.get("/events?origin=change").await["data"][0]["id"].clone();
    for (path, words) in [
        ("/events", "inbox list"),
        (
            &*format!("/events/{change}"),
            &*format!("inbox show {change}"),
        ),
        ("/refusals", "inbox refusals"),
        ("/payments", "payments list"),
        ("/payments/pay_1", "payments show order-77"),
    ] {
        let (answer, printed) = (
            shop.get(path).await,
            shop.replica.run(&format!("{words} --json")).json(),
        );
        assert!(!printed.is_empty());
        assert_eq!(
            answer.get("data").cloned().unwrap_or(json!([answer])),
            json!(printed),
            "{path}"
        );
    }

    let document = shop.get("/openapi.json").await;
    for (path, words) in [
        ("/api/events", "inbox list"),
        ("/api/payments", "payments list"),
    ] {
        let help = shop.replica.run(&format!("{words} -h")).out;
        let lines = help
            .split("Filter:")
            .nth(1)
            .unwrap()
            .lines()
            .filter_map(|line| line.trim().strip_prefix("--"));
        let mut flags: BTreeSet<_> = lines
            .map(|line| line.split(' ').next().unwrap().replace('-', "_"))
            .collect();
        // It is for refusals, with which the command's list shares its flags.
        flags.remove("no_provider");
        let parameters = document["paths"][path]["get"]["parameters"]
            .as_array()
            .unwrap();
        let names = parameters
            .iter()
            .map(|one| one["name"].as_str().unwrap().to_owned());
        assert_eq!(
            flags,
            names
                .filter(|name| name != "limit")
                .collect::<BTreeSet<_>>(),
            "{words}"
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tokens_and_the_consoles_settings_hold_and_follow_a_reload() {
    let db = Db::sqlite();
    let shop = Shop::open(&db).await;
    for (token, path, status) in [
        ("forged", "/events", 401),
        ("checkout", "/events", 200),
        ("checkout", "/events/export", 403),
        ("checkout", "/events?no_account=true", 404),
    ] {
        assert_eq!(
            shop.ask(token, path, Value::Null).await.0,
            status,
            "{token} {path}"
        );
    }
    assert_eq!(
        shop.ask("checkout", "/consumers/pause", json!({})).await.0,
        200
    );
    assert_eq!(
        shop.replica.inbox("actions --json").json()[0]["by"],
        "checkout"
    );
    assert!(
        shop.get("/events/export?origin=webhook")
            .await
            .to_string()
            .contains("order-77")
    );

    shop.replica
        .reload(&[
            &shop.tables,
            ADMIN,
            "read_only = true\nmask = ['reference']\n",
            OPS,
        ])
        .await;
    assert_eq!(shop.ask("checkout", "/events", Value::Null).await.0, 401);
    assert_eq!(shop.ask("ops", "/consumers/resume", json!({})).await.0, 403);
    assert!(
        !shop
            .get("/events/export")
            .await
            .to_string()
            .contains("order-77")
    );
    assert!(!shop.replica.log().contains("key-of-"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn access_ends_at_once_although_the_address_waits_for_a_restart() {
    let db = Db::sqlite();
    let shop = Shop::open(&db).await;
    let moved = "[admin]\nlisten = '127.0.0.1:1'\nread_only = true\n";
    shop.replica.reload(&[&shop.tables, moved, OPS]).await;
    assert_eq!(shop.ask("checkout", "/events", Value::Null).await.0, 401);
    assert_eq!(shop.ask("ops", "/consumers/pause", json!({})).await.0, 403);

    shop.replica.reload(&[&shop.tables]).await;
    let request = shop
        .replica
        .provider
        .client
        .get(format!("{}/events", shop.url));
    let response = request.bearer_auth("key-of-ops").send().await.unwrap();
    assert_eq!(response.status(), 404);
}

#[test]
fn a_mistake_in_a_token_is_found_by_the_check() {
    let folder = Folder::with_secret();
    folder.write("ops", "key-of-ops");
    folder.write("spaced", "key-of ops");
    for (tokens, words) in [
        (OPS.replace("'act'", "'write'"), "admin.token.rights"),
        (
            OPS.replace("key_file = 'ops'", ""),
            "it needs key_env or key_file",
        ),
        (
            OPS.replace("key_file = 'ops'", "key_env = 'NO_SUCH_TOKEN'"),
            "NO_SUCH_TOKEN is not set",
        ),
        (
            OPS.replace("key_file = 'ops'", "key_file = 'spaced'"),
            "visible ASCII",
        ),
        (OPS.replace("name = 'ops'", "name = ''"), "admin.token.name"),
        (format!("{OPS}account = ''"), "admin.token.account"),
        (format!("{OPS}acount = 'm1'"), "acount"),
        (OPS.repeat(2), "an earlier token has the same key"),
    ] {
        configure(&folder, &[SOURCE, ADMIN, &tokens]);
        assert!(
            !folder
                .run("serve --config serve.toml --check")
                .ends(2, words)
                .err
                .contains("key-of")
        );
    }
}

/// For a longer run, set `SCHEMATHESIS_FLAGS`, as to `--max-examples 200`.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs Python with pip; run scripts/test"]
async fn schemathesis_in_python_finds_nothing() {
    let packages = Path::new(env!("CARGO_TARGET_TMPDIR")).join(SCHEMATHESIS);
    if !packages.join("bin/schemathesis").exists() {
        let mut pip = Command::new("python3");
        pip.args([
            "-m",
            "pip",
            "install",
            "--quiet",
            "--upgrade",
            SCHEMATHESIS,
            "--target",
        ])
        .arg(&packages);
        let installed = pip.output().await.unwrap();
        assert!(
            installed.status.success(),
            "{}",
            String::from_utf8_lossy(&installed.stderr)
        );
    }
    let db = Db::sqlite();
    let shop = Shop::open(&db).await;
    let flags = std::env::var("SCHEMATHESIS_FLAGS")
        .unwrap_or("--phases fuzzing --max-examples 3 --seed 1".into());
    let mut run = Command::new(packages.join("bin/schemathesis"));
    run.args([
        "--config-file",
        concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/command/schemathesis.toml"
        ),
    ]);
    run.args([
        "run",
        &format!("{}/openapi.json", shop.url),
        "--checks",
        "all",
        "--no-color",
    ])
    .args(flags.split(' '));
    run.args([
        "--header",
        "Authorization: Bearer key-of-ops",
        "--suppress-health-check",
        "too_slow",
    ]);
    let run = run
        .env("PYTHONPATH", &packages)
        .env("NO_PROXY", "*")
        .current_dir(shop.replica.folder.path(""));
    let ran = run.kill_on_drop(true).output().await.unwrap();
    let report = String::from_utf8_lossy(&[ran.stdout, ran.stderr].concat()).into_owned();
    println!("{report}");
    let operations = shop.get("/openapi.json").await["paths"]
        .as_object()
        .unwrap()
        .len();
    assert!(ran.status.success() && report.contains(&format!("Tested: {operations}")));
}
