//! Finding and listing stored payments.

use jiff::Timestamp;

use super::name::Name;
use super::save::ChangeBody;
use super::tables::{PaymentRow, from_json, payments_by_id, reports_of_payments};
use crate::delivery::Environment;
use crate::inbox::admin::{BATCH, Scan, ScanOrder};
use crate::inbox::store::{Query, Text, escape, statements, text};
use crate::inbox::{Error, EventId, Filter, Inbox, Origin, PaymentConcern, PaymentId, Record};
use crate::payments::{Evidence, PaymentChange, PaymentKind, PaymentLink, PaymentState};

statements! {
    fn payments_before(id: PaymentId, limit: usize) -> PaymentRow;
    fn open_payments_before(id: PaymentId, limit: usize) -> PaymentRow;
    fn overdue_payments_before(id: PaymentId, limit: usize) -> PaymentRow;
    fn payments_needing_attention_before(id: PaymentId, limit: usize) -> PaymentRow;
    fn payments_of_concern_before(id: PaymentId, limit: usize, concern: PaymentConcern) -> PaymentRow;
    fn payments_of_account_before(id: PaymentId, limit: usize, account: Text) -> PaymentRow;
    fn open_account_payments_before(id: PaymentId, limit: usize, account: Text) -> PaymentRow;
    fn account_payments_needing_attention_before(id: PaymentId, limit: usize, account: Text) -> PaymentRow;
    fn account_payments_of_concern_before(id: PaymentId, limit: usize, account: Text, concern: PaymentConcern) -> PaymentRow;
    fn payments_named_between(least: Name, greatest: Name) -> PaymentId;
}

/// Chooses stored payments. A payment must meet every condition that is set.
///
/// ```
/// use tower_webhook::inbox::{Error, Inbox, PaymentFilter};
///
/// async fn is_paid(inbox: &Inbox, order: &str) -> Result<bool, Error> {
///     let payments = inbox.payments(&PaymentFilter::new().account("m1").reference(order), 100).await?;
///     Ok(payments.iter().any(|payment| payment.state().paid().is_some_and(|paid| !paid.amount().is_zero())))
/// }
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[must_use]
pub struct PaymentFilter {
    provider: Option<String>,
    environment: Option<Environment>,
    pub(crate) account: Option<String>,
    kind: Option<PaymentKind>,
    id: Option<String>,
    reference: Option<String>,
    pub(super) since: Option<Timestamp>,
    until: Option<Timestamp>,
    pub(super) before: Option<PaymentId>,
    is_open: bool,
    is_overdue: bool,
    needs_attention: bool,
    pub(crate) concern: Option<PaymentConcern>,
}

impl PaymentFilter {
    /// Chooses every payment.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only this provider's.
    pub fn provider(self, name: impl Into<String>) -> Self {
        Self {
            provider: Some(name.into()),
            ..self
        }
    }

    /// Only this environment's.
    pub fn environment(self, environment: Environment) -> Self {
        Self {
            environment: Some(environment),
            ..self
        }
    }

    /// Only this account's. An empty name means the payments with no account.
    pub fn account(self, name: impl Into<String>) -> Self {
        Self {
            account: Some(name.into()),
            ..self
        }
    }

    /// Only charges, or only payouts.
    pub fn kind(self, kind: PaymentKind) -> Self {
        Self {
            kind: Some(kind),
            ..self
        }
    }

