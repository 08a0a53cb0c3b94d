//! LINE's Messaging API: HMAC-SHA256 of the body, which is a batch of events.
//!
//! The event key covers every item's `webhookEventId`, since a redelivery is marked in the body. An
//! item may come again in another batch, so use `Job::once` to handle each only once.
//!
//! LINE checks the endpoint with a batch that has no events, which the layer answers once it is
//! verified.
//!
//! The channel secret can also sign the ID token that a user's browser gets. So a body that is not
//! a JSON object is refused.

use http::StatusCode;

use super::shared::batch;
use super::shared::notification::is_json_object;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::provider::Handshake;
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("line", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// LINE, with the channel secret.
///
/// # Errors
///
/// If `channel_secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(channel_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), channel_secret)?
        .identify(identify)
        .validate(is_json_object)
        .handshake(answer_empty_batch))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("x-line-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let each = |field| batch::each(payload, "/events", field);
    batch::identity(each("/type")).with_key(each("/webhookEventId"))
}

fn answer_empty_batch(handshake: &Handshake<'_>) -> Option<Reply> {
    handshake
        .payload()
        .json()
        .get("events")?
        .as_array()?
        .is_empty()
        .then(|| Reply::empty(StatusCode::OK))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "follow",
        concat!(
            r#"{"destination":"U00000000000000000000000000000001","events":[{"type":"follow","mode":"active","#,
            r#""timestamp":1772442904120,"webhookEventId":"01J00000000000000000000001","#,
            r#""deliveryContext":{"isRedelivery":false}}]}"#
        ),
    ),
    Sample::new(
        "empty_batch",
        r#"{"destination":"U00000000000000000000000000000001","events":[]}"#,
    ),
];
