use axum::Router;
use axum::routing::post;
use http::Request;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tower_webhook::delivery::{Payload, PayloadError};
use tower_webhook::providers::{Meaning, Preset, aelix, afriex, interswitch, transfaar};
use tower_webhook::testing::Sender;
use tower_webhook::{Decimal, Delivery, Rejection, RejectionKind, WebhookEvent, WebhookLayer};

use crate::support::*;

fn parse<T: DeserializeOwned>(body: impl Into<bytes::Bytes>) -> Result<T, PayloadError> {
    Payload::new(body).parse()
}

/// A sample, with `from` replaced by `to` in its text.
fn edited(preset: Preset, event: &str, from: &str, to: &str) -> String {
    let body = preset
        .samples()
        .iter()
        .find(|sample| sample.name() == event)
        .unwrap()
        .body();
    assert!(body.contains(from), "{from}");
    body.replacen(from, to, 1)
}

fn transaction(from: &str, to: &str) -> Result<afriex::Transaction, PayloadError> {
    match parse(edited(afriex::SANDBOX, "TRANSACTION.UPDATED", from, to))? {
        afriex::Event::TransactionUpdated(transaction) => Ok(transaction),
        other => panic!("{other:?}"),
    }
}

/// The event's name, if the body parses as a known event in its own and in alphabetical order of
/// fields.
fn known_name(provider: &str, body: &[u8]) -> Option<String> {
    macro_rules! name {
        ($module:ident) => {{
            let event: $module::Event = parse(body.to_vec()).unwrap();
            assert_eq!(
                event,
                serde_json::from_value(serde_json::from_slice(body).unwrap()).unwrap()
            );
            (!matches!(event, $module::Event::Other(_))).then(|| event.as_str().to_owned())
        }};
    }
    match provider {
        "afriex" => name!(afriex),
        "transfaar" => name!(transfaar),
        _ => name!(interswitch),
    }
}

#[test]
fn every_sample_parses_as_its_own_variant() {
    for preset in [afriex::PRODUCTION, transfaar::PRESET, interswitch::PRESET] {
        for sample in preset.samples() {
            assert_eq!(
                known_name(preset.name(), sample.body().as_bytes()).as_deref(),
                sample.name().split(':').next()
            );
        }
    }
    for sample in aelix::PRESET.samples() {
        let event: aelix::Event = parse(sample.body()).unwrap();
        assert!(
            event.as_str() == sample.name() && !matches!(event.name, aelix::EventName::Other(_))
        );
    }
}

#[test]
fn every_documented_payload_parses() {
    let Some(folder) = shared("payloads") else {
        return;
    };
    for provider in ["afriex", "transfaar", "interswitch"] {
        for (file, body) in files(&folder.join(provider))
            .into_iter()
            .filter(|(file, _)| !file.starts_with("api."))
        {
            assert!(
                file.contains(&known_name(provider, &body).unwrap()),
                "{file}"
            );
        }
    }
}

#[test]
fn afriex_statuses_say_what_they_mean() {
    let table = [
        ("SUCCESS COMPLETED", Meaning::Settled, true),
        ("FAILED REJECTED", Meaning::Failed, true),
        ("CANCELLED", Meaning::Cancelled, true),
        ("REFUNDED", Meaning::Refunded, true),
        (
            "PENDING PROCESSING RETRY SCHEDULED",
            Meaning::InFlight,
            false,
        ),
        (
            "IN_REVIEW CUSTOMER_ACTION_REQUIRED CHECKER_APPROVAL_REQUIRED",
            Meaning::Held,
            false,
        ),
        (
            "ENGINEERING_REVIEW_REQUIRED RFI_REQUESTED",
            Meaning::Held,
            false,
        ),
        (
            "DISPUTED DISPUTE_EVIDENCE_SUBMITTED",
            Meaning::DisputeOpen,
            false,
        ),
        (
            "DISPUTE_WON DISPUTE_LOST DISPUTE_RESOLVED",
            Meaning::DisputeClosed,
            true,
        ),
        ("UNKNOWN ON_HOLD", Meaning::NeedsAttention, false),
    ];
    for (words, meaning, is_final) in table {
        for word in words.split(' ') {
            let status = transaction("SUCCESS", word).unwrap().status;
            assert_eq!(
                (status.as_str(), status.meaning(), status.is_final()),
                (word, meaning, is_final)
            );
        }
    }
}

