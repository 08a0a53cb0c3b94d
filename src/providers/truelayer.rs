//! TrueLayer: a detached ES512 JWS over the method, the path, the headers that it lists and the
//! body.
//!
//! The keys sign for all of TrueLayer's customers, and the host is not signed, so another customer
//! can have an event signed for your path. An event is yours if its id is that of a payment you
//! made. The JWS must name the environment's own key set in `jku`. With the `fetch-keys` feature,
//! `provider` fetches that set.
//!
//! `X-Tl-Webhook-Timestamp` must be among the signed headers. It is not known whether retries get a
//! new time, so the tolerance spans their three days. An event is deduplicated by its signed
//! content, which holds its `event_id`. The older Payments v2 has no such id, so there the same
//! status twice for one payment is one event.

use std::time::Duration;

use super::{Preset, Sample, Setup};
use crate::delivery::{Environment, Identity, Payload};
#[cfg(feature = "fetch-keys")]
use crate::provider::KeySource;
use crate::signature::{Algorithm, Key, KeyKind, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// TrueLayer in production as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRODUCTION: Preset = Preset::new(
    NAME,
    || scheme(Environment::Production),
    |setup| build(setup, Environment::Production),
    SAMPLES,
)
.with_usual_key(KeyKind::P521)
.fetching_keys();

/// TrueLayer's sandbox as a value, for `testing::Sender` and for choosing a provider by name.
pub const SANDBOX: Preset = Preset::new(
    "truelayer-sandbox",
    || scheme(Environment::Sandbox),
    |setup| build(setup, Environment::Sandbox),
    SAMPLES,
)
.with_usual_key(KeyKind::P521)
.fetching_keys();

const NAME: &str = "truelayer";
const RETRY_SPAN: Duration = Duration::from_hours(73);

/// TrueLayer, with the webhook URL that you registered. Keys are fetched.
///
/// # Errors
///
/// If `public_url` is not an absolute `http` or `https` URL without credentials.
#[cfg(feature = "fetch-keys")]
pub fn provider(public_url: &str, environment: Environment) -> Result<Provider, ConfigError> {
    let keys = KeySource::jwks(key_set(environment))?;
    Ok(describe(
        Provider::with_key_source(NAME, scheme(environment).public_url(public_url), keys)?,
        environment,
    ))
}

/// TrueLayer, with one of its public keys or its whole JWKS, and the webhook URL that you
/// registered.
///
/// # Errors
///
/// If `key` holds no usable EC public key, if `public_url` is not an absolute `http` or `https` URL
/// without credentials, or if no crypto back end is enabled.
pub fn pinned(
    key: impl Into<Key>,
    public_url: &str,
    environment: Environment,
) -> Result<Provider, ConfigError> {
    Ok(describe(
        Provider::new(NAME, scheme(environment).public_url(public_url), key)?,
        environment,
    ))
}

fn build(setup: &Setup, environment: Environment) -> Result<Provider, ConfigError> {
    #[cfg(feature = "fetch-keys")]
    if setup.pinned_key().is_none() {
        return provider(setup.need_url()?, environment);
    }
    pinned(setup.need_key()?, setup.need_url()?, environment)
}

fn describe(provider: Provider, environment: Environment) -> Provider {
    provider
        .environment(environment)
        .identify(identify)
        .retry_span(RETRY_SPAN)
}

fn key_set(environment: Environment) -> &'static str {
    match environment {
        Environment::Production => "https://webhooks.truelayer.com/.well-known/jwks",
        Environment::Sandbox => "https://webhooks.truelayer-sandbox.com/.well-known/jwks",
    }
}

fn scheme(environment: Environment) -> Scheme {
    Scheme::detached_jws(Algorithm::EcdsaSha512, Locator::header("tl-signature"))
        .require_jws_header("jku", [key_set(environment)])
        .require_jws_header("tl_version", ["2"])
        .timestamp(
            Locator::header("x-tl-webhook-timestamp"),
            TimeFormat::Rfc3339,
            RETRY_SPAN,
        )
        .message([
            Part::method(),
            Part::text(" "),
            Part::path(),
            Part::text("\n"),
            Part::jws_listed_headers("tl_headers"),
            Part::body(),
        ])
}

fn identify(payload: &Payload) -> Identity {
    let identity = Identity::new().with_event(
        payload
            .text("/type")
            .or_else(|| payload.text("/event_type")),
    );
    // A refund names its payment too, so the payment comes after it.
    let subject = ["refund", "payout", "payment", "mandate"]
        .into_iter()
        .find_map(|kind| Some((kind, payload.text(&format!("/{kind}_id"))?)));
    match subject {
        Some(("refund", id)) => identity
            .with_subject("refund", Some(id))
            .with_parent_id(payload.text("/payment_id")),
        Some((kind, id)) => identity.with_subject(kind, Some(id)),
        None => identity,
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment_executed",
    concat!(
        r#"{"type":"payment_executed","event_version":1,"event_id":"00000000-0000-4000-8000-000000000001","#,
        r#""payment_id":"00000000-0000-4000-8000-000000000002","executed_at":"2026-03-02T09:15:04.120Z","#,
        r#""payment_method":{"type":"bank_transfer"}}"#
    ),
)];
