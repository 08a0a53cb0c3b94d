use jiff::Timestamp;
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use crate::providers::shared::field::{Field, record};
use crate::providers::shared::tagged::{as_data, data, events};
use crate::providers::shared::words::words;

events! {
    /// A Paystack event.
    pub enum Event(tag = "event", read = data_with_times, write = as_data) {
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

/// Paystack spells the name of a time field in snake case, in camel case, or in both at once, which
/// a serde alias would refuse.
pub(super) trait CamelCaseTimes {
    fn fill_times(&mut self) {}
}

fn data_with_times<'de, T: Deserialize<'de> + CamelCaseTimes, D: Deserializer<'de>>(
    rest: D,
) -> Result<T, D::Error> {
    let mut record: T = data(rest)?;
    record.fill_times();
    Ok(record)
}

fn fill(time: &mut Option<Timestamp>, extra: &Map<String, Value>, name: &str) {
    *time = time.or_else(|| Timestamp::from_text(extra.get(name)?.as_str()?));
}

impl CamelCaseTimes for Charge {
    fn fill_times(&mut self) {
        fill(&mut self.paid_at, &self.extra, "paidAt");
        fill(&mut self.created_at, &self.extra, "createdAt");
    }
}

impl CamelCaseTimes for Transfer {
    fn fill_times(&mut self) {
        fill(&mut self.transferred_at, &self.extra, "transferredAt");
        fill(&mut self.created_at, &self.extra, "createdAt");
        fill(&mut self.updated_at, &self.extra, "updatedAt");
    }
}

impl CamelCaseTimes for Refund {}

words! {
    /// The status of a charge or a transfer. `blocked` and `rejected` are `Other`, and mean failed.
    pub enum Status {
        Success = "success" => Settled,
        Failed = "failed" => Failed,
        Abandoned = "abandoned" => Cancelled,
        Reversed = "reversed" => Refunded,
        Pending = "pending" => InFlight,
    }
    others {
        "ongoing" => InFlight,
        "processing" => InFlight,
        "queued" => InFlight,
        "received" => InFlight,
        "otp" => Held,
        "blocked" => Failed,
        "rejected" => Failed,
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
