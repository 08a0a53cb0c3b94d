//! GitHub: HMAC-SHA256 of the body, as JSON or as a form. Bodies can be 25 MiB. It does not retry by itself.
//!
//! **The event's name and id are headers, and are not signed.** The key is the body's hash with the name, since two
//! events can share their bytes. A replay under another id is a duplicate; one under another name is not.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("github", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// GitHub's IPv4 webhook ranges, for [`Provider::allow`]. They change, so they are not switched on; the current list,
/// with IPv6, is `hooks` at <https://api.github.com/meta>.
pub const ADDRESSES: &[&str] = &["140.82.112.0/20", "143.55.64.0/20", "185.199.108.0/22", "192.30.252.0/22"];

/// GitHub, with the webhook's secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .keep_headers(["x-github-event", "x-github-delivery"])?
        .body_limit(25 << 20)
        .answer_within(Duration::from_secs(10))
        .retry_span(Duration::from_hours(73)))
}

fn scheme() -> Scheme {
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, Locator::header("x-hub-signature-256").prefix("sha256="))
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.header("x-github-event");
    Identity::new().with_event(event).with_content_key([event])
}

const SAMPLES: &[Sample] = &[
    Sample::new("push", r#"{"ref":"refs/heads/main","repository":{"id":1,"full_name":"example/shop"}}"#)
        .with_headers(&[("x-github-event", "push")]),
    Sample::new("ping", r#"{"hook_id":1}"#).with_headers(&[("x-github-event", "ping")]),
];
