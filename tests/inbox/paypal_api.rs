//! The PayPal client, against a stand-in that answers as PayPal's specification says.

use jiff::SignedDuration;
use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::inbox::Origin;
use tower_webhook::payments::{Attention, Expected};
use tower_webhook::providers::paypal::PRODUCTION;
use tower_webhook::providers::paypal::api::Client;

use crate::shop::{NOTHING, Shop, TableApi};
use crate::support::{Log, noting};

const TOKEN: &str = "/v1/oauth2/token";
const EVENTS: &str = "/v1/notifications/webhooks-events";
const CAPTURE: &str = "/v2/payments/captures/CA1";
const PAID: [&str; 1] = ["order-77 charge 100.00 USD"];

fn usd(value: &str) -> Value {
    json!({"currency_code": "USD", "value": value})
}

fn capture(id: &str, status: &str) -> Value {
    json!({
        "id": id, "status": status, "amount": usd("100.00"), "custom_id": "order-77",
        "payee": {"merchant_id": "MERCHANT23456"},
        "supplementary_data": {"related_ids": {"order_id": "OR1"}}, "update_time": "2026-03-02T09:15:04Z",
    })
}

fn refund(id: &str, capture: &str, value: &str) -> Value {
    let up = json!({"rel": "up", "href": format!("https://api.paypal.com/v2/payments/captures/{capture}")});
    json!({"id": id, "status": "COMPLETED", "amount": usd(value), "links": [up]})
}

fn event(number: u8, name: &str, kind: &str, resource: Value) -> Value {
    json!({"id": format!("WH-{number}"), "event_type": name, "resource_type": kind, "resource": resource})
}

fn completed(number: u8, id: &str) -> Value {
    event(
        number,
        "PAYMENT.CAPTURE.COMPLETED",
        "capture",
        capture(id, "COMPLETED"),
    )
}

fn refusal(name: &str, message: &str) -> Value {
    json!({"name": name, "message": message, "debug_id": "0a1b2c"})
}

fn forbidden() -> Value {
    refusal(
        "NOT_AUTHORIZED",
        "Authorization failed due to insufficient permissions.",
    )
}

fn client(api: &TableApi) -> Client {
    Client::production("app", "s3cret", "MERCHANT23456")
        .unwrap()
        .base_url(&api.server.url)
        .unwrap()
}

async fn open() -> (Shop, TableApi) {
    let unknown = refusal(
        "RESOURCE_NOT_FOUND",
        "The specified resource does not exist.",
    );
    let api = TableApi::start("paypal", (404, unknown)).await;
    api.knows(
        TOKEN,
        json!({"access_token": "t1", "token_type": "Bearer", "expires_in": 32_400}),
    );
    (Shop::open(PRODUCTION, client(&api)).await, api)
}

#[tokio::test]
async fn a_forged_success_moves_nothing_and_one_token_serves_every_call() {
    let (shop, api) = open().await;
    api.knows(CAPTURE, capture("CA1", "DECLINED"));
    api.knows("/v2/payments/captures/CA2", capture("CA9", "COMPLETED"));
    api.answers("/v2/payments/captures/CA3", 403, forbidden());
    for (number, id) in (1..).zip(["CA1", "CA2", "CA3", "CA4", "../CA5"]) {
        shop.receive(completed(number, id)).await;
    }
    assert_eq!(shop.booked().await, NOTHING);
    assert_eq!(
        shop.attention().await,
        [&[Attention::Unconfirmed; 4][..], &[Attention::Overruled]].concat()
    );

    let [login] = &api.calls_to(TOKEN)[..] else {
        panic!()
    };
    assert_eq!(login.headers["authorization"], "Basic YXBwOnMzY3JldA==");
    assert_eq!(login.body, "grant_type=client_credentials");
    assert_eq!(
        api.calls_to(CAPTURE)[0].headers["authorization"],
        "Bearer t1"
    );
    assert!(
        api.server
            .calls
            .get()
            .iter()
            .all(|call| !call.path.contains("CA5"))
    );
    assert!(
        !format!("{:?}", client(&api)).contains("s3cret")
            && Client::sandbox("app", " ", "MERCHANT23456").is_err()
    );
}

#[tokio::test]
async fn refunds_are_found_through_the_order_and_another_captures_do_not_count() {
    let (shop, api) = open().await;
    let payments =
        json!({"refunds": [refund("RE1", "CA1", "20.00"), refund("RE2", "CA2", "7.00")]});
    api.knows(CAPTURE, capture("CA1", "PARTIALLY_REFUNDED"));
    api.knows(
        "/v2/checkout/orders/OR1",
        json!({"id": "OR1", "purchase_units": [{"payments": payments}]}),
    );
    api.knows("/v2/payments/refunds/RE3", refund("RE3", "CA1", "5.00"));
    api.knows("/v2/payments/refunds/RE4", refund("RE4", "CA2", "9.00"));
    api.answers("/v1/customer/disputes", 403, forbidden());
    shop.receive(event(
        1,
        "PAYMENT.CAPTURE.REFUNDED",
        "refund",
        refund("RE3", "CA1", "5.00"),
    ))
    .await;
    shop.receive(event(
        2,
        "PAYMENT.CAPTURE.REFUNDED",
        "refund",
        refund("RE4", "CA1", "9.00"),
    ))
    .await;
    assert_eq!(shop.booked().await, [PAID[0], "order-77 refund -25.00 USD"]);
    assert_eq!(shop.attention().await, [Attention::Unconfirmed]);
}

