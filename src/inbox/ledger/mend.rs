//! What operators do to payments: accepting one, rebuilding them, and redacting their references.

use std::collections::{BTreeMap, HashMap, HashSet};

use tokio::time::{Instant, sleep};

use super::batch::{Reading, Work, names};
use super::expect::Order;
use super::name::{Name, Namespace};
use super::tables::{
    ExpectationRow, NameRow, ReportRow, expectations_named, from_json, payments_by_id, remove_payment_names,
    reports_of_events, reports_of_payments, save_expectations, save_payments, save_reports, to_json,
};
use super::update::Update;
use super::{PaymentId, lock_payments, save};
use crate::inbox::admin::{BATCH, Found, Mode, Scan, batches, payloads};
use crate::inbox::store::text::{Text, text};
use crate::inbox::store::{DatabaseId, Purpose, Tx, statements};
use crate::inbox::{ActionKind, Error, ErrorKind, EventId, Filter, Inbox, Operator, Origin};
use crate::payments::{Evidence, Groups, KnownBy, Money, MovementKind, PaymentKey, PaymentState};

statements! {
    fn finished_changes(subjects: &[Text]) -> EventId;
}

/// A payment's state before and after an operator's action.
#[derive(Debug, Clone)]
pub struct PaymentDifference {
    before: Option<PaymentState>,
    after: Option<PaymentState>,
}

impl PaymentDifference {
    pub(super) fn new(before: Option<&PaymentState>, after: &PaymentState) -> Self {
        let shown = |state: &PaymentState| (!state.is_blank()).then(|| state.clone());
        Self { before: before.and_then(shown), after: shown(after) }
    }

    /// `None` if the payment is new.
    pub fn before(&self) -> Option<&PaymentState> {
        self.before.as_ref()
    }

    /// `None` if nothing reports it any more.
    pub fn after(&self) -> Option<&PaymentState> {
        self.after.as_ref()
    }

    /// The money that this moves.
    pub fn movements(&self) -> Vec<(MovementKind, Money)> {
        let [after, before] =
            [&self.after, &self.before].map(|state| state.as_ref().map(|state| state.totals().signed()));
        crate::payments::difference(&after.unwrap_or_default(), &before.unwrap_or_default())
    }
}

/// What [`Operator::rebuild_payments`] found.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Rebuilt {
    read: u64,
    unreadable: u64,
    without_body: u64,
    payments: u64,
}

impl Rebuilt {
    /// The events that were read again.
    pub fn read(&self) -> u64 {
        self.read
    }

    /// The events that their mapping could not read, or lacks a setting for. They keep the reports that they had.
    pub fn unreadable(&self) -> u64 {
        self.unreadable
    }

    /// The events whose bodies have been erased. They keep the reports that they had.
    pub fn without_body(&self) -> u64 {
        self.without_body
    }

    /// The payments whose states differ.
    pub fn payments(&self) -> u64 {
        self.payments
    }
}

/// A reading that differs from what is stored, with the payments that its event's reports are in now.
type Correction = (Reading, Vec<PaymentId>);

impl Operator {
    /// Vouches for all that a payment's reports have said so far, after you have checked it with the provider.
    ///
    /// Unconfirmed reports then move their money, a refund no longer waits for its charge, and a conflict is settled as
    /// a success. The payment needs no attention, and is neither open nor overdue, until it changes again.
    ///
    /// # Errors
    ///
    /// [`NotFound`](ErrorKind::NotFound) if there is no such payment. [`Database`](ErrorKind::Database) or
    /// [`Timeout`](ErrorKind::Timeout) if the database fails.
    pub async fn accept_payment(&self, id: PaymentId) -> Result<PaymentDifference, Error> {
        let missing = || Error::new(ErrorKind::NotFound, format!("there is no payment {id}"));
        let mut tx = self.begin_mending().await?;
        let update = Update::new(&mut tx, &self.inbox, Work { accepted: Some(id), ..Work::default() }, &[]).await?;
        let mut payments = update.batch.payments.iter().zip(&update.states);
        let (payment, (after, _)) = payments.find(|(payment, _)| payment.id() == Some(id)).ok_or_else(missing)?;
        let difference = PaymentDifference::new(payment.stored.as_ref().map(|(_, state)| state), after);
        difference.before().ok_or_else(missing)?;
        if self.mode == Mode::DryRun {
            return tx.commit().await.map(|()| difference);
        }
        let events: HashSet<_> = payment.entries.iter().map(|entry| entry.event).collect();
        self.begin_action(ActionKind::AcceptPayment)
            .on(id.to_string())
            .record(&mut tx, &Vec::from_iter(events))
            .await?;
        save::commit(tx, &self.inbox, update).await.map(|()| difference)
    }

