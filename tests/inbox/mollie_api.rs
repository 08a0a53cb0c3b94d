//! The Mollie client and the classic webhook, against a stand-in that answers as Mollie's
//! specification says.

use axum::http::Request;
use serde_json::{Value, json};
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::Poller;
use tower_webhook::payments::Expected;
use tower_webhook::providers::mollie::api::Client;
use tower_webhook::providers::mollie::{self, CLASSIC, PRESET};
use tower_webhook::testing::Sender;

use crate::shop::{NOTHING, Shop, TableApi};
use crate::stand_in::march;

const KEY: &str = "live_0123456789";
const MARCH: &str = "2026-03-02T09:15:04+00:00";
const PAID: [&str; 1] = ["order-1 charge 100.00 EUR"];

fn link(href: &str) -> Value {
    json!({"href": href, "type": "application/hal+json"})
}

fn entity(kind: &str, id: &str, amount: &str) -> Value {
    let link = link("https://api.mollie.com/v2");
    json!({
        "resource": kind, "id": id, "mode": "live", "amount": {"currency": "EUR", "value": amount}, "createdAt": MARCH,
        "description": "A shop's order", "metadata": null, "paymentId": "tr_1", "profileId": "pfl_1",
        "sequenceType": "oneoff", "_links": {"self": link, "dashboard": link, "payment": link, "documentation": link},
    })
}

fn payment(number: u8, status: &str) -> Value {
    let mut payment = entity("payment", &format!("tr_{number}"), "100.00");
    (payment["status"], payment["metadata"]) = (
        status.into(),
        json!({"order_id": format!("order-{number}")}),
    );
    payment
}

fn refund(id: &str) -> Value {
    let mut refund = entity("refund", id, "20.00");
    refund["status"] = "refunded".into();
    refund
}

fn page(name: &str, items: &[Value], next: Option<&str>) -> Value {
    let own = link("https://api.mollie.com/v2");
    let links =
        json!({"self": own, "previous": null, "next": next.map(link), "documentation": own});
    json!({"count": items.len(), "_embedded": {name: items}, "_links": links})
}

fn client(api: &TableApi) -> Client {
    Client::production(KEY)
        .unwrap()
        .base_url(&api.server.url)
        .unwrap()
}

async fn open() -> (Shop, TableApi) {
    let documentation = json!({"documentation": link("https://docs.mollie.com")});
    let unknown = json!({"status": 404, "title": "Not Found", "detail": "No such thing.", "_links": documentation});
    let api = TableApi::start("mollie", (404, unknown)).await;
    for name in ["payments", "refunds", "chargebacks"] {
        api.knows(&format!("/v2/{name}"), page(name, &[], None));
    }
    (Shop::open(CLASSIC, client(&api)).await, api)
}

#[tokio::test]
async fn the_same_bytes_bring_each_change() {
    let (shop, api) = open().await;
    let after = async |payment: &Value| {
        api.knows("/v2/payments/tr_1", payment.clone());
        shop.receive("id=tr_1").await;
        shop.booked().await
    };
    assert_eq!(after(&payment(1, "open")).await, NOTHING);
    let mut paid = payment(1, "paid");
    assert_eq!(after(&paid).await, PAID);
    paid["_embedded"]["refunds"] = json!([refund("re_1")]);
    assert_eq!(after(&paid).await, ["order-1 refund -20.00 EUR"]);
    assert_eq!(after(&paid).await, NOTHING);
    paid["_embedded"]["chargebacks"] = json!([entity("chargeback", "chb_1", "80.00")]);
    assert_eq!(after(&paid).await, ["order-1 chargeback -80.00 EUR"]);

    let call = &api.calls_to("/v2/payments/tr_1")[0];
    assert_eq!(call.query["embed"], "refunds,chargebacks");
    assert_eq!(call.headers["authorization"], format!("Bearer {KEY}"));
}

#[tokio::test]
async fn a_refund_that_the_api_no_longer_has_was_cancelled() {
    let (shop, api) = open().await;
    let mut paid = payment(1, "paid");
    paid["_embedded"]["refunds"] = json!([refund("re_1"), refund("re_2")]);
    for index in 0..2 {
        paid["_embedded"]["refunds"][index]["status"] = "pending".into();
    }
    api.knows("/v2/payments/tr_1", paid);
    shop.receive("id=tr_1").await;
    assert_eq!(
        (shop.booked().await, shop.payments().await[0].is_open()),
        (vec![PAID[0].to_owned()], true)
    );

    // The payment embeds neither, but only the first is gone.
    api.knows("/v2/payments/tr_1", payment(1, "paid"));
    api.knows("/v2/payments/tr_1/refunds/re_2", refund("re_2"));
    assert_eq!(shop.booked_after_asking().await, ["refund -20.00 EUR"]);
    assert_eq!(
        (shop.payments().await[0].is_open(), shop.attention().await),
        (false, vec![])
    );
}

