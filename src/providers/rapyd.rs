//! Rapyd: HMAC-SHA256 of the URL, a salt, a timestamp, both your keys and the body, as base64 of
//! the hex text.
//!
//! It is not known whether retries are signed with a new timestamp, or for how long they go on, so
//! the tolerance is four days.

use std::time::Duration;

use super::shared::setup::not_empty;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "rapyd",
    || scheme("rak_example"),
    |setup| {
        provider(
            setup.need_key()?,
            setup.need_option("access-key")?,
            setup.need_url()?,
        )
    },
    SAMPLES,
)
.with_required_options(&[("access-key", "rak_example")]);

/// Rapyd, with your secret key, your access key (the option `access-key`), and the webhook's whole
/// URL, exactly as Rapyd has it.
///
/// # Errors
///
/// If a key is empty, `secret_key` is an asymmetric key, or `public_url` is not an absolute `http`
/// or `https` URL without credentials.
pub fn provider(
    secret_key: impl Into<Key>,
    access_key: &str,
    public_url: &str,
) -> Result<Provider, ConfigError> {
    let scheme = scheme(not_empty("access key", access_key)?).public_url(public_url);
    Ok(Provider::new(PRESET.name(), scheme, secret_key)?.identify(identify))
}

fn scheme(access_key: &str) -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64OfHex,
        Locator::header("signature"),
    )
    .timestamp(
        Locator::header("timestamp"),
        TimeFormat::UnixSeconds,
        Duration::from_hours(96),
    )
    .message([
        Part::url(),
        Part::header("salt"),
        Part::timestamp(),
        Part::text(access_key),
        Part::secret(),
        Part::body(),
    ])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([payload.text("/type"), payload.text("/id")])
        .with_subject("object", payload.text("/data/id"))
        .with_time(payload.time("/extended_timestamp"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "PAYMENT_COMPLETED",
    concat!(
        r#"{"id":"wh_0001","type":"PAYMENT_COMPLETED","data":{"id":"payment_0001","amount":25,"#,
        r#""currency_code":"USD","status":"CLO","paid":true},"status":"NEW","created_at":1772443241,"#,
        r#""extended_timestamp":1772443241876}"#
    ),
)];
