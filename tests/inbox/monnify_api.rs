//! The Monnify client, against a stand-in that answers as Monnify's SDK shows.

use std::time::Duration;

use axum::response::Response;
use serde_json::{Value, json};
use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::inbox::{Filter, Poller};
use tower_webhook::payments::{Attention, Expected};
use tower_webhook::providers::monnify::{PRESET, api::Client};

use crate::shop::Shop;
use crate::stand_in::{Call, StandIn, march, reply, stand_in};

const LOGIN: &str = "/api/v1/auth/login";

fn transaction(number: u32, status: &str, paid: &str) -> Value {
    json!({
        "transactionReference": format!("MNFY|01|{number}"), "paymentReference": format!("order-{number}"),
        "amountPaid": paid, "totalPayable": "2500.10", "settlementAmount": null, "paymentStatus": status,
        "currency": "NGN",
    })
}

fn paid(number: u32) -> Value {
    transaction(number, "PAID", "2500.10")
}

fn disbursement(number: u32, status: &str) -> Value {
    json!({
        "transactionReference": format!("MFDS{number}"), "reference": format!("payout-{number}"), "amount": 700,
        "currency": "NGN", "status": status,
    })
}

fn refund(number: u32, of: u32, status: &str, created_on: &str) -> Value {
    json!({
        "refundReference": format!("refund-{number}"), "transactionReference": format!("MNFY|01|{of}"),
        "refundAmount": 500, "refundStatus": status, "createdOn": created_on,
    })
}

fn event(name: &str, data: Value) -> Value {
    json!({"eventType": name, "eventData": data})
}

fn found(body: Value) -> Response {
    reply(
        200,
        json!({"requestSuccessful": true, "responseCode": "0", "responseBody": body}),
    )
}

fn refused(status: u16, code: &str, message: &str) -> Response {
    reply(
        status,
        json!({"requestSuccessful": false, "responseCode": code, "responseMessage": message}),
    )
}

/// The search names the currency otherwise, and has the amount that was asked for.
fn searched(mut item: Value) -> Value {
    item["currencyCode"] = item.as_object_mut().unwrap().remove("currency").unwrap();
    item["amount"] = 2400.into();
    item
}

fn answer(records: &Value, call: &Call) -> Response {
    if call.path == LOGIN {
        assert_eq!(
            (
                call.method.as_str(),
                call.headers["authorization"].to_str().unwrap()
            ),
            ("POST", "Basic a2V5OnNlY3JldA==")
        );
        return found(json!({"accessToken": "token", "expiresIn": 3599}));
    }
    assert_eq!(
        (
            call.method.as_str(),
            call.headers["authorization"].to_str().unwrap()
        ),
        ("GET", "Bearer token")
    );
    let all = |name: &str| records[name].as_array().cloned().unwrap_or_default();
    let one = |name| {
        all(name)
            .into_iter()
            .find(|item| call.query.iter().all(|(name, value)| item[name] == **value))
    };
    // Gives two to a page, whatever is asked for.
    let page = |items: Vec<Value>, name: &str| {
        let content = items
            .chunks(2)
            .nth(call.query[name].parse().unwrap())
            .unwrap_or_default();
        found(json!({"content": content, "totalElements": items.len()}))
    };
    match call.path.as_str() {
        "/api/v2/merchant/transactions/query" => one("transactions")
            .map_or_else(|| refused(404, "99", "Could not find transaction"), found),
        "/api/v2/disbursements/single/summary" => {
            one("disbursements").map_or_else(|| refused(400, "D02", "No"), found)
        }
        "/api/v1/transactions/search" => page(
            all("transactions").into_iter().map(searched).collect(),
            "page",
        ),
        "/api/v2/disbursements/search-transactions" => page(all("disbursements"), "pageNo"),
        "/api/v1/refunds" => page(all("refunds"), "page"),
        path => {
            let id = path.strip_prefix("/api/v1/refunds/").unwrap();
            let refund = all("refunds")
                .into_iter()
                .find(|refund| refund["refundReference"] == id);
            refund.map_or_else(|| refused(400, "R7", "No"), found)
        }
    }
}

fn client(api: &StandIn) -> Client {
    Client::production("key", "secret")
        .unwrap()
        .base_url(&api.url)
        .unwrap()
        .max_wait(Duration::ZERO)
}

