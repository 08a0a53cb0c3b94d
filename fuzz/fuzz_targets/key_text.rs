//! No key text panics, and no error repeats it.
#![no_main]

use tower_webhook::providers::{adyen, afriex, discord, standard_webhooks, stripe};
use tower_webhook::signature::Key;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let results = [
        afriex::sandbox(&text),
        afriex::sandbox(Key::raw(bytes)),
        adyen::provider(&text),
        discord::provider(&text),
        standard_webhooks::provider(&text),
        stripe::provider(&text),
    ];
    // Messages are English, with no word this long.
    let secret = text.split_whitespace().find(|word| word.len() >= 24);
    for error in results.into_iter().filter_map(Result::err) {
        assert!(secret.is_none_or(|secret| !error.to_string().contains(secret)));
    }
});
