//! What one event says of one charge, payout, refund or dispute.

use jiff::Timestamp;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::money::{Amount, Money};
use crate::util::labelled_enum;

labelled_enum! {
    /// What a report is about. A payment itself is a charge or a payout.
    #[derive(PartialOrd, Ord, Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum PaymentKind {
        /// Money paid to you.
        Charge = "charge",
        /// Money that you pay out.
        Payout = "payout",
        /// Money that you give back for a charge.
        Refund = "refund",
        /// A payer's challenge to a charge.
        Dispute = "dispute",
    }
}

labelled_enum! {
    /// What a status means for the money, in the same terms for every provider.
    #[derive(PartialOrd, Ord, Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum Meaning {
        /// The money has arrived.
        Settled = "settled",
        /// Only a part of the money has arrived: compare the amount.
        PartlySettled = "partly_settled",
        /// The payment did not go through.
        Failed = "failed",
        /// The payment was cancelled before it was processed.
        Cancelled = "cancelled",
        /// The money went back to its sender.
        Refunded = "refunded",
        /// The payment is under way, and there is nothing to do.
        InFlight = "in_flight",
        /// The payment waits for a review or for somebody to act. This is not a failure.
        Held = "held",
        /// A dispute is open.
        DisputeOpen = "dispute_open",
        /// A dispute has ended; the status says how.
        DisputeClosed = "dispute_closed",
        /// The status is unknown, and a person must look.
        NeedsAttention = "needs_attention",
    }
}

impl Meaning {
    /// Whether a status with this meaning is final, so that polling can stop. A provider may have
    /// its own rule instead.
    pub(crate) fn ends_wait(self) -> bool {
        !matches!(
            self,
            Self::InFlight | Self::Held | Self::DisputeOpen | Self::NeedsAttention
        )
    }
}

labelled_enum! {
    /// How far a dispute has come.
    #[derive(Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum DisputeStage {
        /// The payer's bank only asks about the charge, so no money is at stake yet.
        Inquiry = "inquiry",
        /// It has not been decided.
        Open = "open",
        /// You keep the money. This includes an inquiry that has closed.
        Won = "won",
        /// The payer gets the money, because you lost or accepted the dispute.
        Lost = "lost",
    }
}

/// A provider's rule for a success and a failure of one thing, where their times do not say which
/// came last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Tiebreak {
    /// A failure can be tried again, and a success is final. Of two successful amounts, the larger
    /// is the later.
    Success,
    /// A success can still fail, as when a bank returns the money, and a failure is final.
    Failure,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Role {
    #[default]
    Status,
    /// Only joins ids and a reference.
    Link,
    /// Only says that something has changed.
    Notice,
    /// Stands for an event of the payment whose body was erased before it could be read.
    Erased,
}

/// Why a refund was made, where a lost dispute is paid as one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RefundCause {
    Merchant,
    Dispute,
}

