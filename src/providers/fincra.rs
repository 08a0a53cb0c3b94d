//! Fincra: HMAC-SHA512 of the body. Amounts can be long floats, so read them with
//! [`exact_decimal`](super::exact_decimal).

use http::StatusCode;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("fincra", scheme, |setup| provider(setup.need_key()?), SAMPLES);

/// Fincra, with its webhook secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?.identify(identify).delivered_only_on(StatusCode::OK))
}

fn scheme() -> Scheme {
    Scheme::new(Algorithm::HmacSha512, Encoding::Hex, Locator::header("signature"))
}

fn identify(payload: &Payload) -> Identity {
    let (event, id) = (payload.text("/event"), payload.text("/data/reference").or_else(|| payload.text("/data/id")));
    Identity::new()
        .with_event(event.clone())
        .with_subject("transaction", id.clone())
        .with_key([event, id])
        .with_time(payload.time("/data/updatedAt"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payout.successful",
    concat!(
        r#"{"event":"payout.successful","data":{"id":40001,"amountCharged":7150,"amountReceived":7000,"#,
        r#""fee":150,"sourceCurrency":"NGN","destinationCurrency":"NGN","status":"successful","#,
        r#""updatedAt":"2026-03-02T09:20:41.876Z","reference":"0000000000000001","#,
        r#""customerReference":"payout-41"}}"#
    ),
)];