#[tokio::test]
async fn a_forged_id_moves_nothing() {
    let (shop, api) = open().await;
    let mut test = payment(2, "paid");
    test["mode"] = "test".into();
    api.knows("/v2/payments/tr_2", test);
    api.knows("/v2/payments/tr_3", payment(9, "paid"));
    for number in 1..=3 {
        shop.receive(format!("id=tr_{number}")).await;
    }
    assert_eq!(shop.booked().await, NOTHING);
    assert!((1..=3).all(|number| {
        !api.calls_to(&format!("/v2/payments/tr_{number}"))
            .is_empty()
    }));
}

#[tokio::test]
async fn a_payment_that_is_fetched_webhooked_both_ways_and_backfilled_is_one() {
    let (mut shop, api) = open().await;
    api.knows("/v2/payments/tr_1", payment(1, "paid"));
    shop.inbox
        .expect(Expected::charge_with_id(
            shop.scope(),
            "tr_1",
            "100 EUR".parse().unwrap(),
        ))
        .await
        .unwrap();
    assert_eq!(shop.booked().await, PAID);

    shop.receive("id=tr_1").await;
    shop.sender = Sender::new(PRESET).unwrap();
    shop.receive(json!({"id": "event_1", "type": "payment.paid", "_embedded": {"entity": payment(1, "paid")}})).await;
    api.knows(
        "/v2/payments",
        page("payments", &[payment(1, "paid")], None),
    );
    client(&api)
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    assert_eq!(shop.booked().await, NOTHING);
    assert_eq!(
        (shop.payments().await.len(), shop.attention().await),
        (1, vec![])
    );
}

#[tokio::test]
async fn a_backfill_follows_the_cursor_to_the_start_of_its_span_on_its_own_host() {
    let (shop, api) = open().await;
    let paid_on = |number, day: &str| {
        let mut payment = payment(number, "paid");
        payment["createdAt"] = format!("2026-{day}T09:15:04+00:00").into();
        payment
    };
    let from = |number| format!("https://api.mollie.com/v2/payments?from=tr_{number}&limit=250");
    api.knows(
        "/v2/payments",
        page(
            "payments",
            &[paid_on(4, "04-02"), paid_on(3, "03-20")],
            Some(&from(1)),
        ),
    );
    api.knows(
        "/v2/payments?from=tr_1",
        page(
            "payments",
            &[paid_on(1, "03-02"), paid_on(2, "02-02")],
            Some(&from(5)),
        ),
    );
    api.knows("/v2/refunds", page("refunds", &[refund("re_1")], None));
    api.knows(
        "/v2/chargebacks",
        page(
            "chargebacks",
            &[entity("chargeback", "chb_1", "80.00")],
            None,
        ),
    );
    client(&api)
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    let booked = [
        PAID[0],
        "order-1 chargeback -80.00 EUR",
        "order-1 refund -20.00 EUR",
        "order-3 charge 100.00 EUR",
    ];
    assert_eq!(shop.booked().await, booked);
    assert!(
        api.calls_to("/v2/payments")
            .iter()
            .all(|call| call.query.get("from").is_none_or(|id| id == "tr_1"))
    );
}

#[test]
fn the_classic_webhook_takes_its_clients_scope_and_nothing_but_an_id() {
    const SECRET: &str = "5f0c1e9a7b3d48c2a6e4f8b0d2c7a913";
    let client = Client::production("test_0123456789").unwrap().account("m1");
    let provider = mollie::classic(&client, SECRET).unwrap();
    assert_eq!(
        (provider.scope(), client.scope().environment()),
        (&client.scope(), Environment::Sandbox)
    );
    assert!(CLASSIC.needs_client() && !PRESET.needs_client());

    let verify = |path: &str, body: &str| {
        provider.verify(&Request::post(path).body(body.to_owned().into()).unwrap())
    };
    let path = format!("/hooks/{SECRET}");
    assert_eq!(verify(&path, "id=tr_aB3").unwrap().event_key(), None);
    assert!(verify("/hooks", "id=tr_aB3").is_err());
    let signed_event =
        json!({"id": "tr_1", "type": "payment.paid", "_embedded": {"entity": payment(1, "paid")}});
    let long = format!("id=tr_{}", "a".repeat(65));
    for body in [
        "",
        "id=tr_",
        "id=ord_1",
        "id=tr_1/refunds",
        "id=tr_1&type=payment.paid",
        &long,
        &signed_event.to_string(),
    ] {
        assert!(verify(&path, body).is_err(), "{body}");
    }
}
