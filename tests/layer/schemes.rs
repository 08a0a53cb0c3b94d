//! Providers that users write themselves.

use std::time::Duration;

use tower_webhook::delivery::Identity;
use tower_webhook::signature::{
    Algorithm, Coverage, Encoding, Locator, Part, Scheme, TimeFormat, VerifyErrorKind,
};
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{ConfigErrorKind, Provider, Timestamp};

use crate::support::*;

fn over_body(locator: Locator) -> Scheme {
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, locator)
}

#[test]
fn a_scheme_that_contradicts_itself_is_a_start_up_error() {
    let scheme = || over_body(Locator::header("x-signature"));
    let timed = || {
        scheme().timestamp(
            Locator::header("x-time"),
            TimeFormat::UnixSeconds,
            Duration::ZERO,
        )
    };
    let cases = [
        (
            over_body(Locator::header("not a name")),
            ConfigErrorKind::Header,
        ),
        (
            over_body(Locator::field("no-slash")),
            ConfigErrorKind::Scheme,
        ),
        (
            scheme().message([Part::text("constant")]),
            ConfigErrorKind::Scheme,
        ),
        (
            scheme().message([Part::timestamp(), Part::body()]),
            ConfigErrorKind::Scheme,
        ),
        (timed(), ConfigErrorKind::Scheme),
        (
            Scheme::insecure_token(Locator::header("x-token")).message([Part::body()]),
            ConfigErrorKind::Scheme,
        ),
        (
            scheme().message([Part::url(), Part::body()]),
            ConfigErrorKind::Url,
        ),
        (
            scheme()
                .message([Part::sorted_form("hash")])
                .public_url("https://example.com"),
            ConfigErrorKind::Scheme,
        ),
        (scheme().public_url("/hooks"), ConfigErrorKind::Url),
        (
            scheme().public_url("https://user:password@example.com/"),
            ConfigErrorKind::Url,
        ),
    ];
    for (scheme, kind) in cases {
        assert_eq!(
            Provider::new("acme", scheme.clone(), SECRET)
                .unwrap_err()
                .kind(),
            kind,
            "{scheme:?}"
        );
    }
    assert_eq!(
        Provider::new("Acme Inc", scheme(), SECRET)
            .unwrap_err()
            .kind(),
        ConfigErrorKind::Name
    );
    for name in ["authorization", "cookie", HEADER] {
        assert_eq!(
            provider().keep_headers([name]).unwrap_err().kind(),
            ConfigErrorKind::Header
        );
    }
}

#[test]
fn a_signed_time_may_be_300_s_off_and_no_more() {
    let scheme = over_body(Locator::header("x-signature"))
        .timestamp(
            Locator::header("x-time"),
            TimeFormat::UnixSeconds,
            Duration::from_secs(300),
        )
        .message([Part::timestamp(), Part::body()]);
    let provider = Provider::new("acme", scheme, SECRET)
        .unwrap()
        .clock(|| Timestamp::new(1000, 999_999_999).unwrap());
    let at = |provider: &Provider, time: &str| {
        let signature = hex(hmac("sha256", SECRET, [time, BODY].concat()));
        provider.verify(&request(
            &[("x-time", time), ("x-signature", &signature)],
            BODY,
        ))
    };
    for time in ["700", "1300", "01000"] {
        assert_eq!(
            at(&provider, time)
                .unwrap()
                .signed_at()
                .unwrap()
                .as_second(),
            time.parse::<i64>().unwrap()
        );
    }
    assert_eq!(
        at(&provider, "699").unwrap_err().to_string(),
        "the signed time is 301 s in the past, and 300 s are allowed"
    );
    assert!(
        at(&provider, "1301")
            .unwrap_err()
            .to_string()
            .contains("301 s in the future")
    );
    for time in [
        &i64::MAX.to_string(),
        &i64::MIN.to_string(),
        &u128::MAX.to_string(),
        "+1000",
        "1000.0",
        "1e3",
        "",
    ] {
        assert_eq!(
            at(&provider, time).unwrap_err().kind(),
            VerifyErrorKind::Malformed,
            "{time}"
        );
    }
    assert!(at(&provider.tolerance(Duration::MAX), "253402207200").is_ok());
}