    /// Only those that have this among the provider's ids.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self {
            id: Some(id.into()),
            ..self
        }
    }

    /// Only those with this reference of yours.
    pub fn reference(self, reference: impl Into<String>) -> Self {
        Self {
            reference: Some(reference.into()),
            ..self
        }
    }

    /// Only those that were first seen at or after `time`.
    pub fn since(self, time: Timestamp) -> Self {
        Self {
            since: Some(time),
            ..self
        }
    }

    /// Only those that were first seen before `time`.
    pub fn until(self, time: Timestamp) -> Self {
        Self {
            until: Some(time),
            ..self
        }
    }

    /// Only those with a lower number. Give the last of one page to get the next.
    pub fn before(self, id: PaymentId) -> Self {
        Self {
            before: Some(id),
            ..self
        }
    }

    /// Only those that are [under way](PaymentState::is_open), or are expected and have not come.
    pub fn open(self) -> Self {
        Self {
            is_open: true,
            ..self
        }
    }

    /// Only those for which nothing came in time.
    pub fn overdue(self) -> Self {
        Self {
            is_overdue: true,
            ..self
        }
    }

    /// Only those that [need a person](StoredPayment::needs_attention).
    pub fn needing_attention(self) -> Self {
        Self {
            needs_attention: true,
            ..self
        }
    }

    /// Only those that need a person for this reason.
    pub fn concern(self, concern: PaymentConcern) -> Self {
        Self {
            concern: Some(concern),
            ..self
        }
    }

    /// The next rows of the narrowest index that the filter can use.
    pub(super) fn step(&self, before: PaymentId) -> Query<PaymentRow> {
        match (
            self.account
                .as_deref()
                .filter(|account| !account.is_empty())
                .map(text),
            self.concern,
        ) {
            (Some(account), Some(concern)) => {
                account_payments_of_concern_before(before, BATCH, account, concern)
            }
            (Some(account), None) if self.is_overdue || self.needs_attention => {
                account_payments_needing_attention_before(before, BATCH, account)
            }
            (Some(account), None) if self.is_open => {
                open_account_payments_before(before, BATCH, account)
            }
            (Some(account), None) => payments_of_account_before(before, BATCH, account),
            (None, Some(concern)) => payments_of_concern_before(before, BATCH, concern),
            (None, None) if self.is_overdue => overdue_payments_before(before, BATCH),
            (None, None) if self.needs_attention => {
                payments_needing_attention_before(before, BATCH)
            }
            (None, None) if self.is_open => open_payments_before(before, BATCH),
            (None, None) => payments_before(before, BATCH),
        }
    }

    pub(super) fn choose(&self, row: PaymentRow) -> Result<Option<StoredPayment>, Error> {
        let is = |wanted: &Option<String>, own: &str| {
            wanted.as_deref().is_none_or(|wanted| wanted == own)
        };
        let may_be =
            |wanted: &Option<String>, Text(own): &Text| is(wanted, own) || escape(own).len() > 128;
        if !(row.is_shown
            && is(&self.provider, &row.provider.0)
            && may_be(&self.account, &row.account)
            && self
                .environment
                .is_none_or(|wanted| wanted == row.environment)
            && self.since.is_none_or(|since| since <= row.first_seen_at)
            && self.until.is_none_or(|until| row.first_seen_at < until)
            && self
                .concern
                .is_none_or(|wanted| row.concern == Some(wanted))
            && (row.is_open || !self.is_open)
            && (row.is_overdue || !self.is_overdue)
            && (row.needs_attention || !self.needs_attention))
        {
            return Ok(None);
        }
        let payment = StoredPayment::read(&row)?;
        let is_chosen = self.kind.is_none_or(|kind| kind == payment.state.kind())
            && is(
                &self.account,
                payment.state.scope().account().unwrap_or_default(),
            );
        Ok(is_chosen.then_some(payment))
    }
}

/// A payment in an inbox.
///
/// ```
/// use tower_webhook::inbox::{Error, Inbox, PaymentConcern, PaymentFilter};
///
/// async fn print_short(inbox: &Inbox) -> Result<(), Error> {
///     let short = PaymentFilter::new().concern(PaymentConcern::Short);
///     for payment in inbox.payments(&short, 100).await? {
///         let state = payment.state();
///         println!("{}: {:?} of {:?}", payment.first_seen_at(), state.paid(), state.expected());
///     }
///     Ok(())
/// }
/// ```
#[derive(Debug, Clone)]
pub struct StoredPayment {
    id: PaymentId,
    state: PaymentState,
    first_seen_at: Timestamp,
    changed_at: Timestamp,
    needs_attention: bool,
    is_accepted: bool,
}

impl StoredPayment {
    pub(super) fn read(row: &PaymentRow) -> Result<Self, Error> {
        let &PaymentRow {
            id,
            first_seen_at,
            changed_at,
            needs_attention,
            ..
        } = row;
        let mut state: PaymentState = from_json(&row.state, "payment")?;
        // It is no change for consumers, so it is kept beside the state.
        if let Some(doubt) = row.doubt {
            state.draw_attention(doubt);
        }
        Ok(Self {
            id,
            state,
            first_seen_at,
            changed_at,
            needs_attention,
            is_accepted: row.accepted_state.is_some(),
        })
    }

    /// Its number in the inbox.
    pub fn id(&self) -> PaymentId {
        self.id
    }

    /// What its reports add up to.
    pub fn state(&self) -> &PaymentState {
        &self.state
    }

    /// When its first report was read, or it was first expected.
    pub fn first_seen_at(&self) -> Timestamp {
        self.first_seen_at
    }

    /// When its state last changed.
    pub(crate) fn changed_at(&self) -> Timestamp {
        self.changed_at
    }

    /// Whether its reports [need attention](PaymentState::attention), or it is short, over, overdue
    /// or in another currency than was expected, and nobody has
    /// [accepted](crate::inbox::Operator::accept_payment) that.
    pub fn needs_attention(&self) -> bool {
        self.needs_attention
    }

    /// Whether an operator has accepted it as it stands. It is then listed as neither open nor
    /// overdue.
    pub(crate) fn is_accepted(&self) -> bool {
        self.is_accepted
    }
}

/// A report in an inbox.
///
/// ```
/// use tower_webhook::inbox::{Error, EventId, Inbox, PaymentId, StoredReport};
/// use tower_webhook::payments::Basis;
///
/// async fn unconfirmed_events(inbox: &Inbox, id: PaymentId) -> Result<Vec<EventId>, Error> {
///     let mut reports = inbox.payment_reports(id).await?;
///     reports.retain(|report| report.evidence().basis() == Basis::Unconfirmed);
///     Ok(reports.iter().map(StoredReport::event_id).collect())
/// }
/// ```
#[derive(Debug, Clone)]
pub struct StoredReport {
    event_id: EventId,
    evidence: Evidence,
}

