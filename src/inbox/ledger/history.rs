//! One payment's course, event by event, for people to read.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use jiff::Timestamp;

use super::order::Order;
use super::position::Position;
use super::tables::{ReportRow, expectations_named, from_json, payments_by_id, reports_of_events};
use super::unread::{MAX_EVENTS, Relatives, names_of};
use crate::inbox::store::statements;
use crate::inbox::{
    Action, Error, EventId, Filter, Inbox, Origin, PaymentId, Record, StoredPayment,
};
use crate::payments::{Evidence, Expected, Groups, Money, MovementKind, PaymentState};

statements! {
    fn last_reports_of_payment(id: PaymentId, limit: usize) -> ReportRow;
    fn last_acceptance(payment: String) -> Action;
}

const MAX_REPORTS: usize = 2 * MAX_EVENTS;
/// The most payments that are given for one event, which may be a batch.
const MAX_PAYMENTS: usize = 20;

/// A payment with the events that tell of it.
#[derive(Debug, Clone)]
pub(crate) struct PaymentHistory {
    state: PaymentState,
    stored: Option<StoredPayment>,
    steps: Vec<PaymentStep>,
    consumers: BTreeMap<String, Option<u64>>,
    acceptance: Option<Action>,
    missing_setting: Option<String>,
    is_complete: bool,
}

impl PaymentHistory {
    /// What its reports add up to.
    pub(crate) fn state(&self) -> &PaymentState {
        &self.state
    }

    /// `None` if no consumer of payments has had its events read. The state is then worked out from
    /// the bodies that remain, and knows nothing of what you expect.
    pub(crate) fn stored(&self) -> Option<&StoredPayment> {
        self.stored.as_ref()
    }

    /// Its events in the order of their arrival. Those that have its id or reference, but report
    /// nothing, are included.
    pub(crate) fn steps(&self) -> &[PaymentStep] {
        &self.steps
    }

    /// Its consumers of payments, each with the version of the last change that it was given. That
    /// is 0 if there has been nothing to tell it, and `None` if it has yet to come to this payment.
    pub(crate) fn consumers(&self) -> impl Iterator<Item = (&str, Option<u64>)> {
        self.consumers
            .iter()
            .map(|(name, version)| (name.as_str(), *version))
    }

    /// Who accepted it as it now stands, and why.
    pub(crate) fn acceptance(&self) -> Option<&Action> {
        self.acceptance.as_ref()
    }

    /// For a payment that is not stored, the setting that its provider's mapping lacks. Its events
    /// were then read so that no money counts as paid which might not be.
    pub(crate) fn missing_setting(&self) -> Option<&str> {
        self.missing_setting.as_deref()
    }

    /// False if it has more than 200 reports, or 100 events share its names, so that some are left
    /// out. A payment that is not stored may then lack amounts too.
    pub(crate) fn is_complete(&self) -> bool {
        self.is_complete
    }
}

/// One event of a [`PaymentHistory`].
#[derive(Debug, Clone)]
pub(crate) struct PaymentStep {
    event_id: EventId,
    record: Option<Record>,
    received_at: Timestamp,
    reports: Vec<Evidence>,
    movements: Vec<(MovementKind, Money)>,
    is_late: bool,
}

impl PaymentStep {
    /// The event's number.
    pub(crate) fn event_id(&self) -> EventId {
        self.event_id
    }

    /// `None` if the event has been forgotten. Its reports outlive it.
    pub(crate) fn record(&self) -> Option<&Record> {
        self.record.as_ref()
    }

    /// When the event was stored.
    pub(crate) fn received_at(&self) -> Timestamp {
        self.received_at
    }

    /// The statuses that it gives of the payment, its refunds and its disputes.
    pub(crate) fn reports(&self) -> &[Evidence] {
        &self.reports
    }

    /// The money that it moved, beyond what the events before it had. An accepted report counts
    /// from its arrival. No step has any if some of the payment's reports are left out.
    pub(crate) fn movements(&self) -> &[(MovementKind, Money)] {
        &self.movements
    }

    /// Whether it came after an event that tells of a later moment.
    pub(crate) fn is_late(&self) -> bool {
        self.is_late
    }
}

