use std::collections::HashMap;
use std::sync::{Arc, RwLock};

use axum::Router;
use bytes::Bytes;
use http::Request;
use tower::BoxError;
use tower_webhook::providers::transfaar;
use tower_webhook::{Delivery, RejectionKind, WebhookLayer};

use crate::support::*;

fn to(path: &str) -> Request<Bytes> {
    at(path, valid())
}

#[tokio::test(start_paused = true)]
async fn each_merchant_has_a_secret_that_can_change() {
    let secrets = Arc::new(RwLock::new(HashMap::from([
        ("/a", SECRET),
        ("/b", "another"),
    ])));
    let known = secrets.clone();
    let layer = WebhookLayer::select(move |head| {
        let secret = known.read().unwrap().get(head.uri.path()).copied();
        async move {
            match head.uri.path() {
                "/down" => Err::<_, BoxError>("the database is down".into()),
                "/slow" => std::future::pending().await,
                path => Ok(secret
                    .map(transfaar::provider)
                    .transpose()?
                    .map(|provider| provider.account(&path[1..]))),
            }
        }
    });
    let app = Router::new()
        .fallback(async |delivery: Delivery| delivery.scope().to_string())
        .layer(layer.without_hints());

    assert_eq!(bytes(send(&app, to("/a")).await).await, "transfaar for a");
    let (wrong, unknown) = (send(&app, to("/b")).await, send(&app, to("/c")).await);
    assert_eq!(refusal(&wrong), (401, RejectionKind::SignatureMismatch));
    assert_eq!(refusal(&unknown), (401, RejectionKind::UnknownProvider));
    assert_eq!(wrong.headers(), unknown.headers());
    for path in ["/down", "/slow"] {
        assert_eq!(
            refusal(&send(&app, to(path)).await),
            (503, RejectionKind::SelectFailed)
        );
    }

    secrets.write().unwrap().insert("/b", SECRET);
    assert_eq!(bytes(send(&app, to("/b")).await).await, "transfaar for b");
}

#[tokio::test]
async fn the_layers_allowlist_stands_before_select_and_the_providers_after() {
    let calls = Counter::default();
    let counter = calls.clone();
    let layer = WebhookLayer::select(move |_| {
        counter.next();
        async { provider().allow(["203.0.113.7"]).map(Some) }
    });
    let app = echo(layer.allow(["203.0.113.0/24"]).unwrap());
    for (peer, expected) in [
        ("198.51.100.9", (403, 0)),
        ("203.0.113.8", (403, 1)),
        ("203.0.113.7", (200, 2)),
    ] {
        assert_eq!(
            (status(&app, from(peer, valid())).await, calls.get()),
            expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_large_or_slow_body_does_not_show_which_merchants_exist() {
    let select = || {
        WebhookLayer::select(|head| async move {
            Ok::<_, BoxError>((head.uri == "/known").then(provider))
        })
    };
    for (layer, size) in [(select(), (1 << 20) + 1), (select().body_limit(10), 11)] {
        let (app, _) = counting(layer);
        for path in ["/known", "/unknown"] {
            assert_eq!(
                status(&app, to(path).map(|_| vec![b' '; size])).await,
                413,
                "{path}"
            );
            let stalled = tower_webhook::Body::from_stream(futures_util::stream::pending::<
                Result<Bytes, BoxError>,
            >());
            assert_eq!(status(&app, to(path).map(|_| stalled)).await, 408, "{path}");
        }
    }
}

#[tokio::test]
async fn an_unknown_merchant_is_refused_by_a_known_ones_settings() {
    let large = || vec![b' '; 2 << 20];
    for (known, expected) in [
        (provider().body_limit(4 << 20), 401),
        (
            provider()
                .body_limit(4 << 20)
                .bad_signature_status(498.try_into().unwrap()),
            498,
        ),
        (provider().allow(["203.0.113.7"]).unwrap(), 403),
        (provider().url_secret(URL_SECRET).unwrap(), 401),
    ] {
        let (app, _) = counting(WebhookLayer::select(move |head| {
            std::future::ready(Ok::<_, BoxError>(
                (head.uri == "/known").then(|| known.clone()),
            ))
        }));
        for path in ["/known", "/unknown"] {
            assert_eq!(
                status(&app, from("198.51.100.9", to(path)).map(|_| large())).await,
                expected,
                "{path}"
            );
        }
    }
}

#[tokio::test]
async fn a_provider_with_an_empty_account_name_accepts_nothing() {
    let (app, runs) = counting(WebhookLayer::new(provider().account("")));
    take_log();
    assert_eq!((status(&app, valid()).await, runs.get()), (503, 0));
    assert!(take_log().contains("`Provider::account` was given an empty name"));
}
