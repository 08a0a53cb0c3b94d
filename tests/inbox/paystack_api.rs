//! The Paystack client, against stand-ins that answer as Paystack documents.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::{Inbox, Job, Origin, PaymentFilter, Poller, State};
use tower_webhook::payments::Attention;
use tower_webhook::providers::paystack::api::{BackfillProgress, Client};
use tower_webhook::providers::{ApiErrorKind, paystack};

use crate::database::Db;
use crate::stand_in::{Books, Call, StandIn, booked, deliver, march, published, reply, stand_in};
use crate::support::*;

on_both_databases!(
    a_polled_payment_and_its_webhook_are_one_event,
    a_backfill_reads_charges_and_transfers
);

const KEY: &str = "sk_live_0123456789";

fn item(id: usize, status: &str) -> Value {
    json!({
        "id": id, "reference": format!("r{id}"), "status": status, "amount": 250_000, "currency": "NGN",
        "paidAt": "2026-03-02T09:20:41.000Z", "updatedAt": "2026-03-02T09:20:41.000Z",
    })
}

fn found(item: Value) -> Response {
    reply(
        200,
        json!({ "status": true, "message": "Verification successful", "data": item }),
    )
}

fn refused(status: u16, message: &str) -> Response {
    reply(status, json!({ "status": false, "message": message }))
}

/// Gives 50 to a page, whatever is asked for.
fn page_of(list: &[Value], call: &Call) -> Response {
    let page: usize = call.query["page"].parse().unwrap();
    reply(
        200,
        json!({ "data": list.chunks(50).nth(page - 1).unwrap_or_default(), "meta": { "total": list.len() } }),
    )
}

fn client(api: &StandIn) -> Client {
    Client::production(KEY).unwrap().base_url(&api.url).unwrap()
}

async fn backfill(api: &StandIn, inbox: &Inbox) -> BackfillProgress {
    client(api).backfill(inbox, march()).run().await.unwrap()
}

#[tokio::test]
async fn verifies_a_charge_and_a_transfer() {
    let api = stand_in(|_| found(item(1, "success"))).await;
    let charge = client(&api).charge("r1").await.unwrap();
    assert_eq!((charge.amount, charge.paid_at.is_some()), (250_000, true));
    assert_eq!(client(&api).transfer("r1").await.unwrap().id, Some(1));
    let [charge, transfer] = &api.calls.get()[..] else {
        panic!()
    };
    assert_eq!(
        [&charge.path, &transfer.path],
        ["/transaction/verify/r1", "/transfer/verify/r1"]
    );
    assert_eq!(charge.headers["authorization"], format!("Bearer {KEY}"));
    assert!(
        ["", " \n", "a\nb"]
            .iter()
            .all(|key| Client::sandbox(key).is_err())
    );
}

#[tokio::test]
async fn each_failure_has_its_kind_and_never_shows_the_key() {
    use ApiErrorKind::*;

    type Case = (fn() -> Response, ApiErrorKind, usize);
    let cases: [Case; 9] = [
        (
            || refused(401, &format!("{KEY} is not valid")),
            Unauthorized,
            1,
        ),
        (|| refused(400, "Invalid key"), Unauthorized, 1),
        (
            || refused(400, "Transaction reference not found."),
            NotFound,
            1,
        ),
        (|| refused(404, "Transfer not found"), NotFound, 1),
        (|| refused(400, "Invalid parameter"), Rejected, 1),
        (|| refused(200, "Something went wrong"), Malformed, 4),
        (|| found(item(2, "success")), Malformed, 1),
        (
            || ([("retry-after", "86400")], reply(429, "")).into_response(),
            RateLimited,
            1,
        ),
        (
            || ([("location", "/elsewhere")], reply(307, "")).into_response(),
            Rejected,
            1,
        ),
    ];
    for (index, (answer, kind, tries)) in cases.into_iter().enumerate() {
        let api = stand_in(move |_| answer()).await;
        let error = client(&api).charge("r1").await.unwrap_err();
        assert_eq!(
            (error.kind(), api.calls.len()),
            (kind, tries),
            "case {index}"
        );
        assert!(
            !format!("{error} {error:?} {:?}", client(&api)).contains(KEY),
            "{error}"
        );
    }
}

#[tokio::test]
async fn merchants_share_connections_and_not_keys() {
    let api = stand_in(|_| found(item(1, "success"))).await;
    for merchant in 0..50 {
        let client = Client::sandbox(&format!("key-{merchant}"))
            .unwrap()
            .base_url(&api.url)
            .unwrap();
        client
            .account(&merchant.to_string())
            .charge("r1")
            .await
            .unwrap();
    }
    let calls = api.calls.get();
    assert!(
        calls
            .iter()
            .all(|call| call.headers["authorization"] == format!("Bearer key-{}", call.number))
    );
    assert!(
        calls
            .iter()
            .map(|call| call.peer)
            .collect::<BTreeSet<_>>()
            .len()
            < 5
    );
}

