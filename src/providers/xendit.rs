//! Xendit: the account's verification token, in the `x-callback-token` header. It retries for 24
//! hours.
//!
//! Nothing is signed, so an event's [coverage](crate::Delivery::coverage) is `Nothing`. The header
//! is as good as the key; it goes only to your server, and this crate neither logs nor stores it.
//!
//! Its products differ in shape. Newer ones have `event` and `data`, while an invoice comes bare
//! and is named by its `status`. No event id is common to them, so the event key is the whole body,
//! less the `created` beside `event`, which is the time of the attempt to deliver. A refund's
//! `reference_id` is its own, so a refund has its payment as parent and no reference.
//!
//! # Payments
//!
//! Set the webhook URLs for invoices, payments, refunds and payouts. Your reference is an invoice's
//! `external_id`, or else `reference_id`. An invoice and its payment are one charge if the invoice
//! names its `payment_id`. A paid invoice that names none could be counted twice, so it is
//! unconfirmed until an operator accepts it. If no `payment.*` event reports your invoices' money,
//! set the option `invoices` to `separate`, or give [`Invoices::Separate`] to [`payments`].
//!
//! The amount of a `v3_payout.*` event is not read, since its unit is in doubt, so that payout
//! needs attention. The older callbacks for virtual accounts, e-wallets and disbursements, and
//! `capture.*`, are not mapped.
//!
//! Saving a URL in the dashboard sends an example with your token. The examples report nothing:
//! they are known by the invoice's id, or by a `business_id` of Xendit's own. Xendit publishes no
//! list of those; they are from integrators.

use std::time::Duration;

use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::shared::lookup::members_without;
use super::shared::story::{Plot, Stories, Story, StoryEvent, major};
use super::{Preset, Sample, Setup};
use crate::delivery::{Identity, Payload};
use crate::payments::{Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak};
use crate::signature::{Key, Locator, Scheme};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "xendit",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_options(&[OPTION])
.with_example_options(&[(OPTION, "separate")])
.with_payments(|setup| Invoices::of(setup).map(payments), STORIES);

/// Xendit, with the verification token from its dashboard.
///
/// # Errors
///
/// If `token` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(token: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), token)?
        .identify(identify)
        .answer_within(Duration::from_secs(30))
        .retry_span(Duration::from_hours(24)))
}

fn scheme() -> Scheme {
    Scheme::insecure_token(Locator::header("x-callback-token"))
}

fn identify(payload: &Payload) -> Identity {
    let first = |fields: &[&str]| fields.iter().find_map(|at| payload.text(at));
    let event = payload.text("/event");
    let identity = Identity::new()
        .with_event(first(&["/event", "/status"]))
        .with_subject("object", first(&["/data/id", "/data/payment_id", "/id"]));
    let identity = if event
        .as_deref()
        .is_some_and(|name| name.starts_with("refund."))
    {
        identity.with_parent_id(payload.text("/data/payment_id"))
    } else {
        identity.with_reference(first(&["/data/reference_id", "/external_id"]))
    };
    if event.is_some() && payload.text("/created").is_some() {
        identity
            .correcting_key_of_0_2()
            .with_key([members_without(payload, "created")])
    } else {
        identity
    }
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "payment.succeeded",
        concat!(
            r#"{"event":"payment.succeeded","business_id":"0000000000000000000000b1","#,
            r#""created":"2026-03-02T09:15:04.120Z","data":{"id":"py-00000000-0000-4000-8000-000000000001","#,
            r#""reference_id":"order-77","amount":250000,"currency":"IDR","country":"ID","status":"SUCCEEDED"}}"#
        ),
    ),
    Sample::new(
        "PAID",
        concat!(
            r#"{"id":"0000000000000000000000a1","external_id":"order-78","user_id":"0000000000000000000000b1","#,
            r#""status":"PAID","amount":250000,"paid_amount":250000,"currency":"IDR","#,
            r#""updated":"2026-03-02T09:15:04.120Z"}"#
        ),
    ),
];

const OPTION: &str = "invoices";

/// The paid invoice that the dashboard sends to every customer's URL to try it.
const EXAMPLE_INVOICE: &str = "579c8d61f23fa4ca35e52da4";
/// The accounts that the dashboard's other examples name, and those of the examples in Xendit's
/// reference.
const EXAMPLE_ACCOUNTS: &[&str] = &[
    "sample_business_id",
    "62440e322008e87fb29c1fd0",
    "5f27a14a9bf05c73dd040bc8",
    "5f218745736e619164dc8608",
];

