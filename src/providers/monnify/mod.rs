//! Verifies Monnify's webhooks and reads them as typed [`Event`]s: payments, disbursements and
//! refunds.
//!
//! Monnify signs the body with HMAC-SHA512.
//!
//! ```
//! use tower_webhook::providers::{Meaning, monnify};
//! use tower_webhook::testing::Sender;
//!
//! // `Sender` signs with a throw-away key. An application calls `monnify::provider(secret)` instead.
//! let sender = Sender::new(monnify::PRESET)?;
//! let request = sender.event("SUCCESSFUL_TRANSACTION").sign("/webhook")?;
//! let delivery = sender.provider().verify(&request)?;
//!
//! let event: monnify::Event = delivery.payload().parse()?;
//! let monnify::Event::SuccessfulTransaction(charge) = &event else { panic!("another event") };
//! assert_eq!(charge.payment_reference, "order-77");
//! assert_eq!(charge.payment_status.meaning(), Meaning::Settled);
//! assert_eq!(event.payment().unwrap().money().unwrap().to_string(), "2500.50 NGN");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Monnify's documentation describes a plain hash; its published sample matches only HMAC. Amounts
//! are in major units. Its times have no zone and several formats, so they stay text.
//!
//! A `PARTIALLY_PAID` transaction is deduplicated by its hash, so that a further partial payment
//! and the final `PAID` are separate events. It is not known whether `amount_paid` then counts the
//! earlier parts. `MANDATE_UPDATE` has no id or time, so it has no event key and is handled on
//! every delivery.
//!
//! Monnify's sandbox signs nothing: see [`insecure_sandbox`].
//!
//! # Payments
//!
//! `SUCCESSFUL_TRANSACTION`, `*_DISBURSEMENT` and `*_REFUND` report payments. A rejected payment, a
//! settlement and wallet activity do not. A refund takes its charge's currency.
//!
//! `amountPaid` is read as all that the transaction has been paid so far. That is a guess; if it is
//! only the latest part, the order shows as short. Times are not read, so a success and a failure
//! of one refund or payout need attention, unless an `api::Client` can ask.

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub mod api;
mod event;
mod payment;
mod samples;
mod states;

use std::time::Duration;

use http::StatusCode;

use self::payment::NAME;
use super::Preset;
use crate::delivery::{Environment, Identity, Payload};
use crate::signature::{Algorithm, Encoding, HintKind, Key, Locator, Scheme};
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

/// Monnify's published address, for [`Provider::allow`]. It can change, so the preset does not
/// enforce it.
pub const ADDRESSES: &[&str] = &["35.242.133.146"];

/// Monnify, with your client secret.
///
/// # Errors
///
/// If `client_secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(client_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(answering_monnify(Provider::new(
        PRESET.name(),
        scheme(),
        client_secret,
    )?))
}

/// Monnify's sandbox, which signs nothing, so that anyone at its address can send any event.
///
/// The events are marked as the sandbox's. Monnify publishes one address and does not say whether
/// the sandbox uses it; name others with [`Provider::allow`].
///
/// # Errors
///
/// It does not fail at present. It returns a `Result` as every preset does.
pub fn insecure_sandbox() -> Result<Provider, ConfigError> {
    Ok(
        answering_monnify(Provider::insecure_unsigned(PRESET.name(), ADDRESSES)?)
            .environment(Environment::Sandbox),
    )
}

fn answering_monnify(provider: Provider) -> Provider {
    provider
        .identify(identify)
        .delivered_only_on(StatusCode::OK)
        .retry_span(Duration::from_hours(1))
}

fn scheme() -> Scheme {
    Scheme::new(Algorithm::HmacSha512, Encoding::Hex, Locator::header("monnify-signature")).known_mistake(
        None,
        HintKind::Environment,
        "Monnify's sandbox signs nothing: if this is a test event, give the sandbox a route of its own, with \
         `monnify::insecure_sandbox()`.",
    )
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.text("/eventType");
    let reference = payload.text("/eventData/transactionReference");
    let identity = Identity::new()
        .with_event(event.clone())
        .with_reference(payload.text("/eventData/paymentReference"));
    match event.as_deref().and_then(|name| name.rsplit_once('_')) {
        Some((_, "REFUND")) => identity
            .with_subject("transaction", reference.clone())
            .with_parent_id(reference)
            .with_key([event, payload.text("/eventData/refundReference")]),
        Some((_, "DISBURSEMENT")) => identity
            .with_subject("disbursement", reference.clone())
            .with_reference(payload.text("/eventData/reference"))
            .with_key([event, reference]),
        Some((_, "TRANSACTION")) => {
            let identity = identity
                .with_subject("transaction", reference.clone())
                .with_key([event, reference]);
            match payload
                .text("/eventData/paymentStatus")
                .map(|status| PaymentStatus::from(&*status))
            {
                Some(PaymentStatus::PartiallyPaid) => identity.correcting_key(),
                _ => identity.sharing_former_key(),
            }
        }
        Some(("MANDATE", "UPDATE")) => identity
            .with_subject("mandate", payload.text("/eventData/mandateCode"))
            .recurring(),
        // One transaction can be refused more than once.
        _ => identity.with_subject("transaction", reference),
    }
}
