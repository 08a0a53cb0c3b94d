//! Smile ID: HMAC-SHA256 of a timestamp and your partner id. They are in the body's `signature` and
//! `timestamp`, or with version 3 of the API in the headers `Response-Signature` and
//! `Response-Timestamp`.
//!
//! The result is not signed. An app on a user's phone holds the same kind of signature for its own
//! requests, and often the callback's URL too, so its user can send any result. That is why these
//! presets are called insecure: a callback is only a prompt to fetch the job's status. If the URL
//! is set only in Smile ID's portal or by your server, a [secret in it](Provider::url_secret) keeps
//! users out.
//!
//! Nothing signed tells one callback from another, so there is no event key, and every retry or
//! replay is handled. It is not known whether retries are signed with a new timestamp, or how long
//! they go on, so the tolerance is four days.
//!
//! The bodies' fields, and the samples, follow the results that Smile ID's API returns.

use std::time::Duration;

use super::shared::setup::not_empty;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`insecure`] as a value, for `testing::Sender` and for choosing a provider by name. It needs the
/// option `partner-id`.
pub const INSECURE: Preset = Preset::new(
    "smile-id-insecure",
    || in_body(SAMPLE_PARTNER_ID),
    |setup| insecure(setup.need_key()?, setup.need_option("partner-id")?),
    SAMPLES,
)
.with_required_options(&[("partner-id", SAMPLE_PARTNER_ID)]);

/// [`insecure_v3`] as a value. It needs the option `partner-id`.
pub const INSECURE_V3: Preset = Preset::new(
    "smile-id-v3-insecure",
    || in_headers(SAMPLE_PARTNER_ID),
    |setup| insecure_v3(setup.need_key()?, setup.need_option("partner-id")?),
    V3_SAMPLES,
)
.with_required_options(&[("partner-id", SAMPLE_PARTNER_ID)]);

const SAMPLE_PARTNER_ID: &str = "0001";

/// Smile ID before version 3, with your API key and your partner id, including any leading zeros.
/// The provider's name is `smile-id`.
///
/// # Errors
///
/// If the key cannot be used, or the partner id is empty.
pub fn insecure(api_key: impl Into<Key>, partner_id: &str) -> Result<Provider, ConfigError> {
    provider(in_body(not_empty("partner id", partner_id)?), api_key)
}

/// As [`insecure`], for version 3 of the API.
///
/// # Errors
///
/// If the key cannot be used, or the partner id is empty.
pub fn insecure_v3(api_key: impl Into<Key>, partner_id: &str) -> Result<Provider, ConfigError> {
    provider(in_headers(not_empty("partner id", partner_id)?), api_key)
}

fn provider(scheme: Scheme, api_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new("smile-id", scheme, api_key)?
        .identify(identify)
        .body_limit(2 << 20))
}

fn in_body(partner_id: &str) -> Scheme {
    scheme(
        partner_id,
        Locator::field("/signature"),
        Locator::field("/timestamp"),
    )
}

fn in_headers(partner_id: &str) -> Scheme {
    scheme(
        partner_id,
        Locator::header("response-signature"),
        Locator::header("response-timestamp"),
    )
}

fn scheme(partner_id: &str, signature: Locator, timestamp: Locator) -> Scheme {
    Scheme::new(Algorithm::HmacSha256, Encoding::Base64, signature)
        .timestamp(timestamp, TimeFormat::Rfc3339, Duration::from_hours(96))
        .message([
            Part::timestamp(),
            Part::text(partner_id),
            Part::text("sid_request"),
        ])
        .insecure_unsigned_body()
}

fn identify(payload: &Payload) -> Identity {
    let first = |fields: [&str; 2]| fields.into_iter().find_map(|at| payload.text(at));
    Identity::new()
        .with_event(payload.text("/status"))
        .with_subject("job", first(["/SmileJobID", "/job_id"]))
        .with_reference(first(["/PartnerParams/job_id", "/partner_params/job_id"]))
        .without_key()
}

const V3_SAMPLES: &[Sample] = &[Sample::new(
    "clear",
    r#"{"status":"clear","job_id":"job_0000000001","partner_params":{"job_id":"job-77","user_id":"user-1"}}"#,
)];

const SAMPLES: &[Sample] = &[Sample::new(
    "result",
    concat!(
        r#"{"SmileJobID":"0000000001","ResultCode":"0810","PartnerParams":{"job_id":"job-77","user_id":"user-1","#,
        r#""job_type":"1"}}"#
    ),
)];
