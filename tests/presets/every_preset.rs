//! One table of cases, through every preset.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::Request;
use jiff::SignedDuration;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::delivery::Payload;
use tower_webhook::providers::{Preset, Setup};
use tower_webhook::testing::{Draft, Sender};
use tower_webhook::{Timestamp, WebhookLayer};

use crate::support::*;

/// The cases that a scheme cannot have, and why.
const SKIPPED: [(&str, &str); 7] = [
    // The body is not signed.
    (
        "changed body",
        "chargebee flutterwave-v3 google-pubsub mercado-pago mollie-classic mono moov mpesa phonepe smile-id-insecure \
         smile-id-v3-insecure telegram xendit",
    ),
    ("wrong key", "mollie-classic mpesa"),
    ("missing signature", "mollie-classic mpesa"),
    ("key rotation", "mollie-classic mpesa"),
    // The handler always answers, or there is no key.
    (
        "retry",
        "mollie-classic smile-id-insecure smile-id-v3-insecure twilio",
    ),
    (
        "replay with other ids",
        "mollie-classic smile-id-insecure smile-id-v3-insecure twilio",
    ),
    // It signs `x-request-id`.
    ("replay with other ids", "mercado-pago"),
];

const UNSIGNED_IDS: [&str; 7] = [
    "x-github-delivery",
    "x-shopify-event-id",
    "x-shopify-webhook-id",
    "x-razorpay-event-id",
    "x-delivery-id",
    "i-twilio-idempotency-token",
    "x-request-id",
];

/// A signed field that makes the first sample another event.
fn telling_field(preset: &str) -> &'static str {
    let table = [
        ("/data/transactionId", "afriex afriex-sandbox"),
        ("/transaction_id", "transfaar"),
        ("/uuid", "interswitch"),
        ("/data/id", "paystack flutterwave-v3 standard-webhooks svix"),
        ("/webhook_id", "flutterwave"),
        ("/eventData/transactionReference", "monnify"),
        ("/data/reference", "korapay fincra"),
        ("/TransactionRef", "squad"),
        ("/reference", "chapa"),
        ("/Body/stkCallback/CheckoutRequestID", "mpesa"),
        ("/requestId", "nomba"),
        ("/event_id", "slack square paddle"),
        (
            "/notificationItems/0/NotificationRequestItem/pspReference",
            "adyen",
        ),
        ("/0/sg_event_id", "sendgrid"),
        ("/events/0/id", "gocardless"),
        ("/data/current_state", "wise"),
        ("/data/id", "anchor linear paycrest paymongo telnyx"),
        ("/event_id", "bitnob bridge"),
        ("/payloadId", "craftgate"),
        ("/data/0/id", "unit"),
        ("/0/id", "quickbooks"),
        ("/originalDeliveryId", "btcpay"),
        ("/event/id", "coinbase-commerce"),
        ("/0/objectId", "hubspot"),
        ("/events/0/webhookEventId", "line"),
        ("/signature/token", "mailgun"),
        ("/eventId", "smartcar"),
        ("/bt_payload", "braintree"),
        ("/order_id", "midtrans"),
        ("/payload/reference", "opay"),
        ("/obj/source_data/pan", "paymob"),
        ("/checkout-stamp", "paytrail"),
        ("/update_id", "telegram"),
        ("/messageId", "vonage-sms"),
        ("/MessageId", "aws-sns"),
        ("/notificationUUID", "apple-app-store"),
        ("/message/messageId", "google-pubsub"),
        ("/notificationId", "circle"),
    ];
    table
        .iter()
        .find(|(_, presets)| presets.split(' ').any(|name| name == preset))
        .map_or("/id", |(field, _)| field)
}

fn tampered(body: &[u8], field: &str) -> Bytes {
    let draft = Sender::custom(provider(), None).body(body);
    let token = Payload::new(body.to_vec())
        .text("/signedPayload")
        .map(|token| token.replacen(".eyJ", ".eyAi", 1));
    let draft = match token {
        Some(token) => draft.set("/signedPayload", token),
        None => draft.set(field, "another"),
    };
    draft.body().to_vec().into()
}

fn signed(draft: Draft) -> Request<Bytes> {
    draft.sign("/").unwrap()
}

