//! Solidgate: HMAC-SHA512 of the body between two copies of the public key, as base64 of the hex
//! text.
//!
//! The event's name and id are in headers that are not signed; the outcome is in the body, which
//! is. These events move money, so each is deduplicated by its signed content, and two with the
//! same bytes count as one.
//!
//! The sample's fields follow public integrations. Billing v2's webhooks are signed in another way,
//! and are not covered.

use std::time::Duration;

use super::shared::setup::not_empty;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "solidgate",
    || scheme("wh_pk_example"),
    |setup| provider(setup.need_key()?, setup.need_option("public-key")?),
    SAMPLES,
)
.with_required_options(&[("public-key", "wh_pk_example")]);

/// Solidgate, with the webhook's secret key (`wh_sk_…`) and its public key (`wh_pk_…`, the option
/// `public-key`). They are not the API's keys.
///
/// # Errors
///
/// If a key is empty, or `secret_key` is the `wh_pk_…` key, an API key or an asymmetric key.
pub fn provider(secret_key: impl Into<Key>, public_key: &str) -> Result<Provider, ConfigError> {
    Provider::new(
        PRESET.name(),
        scheme(not_empty("public key", public_key)?),
        secret_key,
    )?
    .identify(identify)
    .answer_within(Duration::from_secs(30))
    .keep_headers(["solidgate-event-type", "solidgate-event-id"])
}

fn scheme(public_key: &str) -> Scheme {
    let key_form = KeyForm::text()
        .prefix("wh_sk_")
        .refuse("wh_pk_", "this is the public key; give the `wh_sk_` key")
        .refuse(
            "api_sk_",
            "this API key also signs the shopper's payment form; give the `wh_sk_` key",
        );
    Scheme::new(
        Algorithm::HmacSha512,
        Encoding::Base64OfHex,
        Locator::header("signature"),
    )
    .key_form(key_form)
    .message([Part::text(public_key), Part::body(), Part::text(public_key)])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.header("solidgate-event-type"))
        .with_subject("order", payload.text("/order/order_id"))
        .with_reference(payload.text("/order/order_id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "card_gate.order.updated",
    r#"{"order":{"order_id":"order-77","status":"settle_ok"}}"#,
)
.with_headers(&[("solidgate-event-type", "card_gate.order.updated")])];
