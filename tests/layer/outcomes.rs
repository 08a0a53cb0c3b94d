use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::extract::Path;
use axum::routing::post;
use http::StatusCode;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::layer::OutcomeKind;
use tower_webhook::providers::aelix;
use tower_webhook::testing::Sender;
use tower_webhook::{RejectionKind, WebhookLayer};

use crate::support::*;

#[tokio::test]
async fn a_refusal_is_empty_and_logged_once_without_secrets() {
    take_log();
    let layer = WebhookLayer::new(provider());
    let response = send(
        &echo(layer.clone()),
        request(&[(HEADER, SIGNATURE)], r#"{"card":"hunter2"}"#),
    )
    .await;
    let log = take_log();
    assert!(
        log.lines().count() == 1 && log.contains(r#"reason="signature_mismatch""#),
        "{log}"
    );

    let delivery = provider().verify(&signed(r#"{"card":"hunter2"}"#)).unwrap();
    let shown = format!(
        "{log} {layer:?} {:?} {delivery:?} {:?}",
        response.extensions(),
        Sender::new(aelix::PRESET)
    );
    for hidden in [SECRET, SIGNATURE, "hunter2"] {
        assert!(!shown.contains(hidden), "{shown}");
    }
    assert_eq!(bytes(response).await, "");
}

#[tokio::test]
async fn a_hook_replaces_the_response() {
    let layer = WebhookLayer::new(provider())
        .on_rejection(|rejection| (StatusCode::NOT_FOUND, rejection.kind().as_str()));
    let response = send(&echo(layer), request(&[], BODY)).await;
    assert_eq!(refusal(&response), (404, RejectionKind::MissingSignature));
    assert_eq!(bytes(response).await, "missing_signature");
}

#[tokio::test]
async fn grpc_refusals_are_a_status_in_an_ended_200() {
    let app = echo(
        WebhookLayer::new(provider().allow(["203.0.113.7"]).unwrap())
            .body_limit(20)
            .grpc(),
    );
    let cases = [
        (from("203.0.113.7", request(&[], BODY)), "16"),
        (from("::1", valid()), "7"),
        (from("203.0.113.7", signed([0; 21])), "8"),
    ];
    for (request, code) in cases {
        let response = send(&app, request).await;
        assert_eq!(response.status(), 200);
        assert_eq!(response.headers()["content-type"], "application/grpc");
        assert_eq!(response.headers()["grpc-status"], code);
        assert!(http_body::Body::is_end_stream(response.body()));
    }
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_the_provider_will_retry_is_kept_and_warned_of() {
    let sender = Sender::new(aelix::PRESET).unwrap();
    let handler = async |Path((status, seconds)): Path<(u16, u64)>| {
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        StatusCode::from_u16(status).unwrap()
    };
    let app = Router::new()
        .route("/{status}/{seconds}", post(handler))
        .route_layer(WebhookLayer::new(sender.provider()));
    for (code, seconds, warned) in [(200, 0, false), (204, 0, true), (200, 6, true)] {
        take_log();
        assert_eq!(
            status(
                &app,
                sender
                    .request("payment.failed", &format!("/{code}/{seconds}"))
                    .unwrap()
            )
            .await,
            code
        );
        assert_eq!(take_log().contains("will retry"), warned);
    }
}

#[tokio::test(start_paused = true)]
async fn the_audit_hook_sees_every_outcome_once() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let layer = WebhookLayer::new(provider())
        .without_hints()
        .on_outcome(move |outcome| {
            log.lock().unwrap().push((
                outcome.kind(),
                outcome.status().map(|status| status.as_u16()),
                outcome.delivery().is_some(),
            ));
        });
    let answering =
        |status: StatusCode, layer| Router::new().fallback(async move || status).layer(layer);

    let app = answering(
        StatusCode::OK,
        layer.clone().deduplicate(MemoryStore::new()),
    );
    for request in [valid(), valid(), request(&[], BODY)] {
        send(&app, request).await;
    }
    send(&answering(StatusCode::BAD_GATEWAY, layer.clone()), valid()).await;
    let stuck = Router::new()
        .fallback(std::future::pending::<()>)
        .layer(layer);
    tokio::time::timeout(Duration::from_secs(1), send(&stuck, valid()))
        .await
        .unwrap_err();

    let expected = [
        (OutcomeKind::Accepted, Some(200), true),
        (OutcomeKind::Duplicate, Some(200), true),
        (OutcomeKind::Rejected, Some(401), false),
        (OutcomeKind::Failed, Some(502), true),
        (OutcomeKind::Abandoned, None, true),
    ];
    assert_eq!(*seen.lock().unwrap(), expected);
}

#[cfg(feature = "metrics")]
#[tokio::test]
async fn metrics_count_outcomes_by_reason() {
    use metrics_util::debugging::{DebugValue, DebuggingRecorder};

    let recorder = DebuggingRecorder::new();
    let _guard = metrics::set_default_local_recorder(&recorder);
    let (app, _) = counting(
        WebhookLayer::new(provider().account("chosen-by-sender")).deduplicate(MemoryStore::new()),
    );
    for request in [valid(), valid(), valid(), request(&[], BODY)] {
        send(&app, request).await;
    }
    let describe = |(key, _, _, value): (metrics_util::CompositeKey, _, _, DebugValue)| {
        let labels: Vec<_> = key.key().labels().map(|label| label.value()).collect();
        let count = match value {
            DebugValue::Counter(count) => count as usize,
            DebugValue::Histogram(samples) => samples.len(),
            DebugValue::Gauge(_) => 0,
        };
        format!("{} {} {count}", key.key().name(), labels.join(" "))
    };
    let mut seen: Vec<_> = recorder
        .snapshotter()
        .snapshot()
        .into_vec()
        .into_iter()
        .map(describe)
        .collect();
    seen.sort();
    let expected = [
        "webhook_answer_seconds transfaar accepted 1",
        "webhook_answer_seconds transfaar duplicate 2",
        "webhook_answer_seconds transfaar rejected 1",
        "webhook_requests_total transfaar accepted none 1",
        "webhook_requests_total transfaar duplicate none 2",
        "webhook_requests_total transfaar rejected missing_signature 1",
        "webhook_unidentified_total transfaar 3",
        "webhook_verification_seconds transfaar 4",
    ];
    assert_eq!(seen, expected);
}

#[tokio::test]
async fn a_handlers_own_answer_is_kept_although_it_carries_a_rejection() {
    type Unfit = Result<tower_webhook::WebhookEvent<u8>, tower_webhook::Rejection>;
    let own = async |event: Unfit| {
        (
            StatusCode::UNPROCESSABLE_ENTITY,
            [("x-why", "type")],
            axum::Extension(event.unwrap_err()),
            "no",
        )
    };
    let bare = async |event: Unfit| ([("x-why", "type")], event.unwrap_err());
    let hooked = WebhookLayer::new(provider()).on_rejection(|_| StatusCode::IM_A_TEAPOT);
    for (layer, bare_status) in [(WebhookLayer::new(provider()), 500), (hooked, 418)] {
        let answer = send(
            &axum::Router::new().fallback(own).layer(layer.clone()),
            valid(),
        )
        .await;
        assert_eq!(
            (answer.status().as_u16(), &answer.headers()["x-why"]),
            (422, &"type".parse().unwrap())
        );
        assert_eq!(bytes(answer).await, "no");
        let answer = send(&axum::Router::new().fallback(bare).layer(layer), valid()).await;
        assert_eq!(
            (answer.status().as_u16(), &answer.headers()["x-why"]),
            (bare_status, &"type".parse().unwrap())
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_refusals_is_counted_rather_than_logged() {
    let app = echo(WebhookLayer::new(provider()).without_hints());
    take_log();
    for _ in 0..500 {
        assert_eq!(status(&app, request(&[], BODY)).await, 401);
    }
    assert_eq!(status(&app, request(&[(HEADER, "zz")], BODY)).await, 401);
    tokio::time::sleep(std::time::Duration::from_secs(11)).await;
    let log = take_log();
    assert_eq!(
        log.matches("webhook refused").count(),
        21,
        "another kind of refusal is still logged"
    );
    assert_eq!(log.matches("left_out=480").count(), 1, "{log}");
}
