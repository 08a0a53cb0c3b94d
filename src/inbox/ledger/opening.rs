//! The opening state: the part of a payment that a consumer's predecessor has booked.

use std::collections::{HashMap, HashSet};

use jiff::Timestamp;

use super::batch::{Entry, Payment};
use super::start::StartRow;
use crate::delivery::Finality;
use crate::inbox::admin::events_by_id;
use crate::inbox::store::{Consumer, Text, Tx, columns, parameters, rows, statements, text};
use crate::inbox::{Error, EventId, Inbox, Origin};
use crate::payments::{Basis, Evidence, Meaning, PaymentLink, Report};

statements! {
    fn openings(events: &[EventId]) -> OpeningRow;
    fn erased_events(subjects: &[SubjectRow]) -> EventId;
}

rows! {
    struct OpeningRow {
        event_id: EventId,
        consumer: Consumer,
        was_booked: bool,
    }
}

parameters! {
    struct SubjectRow {
        subject: Text,
        account: Text,
    }
}

/// For each event, the predecessors that had done it.
#[derive(Default)]
pub(super) struct Openings(HashMap<EventId, Vec<OpeningRow>>);

/// One consumer's view of a payment.
pub(super) struct Opening {
    pub(super) evidence: Vec<Evidence>,
    /// Whether the consumer has nothing of the payment but this.
    pub(super) is_everything: bool,
    /// Whether the predecessor may have booked refunds whose events are gone, which a running total
    /// would include.
    pub(super) has_gaps: bool,
}

impl Openings {
    pub(super) async fn load(
        tx: &mut Tx,
        payments: &[Payment],
        takeovers: &[&StartRow],
    ) -> Result<Self, Error> {
        let last = takeovers.iter().map(|start| start.last_event_id).max();
        let events = payments
            .iter()
            .flat_map(|payment| &payment.entries)
            .map(Entry::fact);
        let events = Vec::from_iter(events.filter(|event| Some(*event) <= last));
        let mut found = Self::default();
        for row in tx.all(openings(&events)).await? {
            if takeovers.iter().any(|start| start.consumer == row.consumer) {
                found.0.entry(row.event_id).or_default().push(row);
            }
        }
        Ok(found)
    }

    /// What a predecessor has booked counts as confirmed. What an operator has dismissed may have
    /// been forged.
    pub(super) fn confirm(&self, payment: &mut Payment) {
        let was_booked = |event| {
            self.0
                .get(&event)
                .is_some_and(|rows| rows.iter().any(|row| row.was_booked))
        };
        for entry in payment
            .entries
            .iter_mut()
            .filter(|entry| was_booked(entry.event))
        {
            entry.is_new |= !std::mem::replace(&mut entry.evidence.was_booked, true);
        }
    }

    pub(super) fn of(&self, payment: &Payment, start: &StartRow) -> Opening {
        let is_done = |entry: &&Entry| {
            self.0
                .get(&entry.fact())
                .is_some_and(|rows| rows.iter().any(|row| row.consumer == start.consumer))
        };
        let (done, others): (Vec<_>, Vec<_>) = payment.entries.iter().partition(is_done);
        let [done, others] = [done, others]
            .map(|part| Vec::from_iter(part.into_iter().map(|entry| &entry.evidence)));
        let past = Past::new(&done, &others, start);
        let mut learnt = past.settlements();
        let is_unexplained =
            |one: &&Evidence| one.report.is_erased() && one.report.meaning() != Meaning::Settled;
        let is_before_inbox = !learnt.is_empty() && !done.iter().any(|one| one.report.is_erased());
        let has_gaps = done.iter().any(is_unexplained) || is_before_inbox;
        learnt.extend(past.sequels(has_gaps).into_iter().cloned());
        learnt.extend(past.borne_out());
        Opening {
            is_everything: others.iter().all(|one| one.report.is_erased()),
            has_gaps,
            evidence: done.iter().copied().cloned().chain(learnt).collect(),
        }
    }
}

impl Entry {
    /// The event that first said what this says.
    fn fact(&self) -> EventId {
        self.original.unwrap_or(self.event)
    }
}

