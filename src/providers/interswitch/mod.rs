//! Verifies the payment webhooks of Interswitch (Quickteller Business) and reads them as typed
//! [`Event`]s.
//!
//! Interswitch signs the body with HMAC-SHA512. It expects exactly 200, with no body.
//!
//! ```
//! use tower_webhook::providers::{Meaning, interswitch};
//! use tower_webhook::testing::Sender;
//!
//! // `Sender` signs with a throw-away key. An application calls `interswitch::provider(secret)` instead.
//! let sender = Sender::new(interswitch::PRESET)?;
//! let request = sender.event("TRANSACTION.COMPLETED").sign("/webhook")?;
//! let delivery = sender.provider().verify(&request)?;
//!
//! let event: interswitch::Event = delivery.payload().parse()?;
//! assert_eq!(event.meaning(), Meaning::Settled);
//! assert!(event.is_final());
//! assert_eq!(event.payment().unwrap().money().unwrap().to_string(), "2500.00 NGN");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `TRANSACTION.COMPLETED` means finished, paid or not. [`Event::meaning`] says which. That event
//! is the transaction's last webhook, so a decline in it is final. A time-out or a code with no
//! known status is never reported as a failure, and is not final.
//!
//! Both the official envelope (`event`, `uuid`) and the one in integration guides (`eventType`,
//! `eventId`) are read.
//!
//! # Payments
//!
//! A transaction is a charge, and all the attempts under its reference are one payment. So is a
//! payment of a link, an invoice or a subscription, whose bodies Interswitch does not publish: they
//! are read as a transaction's. It has no webhook for a refund or a dispute. An expectation that
//! names your reference starts a watch.
//!
//! A requery names no currency, so its amount takes that of a webhook or of the expectation. Only
//! currencies with two decimals are read. An approval in part (code `10`) needs attention, unless a
//! requery shows the smaller amount.

#[cfg(feature = "api")]
pub mod api;
mod event;
mod payment;
mod response_code;
mod samples;

use http::StatusCode;

use self::payment::NAME;
use super::Preset;
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

pub use event::*;
pub use response_code::ResponseCode;

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    NAME,
    scheme,
    |setup| provider(setup.need_key()?),
    samples::ALL,
)
.with_payments(|_| Ok(payment::mapping()), samples::STORIES);

/// Interswitch, with its webhook secret. It publishes no addresses. For its test system, set the
/// [`environment`](Provider::environment) to the sandbox.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .delivered_only_on(StatusCode::OK))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha512,
        Encoding::Hex,
        Locator::header("x-interswitch-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let (official, guide) = (payload.text("/event"), payload.text("/eventType"));
    let name = official.as_deref().or(guide.as_deref()).unwrap_or_default();
    let code = payload.text("/data/responseCode");
    let time = payload.time("/timestamp");
    let reference = ["/uuid", "/data/merchantReference", "/data/transactionRef"]
        .iter()
        .find_map(|at| payload.text(at));
    let (resource, _) = name.split_once('.').unwrap_or(("transaction", ""));
    let is_requery = payload.text(&format!("/{}", event::REQUERY_MARK)).is_some();
    let source = event::Source::new(is_requery, payload.time("/data/transactionDate"), time);
    let identity = Identity::new()
        .with_event(Some(name))
        .with_subject(&resource.to_ascii_lowercase(), reference)
        .with_reference(
            ["/data/merchantReference", "/data/transactionRef", "/uuid"]
                .iter()
                .find_map(|at| payload.text(at)),
        )
        .with_time(time)
        .with_finality(event::finality(name, code.as_deref(), source));
    match official.as_deref() {
        // `uuid` is the transaction's, and the same on each of its events and attempts.
        Some("TRANSACTION.COMPLETED") => identity.with_key([
            official.clone(),
            payload.text("/uuid"),
            code,
            payload.text("/data/paymentReference"),
        ]),
        Some(_) => identity,
        None => identity.with_key([guide.clone(), payload.text("/eventId")]),
    }
}
