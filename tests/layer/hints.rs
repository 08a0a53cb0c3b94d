use std::io::Write;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use tower_webhook::providers::{
    afriex, aws_sns, gitlab, hubspot, interswitch, square, standard_webhooks, stripe, transfaar,
    twilio,
};
use tower_webhook::signature::{Algorithm, Encoding, HintKind, KeyForm, Locator, Scheme};
use tower_webhook::testing::Sender;
use tower_webhook::{Provider, Timestamp, WebhookLayer};

use crate::support::*;

/// Checks that `request` is refused with this one hint, and that the hint says `words` and gives
/// nothing away.
#[track_caller]
fn hinted(provider: Provider, request: Request<Bytes>, kind: HintKind, words: &str) {
    assert!(provider.verify(&request).is_err());
    let diagnosis = provider.diagnose(&request);
    assert_eq!(
        diagnosis
            .hints()
            .iter()
            .map(|hint| hint.kind())
            .collect::<Vec<_>>(),
        [kind],
        "{diagnosis}"
    );
    let sentence = diagnosis.to_string();
    assert!(sentence.contains(words), "{sentence}");
    assert!(
        !sentence.contains(SECRET) && sentence.split(' ').all(|word| word.len() < 32),
        "{sentence}"
    );
}

fn arriving_as(signed_body: &str, body: impl Into<Bytes>) -> Request<Bytes> {
    signed(signed_body).map(|_| body.into())
}

