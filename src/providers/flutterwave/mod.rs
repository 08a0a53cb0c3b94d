//! Verifies Flutterwave's v4 webhooks and reads them as typed [`Event`]s: charges, transfers and
//! refunds.
//!
//! Flutterwave signs the body with HMAC-SHA256, in base64. It retries after anything but a 200.
//!
//! ```
//! use tower_webhook::providers::{Meaning, flutterwave};
//! use tower_webhook::testing::Sender;
//!
//! // `Sender` signs with a throw-away key. An application calls `flutterwave::provider(secret)` instead.
//! let sender = Sender::new(flutterwave::PRESET)?;
//! let request = sender.event("charge.completed").sign("/webhook")?;
//! let delivery = sender.provider().verify(&request)?;
//!
//! let event: flutterwave::Event = delivery.payload().parse()?;
//! let flutterwave::Event::ChargeCompleted(charge) = &event else { panic!("another event") };
//! assert_eq!(charge.reference.as_deref(), Some("order-77"));
//! assert_eq!(charge.status.meaning(), Meaning::Settled);
//! assert_eq!(event.payment().unwrap().money().unwrap().to_string(), "2500.00 NGN");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Flutterwave's own page contradicts itself on the scheme; this preset follows its helper function
//! and a third party's guide. An account that sends `verif-hash` needs
//! [`flutterwave_v3`](super::flutterwave_v3).
//!
//! `charge.completed` covers failures too, so check [`Status::meaning`]. Amounts are in major
//! units.
//!
//! # Payments
//!
//! `charge.completed`, `refund.completed`, `transfer.disburse` and `transfer.reversal` report
//! payments. No webhook is documented for a chargeback. A refund takes its charge's currency. A
//! transfer between two currencies needs attention, since it does not say which of them its amount
//! is in. That `timestamp` is the time of the change is a guess.

mod event;
mod payment;
mod samples;

use http::StatusCode;

use self::payment::NAME;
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
.with_payments(|_| Ok(payment::mapping()), samples::STORIES);

/// Flutterwave v4, with the secret hash from its dashboard.
///
/// # Errors
///
/// If `secret_hash` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_hash: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_hash)?
        .identify(identify)
        .delivered_only_on(StatusCode::OK))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("flutterwave-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.text("/type");
    let (kind, _) = event
        .as_deref()
        .and_then(|name| name.split_once('.'))
        .unwrap_or(("object", ""));
    // A refund's own `reference` would not be that of its charge.
    let reference = payload
        .text("/data/reference")
        .filter(|_| matches!(kind, "charge" | "transfer"));
    Identity::new()
        .with_subject(kind, payload.text("/data/id"))
        .with_reference(reference)
        .with_parent_id(payload.text("/data/charge_id"))
        .with_event(event.clone())
        .with_key([payload.text("/webhook_id").or_else(|| payload.text("/id"))])
        .with_time(payload.time("/timestamp"))
}
