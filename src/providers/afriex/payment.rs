//! What Afriex's events say of payments.

use super::{Event, Status, Transaction, TransactionType};
use crate::delivery::{Payload, PayloadError, Subject};
use crate::payments::{DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report};
use crate::providers::shared::payment::payment_event;

pub(super) const NAME: &str = "afriex";

pub(super) fn mapping() -> Mapping {
    Mapping::new(NAME, Proof::SharedKey, reports)
        .watching(|expected| Some(Subject::new("transaction", expected.id()?)))
}

fn reports(payload: &Payload) -> Result<Vec<Report>, PayloadError> {
    if !payload
        .text("/event")
        .is_some_and(|name| name.starts_with("TRANSACTION."))
    {
        return Ok(Vec::new());
    }
    let event: Event = payload.parse()?;
    let (
        Event::TransactionCreated(transaction) | Event::TransactionUpdated(transaction),
        Some(report),
    ) = (&event, event.payment())
    else {
        return Ok(Vec::new());
    };
    let reports = if report.kind() == PaymentKind::Charge {
        of_deposit(transaction, report)
    } else {
        vec![report]
    };
    Ok(reports
        .into_iter()
        .map(|report| report.with_time(Some(transaction.updated_at)))
        .collect())
}

/// A dispute is a status of its deposit, and has no id or amount of its own.
fn of_deposit(deposit: &Transaction, charge: Report) -> Vec<Report> {
    let of_all = |dispute: Report| {
        dispute
            .with_id(charge.id())
            .with_parent_id(charge.id())
            .with_reference(charge.reference())
            .with_money(charge.money())
    };
    match deposit.status {
        Status::Disputed | Status::DisputeEvidenceSubmitted => {
            vec![of_all(Report::dispute(DisputeStage::Open))]
        }
        Status::DisputeWon => vec![of_all(Report::dispute(DisputeStage::Won))],
        Status::DisputeLost => vec![of_all(Report::dispute(DisputeStage::Lost))],
        // It does not say for whom.
        Status::DisputeResolved => vec![of_all(Report::new(
            PaymentKind::Dispute,
            Meaning::DisputeClosed,
        ))],
        // This status replaces that of any dispute, which would otherwise take the same money
        // again.
        Status::Refunded => vec![of_all(Report::dispute(DisputeStage::Won)), charge],
        _ => vec![charge],
    }
}

impl Event {
    /// The payment that the event is about: a deposit is a charge of its source amount, and a
    /// withdrawal is a payout of its destination amount.
    ///
    /// Afriex reports a refund or a dispute as a status of the transaction, so it shows in the
    /// meaning and not in the kind. Swaps and checkout sessions give `None`.
    pub fn payment(&self) -> Option<Report> {
        let (Self::TransactionCreated(transaction) | Self::TransactionUpdated(transaction)) = self
        else {
            return None;
        };
        let (kind, amount, currency) = match transaction.transaction_type {
            TransactionType::Deposit => (
                PaymentKind::Charge,
                transaction.source_amount,
                &transaction.source_currency,
            ),
            TransactionType::Withdraw => (
                PaymentKind::Payout,
                transaction.destination_amount,
                &transaction.destination_currency,
            ),
            TransactionType::Swap | TransactionType::Other(_) => return None,
        };
        let payment = Report::new(kind, transaction.status.meaning())
            .with_id(Some(&transaction.transaction_id))
            .with_reference(transaction.reference())
            .with_money(Money::from_major(amount, currency));
        Some(payment)
    }
}

payment_event!(Event);
