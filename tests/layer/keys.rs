use bytes::Bytes;
use http::{HeaderValue, Request};
use tower_webhook::providers::{aelix, afriex, interswitch, transfaar};
use tower_webhook::signature::{Key, KeyKind};
use tower_webhook::testing::SigningKey;
use tower_webhook::{ConfigErrorKind, Provider, WebhookLayer};

use crate::support::*;

const ESCAPED_JWK: &str = r#"{\"kty\":\"OKP\",\"crv\":\"Ed25519\",\"x\":\"AA\"}"#;

fn afriex_request(signature: impl AsRef<[u8]>, body: impl Into<Bytes>) -> Request<Bytes> {
    from(
        "34.197.33.100",
        request(&[("x-webhook-signature", &base64(signature))], body),
    )
}

fn flipped(bytes: impl AsRef<[u8]>, at: usize) -> Vec<u8> {
    let mut bytes = bytes.as_ref().to_vec();
    bytes[at] ^= 1;
    bytes
}

fn key_error(provider: Result<Provider, tower_webhook::ConfigError>) -> String {
    let error = provider.unwrap_err();
    assert_eq!(error.kind(), ConfigErrorKind::Key);
    error.to_string()
}

#[tokio::test]
async fn openssl_hmacs_verify_and_one_changed_byte_does_not() {
    type Make = fn(Key) -> Result<Provider, tower_webhook::ConfigError>;
    let presets: [(Make, _, _); 3] = [
        (transfaar::provider, "x-transfaar-signature", "sha256"),
        (aelix::provider, "x-aelix-signature", "sha256"),
        (interswitch::provider, "x-interswitch-signature", "sha512"),
    ];
    for (make, header, digest) in presets {
        let app = |key| echo(WebhookLayer::new(make(key).unwrap()));
        let tag = hmac(digest, SECRET, BODY);
        let delivery = |tag: &[u8], body: &[u8]| request(&[(header, &hex(tag))], body.to_vec());
        assert_eq!(
            status(&app(SECRET.into()), delivery(&tag, BODY.as_bytes())).await,
            200
        );
        assert_eq!(
            status(&app(SECRET.into()), delivery(&tag, &flipped(BODY, 8))).await,
            401
        );
        assert_eq!(
            status(
                &app(SECRET.into()),
                delivery(&flipped(&tag, tag.len() - 1), BODY.as_bytes())
            )
            .await,
            401
        );
        assert_eq!(
            status(
                &app(Key::raw(flipped(SECRET, 0))),
                delivery(&tag, BODY.as_bytes())
            )
            .await,
            401
        );
    }
}

#[tokio::test]
async fn openssl_signatures_verify_for_every_afriex_key_type() {
    for kind in ["RSA-2048", "RSA-3072", "P-256", "P-384", "P-521"] {
        let key = KeyPair::new(kind);
        let app = echo(WebhookLayer::new(afriex::production(&key.public).unwrap()));
        // About half of openssl's ECDSA signatures are high-S.
        for _ in 0..if kind.starts_with('P') { 8 } else { 1 } {
            assert_eq!(
                status(&app, afriex_request(key.sign(BODY), BODY)).await,
                200,
                "{kind}"
            );
        }
        let signature = key.sign(BODY);
        assert_eq!(
            status(&app, afriex_request(&signature, flipped(BODY, 8))).await,
            401,
            "{kind}"
        );
        assert_eq!(
            status(&app, afriex_request(flipped(&signature, 20), BODY)).await,
            401,
            "{kind}"
        );
        assert_eq!(
            status(&app, afriex_request([&signature[..], &[0]].concat(), BODY)).await,
            401,
            "{kind}"
        );

        // A changed curve point is no key at all; a changed modulus is another key.
        match afriex::production(Key::raw(flipped(key.public_der(), 60))) {
            Ok(other) => assert!(
                other.verify(&afriex_request(&signature, BODY)).is_err(),
                "{kind}"
            ),
            Err(error) => assert!(
                kind.starts_with('P') && error.to_string().contains("damaged"),
                "{kind}: {error}"
            ),
        }
    }
}

