//! Stitch, the South African payment provider, which sends through [Svix](super::svix): HMAC-SHA256
//! of the message's id, a timestamp and the body.
//!
//! An event is deduplicated by `svix-id`. The body's shape is not confirmed: the name is read from
//! `type` if there is one, and the sample has nothing else.
//!
//! Stitch's legacy subscriptions and its in-person payments authenticate in other ways, which this
//! preset does not cover.

use std::time::Duration;

use super::standard_webhooks::{Headers, whsec};
use super::{Preset, Sample};
use crate::signature::{Key, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "stitch",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Stitch, with the subscription's signing secret (`whsec_…`).
///
/// # Errors
///
/// If `secret` is empty or is not a base64 secret, with or without the `whsec_` prefix.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Headers::SVIX
        .hmac_provider(PRESET.name(), scheme(), secret.into())?
        .answer_within(Duration::from_secs(15))
        .retry_span(Duration::from_hours(28)))
}

fn scheme() -> Scheme {
    Headers::SVIX.hmac_scheme(whsec())
}

const SAMPLES: &[Sample] = &[Sample::new("payment", r#"{"type":"payment"}"#)];
