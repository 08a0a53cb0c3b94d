//! Pusher Channels: HMAC-SHA256 of the body, which is a batch of events.
//!
//! There is no event id, so a batch is deduplicated by its hash, which covers the millisecond in
//! which it was made. Two equal batches from one millisecond are taken for one.
//!
//! Pusher signs with the app's oldest active secret. Add the others with [`Provider::also_key`],
//! since `x-pusher-key` is not read.
//!
//! The app's secret also signs the authorisation of a channel, which a client holds. So a body that
//! is not a JSON object is refused.

use super::shared::batch;
use super::shared::notification::is_json_object;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "pusher",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Pusher Channels, with the app's secret.
///
/// # Errors
///
/// If `app_secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(app_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), app_secret)?
        .identify(identify)
        .validate(is_json_object))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-pusher-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let each = |field| batch::each(payload, "/events", field);
    batch::identity(each("/name"))
        .with_subject("channel", batch::common(each("/channel")))
        .with_time(payload.time("/time_ms"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "channel_occupied",
    r#"{"time_ms":1772442904120,"events":[{"name":"channel_occupied","channel":"orders"}]}"#,
)];
