use jiff::{SignedDuration, Timestamp};
use rust_decimal::Decimal;
use serde::Deserialize;

use super::ResponseCode;
use crate::delivery::Finality;
use crate::providers::Meaning;
use crate::providers::shared::field::record;
use crate::providers::shared::tagged::events;

/// The field that marks an event which the API client built from a requery's answer.
pub(super) const REQUERY_MARK: &str = "requery";
/// How long the payer can try again, and so change a requery's answer.
const TRANSACTION_LIFETIME: SignedDuration = SignedDuration::from_mins(30);

events! {
    /// An Interswitch event. None of the names means "paid": ask [`meaning`](Self::meaning).
    pub enum Event(tag = "event" | "eventType", read = Notification::deserialize, write = std::convert::identity) {
        TransactionCreated(Notification) = "TRANSACTION.CREATED",
        TransactionUpdated(Notification) = "TRANSACTION.UPDATED",
        TransactionCompleted(Notification) = "TRANSACTION.COMPLETED",
        SubscriptionCreated(Notification) = "SUBSCRIPTION.CREATED",
        SubscriptionTransactionSuccessful(Notification) = "SUBSCRIPTION.TRANSACTION_SUCCESSFUL",
        SubscriptionTransactionFailure(Notification) = "SUBSCRIPTION.TRANSACTION_FAILURE",
        SubscriptionCancelled(Notification) = "SUBSCRIPTION.CANCELLED",
        LinkTransactionSuccessful(Notification) = "LINK.TRANSACTION_SUCCESSFUL",
        LinkTransactionFailure(Notification) = "LINK.TRANSACTION_FAILURE",
        PaymentLinkCreated(Notification) = "PAYMENT_LINK.CREATED",
        PaymentLinkCompleted(Notification) = "PAYMENT_LINK.COMPLETED",
        InvoiceTransactionSuccessful(Notification) = "INVOICE.TRANSACTION_SUCCESSFUL",
        InvoiceTransactionFailure(Notification) = "INVOICE.TRANSACTION_FAILURE",
        InvoiceCreated(Notification) = "INVOICE.CREATED",
        InvoicePaid(Notification) = "INVOICE.PAID",
    }
}

impl Event {
    /// The envelope and data, which every known event has in the same form.
    pub fn notification(&self) -> Option<&Notification> {
        match self {
            Self::TransactionCreated(notification)
            | Self::TransactionUpdated(notification)
            | Self::TransactionCompleted(notification)
            | Self::SubscriptionCreated(notification)
            | Self::SubscriptionTransactionSuccessful(notification)
            | Self::SubscriptionTransactionFailure(notification)
            | Self::SubscriptionCancelled(notification)
            | Self::LinkTransactionSuccessful(notification)
            | Self::LinkTransactionFailure(notification)
            | Self::PaymentLinkCreated(notification)
            | Self::PaymentLinkCompleted(notification)
            | Self::InvoiceTransactionSuccessful(notification)
            | Self::InvoiceTransactionFailure(notification)
            | Self::InvoiceCreated(notification)
            | Self::InvoicePaid(notification) => Some(notification),
            Self::Other(_) => None,
        }
    }

    /// What the event means for the money.
    ///
    /// An event that reports the end of a payment means what its response code does, and is
    /// `NeedsAttention` if it has none. One that comes before the end is in flight, whatever its
    /// code, so that a payment is not booked twice.
    ///
    /// A requery that approves less than was asked is partly settled, and one that approves more
    /// needs attention.
    pub fn meaning(&self) -> Meaning {
        match self {
            Self::TransactionCreated(_)
            | Self::TransactionUpdated(_)
            | Self::SubscriptionCreated(_)
            | Self::PaymentLinkCreated(_)
            | Self::InvoiceCreated(_) => Meaning::InFlight,
            Self::SubscriptionCancelled(_) => Meaning::Cancelled,
            ended => match ended
                .response_code()
                .map_or(Meaning::NeedsAttention, ResponseCode::meaning)
            {
                Meaning::Settled => ended
                    .notification()
                    .map_or(Meaning::Settled, Notification::meaning_of_approval),
                meaning => meaning,
            },
        }
    }