async fn open(records: Value) -> (StandIn, Shop) {
    let api = stand_in(move |call| answer(&records, call)).await;
    let shop = Shop::open(PRESET, client(&api)).await;
    (api, shop)
}

#[tokio::test]
async fn a_success_that_nobody_signed_moves_only_what_the_api_confirms() {
    let (_api, shop) = open(json!({
        "transactions": [paid(1), transaction(2, "EXPIRED", "0.00")], "disbursements": [disbursement(1, "FAILED")],
    }))
    .await;
    let unsigned = tower_webhook::Provider::insecure_unsigned("monnify", ["127.0.0.1"]).unwrap();
    let server = crate::support::Server::storing(&shop.inbox, unsigned).await;
    let mut bodies =
        Vec::from_iter((1..=3).map(|number| event("SUCCESSFUL_TRANSACTION", paid(number))));
    bodies.extend(
        [1, 2].map(|number| event("SUCCESSFUL_DISBURSEMENT", disbursement(number, "SUCCESS"))),
    );
    bodies.push(event("SUCCESSFUL_REFUND", refund(1, 1, "COMPLETED", "")));
    assert_eq!(
        server
            .send_together(bodies.iter().map(Value::to_string))
            .await,
        [200; 6]
    );
    assert_eq!(shop.booked_after_asking().await, ["charge 2500.10 NGN"]);
    assert_eq!(
        shop.attention().await,
        [&[Attention::Unconfirmed; 3][..], &[Attention::Overruled; 2]].concat()
    );
}

#[tokio::test]
async fn a_payment_that_is_polled_webhooked_and_backfilled_is_booked_once() {
    let (api, shop) = open(json!({
        "transactions": [paid(1), paid(2), transaction(3, "PENDING", "0.00")],
        "disbursements": [disbursement(1, "SUCCESS")],
    }))
    .await;
    let (scope, naira) = (|| Scope::new("monnify"), "2500.10 NGN".parse().unwrap());
    for expected in [
        Expected::charge(scope(), "order-1", naira),
        Expected::charge_with_id(scope(), "MNFY|01|2", naira),
        Expected::charge(scope(), "order-3", naira),
        Expected::payout(scope(), "payout-1", "700 NGN".parse().unwrap()),
    ] {
        shop.inbox.expect(expected).await.unwrap();
    }
    assert_eq!(
        shop.booked_after_asking().await,
        [
            "charge 2500.10 NGN",
            "charge 2500.10 NGN",
            "payout -700.00 NGN"
        ]
    );
    let [watch] = &shop.inbox.watches(&Filter::new(), 9).await.unwrap()[..] else {
        panic!()
    };
    assert_eq!(watch.subject().id(), "order-3");
    assert_eq!(
        api.calls
            .get()
            .iter()
            .filter(|call| call.path == LOGIN)
            .count(),
        1
    );

    shop.receive(event("SUCCESSFUL_TRANSACTION", paid(1))).await;
    shop.receive(event("SUCCESSFUL_DISBURSEMENT", disbursement(1, "SUCCESS")))
        .await;
    client(&api)
        .wallet("0000000001")
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    assert_eq!(
        (
            shop.booked_after_asking().await,
            shop.payments().await.len(),
            shop.attention().await
        ),
        (vec![], 4, vec![])
    );
    assert_eq!(
        shop.events(),
        [
            "SUCCESSFUL_DISBURSEMENT",
            "SUCCESSFUL_TRANSACTION",
            "SUCCESSFUL_TRANSACTION"
        ]
    );
}

#[tokio::test]
async fn an_unknown_charge_and_a_conflict_are_settled_by_the_api() {
    let (_api, shop) = open(json!({
        "transactions": [paid(1), transaction(2, "PARTIALLY_PAID", "1000.00"), transaction(3, "REVERSED", "2500.10")],
        "refunds": [refund(1, 1, "COMPLETED", ""), refund(2, 2, "COMPLETED", ""), refund(3, 3, "COMPLETED", "")],
        "disbursements": [disbursement(1, "SUCCESS")],
    }))
    .await;
    for number in 1..=3 {
        shop.receive(event(
            "SUCCESSFUL_REFUND",
            refund(number, number, "COMPLETED", ""),
        ))
        .await;
    }
    shop.receive(event("FAILED_REFUND", refund(1, 1, "FAILED", "")))
        .await;
    shop.receive(event("FAILED_DISBURSEMENT", disbursement(1, "FAILED")))
        .await;
    shop.receive(event("SUCCESSFUL_DISBURSEMENT", disbursement(1, "SUCCESS")))
        .await;
    let refunded = "refund -500.00 NGN";
    assert_eq!(
        shop.booked_after_asking().await,
        [
            "charge 1000.00 NGN",
            "charge 2500.10 NGN",
            "payout -700.00 NGN",
            refunded,
            refunded
        ]
    );
    assert_eq!(
        shop.attention().await,
        [Attention::UnknownStatus, Attention::UnknownCharge]
    );
}

