//! What providers really send, beyond their samples: batches, retries that differ, probes and large
//! bodies.

use http::Request;
use serde_json::{Value, json};
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::delivery::{Identity, Payload};
use tower_webhook::inbox::{Inbox, Job, NewEvent};
use tower_webhook::providers::{Meaning, PaymentKind, Preset, Setup, flutterwave_v3, stripe};
use tower_webhook::testing::Sender;
use tower_webhook::{Delivery, WebhookLayer};

use crate::support::*;

fn sender(name: &str) -> Sender {
    sender_of(
        Preset::named(name).unwrap_or_else(|| panic!("{name} is no preset")),
        0,
    )
}

fn sample(name: &str, index: usize) -> &'static str {
    Preset::named(name).unwrap().samples()[index].body()
}

fn identity(name: &str, body: impl ToString) -> Identity {
    sender(name)
        .provider()
        .identity_of(&Payload::new(body.to_string()))
}

#[test]
fn a_batch_names_each_of_its_items() {
    let adyen = |code| json!({"NotificationRequestItem": {"eventCode": code}});
    let company =
        |name| json!({"dataChangeEvent": {"entities": [{"name": name, "operation": "x"}]}});
    let pair = |field: &str| json!([{field: "a.x"}, {field: "b.x"}]);
    let compound =
        |kind: &str, action: &str| json!([{kind: "a", action: "x"}, {kind: "b", action: "x"}]);
    for (name, body) in [
        ("quickbooks", pair("type")),
        (
            "quickbooks",
            json!({"eventNotifications": [company("a"), company("b")]}),
        ),
        (
            "adyen",
            json!({"notificationItems": [adyen("a.x"), adyen("b.x")]}),
        ),
        (
            "gocardless",
            json!({"events": compound("resource_type", "action")}),
        ),
        (
            "xero",
            json!({"events": compound("eventCategory", "eventType")}),
        ),
        ("hubspot", pair("subscriptionType")),
        ("line", json!({"events": pair("type")})),
        (
            "meta",
            json!({"object": "b.x", "entry": [{"changes": [{"field": "a.x"}]}, {"messaging": []}]}),
        ),
        ("pusher", json!({"events": pair("name")})),
        ("sendgrid", pair("event")),
        ("unit", json!({"data": pair("type")})),
    ] {
        let identity = identity(name, body);
        assert_eq!(identity.item_events(), ["a.x", "b.x"], "{name}");
        assert_eq!(identity.event(), Some("batch"), "{name}");
    }
}

#[test]
fn kopo_kopos_result_has_a_name_and_a_subject() {
    let attributes = json!({"status": "Success", "event": {"resource": {"id": "t1"}}, "metadata": {"reference": "77"}});
    let result = identity(
        "kopo-kopo",
        json!({"data": {"id": "p1", "type": "incoming_payment", "attributes": attributes}}),
    );
    let told = [
        result.event(),
        result.subject().map(|subject| subject.id()),
        result.parent_id(),
        result.reference(),
    ];
    assert_eq!(
        told,
        ["incoming_payment.Success", "p1", "t1", "77"].map(Some)
    );
}

#[test]
fn xendits_retry_is_the_same_event_whatever_its_time() {
    let sender = sender("xendit");
    let key = |created, captures: &[&str]| {
        let body = json!({"event": "payment.capture", "created": created, "data": {"payment_id": "p", "captures": captures}});
        sender
            .provider()
            .verify(&sender.body(body.to_string()).sign("/").unwrap())
            .unwrap()
            .event_key()
    };
    let (first, later) = ("2026-03-02T09:15:04Z", "2026-03-02T09:30:04Z");
    assert_eq!(key(first, &["c1"]), key(later, &["c1"]));
    assert_ne!(key(first, &["c1"]), key(first, &["c1", "c2"]));
    let refund = identity(
        "xendit",
        json!({"event": "refund.succeeded", "data": {"payment_id": "p", "reference_id": "r"}}),
    );
    assert_eq!((refund.parent_id(), refund.reference()), (Some("p"), None));
}

