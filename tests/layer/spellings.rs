//! Authentic requests that arrive in another form than was signed, or that are as large as their
//! provider allows.

use axum::Router;
use axum::routing::get;
use bytes::Bytes;
use http::{Method, Request, StatusCode};
use tower_webhook::providers::{aws_sns, braintree, gitlab, hubspot, square, twilio};
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{ConfigErrorKind, Timestamp, WebhookLayer};

use crate::support::*;

#[tokio::test]
async fn twilio_signs_a_websocket_handshake() {
    let layer = WebhookLayer::new(twilio::provider(SECRET, "wss://example.com/stream").unwrap());
    let app = Router::new()
        .route("/", get(async || StatusCode::SWITCHING_PROTOCOLS))
        .route_layer(layer);
    let cases = [
        ("wss://example.com/stream", 101),
        ("wss://example.com/stream/", 101),
        ("wss://example.com:443/stream", 101),
        ("wss://example.com:80/stream", 401),
        ("wss://example.com/other", 401),
        ("https://example.com/stream", 401),
    ];
    for (url, expected) in cases {
        let signature = base64(hmac("sha1", SECRET, url));
        let mut handshake = request(
            &[("x-twilio-signature", &signature), ("upgrade", "websocket")],
            "",
        );
        *handshake.method_mut() = Method::GET;
        assert_eq!(status(&app, handshake).await, expected, "{url}");
    }
    assert_eq!(
        square::provider(SECRET, "wss://example.com/hooks")
            .unwrap_err()
            .kind(),
        ConfigErrorKind::Url
    );
}

#[test]
fn hubspot_decodes_some_punctuation_before_it_signs_the_url() {
    const ESCAPED: &str = "/hooks?all=%3A%2F%3F%40%21%24%27%28%29%2A%2C%3B";
    // The path and query as configured, as requested and as signed.
    let cases = [
        (
            "/hooks?to=a%40b.example",
            "/hooks?to=a%40b.example",
            "/hooks?to=a@b.example",
            true,
        ),
        (
            "/hooks?to=a%40b.example",
            "/hooks",
            "/hooks?to=a@b.example",
            true,
        ),
        (
            "/hooks?to=a@b.example",
            "/hooks?to=a%40b.example",
            "/hooks?to=a@b.example",
            true,
        ),
        (
            "/hooks",
            "/hooks?to=a%40b.example",
            "/hooks?to=a@b.example",
            true,
        ),
        (
            "/hooks",
            "/hooks?to=a%40b.example",
            "/hooks?to=a%40b.example",
            true,
        ),
        ("/hooks", ESCAPED, "/hooks?all=:/?@!$'()*,;", true),
        (
            "/hooks",
            "/hooks?a=%3a%20%26%3D%2B%2540%4",
            "/hooks?a=:%20%26%3D%2B%2540%4",
            true,
        ),
        ("/a%40b", "/a%40b?c=%2C", "/a@b?c=,", true),
        ("/a%40b", "/a%40b?c=%2C", "/a%40b?c=,", true),
        ("/hooks", "/hooks?a=1%26b%3D2", "/hooks?a=1&b=2", false),
        ("/hooks", "/hooks?portalId=2", "/hooks", false),
        (
            "/hooks?portalId=1",
            "/hooks?portalId=2",
            "/hooks?portalId=1",
            false,
        ),
    ];
    for (configured, requested, signed, expected) in cases {
        let provider =
            hubspot::provider(SECRET, &format!("https://example.com{configured}")).unwrap();
        let provider = provider.clock(|| Timestamp::from_second(1000).unwrap());
        let signature = base64(hmac(
            "sha256",
            SECRET,
            format!("POSThttps://example.com{signed}{BODY}1000000"),
        ));
        let headers = [
            ("x-hubspot-signature-v3", &*signature),
            ("x-hubspot-request-timestamp", "1000000"),
        ];
        let mut request = request(&headers, BODY);
        *request.uri_mut() = requested.parse().unwrap();
        assert_eq!(
            provider.verify(&request).is_ok(),
            expected,
            "{requested} signed as {signed}"
        );
    }

    let provider = hubspot::provider(SECRET, "https://example.com/hooks").unwrap();
    let key = SigningKey::parse(provider.scheme(), SECRET).unwrap();
    let ours = Sender::custom(provider, Some(key))
        .body(BODY)
        .signed_at(Timestamp::UNIX_EPOCH)
        .sign(ESCAPED)
        .unwrap();
    let theirs = hmac(
        "sha256",
        SECRET,
        format!("POSThttps://example.com/hooks?all=:/?@!$'()*,;{BODY}0"),
    );
    assert_eq!(ours.headers()["x-hubspot-signature-v3"], base64(theirs));
}

#[test]
fn braintrees_payload_is_one_event_with_or_without_its_final_line_feed() {
    let provider = braintree::provider(SECRET, "public").unwrap();
    let payload = base64("<notification><kind>check</kind></notification>");
    let verify = |signed_ending: &str, sent_ending: &str| {
        let signature = hex(hmac(
            "sha1",
            digest("sha1", SECRET),
            format!("{payload}{signed_ending}"),
        ));
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("bt_signature", &format!("public|{signature}"))
            .append_pair("bt_payload", &format!("{payload}{sent_ending}"))
            .finish();
        provider.verify(&request(
            &[("content-type", "application/x-www-form-urlencoded")],
            form,
        ))
    };
    let (whole, trimmed) = (verify("\n", "\n").unwrap(), verify("\n", "").unwrap());
    assert!(whole.event_key().is_some());
    assert_eq!(
        (trimmed.event_key(), trimmed.identity().event()),
        (whole.event_key(), Some("check"))
    );
    assert!(verify("", "").is_ok());
    for (signed, sent) in [("", "\n"), ("\n\n", ""), ("A", "")] {
        assert!(verify(signed, sent).is_err(), "{signed:?} sent as {sent:?}");
    }
}

/// 401 shows that the whole body was read, and 413 that it was not.
#[tokio::test]
async fn a_body_may_be_as_large_as_its_provider_allows() {
    // JSON writes a control character in six bytes.
    let (sns_message, hubspot_batch) = (6 * 256 * 1024 + 4096, 100 * (65_536 + 1024));
    for (preset, size) in [
        (aws_sns::PRESET, sns_message),
        (gitlab::PRESET, 25 << 20),
        (hubspot::PRESET, hubspot_batch),
    ] {
        let app = echo(WebhookLayer::new(sender_of(preset, 0).provider()));
        let of_size = |size| {
            Request::post("/")
                .body(Bytes::from(vec![b'a'; size]))
                .unwrap()
        };
        assert_eq!(
            [
                status(&app, of_size(size)).await,
                status(&app, of_size(2 * size)).await
            ],
            [401, 413],
            "{preset:?}"
        );
    }
}
