//! Tokens, certificates and signed requests, made by openssl as each provider's own SDK or
//! documentation has them.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};
use tower_webhook::providers::{Preset, Setup};
use tower_webhook::signature::{Algorithm, Claims, Locator, Scheme, TimeFormat, VerifyErrorKind};
use tower_webhook::{Provider, Timestamp};

use crate::support::{KeyPair, SECRET, base64, base64url, digest, hex, hmac, openssl, request};

/// When everything here is signed.
pub(crate) const SIGNED_AT: i64 = 1_772_442_904;
pub(crate) const SIGNED_AT_TEXT: &str = "2026-03-02T09:15:04Z";
pub(crate) const PUBLIC_URL: &str = "https://hooks.example.com/webhook";

const WEBHOOK_ID: &str = "1AB23456CD7890123";
pub(crate) const TOPIC: &str = "arn:aws:sns:eu-west-1:111122223333:orders";
const BUNDLE: &str = "com.example.shop";
const EMAIL: &str = "push@shop.iam.gserviceaccount.com";
/// The id of a Fireblocks workspace, and of a Circle subscription.
const CUSTOMER: &str = "11111111-1111-4111-8111-111111111111";

pub(crate) static RSA: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::new("RSA-2048"));
pub(crate) static P256: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::new("P-256"));
pub(crate) static P384: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::new("P-384"));
pub(crate) static P521: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::new("P-521"));

/// A request's headers and body.
#[derive(Clone)]
pub(crate) struct Signed {
    pub(crate) headers: Vec<(&'static str, String)>,
    pub(crate) body: String,
}

impl Signed {
    pub(crate) fn new(body: impl Into<String>) -> Self {
        Self {
            headers: Vec::new(),
            body: body.into(),
        }
    }

    /// Sets a header, in place of any of that name.
    pub(crate) fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.retain(|(other, _)| *other != name);
        self.headers.push((name, value.into()));
        self
    }

    pub(crate) fn request(&self) -> Request<Bytes> {
        let headers: Vec<_> = self
            .headers
            .iter()
            .map(|(name, value)| (*name, value.as_str()))
            .collect();
        let mut request = request(&headers, self.body.clone());
        *request.uri_mut() = "/webhook".parse().unwrap();
        request
    }
}

/// `object` with a member set, which need not have been there. The last step of `pointer` names it.
pub(crate) fn with(mut object: Value, pointer: &str, value: impl Into<Value>) -> Value {
    let (parent, name) = pointer.rsplit_once('/').unwrap();
    object.pointer_mut(parent).unwrap()[name] = value.into();
    object
}

pub(crate) fn without(mut object: Value, name: &str) -> Value {
    object.as_object_mut().unwrap().remove(name).unwrap();
    object
}

pub(crate) fn sha256_hex(text: &str) -> String {
    hex(digest("sha256", text))
}

/// The signature of `input` by the JWS algorithm `alg`, under the usual key of that kind.
pub(crate) fn jws_signature(alg: &str, input: &str) -> Vec<u8> {
    let hash = format!("sha{}", &alg[2..]);
    match alg {
        "none" => Vec::new(),
        "HS256" | "HS384" | "HS512" => hmac(&hash, SECRET, input),
        "RS256" | "RS512" => RSA.sign_with(&hash, input),
        "ES256" => P256.sign_jws(&hash, input),
        "ES512" => P521.sign_jws(&hash, input),
        _ => panic!("there is no key for {alg}"),
    }
}

/// A compact JWS, signed as its header says.
pub(crate) fn jws(header: &Value, payload: &str) -> String {
    jws_by(header, payload, |input| {
        jws_signature(header["alg"].as_str().unwrap(), input)
    })
}

/// A compact JWS, whatever its header says.
pub(crate) fn jws_by(header: &Value, payload: &str, sign: impl FnOnce(&str) -> Vec<u8>) -> String {
    let input = format!("{}.{}", base64url(header.to_string()), base64url(payload));
    format!("{input}.{}", base64url(sign(&input)))
}

