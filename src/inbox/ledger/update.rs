//! Works out a batch's payments, and the changes that each consumer is owed.

use std::collections::{BTreeMap, HashMap};

use jiff::Timestamp;

use super::batch::{Batch, Payment, Work};
use super::name::Name;
use super::opening::{Openings, recall_erased};
use super::order::Order;
use super::question::{self, Urgency};
use super::start::{Stage, StartRow, starts};
use super::tables::to_json;
use crate::inbox::consumers::{Routing, Taker};
use crate::inbox::store::{Consumer, Tx, fingerprint};
use crate::inbox::{Error, Inbox};
use crate::payments::{
    Evidence, Expectation, Expected, Money, MovementKind, PaymentState, Progress, difference,
};

/// A batch whose payments have been worked out.
pub(super) struct Update {
    pub(super) batch: Batch,
    /// Each payment's state, and that as JSON.
    pub(super) states: Vec<(PaymentState, String)>,
    pub(super) changes: Vec<Change>,
    /// The payments, by index, about which to ask the provider's API.
    pub(super) questions: Vec<(usize, Urgency)>,
}

/// What one consumer is to be told of the payment with this index.
pub(super) struct Change {
    pub(super) payment: usize,
    pub(super) consumer: Consumer,
    pub(super) destination: Option<i64>,
    pub(super) version: u64,
    pub(super) movements: Vec<(MovementKind, Money)>,
    pub(super) fulfils: bool,
}

/// A payment's state before and after an operator's action.
#[derive(Debug, Clone)]
pub struct PaymentDifference {
    before: Option<PaymentState>,
    after: Option<PaymentState>,
    /// Of the payment that an acceptance found. It changes with every report, and with the state.
    pub(crate) version: String,
}

impl PaymentDifference {
    pub(super) fn new(before: Option<&PaymentState>, after: &PaymentState) -> Self {
        let shown = |state: &PaymentState| (!state.is_blank()).then(|| state.clone());
        Self {
            before: before.and_then(shown),
            after: shown(after),
            version: String::new(),
        }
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
        let [after, before] = [&self.after, &self.before]
            .map(|state| state.as_ref().map(|state| state.totals().signed()));
        crate::payments::difference(&after.unwrap_or_default(), &before.unwrap_or_default())
    }
}

/// A payment as one consumer sees it.
struct View<'a> {
    payment: usize,
    taker: Taker<'a>,
    /// What it should have booked, apart from what its predecessor has.
    owed: Vec<(MovementKind, Money)>,
    opening: Option<PaymentState>,
    /// Whether anything has happened that its predecessor has not seen.
    is_news: bool,
}

impl Update {
    /// This only reads.
    pub(super) async fn new(
        tx: &mut Tx,
        inbox: &Inbox,
        mut work: Work,
        stated: &[(Expected, Timestamp)],
    ) -> Result<Self, Error> {
        question::trust_aliases_without_client(tx, inbox, &mut work.readings).await?;
        let mut batch = Batch::load(tx, work, stated).await?;
        let (routing, mut started) = (inbox.0.router.current(tx).await?, tx.all(starts()).await?);
        started.retain(|start| start.stage == Stage::Started);
        let takeovers: Vec<_> = started
            .iter()
            .filter(|start| start.predecessor.is_some())
            .collect();

        let may_have_a_past =
            |payment: &&mut Payment| !takeovers.is_empty() || payment.lacks_its_charge();
        recall_erased(
            tx,
            inbox,
            batch.payments.iter_mut().filter(may_have_a_past).collect(),
        )
        .await?;
        let openings = Openings::load(tx, &batch.payments, &takeovers).await?;
        batch
            .payments
            .iter_mut()
            .for_each(|payment| openings.confirm(payment));

        let askable = question::prepare(tx, inbox, &mut batch).await?;
        let states = batch.states(tx.now());
        let urgency = |index: usize| {
            Some((
                index,
                question::urgency(inbox, &batch, &batch.payments[index], &states[index])?,
            ))
        };
        let questions = askable.into_iter().filter_map(urgency).collect();
        let states = states
            .into_iter()
            .map(|state| (to_json(&state), state))
            .map(|(json, state)| (state, json));
        let mut update = Self {
            batch,
            states: states.collect(),
            changes: Vec::new(),
            questions,
        };
        let started = started
            .iter()
            .map(|start| (&start.consumer, start))
            .collect();
        for views in update.views(&routing, &started, &openings).into_values() {
            update.tell(&views);
        }
        update.changes.sort_by_key(|change| change.payment);
        Ok(update)
    }

