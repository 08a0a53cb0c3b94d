//! Loads all that some new reports touch, and divides the reports into payments.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use jiff::Timestamp;

use super::name::{Name, Namespace, link};
use super::order::Order;
use super::position::Positions;
use super::tables::{
    PaymentRow, expectations_named, from_json, payments_by_id, reports_of_events,
    reports_of_payments,
};
use crate::delivery::Scope;
use crate::inbox::store::{Tx, statements};
use crate::inbox::{Error, EventId, PaymentId};
use crate::payments::{
    Evidence, Expected, Groups, KnownBy, PaymentKind, PaymentLink, PaymentState,
};

statements! {
    fn payments_named(names: &[Name]) -> PaymentId;
    fn payments_expected_as(names: &[Name]) -> PaymentId;
}

/// What to work on.
#[derive(Default)]
pub(super) struct Work {
    pub(super) readings: Vec<Reading>,
    /// Payments to look at again, as for a consumer that has not been told of them.
    pub(super) payments: Vec<PaymentId>,
    /// A payment that an operator vouches for.
    pub(super) accepted: Option<PaymentId>,
    /// Expectations that are new, or due.
    pub(super) orders: Vec<Name>,
    /// Events that have come again at these times, perhaps as second ones.
    pub(super) repeats: HashMap<EventId, Timestamp>,
    /// Payments about which no answer will come.
    pub(super) silences: HashMap<PaymentId, Silence>,
}

/// Why a question ends without an answer.
#[derive(Clone, Copy)]
pub(crate) enum Silence {
    /// The provider did not know the payment at this time.
    NotFound(Timestamp),
    NobodyToAsk,
}

/// All that one event says, which replaces whatever it was taken to say before.
pub(super) struct Reading {
    pub(super) event: EventId,
    pub(super) original: Option<EventId>,
    pub(super) scope: Scope,
    pub(super) evidence: Vec<Evidence>,
}

/// One report of an event.
pub(super) struct Entry {
    pub(super) event: EventId,
    pub(super) item: u32,
    pub(super) original: Option<EventId>,
    pub(super) scope: Scope,
    pub(super) evidence: Evidence,
    pub(super) names: Vec<Name>,
    /// The payment under which it is stored.
    pub(super) stored_in: Option<PaymentId>,
    /// Whether it says something else than its row does, if it has one.
    pub(super) is_new: bool,
    /// Whether it is something new that the provider's API may have to be asked about.
    pub(super) is_news: bool,
}

pub(super) struct Payment {
    /// `None` until it is saved.
    pub(super) stored: Option<(PaymentRow, PaymentState)>,
    pub(super) scope: Scope,
    pub(super) kind: PaymentKind,
    pub(super) entries: Vec<Entry>,
    pub(super) order: Option<Name>,
    pub(super) positions: Positions,
}

#[derive(Default)]
pub(super) struct Batch {
    pub(super) payments: Vec<Payment>,
    pub(super) orders: HashMap<Name, Order>,
    /// The names that the loaded reports gave their payments.
    pub(super) stored_names: HashSet<(Name, PaymentId)>,
    /// Reports that their events no longer give.
    pub(super) withdrawn: Vec<(EventId, u32)>,
    pub(super) accepted: Option<PaymentId>,
}

impl Entry {
    pub(super) fn new(
        event: EventId,
        item: u32,
        original: Option<EventId>,
        scope: &Scope,
        evidence: Evidence,
    ) -> Self {
        let names = names(scope, &evidence);
        Self {
            event,
            item,
            original,
            scope: scope.clone(),
            evidence,
            names,
            stored_in: None,
            is_new: true,
            is_news: true,
        }
    }

    fn note(&mut self, repeated_at: Option<Timestamp>, silence: Option<Silence>) {
        let evidence = &mut self.evidence;
        if repeated_at.is_some() {
            (evidence.repeated_at, self.is_new, self.is_news) = (repeated_at, true, true);
        }
        // If the provider does not know a payment, a notice of it is void, and any other report
        // stays unconfirmed.
        let stops_waiting = |silence| match (silence, evidence.report.is_notice()) {
            (Silence::NotFound(asked_at), is_notice) => {
                is_notice && evidence.received_at < Some(asked_at)
            }
            (Silence::NobodyToAsk, is_notice) => !is_notice,
        };
        if evidence.awaits_answer && silence.is_some_and(stops_waiting) {
            (evidence.awaits_answer, self.is_new) = (false, true);
        }
    }
}

