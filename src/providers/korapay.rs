//! Korapay: HMAC-SHA256 of the body's `data` field alone.
//!
//! The event's name is not signed. One that contradicts the signed `data` is refused: a success
//! whose `status` is not `success`, the reverse, or a refund's data under another kind's name. Any
//! other change of name gives a duplicate.
//!
//! # Payments
//!
//! `charge.*`, `transfer.*` and `refund.*` report charges, payouts and refunds. The kind is taken
//! from the signed fields, and a report whose kind they leave in doubt is unconfirmed. The
//! reference of a payment into a fixed virtual account is that account's `account_reference`. A
//! chargeback only needs attention, since no example of its body was found.
//!
//! A bank transfer's `amount` is what you asked for, which with "Accept all" in the dashboard is
//! not what was paid. So it is unconfirmed until an operator accepts it. If your dashboard returns
//! wrong amounts, as it does by default, set the option `wrong-amounts` to `returned`, or give
//! [`WrongAmounts::Returned`] to [`payments`].

use std::time::Duration;

use http::StatusCode;
use serde_json::json;

use super::shared::notification::{Verdict, ensure};
use super::shared::story::{Plot, Stories, Story, StoryEvent, major};
use super::{Preset, Sample, Setup};
use crate::delivery::{Identity, Payload};
use crate::payments::{Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "korapay",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_options(&[OPTION])
.with_payments(|setup| WrongAmounts::of(setup).map(payments), STORIES);

/// Korapay, with your API secret key.
///
/// # Errors
///
/// If `secret_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret_key)?
        .identify(identify)
        .validate(check)
        .delivered_only_on(StatusCode::OK)
        .retry_span(Duration::from_hours(73)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-korapay-signature"),
    )
    .message([Part::json("/data")])
}

fn check(payload: &Payload) -> Verdict {
    let event = payload.text("/event").unwrap_or_default();
    let (kind, outcome) = event.split_once('.').unwrap_or_default();
    let has = |name| payload.text(&format!("/data/{name}")).is_some();
    let succeeded = payload
        .text("/data/status")
        .is_some_and(|status| status.eq_ignore_ascii_case("success"));
    let outcome_agrees = match outcome {
        "success" => succeeded,
        "failed" => !succeeded,
        _ => true,
    };
    let kind_agrees = match kind {
        "charge" | "transfer" => !has("refund_date"),
        "refund" => has("refund_date") || has("completion_date") || !has("payment_method"),
        _ => true,
    };
    ensure(
        outcome_agrees && kind_agrees,
        "the event's name contradicts the signed data",
    )
}

fn identify(payload: &Payload) -> Identity {
    let reference = payload.text("/data/reference");
    // The event's name is unsigned, so in the event key it would let a replay through. These signed
    // fields tell a charge from a transfer with the same reference.
    let [method, payment] = ["/data/payment_method", "/data/payment_reference"]
        .map(|at| payload.text(at).or(Some("-".into())));
    // A refund has a reference of its own, and names its payment's. The signed fields tell it from
    // a charge.
    let is_refund = ["/data/refund_date", "/data/completion_date"]
        .iter()
        .any(|at| payload.text(at).is_some());
    let subject = payload
        .text("/data/payment_reference")
        .filter(|_| is_refund)
        .or(reference.clone());
    Identity::new()
        .with_event(payload.text("/event"))
        .with_subject("transaction", subject)
        .with_key([reference, payload.text("/data/status"), method, payment])
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "charge.success",
        concat!(
            r#"{"event":"charge.success","data":{"fee":25,"amount":2500,"status":"success","currency":"KES","#,
            r#""reference":"order-77","payment_method":"mobile_money","payment_reference":"order-77"}}"#
        ),
    ),
    Sample::new(
        "transfer.success",
        concat!(
            r#"{"event":"transfer.success","data":{"fee":15,"amount":700.55,"status":"success","currency":"NGN","#,
            r#""reference":"payout-41"}}"#
        ),
    ),
];

const OPTION: &str = "wrong-amounts";

/// What your Korapay dashboard does with a bank transfer of more or less than you asked for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WrongAmounts {
    /// "Return excess" or "Return all", for both cases. What you asked for is then what you got.
    Returned,
    /// "Accept all", or you have not said. A bank transfer then waits until a person has checked
    /// its amount.
    #[default]
    Accepted,
}

impl WrongAmounts {
    fn of(setup: &Setup) -> Result<Self, ConfigError> {
        match setup.option_value(OPTION).map(str::trim) {
            Some("returned") => Ok(Self::Returned),
            Some("accepted") | None => Ok(Self::Accepted),
            Some(_) => Err(ConfigError::new(
                ConfigErrorKind::Scheme,
                r#"wrong-amounts is "returned" or "accepted""#,
            )),
        }
    }
}

