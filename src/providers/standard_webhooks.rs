//! Standard Webhooks: HMAC-SHA256 or Ed25519 over the message's id, a timestamp and the body.
//!
//! A `whsec_` secret chooses HMAC and a `whpk_` public key Ed25519. **Keep the `whpk_` prefix**: a key without any is
//! read as a secret, as the reference libraries do, and anyone who knows a public key could then sign with it.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::Identity;
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("standard-webhooks", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// A sender of Standard Webhooks, with its `whsec_` secret or `whpk_` public key. For several senders, give each its
/// own [`account`](Provider::account).
pub fn provider(key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(provider_with(PRESET.name(), "webhook", key)?.retry_span(Duration::from_hours(76)))
}

/// `prefix` starts the names of the three headers.
pub(super) fn provider_with(name: &str, prefix: &str, key: impl Into<Key>) -> Result<Provider, ConfigError> {
    let id = format!("{prefix}-id");
    Ok(Provider::new(name, scheme_with(prefix), key)?.keep_headers([&id])?.identify(move |payload| {
        Identity::new()
            .with_event(payload.text("/type"))
            .with_key([payload.header(&id)])
            .with_time(payload.time("/timestamp"))
    }))
}

fn scheme() -> Scheme {
    scheme_with("webhook")
}

pub(super) fn scheme_with(prefix: &str) -> Scheme {
    let signatures = |version| Locator::header(&format!("{prefix}-signature")).split(b' ').prefix(version);
    let private = "this is a private signing key; give the `whpk_` public key";
    Scheme::new(Algorithm::HmacSha256, Encoding::Base64, signatures("v1,"))
        .key_form(KeyForm::base64().prefix("whsec_"))
        .or(Algorithm::Ed25519, Encoding::Base64, signatures("v1a,"))
        .key_form(KeyForm::base64().prefix("whpk_").refuse("whsk_", private))
        .timestamp(Locator::header(&format!("{prefix}-timestamp")), TimeFormat::UnixSeconds, Duration::from_secs(300))
        .message(Part::joined(".", [Part::header(&format!("{prefix}-id")), Part::timestamp(), Part::body()]))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "invoice.paid",
    r#"{"type":"invoice.paid","timestamp":"2026-03-02T09:20:41.876Z","data":{"id":"inv_77"}}"#,
)];
