//! A form or a query that still verifies after an edit is the same event, and none panics.
#![no_main]

use std::sync::LazyLock;

use bytes::Bytes;
use http::Request;
use tower_webhook::providers::{Preset, Setup};
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{Provider, Timestamp};

const NOW: Timestamp = Timestamp::constant(1_772_442_904, 0);

/// Where, how many bytes go, and what comes in their place.
type Edit<'a> = (u16, u8, &'a [u8]);

static CASES: LazyLock<[(Provider, Request<Bytes>); 8]> = LazyLock::new(|| {
    let names = [
        "braintree",
        "mercado-pago",
        "payfast",
        "paymob",
        "paynow-zimbabwe",
        "paytrail",
        "peach-checkout",
        "vonage-sms",
    ];
    names.map(|name| {
        let preset = Preset::named(name).unwrap();
        // A fixed key, since the signature is in what the corpus edits.
        let key = SigningKey::parse(&preset.scheme().unwrap(), "00112233").unwrap();
        let setup = preset
            .example_options()
            .fold(Setup::new(), |setup, (name, value)| {
                setup.option(name, value)
            });
        let sender = Sender::from_setup(preset, Some(key), setup).unwrap();
        let request = sender
            .event(preset.samples()[0].name())
            .signed_at(NOW)
            .sign("/")
            .unwrap();
        (sender.provider().clock(|| NOW), request)
    })
});

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Edit<'_>>)| {
    let (choice, edits) = input;
    let (provider, original) = &CASES[usize::from(choice) % CASES.len()];
    let mut bytes = original
        .uri()
        .query()
        .map_or(&original.body()[..], str::as_bytes)
        .to_vec();
    for (at, removed, inserted) in edits {
        let start = usize::from(at) % (bytes.len() + 1);
        bytes.splice(
            start..bytes.len().min(start + usize::from(removed)),
            inserted.iter().copied(),
        );
    }
    let mut request = original.clone();
    match original.uri().query() {
        // The path may end with the URL's secret.
        Some(_) => {
            let target = [original.uri().path().as_bytes(), b"?", &bytes].concat();
            *request.uri_mut() = target.try_into().unwrap_or_default();
        }
        None => *request.body_mut() = bytes.into(),
    }
    match provider.verify(&request) {
        Ok(delivery) => assert_eq!(
            delivery.event_key(),
            provider.verify(original).unwrap().event_key()
        ),
        Err(_) if choice > 239 => _ = provider.diagnose(&request),
        Err(_) => {}
    }
});