#[test]
fn a_completed_interswitch_transaction_is_not_always_paid() {
    let completed = |code: Value| -> interswitch::Event {
        let data = json!({"responseCode": code, "transactionDate": 1772442904120_i64, "currencyCode": "566"});
        let body = json!({"event": "TRANSACTION.COMPLETED", "uuid": "u", "timestamp": 1772442904120_i64, "data": data});
        parse(body.to_string()).unwrap()
    };
    let table = [
        ("00 11", Meaning::Settled, true),
        ("10", Meaning::PartlySettled, true),
        ("09 S0", Meaning::InFlight, false),
        ("Z6", Meaning::Cancelled, true),
        ("Z1 05 51 99 X03 XGO Z162", Meaning::Failed, true),
        (
            "16 Z0 Z61 Z70 Z82 T0 T1 M0 10400 10403 10500 Z25 20031 35 Q9",
            Meaning::NeedsAttention,
            false,
        ),
    ];
    for (codes, meaning, is_final) in table {
        for code in codes.split(' ') {
            let event = completed(json!(code));
            assert_eq!(
                (event.meaning(), event.is_final()),
                (meaning, is_final),
                "{code}"
            );
        }
    }
    assert_eq!(
        [json!(0), json!(null)].map(|code| completed(code).meaning()),
        [Meaning::NeedsAttention; 2]
    );
    assert!(matches!(
        interswitch::ResponseCode::from("S0"),
        interswitch::ResponseCode::Other(_)
    ));
    let event = completed(json!("00"));
    let notification = event.notification().unwrap();
    assert_eq!(
        (notification.reference(), notification.currency()),
        (Some("u"), Some("NGN"))
    );
}