fn detach(token: &str) -> String {
    let parts: Vec<_> = token.split('.').collect();
    format!("{}..{}", parts[0], parts[2])
}

/// The two coordinates of a key on P-256 or P-521, which end its DER.
pub(crate) fn coordinates(key: &KeyPair) -> Option<(Vec<u8>, Vec<u8>)> {
    let der = key.public_der();
    let width = match der.len() {
        91 => 32,
        158 => 66,
        _ => return None,
    };
    let (x, y) = der[der.len() - 2 * width..].split_at(width);
    Some((x.to_vec(), y.to_vec()))
}

pub(crate) fn jwk(key: &KeyPair, id: &str) -> Value {
    if let Some((x, y)) = coordinates(key) {
        let curve = if x.len() == 32 { "P-256" } else { "P-521" };
        return json!({"kty": "EC", "use": "sig", "kid": id, "crv": curve, "x": base64url(x), "y": base64url(y)});
    }
    let line = String::from_utf8(openssl(
        &["rsa", "-pubin", "-modulus", "-noout"],
        &key.public,
    ))
    .unwrap();
    let modulus = const_hex::decode(line.trim().trim_start_matches("Modulus=")).unwrap();
    json!({"kty": "RSA", "use": "sig", "kid": id, "n": base64url(modulus), "e": "AQAB"})
}

/// Ends of validity, after and before [`SIGNED_AT`].
pub(crate) const CURRENT: &str = "20450101000000Z";
pub(crate) const EXPIRED: &str = "20260101000000Z";

pub(crate) const AUTHORITY: &str =
    "basicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign\n";
pub(crate) const NO_AUTHORITY: &str = "basicConstraints=critical,CA:FALSE\n";
pub(crate) const APPLE_INTERMEDIATE: &str = "1.2.840.113635.100.6.2.1=DER:0500\n";
const APPLE_LEAF: &str = "1.2.840.113635.100.6.11.1=DER:0500\n";

/// A certificate in PEM, valid from 2025. With no `issuer`, which is a certificate and its key, it
/// signs itself.
pub(crate) fn certificate(
    name: &str,
    key: &KeyPair,
    issuer: Option<(&str, &KeyPair)>,
    extensions: &str,
    until: &str,
) -> String {
    certificate_with("sha384", name, key, issuer, extensions, until)
}

/// `digest` may be followed by further arguments for `openssl ca`.
fn certificate_with(
    digest: &str,
    name: &str,
    key: &KeyPair,
    issuer: Option<(&str, &KeyPair)>,
    extensions: &str,
    until: &str,
) -> String {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| {
        let path = folder.path().join(name);
        std::fs::write(&path, text).unwrap();
        path.display().to_string()
    };
    let (index, serial, home) = (
        write("index", ""),
        write("serial", "01\n"),
        folder.path().display(),
    );
    let config = format!(
        "[ca]\ndefault_ca=own\n[own]\ndatabase={index}\nserial={serial}\nnew_certs_dir={home}\npolicy=names\n\
         x509_extensions=extensions\n[names]\ncommonName=supplied\n[extensions]\n{extensions}"
    );
    let (config, own_key) = (write("config", &config), write("key", &key.private));
    let application = openssl(
        &[
            "req",
            "-new",
            "-key",
            &own_key,
            "-subj",
            &format!("/CN={name}"),
        ],
        "",
    );
    let application = write("application", str::from_utf8(&application).unwrap());
    let issuer = issuer.map(|(certificate, key)| {
        (
            write("issuer", certificate),
            write("issuer-key", &key.private),
        )
    });

    // Before OpenSSL 3.4, only `ca` can set both dates.
    let mut arguments = vec![
        "ca",
        "-batch",
        "-notext",
        "-config",
        &config,
        "-in",
        &application,
        "-md",
    ];
    arguments.extend(digest.split(' '));
    arguments.extend(["-startdate", "20250101000000Z", "-enddate", until]);
    match &issuer {
        Some((certificate, key)) => {
            arguments.extend(["-cert", certificate.as_str(), "-keyfile", key.as_str()])
        }
        None => arguments.extend(["-selfsign", "-keyfile", own_key.as_str()]),
    }
    String::from_utf8(openssl(&arguments, "")).unwrap()
}

