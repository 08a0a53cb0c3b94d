use jiff::Timestamp;
use rust_decimal::Decimal;
use serde::{Deserialize, Deserializer};

use crate::providers::UnknownEvent;
use crate::providers::field::record;
pub use crate::providers::flutterwave::{RefundStatus, Status};
use crate::providers::tagged::{Tagged, data, deserialize_tagged};

/// A Flutterwave v3 event.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// `charge.completed`
    ChargeCompleted(Charge),
    /// `transfer.completed`
    TransferCompleted(Transfer),
    /// A body with no event name, and with `AmountRefunded`.
    Refund(Refund),
    /// Any other event.
    Other(UnknownEvent),
}

impl Event {
    /// The event's name, as Flutterwave spells it. Empty for a body that has none.
    pub fn as_str(&self) -> &str {
        match self {
            Self::ChargeCompleted(_) => "charge.completed",
            Self::TransferCompleted(_) => "transfer.completed",
            Self::Refund(_) => "",
            Self::Other(event) => event.as_str(),
        }
    }
}

impl Tagged for Event {
    const TAGS: &[&str] = &["event"];

    fn read<'de, D: Deserializer<'de>>(name: String, rest: D) -> Result<Self, D::Error> {
        match name.as_str() {
            "charge.completed" => data(rest).map(Self::ChargeCompleted),
            "transfer.completed" => data(rest).map(Self::TransferCompleted),
            _ => UnknownEvent::read(name, rest).map(Self::Other),
        }
    }

    fn read_untagged<'de, D: Deserializer<'de>>(body: D, fields: &[&str]) -> Result<Self, D::Error> {
        if fields.contains(&"AmountRefunded") {
            Refund::deserialize(body).map(Self::Refund)
        } else {
            UnknownEvent::read(String::new(), body).map(Self::Other)
        }
    }
}

deserialize_tagged!(Event);

record! {
    /// A payment to you, made or failed.
    pub struct Charge {
        id: i64,
        /// Your own reference.
        tx_ref: String,
        status: Status,
        amount: Decimal,
        currency: String,
        ;
        flw_ref: String,
        charged_amount: Decimal,
        app_fee: Decimal,
        merchant_fee: Decimal,
        payment_type: String,
        processor_response: String,
        customer: Customer,
        created_at: Timestamp,
    }

    /// A payout, made or failed.
    pub struct Transfer {
        id: i64,
        status: Status,
        amount: Decimal,
        currency: String,
        ;
        reference: String,
        fee: Decimal,
        debit_currency: String,
        account_number: String,
        bank_code: String,
        bank_name: String,
        fullname: String,
        narration: String,
        complete_message: String,
        created_at: Timestamp,
    }

    /// Money going back for a charge.
    #[serde(rename_all = "camelCase")]
    pub struct Refund {
        id: i64,
        status: RefundStatus,
        #[serde(rename = "AmountRefunded")]
        amount_refunded: Decimal,
        ;
        /// The charge's `flw_ref`.
        #[serde(rename = "FlwRef")]
        flw_ref: String,
        destination: String,
        created_at: Timestamp,
        updated_at: Timestamp,
    }

    /// Who paid.
    pub struct Customer {
        ;
        id: String,
        email: String,
    }
}