#[test]
fn the_request_cannot_turn_a_public_key_into_an_hmac_secret() {
    let key = KeyPair::new("P-256");
    let forged = afriex_request(hmac("sha256", &key.public, BODY), BODY);
    assert!(
        afriex::production(&key.public)
            .unwrap()
            .verify(&forged)
            .is_err()
    );
}

#[test]
fn a_public_key_works_however_it_was_pasted() {
    for kind in ["RSA-2048", "P-384"] {
        let key = KeyPair::new(kind);
        let (pem, delivery) = (&key.public, afriex_request(key.sign(BODY), BODY));
        let escaped = pem.replace('\n', "\\n");
        let mut forms = vec![
            pem.replace('\n', "\r\n"),
            pem.replace('\n', "\r"),
            pem.replace('\n', " "),
            pem.replace('\n', ""),
            pem.replace('\n', "\n    "),
            pem.replace('\n', "\\r\\n"),
            escaped.replace('/', "\\/"),
            format!("\"{escaped}\""),
            format!("'{pem}'"),
            format!("\u{feff}{pem}"),
            format!("AFRIEX_WEBHOOK_PUBLIC_KEY=\"{escaped}\""),
            base64(key.public_der()),
            format!("\"{}\"\r\n", base64(key.public_der()).replace('/', "\\/")),
        ];
        let other = match kind {
            "P-384" => openssl(
                &["ec", "-pubin", "-pubout", "-conv_form", "compressed"],
                pem,
            ),
            _ => openssl(&["rsa", "-pubin", "-RSAPublicKey_out"], pem),
        };
        forms.push(String::from_utf8(other).unwrap());
        for form in forms {
            let provider =
                afriex::production(&form).unwrap_or_else(|error| panic!("{error}: {form}"));
            assert!(provider.verify(&delivery).is_ok(), "{form}");
        }
    }
}

#[test]
fn a_bad_public_key_is_a_start_up_error_that_names_the_cause() {
    let key = KeyPair::new("P-384");
    let lines: Vec<_> = key.public.lines().collect();
    let cases = [
        (String::new(), "empty"),
        (key.public[..100].to_owned(), "cut off"),
        (lines[0].to_owned(), "cut off"),
        (
            [lines[0], lines[1], lines[lines.len() - 1]].join("\n"),
            "cut off",
        ),
        ("not a key!".to_owned(), "not PEM"),
        (key.private.clone(), "private key"),
        (
            base64(openssl(&["pkey", "-outform", "DER"], &key.private)),
            "private key",
        ),
        (key.public.repeat(2), "several"),
        (key.public.replace('\n', "%0A"), "escapes other than"),
        (key.public.replace('\n', "\\\\n"), "escapes other than"),
        (base64(&key.public), "PEM file in base64"),
        (ESCAPED_JWK.to_owned(), "backslashes before its quotes"),
        (KeyPair::new("RSA-1024").public, "1024 bits"),
        (KeyPair::new("RSA-2047").public, "2047 bits"),
        (KeyPair::new("secp256k1").public, "not RSA, P-256"),
        (KeyPair::new("ED25519").public, "the key is Ed25519"),
    ];
    for (text, cause) in cases {
        let message = key_error(afriex::production(&text));
        assert!(message.contains(cause), "{message:?} should say {cause:?}");
        assert!(!message.contains(&key.private[40..60]));
    }
}

#[test]
fn a_blank_secret_is_a_start_up_error() {
    for secret in ["", " \n", "\"\"", "''", "\u{feff}", "whsec_"] {
        assert!(
            key_error(transfaar::provider(secret)).contains("empty"),
            "{secret:?}"
        );
        assert!(
            key_error(provider().also_key(secret)).contains("empty"),
            "{secret:?}"
        );
    }
    assert!(key_error(transfaar::provider(Key::raw([]))).contains("empty"));
    assert!(key_error(transfaar::provider(Key::raw([0; 32]))).contains("zeros"));
    assert!(
        key_error(tower_webhook::providers::adyen::provider("00".repeat(32))).contains("zeros")
    );
    assert!(
        key_error(tower_webhook::providers::svix::provider(format!(
            "whsec_{}",
            "A".repeat(32)
        )))
        .contains("zeros")
    );
    let pem = KeyPair::new("P-256").public;
    for public in [base64(&pem), pem, ESCAPED_JWK.to_owned()] {
        assert!(
            key_error(transfaar::provider(&public)).contains("shared secret"),
            "{public}"
        );
    }
}

