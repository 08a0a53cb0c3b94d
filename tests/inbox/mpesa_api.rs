//! The M-Pesa client, against a stand-in that answers as Daraja documents.

use std::time::Duration;

use axum::response::Response;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use tower_webhook::delivery::Scope;
use tower_webhook::payments::{Attention, Expected};
use tower_webhook::providers::mpesa::PRESET;
use tower_webhook::providers::mpesa::api::{Client, ShortCode};

use crate::shop::Shop;
use crate::stand_in::{StandIn, reply, stand_in};
use crate::support::Log;

const PASSKEY: &str = "0123456789abcdef";

fn callback(request: &str, shillings: u32) -> Value {
    let receipt = json!({"Name": "MpesaReceiptNumber", "Value": format!("R-{request}")});
    let metadata = json!({"Item": [{"Name": "Amount", "Value": shillings}, receipt]});
    json!({"Body": {"stkCallback": {"CheckoutRequestID": request, "ResultCode": 0, "CallbackMetadata": metadata}}})
}

fn confirmation(request: &str) -> Value {
    json!({"TransID": format!("R-{request}"), "TransAmount": "250", "BillRefNumber": "order-77"})
}

fn result(request: &str, code: &str) -> Response {
    reply(
        200,
        json!({"ResponseCode": "0", "CheckoutRequestID": request, "ResultCode": code, "ResultDesc": "Words"}),
    )
}

fn refused(status: u16, code: &str, message: &str) -> Response {
    reply(
        status,
        json!({"requestId": "1-1", "errorCode": code, "errorMessage": message}),
    )
}

fn short_code() -> ShortCode {
    ShortCode::new("600000", PASSKEY).unwrap()
}

/// `answer` gets a query's `CheckoutRequestID`, and how many queries came before it.
async fn open(short_code: ShortCode, answer: fn(&str, usize) -> Response) -> (StandIn, Shop) {
    let queries = Log::new();
    let api = stand_in(move |call| {
        let authorization = call.headers["authorization"].to_str().unwrap();
        if call.path == "/oauth/v1/generate" {
            assert_eq!(
                (&*call.query["grant_type"], authorization),
                ("client_credentials", "Basic a2V5OnNlY3JldA==")
            );
            return reply(200, json!({"access_token": "token", "expires_in": "3599"}));
        }
        assert_eq!(
            (call.method.as_str(), &*call.path, authorization),
            ("POST", "/mpesa/stkpushquery/v1/query", "Bearer token")
        );
        let body: Value = serde_json::from_slice(&call.body).unwrap();
        let time = body["Timestamp"]
            .as_str()
            .filter(|time| time.len() == 14)
            .unwrap();
        assert_eq!(body["BusinessShortCode"], "600000");
        assert_eq!(
            body["Password"],
            STANDARD.encode(format!("600000{PASSKEY}{time}"))
        );
        queries.push(());
        answer(
            body["CheckoutRequestID"].as_str().unwrap(),
            queries.len() - 1,
        )
    })
    .await;
    let client = Client::production("key", "secret", short_code)
        .unwrap()
        .base_url(&api.url)
        .unwrap();
    assert!(!format!("{client:?} {:?}", client.api()).contains(PASSKEY));
    let shop = Shop::open(PRESET, client.max_wait(Duration::ZERO)).await;
    (api, shop)
}