    /// Whether this is the transaction's final event: a `TRANSACTION.COMPLETED` that is approved,
    /// cancelled or declined.
    ///
    /// A decline that a requery found is final only after the 30 minutes in which the payer can try
    /// again.
    pub fn is_final(&self) -> bool {
        self.notification().is_some_and(|notification| {
            let is_requery = notification.extra.contains_key(REQUERY_MARK);
            let source = Source::new(
                is_requery,
                notification.data.transaction_date,
                notification.timestamp,
            );
            finality(
                self.as_str(),
                self.response_code().map(ResponseCode::as_str),
                source,
            ) == Finality::Final
        })
    }

    fn response_code(&self) -> Option<&ResponseCode> {
        self.notification()?.data.response_code.as_ref()
    }
}

/// How a response code became known.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    /// Interswitch sends `TRANSACTION.COMPLETED` last, when the payer can no longer try again.
    Webhook,
    /// A requery made while the payer can still try again, or of a transaction whose age is
    /// unknown.
    EarlyRequery,
    LateRequery,
}

impl Source {
    pub(super) fn new(
        is_requery: bool,
        started: Option<Timestamp>,
        asked: Option<Timestamp>,
    ) -> Self {
        match started.zip(asked) {
            _ if !is_requery => Self::Webhook,
            Some((started, asked)) if asked.duration_since(started) >= TRANSACTION_LIFETIME => {
                Self::LateRequery
            }
            _ => Self::EarlyRequery,
        }
    }
}

pub(super) fn finality(event: &str, code: Option<&str>, source: Source) -> Finality {
    match (event, code.map(|code| ResponseCode::from(code).meaning())) {
        (
            "TRANSACTION.COMPLETED",
            Some(Meaning::Settled | Meaning::PartlySettled | Meaning::Cancelled),
        ) => Finality::Final,
        ("TRANSACTION.COMPLETED", Some(Meaning::Failed)) if source != Source::EarlyRequery => {
            Finality::Final
        }
        _ if event.starts_with("TRANSACTION.") => Finality::Pending,
        _ => Finality::Unknown,
    }
}

record! {
    /// An event's envelope.
    #[serde(rename_all = "camelCase")]
    pub struct Notification {
        data: Details,
        ;
        /// The transaction's reference, not an event id. Only the official envelope has it.
        uuid: String,
        /// Only the integration guides' envelope has this.
        event_id: String,
        timestamp: Timestamp,
        /// The amount that a requery asked about, in minor units. A webhook has none.
        expected_amount: Decimal,
    }

    /// An event's `data`, of which any field can be absent.
    #[serde(rename_all = "camelCase")]
    pub struct Details {
        ;
        /// The amount. Checkout and requery give it in minor units. The webhook's documentation
        /// gives no unit.
        amount: Decimal,
        response_code: ResponseCode,
        response_description: String,
        payment_reference: String,
        /// Your reference, in the official envelope. See [`Notification::reference`].
        merchant_reference: String,
        /// Only the integration guides' envelope has this.
        transaction_ref: String,
        /// The currency's ISO 4217 number, in the official envelope. See
        /// [`Notification::currency`].
        currency_code: String,
        /// Only the integration guides' envelope has this.
        currency: String,
        customer_email: String,
        bank_code: String,
        channel: String,
        payment_id: String,
        retrieval_reference_number: String,
        transaction_date: Timestamp,
    }
}

impl Notification {
    /// Your reference for the transaction, from whichever field has it.
    pub fn reference(&self) -> Option<&str> {
        [
            &self.data.merchant_reference,
            &self.data.transaction_ref,
            &self.uuid,
        ]
        .into_iter()
        .find_map(Option::as_deref)
    }

    fn meaning_of_approval(&self) -> Meaning {
        match self.data.amount.zip(self.expected_amount) {
            Some((paid, expected)) if paid < expected => Meaning::PartlySettled,
            Some((paid, expected)) if paid > expected => Meaning::NeedsAttention,
            _ => Meaning::Settled,
        }
    }

    /// The currency in letters, such as `NGN`. A numeric code other than NGN's, USD's, KES's or
    /// UGX's stays numeric.
    pub fn currency(&self) -> Option<&str> {
        Some(
            match self
                .data
                .currency
                .as_deref()
                .or(self.data.currency_code.as_deref())?
            {
                "566" => "NGN",
                "840" => "USD",
                "404" => "KES",
                "800" => "UGX",
                other => other,
            },
        )
    }
}
