//! Fireblocks, with webhooks v2: a detached RS512 JWS over the body. The older
//! `Fireblocks-Signature` is not read.
//!
//! A region's keys sign for all of its customers, so the option `workspace-id` is required, and an
//! event of another workspace is refused. With the `fetch-keys` feature, `provider` fetches the
//! keys of the option `region`, which is `us` unless it is `eu` or `eu2`.
//!
//! No time is checked. An event is deduplicated by its signed content, which holds the
//! notification's `id` and `createdAt`. If Fireblocks gives either a new value when a notification
//! is sent again, the handler runs again.

use super::shared::setup::not_empty;
use super::{Preset, Sample, Setup};
use crate::delivery::{Environment, Identity, Payload};
#[cfg(feature = "fetch-keys")]
use crate::provider::KeySource;
use crate::signature::{Algorithm, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// Fireblocks in production as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRODUCTION: Preset = Preset::new(
    NAME,
    || scheme(EXAMPLE_WORKSPACE),
    |setup| build(setup, Environment::Production),
    SAMPLES,
)
.with_required_options(&[("workspace-id", EXAMPLE_WORKSPACE)])
.with_options(&["region"])
.fetching_keys();

/// The sandbox of Fireblocks as a value, for `testing::Sender` and for choosing a provider by name.
pub const SANDBOX: Preset = Preset::new(
    "fireblocks-sandbox",
    || scheme(EXAMPLE_WORKSPACE),
    |setup| build(setup, Environment::Sandbox),
    SAMPLES,
)
.with_required_options(&[("workspace-id", EXAMPLE_WORKSPACE)])
.fetching_keys();

const NAME: &str = "fireblocks";

/// Where a production workspace is hosted. Each region has keys of its own.
#[cfg(feature = "fetch-keys")]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Region {
    /// The United States.
    #[default]
    Us,
    /// The first European region.
    Eu,
    /// The second European region.
    Eu2,
}

/// Fireblocks, with your workspace's id and region. Keys are fetched. The sandbox has the same keys
/// for every region.
///
/// # Errors
///
/// If `workspace_id` is empty.
#[cfg(feature = "fetch-keys")]
pub fn provider(
    workspace_id: &str,
    region: Region,
    environment: Environment,
) -> Result<Provider, ConfigError> {
    let host = match (environment, region) {
        (Environment::Sandbox, _) => "sandbox-keys",
        (Environment::Production, Region::Us) => "keys",
        (Environment::Production, Region::Eu) => "eu-keys",
        (Environment::Production, Region::Eu2) => "eu2-keys",
    };
    let keys = KeySource::jwks(&format!(
        "https://{host}.fireblocks.io/.well-known/jwks.json"
    ))?;
    let provider =
        Provider::with_key_source(NAME, scheme(not_empty("workspace id", workspace_id)?), keys)?;
    Ok(provider.environment(environment).identify(identify))
}

/// Fireblocks, with one of its public keys or its whole JWKS, and your workspace's id.
///
/// # Errors
///
/// If `key` holds no usable RSA public key, if `workspace_id` is empty, or if no crypto back end is
/// enabled.
pub fn pinned(
    key: impl Into<Key>,
    workspace_id: &str,
    environment: Environment,
) -> Result<Provider, ConfigError> {
    let provider = Provider::new(NAME, scheme(not_empty("workspace id", workspace_id)?), key)?;
    Ok(provider.environment(environment).identify(identify))
}

fn build(setup: &Setup, environment: Environment) -> Result<Provider, ConfigError> {
    let workspace_id = setup.need_option("workspace-id")?;
    #[cfg(feature = "fetch-keys")]
    if setup.pinned_key().is_none() {
        return provider(workspace_id, region(setup)?, environment);
    }
    pinned(setup.need_key()?, workspace_id, environment)
}

#[cfg(feature = "fetch-keys")]
fn region(setup: &Setup) -> Result<Region, ConfigError> {
    match setup.option_value("region").map(str::trim) {
        None | Some("us") => Ok(Region::Us),
        Some("eu") => Ok(Region::Eu),
        Some("eu2") => Ok(Region::Eu2),
        Some(_) => Err(ConfigError::new(
            crate::ConfigErrorKind::Scheme,
            "the option region must be `us`, `eu` or `eu2`",
        )),
    }
}

fn scheme(workspace_id: &str) -> Scheme {
    Scheme::detached_jws(
        Algorithm::RsaSha512,
        Locator::header("fireblocks-webhook-signature"),
    )
    .require("/workspaceId", [workspace_id])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/eventType"))
        .with_subject("resource", payload.text("/resourceId"))
        .with_time(payload.time("/createdAt"))
}

const EXAMPLE_WORKSPACE: &str = "00000000-0000-4000-8000-0000000000aa";

const SAMPLES: &[Sample] = &[Sample::new(
    "transaction.created",
    concat!(
        r#"{"id":"00000000-0000-4000-8000-000000000001","resourceId":"00000000-0000-4000-8000-000000000002","#,
        r#""workspaceId":"00000000-0000-4000-8000-0000000000aa","eventType":"transaction.created","#,
        r#""createdAt":1772442904120,"data":{"id":"00000000-0000-4000-8000-000000000002","assetId":"ETH","#,
        r#""amount":2,"status":"SUBMITTED","operation":"TRANSFER"}}"#
    ),
)];
