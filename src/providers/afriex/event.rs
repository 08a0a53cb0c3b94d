use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{CheckoutSession, Customer, PaymentMethod, PoolDepositRejection, Transaction};
use crate::providers::UnknownEvent;
use crate::providers::shared::field;
use crate::providers::shared::tagged::{Tagged, as_data, data, deserialize_tagged};

/// The id and time that Afriex sends beside an event's data. Both fields are signed, and are the
/// same on every retry.
///
/// Read it from the same body as the [`Event`]: as a second `WebhookEvent`, or from a job's
/// payload. A polled transaction has neither field.
///
/// ```
/// use tower_webhook::{delivery::Payload, providers::afriex};
///
/// let body = r#"{"id":"e-1","createdAt":"2026-03-02T09:15:04Z","event":"CUSTOMER.CREATED","data":{}}"#;
/// let envelope: afriex::Envelope = Payload::new(body).parse()?;
/// assert_eq!(envelope.id.as_deref(), Some("e-1"));
/// # Ok::<(), tower_webhook::delivery::PayloadError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Envelope {
    /// The event's id.
    #[serde(default, deserialize_with = "field::optional")]
    pub id: Option<String>,
    /// When Afriex made the event.
    #[serde(default, deserialize_with = "field::optional")]
    pub created_at: Option<Timestamp>,
}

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
    /// `CHECKOUT_SESSION.CREATED`
    CheckoutSessionCreated(CheckoutSession),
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
            Self::CheckoutSessionCreated(_) => "CHECKOUT_SESSION.CREATED",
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
            "CHECKOUT_SESSION.CREATED" => data(rest).map(Self::CheckoutSessionCreated),
            "POOL_DEPOSIT_REQUEST.REJECTED" => data(rest).map(Self::PoolDepositRequestRejected),
            _ => UnknownEvent::read(name, rest).map(Self::Other),
        }
    }
}

deserialize_tagged!(Event);

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let name = self.as_str();
        match self {
            Self::TransactionCreated(data) | Self::TransactionUpdated(data) => {
                Self::write(name, as_data(data), serializer)
            }
            Self::CustomerCreated(data)
            | Self::CustomerUpdated(data)
            | Self::CustomerDeleted(data) => Self::write(name, as_data(data), serializer),
            Self::PaymentMethodCreated(data)
            | Self::PaymentMethodUpdated(data)
            | Self::PaymentMethodDeleted(data) => Self::write(name, as_data(data), serializer),
            Self::CheckoutSessionCreated(data) => Self::write(name, as_data(data), serializer),
            Self::PoolDepositRequestRejected(data) => Self::write(name, as_data(data), serializer),
            Self::Other(event) => Self::write(name, event.fields(), serializer),
        }
    }
}
