//! The arguments that a statement takes: single values, lists of them, and lists of rows.

use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;

use crate::util::CENTURY;

/// A column's value. Nulls are typed, because PostgreSQL fixes a statement's types when it prepares it.
#[derive(Clone)]
pub(crate) enum Value {
    Bool(Option<bool>),
    Integer(Option<i64>),
    Text(Option<String>),
    Hash(Option<[u8; 32]>),
    Blob(Option<Bytes>),
}

/// A [`Value`]'s variant.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Bool,
    Integer,
    Text,
    Hash,
    Blob,
}

pub(crate) trait ToValue {
    const KIND: Kind;

    fn to_value(&self) -> Value;
}

/// Implements [`ToValue`] for each type, as `Type => Variant(|value| conversion)`.
macro_rules! to_value {
    ($($type:ty => $variant:ident($convert:expr)),+ $(,)?) => {$(
        impl crate::inbox::store::ToValue for $type {
            const KIND: crate::inbox::store::Kind = crate::inbox::store::Kind::$variant;

            fn to_value(&self) -> crate::inbox::store::Value {
                let convert: fn(&Self) -> _ = $convert;
                crate::inbox::store::Value::$variant(Some(convert(self)))
            }
        }
    )+};
}
pub(crate) use to_value;

to_value! {
    bool => Bool(|flag| *flag),
    i64 => Integer(|number| *number),
    u32 => Integer(|number| i64::from(*number)),
    u64 => Integer(|count| i64::try_from(*count).unwrap_or(i64::MAX)),
    usize => Integer(|count| i64::try_from(*count).unwrap_or(i64::MAX)),
    Timestamp => Integer(|time| time.as_microsecond()),
    Duration => Integer(|span| (*span).min(CENTURY).as_micros() as i64),
    str => Text(str::to_owned),
    String => Text(String::clone),
    [u8; 32] => Hash(|hash| *hash),
    Bytes => Blob(Bytes::clone),
}

impl<T: ToValue> ToValue for Option<T> {
    const KIND: Kind = T::KIND;

    fn to_value(&self) -> Value {
        match (self, T::KIND) {
            (Some(value), _) => value.to_value(),
            (None, Kind::Bool) => Value::Bool(None),
            (None, Kind::Integer) => Value::Integer(None),
            (None, Kind::Text) => Value::Text(None),
            (None, Kind::Hash) => Value::Hash(None),
            (None, Kind::Blob) => Value::Blob(None),
        }
    }
}

impl<T: ToValue + ?Sized> ToValue for &T {
    const KIND: Kind = T::KIND;

    fn to_value(&self) -> Value {
        T::to_value(self)
    }
}

/// An item of a list: a single value, or a row of named ones.
pub(crate) trait Item {
    /// Each field's name and type. A single value has one field with no name.
    const FIELDS: &[(&str, Kind)];

    fn push_values(&self, values: &mut Vec<Value>);
}

impl<T: ToValue> Item for T {
    const FIELDS: &[(&str, Kind)] = &[("", T::KIND)];

    fn push_values(&self, values: &mut Vec<Value>) {
        values.push(self.to_value());
    }
}

/// Declares structs that a statement takes a list of.
macro_rules! parameters {
    ($($(#[$doc:meta])* $vis:vis struct $name:ident { $($(#[$note:meta])* $field:ident: $type:ty,)+ })+) => {$(
        $(#[$doc])*
        $vis struct $name { $($(#[$note])* $vis $field: $type,)+ }

        impl crate::inbox::store::Item for $name {
            const FIELDS: &[(&str, crate::inbox::store::Kind)] =
                &[$((stringify!($field), <$type as crate::inbox::store::ToValue>::KIND),)+];

            fn push_values(&self, values: &mut Vec<crate::inbox::store::Value>) {
                values.extend([$(crate::inbox::store::ToValue::to_value(&self.$field),)+]);
            }
        }
    )+};
}
pub(crate) use parameters;

pub(crate) enum Argument {
    One(Value),
    /// The items' values, one item after the other.
    List {
        fields: &'static [(&'static str, Kind)],
        values: Vec<Value>,
    },
}

pub(crate) trait Bind {
    fn bind(self, arguments: &mut Vec<Argument>);
}

impl<T: ToValue> Bind for T {
    fn bind(self, arguments: &mut Vec<Argument>) {
        arguments.push(Argument::One(self.to_value()));
    }
}

impl<T: Item> Bind for &[T] {
    fn bind(self, arguments: &mut Vec<Argument>) {
        let mut values = Vec::with_capacity(self.len() * T::FIELDS.len());
        self.iter().for_each(|item| item.push_values(&mut values));
        arguments.push(Argument::List { fields: T::FIELDS, values });
    }
}
