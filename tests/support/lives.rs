//! Whole payments, each with the `net` that must be left in every order of arrival.

use std::path::Path;

use serde::Deserialize;
use serde_json::value::RawValue;
use tower_webhook::Delivery;
use tower_webhook::delivery::Scope;
use tower_webhook::payments::{Attention, Expected, Mapping, Money, PaymentKind, PaymentState};
use tower_webhook::providers::{Preset, Setup};
use tower_webhook::testing::Sender;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Life {
    pub(crate) name: String,
    pub(crate) provider: String,
    net: String,
    currency: String,
    reference: Option<String>,
    expected: Option<Stated>,
    #[serde(default)]
    pub(crate) options: std::collections::BTreeMap<String, String>,
    /// Why a person must look at the end.
    #[serde(default)]
    attention: Vec<Attention>,
    /// How many payments the events are about. The default is one.
    payments: Option<usize>,
    /// A string is a body that is not JSON. `{"answer": body}` is what the provider's API says at
    /// that point.
    events: Vec<Box<RawValue>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Answer {
    answer: Box<RawValue>,
}

/// One thing that the inbox learns.
#[derive(Clone, Debug)]
pub(crate) enum Step {
    /// The one with this index among the life's [deliveries](Life::deliveries).
    Webhook(usize),
    Answer(String),
}

#[derive(Deserialize)]
struct Stated {
    kind: String,
    id: Option<String>,
    reference: Option<String>,
    amount: String,
    currency: String,
}

/// The lives of the providers whose names contain `LIVES`, or of all.
pub(crate) fn all() -> Vec<Life> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/presets/lives");
    let mut files: Vec<_> = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    files.sort();
    let read = |file| {
        let lives = serde_json::from_slice::<Vec<Life>>(&std::fs::read(file).unwrap());
        lives.unwrap_or_else(|error| panic!("{file:?}: {error}"))
    };
    let wanted = std::env::var("LIVES").unwrap_or_default();
    files
        .iter()
        .flat_map(read)
        .filter(|life| life.provider.contains(&wanted))
        .collect()
}

/// Every order of so many things.
pub(crate) fn orders(count: usize) -> Vec<Vec<usize>> {
    (0..count).fold(vec![Vec::new()], |orders, new| {
        let with_new = |order: &Vec<usize>, at| [&order[..at], &[new], &order[at..]].concat();
        orders
            .iter()
            .flat_map(|order| (0..=new).map(move |at| with_new(order, at)))
            .collect()
    })
}

fn answer(event: &RawValue) -> Option<String> {
    serde_json::from_str(event.get())
        .ok()
        .map(|Answer { answer }| answer.get().to_owned())
}

impl Life {
    #[allow(dead_code, reason = "only the command's tests cannot play answers")]
    pub(crate) fn has_answers(&self) -> bool {
        self.events.iter().any(|event| answer(event).is_some())
    }

    /// Every order in which the inbox can learn of the life, the usual one first.
    ///
    /// Webhooks come in any order. An API does not go back in time, so its answers keep theirs, and
    /// a late webhook makes the inbox ask again.
    pub(crate) fn plays(&self) -> Vec<Vec<Step>> {
        let mut webhooks = 0..;
        let step = |event: &RawValue| answer(event).map(Step::Answer);
        let steps = self
            .events
            .iter()
            .map(|event| step(event).or_else(|| webhooks.next().map(Step::Webhook)));
        let steps: Vec<_> = steps.flatten().collect();
        let is_answer = |index: &usize| matches!(steps[*index], Step::Answer(_));
        let last_answer = (0..steps.len()).rfind(is_answer);
        let mut orders = orders(steps.len());
        orders.retain(|order| order.iter().copied().filter(is_answer).is_sorted());
        orders.sort();
        let play = |order: Vec<usize>| {
            let again = last_answer.filter(|last| order.last() != Some(last));
            order
                .into_iter()
                .chain(again)
                .map(|index| steps[index].clone())
                .collect()
        };
        orders.into_iter().map(play).collect()
    }

