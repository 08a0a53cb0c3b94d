//! What each consumer has been told of one payment, from which its next change follows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::tables::{PaymentRow, from_json, to_json};
use crate::inbox::Error;
use crate::inbox::store::{Consumer, fingerprint};
use crate::payments::{Money, MovementKind, difference};

/// By the consumers' names. The JSON is stored.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Positions(BTreeMap<String, Position>);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Position {
    /// That of its last change, or 0.
    pub(super) version: u64,
    /// The [`fingerprint`] of the last state that was considered for it.
    pub(super) seen: i64,
    /// The sums of its movements so far.
    pub(super) booked: Vec<(MovementKind, Money)>,
    /// Whether this payment has told it to fulfil an order.
    pub(super) has_fulfilled: bool,
}

impl Positions {
    pub(super) fn get(&self, consumer: &Consumer) -> Option<&Position> {
        self.0.get(consumer.as_str())
    }

    pub(super) fn of(&mut self, consumer: &Consumer) -> &mut Position {
        self.0.entry(consumer.as_str().to_owned()).or_default()
    }

    /// For two payments that turn out to be one. If both have been booked, the next change undoes
    /// the excess.
    pub(super) fn absorb(&mut self, other: Self) {
        if self.0.is_empty() {
            return *self = other;
        }
        for (consumer, other) in other.0 {
            let own = self.0.entry(consumer).or_default();
            own.book(&other.booked);
            own.version = own.version.max(other.version);
            own.has_fulfilled |= other.has_fulfilled;
            own.seen = 0;
        }
    }
}

impl Position {
    pub(super) fn book(&mut self, movements: &[(MovementKind, Money)]) {
        self.booked = difference(&[&self.booked, movements].concat(), &[]);
    }
}

impl PaymentRow {
    /// Changes how the state is written, without that being news to a consumer or an operator.
    pub(super) fn replace_state(&mut self, state: String) -> Result<(), Error> {
        let (old, new) = (fingerprint(&self.state), fingerprint(&state));
        let mut positions: Positions = from_json(&self.positions, "payment")?;
        let seen = positions.0.values_mut().map(|position| &mut position.seen);
        seen.chain(&mut self.accepted_state)
            .filter(|seen| **seen == old)
            .for_each(|seen| *seen = new);
        (self.state, self.positions) = (state, to_json(&positions));
        Ok(())
    }
}
