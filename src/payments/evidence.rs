//! Reports with the grounds for believing them, and which of them are of one payment.

use std::collections::HashMap;
use std::hash::Hash;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::report::{Role, hash, is_default};
use super::{Meaning, PaymentKind, Report};

/// Why a report may be believed to be the provider's, and about your money.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Basis {
    /// It came with a secret that is yours alone, or was signed with one.
    Confirmed,
    /// The provider's API said it. That outranks whatever was received before this time, at which
    /// it was asked.
    Answer(Timestamp),
    /// It was signed with a key that may serve all the provider's customers. It counts if you
    /// expect its id.
    SharedKey,
    /// Nothing shows it, so it moves no money.
    Unconfirmed,
}

/// A report, with how it came to be known.
// The inbox stores this JSON.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct Evidence {
    pub(crate) report: Report,
    pub(crate) basis: Basis,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) received_at: Option<Timestamp>,
    /// Whether an operator has vouched for it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) is_accepted: bool,
    /// Whether a consumer of events had done its event before a consumer of payments took over.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) was_booked: bool,
    /// Whether it waits for the API: to be believed or, for a notice, to be explained.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) awaits_answer: bool,
    /// Whether the API is to say which ids belong together, since a forger could have paired two
    /// payments' ids.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) has_doubtful_aliases: bool,
    /// When its event last came again, if that may have been a second one with the same bytes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) repeated_at: Option<Timestamp>,
    /// Whether it came from the provider's API, which can tell of the distant past.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) is_fetched: bool,
    /// If so, the time of its event, which may be only that of the object's creation.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) dated: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) is_redacted: bool,
}

/// What joins reports into a payment.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum PaymentLink {
    Id(String),
    /// The hash of a reference that only one payment can have.
    Reference(String),
}

impl PaymentLink {
    pub(crate) fn of_reference(reference: &str) -> Self {
        Self::Reference(hash(reference))
    }
}

impl Evidence {
    /// Pairs a report with its basis. [`Mapping::evidence`](super::Mapping::evidence) does that for
    /// a webhook.
    pub fn new(report: Report, basis: Basis) -> Self {
        let awaits_answer = report.is_notice();
        Self {
            report,
            basis,
            received_at: None,
            is_accepted: false,
            was_booked: false,
            awaits_answer,
            has_doubtful_aliases: false,
            repeated_at: None,
            is_fetched: matches!(basis, Basis::Answer(_)),
            dated: None,
            is_redacted: false,
        }
    }

    /// Sets when it was received. Without that, every [answer](Basis::Answer) of the API outranks
    /// it.
    pub fn received_at(self, time: Timestamp) -> Self {
        Self {
            received_at: Some(time),
            ..self
        }
    }

    /// What was said.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Why it may be believed.
    pub fn basis(&self) -> Basis {
        self.basis
    }

    /// Whether an operator has accepted it, so that it counts whatever its basis.
    pub(crate) fn is_accepted(&self) -> bool {
        self.is_accepted
    }

    /// Whether only the API or an operator can make it count.
    pub(crate) fn waits(&self) -> bool {
        self.awaits_answer && !self.is_accepted
    }

    pub(crate) fn asked_at(&self) -> Option<Timestamp> {
        if let Basis::Answer(time) = self.basis {
            Some(time)
        } else {
            None
        }
    }

    /// What joins it to other reports. One that anybody could have written gets one link, so that
    /// it cannot merge two payments. One that names no payment is a payment of its own, unless it
    /// is a repetition.
    pub(crate) fn links(&self) -> Vec<PaymentLink> {
        let ids = self
            .report
            .payment_ids()
            .map(|id| PaymentLink::Id(id.to_owned()));
        let is_doubtful = self.basis == Basis::Unconfirmed || self.has_doubtful_aliases;
        let most = if is_doubtful && !self.is_accepted {
            1
        } else {
            usize::MAX
        };
        let mut links: Vec<_> = ids
            .chain(
                self.report
                    .reference_hash
                    .clone()
                    .map(PaymentLink::Reference),
            )
            .take(most)
            .collect();
        if links.is_empty() {
            links.push(PaymentLink::of_reference(
                &serde_json::to_string(&self.report).unwrap_or_default(),
            ));
        }
        links
    }