#[tokio::test]
async fn a_poll_gives_an_event_only_for_a_state_that_is_the_end() {
    let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
    let polled = async |status: &'static str| {
        let api = stand_in(move |_| found(item(1, status))).await;
        let client = client(&api).account(status);
        let mut names = Vec::new();
        for answer in [
            client.poll(&client.watch("r1")).await,
            client.poll(&client.watch_transfer("r1")).await,
        ] {
            names.push(match answer {
                Ok(Some(event)) => {
                    let tower_webhook::inbox::Enqueued::Stored(id) =
                        inbox.enqueue(event).await.unwrap()
                    else {
                        panic!()
                    };
                    record(&inbox, id)
                        .await
                        .identity()
                        .event()
                        .unwrap()
                        .to_owned()
                }
                Ok(None) => "later".into(),
                Err(_) => "error".into(),
            });
        }
        names
    };
    assert_eq!(
        polled("success").await,
        ["charge.success", "transfer.success"]
    );
    assert_eq!(
        polled("reversed").await,
        ["charge.reversed", "transfer.reversed"]
    );
    for status in ["failed", "abandoned", "blocked", "rejected"] {
        assert_eq!(
            polled(status).await,
            ["later", "transfer.failed"],
            "{status}"
        );
    }
    for status in ["pending", "ongoing", "otp", "received"] {
        assert_eq!(polled(status).await, ["later", "later"], "{status}");
    }
    assert_eq!(polled("novel").await, ["error", "error"]);
}

async fn a_polled_payment_and_its_webhook_are_one_event(db: Db) {
    let inbox = db.inbox().await;
    let api = stand_in(|call| match &*call.path {
        "/transaction/verify/r1" => found(item(1, "success")),
        "/transfer/verify/r2" => found(item(2, "failed")),
        _ => refused(400, "Transaction reference not found."),
    })
    .await;
    let client = client(&api);
    for watch in [
        client.watch("r1"),
        client.watch("unknown"),
        client.watch_transfer("r2"),
    ] {
        inbox.watch(watch).await.unwrap();
    }
    db.age(3600).await;
    assert_eq!(inbox.reconciler().poller(client).drain().await.unwrap(), 3);

    for (event, mut data) in [
        ("charge.success", item(1, "success")),
        ("transfer.failed", item(2, "failed")),
    ] {
        data["domain"] = json!("live");
        deliver(
            &inbox,
            paystack::PRESET,
            json!({ "event": event, "data": data }),
        )
        .await;
    }
    assert!(
        all(&inbox)
            .await
            .iter()
            .all(|record| record.origin() == Origin::Poll)
    );
    let expected = [
        "charge settled r1 2500.00 NGN",
        "payout failed r2 2500.00 NGN",
    ];
    assert_eq!(
        booked::<paystack::Event>(&inbox, "paystack").await,
        expected
    );
    assert_eq!(inbox.overdue_watches(9).await.unwrap().len(), 1);
}

async fn a_backfill_reads_charges_and_transfers(db: Db) {
    let inbox = db.inbox().await;
    let mut charges: Vec<_> = (0..120)
        .map(|id| item(id, if id % 2 == 0 { "success" } else { "abandoned" }))
        .collect();
    charges.extend([
        json!(null),
        json!({ "id": 500, "status": "success" }),
        item(501, "novel"),
    ]);
    let transfers = [item(0, "success"), item(1, "otp"), item(2, "reversed")];
    let api = stand_in(move |call| match &*call.path {
        _ if call.number == 1 => ([("retry-after", "0")], reply(429, "")).into_response(),
        "/transaction" => page_of(&charges, call),
        "/transfer" => page_of(&transfers, call),
        _ => page_of(&[], call),
    })
    .await;
    deliver(
        &inbox,
        paystack::PRESET,
        json!({ "event": "charge.success", "data": item(0, "success") }),
    )
    .await;

    let first = backfill(&api, &inbox).await;
    assert_eq!(
        (
            first.read(),
            first.stored(),
            first.total(),
            first.is_complete()
        ),
        (126, 64, Some(126), true)
    );
    let query = &api.calls.get()[0].query;
    let asked = ["page", "perPage", "from", "to"].map(|name| &query[name]);
    assert_eq!(
        asked,
        [
            "1",
            "100",
            "2026-03-01T00:00:00.000Z",
            "2026-03-31T00:00:00.500Z"
        ]
    );
    assert_eq!(backfill(&api, &inbox).await.stored(), 0);

    // The odd item has not taken its webhook's key.
    deliver(
        &inbox,
        paystack::PRESET,
        json!({ "event": "charge.success", "data": item(500, "success") }),
    )
    .await;
    inbox
        .worker()
        .on("paystack", async |_: Job<paystack::Event>| Ok(()))
        .drain()
        .await
        .unwrap();
    assert_eq!(
        (
            count(&inbox, State::Done).await,
            count(&inbox, State::Parked).await
        ),
        (63, 3)
    );
}