pub(super) fn names(scope: &Scope, evidence: &Evidence) -> Vec<Name> {
    let namespace = Namespace::new(scope, evidence.report.payment_kind());
    evidence
        .links()
        .iter()
        .map(|link| namespace.name(link))
        .collect()
}

impl Payment {
    fn new(scope: Scope, kind: PaymentKind) -> Self {
        Self {
            stored: None,
            scope,
            kind,
            entries: Vec::new(),
            order: None,
            positions: Positions::default(),
        }
    }

    fn load(row: PaymentRow) -> Result<Self, Error> {
        let state: PaymentState = from_json(&row.state, "payment")?;
        let (order, positions) = (row.expected_name, from_json(&row.positions, "payment")?);
        let blank = Self::new(state.scope(), state.kind());
        Ok(Self {
            stored: Some((row, state)),
            order,
            positions,
            ..blank
        })
    }

    pub(super) fn id(&self) -> Option<PaymentId> {
        self.stored.as_ref().map(|(row, _)| row.id)
    }

    pub(super) fn evidence(&self) -> Vec<&Evidence> {
        self.entries.iter().map(|entry| &entry.evidence).collect()
    }

    /// Takes over what `other`'s consumers have been told, and its row too if this one has none.
    fn absorb(&mut self, other: &mut Self) {
        self.positions.absorb(std::mem::take(&mut other.positions));
        self.order = self.order.or(other.order.take());
        other.order = None;
        if self.stored.is_none() {
            self.stored = other.stored.take();
        }
    }

    /// The names of its references, if it has several. Its row has only one.
    pub(super) fn further_references(&self) -> Vec<Name> {
        let evidence = self.evidence();
        if BTreeSet::from_iter(evidence.iter().filter_map(|one| one.report.reference())).len() < 2 {
            return Vec::new();
        }
        let references =
            Expected::names_in(&evidence).filter(|(known_by, _)| *known_by == KnownBy::Reference);
        let namespace = Namespace::new(&self.scope, self.kind);
        references
            .map(|(known_by, text)| namespace.name(&link(known_by, &text)))
            .collect()
    }

    fn possible_orders(&self) -> BTreeSet<Name> {
        let namespace = Namespace::new(&self.scope, self.kind);
        let texts: BTreeSet<_> = Expected::names_in(&self.evidence()).collect();
        texts
            .iter()
            .map(|(known_by, text)| namespace.name(&link(*known_by, text)))
            .collect()
    }
}

impl Batch {
    /// `stated` are the expectations that this transaction has taken from the applications.
    pub(super) async fn load(
        tx: &mut Tx,
        work: Work,
        stated: &[(Expected, Timestamp)],
    ) -> Result<Self, Error> {
        let mut loader = Loader {
            batch: Self {
                accepted: work.accepted,
                ..Self::default()
            },
            ..Loader::default()
        };
        for Reading {
            event,
            original,
            scope,
            evidence,
        } in work.readings
        {
            loader.reread.insert(event);
            for (item, evidence) in (0..).zip(evidence) {
                loader.entries.insert(
                    (event, item),
                    Entry::new(event, item, original, &scope, evidence),
                );
            }
        }
        let mut wanted = work.payments;
        wanted.extend(work.accepted);
        wanted.extend(work.silences.keys());
        let events = Vec::from_iter(loader.reread.iter().chain(work.repeats.keys()).copied());
        wanted.extend(
            tx.all(reports_of_events(&events))
                .await?
                .into_iter()
                .map(|row| row.payment_id),
        );

        // A payment leads to its order, and that to the order's other payments.
        let mut orders = work.orders;
        orders.extend(stated.iter().map(|(expected, _)| Name::of(expected)));
        loop {
            wanted.extend(loader.holders_of_new_names(tx).await?);
            loader.load_payments(tx, wanted).await?;
            wanted = loader
                .load_orders(tx, std::mem::take(&mut orders), stated)
                .await?;
            wanted.extend(loader.holders_of_new_names(tx).await?);
            wanted.retain(|id| !loader.payments.contains_key(id));
            if wanted.is_empty() {
                break;
            }
        }
        let Loader {
            mut batch,
            mut entries,
            payments,
            ..
        } = loader;
        for entry in entries.values_mut() {
            entry.note(
                work.repeats.get(&entry.event).copied(),
                entry
                    .stored_in
                    .and_then(|id| work.silences.get(&id))
                    .copied(),
            );
        }
        batch.payments = regroup(
            entries.into_values().collect(),
            payments.into_values().flatten(),
        );
        batch.match_orders();
        Ok(batch)
    }

