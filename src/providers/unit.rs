//! Unit: HMAC-SHA1 of the body, whose `data` is one event or a batch of them.
//!
//! The event key covers every item's `id`; an item can come again in another batch, so use
//! `Job::once` to handle each only once. Unit does not retry for a webhook whose delivery is set to
//! at most once.

use http::StatusCode;

use super::shared::batch;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::new("unit", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Unit, with the webhook's token.
///
/// # Errors
///
/// If `token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), token)?
        .identify(identify)
        .delivered_only_on(StatusCode::OK))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha1,
        Encoding::Base64,
        Locator::header("x-unit-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    if let Some(id) = payload.text("/data/id") {
        return Identity::new()
            .with_event(payload.text("/data/type"))
            .with_key([Some(id)]);
    }
    let each = |field| batch::each(payload, "/data", field);
    batch::identity(each("/type")).with_key(each("/id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "account.created",
    concat!(
        r#"{"data":[{"id":"1001","type":"account.created","attributes":{"createdAt":"2026-03-02T09:20:41Z"},"#,
        r#""relationships":{"account":{"data":{"id":"77","type":"account"}}}}]}"#
    ),
)];