async fn expect(shop: &Shop, request: &str) {
    shop.inbox
        .expect(Expected::charge_with_id(
            Scope::new("mpesa"),
            request,
            "250 KES".parse().unwrap(),
        ))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_forged_success_moves_nothing() {
    let (_api, shop) = open(short_code(), |request, _| match request {
        "paid" => result(request, "0"),
        "cancelled" => result(request, "1032"),
        "another" => result("paid", "0"),
        _ => refused(400, "400.002.02", "Bad Request - Invalid CheckoutRequestID"),
    })
    .await;
    for request in ["paid", "cancelled", "another", "unknown"] {
        shop.receive(callback(request, 250)).await;
    }
    assert_eq!(shop.booked_after_asking().await, ["charge 250.00 KES"]);
    assert_eq!(
        shop.attention().await,
        [
            Attention::Unconfirmed,
            Attention::Unconfirmed,
            Attention::Overruled
        ]
    );
}

#[tokio::test]
async fn the_smaller_of_the_callbacks_amount_and_the_expected_one_counts() {
    let (_api, shop) = open(short_code(), |request, _| result(request, "0")).await;
    for (request, shillings) in [("inflated", 9000), ("short", 100)] {
        expect(&shop, request).await;
        shop.receive(callback(request, shillings)).await;
    }
    assert_eq!(
        shop.booked_after_asking().await,
        ["charge 100.00 KES", "charge 250.00 KES"]
    );
    assert_eq!(shop.attention().await, [Attention::Overruled]);
}

#[tokio::test]
async fn a_prompt_that_is_still_open_has_not_failed_and_a_lost_callback_is_booked_once() {
    let (_api, shop) = open(
        short_code().without_c2b(),
        |request, earlier| match earlier {
            0 => refused(500, "500.001.1001", "The transaction is being processed"),
            1 => result(request, "4999"),
            2 => result(request, "a new code"),
            3 => refused(404, "404.001.03", "Invalid Access Token"),
            _ => result(request, "0"),
        },
    )
    .await;
    expect(&shop, "ws_CO_1").await;
    for _ in 0..3 {
        assert_eq!(
            (shop.booked_after_asking().await, shop.attention().await),
            (vec![], vec![])
        );
    }
    assert_eq!(shop.booked_after_asking().await, ["charge 250.00 KES"]);
    shop.receive(callback("ws_CO_1", 250)).await;
    assert_eq!(
        (
            shop.booked_after_asking().await,
            shop.payments().await.len(),
            shop.attention().await
        ),
        (vec![], 1, vec![])
    );
    assert_eq!(shop.events(), ["stk_callback"]);
}

#[tokio::test]
async fn a_lost_callback_is_not_booked_beside_its_confirmation() {
    let (_api, shop) = open(short_code(), |request, _| result(request, "0")).await;
    expect(&shop, "ws_CO_1").await;
    shop.receive(confirmation("ws_CO_1")).await;
    assert_eq!(shop.booked_after_asking().await, ["charge 250.00 KES"]);
    assert_eq!(shop.attention().await, [Attention::NoAmount]);
    shop.receive(callback("ws_CO_1", 250)).await;
    assert_eq!(
        (
            shop.booked_after_asking().await,
            shop.payments().await.len(),
            shop.attention().await
        ),
        (vec![], 1, vec![])
    );
}

#[tokio::test]
async fn a_confirmation_waits_for_no_query_and_a_pending_answer_does_not_undo_it() {
    let (api, shop) = open(short_code(), |request, _| result(request, "4999")).await;
    shop.receive(confirmation("ws_CO_1")).await;
    assert_eq!(
        (shop.booked_after_asking().await, api.calls.len()),
        (vec!["charge 250.00 KES".to_owned()], 0)
    );
    shop.receive(callback("ws_CO_1", 250)).await;
    assert_eq!(
        (shop.booked_after_asking().await, api.calls.len()),
        (vec![], 2)
    );
}

#[tokio::test]
async fn a_wrong_passkey_is_a_refused_key_and_not_an_open_prompt() {
    let (api, shop) = open(short_code(), |_, _| {
        refused(500, "500.001.1001", "Wrong credentials")
    })
    .await;
    shop.receive(callback("ws_CO_1", 250)).await;
    shop.receive(callback("ws_CO_2", 250)).await;
    assert_eq!(shop.booked_after_asking().await, [""; 0]);
    // The token is renewed once, and then the client pauses.
    assert_eq!(
        (api.calls.len(), shop.attention().await),
        (4, vec![Attention::Unconfirmed; 2])
    );
}