/// A certificate for [`RSA`].
pub(crate) fn rsa_certificate(name: &str, until: &str) -> String {
    certificate(name, &RSA, None, NO_AUTHORITY, until)
}

/// Three certificates, of which the leaf is for [`P256`].
#[derive(Clone)]
pub(crate) struct Chain {
    pub(crate) leaf: String,
    pub(crate) intermediate: String,
    pub(crate) root: String,
}

/// What a [`Chain`] is made from: each certificate's extensions and end of validity.
pub(crate) struct ChainPlan {
    pub(crate) leaf: (String, &'static str),
    pub(crate) intermediate: (String, &'static str),
    pub(crate) root: (String, &'static str),
}

impl ChainPlan {
    pub(crate) fn apple() -> Self {
        Self {
            leaf: ([NO_AUTHORITY, APPLE_LEAF].concat(), CURRENT),
            intermediate: ([AUTHORITY, APPLE_INTERMEDIATE].concat(), CURRENT),
            root: (AUTHORITY.to_owned(), CURRENT),
        }
    }

    /// Every chain has the same names, and a root key of its own.
    pub(crate) fn issue(&self) -> Chain {
        let root_key = KeyPair::new("P-384");
        let root = certificate("Test root", &root_key, None, &self.root.0, self.root.1);
        let (extensions, until) = &self.intermediate;
        let intermediate = certificate(
            "Test intermediate",
            &P384,
            Some((root.as_str(), &root_key)),
            extensions,
            until,
        );
        let leaf = certificate(
            "Test leaf",
            &P256,
            Some((intermediate.as_str(), &*P384)),
            &self.leaf.0,
            self.leaf.1,
        );
        Chain {
            leaf,
            intermediate,
            root,
        }
    }
}

pub(crate) static APPLE: LazyLock<Chain> = LazyLock::new(|| ChainPlan::apple().issue());

impl Chain {
    pub(crate) fn jws_header(&self) -> Value {
        let der = |pem: &String| {
            pem.lines()
                .filter(|line| !line.starts_with("-----"))
                .collect::<String>()
        };
        json!({"alg": "ES256", "x5c": [der(&self.leaf), der(&self.intermediate), der(&self.root)]})
    }
}

fn crc32(text: &str) -> u32 {
    let step = |crc: u32| (crc >> 1) ^ if crc & 1 == 1 { 0xedb8_8320 } else { 0 };
    !text.bytes().fold(u32::MAX, |crc, byte| {
        (0..8).fold(crc ^ u32::from(byte), |crc, _| step(crc))
    })
}

pub(crate) fn paypal(webhook_id: &str, hash: &str, body: &str) -> Signed {
    let id = "22222222-2222-4222-8222-222222222222";
    let message = format!("{id}|{SIGNED_AT_TEXT}|{webhook_id}|{}", crc32(body));
    Signed::new(body)
        .header("paypal-transmission-id", id)
        .header("paypal-transmission-time", SIGNED_AT_TEXT)
        .header(
            "paypal-transmission-sig",
            base64(RSA.sign_with(hash, message)),
        )
        .header(
            "paypal-auth-algo",
            format!("{}withRSA", hash.to_uppercase()),
        )
}

pub(crate) fn sns_notification() -> Value {
    json!({
        "Type": "Notification", "MessageId": "m-1", "TopicArn": TOPIC, "Subject": "Order 77",
        "Message": "{\"paid\":true}\nwith a second line, and é", "Timestamp": "2026-03-02T09:15:04.000Z",
        "SignatureVersion": "2", "SigningCertURL": key_id("aws-sns", 1),
    })
}

pub(crate) fn sns_confirmation(kind: &str) -> Value {
    let fields = with(without(sns_notification(), "Subject"), "/Type", kind);
    with(
        with(fields, "/Token", "0a1b"),
        "/SubscribeURL",
        "https://elsewhere.example/?Token=0a1b",
    )
}

pub(crate) fn sns(fields: Value) -> Signed {
    let names: &[&str] = if fields["Type"] == "Notification" {
        &[
            "Message",
            "MessageId",
            "Subject",
            "Timestamp",
            "TopicArn",
            "Type",
        ]
    } else {
        &[
            "Message",
            "MessageId",
            "SubscribeURL",
            "Timestamp",
            "Token",
            "TopicArn",
            "Type",
        ]
    };
    let message: String = names
        .iter()
        .filter_map(|name| Some(format!("{name}\n{}\n", fields[*name].as_str()?)))
        .collect();
    let hash = if fields["SignatureVersion"] == "1" {
        "sha1"
    } else {
        "sha256"
    };
    let body = with(fields, "/Signature", base64(RSA.sign_with(hash, message)));
    Signed::new(body.to_string()).header("content-type", "text/plain; charset=UTF-8")
}

pub(crate) fn apple_notification() -> Value {
    json!({
        "notificationType": "DID_RENEW", "notificationUUID": "n-1", "signedDate": SIGNED_AT * 1000,
        "data": {"bundleId": BUNDLE, "appAppleId": 1234, "environment": "Production"},
    })
}

pub(crate) fn apple(chain: &Chain, notification: &Value) -> Signed {
    carrying(
        "apple-app-store",
        &jws(&chain.jws_header(), &notification.to_string()),
    )
}

/// The JWS header and the payload of a genuine token of this preset.
pub(crate) fn token_parts(preset: &str, key_id: &str) -> (Value, String) {
    let body = body(preset);
    let header = |alg: &str| json!({"alg": alg, "typ": "JWT", "kid": key_id});
    let (header, claims) = match family(preset) {
        "truelayer" => {
            let host = if preset == "truelayer" {
                "truelayer"
            } else {
                "truelayer-sandbox"
            };
            let header = json!({
                "alg": "ES512", "kid": key_id, "tl_version": "2", "tl_headers": "X-Tl-Webhook-Timestamp,Content-Type",
                "jku": format!("https://webhooks.{host}.com/.well-known/jwks"),
            });
            let lines = format!(
                "X-Tl-Webhook-Timestamp: {SIGNED_AT_TEXT}\nContent-Type: application/json\n"
            );
            return (header, format!("POST /webhook\n{lines}{body}"));
        }
        "fireblocks" => return (json!({"alg": "RS512", "kid": key_id}), body),
        "apple-app-store" => (APPLE.jws_header(), apple_notification()),
        "google-pubsub" => (
            header("RS256"),
            json!({
                "iss": "https://accounts.google.com", "aud": PUBLIC_URL, "azp": "1", "sub": "1", "email": EMAIL,
                "email_verified": true, "iat": SIGNED_AT - 3000, "exp": SIGNED_AT + 600,
            }),
        ),
        "plaid" => (
            header("ES256"),
            json!({"iat": SIGNED_AT, "request_body_sha256": sha256_hex(&body)}),
        ),
        "vonage" => (
            json!({"alg": "HS256", "typ": "JWT"}),
            json!({"iat": SIGNED_AT, "jti": "j-1", "iss": "Vonage", "payload_hash": sha256_hex(&body), "api_key": "a"}),
        ),
        "messagebird" => (
            json!({"alg": "HS256", "typ": "JWT"}),
            json!({
                "iss": "MessageBird", "nbf": SIGNED_AT, "exp": SIGNED_AT + 60, "jti": "j-1",
                "url_hash": sha256_hex(PUBLIC_URL), "payload_hash": sha256_hex(&body),
            }),
        ),
        _ => panic!("{preset} sends no token"),
    };
    (header, claims.to_string())
}

/// The preset's usual request, with this compact JWS where the provider puts it.
pub(crate) fn carrying(preset: &str, token: &str) -> Signed {
    let signed = Signed::new(body(preset)).header("content-type", "application/json");
    match family(preset) {
        "apple-app-store" => Signed {
            body: json!({"signedPayload": token}).to_string(),
            ..signed
        },
        "google-pubsub" | "vonage" => signed.header("authorization", format!("Bearer {token}")),
        "plaid" => signed.header("plaid-verification", token),
        "messagebird" => signed.header("messagebird-signature-jwt", token),
        "fireblocks" => signed.header("fireblocks-webhook-signature", detach(token)),
        "truelayer" => signed
            .header("tl-signature", detach(token))
            .header("x-tl-webhook-timestamp", SIGNED_AT_TEXT),
        _ => panic!("{preset} sends no token"),
    }
}

/// The preset's usual request, with a token whose claims `change` has been at.
pub(crate) fn claiming(preset: &str, change: impl FnOnce(Value) -> Value) -> Signed {
    let (header, claims) = token_parts(preset, &key_id(preset, 1));
    carrying(
        preset,
        &jws(
            &header,
            &change(serde_json::from_str(&claims).unwrap()).to_string(),
        ),
    )
}

pub(crate) fn circle(key_id: &str, body: &str) -> Signed {
    Signed::new(body)
        .header("x-circle-key-id", key_id)
        .header("x-circle-signature", base64(P256.sign(body)))
}

/// A message signature by RFC 9421.
#[derive(Clone)]
pub(crate) struct HttpMessage {
    label: String,
    pub(crate) components: Vec<&'static str>,
    pub(crate) parameters: String,
    pub(crate) authority: &'static str,
    pub(crate) path: &'static str,
    pub(crate) unsigned: Signed,
}

impl HttpMessage {
    pub(crate) fn new(preset: &str, key_id: &str, created: i64) -> Self {
        let body = body(preset);
        let time = Timestamp::from_second(created).unwrap();
        let unsigned = Signed::new(body.as_str())
            .header("content-type", "application/json")
            .header("content-length", body.len().to_string())
            .header("content-digest", content_digest(&body));
        let (label, components, parameters, unsigned) = if preset == "griffin" {
            (
                key_id,
                vec![
                    "date",
                    "@method",
                    "@path",
                    "@authority",
                    "content-type",
                    "content-length",
                    "content-digest",
                ],
                format!(
                    r#";created={created};expires={};nonce="n-{created}";keyid="{key_id}""#,
                    created + 300
                ),
                unsigned.header(
                    "date",
                    time.strftime("%a, %d %b %Y %H:%M:%S GMT").to_string(),
                ),
            )
        } else {
            (
                "sig-pp",
                vec![
                    "@method",
                    "@authority",
                    "@path",
                    "signature-date",
                    "content-digest",
                    "content-type",
                ],
                format!(
                    r#";alg="ecdsa-p256-sha256";keyid="{key_id}";created={created};expires={}"#,
                    created + 60
                ),
                unsigned.header("signature-date", time.to_string()),
            )
        };
        let (authority, path) = ("hooks.example.com", "/webhook");
        Self {
            label: label.to_owned(),
            components,
            parameters,
            authority,
            path,
            unsigned,
        }
    }

    pub(crate) fn signed_by(&self, sign: impl FnOnce(&str) -> Vec<u8>) -> Signed {
        let names: Vec<_> = self
            .components
            .iter()
            .map(|name| format!("\"{name}\""))
            .collect();
        let input = format!("({}){}", names.join(" "), self.parameters);
        let mut lines = Vec::new();
        for name in &self.components {
            let value = match *name {
                "@method" => "POST",
                "@authority" => self.authority,
                "@path" => self.path,
                _ => self
                    .unsigned
                    .headers
                    .iter()
                    .find(|(header, _)| header == name)
                    .unwrap()
                    .1
                    .as_str(),
            };
            lines.push(format!("\"{name}\": {value}"));
        }
        lines.push(format!("\"@signature-params\": {input}"));
        let signature = base64(sign(&lines.join("\n")));
        let signed = self
            .unsigned
            .clone()
            .header("signature-input", format!("{}={input}", self.label));
        signed.header("signature", format!("{}=:{signature}:", self.label))
    }

    /// pawaPay writes DER. Griffin is taken to write r and s, as the standard does.
    pub(crate) fn signed(&self) -> Signed {
        self.signed_by(|base| {
            if self.label == "sig-pp" {
                P256.sign(base)
            } else {
                P521.sign_jws("sha512", base)
            }
        })
    }
}

pub(crate) fn content_digest(body: &str) -> String {
    format!("sha-512=:{}:", base64(digest("sha512", body)))
}

/// The provider's name, without the environment.
pub(crate) fn family(preset: &str) -> &str {
    preset.trim_end_matches("-sandbox")
}

/// The body of a preset's usual request, where the signature is not in it. Each holds `77` once.
pub(crate) fn body(preset: &str) -> String {
    match family(preset) {
        "fireblocks" => format!(r#"{{"id":"77","workspaceId":"{CUSTOMER}"}}"#),
        "circle" => format!(r#"{{"subscriptionId":"{CUSTOMER}","notificationId":"77"}}"#),
        "google-pubsub" => {
            r#"{"message":{"messageId":"77"},"subscription":"projects/p/subscriptions/s"}"#
                .to_owned()
        }
        "plaid" => {
            "{\n  \"payment_id\": \"77\",\n  \"webhook_type\": \"PAYMENT_INITIATION\"\n}".to_owned()
        }
        "vonage" => r#"{"message_uuid":"77","status":"delivered"}"#.to_owned(),
        _ => r#"{"id":"77"}"#.to_owned(),
    }
}

/// How the provider would name its key of this number.
pub(crate) fn key_id(preset: &str, number: u32) -> String {
    match preset {
        "paypal" => format!("https://api.paypal.com/v1/notifications/certs/CERT-{number:08x}"),
        "paypal-sandbox" => {
            format!("https://api.sandbox.paypal.com/v1/notifications/certs/CERT-{number:08x}")
        }
        "aws-sns" => format!(
            "https://sns.eu-west-1.amazonaws.com/SimpleNotificationService-{number:032x}.pem"
        ),
        "griffin" => format!("griffin-2026-03-02-{number}"),
        "pawapay" | "pawapay-sandbox" => format!("HTTP_EC_P256_KEY:{number}"),
        _ => format!("33333333-3333-4333-8333-{number:012x}"),
    }
}

/// A request that the preset should accept, which names its key by `key_id`.
pub(crate) fn naming(preset: &str, key_id: &str) -> Signed {
    match family(preset) {
        "paypal" => paypal(WEBHOOK_ID, "sha256", &body(preset)).header("paypal-cert-url", key_id),
        "aws-sns" => sns(with(sns_notification(), "/SigningCertURL", key_id)),
        "circle" => circle(key_id, &body(preset)),
        "griffin" | "pawapay" => HttpMessage::new(preset, key_id, SIGNED_AT).signed(),
        _ => {
            let (header, payload) = token_parts(preset, key_id);
            carrying(preset, &jws(&header, &payload))
        }
    }
}

pub(crate) fn genuine(preset: &str) -> Signed {
    naming(preset, &key_id(preset, 1))
}

/// The key that verifies [`genuine`].
pub(crate) fn verifying_key(preset: &str) -> String {
    match preset {
        "paypal" => return rsa_certificate("messageverificationcerts.paypal.com", CURRENT),
        "paypal-sandbox" => {
            return rsa_certificate("messageverificationcerts.sandbox.paypal.com", CURRENT);
        }
        _ => {}
    }
    match family(preset) {
        "aws-sns" => rsa_certificate("sns.amazonaws.com", CURRENT),
        "apple-app-store" => APPLE.root.clone(),
        "google-pubsub" | "fireblocks" => RSA.public.clone(),
        "plaid" | "pawapay" => P256.public.clone(),
        "circle" => base64(P256.public_der()),
        "truelayer" | "griffin" => P521.public.clone(),
        _ => SECRET.to_owned(),
    }
}

/// The options under which [`genuine`] is for this receiver.
pub(crate) fn options(preset: &str) -> &'static [(&'static str, &'static str)] {
    match family(preset) {
        "paypal" => &[("webhook-id", WEBHOOK_ID)],
        "aws-sns" => &[("topic-arn", TOPIC)],
        "apple-app-store" => &[("bundle-id", BUNDLE), ("app-apple-id", "1234")],
        "google-pubsub" => &[("audience", PUBLIC_URL), ("email", EMAIL)],
        "fireblocks" => &[("workspace-id", CUSTOMER)],
        "circle" => &[("subscription-id", CUSTOMER)],
        _ => &[],
    }
}

/// The preset's URL and [`options`], with no key.
pub(crate) fn setup(preset: &str) -> Setup {
    options(preset).iter().fold(
        Setup::new().public_url(PUBLIC_URL),
        |setup, (name, value)| setup.option(name, value),
    )
}

/// The preset's provider, with its clock stopped at [`SIGNED_AT`].
pub(crate) fn stopped(preset: &str, setup: &Setup) -> Provider {
    let provider = Preset::named(preset)
        .unwrap()
        .provider(setup)
        .unwrap_or_else(|error| panic!("{preset}: {error}"));
    provider.clock(|| Timestamp::from_second(SIGNED_AT).unwrap())
}

#[test]
fn every_preset_refuses_a_token_for_another_audience() {
    let sends_jwt = |preset: &&Preset| {
        preset
            .scheme()
            .is_some_and(|scheme| scheme.to_string().contains("(JWT)"))
    };
    let names: Vec<_> = Preset::all()
        .iter()
        .filter(sends_jwt)
        .map(|preset| preset.name())
        .collect();
    assert!(names.len() >= 6, "{names:?}");
    for name in names {
        let provider = stopped(name, &setup(name).key(verifying_key(name)));
        provider.verify(&genuine(name).request()).unwrap();
        for audience in [json!("somebody-else"), json!(["one", "another"])] {
            let request = claiming(name, |claims| with(claims, "/aud", audience)).request();
            let error = provider.verify(&request).expect_err(name);
            assert_eq!(error.kind(), VerifyErrorKind::OtherRecipient, "{name}");
            assert!(
                provider.diagnose(&request).to_string().contains("/aud"),
                "{name}"
            );
        }
    }
}

#[test]
fn an_audience_must_be_the_required_one_or_else_the_public_url() {
    let claims = || Claims::new().body_sha256("/hash");
    let jwt = |claims| Scheme::jwt(Algorithm::HmacSha256, Locator::bearer(), claims);
    let schemes = [
        jwt(claims()),
        jwt(claims()).public_url(PUBLIC_URL),
        jwt(claims().require("/aud", ["us"])).public_url(PUBLIC_URL),
        jwt(claims().require("/aud/name", ["us"])),
        jwt(claims().require("/auditor", ["them"])),
    ];
    let providers = schemes.map(|scheme| Provider::new("acme", scheme, SECRET).unwrap());
    let cases = [
        (json!(null), [true, true, false, false, true]),
        (json!([]), [true, true, false, false, true]),
        (json!(""), [true, true, false, false, true]),
        (json!("us"), [false, false, true, false, false]),
        (json!(["us", "them"]), [false, false, true, false, false]),
        (json!(PUBLIC_URL), [false, true, false, false, false]),
        (
            json!(["them", PUBLIC_URL]),
            [false, true, false, false, false],
        ),
        (json!(format!("{PUBLIC_URL}/other")), [false; 5]),
        (json!(7), [false; 5]),
        (json!({"name": "us"}), [false, false, false, true, false]),
    ];
    for (audience, expected) in cases {
        let claims = json!({"hash": sha256_hex("{}"), "auditor": "them", "aud": audience});
        let token = jws(&json!({"alg": "HS256"}), &claims.to_string());
        let request = Signed::new("{}")
            .header("authorization", format!("Bearer {token}"))
            .request();
        assert_eq!(
            providers
                .each_ref()
                .map(|provider| provider.verify(&request).is_ok()),
            expected,
            "{audience}"
        );
    }
}

/// Why a token is refused whose chain is made of these keys. `authority` is the intermediate's.
fn chain_error(
    authority: &KeyPair,
    root_key: &KeyPair,
    digest: &str,
    leaf_key: &KeyPair,
) -> Option<String> {
    let plan = ChainPlan::apple();
    let root = certificate_with(digest, "Root", root_key, None, AUTHORITY, CURRENT);
    let issue = |name, key, issuer, extensions| {
        certificate_with(digest, name, key, Some(issuer), extensions, CURRENT)
    };
    let intermediate = issue(
        "Intermediate",
        authority,
        (root.as_str(), root_key),
        &plan.intermediate.0,
    );
    let leaf = issue(
        "Leaf",
        leaf_key,
        (intermediate.as_str(), authority),
        &plan.leaf.0,
    );
    let scheme = Scheme::jwt(
        Algorithm::EcdsaSha256,
        Locator::field("/signedPayload"),
        Claims::new(),
    )
    .timestamp(
        Locator::claim("/signedDate"),
        TimeFormat::UnixMilliseconds,
        Duration::from_mins(5),
    )
    .x5c_chain("1.2.840.113635.100.6.11.1", "1.2.840.113635.100.6.2.1");
    let provider = Provider::new("acme", scheme, &root)
        .unwrap()
        .clock(|| Timestamp::from_second(SIGNED_AT).unwrap());
    let request = apple(
        &Chain {
            leaf,
            intermediate,
            root,
        },
        &apple_notification(),
    )
    .request();
    provider
        .verify(&request)
        .err()
        .map(|error| error.to_string())
}

#[test]
fn a_chain_verifies_with_any_usual_key_and_digest() {
    let pss =
        |digest| format!("{digest} -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest");
    for digest in ["sha256", "sha384", "sha512"] {
        for (kind, key) in [
            ("RSA", &RSA),
            ("P-256", &P256),
            ("P-384", &P384),
            ("P-521", &P521),
        ] {
            assert_eq!(
                chain_error(key, key, digest, &P256),
                None,
                "{kind} with {digest}"
            );
        }
        assert_eq!(
            chain_error(&RSA, &RSA, &pss(digest), &P256),
            None,
            "RSA-PSS with {digest}"
        );
    }
    let ed25519 = KeyPair::new("ED25519");
    assert_eq!(chain_error(&ed25519, &ed25519, "default", &P256), None);
}

#[test]
fn a_chain_that_cannot_be_verified_is_refused_with_its_cause() {
    let (small, other_curve) = (KeyPair::new("RSA-1024"), KeyPair::new("secp256k1"));
    let cases = [
        (
            chain_error(&RSA, &RSA, "sha1", &P256),
            "signed with an algorithm that is not supported",
        ),
        (chain_error(&small, &RSA, "sha256", &P256), "has 1024 bits"),
        (
            chain_error(&other_curve, &P384, "sha256", &P256),
            "is not RSA, P-256",
        ),
        (chain_error(&P384, &P384, "sha256", &small), "has 1024 bits"),
        (
            chain_error(&P384, &P384, "sha256", &RSA),
            "the key of the token's certificate is RSA",
        ),
    ];
    for (error, words) in cases {
        assert!(
            error.as_ref().is_some_and(|error| error.contains(words)),
            "{words}: {error:?}"
        );
    }
}
