use jiff::Timestamp;
use rust_decimal::Decimal;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::providers::UnknownEvent;
use crate::providers::shared::field::record;
use crate::providers::shared::tagged::{Tagged, deserialize_tagged};
use crate::providers::shared::words::words;

/// A Transfaar event.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[expect(
    clippy::large_enum_variant,
    reason = "the large variant is the usual one"
)]
pub enum Event {
    /// `transaction`, on every status change, or the older `<type>_<status>`, such as
    /// `deposit_completed`.
    Transaction(Transaction),
    /// `virtual_bank_account`
    VirtualBankAccount(VirtualBankAccount),
    /// `kyc_completed`
    KycCompleted(Kyc),
    /// Any other event.
    Other(UnknownEvent),
}

impl Event {
    /// The event's name, as it was sent.
    pub fn as_str(&self) -> &str {
        match self {
            Self::Transaction(transaction) => {
                transaction.event_type.as_deref().unwrap_or("transaction")
            }
            Self::VirtualBankAccount(_) => "virtual_bank_account",
            Self::KycCompleted(_) => "kyc_completed",
            Self::Other(event) => event.as_str(),
        }
    }
}

impl Tagged for Event {
    const TAGS: &[&str] = &["event_type"];

    fn read<'de, D: Deserializer<'de>>(name: String, rest: D) -> Result<Self, D::Error> {
        match name.as_str() {
            "virtual_bank_account" => Deserialize::deserialize(rest).map(Self::VirtualBankAccount),
            "kyc_completed" => Deserialize::deserialize(rest).map(Self::KycCompleted),
            _ if names_transaction(&name) => {
                let mut transaction = Transaction::deserialize(rest)?;
                transaction.event_type = Some(name);
                Ok(Self::Transaction(transaction))
            }
            _ => UnknownEvent::read(name, rest).map(Self::Other),
        }
    }
}

deserialize_tagged!(Event);

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let name = self.as_str();
        match self {
            // The record holds the tag itself.
            Self::Transaction(transaction) if transaction.event_type.is_some() => {
                transaction.serialize(serializer)
            }
            Self::Transaction(transaction) => Self::write(name, transaction, serializer),
            Self::VirtualBankAccount(account) => Self::write(name, account, serializer),
            Self::KycCompleted(kyc) => Self::write(name, kyc, serializer),
            Self::Other(event) => Self::write(name, event.fields(), serializer),
        }
    }
}

/// The status that ends an event's name in the older shape, `<type>_<status>`.
fn status_in_name(event: &str) -> Option<&str> {
    let (kind, status) = event.rsplit_once('_')?;
    (!matches!(kind.into(), TransactionType::Other(_))).then_some(status)
}

/// Whether `status` describes the transaction itself. For example, `deposit_reversal` with the
/// status `COMPLETED` would not mean that the deposit completed.
pub(super) fn reports_status(event: &str, status: &str) -> bool {
    status_in_name(event).is_none_or(|named| named.eq_ignore_ascii_case(status))
}

pub(super) fn names_transaction(event: &str) -> bool {
    event == "transaction" || status_in_name(event).is_some()
}

words! {
    /// A transaction's status. `CANCELLED` is `Other`, and means cancelled.
    pub enum Status {
        Completed = "COMPLETED" => Settled,
        Failed = "FAILED" => Failed,
        Pending = "PENDING" => InFlight,
        Processing = "PROCESSING" => InFlight,
    }
    others {
        "CANCELLED" => Cancelled,
    }
}

words! {
    /// What a transaction does.
    pub enum TransactionType {
        Deposit = "DEPOSIT",
        Withdrawal = "WITHDRAWAL",
        Exchange = "EXCHANGE",
        DirectExchange = "DIRECT_EXCHANGE",
        Transfer = "TRANSFER",
    }
}

words! {
    /// Whether a virtual bank account can be used yet.
    pub enum AccountStatus {
        Active = "ACTIVE",
        InProgress = "IN_PROGRESS",
    }
}

words! {
    /// The result of a customer's identity check.
    pub enum KycStatus {
        Pass = "PASS",
        Verified = "VERIFIED",
        Approved = "APPROVED",
    }
}

impl KycStatus {
    /// Whether it is one of the statuses of a passed check.
    pub fn is_approved(&self) -> bool {
        matches!(self, Self::Pass | Self::Verified | Self::Approved)
    }
}

record! {
    /// A transaction, in today's shape or the older one. Amounts are in major units.
    pub struct Transaction {
        transaction_id: String,
        transaction_type: TransactionType,
        status: Status,
        timestamp: Timestamp,
        ;
        event_type: String,
        reference: String,
        user_id: String,
        created_at: Timestamp,
        /// Your own reference.
        origin_reference: String,
        source_currency: String,
        source_amount: Decimal,
        target_currency: String,
        target_amount: Decimal,
        amount_with_fees: Decimal,
        fee: Decimal,
        fee_currency: String,
        exchange_rate: Decimal,
        /// Only in the older shape.
        amount: Decimal,
        /// Only in the older shape.
        currency: String,
        sender: Party,
        recipient: Party,
    }

    /// The sender or the recipient of a transaction.
    pub struct Party {
        ;
        email: String,
        account_number: String,
        account_name: String,
        bank_name: String,
        beneficiary_id: String,
        /// Only in the older shape.
        first_name: String,
        /// Only in the older shape.
        last_name: String,
        /// Only in the older shape.
        account_id: String,
    }

    /// A bank account opened for a customer's wallet.
    pub struct VirtualBankAccount {
        wallet_id: String,
        customer_id: String,
        currency: String,
        status: AccountStatus,
        timestamp: Timestamp,
        ;
        account_info: AccountInfo,
    }

    /// How to pay into a virtual bank account.
    pub struct AccountInfo {
        ;
        account_number: String,
        account_name: String,
        account_type: String,
        bank_name: String,
        bank_code: String,
        bank_address: String,
        sort_code: String,
        swift_code: String,
        routing_number: String,
        iban: String,
        country_code: String,
    }

    /// A finished identity check.
    pub struct Kyc {
        customer_id: String,
        status: KycStatus,
        timestamp: Timestamp,
        ;
    }
}
