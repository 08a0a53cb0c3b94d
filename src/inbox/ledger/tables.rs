//! The rows of payments, reports and expectations.

use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::PaymentId;
use super::concern::PaymentConcern;
use super::name::Name;
use crate::delivery::Environment;
use crate::inbox::store::columns::word_column;
use crate::inbox::store::text::Text;
use crate::inbox::store::{parameters, rows, statements};
use crate::inbox::{Error, EventId};
use crate::payments::Attention;

word_column!(Attention by its label);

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