/// Whether a `payment.*` event can report money that an invoice's event reports too.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Invoices {
    /// It cannot, as when you have set no webhook URL for payments. Every paid invoice counts.
    Separate,
    /// It can, or you have not said. A paid invoice that names no payment then waits for a person.
    #[default]
    Overlapping,
}

impl Invoices {
    fn of(setup: &Setup) -> Result<Self, ConfigError> {
        match setup.option_value(OPTION).map(str::trim) {
            Some("separate") => Ok(Self::Separate),
            Some("overlapping") | None => Ok(Self::Overlapping),
            Some(_) => Err(ConfigError::new(
                ConfigErrorKind::Scheme,
                r#"invoices is "separate" or "overlapping""#,
            )),
        }
    }
}

/// How Xendit's events report payments, for an account whose webhooks are set up in this way.
pub fn payments(invoices: Invoices) -> Mapping {
    Mapping::new(PRESET.name(), Proof::Token, move |payload| {
        Ok(Vec::from_iter(report(payload, invoices)))
    })
    .settled_by(&[
        "PAID",
        "payment.succeeded",
        "payment.capture",
        "payout.succeeded",
    ])
}

fn report(payload: &Payload, invoices: Invoices) -> Option<Report> {
    let Some(event) = payload.text("/event") else {
        return invoice(payload, invoices);
    };
    if EXAMPLE_ACCOUNTS
        .iter()
        .any(|account| payload.has_text("/business_id", account))
    {
        return None;
    }
    match event.split_once('.')? {
        ("payment", _) => Some(payment(payload)),
        ("refund", _) => Some(refund(payload)),
        ("payout", step) => {
            Some(payout(payload, step).with_money(money(payload, "/data", "amount")))
        }
        ("v3_payout", step) => Some(payout(payload, step)),
        _ => None,
    }
}