#[test]
fn reformatted_json() {
    let pretty = "{\n  \"b\": [],\n  \"a\": [\n    1.0,\n    \"x, y\"\n  ]\n}";
    let cases = [
        (BODY, r#"{"id": "evt_1"}"#),
        (r#"{"b": 1, "a": "x: y"}"#, r#"{"b":1,"a":"x: y"}"#),
        (pretty, r#"{"b":[],"a":[1.0,"x, y"]}"#),
        (r#"{"url":"a\/b"}"#, r#"{"url":"a/b"}"#),
        (r#"{"name":"\u00e9"}"#, r#"{"name":"é"}"#),
    ];
    for (original, arrived) in cases {
        hinted(
            provider(),
            arriving_as(original, arrived),
            HintKind::JsonReformatted,
            "reformatted",
        );
    }
}

#[test]
fn line_endings() {
    let cases = [
        ("{}\r\n", "{}", "final CR LF line ending, which was lost"),
        ("{}\n", "{}", "final LF line ending, which was lost"),
        ("{}", "{}\n", "was added"),
        ("{\n}", "{\r\n}", "converted to CR LF"),
        ("{\r\n}", "{\n}", "converted to LF"),
    ];
    for (original, arrived, words) in cases {
        hinted(
            provider(),
            arriving_as(original, arrived),
            HintKind::LineEnding,
            words,
        );
    }
}

#[test]
fn a_compressed_body() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    gzip.write_all(BODY.as_bytes()).unwrap();
    let compressed = request(
        &[(HEADER, SIGNATURE), ("content-encoding", "gzip")],
        gzip.finish().unwrap(),
    );
    hinted(provider(), compressed, HintKind::Compressed, "compress");
}

#[test]
fn a_secret_in_quotes_or_decoded_wrongly() {
    hinted(
        transfaar::provider(format!("\"{SECRET}\"")).unwrap(),
        valid(),
        HintKind::QuotedSecret,
        "without the quotes",
    );
    hinted(
        transfaar::provider(base64(SECRET)).unwrap(),
        valid(),
        HintKind::SecretEncoding,
        "decoded from base64",
    );
    hinted(
        transfaar::provider(hex(SECRET)).unwrap(),
        valid(),
        HintKind::SecretEncoding,
        "decoded from hex",
    );

    let decoding = Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header(HEADER),
    )
    .key_form(KeyForm::hex());
    let as_text = request(&[(HEADER, &hex(hmac("sha256", "abcd", BODY)))], BODY);
    hinted(
        Provider::new("acme", decoding, "abcd").unwrap(),
        as_text,
        HintKind::SecretEncoding,
        "not decoded",
    );
}

#[test]
fn another_encoding_digest_or_header() {
    let with = |header, signature: String| request(&[(header, &signature)], BODY);
    hinted(
        provider(),
        with(HEADER, base64(hmac("sha256", SECRET, BODY))),
        HintKind::SignatureEncoding,
        "base64, not hex",
    );
    hinted(
        provider(),
        with(HEADER, hex(hmac("sha512", SECRET, BODY))),
        HintKind::Digest,
        "HMAC-SHA512, not",
    );
    hinted(
        interswitch::provider(SECRET).unwrap(),
        valid(),
        HintKind::OtherHeader,
        HEADER,
    );
}

#[test]
fn another_kind_of_key() {
    let [rsa, p256, p384] = ["RSA-2048", "P-256", "P-384"].map(KeyPair::new);
    let signed_by =
        |key: &KeyPair| request(&[("x-webhook-signature", &base64(key.sign(BODY)))], BODY);
    for (configured, signer, words) in [
        (&rsa, &p384, "P-384"),
        (&p384, &rsa, "RSA of 2048"),
        (&p384, &p256, "P-256"),
    ] {
        hinted(
            afriex::sandbox(&configured.public).unwrap(),
            signed_by(signer),
            HintKind::KeyKind,
            words,
        );
    }
    assert!(
        afriex::sandbox(&p384.public)
            .unwrap()
            .diagnose(&signed_by(&KeyPair::new("P-384")))
            .hints()
            .is_empty()
    );

    let asymmetric = request(
        &[("webhook-signature", &format!("v1a,{}", base64([1; 64])))],
        BODY,
    );
    hinted(
        standard_webhooks::provider("whsec_abcd").unwrap(),
        asymmetric,
        HintKind::KeyKind,
        "Ed25519",
    );
}

#[test]
fn a_clock_that_is_off() {
    let sender = Sender::new(stripe::PRESET).unwrap();
    let at = |second| Timestamp::from_second(second).unwrap();
    for (signed_at, words) in [
        (6400, "3600 s in the past"),
        (10_301, "301 s in the future"),
    ] {
        let request = sender
            .body(BODY)
            .signed_at(at(signed_at))
            .sign("/")
            .unwrap();
        hinted(
            sender.provider().clock(move || at(10_000)),
            request,
            HintKind::Clock,
            words,
        );
    }
}

#[test]
fn a_url_that_differs_slightly() {
    let cases = [
        ("http://example.com/hooks", "scheme http"),
        ("https://example.com/hooks/", "with a final slash"),
        ("https://example.com:8443/hooks", "port 8443"),
    ];
    for (signed_url, words) in cases {
        let signature = base64(hmac("sha256", SECRET, [signed_url, BODY].concat()));
        let request = request(&[("x-square-hmacsha256-signature", &signature)], BODY);
        hinted(
            square::provider(SECRET, "https://example.com/hooks").unwrap(),
            request,
            HintKind::Url,
            words,
        );
    }
}

#[test]
fn a_plainly_wrong_secret_yields_no_hint() {
    for preset in tower_webhook::providers::Preset::all()
        .iter()
        .filter(|preset| preset.scheme().is_some())
    {
        let [ours, theirs] = [0, 1].map(|key| sender_of(*preset, key));
        let diagnosis = ours
            .provider()
            .diagnose(&theirs.event(preset.samples()[0].name()).sign("/").unwrap());
        assert!(diagnosis.hints().is_empty(), "{preset:?}: {diagnosis}");
        assert!(diagnosis.to_string().contains("wrong secret"));
    }
}

#[tokio::test]
async fn the_layer_hints_at_the_environment_and_the_proxy() {
    let sender = Sender::new(afriex::PRODUCTION).unwrap();
    take_log();
    let app = echo(WebhookLayer::new(sender.provider()));
    assert_eq!(
        status(
            &app,
            sender
                .body(BODY)
                .peer([34, 234, 189, 210])
                .request("/")
                .unwrap()
        )
        .await,
        403
    );
    assert!(take_log().contains("sandbox address, but this endpoint is set up for production"));

    let app = echo(WebhookLayer::new(
        provider().allow(["203.0.113.7"]).unwrap(),
    ));
    assert_eq!(
        status(
            &app,
            from(
                "10.0.0.1",
                request(&[("x-forwarded-for", "203.0.113.7")], BODY)
            )
        )
        .await,
        403
    );
    assert!(take_log().contains("configure them as a trusted proxy"));
}

#[tokio::test(start_paused = true)]
async fn the_layer_hints_rarely_for_small_bodies_and_never_in_the_response() {
    let layer = WebhookLayer::new(provider());
    let hints = async |layer: &WebhookLayer, body: &str| {
        take_log();
        let response = send(&echo(layer.clone()), arriving_as(body, format!("{body}\n"))).await;
        assert!(!format!("{response:?}").contains("line ending"));
        assert_eq!(
            (response.status().as_u16(), bytes(response).await),
            (401, Bytes::new())
        );
        take_log().contains("line ending")
    };
    assert!(!hints(&layer, &"a".repeat(64 * 1024)).await);
    assert!(hints(&layer, BODY).await);
    tokio::time::advance(Duration::from_secs(9)).await;
    assert!(!hints(&layer, BODY).await);
    tokio::time::advance(Duration::from_secs(1)).await;
    assert!(!hints(&layer.clone().without_hints(), BODY).await);
    assert!(hints(&layer, BODY).await);
}

#[test]
fn leftovers_of_an_env_file() {
    for form in [
        "SECRET=K",
        "export SECRET=\"K\"",
        "K # live",
        "A=1\r\nSECRET=K\r\n",
        "secret: 'K'",
        "\"K\",",
        r"K\n",
    ] {
        hinted(
            transfaar::provider(form.replace('K', SECRET)).unwrap(),
            valid(),
            HintKind::EnvFile,
            ".env",
        );
    }
    let error = tower_webhook::providers::svix::provider("SECRET=whsec_YWJj")
        .unwrap_err()
        .to_string();
    assert!(error.contains(".env") && !error.contains("YWJj"), "{error}");
}

const TOPIC: &str = "arn:aws:sns:eu-west-1:111122223333:orders";
const GITLAB_KEY: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";

#[test]
fn the_providers_other_mode() {
    let sns = aws_sns::pinned(KeyPair::new("RSA-2048").public, TOPIC).unwrap();
    for body in [BODY, "Order 77 was paid.", "[1]", r#"{"a":1,"a":2}"#, ""] {
        let raw = request(&[("x-amz-sns-rawdelivery", "true")], body);
        hinted(
            sns.clone(),
            raw,
            HintKind::OtherMode,
            "raw message delivery",
        );
    }
    let unsigned = sns.verify(&request(&[], BODY)).unwrap_err();
    assert_eq!(unsigned.to_string(), "the field /Signature is missing");

    let plain = [
        ("x-gitlab-token", SECRET),
        ("webhook-id", "1"),
        ("webhook-timestamp", "1772442904"),
    ];
    for headers in [&plain[..1], &plain] {
        hinted(
            gitlab::provider(GITLAB_KEY).unwrap(),
            request(headers, BODY),
            HintKind::OtherMode,
            "secret token",
        );
    }
    let error = gitlab::provider("a plain token!").unwrap_err().to_string();
    assert!(
        error.contains("signing token") && error.contains("secret token"),
        "{error}"
    );

    let older = request(
        &[(
            "x-hubspot-signature",
            &hex(digest("sha256", [SECRET, BODY].concat())),
        )],
        BODY,
    );
    hinted(
        hubspot::provider(SECRET, Sender::PUBLIC_URL).unwrap(),
        older,
        HintKind::OtherMode,
        "v1 or v2",
    );
}

#[test]
fn the_other_mode_is_not_blamed_when_the_signature_is_there() {
    let signature = format!("v1,{}", base64([1; 32]));
    let both = [
        ("x-gitlab-token", SECRET),
        ("webhook-signature", &signature),
        ("webhook-timestamp", "1772442904"),
    ];
    for headers in [&both[..], &[&both[..], &[("webhook-id", "1")]].concat()] {
        let diagnosis = gitlab::provider(GITLAB_KEY)
            .unwrap()
            .diagnose(&request(headers, BODY));
        assert!(diagnosis.hints().is_empty(), "{diagnosis}");
    }
}

#[test]
fn a_websocket_url_that_was_given_as_https_or_the_reverse() {
    for (configured, signed, words) in [
        ("https", "wss", "scheme wss"),
        ("wss", "https", "scheme https"),
    ] {
        let signature = base64(hmac(
            "sha1",
            SECRET,
            format!("{signed}://example.com/stream"),
        ));
        let provider =
            twilio::provider(SECRET, &format!("{configured}://example.com/stream")).unwrap();
        hinted(
            provider,
            request(&[("x-twilio-signature", &signature)], ""),
            HintKind::Url,
            words,
        );
    }
}
