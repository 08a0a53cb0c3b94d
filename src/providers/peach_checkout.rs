//! Peach Payments' Checkout: HMAC-SHA256 of the form's names and values, sorted, in its `signature`
//! field. For the signature in headers, which covers the whole body, see [`peach`](super::peach).
//!
//! The event's name is `paymentType`: `DB` for a debit, `PA` for a preauthorisation and `RF` for a
//! refund. Each is sent at every change of state, and the outcome is in `result.code`. There is no
//! event id, and the event key is the hash of the signed content. Peach retries for 30 days. The
//! layer answers the JSON request by which it checks a new URL.
//!
//! Names and values are signed with nothing between them, and the shopper's browser holds a
//! checkout's request and its result, which are signed in the same way. So a form is refused unless
//! it has a result, and its amount, currency, reference, type and result can be read from the
//! signed text in only one way. The shopper can then deliver the true result, and no other.
//!
//! Peach lists the addresses that it sends from under "Allowlist webhook IPs" in its documentation.
//! They change, so the preset has none; pass them to [`Provider::allow`].

use std::time::Duration;

use http::StatusCode;
use serde_json::{Map, Value};

use super::shared::notification::{Verdict, ensure, fits, is_decimal, starts_like};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::signature::{Algorithm, Encoding, Fields, Key, Locator, Part, Scheme, damage};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "peach-checkout",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[("000.000.000", "000.100.110")]);

/// Peach Payments' Checkout, with its secret token.
///
/// # Errors
///
/// If `secret_token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(
        describe(Provider::new(PRESET.name(), scheme(), secret_token)?)
            .identify(identify)
            .validate(check),
    )
}

pub(super) const RETRY_SPAN: Duration = Duration::from_hours(31 * 24);

/// The codes of a success in one of the three test modes.
const TEST_SUCCESSES: [&str; 3] = ["000.100.110", "000.100.111", "000.100.112"];

/// What both of Peach's signatures have in common.
pub(super) fn describe(provider: Provider) -> Provider {
    let is_test = |payload: &Payload| {
        TEST_SUCCESSES
            .iter()
            .any(|code| payload.has_text("/result.code", code))
    };
    provider
        .test_when(is_test)
        .handshake_in_unsigned_body(answer_probe)
        .delivered_only_on(StatusCode::OK)
        .retry_span(RETRY_SPAN)
}

/// The probe's fields are not documented. Anyone can send this body, so a long one is not parsed;
/// and one that reports an outcome is never acknowledged, since nothing would see it.
fn answer_probe(body: &[u8]) -> Option<Reply> {
    let fields: Map<String, Value> =
        serde_json::from_slice(Some(body).filter(|body| body.len() <= 4096)?).ok()?;
    let outcomes = [
        "result",
        "result.code",
        "result_code",
        "paymentId",
        "encryptedBody",
    ];
    (!outcomes.iter().any(|name| fields.contains_key(*name))).then(|| Reply::empty(StatusCode::OK))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::form_field("signature"),
    )
    .message([Part::fields(Fields::form("{name}{value}").sorted())])
}

/// The shopper writes some of the values, such as a name, and can spell further fields in them.
fn check(payload: &Payload) -> Verdict {
    let mut fields: Vec<_> = damage::form_fields(payload.body())
        .filter(|(name, _)| name != "signature")
        .collect();
    fields.sort();
    let position = |wanted: &str| fields.iter().position(|(name, _)| name == wanted);
    let value = |name| position(name).map(|index| &*fields[index].1);
    ensure(
        value("result.code").is_some_and(|code| fits(code, "999.999.999")),
        "a notification has a result.code",
    )?;

    let (mut signed, mut starts) = (String::new(), Vec::new());
    for (name, value) in &fields {
        starts.push(signed.len());
        signed.extend([&**name, value]);
    }
    // Wherever the signed text could be cut to give one of these fields, that field must be.
    let is_read_one_way = |(name, start_of_value): (&str, &str)| {
        let own = position(name).map(|index| starts[index]);
        signed.match_indices(name).all(|(at, _)| {
            let rest = &signed[at + name.len()..];
            // A description or a custom parameter's name may mention the field.
            Some(at) == own
                || rest.starts_with([']', ' ', '\''])
                || !starts_like(rest, start_of_value)
        })
    };
    let telling = [
        ("currency", "AAA"),
        ("merchantTransactionId", ""),
        ("notificationUrl", "http"),
        ("paymentBrand", ""),
        ("paymentType", "AA"),
        ("result.code", "999.999.999"),
    ];
    // The amount is first, and the reference ends where one of the fields above begins.
    let has_amount_first = position("amount") == signed.starts_with("amount").then_some(0);
    let after_reference = position("merchantTransactionId").and_then(|index| fields.get(index + 1));
    let has_form = has_amount_first
        && value("amount").is_none_or(is_decimal)
        && value("currency").is_none_or(|code| fits(code, "AAA"))
        && value("paymentType").is_none_or(|kind| fits(kind, "AA"))
        && after_reference.is_none_or(|(next, _)| telling.iter().any(|(name, _)| name == next));
    ensure(
        has_form && telling.into_iter().all(is_read_one_way),
        "the signed text can be cut into other fields",
    )?;
    ensure(
        !signed.contains("shopperResultUrlhttp"),
        "this is a checkout's request",
    )
}

pub(super) fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/paymentType"))
        .with_subject("checkout", payload.text("/checkoutId"))
        .with_reference(payload.text("/merchantTransactionId"))
        .with_time(payload.time("/timestamp"))
}

pub(super) const SAMPLES: &[Sample] = &[Sample::new(
    "DB",
    concat!(
        "amount=250.00&checkoutId=000000000000000000000000000000c1&currency=ZAR&id=000000000000000000000000000000a1",
        "&merchantTransactionId=order0077&paymentBrand=VISA&paymentType=DB&result.code=000.000.000",
        "&timestamp=2026-03-02T09%3A15%3A04Z"
    ),
)];
