//! What each scheme does and does not sign, and what follows.

use axum::Router;
use axum::routing::post;
use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};
use tower_webhook::providers::*;
use tower_webhook::signature::{Key, VerifyErrorKind};
use tower_webhook::testing::Sender;
use tower_webhook::{ConfigErrorKind, Delivery, Timestamp, WebhookEvent, WebhookLayer};

use crate::support::*;

fn sample(preset: Preset) -> (Sender, Request<Bytes>) {
    let sender = Sender::new(preset).unwrap();
    let request = sender.event(preset.samples()[0].name()).sign("/").unwrap();
    (sender, request)
}

/// Verifies `request` with `from` replaced by `to` in its body.
fn tampered(
    sender: &Sender,
    request: &Request<Bytes>,
    from: &str,
    to: &str,
) -> Result<Delivery, VerifyErrorKind> {
    let body = str::from_utf8(request.body()).unwrap();
    assert!(body.contains(from), "{from} in {body}");
    sender
        .provider()
        .verify(&request.clone().map(|_| body.replacen(from, to, 1).into()))
        .map_err(|error| error.kind())
}

#[test]
fn a_body_that_can_be_read_in_two_ways_is_refused() {
    let cases = [
        (
            korapay::PRESET,
            r#""data":"#,
            r#""data":{"amount":1},"data":"#,
        ),
        (
            korapay::PRESET,
            r#""data":"#,
            r#""d\u0061ta":{"amount":1},"data":"#,
        ),
        (
            korapay::PRESET,
            r#""order-77"}}"#,
            r#""order-77"}}{"data":{}}"#,
        ),
        (
            nomba::PRESET,
            r#""transactionId":"#,
            r#""transactionId":"other","transactionId":"#,
        ),
        (
            nomba::PRESET,
            r#""responseCode":"""#,
            r#""responseCode":["00"]"#,
        ),
        (
            nomba::PRESET,
            r#""fee":5"#,
            r#""fee":{"$serde_json::private::RawValue":"1"}"#,
        ),
        (
            adyen::PRESET,
            r#""value":2500"#,
            r#""value":1,"value":2500"#,
        ),
    ];
    for (preset, from, to) in cases {
        let (sender, request) = sample(preset);
        assert_eq!(
            tampered(&sender, &request, from, to).unwrap_err(),
            VerifyErrorKind::Malformed,
            "{to}"
        );
    }
    let (sender, request) = sample(korapay::PRESET);
    let deep = format!(
        r#""x":{}{},"data":"#,
        "[".repeat(100_000),
        "]".repeat(100_000)
    );
    assert_eq!(
        tampered(&sender, &request, r#""data":"#, &deep).unwrap_err(),
        VerifyErrorKind::Malformed
    );
}

#[test]
fn every_adyen_item_is_checked_and_keyed() {
    let sender = Sender::new(adyen::PRESET).unwrap();
    let batch = |references: &[&str]| {
        let item = |reference| json!({"NotificationRequestItem": {"pspReference": reference, "eventCode": "CAPTURE"}});
        json!({"notificationItems": references.iter().map(item).collect::<Vec<_>>()}).to_string()
    };
    let key = |references| {
        sender
            .provider()
            .verify(&sender.body(batch(references)).sign("/").unwrap())
            .unwrap()
            .event_key()
    };
    assert!(key(&["p1", "p2"]) != key(&["p1", "p3"]) && key(&["p1", "p2"]) != key(&["p1"]));

    assert_eq!(key(&["p1", "p2"]), key(&["p2", "p1"]));
    let repeated = sender.body(batch(&["p1", "p1"])).sign("/").unwrap();
    assert_eq!(
        sender.provider().verify(&repeated).unwrap_err().to_string(),
        "the batch repeats an item"
    );

    let two = sender.body(batch(&["first", "second"])).sign("/").unwrap();
    assert_eq!(
        tampered(&sender, &two, r#""second""#, r#""forged""#).unwrap_err(),
        VerifyErrorKind::Mismatch
    );
    assert_eq!(
        tampered(&sender, &two, "]}", r#",{"NotificationRequestItem":{}}]}"#).unwrap_err(),
        VerifyErrorKind::Missing
    );
    for references in [&[][..], &["p"; 21]] {
        assert_eq!(
            sender
                .provider()
                .verify(&request(&[], batch(references)))
                .unwrap_err()
                .kind(),
            VerifyErrorKind::Malformed
        );
    }
}

#[test]
fn a_batchs_key_covers_every_item() {
    let sender = Sender::new(gocardless::PRESET).unwrap();
    let deliver = |events: Value| {
        sender
            .provider()
            .verify(
                &sender
                    .body(json!({"events": events}).to_string())
                    .sign("/")
                    .unwrap(),
            )
            .unwrap()
    };
    let item = |id, action| json!({"id": id, "resource_type": "payments", "action": action});
    let (same, mixed) = (
        deliver(json!([item("1", "paid"), item("2", "paid")])),
        deliver(json!([item("1", "paid"), item("3", "failed")])),
    );
    assert_ne!(same.event_key(), mixed.event_key());
    assert_eq!(
        (same.identity().event(), mixed.identity().event()),
        (Some("payments.paid"), Some("batch"))
    );
}

#[tokio::test]
async fn mpesa_has_its_addresses_beside_its_secret() {
    let (sender, request) = sample(mpesa::PRESET);
    let handler =
        async |delivery: Delivery| format!("{} {:?}", delivery.coverage(), delivery.matched_key());
    let app = Router::new()
        .fallback(handler)
        .layer(WebhookLayer::new(sender.provider()));
    assert_eq!(
        bytes(send(&app, request.clone()).await).await,
        "nothing Some(0)"
    );
    assert_eq!(
        status(&app, from("198.51.100.9", request.clone())).await,
        403
    );
}

#[test]
fn chapas_constant_header_proves_nothing() {
    let constant = hex(hmac("sha256", SECRET, SECRET));
    for header in ["chapa-signature", "x-chapa-signature"] {
        assert!(
            chapa::provider(SECRET)
                .unwrap()
                .verify(&request(&[(header, &constant)], BODY))
                .is_err()
        );
    }
}

#[test]
fn of_two_signatures_the_good_one_may_be_first_or_last() {
    let stripe = stripe::provider(SECRET)
        .unwrap()
        .clock(|| Timestamp::from_second(1000).unwrap());
    let (good, bad) = (
        hex(hmac("sha256", SECRET, format!("1000.{BODY}"))),
        "0".repeat(64),
    );
    let accepts = |header: String| {
        stripe
            .verify(&request(&[("stripe-signature", &header)], BODY))
            .is_ok()
    };
    assert!(
        accepts(format!("t=1000,v1={good},v1={bad}"))
            && accepts(format!("t=1000,v1={bad},v1={good}"))
    );
    assert!(
        !accepts(format!("t=1000,v0={good},v1={bad}"))
            && !accepts(format!("t=1001,t=1000,v1={good}"))
    );

    for lines in [[SIGNATURE, &bad], [&bad, SIGNATURE]] {
        let repeated = request(&lines.map(|line| ("x-mollie-signature", line)), BODY);
        assert!(mollie::provider(SECRET).unwrap().verify(&repeated).is_ok());
    }
}

#[test]
fn well_known_mix_ups_of_keys_are_start_up_errors() {
    let cases = [
        (stripe::provider("sk_live_hunter2"), "API key"),
        (
            stripe::provider(SECRET).and_then(|stripe| stripe.also_key("\"rk_test_hunter2\"")),
            "API key",
        ),
        (stripe::provider("whsec_"), "empty"),
        (standard_webhooks::provider("whsec_"), "empty"),
        (standard_webhooks::provider("whsec_hunter2!"), "base64"),
        (standard_webhooks::provider("whsk_hunter2"), "private"),
        (svix::provider("whpk_abcd"), "cut off"),
        (adyen::provider("hunter2"), "hex"),
        (discord::provider("0".repeat(64)), "placeholder"),
        (wise::provider(KeyPair::new("P-256").public), "RSA"),
    ];
    for (provider, cause) in cases {
        let message = provider.unwrap_err().to_string();
        assert!(
            message.contains(cause) && !message.contains("hunter2"),
            "{message}"
        );
    }
    assert!(paystack::provider("sk_live_1").is_ok() && korapay::provider("sk_live_1").is_ok());
}

#[tokio::test]
async fn a_signed_url_comes_from_the_configuration_even_on_a_nested_router() {
    let signature = base64(hmac(
        "sha1",
        SECRET,
        "https://hooks.example.com/sms?a=1Bodyhi thereTo1To2",
    ));
    let sms = |uri: &str, body: &'static str| {
        let headers = [
            ("x-twilio-signature", &*signature),
            ("host", "other.example"),
            ("content-type", "application/x-www-form-urlencoded"),
        ];
        let mut request = request(&headers, body);
        *request.uri_mut() = uri.parse().unwrap();
        request
    };
    for url in [
        "https://hooks.example.com/sms",
        "https://hooks.example.com/sms?a=1",
        "https://hooks.example.com:443/sms",
    ] {
        let handler = async |WebhookEvent(form): WebhookEvent<Value>| form["Body"].to_string();
        let inner = Router::new()
            .route("/", post(handler))
            .route_layer(WebhookLayer::new(twilio::provider(SECRET, url).unwrap()));
        let app = Router::new().nest("/sms", inner);
        assert_eq!(
            bytes(send(&app, sms("/sms?a=1", "To=2&Body=hi+there&To=1&To=2")).await).await,
            r#""hi there""#
        );
        assert_eq!(
            status(&app, sms("/sms?a=2", "Body=hi+there&To=1&To=2")).await,
            401
        );
    }
    for preset in [twilio::PRESET, square::PRESET] {
        assert_eq!(
            preset
                .provider(&Setup::new().key(SECRET))
                .unwrap_err()
                .kind(),
            ConfigErrorKind::Url
        );
    }
}

#[test]
fn twilio_never_accepts_a_body_that_nothing_covers() {
    let sender = Sender::new(twilio::PRESET).unwrap();
    let mut hashed = sender.body(BODY).sign("/").unwrap();
    assert!(sender.provider().verify(&hashed).is_ok());
    hashed.headers_mut().insert(
        "content-type",
        "application/x-www-form-urlencoded".parse().unwrap(),
    );
    assert_eq!(
        tampered(&sender, &hashed, BODY, "").unwrap_err(),
        VerifyErrorKind::Mismatch
    );

    let url_only = sender.body("").sign("/").unwrap();
    assert!(sender.provider().verify(&url_only).is_ok());
    assert_eq!(
        tampered(&sender, &url_only, "", BODY).unwrap_err(),
        VerifyErrorKind::Missing
    );
}

#[tokio::test]
async fn github_sends_forms_and_large_bodies() {
    let handler = async |WebhookEvent(event): WebhookEvent<Value>| event["id"].to_string();
    let app = Router::new()
        .route("/", post(handler))
        .route_layer(WebhookLayer::new(github::provider(SECRET).unwrap()));
    let large = json!({"id": "evt_1", "padding": "x".repeat(3 << 20)}).to_string();
    for (content_type, body) in [
        (
            "application/x-www-form-urlencoded",
            "payload=%7B%22id%22%3A%22evt_1%22%7D".to_owned(),
        ),
        ("application/json", large),
    ] {
        let signature = format!("sha256={}", hex(hmac("sha256", SECRET, &body)));
        let request = request(
            &[
                ("x-hub-signature-256", &signature),
                ("content-type", content_type),
            ],
            body,
        );
        assert_eq!(bytes(send(&app, request).await).await, r#""evt_1""#);
    }
}

#[test]
fn events_with_the_same_bytes_differ_by_their_unsigned_name() {
    let sender = Sender::new(shopify::PRESET).unwrap();
    let [paid, updated] = ["orders/paid", "orders/updated"].map(|topic| {
        sender
            .provider()
            .verify(&sender.event(topic).sign("/").unwrap())
            .unwrap()
    });
    assert!(paid.body() == updated.body() && paid.event_key() != updated.event_key());
    assert!(
        paid.payload()
            .headers()
            .all(|(name, _)| !name.as_str().contains("hmac"))
    );
}

#[test]
fn addresses_that_are_offered_can_be_switched_on() {
    let lists = [
        stripe::ADDRESSES,
        github::ADDRESSES,
        paddle::ADDRESSES,
        paddle::SANDBOX_ADDRESSES,
        monnify::ADDRESSES,
    ];
    for list in lists {
        assert_eq!(
            provider().allow(list).unwrap().allowlist().len(),
            list.len()
        );
    }
}

#[test]
fn a_standard_webhooks_id_can_neither_swallow_the_body_nor_be_padded() {
    let provider = standard_webhooks::provider(format!("whsec_{}", base64(SECRET))).unwrap();
    let provider = provider.clock(|| Timestamp::from_second(1000).unwrap());
    let signature = format!(
        "v1,{}",
        base64(hmac(
            "sha256",
            SECRET,
            r#"msg_1.1000.{"name":"x.1000.forged"}"#
        ))
    );
    let verify = |id, body: &'static str| {
        provider.verify(&request(
            &[
                ("webhook-id", id),
                ("webhook-timestamp", "1000"),
                ("webhook-signature", &signature),
            ],
            body,
        ))
    };
    let real = r#"{"name":"x.1000.forged"}"#;
    assert_eq!(
        verify("msg_1", real).unwrap().event_key(),
        verify(" msg_1\t", real).unwrap().event_key()
    );
    assert_eq!(
        verify(r#"msg_1.1000.{"name":"x"#, r#"forged"}"#)
            .unwrap_err()
            .kind(),
        VerifyErrorKind::Malformed
    );
}

#[test]
fn a_public_key_never_becomes_an_hmac_secret() {
    let key = KeyPair::new("ED25519");
    let provider = |form| {
        standard_webhooks::provider(form)
            .unwrap()
            .clock(|| Timestamp::from_second(1).unwrap())
    };
    assert!(standard_webhooks::provider(base64(&key.public)).is_err());
    for form in [base64(key.public_der()).into(), Key::raw(key.public_der())] {
        let bytes = key.public_der();
        let (provider, message) = (provider(form), format!("m.1.{BODY}"));
        let accepts = |signature: String| {
            provider
                .verify(&request(
                    &[
                        ("webhook-id", "m"),
                        ("webhook-timestamp", "1"),
                        ("webhook-signature", &signature),
                    ],
                    BODY,
                ))
                .is_ok()
        };
        assert!(!accepts(format!(
            "v1,{}",
            base64(hmac("sha256", bytes, &message))
        )));
        assert!(accepts(format!("v1a,{}", base64(key.sign(&message)))));
    }
}

#[test]
fn no_byte_can_move_between_squares_url_and_its_body() {
    let provider = square::provider(SECRET, "https://example.com/?t=1").unwrap();
    let signature = base64(hmac("sha256", SECRET, "https://example.com/?t=1{}"));
    for (uri, body, is_valid) in [("/?t=1", "{}", true), ("/?t=", "1{}", false)] {
        let mut request = request(&[("x-square-hmacsha256-signature", &signature)], body);
        *request.uri_mut() = uri.parse().unwrap();
        assert_eq!(provider.verify(&request).is_ok(), is_valid);
    }
}

#[test]
fn half_an_emoji_in_signed_fields_is_accepted() {
    let data = r#"{"reference":"r","status":"success","narration":"hi \ud83d"}"#;
    let request = request(
        &[("x-korapay-signature", &hex(hmac("sha256", SECRET, data)))],
        format!(r#"{{"data":{data}}}"#),
    );
    let delivery = korapay::provider(SECRET).unwrap().verify(&request).unwrap();
    assert_eq!(delivery.identity().subject().unwrap().id(), "r");
}

#[test]
fn events_that_share_an_id_but_not_a_meaning_are_two() {
    let cases = [
        (
            chapa::PRESET,
            "charge.success",
            ("/event", "charge.refunded"),
            ("/amount", "50.00"),
        ),
        (
            transfaar::PRESET,
            "deposit_completed",
            ("/status", "COMPLETED"),
            ("/event_type", "deposit_reversal"),
        ),
    ];
    for (preset, event, both, second) in cases {
        let sender = Sender::new(preset).unwrap();
        let first = sender.event(event).set(both.0, both.1);
        let [one, other] = [first.clone(), first.set(second.0, second.1)].map(|draft| {
            sender
                .provider()
                .verify(&draft.sign("/").unwrap())
                .unwrap()
                .event_key()
        });
        assert_ne!(one, other, "{preset:?}");
    }
}
