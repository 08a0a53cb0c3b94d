//! OpenAI: [Standard Webhooks](super::standard_webhooks) with HMAC-SHA256. An event is deduplicated
//! by the `id` in its body.

use super::standard_webhooks::{Headers, whsec};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "openai",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// OpenAI, with the endpoint's signing secret (`whsec_…`).
///
/// # Errors
///
/// If `secret` is empty or is not a base64 secret, with or without the `whsec_` prefix.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    let key: Key = secret.into();
    Ok(Headers::STANDARD
        .hmac_provider(PRESET.name(), scheme(), key)?
        .identify(identify))
}

fn scheme() -> Scheme {
    Headers::STANDARD.hmac_scheme(whsec())
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([payload.text("/id")])
        .with_subject(
            "object",
            payload
                .text("/data/id")
                .or_else(|| payload.text("/data/call_id")),
        )
        .with_time(payload.time("/created_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "batch.completed",
    concat!(
        r#"{"id":"evt_0000000001","object":"event","created_at":1772442904,"type":"batch.completed","#,
        r#""data":{"id":"batch_0000000001"}}"#
    ),
)];
