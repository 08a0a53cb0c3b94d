use serde::Deserializer;

use super::{CheckoutSession, Customer, PaymentMethod, PoolDepositRejection, Transaction};
use crate::providers::UnknownEvent;
use crate::providers::tagged::{Tagged, data, deserialize_tagged};

/// An Afriex event.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// `TRANSACTION.CREATED`. It can already be in a final status.
    TransactionCreated(Transaction),
    /// `TRANSACTION.UPDATED`
    TransactionUpdated(Transaction),
    /// `CUSTOMER.CREATED`
    CustomerCreated(Customer),
    /// `CUSTOMER.UPDATED`
    CustomerUpdated(Customer),
    /// `CUSTOMER.DELETED`
    CustomerDeleted(Customer),
    /// `PAYMENT_METHOD.CREATED`
    PaymentMethodCreated(PaymentMethod),
    /// `PAYMENT_METHOD.UPDATED`
    PaymentMethodUpdated(PaymentMethod),
    /// `PAYMENT_METHOD.DELETED`
    PaymentMethodDeleted(PaymentMethod),
    /// `CHECKOUT_SESSION.CREATED`, not yet paid.
    CheckoutSessionCreated(CheckoutSession),
    /// `CHECKOUT_SESSION.CREATED` again, now with `paidAt` and `afriexTransactionId`.
    CheckoutSessionPaid(CheckoutSession),
    /// `POOL_DEPOSIT_REQUEST.REJECTED`
    PoolDepositRequestRejected(PoolDepositRejection),
    /// Any other event.
    Other(UnknownEvent),
}

impl Event {
    /// The event's name, as Afriex spells it.
    pub fn as_str(&self) -> &str {
        match self {
            Self::TransactionCreated(_) => "TRANSACTION.CREATED",
            Self::TransactionUpdated(_) => "TRANSACTION.UPDATED",
            Self::CustomerCreated(_) => "CUSTOMER.CREATED",
            Self::CustomerUpdated(_) => "CUSTOMER.UPDATED",
            Self::CustomerDeleted(_) => "CUSTOMER.DELETED",
            Self::PaymentMethodCreated(_) => "PAYMENT_METHOD.CREATED",
            Self::PaymentMethodUpdated(_) => "PAYMENT_METHOD.UPDATED",
            Self::PaymentMethodDeleted(_) => "PAYMENT_METHOD.DELETED",
            Self::CheckoutSessionCreated(_) | Self::CheckoutSessionPaid(_) => "CHECKOUT_SESSION.CREATED",
            Self::PoolDepositRequestRejected(_) => "POOL_DEPOSIT_REQUEST.REJECTED",
            Self::Other(event) => event.as_str(),
        }
    }
}

impl Tagged for Event {
    const TAGS: &[&str] = &["event"];

    fn read<'de, D: Deserializer<'de>>(name: String, rest: D) -> Result<Self, D::Error> {
        match name.as_str() {
            "TRANSACTION.CREATED" => data(rest).map(Self::TransactionCreated),
            "TRANSACTION.UPDATED" => data(rest).map(Self::TransactionUpdated),
            "CUSTOMER.CREATED" => data(rest).map(Self::CustomerCreated),
            "CUSTOMER.UPDATED" => data(rest).map(Self::CustomerUpdated),
            "CUSTOMER.DELETED" => data(rest).map(Self::CustomerDeleted),
            "PAYMENT_METHOD.CREATED" => data(rest).map(Self::PaymentMethodCreated),
            "PAYMENT_METHOD.UPDATED" => data(rest).map(Self::PaymentMethodUpdated),
            "PAYMENT_METHOD.DELETED" => data(rest).map(Self::PaymentMethodDeleted),
            "CHECKOUT_SESSION.CREATED" => data(rest).map(|session: CheckoutSession| {
                if session.paid_at.is_some() || session.afriex_transaction_id.is_some() {
                    Self::CheckoutSessionPaid(session)
                } else {
                    Self::CheckoutSessionCreated(session)
                }
            }),
            "POOL_DEPOSIT_REQUEST.REJECTED" => data(rest).map(Self::PoolDepositRequestRejected),
            _ => UnknownEvent::read(name, rest).map(Self::Other),
        }
    }
}

deserialize_tagged!(Event);
