//! Test events reach only code that asked for them.

use std::sync::{Arc, Mutex};

use axum::Router;
use tower_webhook::delivery::{Environment, Payload};
use tower_webhook::layer::OutcomeKind;
use tower_webhook::providers::{Preset, transfaar};
use tower_webhook::{Delivery, Provider, WebhookLayer};

use crate::support::*;

const TEST: &str = r#"{"id":"evt_1","livemode":false}"#;
const LIVE: &str = r#"{"id":"evt_1","livemode":true,"data":{"livemode":false}}"#;

fn flagged() -> Provider {
    provider().test_when(|payload| payload.has_text("/livemode", "false"))
}

fn telling_environment(layer: WebhookLayer) -> Router {
    Router::new()
        .fallback(async |delivery: Delivery| delivery.scope().environment().as_str())
        .layer(layer)
}

#[tokio::test]
async fn a_test_event_is_acknowledged_and_one_line_says_how_to_run_it() {
    let outcomes = Arc::new(Mutex::new(Vec::new()));
    let noted = outcomes.clone();
    let (app, runs) = counting(
        WebhookLayer::new(flagged())
            .on_outcome(move |outcome| noted.lock().unwrap().push(outcome.kind())),
    );
    let request = signed(r#"{"event_type":"kyc_completed","customer_id":"c1","livemode":false}"#);
    take_log();
    assert_eq!((status(&app, request).await, runs.get()), (200, 0));
    let log = take_log();
    let lines: Vec<_> = log.lines().filter(|line| !line.contains("DEBUG")).collect();
    assert!(
        matches!(lines[..], [line] if line.contains("`.accept_test_events()`")),
        "{log}"
    );

    assert_eq!((status(&app, signed(LIVE)).await, runs.get()), (200, 1));
    assert_eq!(
        *outcomes.lock().unwrap(),
        [OutcomeKind::TestEvent, OutcomeKind::Accepted]
    );
}

#[tokio::test]
async fn a_flag_makes_an_event_a_test_and_never_the_reverse() {
    let accepting = telling_environment(WebhookLayer::new(flagged()).accept_test_events());
    let sandbox = telling_environment(WebhookLayer::new(
        flagged().environment(Environment::Sandbox),
    ));
    for (app, body, expected) in [
        (&accepting, TEST, "sandbox"),
        (&accepting, LIVE, "production"),
        (&sandbox, TEST, "sandbox"),
        (&sandbox, LIVE, "sandbox"),
    ] {
        assert_eq!(
            bytes(send(app, signed(body)).await).await,
            expected,
            "{body}"
        );
    }
}

#[test]
fn a_test_event_has_the_sandboxs_key() {
    let key = |provider: Provider| provider.verify(&signed(TEST)).unwrap().event_key().unwrap();
    assert_eq!(
        key(flagged().account("m1")),
        key(provider().account("m1").environment(Environment::Sandbox))
    );
    assert_ne!(key(flagged()), key(provider()));
}

#[tokio::test]
async fn the_key_that_matched_decides() {
    for test_key in ["sk_test_a1", "FLWSECK_TEST-a1-X", "sandbox_sk_a1"] {
        let live_first = transfaar::provider("sk_live_a1")
            .unwrap()
            .also_key(test_key)
            .unwrap();
        let test_first = transfaar::provider(test_key)
            .unwrap()
            .also_key("sk_live_a1")
            .unwrap();
        for provider in [live_first, test_first] {
            assert!(provider.has_test_key());
            let (app, runs) = counting(WebhookLayer::select(move |_| {
                std::future::ready(Ok::<_, String>(Some(provider.clone())))
            }));
            for (key, expected) in [(test_key, 0), ("sk_live_a1", 1)] {
                let request = request(&[(HEADER, &hex(hmac("sha256", key, BODY)))], BODY);
                assert_eq!(
                    (status(&app, request).await, runs.get()),
                    (200, expected),
                    "{key}"
                );
            }
        }
    }
}

#[test]
fn a_made_up_secret_is_no_test_key() {
    for secret in [
        "my-test-secret-0123",
        "hook_test_0123456789",
        "sandbox-and-live-0123",
    ] {
        assert!(
            !transfaar::provider(secret).unwrap().has_test_key(),
            "{secret}"
        );
    }
}

#[test]
fn the_quick_look_up_agrees_with_the_index() {
    let bodies = [
        TEST,
        LIVE,
        "{ \"livemode\"\n\t: \r false }",
        r#"{"livemode":"false"}"#,
        r#"{"livemode":"falsetto"}"#,
        r#"{"l\u0069vemode":false}"#,
        r#"{"livemode":"fa\u006Cse"}"#,
        r#"{"livemode":false,"livemode":true}"#,
        r#"{"note":"\"livemode\":false","livemode":true}"#,
        r#"{"data":[{"mode":"a/b"},{"mode":"a\/b"},"false"]}"#,
        "\u{feff}{\"livemode\":false}",
        "livemode=%66alse",
        r#"{"livemode"#,
        r#"{"\u00"#,
    ];
    let questions = [
        ("/livemode", "false"),
        ("/data/livemode", "false"),
        ("/data/1/mode", "a/b"),
        ("/data/2", "false"),
    ];
    let mut found = 0;
    for (body, (pointer, value)) in bodies
        .iter()
        .flat_map(|body| questions.map(|question| (*body, question)))
    {
        let form = "application/x-www-form-urlencoded".parse().unwrap();
        let payload = Payload::new(body).with_header(http::header::CONTENT_TYPE, form);
        let answer = payload.has_text(pointer, value);
        assert_eq!(
            answer,
            payload.text(pointer).as_deref() == Some(value),
            "{pointer} in {body}"
        );
        found += usize::from(answer);
    }
    assert_eq!(found, 10);
}

#[test]
fn every_presets_samples_are_in_its_own_environment() {
    for &preset in Preset::all() {
        let sender = sender_of(preset, 0);
        let provider = sender.provider();
        assert!(!provider.has_test_key(), "{}", preset.name());
        for sample in preset.samples() {
            let request = sender.event(sample.name()).sign("/").unwrap();
            assert_eq!(
                provider.verify(&request).unwrap().scope(),
                provider.scope(),
                "{}",
                sample.name()
            );
        }
    }
}