    /// Reads the events that the filter chooses again, as after a mapping has been corrected, and calls `differs` for
    /// each payment whose state that changes. The differences become movements, so make a
    /// [dry run](Self::dry_run) first.
    ///
    /// # Errors
    ///
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails. Calling this again
    /// then finishes the work.
    pub async fn rebuild_payments(
        &self,
        filter: &Filter,
        mut differs: impl FnMut(PaymentDifference),
    ) -> Result<Rebuilt, Error> {
        let (mut total, mut corrections) = (Rebuilt::default(), Vec::new());
        let mut scan = Scan::so_far(self.inbox.db(), filter).await?;
        while !scan.is_over() {
            for batch in batches(&scan.step().await?) {
                corrections.extend(read_again(&self.inbox, batch, &mut total).await?);
            }
        }
        let mut action = self.begin_action(ActionKind::RebuildPayments);
        for readings in in_whole_payments(corrections) {
            let (started, events) = (Instant::now(), Vec::from_iter(readings.iter().map(|reading| reading.event)));
            let mut tx = self.begin_mending().await?;
            let update = Update::new(&mut tx, &self.inbox, Work { readings, ..Work::default() }, &[]).await?;
            let differences: Vec<_> = update.differences().collect();
            if self.mode == Mode::DryRun {
                tx.commit().await?;
            } else {
                action.record(&mut tx, &events).await?;
                save::commit(tx, &self.inbox, update).await?;
                sleep(started.elapsed()).await;
            }
            total.payments += differences.len() as u64;
            differences.into_iter().for_each(&mut differs);
        }
        Ok(total)
    }

    async fn begin_mending(&self) -> Result<Tx, Error> {
        match self.mode {
            Mode::DryRun => self.inbox.db().begin(Purpose::Read).await,
            Mode::Change => self.inbox.begin_payments().await,
        }
    }
}

async fn read_again(inbox: &Inbox, batch: &[Found], total: &mut Rebuilt) -> Result<Vec<Correction>, Error> {
    let ids: Vec<_> = batch.iter().map(|found| found.event.id).collect();
    let bodies: HashMap<_, _> = inbox.db().browse(payloads(&ids)).await?.into_iter().collect();
    let mut stored = HashMap::<_, BTreeMap<_, _>>::new();
    for ReportRow { event_id, item, payment_id, evidence, .. } in inbox.db().browse(reports_of_events(&ids)).await? {
        stored.entry(event_id).or_default().insert(item, (payment_id, from_json::<Evidence>(&evidence, "report")?));
    }
    let mut corrections = Vec::new();
    for Found { event, .. } in batch.iter().filter(|found| found.event.origin != Origin::Change) {
        let Some(mapping) = inbox.0.ledger.mapping(&event.scope) else { continue };
        let Some(payload) = bodies.get(&event.id) else {
            total.without_body += 1;
            continue;
        };
        let Ok(reading) = mapping.and_then(|mapping| Reading::of(&mapping, event, payload)) else {
            total.unreadable += 1;
            continue;
        };
        total.read += 1;
        let (payments, old): (Vec<_>, Vec<_>) = stored.remove(&event.id).unwrap_or_default().into_values().unzip();
        let is_same = old.len() == reading.evidence.len()
            && reading.evidence.iter().zip(&old).all(|(new, old)| old.read_again(new.clone()) == *old);
        corrections.extend((!is_same).then_some((reading, payments)));
    }
    Ok(corrections)
}

