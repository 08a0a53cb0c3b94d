//! Revolut: HMAC-SHA256 of a timestamp in milliseconds and the body. There is no event id, so the key is the body's
//! hash.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("revolut", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Revolut, with the webhook's signing secret (`wsk_…`).
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?.identify(identify).retry_span(Duration::from_hours(1)))
}

fn scheme() -> Scheme {
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, Locator::header("revolut-signature").split(b',').prefix("v1="))
        .key_form(KeyForm::text().prefix("wsk_"))
        .timestamp(Locator::header("revolut-request-timestamp"), TimeFormat::UnixMilliseconds, Duration::from_secs(300))
        .message(Part::joined(".", [Part::text("v1"), Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/event"))
        .with_time(payload.time("/timestamp"))
        .with_subject("object", payload.text("/data/id").or_else(|| payload.text("/order_id")))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "TransactionStateChanged",
    concat!(
        r#"{"event":"TransactionStateChanged","timestamp":"2026-03-02T09:20:41.876Z","#,
        r#""data":{"id":"00000000-0000-4000-8000-000000000001","old_state":"pending","#,
        r#""new_state":"completed"}}"#
    ),
)];
