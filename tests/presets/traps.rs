//! Requests with a sound signature, or a plausible one, that a preset must still refuse. Every key
//! here is pinned.

use serde_json::{Value, json};
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::delivery::{Environment, Payload};
use tower_webhook::providers::{Preset, Setup, apple_app_store, aws_sns, circle, paypal};
use tower_webhook::signature::{Coverage, VerifyErrorKind};
use tower_webhook::{Delivery, Provider, WebhookLayer};

use crate::support::{KeyPair, base64url, counting, hmac, status};
use crate::tokens::{self, *};

const APP_STORE: &str = "apple-app-store";

fn pinned_to(preset: &str, key: &str) -> Provider {
    stopped(preset, &setup(preset).key(key))
}

/// The provider, once it has shown that it accepts a genuine request.
fn pinned(preset: &str) -> Provider {
    let provider = pinned_to(preset, &verifying_key(preset));
    accepted(&provider, &genuine(preset));
    provider
}

#[track_caller]
fn accepted(provider: &Provider, signed: &Signed) -> Delivery {
    match provider.verify(&signed.request()) {
        Ok(delivery) => delivery,
        Err(error) => panic!("{}: {error}", provider.scope()),
    }
}

#[track_caller]
fn refused(provider: &Provider, signed: &Signed, case: &str) -> VerifyErrorKind {
    match provider.verify(&signed.request()) {
        Ok(_) => panic!("{} accepted: {case}", provider.scope()),
        Err(error) => error.kind(),
    }
}

#[test]
fn a_token_does_not_choose_its_algorithm() {
    for preset in [
        APP_STORE,
        "google-pubsub",
        "plaid",
        "truelayer",
        "fireblocks",
        "vonage",
        "messagebird",
    ] {
        let provider = pinned(preset);
        let (header, payload) = token_parts(preset, &key_id(preset, 1));
        let own = header["alg"].as_str().unwrap();
        let saying = |alg: &str| with(header.clone(), "/alg", alg);
        for alg in ["none", "HS256", "HS512", "RS256", "RS512", "ES256", "ES512"] {
            if alg != own && (preset, alg) != ("messagebird", "HS512") {
                refused(
                    &provider,
                    &carrying(preset, &jws(&saying(alg), &payload)),
                    alg,
                );
            }
        }
        for alg in ["None", "NONE", own] {
            refused(
                &provider,
                &carrying(preset, &jws_by(&saying(alg), &payload, |_| Vec::new())),
                "no signature",
            );
        }
        if own.starts_with("HS") {
            continue;
        }
        let key: &KeyPair = match own {
            "ES256" => &P256,
            "ES512" => &P521,
            _ => &RSA,
        };
        let mislabelled = jws_by(&saying("PS384"), &payload, |input| {
            jws_signature(own, input)
        });
        refused(
            &provider,
            &carrying(preset, &mislabelled),
            "the right signature under another name",
        );
        let text = verifying_key(preset);
        for secret in [
            text.as_bytes(),
            text.trim().as_bytes(),
            key.public_der().as_slice(),
        ] {
            let token = jws_by(&saying("HS256"), &payload, |input| {
                hmac("sha256", secret, input)
            });
            refused(
                &provider,
                &carrying(preset, &token),
                "HS256 under the public key",
            );
        }
    }
}

#[test]
fn paypals_header_does_not_choose_sha_1() {
    let weak = tokens::paypal(options("paypal")[0].1, "sha1", &body("paypal"));
    refused(&pinned("paypal"), &weak, "SHA-1");
}

