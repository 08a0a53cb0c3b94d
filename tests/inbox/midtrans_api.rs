//! The Midtrans client, against a stand-in that answers as Midtrans documents.

use serde_json::{Value, json};
use tower_webhook::delivery::{Environment, Payload};
use tower_webhook::inbox::Poller;
use tower_webhook::payments::{Attention, Expected};
use tower_webhook::providers::Setup;
use tower_webhook::providers::midtrans::PRESET;
use tower_webhook::providers::midtrans::api::Client;

use crate::shop::{NOTHING, Shop, TableApi};

const KEY: &str = "Mid-server-0123456789";
const PAID: [&str; 1] = ["order-77 charge 250000.00 IDR"];

fn transaction(id: &str, status: &str) -> Value {
    json!({
        "transaction_id": id, "order_id": "order-77", "status_code": "200", "gross_amount": "250000.00",
        "currency": "IDR", "transaction_status": status, "fraud_status": "accept",
    })
}

/// Midtrans refuses with HTTP 200.
fn refusal(code: &str) -> Value {
    json!({"status_code": code, "status_message": "It cannot be done."})
}

async fn open() -> (Shop, TableApi) {
    let api = TableApi::start("midtrans", (200, refusal("404"))).await;
    (
        Shop::open(
            PRESET,
            Client::production(KEY)
                .unwrap()
                .base_url(&api.server.url)
                .unwrap(),
        )
        .await,
        api,
    )
}

#[tokio::test]
async fn a_forged_success_moves_nothing() {
    let (shop, api) = open().await;
    api.knows("/v2/tx-1/status", transaction("tx-1", "pending"));
    api.knows("/v2/order-77/status", transaction("tx-1", "pending"));
    api.knows("/v2/tx-2/status", transaction("tx-9", "settlement"));
    for id in ["tx-1", "tx-2", "order-77", "unknown"] {
        shop.receive(transaction(id, "settlement")).await;
    }
    assert_eq!(shop.booked().await, NOTHING);
    assert_eq!(
        shop.attention().await,
        [&[Attention::Unconfirmed; 3][..], &[Attention::Overruled]].concat()
    );
    assert_eq!(
        api.calls_to("/v2/tx-1/status")[0].headers["authorization"],
        "Basic TWlkLXNlcnZlci0wMTIzNDU2Nzg5Og=="
    );
}

#[tokio::test]
async fn a_lost_notification_is_booked_once_also_after_a_denied_attempt() {
    let (shop, api) = open().await;
    api.knows("/v2/tx-1/status", transaction("tx-1", "deny"));
    api.knows("/v2/order-77/status", transaction("tx-2", "settlement"));
    shop.inbox
        .expect(Expected::charge(
            shop.scope(),
            "order-77",
            "250000 IDR".parse().unwrap(),
        ))
        .await
        .unwrap();
    shop.receive(transaction("tx-1", "deny")).await;
    assert_eq!(shop.booked().await, PAID);

    shop.receive(transaction("tx-2", "settlement")).await;
    assert_eq!(shop.booked().await, NOTHING);
    assert_eq!(shop.attention().await, []);
}

#[tokio::test]
async fn a_refund_is_booked_at_the_amount_that_the_api_gives() {
    let (shop, api) = open().await;
    let refunded = |amount: &str| {
        let mut body = transaction("tx-1", "partial_refund");
        (body["refund_amount"], body["refunds"]) = (
            amount.into(),
            json!([{"refund_chargeback_id": 202_603_020_000_000_001_u64, "refund_amount": amount}]),
        );
        body
    };
    api.knows("/v2/tx-1/status", refunded("40000.00"));
    shop.receive(refunded("90000.00")).await;
    assert_eq!(
        shop.booked().await,
        [PAID[0], "order-77 refund -40000.00 IDR"]
    );
}

#[tokio::test]
async fn a_refund_or_chargeback_that_is_taken_back_is_undone() {
    let mut refunded = transaction("tx-1", "partial_refund");
    (refunded["refund_amount"], refunded["refunds"]) = (
        "40000.00".into(),
        json!([{"refund_chargeback_id": 1, "refund_amount": "40000.00"}]),
    );
    for (given_back, kind, amount) in [
        (refunded, "refund", "40000.00"),
        (transaction("tx-1", "chargeback"), "chargeback", "250000.00"),
    ] {
        let (shop, api) = open().await;
        let mut booked = Vec::new();
        for body in [
            transaction("tx-1", "settlement"),
            given_back,
            transaction("tx-1", "settlement"),
        ] {
            api.knows("/v2/tx-1/status", body.clone());
            shop.receive(body).await;
            booked.extend(shop.booked().await);
        }
        assert_eq!(
            booked[1..],
            [
                format!("order-77 {kind} -{amount} IDR"),
                format!("order-77 {kind} {amount} IDR")
            ]
        );
        assert_eq!(shop.attention().await, [Attention::Overruled]);
    }
}

#[tokio::test]
async fn a_refusal_in_the_body_pauses_the_client_and_is_not_an_unknown_payment() {
    for (code, calls) in [("401", 1), ("429", 1), ("500", 2)] {
        let (shop, api) = open().await;
        for id in ["tx-1", "tx-2"] {
            api.knows(&format!("/v2/{id}/status"), refusal(code));
            shop.receive(transaction(id, "settlement")).await;
        }
        assert_eq!(shop.booked().await, NOTHING);
        assert_eq!(api.server.calls.len(), calls, "{code}");
    }
}

#[test]
fn a_test_key_is_the_sandboxs_and_no_key_is_shown() {
    let client = Client::production("SB-Mid-server-0123456789").unwrap();
    assert_eq!(client.scope().environment(), Environment::Sandbox);
    let shown = format!("{client:?}");
    assert!(
        shown.contains("api.sandbox.midtrans.com") && !shown.contains("0123456789"),
        "{shown}"
    );
    assert!(Client::production(" ").is_err());
}

#[test]
fn a_settlement_is_dated_in_jakarta() {
    let body = r#"{"transaction_status":"settlement","settlement_time":"2026-03-02 16:05:00"}"#;
    let reports = PRESET
        .payments(&Setup::new())
        .unwrap()
        .unwrap()
        .reports(&Payload::new(body))
        .unwrap();
    assert_eq!(
        reports[0].time().unwrap().to_string(),
        "2026-03-02T09:05:00Z"
    );
}
