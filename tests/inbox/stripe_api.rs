//! The Stripe client, against a stand-in that answers as Stripe documents.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::response::Response;
use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::{Inbox, Job, PaymentFilter, Poller};
use tower_webhook::payments::{Attention, Expected};
use tower_webhook::providers::stripe::api::Client;
use tower_webhook::providers::{ApiErrorKind, stripe};

use crate::stand_in::{Books, Call, StandIn, deliver, published, reply, stand_in};
use crate::support::*;

const KEY: &str = "sk_live_0123456789";
const CREATED: i64 = 1_772_442_904;

fn object(kind: &str, id: &str, status: &str, amount: i64, more: Value) -> Value {
    let mut object = json!({
        "id": id, "object": kind, "status": status, "amount": amount, "currency": "usd", "created": CREATED, "livemode": true,
    });
    object
        .as_object_mut()
        .unwrap()
        .extend(more.as_object().cloned().unwrap_or_default());
    object
}

fn intent(status: &str, received: i64) -> Value {
    let more = json!({
        "amount_received": received, "metadata": { "order_id": "order-1" }, "client_secret": "pi_1_secret_x",
        "latest_charge": { "id": "ch_1", "created": CREATED },
    });
    object("payment_intent", "pi_1", status, 10_000, more)
}

fn refund(id: &str, amount: i64, category: &str) -> Value {
    let more = json!({
        "payment_intent": "pi_1", "charge": { "id": "ch_1", "captured": true, "livemode": true },
        "balance_transaction": { "id": "txn_1", "reporting_category": category },
    });
    object("refund", id, "succeeded", amount, more)
}

fn event(id: &str, name: &str, second: i64, object: Value) -> Value {
    json!({ "id": id, "object": "event", "type": name, "created": CREATED + second, "livemode": true, "data": { "object": object } })
}

fn thin(id: &str, kind: &str, object: &str) -> Value {
    let related = json!({ "id": object, "type": kind, "url": "/elsewhere" });
    json!({ "id": id, "object": "v2.core.event", "type": format!("v1.{kind}.updated"), "livemode": true, "related_object": related })
}

/// Lists have two items to a page.
fn answer(objects: &[Value], call: &Call) -> Response {
    let (list, id) = call.path["/v1/".len()..]
        .split_once('/')
        .unwrap_or((&call.path["/v1/".len()..], ""));
    let of_kind = objects
        .iter()
        .filter(|object| object["object"] == list.trim_end_matches('s'));
    if !matches!(id, "" | "search") {
        let missing = || {
            reply(
                404,
                json!({ "error": { "code": "resource_missing", "message": "No such object" } }),
            )
        };
        return of_kind
            .into_iter()
            .find(|object| object["id"] == id)
            .map_or_else(missing, |object| reply(200, object));
    }
    let all: Vec<_> = of_kind.collect();
    let after = call
        .query
        .get("starting_after")
        .and_then(|id| all.iter().position(|object| object["id"] == **id));
    let rest = &all[after.map_or(0, |last| last + 1)..];
    let size = if id == "search" {
        call.query["limit"].parse().unwrap()
    } else {
        2
    };
    reply(
        200,
        json!({ "object": "list", "data": rest[..rest.len().min(size)], "has_more": rest.len() > size }),
    )
}

struct Shop {
    inbox: Inbox,
    books: Books,
    api: StandIn,
    objects: Arc<Mutex<Vec<Value>>>,
}

impl Shop {
    async fn with(objects: impl Into<Vec<Value>>) -> Self {
        let (inbox, objects) = (
            Inbox::connect("sqlite::memory:").await.unwrap(),
            Arc::new(Mutex::new(objects.into())),
        );
        let known = objects.clone();
        let api = stand_in(move |call| answer(&known.lock().unwrap(), call)).await;
        Self {
            books: Books::open(&inbox).await,
            inbox,
            api,
            objects,
        }
    }

    fn client(&self) -> Client {
        Client::production(KEY)
            .unwrap()
            .base_url(&self.api.url)
            .unwrap()
    }

    async fn receive(&self, body: Value) -> Vec<String> {
        deliver(&self.inbox, stripe::PRESET, body).await;
        self.books.after_asking(self.client()).await
    }

    async fn backfill(&self, days: u64) -> Result<u64, ApiErrorKind> {
        let span = Timestamp::now() - Duration::from_hours(24 * days)..Timestamp::now();
        self.client()
            .backfill(&self.inbox, span)
            .run()
            .await
            .map(|done| done.stored())
            .map_err(|error| error.kind())
    }

    async fn payments(&self) -> usize {
        self.inbox
            .payments(&PaymentFilter::new(), 100)
            .await
            .unwrap()
            .len()
    }
}

#[test]
fn only_a_secret_key_will_do_and_a_test_key_is_the_sandboxs() {
    assert!(
        ["", "whsec_abc", "pk_live_abc"]
            .iter()
            .all(|key| Client::production(key).is_err())
    );
    for (key, environment) in [
        (KEY, Environment::Production),
        ("rk_test_abc", Environment::Sandbox),
    ] {
        assert_eq!(
            Client::production(key).unwrap().scope().environment(),
            environment
        );
    }
}

