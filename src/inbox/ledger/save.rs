//! Writes an update: the payments, their reports and names, and the changes as events with jobs.

use std::collections::{HashMap, HashSet};

use http::HeaderValue;
use http::header::CONTENT_TYPE;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::batch::{Batch, Payment, Work};
use super::duplicates::take_repeats;
use super::name::{Name, Namespace};
use super::order::{Order, take_stated};
use super::question;
use super::tables::{
    LOCK, NameRow, PaymentRow, ReportRow, remove_payment_names, save_expectations,
    save_payment_names, save_payments, save_reports, to_json,
};
use super::update::{Change, Update};
use crate::delivery::{Identity, Payload, Scope};
use crate::inbox::reconcile::start_watch;
use crate::inbox::store::{Text, Tx, columns, fingerprint, parameters, statements, text};
use crate::inbox::{Error, EventId, Inbox, NewEvent, PaymentConcern, PaymentId, Watch};
use crate::payments::{Expectation, PaymentChange, PaymentLink, PaymentState};
use crate::util::BoxFuture;

statements! {
    fn last_payment() -> PaymentId;
    fn end_watches(watches: &[WatchName<'_>]) -> ();
    fn remove_reports(reports: &[ReportId]) -> ();
}

parameters! {
    struct WatchName<'a> {
        scope: &'a Scope,
        kind: Text,
        subject: Text,
    }

    struct ReportId {
        event_id: EventId,
        item: u32,
    }
}

/// The body of a change's event, which is also what a destination gets.
#[derive(Serialize, Deserialize)]
pub(crate) struct ChangeBody {
    r#type: String,
    timestamp: Timestamp,
    pub(super) data: PaymentChange,
}

impl ChangeBody {
    pub(super) const NAME: &str = "payment.changed";

    pub(super) fn new(data: PaymentChange, timestamp: Timestamp) -> Self {
        Self {
            r#type: Self::NAME.to_owned(),
            timestamp,
            data,
        }
    }
}

impl Inbox {
    /// Does `work` in a transaction of its own, and takes up the expectations that have been stated
    /// meanwhile. Returns how many reports it has worked through.
    #[inline(never)]
    pub(super) fn update_payments(&self, mut work: Work) -> BoxFuture<'_, Result<usize, Error>> {
        Box::pin(async move {
            let mut tx = self.0.begin_locked(LOCK).await?;
            let stated = take_stated(&mut tx).await?;
            work.repeats = take_repeats(&mut tx).await?;
            let update = Update::new(&mut tx, self, work, &stated).await?;
            let reports = update
                .batch
                .payments
                .iter()
                .map(|payment| payment.entries.len())
                .sum();
            commit(tx, self, update).await.map(|()| reports)
        })
    }
}

pub(super) async fn commit(mut tx: Tx, inbox: &Inbox, update: Update) -> Result<(), Error> {
    let Update {
        batch,
        states,
        changes,
        questions,
    } = update;
    let now = tx.now();
    let mut last = tx.all(last_payment()).await?.pop().map_or(0, |id| id.0);
    let mut next_id = || {
        last = last.saturating_add(1);
        PaymentId(last)
    };
    let row = |(payment, (state, json)): (&Payment, &(_, String))| {
        let id = payment.id().unwrap_or_else(&mut next_id);
        payment.row(id, state, json, batch.accepted == Some(id), now)
    };
    let rows: Vec<_> = batch.payments.iter().zip(&states).map(row).collect();

    let events = as_events(inbox, changes, &rows, &states, now);
    let events: Vec<_> = events.iter().collect();
    save_reports_and_names(&mut tx, &batch, &rows).await?;
    save_orders(&mut tx, inbox, &batch).await?;
    let asked = questions
        .iter()
        .map(|&(index, urgency)| (&batch.payments[index].scope, rows[index].id, urgency));
    question::start(&mut tx, asked.collect()).await?;
    let is_new = |(row, payment): &(PaymentRow, &Payment)| {
        payment.stored.as_ref().is_none_or(|(old, _)| old != row)
    };
    let rows: Vec<_> = rows
        .into_iter()
        .zip(&batch.payments)
        .filter(is_new)
        .map(|(row, _)| row)
        .collect();
    tx.run(save_payments(&rows)).await?;
    let inserted = if events.is_empty() {
        None
    } else {
        Some(inbox.0.insert(&mut tx, &events).await?)
    };
    tx.commit().await?;
    inserted.map(|inserted| inbox.0.inserted(&events, inserted));
    if !questions.is_empty() {
        inbox.0.ledger.has_question.notify_one();
    }
    Ok(())
}