    fn preset(&self) -> Preset {
        Preset::named(&self.provider).unwrap()
    }

    pub(crate) fn mapping(&self) -> Mapping {
        let setup = self
            .options
            .iter()
            .fold(Setup::new(), |setup, (name, value)| {
                setup.option(name, value)
            });
        self.preset()
            .payments(&setup)
            .unwrap()
            .unwrap_or_else(|| panic!("{} has no mapping", self.provider))
    }

    /// Signs the events once, and gives a function that verifies them as an account's.
    pub(crate) fn deliveries(&self) -> impl Fn(&str) -> Vec<Delivery> + use<> {
        let (sender, name) = (Sender::new(self.preset()).unwrap(), self.name.clone());
        let body = |event: &RawValue| {
            serde_json::from_str(event.get()).unwrap_or_else(|_| event.get().to_owned())
        };
        let webhooks = self.events.iter().filter(|event| answer(event).is_none());
        let requests: Vec<_> = webhooks
            .map(|event| sender.body(body(event)).sign("/").unwrap())
            .collect();
        move |account| {
            let provider = sender.provider().account(account);
            let verify = |request| {
                provider
                    .verify(request)
                    .unwrap_or_else(|error| panic!("{name}: {error}"))
            };
            requests.iter().map(verify).collect()
        }
    }

    pub(crate) fn expected(&self, scope: &Scope) -> Option<Expected> {
        let Stated {
            kind,
            id,
            reference,
            amount,
            currency,
        } = self.expected.as_ref()?;
        let (scope, money) = (
            scope.clone(),
            format!("{amount} {currency}").parse().unwrap(),
        );
        Some(match (kind.as_str(), id, reference) {
            ("charge", Some(id), _) => Expected::charge_with_id(scope, id, money),
            ("payout", Some(id), _) => Expected::payout_with_id(scope, id, money),
            ("charge", _, Some(reference)) => Expected::charge(scope, reference, money),
            ("payout", _, Some(reference)) => Expected::payout(scope, reference, money),
            _ => panic!(
                "{}: `expected` needs a kind, and an id or a reference",
                self.name
            ),
        })
    }

    pub(crate) fn net(&self) -> Money {
        format!("{} {}", self.net, self.currency).parse().unwrap()
    }

    /// An inbox cannot tell a refund with no id that comes twice from two, and says so.
    #[allow(dead_code, reason = "the pure module sees no duplicates")]
    pub(crate) fn doubt_of_duplicates(&self) -> Option<Attention> {
        let (mapping, deliveries) = (self.mapping(), self.deliveries()("any"));
        let mut reports = deliveries
            .iter()
            .flat_map(|delivery| mapping.reports(delivery.payload()).unwrap_or_default());
        let is_nameless =
            reports.any(|report| report.kind() == PaymentKind::Refund && report.id().is_none());
        is_nameless.then_some(Attention::PossibleDuplicate)
    }

    /// Checks the states in which the life's payments have ended.
    pub(crate) fn check(&self, payments: &[PaymentState], ignored: Option<Attention>) {
        let about = format!("{}: {}: {payments:#?}", self.provider, self.name);
        assert_eq!(payments.len(), self.payments.unwrap_or(1), "{about}");
        let net = payments
            .iter()
            .filter_map(PaymentState::net)
            .filter(|net| net.currency() == self.net().currency());
        assert_eq!(
            net.map(Money::amount).sum::<tower_webhook::Decimal>(),
            self.net().amount(),
            "{about}"
        );
        let attention: Vec<_> = payments
            .iter()
            .flat_map(|payment| payment.attention().to_vec())
            .collect();
        let is_due = |why: &Attention| Some(*why) != ignored || self.attention.contains(why);
        assert_eq!(
            Vec::from_iter(attention.into_iter().filter(is_due)),
            self.attention,
            "{about}"
        );
        let has_reference =
            |payment: &PaymentState| payment.reference() == self.reference.as_deref();
        assert!(
            self.reference.is_none() || payments.iter().all(has_reference),
            "{about}"
        );
    }
}
