//! Tokens and message signatures in a user's own scheme: what they cover, and which keys they try.

use std::time::Duration;

use serde_json::json;
use tower_webhook::signature::{
    Algorithm, Claims, Coverage, Encoding, Fields, Locator, Part, Scheme, TimeFormat,
    VerifyErrorKind,
};
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{Provider, WebhookLayer};

use crate::support::*;
use crate::tokens::{P256, RSA, jwk, jws, sha256_hex};

const HMAC: Algorithm = Algorithm::HmacSha256;
const MINUTE: Duration = Duration::from_secs(60);

fn sender(scheme: Scheme) -> Sender {
    let key = SigningKey::parse(&scheme, SECRET).unwrap();
    Sender::custom(
        Provider::new("acme", scheme.public_url(Sender::PUBLIC_URL), SECRET).unwrap(),
        Some(key),
    )
}

#[test]
fn equal_bodies_are_distinct_events_if_a_signed_header_or_query_differs() {
    let detached = |parts| {
        Scheme::detached_jws(HMAC, Locator::header("signature")).message(Part::joined(".", parts))
    };
    let token = Scheme::jwt(
        HMAC,
        Locator::bearer(),
        Claims::new().body_sha256("/body").url_sha256("/url"),
    );
    // Whether the id's header, the query and the date's header change the key.
    let cases = [
        (
            detached(vec![Part::header("x-id"), Part::body()]),
            [true, false, false],
        ),
        (detached(vec![Part::body()]), [false; 3]),
        (
            Scheme::http_message(HMAC, ["@method", "x-id", "date"], MINUTE),
            [true, false, false],
        ),
        (
            Scheme::http_message(HMAC, ["@query"], MINUTE),
            [false, true, false],
        ),
        (
            Scheme::http_message(HMAC, ["@target-uri"], MINUTE),
            [false, true, false],
        ),
        (Scheme::http_message(HMAC, ["@path"], MINUTE), [false; 3]),
        (token, [false, true, false]),
    ];
    for (scheme, expected) in cases {
        let sender = sender(scheme.clone());
        let key = |id, target, date| {
            let request = sender
                .body(BODY)
                .header("x-id", id)
                .header("date", date)
                .sign(target)
                .unwrap();
            sender.provider().verify(&request).unwrap().event_key()
        };
        let others = [
            key("2", "/?n=1", "Monday"),
            key("1", "/?n=2", "Monday"),
            key("1", "/?n=1", "Friday"),
        ];
        assert_eq!(
            others.map(|other| other != key("1", "/?n=1", "Monday")),
            expected,
            "{scheme:?}"
        );
    }
}

#[test]
fn coverage_claims_no_more_than_is_fixed_by_the_signature() {
    // `a=x%26b%3D2` and `a=x&b=2` have one message.
    let fields = Scheme::new(HMAC, Encoding::Hex, Locator::form_field("sig"))
        .message([Part::fields(Fields::form("{name}={value}&"))]);
    assert_eq!(fields.coverage(), Coverage::PartOfBody);

    let in_body = || Scheme::jwt(HMAC, Locator::field("/token"), Claims::new());
    assert_eq!(in_body().coverage(), Coverage::PartOfBody);
    let password = Provider::new("acme", in_body().insecure_unsigned_body(), SECRET).unwrap();
    assert_eq!(password.scheme().coverage(), Coverage::Nothing);
    let token = jws(&json!({"alg": "HS256"}), "{}");
    let key = |id: u8| {
        password
            .verify(&request(&[], json!({"id": id, "token": token}).to_string()))
            .unwrap()
            .event_key()
    };
    assert_ne!(key(1), key(2));
}

#[test]
fn a_header_cannot_be_listed_as_signed_twice() {
    let scheme = Scheme::detached_jws(HMAC, Locator::header("signature"))
        .message([Part::jws_listed_headers("names"), Part::body()]);
    let provider = Provider::new("acme", scheme, SECRET).unwrap();
    let error = |names: &str| {
        let lines: String = names
            .split(',')
            .map(|name| format!("{name}: 1\n"))
            .collect();
        let token = jws(
            &json!({"alg": "HS256", "names": names}),
            &format!("{lines}{BODY}"),
        );
        let parts: Vec<_> = token.split('.').collect();
        let request = request(
            &[
                ("signature", &format!("{}..{}", parts[0], parts[2])),
                ("a", "1"),
                ("b", "1"),
            ],
            BODY,
        );
        provider.verify(&request).err().map(|error| error.kind())
    };
    assert_eq!(
        ["a,b", "a,b,A"].map(error),
        [None, Some(VerifyErrorKind::Malformed)]
    );
}

