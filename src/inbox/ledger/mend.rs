//! What operators do to payments: accepting one, and rebuilding them.

use std::collections::{BTreeMap, HashMap, HashSet};

use tokio::time::{Instant, sleep};

use super::batch::{Reading, Work, names};
use super::name::Name;
use super::save;
use super::tables::{LOCK, ReportRow, from_json, reports_of_events};
use super::update::Update;
use crate::inbox::admin::{BATCH, Found, Mode, Scan, batches};
use crate::inbox::record::payloads;
use crate::inbox::store::{Purpose, Tx};
use crate::inbox::{
    ActionKind, Error, ErrorKind, Filter, Inbox, Operator, Origin, PaymentDifference,
    PaymentFilter, PaymentId, StoredPayment,
};
use crate::payments::{Attention, Evidence, Groups, PaymentKind};

/// What [`Operator::rebuild_payments`] found.
///
/// ```
/// use tower_webhook::inbox::{Error, Filter, Inbox, PaymentDifference, Rebuilt};
///
/// async fn preview(inbox: &Inbox) -> Result<(), Error> {
///     let show = |difference: PaymentDifference| println!("{:?}", difference.movements());
///     let ada = inbox.operator("ada").dry_run();
///     let rebuilt: Rebuilt = ada.rebuild_payments(&Filter::new(), show).await?;
///     println!("{} could not be read", rebuilt.unreadable() + rebuilt.without_body());
///     Ok(())
/// }
/// ```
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

    /// The events that their mapping could not read, or lacks a setting for. They keep the reports
    /// that they had.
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

fn no_payment(id: PaymentId) -> Error {
    Error::new(ErrorKind::NotFound, format!("there is no payment {id}"))
}

/// A reading that differs from what is stored, with the payments that its event's reports are in
/// now.
type Correction = (Reading, Vec<PaymentId>);

impl Operator {
    /// Vouches for all that a payment's reports have said so far, after you have checked it with
    /// the provider.
    ///
    /// Unconfirmed reports then move their money, a refund no longer waits for its charge, and a
    /// conflict is settled as a success. The payment needs no attention, and is neither open nor
    /// overdue, until it changes again.
    ///
    /// # Errors
    ///
    /// [`NotFound`](ErrorKind::NotFound) if there is no such payment, and
    /// [`Config`](ErrorKind::Config) if it is a refund whose unknown charge has a payout's id.
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails.
    pub async fn accept_payment(&self, id: PaymentId) -> Result<PaymentDifference, Error> {
        self.accept_version(id, None)
            .await?
            .ok_or_else(|| no_payment(id))
    }

    /// Like [`accept_payment`](Self::accept_payment), after a [dry run](Self::dry_run) that a
    /// person has confirmed. Returns `None`, and accepts nothing, if a report has come since or the
    /// payment has changed.
    ///
    /// # Errors
    ///
    /// The same as [`accept_payment`](Self::accept_payment).
    pub async fn accept_as_foreseen(
        &self,
        id: PaymentId,
        foreseen: &PaymentDifference,
    ) -> Result<Option<PaymentDifference>, Error> {
        self.accept_version(id, Some(&foreseen.version)).await
    }

    /// A reversal that does not say what it reverses is read as a refund. If it is a payout's, the
    /// money has come in, and accepting it would book it out a second time.
    async fn check_follows_no_payout(&self, id: PaymentId) -> Result<(), Error> {
        let stored = self.inbox.payment(id).await?;
        let waiting = stored
            .as_ref()
            .map(StoredPayment::state)
            .filter(|state| state.attention().contains(&Attention::UnknownCharge));
        let Some((parent, scope)) = waiting.and_then(|state| Some((state.id()?, state.scope())))
        else {
            return Ok(());
        };
        let payouts = PaymentFilter::new()
            .provider(scope.provider())
            .environment(scope.environment())
            .account(scope.account().unwrap_or_default())
            .kind(PaymentKind::Payout)
            .id(parent);
        match self.inbox.payments(&payouts, 1).await?.first() {
            Some(payout) => Err(Error::config(format!(
                "this may reverse the payout {}, and accepting it would book the money out again; book it yourself",
                payout.id()
            ))),
            None => Ok(()),
        }
    }