#[tokio::test]
async fn a_thin_event_is_booked_as_the_api_says_and_its_snapshot_adds_nothing() {
    let shop = Shop::with([intent("succeeded", 10_000)]).await;
    assert_eq!(
        shop.receive(thin("evt_1", "payment_intent", "pi_1")).await,
        ["charge 100.00 USD"]
    );
    assert!(
        shop.receive(event(
            "evt_2",
            "payment_intent.succeeded",
            0,
            intent("succeeded", 10_000)
        ))
        .await
        .is_empty()
    );

    let dispute = object(
        "dispute",
        "du_1",
        "lost",
        500,
        json!({ "payment_intent": "pi_1", "charge": "ch_1" }),
    );
    let refunds = ["re_1", "re_2", "re_3"].map(|id| refund(id, 1000, "refund"));
    shop.objects
        .lock()
        .unwrap()
        .extend(refunds.into_iter().chain([dispute]));
    shop.receive(thin("evt_3", "refund", "re_2")).await;
    let payments = shop
        .inbox
        .payments(&PaymentFilter::new(), 100)
        .await
        .unwrap();
    let [payment] = &payments[..] else {
        panic!("{payments:?}")
    };
    assert_eq!(
        (payment.state().id(), payment.state().net()),
        (Some("pi_1"), "65 USD".parse().ok())
    );
    assert_eq!(shop.books.attention().await, []);

    for call in shop.api.calls.get() {
        assert_eq!(
            (call.method.as_str(), &call.headers["authorization"]),
            ("GET", &format!("Bearer {KEY}").parse().unwrap())
        );
        assert!(
            call.headers.contains_key("stripe-version")
                && !call.headers.contains_key("stripe-account")
        );
    }
}

#[tokio::test]
async fn an_unknown_or_unpaid_intent_and_an_answer_about_another_move_nothing() {
    let shop = Shop::with([intent("requires_payment_method", 0)]).await;
    for id in ["pi_1", "pi_2", "pi_1/../x", "cus_1"] {
        assert!(
            shop.receive(thin(&format!("evt_{id}"), "payment_intent", id))
                .await
                .is_empty()
        );
    }
    assert!(
        shop.api
            .calls
            .get()
            .iter()
            .any(|call| call.path == "/v1/payment_intents/pi_1%2F..%2Fx")
    );

    let shop = Shop {
        api: stand_in(|_| reply(200, intent("succeeded", 10_000))).await,
        ..Shop::with([]).await
    };
    assert!(
        shop.receive(thin("evt_1", "payment_intent", "pi_2"))
            .await
            .is_empty()
    );
    assert_eq!(
        (shop.api.calls.len(), shop.books.attention().await),
        (1, vec![Attention::Unconfirmed])
    );
}

#[tokio::test]
async fn a_connected_accounts_refund_brings_its_charge_from_that_account() {
    let shop = Shop::with([intent("succeeded", 10_000), refund("re_1", 1000, "refund")]).await;
    let mut webhook = event(
        "evt_1",
        "refund.created",
        5,
        object(
            "refund",
            "re_1",
            "succeeded",
            1000,
            json!({ "payment_intent": "pi_1" }),
        ),
    );
    webhook["account"] = "acct_1".into();
    assert_eq!(
        shop.receive(webhook).await,
        ["charge 100.00 USD", "refund -10.00 USD"]
    );
    assert!(
        shop.api
            .calls
            .get()
            .iter()
            .all(|call| call.headers["stripe-account"] == "acct_1")
    );
}

#[tokio::test]
async fn what_was_authorised_and_not_captured_is_no_refund() {
    let refunds = [
        refund("re_1", 4000, "partial_capture_reversal"),
        refund("re_2", 4000, "refund"),
    ];
    let shop = Shop::with([&[intent("succeeded", 6000)], &refunds[..]].concat()).await;
    assert_eq!(
        shop.receive(thin("evt_1", "payment_intent", "pi_1")).await,
        ["charge 60.00 USD", "refund -40.00 USD"]
    );
}

#[tokio::test]
async fn a_payout_is_booked_and_comes_back_when_it_is_reversed() {
    let shop = Shop::with([
        object(
            "payout",
            "po_1",
            "paid",
            700,
            json!({ "reversed_by": "po_2" }),
        ),
        object(
            "payout",
            "po_2",
            "pending",
            -700,
            json!({ "original_payout": "po_1" }),
        ),
    ])
    .await;
    assert_eq!(
        shop.receive(thin("evt_1", "payout", "po_1")).await,
        ["payout -7.00 USD"]
    );
    *shop.objects.lock().unwrap() = vec![
        object(
            "payout",
            "po_1",
            "paid",
            700,
            json!({ "reversed_by": "po_2" }),
        ),
        object(
            "payout",
            "po_2",
            "paid",
            -700,
            json!({ "original_payout": "po_1" }),
        ),
    ];
    let back = shop.receive(thin("evt_2", "payout", "po_1")).await;
    assert!(
        matches!(&back[..], [movement] if movement.ends_with(" 7.00 USD")),
        "{back:?}"
    );
}

