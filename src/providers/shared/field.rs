//! How the presets read and write a field: `null` and `""` are absent, numbers may be strings, and
//! money is exact.

use std::fmt;
use std::marker::PhantomData;

use jiff::Timestamp;
use rust_decimal::Decimal;
use serde::de::value::MapAccessDeserializer;
use serde::de::{
    Deserialize, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Unexpected, Visitor,
};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use crate::signature::TimeFormat;

/// Declares an event's data. Fields after the `;` are optional, and `extra` collects all that are
/// not named.
macro_rules! record {
    ($(
        $(#[$meta:meta])*
        pub struct $name:ident {
            $($(#[$required_meta:meta])* $required:ident: $required_type:ty,)* ;
            $($(#[$optional_meta:meta])* $optional:ident: $optional_type:ty,)*
        }
    )+) => {$(
        #[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
        $(#[$meta])*
        #[non_exhaustive]
        #[allow(missing_docs, reason = "fields have the provider's names, and are documented where those mislead")]
        pub struct $name {
            $(
                $(#[$required_meta])*
                #[serde(deserialize_with = "crate::providers::shared::field::required")]
                #[serde(serialize_with = "crate::providers::shared::field::write")]
                pub $required: $required_type,
            )*
            $(
                $(#[$optional_meta])*
                #[serde(default, deserialize_with = "crate::providers::shared::field::optional")]
                #[serde(serialize_with = "crate::providers::shared::field::write_optional")]
                #[serde(skip_serializing_if = "Option::is_none")]
                pub $optional: Option<$optional_type>,
            )*
            /// Every other field.
            #[serde(flatten)]
            pub extra: serde_json::Map<String, serde_json::Value>,
        }

        impl crate::providers::shared::field::Field for $name {
            const EXPECTED: &str = "an object";

            fn written(&self) -> impl serde::Serialize {
                self
            }

            fn from_map<'de, A: serde::de::MapAccess<'de>>(map: A) -> Result<Option<Self>, A::Error> {
                serde::Deserialize::deserialize(serde::de::value::MapAccessDeserializer::new(map)).map(Some)
            }
        }
    )+};
}
pub(in crate::providers) use record;

/// Reads an amount in a JSON body without passing it through a float, whether it is a number or a
/// string.
///
/// It does not work inside serde's untagged or internally tagged enums or a flattened struct, which
/// hide the text.
///
/// ```
/// use tower_webhook::{Decimal, delivery::Payload, providers};
///
/// #[derive(serde::Deserialize)]
/// struct Paid {
///     #[serde(deserialize_with = "providers::exact_decimal")]
///     amount: Decimal,
///     #[serde(default, deserialize_with = "providers::optional_exact_decimal")]
///     fee: Option<Decimal>,
/// }
///
/// let paid: Paid = Payload::new(r#"{"amount": 90071992547409931.10, "fee": ""}"#).parse()?;
/// assert_eq!((paid.amount.to_string().as_str(), paid.fee), ("90071992547409931.10", None));
/// # Ok::<(), tower_webhook::delivery::PayloadError>(())
/// ```
///
/// # Errors
///
/// If the value is not a decimal number of at most 28 digits.
pub fn exact_decimal<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Decimal, D::Error> {
    required(deserializer)
}

/// Reads an optional amount as [`exact_decimal`] does. `null` and `""` become `None`.
///
/// # Errors
///
/// If the value is anything else that is not a decimal number of at most 28 digits.
pub fn optional_exact_decimal<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Decimal>, D::Error> {
    optional(deserializer)
}

pub(in crate::providers) trait Field: Sized {
    const EXPECTED: &str;
    /// Whether an unreadable optional value is an error. Treating an amount as absent could misbook
    /// money. Any other field becomes `None`, which is better than refusing the event.
    const IS_NUMBER: bool = false;

    /// The value that is serialised for this field.
    fn written(&self) -> impl Serialize;

    /// The value of a required field that was sent as `null` or `""`. `None` makes that an error.
    fn blank() -> Option<Self> {
        None
    }

    /// Parses a string that is not empty, or the text of an integer or a boolean.
    fn from_text(_: &str) -> Option<Self> {
        None
    }

    fn from_map<'de, A: MapAccess<'de>>(map: A) -> Result<Option<Self>, A::Error> {
        IgnoredAny.visit_map(map).map(|_| None)
    }

    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Read<Self>, D::Error> {
        deserializer.deserialize_any(FieldVisitor(PhantomData))
    }
}

pub(in crate::providers) enum Read<T> {
    Value(T),
    Absent,
    Unreadable,
}

impl<T> Read<T> {
    fn or_unreadable(value: Option<T>) -> Self {
        value.map_or(Self::Unreadable, Self::Value)
    }
}

pub(in crate::providers) fn required<'de, T: Field, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    match T::read(deserializer)? {
        Read::Value(value) => Ok(value),
        Read::Absent => T::blank().ok_or_else(unexpected::<T, _>),
        Read::Unreadable => Err(unexpected::<T, _>()),
    }
}

pub(in crate::providers) fn optional<'de, T: Field, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    match T::read(deserializer)? {
        Read::Value(value) => Ok(Some(value)),
        Read::Unreadable if T::IS_NUMBER => Err(unexpected::<T, _>()),
        Read::Absent | Read::Unreadable => Ok(None),
    }
}

pub(in crate::providers) fn write<T: Field, S: Serializer>(
    value: &T,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    value.written().serialize(serializer)
}

pub(in crate::providers) fn write_optional<T: Field, S: Serializer>(
    value: &Option<T>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    value.as_ref().map(T::written).serialize(serializer)
}

fn unexpected<T: Field, E: Error>() -> E {
    E::invalid_value(Unexpected::Other("this"), &T::EXPECTED)
}

struct FieldVisitor<T>(PhantomData<T>);

impl<'de, T: Field> Visitor<'de> for FieldVisitor<T> {
    type Value = Read<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(T::EXPECTED)
    }

    fn visit_unit<E>(self) -> Result<Read<T>, E> {
        Ok(Read::Absent)
    }

    fn visit_str<E>(self, text: &str) -> Result<Read<T>, E> {
        Ok(if text.is_empty() {
            Read::Absent
        } else {
            Read::or_unreadable(T::from_text(text))
        })
    }

    fn visit_bool<E: Error>(self, flag: bool) -> Result<Read<T>, E> {
        self.visit_str(&flag.to_string())
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Read<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Read<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E>(self, _: f64) -> Result<Read<T>, E> {
        Ok(Read::Unreadable)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Read<T>, A::Error> {
        IgnoredAny.visit_seq(items).map(|_| Read::Unreadable)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Read<T>, A::Error> {
        T::from_map(map).map(Read::or_unreadable)
    }
}

impl Field for String {
    const EXPECTED: &str = "text";

    fn written(&self) -> impl Serialize {
        self
    }

    fn blank() -> Option<Self> {
        Some(Self::new())
    }

    fn from_text(text: &str) -> Option<Self> {
        Some(text.to_owned())
    }
}

impl Field for i64 {
    const EXPECTED: &str = "an integer";
    const IS_NUMBER: bool = true;

    fn written(&self) -> impl Serialize {
        self
    }

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl Field for bool {
    const EXPECTED: &str = "true or false";

    fn written(&self) -> impl Serialize {
        self
    }

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl Field for Timestamp {
    const EXPECTED: &str = "a time in RFC 3339 or Unix time";

    fn written(&self) -> impl Serialize {
        self
    }

    fn from_text(text: &str) -> Option<Self> {
        TimeFormat::read_any(text)
    }
}

impl Field for Decimal {
    const EXPECTED: &str = "a decimal number of at most 28 digits";
    const IS_NUMBER: bool = true;

    /// Always a string. Another crate can turn on a feature that makes a `Decimal` serialise itself
    /// as a float.
    fn written(&self) -> impl Serialize {
        self.to_string()
    }

    /// Reads the JSON text itself, since a number would otherwise pass through a float.
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Read<Self>, D::Error> {
        let raw = Box::<RawValue>::deserialize(deserializer)?;
        let quoted = raw
            .get()
            .strip_prefix('"')
            .and_then(|text| text.strip_suffix('"'));
        Ok(match quoted.unwrap_or(raw.get()) {
            "" | "null" => Read::Absent,
            text => Read::or_unreadable(
                Self::from_str_exact(text)
                    .or_else(|_| Self::from_scientific(text))
                    .ok(),
            ),
        })
    }
}

impl Field for Map<String, Value> {
    const EXPECTED: &str = "an object";

    fn written(&self) -> impl Serialize {
        self
    }

    fn from_map<'de, A: MapAccess<'de>>(map: A) -> Result<Option<Self>, A::Error> {
        Self::deserialize(MapAccessDeserializer::new(map)).map(Some)
    }
}

impl Field for Value {
    const EXPECTED: &str = "JSON";

    fn written(&self) -> impl Serialize {
        self
    }

    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Read<Self>, D::Error> {
        Ok(Option::<Self>::deserialize(deserializer)?
            .filter(|value| value != "")
            .map_or(Read::Absent, Read::Value))
    }
}
