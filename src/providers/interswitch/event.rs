use jiff::{SignedDuration, Timestamp};
use rust_decimal::Decimal;
use serde::Deserialize;

use crate::delivery::Finality;
use crate::providers::Meaning;
use crate::providers::field::record;
use crate::providers::tagged::events;
use crate::providers::words::words;

/// How long the payer can try again, and so change the response code.
const TRANSACTION_LIFETIME: SignedDuration = SignedDuration::from_mins(30);

events! {
    /// An Interswitch event. None of the names means "paid": ask [`meaning`](Self::meaning).
    pub enum Event(tag = "event" | "eventType", read = Notification::deserialize) {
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
    /// An event that reports the end of a payment means what its response code does, and needs a person if it has
    /// none. One that comes before the end is in flight, whatever its code, so that a payment is not booked twice.
    pub fn meaning(&self) -> Meaning {
        match self {
            Self::TransactionCreated(_)
            | Self::TransactionUpdated(_)
            | Self::SubscriptionCreated(_)
            | Self::PaymentLinkCreated(_)
            | Self::InvoiceCreated(_) => Meaning::InFlight,
            Self::SubscriptionCancelled(_) => Meaning::Cancelled,
            ended => ended.response_code().map_or(Meaning::NeedsAttention, ResponseCode::meaning),
        }
    }

    /// Whether this is a transaction's last word: approved, or failed after its 30 minutes were over.
    pub fn is_final(&self) -> bool {
        self.notification().is_some_and(|notification| {
            let (code, started) = (self.response_code().map(ResponseCode::as_str), notification.data.transaction_date);
            finality(self.as_str(), code, started, notification.timestamp) == Finality::Final
        })
    }

    fn response_code(&self) -> Option<&ResponseCode> {
        self.notification()?.data.response_code.as_ref()
    }
}

/// Goes by the event's own time: a failure that reaches us late may have been followed by a success.
pub(super) fn finality(
    event: &str,
    code: Option<&str>,
    started: Option<Timestamp>,
    sent: Option<Timestamp>,
) -> Finality {
    let is_over = started.zip(sent).is_some_and(|(started, sent)| sent.duration_since(started) >= TRANSACTION_LIFETIME);
    match (event, code.map(|code| ResponseCode::from(code).meaning())) {
        ("TRANSACTION.COMPLETED", Some(Meaning::Settled | Meaning::PartlySettled)) => Finality::Final,
        ("TRANSACTION.COMPLETED", Some(Meaning::Failed | Meaning::Cancelled)) if is_over => Finality::Final,
        _ if event.starts_with("TRANSACTION.") => Finality::Pending,
        _ => Finality::Unknown,
    }
}

words! {
    /// The result of a payment attempt.
    pub enum ResponseCode {
        Approved = "00",
        ApprovedVip = "11",
        ApprovedInPart = "10",
        Pending = "09",
        Cancelled = "Z6",
        UnknownTransaction = "Z25",
        GeneralError = "Z1",
        BadMerchantCode = "20031",
    }
}

impl ResponseCode {
    /// What the code means for the money. `Z25`, `Z1` and `20031` mean "could not tell"; other codes are failures.
    pub fn meaning(&self) -> Meaning {
        match self {
            Self::Approved | Self::ApprovedVip => Meaning::Settled,
            Self::ApprovedInPart => Meaning::PartlySettled,
            Self::Pending => Meaning::InFlight,
            Self::Cancelled => Meaning::Cancelled,
            Self::UnknownTransaction | Self::GeneralError | Self::BadMerchantCode => Meaning::NeedsAttention,
            // Codes have two characters or more; `0` may be an approval that was written as a number.
            Self::Other(code) if code.as_str().len() < 2 => Meaning::NeedsAttention,
            Self::Other(_) => Meaning::Failed,
        }
    }
}

record! {
    /// An event's envelope.
    #[serde(rename_all = "camelCase")]
    pub struct Notification {
        data: Details,
        ;
        /// In the official shape: the transaction's reference, not an event id.
        uuid: String,
        /// In the guides' shape.
        event_id: String,
        timestamp: Timestamp,
    }

    /// An event's `data`, of which any field can be absent.
    #[serde(rename_all = "camelCase")]
    pub struct Details {
        ;
        /// In minor units at checkout and in requery. The webhook's documentation gives no unit.
        amount: Decimal,
        response_code: ResponseCode,
        response_description: String,
        payment_reference: String,
        /// In the official shape. See [`Notification::reference`].
        merchant_reference: String,
        /// In the guides' shape.
        transaction_ref: String,
        /// ISO numeric, in the official shape. See [`Notification::currency`].
        currency_code: String,
        /// In the guides' shape.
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
        [&self.data.merchant_reference, &self.data.transaction_ref, &self.uuid].into_iter().find_map(Option::as_deref)
    }

    /// The currency in letters, such as `NGN`. A numeric code other than NGN's, USD's, KES's or UGX's stays numeric.
    pub fn currency(&self) -> Option<&str> {
        Some(match self.data.currency.as_deref().or(self.data.currency_code.as_deref())? {
            "566" => "NGN",
            "840" => "USD",
            "404" => "KES",
            "800" => "UGX",
            other => other,
        })
    }
}
