//! Flutterwave v3: the secret itself, in the `verif-hash` header. It retries after anything but
//! a 200.
//!
//! Nothing is signed, so an event's [coverage](crate::Delivery::coverage) is `Nothing`. The header
//! is as good as the key; it goes only to your server, and this crate neither logs nor stores it.
//! Flutterwave's addresses change, and it advises against an allowlist.
//!
//! `charge.completed` covers failures too, so check [`Status::meaning`]. Amounts are in major
//! units.
//!
//! Older accounts send a charge or a transfer with no envelope, and `event.type` in place of a
//! name. These are read as `charge.completed` and `transfer.completed`, and deduplicated by their
//! hash, or by their id and status. `subscription.cancelled` has no id or time, so it has no event
//! key and is handled on every delivery.
//!
//! # Payments
//!
//! Charges, transfers, refunds and `chargeback.*` report payments. Ask Flutterwave to turn on the
//! webhooks of the last two. With an `api::Client`, a webhook moves money only once the API has
//! agreed.
//!
//! - A transfer with the narration `WALLET FUNDING`, or the `debit_currency` `PSA`, is money that
//!   came in: a charge, whose id starts with `transfer:`. Never give a payout that narration.
//! - A refund that is only `completed` has not been paid out, and moves no money until a status
//!   such as `completed-mpgs` comes. One whose `meta` says that its disbursement failed needs
//!   attention.
//! - A chargeback that you declined stays open. Its fields are those of Flutterwave's API, as
//!   integrators report them of the webhook.
//! - A transfer has no time of change, so one that is reported both as successful and as failed
//!   needs attention, unless the API can be asked.

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub mod api;
mod event;
mod older_shapes;
mod payment;
mod samples;

use std::time::Duration;

use http::StatusCode;

use self::payment::{CHARGE, NAME, TRANSFER};
use super::Preset;
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Locator, Scheme};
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

/// Flutterwave v3, with the secret hash from its dashboard.
///
/// # Errors
///
/// If `secret_hash` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_hash: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_hash)?
        .identify(identify)
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(60))
        .retry_span(Duration::from_hours(2)))
}

fn scheme() -> Scheme {
    Scheme::insecure_token(Locator::header("verif-hash"))
}

fn identify(payload: &Payload) -> Identity {
    let Some(event) = payload.text("/event") else {
        return identify_without_envelope(payload);
    };
    let (kind, _) = event.split_once('.').unwrap_or(("object", ""));
    let status = payload
        .text("/data/status")
        .map(|status| status.to_ascii_lowercase().into());
    let charge = ["/data/TransactionId", "/data/transaction_id"]
        .iter()
        .find_map(|at| payload.text(at));
    let identity = match charge.filter(|_| matches!(kind, "refund" | "chargeback")) {
        Some(charge) => about_charge(&charge),
        None => Identity::new().with_subject(kind, payload.text("/data/id")),
    };
    let identity = identity.with_reference(payload.text(if kind == "transfer" {
        "/data/reference"
    } else {
        "/data/tx_ref"
    }));
    let identity = identity.with_event(Some(&*event)).with_key([
        Some(event.clone()),
        payload.text("/data/id"),
        status,
    ]);
    if event == "subscription.cancelled" && payload.text("/data/id").is_none() {
        identity.recurring()
    } else {
        identity
    }
}

fn identify_without_envelope(payload: &Payload) -> Identity {
    let named = |name, kind, object| {
        Identity::new()
            .with_event(Some(name))
            .with_subject(kind, payload.text(&format!("{object}/id")))
            .with_second_key(older_shapes::second_key(name, payload, object))
    };
    let has_type = payload.text("/event.type").is_some();
    if payload.text("/FlwRef").is_some() {
        let refund = match payload.text("/TransactionId") {
            Some(charge) => about_charge(&charge),
            None => Identity::new().with_subject("refund", payload.text("/id")),
        };
        refund.with_time(payload.time("/updatedAt"))
    } else if has_type && payload.text("/txRef").is_some() {
        named("charge.completed", CHARGE, "").with_reference(payload.text("/txRef"))
    } else if has_type && payload.text("/transfer/id").is_some() {
        named("transfer.completed", TRANSFER, "/transfer")
            .with_reference(payload.text("/transfer/reference"))
    } else {
        Identity::new()
            .with_event(payload.text("/event.type"))
            .with_subject("card", payload.text("/CardId"))
    }
}

/// A refund or a chargeback, which names its charge by Flutterwave's id.
fn about_charge(id: &str) -> Identity {
    Identity::new()
        .with_subject("charge", Some(id))
        .with_parent_id(Some(id))
}