#[tokio::test]
async fn a_backfill_books_what_was_paid_and_never_what_was_asked_for() {
    let mut without_amount = paid(4);
    without_amount.as_object_mut().unwrap().remove("amountPaid");
    let (api, shop) = open(json!({
        "transactions": [paid(1), transaction(2, "OVERPAID", "3000.00"), transaction(3, "FAILED", "0"), without_amount],
        "disbursements": [disbursement(1, "SUCCESS"), disbursement(2, "PENDING"), disbursement(3, "REVERSED")],
        "refunds": [
            refund(4, 1, "COMPLETED", "31/03/2026 01:00:01 AM"), refund(3, 1, "PENDING", "2026-03-05T10:00:00.000+0000"),
            refund(2, 1, "COMPLETED", "02/03/2026 03:35:22 PM"), refund(1, 1, "COMPLETED", "01/03/2026 12:59:59 AM"),
        ],
    }))
    .await;
    shop.receive(event("SUCCESSFUL_TRANSACTION", paid(4))).await;
    assert_eq!(shop.booked_after_asking().await, ["charge 2500.10 NGN"]);
    client(&api)
        .wallet("0000000001")
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    let booked = [
        "charge 2500.10 NGN",
        "charge 3000.00 NGN",
        "payout -700.00 NGN",
        "refund -500.00 NGN",
    ];
    assert_eq!(
        (shop.booked_after_asking().await, shop.attention().await),
        (booked.map(String::from).into(), vec![])
    );

    let calls = api.calls.get();
    let query = |end: &str, names: [&str; 3]| {
        let call = calls.iter().find(|call| call.path.ends_with(end)).unwrap();
        names.map(|name| call.query[name].as_str())
    };
    let (from, to) = ("1772323200000", "1774915200500");
    assert_eq!(query("/search", ["from", "to", "page"]), [from, to, "0"]);
    assert_eq!(
        query(
            "-transactions",
            ["startDate", "endDate", "sourceAccountNumber"]
        ),
        [from, to, "0000000001"]
    );
}

#[tokio::test]
async fn an_expired_token_is_renewed_and_only_an_unknown_payment_is_no_error() {
    let api = stand_in(
        |call| match call.query.get("paymentReference").map(String::as_str) {
            None => {
                found(json!({"accessToken": format!("token-{}", call.number), "expiresIn": 3599}))
            }
            _ if call.headers["authorization"] == "Bearer token-0" => {
                reply(401, json!({"error": "invalid_token"}))
            }
            Some("unknown") => refused(200, "99", "Transaction not found"),
            Some("failing") => refused(200, "99", "Try again"),
            Some("failing-inside") => refused(500, "99", "Service not found"),
            _ => found(paid(1)),
        },
    )
    .await;
    let client = client(&api);
    assert!(
        client
            .poll(&client.watch("order-1"))
            .await
            .unwrap()
            .is_some()
    );
    assert!(
        client
            .poll(&client.watch("unknown"))
            .await
            .unwrap()
            .is_none()
    );
    for reference in ["failing", "failing-inside", "another-order"] {
        client.poll(&client.watch(reference)).await.unwrap_err();
    }

    let of_test = Client::production("MK_TEST_01", "secret")
        .unwrap()
        .account("m1")
        .wallet("1");
    assert_eq!(
        of_test.scope(),
        Scope::new("monnify")
            .with_environment(Environment::Sandbox)
            .with_account("m1")
    );
    assert!(
        format!("{of_test:?}").contains("sandbox.monnify.com")
            && !format!("{of_test:?}").contains("secret")
    );
    assert!(Client::production("key", "").is_err());
}