#[test]
fn text_secrets_are_trimmed_and_raw_ones_are_not() {
    for secret in [
        format!("{SECRET}\n"),
        format!(" {SECRET}\r\n"),
        format!("\u{feff}{SECRET}\t"),
    ] {
        assert!(
            transfaar::provider(&secret)
                .unwrap()
                .verify(&valid())
                .is_ok()
        );
        let raw = transfaar::provider(Key::raw(secret.clone())).unwrap();
        assert!(raw.verify(&valid()).is_err());
        assert!(
            raw.verify(&request(
                &[(HEADER, &hex(hmac("sha256", &secret, BODY)))],
                BODY
            ))
            .is_ok()
        );
    }
}

#[tokio::test]
async fn signatures_are_read_in_either_case_and_without_padding() {
    let app = echo(WebhookLayer::new(provider()));
    assert_eq!(
        status(&app, request(&[(HEADER, &SIGNATURE.to_uppercase())], BODY)).await,
        200
    );
    assert_eq!(
        status(
            &app,
            request(&[(HEADER, SIGNATURE), (HEADER, SIGNATURE)], BODY)
        )
        .await,
        200
    );

    let key = KeyPair::new("RSA-2048");
    let signature = base64(key.sign(BODY));
    let unpadded = request(
        &[("x-webhook-signature", signature.strip_suffix("==").unwrap())],
        BODY,
    );
    assert!(
        afriex::production(&key.public)
            .unwrap()
            .verify(&unpadded)
            .is_ok()
    );
}

#[tokio::test]
async fn malformed_signatures_are_refused() {
    let app = echo(WebhookLayer::new(provider()));
    let (long, prefixed, huge, wrong) = (
        format!("{SIGNATURE}0"),
        format!("0x{SIGNATURE}"),
        "a".repeat(60_000),
        "0".repeat(64),
    );
    for signature in [
        "",
        &SIGNATURE[..63],
        &SIGNATURE[..62],
        &SIGNATURE[..2],
        &long,
        &prefixed,
        "zz",
        &huge,
    ] {
        assert_eq!(
            status(&app, request(&[(HEADER, signature)], BODY)).await,
            401,
            "{signature:.70}"
        );
    }
    for pair in [[SIGNATURE, &wrong], [&wrong, SIGNATURE]] {
        assert_eq!(
            status(&app, request(&pair.map(|value| (HEADER, value)), BODY)).await,
            401
        );
    }
    let mut not_text = valid();
    not_text
        .headers_mut()
        .insert(HEADER, HeaderValue::from_bytes(b"\xff").unwrap());
    assert_eq!(status(&app, not_text).await, 401);
    assert_eq!(status(&app, request(&[], BODY)).await, 401);
}

#[test]
fn several_keys_are_live_at_once_and_the_delivery_says_which() {
    let provider = transfaar::provider("new")
        .unwrap()
        .also_key("old")
        .unwrap()
        .also_key(SECRET)
        .unwrap();
    assert_eq!(provider.verify(&valid()).unwrap().matched_key(), Some(2));
    assert!(
        key_error(provider.also_key("fourth").unwrap().also_key("fifth")).contains("at most 4")
    );

    let keys = [KeyPair::new("RSA-2048"), KeyPair::new("P-384")];
    let provider = afriex::production(&keys[0].public)
        .unwrap()
        .also_key(&keys[1].public)
        .unwrap();
    for (index, key) in keys.iter().enumerate() {
        assert_eq!(
            provider
                .verify(&afriex_request(key.sign(BODY), BODY))
                .unwrap()
                .matched_key(),
            Some(index)
        );
    }
}