#[tokio::test]
async fn every_preset_passes_every_case() {
    let mut ran = BTreeMap::<_, usize>::new();
    for preset in Preset::all() {
        let (name, event) = (preset.name(), preset.samples()[0].name());
        let [sender, other] = [0, 1].map(|key| sender_of(*preset, key));
        let (app, runs) = counting(
            WebhookLayer::new(sender.provider())
                .accept_test_events()
                .deduplicate(MemoryStore::new()),
        );
        // Somebody who has learnt the URL, and has another key.
        let stranger = sender.url_secret().map_or(other.clone(), |secret| {
            Sender::from_setup(
                *preset,
                other.key().cloned(),
                Setup::new().url_secret(secret),
            )
            .unwrap()
        });
        let scheme = sender.provider().scheme().clone();

        let ago = |seconds| Timestamp::now() - SignedDuration::from_secs(seconds);
        let first = signed(sender.event(event).signed_at(ago(10)));
        let another = if name == "mollie-classic" {
            "tr_another"
        } else {
            "another"
        };
        let different = signed(
            sender
                .event(event)
                .set(telling_field(name), another)
                .signed_at(ago(10)),
        );
        let changed = match name {
            "adyen" => String::from_utf8_lossy(first.body())
                .replace("2500", "2501")
                .into(),
            // The signature is in the body, so it would come along with the other event's.
            _ if scheme.signature_header().is_none() && !first.body().is_empty() => {
                tampered(first.body(), telling_field(name))
            }
            _ if first.body().is_empty() => "checkout-status=ok".into(),
            _ => different.body().clone(),
        };
        let mut unsigned = first
            .clone()
            .map(|_| Bytes::from(preset.samples()[0].body()));
        scheme
            .signature_header()
            .and_then(|header| unsigned.headers_mut().remove(header));
        *unsigned.uri_mut() = first.uri().path().parse().unwrap();
        let mut replay = first.clone();
        replay.headers_mut().extend(UNSIGNED_IDS.map(|id| {
            (
                http::HeaderName::from_static(id),
                "another".parse().unwrap(),
            )
        }));

        // Each case: the request, whether it is acknowledged, and how often the handler runs for
        // it.
        let mut cases = vec![
            ("changed body", first.clone().map(|_| changed), false, 0),
            ("wrong key", signed(stranger.event(event)), false, 0),
            ("missing signature", unsigned, false, 0),
            ("valid", first, true, 1),
            ("retry", signed(sender.event(event)), true, 0),
            ("replay with other ids", replay, true, 0),
            ("different event", different, true, 1),
        ];
        let stale = scheme
            .tolerance()
            .map(|tolerance| sender.event(event).signed_at(ago(2) - tolerance));
        cases.extend(stale.map(|draft| ("stale time", signed(draft), false, 0)));

        let is_skipped = |case| {
            SKIPPED
                .iter()
                .any(|(skipped, presets)| *skipped == case && presets.split(' ').any(|p| p == name))
        };
        for (case, request, acknowledged, handled) in
            cases.into_iter().filter(|(case, ..)| !is_skipped(*case))
        {
            let before = runs.get();
            let status = send(&app, request).await.status();
            let expected = if acknowledged {
                sender.provider().counts_as_delivered(status)
            } else {
                matches!(status.as_u16(), 401 | 498)
            };
            assert!(expected, "{name}, {case}: {status}");
            assert_eq!(runs.get() - before, handled, "{name}, {case}");
            *ran.entry(case).or_default() += 1;
        }
        if !is_skipped("key rotation") {
            let rotating = sender
                .provider()
                .also_key(other.key().unwrap().verifying_key())
                .unwrap();
            let rotating = other
                .url_secret()
                .into_iter()
                .fold(rotating, |all, secret| all.url_secret(secret).unwrap());
            let matched = [&sender, &other].map(|signer| {
                rotating
                    .verify(&signed(signer.event(event)))
                    .unwrap()
                    .matched_key()
            });
            assert_eq!(matched, [Some(0), Some(1)], "{name}");
        }
    }
    assert_eq!(
        (ran["valid"], ran["stale time"], ran["changed body"]),
        (149, 70, 136)
    );
}

#[tokio::test]
async fn every_sample_is_stored_once_by_the_inbox_unless_it_is_a_handshake() {
    const HANDSHAKES: &str = "url_verification PING endpoint.url_validation intent_to_receive empty_batch \
        verification_token VERIFY webhook_callback_verification";
    const WITHOUT_KEY: &str =
        "PAYMENT_METHOD.UPDATED TRANSACTIONS.SYNC_UPDATES_AVAILABLE payment.changed";
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}", folder.path().join("inbox.db").display());
    let inbox = tower_webhook::inbox::Inbox::connect(&url).await.unwrap();
    for preset in Preset::all() {
        let sender = sender_of(*preset, 0);
        let outcomes = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
        let seen = outcomes.clone();
        let layer = WebhookLayer::new(sender.provider())
            .accept_test_events()
            .on_outcome(move |outcome| seen.lock().unwrap().push(outcome.kind().as_str()));
        let app = axum::Router::new()
            .fallback_service(inbox.service())
            .layer(layer);
        for sample in preset.samples() {
            for _ in 0..2 {
                let status = send(&app, sender.request(sample.name(), "/").unwrap())
                    .await
                    .status();
                assert!(
                    sender.provider().counts_as_delivered(status),
                    "{preset:?} {}: {status}",
                    sample.name()
                );
            }
            let expected = match sample.name() {
                name if HANDSHAKES.split(' ').any(|known| known == name) => ["handshake"; 2],
                name if WITHOUT_KEY.split(' ').any(|known| known == name)
                    || preset.name().starts_with("smile-id") =>
                {
                    ["accepted"; 2]
                }
                // The same settlement as the sample before it, in the older shape.
                "deposit_completed" => ["duplicate"; 2],
                _ => ["accepted", "duplicate"],
            };
            assert_eq!(
                std::mem::take(&mut *outcomes.lock().unwrap()),
                expected,
                "{preset:?} {}",
                sample.name()
            );
        }
    }
}