/// Finds what the predecessor booked from events that are gone or came before the inbox, among the
/// `others` reports.
struct Past<'a> {
    done: &'a [&'a Evidence],
    others: &'a [&'a Evidence],
    start: &'a StartRow,
    /// The time of the payment's last erased event that was not pending.
    last_erased: Option<Timestamp>,
}

impl<'a> Past<'a> {
    fn new(done: &'a [&'a Evidence], others: &'a [&'a Evidence], start: &'a StartRow) -> Self {
        let erased = done
            .iter()
            .map(|one| &one.report)
            .filter(|report| report.is_erased());
        let last_erased = erased
            .filter(|report| report.meaning() != Meaning::InFlight)
            .filter_map(Report::time)
            .max();
        Self {
            done,
            others,
            start,
            last_erased,
        }
    }

    fn includes(&self, time: Timestamp) -> bool {
        time < self.start.first_event_at || Some(time) <= self.last_erased
    }

    fn settlements(&self) -> Vec<Evidence> {
        let settlements = || self.others.iter().filter(|one| one.is_settlement());
        let has_settled =
            |one: &&&Evidence| one.report.is_erased() && one.report.meaning() == Meaning::Settled;

        if let Some(known) = self.done.iter().find(has_settled) {
            // Its name says that it settled, but only another report can say how much, even one of
            // a later failure.
            let is_earlier =
                |one: &&&Evidence| told_of(one).is_none_or(|time| time <= self.start.began_at);
            let mut sources: Vec<_> = settlements().filter(is_earlier).collect();
            if sources.is_empty() && !self.done.iter().any(|one| one.is_settlement()) {
                let has_amount =
                    |one: &&&Evidence| one.report.is_of_payment() && one.report.amount().is_some();
                sources.extend(
                    self.others
                        .iter()
                        .filter(has_amount)
                        .min_by_key(|one| one.report.time()),
                );
            }
            return sources
                .into_iter()
                .map(|one| one.as_settlement(known.report.time()))
                .collect();
        }
        let is_announced =
            settlements().any(|one| !one.is_fetched && one.repeated_settlement().is_none());
        let was_booked = |one: &&&Evidence| {
            !is_announced
                && one
                    .repeated_settlement()
                    .is_some_and(|time| self.includes(time))
        };
        settlements()
            .filter(was_booked)
            .map(|one| one.as_settlement(told_of(one)))
            .collect()
    }

    /// The refunds, disputes and returns of the past that are only told of again, by the API or by
    /// an update. One with no time is taken to be of the past if the payment's has gaps, since a new
    /// one would have had a webhook.
    fn sequels(&self, has_gaps: bool) -> Vec<&'a Evidence> {
        let is_sequel = |one: &&Evidence| {
            !one.report.is_of_payment() || one.report.meaning() == Meaning::Refunded
        };
        let is_update =
            |one: &Evidence| !one.report.is_of_payment() && one.repeated_settlement().is_some();
        let (mut repeated, announced): (Vec<_>, Vec<_>) = self
            .others
            .iter()
            .copied()
            .filter(is_sequel)
            .partition(|one| one.is_fetched || is_update(one));
        leave_out_announced(&mut repeated, &announced);
        let is_past = |one: &&Evidence| {
            // A charge that has gone back can have been paid long before.
            let time = if one.report.is_of_payment() {
                one.report.time().or(one.dated)
            } else {
                told_of(one)
            };
            time.map_or(has_gaps, |time| self.includes(time))
        };
        repeated.into_iter().filter(is_past).collect()
    }

    /// The dismissed reports that the API shows to have been true before the takeover. They were
    /// booked by hand, so its answer must not move their money again.
    fn borne_out(&self) -> Vec<Evidence> {
        let says = |Evidence { report, .. }: &'a Evidence| {
            let id = report.id().filter(|_| !report.is_of_payment());
            (report.kind(), id, report.meaning(), report.amount())
        };
        let is_borne_out = |dismissed: &&&'a Evidence| {
            let mut agreeing = self
                .others
                .iter()
                .filter(|one| says(one) == says(dismissed));
            agreeing.clone().all(|one| one.is_fetched)
                && agreeing.any(|one| told_of(one).is_some_and(|time| time <= self.start.began_at))
        };
        let dismissed = self
            .done
            .iter()
            .filter(|one| !one.was_booked && !one.report.is_erased());
        dismissed
            .filter(is_borne_out)
            .map(|&one| Evidence {
                was_booked: true,
                ..one.clone()
            })
            .collect()
    }
}