#[test]
fn start_up_logs_the_fingerprint_that_openssl_gives() {
    for key in [KeyPair::new("RSA-2048"), KeyPair::new("P-521")] {
        take_log();
        let _ = afriex::sandbox(&key.public).unwrap();
        assert!(take_log().contains(&hex(openssl(
            &["dgst", "-sha256", "-binary"],
            key.public_der()
        ))));
    }
}

#[test]
fn openssl_agrees_with_the_keys_and_signatures_of_the_testing_module() {
    let scheme = afriex::SANDBOX.scheme().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let [public, signature] =
        ["public", "signature"].map(|name| folder.path().join(name).display().to_string());
    for kind in [KeyKind::Rsa, KeyKind::P256, KeyKind::P384, KeyKind::P521] {
        let key = SigningKey::generate_kind(&scheme, kind).unwrap();
        assert_eq!(
            openssl(&["pkey", "-pubout"], key.expose_secret()),
            key.verifying_key().as_bytes()
        );
        std::fs::write(&public, key.verifying_key()).unwrap();

        let sender =
            tower_webhook::testing::Sender::from_preset(afriex::SANDBOX, Some(key), "").unwrap();
        let request = sender.body(BODY).sign("/").unwrap();
        let header = request.headers()["x-webhook-signature"].as_bytes();
        std::fs::write(&signature, openssl(&["base64", "-d", "-A"], header)).unwrap();
        assert_eq!(
            openssl(
                &[
                    "dgst",
                    "-sha256",
                    "-verify",
                    &public,
                    "-signature",
                    &signature
                ],
                BODY
            ),
            b"Verified OK\n"
        );
    }
}

/// The key as a JWK, from the numbers in its DER.
fn jwk(kind: &str, der: &[u8]) -> serde_json::Value {
    let text = |bytes: &[u8]| {
        base64(bytes)
            .replace('+', "-")
            .replace('/', "_")
            .replace('=', "")
    };
    let size = match kind {
        "RSA-2048" => {
            return serde_json::json!({"kty": "RSA", "n": text(&der[33..289]), "e": "AQAB"});
        }
        "P-256" => 32,
        "P-384" => 48,
        _ => 66,
    };
    let (x, y) = der[der.len() - 2 * size..].split_at(size);
    serde_json::json!({"kty": "EC", "crv": kind, "x": text(x), "y": text(y)})
}

#[test]
fn a_public_key_works_as_der_hex_or_a_jwk() {
    for kind in ["RSA-2048", "P-256", "P-384", "P-521"] {
        let pair = KeyPair::new(kind);
        let (der, request) = (pair.public_der(), afriex_request(pair.sign(BODY), BODY));
        let jwk = jwk(kind, &der);
        let texts = [
            hex(&der),
            format!("{jwk:#}"),
            serde_json::json!({"keys": [jwk]}).to_string(),
        ];
        for key in texts
            .iter()
            .map(Key::from)
            .chain([Key::raw(der), Key::raw(pair.public.clone())])
        {
            assert!(
                afriex::production(key).unwrap().verify(&request).is_ok(),
                "{kind}"
            );
        }
        assert!(key_error(transfaar::provider(jwk.to_string())).contains("not a shared secret"));
    }
}

#[test]
fn any_other_form_of_key_is_named_with_the_way_to_convert_it() {
    let pair = KeyPair::new("P-256");
    let mut private = jwk("P-256", &pair.public_der());
    let set = serde_json::json!({"keys": [private, private]}).to_string();
    private["d"] = "AA".into();
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("key").display().to_string();
    std::fs::write(&file, &pair.private).unwrap();
    let certificate = openssl(
        &[
            "req", "-x509", "-key", &file, "-subj", "/CN=a", "-outform", "DER",
        ],
        "",
    );
    for (key, words) in [
        (Key::from(set), "jq"),
        (private.to_string().into(), "private key"),
        (Key::raw(certificate), "openssl x509 -inform DER"),
        ("ssh-rsa AAAAB3NzaC1yc2E= a@b".into(), "ssh-keygen"),
        (
            format!("AFRIEX_KEY={}", base64(pair.public_der())).into(),
            ".env",
        ),
    ] {
        let error = key_error(afriex::production(key));
        assert!(error.contains(words), "{error}");
    }
}