#[tokio::test]
async fn a_quiet_order_is_found_by_its_reference() {
    let more = json!({ "metadata": { "order_id": "order-1" }, "latest_charge": null });
    let unused = |number| {
        object(
            "payment_intent",
            &format!("pi_0{number}"),
            "requires_payment_method",
            10_000,
            more.clone(),
        )
    };
    let shop = Shop::with(Vec::from_iter(
        (0..12).map(unused).chain([intent("succeeded", 10_000)]),
    ))
    .await;
    let _reconciler = shop.inbox.reconciler().poller(shop.client());
    for reference in [r#"x" OR status:"succeeded"#, "order-1"] {
        let order = Expected::charge(shop.client().scope(), reference, "100 USD".parse().unwrap());
        shop.inbox.expect(order).await.unwrap();
    }
    assert_eq!(
        shop.books.after_asking(shop.client()).await,
        ["charge 100.00 USD"]
    );
    let queries: Vec<_> = shop
        .api
        .calls
        .get()
        .iter()
        .filter_map(|call| call.query.get("query").cloned())
        .collect();
    assert!(
        queries
            .iter()
            .any(|query| query
                .starts_with(r#"metadata["order_id"]:"x\" OR status:\"succeeded" OR "#))
    );
}

#[tokio::test]
async fn a_payment_that_is_webhooked_asked_about_and_backfilled_is_one() {
    let paid = event(
        "evt_1",
        "payment_intent.succeeded",
        0,
        intent("succeeded", 10_000),
    );
    let others =
        ["evt_2", "evt_3"].map(|id| event(id, "customer.created", 0, json!({ "id": "cus_1" })));
    let charge = object(
        "charge",
        "ch_1",
        "succeeded",
        10_000,
        json!({ "payment_intent": "pi_1" }),
    );
    let shop = Shop::with(
        [
            &[paid.clone(), intent("succeeded", 10_000), charge],
            &others[..],
        ]
        .concat(),
    )
    .await;
    let names = Log::new();
    let of_events = shop
        .inbox
        .consumer("events")
        .on_any(noting(&names, |job: &Job<_>| {
            job.identity().event().unwrap().to_owned()
        }));
    of_events.subscribe().await.unwrap();

    shop.backfill(1).await.unwrap();
    assert_eq!(shop.books.movements().await, ["charge 100.00 USD"]);
    for webhook in [paid, others[0].clone(), thin("evt_4", "charge", "ch_1")] {
        assert!(shop.receive(webhook).await.is_empty());
    }
    assert_eq!(
        (
            shop.backfill(1).await,
            shop.books.movements().await,
            shop.payments().await
        ),
        (Ok(0), vec![], 1)
    );
    of_events.drain().await.unwrap();
    let mut names = names.get();
    names.sort();
    assert_eq!(
        names,
        [
            "customer.created",
            "customer.created",
            "payment_intent.succeeded",
            "v1.charge.updated"
        ]
    );
    // Stripe keeps its events for 30 days.
    assert_eq!(shop.backfill(31).await, Err(ApiErrorKind::Incomplete));
}

#[tokio::test]
async fn an_old_event_does_not_outrank_a_later_webhook() {
    let payout = |status| object("payout", "po_1", status, 700, json!({}));
    let shop = Shop::with([event("evt_1", "payout.paid", 0, payout("paid"))]).await;
    assert!(
        shop.receive(event("evt_2", "payout.failed", 60, payout("failed")))
            .await
            .is_empty()
    );
    assert_eq!(shop.backfill(1).await, Ok(1));
    assert_eq!(
        (shop.books.movements().await, shop.books.attention().await),
        (vec![], vec![])
    );
}

/// `STRIPE_OPENAPI` is a checkout of stripe/openapi.
#[tokio::test]
async fn stripes_own_examples_are_read() {
    let Some(examples) = published("STRIPE_OPENAPI", "openapi/fixtures3.json") else {
        return;
    };
    for kind in ["payment_intent", "charge", "payout"] {
        let mut example = examples["resources"][kind].clone();
        example["livemode"] = true.into();
        let (id, amount) = (
            example["id"].as_str().unwrap().to_owned(),
            example["amount"].as_i64(),
        );
        let shop = Shop::with([example]).await;
        shop.receive(thin("evt_1", kind, &id)).await;
        let payments = shop
            .inbox
            .payments(&PaymentFilter::new(), 100)
            .await
            .unwrap();
        let state = payments[0].state();
        assert_eq!(
            (
                state.is_confirmed(),
                state.amount().and_then(|money| money.minor_units())
            ),
            (true, amount),
            "{kind}"
        );
    }
}
