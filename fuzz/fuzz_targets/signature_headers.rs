//! No signature or timestamp header panics, in verification or diagnosis, and none made without the
//! key is accepted.
#![no_main]

use std::sync::LazyLock;

use bytes::Bytes;
use http::{HeaderValue, Request};
use tower_webhook::Provider;
use tower_webhook::providers::Preset;
use tower_webhook::testing::Sender;

/// Each provider, with a request that a stranger signed. RSA and the large curves only take time.
static CASES: LazyLock<Vec<(Provider, Request<Bytes>)>> = LazyLock::new(|| {
    let case = |preset: &Preset| {
        let [ours, stranger] = [(); 2].map(|()| Sender::new(*preset).unwrap());
        (
            ours.provider(),
            stranger
                .event(preset.samples()[0].name())
                .sign("/")
                .unwrap(),
        )
    };
    let is_quick = |preset: &&Preset| {
        !["RSA", "ECDSA-SHA512"].iter().any(|slow| {
            preset
                .scheme()
                .is_some_and(|scheme| scheme.to_string().contains(slow))
        })
    };
    Preset::all().iter().filter(is_quick).map(case).collect()
});

// The first byte picks the preset. Each further line is a byte that picks a header, and a value for
// it.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((choice, lines)) = input.split_first() else {
        return;
    };
    let (provider, mut request) = CASES[usize::from(*choice) % CASES.len()].clone();
    let names: Vec<_> = request.headers().keys().cloned().collect();
    for (choice, value) in lines
        .split(|&byte| byte == b'\n')
        .filter_map(<[u8]>::split_first)
    {
        let (Some(name), Ok(value)) = (
            names.get(usize::from(*choice) % names.len().max(1)),
            HeaderValue::from_bytes(value),
        ) else {
            continue;
        };
        if choice.is_ascii() {
            request.headers_mut().insert(name, value);
        } else {
            request.headers_mut().append(name, value);
        }
    }
    // A bare token is compared by its hash, so the fuzzer cannot learn it from the comparison. It
    // can learn an HMAC from a comparison that is not in constant time, and this would then fail.
    assert!(provider.verify(&request).is_err());
    if lines.last().is_some_and(|last| !last.is_ascii()) {
        provider.diagnose(&request);
    }
});
