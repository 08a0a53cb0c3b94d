//! The forms of signature, key and check that the providers' own SDKs accept, signed here by
//! openssl.

use http::Request;
use tower_webhook::delivery::Environment;
use tower_webhook::providers::{github, monnify, slack, standard_webhooks, svix, twilio};
use tower_webhook::signature::HintKind;
use tower_webhook::{Delivery, Provider, Timestamp, WebhookLayer};

use crate::support::*;

const FORM: (&str, &str) = ("content-type", "application/x-www-form-urlencoded");

fn at_time_1(provider: Provider) -> Provider {
    provider.clock(|| Timestamp::from_second(1).unwrap())
}

fn only_hint(provider: &Provider, request: &Request<bytes::Bytes>) -> (HintKind, String) {
    assert!(provider.verify(request).is_err());
    let diagnosis = provider.diagnose(request);
    let [hint] = diagnosis.hints() else {
        panic!("{diagnosis}")
    };
    (hint.kind(), hint.to_string())
}

#[tokio::test]
async fn slacks_ssl_check_is_answered_and_is_no_event() {
    let (app, runs) = counting(WebhookLayer::new(slack::provider(SECRET).unwrap()));
    for (body, expected) in [
        ("ssl_check=1&token=x", 200),
        ("token=x&ssl_check=1", 200),
        ("ssl_check=0&token=x", 401),
        ("ssl_check=1&token=x&command=%2Fpayout", 401),
        ("command=%2Fpayout", 401),
    ] {
        assert_eq!(
            status(&app, request(&[FORM], body)).await,
            expected,
            "{body}"
        );
    }
    assert_eq!(runs.get(), 0);
}

#[test]
fn svix_takes_either_set_of_headers_and_keys_by_the_id_that_was_signed() {
    let provider = at_time_1(svix::provider(format!("whsec_{}", base64(SECRET))).unwrap());
    let signature = format!(
        "v1,{}",
        base64(hmac("sha256", SECRET, format!("m.1.{BODY}")))
    );
    let key = |headers: &[(&str, &str)]| {
        provider
            .verify(&request(headers, BODY))
            .unwrap()
            .event_key()
            .unwrap()
    };
    let own = [
        ("svix-id", "m"),
        ("svix-timestamp", "1"),
        ("svix-signature", &signature),
    ];
    assert_eq!(
        key(&[
            ("webhook-id", "m"),
            ("webhook-timestamp", "1"),
            ("webhook-signature", &signature)
        ]),
        key(&own)
    );
    assert_eq!(
        key(&[&own[..], &[("webhook-id", "another")]].concat()),
        key(&own)
    );
}

/// A form that arrives at `uri`, and that Twilio signed for `signed_url`.
fn from_twilio(configured: &str, uri: &str, signed_url: &str, digest: &str) -> Option<Delivery> {
    let signature = base64(hmac(digest, SECRET, format!("{signed_url}A1")));
    let mut request = request(&[FORM, ("x-twilio-signature", &signature)], "A=1");
    *request.uri_mut() = uri.parse().unwrap();
    twilio::provider("another token", configured)
        .unwrap()
        .also_key(SECRET)
        .unwrap()
        .verify(&request)
        .ok()
}

#[test]
fn twilio_takes_each_digest_and_each_spelling_of_its_url() {
    for (configured, uri, signed) in [
        ("https://a.example/sms", "/sms", "https://a.example/sms"),
        ("https://a.example/sms", "/sms", "https://a.example:443/sms"),
        (
            "https://a.example:8443/sms",
            "/sms",
            "https://a.example/sms",
        ),
        ("https://A.Example", "/", "https://a.example/"),
        (
            "https://a.example/x/../sms",
            "/sms",
            "https://a.example/sms",
        ),
        (
            "https://u:p@a.example/sms",
            "/sms",
            "https://u:p@a.example/sms",
        ),
        ("https://u:p@a.example/sms", "/sms", "https://a.example/sms"),
        (
            "https://a.example/sms",
            "/sms?n=O'Neil",
            "https://a.example/sms?n=O%27Neil",
        ),
        (
            "https://a.example/sms",
            "/sms?n=O%27Neil+A&m=a:b&n=2",
            "https://a.example/sms?n=O'Neil%20A&n=2&m=a%3Ab",
        ),
    ] {
        for digest in ["sha1", "sha256"] {
            let matched =
                from_twilio(configured, uri, signed, digest).map(|delivery| delivery.matched_key());
            assert_eq!(matched, Some(Some(1)), "{signed} {digest}");
        }
    }
    let url = "https://a.example/sms";
    assert!(from_twilio(url, "/sms", url, "sha512").is_none());
    assert!(from_twilio(url, "/sms?n=2", "https://a.example/sms?n=1", "sha1").is_none());
}