/// Each of these calls fails with [`Database`](crate::inbox::ErrorKind::Database) or
/// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database does.
impl Inbox {
    /// The history of the stored payment with this number.
    pub(crate) async fn payment_history(
        &self,
        id: PaymentId,
    ) -> Result<Option<PaymentHistory>, Error> {
        let row = self.db().read(payments_by_id(&[id])).await?.pop();
        let Some(row) = row.filter(|row| row.is_shown) else {
            return Ok(None);
        };
        let stored = StoredPayment::read(&row)?;
        let (state, scope) = (stored.state().clone(), stored.state().scope());

        let rows = self
            .db()
            .browse(last_reports_of_payment(id, MAX_REPORTS + 1))
            .await?;
        let mut reports = BTreeMap::<_, Vec<Evidence>>::new();
        for row in rows.iter().take(MAX_REPORTS).rev() {
            reports
                .entry(row.event_id)
                .or_default()
                .push(from_json(&row.evidence, "report")?);
        }
        let ids = reports
            .values()
            .flatten()
            .flat_map(|one| one.report.payment_ids());
        let names: BTreeSet<_> = ids
            .chain(state.id())
            .chain(state.reference())
            .map(str::to_owned)
            .collect();
        let mut relatives = Relatives::new(scope.clone());
        relatives.add(self, Vec::from_iter(names)).await?;
        // The others are of further payments with the same reference.
        let mut events = relatives.events.clone();
        let ids = Vec::from_iter(relatives.events.into_keys());
        self.db()
            .browse(reports_of_events(&ids))
            .await?
            .iter()
            .for_each(|row| _ = events.remove(&row.event_id));
        let reporting = self
            .list(&Filter::new().ids(reports.keys().copied()), MAX_REPORTS)
            .await?;
        events.extend(reporting.into_iter().map(|record| (record.id(), record)));

        let order = self
            .db()
            .read(expectations_named(row.expected_name.as_slice()))
            .await?
            .pop();
        let expected = order
            .map(Order::load)
            .transpose()?
            .map(|order| order.expected);
        let (routing, _) = self.0.router.read(self.db()).await?;
        let takers = routing.takers_of_changes(&scope);
        let mut consumers: BTreeMap<_, _> = takers
            .iter()
            .map(|one| (one.consumer.as_str().to_owned(), None))
            .collect();
        let positions: HashMap<String, Position> = from_json(&row.positions, "payment")?;
        consumers.extend(
            positions
                .into_iter()
                .map(|(name, position)| (name, Some(position.version))),
        );

        let acceptance = match row.accepted_state {
            Some(_) => self
                .db()
                .browse(last_acceptance(id.to_string()))
                .await?
                .pop(),
            None => None,
        };
        let has_all_reports = rows.len() <= MAX_REPORTS;
        let is_complete = has_all_reports && relatives.is_complete;
        let (steps, stored) = (Vec::new(), Some(stored));
        let history = PaymentHistory {
            state,
            stored,
            steps,
            consumers,
            acceptance,
            missing_setting: None,
            is_complete,
        };
        let history = history.with_steps(reports, events);
        Ok(Some(
            if has_all_reports {
                history.with_movements(expected.as_ref())
            } else {
                history
            }
            .with_statuses_alone(),
        ))
    }

    /// The histories of up to 20 payments that an event reports, or is a change of.
    ///
    /// This needs no consumer of payments: where none has had the event read, they are worked out
    /// from the bodies of the events that share its ids and reference.
    pub(crate) async fn payment_histories_of(
        &self,
        event: EventId,
    ) -> Result<Vec<PaymentHistory>, Error> {
        let Some(record) = self.get(event).await? else {
            return Ok(Vec::new());
        };
        let changed = record
            .identity()
            .subject()
            .filter(|_| record.origin() == Origin::Change);
        let mut ids: BTreeSet<PaymentId> = changed
            .and_then(|subject| subject.id().parse().ok())
            .into_iter()
            .collect();
        ids.extend(
            self.db()
                .browse(reports_of_events(&[event]))
                .await?
                .iter()
                .map(|row| row.payment_id),
        );
        if ids.is_empty() {
            return self.work_out_payments(record).await;
        }
        let mut histories = Vec::new();
        for id in ids.into_iter().take(MAX_PAYMENTS) {
            histories.extend(self.payment_history(id).await?);
        }
        Ok(histories)
    }

