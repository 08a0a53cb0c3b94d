use fastrand::Rng;
use jiff::Timestamp;
use rust_decimal::Decimal;

use super::*;
use crate::delivery::Scope;

const SEEDS: u64 = 1500;

fn usd(dollars: i64) -> Option<Money> {
    Money::from_major(dollars.into(), "USD")
}

fn at(second: i64) -> Option<Timestamp> {
    Timestamp::from_second(second).ok()
}

fn charge(meaning: Meaning, dollars: i64) -> Report {
    Report::new(PaymentKind::Charge, meaning)
        .with_id(Some("c1"))
        .with_money(usd(dollars))
}

fn refund(id: &str, meaning: Meaning, dollars: i64) -> Report {
    Report::new(PaymentKind::Refund, meaning)
        .with_id(Some(id))
        .with_parent_id(Some("c1"))
        .with_money(usd(dollars))
}

fn states(evidence: &[Evidence]) -> Vec<PaymentState> {
    PaymentState::all(&Scope::new("acme"), evidence, &[])
}

/// The net and the reasons for attention, if all the reports are confirmed.
fn outcome(reports: impl IntoIterator<Item = Report>) -> (Option<Money>, Vec<Attention>) {
    let evidence: Vec<_> = reports
        .into_iter()
        .map(|report| Evidence::new(report, Basis::Confirmed))
        .collect();
    let [state] = &states(&evidence)[..] else {
        panic!("it is not one payment")
    };
    (state.net(), state.attention().to_vec())
}

/// Any report of one payment, from few enough values that reports often meet and contradict each
/// other.
fn random_evidence(random: &mut Rng, kind: PaymentKind) -> Evidence {
    use Meaning::*;
    let meanings = [
        Settled,
        Settled,
        Settled,
        PartlySettled,
        Failed,
        Cancelled,
        Refunded,
        InFlight,
        Held,
        NeedsAttention,
    ];
    let stages = [
        DisputeStage::Inquiry,
        DisputeStage::Open,
        DisputeStage::Won,
        DisputeStage::Lost,
    ];
    let meaning = random.choice(meanings).unwrap();
    let name = random.choice(["", "x", "y"]);
    let mut amount = || {
        random
            .choice([0, 20, 20, 30, 100, 100, 150, -5])
            .map(Decimal::from)
            .filter(|one| !one.is_zero())
    };
    let (own, total, rest) = (amount(), amount(), amount());
    let report = match random.u8(..8) {
        0..=2 if kind == PaymentKind::Charge => Report::new(PaymentKind::Refund, meaning)
            .with_id(name)
            .with_parent_id(Some("p")),
        3 if kind == PaymentKind::Charge => Report::dispute(random.choice(stages).unwrap())
            .with_id(name)
            .with_parent_id(Some("p")),
        4 => Report::new(kind, meaning)
            .with_id(Some("p"))
            .with_part(name)
            .with_released(rest),
        5 => Report::new(kind, meaning)
            .with_id(Some("p"))
            .with_refunded_total(total),
        _ => Report::new(kind, meaning)
            .with_id(Some("p"))
            .with_reference(name),
    };
    let report = match random.u8(..12) {
        0 => report.with_amount(own),
        1 => report.with_money(own.and_then(|own| Money::from_major(own, "EUR"))),
        2 => report.in_full().paid_as_refund(),
        _ => report.with_money(own.and_then(|own| Money::from_major(own, "USD"))),
    };
    let rule = random
        .choice([None, Some(Tiebreak::Success), Some(Tiebreak::Failure)])
        .flatten();
    let report = rule
        .into_iter()
        .fold(report, Report::with_tiebreak)
        .with_time(at(random.i64(0..4)).filter(|_| random.bool()));
    let asked = Basis::Answer(at(random.i64(0..4)).unwrap());
    let basis = random.choice([
        Basis::Confirmed,
        Basis::Confirmed,
        Basis::Confirmed,
        asked,
        Basis::SharedKey,
        Basis::Unconfirmed,
    ]);
    Evidence::new(report, basis.unwrap()).received_at(at(random.i64(0..4)).unwrap())
}

fn random_lives() -> impl Iterator<Item = (Rng, Vec<Evidence>)> {
    (0..SEEDS).map(Rng::with_seed).map(|mut random| {
        let kind = if random.u8(..4) == 0 {
            PaymentKind::Payout
        } else {
            PaymentKind::Charge
        };
        let life = (0..random.usize(1..9))
            .map(|_| random_evidence(&mut random, kind))
            .collect();
        (random, life)
    })
}

#[test]
fn order_and_repetition_do_not_change_the_state() {
    for (mut random, life) in random_lives() {
        let mut again = life.clone();
        again.extend(life.iter().filter(|_| random.bool()).cloned());
        random.shuffle(&mut again);
        assert_eq!(states(&again), states(&life), "{life:#?}");
    }
}

#[test]
fn the_movements_add_up_to_net_after_every_change() {
    let mut changes = 0;
    for (_, life) in random_lives() {
        let (mut booked, mut earlier) = (Vec::new(), None);
        for known in 1..=life.len() {
            let Some(state) = states(&life[..known]).pop() else {
                continue;
            };
            let movements = state.movements_since(earlier.as_ref());
            changes += usize::from(!movements.is_empty());
            booked.extend(movements.into_iter().map(|(_, money)| money));
            for currency in ["USD", "EUR"].map(Currency::from_code) {
                let sum: Decimal = booked
                    .iter()
                    .filter(|one| Some(one.currency()) == currency)
                    .map(|one| one.amount())
                    .sum();
                let net = state
                    .net()
                    .filter(|net| Some(net.currency()) == currency)
                    .map(Money::amount);
                assert_eq!(sum, net.unwrap_or_default(), "{:#?}", &life[..known]);
            }
            earlier = Some(state);
        }
    }
    assert!(
        changes > SEEDS as usize / 2,
        "the lives move too little money to prove anything"
    );
}

