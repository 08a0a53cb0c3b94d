//! No token, certificate chain or HTTP message signature panics, and none verifies once a signed
//! part has changed.
#![no_main]

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use http::{HeaderValue, Request};
use serde_json::{Value, json};
use tower_webhook::delivery::Payload;
use tower_webhook::providers::{apple_app_store, messagebird, vonage};
use tower_webhook::signature::{Algorithm, Locator, Part, Scheme, TimeFormat};
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{Provider, Timestamp};

const NOW: Timestamp = Timestamp::constant(1_772_442_904, 0);

/// Where, how many bytes go, and what comes in their place.
type Edit<'a> = (u16, u8, &'a [u8]);

/// A provider, a request that it accepts, and the header to edit. The two own schemes have HMACs,
/// to be quick.
static CASES: LazyLock<[(Provider, Request<Bytes>, &str); 7]> = LazyLock::new(|| {
    let case = |sender: Sender, body: &str, header| {
        (
            sender.provider().clock(|| NOW),
            sender.body(body).signed_at(NOW).sign("/").unwrap(),
            header,
        )
    };
    let own = |scheme: Scheme, header| {
        let key = SigningKey::parse(&scheme, "a secret").unwrap();
        let provider =
            Provider::new("acme", scheme.public_url(Sender::PUBLIC_URL), "a secret").unwrap();
        case(Sender::custom(provider, Some(key)), "{}", header)
    };
    let minute = std::time::Duration::from_secs(60);
    let message = Scheme::http_message(
        Algorithm::HmacSha256,
        ["@method", "@target-uri", "date"],
        minute,
    );
    let detached = Scheme::detached_jws(Algorithm::HmacSha256, Locator::header("signature"))
        .timestamp(Locator::header("time"), TimeFormat::HttpDate, minute)
        .message([
            Part::path(),
            Part::jws_listed_headers("headers"),
            Part::body(),
        ]);
    let apple = apple_app_store::PRESET;
    [
        case(Sender::new(vonage::PRESET).unwrap(), "{}", "authorization"),
        case(
            Sender::new(messagebird::PRESET).unwrap(),
            "{}",
            "messagebird-signature-jwt",
        ),
        case(Sender::new(apple).unwrap(), apple.samples()[0].body(), ""),
        own(detached, "signature"),
        own(message.clone(), "signature-input"),
        own(message.clone(), "signature"),
        own(message, "content-digest"),
    ]
});

fn edited(bytes: &[u8], edits: &[Edit<'_>]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for (at, removed, inserted) in edits {
        let start = usize::from(*at) % (bytes.len() + 1);
        bytes.splice(
            start..bytes.len().min(start + usize::from(*removed)),
            inserted.iter().copied(),
        );
    }
    bytes
}

/// Edits the header or the payload inside its base64, or a certificate inside the header.
fn edited_token(token: &str, target: u8, edits: &[Edit<'_>]) -> String {
    let mut parts: Vec<_> = token.split('.').map(str::to_owned).collect();
    let part = &mut parts[usize::from(target % 2)];
    let decoded = BASE64_URL_SAFE_NO_PAD.decode(&*part).unwrap();
    let mut header: Value = serde_json::from_slice(&decoded).unwrap_or_default();
    let changed = match header.pointer_mut(&format!("/x5c/{}", target / 2 % 4)) {
        Some(certificate) => {
            let der = BASE64_STANDARD
                .decode(certificate.as_str().unwrap())
                .unwrap();
            *certificate = BASE64_STANDARD.encode(edited(&der, edits)).into();
            header.to_string().into_bytes()
        }
        None => edited(&decoded, edits),
    };
    *part = BASE64_URL_SAFE_NO_PAD.encode(changed);
    parts.join(".")
}

libfuzzer_sys::fuzz_target!(|input: (u8, u8, Vec<Edit<'_>>)| {
    let (choice, target, edits) = input;
    let (provider, original, header) = &CASES[usize::from(choice) % CASES.len()];
    let mut request = original.clone();
    let text = match original.headers().get(*header) {
        Some(value) => value.to_str().unwrap().to_owned(),
        None => Payload::new(original.body().clone())
            .text("/signedPayload")
            .unwrap()
            .into_owned(),
    };
    let token = text.trim_start_matches("Bearer ");
    let is_token = token.starts_with("eyJ");
    let changed = match is_token {
        true => text.replace(token, &edited_token(token, target, &edits)),
        false => String::from_utf8_lossy(&edited(text.as_bytes(), &edits)).into_owned(),
    };
    if header.is_empty() {
        *request.body_mut() = json!({"signedPayload": changed}).to_string().into();
    } else if let Ok(value) = HeaderValue::try_from(&changed) {
        request.headers_mut().insert(*header, value);
    }
    // A structured header can be written in several ways, and can hold further signatures.
    let is_accepted = provider.verify(&request).is_ok();
    assert!(is_accepted == (changed == text) || (!is_token && changed != text));
    if choice > 239 && !header.is_empty() {
        provider.diagnose(&request);
    }
});
