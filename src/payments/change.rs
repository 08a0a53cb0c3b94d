//! What a consumer of payments is told.

use serde::{Deserialize, Serialize};

use super::report::hash;
use super::{Money, Movement, MovementKind, PaymentState};

/// A new version of a payment's state, with the movements since the last. There may be none.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PaymentChange {
    version: u64,
    fulfil: bool,
    payment: PaymentState,
    movements: Vec<Movement>,
}

impl PaymentChange {
    /// `name` tells this payment from all others, in any inbox.
    pub(crate) fn new(
        name: &str,
        version: u64,
        payment: PaymentState,
        moved: &[(MovementKind, Money)],
    ) -> Self {
        let movement = |&(kind, money): &(MovementKind, Money)| {
            let id = format!("mov_{}", hash(&format!("{name} {version} {kind} {money}")));
            Movement { id, kind, money }
        };
        Self {
            version,
            fulfil: false,
            payment,
            movements: moved.iter().map(movement).collect(),
        }
    }

    pub(crate) fn fulfilling(self) -> Self {
        Self {
            fulfil: true,
            ..self
        }
    }

    /// The number of this change, which rises with each change of the payment.
    ///
    /// A change that is being retried can be overtaken, so do not let a lower version overwrite a
    /// status. Book its movements all the same.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Whether this is the first change in which what you expected has come. It is true in one
    /// change for each expectation, each time that its job is run. To act on it once, use the job's
    /// `fulfil`.
    pub fn fulfil(&self) -> bool {
        self.fulfil
    }

    /// The payment as it is after this change.
    pub fn payment(&self) -> &PaymentState {
        &self.payment
    }

    /// The movements, each time that the job is run. To book them once, use the job's `movements`,
    /// or their ids.
    pub fn movements(&self) -> &[Movement] {
        &self.movements
    }
}
