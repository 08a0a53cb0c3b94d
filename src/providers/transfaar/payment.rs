//! What Transfaar's events say of payments.

use rust_decimal::Decimal;

use super::event::{names_transaction, reports_status};
use super::{Event, TransactionType};
use crate::delivery::{Payload, PayloadError, Subject};
use crate::payments::{Mapping, Meaning, Money, PaymentKind, Proof, Report};
use crate::providers::shared::payment::payment_event;

pub(super) const NAME: &str = "transfaar";

pub(super) fn mapping() -> Mapping {
    Mapping::new(NAME, Proof::Signature, reports)
        .settled_by(&["deposit_completed", "withdrawal_completed"])
        .watching(|expected| Some(Subject::new("transaction", expected.id()?)))
}

fn reports(payload: &Payload) -> Result<Vec<Report>, PayloadError> {
    if !payload
        .text("/event_type")
        .is_some_and(|name| names_transaction(&name))
    {
        return Ok(Vec::new());
    }
    let report = payload.parse::<Event>()?.payment();
    Ok(Vec::from_iter(report.map(|report| {
        report.with_time(payload.time("/timestamp"))
    })))
}

impl Event {
    /// The payment that the event is about: a deposit is a charge of its source amount, and a
    /// withdrawal is a payout of its target amount.
    ///
    /// The reference is `origin_reference`, since `reference` is Transfaar's own. An exchange or a
    /// transfer gives `None`, because its body does not say whether money came to you or left.
    pub fn payment(&self) -> Option<Report> {
        let Self::Transaction(transaction) = self else {
            return None;
        };
        let (kind, amount, currency) = match transaction.transaction_type {
            TransactionType::Deposit => (
                PaymentKind::Charge,
                transaction.source_amount,
                &transaction.source_currency,
            ),
            TransactionType::Withdrawal => (
                PaymentKind::Payout,
                transaction.target_amount,
                &transaction.target_currency,
            ),
            _ => return None,
        };
        let meaning = if reports_status(self.as_str(), transaction.status.as_str()) {
            transaction.status.meaning()
        } else {
            Meaning::NeedsAttention
        };
        let payment = Report::new(kind, meaning)
            .with_id(Some(&transaction.transaction_id))
            .with_reference(transaction.origin_reference.as_ref())
            .with_money(
                money(amount, currency)
                    .or_else(|| money(transaction.amount, &transaction.currency)),
            );
        Some(payment)
    }
}

payment_event!(Event);

fn money(amount: Option<Decimal>, currency: &Option<String>) -> Option<Money> {
    Money::from_major(amount?, currency.as_ref()?)
}
