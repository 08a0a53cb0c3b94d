//! The values that a request's fields can have, each with the schema that describes it.

use std::time::Duration;

use jiff::Timestamp;
use rust_decimal::Decimal;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::inbox::json::{parse_duration, parse_time};
use crate::inbox::{ConcernId, ErrorGroupId, EventId, Origin, PaymentConcern, PaymentId, State};
use crate::payments::Currency;
use crate::util::schema;

const LONGEST_TEXT: usize = 1000;
const MOST_TEXTS: usize = 20;
/// The largest number that JSON carries exactly. To JSON Schema, `7.0` is an integer too.
const LARGEST_ID: i64 = (1 << 53) - 1;
const MOST_IDS: usize = 1000;
const MOST_LISTED: usize = 500;
/// A list with no cursor of its own is read from its start for each page, so that has a limit.
const FURTHEST_OFFSET: usize = 100_000;
const PERIOD: &str = "^[1-9][0-9]{0,5}(ms|s|m|h|d)$";

macro_rules! values {
    ($($name:ident($json:ty => $inner:ty) = $read:expr, $expected:literal, $schema:tt;)+) => {$(
        #[derive(Clone)]
        pub(super) struct $name(pub(super) $inner);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let read: fn($json) -> Option<$inner> = $read;
                let value = <$json>::deserialize(deserializer).ok().and_then(read);
                value.map(Self).ok_or_else(|| D::Error::custom(concat!("expected ", $expected)))
            }
        }

        schema!($name => $schema);
    )+};
}

values! {
    Text(String => String) = |text| (1..=LONGEST_TEXT).contains(&text.chars().count()).then_some(text),
        "a text of 1 to 1,000 characters",
        {"type": "string", "minLength": 1, "maxLength": LONGEST_TEXT};

    Texts(Vec<Text> => Vec<String>) =
        |texts| (1..=MOST_TEXTS).contains(&texts.len()).then(|| texts.into_iter().map(|text| text.0).collect()),
        "a list of 1 to 20 texts",
        {"type": "array", "minItems": 1, "maxItems": MOST_TEXTS,
            "items": {"type": "string", "minLength": 1, "maxLength": LONGEST_TEXT}};

    Moment(String => Timestamp) = |text| parse_time(&text),
        "a time such as 2026-03-02T09:15:00Z, a date (UTC), Unix seconds, or a time ago such as 12h; in a query, + is %2B",
        {"type": "string", "anyOf": [
            {"format": "date-time", "pattern": "^[0-8]"},
            {"format": "date", "pattern": "^[0-8]"},
            {"pattern": "^([0-9]{9,11}|[0-9]{1,6}(ms|s|m|h|d)|today|yesterday)$"}
        ]};

    Period(String => Duration) = |text| parse_duration(&text).filter(|period| !period.is_zero()),
        "a length of time, such as 30m, 12h or 90d",
        {"type": "string", "pattern": PERIOD};

    Number(f64 => i64) = |id| (id.fract() == 0.0 && (0.0..=LARGEST_ID as f64).contains(&id)).then_some(id as i64),
        "an id, which is a whole number",
        {"type": "integer", "format": "int64", "minimum": 0, "maximum": LARGEST_ID};

    EventIds(Vec<Number> => Vec<EventId>) =
        |ids| (1..=MOST_IDS).contains(&ids.len()).then(|| ids.iter().map(|id| id.0.into()).collect()),
        "a list of 1 to 1,000 ids",
        {"type": "array", "minItems": 1, "maxItems": MOST_IDS,
            "items": {"type": "integer", "format": "int64", "minimum": 0, "maximum": LARGEST_ID}};

    Limit(usize => usize) = |limit| (1..=MOST_LISTED).contains(&limit).then_some(limit),
        "a number from 1 to 500",
        {"type": "integer", "minimum": 1, "maximum": MOST_LISTED};

    Offset(usize => usize) = |offset| (offset <= FURTHEST_OFFSET).then_some(offset),
        "the last page's `next`; beyond 100,000 items, narrow the filter",
        {"type": "integer", "minimum": 0, "maximum": FURTHEST_OFFSET};

    Payment(String => PaymentId) = |text| text.parse().ok(),
        "a payment_id, such as pay_17",
        {"type": "string", "pattern": "^pay_[0-9]{1,18}$"};

    Group(String => ErrorGroupId) = |text| text.parse().ok(),
        "an error group's twelve hex digits",
        {"type": "string", "pattern": "^[0-9a-fA-F]{12}$"};

    ConcernName(String => ConcernId) = |text| text.parse().ok(),
        "a concern's id",
        {"type": "string", "pattern": "^[0-9a-fA-F]+$"};

    Amount(String => Decimal) = |text| amount(&text),
        "a string with an amount above zero in major units, such as \"25.00\"",
        {"type": "string", "pattern": "^(0|[1-9][0-9]{0,17})(\\.[0-9]{1,8})?$", "not": {"pattern": "^[0.]*$"}};

    CurrencyCode(String => Currency) = |code| Currency::from_code(&code),
        "a currency of ISO 4217, such as USD",
        {"type": "string", "enum": currency_codes()};
}

fn amount(text: &str) -> Option<Decimal> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let is_digits = |digits: &str, most| {
        (1..=most).contains(&digits.len()) && digits.bytes().all(|b| b.is_ascii_digit())
    };
    let is_plain =
        is_digits(whole, 18) && is_digits(fraction, 8) && (whole == "0" || !whole.starts_with('0'));
    Decimal::from_str_exact(text)
        .ok()
        .filter(|amount| is_plain && !amount.is_zero())
}

fn currency_codes() -> Vec<&'static str> {
    let mut codes: Vec<_> = (0..1000)
        .filter_map(Currency::from_number)
        .map(Currency::code)
        .collect();
    codes.sort_unstable();
    codes
}

/// Defines a function for `deserialize_with` that reads an enum by its label.
macro_rules! labels {
    ($($function:ident: $name:ty,)+) => {$(
        pub(super) fn $function<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<$name>, D::Error> {
            let labels = || schemars::schema_for!($name).get("enum").cloned().unwrap_or_default();
            let value = <$name>::from_label(&String::deserialize(deserializer)?);
            value.map(Some).ok_or_else(|| D::Error::custom(format_args!("expected one of {}", labels())))
        }
    )+};
}

labels! {
    state: State,
    origin: Origin,
    concern: PaymentConcern,
}
