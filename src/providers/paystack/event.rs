use jiff::Timestamp;
use serde_json::Value;

use crate::providers::field::record;
use crate::providers::tagged::{data, events};
use crate::providers::words::words;

events! {
    /// A Paystack event.
    pub enum Event(tag = "event", read = data) {
        ChargeSuccess(Charge) = "charge.success",
        TransferSuccess(Transfer) = "transfer.success",
        TransferFailed(Transfer) = "transfer.failed",
        TransferReversed(Transfer) = "transfer.reversed",
        RefundPending(Refund) = "refund.pending",
        RefundProcessing(Refund) = "refund.processing",
        RefundProcessed(Refund) = "refund.processed",
        RefundFailed(Refund) = "refund.failed",
    }
}

words! {
    /// The status of a charge or a transfer.
    pub enum Status {
        Success = "success" => Settled,
        Failed = "failed" => Failed,
        Abandoned = "abandoned" => Cancelled,
        Reversed = "reversed" => Refunded,
        Pending = "pending" => InFlight,
    }
}

words! {
    /// The status of a refund.
    pub enum RefundStatus {
        Pending = "pending" => InFlight,
        Processing = "processing" => InFlight,
        Processed = "processed" => Refunded,
        Failed = "failed" => Failed,
    }
}

record! {
    /// A payment to you. Amounts are in minor units.
    pub struct Charge {
        id: i64,
        status: Status,
        reference: String,
        amount: i64,
        currency: String,
        ;
        /// `live` or `test`.
        domain: String,
        fees: i64,
        channel: String,
        gateway_response: String,
        paid_at: Timestamp,
        created_at: Timestamp,
        metadata: Value,
        customer: Customer,
    }

    /// A payout. Amounts are in minor units.
    pub struct Transfer {
        status: Status,
        reference: String,
        amount: i64,
        currency: String,
        ;
        id: i64,
        /// `live` or `test`.
        domain: String,
        transfer_code: String,
        reason: String,
        recipient: Recipient,
        transferred_at: Timestamp,
        created_at: Timestamp,
        updated_at: Timestamp,
    }

    /// Money going back for a charge. The amount is in minor units.
    pub struct Refund {
        status: RefundStatus,
        /// The charge's reference.
        transaction_reference: String,
        amount: i64,
        currency: String,
        ;
        refund_reference: String,
        /// `live` or `test`.
        domain: String,
        customer: Customer,
    }

    /// Who paid.
    pub struct Customer {
        ;
        id: i64,
        customer_code: String,
        email: String,
        first_name: String,
        last_name: String,
        phone: String,
    }

    /// Who a transfer pays.
    pub struct Recipient {
        ;
        recipient_code: String,
        name: String,
        email: String,
    }
}
