//! Reads and writes an object whose type is named by one of its own fields.
//!
//! serde's tagged enums buffer the whole object, which rounds numbers and loses the path of an
//! error.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use serde::de::value::{MapAccessDeserializer, MapDeserializer};
use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

/// An event that this version does not know.
#[derive(Debug, Clone, PartialEq)]
pub struct UnknownEvent {
    name: String,
    fields: Map<String, Value>,
}

impl UnknownEvent {
    /// The event's name, as it was sent. Empty if it had none.
    pub fn as_str(&self) -> &str {
        &self.name
    }

    /// The body's other fields.
    pub fn fields(&self) -> &Map<String, Value> {
        &self.fields
    }

    pub(in crate::providers) fn read<'de, D: Deserializer<'de>>(
        name: String,
        rest: D,
    ) -> Result<Self, D::Error> {
        Ok(Self {
            name,
            fields: Map::deserialize(rest)?,
        })
    }
}

pub(in crate::providers) trait Tagged: Sized {
    /// The fields that can hold the name.
    const TAGS: &[&str];

    /// Reads the event called `name` from `rest`, which is the object without its tag.
    fn read<'de, D: Deserializer<'de>>(name: String, rest: D) -> Result<Self, D::Error>;

    /// Reads an object that has no tag, given the names of its fields. By default that is an error.
    fn read_untagged<'de, D: Deserializer<'de>>(_: D, _: &[&str]) -> Result<Self, D::Error> {
        Err(D::Error::missing_field(Self::TAGS.first().unwrap_or(&"")))
    }

    /// Writes the first tag with `name`, and then the fields of `rest`.
    fn write<S: Serializer>(
        name: &str,
        rest: impl Serialize,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Object<'a, T> {
            #[serde(flatten)]
            tag: BTreeMap<&'a str, &'a str>,
            #[serde(flatten)]
            rest: T,
        }
        Object {
            tag: Self::TAGS.iter().take(1).map(|tag| (*tag, name)).collect(),
            rest,
        }
        .serialize(serializer)
    }
}

/// Implements `Deserialize` for a [`Tagged`] type.
macro_rules! deserialize_tagged {
    ($name:ty) => {
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                crate::providers::shared::tagged::deserialize(deserializer)
            }
        }
    };
}
pub(in crate::providers) use deserialize_tagged;

/// Declares the `Event` enum of a provider whose bodies hold a tag and a payload. `$read` takes the
/// payload from the fields beside the tag, and `$write` turns the payload back into those fields.
macro_rules! events {
    (
        $(#[$meta:meta])*
        pub enum Event(tag = $($tag:literal)|+, read = $read:path, write = $write:path) {
            $($variant:ident($data:ty) = $name:literal,)+
        }
    ) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq)]
        #[non_exhaustive]
        #[allow(clippy::large_enum_variant, reason = "one is made per request, and boxes would hinder matching")]
        pub enum Event {
            $(#[doc = concat!("`", $name, "`")] $variant($data),)+
            /// Any other event.
            Other(crate::providers::UnknownEvent),
        }

        impl Event {
            /// The event's name, as the provider spells it.
            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant(_) => $name,)+
                    Self::Other(event) => event.as_str(),
                }
            }
        }

        impl crate::providers::shared::tagged::Tagged for Event {
            const TAGS: &[&str] = &[$($tag),+];

            fn read<'de, D: serde::Deserializer<'de>>(name: String, rest: D) -> Result<Self, D::Error> {
                match name.as_str() {
                    $($name => $read(rest).map(Self::$variant),)+
                    _ => crate::providers::UnknownEvent::read(name, rest).map(Self::Other),
                }
            }
        }

        crate::providers::shared::tagged::deserialize_tagged!(Event);

        impl serde::Serialize for Event {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                use crate::providers::shared::tagged::Tagged;
                match self {
                    $(Self::$variant(data) => Self::write($name, $write(data), serializer),)+
                    Self::Other(event) => Self::write(event.as_str(), event.fields(), serializer),
                }
            }
        }
    };
}
pub(in crate::providers) use events;

pub(in crate::providers) fn deserialize<'de, T: Tagged, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    deserializer.deserialize_map(TaggedVisitor(PhantomData))
}

/// Reads the `data` field of an envelope.
pub(in crate::providers) fn data<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    rest: D,
) -> Result<T, D::Error> {
    #[derive(Deserialize)]
    struct Envelope<T> {
        data: T,
    }
    Envelope::deserialize(rest).map(|envelope| envelope.data)
}

/// Wraps `data` in the envelope that [`data`] reads.
pub(in crate::providers) fn as_data(data: impl Serialize) -> impl Serialize {
    BTreeMap::from([("data", data)])
}

/// Reads a record from fields that are still JSON text, so that its amounts stay exact.
pub(in crate::providers) fn from_fields<'a, T: Deserialize<'a>, E: Error>(
    fields: impl Iterator<Item = (&'a str, &'a RawValue)>,
) -> Result<T, E> {
    serde_path_to_error::deserialize(MapDeserializer::<_, serde_json::Error>::new(fields))
        .map_err(|error| E::custom(format!("at `{}`: {}", error.path(), error.inner())))
}

/// A name that is borrowed from the input where that is possible.
#[derive(Deserialize)]
#[serde(transparent)]
struct MemberName<'a>(#[serde(borrow)] Cow<'a, str>);

struct TaggedVisitor<T>(PhantomData<T>);

impl<'de, T: Tagged> Visitor<'de> for TaggedVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an event object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<T, A::Error> {
        let mut entries: Vec<(String, Box<RawValue>)> = Vec::new();
        while let Some(MemberName(key)) = map.next_key()? {
            // Providers send the name first, and then one pass is enough.
            if entries.is_empty() && T::TAGS.first() == Some(&&*key) {
                return T::read(map.next_value()?, MapAccessDeserializer::new(map));
            }
            entries.push((key.into_owned(), map.next_value()?));
        }
        let at = |path: &dyn fmt::Display, error: serde_json::Error| {
            A::Error::custom(format!("at `{path}`: {error}"))
        };
        let tag = T::TAGS
            .iter()
            .find_map(|tag| entries.iter().position(|(key, _)| key == tag));
        let name = tag.map(|index| entries.remove(index));
        let name = name
            .map(|(tag, name)| serde_json::from_str(name.get()).map_err(|error| at(&tag, error)))
            .transpose()?;

        let rest =
            MapDeserializer::new(entries.iter().map(|(key, value)| (key.as_str(), &**value)));
        let mut track = serde_path_to_error::Track::new();
        let rest = serde_path_to_error::Deserializer::new(rest, &mut track);
        let event = match name {
            Some(name) => T::read(name, rest),
            None => T::read_untagged(
                rest,
                &entries
                    .iter()
                    .map(|(key, _)| key.as_str())
                    .collect::<Vec<_>>(),
            ),
        };
        event.map_err(|error| at(&track.path(), error))
    }
}
