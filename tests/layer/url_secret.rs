//! The secret in a URL's last segment.

use axum::Router;
use axum::routing::post;
use bytes::Bytes;
use http::Request;
use tower::BoxError;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::delivery::Identity;
use tower_webhook::providers::{Setup, stripe, transfaar};
use tower_webhook::signature::{Key, VerifyErrorKind};
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{Body, ConfigErrorKind, Provider, RejectionKind, WebhookLayer};

use crate::support::*;

fn by_route(secret: &str) -> Provider {
    let provider = Provider::with_url_secret("acme", secret).unwrap();
    provider.identify(|payload| {
        Identity::new()
            .with_key([payload.text("/id")])
            .with_route_in_key()
    })
}

#[tokio::test]
async fn only_the_last_segment_counts_under_any_router() {
    let layer = WebhookLayer::new(provider().url_secret(URL_SECRET).unwrap());
    let (app, _) = counting(layer.clone());
    let (cut, upper) = (&URL_SECRET[1..], URL_SECRET.to_uppercase());
    for (path, expected) in [
        (format!("/{URL_SECRET}"), 200),
        (format!("/hooks/{URL_SECRET}/?a=/b"), 200),
        (format!("/{URL_SECRET}/hooks"), 401),
        (format!("/hooks?a=/{URL_SECRET}"), 401),
        (format!("/hooks/{URL_SECRET}0"), 401),
        (format!("/hooks/{cut}"), 401),
        (format!("/hooks/{upper}"), 401),
        ("/".to_owned(), 401),
        ("*".to_owned(), 401),
    ] {
        assert_eq!(status(&app, at(&path, valid())).await, expected, "{path}");
    }
    let path = format!("/hooks/{URL_SECRET}");
    assert_eq!(
        status(&app, at(&path, request(&[], BODY))).await,
        401,
        "the signature is still needed"
    );

    let route = |path| {
        Router::new()
            .route(path, post(async || ()))
            .route_layer(layer.clone())
    };
    for nested in [
        Router::new().nest("/hooks", route("/{secret}")),
        Router::new().nest("/hooks/{secret}", route("/")),
    ] {
        assert_eq!(status(&nested, at(&path, valid())).await, 200);
        assert_eq!(status(&nested, at("/hooks/guess", valid())).await, 401);
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_one_is_refused_as_a_bad_signature_before_the_body_is_read() {
    let provider = by_route(URL_SECRET).bad_signature_status(498.try_into().unwrap());
    let (app, _) = counting(WebhookLayer::new(provider));
    let stalled = valid()
        .map(|_| Body::from_stream(futures_util::stream::pending::<Result<Bytes, BoxError>>()));
    assert_eq!(
        refusal(&send(&app, at("/guess", stalled)).await),
        (498, RejectionKind::SignatureMismatch)
    );
}

#[test]
fn verify_checks_it_and_tells_which_matched() {
    let provider = by_route(URL_SECRET).also_key(OTHER_URL_SECRET).unwrap();
    let verify =
        |secret: &str| provider.verify(&at(&format!("/hooks/{secret}"), request(&[], BODY)));
    assert_eq!(
        [URL_SECRET, OTHER_URL_SECRET].map(|secret| verify(secret).unwrap().matched_key()),
        [Some(0), Some(1)]
    );
    assert_eq!(
        verify("guess").unwrap_err().kind(),
        VerifyErrorKind::Mismatch
    );
    let signing = crate::support::provider().url_secret(URL_SECRET).unwrap();
    assert_eq!(
        signing.verify(&valid()).unwrap_err().kind(),
        VerifyErrorKind::Mismatch
    );
}

#[tokio::test]
async fn an_event_is_one_event_across_a_change_of_secret_and_no_log_has_either() {
    let provider = by_route(URL_SECRET).url_secret(OTHER_URL_SECRET).unwrap();
    let shown = |outcome: &tower_webhook::layer::Outcome| tracing::warn!(target: "tower_webhook", "{outcome:?}");
    let layer = WebhookLayer::new(provider)
        .deduplicate(MemoryStore::new())
        .on_outcome(shown);
    let (app, runs) = counting(layer.clone());
    take_log();
    for (path, expected) in [
        (format!("/confirm/{URL_SECRET}"), (200, 1)),
        (format!("/confirm/{OTHER_URL_SECRET}/"), (200, 1)),
        (format!("/validate/{URL_SECRET}"), (200, 2)),
        (format!("/{URL_SECRET}/confirm"), (401, 2)),
    ] {
        assert_eq!(
            (status(&app, at(&path, valid())).await, runs.get()),
            expected,
            "{path}"
        );
    }
    let shown = format!(
        "{} {layer:?} {:?}",
        take_log(),
        Setup::new().url_secret(URL_SECRET)
    );
    assert!(
        shown.contains("URL secret")
            && !shown.contains(URL_SECRET)
            && !shown.contains(OTHER_URL_SECRET),
        "{shown}"
    );
}

#[test]
fn a_weak_one_is_an_error_that_does_not_quote_it() {
    for (secret, problem) in [
        ("", "20 to 256"),
        (&URL_SECRET[..19], "20 to 256"),
        ("9f2c71d04be8a635/5c1e07ab94d3f862", "only letters"),
        ("aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa", "guessed"),
        ("0123456789abcdef0123456789abcdef", "guessed"),
        ("abcdefghijklmnopqrstuvwxyz", "guessed"),
        ("mpesa1mpesa1mpesa1mpesa1mpesa1", "guessed"),
        ("change-me-to-a-long-random-secret", "guessed"),
        ("YOUR_WEBHOOK_SECRET_HERE", "guessed"),
        ("whsec_9f2c71d04be8a6355c1e07ab", "signing key"),
    ] {
        let error = provider().url_secret(secret).unwrap_err();
        let message = error.to_string();
        assert_eq!(error.kind(), ConfigErrorKind::Key);
        assert!(
            message.contains(problem) && (secret.is_empty() || !message.contains(secret)),
            "{secret}: {message}"
        );
    }
    let random = openssl(&["rand", "16000"], "");
    for secret in random
        .chunks(16)
        .flat_map(|bytes| [hex(bytes), format!("a{}", base64url(bytes))])
    {
        assert!(provider().url_secret(&secret).is_ok(), "{secret}");
    }
}

#[test]
fn a_signing_key_never_enters_a_url() {
    let prefixed = format!("whsec_{URL_SECRET}");
    for key in [
        Key::from(URL_SECRET),
        Key::from(&prefixed),
        Key::raw(URL_SECRET),
    ] {
        let key_first = transfaar::provider(key.clone())
            .unwrap()
            .url_secret(URL_SECRET);
        let url_first = provider()
            .url_secret(URL_SECRET)
            .unwrap()
            .also_key(key.clone());
        let by_setup = transfaar::PRESET.provider(&Setup::new().key(key).url_secret(URL_SECRET));
        for result in [key_first, url_first, by_setup] {
            assert!(
                result
                    .unwrap_err()
                    .to_string()
                    .contains("must not be a signing key")
            );
        }
    }
}

#[test]
fn a_sender_appends_it_once() {
    let key = SigningKey::generate(&stripe::PRESET.scheme().unwrap()).unwrap();
    let sender = Sender::from_setup(
        stripe::PRESET,
        Some(key),
        Setup::new().url_secret(URL_SECRET),
    )
    .unwrap();
    let whole = format!("http://localhost/hooks/{URL_SECRET}?a=1");
    for uri in [
        "http://localhost/hooks?a=1",
        "http://localhost/hooks/?a=1",
        &whole,
    ] {
        let request: Request<_> = sender.body(BODY).sign(uri).unwrap();
        assert_eq!(request.uri(), whole.as_str());
        assert!(sender.provider().verify(&request).is_ok());
    }
}