    /// Gives each payment its order. An order that has no payment gets an empty one, until a real
    /// one absorbs that.
    fn match_orders(&mut self) {
        if self.orders.is_empty() {
            return;
        }
        let mut takers = HashMap::new();
        for (index, payment) in self
            .payments
            .iter_mut()
            .enumerate()
            .filter(|(_, one)| !one.entries.is_empty())
        {
            let redacted = payment
                .order
                .filter(|name| self.orders.get(name).is_some_and(Order::is_redacted));
            let possible = payment.possible_orders().into_iter().chain(redacted);
            let found = possible.filter_map(|name| Some((&self.orders.get(&name)?.expected, name)));
            let evidence = payment.evidence();
            let found = found.filter(|(expected, _)| expected.admits(&evidence));
            let found: Vec<_> = found
                .map(|(expected, name)| (expected.rank(), name))
                .collect();
            payment.order = found.iter().min().map(|(_, name)| *name);
            for (_, name) in found {
                takers.entry(name).or_insert(index);
            }
        }
        for index in 0..self.payments.len() {
            let Some(name) = self.payments[index]
                .order
                .filter(|_| self.payments[index].entries.is_empty())
            else {
                continue;
            };
            let taker = *takers.entry(name).or_insert(index);
            if let Ok([taker, empty]) = self.payments.get_disjoint_mut([taker, index]) {
                taker.absorb(empty);
            }
        }
        let mut unmatched: Vec<_> = self
            .orders
            .iter()
            .filter(|(name, _)| !takers.contains_key(name))
            .collect();
        unmatched.sort_by_key(|(name, order)| (order.stated_at, **name));
        for (name, Order { expected, .. }) in unmatched {
            self.payments.push(Payment {
                order: Some(*name),
                ..Payment::new(expected.scope.clone(), expected.kind)
            });
        }
        self.payments
            .retain(|one| one.stored.is_some() || one.order.is_some() || !one.entries.is_empty());
    }
}

#[derive(Default)]
struct Loader {
    batch: Batch,
    reread: HashSet<EventId>,
    entries: BTreeMap<(EventId, u32), Entry>,
    /// `None` for one that was asked for and does not exist.
    payments: BTreeMap<PaymentId, Option<Payment>>,
    asked_names: HashSet<Name>,
    asked_orders: HashSet<Name>,
}

impl Loader {
    async fn holders_of_new_names(&mut self, tx: &mut Tx) -> Result<Vec<PaymentId>, Error> {
        let names = self
            .entries
            .values()
            .filter(|entry| entry.is_new)
            .flat_map(|entry| &entry.names);
        let names: Vec<_> = names
            .copied()
            .filter(|name| self.asked_names.insert(*name))
            .collect();
        tx.all(payments_named(&names)).await
    }

