//! Craftgate: HMAC-SHA256 of `eventType`, `eventTimestamp`, `status` and `payloadId`, with nothing
//! between them.
//!
//! The form of the first three is checked, so no character can move from one to the next. The
//! notification has no amount: fetch the payment from Craftgate by `payloadId`.
//!
//! An event is deduplicated by the hash of those four fields. Its time is among them, since little
//! else tells two events about one object apart. So the time has no tolerance, and a retry with a
//! new time would be handled again.
//!
//! The header's name is confirmed only by public integrations.

use super::shared::notification::{Verdict, ensure, fits};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "craftgate",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Craftgate, with the merchant's webhook key.
///
/// # Errors
///
/// If `webhook_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(webhook_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), webhook_key)?
        .identify(identify)
        .validate(check))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("x-cg-signature-v1"),
    )
    .message(["/eventType", "/eventTimestamp", "/status", "/payloadId"].map(Part::field))
}

fn check(payload: &Payload) -> Verdict {
    let [name, time, status] =
        ["/eventType", "/eventTimestamp", "/status"].map(|at| payload.text(at).unwrap_or_default());
    let has_form = !name.contains(|c: char| c.is_ascii_digit())
        && fits(&time, "9999999999")
        && matches!(&*status, "SUCCESS" | "FAILURE");
    ensure(
        has_form,
        "eventType, eventTimestamp or status does not have its form",
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/eventType"))
        .with_subject("object", payload.text("/payloadId"))
        .with_time(payload.time("/eventTimestamp"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "API_AUTH",
    concat!(
        r#"{"eventType":"API_AUTH","eventTime":"2026-03-02T12:15:04.120","eventTimestamp":1772442904,"#,
        r#""status":"SUCCESS","payloadId":"77"}"#
    ),
)];