#[test]
fn the_test_signer_meets_a_requirement_in_each_item_of_a_batch() {
    let scheme = Scheme::new(HMAC, Encoding::Hex, Locator::field("/sig"))
        .message(Part::joined(":", [Part::field("/id"), Part::field("/to")]))
        .batch("/items")
        .require("/to", ["us"]);
    let sender = sender(scheme);
    let request = sender
        .body(r#"{"items":[{"id":1},{"id":2,"to":"them"}]}"#)
        .sign("/")
        .unwrap();
    assert_eq!(
        sender
            .provider()
            .verify(&request)
            .unwrap()
            .payload()
            .text("/items/1/to")
            .as_deref(),
        Some("us")
    );
}

fn bearer(algorithm: Algorithm) -> Scheme {
    Scheme::jwt(
        algorithm,
        Locator::bearer(),
        Claims::new().body_sha256("/hash"),
    )
}

fn carrying_token(algorithm: &str) -> http::Request<bytes::Bytes> {
    let token = jws(
        &json!({"alg": algorithm, "kid": "k1"}),
        &json!({"hash": sha256_hex(BODY)}).to_string(),
    );
    request(&[("authorization", &format!("Bearer {token}"))], BODY)
}

#[test]
fn a_pinned_set_may_have_one_signing_key_beside_one_for_encryption() {
    let mut for_encryption = jwk(&RSA, "k2");
    for_encryption["use"] = "enc".into();
    let set = json!({"keys": [for_encryption, jwk(&P256, "k1")]}).to_string();
    let provider = Provider::new("acme", bearer(Algorithm::EcdsaSha256), set).unwrap();
    assert_eq!(
        provider
            .verify(&carrying_token("ES256"))
            .unwrap()
            .matched_key(),
        Some(0)
    );
}

#[tokio::test]
async fn pinned_keys_do_not_use_up_the_checks_of_a_fetched_one() {
    let keys = json!({"keys": [jwk(&P256, "k1")]}).to_string();
    let host = serve(axum::Router::new().fallback(async move || keys.clone())).await;
    let source = tower_webhook::provider::KeySource::jwks(&format!("http://{host}/keys")).unwrap();
    let mut retired = jwk(&KeyPair::new("P-256"), "");
    retired.as_object_mut().unwrap().remove("kid");
    let provider =
        Provider::with_key_source("acme", bearer(Algorithm::EcdsaSha256), source).unwrap();
    let (app, _) = counting(WebhookLayer::new(
        provider
            .also_key(json!({"keys": vec![retired; 8]}).to_string())
            .unwrap(),
    ));
    assert_eq!(status(&app, carrying_token("ES256")).await, 200);
}

#[test]
fn a_list_of_audiences_must_hold_the_required_one() {
    let claims = Claims::new().body_sha256("/hash").require("/aud", ["us"]);
    let provider =
        Provider::new("acme", Scheme::jwt(HMAC, Locator::bearer(), claims), SECRET).unwrap();
    let error = |audiences| {
        let token = jws(
            &json!({"alg": "HS256"}),
            &json!({"hash": sha256_hex(BODY), "aud": audiences}).to_string(),
        );
        provider
            .verify(&request(
                &[("authorization", &format!("Bearer {token}"))],
                BODY,
            ))
            .err()
            .map(|error| error.kind())
    };
    let other = Some(VerifyErrorKind::OtherRecipient);
    assert_eq!(
        [json!(["them", "us"]), json!(["them"]), json!([])].map(error),
        [None, other, other]
    );
}

#[test]
fn a_timestamp_must_be_among_the_signed_fields() {
    let is_allowed = |name| {
        let scheme = Scheme::new(HMAC, Encoding::Hex, Locator::form_field("sig"))
            .timestamp(Locator::form_field(name), TimeFormat::UnixSeconds, MINUTE)
            .message([Part::fields(
                Fields::form("{name}={value}&").starting_with("x_"),
            )]);
        Provider::new("acme", scheme, SECRET).is_ok()
    };
    assert_eq!(["x_time", "time"].map(is_allowed), [true, false]);
}

#[test]
fn a_token_that_names_another_key_is_not_tried_on_this_one() {
    let is_accepted = |id| {
        let set = json!({"keys": [jwk(&P256, id), jwk(&KeyPair::new("P-256"), "k3")]}).to_string();
        Provider::new("acme", bearer(Algorithm::EcdsaSha256), set)
            .unwrap()
            .verify(&carrying_token("ES256"))
            .is_ok()
    };
    assert_eq!(["k1", "k2"].map(is_accepted), [true, false]);
}

#[test]
fn what_stands_beside_a_token_that_carries_the_event_is_no_part_of_its_key() {
    let scheme = Scheme::jwt(HMAC, Locator::field("/token"), Claims::new());
    let provider = Provider::new("acme", scheme, SECRET).unwrap();
    let key = |payload, unsigned: u8| {
        let body = json!({"token": jws(&json!({"alg": "HS256"}), payload), "unsigned": unsigned});
        provider
            .verify(&request(&[], body.to_string()))
            .unwrap()
            .event_key()
            .unwrap()
    };
    assert_eq!(
        key(r#"{"id":1}"#, 1),
        key(r#"{"id":1}"#, 2),
        "a replay would run again"
    );
    assert_ne!(key(r#"{"id":1}"#, 1), key(r#"{"id":2}"#, 1));
}
