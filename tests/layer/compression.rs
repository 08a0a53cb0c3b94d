//! Bodies that are signed as they are sent, in gzip.

use std::io::Write;

use axum::Router;
use flate2::{Compression, GzBuilder};
use tower_webhook::dedupe::{MemoryStore, Store};
use tower_webhook::delivery::{Identity, Payload};
use tower_webhook::signature::{Algorithm, Encoding, Locator, Part, Scheme, VerifyErrorKind};
use tower_webhook::{Delivery, Provider, RejectionKind, WebhookEvent, WebhookLayer};

use crate::support::*;

const EVENT: &str = r#"{"id":"evt_1","type":"paid"}"#;

fn gzip(builder: GzBuilder, body: &str) -> Vec<u8> {
    let mut encoder = builder.write(Vec::new(), Compression::fast());
    encoder.write_all(body.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([payload.text("/id")])
}

fn typed(layer: WebhookLayer) -> Router {
    let handler = async |WebhookEvent(event): WebhookEvent<serde_json::Value>,
                         delivery: Delivery| {
        format!("{} {:?}", event["id"], delivery.identity().event())
    };
    Router::new().fallback(handler).layer(layer)
}

#[tokio::test]
async fn it_is_named_keyed_and_parsed_and_its_bytes_stay_as_sent() {
    let (provider, compressed) = (provider().identify(identify), gzip(GzBuilder::new(), EVENT));
    let layer = WebhookLayer::new(provider.clone());
    assert_eq!(
        bytes(send(&typed(layer.clone()), signed(&compressed)).await).await,
        r#""evt_1" Some("paid")"#
    );
    assert_eq!(
        bytes(send(&echo(layer), signed(&compressed)).await).await,
        compressed
    );

    let mut labelled = signed(gzip(GzBuilder::new().mtime(7), EVENT));
    labelled
        .headers_mut()
        .insert("content-encoding", "gzip".parse().unwrap());
    let keys = [signed(EVENT), signed(&compressed), labelled]
        .map(|one| provider.verify(&one).unwrap().event_key());
    assert_eq!(keys, [keys[0]; 3]);
}

#[tokio::test]
async fn one_that_cannot_be_inflated_is_authentic_and_the_log_names_compression() {
    let provider = provider().identify(identify);
    let huge = gzip(GzBuilder::new(), &format!("{EVENT}{}", " ".repeat(8 << 20)));
    let cut_off = gzip(GzBuilder::new(), EVENT)[..20].to_vec();
    for (body, cause) in [
        (huge, "gzip, and inflates to more than 8 MiB"),
        (cut_off, "gzip, and is damaged"),
    ] {
        let request = signed(body);
        take_log();
        assert_eq!(provider.verify(&request).unwrap().identity().event(), None);
        assert!(take_log().contains(cause));
        let response = send(&typed(WebhookLayer::new(provider.clone())), request).await;
        assert_eq!(refusal(&response), (500, RejectionKind::Payload));
    }
}

#[tokio::test]
async fn one_that_was_handled_unread_stays_a_duplicate() {
    // The crate knows that a memory store holds no former keys, but not one behind two pointers.
    let store = std::sync::Arc::new(std::sync::Arc::new(MemoryStore::new()));
    let request = signed(gzip(GzBuilder::new(), EVENT));
    let former_key = provider()
        .identify(|_| Identity::new())
        .verify(&request)
        .unwrap()
        .event_key()
        .unwrap();
    store
        .complete(former_key, std::time::Duration::from_secs(60))
        .await
        .unwrap();

    let (app, runs) = counting(WebhookLayer::new(provider().identify(identify)).deduplicate(store));
    assert_eq!((status(&app, request).await, runs.get()), (200, 0));
    assert_eq!(
        (
            status(
                &app,
                signed(gzip(GzBuilder::new(), BODY.replace('1', "2").as_str()))
            )
            .await,
            runs.get()
        ),
        (200, 1)
    );
}

#[test]
fn a_signed_form_cannot_carry_another_body_in_gzip() {
    let scheme = Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::form_field("signature"),
    );
    let provider = Provider::new(
        "acme",
        scheme.message([Part::value(Locator::form_field("id"))]),
        SECRET,
    )
    .unwrap();
    let form = format!("id=1&signature={}", hex(hmac("sha256", SECRET, "1")));
    let verify = |body: Vec<u8>| {
        provider.verify(&request(
            &[("content-type", "application/x-www-form-urlencoded")],
            body,
        ))
    };
    assert!(verify(form.clone().into()).is_ok());
    let smuggled = gzip(GzBuilder::new().comment(format!("&{form}&")), "id=2");
    assert_eq!(
        verify(smuggled).unwrap_err().kind(),
        VerifyErrorKind::NotANotification
    );
}