#[test]
fn another_customers_event_is_refused() {
    let other = "99999999-9999-4999-8999-999999999999";
    let of_other = |preset: &str, field: &str| {
        with(serde_json::from_str(&body(preset)).unwrap(), field, other).to_string()
    };
    let topic = TOPIC.replace("111122223333", "999999999999");
    let app = |field: &str, value: Value| apple(&APPLE, &with(apple_notification(), field, value));
    let google =
        |claim: &str, value: Value| claiming("google-pubsub", |claims| with(claims, claim, value));
    let workspace = of_other("fireblocks", "/workspaceId");
    let workspace_token = jws(&token_parts("fireblocks", "k").0, &workspace);
    let cases = [
        (
            "aws-sns",
            "topic",
            sns(with(sns_notification(), "/TopicArn", topic.as_str())),
        ),
        (
            "aws-sns",
            "longer topic",
            sns(with(sns_notification(), "/TopicArn", format!("{TOPIC}-2"))),
        ),
        (
            "aws-sns",
            "confirmation",
            sns(with(
                sns_confirmation("SubscriptionConfirmation"),
                "/TopicArn",
                topic,
            )),
        ),
        (
            "google-pubsub",
            "audience",
            google("/aud", json!("https://other.example/webhook")),
        ),
        (
            "google-pubsub",
            "e-mail",
            google("/email", json!("push@other.iam.gserviceaccount.com")),
        ),
        (
            APP_STORE,
            "bundle",
            app("/data/bundleId", json!("com.example.other")),
        ),
        (APP_STORE, "app", app("/data/appAppleId", json!(4321))),
        (
            APP_STORE,
            "environment",
            app("/data/environment", json!("Sandbox")),
        ),
        (
            "circle",
            "subscription",
            tokens::circle(&key_id("circle", 1), &of_other("circle", "/subscriptionId")),
        ),
        (
            "fireblocks",
            "workspace",
            Signed {
                body: workspace,
                ..carrying("fireblocks", &workspace_token)
            },
        ),
    ];
    for (preset, case, signed) in cases {
        assert_eq!(
            refused(&pinned(preset), &signed, case),
            VerifyErrorKind::OtherRecipient,
            "{preset}: {case}"
        );
    }
    let error = pinned(APP_STORE)
        .verify(&app("/data/environment", json!("Sandbox")).request())
        .unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("the environment is not Production, so"),
        "{error}"
    );
    for id in ["9ZZ99999ZZ9999999", "WEBHOOK_ID"] {
        let signed = tokens::paypal(id, "sha256", &body("paypal"));
        assert_eq!(
            refused(&pinned("paypal"), &signed, id),
            VerifyErrorKind::Mismatch
        );
    }
}

#[test]
fn what_ties_an_event_to_its_receiver_cannot_be_left_out() {
    for name in [
        "paypal",
        "aws-sns",
        APP_STORE,
        "google-pubsub",
        "fireblocks",
    ] {
        let (preset, key) = (Preset::named(name).unwrap(), verifying_key(name));
        for &(option, _) in options(name) {
            let others = options(name).iter().filter(|(other, _)| *other != option);
            let lacking = others.fold(Setup::new().key(&key), |setup, (name, value)| {
                setup.option(name, value)
            });
            assert!(
                preset.provider(&lacking).is_err(),
                "{name} without {option}"
            );
            assert!(
                preset.provider(&lacking.option(option, " ")).is_err(),
                "{name} with a blank {option}"
            );
        }
    }
    let key = verifying_key("paypal");
    assert!(paypal::pinned(&key, "WEBHOOK_ID", Environment::Production).is_err());
    assert!(paypal::pinned(&key, " WEBHOOK_ID\n", Environment::Production).is_err());
    assert!(paypal::pinned(&key, "WEBHOOK_ID", Environment::Sandbox).is_ok());
    let local = setup(APP_STORE)
        .key(&APPLE.root)
        .option("environment", "xcode");
    assert!(apple_app_store::PRESET.provider(&local).is_err());
}

#[test]
fn a_tokens_claims_and_times_are_checked() {
    let set = |preset: &'static str, claim: &'static str, value: Value| {
        (
            preset,
            claim,
            claiming(preset, |claims| with(claims, claim, value)),
        )
    };
    let unset = |preset: &'static str, claim: &'static str| {
        (
            preset,
            claim,
            claiming(preset, |claims| without(claims, claim)),
        )
    };
    let cases = [
        set(
            "google-pubsub",
            "/iss",
            json!("https://accounts.google.com.other.example"),
        ),
        set("google-pubsub", "/email_verified", json!(false)),
        set("google-pubsub", "/exp", json!(SIGNED_AT - 120)),
        unset("google-pubsub", "exp"),
        unset("google-pubsub", "email"),
        set("plaid", "/iat", json!(SIGNED_AT - 301)),
        unset("plaid", "iat"),
        unset("plaid", "request_body_sha256"),
        set("vonage", "/iss", json!("Another")),
        unset("vonage", "payload_hash"),
        set("messagebird", "/iss", json!("Another")),
        set(
            "messagebird",
            "/url_hash",
            json!(sha256_hex("https://other.example/webhook")),
        ),
        set("messagebird", "/nbf", json!(SIGNED_AT + 120)),
        set("messagebird", "/exp", json!(SIGNED_AT - 120)),
        unset("messagebird", "url_hash"),
        unset("messagebird", "payload_hash"),
        set(
            APP_STORE,
            "/signedDate",
            json!((SIGNED_AT - 8 * 86_400) * 1000),
        ),
        unset(APP_STORE, "data"),
    ];
    for (preset, claim, signed) in cases {
        refused(&pinned(preset), &signed, claim);
    }
}