impl StoredReport {
    /// The event that it was read from.
    pub fn event_id(&self) -> EventId {
        self.event_id
    }

    /// What it says, and why that may be believed.
    pub fn evidence(&self) -> &Evidence {
        &self.evidence
    }
}

/// Stored payments. Each of these calls fails with [`Database`](crate::inbox::ErrorKind::Database)
/// or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database does.
#[expect(clippy::missing_errors_doc, reason = "they all fail alike")]
impl Inbox {
    /// Finds up to `limit` payments, the newest first. Payments are worked out only while a
    /// consumer of them runs.
    pub async fn payments(
        &self,
        filter: &PaymentFilter,
        limit: usize,
    ) -> Result<Vec<StoredPayment>, Error> {
        let (mut before, mut found) = (filter.before.unwrap_or(PaymentId(i64::MAX)), Vec::new());
        let mut named = self.payments_named(filter).await?;
        while found.len() < limit {
            let mut rows = match &mut named {
                Some(ids) => {
                    ids.truncate(ids.partition_point(|id| *id < before));
                    self.db()
                        .browse(payments_by_id(&ids[ids.len().saturating_sub(BATCH)..]))
                        .await?
                }
                None => self.db().browse(filter.step(before)).await?,
            };
            rows.sort_unstable_by_key(|row| std::cmp::Reverse(row.id));
            let Some(last) = rows.last() else { break };
            // Payments are numbered in the order in which they are first seen.
            let is_past_the_start = rows
                .iter()
                .all(|row| Some(row.first_seen_at) < filter.since);
            before = if is_past_the_start {
                PaymentId(0)
            } else {
                last.id
            };
            for row in rows {
                found.extend(filter.choose(row)?);
            }
        }
        found.truncate(limit);
        Ok(found)
    }

    /// The payment with this number. `None` if there is none, or it has turned out to be part of
    /// another.
    pub async fn payment(&self, id: PaymentId) -> Result<Option<StoredPayment>, Error> {
        let row = self.db().read(payments_by_id(&[id])).await?.pop();
        row.filter(|row| row.is_shown)
            .as_ref()
            .map(StoredPayment::read)
            .transpose()
    }

    /// A payment's reports, in the order of their events.
    pub async fn payment_reports(&self, id: PaymentId) -> Result<Vec<StoredReport>, Error> {
        let mut rows = self.db().browse(reports_of_payments(&[id])).await?;
        let mut reports = Vec::new();
        rows.sort_unstable_by_key(|row| (row.event_id, row.item));
        for row in rows {
            let evidence: Evidence = from_json(&row.evidence, "report")?;
            reports.extend((!evidence.report.is_erased()).then_some(StoredReport {
                event_id: row.event_id,
                evidence,
            }));
        }
        Ok(reports)
    }

    /// A payment's changes, oldest first, with a record for each consumer's job. A change is `None`
    /// once its body has been erased.
    pub async fn payment_changes(
        &self,
        id: PaymentId,
    ) -> Result<Vec<(Record, Option<PaymentChange>)>, Error> {
        let filter = Filter::new()
            .subject(id.subject().id())
            .origin(Origin::Change);
        let mut scan = Scan::new(self.db(), &filter, ScanOrder::OldestFirst, BATCH).await?;
        let mut changes = Vec::new();
        while !scan.is_over() {
            for found in scan.step().await? {
                let body = self
                    .payload(found.event.id)
                    .await?
                    .and_then(|payload| payload.parse::<ChangeBody>().ok());
                let change = body.map(|body| body.data);
                let record = |job| Record {
                    event: found.event.clone(),
                    job: Some(job),
                };
                changes.extend(
                    found
                        .jobs
                        .iter()
                        .cloned()
                        .map(|job| (record(job), change.clone())),
                );
            }
        }
        Ok(changes)
    }

    /// The numbers of the payments with the filter's id and reference, in order. `None` if it has
    /// neither.
    pub(super) async fn payments_named(
        &self,
        filter: &PaymentFilter,
    ) -> Result<Option<Vec<PaymentId>>, Error> {
        let links = [
            filter.id.clone().map(PaymentLink::Id),
            filter.reference.as_deref().map(PaymentLink::of_reference),
        ];
        let mut named: Option<Vec<_>> = None;
        for (least, greatest) in links.iter().flatten().map(Name::bounds) {
            let mut ids = self
                .db()
                .browse(payments_named_between(least, greatest))
                .await?;
            ids.retain(|id| {
                named
                    .as_ref()
                    .is_none_or(|others| others.binary_search(id).is_ok())
            });
            ids.sort_unstable();
            named = Some(ids);
        }
        Ok(named)
    }
}
