//! PayMongo: HMAC-SHA256 of a timestamp and the body. It asks for an answer in JSON, within 30 s.
//!
//! The signature is the header's `li` item in live mode and its `te` item in test mode. Either is
//! accepted, as in PayMongo's SDK: an endpoint belongs to one mode and has a secret of its own.
//!
//! An event is deduplicated by its id. It is not known whether retries are signed with a new
//! timestamp, so the tolerance of three hours covers the retry period.
//!
//! An event whose `livemode` is false is a test event.

use std::time::Duration;

use serde_json::json;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "paymongo",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""type""#, r#""livemode":false,"type""#)]);

const RETRY_SPAN: Duration = Duration::from_hours(3);

/// PayMongo, with the webhook's secret key, which is not your API key.
///
/// # Errors
///
/// If `secret_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_key)?
        .identify(identify)
        .test_when(|payload| payload.has_text("/data/attributes/livemode", "false"))
        .acknowledge_with(Reply::json(&json!({})))
        .answer_within(Duration::from_secs(30))
        .retry_span(RETRY_SPAN))
}

fn scheme() -> Scheme {
    let items = Locator::header("paymongo-signature").split(b',');
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        items.clone().skip(1).any_name("li="),
    )
    .timestamp(items.prefix("t="), TimeFormat::UnixSeconds, RETRY_SPAN)
    .message([Part::timestamp(), Part::text("."), Part::body()])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/data/attributes/type"))
        .with_key([payload.text("/data/id")])
        .with_subject("resource", payload.text("/data/attributes/data/id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment.paid",
    r#"{"data":{"id":"evt_sample01","attributes":{"type":"payment.paid","data":{"id":"pay_sample01"}}}}"#,
)];
