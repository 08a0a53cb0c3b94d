use std::collections::HashMap;

use axum::extract::Query;
use axum::routing::{get, post};
use axum::{Json, Router};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};
use tower_webhook::providers::afriex;

use crate::harness::*;
use crate::support::serve;

async fn stand_in() -> String {
    let list = async |headers: HeaderMap, Query(query): Query<HashMap<String, String>>| {
        if headers["x-api-key"] != "right-key" {
            return (StatusCode::UNAUTHORIZED, Json(json!({"code": "AUTHENTICATION_ERROR", "error": "Unauthorized"})));
        }
        let [page, limit] = ["page", "limit"].map(|name| query[name].parse::<usize>().unwrap());
        let sample: Value = serde_json::from_str(afriex::SANDBOX.samples()[0].body()).unwrap();
        let transaction = |number: usize| {
            let mut transaction = sample["data"].clone();
            transaction["transactionId"] = number.to_string().into();
            transaction
        };
        let data: Vec<_> = (0..150).skip(page * limit).take(limit).map(transaction).collect();
        (StatusCode::OK, Json(json!({"data": data, "page": page, "total": 150})))
    };
    let trigger = async |Json(asked): Json<Value>| {
        Json(json!({"data": {"queued": asked["entityId"] == "a1", "deliveryUrl": "https://shop.example.com/hooks"}}))
    };
    let app = Router::new().route("/api/v1/transaction", get(list)).route("/api/v1/webhooks/trigger", post(trigger));
    format!("--api-url http://{}", serve(app).await)
}

#[tokio::test(flavor = "multi_thread")]
async fn backfill_fills_the_inbox_once() {
    let (folder, api) = (Folder::new(), stand_in().await);
    let call =
        format!("backfill --provider afriex-sandbox --since 2026-03-01 --inbox sqlite://inbox.db --account shop {api}");
    let with_key = |key| finish(folder.command(&call).env("AFRIEX_API_KEY", key), "");

    folder.run(&call).ends(2, "AFRIEX_API_KEY");
    assert!(!with_key("wrong-key").ends(2, "AFRIEX_API_KEY").ends(2, "tables were made").err.contains("wrong-key"));
    assert_eq!(with_key("right-key").ends(0, "read 150 transactions, stored 150 new").err, "");
    with_key("right-key").ends(0, "stored 0 new");
    let mistyped = |more| finish(folder.command(&call.replace("shop", more)).env("AFRIEX_API_KEY", "right-key"), "");
    mistyped("shoq").ends(1, "account");
    mistyped("other --new-account").ends(0, "stored 150 new");
    let rows = folder
        .run("inbox list --inbox sqlite://inbox.db --provider afriex-sandbox --account shop --limit 999 --json")
        .json();
    assert!(rows.len() == 150 && rows.iter().all(|row| row["origin"] == "backfill"));
}

#[tokio::test(flavor = "multi_thread")]
async fn trigger_asks_the_sandbox() {
    let (folder, api) = (Folder::new(), stand_in().await);
    let run = |flags| {
        finish(
            folder.command(&format!("trigger --event TRANSACTION.UPDATED {api} {flags}")).env("AFRIEX_API_KEY", "k"),
            "",
        )
    };
    run("--provider afriex-sandbox --entity a1")
        .ends(0, "queued TRANSACTION.UPDATED for https://shop.example.com/hooks");
    run("--provider afriex-sandbox --entity a2").ends(1, "did not queue");
    run("--provider afriex --entity a1").ends(2, "--provider");
}