#[test]
fn a_request_can_offer_16_signatures_and_force_8_public_key_checks() {
    let list = || Locator::header("x-signature").split(b',');
    let accepts = |provider: &Provider, good: &str, wrong: usize| {
        let signatures: Vec<_> = (0..wrong)
            .map(|n| format!("{n:0128x}"))
            .chain([good.to_owned()])
            .collect();
        provider
            .verify(&request(&[("x-signature", &signatures.join(","))], BODY))
            .is_ok()
    };
    let shared = Provider::new("acme", over_body(list()), SECRET).unwrap();
    assert!(accepts(&shared, SIGNATURE, 15) && !accepts(&shared, SIGNATURE, 16));

    let key = KeyPair::new("ED25519");
    let public = Provider::new(
        "acme",
        Scheme::new(Algorithm::Ed25519, Encoding::Hex, list()),
        &key.public,
    )
    .unwrap();
    let signature = hex(key.sign(BODY));
    assert!(accepts(&public, &signature, 7) && !accepts(&public, &signature, 8));
}

#[test]
fn the_testing_module_signs_for_a_scheme_of_ones_own() {
    let scheme = over_body(Locator::field("/meta/signature"))
        .message([Part::header("x-id"), Part::json("/data")]);
    let key = SigningKey::generate(&scheme).unwrap();
    let identify = |payload: &tower_webhook::delivery::Payload| {
        Identity::new().with_event(payload.text("/data/type"))
    };
    let sender = Sender::custom(
        Provider::new("acme", scheme, key.verifying_key())
            .unwrap()
            .identify(identify),
        Some(key),
    );
    let delivery = sender
        .provider()
        .verify(
            &sender
                .body(r#"{"data": {"type": "paid"}}"#)
                .sign("/")
                .unwrap(),
        )
        .unwrap();
    assert_eq!(
        (delivery.identity().event(), delivery.coverage()),
        (Some("paid"), Coverage::PartOfBody)
    );
    assert!(
        sender
            .event("paid")
            .sign("/")
            .unwrap_err()
            .to_string()
            .contains("no sample")
    );
}

#[test]
fn a_signed_field_is_a_scalar_and_null_is_not_the_word() {
    let scheme =
        over_body(Locator::header("x-signature")).message([Part::text("v="), Part::field("/v")]);
    let provider = Provider::new("acme", scheme, SECRET).unwrap();
    let is_accepted = |value: &str, signed: &str| {
        let signature = hex(hmac("sha256", SECRET, format!("v={signed}")));
        provider
            .verify(&request(
                &[("x-signature", &signature)],
                format!(r#"{{"v":{value}}}"#),
            ))
            .is_ok()
    };
    // Each string's signature must not also pass for the value that is spelled like it.
    for text in ["null", "[1]", "{}"] {
        assert_eq!(
            [
                is_accepted(&format!("{text:?}"), text),
                is_accepted(text, text)
            ],
            [true, false],
            "{text}"
        );
    }
}

#[test]
fn a_required_field_must_lie_inside_what_is_signed() {
    let is_allowed = |part, pointer| {
        let scheme = over_body(Locator::header("x-signature"))
            .message([part])
            .require(pointer, ["us"]);
        Provider::new("acme", scheme, SECRET).is_ok()
    };
    assert_eq!(
        ["/data", "/data/to", "/database", "/to"].map(|at| is_allowed(Part::json("/data"), at)),
        [true, true, false, false]
    );
    assert_eq!(
        ["/to", "/from"].map(|at| is_allowed(Part::field("/to"), at)),
        [true, false]
    );
    assert_eq!(
        ["/to", "/from"].map(|at| is_allowed(Part::value(Locator::field("/to")), at)),
        [true, false]
    );
}

#[tokio::test]
async fn a_good_signature_on_what_is_no_notification_is_refused() {
    let has = |field| {
        move |payload: &tower_webhook::delivery::Payload| payload.text(field).map(drop).ok_or(field)
    };
    let (app, runs) = counting(tower_webhook::WebhookLayer::new(
        provider().validate(has("/id")).validate(has("/status")),
    ));
    take_log();
    for body in [BODY, r#"{"status":"paid"}"#] {
        assert_eq!(
            refusal(&send(&app, signed(body)).await),
            (401, tower_webhook::RejectionKind::NotANotification)
        );
    }
    let log = take_log();
    assert!(
        log.contains("no notification: /status") && !log.contains("hint"),
        "{log}"
    );
    assert_eq!(
        (
            status(&app, signed(r#"{"id":1,"status":"paid"}"#)).await,
            runs.get()
        ),
        (200, 1)
    );
}
