//! How the presets read a field: `null` and `""` are absent, numbers may be strings, and money is exact.

use std::fmt;
use std::marker::PhantomData;

use jiff::Timestamp;
use rust_decimal::Decimal;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Deserialize, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Unexpected, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use crate::signature::TimeFormat;

/// Declares an event's data. Fields after the `;` are optional, and `extra` collects all that are not named.
macro_rules! record {
    ($(
        $(#[$meta:meta])*
        pub struct $name:ident {
            $($(#[$required_meta:meta])* $required:ident: $required_type:ty,)* ;
            $($(#[$optional_meta:meta])* $optional:ident: $optional_type:ty,)*
        }
    )+) => {$(
        #[derive(Debug, Clone, PartialEq, serde::Deserialize)]
        $(#[$meta])*
        #[non_exhaustive]
        #[allow(missing_docs, reason = "fields have the provider's names, and are documented where those mislead")]
        pub struct $name {
            $(
                $(#[$required_meta])*
                #[serde(deserialize_with = "crate::providers::field::required")]
                pub $required: $required_type,
            )*
            $(
                $(#[$optional_meta])*
                #[serde(default, deserialize_with = "crate::providers::field::Field::read")]
                pub $optional: Option<$optional_type>,
            )*
            /// Every other field.
            #[serde(flatten)]
            pub extra: serde_json::Map<String, serde_json::Value>,
        }

        impl crate::providers::field::Field for $name {
            const EXPECTED: &str = "an object";

            fn from_map<'de, A: serde::de::MapAccess<'de>>(map: A) -> Result<Self, A::Error> {
                serde::Deserialize::deserialize(serde::de::value::MapAccessDeserializer::new(map))
            }
        }
    )+};
}
pub(super) use record;

pub(super) trait Field: Sized {
    const EXPECTED: &str;

    /// What a required field is when it was sent as absent, if it can be anything.
    fn blank() -> Option<Self> {
        None
    }

    /// From a string that is not empty, or from an integer or boolean as text.
    fn from_text(_: &str) -> Option<Self> {
        None
    }

    fn from_map<'de, A: MapAccess<'de>>(_: A) -> Result<Self, A::Error> {
        Err(unexpected::<Self, _>())
    }

    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Self>, D::Error> {
        deserializer.deserialize_any(FieldVisitor(PhantomData))
    }
}

pub(super) fn required<'de, T: Field, D: Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
    T::read(deserializer)?.or_else(T::blank).ok_or_else(unexpected::<T, _>)
}

fn unexpected<T: Field, E: Error>() -> E {
    E::invalid_value(Unexpected::Other("this"), &T::EXPECTED)
}

struct FieldVisitor<T>(PhantomData<T>);

impl<'de, T: Field> Visitor<'de> for FieldVisitor<T> {
    type Value = Option<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(T::EXPECTED)
    }

    fn visit_unit<E>(self) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Option<T>, E> {
        if text.is_empty() { Ok(None) } else { T::from_text(text).map(Some).ok_or_else(unexpected::<T, _>) }
    }

    fn visit_bool<E: Error>(self, flag: bool) -> Result<Option<T>, E> {
        self.visit_str(&flag.to_string())
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Option<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Option<T>, E> {
        self.visit_str(&number.to_string())
    }

    /// PHP writes an empty object as `[]`.
    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Option<T>, A::Error> {
        items.next_element::<IgnoredAny>()?.map_or(Ok(None), |_| Err(unexpected::<T, _>()))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Option<T>, A::Error> {
        T::from_map(map).map(Some)
    }
}

impl Field for String {
    const EXPECTED: &str = "text";

    fn blank() -> Option<Self> {
        Some(Self::new())
    }

    fn from_text(text: &str) -> Option<Self> {
        Some(text.to_owned())
    }
}

impl Field for i64 {
    const EXPECTED: &str = "an integer";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl Field for bool {
    const EXPECTED: &str = "true or false";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl Field for Timestamp {
    const EXPECTED: &str = "a time in RFC 3339 or Unix time";

    fn from_text(text: &str) -> Option<Self> {
        TimeFormat::read_any(text)
    }
}

impl Field for Decimal {
    const EXPECTED: &str = "a decimal number of at most 28 digits";

    /// Reads the JSON text itself, since a number would otherwise pass through a float.
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Self>, D::Error> {
        let raw = Box::<RawValue>::deserialize(deserializer)?;
        let parsed = match raw.get().trim_matches('"') {
            "" | "null" => return Ok(None),
            text if text.contains(['e', 'E']) => Self::from_scientific(text),
            text => Self::from_str_exact(text),
        };
        parsed.map(Some).map_err(|_| unexpected::<Self, _>())
    }
}

impl Field for Map<String, Value> {
    const EXPECTED: &str = "an object";

    fn from_map<'de, A: MapAccess<'de>>(map: A) -> Result<Self, A::Error> {
        Self::deserialize(MapAccessDeserializer::new(map))
    }
}

impl Field for Value {
    const EXPECTED: &str = "JSON";

    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Self>, D::Error> {
        Ok(Option::<Self>::deserialize(deserializer)?.filter(|value| value != ""))
    }
}
