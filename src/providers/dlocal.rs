//! dLocal's payins: HMAC-SHA256 of your login, a date and the body. It retries hourly for seven
//! days after any answer but 200. It is not known whether retries are signed with a new timestamp,
//! so the tolerance covers the retry period.
//!
//! The body is the payment, and its status serves as the event's name. There is no event id, so an
//! event is deduplicated by the body's hash: a payment that returns to an earlier state with the
//! same bytes is a duplicate.
//!
//! Your own requests to dLocal are signed in the same way. They lack dLocal's `id`, and are
//! refused. dLocal for Platforms uses another header, which this preset does not read.

use std::time::Duration;

use http::StatusCode;

use super::shared::notification::{Verdict, ensure};
use super::shared::setup::not_empty;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name. It needs the
/// option `login`.
pub const PRESET: Preset = Preset::new(
    "dlocal",
    || scheme(SAMPLE_LOGIN),
    |setup| provider(setup.need_key()?, setup.need_option("login")?),
    SAMPLES,
)
.with_required_options(&[("login", SAMPLE_LOGIN)]);

const SAMPLE_LOGIN: &str = "sample-login";

const RETRY_SPAN: Duration = Duration::from_hours(7 * 24 + 1);

/// dLocal, with your secret key and your `X-Login`.
///
/// # Errors
///
/// If the key cannot be used, or the login is empty.
pub fn provider(secret_key: impl Into<Key>, login: &str) -> Result<Provider, ConfigError> {
    let scheme = scheme(not_empty("login", login)?);
    Ok(Provider::new(PRESET.name(), scheme, secret_key)?
        .identify(identify)
        .validate(check)
        .delivered_only_on(StatusCode::OK)
        .retry_span(RETRY_SPAN))
}

fn scheme(login: &str) -> Scheme {
    let signature = Locator::header("authorization").prefix("V2-HMAC-SHA256, Signature: ");
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, signature)
        .timestamp(Locator::header("x-date"), TimeFormat::Rfc3339, RETRY_SPAN)
        .message([Part::text(login), Part::timestamp(), Part::body()])
}

fn check(payload: &Payload) -> Verdict {
    ensure(
        payload.text("/id").is_some(),
        "a notification has dLocal's id",
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/status"))
        .with_subject("payment", payload.text("/id"))
        .with_reference(payload.text("/order_id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "PAID",
    concat!(
        r#"{"id":"D-4-00000000-0000-4000-8000-000000000001","amount":25.00,"currency":"USD","country":"AR","#,
        r#""status":"PAID","status_code":"200","order_id":"ORDER77","#,
        r#""created_date":"2026-03-02T09:15:04.000+0000"}"#
    ),
)];
