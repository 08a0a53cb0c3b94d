//! Griffin: an HTTP message signature (RFC 9421) with ECDSA on P-521, over the URL and a digest of
//! the body.
//!
//! The keys sign for all of Griffin's customers, and anyone can open a sandbox and have its events
//! sent to your URL. Only one set of keys is published, and an event names no organization: it is
//! yours if its account is. With the `fetch-keys` feature, `provider` fetches the set, and a key
//! that Griffin has withdrawn stops working at the next refresh.
//!
//! A signature expires after 5 minutes. Events can come out of order. One is deduplicated by its
//! signed content, which holds its `event-url`.

use std::time::Duration;

use super::{Preset, Sample, Setup};
use crate::delivery::{Identity, Payload};
#[cfg(feature = "fetch-keys")]
use crate::provider::KeySource;
use crate::signature::{Algorithm, Key, KeyKind, Scheme};
use crate::{ConfigError, Provider};

/// Griffin as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("griffin", scheme, build, SAMPLES)
    .with_usual_key(KeyKind::P521)
    .fetching_keys();

/// Griffin, with the webhook URL that you registered. Keys are fetched.
///
/// # Errors
///
/// If `public_url` is not an absolute `http` or `https` URL without credentials.
#[cfg(feature = "fetch-keys")]
pub fn provider(public_url: &str) -> Result<Provider, ConfigError> {
    let keys = KeySource::jwks("https://api.griffin.com/v0/security/public-keys")?;
    Ok(
        Provider::with_key_source(PRESET.name(), scheme().public_url(public_url), keys)?
            .identify(identify),
    )
}

/// Griffin, with one of its public keys or its whole JWKS, and the webhook URL that you registered.
///
/// # Errors
///
/// If `key` holds no usable EC public key, if `public_url` is not an absolute `http` or `https` URL
/// without credentials, or if no crypto back end is enabled.
pub fn pinned(key: impl Into<Key>, public_url: &str) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme().public_url(public_url), key)?.identify(identify))
}

fn build(setup: &Setup) -> Result<Provider, ConfigError> {
    #[cfg(feature = "fetch-keys")]
    if setup.pinned_key().is_none() {
        return provider(setup.need_url()?);
    }
    pinned(setup.need_key()?, setup.need_url()?)
}

fn scheme() -> Scheme {
    Scheme::http_message(
        Algorithm::EcdsaSha512,
        ["@method", "@path", "@authority"],
        Duration::from_mins(5),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event-type"))
        .with_subject("payment", payload.text("/event-payload/payment-url"))
        .with_time(payload.time("/created-at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment-created",
    concat!(
        r#"{"event-url":"/v0/events/ev.0000000000000000000001","event-type":"payment-created","#,
        r#""event-payload":{"payment-url":"/v0/payments/pm.0000000000000000000001","#,
        r#""payment-direction":"inbound-payment","payment-amount":{"currency":"GBP","value":"25.00"},"#,
        r#""created-at":"2026-03-02T09:15:04.120Z"},"created-at":"2026-03-02T09:15:04.120Z"}"#
    ),
)];