/// What an event says of one charge, payout, refund or dispute, in the same terms for every
/// provider.
///
/// Anything that the body does not state is `None`: a unit or a currency is never guessed. Do not
/// book from a single report, since others can repeat or undo it. A
/// [`PaymentState`](super::PaymentState) takes them all into account.
///
/// ```
/// use tower_webhook::delivery::Payload;
/// use tower_webhook::providers::{Meaning, PaymentKind, paystack};
///
/// let body = r#"{"event":"charge.success",
///     "data":{"id":41,"status":"success","reference":"order-77","amount":250000,"currency":"NGN"}}"#;
/// let report = Payload::new(body).parse::<paystack::Event>()?.payment().unwrap();
/// assert_eq!((report.kind(), report.meaning()), (PaymentKind::Charge, Meaning::Settled));
/// assert_eq!((report.id(), report.reference()), (Some("41"), Some("order-77")));
/// assert_eq!(report.money().unwrap().to_string(), "2500.00 NGN");
/// # Ok::<(), tower_webhook::delivery::PayloadError>(())
/// ```
// The inbox stores this JSON, so a field can be added, but not renamed or given another meaning.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct Report {
    pub(super) kind: PaymentKind,
    pub(super) meaning: Meaning,
    pub(super) id: Option<String>,
    pub(super) parent_id: Option<String>,
    pub(super) reference: Option<String>,
    pub(super) money: Option<Money>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) amount: Option<Amount>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) is_in_full: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) aliases: Vec<String>,
    /// A hash of the reference, which still joins reports after the reference has been redacted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) reference_hash: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) part: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) stage: Option<DisputeStage>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) refunded_total: Option<Amount>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) released: Option<Amount>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) is_paid_as_refund: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) cause: Option<RefundCause>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) rank: u8,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) time: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) settled_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) tiebreak: Option<Tiebreak>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) connected_account: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) is_unsigned: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) has_webhook_id: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) role: Role,
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Making a report, for a [`Mapping`](super::Mapping) of your own. A missing or empty value counts
/// as unknown.
impl Report {
    /// Makes a report with only a kind and a meaning.
    ///
    /// A refund that has been paid is [`Refunded`](Meaning::Refunded). So is a payout that came
    /// back, and a charge that was given back as a whole. For a dispute, use
    /// [`dispute`](Self::dispute).
    pub fn new(kind: PaymentKind, meaning: Meaning) -> Self {
        Self {
            kind,
            meaning,
            id: None,
            parent_id: None,
            reference: None,
            money: None,
            amount: None,
            is_in_full: false,
            aliases: Vec::new(),
            reference_hash: None,
            part: None,
            stage: None,
            refunded_total: None,
            released: None,
            is_paid_as_refund: false,
            cause: None,
            rank: 0,
            time: None,
            settled_at: None,
            tiebreak: None,
            connected_account: None,
            is_unsigned: false,
            has_webhook_id: false,
            role: Role::Status,
        }
    }

    /// Makes a report of a dispute. One with no id is taken to be of the charge's only dispute.
    pub fn dispute(stage: DisputeStage) -> Self {
        let meaning = match stage {
            DisputeStage::Inquiry | DisputeStage::Open => Meaning::DisputeOpen,
            DisputeStage::Won | DisputeStage::Lost => Meaning::DisputeClosed,
        };
        Self {
            stage: Some(stage),
            ..Self::new(PaymentKind::Dispute, meaning)
        }
    }

    /// Makes a report that says nothing of a charge's status. It only joins its
    /// [aliases](Self::with_alias) and a reference, as an invoice does whose money another event
    /// reports.
    pub fn link() -> Self {
        Self {
            role: Role::Link,
            ..Self::new(PaymentKind::Charge, Meaning::InFlight)
        }
    }

    /// Makes a report that only says that the charge or the payout with its id has changed. It
    /// moves nothing, and makes the inbox ask the provider's API.
    pub fn notice(kind: PaymentKind) -> Self {
        Self {
            role: Role::Notice,
            ..Self::new(kind, Meaning::InFlight)
        }
    }

    /// Sets the provider's id.
    pub fn with_id(self, id: Option<impl Into<String>>) -> Self {
        Self {
            id: present(id),
            ..self
        }
    }

    /// Says that a refund's id is known only to its webhooks, and that the provider's API lists it
    /// under another. A fetched refund of the same amount is then taken to be this one.
    pub(crate) fn with_webhook_id(self, id: Option<impl Into<String>>) -> Self {
        Self {
            id: present(id),
            has_webhook_id: true,
            ..self
        }
    }

    /// Sets the id of the charge that a refund or a dispute belongs to.
    pub fn with_parent_id(self, id: Option<impl Into<String>>) -> Self {
        Self {
            parent_id: present(id),
            ..self
        }
    }