    /// The version is compared under the lock, so that no report comes between that and the
    /// acceptance.
    pub(crate) async fn accept_version(
        &self,
        id: PaymentId,
        seen: Option<&str>,
    ) -> Result<Option<PaymentDifference>, Error> {
        let missing = || no_payment(id);
        self.check_follows_no_payout(id).await?;
        let mut tx = self.begin_mending().await?;
        let update = Update::new(
            &mut tx,
            &self.inbox,
            Work {
                accepted: Some(id),
                ..Work::default()
            },
            &[],
        )
        .await?;
        let mut payments = update.batch.payments.iter().zip(&update.states);
        let (payment, (after, _)) = payments
            .find(|(payment, _)| payment.id() == Some(id))
            .ok_or_else(missing)?;
        let (row, before) = payment
            .stored
            .as_ref()
            .filter(|(_, state)| !state.is_blank())
            .ok_or_else(missing)?;
        let version = format!(
            "{}.{}",
            payment.entries.len(),
            row.changed_at.as_microsecond()
        );
        if seen.is_some_and(|seen| seen != version) {
            return tx.commit().await.map(|()| None);
        }
        let mut difference = PaymentDifference::new(Some(before), after);
        difference.version = version;
        let difference = Some(difference);
        if self.mode == Mode::DryRun {
            return tx.commit().await.map(|()| difference);
        }
        let events: HashSet<_> = payment.entries.iter().map(|entry| entry.event).collect();
        self.begin_action(ActionKind::AcceptPayment)
            .on(id.to_string())
            .record(&mut tx, &Vec::from_iter(events))
            .await?;
        save::commit(tx, &self.inbox, update)
            .await
            .map(|()| difference)
    }

    /// Reads the events that the filter chooses again, as after a mapping has been corrected, and
    /// calls `differs` for each payment whose state that changes. The differences become movements,
    /// so make a [dry run](Self::dry_run) first.
    ///
    /// # Errors
    ///
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails.
    /// Calling this again then finishes the work.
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
            let started = Instant::now();
            let events = Vec::from_iter(readings.iter().map(|reading| reading.event));
            let mut tx = self.begin_mending().await?;
            let update = Update::new(
                &mut tx,
                &self.inbox,
                Work {
                    readings,
                    ..Work::default()
                },
                &[],
            )
            .await?;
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
            Mode::Change => self.inbox.0.begin_locked(LOCK).await,
        }
    }
}

async fn read_again(
    inbox: &Inbox,
    batch: &[Found],
    total: &mut Rebuilt,
) -> Result<Vec<Correction>, Error> {
    let ids: Vec<_> = batch.iter().map(|found| found.event.id).collect();
    let bodies: HashMap<_, _> = inbox
        .db()
        .browse(payloads(&ids))
        .await?
        .into_iter()
        .collect();
    let mut stored = HashMap::<_, BTreeMap<_, _>>::new();
    for ReportRow {
        event_id,
        item,
        payment_id,
        evidence,
        ..
    } in inbox.db().browse(reports_of_events(&ids)).await?
    {
        stored.entry(event_id).or_default().insert(
            item,
            (payment_id, from_json::<Evidence>(&evidence, "report")?),
        );
    }
    let mut corrections = Vec::new();
    for Found { event, .. } in batch
        .iter()
        .filter(|found| found.event.origin != Origin::Change)
    {
        let Some(mapping) = inbox.0.ledger.mapping(&event.scope) else {
            continue;
        };
        let Some(payload) = bodies.get(&event.id) else {
            total.without_body += 1;
            continue;
        };
        let Ok(reading) = mapping.and_then(|mapping| Reading::of(&mapping, event, payload)) else {
            total.unreadable += 1;
            continue;
        };
        total.read += 1;
        let (payments, old): (Vec<_>, Vec<_>) = stored
            .remove(&event.id)
            .unwrap_or_default()
            .into_values()
            .unzip();
        let is_same = old.len() == reading.evidence.len()
            && reading
                .evidence
                .iter()
                .zip(&old)
                .all(|(new, old)| old.read_again(new.clone()) == *old);
        corrections.extend((!is_same).then_some((reading, payments)));
    }
    Ok(corrections)
}

/// Makes batches that divide no payment, so that no consumer sees one half corrected.
fn in_whole_payments(corrections: Vec<Correction>) -> Vec<Vec<Reading>> {
    let mut groups = Groups::<Result<Name, PaymentId>>::new();
    for (reading, payments) in &corrections {
        let new = reading
            .evidence
            .iter()
            .flat_map(|evidence| names(&reading.scope, evidence));
        groups.add(new.map(Ok).chain(payments.iter().copied().map(Err)));
    }
    let mut by_group = BTreeMap::<_, Vec<_>>::new();
    for (index, (reading, _)) in corrections.into_iter().enumerate() {
        by_group
            .entry(groups.first_of(index))
            .or_default()
            .push(reading);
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