#[tokio::test]
async fn a_reversed_charge_needs_attention_and_does_not_hide_its_webhook() {
    let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
    let charges = [item(1, "reversed")];
    let api = stand_in(move |call| {
        page_of(
            if call.path == "/transaction" {
                &charges
            } else {
                &[]
            },
            call,
        )
    })
    .await;
    assert_eq!(backfill(&api, &inbox).await.stored(), 1);
    deliver(
        &inbox,
        paystack::PRESET,
        json!({ "event": "charge.success", "data": item(1, "success") }),
    )
    .await;
    let expected = [
        "charge needs_attention r1 2500.00 NGN",
        "charge settled r1 2500.00 NGN",
    ];
    assert_eq!(
        booked::<paystack::Event>(&inbox, "paystack").await,
        expected
    );
}

#[tokio::test]
async fn what_a_test_key_fetches_or_is_marked_as_a_test_is_the_sandboxs() {
    use Environment::{Production, Sandbox};

    for (key, domain, expected) in [
        (KEY, "live", Production),
        (KEY, "test", Sandbox),
        ("sk_test_0123456789", "live", Sandbox),
    ] {
        let marked = move |id| {
            let mut item = item(id, "success");
            item["domain"] = domain.into();
            item
        };
        let api = stand_in(move |call| match &*call.path {
            "/transaction" => page_of(&[marked(2)], call),
            "/transfer" | "/refund" | "/dispute" => page_of(&[], call),
            _ => found(marked(1)),
        })
        .await;
        let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
        let client = Client::production(key).unwrap().base_url(&api.url).unwrap();
        assert_eq!(client.has_test_key(), key != KEY);
        inbox
            .enqueue(client.poll(&client.watch("r1")).await.unwrap().unwrap())
            .await
            .unwrap();
        client.backfill(&inbox, march()).run().await.unwrap();
        let stored: Vec<_> = all(&inbox)
            .await
            .iter()
            .map(|event| event.scope().environment())
            .collect();
        assert_eq!(stored, [expected; 2], "{key} {domain}");
    }
}

#[tokio::test]
async fn a_surplus_of_transfers_does_not_hide_missing_charges() {
    let api = stand_in(|call| {
        if !call.path.starts_with("/trans") {
            return page_of(&[], call);
        }
        let total = if call.path == "/transaction" {
            "2"
        } else {
            "0"
        };
        reply(
            200,
            json!({ "data": [item(1, "success")], "meta": { "total": total } }),
        )
    })
    .await;
    let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
    let error = client(&api)
        .backfill(&inbox, march())
        .run()
        .await
        .unwrap_err();
    assert_eq!(
        (error.kind(), all(&inbox).await.len()),
        (ApiErrorKind::Incomplete, 2)
    );
}

/// A paid charge, and Paystack's lists, which ignore their filters.
struct Shop {
    inbox: Inbox,
    books: Books,
    api: StandIn,
    refunds: Arc<Mutex<Vec<Value>>>,
}

impl Shop {
    async fn new(status: &'static str, disputes: Vec<Value>) -> Self {
        let of_others = (100..160)
            .map(|id| json!({ "id": id, "transaction": id, "status": "failed", "amount": 1, "currency": "NGN" }));
        let refunds = Arc::new(Mutex::new(Vec::from_iter(of_others)));
        let listed = refunds.clone();
        let api = stand_in(move |call| match &*call.path {
            "/transaction/verify/r1" | "/transaction/1" => found(item(1, status)),
            "/refund" => {
                let is_listed = |refund: &&Value| {
                    refund["is_old"] != true || call.query.contains_key("transaction")
                };
                page_of(
                    &Vec::from_iter(listed.lock().unwrap().iter().filter(is_listed).cloned()),
                    call,
                )
            }
            "/dispute" => page_of(&disputes, call),
            "/transaction" | "/transfer" => page_of(&[], call),
            _ => refused(404, "Not found"),
        })
        .await;
        let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
        Self {
            books: Books::open(&inbox).await,
            inbox,
            api,
            refunds,
        }
    }

