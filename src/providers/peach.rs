//! Peach Payments' Checkout and Payment Links, with signing switched on under "Webhook security" in
//! the dashboard: HMAC-SHA256 of a timestamp, the webhook's id, your URL and the body. Its secret
//! signs nothing else.
//!
//! Checkout's events are forms, which are named as in [`peach_checkout`]. A payment link's are
//! JSON, named by their `status`. It is not known whether a retry keeps its id or its timestamp, so
//! the event key is the body and the tolerance spans the 30 days of retries.
//!
//! The recipe follows public integrations. The timestamp is taken to be Unix time, in seconds or
//! milliseconds.

use super::peach_checkout::{self, RETRY_SPAN};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "peach",
    scheme,
    |setup| provider(setup.need_key()?, setup.need_url()?),
    SAMPLES,
)
.with_test_marks(&[("000.000.000", "000.100.110")]);

/// Peach Payments, with the webhooks' signing secret, and the URL exactly as the dashboard has it.
///
/// # Errors
///
/// If `signing_secret` is empty or is an asymmetric key, or if `public_url` is not an absolute
/// `http` or `https` URL without credentials.
pub fn provider(signing_secret: impl Into<Key>, public_url: &str) -> Result<Provider, ConfigError> {
    let provider = Provider::new(
        PRESET.name(),
        scheme().public_url(public_url),
        signing_secret,
    )?;
    Ok(peach_checkout::describe(provider).identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-webhook-signature"),
    )
    .timestamp(
        Locator::header("x-webhook-timestamp"),
        TimeFormat::UnixAnyUnit,
        RETRY_SPAN,
    )
    .message(Part::joined(
        ".",
        [
            Part::timestamp(),
            Part::header("x-webhook-id"),
            Part::url(),
            Part::body(),
        ],
    ))
}

fn identify(payload: &Payload) -> Identity {
    let identity = match payload.text("/paymentId") {
        Some(link) => Identity::new()
            .with_event(payload.text("/status"))
            .with_subject("link", Some(link)),
        None => peach_checkout::identify(payload),
    };
    identity.with_key([std::str::from_utf8(payload.body()).ok()])
}

const SAMPLES: &[Sample] = peach_checkout::SAMPLES;
