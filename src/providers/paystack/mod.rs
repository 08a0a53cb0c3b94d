//! Verifies Paystack's webhooks and reads them as typed [`Event`]s: charges, transfers and refunds.
//!
//! Paystack signs the body with HMAC-SHA512, and sends from three addresses that are the same in
//! test and live mode.
//!
//! ```
//! use tower_webhook::providers::{Meaning, paystack};
//! use tower_webhook::testing::Sender;
//!
//! // `Sender` signs with a throw-away key. An application calls `paystack::provider(secret)` instead.
//! let sender = Sender::new(paystack::PRESET)?;
//! let request = sender.event("charge.success").sign("/webhook")?;
//! let delivery = sender.provider().verify(&request)?;
//!
//! let event: paystack::Event = delivery.payload().parse()?;
//! let paystack::Event::ChargeSuccess(charge) = &event else { panic!("another event") };
//! assert_eq!(charge.reference, "order-77");
//! assert_eq!(charge.status.meaning(), Meaning::Settled);
//! assert_eq!(event.payment().unwrap().money().unwrap().to_string(), "2500.00 NGN");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Amounts are integers in hundredths, even in `XOF`; [`Event::payment`] gives them in major units.
//!
//! There is no event id: charges and transfers are deduplicated by their event name and `data.id`,
//! and most others by the body's hash. So a second refund of the same amount on one charge is a
//! duplicate while neither has a reference. Handlers of events get one. For consumers of payments,
//! the inbox then asks the API client for the charge's refunds; with no client, the payment needs
//! attention.
//!
//! A dispute's reminder and a failed check of a customer can come again with the same bytes. They
//! have no event key, and are handled on every delivery. The subject of a refund or a dispute is
//! its charge.
//!
//! An event is a test event if an `sk_test_…` key signed it, or if its `domain` is `test`.
//!
//! # Payments
//!
//! `charge.success`, `transfer.*`, `refund.*` and `charge.dispute.*` report payments. An
//! expectation that names your reference starts a watch. A charge's amount includes any fee that
//! the payer bears.
//!
//! - A dispute that was accepted, by you or for want of an answer, is lost. Paystack pays it by a
//!   refund, so one refund of the same amount is taken to be that one. That such a refund has
//!   webhooks is a guess; it counts once either way.
//! - A dispute that you declined counts as won, until the bank reopens it.
//! - Refunds with no id are told apart by their amounts. `refund.needs-attention` needs attention
//!   until the refund ends.
//! - A charge that a poll or a backfill finds reversed needs attention until the API client has
//!   read its refunds and disputes, since the charge does not say how much went back.

#[cfg(feature = "api")]
pub mod api;
mod event;
mod payment;
mod samples;

use std::time::Duration;

use http::StatusCode;

use self::payment::{CHARGE, NAME, TRANSFER, is_test};
use super::Preset;
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

pub use event::*;

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    NAME,
    scheme,
    |setup| provider(setup.need_key()?),
    samples::ALL,
)
.with_test_marks(&[
    (r#""domain":"live","#, ""),
    (r#""data":{"#, r#""data":{"domain":"test","#),
])
.with_payments(|_| Ok(payment::mapping()), samples::STORIES);

/// Paystack, with your API secret key. Only its published addresses are allowed.
///
/// # Errors
///
/// If `secret_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_key)?
        .identify(identify)
        .test_when(is_test)
        .allow(["52.31.139.75", "52.49.173.169", "52.214.14.220"])?
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(30))
        .retry_span(Duration::from_hours(73)))
}

const RECURRING: [&str; 3] = [
    "charge.dispute.remind",
    "customeridentification.failed",
    "dedicatedaccount.assign.failed",
];

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha512,
        Encoding::Hex,
        Locator::header("x-paystack-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.text("/event");
    let name = event.as_deref().unwrap_or_default();
    let identity = Identity::new().with_event(Some(name));
    let identity = if RECURRING.contains(&name) {
        identity.recurring()
    } else {
        identity
    };
    let updated_at = || {
        payload
            .time("/data/updated_at")
            .or_else(|| payload.time("/data/updatedAt"))
    };
    let about_charge = |identity: Identity| {
        let charge = payload
            .text("/data/transaction_reference")
            .or_else(|| payload.text("/data/transaction/reference"));
        identity
            .with_subject(CHARGE, charge.clone())
            .with_reference(charge)
    };
    match name.split_once('.') {
        Some(("charge", "success")) => identify_charge(payload),
        Some(("transfer", _)) => identify_payment(TRANSFER, payload).with_time(updated_at()),
        Some(("refund", _))
            if ["/data/id", "/data/refund_reference"]
                .iter()
                .all(|at| payload.text(at).is_none()) =>
        {
            about_charge(identity).ambiguous()
        }
        Some(("refund", _)) => about_charge(identity),
        Some(("charge", action)) if action.starts_with("dispute.") => {
            about_charge(identity).with_time(updated_at())
        }
        _ => identity,
    }
}

fn identify_charge(payload: &Payload) -> Identity {
    let paid_at = payload
        .time("/data/paid_at")
        .or_else(|| payload.time("/data/paidAt"));
    identify_payment(CHARGE, payload).with_time(paid_at)
}

fn identify_payment(kind: &str, payload: &Payload) -> Identity {
    let (event, reference) = (payload.text("/event"), payload.text("/data/reference"));
    Identity::new()
        .with_event(event.clone())
        .with_key([event, payload.text("/data/id")])
        .with_subject(kind, reference.clone())
        .with_reference(reference)
        .with_finality(Status::finality(payload.text("/data/status").as_deref()))
}