impl Payment {
    fn row(
        &self,
        id: PaymentId,
        state: &PaymentState,
        json: &str,
        is_accepted: bool,
        now: Timestamp,
    ) -> PaymentRow {
        let stored = self.stored.as_ref().map(|(row, _)| row);
        let accepted_state = is_accepted
            .then(|| fingerprint(json))
            .or(stored.and_then(|row| row.accepted_state));
        // What an operator has accepted needs nobody until it changes.
        let accepted_state = accepted_state.filter(|accepted| *accepted == fingerprint(json));
        let doubt = self.doubt();
        let is_overdue = state.expectation() == Expectation::Overdue;
        let needs_attention =
            state.needs_attention() && accepted_state.is_none() || doubt.is_some();
        let name = |reference| {
            Namespace::new(&self.scope, self.kind).name(&PaymentLink::of_reference(reference))
        };
        PaymentRow {
            id,
            provider: text(self.scope.provider()),
            environment: self.scope.environment(),
            account: columns::account(&self.scope),
            reference_name: state.reference().map(name),
            expected_name: self.order,
            state: json.to_owned(),
            positions: to_json(&self.positions),
            accepted_state,
            is_shown: !state.is_blank(),
            is_open: state.is_open() && accepted_state.is_none(),
            is_overdue: is_overdue && accepted_state.is_none(),
            needs_attention,
            doubt,
            first_seen_at: stored.map_or(now, |row| row.first_seen_at),
            changed_at: stored
                .filter(|row| row.state == json)
                .map_or(now, |row| row.changed_at),
            paid_at: state
                .paid()
                .filter(|paid| !paid.amount().is_zero())
                .map(|_| self.settled_at().unwrap_or(now)),
            concern: (needs_attention && !state.is_blank())
                .then(|| PaymentConcern::of(state, doubt)),
        }
    }

    /// The provider's time of the first settlement, or else when that was received.
    fn settled_at(&self) -> Option<Timestamp> {
        let settlements = || {
            self.entries
                .iter()
                .map(|entry| &entry.evidence)
                .filter(|one| one.is_settlement())
        };
        let stated = settlements()
            .filter_map(|one| one.repeated_settlement().or(one.report.time()))
            .min();
        stated.or_else(|| settlements().filter_map(|one| one.received_at).min())
    }
}

async fn save_reports_and_names(
    tx: &mut Tx,
    batch: &Batch,
    rows: &[PaymentRow],
) -> Result<(), Error> {
    let (mut reports, mut names) = (Vec::new(), HashSet::new());
    for (payment, &PaymentRow { id, .. }) in batch.payments.iter().zip(rows) {
        names.extend(
            payment
                .further_references()
                .into_iter()
                .map(|name| (name, id)),
        );
        for entry in &payment.entries {
            names.extend(entry.names.iter().map(|name| (*name, id)));
            if entry.is_new || entry.stored_in != Some(id) {
                let event_id = entry.event;
                let item = entry.item;
                let original_id = entry.original;
                let evidence = to_json(&entry.evidence);
                reports.push(ReportRow {
                    event_id,
                    item,
                    original_id,
                    payment_id: id,
                    evidence,
                });
            }
        }
    }
    let withdrawn: Vec<_> = batch
        .withdrawn
        .iter()
        .map(|&(event_id, item)| ReportId { event_id, item })
        .collect();
    let row = |&(name, payment_id): &(Name, PaymentId)| NameRow { name, payment_id };
    let unused: Vec<_> = batch.stored_names.difference(&names).map(row).collect();
    let mut new: Vec<_> = names.difference(&batch.stored_names).map(row).collect();
    new.sort_unstable_by_key(|row| row.name);
    tx.run(remove_reports(&withdrawn)).await?;
    tx.run(save_reports(&reports)).await?;
    tx.run(remove_payment_names(&unused)).await?;
    tx.run(save_payment_names(&new)).await
}

