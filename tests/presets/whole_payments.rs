//! Every preset's lives and stories, through the pure module.

use std::collections::HashSet;

use tower_webhook::delivery::Payload;
use tower_webhook::payments::{Basis, Evidence, Mapping, Money, PaymentState};
use tower_webhook::providers::{Preset, Setup};
use tower_webhook::testing::{Sender, Story};
use tower_webhook::{Delivery, Timestamp};

use crate::life::{self, Step};

fn mapped() -> impl Iterator<Item = (Preset, Mapping)> {
    let wanted = std::env::var("LIVES").unwrap_or_default();
    Preset::all()
        .iter()
        .filter(move |preset| preset.name().contains(&wanted))
        .filter_map(|preset| {
            let setup = preset
                .example_options()
                .fold(Setup::new(), |setup, (name, value)| {
                    setup.option(name, value)
                });
            Some((*preset, preset.payments(&setup).unwrap()?))
        })
}

/// Leaves out what the inbox would take for a duplicate.
fn first_of_each_key(play: &[Step], deliveries: &[Delivery]) -> Vec<Step> {
    let mut seen = HashSet::new();
    let is_new = |step: &&Step| match step {
        Step::Webhook(index) => deliveries[*index]
            .event_key()
            .is_none_or(|key| seen.insert(key)),
        Step::Answer(_) => true,
    };
    play.iter().filter(is_new).cloned().collect()
}

/// The evidence of steps that are a second apart.
fn evidence(mapping: &Mapping, play: &[Step], deliveries: &[Delivery]) -> Vec<Evidence> {
    let of_step = |(step, second): (&Step, i64)| {
        let time = Timestamp::from_second(second).unwrap();
        let answered = |report| Evidence::new(report, Basis::Answer(time));
        let evidence = match step {
            Step::Webhook(index) => mapping.evidence(deliveries[*index].payload()).unwrap(),
            Step::Answer(answer) => mapping
                .reports(&Payload::new(answer.clone()))
                .unwrap()
                .into_iter()
                .map(answered)
                .collect(),
        };
        evidence.into_iter().map(move |one| one.received_at(time))
    };
    play.iter().zip(0..).flat_map(of_step).collect()
}

#[test]
fn every_life_ends_at_its_net_in_every_order_and_twice() {
    for life in life::all() {
        let (mapping, deliveries, plays) = (life.mapping(), life.deliveries()("m1"), life.plays());
        let scope = deliveries[0].scope();
        let expected = Vec::from_iter(life.expected(scope));
        let end = |play: &[Step]| {
            PaymentState::all(scope, &evidence(&mapping, play, &deliveries), &expected)
        };
        let usual = end(&plays[0]);
        life.check(&usual, None);
        for play in plays {
            assert_eq!(
                end(&[&play[..], &play].concat()),
                usual,
                "{}: {play:?}",
                life.name
            );
            life.check(&end(&first_of_each_key(&play, &deliveries)), None);
        }
    }
}

#[test]
fn every_story_ends_as_its_name_says() {
    for (preset, mapping) in mapped() {
        let sender = Sender::new(preset).unwrap();
        assert!(sender.stories().contains(&Story::Paid), "{preset:?}");
        let mut keys = HashSet::new();
        for (number, story) in sender.stories().repeat(2).into_iter().enumerate() {
            let reference = format!("order-{number}");
            let about = format!("{preset:?} {story}");
            let api = sender.api();
            let drafts = sender
                .story(story)
                .reference(&reference)
                .known_to(&api)
                .drafts()
                .unwrap_or_else(|e| panic!("{about}: {e}"));
            let verify = |draft: tower_webhook::testing::Draft| {
                sender.provider().verify(&draft.sign("/").unwrap())
            };
            let deliveries: Vec<_> = drafts
                .into_iter()
                .map(|draft| verify(draft).unwrap())
                .collect();
            assert!(
                deliveries
                    .iter()
                    .all(|one| one.scope() == sender.provider().scope()),
                "{about}"
            );
            assert!(
                deliveries
                    .iter()
                    .all(|one| one.event_key().is_none_or(|key| keys.insert(key))),
                "{about}"
            );

            let evidence = if sender.stories_need_api() {
                let mut play: Vec<_> = (0..deliveries.len()).map(Step::Webhook).collect();
                let unasked = PaymentState::all(
                    deliveries[0].scope(),
                    &evidence(&mapping, &play, &deliveries),
                    &[],
                );
                let [payment] = &unasked[..] else {
                    panic!("{about}")
                };
                assert_eq!(
                    (payment.is_confirmed(), payment.movements_since(None)),
                    (false, vec![]),
                    "{about}"
                );
                let text = |answer: Payload| String::from_utf8(answer.body().to_vec()).unwrap();
                play.extend(api.answers().into_iter().map(text).map(Step::Answer));
                evidence(&mapping, &play, &deliveries)
            } else {
                let reports = deliveries
                    .iter()
                    .flat_map(|one| mapping.reports(one.payload()).unwrap());
                reports
                    .map(|report| Evidence::new(report, Basis::Confirmed))
                    .collect()
            };
            let [payment] = &PaymentState::all(deliveries[0].scope(), &evidence, &[])[..] else {
                panic!("{about}")
            };
            let net = match story {
                Story::Paid | Story::RefundFailed => 100,
                Story::PartlyRefunded => 80,
                _ => 0,
            };
            assert_eq!(
                payment.net().map(Money::amount),
                Some(net.into()),
                "{about}: {payment:#?}"
            );
            assert_eq!(
                (payment.attention(), payment.is_open()),
                (&[][..], false),
                "{about}"
            );
            assert_eq!(payment.reference(), Some(&*reference), "{about}");
        }
    }
}