#[tokio::test]
async fn a_reversal_whose_disputes_webhooks_were_lost_is_one_chargeback() {
    let (shop, api) = open().await;
    let dispute = json!({
        "dispute_id": "PP-D-1", "status": "RESOLVED", "dispute_amount": usd("100.00"),
        "disputed_transactions": [{"seller_transaction_id": "CA1"}],
        "dispute_outcome": {"outcome_code": "RESOLVED_BUYER_FAVOUR", "amount_refunded": usd("100.00")},
    });
    api.knows(CAPTURE, capture("CA1", "REFUNDED"));
    api.knows("/v2/payments/refunds/RE1", refund("RE1", "CA1", "100.00"));
    api.knows(
        "/v1/customer/disputes?disputed_transaction_id=CA1",
        json!({"items": [{"dispute_id": "PP-D-1"}]}),
    );
    api.knows("/v1/customer/disputes/PP-D-1", dispute);
    shop.receive(event(
        1,
        "PAYMENT.CAPTURE.REVERSED",
        "refund",
        refund("RE1", "CA1", "100.00"),
    ))
    .await;
    assert_eq!(
        shop.booked().await,
        [PAID[0], "order-77 chargeback -100.00 USD"]
    );
}

#[tokio::test]
async fn a_payout_is_confirmed() {
    let (shop, api) = open().await;
    let amount = json!({"currency": "USD", "value": "40.00"});
    let item = json!({
        "payout_item_id": "PI1", "payout_batch_id": "PB1", "transaction_status": "SUCCESS",
        "payout_item": {"amount": amount, "receiver": "payee@example.com", "sender_item_id": "payout-41"},
    });
    api.knows("/v1/payments/payouts-item/PI1", item.clone());
    shop.receive(event(
        1,
        "PAYMENT.PAYOUTS-ITEM.SUCCEEDED",
        "payouts_item",
        item,
    ))
    .await;
    assert_eq!(shop.booked().await, ["payout-41 payout -40.00 USD"]);
}

#[tokio::test]
async fn a_payment_that_is_fetched_backfilled_and_webhooked_late_is_one_event_and_one_payment() {
    let ((shop, api), origins) = (open().await, Log::new());
    let of_events = shop
        .inbox
        .consumer("origins")
        .on_any(noting(&origins, |job| job.origin()));
    of_events.subscribe().await.unwrap();
    api.knows(CAPTURE, capture("CA1", "COMPLETED"));
    shop.inbox
        .expect(Expected::charge_with_id(
            shop.scope(),
            "CA1",
            "100 USD".parse().unwrap(),
        ))
        .await
        .unwrap();
    assert_eq!(shop.booked().await, PAID);

    let next =
        json!({"rel": "next", "href": format!("https://api.paypal.com{EVENTS}?page_size=7")});
    let pending = event(
        1,
        "PAYMENT.CAPTURE.PENDING",
        "capture",
        capture("CA1", "PENDING"),
    );
    api.knows(
        EVENTS,
        json!({"events": [completed(2, "CA1")], "links": [next]}),
    );
    api.knows(
        &format!("{EVENTS}?page_size=7"),
        json!({"events": [pending], "links": []}),
    );
    shop.receive(&pending).await;
    let now = Timestamp::now();
    let done = client(&api)
        .backfill(&shop.inbox, now - SignedDuration::from_hours(1)..now)
        .run()
        .await
        .unwrap();
    assert_eq!((done.read(), done.stored()), (2, 1));
    shop.receive(format!("{:#}", completed(2, "CA1"))).await;

    assert_eq!(shop.booked().await, NOTHING);
    assert_eq!(
        (shop.payments().await.len(), shop.attention().await),
        (1, vec![])
    );
    of_events.drain().await.unwrap();
    assert_eq!(origins.get(), [Origin::Webhook, Origin::Backfill]);
}

#[tokio::test]
async fn a_capture_for_another_payee_moves_nothing() {
    let (shop, api) = open().await;
    let mut theirs = capture("CA1", "COMPLETED");
    theirs["payee"]["merchant_id"] = "STRANGER23456".into();
    let event = event(1, "PAYMENT.CAPTURE.COMPLETED", "capture", theirs.clone());
    api.knows(CAPTURE, theirs);
    api.knows(EVENTS, json!({"events": [event]}));
    shop.receive(&event).await;
    let now = Timestamp::now();
    client(&api)
        .backfill(&shop.inbox, now - SignedDuration::from_hours(1)..now)
        .run()
        .await
        .unwrap();
    assert_eq!(shop.booked().await, NOTHING);
    assert_eq!(shop.attention().await, [Attention::Unconfirmed]);
}
