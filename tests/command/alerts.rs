//! `inbox status`, and the alerts of `serve`.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::post;
use serde_json::Value;
use tower_webhook::providers::standard_webhooks;
use tower_webhook::{Delivery, WebhookLayer};

use crate::database::Db;
use crate::harness::Folder;
use crate::replica::{ADMIN, Answer, Replica, Sink, eventually, sources};
use crate::serve::KEY;
use crate::serve_config::{FILE, check};

on_both_databases!(two_replicas_and_a_restart_give_one_alert_and_its_end);

async fn two_replicas_and_a_restart_give_one_alert_and_its_end(db: Db) {
    let (ledger, alerts) = (
        Sink::start(Answer::Failure).await,
        Arc::<Mutex<Vec<String>>>::default(),
    );
    let seen = alerts.clone();
    let hear = async move |delivery: Delivery| {
        let alert: Value = serde_json::from_slice(delivery.body()).unwrap();
        seen.lock().unwrap().push(format!(
            "{} {}",
            alert["type"], alert["data"]["concerns"][0]["summary"]
        ));
    };
    let pager = Router::new()
        .route("/", post(hear))
        .route_layer(WebhookLayer::new(standard_webhooks::provider(KEY).unwrap()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let alert = format!(
        "[[alert]]\nurl = 'http://{}'\nkey_env = 'LEDGER_SECRET'\n",
        listener.local_addr().unwrap()
    );
    tokio::spawn(axum::serve(listener, pager).into_future());
    let file = [
        ADMIN,
        &sources(&["m1"]),
        &(ledger.table("ledger", &["m1"]) + "max_attempts = 1\n"),
        &alert,
    ];
    let (first, second) = (
        Replica::start(&db, &file).await,
        Replica::start(&db, &file).await,
    );
    first.inbox("status").ends(0, "All is well.");
    first
        .exposes("webhook_concerns{kind=\"dead_jobs\"} 0")
        .await;

    first.inbox("pause --consumer ledger").ends(0, "");
    first.provider.deliver("m1", 0..3).await;
    let id = first.inbox("status --json").ends(1, "").json()[0]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    first
        .inbox(&format!("mute {id} --by ada --reason moving"))
        .ends(0, "muted: Paused: consumer ledger");
    first.inbox("status").ends(0, "muted by ada: moving");
    first.inbox("resume --consumer ledger").ends(0, "");
    first
        .inbox(&format!("unmute {id}"))
        .ends(1, "it may have ended");

    let dead = || {
        alerts
            .lock()
            .unwrap()
            .iter()
            .filter(|alert| alert.contains("dead"))
            .cloned()
            .collect::<Vec<_>>()
    };
    eventually("the alert", async || !dead().is_empty()).await;
    second
        .exposes("webhook_concerns{kind=\"dead_jobs\"} 1")
        .await;
    first.lists("--state dead", 3).await;
    let status = first
        .inbox("status")
        .ends(1, "urgent: 3 jobs are dead: ledger")
        .out;
    let listing = status
        .lines()
        .find_map(|line| line.strip_prefix("  tower-webhook "))
        .unwrap();
    assert_eq!(
        first
            .run(&format!("{listing} --json"))
            .ends(0, "")
            .json()
            .len(),
        3
    );

    first.stop().await;
    let first = Replica::start(&db, &file).await;
    second.reload(&file).await;
    ledger.answer(Answer::Success);
    first
        .inbox("retry --consumer ledger --state dead")
        .ends(0, "");
    eventually("its end", async || dead().len() > 1).await;
    first
        .exposes("webhook_concerns{kind=\"dead_jobs\"} 0")
        .await;
    first.inbox("status").ends(0, "All is well.");
    let phases: Vec<_> = dead()
        .iter()
        .map(|alert| alert.split('"').nth(1).unwrap().to_owned())
        .collect();
    assert_eq!(phases, ["concern.began", "concern.ended"]);
}

#[test]
fn a_mistake_in_an_alert_names_its_key() {
    let folder = Folder::with_secret();
    let url = "url = 'http://127.0.0.1:9/a-secret-path'";
    for (table, code, words) in [
        (
            format!("[[alert]]\n{url}\nformat = 'slack'\n[alerting]\nremind_every = '1h'"),
            0,
            "alerts to http://127.0.0.1:9\n",
        ),
        (format!("[[alert]]\n{url}"), 2, "alert: it needs one key"),
        (
            format!("[[alert]]\n{url}\nformat = 'slack'\nkey_env = 'LEDGER_SECRET'"),
            2,
            "alert.key_env: Slack's format",
        ),
        (
            format!("[[alert]]\n{url}\nkey_file = 'secret'"),
            2,
            "alert.key_file: ",
        ),
        (
            "[[alert]]\nurl = 'slack'\nformat = 'slack'".to_owned(),
            2,
            "alert.url: the URL must be",
        ),
        (
            "[[alert]]\nformat = 'slack'".to_owned(),
            2,
            "alert: it needs either url or url_env",
        ),
        (
            "[alerting]\nremind_every = '1h'".to_owned(),
            2,
            "alerting: there is no [[alert]]",
        ),
    ] {
        let ran = check(&folder, format!("{FILE}\n{table}\n")).ends(code, words);
        assert!(!(ran.out + &ran.err).contains("a-secret-path"));
    }
}
