//! Reads what has no type: the fields of an `Other` event, a record's `extra`, and the objects
//! inside a body.

use std::collections::BTreeMap;

use rust_decimal::Decimal;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use crate::delivery::Payload;
use crate::payments::Money;

pub(in crate::providers) trait Lookup {
    /// The string or integer at a path such as `customer/id`. An empty string is `None`, and so is
    /// a float.
    fn text(&self, path: &str) -> Option<String>;

    /// The integer at `path`, whether it was sent as a number or as a string.
    fn integer(&self, path: &str) -> Option<i64> {
        self.text(path)?.parse().ok()
    }

    /// Pairs an amount in major units with this object's `currency` field, if it has one.
    fn in_its_currency(&self, amount: Decimal) -> Option<Money> {
        Money::from_major(amount, &self.text("currency")?)
    }
}

impl Lookup for Map<String, Value> {
    fn text(&self, path: &str) -> Option<String> {
        let mut steps = path.split('/');
        let first = self.get(steps.next()?)?;
        match steps.try_fold(first, Value::get)? {
            Value::String(text) if !text.is_empty() => Some(text.clone()),
            Value::Number(number) if !number.is_f64() => Some(number.to_string()),
            _ => None,
        }
    }
}

/// The body's members, sorted and each as it was written, less one that changes on a retry. It
/// serves as an event key.
pub(in crate::providers) fn members_without(payload: &Payload, name: &str) -> Option<String> {
    let mut members: BTreeMap<String, Box<RawValue>> = payload.parse().ok()?;
    members.remove(name);
    serde_json::to_string(&members).ok()
}

/// The value at a pointer, as a payload with its numbers as they were written.
pub(in crate::providers) fn member(payload: &Payload, pointer: &str) -> Option<Payload> {
    payload.raw(pointer).map(own_payload)
}

/// The items of the array at a pointer. There are none if it is missing.
pub(in crate::providers) fn items(payload: &Payload, pointer: &str) -> Vec<Payload> {
    let items = payload
        .raw(pointer)
        .and_then(|array| serde_json::from_str::<Vec<_>>(array.get()).ok());
    items.into_iter().flatten().map(own_payload).collect()
}

fn own_payload(value: Box<RawValue>) -> Payload {
    Payload::new(String::from(Box::<str>::from(value)))
}
