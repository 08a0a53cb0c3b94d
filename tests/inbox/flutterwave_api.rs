//! The Flutterwave v3 client, against a stand-in that answers as Flutterwave's SDK and reference
//! show.

use std::time::Duration;

use axum::response::Response;
use serde_json::{Value, json};
use tower_webhook::delivery::{Environment, Identity, Payload, Scope};
use tower_webhook::inbox::{Filter, NewEvent, Origin, Poller};
use tower_webhook::payments::{Attention, Expected};
use tower_webhook::providers::flutterwave_v3::{PRESET, api::Client};

use crate::shop::Shop;
use crate::stand_in::{Call, StandIn, march, reply, stand_in};

const KEY: &str = "FLWSECK-0123456789abcdef-X";

fn charge(id: u32, status: &str) -> Value {
    json!({
        "id": id, "tx_ref": format!("order-{id}"), "flw_ref": format!("FLW{id}"), "amount": 2500.1, "currency": "NGN",
        "status": status, "app_fee": null, "created_at": "2026-03-02T09:20:41.000Z",
    })
}

fn transfer(id: u32, status: &str) -> Value {
    json!({
        "id": id, "reference": format!("payout-{id}"), "amount": 700, "currency": "KES", "debit_currency": null,
        "status": status, "full_name": "Ada Example", "created_at": "2026-03-02T09:20:41.000Z",
    })
}

fn with(mut item: Value, field: &str, value: impl Into<Value>) -> Value {
    item[field] = value.into();
    item
}

fn event(name: &str, data: Value) -> Value {
    json!({"event": name, "data": data})
}

fn refused(status: u16, message: &str) -> Response {
    reply(
        status,
        json!({"status": "error", "message": message, "data": null}),
    )
}

/// `records` has the arrays `transactions`, `transfers`, `refunds` and `chargebacks`, newest first.
fn answer(records: &Value, call: &Call) -> Response {
    assert_eq!(
        (call.method.as_str(), &call.headers["authorization"]),
        ("GET", &format!("Bearer {KEY}").parse().unwrap())
    );
    let path: Vec<_> = call.path.split('/').skip(2).collect();
    let all = records[path[0]].as_array().into_iter().flatten();
    let is_asked_for = |item: &&Value| {
        ["tx_ref", "reference", "flw_ref"].iter().all(|name| {
            call.query
                .get(*name)
                .is_none_or(|value| item[name] == **value)
        }) && call
            .query
            .get("id")
            .is_none_or(|charge| item["transaction_id"] == charge.parse::<u32>().unwrap())
    };
    let mut items = all.filter(is_asked_for);
    let found = match path[1..] {
        [] => {
            let (items, page) = (
                Vec::from_iter(items),
                call.query
                    .get("page")
                    .map_or(1, |page| page.parse().unwrap()),
            );
            let data = items.chunks(10).nth(page - 1).unwrap_or_default();
            return reply(
                200,
                json!({"status": "success", "meta": {"page_info": {"total": items.len()}}, "data": data}),
            );
        }
        ["verify_by_reference"] => items.next(),
        [id] | [id, "verify"] => items.find(|item| item["id"] == id.parse::<u32>().unwrap()),
        _ => panic!("{}", call.path),
    };
    match found {
        Some(refund) if path[0] == "refunds" => reply(200, refund),
        Some(item) => reply(200, json!({"status": "success", "data": item})),
        None => refused(400, "No transaction was found for this id"),
    }
}

