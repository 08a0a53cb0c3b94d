//! The Mercado Pago client, against a stand-in that answers as its specification says.

use std::ops::Range;

use jiff::SignedDuration;
use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::Poller;
use tower_webhook::payments::Expected;
use tower_webhook::providers::api::ApiErrorKind;
use tower_webhook::providers::mercado_pago::PRESET;
use tower_webhook::providers::mercado_pago::api::Client;

use crate::shop::{NOTHING, Shop, TableApi};

const TOKEN: &str = "APP_USR-1-030209-made0up-4001";
const SEARCH: &str = "/v1/payments/search";
const PAID: [&str; 1] = ["order-1 charge 100.10 BRL"];

fn payment(id: u64, status: &str) -> Value {
    json!({
        "id": id, "status": status, "external_reference": format!("order-{id}"), "transaction_amount": 100.1,
        "currency_id": "BRL", "collector_id": 4001, "payer": {"id": "5001"}, "live_mode": true,
        "date_created": "2026-03-02T05:15:04.000-04:00", "date_last_updated": "2026-03-02T05:16:04.000-04:00",
    })
}

fn with(mut body: Value, field: &str, value: impl Into<Value>) -> Value {
    body[field] = value.into();
    body
}

/// `number` tells one notification from another.
fn notification(id: u64, number: u64) -> Value {
    json!({"id": number, "type": "payment", "action": "payment.updated", "data": {"id": id.to_string()}})
}

fn results(payments: &[Value], total: usize) -> Value {
    json!({"results": payments, "paging": {"total": total, "limit": 30, "offset": 0}})
}

fn last_days(days: i64) -> Range<Timestamp> {
    let now = Timestamp::now();
    now - SignedDuration::from_hours(24 * days)..now
}

fn client(api: &TableApi) -> Client {
    Client::production(TOKEN)
        .unwrap()
        .base_url(&api.server.url)
        .unwrap()
}

async fn open() -> (Shop, TableApi) {
    let unknown = json!({"message": "Payment not found", "error": "not_found", "status": 404});
    let api = TableApi::start("mercado-pago", (404, unknown)).await;
    (Shop::open(PRESET, client(&api)).await, api)
}

#[tokio::test]
async fn only_a_live_payment_to_the_seller_moves_money() {
    let (shop, api) = open().await;
    api.knows("/v1/payments/1", payment(1, "approved"));
    api.knows(
        "/v1/payments/2",
        with(payment(2, "approved"), "collector_id", 6001),
    );
    api.knows(
        "/v1/payments/3",
        with(payment(3, "approved"), "live_mode", false),
    );
    api.knows("/v1/payments/4", payment(9, "approved"));
    for id in 1..=5 {
        shop.receive(notification(id, id)).await;
    }
    shop.receive(
        json!({"type": "payment", "action": "payment.fetched", "data": payment(6, "approved")}),
    )
    .await;
    assert_eq!(shop.booked().await, PAID);
    assert!((1..=6).all(|id| !api.calls_to(&format!("/v1/payments/{id}")).is_empty()));
    assert_eq!(
        api.server.calls.get()[0].headers["authorization"],
        format!("Bearer {TOKEN}")
    );
}

#[tokio::test]
async fn a_lost_notification_is_booked_once_though_it_comes_late_and_is_backfilled() {
    let (shop, api) = open().await;
    let rejected = with(payment(2, "rejected"), "external_reference", "order-1");
    api.knows(
        SEARCH,
        results(
            &[payment(1, "approved"), rejected, payment(3, "approved")],
            3,
        ),
    );
    api.knows("/v1/payments/1", payment(1, "approved"));
    shop.inbox
        .expect(Expected::charge(
            shop.scope(),
            "order-1",
            "100.10 BRL".parse().unwrap(),
        ))
        .await
        .unwrap();
    assert_eq!(shop.booked().await, PAID);
    assert_eq!(
        api.calls_to(SEARCH)[0].query["external_reference"],
        "order-1"
    );

    shop.receive(notification(1, 1)).await;
    api.knows(SEARCH, results(&[payment(1, "approved")], 1));
    client(&api)
        .backfill(&shop.inbox, last_days(30))
        .run()
        .await
        .unwrap();
    assert_eq!(shop.booked().await, NOTHING);
    assert_eq!(
        (shop.payments().await.len(), shop.attention().await),
        (2, vec![])
    );
}

#[tokio::test]
async fn a_mediation_that_leaves_no_trace_is_closed() {
    let (shop, api) = open().await;
    for (number, status, disputed) in [
        (1, "in_mediation", "100.10 BRL"),
        (2, "approved", "0.00 BRL"),
    ] {
        api.knows("/v1/payments/1", payment(1, status));
        shop.receive(notification(1, number)).await;
        shop.booked().await;
        assert_eq!(
            shop.payments().await[0].disputed().unwrap().to_string(),
            disputed
        );
    }
}

#[tokio::test]
async fn a_backfill_reads_every_page_and_leaves_out_the_sellers_own_transfers() {
    let (shop, api) = open().await;
    let mut payments: Vec<_> = (1..=32).map(|id| payment(id, "approved")).collect();
    payments[31]["payer"]["id"] = "4001".into();
    payments[31]
        .as_object_mut()
        .unwrap()
        .remove("external_reference");
    api.knows("/v1/payments/32", payments[31].clone());
    shop.receive(notification(32, 1)).await;
    let span = last_days(30);
    api.knows(&format!("{SEARCH}?offset=0"), results(&payments[..30], 32));
    api.knows(&format!("{SEARCH}?offset=30"), results(&payments[30..], 32));
    assert_eq!(
        client(&api)
            .backfill(&shop.inbox, span.clone())
            .run()
            .await
            .unwrap()
            .read(),
        32
    );
    assert_eq!(shop.booked().await.len(), 31);
    let query = &api.calls_to(SEARCH)[0].query;
    assert_eq!(
        [&query["collector.id"], &query["end_date"]],
        ["4001", &format!("{:.3}", span.end)]
    );
    let too_old = client(&api)
        .backfill(&shop.inbox, last_days(400))
        .run()
        .await
        .unwrap_err();
    assert_eq!(too_old.kind(), ApiErrorKind::Incomplete);
}

#[test]
fn a_test_token_is_the_sandboxs_and_a_public_key_is_refused() {
    let client = Client::production("TEST-1-030209-made0up-4001").unwrap();
    assert_eq!(client.scope().environment(), Environment::Sandbox);
    assert!(!format!("{client:?} {:?}", client.api()).contains("made0up"));
    assert!(Client::production("APP_USR-0a1b2c3d-0a1b-0a1b-0a1b-0a1b2c3d4e5f").is_err());
}