/// When the thing happened that a report tells of again.
fn told_of(repeated: &Evidence) -> Option<Timestamp> {
    repeated.repeated_settlement().or(repeated.report.time())
}

/// Leaves out what a new webhook has announced: by its id, or else the newest thing of its amount.
fn leave_out_announced(repeated: &mut Vec<&Evidence>, announced: &[&Evidence]) {
    let sort = |one: &Evidence| (one.report.kind(), one.report.amount());
    let named: HashSet<_> = announced
        .iter()
        .filter(|one| one.report.id().is_some())
        .map(|one| sort(one))
        .collect();
    let mut seen = HashSet::new();
    for webhook in announced {
        let (report, id) = (&webhook.report, webhook.report.id());
        // One with no id may be an earlier step of one that has.
        if !seen.insert((sort(webhook), id)) || id.is_none() && named.contains(&sort(webhook)) {
            continue;
        }
        let has_id = |one: &&Evidence| one.report.kind() == report.kind() && one.report.id() == id;
        if report.is_of_payment() {
            repeated.retain(|one| sort(one) != sort(webhook));
        } else if id.is_some() && repeated.iter().any(has_id) {
            repeated.retain(|one| !has_id(one));
        } else if report.lacks_api_id() {
            let twins = repeated
                .iter()
                .copied()
                .filter(|one| sort(one) == sort(webhook));
            // Where nothing is dated, ids that are numbers tell the order.
            let newest =
                twins.max_by_key(|one| (told_of(one), one.report.id().map(|id| (id.len(), id))));
            if let Some(twin) = newest {
                repeated
                    .retain(|one| (sort(one), one.report.id()) != (sort(twin), twin.report.id()));
            }
        }
    }
}

/// Adds a report for each event of these payments that lost its body before it was read. Its row
/// still tells that the payment exists, and under what reference.
pub(super) async fn recall_erased(
    tx: &mut Tx,
    inbox: &Inbox,
    mut payments: Vec<&mut Payment>,
) -> Result<(), Error> {
    let mut by_subject = HashMap::new();
    for (index, payment) in payments.iter().enumerate() {
        for evidence in payment.evidence() {
            for link in evidence.links() {
                let subject = match &link {
                    PaymentLink::Id(id) => Some(id.clone()),
                    PaymentLink::Reference(_) => evidence.report.reference().map(str::to_owned),
                };
                by_subject.extend(
                    subject.map(|subject| ((payment.scope.clone(), subject), (index, link))),
                );
            }
        }
    }
    let subject = |(scope, id): &(_, String)| SubjectRow {
        subject: text(id),
        account: columns::account(scope),
    };
    let ids: HashSet<_> = HashSet::from_iter(
        tx.all(erased_events(&Vec::from_iter(
            by_subject.keys().map(subject),
        )))
        .await?,
    );
    for event in tx.all(events_by_id(&Vec::from_iter(ids))).await? {
        let identity = &event.identity;
        let subject = event
            .identity
            .subject()
            .map(|subject| subject.id().to_owned());
        let found = subject.and_then(|subject| by_subject.get(&(event.scope.clone(), subject)));
        let Some((index, link)) = found.filter(|_| event.origin != Origin::Change) else {
            continue;
        };
        let mapping = inbox.0.ledger.mapping(&event.scope).and_then(Result::ok);
        let has_settled = |name| {
            mapping
                .as_ref()
                .is_some_and(|mapping| mapping.settling_events.contains(&name))
        };
        let meaning = match identity.finality() {
            _ if identity.event().is_some_and(has_settled) => Meaning::Settled,
            Finality::Pending => Meaning::InFlight,
            _ => Meaning::NeedsAttention,
        };
        let payment = &mut payments[*index];
        let report = Report::erased(payment.kind, meaning, link, identity.reference())
            .with_time(identity.time().or(Some(event.received_at)));
        payment.entries.push(Entry::new(
            event.id,
            0,
            None,
            &event.scope,
            Evidence::new(report, Basis::Confirmed),
        ));
    }
    Ok(())
}
