//! QuickBooks Online: HMAC-SHA256 of the body, which is a batch of changes. Both its forms are
//! read: the list of CloudEvents, and the older `eventNotifications`.
//!
//! A batch is deduplicated by its hash. A change may come again in another batch, and only names
//! its entity, so fetch that.

use super::shared::batch;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "quickbooks",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// QuickBooks Online, with the app's verifier token.
///
/// # Errors
///
/// If `verifier_token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(verifier_token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), verifier_token)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("intuit-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let Some(companies) = payload.json()["eventNotifications"].as_array() else {
        return batch::identity(batch::each(payload, "", "/type"));
    };
    let entities = companies
        .iter()
        .filter_map(|company| company["dataChangeEvent"]["entities"].as_array())
        .flatten();
    let (kinds, actions) = entities
        .map(|entity| (entity["name"].as_str(), entity["operation"].as_str()))
        .unzip();
    batch::identity(batch::compound(kinds, actions))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "qbo.invoice.created.v1",
        concat!(
            r#"[{"specversion":"1.0","id":"00000000-0000-4000-8000-000000000001","type":"qbo.invoice.created.v1","#,
            r#""time":"2026-03-02T09:20:41Z","intuitentityid":"77","intuitaccountid":"1000000001"}]"#
        ),
    ),
    Sample::new(
        "Customer.Create",
        concat!(
            r#"{"eventNotifications":[{"realmId":"1000000001","dataChangeEvent":{"entities":[{"name":"Customer","#,
            r#""id":"77","operation":"Create","lastUpdated":"2026-03-02T01:20:41-0800"}]}}]}"#
        ),
    ),
];
