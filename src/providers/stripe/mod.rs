//! Stripe: HMAC-SHA256 of a timestamp and the body. Parse events into your own type or an SDK's, or
//! into [`Event`] for its payments.
//!
//! An event's subject is its object. The subject of a refund or a dispute is its charge, and the
//! subject of a thin event is its `related_object`.
//!
//! An event whose `livemode` is false is a test event. Stripe sends those to a live Connect
//! endpoint too.
//!
//! Stripe has no field for your own reference. It is read from a checkout session's
//! `client_reference_id`, or else from `order_id` or `reference` in the `metadata` of the object or
//! of an invoice's subscription. The `reference` of a refund or a dispute is its own, and is not
//! read: find its charge by the parent. An object's parent is its payment intent, or else its
//! charge.
//!
//! # Changing the API version
//!
//! Stripe's upgrade guide has two endpoints receive each event, one in each version, with the same
//! id. The second to arrive is a duplicate, whichever version it is in. The inbox keeps it as a
//! look-alike: a duplicate whose body differs. Either let one handler read both versions, or give
//! the new endpoint's provider an [`account`](Provider::account) of its own and act on only one of
//! the two at a time.
//!
//! # Payments
//!
//! Subscribe to `payment_intent.*`, `charge.*`, `refund.*`, `payout.*` and `checkout.session.*`,
//! and for subscriptions to `invoice.paid` and `invoice_payment.paid`. A thin event about one of
//! these payments moves nothing: it makes the inbox ask the API client, and with no client the
//! payment needs attention.
//!
//! - A payment intent, its charges and its checkout session are one payment. An invoice only joins
//!   its order to the intents that pay it, so one that is marked as paid outside Stripe moves no
//!   money. Every renewal has its subscription's reference.
//! - Before API version 2025-03-31, Stripe reports what was authorised and not captured as a
//!   refund. That is not counted. It is recognised by the event's version and the charge's amounts,
//!   so give your requests and your endpoint the same version.
//! - An inquiry puts no money at stake. A `prevented` dispute counts as lost if it took money from
//!   your balance.
//! - A connected account's payment has its
//!   [`connected_account`](crate::payments::PaymentState::connected_account). That account can
//!   choose any reference, so give the Connect endpoint's provider an
//!   [`account`](Provider::account) of its own. Transfers and application fees are not reported,
//!   nor is the charge that a transfer makes in its destination.
//! - A payout that fails after it was paid, or that you reverse, comes back.

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub mod api;
mod event;
mod payment;
mod samples;

use std::time::Duration;

use self::payment::{NAME, is_about_charge, is_test, reference};
use super::Preset;
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

pub use event::Event;

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    NAME,
    scheme,
    |setup| provider(setup.need_key()?),
    samples::ALL,
)
.with_test_marks(&[(r#""livemode":true"#, r#""livemode":false"#)])
.with_payments(|_| Ok(payment::mapping()), samples::STORIES);

/// Stripe's webhook addresses, for [`Provider::allow`]. They change, so the preset does not enforce
/// them; the current list is at <https://stripe.com/files/ips/ips_webhooks.json>.
pub const ADDRESSES: &[&str] = &[
    "3.18.12.63",
    "3.69.109.8",
    "3.120.168.93",
    "3.130.192.231",
    "13.235.14.237",
    "13.235.122.149",
    "18.211.135.69",
    "35.154.171.200",
    "35.157.207.129",
    "52.15.183.38",
    "54.88.130.119",
    "54.88.130.237",
    "54.187.174.169",
    "54.187.205.235",
    "54.187.216.72",
];

/// Stripe, with the endpoint's signing secret (`whsec_…`).
///
/// # Errors
///
/// If `secret` is empty, is an asymmetric key, or is a Stripe API key (`sk_…`, `rk_…` or `pk_…`).
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(is_test)
        .retry_span(Duration::from_hours(73)))
}

fn scheme() -> Scheme {
    let item = |prefix| {
        Locator::header("stripe-signature")
            .split(b',')
            .prefix(prefix)
    };
    let mix_up = "this is a Stripe API key; webhooks are signed with the endpoint's signing secret, which starts with `whsec_`";
    let key_form = ["sk_", "rk_", "pk_"]
        .iter()
        .fold(KeyForm::text().prefix("whsec_"), |form, prefix| {
            form.refuse(prefix, mix_up)
        });
    Scheme::new(Algorithm::HmacSha256, Encoding::Hex, item("v1="))
        .key_form(key_form)
        .timestamp(
            item("t="),
            TimeFormat::UnixSeconds,
            Duration::from_secs(300),
        )
        .message(Part::joined(".", [Part::timestamp(), Part::body()]))
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.text("/type");
    let name = event.as_deref().unwrap_or_default();
    let charge = ["/data/object/charge", "/data/object/payment_intent"]
        .iter()
        .filter(|_| is_about_charge(name));
    let subject = charge
        .chain(&["/data/object/id", "/related_object/id"])
        .find_map(|at| payload.text(at));
    let object = |field: &str| payload.text(&format!("/data/object/{field}"));
    Identity::new()
        .with_event(Some(name))
        .with_key([payload.text("/id")])
        .with_subject("object", subject)
        .with_reference(reference(name, object))
        .with_parent_id(["payment_intent", "charge"].into_iter().find_map(object))
        .with_time(payload.time("/created"))
}
