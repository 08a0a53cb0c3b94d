//! Verifies Transfaar's webhooks and reads them as typed [`Event`]s: transactions, bank accounts
//! and identity checks.
//!
//! Transfaar, which also trades as Sznd, signs the body with HMAC-SHA256. It retries after anything
//! but a 200.
//!
//! ```
//! use tower_webhook::providers::{Meaning, transfaar};
//! use tower_webhook::testing::Sender;
//!
//! // `Sender` signs with a throw-away key. An application calls `transfaar::provider(secret)` instead.
//! let sender = Sender::new(transfaar::PRESET)?;
//! let request = sender.event("transaction").sign("/webhook")?;
//! let delivery = sender.provider().verify(&request)?;
//!
//! let event: transfaar::Event = delivery.payload().parse()?;
//! let transfaar::Event::Transaction(deposit) = &event else { panic!("another event") };
//! assert_eq!(deposit.transaction_type, transfaar::TransactionType::Deposit);
//! assert_eq!(deposit.status.meaning(), Meaning::Settled);
//! assert_eq!(event.payment().unwrap().money().unwrap().to_string(), "200.00 CAD");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! There is no event id. A transaction in a final status (`COMPLETED`, `FAILED`, `CANCELLED`) is
//! one event however often and in whichever shape it is reported; any other status change is told
//! apart by its time.
//!
//! # Payments
//!
//! A deposit is a charge and a withdrawal is a payout. An exchange, a transfer or a fee reports
//! nothing, and Transfaar documents no refund or dispute. An expectation that names Transfaar's id
//! starts a watch. That `origin_reference` is your own reference is an integrator's word.

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub mod api;
mod event;
mod payment;
mod samples;

use http::StatusCode;

use self::payment::NAME;
use super::Preset;
use crate::delivery::{Finality, Identity, Payload};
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

/// Transfaar, with the secret of your API key. It publishes no addresses.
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
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-transfaar-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let (event, status) = (payload.text("/event_type"), payload.text("/status"));
    let identity = Identity::new()
        .with_event(event.clone())
        .with_time(payload.time("/timestamp"));
    let (kind, id, finality) = match event.as_deref().unwrap_or_default() {
        "virtual_bank_account" => ("wallet", payload.text("/wallet_id"), Finality::Unknown),
        "kyc_completed" => ("customer", payload.text("/customer_id"), Finality::Unknown),
        name if event::names_transaction(name) => (
            "transaction",
            payload.text("/transaction_id"),
            Status::finality(status.as_deref()),
        ),
        _ => return identity,
    };
    let identity = identity
        .with_subject(kind, id.clone())
        .with_reference(payload.text("/origin_reference"))
        .with_finality(finality);
    let reports_status = event
        .as_deref()
        .zip(status.as_deref())
        .is_none_or(|(event, status)| event::reports_status(event, status));
    let identity = identity.with_key([
        event,
        id.clone(),
        status.clone(),
        payload.text("/timestamp"),
    ]);
    if finality != Finality::Final || !reports_status {
        return identity;
    }
    let status = status.map(|status| status.to_ascii_uppercase());
    let identity = if status.as_deref() == Some("CANCELLED") {
        identity.correcting_key()
    } else {
        identity
    };
    identity.with_key([id, status.map(Into::into)])
}
