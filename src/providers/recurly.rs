//! Recurly: HMAC-SHA256 of a timestamp in milliseconds and the body. This preset is for its JSON
//! webhooks.
//!
//! An event's name is its `object_type` and `event_type`, joined by a dot. It is deduplicated by
//! the hash of its body, which has an id and a time.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "recurly",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Recurly, with the endpoint's secret key. That looks like hex, but is used as text.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .answer_within(Duration::from_secs(5)))
}

fn scheme() -> Scheme {
    let items = || Locator::header("recurly-signature").split(b',');
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, items().skip(1))
        .timestamp(
            items().position(0),
            TimeFormat::UnixMilliseconds,
            Duration::from_secs(300),
        )
        .message(Part::joined(".", [Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    let name = payload
        .text("/object_type")
        .zip(payload.text("/event_type"));
    Identity::new()
        .with_event(name.map(|(object, event)| format!("{object}.{event}")))
        .with_time(payload.time("/event_time"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "account.created",
    concat!(
        r#"{"id":"note00000001","object_type":"account","site_id":"site00000001","event_type":"created","#,
        r#""event_time":"2026-03-02T09:20:41Z","account_code":"customer-77"}"#
    ),
)];
