//! The arguments that a statement takes: single values, lists of them, and lists of rows.

use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;

use crate::util::CENTURY;

/// A column's value. Nulls are typed, because PostgreSQL fixes a statement's types when it prepares
/// it.
#[derive(Clone)]
pub(crate) enum Value {
    Bool(Option<bool>),
    Integer(Option<i64>),
    Text(Option<String>),
    Hash(Option<[u8; 32]>),
    Blob(Option<Bytes>),
}

/// A field's name, and a null of its type.
pub(crate) type Field = (&'static str, Value);

pub(crate) trait ToValue {
    const NULL: Value;

    fn to_value(&self) -> Value;
}

/// Implements [`ToValue`] for each type, as `Type => Variant(|value| conversion)`.
macro_rules! to_value {
    ($($type:ty => $variant:ident($convert:expr)),+ $(,)?) => {$(
        impl crate::inbox::store::ToValue for $type {
            const NULL: crate::inbox::store::Value = crate::inbox::store::Value::$variant(None);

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
    const NULL: Value = T::NULL;

    fn to_value(&self) -> Value {
        self.as_ref().map_or(T::NULL, T::to_value)
    }
}

impl<T: ToValue + ?Sized> ToValue for &T {
    const NULL: Value = T::NULL;

    fn to_value(&self) -> Value {
        T::to_value(self)
    }
}

/// A single value, or several named ones such as a scope's. A statement takes one item, or a list
/// of them.
pub(crate) trait Item {
    /// Adds the item's fields. A single value's is called `name`.
    fn describe(name: &'static str, fields: &mut Vec<Field>);

    fn push_values(&self, values: &mut Vec<Value>);
}

impl<T: ToValue> Item for T {
    fn describe(name: &'static str, fields: &mut Vec<Field>) {
        fields.push((name, T::NULL));
    }

    fn push_values(&self, values: &mut Vec<Value>) {
        values.push(self.to_value());
    }
}

/// Declares structs that are an [`Item`] of all their fields' values, in order.
macro_rules! parameters {
    ($($(#[$doc:meta])* $vis:vis struct $name:ident $(<$life:lifetime>)? { $($(#[$note:meta])* $field:ident: $type:ty,)+ })+) => {$(
        $(#[$doc])*
        $vis struct $name $(<$life>)? { $($(#[$note])* $vis $field: $type,)+ }

        impl $(<$life>)? crate::inbox::store::Item for $name $(<$life>)? {
            fn describe(_: &'static str, fields: &mut Vec<crate::inbox::store::Field>) {
                $(<$type as crate::inbox::store::Item>::describe(stringify!($field), fields);)+
            }

            fn push_values(&self, values: &mut Vec<crate::inbox::store::Value>) {
                $(crate::inbox::store::Item::push_values(&self.$field, values);)+
            }
        }
    )+};
}
pub(crate) use parameters;

pub(crate) enum Argument {
    One(Value),
    /// The items' values, one item after the other.
    List {
        fields: Vec<Field>,
        values: Vec<Value>,
    },
}

pub(crate) trait Bind {
    fn bind(self, arguments: &mut Vec<Argument>);
}

impl<T: Item> Bind for T {
    fn bind(self, arguments: &mut Vec<Argument>) {
        let mut values = Vec::new();
        self.push_values(&mut values);
        arguments.extend(values.into_iter().map(Argument::One));
    }
}

impl<T: Item> Bind for &[T] {
    fn bind(self, arguments: &mut Vec<Argument>) {
        let mut fields = Vec::new();
        T::describe("", &mut fields);
        let mut values = Vec::with_capacity(self.len() * fields.len());
        self.iter().for_each(|item| item.push_values(&mut values));
        arguments.push(Argument::List { fields, values });
    }
}
