//! Google Cloud Pub/Sub, with authenticated push: a token that Google signed for your service
//! account.
//!
//! The body is not signed, and can be 16 MiB. A token is good for any body until it expires, which
//! can be an hour away; this crate neither logs nor stores it. Any service account can get a token
//! for any audience, so the options `audience` and `email` are both required. With the `fetch-keys`
//! feature, `provider` fetches Google's keys.
//!
//! The publisher's own event is in `/message/data`, in base64, so events have no name here. One is
//! deduplicated by its subscription and its `messageId`, which a redelivery keeps. With payload
//! unwrapping the body has neither, and equal bytes can be distinct messages, so such a message has
//! no event key and is handled on every delivery.

use std::time::Duration;

use super::shared::setup::not_empty;
use super::{Preset, Sample, Setup};
use crate::delivery::{Identity, Payload};
#[cfg(feature = "fetch-keys")]
use crate::provider::KeySource;
use crate::signature::{Algorithm, Claims, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// Pub/Sub as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "google-pubsub",
    || scheme(EXAMPLE_AUDIENCE, EXAMPLE_EMAIL),
    build,
    SAMPLES,
)
.with_required_options(&[("audience", EXAMPLE_AUDIENCE), ("email", EXAMPLE_EMAIL)])
.fetching_keys();

/// Pub/Sub, with the subscription's audience and the e-mail address of its service account. Keys
/// are fetched.
///
/// # Errors
///
/// If `audience` or `email` is empty.
#[cfg(feature = "fetch-keys")]
pub fn provider(audience: &str, email: &str) -> Result<Provider, ConfigError> {
    let keys = KeySource::jwks("https://www.googleapis.com/oauth2/v3/certs")?;
    Provider::with_key_source(PRESET.name(), checked_scheme(audience, email)?, keys).map(describe)
}

/// Pub/Sub, with one of Google's public keys or its whole JWKS. Google replaces its keys often.
///
/// # Errors
///
/// If `key` holds no usable RSA public key, if `audience` or `email` is empty, or if no crypto back
/// end is enabled.
pub fn pinned(key: impl Into<Key>, audience: &str, email: &str) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), checked_scheme(audience, email)?, key).map(describe)
}

fn build(setup: &Setup) -> Result<Provider, ConfigError> {
    let (audience, email) = (setup.need_option("audience")?, setup.need_option("email")?);
    #[cfg(feature = "fetch-keys")]
    if setup.pinned_key().is_none() {
        return provider(audience, email);
    }
    pinned(setup.need_key()?, audience, email)
}

/// A subscription keeps a message for a week, unless it is set otherwise. A message can be 10 MB,
/// which base64 makes a third larger.
fn describe(provider: Provider) -> Provider {
    provider
        .identify(identify)
        .body_limit(16 << 20)
        .retry_span(Duration::from_hours(7 * 24))
}

fn checked_scheme(audience: &str, email: &str) -> Result<Scheme, ConfigError> {
    Ok(scheme(
        not_empty("audience", audience)?,
        not_empty("service account's e-mail address", email)?,
    ))
}

fn scheme(audience: &str, email: &str) -> Scheme {
    let claims = Claims::new()
        .require(
            "/iss",
            ["https://accounts.google.com", "accounts.google.com"],
        )
        .require("/aud", [audience])
        .require("/email", [email])
        .require("/email_verified", ["true"])
        .require_expiry();
    Scheme::jwt(Algorithm::RsaSha256, Locator::bearer(), claims).insecure_unsigned_body()
}

fn identify(payload: &Payload) -> Identity {
    let identity = Identity::new().with_time(payload.time("/message/publishTime"));
    match [
        payload.text("/subscription"),
        payload.text("/message/messageId"),
    ] {
        key @ [Some(_), Some(_)] => identity.with_key(key),
        _ => identity.without_key(),
    }
}

const EXAMPLE_AUDIENCE: &str = "https://hooks.example.com/webhook";
const EXAMPLE_EMAIL: &str = "push@example-project.iam.gserviceaccount.com";

const SAMPLES: &[Sample] = &[Sample::new(
    "message",
    concat!(
        r#"{"message":{"attributes":{"order":"77"},"data":"T3JkZXIgNzcgd2FzIHBhaWQu","messageId":"1000000000000001","#,
        r#""publishTime":"2026-03-02T09:15:04.120Z"},"subscription":"projects/example-project/subscriptions/orders"}"#
    ),
)];