    /// Whether it says that a charge or a payout has settled, whatever became of the money
    /// afterwards.
    pub(crate) fn is_settlement(&self) -> bool {
        let Report { meaning, role, .. } = self.report;
        let has_settled = matches!(
            meaning,
            Meaning::Settled | Meaning::PartlySettled | Meaning::Refunded
        );
        self.report.is_of_payment() && role == Role::Status && has_settled
    }

    /// When it happened, if this only tells of it again. `None` for the webhook that announces it.
    pub(crate) fn repeated_settlement(&self) -> Option<Timestamp> {
        self.report
            .settled_at
            .or(self.report.time.or(self.dated).filter(|_| self.is_fetched))
    }

    pub(crate) fn redact(&mut self) {
        (self.report.reference, self.is_redacted) = (None, true);
    }

    /// Puts a new reading of the same event in this one's place, and keeps what has happened to it
    /// since.
    pub(crate) fn read_again(&self, Self { report, basis, .. }: Self) -> Self {
        let reference = report.reference.clone().filter(|_| !self.is_redacted);
        Self {
            report: Report {
                reference,
                ..report
            },
            basis,
            ..self.clone()
        }
    }

    pub(crate) fn without_running_total(&self) -> Self {
        Self {
            report: Report {
                refunded_total: None,
                ..self.report.clone()
            },
            ..self.clone()
        }
    }

    /// A confirmed settlement of its amount at `time`, without whatever it says of later events.
    pub(crate) fn as_settlement(&self, time: Option<Timestamp>) -> Self {
        let report = Report {
            meaning: Meaning::Settled,
            refunded_total: None,
            time,
            ..self.report.clone()
        };
        Self {
            received_at: self.received_at,
            ..Self::new(report, Basis::Confirmed)
        }
    }
}

impl Report {
    /// Stands for an event whose body is gone, so that its payment's refunds need not wait for the
    /// charge. `meaning` is what the rest of its row tells.
    pub(crate) fn erased(
        kind: PaymentKind,
        meaning: Meaning,
        link: &PaymentLink,
        reference: Option<&str>,
    ) -> Self {
        let report = Self {
            role: Role::Erased,
            ..Self::new(kind, meaning).with_reference(reference)
        };
        match link.clone() {
            PaymentLink::Id(id) => report.with_id(Some(id)),
            PaymentLink::Reference(hash) => Self {
                reference_hash: Some(hash),
                ..report
            },
        }
    }
}

/// Disjoint sets of items, where two items that share a link are in one set.
pub(crate) struct Groups<K> {
    parents: Vec<usize>,
    holders: HashMap<K, usize>,
}

impl<K: Hash + Eq> Groups<K> {
    pub(crate) fn new() -> Self {
        Self {
            parents: Vec::new(),
            holders: HashMap::new(),
        }
    }

    /// Adds an item. Items are numbered from 0, in the order in which they are added.
    pub(crate) fn add(&mut self, links: impl IntoIterator<Item = K>) {
        let item = self.parents.len();
        self.parents.push(item);
        for link in links {
            let holder = *self.holders.entry(link).or_insert(item);
            let (one, other) = (self.first_of(holder), self.first_of(item));
            self.parents[one.max(other)] = one.min(other);
        }
    }

    /// The first item of this item's set.
    pub(crate) fn first_of(&mut self, mut item: usize) -> usize {
        while self.parents[item] != item {
            self.parents[item] = self.parents[self.parents[item]];
            item = self.parents[item];
        }
        item
    }
}

/// Divides evidence by payment.
pub(super) fn by_payment(evidence: &[Evidence]) -> Vec<(PaymentKind, Vec<&Evidence>)> {
    let mut groups = Groups::new();
    for one in evidence {
        groups.add(
            one.links()
                .into_iter()
                .map(|link| (one.report.payment_kind(), link)),
        );
    }
    let mut payments = HashMap::<_, (_, Vec<_>)>::new();
    for (item, one) in evidence.iter().enumerate() {
        payments
            .entry(groups.first_of(item))
            .or_insert((one.report.payment_kind(), Vec::new()))
            .1
            .push(one);
    }
    payments.into_values().collect()
}
