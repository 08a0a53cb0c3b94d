//! What Interswitch's events say of payments.

use rust_decimal::Decimal;

use super::event::REQUERY_MARK;
use super::{Event, Notification, ResponseCode};
use crate::delivery::{Payload, PayloadError, Subject};
use crate::payments::{
    Currency, Expected, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
use crate::providers::shared::payment::payment_event;

pub(super) const NAME: &str = "interswitch";

/// Interswitch counts in kobo and cents. It does not say what it counts for a currency with other
/// decimals.
pub(super) const DECIMALS: u32 = 2;

pub(super) fn mapping() -> Mapping {
    Mapping::new(NAME, Proof::Signature, reports)
        .watching(watched)
        // A requery must name the amount.
        .watch_context(|expected| Some(expected.money().minor_units()?.to_string().into_bytes()))
}

fn watched(expected: &Expected) -> Option<Subject> {
    let can_ask = expected.kind() == PaymentKind::Charge
        && expected.money().currency().exponent() == DECIMALS;
    Some(Subject::new(
        "transaction",
        expected.reference().filter(|_| can_ask)?,
    ))
}

fn reports(payload: &Payload) -> Result<Vec<Report>, PayloadError> {
    if payload
        .text("/event")
        .or_else(|| payload.text("/eventType"))
        .is_none()
    {
        return Ok(Vec::new());
    }
    let event: Event = payload.parse()?;
    let Some(notification) = event.of_payment() else {
        return Ok(Vec::new());
    };
    let Notification {
        data,
        timestamp,
        extra,
        ..
    } = notification;

    let meaning = meaning(&event, notification);
    let is_paid = matches!(meaning, Meaning::Settled | Meaning::PartlySettled);
    let report = charge(notification, meaning)
        .with_amount(amount(notification).filter(|_| notification.currency().is_none()))
        .with_time(*timestamp)
        .with_settled_at(
            data.transaction_date
                .filter(|_| extra.contains_key(REQUERY_MARK)),
        )
        .with_tiebreak(Tiebreak::Success);
    // Each attempt has a `paymentReference`, and the payment goes by that of the one that paid.
    let attempt = data.payment_reference.as_ref();
    let report = if is_paid {
        report
    } else {
        report.with_id(None::<String>).with_alias(attempt)
    };
    // The reference of a link, an invoice or a subscription may serve several payments, so it is
    // the last resort.
    let is_joined = event.as_str().starts_with("TRANSACTION.") || is_paid && attempt.is_none();
    Ok(vec![if is_joined {
        report.with_unique_reference(notification.reference())
    } else {
        report
    }])
}

/// The meaning, where an expectation is there to compare the amount.
fn meaning(event: &Event, notification: &Notification) -> Meaning {
    let is_short = notification
        .data
        .amount
        .zip(notification.expected_amount)
        .is_some_and(|(paid, asked)| paid < asked);
    match (
        event.meaning(),
        notification
            .data
            .response_code
            .as_ref()
            .map(ResponseCode::meaning),
    ) {
        // More was approved than the requery asked about.
        (Meaning::NeedsAttention, Some(Meaning::Settled)) => Meaning::Settled,
        // The amount may be what was asked for, and not the part that was approved.
        (Meaning::PartlySettled, _) if !is_short => Meaning::NeedsAttention,
        (meaning, _) => meaning,
    }
}

impl Event {
    /// The charge that the event is about. Creating a link, an invoice or a subscription gives
    /// `None`, and so does cancelling a subscription.
    ///
    /// The id is the `paymentReference`. A requery's answer names no currency, so a polled charge
    /// has no [`money`](Report::money).
    pub fn payment(&self) -> Option<Report> {
        Some(charge(self.of_payment()?, self.meaning()))
    }

    fn of_payment(&self) -> Option<&Notification> {
        match self {
            Self::SubscriptionCreated(_)
            | Self::SubscriptionCancelled(_)
            | Self::PaymentLinkCreated(_)
            | Self::InvoiceCreated(_) => None,
            _ => self.notification(),
        }
    }
}

payment_event!(Event);

fn charge(notification: &Notification, meaning: Meaning) -> Report {
    Report::new(PaymentKind::Charge, meaning)
        .with_id(notification.data.payment_reference.as_ref())
        .with_reference(notification.reference())
        .with_money(money(notification))
}

fn money(notification: &Notification) -> Option<Money> {
    let code = notification.currency()?;
    let currency = code
        .parse()
        .map_or_else(|_| Currency::from_code(code), Currency::from_number);
    Some(Money::new(
        amount(notification)?,
        currency.filter(|currency| currency.exponent() == DECIMALS)?,
    ))
}

/// The amount in major units.
fn amount(notification: &Notification) -> Option<Decimal> {
    // An amount that is written with decimals may be in major units already.
    let units = notification
        .data
        .amount
        .filter(|amount| amount.scale() == 0)?
        .mantissa();
    Decimal::try_new(units.try_into().ok()?, DECIMALS).ok()
}
