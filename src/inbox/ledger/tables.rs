//! The rows of payments, reports and expectations.

use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::name::Name;
use crate::delivery::Environment;
use crate::inbox::store::{Text, parameters, rows, statements, word_column};
use crate::inbox::{Error, EventId, PaymentId};
use crate::payments::{Attention, Expectation, PaymentState};
use crate::util::labelled_enum;

statements! {
    pub(super) fn payments_by_id(ids: &[PaymentId]) -> PaymentRow;
    pub(super) fn reports_of_payments(ids: &[PaymentId]) -> ReportRow;
    pub(super) fn reports_of_events(events: &[EventId]) -> ReportRow;
    pub(super) fn expectations_named(names: &[Name]) -> ExpectationRow;
    pub(super) fn save_payments(rows: &[PaymentRow]) -> ();
    pub(super) fn save_payment_names(rows: &[NameRow]) -> ();
    pub(super) fn remove_payment_names(rows: &[NameRow]) -> ();
    pub(super) fn save_reports(rows: &[ReportRow]) -> ();
    pub(super) fn save_expectations(rows: &[ExpectationRow]) -> ();
}

/// The lock under which one transaction at a time changes payments.
pub(super) const LOCK: &[u8] = b"payments";

word_column!(Attention by its label);

labelled_enum! {
    /// Why a payment [needs attention](crate::inbox::StoredPayment::needs_attention). It has the
    /// first that applies.
    pub enum PaymentConcern {
        /// A report is not known to be the provider's and yours.
        Unconfirmed = "unconfirmed",
        /// Its reports contradict each other or cannot be understood. [`PaymentState::attention`]
        /// says how.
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
    pub const ALL: &[Self] = &[
        Self::Unconfirmed,
        Self::Conflict,
        Self::Overdue,
        Self::Short,
    ];

    pub(super) fn of(state: &PaymentState, doubt: Option<Attention>) -> Self {
        match state.attention() {
            reasons if reasons.contains(&Attention::Unconfirmed) => Self::Unconfirmed,
            reasons if !reasons.is_empty() || doubt.is_some() => Self::Conflict,
            _ if state.expectation() == Expectation::Overdue => Self::Overdue,
            _ => Self::Short,
        }
    }
}

/// Declares structs that are both read from a table and saved to it.
macro_rules! tables {
    ($(struct $name:ident { $($field:ident: $type:ty,)+ })+) => {$(
        parameters! { #[derive(Clone, PartialEq)] pub(super) struct $name { $($field: $type,)+ } }

        impl crate::inbox::store::FromRow for $name {
            fn from_row(row: &crate::inbox::store::Row) -> Result<Self, Error> {
                Ok(Self { $($field: row.get(stringify!($field))?,)+ })
            }
        }
    )+};
}

tables! {
    struct PaymentRow {
        id: PaymentId,
        provider: Text,
        environment: Environment,
        account: Text,
        reference_name: Option<Name>,
        expected_name: Option<Name>,
        state: String,
        positions: String,
        accepted_state: Option<i64>,
        is_shown: bool,
        is_open: bool,
        is_overdue: bool,
        needs_attention: bool,
        doubt: Option<Attention>,
        first_seen_at: Timestamp,
        changed_at: Timestamp,
        paid_at: Option<Timestamp>,
        concern: Option<PaymentConcern>,
    }

    struct NameRow {
        name: Name,
        payment_id: PaymentId,
    }

    struct ReportRow {
        event_id: EventId,
        item: u32,
        original_id: Option<EventId>,
        payment_id: PaymentId,
        evidence: String,
    }

    struct ExpectationRow {
        name: Name,
        expected: String,
        stated_at: Timestamp,
        check_at: Option<Timestamp>,
    }
}

rows! {
    pub(super) struct NewExpectationRow {
        id: i64,
        expected: String,
        stated_at: Timestamp,
    }
}

pub(super) fn from_json<T: DeserializeOwned>(json: &str, what: &str) -> Result<T, Error> {
    serde_json::from_str(json).map_err(|_| Error::corrupt(what))
}

/// For this module's own types, whose serialising cannot fail.
pub(super) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}
