//! PhonePe: the hex SHA-256 of credentials that you choose, in the `Authorization` header.
//!
//! Nothing is signed, so an event's [coverage](crate::Delivery::coverage) is `Nothing`. The header
//! is as good as the key; it goes only to your server, and this crate neither logs nor stores it.
//!
//! The event's name is `event`, or in older bodies `type`, and the outcome is `/payload/state`.
//! There is no event id, so the event key is the body's hash. The older callbacks with an
//! `X-VERIFY` header are not covered.

use std::time::Duration;

use sha2::{Digest, Sha256};

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, KeyForm, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "phonepe",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// PhonePe, with the webhook's credentials as `user:password`.
///
/// # Errors
///
/// If `credentials` is not of the form `user:password`, or either part is empty.
pub fn provider(credentials: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), credentials)?
        .identify(identify)
        .answer_within(Duration::from_secs(3)))
}

fn scheme() -> Scheme {
    Scheme::insecure_token(Locator::header("authorization")).key_form(
        KeyForm::credentials()
            .derived(|credentials| const_hex::encode(Sha256::digest(credentials)).into()),
    )
}

fn identify(payload: &Payload) -> Identity {
    let first = |fields: &[&str]| fields.iter().find_map(|at| payload.text(at));
    let (kind, id) = match payload.text("/payload/refundId") {
        None => ("order", payload.text("/payload/orderId")),
        id => ("refund", id),
    };
    Identity::new()
        .with_event(first(&["/event", "/type"]))
        .with_subject(kind, id)
        .with_reference(first(&[
            "/payload/originalMerchantOrderId",
            "/payload/merchantOrderId",
        ]))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "checkout.order.completed",
        concat!(
            r#"{"event":"checkout.order.completed","payload":{"orderId":"OMO0000000001","merchantId":"EXAMPLE","#,
            r#""merchantOrderId":"order-77","state":"COMPLETED","amount":250000}}"#
        ),
    ),
    Sample::new(
        "pg.refund.completed",
        concat!(
            r#"{"event":"pg.refund.completed","payload":{"refundId":"OMR0000000001","merchantId":"EXAMPLE","#,
            r#""merchantRefundId":"refund-5","originalMerchantOrderId":"order-77","state":"COMPLETED","amount":40000}}"#
        ),
    ),
];