fn client(api: &StandIn) -> Client {
    Client::production(KEY)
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
async fn a_forged_success_moves_nothing() {
    let records = json!({
        "transactions": [charge(1, "successful"), charge(2, "failed"), with(charge(3, "successful"), "amount", 1)],
        "transfers": [transfer(1, "FAILED")],
    });
    let (_api, shop) = open(records).await;
    for id in 1..=4 {
        shop.receive(event("charge.completed", charge(id, "successful")))
            .await;
    }
    shop.receive(event(
        "charge.completed",
        with(charge(5, "successful"), "id", -5),
    ))
    .await;
    shop.receive(event("transfer.completed", transfer(1, "SUCCESSFUL")))
        .await;
    shop.receive(event(
        "transfer.completed",
        with(transfer(2, "SUCCESSFUL"), "narration", "WALLET FUNDING"),
    ))
    .await;
    assert_eq!(
        shop.booked_after_asking().await,
        ["charge 1.00 NGN", "charge 2500.10 NGN"]
    );
    assert_eq!(
        shop.attention().await,
        [[Attention::Unconfirmed; 3], [Attention::Overruled; 3]].concat()
    );
}

#[tokio::test]
async fn a_forged_reference_gives_a_real_charge_to_no_other_order() {
    let (_api, shop) = open(json!({"transactions": [charge(7, "successful")]})).await;
    for order in ["order-1", "order-7"] {
        shop.inbox
            .expect(Expected::charge(
                shop.scope(),
                order,
                "2500.10 NGN".parse().unwrap(),
            ))
            .await
            .unwrap();
    }
    shop.receive(event(
        "charge.completed",
        with(charge(7, "successful"), "tx_ref", "order-1"),
    ))
    .await;
    assert_eq!(shop.booked().await, ["order-7 charge 2500.10 NGN"]);
    assert_eq!(shop.attention().await, [Attention::Overruled]);
}

#[tokio::test]
async fn a_forged_pair_of_ids_does_not_merge_two_charges() {
    let (_api, shop) =
        open(json!({"transactions": [charge(1, "failed"), charge(2, "successful")]})).await;
    shop.receive(event("charge.completed", charge(2, "successful")))
        .await;
    assert_eq!(shop.booked().await, ["order-2 charge 2500.10 NGN"]);
    shop.receive(event(
        "charge.completed",
        with(charge(1, "successful"), "flw_ref", "FLW2"),
    ))
    .await;
    assert_eq!(
        (shop.booked().await, shop.payments().await.len()),
        (vec![], 2)
    );
}

#[tokio::test]
async fn refunds_and_chargebacks_are_confirmed_and_find_their_charge() {
    let refund = |id: u32, charge: u32| json!({"id": id, "amount_refunded": 500.1, "status": "completed-mpgs", "transaction_id": charge, "meta": "{}"});
    let lost =
        json!({"id": 7, "amount": 1000, "flw_ref": "FLW2", "status": "lost", "transaction_id": 2});
    let charges = [charge(1, "successful"), charge(2, "successful")];
    let (_api, shop) =
        open(json!({"transactions": charges, "refunds": [refund(8, 1), refund(9, 3)], "chargebacks": [lost]})).await;
    let webhook = |id: u32| json!({"id": id, "AmountRefunded": 500.1, "status": "completed-mpgs", "FlwRef": "FLW1"});
    shop.receive(webhook(8)).await;
    shop.receive(event(
        "chargeback.lost",
        json!({"id": 7, "amount": 1000, "flw_ref": "FLW2", "status": "lost"}),
    ))
    .await;
    let booked = [
        "charge 2500.10 NGN",
        "charge 2500.10 NGN",
        "chargeback -1000.00 NGN",
        "refund -500.10 NGN",
    ];
    assert_eq!(
        (shop.booked_after_asking().await, shop.attention().await),
        (booked.map(String::from).into(), vec![])
    );

    // One is another charge's, and the others do not exist.
    shop.receive(webhook(9)).await;
    shop.receive(webhook(10)).await;
    shop.receive(event(
        "chargeback.lost",
        json!({"id": 6, "amount": 5, "flw_ref": "FLW2", "status": "lost"}),
    ))
    .await;
    assert_eq!(
        (shop.booked_after_asking().await, shop.attention().await),
        (vec![], vec![Attention::Unconfirmed; 2])
    );
}

#[tokio::test]
async fn a_flood_of_forged_refunds_hides_no_real_one_and_costs_few_calls() {
    let refund = |id: u32| json!({"id": id, "amount_refunded": 10, "status": "completed-mpgs", "transaction_id": 1});
    let refunds: Vec<_> = (500..512).map(refund).collect();
    let (api, shop) =
        open(json!({"transactions": [charge(1, "successful")], "refunds": refunds})).await;
    shop.receive(event("charge.completed", charge(1, "successful")))
        .await;
    assert_eq!(shop.booked_after_asking().await, ["charge 2500.10 NGN"]);

    // The real ones are neither first nor last, by id or by arrival.
    for id in (100..140).chain(500..512).chain(900..940) {
        shop.receive(
            json!({"id": id, "AmountRefunded": 10, "status": "completed-mpgs", "FlwRef": "FLW1"}),
        )
        .await;
    }
    assert_eq!(shop.booked_after_asking().await, ["refund -120.00 NGN"]);
    assert!(api.calls.len() <= 30, "{}", api.calls.len());
}

#[tokio::test]
async fn a_forged_chargeback_hides_no_real_one() {
    let lost =
        json!({"id": 7, "amount": 1000, "flw_ref": "FLW2", "status": "lost", "transaction_id": 2});
    let (_api, shop) =
        open(json!({"transactions": [charge(2, "successful")], "chargebacks": [lost]})).await;
    shop.receive(event(
        "chargeback.lost",
        with(with(lost.clone(), "id", 6), "flw_ref", "FLW1"),
    ))
    .await;
    shop.receive(event("chargeback.lost", lost)).await;
    assert_eq!(
        shop.booked_after_asking().await,
        ["charge 2500.10 NGN", "chargeback -1000.00 NGN"]
    );
}

#[tokio::test]
async fn a_payment_that_is_polled_webhooked_and_backfilled_is_booked_once() {
    let charges = [
        charge(1, "successful"),
        charge(2, "successful"),
        charge(3, "pending"),
    ];
    let (api, shop) =
        open(json!({"transactions": charges, "transfers": [transfer(1, "SUCCESSFUL")]})).await;
    let (scope, naira) = (
        || Scope::new("flutterwave-v3"),
        "2500.10 NGN".parse().unwrap(),
    );
    for expected in [
        Expected::charge(scope(), "order-1", naira),
        Expected::charge_with_id(scope(), "2", naira),
        Expected::charge(scope(), "order-3", naira),
        Expected::payout(scope(), "payout-1", "700 KES".parse().unwrap()),
    ] {
        shop.inbox.expect(expected).await.unwrap();
    }
    assert_eq!(
        shop.booked_after_asking().await,
        [
            "charge 2500.10 NGN",
            "charge 2500.10 NGN",
            "payout -700.00 KES"
        ]
    );
    let [watch] = &shop.inbox.watches(&Filter::new(), 9).await.unwrap()[..] else {
        panic!()
    };
    assert_eq!(watch.subject().id(), "order-3");

    shop.receive(event(
        "charge.completed",
        with(charge(1, "successful"), "app_fee", 35),
    ))
    .await;
    let older_shape = json!({
        "event.type": "CARD_TRANSACTION", "id": 2, "txRef": "order-2", "amount": 2500.1, "currency": "NGN",
        "status": "successful",
    });
    shop.receive(older_shape).await;
    shop.receive(event("transfer.completed", transfer(1, "SUCCESSFUL")))
        .await;
    client(&api)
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
        ["charge.completed", "charge.completed", "transfer.completed"]
    );
}