    async fn work_out_payments(&self, record: Record) -> Result<Vec<PaymentHistory>, Error> {
        let (event, scope) = (record.id(), record.scope().clone());
        let (mut relatives, mut reports) = (Relatives::new(scope.clone()), HashMap::new());
        relatives.events.insert(event, record.clone());
        let mut new = vec![record];
        while !new.is_empty() {
            let read = self.read_bodies(new.iter().collect()).await?;
            if reports.is_empty() && read.values().all(Vec::is_empty) {
                return Ok(Vec::new());
            }
            let ids = read
                .values()
                .flatten()
                .flat_map(|one| one.report.payment_ids());
            let names = ids
                .chain(new.iter().flat_map(|record| names_of(record.identity())))
                .map(str::to_owned);
            let names = names.collect();
            new = relatives.add(self, names).await?;
            reports.extend(read);
        }
        reports.retain(|_, evidence| !evidence.is_empty());

        let missing_setting = self.0.ledger.mapping(&scope).and_then(Result::err);
        let history = |own: BTreeMap<EventId, Vec<Evidence>>| {
            let evidence: Vec<_> = own.values().flatten().collect();
            let state = PaymentState::of(
                &scope,
                evidence.first()?.report.payment_kind(),
                &evidence,
                None,
            );
            let ids = evidence.iter().flat_map(|one| one.report.payment_ids());
            let names: HashSet<_> = ids.chain(state.reference()).collect();
            let mut events = relatives.events.clone();
            events.retain(|id, record| {
                let is_named = names_of(record.identity()).any(|name| names.contains(name));
                own.contains_key(id) || is_named && !reports.contains_key(id)
            });
            let history = PaymentHistory {
                state: Some(state).filter(|state| !state.is_blank())?,
                stored: None,
                steps: Vec::new(),
                consumers: BTreeMap::new(),
                acceptance: None,
                missing_setting: missing_setting.clone(),
                is_complete: relatives.is_complete && evidence.len() <= MAX_REPORTS,
            };
            let is_short = evidence.len() <= MAX_REPORTS;
            let history = history.with_steps(own.clone(), events);
            Some(
                if is_short {
                    history.with_movements(None)
                } else {
                    history
                }
                .with_statuses_alone(),
            )
        };
        let payments = by_payment(&reports)
            .into_iter()
            .filter(|own| own.contains_key(&event));
        Ok(payments.take(MAX_PAYMENTS).filter_map(history).collect())
    }
}

/// Divides events' reports by payment.
fn by_payment(reports: &HashMap<EventId, Vec<Evidence>>) -> Vec<BTreeMap<EventId, Vec<Evidence>>> {
    let mut all: Vec<_> = reports
        .iter()
        .flat_map(|(id, evidence)| evidence.iter().map(|one| (*id, one)))
        .collect();
    all.sort_by_key(|(id, _)| *id);
    let mut groups = Groups::new();
    for (_, one) in &all {
        groups.add(
            one.links()
                .into_iter()
                .map(|link| (one.report.payment_kind(), link)),
        );
    }
    let mut payments = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
    for (item, (id, one)) in all.into_iter().enumerate() {
        payments
            .entry(groups.first_of(item))
            .or_default()
            .entry(id)
            .or_default()
            .push(one.clone());
    }
    payments.into_values().collect()
}

impl PaymentHistory {
    fn with_steps(
        mut self,
        mut reports: BTreeMap<EventId, Vec<Evidence>>,
        mut events: BTreeMap<EventId, Record>,
    ) -> Self {
        for event_id in BTreeSet::from_iter(reports.keys().chain(events.keys()).copied()) {
            let record = events.remove(&event_id);
            let reports = reports.remove(&event_id).unwrap_or_default();
            let received_at = record
                .as_ref()
                .map(Record::received_at)
                .or_else(|| reports.first()?.received_at);
            let (received_at, movements) = (received_at.unwrap_or_default(), Vec::new());
            self.steps.push(PaymentStep {
                event_id,
                record,
                received_at,
                reports,
                movements,
                is_late: false,
            });
        }
        self.steps.sort_by_key(|step| step.received_at);

        let mut earlier = Vec::<Evidence>::new();
        for step in &mut self.steps {
            let is_overtaken = |one: &Evidence| {
                earlier
                    .iter()
                    .any(|other| one.report.precedes(&other.report))
            };
            // An API tells of the past by design, and an event can repeat an old status beside its
            // news.
            let mut statuses = step
                .reports
                .iter()
                .filter(|one| one.report.has_status())
                .peekable();
            step.is_late = statuses.peek().is_some()
                && statuses.all(|one| !one.is_fetched && is_overtaken(one));
            earlier.extend_from_slice(&step.reports);
        }
        self
    }

    /// Goes through the events as they came, and works the state out again after each.
    fn with_movements(mut self, expected: Option<&Expected>) -> Self {
        let (scope, mut so_far, mut before) = (self.state.scope(), Vec::new(), None);
        for PaymentStep {
            reports, movements, ..
        } in self
            .steps
            .iter_mut()
            .filter(|step| !step.reports.is_empty())
        {
            so_far.extend(&*reports);
            let after = PaymentState::of(&scope, self.state.kind(), &so_far, expected);
            *movements = after.movements_since(before.as_ref());
            before = Some(after);
        }
        self
    }

    /// Links and notices count towards a state, but tell a reader nothing.
    fn with_statuses_alone(mut self) -> Self {
        self.steps
            .iter_mut()
            .for_each(|step| step.reports.retain(|one| one.report.has_status()));
        self
    }
}