    /// The payments whose states are not what is stored.
    pub(super) fn differences(&self) -> impl Iterator<Item = PaymentDifference> {
        self.batch
            .payments
            .iter()
            .zip(&self.states)
            .filter_map(|(payment, (after, _))| {
                let before = payment.stored.as_ref().map(|(_, state)| state);
                Some(PaymentDifference::new(before, after))
                    .filter(|difference| difference.before() != difference.after())
            })
    }

    /// The views of each consumer, by order. A payment that has no order stands alone.
    fn views<'a>(
        &self,
        routing: &'a Routing,
        started: &HashMap<&Consumer, &StartRow>,
        openings: &Openings,
    ) -> BTreeMap<(&'a Consumer, Result<Name, usize>), Vec<View<'a>>> {
        let mut views = BTreeMap::<_, Vec<_>>::new();
        for (index, (payment, (state, _))) in
            self.batch.payments.iter().zip(&self.states).enumerate()
        {
            for taker in routing.takers_of_changes(&payment.scope) {
                let Some(start) = started.get(taker.consumer) else {
                    continue;
                };
                let mut view = View {
                    payment: index,
                    taker,
                    owed: state.totals().signed(),
                    opening: None,
                    is_news: true,
                };
                if start.predecessor.is_some() {
                    let opening = openings.of(payment, start);
                    let state_of = |evidence: &[Evidence]| {
                        self.batch.state(payment, &Vec::from_iter(evidence))
                    };
                    let (whole, booked) = if opening.has_gaps {
                        let singles = |evidence: Vec<&Evidence>| {
                            state_of(&Vec::from_iter(
                                evidence.into_iter().map(Evidence::without_running_total),
                            ))
                        };
                        (
                            singles(payment.evidence()),
                            singles(opening.evidence.iter().collect()),
                        )
                    } else {
                        (state.clone(), state_of(&opening.evidence))
                    };
                    view.owed = whole.movements_since(Some(&booked));
                    (view.opening, view.is_news) = (Some(booked), !opening.is_everything);
                }
                views
                    .entry((taker.consumer, payment.order.ok_or(index)))
                    .or_default()
                    .push(view);
            }
        }
        views
    }

    /// Adds one consumer's changes of one order's payments.
    fn tell(&mut self, views: &[View<'_>]) {
        let fulfilling = self.fulfilling(views);
        for view in views {
            let (state, json) = &self.states[view.payment];
            let payment = &mut self.batch.payments[view.payment];
            if state.is_blank() && payment.positions.get(view.taker.consumer).is_none() {
                continue;
            }
            let position = payment.positions.of(view.taker.consumer);
            let movements = difference(&view.owed, &position.booked);
            let fulfils = fulfilling == Some(view.payment);
            let has_changed =
                std::mem::replace(&mut position.seen, fingerprint(json)) != position.seen;
            // A refund whose charge is unknown waits, and so does an order for which nothing has
            // come.
            let is_worth_telling = position.version > 0
                || state.expectation() == Expectation::Overdue
                || view.is_news && state.meaning().is_some();
            if fulfils || !movements.is_empty() || has_changed && is_worth_telling {
                position.version = position.version.saturating_add(1);
                position.has_fulfilled |= fulfils;
                position.book(&movements);
                if let Some(order) = payment
                    .order
                    .filter(|_| fulfils)
                    .and_then(|name| self.batch.orders.get_mut(&name))
                {
                    order
                        .fulfilled_by
                        .insert(view.taker.consumer.as_str().to_owned());
                }
                let (consumer, destination) = (view.taker.consumer.clone(), view.taker.destination);
                let version = position.version;
                self.changes.push(Change {
                    payment: view.payment,
                    consumer,
                    destination,
                    version,
                    movements,
                    fulfils,
                });
            }
        }
    }

    /// The payment whose change says to fulfil the order, if that is due now.
    fn fulfilling(&self, views: &[View<'_>]) -> Option<usize> {
        let payment = |view: &View<'_>| &self.batch.payments[view.payment];
        let position = |view: &View<'_>| payment(view).positions.get(view.taker.consumer);
        let order = self.batch.orders.get(&payment(views.first()?).order?)?;
        let had_come = Progress::of(
            &order.expected,
            views.iter().filter_map(|view| view.opening.as_ref()),
        )
        .has_come();
        // A payment can move to another expectation, so both remember.
        let was_told = order
            .fulfilled_by
            .contains(views.first()?.taker.consumer.as_str())
            || views
                .iter()
                .filter_map(position)
                .any(|position| position.has_fulfilled);
        // A payment that has all gone back pays for nothing, even if its refund is read first.
        let state = |view: &View<'_>| &self.states[view.payment].0;
        let paying = views.iter().filter(|view| state(view).keeps_money());
        let has_come = Progress::of(&order.expected, paying.clone().map(state)).has_come();
        if !has_come || had_come || was_told {
            return None;
        }
        // Best the one that brings the last of the money.
        let moves_money =
            |view: &View<'_>| position(view).is_none_or(|position| position.booked != view.owed);
        paying
            .max_by_key(|view| moves_money(view))
            .map(|view| view.payment)
    }
}

impl Payment {
    fn lacks_its_charge(&self) -> bool {
        let evidence = self.evidence();
        evidence.iter().any(|one| !one.report.is_of_payment())
            && !evidence.iter().any(|one| one.is_settlement())
    }
}

impl Batch {
    pub(super) fn order_of(&self, payment: &Payment) -> Option<&Order> {
        self.orders.get(&payment.order?)
    }

    fn state(&self, payment: &Payment, evidence: &[&Evidence]) -> PaymentState {
        PaymentState::of(
            &payment.scope,
            payment.kind,
            evidence,
            self.order_of(payment).map(|order| &order.expected),
        )
    }

    /// Each payment's state, with how its order stands.
    fn states(&mut self, now: Timestamp) -> Vec<PaymentState> {
        let mut states: Vec<_> = self
            .payments
            .iter()
            .map(|payment| self.state(payment, &payment.evidence()))
            .collect();
        let mut by_order = HashMap::<_, Vec<_>>::new();
        for (index, payment) in self.payments.iter().enumerate() {
            by_order.entry(payment.order).or_default().push(index);
        }
        for (name, order) in &mut self.orders {
            let indexes = by_order.remove(&Some(*name)).unwrap_or_default();
            let payments = indexes.iter().map(|&index| &states[index]);
            let paying = payments.clone().filter(|state| state.keeps_money());
            let kept = Progress::of(&order.expected, paying.clone());
            // What has gone back must not hide that an order is not being fulfilled.
            let is_short = order.fulfilled_by.is_empty() && paying.count() > 0 && !kept.has_come();
            let progress = if is_short {
                kept
            } else {
                Progress::of(&order.expected, payments)
            };
            let progress = if order.due_at().is_some_and(|due| due <= now) {
                progress.late()
            } else {
                progress
            };
            // One with no payment of its own is outranked by another expectation of the same
            // payment.
            order.has_come = progress.has_come() || indexes.is_empty();
            indexes
                .into_iter()
                .for_each(|index| states[index].judge(&order.expected, progress));
        }
        states
    }
}
