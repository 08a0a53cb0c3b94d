//! Every preset's lives, in many orders and with every event sent twice. `ALL_ORDERS=1` plays every
//! order.

use std::collections::HashMap;

use tower_webhook::delivery::{Identity, Payload};
use tower_webhook::inbox::{NewEvent, Origin, PaymentFilter};
use tower_webhook::payments::PaymentChange;
use tower_webhook::{Decimal, Timestamp};

use super::life::{self, Life, Step};
use super::{Ledger, found};
use crate::database::Db;

on_both_databases!(every_life_ends_at_its_net);

const MOST_ORDERS: usize = 24;

/// The usual order, and a seeded choice of the others.
fn some_plays(life: &Life, random: &mut fastrand::Rng) -> Vec<Vec<Step>> {
    let mut plays = life.plays();
    if std::env::var_os("ALL_ORDERS").is_none_or(|value| value != "1") {
        random.shuffle(&mut plays[1..]);
        plays.truncate(MOST_ORDERS);
    }
    plays
}

/// Each order of each life is an account of its own. A round delivers the next event of them all.
async fn every_life_ends_at_its_net(db: Db) {
    let (inbox, lives) = (db.inbox().await, life::all());
    let (mut plays, mut random) = (Vec::new(), fastrand::Rng::with_seed(23));
    for life in &lives {
        let deliveries = life.deliveries();
        for play in some_plays(life, &mut random) {
            let account = format!("m{}", plays.len());
            let deliveries = deliveries(&account);
            inbox.map_payments(life.mapping().account(&account));
            plays.push((life, deliveries[0].scope().clone(), (play, deliveries)));
        }
    }
    let mut ledger = Ledger::new(inbox.consumer("ledger").all_environments());
    ledger.worker = ledger.worker.concurrency(64);
    ledger.worker.subscribe().await.unwrap();
    for expected in plays
        .iter()
        .filter_map(|(life, scope, _)| life.expected(scope))
    {
        inbox.expect(expected).await.unwrap();
    }

    for round in 0..plays
        .iter()
        .map(|(.., (play, _))| play.len())
        .max()
        .unwrap()
    {
        let next = plays.iter().filter_map(|(_, scope, (play, deliveries))| {
            Some(match play.get(round)? {
                Step::Webhook(index) => NewEvent::from(&deliveries[*index]),
                Step::Answer(answer) => NewEvent::new(
                    scope.clone(),
                    Payload::new(answer.clone()),
                    Identity::new().without_key(),
                )
                .with_origin(Origin::Confirmation)
                .asked_at(Timestamp::now()),
            })
        });
        inbox
            .enqueue_all(next.flat_map(|event| [event.clone(), event.clone()]))
            .await
            .unwrap();
        ledger.changes().await;
    }

    let (mut changes, mut stored) = (
        HashMap::<_, Vec<PaymentChange>>::new(),
        HashMap::<_, Vec<_>>::new(),
    );
    ledger.log.get().into_iter().for_each(|change| {
        changes
            .entry(change.payment().scope())
            .or_default()
            .push(change)
    });
    for payment in found(&inbox, PaymentFilter::new()).await {
        stored
            .entry(payment.state().scope())
            .or_default()
            .push(payment.state().clone());
    }
    let doubts: HashMap<_, _> = lives
        .iter()
        .map(|life| ((&life.provider, &life.name), life.doubt_of_duplicates()))
        .collect();
    for (life, scope, _) in &plays {
        let (mut payments, changes) = (
            stored.remove(scope).unwrap_or_default(),
            changes.remove(scope).unwrap_or_default(),
        );
        payments.sort_by_key(|payment| (payment.kind(), payment.id().map(str::to_owned)));
        life.check(&payments, doubts[&(&life.provider, &life.name)]);
        let moved = changes
            .iter()
            .flat_map(PaymentChange::movements)
            .map(|movement| movement.money());
        let booked: Decimal = moved
            .filter(|money| money.currency() == life.net().currency())
            .map(|money| money.amount())
            .sum();
        assert_eq!(
            booked,
            life.net().amount(),
            "{}: {}: {changes:#?}",
            life.provider,
            life.name
        );
    }
}