    /// Adds another of the provider's ids for the payment: for a refund or a dispute, for its
    /// charge. Reports that share any id are of one payment.
    pub fn with_alias(mut self, id: Option<impl Into<String>>) -> Self {
        self.aliases.extend(present(id));
        self
    }

    /// Sets the merchant's own reference. Several payments can have the same one, as several
    /// attempts at an order do.
    pub fn with_reference(self, reference: Option<impl Into<String>>) -> Self {
        Self {
            reference: present(reference),
            reference_hash: None,
            ..self
        }
    }

    /// Sets a reference that the provider allows only one payment to have, so that it joins reports
    /// as an id does.
    pub(crate) fn with_unique_reference(self, reference: Option<impl Into<String>>) -> Self {
        let reference = present(reference);
        Self {
            reference_hash: reference.as_deref().map(hash),
            reference,
            ..self
        }
    }

    /// Sets the amount and its currency. For a settled charge, this is all that has been captured
    /// so far.
    pub fn with_money(self, money: Option<Money>) -> Self {
        Self { money, ..self }
    }

    /// Sets an amount in major units whose currency the event does not name. It is taken to be the
    /// charge's, or else the expected one.
    pub fn with_amount(self, amount: Option<Decimal>) -> Self {
        Self {
            amount: amount.map(Amount),
            ..self
        }
    }

    /// Says that a refund or a dispute which names no amount is of all that was paid.
    pub fn in_full(self) -> Self {
        Self {
            is_in_full: true,
            ..self
        }
    }

    /// Says that the report is of one capture or instalment of a charge. The amounts of different
    /// parts add up.
    ///
    /// If other reports are of the whole charge, the larger of the two sums counts.
    pub fn with_part(self, id: Option<impl Into<String>>) -> Self {
        Self {
            part: present(id),
            ..self
        }
    }

    /// Sets how much of a charge, or of its part, has been refunded so far, in major units. It is
    /// never added to the single refunds.
    pub fn with_refunded_total(self, total: Option<Decimal>) -> Self {
        Self {
            refunded_total: total.map(Amount),
            ..self
        }
    }

    /// Sets the uncaptured rest of a charge, where the provider also reports that as a refund
    /// though no money moved. One refund of this amount is then ignored. Leave it out of the
    /// [total](Self::with_refunded_total) yourself.
    pub(crate) fn with_released(self, rest: Option<Decimal>) -> Self {
        Self {
            released: rest.filter(|rest| *rest > Decimal::ZERO).map(Amount),
            ..self
        }
    }

    /// Says that the provider pays a lost dispute as a refund, and reports that too. One successful
    /// refund of the same amount is then the same money, and counts only as the chargeback.
    pub(crate) fn paid_as_refund(self) -> Self {
        Self {
            is_paid_as_refund: true,
            ..self
        }
    }

    pub(crate) fn with_cause(self, cause: Option<RefundCause>) -> Self {
        Self { cause, ..self }
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn lacks_api_id(&self) -> bool {
        self.has_webhook_id || self.id.is_none()
    }

    /// Sets the status's place in a flow that only goes forward. Of one thing's reports, one with a
    /// higher rank is the later, whatever their times say. The default is 0.
    pub(crate) fn with_rank(self, rank: u8) -> Self {
        Self { rank, ..self }
    }

    /// Sets when the status changed, by the provider's clock. The latest status counts, so give no
    /// time rather than that of the delivery or of the object's creation.
    pub fn with_time(self, time: Option<Timestamp>) -> Self {
        Self { time, ..self }
    }

    /// Says that the event only repeats a settlement that happened at this time, as a refund's
    /// event does that includes its charge. A consumer that takes over from another can then tell
    /// that it was booked long ago.
    pub(crate) fn with_settled_at(self, time: Option<Timestamp>) -> Self {
        Self {
            settled_at: time,
            ..self
        }
    }

    /// Sets the provider's rule for a conflict that times do not settle. With none, the payment
    /// needs attention.
    pub fn with_tiebreak(self, rule: Tiebreak) -> Self {
        Self {
            tiebreak: Some(rule),
            ..self
        }
    }

    /// Sets the provider's name for the sub-merchant whose money this is, such as a Stripe
    /// connected account.
    pub fn with_connected_account(self, account: Option<impl Into<String>>) -> Self {
        Self {
            connected_account: present(account),
            ..self
        }
    }

    /// Says that the signature does not cover this report's id, status, amount and reference,
    /// whatever the mapping's [`Proof`](super::Proof). It moves no money until it is confirmed.
    pub fn unsigned(self) -> Self {
        Self {
            is_unsigned: true,
            ..self
        }
    }
}

impl Report {
    /// Whether it is a charge, a payout, a refund or a dispute.
    pub fn kind(&self) -> PaymentKind {
        self.kind
    }

