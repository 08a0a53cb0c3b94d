//! The ledger in examples/ledger, as it is, behind `serve`.

use std::collections::BTreeMap;
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use serde_json::Value;
use tokio::process::Command;
use tower_webhook::Decimal;

use super::settle;
use crate::database::{Db, Pool};
use crate::harness::{Folder, Listener};
use crate::replica::eventually;
use crate::serve::KEY;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/ledger");

/// Each source, and what is left of its stories, each of which is about 100.
const SOURCES: [(&str, &str, &str, i64); 6] = [
    (
        "books",
        "stripe",
        "paid partly-refunded refund-failed disputed payout-returned",
        280,
    ),
    ("books", "paystack", "partly-refunded disputed", 80),
    (
        "shoes",
        "paystack",
        "paid refund-failed payout-returned",
        200,
    ),
    (
        "shoes",
        "adyen",
        "partly-refunded refund-failed disputed",
        180,
    ),
    ("tea", "razorpay", "paid partly-refunded", 180),
    ("tea", "mpesa", "paid", 100),
];

async fn install() -> PathBuf {
    let packages = Path::new(env!("CARGO_TARGET_TMPDIR")).join("python");
    let mut pip = Command::new("python3");
    pip.args([
        "-m",
        "pip",
        "install",
        "--quiet",
        "--upgrade",
        "--requirement",
        "requirements.txt",
        "--target",
    ]);
    let installed = pip
        .arg(&packages)
        .current_dir(EXAMPLE)
        .output()
        .await
        .unwrap();
    assert!(
        installed.status.success(),
        "{}",
        String::from_utf8_lossy(&installed.stderr)
    );
    packages
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs Python with pip; run scripts/test"]
async fn the_ledger_in_python_books_each_movement_once() {
    let (folder, db, script) = (
        Folder::new(),
        Db::sqlite(),
        Path::new(EXAMPLE).join("ledger.py"),
    );
    assert!(std::fs::read_to_string(&script).unwrap().lines().count() < 30);
    let mut python = Command::new("python3");
    python
        .arg(script)
        .current_dir(folder.path(""))
        .env("PYTHONPATH", install().await)
        .env("LEDGER_SECRET", KEY);
    let address = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let _python = python
        .env("PORT", address.port().to_string())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    eventually("the ledger's port", async || {
        TcpStream::connect(address).is_ok()
    })
    .await;

    let file = std::fs::read_to_string(Path::new(EXAMPLE).join("webhooks.toml")).unwrap();
    let file = file
        .replace(":3000", ":0")
        .replace("127.0.0.1:8080", &address.to_string());
    folder.write(
        "webhooks.toml",
        file.replace("sqlite://webhooks.db", &db.url),
    );
    let mut serve = folder.command("serve --config webhooks.toml");
    for (merchant, provider, ..) in SOURCES {
        let name = format!("{merchant}_{provider}").to_uppercase();
        let key = folder
            .run(&format!("keygen --provider {provider} --out {name}"))
            .ends(0, "secret.key")
            .out;
        serve.env(
            name,
            std::fs::read_to_string(folder.path(key.trim())).unwrap(),
        );
    }
    let server = Listener::start(serve.env("LEDGER_SECRET", KEY));

    let presets = folder.run("providers --payments --json").json();
    for (merchant, provider, stories, _) in SOURCES {
        let allowlist = &presets
            .iter()
            .find(|preset| preset["name"] == provider)
            .unwrap()["allowlist"];
        let client = allowlist
            .get(0)
            .and_then(Value::as_str)
            .unwrap_or("192.0.2.1")
            .split('/')
            .next()
            .unwrap();
        let key = format!("{merchant}_{provider}").to_uppercase();
        let option = if provider == "adyen" {
            "--option capture=manual"
        } else {
            ""
        };
        for story in stories.split(' ') {
            let flags = format!(
                "--story {story} --repeat 2 --shuffle=7 {option} -H x-forwarded-for:{client}"
            );
            let url = format!("{}/hooks/{merchant}/{provider}", server.url);
            folder
                .run(&format!(
                    "send --provider {provider} --key-file {key}/secret.key {flags} {url}"
                ))
                .ends(0, " ms");
        }
    }

    let Pool::Sqlite(books) =
        Pool::open(&format!("sqlite://{}", folder.path("ledger.db").display()))
    else {
        panic!()
    };
    let balances = async || {
        let entries = sqlx::query_as::<_, (String, String, String)>(
            "SELECT merchant, provider, amount FROM entries",
        );
        let mut balances = BTreeMap::<_, Decimal>::new();
        for (merchant, provider, amount) in entries.fetch_all(&books).await.unwrap() {
            *balances.entry((merchant, provider)).or_default() +=
                amount.parse::<Decimal>().unwrap();
        }
        balances
    };
    let wanted = SOURCES.map(|(merchant, provider, _, net)| {
        ((merchant.to_owned(), provider.to_owned()), net.into())
    });
    settle(&db).await;
    assert_eq!(balances().await, BTreeMap::from(wanted.clone()));

    let again = format!(
        "inbox retry --including-done --consumer ledger --state done --json --inbox {}",
        db.url
    );
    assert!(folder.run(&again).json()[0]["changed"].as_u64() >= Some(16));
    settle(&db).await;
    assert_eq!(balances().await, BTreeMap::from(wanted));
    let unsigned = reqwest::Client::new()
        .post(format!("http://{address}"))
        .body("{}")
        .send()
        .await
        .unwrap();
    assert_eq!(unsigned.status(), 401);
}