    async fn paid() -> Self {
        let shop = Self::new("success", Vec::new()).await;
        deliver(
            &shop.inbox,
            paystack::PRESET,
            json!({ "event": "charge.success", "data": item(1, "success") }),
        )
        .await;
        assert_eq!(shop.books.movements().await, ["charge 2500.00 NGN"]);
        shop
    }

    fn refund(&self, id: u32) {
        let refund = json!({ "id": id, "transaction": 1, "status": "processed", "amount": 50_000, "currency": "NGN" });
        self.refunds.lock().unwrap().push(refund);
    }

    async fn refund_webhook(&self, reference: Option<&str>) {
        let data = json!({
            "status": "processed", "transaction_reference": "r1", "refund_reference": reference, "amount": "50000", "currency": "NGN",
        });
        deliver(
            &self.inbox,
            paystack::PRESET,
            json!({ "event": "refund.processed", "data": data }),
        )
        .await;
    }

    async fn movements(&self) -> Vec<String> {
        self.books.after_asking(client(&self.api)).await
    }
}

#[tokio::test]
async fn two_refunds_of_one_amount_with_no_id_are_both_booked() {
    let (shop, names) = (Shop::paid().await, Log::new());
    let of_events = shop
        .inbox
        .consumer("events")
        .on_any(noting(&names, |job| job.origin()));
    of_events.subscribe().await.unwrap();
    for id in [1, 2] {
        shop.refund(id);
        shop.refund_webhook(None).await;
        assert_eq!(shop.movements().await, ["refund -500.00 NGN"], "{id}");
    }
    // A true repeat books nothing.
    shop.refund_webhook(None).await;
    assert_eq!(
        (shop.movements().await, shop.books.attention().await),
        (vec![], vec![])
    );
    of_events.drain().await.unwrap();
    assert_eq!(names.get(), [Origin::Webhook]);
}

#[tokio::test]
async fn with_no_client_a_second_refund_with_no_id_needs_attention() {
    let shop = Shop::paid().await;
    for booked in [1, 0] {
        shop.refund_webhook(None).await;
        assert_eq!(shop.books.movements().await.len(), booked);
    }
    assert_eq!(shop.books.attention().await, [Attention::PossibleDuplicate]);
}

#[tokio::test]
async fn a_refund_that_its_webhook_and_the_api_name_differently_is_booked_once() {
    // The charge's webhook was lost, and so was the first refund's.
    let shop = Shop::new("success", Vec::new()).await;
    shop.refund(1);
    shop.refund(2);
    shop.refund_webhook(Some("bank-2")).await;
    assert_eq!(
        shop.movements().await,
        ["charge 2500.00 NGN", "refund -1000.00 NGN"]
    );

    // This looks like the lost webhook, and only the API can tell that it is not.
    for (id, reference) in [(3, Some("bank-3")), (4, None)] {
        shop.refund(id);
        shop.refund_webhook(reference).await;
        assert_eq!(shop.movements().await, ["refund -500.00 NGN"], "{id}");
    }
    shop.refund_webhook(Some("bank-1")).await;
    assert_eq!(
        (shop.movements().await, shop.books.attention().await),
        (vec![], vec![])
    );
}

#[tokio::test]
async fn a_reversed_charge_is_explained_by_its_dispute() {
    let lost = json!({
        "id": 7, "status": "resolved", "resolution": "merchant-accepted", "refund_amount": 250_000, "currency": "NGN",
        "transaction": item(1, "reversed"),
    });
    let shop = Shop::new("reversed", vec![lost]).await;
    let client = client(&shop.api);
    shop.inbox
        .enqueue(client.poll(&client.watch("r1")).await.unwrap().unwrap())
        .await
        .unwrap();
    tokio::time::sleep(ms(5)).await;
    assert_eq!(
        shop.movements().await,
        ["charge 2500.00 NGN", "chargeback -2500.00 NGN"]
    );
    assert_eq!(shop.books.attention().await, []);
}

#[tokio::test]
async fn a_backfill_books_a_lost_refund_once_and_gives_it_to_no_handler_of_events() {
    let (shop, names) = (Shop::paid().await, Log::new());
    let of_events = shop
        .inbox
        .consumer("events")
        .on_any(noting(&names, |job| job.origin()));
    of_events.subscribe().await.unwrap();
    *shop.refunds.lock().unwrap() = Vec::new();
    shop.refund(1);
    for movements in [&["refund -500.00 NGN"][..], &[]] {
        backfill(&shop.api, &shop.inbox).await;
        assert_eq!(shop.books.movements().await, movements);
    }
    shop.refund_webhook(Some("bank-1")).await;
    assert_eq!(
        (shop.movements().await, shop.books.attention().await),
        (vec![], vec![])
    );
    of_events.drain().await.unwrap();
    assert_eq!(names.get(), [Origin::Webhook]);
}

