use jiff::Timestamp;
use rust_decimal::Decimal;
use serde_json::Value;

use crate::providers::shared::field::record;
use crate::providers::shared::tagged::{as_data, data, events};
use crate::providers::shared::words::words;

events! {
    /// A Flutterwave v4 event.
    pub enum Event(tag = "type", read = data, write = as_data) {
        ChargeCompleted(Charge) = "charge.completed",
        TransferDisburse(Transfer) = "transfer.disburse",
        TransferReversal(Transfer) = "transfer.reversal",
        RefundCompleted(Refund) = "refund.completed",
    }
}

words! {
    /// The status of a charge or a transfer. A reversal shows in the event's name, not in the
    /// status.
    pub enum Status {
        Succeeded = "succeeded" => Settled,
        Successful = "successful" => Settled,
        Failed = "failed" => Failed,
        Voided = "voided" => Cancelled,
        Cancelled = "cancelled" => Cancelled,
        New = "new" => InFlight,
        Pending = "pending" => InFlight,
    }
}

words! {
    /// The status of a refund. A bare `completed` has been started and is not yet paid out.
    pub enum RefundStatus {
        Succeeded = "succeeded" => Refunded,
        CompletedBankTransfer = "completed-bank-transfer" => Refunded,
        CompletedMomo = "completed-momo" => Refunded,
        CompletedMpgs = "completed-mpgs" => Refunded,
        CompletedOffline = "completed-offline" => Refunded,
        CompletedPreauth = "completed-preauth" => Refunded,
        Failed = "failed" => Failed,
        Completed = "completed" => InFlight,
        Pending = "pending" => InFlight,
        PendingMomo = "pending-momo" => InFlight,
        Processing = "processing" => InFlight,
    }
    others {
        "pending-bank-transfer" => InFlight,
        "pending-mpgs" => InFlight,
    }
}

record! {
    /// A payment to you, made or failed.
    pub struct Charge {
        id: String,
        status: Status,
        amount: Decimal,
        currency: String,
        ;
        reference: String,
        description: String,
        customer: Customer,
        meta: Value,
        created_datetime: Timestamp,
    }

    /// A payout.
    pub struct Transfer {
        id: String,
        status: Status,
        amount: Decimal,
        ;
        reference: String,
        source_currency: String,
        destination_currency: String,
        fee: Fee,
        meta: Value,
        disburse_datetime: Timestamp,
    }

    /// Money going back for a charge. No example of this event was found, so its fields are a
    /// guess.
    pub struct Refund {
        ;
        id: String,
        status: RefundStatus,
        amount_refunded: Decimal,
        charge_id: String,
        reason: String,
    }

    /// What a transfer cost.
    pub struct Fee {
        ;
        value: Decimal,
        currency: String,
    }

    /// Who paid.
    pub struct Customer {
        ;
        id: String,
        email: String,
    }
}
