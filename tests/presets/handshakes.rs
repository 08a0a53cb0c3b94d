use axum::Router;
use axum::routing::post;
use http::Request;
use serde_json::{Value, json};
use tower_webhook::WebhookLayer;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::providers::{Preset, discord, meta, mpesa, slack, twilio, xero, zoom};
use tower_webhook::testing::Sender;

use crate::support::*;

#[tokio::test]
async fn meta_is_answered_by_its_token_and_in_plain_text() {
    let layer = WebhookLayer::new(meta::provider(SECRET, "token one").unwrap());
    let app = Router::new()
        .route("/", post(async || "handled"))
        .route_layer(layer);
    let get = |query| {
        Request::get(format!("/?hub.challenge=%3Cb%3E1&{query}"))
            .body("")
            .unwrap()
    };

    let response = send(&app, get("hub.mode=subscribe&hub.verify_token=token+one")).await;
    assert_eq!(
        response.headers()["content-type"],
        "text/plain; charset=utf-8"
    );
    assert_eq!(response.headers()["x-content-type-options"], "nosniff");
    assert_eq!(
        (response.status().as_u16(), bytes(response).await),
        (200, "<b>1".into())
    );

    for query in [
        "hub.mode=subscribe&hub.verify_token=token",
        "hub.mode=subscribe",
        "hub.mode=other&hub.verify_token=token+one",
    ] {
        assert_eq!(status(&app, get(query)).await, 401, "{query}");
    }
    assert!(meta::provider(SECRET, " ").is_err());
}

#[tokio::test]
async fn signed_handshakes_are_answered_only_once_verified() {
    let odd = "\"<\n";
    for preset in [slack::PRESET, zoom::PRESET, discord::PRESET, xero::PRESET] {
        let sender = Sender::new(preset).unwrap();
        let proof = hex(hmac("sha256", sender.key().unwrap().expose_secret(), odd));
        let cases = match preset.name() {
            "slack" => vec![(
                json!({"type": "url_verification", "challenge": odd}),
                200,
                json!({"challenge": odd}),
            )],
            "zoom" => {
                let validation =
                    json!({"event": "endpoint.url_validation", "payload": {"plainToken": odd}});
                vec![(
                    validation,
                    200,
                    json!({"plainToken": odd, "encryptedToken": proof}),
                )]
            }
            "discord" => vec![
                (json!({"type": 1}), 200, json!({"type": 1})),
                (json!({"type": 0}), 204, Value::Null),
            ],
            _ => vec![(json!({"events": []}), 200, Value::Null)],
        };
        // The answer must come from the key that signed, which is not the first.
        let stranger = Sender::new(preset).unwrap();
        let rotating = Sender::new(preset)
            .unwrap()
            .provider()
            .also_key(sender.key().unwrap().verifying_key())
            .unwrap();
        let (app, runs) = counting(WebhookLayer::new(rotating));
        for (body, code, answer) in cases {
            let response = send(&app, sender.body(body.to_string()).request("/").unwrap()).await;
            assert_eq!(response.status(), code);
            assert!(preset.name() == "xero" || response.headers().contains_key("content-type"));
            assert_eq!(
                serde_json::from_slice::<Value>(&bytes(response).await).unwrap_or_default(),
                answer
            );

            let response = send(&app, stranger.body(body.to_string()).request("/").unwrap()).await;
            assert_eq!(
                (response.status().as_u16(), bytes(response).await),
                (401, "".into())
            );
        }
        assert_eq!(runs.get(), 0);
    }
}

#[tokio::test]
async fn deduplication_never_answers_where_the_reply_has_a_meaning() {
    let validation = Sender::custom(mpesa::validation(crate::URL_SECRET).unwrap(), None);
    let sample = |preset: Preset, event| {
        let sender = Sender::new(preset).unwrap();
        (sender.provider(), sender.event(event))
    };
    let cases = [
        sample(discord::PRESET, "APPLICATION_COMMAND"),
        sample(slack::PRESET, "/payout"),
        sample(twilio::PRESET, "received"),
        (
            validation.provider(),
            validation.body(r#"{"TransID":"A1"}"#),
        ),
    ];
    for (provider, draft) in cases {
        let app = Router::new()
            .fallback(async || "mine")
            .layer(WebhookLayer::new(provider).deduplicate(MemoryStore::new()));
        for _ in 0..2 {
            assert_eq!(
                bytes(
                    send(
                        &app,
                        draft
                            .clone()
                            .request(&format!("/{}", crate::URL_SECRET))
                            .unwrap()
                    )
                    .await
                )
                .await,
                "mine"
            );
        }
    }
}

#[tokio::test]
async fn mpesa_validation_and_confirmation_are_never_one_event() {
    let sender = Sender::new(mpesa::PRESET).unwrap();
    let (app, runs) =
        counting(WebhookLayer::new(sender.provider()).deduplicate(MemoryStore::new()));
    let app = Router::new()
        .nest_service("/validation", app.clone())
        .nest_service("/confirmation", app);
    for route in ["/validation", "/confirmation", "/confirmation?step=2"] {
        send(&app, sender.request("c2b", route).unwrap()).await;
    }
    let repeat = send(&app, sender.request("c2b", "/confirmation").unwrap()).await;
    assert_eq!(
        (bytes(repeat).await, runs.get()),
        (r#"{"ResultCode":0,"ResultDesc":"Accepted"}"#.into(), 3)
    );
}