    /// What the event means for the money. A refund that has been paid is
    /// [`Refunded`](Meaning::Refunded).
    pub fn meaning(&self) -> Meaning {
        self.meaning
    }

    /// How far a dispute has come.
    pub fn stage(&self) -> Option<DisputeStage> {
        self.stage
    }

    /// The provider's id for this charge, payout, refund or dispute. Payments of different kinds
    /// can have the same id.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// For a refund or a dispute, the [`id`](Self::id) of its charge.
    pub fn parent_id(&self) -> Option<&str> {
        self.parent_id.as_deref()
    }

    /// Your own reference, such as an order's number. A refund or a dispute has the reference of
    /// its charge.
    pub fn reference(&self) -> Option<&str> {
        self.reference.as_deref()
    }

    /// The exact amount and its currency: what the payer paid, or what the recipient gets.
    ///
    /// `None` if the body leaves the amount, its unit or its currency in doubt, or if ISO 4217
    /// lacks the currency.
    pub fn money(&self) -> Option<Money> {
        self.money
    }

    /// The amount in major units, also where the event names no currency.
    pub fn amount(&self) -> Option<Decimal> {
        self.money
            .map(Money::amount)
            .or(self.amount.map(|amount| amount.0))
    }

    /// When the status changed, by the provider's clock.
    pub fn time(&self) -> Option<Timestamp> {
        self.time
    }

    /// The sub-merchant whose money this is.
    pub fn connected_account(&self) -> Option<&str> {
        self.connected_account.as_deref()
    }

    /// Whether the report is of a charge or a payout itself, and not of a refund or a dispute.
    pub(crate) fn is_of_payment(&self) -> bool {
        matches!(self.kind, PaymentKind::Charge | PaymentKind::Payout)
    }

    /// Whether it gives the status of a charge or a payout, and is no mere link or notice.
    #[cfg(feature = "api")]
    pub(crate) fn is_status_of_payment(&self) -> bool {
        self.is_of_payment() && self.role == Role::Status
    }

    pub(crate) fn has_refunded_total(&self) -> bool {
        self.refunded_total.is_some()
    }

    /// The kind of the payment that the report belongs to.
    pub(crate) fn payment_kind(&self) -> PaymentKind {
        if self.is_of_payment() {
            self.kind
        } else {
            PaymentKind::Charge
        }
    }

    /// The provider's ids of the payment, the main one first.
    pub(crate) fn payment_ids(&self) -> impl Iterator<Item = &str> {
        let main = if self.is_of_payment() {
            &self.id
        } else {
            &self.parent_id
        };
        main.iter().chain(&self.aliases).map(String::as_str)
    }

    pub(crate) fn is_notice(&self) -> bool {
        self.role == Role::Notice
    }

    pub(crate) fn is_erased(&self) -> bool {
        self.role == Role::Erased
    }
}

fn present(text: Option<impl Into<String>>) -> Option<String> {
    text.map(Into::into).filter(|text| !text.is_empty())
}

pub(super) fn hash(text: &str) -> String {
    const_hex::encode(&Sha256::digest(text)[..16])
}
