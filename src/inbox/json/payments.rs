//! Payments, with their reports and changes.

use super::{Owner, Time, label, owned};
use crate::inbox::{self, Error, Inbox, Record, State, StoredPayment, StoredReport};
use crate::payments::{
    self, Basis, Currency, DisputeStage, Meaning, Money, Movement, MovementKind, PaymentChange,
    PaymentKind, PaymentState,
};

serialize_as! {
    StoredPayment => Payment,
    StoredReport => Report,
    inbox::PaymentDifference => PaymentDifference,
    inbox::Rebuilt => Rebuilt,
    payments::Expected => Expected,
}

opaque_debug!(PaymentDetails);

objects! {
    /// The `payment` of a change, with what only the inbox knows.
    pub(crate) struct Payment {
        /// The inbox's id, such as `pay_17`.
        payment_id: String,
        #[serde(flatten)]
        state: PaymentState,
        first_seen_at: Time,
        changed_at: Time,
        needs_attention: bool,
        /// An operator has accepted it as it stands, so it is listed as neither open nor overdue.
        accepted: bool,
    }

    /// A payment with its reports and changes.
    pub struct PaymentDetails {
        #[serde(flatten)]
        payment: Payment,
        reports: Vec<Report>,
        /// Oldest first, and once for each consumer.
        changes: Vec<Change>,
    }

    /// What one event says of a charge, a payout, a refund or a dispute.
    pub(crate) struct Report {
        /// The event's id.
        event: i64,
        kind: PaymentKind,
        id: Option<String>,
        parent_id: Option<String>,
        reference: Option<String>,
        meaning: Meaning,
        stage: Option<DisputeStage>,
        amount: Option<String>,
        currency: Option<Currency>,
        time: Option<Time>,
        /// Why it is believed: `confirmed`, `api`, `shared_key`, `accepted` or `unconfirmed`.
        basis: &'static str,
    }

    /// One consumer's job for a change. The change's own members are null once its body has been
    /// erased.
    struct Change {
        /// The id of the event that holds the change.
        event: i64,
        at: Time,
        version: Option<u64>,
        meaning: Option<Meaning>,
        fulfil: Option<bool>,
        movements: Option<Vec<Movement>>,
        consumer: Option<String>,
        #[serde(serialize_with = "label")]
        state: State,
        attempts: u32,
        dismissed: bool,
        last_error: Option<String>,
    }

    /// A payment before and after an operator's action.
    pub(crate) struct PaymentDifference {
        before: Option<PaymentState>,
        after: Option<PaymentState>,
        movements: Vec<Moved>,
    }

    /// Money that an operator's action moves. Towards you is positive.
    struct Moved {
        kind: MovementKind,
        #[serde(flatten)]
        money: Money,
    }

    /// What came of reading events again.
    pub(crate) struct Rebuilt {
        /// How many payments differ.
        changed: u64,
        read: u64,
        unreadable: u64,
        without_body: u64,
    }

    /// An expectation that has been stated.
    pub(crate) struct Expected {
        #[serde(flatten)]
        owner: Owner,
        kind: PaymentKind,
        id: Option<String>,
        reference: Option<String>,
        expected: Money,
    }
}

impl PaymentDetails {
    /// Reads the payment's reports and changes.
    ///
    /// # Errors
    ///
    /// [`Database`](inbox::ErrorKind::Database) or [`Timeout`](inbox::ErrorKind::Timeout) if the
    /// database fails.
    pub async fn load(inbox: &Inbox, payment: &StoredPayment) -> Result<Self, Error> {
        let reports = inbox.payment_reports(payment.id()).await?;
        let changes = inbox.payment_changes(payment.id()).await?;
        Ok(Self {
            payment: payment.into(),
            reports: reports.iter().map(Report::from).collect(),
            changes: changes
                .iter()
                .map(|(job, change)| Change::new(job, change.as_ref()))
                .collect(),
        })
    }
}

impl From<&StoredPayment> for Payment {
    fn from(payment: &StoredPayment) -> Self {
        Self {
            payment_id: payment.id().to_string(),
            state: payment.state().clone(),
            first_seen_at: Time(payment.first_seen_at()),
            changed_at: Time(payment.changed_at()),
            needs_attention: payment.needs_attention(),
            accepted: payment.is_accepted(),
        }
    }
}

impl From<&StoredReport> for Report {
    fn from(stored: &StoredReport) -> Self {
        let (evidence, report) = (stored.evidence(), stored.evidence().report());
        Self {
            event: stored.event_id().into(),
            kind: report.kind(),
            id: owned(report.id()),
            parent_id: owned(report.parent_id()),
            reference: owned(report.reference()),
            meaning: report.meaning(),
            stage: report.stage(),
            amount: report.amount().map(|amount| amount.to_string()),
            currency: report.money().map(Money::currency),
            time: report.time().map(Time),
            basis: match evidence.basis() {
                _ if evidence.is_accepted() => "accepted",
                Basis::Confirmed => "confirmed",
                Basis::Answer(_) => "api",
                Basis::SharedKey => "shared_key",
                _ => "unconfirmed",
            },
        }
    }
}

impl Change {
    fn new(job: &Record, change: Option<&PaymentChange>) -> Self {
        Self {
            event: job.id().into(),
            at: Time(job.received_at()),
            version: change.map(PaymentChange::version),
            meaning: change.and_then(|change| change.payment().meaning()),
            fulfil: change.map(PaymentChange::fulfil),
            movements: change.map(|change| change.movements().to_vec()),
            consumer: owned(job.consumer()),
            state: job.state(),
            attempts: job.attempts(),
            dismissed: job.is_dismissed(),
            last_error: owned(job.last_error()),
        }
    }
}

impl From<&inbox::PaymentDifference> for PaymentDifference {
    fn from(difference: &inbox::PaymentDifference) -> Self {
        Self {
            before: difference.before().cloned(),
            after: difference.after().cloned(),
            movements: difference
                .movements()
                .into_iter()
                .map(|(kind, money)| Moved { kind, money })
                .collect(),
        }
    }
}

impl From<&inbox::Rebuilt> for Rebuilt {
    fn from(rebuilt: &inbox::Rebuilt) -> Self {
        Self {
            changed: rebuilt.payments(),
            read: rebuilt.read(),
            unreadable: rebuilt.unreadable(),
            without_body: rebuilt.without_body(),
        }
    }
}

impl From<&payments::Expected> for Expected {
    fn from(expected: &payments::Expected) -> Self {
        Self {
            owner: Owner::of(&expected.scope),
            kind: expected.kind(),
            id: owned(expected.id()),
            reference: owned(expected.reference()),
            expected: expected.money(),
        }
    }
}