/// An order is watched from when it is stated until its money has come.
async fn save_orders(tx: &mut Tx, inbox: &Inbox, batch: &Batch) -> Result<(), Error> {
    let (now, mut rows, mut watches) = (tx.now(), Vec::new(), Vec::new());
    for (name, order) in &batch.orders {
        rows.extend(Some(order.row(*name, now)).filter(|row| order.stored.as_ref() != Some(row)));
        watches.extend(
            watch(inbox, order)
                .filter(|_| order.stored.is_none() != order.has_come)
                .map(|watch| (watch, order.has_come)),
        );
    }
    // The reconciler locks them in this order too.
    watches.sort_by(|(one, _), (other, _)| one.subject().id().cmp(other.subject().id()));
    let mut ended = Vec::new();
    for (watch, has_come) in &watches {
        let (scope, subject) = (watch.scope(), watch.subject());
        if *has_come {
            ended.push(WatchName {
                scope,
                kind: text(subject.kind()),
                subject: text(subject.id()),
            });
        } else {
            tx.run(start_watch(watch.clone(), now)).await?;
        }
    }
    tx.run(end_watches(&ended)).await?;
    tx.run(save_expectations(&rows)).await
}

fn watch(inbox: &Inbox, Order { expected, .. }: &Order) -> Option<Watch> {
    let mapping = inbox.0.ledger.mapping(&expected.scope)?.ok()?;
    let watch = Watch::new(expected.scope.clone(), (mapping.watched_subject)(expected)?);
    Some(
        (mapping.watch_context)(expected)
            .into_iter()
            .fold(watch, Watch::with_context),
    )
}

/// Consumers that are told the same share one event.
fn as_events(
    inbox: &Inbox,
    changes: Vec<Change>,
    rows: &[PaymentRow],
    states: &[(PaymentState, String)],
    now: Timestamp,
) -> Vec<NewEvent> {
    let (mut events, mut by_content) = (Vec::<NewEvent>::new(), HashMap::new());
    for Change {
        payment,
        consumer,
        destination,
        version,
        movements,
        fulfils,
    } in changes
    {
        let index = *by_content
            .entry((payment, version, movements.clone(), fulfils))
            .or_insert(events.len());
        if index == events.len() {
            let (row, (state, _)) = (&rows[payment], &states[payment]);
            // The time tells two payments with one number apart, as after a backup has been
            // restored.
            let name = format!(
                "{} {} {}",
                inbox.0.id.as_str(),
                row.id,
                row.first_seen_at.as_microsecond()
            );
            let change = PaymentChange::new(&name, version, state.clone(), &movements);
            let body = ChangeBody::new(if fulfils { change.fulfilling() } else { change }, now);
            let payload = Payload::new(to_json(&body))
                .with_header(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            let subject = row.id.subject();
            let identity = Identity::new()
                .with_event(Some(ChangeBody::NAME))
                .with_subject(subject.kind(), Some(subject.id()))
                .with_reference(state.reference())
                .with_parent_id(state.id())
                .with_time(Some(now))
                .without_key();
            events.push(NewEvent::change(state.scope(), payload, identity));
        }
        events[index].addressees.push((consumer, destination));
    }
    events
}
