//! WorkOS: HMAC-SHA256 of a timestamp in milliseconds and the body. The tolerance of three minutes
//! is that of its SDK.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "workos",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// WorkOS, with the endpoint's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?.identify(identify))
}

fn scheme() -> Scheme {
    let item = |prefix| {
        Locator::header("workos-signature")
            .split(b',')
            .prefix(prefix)
    };
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, item("v1="))
        .timestamp(
            item("t="),
            TimeFormat::UnixMilliseconds,
            Duration::from_mins(3),
        )
        .message(Part::joined(".", [Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event"))
        .with_key([payload.text("/id")])
        .with_subject("object", payload.text("/data/id"))
        .with_time(payload.time("/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "dsync.user.created",
    concat!(
        r#"{"id":"event_0000000001","event":"dsync.user.created","created_at":"2026-03-02T09:15:04Z","#,
        r#""data":{"id":"directory_user_0000000001"}}"#
    ),
)];