#[test]
fn a_changed_body_is_refused_under_a_hash_or_a_digest() {
    for preset in [
        "plaid",
        "vonage",
        "messagebird",
        "truelayer",
        "fireblocks",
        "circle",
        "griffin",
        "pawapay",
    ] {
        let provider = pinned(preset);
        assert_eq!(
            provider.scheme().coverage(),
            Coverage::WholeBody,
            "{preset}"
        );
        let changed = Signed {
            body: body(preset).replace("77", "78"),
            ..genuine(preset)
        };
        refused(&provider, &changed, "a changed body");
        refused(
            &provider,
            &Signed {
                body: String::new(),
                ..genuine(preset)
            },
            "no body",
        );
        let digest = content_digest(&changed.body);
        refused(
            &provider,
            &changed.header("content-digest", digest),
            "a changed body with its own digest",
        );
    }
    assert_eq!(
        pinned("google-pubsub").scheme().coverage(),
        Coverage::Nothing
    );
}

#[tokio::test]
async fn a_forged_body_with_paypals_checksum_is_a_duplicate() {
    let provider = pinned("paypal");
    let real = tokens::paypal(options("paypal")[0].1, "sha256", r#"{"id":"plumless"}"#);
    let forged = Signed {
        body: r#"{"id":"buckeroo"}"#.into(),
        ..real.clone()
    };
    assert_eq!(accepted(&provider, &forged).coverage(), Coverage::Nothing);

    let (app, runs) = counting(WebhookLayer::new(provider).deduplicate(MemoryStore::new()));
    assert_eq!(status(&app, real.request()).await, 200);
    assert_eq!(status(&app, forged.request()).await, 200);
    assert_eq!(
        status(
            &app,
            Signed {
                body: body("paypal"),
                ..real
            }
            .request()
        )
        .await,
        401
    );
    assert_eq!(runs.get(), 1);
}

#[test]
fn an_expired_certificate_verifies_nothing() {
    for preset in ["paypal", "aws-sns"] {
        refused(
            &pinned_to(preset, &rsa_certificate("expired.example", EXPIRED)),
            &genuine(preset),
            "expired",
        );
    }
}

#[test]
fn text_in_an_sns_message_cannot_pass_for_its_fields() {
    let provider = pinned("aws-sns");
    let original = genuine("aws-sns");
    let fields: Value = serde_json::from_str(&original.body).unwrap();

    // The same signed bytes, with the id moved into the message.
    let message = format!("{}\nMessageId\nm-1", fields["Message"].as_str().unwrap());
    let moved = Signed::new(with(without(fields, "MessageId"), "/Message", message).to_string());
    if let Ok(delivery) = provider.verify(&moved.request()) {
        assert_eq!(
            delivery.event_key(),
            accepted(&provider, &original).event_key()
        );
    }

    // Another account publishes text that ends as our messages do, and calls the rest of what was
    // signed the type.
    let (time, topic) = (
        "2026-03-02T09:15:04.000Z",
        TOPIC.replace("111122223333", "999999999999"),
    );
    let text =
        format!("forged\nMessageId\nm-2\nTimestamp\n{time}\nTopicArn\n{TOPIC}\nType\nNotification");
    let theirs = with(
        with(without(sns_notification(), "Subject"), "/Message", text),
        "/TopicArn",
        topic.as_str(),
    );
    let theirs: Value = serde_json::from_str(&sns(theirs).body).unwrap();
    let forged = json!({
        "Message": "forged", "MessageId": "m-2", "Timestamp": time, "TopicArn": TOPIC,
        "Type": format!("Notification\nMessageId\nm-1\nTimestamp\n{time}\nTopicArn\n{topic}\nType\nNotification"),
        "Signature": theirs["Signature"],
    });
    refused(
        &provider,
        &Signed::new(forged.to_string()),
        "a tail in the type",
    );
}

#[test]
fn white_space_around_an_sns_value_is_signed() {
    let provider = pinned("aws-sns");
    for field in ["/Subject", "/Message"] {
        accepted(
            &provider,
            &sns(with(sns_notification(), field, "Order 77 ")),
        );
    }
}

#[tokio::test]
async fn an_sns_confirmation_reaches_the_handler_and_is_confirmed_on_the_topics_own_host() {
    let confirmation = sns(sns_confirmation("SubscriptionConfirmation"));
    let (app, runs) = counting(WebhookLayer::new(pinned("aws-sns")));
    assert_eq!(
        (status(&app, confirmation.request()).await, runs.get()),
        (200, 1)
    );

    let url = |signed: Signed| aws_sns::confirmation_url(&Payload::new(signed.body));
    let expected = "https://sns.eu-west-1.amazonaws.com/?Action=ConfirmSubscription\
                    &TopicArn=arn%3Aaws%3Asns%3Aeu-west-1%3A111122223333%3Aorders&Token=0a1b";
    assert_eq!(url(confirmation).as_deref(), Some(expected));
    assert_eq!(url(sns(sns_confirmation("UnsubscribeConfirmation"))), None);
    assert_eq!(url(genuine("aws-sns")), None);

    let in_region = |partition: &str, region: &str| {
        let topic = format!("arn:{partition}:sns:{region}:111122223333:orders");
        url(Signed::new(
            with(
                sns_confirmation("SubscriptionConfirmation"),
                "/TopicArn",
                topic,
            )
            .to_string(),
        ))
    };
    assert!(
        in_region("aws-cn", "cn-north-1")
            .unwrap()
            .starts_with("https://sns.cn-north-1.amazonaws.com.cn/?")
    );
    for region in [
        "s3-us-west-2",
        "other.example/-1",
        "eu-west-1.other.example",
        "",
    ] {
        assert_eq!(in_region("aws", region), None, "{region}");
        assert!(
            aws_sns::pinned(&RSA.public, &TOPIC.replace("eu-west-1", region)).is_err(),
            "{region}"
        );
    }
}

#[test]
fn apples_chain_must_be_whole_marked_and_current() {
    let usual = ChainPlan::apple;
    let plans = [
        (
            "an unmarked leaf",
            ChainPlan {
                leaf: (NO_AUTHORITY.into(), CURRENT),
                ..usual()
            },
        ),
        (
            "an unmarked intermediate",
            ChainPlan {
                intermediate: (AUTHORITY.into(), CURRENT),
                ..usual()
            },
        ),
        (
            "no authority",
            ChainPlan {
                intermediate: ([NO_AUTHORITY, APPLE_INTERMEDIATE].concat(), CURRENT),
                ..usual()
            },
        ),
        (
            "an expired leaf",
            ChainPlan {
                leaf: (usual().leaf.0, EXPIRED),
                ..usual()
            },
        ),
        (
            "an expired intermediate",
            ChainPlan {
                intermediate: (usual().intermediate.0, EXPIRED),
                ..usual()
            },
        ),
        (
            "an expired root",
            ChainPlan {
                root: (AUTHORITY.into(), EXPIRED),
                ..usual()
            },
        ),
    ];
    let notification = apple_notification();
    for (case, plan) in plans {
        let chain = plan.issue();
        refused(
            &pinned_to(APP_STORE, &chain.root),
            &apple(&chain, &notification),
            case,
        );
    }

    let provider = pinned(APP_STORE);
    let other = usual().issue();
    accepted(
        &pinned_to(APP_STORE, &other.root),
        &apple(&other, &notification),
    );
    refused(&provider, &apple(&other, &notification), "another root");
    refused(
        &provider,
        &apple(
            &Chain {
                root: APPLE.root.clone(),
                ..other
            },
            &notification,
        ),
        "our root, only shown",
    );
    let (extensions, until) = usual().leaf;
    let impostor = KeyPair::new("P-384");
    let issuer = certificate("Test intermediate", &impostor, None, AUTHORITY, CURRENT);
    let leaf = certificate(
        "Test leaf",
        &P256,
        Some((issuer.as_str(), &impostor)),
        &extensions,
        until,
    );
    refused(
        &provider,
        &apple(
            &Chain {
                leaf,
                ..APPLE.clone()
            },
            &notification,
        ),
        "a leaf of another issuer",
    );

    let (header, payload) = token_parts(APP_STORE, "");
    for count in [0, 1, 2, 4] {
        let x5c: Vec<Value> = header["x5c"]
            .as_array()
            .unwrap()
            .iter()
            .cycle()
            .take(count)
            .cloned()
            .collect();
        let token = jws(&with(header.clone(), "/x5c", x5c), &payload);
        refused(
            &provider,
            &carrying(APP_STORE, &token),
            &format!("{count} certificates"),
        );
    }
    let stranger = KeyPair::new("P-256");
    let token = jws_by(&header, &payload, |input| {
        stranger.sign_jws("sha256", input)
    });
    refused(
        &provider,
        &carrying(APP_STORE, &token),
        "a key that is not the leaf's",
    );
}

#[test]
fn each_section_of_apples_notifications_names_the_app_and_the_environment() {
    let production = pinned(APP_STORE);
    let sandbox = stopped(
        APP_STORE,
        &setup(APP_STORE)
            .key(&APPLE.root)
            .option("environment", "sandbox"),
    );
    assert_eq!(sandbox.scope().environment(), Environment::Sandbox);
    let sections = [
        ("/data", "/environment", ["Production", "Sandbox"]),
        ("/summary", "/environment", ["Production", "Sandbox"]),
        ("/appData", "/environment", ["Production", "Sandbox"]),
        (
            "/externalPurchaseToken",
            "/externalPurchaseId",
            ["e-1", "SANDBOX_e-1"],
        ),
    ];
    let app = without(apple_notification()["data"].clone(), "environment");
    for (section, field, [live, test]) in sections {
        let signed = |app: Value| {
            apple(
                &APPLE,
                &with(without(apple_notification(), "data"), section, app),
            )
        };
        for (value, own, other) in [(live, &production, &sandbox), (test, &sandbox, &production)] {
            let app = with(app.clone(), field, value);
            accepted(own, &signed(app.clone()));
            refused(other, &signed(app.clone()), section);
            refused(
                own,
                &signed(with(app, "/bundleId", "com.example.other")),
                section,
            );
        }
    }
}

#[test]
fn only_what_apple_signed_says_what_an_event_is() {
    let provider = pinned(APP_STORE);
    let transaction = jws(
        &APPLE.jws_header(),
        r#"{"originalTransactionId":"2000001"}"#,
    );
    let notification = with(
        apple_notification(),
        "/data/signedTransactionInfo",
        transaction,
    );
    let original = apple(&APPLE, &notification);
    let adding = |fields: &str| {
        Signed::new(format!(
            "{},{fields}}}",
            original.body.trim_end_matches('}')
        ))
    };

    let delivery = accepted(
        &provider,
        &adding(r#""notificationType":"REFUND","notificationUUID":"n-2""#),
    );
    assert_eq!(delivery.identity().event(), Some("DID_RENEW"));
    assert_eq!(
        delivery.identity().subject().map(|subject| subject.id()),
        Some("2000001")
    );
    assert_eq!(
        delivery.event_key(),
        accepted(&provider, &original).event_key()
    );
    assert_eq!(
        apple_app_store::notification(delivery.payload())
            .unwrap()
            .json(),
        &notification
    );

    let second = format!(
        r#""signedPayload":"e30.{}.e30""#,
        base64url(r#"{"notificationType":"REFUND"}"#)
    );
    refused(&provider, &adding(&second), "a second payload");
}

#[test]
fn truelayers_time_path_and_key_set_must_be_signed_and_ours() {
    let provider = pinned("truelayer");
    let (header, payload) = token_parts("truelayer", "k");
    let signed = |header: &Value, payload: &str| carrying("truelayer", &jws(header, payload));

    let timeless = payload.replace(&format!("X-Tl-Webhook-Timestamp: {SIGNED_AT_TEXT}\n"), "");
    refused(
        &provider,
        &signed(
            &with(header.clone(), "/tl_headers", "Content-Type"),
            &timeless,
        ),
        "an unlisted time",
    );
    let earlier = "2026-03-02T09:00:00Z";
    refused(
        &provider,
        &genuine("truelayer").header("x-tl-webhook-timestamp", earlier),
        "a changed time",
    );
    refused(
        &provider,
        &signed(&header, &payload.replace("/webhook", "/other")),
        "another path",
    );
    accepted(
        &provider,
        &signed(&header, &payload.replace("/webhook", "/webhook/")),
    );
    refused(
        &provider,
        &genuine("truelayer-sandbox"),
        "the sandbox's key set",
    );
    refused(
        &provider,
        &signed(&without(header.clone(), "jku"), &payload),
        "no key set",
    );

    let first = signed(&header, &payload.replace(SIGNED_AT_TEXT, earlier))
        .header("x-tl-webhook-timestamp", earlier);
    assert_eq!(
        accepted(&provider, &first).event_key(),
        accepted(&provider, &genuine("truelayer")).event_key()
    );
}

#[test]
fn a_pinned_key_set_is_searched_by_id_and_kind() {
    let keys = json!({"keys": [jwk(&RSA, "rsa"), jwk(&P521, "ec")]});
    let provider = pinned_to("truelayer", &keys.to_string());
    accepted(&provider, &naming("truelayer", "ec"));
    let (header, payload) = token_parts("truelayer", "rsa");
    for alg in ["RS512", "ES512"] {
        let token = jws_by(&with(header.clone(), "/alg", alg), &payload, |input| {
            RSA.sign_with("sha512", input)
        });
        refused(
            &provider,
            &carrying("truelayer", &token),
            "the set's RSA key",
        );
    }
}

#[test]
fn a_message_signature_must_cover_the_request_and_be_current() {
    for preset in ["griffin", "pawapay"] {
        let provider = pinned(preset);
        let made_at = |created: i64| HttpMessage::new(preset, &key_id(preset, 1), created);
        let usual = made_at(SIGNED_AT);
        for component in ["@method", "@authority", "@path", "content-digest"] {
            let mut message = usual.clone();
            message.components.retain(|name| *name != component);
            refused(&provider, &message.signed(), component);
        }
        let changes = [
            (
                "no creation",
                format!(";created={SIGNED_AT}"),
                String::new(),
            ),
            (
                "an expiry that has passed",
                ";expires=".to_owned(),
                format!(";expires={};was=", SIGNED_AT - 120),
            ),
        ];
        for (case, from, to) in changes {
            let mut message = usual.clone();
            message.parameters = message.parameters.replace(&from, &to);
            refused(&provider, &message.signed(), case);
        }
        let mut elsewhere = usual.clone();
        elsewhere.authority = "other.example";
        refused(
            &provider,
            &elsewhere.signed().header("host", "other.example"),
            "another host",
        );
        let mut elsewhere = usual.clone();
        elsewhere.path = "/other";
        refused(&provider, &elsewhere.signed(), "another path");
        let mut weak = usual.clone();
        weak.unsigned = weak.unsigned.header("content-digest", "crc32c=:AAAAAA==:");
        refused(&provider, &weak.signed(), "a digest that cannot be checked");
        refused(
            &provider,
            &made_at(SIGNED_AT - 3600).signed(),
            "an old signature",
        );

        let first = accepted(&provider, &made_at(SIGNED_AT - 20).signed());
        assert_eq!(
            first.event_key(),
            accepted(&provider, &usual.signed()).event_key(),
            "{preset}"
        );
    }
}

#[test]
fn a_message_signature_may_be_der_or_r_and_s_but_a_token_only_the_latter() {
    for (preset, key, hash) in [("griffin", &*P521, "sha512"), ("pawapay", &*P256, "sha256")] {
        let (provider, message) = (
            pinned(preset),
            HttpMessage::new(preset, &key_id(preset, 1), SIGNED_AT),
        );
        accepted(
            &provider,
            &message.signed_by(|base| key.sign_with(hash, base)),
        );
        accepted(
            &provider,
            &message.signed_by(|base| key.sign_jws(hash, base)),
        );
    }
    for (preset, key, hash) in [("truelayer", &*P521, "sha512"), ("plaid", &*P256, "sha256")] {
        let (header, payload) = token_parts(preset, "k");
        let token = jws_by(&header, &payload, |input| key.sign_with(hash, input));
        refused(&pinned(preset), &carrying(preset, &token), "DER in a JWS");
    }
}

#[test]
fn griffins_key_may_lack_the_leading_zero_of_a_coordinate() {
    // A coordinate has 521 bits, so every second key will do.
    let mut keys = std::iter::repeat_with(|| KeyPair::new("P-521"));
    let key = keys
        .find(|key| coordinates(key).unwrap().0[0] == 0)
        .unwrap();
    let id = key_id("griffin", 1);
    let short = with(
        jwk(&key, &id),
        "/x",
        base64url(&coordinates(&key).unwrap().0[1..]),
    );
    let signed =
        HttpMessage::new("griffin", &id, SIGNED_AT).signed_by(|base| key.sign_jws("sha512", base));
    for text in [
        short.to_string(),
        json!({"keys": [short], "links": {"prev": null, "next": null}}).to_string(),
    ] {
        accepted(&pinned_to("griffin", &text), &signed);
    }
}

#[tokio::test]
async fn circle_accepts_only_its_test_until_it_has_a_subscription() {
    let test = r#"{"subscriptionId":"00000000-0000-0000-0000-000000000000","notificationType":"webhooks.test"}"#;
    let test = tokens::circle(&key_id("circle", 1), test);
    let unset = circle::pinned(&P256.public, None).unwrap();
    accepted(&unset, &test);
    assert_eq!(
        refused(&unset, &genuine("circle"), "a real event"),
        VerifyErrorKind::OtherRecipient
    );
    accepted(&pinned("circle"), &test);

    let (app, runs) = counting(WebhookLayer::new(unset));
    let mut probe = Signed::new("").request();
    assert_eq!(status(&app, probe.clone()).await, 401);
    *probe.method_mut() = http::Method::HEAD;
    assert_eq!((status(&app, probe).await, runs.get()), (200, 0));
}

#[test]
fn events_that_can_recur_have_no_key_unless_they_move_money() {
    let has_key = |preset: &str, hash_claim: &str, body: &str| {
        let signed = claiming(preset, |claims| with(claims, hash_claim, sha256_hex(body)));
        accepted(
            &pinned(preset),
            &Signed {
                body: body.to_owned(),
                ..signed
            },
        )
        .event_key()
        .is_some()
    };
    let plaid = |body: Value| has_key("plaid", "/request_body_sha256", &body.to_string());
    assert!(!plaid(
        json!({"webhook_type": "TRANSACTIONS", "webhook_code": "SYNC_UPDATES_AVAILABLE", "item_id": "i"})
    ));
    assert!(!plaid(
        json!({"webhook_type": "TRANSFER", "webhook_code": "TRANSFER_EVENTS_UPDATE"})
    ));
    assert!(plaid(
        json!({"webhook_type": "TRANSFER", "recurring_transfer_id": "r", "transfer_id": "t"})
    ));
    assert!(plaid(
        json!({"webhook_type": "WALLET", "transaction_id": "t"})
    ));

    for preset in ["vonage", "messagebird"] {
        let bodiless = Signed {
            body: String::new(),
            ..claiming(preset, |claims| without(claims, "payload_hash"))
        };
        assert_eq!(
            accepted(&pinned(preset), &bodiless).event_key(),
            None,
            "{preset}"
        );
    }
    let unwrapped = Signed {
        body: "a publisher's own bytes".into(),
        ..genuine("google-pubsub")
    };
    assert_eq!(
        accepted(&pinned("google-pubsub"), &unwrapped).event_key(),
        None
    );
}

#[test]
fn a_retry_with_a_new_token_is_the_same_event() {
    for (preset, claim) in [
        ("plaid", "/iat"),
        ("vonage", "/iat"),
        ("messagebird", "/nbf"),
        ("google-pubsub", "/iat"),
    ] {
        let provider = pinned(preset);
        let first = claiming(preset, |claims| {
            with(with(claims, claim, SIGNED_AT - 20), "/jti", "j-0")
        });
        let key = accepted(&provider, &first).event_key();
        assert!(key.is_some(), "{preset}");
        assert_eq!(
            accepted(&provider, &genuine(preset)).event_key(),
            key,
            "{preset}"
        );
    }
}