#[tokio::test]
async fn a_backfill_reads_every_page_and_currency_but_only_its_span() {
    // The list gives ids as text.
    let listed = |id: u32| with(charge(id, "successful"), "id", id.to_string());
    let mut charges = vec![with(listed(90), "created_at", "2026-03-31T00:00:01.000Z")];
    charges.extend((1..=21).map(listed));
    charges.extend([
        with(listed(22), "currency", "USD"),
        with(listed(23), "amount", "much"),
        charge(24, "failed"),
    ]);
    charges.push(with(listed(91), "created_at", "2026-02-28T23:59:59.000Z"));
    let (api, shop) = open(json!({"transactions": charges})).await;
    client(&api)
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    assert_eq!(
        shop.booked_after_asking().await,
        [vec!["charge 2500.10 NGN"; 21], vec!["charge 2500.10 USD"]].concat()
    );
    assert_eq!(
        shop.events(),
        [vec!["charge.completed"; 23], vec!["unreadable"]].concat()
    );

    let calls = api.calls.get();
    let query = [("from", "2026-02-28"), ("to", "2026-04-01"), ("page", "1")];
    for path in ["/v3/transactions", "/v3/transfers", "/v3/refunds"] {
        let first = calls.iter().find(|call| call.path == path).unwrap();
        assert_eq!(
            first.query,
            query
                .map(|(name, value)| (name.to_owned(), value.to_owned()))
                .into()
        );
    }
}

#[tokio::test]
async fn only_an_unknown_payment_is_no_error() {
    let api = stand_in(|call| match call.query["tx_ref"].as_str() {
        "unknown" => refused(400, "No transaction was found for this id"),
        "unknown-with-200" => refused(200, "No transaction was found for this id"),
        "bad-key" => refused(401, &format!("Invalid authorization key {KEY}")),
        "busy" => refused(429, "Too many requests"),
        "bad-request" => refused(400, "Something is required"),
        "error-with-200" => refused(200, "Something went wrong"),
        _ => reply(
            200,
            json!({"status": "success", "data": charge(1, "successful")}),
        ),
    })
    .await;
    let client = client(&api);
    for reference in ["unknown", "unknown-with-200"] {
        assert!(
            client
                .poll(&client.watch(reference))
                .await
                .unwrap()
                .is_none()
        );
    }
    for reference in [
        "bad-key",
        "busy",
        "bad-request",
        "error-with-200",
        "another-order",
    ] {
        let error = client.poll(&client.watch(reference)).await.unwrap_err();
        assert!(!format!("{error} {error:?} {client:?}").contains(KEY));
    }
    assert_eq!(
        Client::production("FLWSECK_TEST-01-X")
            .unwrap()
            .scope()
            .environment(),
        Environment::Sandbox
    );
}

#[tokio::test]
async fn a_backfill_knows_an_older_shape_that_was_stored_with_no_second_key() {
    let (api, shop) =
        open(json!({"transactions": [charge(1, "successful"), charge(2, "successful")]})).await;
    for (id, status) in [(1, "successful"), (2, "failed")] {
        let body = json!({
            "event.type": "CARD_TRANSACTION", "id": id, "txRef": format!("order-{id}"), "flwRef": format!("FLW{id}"),
            "amount": 2500.1, "currency": "NGN", "status": status,
        });
        let identity = Identity::new()
            .with_event(Some("charge.completed"))
            .with_subject("charge", Some(id.to_string()));
        let event = NewEvent::new(shop.scope(), Payload::new(body.to_string()), identity);
        shop.inbox
            .enqueue(event.with_origin(Origin::Webhook))
            .await
            .unwrap();
    }
    client(&api)
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    assert_eq!(shop.booked_after_asking().await, ["charge 2500.10 NGN"; 2]);
    // Only the success of the second is new.
    assert_eq!(shop.events().len(), 3);
}
