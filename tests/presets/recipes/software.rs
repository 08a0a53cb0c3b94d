//! Senders of software and communications events.

use serde_json::{Value, json};
use tower_webhook::WebhookLayer;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::providers::{hubspot, line, linear, mailgun, notion, smartcar, twitch};
use tower_webhook::testing::Sender;

use super::*;

pub(super) fn recipes() -> Vec<Recipe> {
    let sha256 = |message: &str| hmac("sha256", SECRET, message);
    let millis = format!("{NOW}120");
    let after = |time: &str| hex(sha256(&format!("{time}.{BODY}")));
    let standard = |name: &'static str| {
        Recipe::new(name, format!("whsec_{}", base64(SECRET)), BODY)
            .header("webhook-id", "msg_1".to_owned())
            .header("webhook-timestamp", NOW.to_owned())
            .header(
                "webhook-signature",
                format!("v1,{}", base64(sha256(&format!("msg_1.{NOW}.{BODY}")))),
            )
    };
    let linear = format!(r#"{{"type":"Issue","action":"create","webhookTimestamp":{millis}}}"#);
    let mailgun = json!({
        "signature": {"timestamp": NOW, "token": "a1", "signature": hex(sha256(&format!("{NOW}a1")))},
        "event-data": {"event": "delivered"},
    });
    let nanos = NOW_RFC3339.replace('Z', ".123456789Z");
    let twitch = hex(sha256(&format!("message-1{nanos}{BODY}")));
    let ed25519 = KeyPair::new("ED25519");
    vec![
        // The key is the secondary one, which the published vector does not try.
        Recipe::new("box", SECRET, BODY)
            .header("box-delivery-timestamp", NOW_RFC3339.to_owned())
            .header(
                "box-signature-primary",
                base64(hmac(
                    "sha256",
                    "a retired key",
                    format!("{BODY}{NOW_RFC3339}"),
                )),
            )
            .header(
                "box-signature-secondary",
                base64(sha256(&format!("{BODY}{NOW_RFC3339}"))),
            ),
        Recipe::new("buildkite", SECRET, BODY).header(
            "x-buildkite-signature",
            format!("timestamp={NOW},signature={}", after(NOW)),
        ),
        Recipe::new("elevenlabs", SECRET, BODY)
            .header("elevenlabs-signature", format!("t={NOW},v0={}", after(NOW))),
        standard("gitlab"),
        Recipe::new("hubspot", SECRET, BODY)
            .header("x-hubspot-request-timestamp", millis.clone())
            .header(
                "x-hubspot-signature-v3",
                base64(sha256(&format!("POST{URL}{BODY}{millis}"))),
            ),
        Recipe::new("line", SECRET, BODY).header("x-line-signature", base64(sha256(BODY))),
        Recipe::new("linear", SECRET, linear.clone())
            .header("linear-signature", hex(sha256(&linear))),
        Recipe::new("mailgun", SECRET, mailgun.to_string()),
        Recipe::new("mux", SECRET, BODY)
            .header("mux-signature", format!("t={NOW},v1={}", after(NOW))),
        Recipe::new("notion", SECRET, BODY).header(
            "x-notion-signature",
            format!("sha256={}", hex(sha256(BODY))),
        ),
        Recipe::new("pusher", SECRET, BODY).header("x-pusher-signature", hex(sha256(BODY))),
        standard("replicate"),
        Recipe::new("telnyx", base64(&ed25519.public_der()[12..]), BODY)
            .header("telnyx-timestamp", NOW.to_owned())
            .header(
                "telnyx-signature-ed25519",
                base64(ed25519.sign(format!("{NOW}|{BODY}"))),
            ),
        Recipe::new("twitch", SECRET, BODY)
            .header("twitch-eventsub-message-id", "message-1".to_owned())
            .header("twitch-eventsub-message-timestamp", nanos)
            .header(
                "twitch-eventsub-message-signature",
                format!("sha256={twitch}"),
            ),
        Recipe::new("workos", SECRET, BODY).header(
            "workos-signature",
            format!("t={millis}, v1={}", after(&millis)),
        ),
    ]
}

