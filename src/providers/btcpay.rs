//! BTCPay Server: HMAC-SHA256 of the body.
//!
//! A redelivery has another body and another `deliveryId`, so an event is deduplicated by the id of
//! its first delivery. One that you ask for by hand is therefore a duplicate too, if the event was
//! handled.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "btcpay",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// BTCPay Server, with the webhook's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .retry_span(Duration::from_hours(2)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("btcpay-sig").prefix("sha256="),
    )
}

fn identify(payload: &Payload) -> Identity {
    // Old servers misspell the first of these field names.
    let ids = ["/originalDeliveryId", "/orignalDeliveryId", "/deliveryId"];
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([ids.iter().find_map(|at| payload.text(at))])
        .with_subject("invoice", payload.text("/invoiceId"))
        .with_time(payload.time("/timestamp"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "InvoiceSettled",
    concat!(
        r#"{"deliveryId":"delivery0001","webhookId":"webhook0001","originalDeliveryId":"delivery0001","#,
        r#""isRedelivery":false,"type":"InvoiceSettled","timestamp":1772443241,"storeId":"store0001","#,
        r#""invoiceId":"invoice0001"}"#
    ),
)];
