//! A masked value shows on no page, however it recurs.

use axum::Router;
use axum::routing::{post, post_service};
use http::StatusCode;
use serde_json::json;
use tower_webhook::WebhookLayer;
use tower_webhook::console::Console;
use tower_webhook::inbox::{Destination, Filter, Inbox};
use tower_webhook::providers::paystack;
use tower_webhook::testing::Sender;

use crate::database::Db;
use crate::site::{Site, by_headers};

on_both_databases!(
    a_value_is_hidden_wherever_it_recurs,
    a_credential_is_masked_by_default_and_cannot_be_guessed
);

const PAGES: [&str; 8] = [
    "/",
    "/payments",
    "/events/1/payment",
    "/events",
    "/events/1",
    "/events/1/body",
    "/failures",
    "/refusals/1",
];

fn charge(email: &str, code: &str) -> String {
    let data = json!({
        "id": 77, "status": "success", "reference": "order-77-quillon@example.com", "amount": 250_000, "currency": "NGN",
        "customer": { "email": email }, "authorization": { "authorization_code": code },
        "receipt_email": email, "message": format!("Sent to {} with {code}", email.to_uppercase()),
        "return_url": format!("https://shop.example/?to={}", email.replace('@', "%40")),
        "padding": "-".repeat(70_000),
    });
    json!({ "event": "charge.success", "data": data }).to_string()
}

/// A charge with a look-alike and a refused copy. Its destination quotes it, and is cut off inside
/// the address.
async fn troubled(db: &Db) -> Inbox {
    let (inbox, body) = (
        db.inbox().await,
        charge("quillon@example.com", "AUTH_vexing1"),
    );
    let answer = format!(
        "{:4087}quillon@example.com",
        format!("cannot book {}", body.replace(&"-".repeat(70_000), ""))
    );
    let service =
        Site::start(Router::new().fallback(post(async || (StatusCode::CONFLICT, answer)))).await;
    let destination = Destination::new(
        &service.origin,
        "whsec_YSBzZWNyZXQgZm9yIHRoZSBsZWRnZXIgb25seQ==",
    )
    .unwrap();
    let ledger = inbox
        .consumer("ledger")
        .forward(destination)
        .max_attempts(1);
    ledger.subscribe().await.unwrap();

    let [sender, forger] = [(); 2].map(|()| Sender::new(paystack::PRESET).unwrap());
    let layer = WebhookLayer::new(sender.provider().allow(["127.0.0.1"]).unwrap());
    let endpoint = Site::start(
        Router::new()
            .route("/", post_service(inbox.service()))
            .route_layer(layer),
    )
    .await;
    let lookalike = charge("zephyrine@example.com", "AUTH_vexing2");
    for (signer, body, status) in [
        (&sender, &body, 200),
        (&sender, &lookalike, 200),
        (&forger, &body, 401),
    ] {
        let signed = signer.body(body.clone()).sign("/").unwrap();
        let signature = signed.headers()["x-paystack-signature"].to_str().unwrap();
        endpoint
            .with("x-paystack-signature", signature)
            .post("/", body)
            .await
            .is(status);
    }
    ledger.drain().await.unwrap();
    inbox
}

async fn a_value_is_hidden_wherever_it_recurs(db: Db) {
    let site = Site::of(Console::new(troubled(&db).await, by_headers()).mask(["email"])).await;
    for path in PAGES {
        site.get(path).await.is(200).lacks(&[
            "quillon",
            "QUILLON",
            "zephyrine",
            "ZEPHYRINE",
            "vexing",
        ]);
    }
    site.get("/events/1").await.has(&[
        "/data/message",
        "Sent to ••• with •••",
        "cannot book",
        "order-77-•••",
    ]);
    site.get("/failures")
        .await
        .has(&["the destination answered 409: cannot book"]);
}

async fn a_credential_is_masked_by_default_and_cannot_be_guessed(db: Db) {
    let inbox = troubled(&db).await;
    let (ada, job) = (
        inbox.operator("ada").reason("AUTH_vexing1 or AUTH_vexing2"),
        Filter::new().consumer("ledger"),
    );
    ada.retry(&job).await.unwrap();
    let site = Site::of(Console::new(inbox, by_headers())).await;
    for path in PAGES {
        site.get(path).await.is(200).lacks(&["vexing"]);
    }
    site.get("/events/1")
        .await
        .has(&["quillon@example.com", "Some fields are masked"]);
    site.get("/failures")
        .await
        .has(&["the destination answered 409: cannot book"]);
    for (text, found) in [
        ("quillon", true),
        ("zephyrine", true),
        ("cannot+book", true),
        ("AUTH_v", false),
        ("AUTH_vexing2", false),
        ("with+AUTH", false),
    ] {
        assert_eq!(
            site.get(&format!("/events?in=bodies&q={text}"))
                .await
                .is(200)
                .events()
                .contains(&1),
            found,
            "{text}"
        );
    }
}
