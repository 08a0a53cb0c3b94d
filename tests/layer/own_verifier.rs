//! A verifier of the user's own stands inside the layer.

use std::time::Duration;

use bytes::Bytes;
use http::Request;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::signature::{Coverage, VerifyError, VerifyErrorKind};
use tower_webhook::testing::Sender;
use tower_webhook::{Delivery, Provider, RejectionKind, WebhookLayer};

use crate::support::*;

/// It does what the header `verdict` says.
fn obedient(calls: &Counter) -> Provider {
    let calls = calls.clone();
    let verify = move |request: Request<Bytes>| {
        calls.next();
        async move {
            tokio::task::yield_now().await;
            match request
                .headers()
                .get("verdict")
                .map(|verdict| verdict.as_bytes())
            {
                Some(b"accept") if request.body() == BODY => Ok(()),
                Some(b"down") => Err(VerifyError::unavailable("the provider is down")),
                Some(b"hang") => std::future::pending().await,
                _ => Err(VerifyError::refused("the provider does not know it")),
            }
        }
    };
    Provider::with_verifier("acme", Coverage::WholeBody, verify).unwrap()
}

fn asking(verdict: &str) -> Request<Bytes> {
    from("192.0.2.1", request(&[("verdict", verdict)], BODY))
}

#[tokio::test(start_paused = true)]
async fn its_verdicts_become_the_layers_answers() {
    let (app, runs) =
        counting(WebhookLayer::new(obedient(&Counter::default())).deduplicate(MemoryStore::new()));
    assert_eq!(
        refusal(&send(&app, asking("refuse")).await),
        (401, RejectionKind::SignatureMismatch)
    );
    for verdict in ["down", "hang"] {
        assert_eq!(
            refusal(&send(&app, asking(verdict)).await),
            (503, RejectionKind::VerifierUnavailable)
        );
    }
    assert_eq!(runs.get(), 0);
    assert_eq!(
        [
            status(&app, asking("accept")).await,
            status(&app, asking("accept")).await
        ],
        [200, 200]
    );
    assert_eq!(runs.get(), 1);
}

#[tokio::test]
async fn it_sees_nothing_that_the_address_or_the_size_rules_out() {
    let calls = Counter::default();
    let (app, _) = counting(WebhookLayer::new(
        obedient(&calls)
            .allow(["192.0.2.1"])
            .unwrap()
            .body_limit(100),
    ));
    assert_eq!(status(&app, from("192.0.2.2", asking("accept"))).await, 403);
    assert_eq!(
        status(&app, asking("accept").map(|_| vec![0; 101])).await,
        413
    );
    assert_eq!(calls.get(), 0);
    // Diagnosis must not ask it again.
    assert_eq!(
        (status(&app, asking("refuse")).await, calls.get()),
        (401, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_flood_runs_only_so_many_at_once() {
    let calls = Counter::default();
    let (app, _) = counting(WebhookLayer::new(
        obedient(&calls).verifier_timeout(Duration::from_secs(60)),
    ));
    let flood = futures_util::future::join_all((0..200).map(|_| status(&app, asking("hang"))));
    assert!(
        tokio::time::timeout(Duration::from_secs(30), flood)
            .await
            .is_err()
    );
    assert_eq!(calls.get(), 64);
}

#[tokio::test]
async fn without_a_layer_only_verify_async_accepts() {
    let provider = obedient(&Counter::default());
    let request = Sender::custom(provider.clone(), None)
        .body(BODY)
        .header("verdict", "accept")
        .sign("/")
        .unwrap();
    assert_eq!(
        provider.verify(&request).unwrap_err().kind(),
        VerifyErrorKind::Unavailable
    );
    let delivery: Delivery = provider.verify_async(&request).await.unwrap();
    assert_eq!(
        (delivery.coverage(), delivery.matched_key()),
        (Coverage::WholeBody, None)
    );
    assert_eq!(
        provider
            .verify_async(&asking("refuse"))
            .await
            .unwrap_err()
            .kind(),
        VerifyErrorKind::Mismatch
    );
}
