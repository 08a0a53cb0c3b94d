//! `tower-webhook console`, and the console on the admin port of `serve`.

use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tower_webhook::providers::transfaar;
use tower_webhook::testing::Sender;

use crate::database::Db;
use crate::site::Site;

fn console(db: &Db, flags: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tower-webhook"));
    command
        .args(["console", "--inbox", &db.url])
        .args(flags)
        .env_remove("CONSOLE_PASSWORD")
        .env("SUDO_USER", "grace");
    command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    command
}

/// Gives the site, and the rest of the printed link.
async fn start(command: &mut Command) -> (Child, Site, String) {
    let mut child = command.spawn().unwrap();
    let link = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .next_line()
        .await
        .unwrap()
        .unwrap();
    let (origin, path) = link.split_at(link.rfind('/').unwrap());
    (child, Site::at(origin), path.to_owned())
}

#[tokio::test]
async fn on_loopback_it_prints_a_link_with_a_token() {
    let db = Db::sqlite();
    db.inbox().await.close().await;
    let (_child, site, link) = start(&mut console(
        &db,
        &["--bind", "127.0.0.1:0", "--read-only", "--print-link"],
    ))
    .await;
    site.get("/").await.is(401);
    site.get(&link).await.is(200).has(&["grace", "Read only"]);
    site.post(&format!("/consumers/pause{}", &link[1..]), "")
        .await
        .is(403);
}

#[tokio::test]
async fn another_address_needs_a_password() {
    let db = Db::sqlite();
    db.inbox().await.close().await;
    let refused = console(&db, &["--bind", "0.0.0.0:0"])
        .output()
        .await
        .unwrap();
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("needs a password"));

    let mut command = console(&db, &["--bind", "127.0.0.1:0", "--password-env", "WORD"]);
    let (_child, site, link) = start(command.env("WORD", "open sesame")).await;
    site.get(&link).await.is(401);
    site.signed_in("admin:open sesame").get(&link).await.is(200);
}

#[tokio::test]
async fn serve_has_it_on_the_admin_port_with_the_keys_of_the_latest_reload() {
    let ledger = Site::start(
        axum::Router::new().fallback(async || (http::StatusCode::BAD_REQUEST, "<b>no such order")),
    )
    .await;
    let folder = tempfile::tempdir().unwrap();
    let write = |name, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    let sender = Sender::new(transfaar::PRESET).unwrap();
    write("key", "the secret before it was rotated");
    write(
        "serve.toml",
        &format!(
            "listen = '127.0.0.1:0'\ninbox = 'sqlite://inbox.db'\nkeep_refused = true\n\
             [admin]\nlisten = '127.0.0.1:0'\npassword_env = 'WORD'\n\
             [[source]]\npath = '/hooks'\nprovider = 'transfaar'\nkey_file = 'key'\n\
             [[destination]]\nname = 'ledger'\nurl = '{}'\nkey_env = 'LEDGER'",
            ledger.origin
        ),
    );
    let mut serve = Command::new(env!("CARGO_BIN_EXE_tower-webhook"));
    serve
        .args(["serve", "--config", "serve.toml"])
        .current_dir(folder.path())
        .env_remove("RUST_LOG");
    serve
        .env("WORD", "open sesame")
        .env("LEDGER", format!("whsec_{}", "AbCd".repeat(8)));
    let mut child = serve
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
    let mut after = async |words: &str| loop {
        if let Some((_, rest)) = log.next_line().await.unwrap().unwrap().split_once(words) {
            return rest.to_owned();
        }
    };
    let (public, admin) = (
        Site::at(after("listening on ").await),
        Site::at(after("admin listening on ").await),
    );

    let signed = sender.event("transaction").sign("/hooks").unwrap();
    let signature = signed.headers()["x-transfaar-signature"].to_str().unwrap();
    public
        .with("x-transfaar-signature", signature)
        .post("/hooks", str::from_utf8(signed.body()).unwrap())
        .await
        .is(401);
    public.get("/events").await.is(404);
    admin.get("/events").await.is(401);
    write("key", sender.key().unwrap().verifying_key());
    let hang_up = format!("kill -s HUP {}", child.id().unwrap());
    assert!(
        Command::new("sh")
            .args(["-c", &hang_up])
            .status()
            .await
            .unwrap()
            .success()
    );
    after("reloaded").await;

    let site = admin.signed_in("admin:open sesame");
    let reverify = site
        .get("/refusals")
        .await
        .values("method=\"post\" action=\"")
        .remove(0);
    site.submit(&reverify, "")
        .await
        .has(&["Recovered 1 event."]);
    let answered = async {
        while !site.get("/events/1").await.text.contains("Answered 400") {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(40), answered)
        .await
        .unwrap();
    site.get("/events/1").await.has(&["&lt;b&gt;no such order"]);

    for _ in 0..10 {
        admin
            .signed_in("admin:a guess")
            .get("/events")
            .await
            .is(401);
    }
    site.get("/").await.is(429);
    admin.get("/health").await.is(200);
}
