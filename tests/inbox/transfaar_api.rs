//! The Transfaar client, against stand-ins that check requests as Transfaar documents. The answers'
//! shape is a guess.

use std::time::Duration;

use axum::response::{IntoResponse, Response};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::inbox::{Inbox, Job, Origin, Poller, State};
use tower_webhook::payments::Expected;
use tower_webhook::providers::transfaar::api::{BackfillProgress, Client};
use tower_webhook::providers::{ApiError, ApiErrorKind, transfaar};

use crate::database::Db;
use crate::shop::Shop;
use crate::stand_in::{Call, StandIn, booked, deliver, march, reply, stand_in};
use crate::support::*;

on_both_databases!(
    a_polled_transaction_and_its_webhook_are_one_event,
    a_backfill_reads_every_page
);

const KEY: &str = "tf_key_0123456789";
const API_SECRET: &str = "sk_secret_0123456789";

fn item(id: usize, status: &str) -> Value {
    json!({
        "id": format!("t{id}"), "type": "WITHDRAWAL", "status": status, "origin_reference": format!("payout-{id}"),
        "destination_amount": "7000.5", "destination_currency": "NGN", "created_at": "2026-03-02T09:00:00Z",
        "updated_at": null,
    })
}

fn webhook(id: usize, status: &str) -> Value {
    json!({
        "event_type": "transaction", "transaction_id": format!("t{id}"), "transaction_type": "WITHDRAWAL",
        "status": status, "created_at": "2026-03-02T09:00:00Z", "timestamp": "2026-03-02T09:05:00Z",
    })
}

fn completed(count: usize) -> Vec<Value> {
    (0..count).map(|id| item(id, "COMPLETED")).collect()
}

fn page_of(list: &[Value], call: &Call) -> Response {
    let time = call.headers["x-timestamp"].to_str().unwrap();
    let mac = Hmac::<sha2::Sha256>::new_from_slice(API_SECRET.as_bytes())
        .unwrap()
        .chain_update(format!("|{time}"));
    let is_fresh = Timestamp::now()
        .duration_since(time.parse().unwrap())
        .as_mins()
        .abs()
        < 5;
    let is_signed = call.headers["x-signature"] == const_hex::encode(mac.finalize().into_bytes());
    if call.headers["x-api-key"] != KEY || !is_fresh || !is_signed {
        return reply(
            403,
            json!({ "error": format!("{:?} is not valid", call.headers["x-signature"].to_str()) }),
        );
    }
    assert_eq!(call.path, "/api/v1/client/transactions/v2");
    let [page, limit] = ["page", "limit"].map(|name| call.query[name].parse::<usize>().unwrap());
    let items = list
        .chunks(limit.min(100))
        .nth(page - 1)
        .unwrap_or_default();
    reply(
        200,
        json!({ "data": items, "pagination": { "total": list.len() } }),
    )
}

fn client(api: &StandIn) -> Client {
    Client::production(&api.url, KEY, &format!("{API_SECRET}\n")).unwrap()
}

async fn backfill(client: Client) -> Result<BackfillProgress, ApiError> {
    client
        .backfill(&Inbox::connect("sqlite::memory:").await.unwrap(), march())
        .run()
        .await
}

#[tokio::test]
async fn bad_credentials_are_refused_and_never_shown() {
    assert!(Client::sandbox("", API_SECRET).is_err() && Client::sandbox(KEY, " ").is_err());
    assert!(Client::production("", KEY, API_SECRET).is_err());

    let api = stand_in(|call| page_of(&[], call)).await;
    let client = Client::production(&api.url, KEY, "another-secret").unwrap();
    let error = backfill(client.clone()).await.unwrap_err();
    let [call] = &api.calls.get()[..] else {
        panic!()
    };
    let shown = format!("{error} {error:?} {client:?}");
    assert_eq!(error.kind(), ApiErrorKind::Unauthorized);
    assert!(
        [
            KEY,
            "another-secret",
            call.headers["x-signature"].to_str().unwrap()
        ]
        .iter()
        .all(|it| !shown.contains(it))
    );
}

#[tokio::test]
async fn a_payment_is_confirmed_by_its_id_or_else_by_its_reference() {
    let api = stand_in(|call| page_of(&completed(4), call)).await;
    let shop = Shop::open(transfaar::PRESET, client(&api)).await;
    // This webhook names no amount.
    shop.receive(webhook(1, "COMPLETED")).await;
    for reference in ["payout-2", "payout-9"] {
        shop.inbox
            .expect(Expected::payout(
                shop.scope(),
                reference,
                "7000.50 NGN".parse().unwrap(),
            ))
            .await
            .unwrap();
    }
    assert_eq!(
        shop.booked().await,
        [
            "payout-1 payout -7000.50 NGN",
            "payout-2 payout -7000.50 NGN"
        ]
    );
    assert_eq!(shop.attention().await, []);
}

#[tokio::test]
async fn each_try_is_signed_anew_and_no_redirect_is_followed() {
    let api = stand_in(|call| match call.number {
        0 => ([("retry-after", "1")], reply(429, "")).into_response(),
        1 => page_of(&completed(1), call),
        _ => ([("location", "/elsewhere")], reply(302, "")).into_response(),
    })
    .await;
    assert_eq!(backfill(client(&api)).await.unwrap().stored(), 1);
    assert_eq!(
        backfill(client(&api)).await.unwrap_err().kind(),
        ApiErrorKind::Rejected
    );
    let [first, second, _] = &api.calls.get()[..] else {
        panic!()
    };
    assert_ne!(first.headers["x-signature"], second.headers["x-signature"]);
}