#[tokio::test]
async fn one_paypal_event_in_two_transmissions_is_one_and_needs_a_store() {
    let sender = sender("paypal");
    let sent = |transmission, event| {
        let draft = sender.event("PAYMENT.CAPTURE.COMPLETED").set("/id", event);
        draft
            .header("paypal-transmission-id", transmission)
            .sign("/")
            .unwrap()
    };
    let (app, runs) =
        counting(WebhookLayer::new(sender.provider()).deduplicate(MemoryStore::new()));
    for (transmission, event, total) in [("t1", "WH-1", 1), ("t2", "WH-1", 1), ("t3", "WH-2", 2)] {
        assert_eq!(
            (status(&app, sent(transmission, event)).await, runs.get()),
            (200, total),
            "{transmission}"
        );
    }
    let (app, runs) = counting(WebhookLayer::new(sender.provider()));
    assert_eq!(
        (status(&app, sent("t1", "WH-1")).await, runs.get()),
        (500, 0)
    );
}

#[tokio::test]
async fn an_mpesa_payment_is_one_event_across_a_change_of_secret() {
    let store = MemoryStore::new();
    let mut total = 0;
    for secret in [crate::URL_SECRET, "4be8a6355c9f2c71d01e07ab94d3f137"] {
        let provider = Preset::named("mpesa")
            .unwrap()
            .provider(&Setup::new().key(secret))
            .unwrap();
        let (app, runs) = counting(WebhookLayer::new(provider).deduplicate(store.clone()));
        for route in ["validation", "confirmation"] {
            let request = Request::post(format!("/{route}/{secret}"))
                .body(sample("mpesa", 2))
                .unwrap();
            assert_eq!(status(&app, from("196.201.214.200", request)).await, 200);
        }
        total += runs.get();
    }
    assert_eq!(total, 2, "one for each route");
}

#[test]
fn payments_have_what_a_search_finds_them_by() {
    let (stk, c2b) = (
        identity("mpesa", sample("mpesa", 0)),
        identity("mpesa", sample("mpesa", 2)),
    );
    assert_eq!(
        [stk.parent_id(), c2b.subject().map(|subject| subject.id())],
        [Some("AAA0000001"); 2]
    );
    assert_eq!(
        [
            c2b.reference(),
            identity("adyen", sample("adyen", 0)).reference()
        ],
        [Some("order-77"); 2]
    );
}

#[tokio::test]
async fn adyens_earlier_failure_is_stale_once_the_success_is_handled() {
    let (sender, inbox) = (
        sender("adyen"),
        Inbox::connect("sqlite::memory:").await.unwrap(),
    );
    let (stale, seen) = std::sync::mpsc::channel();
    for (success, date) in [
        ("true", "2026-03-02T10:20:41+01:00"),
        ("false", "2026-03-02T10:15:04+01:00"),
    ] {
        let item = "/notificationItems/0/NotificationRequestItem";
        let draft = sender
            .event("AUTHORISATION")
            .set(&format!("{item}/success"), success);
        let request = draft
            .set(&format!("{item}/eventDate"), date)
            .sign("/")
            .unwrap();
        inbox
            .enqueue(NewEvent::from(&sender.provider().verify(&request).unwrap()))
            .await
            .unwrap();
        let stale = stale.clone();
        let note = move |job: Job<Value>| {
            stale.send(job.is_stale()).unwrap();
            std::future::ready(Ok(()))
        };
        inbox.worker().on("adyen", note).drain().await.unwrap();
    }
    assert_eq!(seen.try_iter().collect::<Vec<_>>(), [false, true]);
}