#[tokio::test]
async fn a_backfill_finds_a_lost_refund_that_is_as_large_as_an_earlier_one() {
    let shop = Shop::paid().await;
    shop.refund_webhook(Some("bank-1")).await;
    assert_eq!(shop.books.movements().await, ["refund -500.00 NGN"]);
    shop.refunds.lock().unwrap().clear();
    shop.refund(1);
    shop.refunds.lock().unwrap()[0]["is_old"] = true.into();
    shop.refund(2);
    backfill(&shop.api, &shop.inbox).await;
    assert_eq!(shop.books.movements().await, ["refund -500.00 NGN"]);
}

#[tokio::test]
async fn a_charge_is_still_paid_while_its_reversal_is_pending() {
    let shop = Shop::new("reversal-pending", Vec::new()).await;
    let client = client(&shop.api);
    assert!(client.poll(&client.watch("r1")).await.unwrap().is_none());
    shop.refund_webhook(None).await;
    assert_eq!(
        shop.movements().await,
        ["charge 2500.00 NGN", "refund -500.00 NGN"]
    );
}

#[tokio::test]
async fn a_lost_dispute_takes_the_place_only_of_its_own_refund() {
    let lost = json!({
        "id": 7, "status": "resolved", "resolution": "merchant-accepted", "refund_amount": 50_000, "currency": "NGN",
        "transaction": item(1, "success"),
    });
    for (dispute, refund) in [(json!(7), None), (Value::Null, Some("refund -500.00 NGN"))] {
        let shop = Shop::new("success", vec![lost.clone()]).await;
        shop.refund(1);
        shop.refunds.lock().unwrap().last_mut().unwrap()["dispute"] = dispute;
        shop.refund_webhook(None).await;
        let mut movements = shop.movements().await;
        movements.sort();
        assert_eq!(
            movements,
            Vec::from_iter(
                ["charge 2500.00 NGN", "chargeback -500.00 NGN"]
                    .into_iter()
                    .chain(refund)
            )
        );
    }
}

/// `PAYSTACK_SNIPPETS` is a checkout of PaystackOSS/doc-code-snippets.
#[tokio::test]
async fn paystacks_own_examples_are_read() {
    let example = |call| {
        Some(
            published(
                "PAYSTACK_SNIPPETS",
                &format!("src/api/{call}/response.json"),
            )?["200"]["data"]
                .take(),
        )
    };
    let Some(mut charge) = example("transactions/verify") else {
        return;
    };
    let (refunds, mut disputes) = (
        example("refunds/list").unwrap(),
        example("disputes/list").unwrap(),
    );
    // They are made to be about one live charge.
    let (id, refunded) = (
        refunds["data"][0]["transaction"].clone(),
        refunds["data"][0]["amount"].as_i64().unwrap(),
    );
    let fields = [
        ("id", id),
        ("reference", "r1".into()),
        ("domain", "live".into()),
        ("amount", (2 * refunded).into()),
    ];
    for (field, value) in fields {
        disputes["data"][0]["transaction"][field] = value.clone();
        charge["data"][field] = value;
    }
    disputes["data"][0]["domain"] = "live".into();
    let api =
        stand_in(
            move |call| match (&*call.path, call.query.get("page").map(String::as_str)) {
                ("/transaction/verify/r1", _) => reply(200, &charge),
                ("/refund", Some("1")) => reply(200, &refunds),
                ("/dispute", Some("1")) => reply(200, &disputes),
                _ => page_of(&[], call),
            },
        );
    let shop = Shop {
        api: api.await,
        ..Shop::new("success", Vec::new()).await
    };
    let data = json!({ "status": "processed", "transaction_reference": "r1", "amount": refunded, "currency": "NGN" });
    deliver(
        &shop.inbox,
        paystack::PRESET,
        json!({ "event": "refund.processed", "data": data }),
    )
    .await;
    shop.movements().await;

    let payments = shop.inbox.payments(&PaymentFilter::new(), 9).await.unwrap();
    let state = payments[0].state();
    let amounts =
        [state.paid(), state.refunded()].map(|money| money.unwrap().minor_units().unwrap());
    assert_eq!((payments.len(), amounts), (1, [2 * refunded, refunded]));
    // The dispute is archived, and does not say who won.
    assert_eq!(state.attention(), [Attention::UnknownStatus]);
}