#[test]
fn escaping_a_letter_of_twilios_query_makes_no_new_event() {
    let key = |uri| {
        from_twilio(
            "https://a.example/sms",
            uri,
            "https://a.example/sms?n=A",
            "sha1",
        )
        .unwrap()
        .event_key()
    };
    assert_eq!(key("/sms?n=%41"), key("/sms?n=A"));
}

#[tokio::test]
async fn twilio_is_acknowledged_with_empty_twiml() {
    let url = "https://a.example/sms";
    let answer = axum::response::IntoResponse::into_response(
        from_twilio(url, "/sms", url, "sha1")
            .unwrap()
            .acknowledgement(),
    );
    assert_eq!(
        answer
            .headers()
            .get_all("content-type")
            .iter()
            .collect::<Vec<_>>(),
        ["text/xml"]
    );
    assert!(bytes(answer).await.ends_with(b"<Response/>"));
}

#[test]
fn v2a_verifies_for_its_own_endpoint_alone() {
    let pair = KeyPair::new("ED25519");
    let key = format!("whpk_{}", base64(&pair.public_der()[12..]));
    let signed = |signature: String| {
        request(
            &[
                ("webhook-id", "m"),
                ("webhook-timestamp", "1"),
                ("webhook-signature", &signature),
            ],
            BODY,
        )
    };
    let digest = openssl(&["dgst", "-sha256", "-binary"], format!("ep_1.m.1.{BODY}"));
    let v2a = signed(format!("v2a,{}", base64(pair.sign(digest))));
    let v1a = signed(format!("v1a,{}", base64(pair.sign(format!("m.1.{BODY}")))));
    let endpoint = |id| at_time_1(standard_webhooks::for_endpoint(&key, id).unwrap());
    assert!(endpoint("ep_1").verify(&v2a).is_ok());
    assert!(endpoint("ep_2").verify(&v2a).is_err() && endpoint("ep_1").verify(&v1a).is_err());
    assert_eq!(
        only_hint(&at_time_1(standard_webhooks::provider(&key).unwrap()), &v2a).0,
        HintKind::MissingSetting
    );
    assert!(
        ["", "a.b"]
            .iter()
            .all(|id| standard_webhooks::for_endpoint(&key, id).is_err())
    );
}

#[tokio::test]
async fn a_standard_webhooks_challenge_is_answered_under_a_derived_key() {
    let public_key = KeyPair::new("ED25519").public_der().split_off(12);
    let symmetric = standard_webhooks::provider(format!("whsec_{}", base64(SECRET))).unwrap();
    let asymmetric =
        standard_webhooks::for_endpoint(format!("whpk_{}", base64(&public_key)), "ep_1").unwrap();
    for (provider, version, key) in [
        (symmetric, "v1", SECRET.into()),
        (asymmetric, "v2a", [&public_key, &b".ep_1"[..]].concat()),
    ] {
        let (app, runs) = counting(WebhookLayer::new(provider));
        let answer = send(&app, request(&[("webhook-challenge", "m.1.{}")], "")).await;
        let expected = format!(
            "{version},{}",
            base64(hmac("sha256", hmac("sha256", key, "wev-v1"), "m.1.{}"))
        );
        assert_eq!((answer.status().as_u16(), runs.get()), (204, 0));
        assert_eq!(answer.headers()["webhook-challenge-response"], expected);
    }
}

#[tokio::test]
async fn monnifys_unsigned_sandbox_is_explained_and_can_be_let_in() {
    let (kind, hint) = only_hint(&monnify::provider(SECRET).unwrap(), &request(&[], BODY));
    assert!(
        kind == HintKind::Environment && hint.contains("insecure_sandbox"),
        "{hint}"
    );
    let sandbox = monnify::insecure_sandbox().unwrap();
    assert_eq!(sandbox.scope().environment(), Environment::Sandbox);
    let app = echo(WebhookLayer::new(sandbox));
    assert_eq!(
        status(&app, from("35.242.133.146", request(&[], BODY))).await,
        200
    );
    assert_eq!(
        status(&app, from("198.51.100.9", request(&[], BODY))).await,
        403
    );
}

#[test]
fn githubs_sha1_signature_is_refused_with_the_true_reason() {
    let signature = format!("sha1={}", hex(hmac("sha1", SECRET, BODY)));
    let (kind, hint) = only_hint(
        &github::provider(SECRET).unwrap(),
        &request(&[("x-hub-signature", &signature)], BODY),
    );
    assert!(
        kind == HintKind::Digest && hint.contains("SHA-1") && !hint.contains("another provider"),
        "{hint}"
    );
}
