//! Which deliveries are one event, and what each event is about.

use serde_json::{Value, json};
use tower_webhook::delivery::{Finality, Payload};
use tower_webhook::providers::{
    Meaning, Preset, Setup, afriex, flutterwave_v3, paystack, squad, transfaar,
};
use tower_webhook::signature::{Algorithm, Encoding, Locator, Part, Scheme};
use tower_webhook::testing::Sender;
use tower_webhook::{Decimal, Delivery, Provider, WebhookLayer, dedupe::MemoryStore};

use crate::support::*;

type Sent<'a> = (&'a str, &'a [(&'a str, &'a str)]);

fn sender(preset: &str) -> Sender {
    Sender::new(Preset::named(preset).unwrap()).unwrap()
}

/// How often a deduplicated handler runs for these deliveries.
async fn events(preset: &str, deliveries: &[Sent<'_>]) -> usize {
    let sender = sender(preset);
    let (app, runs) =
        counting(WebhookLayer::new(sender.provider()).deduplicate(MemoryStore::new()));
    for (body, headers) in deliveries {
        let draft = headers
            .iter()
            .fold(sender.body(*body), |draft, (name, value)| {
                draft.header(name, value)
            });
        assert!(
            send(&app, draft.request("/").unwrap())
                .await
                .status()
                .is_success(),
            "{preset} {body}"
        );
    }
    runs.get()
}

fn delivered(preset: &str, body: impl Into<Vec<u8>>, headers: &[(&str, &str)]) -> Delivery {
    let sender = sender(preset);
    let draft = headers
        .iter()
        .fold(sender.body(body), |draft, (name, value)| {
            draft.header(name, value)
        });
    sender.provider().verify(&draft.sign("/").unwrap()).unwrap()
}

fn subject(delivery: &Delivery) -> String {
    delivery
        .identity()
        .subject()
        .map_or("none".into(), |subject| {
            format!("{}:{}", subject.kind(), subject.id())
        })
}

#[tokio::test]
async fn shopify_tells_equal_bytes_apart_by_id_unless_they_have_a_time_or_move_money() {
    let with_ids = async |topic, body, id_header, ids: [&'static str; 2]| {
        let headers = ids.map(|id| [("x-shopify-topic", topic), (id_header, id)]);
        events("shopify", &[(body, &headers[0]), (body, &headers[1])]).await
    };
    let locale = r#"{"locale":"fr","published":true}"#;
    for id_header in [
        "x-shopify-event-id",
        "x-shopify-webhook-id",
        "shopify-webhook-id",
    ] {
        assert_eq!(
            with_ids("locales/update", locale, id_header, ["a", "b"]).await,
            2,
            "{id_header}"
        );
        assert_eq!(
            with_ids("locales/update", locale, id_header, ["a", "a"]).await,
            1,
            "{id_header}"
        );
    }
    for (topic, body) in [
        (
            "orders/updated",
            r#"{"id":1,"updated_at":"2026-03-02T09:20:41Z"}"#,
        ),
        ("orders/paid", r#"{"id":1}"#),
        ("refunds/create", r#"{"id":9,"order_id":1}"#),
        (
            "subscription_billing_attempts/success",
            r#"{"id":null,"idempotency_key":"k"}"#,
        ),
        ("products/delete", r#"{"id":1}"#),
    ] {
        assert_eq!(
            with_ids(topic, body, "x-shopify-event-id", ["a", "b"]).await,
            1,
            "a replay of {topic}"
        );
    }
}

#[tokio::test]
async fn github_tells_events_with_no_time_apart_by_their_delivery() {
    let headers = |event, id| [("x-github-event", event), ("x-github-delivery", id)];
    let [removed, added] = ["removed", "added"]
        .map(|action| json!({"action": action, "member": {"id": 1}}).to_string());
    let [first, second, third] = ["a", "b", "c"].map(|id| headers("membership", id));
    assert_eq!(
        events(
            "github",
            &[(&removed, &first), (&added, &second), (&removed, &third)]
        )
        .await,
        3
    );
    assert_eq!(
        events("github", &[(&removed, &first), (&removed, &first)]).await,
        1
    );
    for (event, action, expected) in [
        ("issues", "opened", 1),
        ("sponsorship", "created", 1),
        ("check_run", "completed", 1),
        ("check_run", "rerequested", 2),
        ("workflow_dispatch", "", 2),
    ] {
        let body = json!({ "action": action }).to_string();
        assert_eq!(
            events(
                "github",
                &[(&body, &headers(event, "a")), (&body, &headers(event, "b"))]
            )
            .await,
            expected,
            "{event}"
        );
    }
}

#[tokio::test]
async fn what_can_recur_runs_again_and_what_moves_money_does_not() {
    for (preset, body, expected) in [
        (
            "revolut",
            r#"{"event":"ORDER_PAYMENT_DECLINED","order_id":"o-1"}"#,
            2,
        ),
        (
            "revolut",
            r#"{"event":"SUBSCRIPTION_OVERDUE","subscription_id":"s-1"}"#,
            2,
        ),
        (
            "revolut",
            r#"{"event":"ORDER_COMPLETED","order_id":"o-1"}"#,
            1,
        ),
        (
            "revolut",
            r#"{"event":"ORDER_INCREMENTAL_AUTHORISATION_AUTHORISED","order_id":"o-1"}"#,
            1,
        ),
        (
            "revolut",
            r#"{"event":"DISPUTE_LOST","dispute_id":"d-1"}"#,
            1,
        ),
        (
            "paystack",
            r#"{"event":"customeridentification.failed","data":{"customer_code":"CUS_1"}}"#,
            2,
        ),
        (
            "paystack",
            r#"{"event":"charge.dispute.remind","data":{"id":9}}"#,
            2,
        ),
        (
            "paystack",
            r#"{"event":"charge.dispute.resolve","data":{"id":9}}"#,
            1,
        ),
        (
            "monnify",
            r#"{"eventType":"MANDATE_UPDATE","eventData":{"mandateCode":"m","mandateStatus":"ACTIVATED"}}"#,
            2,
        ),
        (
            "flutterwave-v3",
            r#"{"event":"subscription.cancelled","data":{"plan":{"id":7}}}"#,
            2,
        ),
    ] {
        assert_eq!(
            events(preset, &[(body, &[]), (body, &[])]).await,
            expected,
            "{body}"
        );
    }
}

#[tokio::test]
async fn events_that_share_a_reference_are_distinct_and_their_retries_are_not() {
    let fincra = |number, time| {
        let data = json!({"id": "va1", "accountInformation": {"accountNumber": number}, "updatedAt": time});
        json!({"event": "virtualaccount.changed", "data": data})
    };
    let monnify = |status, amount| {
        let data = json!({"transactionReference": "MNFY|1", "paymentStatus": status, "amountPaid": amount});
        json!({"eventType": "SUCCESSFUL_TRANSACTION", "eventData": data})
    };
    let yellow_card =
        |time| json!({"id": "c-1", "event": "COLLECTION.REFUND_FAILED", "executedAt": time});
    let afriex = |id| json!({"id": id, "event": "PAYMENT_METHOD.UPDATED", "data": {"paymentMethodId": "pm1"}});
    let (earlier, later) = ("2026-03-02T09:20:41Z", "2026-03-02T13:00:00Z");
    for (preset, bodies) in [
        (
            "fincra",
            vec![fincra("1", earlier), fincra("2", later), fincra("3", later)],
        ),
        (
            "monnify",
            vec![
                monnify("PARTIALLY_PAID", 40),
                monnify("PARTIALLY_PAID", 70),
                monnify("PAID", 100),
            ],
        ),
        (
            "yellow-card",
            vec![yellow_card(earlier), yellow_card(later)],
        ),
        ("afriex", vec![afriex("e-1"), afriex("e-2")]),
    ] {
        let bodies: Vec<_> = bodies.iter().map(Value::to_string).collect();
        let thrice: Vec<Sent<'_>> = bodies
            .iter()
            .cycle()
            .take(3 * bodies.len())
            .map(|body| (&**body, &[][..]))
            .collect();
        assert_eq!(events(preset, &thrice).await, bodies.len(), "{preset}");
    }
}

#[tokio::test]
async fn a_cancelled_transfaar_transaction_is_one_final_event() {
    let cancelled = |time| {
        json!({"event_type": "transaction", "transaction_id": "t", "transaction_type": "DEPOSIT", "status": "CANCELLED", "timestamp": time})
            .to_string()
    };
    let [first, second] = ["2026-03-02T09:20:41Z", "2026-03-02T09:25:00Z"].map(cancelled);
    assert_eq!(
        events("transfaar", &[(&first, &[]), (&second, &[])]).await,
        1
    );
    let delivery = delivered("transfaar", first, &[]);
    let transfaar::Event::Transaction(transaction) = delivery.payload().parse().unwrap() else {
        panic!()
    };
    assert_eq!(
        (transaction.status.meaning(), delivery.identity().finality()),
        (Meaning::Cancelled, Finality::Final)
    );
}

#[test]
fn an_event_keeps_its_identity_whatever_an_unrelated_field_holds() {
    let charge = |metadata: &[u8]| {
        let fields = br#"{"event":"charge.success","data":{"id":1,"status":"success","reference":"order-77","amount":5,"currency":"NGN","metadata":"#;
        delivered("paystack", [fields, metadata, b"}}"].concat(), &[])
    };
    let deep = "[".repeat(5000) + &"]".repeat(5000);
    let raw_value = br#"{"$serde_json::private::RawValue":"{"}"#;
    let odd: [&[u8]; 12] = [
        br#""hi \ud83d""#,
        b"{\"\\udc00\xff\":\"\\\xff\"}",
        b"1e400",
        b" 1e400",
        b"[-1E999]",
        b"NaN",
        b"-Infinity",
        b"\"caf\xe9\"",
        b"\"a\nb\"",
        br#""C:\dir\u12""#,
        deep.as_bytes(),
        raw_value,
    ];
    for metadata in odd {
        let (delivery, shown) = (
            charge(metadata),
            String::from_utf8_lossy(&metadata[..metadata.len().min(20)]),
        );
        assert_eq!(delivery.event_key(), charge(b"0").event_key(), "{shown}");
        assert_eq!(
            (delivery.identity().event(), &*subject(&delivery)),
            (Some("charge.success"), "charge:order-77")
        );
        assert!(
            matches!(
                delivery.payload().parse(),
                Ok(paystack::Event::ChargeSuccess(_))
            ),
            "{shown}"
        );
    }
    let batch = delivered(
        "sendgrid",
        r#"[{"event":"open","sg_event_id":"e1","custom":1e400}]"#,
        &[],
    );
    assert_eq!(
        batch.event_key(),
        delivered("sendgrid", r#"[{"event":"open","sg_event_id":"e1"}]"#, &[]).event_key()
    );
    let signed_in_part = delivered(
        "korapay",
        r#"{"event":"charge.success","data":{"reference":"r","status":"success","note":1e400}}"#,
        &[],
    );
    assert_eq!(subject(&signed_in_part), "transaction:r");
}

/// Texts that a lossy reading takes for one another.
const LOOK_ALIKES: [&[u8]; 11] = [
    br"a\ud800",
    br"a\ud801",
    br"a\udc00",
    br"a\\ud800",
    br"a\ufffd",
    b"a\xe9",
    b"a\xe8",
    b"a\xed\xa0\x80",
    br"a\u00e9",
    br"a\x",
    br"a\\x",
];

fn all_differ<T: Ord + std::fmt::Debug>(mut values: Vec<T>) {
    values.sort();
    assert!(values.is_sorted_by(|one, next| one < next), "{values:?}");
}

#[test]
fn damaged_text_merges_no_event_keys_and_no_payments() {
    let mapping = squad::PRESET.payments(&Setup::new()).unwrap().unwrap();
    let charge = |text: &[u8], rest: &[u8]| {
        let fields = br#"{"Event":"charge_successful","TransactionRef":""#;
        delivered("squad", [fields, text, b"\"", rest, b"}"].concat(), &[])
    };
    let report = |text| {
        mapping
            .reports(charge(text, b"").payload())
            .unwrap()
            .remove(0)
    };
    all_differ(LOOK_ALIKES.map(|text| charge(text, b"").event_key()).into());
    all_differ(
        LOOK_ALIKES
            .map(|text| report(text).id().unwrap().to_owned())
            .into(),
    );
    all_differ(
        LOOK_ALIKES
            .map(|text| report(text).reference().unwrap().to_owned())
            .into(),
    );
    for text in LOOK_ALIKES {
        assert_eq!(
            charge(text, b"").event_key(),
            charge(text, br#","attempt":NaN"#).event_key()
        );
    }
}

#[test]
fn damaged_text_merges_no_fields_of_a_form() {
    let read = |id| {
        let form = "application/x-www-form-urlencoded".parse().unwrap();
        let payload =
            Payload::new(format!("id={id}")).with_header(http::header::CONTENT_TYPE, form);
        payload.text("/id").unwrap().into_owned()
    };
    all_differ(
        ["a%E9", "a%E8", "a%C3%A9", "a%EF%BF%BD", "a%25E9", "a%E9%80"]
            .map(read)
            .into(),
    );
    assert_eq!(read("a+%C3%A9%2B%zz"), "a é+%zz");
}

/// The signature would fit both spellings, so a replay could pass for a new event.
#[test]
fn a_signed_replacement_character_cannot_be_swapped_for_damaged_text() {
    let cases = [
        (Locator::form_field("id"), "id=a%EF%BF%BD", "id=a%FF"),
        (
            Locator::field("/id"),
            r#"{"id":"a\ufffd"}"#,
            r#"{"id":"a\ud800"}"#,
        ),
    ];
    let signature = hex(hmac("sha256", SECRET, "a\u{fffd}"));
    let headers = [
        ("x-signature", &*signature),
        ("content-type", "application/x-www-form-urlencoded"),
    ];
    for (field, genuine, swapped) in cases {
        let scheme = Scheme::new(
            Algorithm::HmacSha256,
            Encoding::Hex,
            Locator::header("x-signature"),
        );
        let provider = Provider::new("acme", scheme.message([Part::value(field)]), SECRET).unwrap();
        assert!(
            provider.verify(&request(&headers, genuine)).is_ok(),
            "{genuine}"
        );
        assert!(
            provider.verify(&request(&headers, swapped)).is_err(),
            "{swapped}"
        );
    }
}

#[test]
fn a_body_that_cannot_be_identified_is_logged_without_its_text() {
    take_log();
    assert_eq!(
        delivered("paystack", "<p>private</p>", &[])
            .identity()
            .event(),
        None
    );
    let log = take_log();
    assert!(
        log.contains("WARN") && log.contains("no name, subject or id") && !log.contains("private"),
        "{log}"
    );
    assert!(
        delivered("paystack", r#"{"event":"new.kind"}"#, &[])
            .identity()
            .event()
            .is_some()
    );
    assert_eq!(take_log(), "");
}

#[test]
fn flutterwaves_older_shapes_are_typed_charges_and_transfers() {
    let flat = r#"{"id":4100001,"txRef":"order-77","status":"successful","amount":2500,"currency":"NGN","event.type":"CARD_TRANSACTION"}"#;
    let form = "id=4100001&txRef=order-77&status=successful&amount=2500&currency=NGN&event.type=MPESA_TRANSACTION";
    for body in [flat, form] {
        let delivery = delivered("flutterwave-v3", body, &[]);
        assert_eq!(
            (delivery.identity().event(), &*subject(&delivery)),
            (Some("charge.completed"), "charge:4100001")
        );
        let flutterwave_v3::Event::ChargeCompleted(charge) = delivery.payload().parse().unwrap()
        else {
            panic!()
        };
        assert_eq!(
            (&*charge.tx_ref, charge.amount, charge.status.meaning()),
            ("order-77", Decimal::from(2500), Meaning::Settled)
        );
    }
    let body = r#"{"event.type":"Transfer","transfer":{"id":570,"amount":700.10,"currency":"NGN","status":"FAILED"}}"#;
    let delivery = delivered("flutterwave-v3", body, &[]);
    let flutterwave_v3::Event::TransferCompleted(transfer) = delivery.payload().parse().unwrap()
    else {
        panic!()
    };
    assert_eq!(
        (&*subject(&delivery), &*transfer.amount.to_string()),
        ("transfer:570", "700.10")
    );
}

#[test]
fn times_are_read_in_either_spelling_and_from_afriexs_envelope() {
    let time = "2026-03-02T09:20:41Z";
    for names in [
        &["updated_at"][..],
        &["updatedAt"],
        &["updated_at", "updatedAt"],
    ] {
        let mut data = json!({"id": 2, "reference": "payout-41", "status": "success", "amount": 7, "currency": "NGN"});
        names.iter().for_each(|name| data[name] = time.into());
        let delivery = delivered(
            "paystack",
            json!({"event": "transfer.success", "data": data}).to_string(),
            &[],
        );
        let paystack::Event::TransferSuccess(transfer) = delivery.payload().parse().unwrap() else {
            panic!()
        };
        assert_eq!(
            [delivery.identity().time(), transfer.updated_at],
            [time.parse().ok(); 2],
            "{names:?}"
        );
    }
    let body =
        json!({"id": "e-1", "createdAt": time, "event": "PAYMENT_METHOD.DELETED", "data": {}})
            .to_string();
    let envelope: afriex::Envelope = Payload::new(body.clone()).parse().unwrap();
    assert_eq!(
        [
            delivered("afriex", body, &[]).identity().time(),
            envelope.created_at
        ],
        [time.parse().ok(); 2]
    );
}

#[tokio::test]
async fn a_refund_or_dispute_is_found_with_its_payment() {
    let item = json!({"eventCode": "REFUND", "pspReference": "R1", "originalReference": "P1"});
    let parameters = json!({"ResultParameter": [{"Key": "Amount"}, {"Key": "OriginalTransactionID", "Value": "A1"}]});
    for (preset, body, expected) in [
        (
            "paystack",
            json!({"event": "charge.dispute.create", "data": {"transaction_reference": null, "transaction": {"reference": "order-77"}}}),
            "charge:order-77",
        ),
        (
            "adyen",
            json!({"notificationItems": [{"NotificationRequestItem": item}]}),
            "payment:P1",
        ),
        (
            "stripe",
            json!({"type": "v1.billing.meter.no_meter_found", "related_object": {"id": "mtr_1"}}),
            "object:mtr_1",
        ),
        (
            "stripe",
            json!({"type": "charge.dispute.created", "data": {"object": {"id": "dp_1", "charge": "ch_1"}}}),
            "object:ch_1",
        ),
        (
            "stripe",
            json!({"type": "invoice.paid", "data": {"object": {"id": "in_1", "charge": "ch_1"}}}),
            "object:in_1",
        ),
        (
            "square",
            json!({"data": {"id": "r", "object": {"refund": {"payment_id": "p"}}}}),
            "object:p",
        ),
        (
            "paddle",
            json!({"event_type": "adjustment.created", "data": {"id": "adj_1", "transaction_id": "txn_1"}}),
            "object:txn_1",
        ),
        (
            "paddle",
            json!({"event_type": "subscription.created", "data": {"id": "sub_1", "transaction_id": "txn_1"}}),
            "object:sub_1",
        ),
        (
            "mollie",
            json!({"entityId": "re_1", "_embedded": {"entity": {"paymentId": "tr_1"}}}),
            "entity:tr_1",
        ),
        (
            "checkout",
            json!({"type": "dispute_received", "data": {"id": "dsp_1", "payment_id": "pay_1"}}),
            "object:pay_1",
        ),
        (
            "razorpay",
            json!({"event": "refund.processed", "payload": {"refund": {"entity": {"id": "r", "payment_id": "p"}}}}),
            "payment:p",
        ),
        (
            "korapay",
            json!({"data": {"reference": "r-5", "payment_reference": "order-77", "completion_date": "x"}}),
            "transaction:order-77",
        ),
        (
            "flutterwave-v3",
            json!({"id": 9, "AmountRefunded": 1, "FlwRef": "F", "TransactionId": 41}),
            "charge:41",
        ),
        (
            "chapa",
            json!({"event": "payment.partially_refunded", "chapa_reference": "CH1"}),
            "transaction:CH1",
        ),
        (
            "wise",
            json!({"event_type": "transfers#payout-failure", "data": {"transfer_id": 7}}),
            "transfer:7",
        ),
    ] {
        assert_eq!(
            subject(&delivered(preset, body.to_string(), &[])),
            expected,
            "{preset} {body}"
        );
    }
    let refund = delivered(
        "shopify",
        r#"{"id":9,"order_id":1}"#,
        &[("x-shopify-topic", "refunds/create")],
    );
    assert_eq!(subject(&refund), "orders:1");
    let reversal = json!({"Result": {"ResultCode": 0, "ConversationID": "AG_1", "ResultParameters": parameters}});
    let identity = sender("mpesa")
        .provider()
        .identity_of(&Payload::new(reversal.to_string()));
    assert_eq!(identity.subject().map(|subject| subject.id()), Some("A1"));
}

#[test]
fn a_key_of_the_whole_body_outlasts_a_retry_whatever_a_field_holds() {
    let retried = [
        (
            "xendit",
            r#"{"event":"payment.succeeded","created":"2026-03-02T09:15:0#Z","data":{"id":"p","note":"#,
            "}}",
        ),
        (
            "hubspot",
            r#"[{"eventId":1,"attemptNumber":#,"note":"#,
            "}]",
        ),
    ];
    for (preset, before, after) in retried {
        for odd in [&b"\"caf\xe9\""[..], b"\"a\tb\"", b"NaN"] {
            let key = |attempt, value: &[u8]| {
                let body = [
                    before.replace('#', attempt).as_bytes(),
                    value,
                    after.as_bytes(),
                ]
                .concat();
                delivered(preset, body, &[]).event_key().unwrap()
            };
            assert!(
                key("1", odd) == key("2", odd) && key("1", odd) != key("1", b"0"),
                "{preset}"
            );
        }
    }
}

#[test]
fn an_odd_name_hides_no_other_member() {
    let payload = Payload::new(r#"{"data":[{"amount":10.50,"\udc00":1}]}"#);
    assert_eq!(
        payload.decimal("/data/0/amount"),
        Some(Decimal::new(1050, 2))
    );
    let payload =
        Payload::new(r#"{"id":7,"metadata":{"\u0024serde_json::private::RawValue":"{"}}"#);
    assert_eq!(payload.json()["id"], 7);
}