#[tokio::test]
async fn smartcar_signs_a_challenge_only_once_it_is_verified() {
    let [sender, stranger] = [(); 2].map(|()| Sender::new(smartcar::PRESET).unwrap());
    let (app, runs) = counting(WebhookLayer::new(sender.provider()));
    let proof = hex(hmac(
        "sha256",
        sender.key().unwrap().expose_secret(),
        "a challenge",
    ));
    for body in [
        r#"{"eventType":"VERIFY","data":{"challenge":"a challenge"}}"#,
        r#"{"eventName":"verify","payload":{"challenge":"a challenge"}}"#,
    ] {
        let response = send(&app, sender.body(body).request("/").unwrap()).await;
        assert_eq!(response.status(), 200);
        assert_eq!(
            serde_json::from_slice::<Value>(&bytes(response).await).unwrap(),
            json!({"challenge": proof})
        );

        for forged in [stranger.body(body).sign("/").unwrap(), request(&[], body)] {
            let response = send(&app, forged).await;
            assert_eq!(
                (response.status().as_u16(), bytes(response).await),
                (401, "".into())
            );
        }
    }
    assert_eq!(runs.get(), 0);
}

#[tokio::test]
async fn twitch_and_line_are_answered_only_once_verified() {
    let cases = [
        (
            twitch::PRESET,
            "webhook_callback_verification",
            "sample-challenge",
        ),
        (line::PRESET, "empty_batch", ""),
    ];
    for (preset, event, answer) in cases {
        let [sender, stranger] = [(); 2].map(|()| Sender::new(preset).unwrap());
        let (app, runs) = counting(WebhookLayer::new(sender.provider()));
        let response = send(&app, sender.request(event, "/").unwrap()).await;
        assert_eq!(
            (response.status().as_u16(), bytes(response).await),
            (200, answer.into())
        );
        let response = send(&app, stranger.request(event, "/").unwrap()).await;
        assert_eq!(
            (response.status().as_u16(), bytes(response).await),
            (401, "".into())
        );
        assert_eq!(runs.get(), 0);
    }
}

#[tokio::test]
async fn notions_token_is_acknowledged_and_goes_no_further() {
    let sender = Sender::new(notion::PRESET).unwrap();
    let (app, runs) = counting(WebhookLayer::new(sender.provider()));
    let body = r#"{"verification_token":"a-new-secret"}"#;
    take_log();
    for delivery in [sender.body(body).sign("/").unwrap(), request(&[], body)] {
        let response = send(&app, delivery).await;
        assert_eq!(
            (response.status().as_u16(), bytes(response).await),
            (200, "".into())
        );
    }
    assert!(!take_log().contains("a-new-secret"));
    assert_eq!(
        status(
            &app,
            request(&[], r#"{"verification_token":"t","type":"page.created"}"#)
        )
        .await,
        401
    );
    assert_eq!(runs.get(), 0);
}

#[tokio::test]
async fn a_changed_body_is_a_duplicate_unless_it_is_another_event() {
    // Each case has a field that must not change the key, and one that must.
    let cases = [
        (hubspot::PRESET, "/0/attemptNumber", "/0/objectId"),
        (
            line::PRESET,
            "/events/0/deliveryContext/isRedelivery",
            "/events/0/webhookEventId",
        ),
        (linear::PRESET, "/webhookTimestamp", "/data/id"),
        (mailgun::PRESET, "/event-data/event", "/signature/token"),
        (notion::PRESET, "/attempt_number", "/id"),
        (smartcar::PRESET, "/meta/deliveryId", "/eventId"),
    ];
    for (preset, incidental, telling) in cases {
        let sender = Sender::new(preset).unwrap();
        let (app, runs) =
            counting(WebhookLayer::new(sender.provider()).deduplicate(MemoryStore::new()));
        let event = || sender.event(preset.samples()[0].name());
        let earlier = tower_webhook::Timestamp::now() - jiff::SignedDuration::from_secs(5);
        let drafts = [
            (event().signed_at(earlier), 1),
            (event().set(incidental, "2"), 1),
            (event().set(telling, "b2"), 2),
        ];
        for (draft, expected) in drafts {
            assert_eq!(
                status(&app, draft.request("/").unwrap()).await,
                200,
                "{preset:?}"
            );
            assert_eq!(runs.get(), expected, "{preset:?}");
        }
    }
}
