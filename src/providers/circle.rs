//! Circle, with v2 notifications: an ECDSA signature over the body. Circle Mint's v1 comes through
//! Amazon SNS instead.
//!
//! The keys sign for all of Circle's customers, so a notification must be of your subscription,
//! which is the option `subscription-id`. A subscription has no id until its test notification has
//! been answered, so the option can be left out while you create it. Until it is set, only the test
//! is accepted, whose subscription id is all zeros; any other notification is refused, and an inbox
//! keeps it for `reverify`. The test is always accepted, and any customer can have it sent. The
//! layer answers Circle's `HEAD`.
//!
//! With the `fetch-keys` feature, `provider` fetches each key with your API key, which is the
//! option `api-key-env`. The option `product` is `wallets` unless it is `cpn` or `stablefx`. With a
//! `TEST_API_KEY:…` key, the events are the sandbox's.
//!
//! No time is checked. An event is deduplicated by its `notificationId`, which retries keep.

use http::{Method, StatusCode};

use super::shared::setup::not_empty;
use super::{Preset, Sample, Setup};
use crate::delivery::{Identity, Payload, Reply};
#[cfg(feature = "fetch-keys")]
use crate::provider::KeySource;
use crate::signature::{Algorithm, Encoding, Key, KeyKind, Locator, Scheme};
use crate::{ConfigError, Provider};

/// Circle as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("circle", || scheme(EXAMPLE_SUBSCRIPTION), build, SAMPLES)
    .with_usual_key(KeyKind::P256)
    .with_options(&["subscription-id", "api-key-env", "product"])
    .with_example_options(&[("subscription-id", EXAMPLE_SUBSCRIPTION)])
    .fetching_keys();

const TEST_SUBSCRIPTION: &str = "00000000-0000-0000-0000-000000000000";

/// The product that a subscription belongs to. Each has its keys at a path of its own.
#[cfg(feature = "fetch-keys")]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Product {
    /// Wallets, Contracts and Gateway.
    #[default]
    Wallets,
    /// The Circle Payments Network.
    Cpn,
    /// StableFX.
    StableFx,
}

/// Circle, with the API key by which its keys are fetched, and your subscription's id once it has
/// one.
///
/// # Errors
///
/// If `api_key` is empty or cannot be sent in a header, or if `subscription_id` is given but empty.
#[cfg(feature = "fetch-keys")]
pub fn provider(
    api_key: &str,
    subscription_id: Option<&str>,
    product: Product,
) -> Result<Provider, ConfigError> {
    let folder = match product {
        Product::Wallets => "/v2",
        Product::Cpn => "/v2/cpn",
        Product::StableFx => "/v2/stablefx",
    };
    let path =
        move |id: &str| is_uuid(id).then(|| format!("{folder}/notifications/publicKey/{id}"));
    let keys = KeySource::by_id("https://api.circle.com", path, read_key)?
        .bearer(not_empty("API key", api_key)?)?;
    let provider = describe(Provider::with_key_source(
        PRESET.name(),
        checked_scheme(subscription_id)?,
        keys,
    )?);
    let is_testnet = api_key.trim().starts_with("TEST_API_KEY:");
    Ok(if is_testnet {
        provider.environment(crate::delivery::Environment::Sandbox)
    } else {
        provider
    })
}

/// Circle, with its public key, and your subscription's id once it has one.
///
/// # Errors
///
/// If `key` is not a usable EC public key, if `subscription_id` is given but empty, or if no crypto
/// back end is enabled.
pub fn pinned(key: impl Into<Key>, subscription_id: Option<&str>) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), checked_scheme(subscription_id)?, key).map(describe)
}

fn build(setup: &Setup) -> Result<Provider, ConfigError> {
    let subscription_id = setup.option_value("subscription-id");
    #[cfg(feature = "fetch-keys")]
    if setup.pinned_key().is_none() {
        return provider(
            &setup.need_secret("api-key-env")?,
            subscription_id,
            product(setup)?,
        );
    }
    pinned(setup.need_key()?, subscription_id)
}

#[cfg(feature = "fetch-keys")]
fn product(setup: &Setup) -> Result<Product, ConfigError> {
    match setup.option_value("product").map(str::trim) {
        None | Some("wallets") => Ok(Product::Wallets),
        Some("cpn") => Ok(Product::Cpn),
        Some("stablefx") => Ok(Product::StableFx),
        Some(_) => {
            let message = "the option product must be `wallets`, `cpn` or `stablefx`";
            Err(ConfigError::new(crate::ConfigErrorKind::Scheme, message))
        }
    }
}

fn describe(provider: Provider) -> Provider {
    provider
        .identify(identify)
        .handshake_before_verification(|head| {
            (head.method == Method::HEAD).then(|| Reply::empty(StatusCode::OK))
        })
}

fn checked_scheme(subscription_id: Option<&str>) -> Result<Scheme, ConfigError> {
    not_empty(
        "subscription id",
        subscription_id.unwrap_or(TEST_SUBSCRIPTION),
    )
    .map(scheme)
}

fn scheme(subscription_id: &str) -> Scheme {
    Scheme::new(
        Algorithm::EcdsaSha256,
        Encoding::Base64,
        Locator::header("x-circle-signature"),
    )
    .key_id(Locator::header("x-circle-key-id"))
    .require("/subscriptionId", [subscription_id, TEST_SUBSCRIPTION])
}

#[cfg(feature = "fetch-keys")]
fn is_uuid(id: &str) -> bool {
    id.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && id
            .bytes()
            .all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
}

#[cfg(feature = "fetch-keys")]
fn read_key(reply: &[u8]) -> Option<Option<Key>> {
    let reply: serde_json::Value = serde_json::from_slice(reply).ok()?;
    let key = reply["data"]["publicKey"].as_str()?;
    (reply["data"]["algorithm"] == "ECDSA_SHA_256").then(|| Some(Key::from(key)))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/notificationType"))
        .with_key([payload.text("/notificationId")])
        .with_subject("resource", payload.text("/notification/id"))
        .with_time(payload.time("/timestamp"))
}

const EXAMPLE_SUBSCRIPTION: &str = "00000000-0000-4000-8000-0000000000aa";

const SAMPLES: &[Sample] = &[
    Sample::new(
        "transactions.inbound",
        concat!(
            r#"{"subscriptionId":"00000000-0000-4000-8000-0000000000aa","#,
            r#""notificationId":"00000000-0000-4000-8000-000000000001","notificationType":"transactions.inbound","#,
            r#""notification":{"id":"00000000-0000-4000-8000-000000000002","state":"COMPLETE","#,
            r#""transactionType":"INBOUND","amounts":["25"]},"timestamp":"2026-03-02T09:15:04.120Z","version":2}"#
        ),
    ),
    Sample::new(
        "webhooks.test",
        concat!(
            r#"{"subscriptionId":"00000000-0000-0000-0000-000000000000","#,
            r#""notificationId":"00000000-0000-0000-0000-000000000000","notificationType":"webhooks.test","#,
            r#""notification":{},"timestamp":"2026-03-02T09:15:04.120Z","version":2}"#
        ),
    ),
];
