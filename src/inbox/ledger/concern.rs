//! Sorts the payments that need attention by what a person must do.

use crate::inbox::store::columns::word_column;
use crate::payments::{Attention, Expectation, PaymentState};
use crate::util::labelled_enum;

labelled_enum! {
    /// Why a payment [needs attention](crate::inbox::StoredPayment::needs_attention). It has the first that applies.
    pub enum PaymentConcern {
        /// A report is not known to be the provider's and yours.
        Unconfirmed = "unconfirmed",
        /// Its reports contradict each other or cannot be understood. [`PaymentState::attention`] says how.
        Conflict = "conflict",
        /// Nothing came in time.
        Overdue = "overdue",
        /// What came is not what was expected: less, more, or in another currency.
        Short = "short",
    }
}

word_column!(PaymentConcern by its label);

impl PaymentConcern {
    /// Every variant.
    pub const ALL: &[Self] = &[Self::Unconfirmed, Self::Conflict, Self::Overdue, Self::Short];

    pub(super) fn of(state: &PaymentState, doubt: Option<Attention>) -> Self {
        match state.attention() {
            reasons if reasons.contains(&Attention::Unconfirmed) => Self::Unconfirmed,
            reasons if !reasons.is_empty() || doubt.is_some() => Self::Conflict,
            _ if state.expectation() == Expectation::Overdue => Self::Overdue,
            _ => Self::Short,
        }
    }
}