#[test]
fn net_never_passes_what_confirmed_reports_say_was_paid() {
    for (_, life) in random_lives() {
        let is_believed =
            |one: &&Evidence| matches!(one.basis, Basis::Confirmed | Basis::Answer(_));
        let settlements = life
            .iter()
            .filter(is_believed)
            .filter(|one| one.is_settlement());
        let has_settled = settlements.count() > 0;
        for state in states(&life) {
            let [net, paid, refunded] = [state.net(), state.paid(), state.refunded()]
                .map(|one| one.map(Money::amount).unwrap_or_default());
            assert!(
                net <= paid && refunded <= paid && (has_settled || net.is_zero()),
                "{life:#?}"
            );
        }
    }
}

#[test]
fn an_unconfirmed_report_moves_no_money() {
    for (_, mut life) in random_lives() {
        let with_them: Vec<_> = states(&life)
            .iter()
            .flat_map(|state| state.movements_since(None))
            .collect();
        life.retain(|one| matches!(one.basis, Basis::Confirmed | Basis::Answer(_)));
        assert_eq!(
            Vec::from_iter(
                states(&life)
                    .iter()
                    .flat_map(|state| state.movements_since(None))
            ),
            with_them
        );
    }
}

#[test]
fn a_conflict_is_settled_by_time_then_by_the_rule_and_never_by_a_guess() {
    let (paid, failed) = (charge(Meaning::Settled, 100), charge(Meaning::Failed, 100));
    let ruled = |rule| {
        [
            paid.clone().with_tiebreak(rule),
            failed.clone().with_tiebreak(rule),
        ]
    };
    assert_eq!(
        outcome([paid.clone(), failed.clone()]),
        (usd(0), vec![Attention::Conflict])
    );
    assert_eq!(outcome(ruled(Tiebreak::Success)), (usd(100), vec![]));
    assert_eq!(outcome(ruled(Tiebreak::Failure)), (usd(0), vec![]));
    let [paid_first, failed_later] = ruled(Tiebreak::Success);
    assert_eq!(
        outcome([paid_first.with_time(at(1)), failed_later.with_time(at(2))]),
        (usd(0), vec![])
    );
    assert_eq!(
        outcome([paid, charge(Meaning::Settled, 60)]),
        (usd(60), vec![Attention::Conflict])
    );
}

#[test]
fn a_running_total_is_never_added_to_single_refunds() {
    let total = |dollars: i64, second| {
        charge(Meaning::Settled, 100)
            .with_refunded_total(Some(dollars.into()))
            .with_time(at(second))
    };
    let failed = |second| refund("r2", Meaning::Failed, 30).with_time(at(second));
    let single = || refund("r1", Meaning::Refunded, 20);
    assert_eq!(
        outcome([total(20, 1), total(50, 2), single()]),
        (usd(50), vec![])
    );
    assert_eq!(outcome([total(10, 1), single()]), (usd(80), vec![]));
    assert_eq!(outcome([total(50, 2), failed(3)]), (usd(80), vec![]));
    assert_eq!(outcome([total(50, 2), failed(1)]), (usd(50), vec![]));
    assert_eq!(
        outcome([failed(1), total(50, 2), failed(3)]),
        (usd(50), vec![]),
        "it had failed before, and so is not in the total"
    );
    let tried_again = refund("r2", Meaning::InFlight, 30).with_time(at(2));
    assert_eq!(
        outcome([failed(1), tried_again, total(50, 3), failed(4)]),
        (usd(80), vec![])
    );
    assert_eq!(
        outcome([total(50, 2), failed(2)]),
        (usd(80), vec![Attention::Conflict])
    );
}

#[test]
fn what_cannot_be_counted_needs_attention() {
    let paid = || charge(Meaning::Settled, 100);
    let euros = refund("r1", Meaning::Refunded, 0).with_money(Money::from_major(20.into(), "EUR"));
    assert_eq!(
        outcome([paid(), euros]),
        (usd(100), vec![Attention::OtherCurrency])
    );
    assert_eq!(
        outcome([paid(), refund("r1", Meaning::Refunded, 150)]),
        (usd(0), vec![Attention::RefundedTooMuch])
    );
    assert_eq!(
        outcome([paid().with_money(None)]),
        (None, vec![Attention::NoAmount])
    );
    assert_eq!(
        outcome([refund("r1", Meaning::Refunded, 20)]),
        (None, vec![Attention::UnknownCharge])
    );
}

#[test]
fn money_is_read_as_people_write_it_and_never_rounded() {
    assert_eq!(
        " 25.5  usd ".parse::<Money>().unwrap().to_string(),
        "25.50 USD"
    );
    assert_eq!("0.005 USD".parse::<Money>().unwrap().minor_units(), None);
    assert_eq!(
        Money::from_minor_units(i64::MIN, Currency::from_code("KWD").unwrap()).minor_units(),
        Some(i64::MIN)
    );
    for text in ["", "25", "USD 25", "2,500 NGN", "25 USDT"] {
        assert!(text.parse::<Money>().is_err(), "{text}");
    }
}