    async fn load_payments(&mut self, tx: &mut Tx, mut ids: Vec<PaymentId>) -> Result<(), Error> {
        ids.retain(|id| {
            !self.payments.contains_key(id) && self.payments.insert(*id, None).is_none()
        });
        for row in tx.all(payments_by_id(&ids)).await? {
            self.payments.insert(row.id, Some(Payment::load(row)?));
        }
        for row in tx.all(reports_of_payments(&ids)).await? {
            let payment = self.payments.get(&row.payment_id).and_then(Option::as_ref);
            let scope = &payment.ok_or_else(|| Error::corrupt("report"))?.scope;
            let stored = Entry::new(
                row.event_id,
                row.item,
                row.original_id,
                scope,
                from_json(&row.evidence, "report")?,
            );
            let mut stored = Entry {
                stored_in: Some(row.payment_id),
                is_new: false,
                is_news: false,
                ..stored
            };
            self.batch
                .stored_names
                .extend(stored.names.iter().map(|name| (*name, row.payment_id)));
            if self.batch.accepted == stored.stored_in {
                (stored.evidence.is_accepted, stored.evidence.repeated_at) = (true, None);
                (stored.names, stored.is_new) = (names(scope, &stored.evidence), true);
            }
            match self.entries.get_mut(&(row.event_id, row.item)) {
                Some(new) => {
                    let evidence = stored.evidence.read_again(new.evidence.clone());
                    let (is_new, names) = (evidence != stored.evidence, names(scope, &evidence));
                    *new = Entry {
                        evidence,
                        names,
                        is_new: stored.is_new || is_new,
                        is_news: is_new,
                        ..stored
                    };
                }
                None if self.reread.contains(&row.event_id) => {
                    self.batch.withdrawn.push((row.event_id, row.item))
                }
                None => drop(self.entries.insert((row.event_id, row.item), stored)),
            }
        }
        Ok(())
    }

    /// Loads the expectations that the reports so far could meet, and returns their payments.
    async fn load_orders(
        &mut self,
        tx: &mut Tx,
        mut names: Vec<Name>,
        stated: &[(Expected, Timestamp)],
    ) -> Result<Vec<PaymentId>, Error> {
        names.extend(
            self.payments
                .values()
                .flatten()
                .filter_map(|payment| payment.order),
        );
        let mut references = HashSet::new();
        for Entry {
            scope,
            evidence,
            names: own,
            ..
        } in self.entries.values()
        {
            names.extend(own);
            let report = &evidence.report;
            references.extend(
                report
                    .reference()
                    .map(|reference| (scope, report.payment_kind(), reference)),
            );
        }
        let name = |(scope, kind, text)| {
            Namespace::new(scope, kind).name(&PaymentLink::of_reference(text))
        };
        names.extend(references.into_iter().map(name));
        names.retain(|name| self.asked_orders.insert(*name));

        let orders = &mut self.batch.orders;
        for row in tx.all(expectations_named(&names)).await? {
            orders.insert(row.name, Order::load(row)?);
        }
        for (expected, time) in stated {
            orders
                .entry(Name::of(expected))
                .or_insert_with(|| Order::new(expected, *time))
                .expected = expected.clone();
        }
        names.retain(|name| orders.contains_key(name));
        tx.all(payments_expected_as(&names)).await
    }
}

/// Puts reports that share a name into one payment. That is the oldest under which any of them is
/// stored, and it absorbs the others. A stored payment may be left with no report.
fn regroup(entries: Vec<Entry>, stored: impl Iterator<Item = Payment>) -> Vec<Payment> {
    let mut groups = Groups::new();
    entries
        .iter()
        .for_each(|entry| groups.add(entry.names.iter().copied()));
    let mut by_group = BTreeMap::<_, Vec<_>>::new();
    for (index, entry) in entries.into_iter().enumerate() {
        by_group
            .entry(groups.first_of(index))
            .or_default()
            .push(entry);
    }
    let mut untaken: BTreeMap<_, _> = stored.map(|payment| (payment.id(), payment)).collect();
    let mut payments = Vec::with_capacity(by_group.len());
    for entries in by_group.into_values() {
        let mut payment = Payment::new(
            entries[0].scope.clone(),
            entries[0].evidence.report.payment_kind(),
        );
        for id in entries
            .iter()
            .map(|entry| entry.stored_in)
            .collect::<BTreeSet<_>>()
        {
            if untaken
                .get(&id)
                .is_some_and(|stored| stored.kind == payment.kind)
                && let Some(mut stored) = untaken.remove(&id)
            {
                payment.absorb(&mut stored);
                payments.extend(stored.stored.is_some().then_some(stored));
            }
        }
        payments.push(Payment { entries, ..payment });
    }
    payments.extend(untaken.into_values());
    payments
}
