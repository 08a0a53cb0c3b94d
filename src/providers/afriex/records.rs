use jiff::Timestamp;
use rust_decimal::Decimal;
use serde_json::{Map, Value};

use crate::providers::shared::field::record;
use crate::providers::shared::words::words;

words! {
    /// A transaction's status. Act on its [`meaning`](Self::meaning): two statuses mean settled,
    /// and five mean held.
    pub enum Status {
        Success = "SUCCESS" => Settled,
        Completed = "COMPLETED" => Settled,
        Failed = "FAILED" => Failed,
        Rejected = "REJECTED" => Failed,
        Cancelled = "CANCELLED" => Cancelled,
        Refunded = "REFUNDED" => Refunded,
        Pending = "PENDING" => InFlight,
        Processing = "PROCESSING" => InFlight,
        Retry = "RETRY" => InFlight,
        Scheduled = "SCHEDULED" => InFlight,
        InReview = "IN_REVIEW" => Held,
        CustomerActionRequired = "CUSTOMER_ACTION_REQUIRED" => Held,
        CheckerApprovalRequired = "CHECKER_APPROVAL_REQUIRED" => Held,
        EngineeringReviewRequired = "ENGINEERING_REVIEW_REQUIRED" => Held,
        RfiRequested = "RFI_REQUESTED" => Held,
        Disputed = "DISPUTED" => DisputeOpen,
        DisputeEvidenceSubmitted = "DISPUTE_EVIDENCE_SUBMITTED" => DisputeOpen,
        DisputeWon = "DISPUTE_WON" => DisputeClosed,
        DisputeLost = "DISPUTE_LOST" => DisputeClosed,
        DisputeResolved = "DISPUTE_RESOLVED" => DisputeClosed,
        Unknown = "UNKNOWN" => NeedsAttention,
    }
}

words! {
    /// Which way a transaction moves money.
    pub enum TransactionType {
        Deposit = "DEPOSIT",
        Withdraw = "WITHDRAW",
        Swap = "SWAP",
    }
}

words! {
    /// The payment channel that a transaction or a payment method uses.
    pub enum Channel {
        BankAccount = "BANK_ACCOUNT",
        Swift = "SWIFT",
        MobileMoney = "MOBILE_MONEY",
        Upi = "UPI",
        Interac = "INTERAC",
        WeChat = "WE_CHAT",
        Card = "CARD",
        Crypto = "CRYPTO",
        VirtualBankAccount = "VIRTUAL_BANK_ACCOUNT",
        PoolAccount = "POOL_ACCOUNT",
        AchBankAccount = "ACH_BANK_ACCOUNT",
        PaybillTill = "PAYBILL_TILL",
        Rfp = "RFP",
        VirtualCard = "VIRTUAL_CARD",
        Alipay = "ALIPAY",
        Wallet = "WALLET",
    }
}

record! {
    /// A payout, deposit or swap. Amounts are in major units.
    #[serde(rename_all = "camelCase")]
    pub struct Transaction {
        transaction_id: String,
        status: Status,
        #[serde(rename = "type")]
        transaction_type: TransactionType,
        source_amount: Decimal,
        source_currency: String,
        destination_amount: Decimal,
        destination_currency: String,
        customer_id: String,
        created_at: Timestamp,
        updated_at: Timestamp,
        ;
        channel: Channel,
        source_id: String,
        destination_id: String,
        /// Your own reference. [`reference`](Self::reference) also looks in `meta`.
        merchant_reference: String,
        rate: Decimal,
        fee: Decimal,
        meta: TransactionMeta,
    }

    /// What you attached to a transaction, and why it failed.
    #[serde(rename_all = "camelCase")]
    pub struct TransactionMeta {
        ;
        reference: String,
        idempotency_key: String,
        narration: String,
        invoice: String,
        failure_reason: FailureReason,
    }

    /// Why a transaction failed.
    pub struct FailureReason {
        ;
        code: String,
        message: String,
        retryable: bool,
    }

    /// One of your customers.
    #[serde(rename_all = "camelCase")]
    pub struct Customer {
        customer_id: String,
        name: String,
        email: String,
        phone: String,
        country_code: String,
        ;
        meta: Map<String, Value>,
        created_at: Timestamp,
        updated_at: Timestamp,
    }

    /// An account, wallet or card of a customer.
    #[serde(rename_all = "camelCase")]
    pub struct PaymentMethod {
        payment_method_id: String,
        channel: Channel,
        customer_id: String,
        country_code: String,
        ;
        account_name: String,
        account_number: String,
        status: String,
        meta: Map<String, Value>,
        institution: Institution,
        recipient: Recipient,
        transaction: TransactionDetails,
        last4: String,
        brand: String,
        /// A card's expiry, in a form that Afriex does not document.
        expiration: Value,
        card_name: String,
    }

    /// The bank or operator behind a payment method.
    #[serde(rename_all = "camelCase")]
    pub struct Institution {
        ;
        institution_id: String,
        institution_name: String,
        institution_code: String,
        institution_address: String,
    }

    /// Who a payment method pays.
    #[serde(rename_all = "camelCase")]
    pub struct Recipient {
        ;
        recipient_email: String,
        recipient_phone: String,
        recipient_address: String,
        recipient_name: String,
    }

    /// The invoice and narration that go with payments to a payment method.
    #[serde(rename_all = "camelCase")]
    pub struct TransactionDetails {
        ;
        transaction_invoice: String,
        transaction_narration: String,
    }

    /// A hosted checkout.
    #[serde(rename_all = "camelCase")]
    pub struct CheckoutSession {
        session_id: String,
        merchant_reference: String,
        /// In minor units.
        amount: Decimal,
        currency: String,
        expires_at: Timestamp,
        ;
        created_at: Timestamp,
        metadata: Map<String, Value>,
        customer: CheckoutCustomer,
    }

    /// Who is paying at a checkout.
    #[serde(rename_all = "camelCase")]
    pub struct CheckoutCustomer {
        ;
        name: String,
        email: String,
        phone: String,
        country_code: String,
    }

    /// A refused proof of a deposit into a pool account.
    #[serde(rename_all = "camelCase")]
    pub struct PoolDepositRejection {
        transaction_id: String,
        reference: String,
        rejection_reason: String,
        resubmission_required: bool,
        ;
        amount: Decimal,
        currency: String,
    }
}

impl Transaction {
    /// Your own reference, from `merchantReference` or else from `meta.reference`.
    pub fn reference(&self) -> Option<&str> {
        self.merchant_reference
            .as_deref()
            .or_else(|| self.meta.as_ref()?.reference.as_deref())
    }
}