fn invoice(payload: &Payload, invoices: Invoices) -> Option<Report> {
    // Older products come bare too, and a disbursement also has `external_id`, `amount` and
    // `status`.
    let is_invoice = ["merchant_name", "paid_amount"]
        .iter()
        .any(|name| payload.json().get(name).is_some());
    if !is_invoice || payload.has_text("/id", EXAMPLE_INVOICE) {
        return None;
    }
    let meaning = match payload.text("/status").as_deref() {
        Some("PENDING") => Meaning::InFlight,
        Some("PAID" | "SETTLED") => Meaning::Settled,
        Some("EXPIRED") => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    let paid = money(payload, "", "paid_amount").filter(|_| meaning == Meaning::Settled);
    let payment = payload.text("/payment_id");
    let may_count_twice =
        meaning == Meaning::Settled && payment.is_none() && invoices == Invoices::Overlapping;
    // With no time, a payment outranks the invoice's expiry whichever came first.
    let report = Report::new(PaymentKind::Charge, meaning)
        .with_tiebreak(Tiebreak::Success)
        .with_id(payload.text("/id"))
        .with_alias(payment)
        .with_reference(payload.text("/external_id"))
        .with_money(paid.or_else(|| money(payload, "", "amount")));
    Some(if may_count_twice {
        report.unsigned()
    } else {
        report
    })
}

fn payment(payload: &Payload) -> Report {
    let field = |name| payload.text(&format!("/data/{name}"));
    let meaning = match field("status").as_deref() {
        Some("PENDING" | "REQUIRES_ACTION") => Meaning::InFlight,
        Some("AUTHORIZED" | "AWAITING_CAPTURE") => Meaning::Held,
        Some("SUCCEEDED") => Meaning::Settled,
        Some("FAILED" | "EXPIRED") => Meaning::Failed,
        Some("CANCELED" | "VOIDED") => Meaning::Cancelled,
        _ => Meaning::NeedsAttention,
    };
    let is_settled = meaning == Meaning::Settled;
    // A refund may name only the request. A reusable one, such as a fixed virtual account, has many
    // payments.
    let is_only_payment =
        is_settled && matches!(field("type").as_deref(), Some("PAY" | "PAY_AND_SAVE"));
    // A manual capture can be of less than was requested.
    let may_be_partial = is_settled && payload.has_text("/data/capture_method", "MANUAL");
    let requested = || money(payload, "/data", "request_amount").filter(|_| !may_be_partial);
    Report::new(PaymentKind::Charge, meaning)
        .with_id(field("id").or_else(|| field("payment_id")))
        .with_alias(field("payment_request_id").filter(|_| is_only_payment))
        .with_reference(field("reference_id"))
        .with_money(
            captured(payload)
                .or_else(|| money(payload, "/data", "amount"))
                .or_else(requested),
        )
        .with_time(payload.time("/data/updated"))
        .with_tiebreak(Tiebreak::Success)
}

/// The sum of a payment's captures, if it lists any.
fn captured(payload: &Payload) -> Option<Money> {
    let captures = payload
        .json()
        .pointer("/data/captures")?
        .as_array()
        .filter(|captures| !captures.is_empty())?;
    let add = |sum: Decimal, index| {
        sum.checked_add(payload.decimal(&format!("/data/captures/{index}/capture_amount"))?)
    };
    Money::from_major(
        (0..captures.len()).try_fold(Decimal::ZERO, add)?,
        &payload.text("/data/currency")?,
    )
}

fn refund(payload: &Payload) -> Report {
    // Xendit's reference shows the refund inside a second envelope, and its SDKs do not.
    let object = if payload.text("/data/data/id").is_some() {
        "/data/data"
    } else {
        "/data"
    };
    let field = |name| payload.text(&format!("{object}/{name}"));
    let meaning = match field("status").as_deref() {
        Some("SUCCEEDED") => Meaning::Refunded,
        Some("FAILED") => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    Report::new(PaymentKind::Refund, meaning)
        .with_id(field("id"))
        .with_parent_id(field("payment_id").or_else(|| field("payment_request_id")))
        .with_alias(field("invoice_id"))
        .with_money(money(payload, object, "amount"))
        .with_time(payload.time(&format!("{object}/updated")))
}

fn payout(payload: &Payload, step: &str) -> Report {
    let meaning = match step {
        "succeeded" => Meaning::Settled,
        "failed" => Meaning::Failed,
        "reversed" => Meaning::Refunded,
        _ => Meaning::NeedsAttention,
    };
    Report::new(PaymentKind::Payout, meaning)
        .with_id(
            payload
                .text("/data/id")
                .or_else(|| payload.text("/data/payout_id")),
        )
        .with_reference(payload.text("/data/reference_id"))
        .with_time(payload.time("/data/updated"))
}

fn money(payload: &Payload, object: &str, amount: &str) -> Option<Money> {
    let currency = payload.text(&format!("{object}/currency"))?;
    Money::from_major(payload.decimal(&format!("{object}/{amount}"))?, &currency)
}

const STORIES: Stories = Stories {
    currency: "PHP",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let event = |step, name: &str, status: &str, mut data: Value| {
        data["status"] = status.into();
        data["currency"] = plot.money.currency().code().into();
        data["created"] = json!(plot.time(0));
        data["updated"] = json!(plot.time(step));
        let business = "0000000000000000000000b1";
        StoryEvent::from(
            json!({"event": name, "business_id": business, "created": plot.time(step), "data": data}),
        )
    };
    let (payment_id, whole) = (plot.id("py-", 0), major(plot.money));
    let payment = json!({
        "payment_id": payment_id, "payment_request_id": plot.id("pr-", 1), "reference_id": plot.reference,
        "type": "PAY", "request_amount": whole,
        "captures": [{"capture_id": plot.id("cptr-", 2), "capture_amount": whole}],
    });
    let refund =
        json!({"id": plot.id("rfd-", 3), "payment_id": payment_id, "amount": major(plot.refund)});
    let payout =
        json!({"id": plot.id("disb-", 4), "reference_id": plot.reference, "amount": whole});
    let paid = event(1, "payment.capture", "SUCCEEDED", payment);
    Some(match plot.story {
        Story::Paid => vec![paid],
        Story::PartlyRefunded => vec![paid, event(2, "refund.succeeded", "SUCCEEDED", refund)],
        Story::RefundFailed => vec![paid, event(2, "refund.failed", "FAILED", refund)],
        Story::Disputed => return None,
        Story::PayoutReturned => vec![
            event(1, "payout.succeeded", "SUCCEEDED", payout.clone()),
            event(2, "payout.reversed", "REVERSED", payout),
        ],
    })
}