#[tokio::test]
async fn an_answer_that_does_not_fit_never_passes_for_a_complete_list() {
    type Case = (fn(&Call) -> Value, Result<u64, ApiErrorKind>);
    let cases: [Case; 7] = [
        (
            |_| json!({ "transactions": completed(2), "total": 2 }),
            Ok(2),
        ),
        (
            |_| json!({ "data": { "transactions": completed(2), "total": "2" } }),
            Ok(2),
        ),
        (
            |call| json!({ "data": completed(if call.query["page"] == "1" { 2 } else { 0 }) }),
            Ok(2),
        ),
        (|_| json!({ "data": null, "total": 0 }), Ok(0)),
        // The page number is ignored.
        (
            |_| json!({ "data": completed(100) }),
            Err(ApiErrorKind::Incomplete),
        ),
        (
            |_| json!({ "data": null, "success": false }),
            Err(ApiErrorKind::Malformed),
        ),
        (
            |_| json!({ "records": completed(2) }),
            Err(ApiErrorKind::Malformed),
        ),
    ];
    for (index, (answer, expected)) in cases.into_iter().enumerate() {
        let api = stand_in(move |call| reply(200, answer(call))).await;
        let done = backfill(client(&api)).await.map(|done| done.stored());
        assert_eq!(done.map_err(|error| error.kind()), expected, "case {index}");
    }
}

async fn a_backfill_reads_every_page(db: Db) {
    let (inbox, mut list) = (db.inbox().await, completed(210));
    list.extend([
        item(300, "PENDING"),
        json!(7),
        json!({ "id": "t301", "status": "COMPLETED" }),
    ]);
    let api = stand_in(move |call| page_of(&list, call)).await;
    deliver(&inbox, transfaar::PRESET, webhook(0, "COMPLETED")).await;

    let client = client(&api);
    let first = client.backfill(&inbox, march()).run().await.unwrap();
    assert_eq!(
        (
            first.read(),
            first.stored(),
            first.total(),
            first.is_complete()
        ),
        (213, 212, Some(213), true)
    );
    let query = &api.calls.get()[0].query;
    assert_eq!(
        [&query["from"], &query["to"]],
        ["2026-03-01T00:00:00Z", "2026-03-31T00:00:01Z"]
    );
    assert_eq!(
        client
            .backfill(&inbox, march())
            .run()
            .await
            .unwrap()
            .stored(),
        0
    );

    // The odd item has not taken its webhook's key.
    deliver(&inbox, transfaar::PRESET, webhook(301, "COMPLETED")).await;
    inbox
        .worker()
        .on("transfaar", async |_: Job<transfaar::Event>| Ok(()))
        .drain()
        .await
        .unwrap();
    assert_eq!(
        (
            count(&inbox, State::Done).await,
            count(&inbox, State::Parked).await
        ),
        (212, 2)
    );
}

async fn a_polled_transaction_and_its_webhook_are_one_event(db: Db) {
    let (inbox, mut list) = (db.inbox().await, completed(150));
    list.push(item(200, "PROCESSING"));
    let api = stand_in(move |call| page_of(&list, call)).await;
    deliver(&inbox, transfaar::PRESET, webhook(140, "PROCESSING")).await;
    for id in ["t200", "unknown"] {
        inbox.watch(client(&api).watch(id)).await.unwrap();
    }
    db.age(3600).await;
    assert_eq!(
        inbox
            .reconciler()
            .poller(client(&api))
            .rate_limit(1, Duration::ZERO)
            .drain()
            .await
            .unwrap(),
        3
    );
    assert!(api.calls.get().iter().any(|call| {
        call.query
            .get("from")
            .is_some_and(|it| it == "2026-03-02T08:50:00Z")
    }));

    deliver(&inbox, transfaar::PRESET, webhook(140, "COMPLETED")).await;
    assert_eq!(
        all(&inbox)
            .await
            .iter()
            .filter(|record| record.origin() == Origin::Poll)
            .count(),
        1
    );
    let expected = [
        "payout in_flight - -",
        "payout settled payout-140 7000.50 NGN",
    ];
    assert_eq!(
        booked::<transfaar::Event>(&inbox, "transfaar").await,
        expected
    );
    assert_eq!(inbox.overdue_watches(9).await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_search_goes_beyond_the_expected_time_and_is_bounded() {
    let list = completed(1500);
    let api = stand_in(move |call| {
        page_of(
            if call.query.contains_key("from") {
                &[]
            } else {
                &list
            },
            call,
        )
    })
    .await;
    let client = client(&api);
    assert!(client.poll(&client.watch("t5")).await.unwrap().is_some());
    assert_eq!(api.calls.len(), 2);
    let error = client
        .poll(&client.watch("t1400"))
        .await
        .unwrap_err()
        .into_inner();
    assert_eq!(
        (
            error.downcast_ref::<ApiError>().unwrap().kind(),
            api.calls.len()
        ),
        (ApiErrorKind::Inconclusive, 13)
    );
}
