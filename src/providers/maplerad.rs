//! Maplerad: HMAC-SHA256 of the message's id, a timestamp and the body, in the headers of
//! [Svix](super::svix).
//!
//! An event is deduplicated by `svix-id`, which a retry keeps. Maplerad retries up to 15 times
//! after any answer but
//! 200. It is not known whether retries are signed with a new timestamp, or how long they go on, so
//!      the tolerance is
//! four days.

use std::time::Duration;

use http::StatusCode;

use super::standard_webhooks::{Headers, whsec};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "maplerad",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Maplerad, with the endpoint's signing secret (`whsec_…`).
///
/// # Errors
///
/// If `secret` is empty or is not a base64 secret, with or without the `whsec_` prefix.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Headers::SVIX
        .hmac_provider(PRESET.name(), scheme(), secret.into())?
        .identify(identify)
        .tolerance(Duration::from_hours(96))
        .delivered_only_on(StatusCode::OK))
}

fn scheme() -> Scheme {
    Headers::SVIX.hmac_scheme(whsec())
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event"))
        .with_key([Headers::SVIX.id(payload)])
}

const SAMPLES: &[Sample] = &[Sample::new(
    "issuing.created.successful",
    concat!(
        r#"{"event":"issuing.created.successful","reference":"00000000-0000-4000-8000-000000000001","#,
        r#""card":{"id":"00000000-0000-4000-8000-000000000002","type":"VIRTUAL","currency":"USD","#,
        r#""status":"ACTIVE"}}"#
    ),
)];
