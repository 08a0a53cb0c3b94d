use std::time::Duration;

use tower_webhook::dedupe::MemoryStore;
use tower_webhook::providers::{Preset, Setup};
use tower_webhook::signature::{Algorithm, KeyForm, Scheme, VerifyErrorKind};
use tower_webhook::{ConfigErrorKind, Provider, Timestamp, WebhookLayer};

use crate::URL_SECRET;
use crate::support::*;

#[tokio::test]
async fn every_published_vector_gives_its_result() {
    for vector in Vector::all().into_iter().flatten() {
        let preset = Preset::named(&vector.provider)
            .unwrap_or_else(|| panic!("{}: unknown provider", vector.file));
        let setup = vector
            .url
            .iter()
            .fold(Setup::new().key(&vector.key), |setup, url| {
                setup.public_url(url)
            });
        let setup = vector
            .options
            .iter()
            .fold(setup, |setup, (name, value)| setup.option(name, value));
        let setup = if preset.url_secret_role().is_some() {
            setup.url_secret(URL_SECRET)
        } else {
            setup
        };
        if vector.key.is_empty() {
            // Payfast's has no passphrase, so anyone could have made it. Its recipe signs the same
            // fields with one.
            assert_eq!(
                preset.provider(&setup).unwrap_err().kind(),
                ConfigErrorKind::Key,
                "{}",
                vector.file
            );
            continue;
        }
        let now = Timestamp::from_second(vector.now.unwrap_or(0)).unwrap();
        let provider = preset
            .provider(&setup)
            .unwrap_or_else(|error| panic!("{}: {error}", vector.file));
        let provider = provider.insecure_allow_any_source().clock(move || now);
        let mut request = vector.request();
        if preset.url_secret_role().is_some() {
            *request.uri_mut() = format!("/{URL_SECRET}").parse().unwrap();
        }
        if vector.file == "peach-checkout-1.json" {
            // This is a checkout's request. Its form is looked at only once its signature has been
            // found good.
            assert_eq!(
                provider.verify(&request).unwrap_err().kind(),
                VerifyErrorKind::NotANotification
            );
            let changed = request.map(|body| {
                String::from_utf8_lossy(&body)
                    .replace("amount=2", "amount=3")
                    .into()
            });
            assert_eq!(
                provider.verify(&changed).unwrap_err().kind(),
                VerifyErrorKind::Mismatch
            );
            continue;
        }
        let (app, runs) = counting(
            WebhookLayer::new(provider)
                .accept_test_events()
                .deduplicate(MemoryStore::new()),
        );
        let status = status(&app, request).await;
        let refused = if vector.provider == "gocardless" {
            498
        } else {
            401
        };
        assert_eq!(
            (status, runs.get()),
            if vector.is_valid() {
                (200, 1)
            } else {
                (refused, 0)
            },
            "{}",
            vector.file
        );
    }
}

#[test]
fn the_examples_of_rfc_9421_verify_and_those_that_leave_the_body_out_only_if_that_is_permitted() {
    let Some(vectors) = Vector::of_any_sender() else {
        return;
    };
    let examples: Vec<_> = vectors
        .into_iter()
        .filter(|vector| vector.provider == "rfc-9421")
        .collect();
    let cases = [
        (Algorithm::RsaPssSha512, KeyForm::pem(), None),
        (
            Algorithm::HmacSha256,
            KeyForm::base64(),
            Some(VerifyErrorKind::Malformed),
        ),
        (
            Algorithm::Ed25519,
            KeyForm::pem(),
            Some(VerifyErrorKind::Malformed),
        ),
    ];
    assert_eq!(examples.len(), cases.len());
    for (example, (algorithm, form, by_default)) in examples.iter().zip(cases) {
        let now = Timestamp::from_second(example.now.unwrap()).unwrap();
        let error = |scheme: Scheme, url: &str| {
            let provider = Provider::new("rfc", scheme.public_url(url), &example.key)
                .unwrap()
                .clock(move || now);
            provider
                .verify(&example.request())
                .err()
                .map(|error| error.kind())
        };
        let scheme = Scheme::http_message(algorithm, ["@authority"], Duration::from_secs(300))
            .key_form(form);
        assert_eq!(
            error(scheme.clone(), "https://example.com/foo"),
            by_default,
            "{}",
            example.file
        );
        let scheme = scheme.insecure_unsigned_body();
        assert_eq!(
            error(scheme.clone(), "https://Example.com:443/foo"),
            None,
            "{}",
            example.file
        );
        assert_eq!(
            error(scheme, "https://example.org/foo"),
            Some(VerifyErrorKind::Mismatch),
            "{}",
            example.file
        );
    }
}