/// Makes batches that divide no payment, so that no consumer sees one half corrected.
fn in_whole_payments(corrections: Vec<Correction>) -> Vec<Vec<Reading>> {
    let mut groups = Groups::<Result<Name, PaymentId>>::new();
    for (reading, payments) in &corrections {
        let new = reading.evidence.iter().flat_map(|evidence| names(&reading.scope, evidence));
        groups.add(new.map(Ok).chain(payments.iter().copied().map(Err)));
    }
    let mut by_group = BTreeMap::<_, Vec<_>>::new();
    for (index, (reading, _)) in corrections.into_iter().enumerate() {
        by_group.entry(groups.first_of(index)).or_default().push(reading);
    }
    let mut batches = Vec::<Vec<_>>::new();
    for group in by_group.into_values() {
        match batches.last_mut().filter(|batch| batch.len() < BATCH) {
            Some(batch) => batch.extend(group),
            None => batches.push(group),
        }
    }
    batches
}

/// Clears the reference of the payments that these events report, in their states, reports and expectations. Returns
/// their finished changes, whose bodies hold it too.
pub(crate) async fn redact(tx: &mut Tx, database: &DatabaseId, events: &[EventId]) -> Result<Vec<EventId>, Error> {
    if tx.all(reports_of_events(events)).await?.is_empty() {
        return Ok(Vec::new());
    }
    lock_payments(tx, database).await?;
    let ids: Vec<_> = tx.all(reports_of_events(events)).await?.into_iter().map(|row| row.payment_id).collect();
    redact_payments(tx, &ids).await
}

/// The same for these payments. Call it under [`lock_payments`].
pub(super) async fn redact_payments(tx: &mut Tx, ids: &[PaymentId]) -> Result<Vec<EventId>, Error> {
    let (mut payments, mut reports) = (tx.all(payments_by_id(ids)).await?, tx.all(reports_of_payments(ids)).await?);
    let (mut namespaces, mut names) = (HashMap::new(), Vec::new());
    for row in &mut payments {
        let mut state: PaymentState = from_json(&row.state, "payment")?;
        namespaces.insert(row.id, Namespace::new(&state.scope(), state.kind()));
        state.redact();
        row.replace_state(to_json(&state))?;
        row.reference_name = None;
    }
    for row in &mut reports {
        let mut evidence: Evidence = from_json(&row.evidence, "report")?;
        // The hash of one that joins reports has to stay.
        let key =
            evidence.report.reference().map(PaymentKey::of_reference).filter(|key| !evidence.keys().contains(key));
        let name = key.zip(namespaces.get(&row.payment_id)).map(|(key, namespace)| namespace.name(&key));
        names.extend(name.map(|name| NameRow { name, payment_id: row.payment_id }));
        evidence.redact();
        row.evidence = to_json(&evidence);
    }
    tx.run(remove_payment_names(&names)).await?;
    let mut orders = Vec::new();
    for row in tx.all(expectations_named(&Vec::from_iter(payments.iter().filter_map(|row| row.expected_name)))).await? {
        let (name, check_at, mut order) = (row.name, row.check_at, Order::load(row)?);
        if order.expected.known_by == KnownBy::Reference {
            order.expected.name.clear();
            orders.push(ExpectationRow { check_at, ..order.row(name, tx.now()) });
        }
    }
    tx.run(save_payments(&payments)).await?;
    tx.run(save_reports(&reports)).await?;
    tx.run(save_expectations(&orders)).await?;
    tx.all(finished_changes(&Vec::from_iter(payments.iter().map(|row| text(row.id.subject().id()))))).await
}
