//! Paytrail: HMAC-SHA256 or HMAC-SHA512 of the query's `checkout-` parameters, sorted.
//!
//! A callback is a `GET` with no body, so the route must accept that method. The delivery's payload
//! is the signed parameters as a form, and any other parameter is unsigned. Either digest is
//! accepted, and no other, whatever `checkout-algorithm` says.
//!
//! The event's name is `checkout-status`. It does not tell a refund from a payment, and the URL is
//! not signed; `checkout-stamp` says which of your requests it answers. There is no event id, and
//! the event key is the hash of the signed parameters.
//!
//! The shopper's browser is redirected with them too, so the shopper can deliver the true event,
//! and no other. A value that holds a line feed could hide further parameters and is refused, as is
//! a signed form with no status.
//!
//! Callbacks for Paytrail's shared test accounts, whose secrets are published, are test events.

use super::shared::notification::{Verdict, ensure};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Fields, Key, Locator, Part, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "paytrail",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[("account=100001", "account=375917")]);

/// Paytrail, with the merchant's secret key.
///
/// # Errors
///
/// If `secret_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_key)?
        .identify(identify)
        .test_when(|payload| {
            payload.has_text("/checkout-account", "375917")
                || payload.has_text("/checkout-account", "695861")
        })
        .validate(check))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::query("signature"),
    )
    .also_algorithm(Algorithm::HmacSha512)
    .message([Part::fields(
        Fields::query("{name}:{value}\n")
            .starting_with("checkout-")
            .sorted(),
    )])
}

fn check(payload: &Payload) -> Verdict {
    ensure(
        payload.text("/checkout-status").is_some(),
        "a callback has checkout-status",
    )?;
    let mut values = payload
        .json()
        .as_object()
        .into_iter()
        .flatten()
        .filter_map(|(_, value)| value.as_str());
    ensure(
        !values.any(|value| value.contains('\n')),
        "a parameter holds a line feed, which separates signed ones",
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/checkout-status"))
        .with_subject("transaction", payload.text("/checkout-transaction-id"))
        .with_reference(payload.text("/checkout-reference"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "ok",
    concat!(
        "checkout-account=100001&checkout-algorithm=sha256&checkout-amount=2500&checkout-stamp=stamp-77",
        "&checkout-reference=order-77&checkout-transaction-id=00000000-0000-4000-8000-000000000001",
        "&checkout-status=ok&checkout-provider=nordea"
    ),
)];
