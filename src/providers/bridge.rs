//! Bridge (bridge.xyz): RSA-SHA256 over the SHA-256 of a timestamp in milliseconds and the body, so
//! they are hashed twice.
//!
//! Each retry has a new timestamp, and the tolerance is the ten minutes that Bridge advises.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "bridge",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Bridge, with the endpoint's public key in PEM.
///
/// # Errors
///
/// If `public_key` is not a usable RSA public key, or if no crypto back end is enabled.
pub fn provider(public_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), public_key)?.identify(identify))
}

fn scheme() -> Scheme {
    let item = |prefix| {
        Locator::header("x-webhook-signature")
            .split(b',')
            .prefix(prefix)
    };
    Scheme::new(Algorithm::RsaSha256, Encoding::Base64, item("v0="))
        .timestamp(
            item("t="),
            TimeFormat::UnixMilliseconds,
            Duration::from_mins(10),
        )
        .message(Part::joined(".", [Part::timestamp(), Part::body()]))
        .prehashed()
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event_type"))
        .with_key([payload.text("/event_type"), payload.text("/event_id")])
        .with_subject("object", payload.text("/event_object_id"))
        .with_time(payload.time("/event_created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "transfer.created",
    concat!(
        r#"{"api_version":"v0","event_id":"wh_0001","event_category":"transfer","#,
        r#""event_type":"transfer.created","event_object_id":"00000000-0000-4000-8000-000000000001","#,
        r#""event_object":{"id":"00000000-0000-4000-8000-000000000001","state":"awaiting_funds"},"#,
        r#""event_created_at":"2026-03-02T09:20:41Z"}"#
    ),
)];
