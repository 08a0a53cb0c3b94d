//! Verifies Afriex's webhooks and reads them as typed [`Event`]s: transactions, customers and
//! payment methods.
//!
//! Afriex signs the body with a private key, and sends from one address in each environment.
//!
//! ```
//! use tower_webhook::providers::{Meaning, afriex};
//! use tower_webhook::testing::Sender;
//!
//! // `Sender` signs with a throw-away key. An application calls `afriex::production(public_key)` instead.
//! let sender = Sender::new(afriex::PRODUCTION)?;
//! let request = sender.event("TRANSACTION.UPDATED").sign("/webhook")?;
//! let delivery = sender.provider().verify(&request)?;
//!
//! let event: afriex::Event = delivery.payload().parse()?;
//! let afriex::Event::TransactionUpdated(payout) = &event else { panic!("another event") };
//! assert_eq!(payout.reference(), Some("payout-41"));
//! assert_eq!(payout.status.meaning(), Meaning::Settled);
//! assert_eq!(event.payment().unwrap().money().unwrap().to_string(), "7000.00 NGN");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Afriex documents RSA and issues EC keys, so both are accepted and the key that you give chooses
//! the algorithm. Its sandbox key is P-384, which the `aws-lc-rs` feature checks several times
//! faster.
//!
//! A body does not say which business it is for, and the key may be shared by all of Afriex's
//! customers: [payments](#payments) allow for that, and a handler of events must match each against
//! your own records. Deliveries can be concurrent and out of order.
//!
//! No webhook says that a checkout session was paid. The payment is a deposit: a `TRANSACTION`
//! event whose [`reference`](Transaction::reference) is the session's `merchant_reference`.
//!
//! Each body has an [`Envelope`] with the event's id and time. An `.UPDATED` event with no time in
//! its data (payment methods, some customers) is deduplicated by that id. In an older body with no
//! id it has no event key and is handled on every delivery, because a change from A to B and back
//! sends the same bytes twice.
//!
//! # Payments
//!
//! A deposit is a charge and a withdrawal is a payout. Since the key may be shared, a webhook moves
//! money only if you expect its transaction by [Afriex's
//! id](crate::payments::Expected::payout_with_id), or the API has confirmed it. Such an expectation
//! also starts a watch.
//!
//! `REFUNDED`, `DISPUTE_WON` and `DISPUTE_LOST` are taken to be of the whole amount, and the last
//! two to be from your side; Afriex does not say. `DISPUTE_RESOLVED` needs attention, as does any
//! dispute of a payout, and a currency that ISO 4217 lacks.

#[cfg(feature = "api")]
pub mod api;
mod event;
mod payment;
mod records;
mod samples;

use std::time::Duration;

use self::payment::NAME;
use super::Preset;
use crate::delivery::{Environment, Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyKind, Locator, Scheme};
use crate::{ConfigError, Provider};

pub use event::{Envelope, Event};
pub use records::*;

/// [`production`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRODUCTION: Preset = Preset::new(
    NAME,
    scheme,
    |setup| production(setup.need_key()?),
    samples::ALL,
)
.with_usual_key(KeyKind::P384)
.with_payments(|_| Ok(payment::mapping()), samples::STORIES);

/// [`sandbox`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const SANDBOX: Preset = Preset::new(
    "afriex-sandbox",
    scheme,
    |setup| sandbox(setup.need_key()?),
    samples::ALL,
)
.with_usual_key(KeyKind::P384)
.with_payments(|_| Ok(payment::mapping()), samples::STORIES);

const PRODUCTION_ADDRESS: &str = "34.197.33.100";
const SANDBOX_ADDRESS: &str = "34.234.189.210";

/// Afriex in production, with its public key from the dashboard. Only 34.197.33.100 is allowed.
///
/// # Errors
///
/// If `public_key` is not a usable RSA or EC public key, or if no crypto back end is enabled.
pub fn production(public_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    provider(public_key)?
        .allow([PRODUCTION_ADDRESS])?
        .other_environment(Environment::Sandbox, [SANDBOX_ADDRESS])
}

/// Afriex's sandbox, with its public key from the dashboard. Only 34.234.189.210 is allowed.
///
/// # Errors
///
/// If `public_key` is not a usable RSA or EC public key, or if no crypto back end is enabled.
pub fn sandbox(public_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    let provider = provider(public_key)?.environment(Environment::Sandbox);
    provider
        .allow([SANDBOX_ADDRESS])?
        .other_environment(Environment::Production, [PRODUCTION_ADDRESS])
}

fn provider(public_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new("afriex", scheme(), public_key)?
        .identify(identify)
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(33)))
}

fn scheme() -> Scheme {
    let header = Locator::header("x-webhook-signature");
    Scheme::new(Algorithm::RsaSha256, Encoding::Base64, header.clone()).or(
        Algorithm::EcdsaSha256,
        Encoding::Base64,
        header,
    )
}

fn identify(payload: &Payload) -> Identity {
    let data = |field: &str| payload.text(&format!("/data/{field}"));
    let (event, updated_at) = (payload.text("/event"), data("updatedAt"));
    let time = |fields: &[&str]| {
        fields
            .iter()
            .chain(&["/createdAt"])
            .find_map(|at| payload.time(at))
    };
    let identity = Identity::new()
        .with_event(event.clone())
        .with_time(time(&["/data/updatedAt"]));
    let (resource, change) = event
        .as_deref()
        .and_then(|name| name.split_once('.'))
        .unwrap_or_default();
    let identity = match resource {
        "TRANSACTION" => {
            return identity
                .with_subject("transaction", data("transactionId"))
                .with_reference(data("merchantReference").or_else(|| data("meta/reference")))
                .with_finality(Status::finality(data("status").as_deref()))
                .with_key([
                    event.clone(),
                    data("transactionId"),
                    data("status"),
                    updated_at,
                ]);
        }
        "CUSTOMER" => identity
            .with_subject("customer", data("customerId"))
            .with_key([event.clone(), data("customerId"), updated_at.clone()]),
        "PAYMENT_METHOD" => identity.with_subject("payment_method", data("paymentMethodId")),
        "CHECKOUT_SESSION" => identity
            .with_subject("checkout_session", data("sessionId"))
            .with_reference(data("merchantReference"))
            .with_time(time(&["/data/paidAt", "/data/createdAt"])),
        "POOL_DEPOSIT_REQUEST" => identity
            .with_subject("pool_deposit_request", data("transactionId"))
            .with_reference(data("reference")),
        _ => identity,
    };
    if change != "UPDATED" || updated_at.is_some() {
        return identity;
    }
    match payload.text("/id") {
        Some(id) => identity
            .without_key()
            .correcting_key()
            .with_key([event.clone(), Some(id)]),
        None => identity.without_key(),
    }
}