#[test]
fn unknown_events_and_fields_keep_their_text() {
    let afriex::Event::Other(event) = parse(r#"{"data":{"id":1},"event":"CARD.FROZEN"}"#).unwrap()
    else {
        panic!()
    };
    assert_eq!(
        (event.as_str(), &event.fields()["data"]),
        ("CARD.FROZEN", &json!({"id": 1}))
    );

    let transaction = transaction(
        r#""meta":{"#,
        r#""risk":7,"fee":"","rate":null,"meta":{"team":"a","#,
    )
    .unwrap();
    assert_eq!(
        (
            &transaction.extra["risk"],
            transaction.fee,
            transaction.rate
        ),
        (&json!(7), None, None)
    );
    let meta = transaction.meta.unwrap();
    assert_eq!((&meta.extra["team"], meta.narration), (&json!("a"), None));

    for field in ["event", "type", "event_type", "eventType"] {
        let event: aelix::Event =
            parse(json!({field: "payment.failed", "n": 1}).to_string()).unwrap();
        assert_eq!(
            (event.name, &event.body["n"]),
            (aelix::EventName::PaymentFailed, &json!(1))
        );
    }
}

#[test]
fn an_odd_optional_field_or_half_an_emoji_loses_no_event() {
    for odd in [r#"{"a":[1]}"#, "[1,{}]", "1.5"] {
        assert_eq!(
            transaction(r#""invoice":"""#, &format!(r#""invoice":{odd}"#))
                .unwrap()
                .meta
                .unwrap()
                .invoice,
            None
        );
    }
    let zoneless = r#"{"event":"TRANSACTION.COMPLETED","data":{"transactionDate":"2026-03-02T10:15:04","responseCode":"00"}}"#;
    assert_eq!(
        parse::<interswitch::Event>(zoneless).unwrap().meaning(),
        Meaning::Settled
    );
    assert!(matches!(
        parse(r#"{"event_type":"exchange_rate_updated"}"#).unwrap(),
        transfaar::Event::Other(_)
    ));

    let cut = transaction(
        r#""narration":"""#,
        r#""narration":"\ud83d\ude00 \\ud83d \ude00\ud83d""#,
    )
    .unwrap();
    assert_eq!(
        cut.meta.unwrap().narration.unwrap(),
        "😀 \\ud83d �(uDE00)�(uD83D)"
    );
}

#[test]
fn money_is_exact() {
    let long = "12345678901234567.891";
    for (sent, exact) in [
        ("19.99", "19.99"),
        (r#""19.99""#, "19.99"),
        (r#""3.28847""#, "3.28847"),
        (long, long),
        ("1.5e3", "1500"),
    ] {
        assert_eq!(
            transaction(r#""7000""#, sent).unwrap().destination_amount,
            exact.parse::<Decimal>().unwrap()
        );
    }
    for sent in [
        r#""7,000""#,
        r#""""#,
        "1e99",
        "0.00000000000000000000000000001",
        "1e-9999999999",
        "true",
        "{}",
    ] {
        assert_eq!(
            transaction(r#""7000""#, sent).unwrap_err().path(),
            "data.destinationAmount",
            "{sent}"
        );
    }
}

#[test]
fn errors_give_the_path_in_any_order_of_fields_and_quote_no_value() {
    let cases = [
        (
            r#""status":"SUCCESS","#,
            "",
            "at `data.status`: the field is missing",
        ),
        (
            r#""2026-03-02T09:15:04.120Z""#,
            r#""hunter2""#,
            "at `data.createdAt`: expected a time in RFC 3339 or Unix time",
        ),
        (
            r#""65f0000000000000000000a1""#,
            r#"{"a":"hunter2"}"#,
            "at `data.transactionId`: expected text",
        ),
    ];
    for (from, to, message) in cases {
        let body = edited(afriex::SANDBOX, "TRANSACTION.UPDATED", from, to);
        let sorted = serde_json::from_str::<Value>(&body).unwrap().to_string();
        for body in [body, sorted] {
            assert_eq!(
                parse::<afriex::Event>(body).unwrap_err().to_string(),
                message
            );
        }
    }
    let own = |body| {
        parse::<std::collections::BTreeMap<String, u8>>(body)
            .unwrap_err()
            .to_string()
    };
    assert_eq!(
        own(r#"{"a\n":"hunter2, expected hunter2 at line 1"}"#),
        "at `a\\n`: expected u8"
    );
    assert_eq!(
        own("hunter2"),
        "the body is not valid JSON (line 1, column 1)"
    );
    assert!(parse::<Value>("[".repeat(100_000)).is_err());
}

#[tokio::test]
async fn a_body_that_does_not_fit_is_logged_and_not_acknowledged() {
    let sender = Sender::new(transfaar::PRESET).unwrap();
    let handler = async |_: WebhookEvent<transfaar::Event>| ();
    let app = Router::new()
        .route("/", post(handler))
        .route_layer(WebhookLayer::new(sender.provider()));
    take_log();
    let response = send(
        &app,
        sender
            .event("transaction")
            .set("/fee", "hunter2")
            .request("/")
            .unwrap(),
    )
    .await;
    assert_eq!(refusal(&response), (500, RejectionKind::Payload));
    assert_eq!(
        response
            .extensions()
            .get::<Rejection>()
            .unwrap()
            .downcast_ref::<PayloadError>()
            .unwrap()
            .path(),
        "fee"
    );
    let log = take_log();
    assert!(
        log.lines().count() == 1 && log.contains("`fee`") && !log.contains("hunter2"),
        "{log}"
    );
}

#[tokio::test]
async fn without_the_layer_nothing_can_be_extracted() {
    let app = Router::new().route(
        "/",
        post(async |_: WebhookEvent<Value>| ()).put(async |_: Delivery| ()),
    );
    for method in ["POST", "PUT"] {
        let mut request = valid();
        *request.method_mut() = method.parse().unwrap();
        let response = send(&app, request).await;
        assert_eq!(refusal(&response), (500, RejectionKind::MissingLayer));
        assert!(String::from_utf8_lossy(&bytes(response).await).contains("WebhookLayer"));
    }
    assert_eq!(
        Delivery::of(&Request::new(())).unwrap_err().kind(),
        RejectionKind::MissingLayer
    );
    assert_eq!(
        WebhookEvent::<Value>::of(&valid()).unwrap_err().kind(),
        RejectionKind::MissingLayer
    );
}

#[test]
fn a_repaired_string_keeps_all_that_was_valid_in_it() {
    let body = b"{\"note\":\"caf\xe9 \\\"a\\\" \\\\ \\u00e9\\n \\x \t.\",\"id\":7}".as_slice();
    assert_eq!(
        parse::<Value>(body).unwrap(),
        json!({"note": "caf�(xE9) \"a\" \\ é\n �(x5C)x \t.", "id": 7})
    );
}
