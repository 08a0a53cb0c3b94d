use jiff::Timestamp;
use rust_decimal::Decimal;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::older_shapes;
use crate::providers::UnknownEvent;
pub use crate::providers::flutterwave::{RefundStatus, Status};
use crate::providers::shared::field::record;
use crate::providers::shared::tagged::{Tagged, as_data, data, deserialize_tagged};

/// A Flutterwave v3 event.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// `charge.completed`, or a charge with no envelope.
    ChargeCompleted(Charge),
    /// `transfer.completed`, or a transfer with no envelope.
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

    fn read_untagged<'de, D: Deserializer<'de>>(
        body: D,
        fields: &[&str],
    ) -> Result<Self, D::Error> {
        if fields.contains(&"AmountRefunded") {
            Refund::deserialize(body).map(Self::Refund)
        } else if fields.contains(&"event.type") && fields.contains(&"txRef") {
            older_shapes::charge(body).map(Self::ChargeCompleted)
        } else if fields.contains(&"event.type") && fields.contains(&"transfer") {
            older_shapes::transfer(body).map(Self::TransferCompleted)
        } else {
            UnknownEvent::read(String::new(), body).map(Self::Other)
        }
    }
}

deserialize_tagged!(Event);

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let name = self.as_str();
        match self {
            Self::ChargeCompleted(charge) => Self::write(name, as_data(charge), serializer),
            Self::TransferCompleted(transfer) => Self::write(name, as_data(transfer), serializer),
            Self::Refund(refund) => refund.serialize(serializer),
            Self::Other(event) => Self::write(name, event.fields(), serializer),
        }
    }
}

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

    /// A payout, made or failed, or money that funded your wallet. [`Event::payment`] tells them
    /// apart.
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
