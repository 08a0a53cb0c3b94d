//! Revolut: HMAC-SHA256 of a timestamp in milliseconds and the body.
//!
//! There is no event id, so most events are deduplicated by the body's hash. The Merchant API's
//! bodies have no time either, so two attempts to pay for one order send the same bytes. The events
//! that can recur like that, and move no money, have no event key: a retry runs again, and so does
//! a replay within the five minutes of its signed time.
//!
//! Events that move money keep their key. So give each incremental authorisation a reference of its
//! own, and look a dispute up, since its second `DISPUTE_WON` or `DISPUTE_LOST` is a duplicate.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "revolut",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Revolut, with the webhook's signing secret (`wsk_…`).
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .retry_span(Duration::from_hours(1)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("revolut-signature")
            .split(b',')
            .prefix("v1="),
    )
    .key_form(KeyForm::text().prefix("wsk_"))
    .timestamp(
        Locator::header("revolut-request-timestamp"),
        TimeFormat::UnixMilliseconds,
        Duration::from_secs(300),
    )
    .message(Part::joined(
        ".",
        [Part::text("v1"), Part::timestamp(), Part::body()],
    ))
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.text("/event");
    let ids = [
        "/data/id",
        "/order_id",
        "/subscription_id",
        "/payout_id",
        "/dispute_id",
    ];
    let identity = Identity::new()
        .with_event(event.clone())
        .with_time(payload.time("/timestamp"))
        .with_subject("object", ids.iter().find_map(|at| payload.text(at)));
    let can_recur = match event.as_deref().unwrap_or_default() {
        "ORDER_PAYMENT_AUTHENTICATED"
        | "ORDER_PAYMENT_AUTHENTICATION_CHALLENGED"
        | "ORDER_PAYMENT_AUTHORISATION_STARTED"
        | "ORDER_PAYMENT_DECLINED"
        | "ORDER_PAYMENT_FAILED"
        | "SUBSCRIPTION_OVERDUE"
        | "DISPUTE_ACTION_REQUIRED"
        | "DISPUTE_UNDER_REVIEW" => true,
        "ORDER_INCREMENTAL_AUTHORISATION_DECLINED" | "ORDER_INCREMENTAL_AUTHORISATION_FAILED" => {
            payload
                .text("/incremental_authorisation_ext_reference")
                .is_none()
        }
        _ => false,
    };
    if can_recur && identity.time().is_none() {
        identity.recurring()
    } else {
        identity
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "TransactionStateChanged",
    concat!(
        r#"{"event":"TransactionStateChanged","timestamp":"2026-03-02T09:20:41.876Z","#,
        r#""data":{"id":"00000000-0000-4000-8000-000000000001","old_state":"pending","#,
        r#""new_state":"completed"}}"#
    ),
)];