/// How Korapay's events report payments, for a dashboard with this setting.
pub fn payments(wrong_amounts: WrongAmounts) -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, move |payload| {
        Ok(Vec::from_iter(report(payload, wrong_amounts)))
    })
    .settled_by(&["charge.success", "transfer.success"])
}

fn report(payload: &Payload, wrong_amounts: WrongAmounts) -> Option<Report> {
    let text = |field: &str| payload.text(&format!("/data/{field}"));
    let (reference, payment) = (text("reference"), text("payment_reference"));
    let account = text("virtual_bank_account_details/virtual_bank_account/account_reference");
    let signed_kind = if text("refund_date").or(text("completion_date")).is_some() {
        Some(PaymentKind::Refund)
    } else {
        (text("payment_method").is_some() || account.is_some()).then_some(PaymentKind::Charge)
    };
    let kind = signed_kind.or_else(|| named_kind(payload))?;

    let meaning = match (
        text("status")
            .unwrap_or_default()
            .to_ascii_lowercase()
            .as_str(),
        kind,
    ) {
        (_, PaymentKind::Dispute) => Meaning::NeedsAttention,
        ("success", PaymentKind::Refund) => Meaning::Refunded,
        ("success", _) => Meaning::Settled,
        ("failed", _) => Meaning::Failed,
        ("expired", _) => Meaning::Cancelled,
        ("processing", _) => Meaning::InFlight,
        _ => Meaning::NeedsAttention,
    };
    let report = Report::new(kind, meaning)
        .with_id(reference.clone())
        .with_money(money(payload));
    let is_certain = match kind {
        // A transfer has no field of its own, but is the only kind that names no payment.
        PaymentKind::Payout => payment.is_none(),
        PaymentKind::Charge => signed_kind.is_some() || payment.is_some(),
        PaymentKind::Refund => signed_kind.is_some(),
        PaymentKind::Dispute => true,
    };
    // A fixed account asks for no amount, so its event has the one that was paid.
    let is_only_asked_for = (kind, meaning, wrong_amounts)
        == (
            PaymentKind::Charge,
            Meaning::Settled,
            WrongAmounts::Accepted,
        )
        && account.is_none()
        && text("payment_method").is_none_or(|method| method == "bank_transfer");
    let report = match kind {
        PaymentKind::Charge => {
            // A refund may name either reference. Attempts that share the second are parts, so that
            // each success counts.
            let report = report
                .with_alias(
                    payment
                        .clone()
                        .filter(|payment| Some(payment) != reference.as_ref()),
                )
                .with_part(reference.clone())
                .with_reference(account.or(payment).or(reference));
            if meaning == Meaning::Settled {
                report
            } else {
                report.with_tiebreak(Tiebreak::Success)
            }
        }
        PaymentKind::Payout => report.with_reference(reference),
        PaymentKind::Refund => report
            .with_parent_id(payment)
            .with_time(payload.time("/data/completion_date")),
        PaymentKind::Dispute => report.with_parent_id(payment.or(reference)),
    };
    Some(if is_certain && !is_only_asked_for {
        report
    } else {
        report.unsigned()
    })
}

fn money(payload: &Payload) -> Option<Money> {
    Money::from_major(
        payload.decimal("/data/amount")?,
        &payload.text("/data/currency")?,
    )
}

fn named_kind(payload: &Payload) -> Option<PaymentKind> {
    match payload.text("/event")?.split_once('.')?.0 {
        "charge" => Some(PaymentKind::Charge),
        "transfer" => Some(PaymentKind::Payout),
        "refund" => Some(PaymentKind::Refund),
        "chargeback" => Some(PaymentKind::Dispute),
        _ => None,
    }
}

const STORIES: Stories = Stories {
    currency: "NGN",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let (id, currency) = (plot.id("KPY-C-", 0), plot.money.currency());
    let paid = json!({"event": "charge.success", "data": {
        "reference": id, "payment_reference": plot.reference, "status": "success",
        "amount": major(plot.money), "fee": 0, "currency": currency, "payment_method": "card",
    }});
    let refund = |status: &str| {
        json!({"event": format!("refund.{status}"), "data": {
            "reference": plot.id("refund-", 1), "payment_reference": id, "status": status,
            "amount": major(plot.refund), "currency": currency,
            "refund_date": plot.time(1).to_string(), "completion_date": plot.time(2).to_string(),
        }})
    };
    match plot.story {
        Story::Paid => Some(vec![paid.into()]),
        Story::PartlyRefunded => Some(vec![paid.into(), refund("success").into()]),
        Story::RefundFailed => Some(vec![paid.into(), refund("failed").into()]),
        _ => None,
    }
}
