//! No key text panics, and no error repeats it.
#![no_main]

use tower_webhook::providers::{
    adyen, afriex, apple_app_store, chargebee, discord, griffin, standard_webhooks, stripe,
    wechat_pay,
};
use tower_webhook::signature::Key;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let results = [
        afriex::sandbox(&text),
        afriex::sandbox(Key::raw(bytes)),
        adyen::provider(&text),
        apple_app_store::sandbox(Key::raw(bytes), "com.example.app"),
        chargebee::provider(&text),
        discord::provider(&text),
        griffin::pinned(&text, "https://hooks.example.com/"),
        wechat_pay::provider(&text),
        wechat_pay::provider(Key::raw(bytes)),
        standard_webhooks::provider(&text),
        stripe::provider(&text),
    ];
    // Messages are English, with no word this long.
    let secret = text.split_whitespace().find(|word| word.len() >= 24);
    for error in results.into_iter().filter_map(Result::err) {
        assert!(secret.is_none_or(|secret| !error.to_string().contains(secret)));
    }
});
