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
            return (
                StatusCode::UNAUTHORIZED,
                Json(json!({"code": "AUTHENTICATION_ERROR", "error": "Unauthorized"})),
            );
        }
        let [page, limit] = ["page", "limit"].map(|name| query[name].parse::<usize>().unwrap());
        let sample: Value = serde_json::from_str(afriex::SANDBOX.samples()[0].body()).unwrap();
        let transaction = |number: usize| {
            let mut transaction = sample["data"].clone();
            transaction["transactionId"] = number.to_string().into();
            transaction
        };
        let data: Vec<_> = (0..150)
            .skip(page * limit)
            .take(limit)
            .map(transaction)
            .collect();
        (
            StatusCode::OK,
            Json(json!({"data": data, "page": page, "total": 150})),
        )
    };
    let trigger = async |Json(asked): Json<Value>| {
        Json(
            json!({"data": {"queued": asked["entityId"] == "a1", "deliveryUrl": "https://shop.example.com/hooks/0123456789abcdef0123"}}),
        )
    };
    let charges = async |headers: HeaderMap| {
        if !headers["authorization"].as_bytes().ends_with(b"right-key") {
            return (
                StatusCode::UNAUTHORIZED,
                Json(json!({"status": false, "message": "Invalid key"})),
            );
        }
        let charge = json!({"id": 1, "status": "success", "reference": "r", "amount": 100, "currency": "NGN"});
        (
            StatusCode::OK,
            Json(json!({"data": [charge], "meta": {"total": 1}})),
        )
    };
    let deposit = json!({"id": "t", "type": "DEPOSIT", "status": "COMPLETED"});
    let app = Router::new()
        .route("/transaction", get(charges))
        .route(
            "/transfer",
            get(Json(json!({"data": [], "meta": {"total": 0}}))),
        )
        .route(
            "/refund",
            get(Json(json!({"data": [], "meta": {"total": 0}}))),
        )
        .route(
            "/dispute",
            get(Json(json!({"data": [], "meta": {"total": 0}}))),
        )
        .route(
            "/api/v1/client/transactions/v2",
            get(Json(json!({"data": [deposit], "total": 1}))),
        )
        .route("/api/v1/transaction", get(list))
        .route("/api/v1/webhooks/trigger", post(trigger));
    format!("--api-url http://{}", serve(app).await)
}

#[tokio::test(flavor = "multi_thread")]
async fn backfill_makes_an_inbox_and_never_migrates_one() {
    let (folder, api) = (Folder::new(), stand_in().await);
    folder.write("old.db", include_bytes!("../inbox/fixtures/0.2.sqlite"));
    folder.write("empty.db", "");
    let backfill = |file| {
        let call = format!(
            "backfill --provider afriex-sandbox --since 2026-03-01 --new-account --inbox sqlite://{file} {api}"
        );
        finish(folder.command(&call).env("AFRIEX_API_KEY", "right-key"), "")
    };
    backfill("old.db").ends(2, "inbox migrate");
    folder
        .run("inbox stats --inbox sqlite://old.db")
        .ends(2, "inbox migrate");
    backfill("empty.db").ends(0, "stored 150 new");
}

#[tokio::test(flavor = "multi_thread")]
async fn backfill_fills_the_inbox_once() {
    let (folder, api) = (Folder::new(), stand_in().await);
    let call = format!(
        "backfill --provider afriex-sandbox --since 2026-03-01 --inbox sqlite://inbox.db --account shop {api}"
    );
    let with_key = |key| finish(folder.command(&call).env("AFRIEX_API_KEY", key), "");

    folder.run(&call).ends(2, "AFRIEX_API_KEY");
    assert!(
        !with_key("wrong-key")
            .ends(2, "AFRIEX_API_KEY")
            .ends(2, "tables were made")
            .err
            .contains("wrong-key")
    );
    assert_eq!(
        with_key("right-key")
            .ends(0, "read 150 transactions, stored 150 new")
            .err,
        ""
    );
    with_key("right-key").ends(0, "stored 0 new");
    let mistyped = |more| {
        finish(
            folder
                .command(&call.replace("shop", more))
                .env("AFRIEX_API_KEY", "right-key"),
            "",
        )
    };
    mistyped("shoq").ends(1, "account");
    mistyped("other --new-account").ends(0, "stored 150 new");
    let rows = folder
        .run("inbox list --inbox sqlite://inbox.db --provider afriex-sandbox --account shop --limit 999 --json")
        .json();
    assert!(rows.len() == 150 && rows.iter().all(|row| row["origin"] == "backfill"));
}

#[tokio::test(flavor = "multi_thread")]
async fn backfill_calls_paystack_and_transfaar_with_their_own_credentials() {
    let (folder, api) = (Folder::new(), stand_in().await);
    let run = |flags: &str, variables: &[(&str, &str)]| {
        let mut command = folder.command(&format!(
            "backfill --since 2026-03-01 --inbox sqlite://inbox.db {flags}"
        ));
        finish(command.envs(variables.iter().copied()), "")
    };
    let paystack = format!("--provider paystack --sandbox {api}");
    run(&paystack, &[("AFRIEX_API_KEY", "right-key")]).ends(2, "PAYSTACK_SECRET_KEY");
    run(&paystack, &[("PAYSTACK_SECRET_KEY", "wrong-key")]).ends(2, "PAYSTACK_SECRET_KEY");
    run(&paystack, &[("PAYSTACK_SECRET_KEY", "right-key")])
        .ends(0, "read 1 transactions, stored 1 new");

    let credentials = [
        ("TRANSFAAR_API_KEY", "key"),
        ("TRANSFAAR_API_SECRET", "secret"),
    ];
    let transfaar = format!("--provider transfaar {api}");
    run(&transfaar, &credentials[..1]).ends(2, "TRANSFAAR_API_SECRET");
    run("--provider transfaar", &credentials).ends(2, "--api-url");
    run(&transfaar, &credentials).ends(0, "stored 1 new");

    for (provider, environment) in [("paystack", "sandbox"), ("transfaar", "production")] {
        let rows = folder
            .run(&format!(
                "inbox list --inbox sqlite://inbox.db --provider {provider} --json"
            ))
            .json();
        assert_eq!(
            (rows.len(), &rows[0]["environment"]),
            (1, &json!(environment))
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn trigger_asks_the_sandbox() {
    let (folder, api) = (Folder::new(), stand_in().await);
    let run = |flags| {
        finish(
            folder
                .command(&format!(
                    "trigger --event TRANSACTION.UPDATED {api} {flags}"
                ))
                .env("AFRIEX_API_KEY", "k"),
            "",
        )
    };
    run("--provider afriex-sandbox --entity a1").ends(
        0,
        "queued TRANSACTION.UPDATED for https://shop.example.com/hooks/…\n",
    );
    run("--provider afriex-sandbox --entity a2").ends(1, "did not queue");
    run("--provider afriex --entity a1").ends(2, "--provider");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backfill_with_a_test_key_stores_the_sandboxs_events() {
    let (folder, api) = (Folder::new(), stand_in().await);
    let mut command = folder.command(&format!(
        "backfill --provider paystack --since 1h --inbox sqlite://inbox.db {api}"
    ));
    let ran =
        finish(command.env("PAYSTACK_SECRET_KEY", "sk_test_right-key"), "").ends(0, "stored 1 new");
    assert_eq!(
        folder
            .run("inbox list --inbox sqlite://inbox.db --json")
            .json()[0]["environment"],
        "sandbox"
    );
    ran.ends(0, "as the sandbox's");
}