#[tokio::test]
async fn a_body_may_be_as_large_as_its_provider_allows() {
    for (name, bytes) in [
        ("google-pubsub", 10_000_000 / 3 * 4),
        ("jira", 3 << 20),
        ("elevenlabs", 3 << 20),
    ] {
        let sender = sender(name);
        let request = sender
            .body(format!(r#"{{"data":"{}"}}"#, "A".repeat(bytes)))
            .request("/")
            .unwrap();
        assert_eq!(
            status(&counting(WebhookLayer::new(sender.provider())).0, request).await,
            200,
            "{name}"
        );
    }
}

#[tokio::test]
async fn peachs_probe_is_answered_and_is_no_event() {
    for name in ["peach-checkout", "peach"] {
        let (app, runs) = counting(WebhookLayer::new(sender(name).provider()));
        for (body, expected) in [
            (r#"{"test":"webhook"}"#, 200),
            (r#"{"result":{"code":"000.000.000"}}"#, 401),
            (r#"{"paymentId":"1","status":"completed"}"#, 401),
            ("amount=5.00", 401),
        ] {
            assert_eq!(
                status(&app, request(&[("content-type", "application/json")], body)).await,
                expected,
                "{body}"
            );
        }
        assert_eq!(runs.get(), 0);
    }
}

#[tokio::test]
async fn monnify_may_send_from_a_new_address() {
    let sender = sender("monnify");
    let request = sender
        .event("SUCCESSFUL_TRANSACTION")
        .peer([198, 51, 100, 9])
        .request("/")
        .unwrap();
    let app = axum::Router::new()
        .fallback(async |_: Delivery| ())
        .layer(WebhookLayer::new(sender.provider()));
    assert_eq!(status(&app, request).await, 200);
}

#[test]
fn flutterwaves_wallet_funding_came_in_and_its_unpaid_refund_needs_attention() {
    let told = |index, from, to: &str| {
        let body = sample("flutterwave-v3", index).replace(from, &format!("{to},{from}"));
        let payment = Payload::new(body)
            .parse::<flutterwave_v3::Event>()
            .unwrap()
            .payment()
            .unwrap();
        (payment.kind(), payment.meaning())
    };
    for (field, kind) in [
        (r#""narration":"WALLET FUNDING""#, PaymentKind::Charge),
        (r#""debit_currency":"PSA""#, PaymentKind::Charge),
        (
            r#""narration":"Wages","debit_currency":"NGN""#,
            PaymentKind::Payout,
        ),
    ] {
        assert_eq!(
            told(1, r#""fee""#, field),
            (kind, Meaning::Settled),
            "{field}"
        );
    }
    for (meta, meaning) in [
        (
            r#""meta":"{\"disburse_status\":\"failed\"}""#,
            Meaning::NeedsAttention,
        ),
        (
            r#""meta":{"disburse_status":"failed"}"#,
            Meaning::NeedsAttention,
        ),
        (r#""meta":"not JSON""#, Meaning::InFlight),
    ] {
        assert_eq!(
            told(2, r#""status""#, meta),
            (PaymentKind::Refund, meaning),
            "{meta}"
        );
    }
}

#[test]
fn stripes_invoice_has_its_order_and_a_refund_not_its_own_reference() {
    let event = |name, object| json!({"type": name, "data": {"object": object}}).to_string();
    let payment = |body: String| {
        Payload::new(body)
            .parse::<stripe::Event>()
            .unwrap()
            .payment()
    };
    let details = json!({"subscription_details": {"metadata": {"order_id": "77"}}});
    for invoice in [json!({"parent": details}), details].map(|object| event("invoice.paid", object))
    {
        assert_eq!(identity("stripe", &invoice).reference(), Some("77"));
        assert_eq!(
            payment(invoice),
            None,
            "its payment intent reports the money"
        );
    }
    for name in ["refund.created", "charge.dispute.created"] {
        let body = event(
            name,
            json!({"id": "x", "payment_intent": "pi", "metadata": {"reference": "refund-5"}}),
        );
        let (identity, payment) = (identity("stripe", &body), payment(body).unwrap());
        assert_eq!(
            [
                identity.reference(),
                payment.reference(),
                identity.parent_id()
            ],
            [None, None, Some("pi")]
        );
    }
}
