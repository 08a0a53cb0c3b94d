//! Reads signed fields out of a JSON body, so that verifier and handler cannot read it differently.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::{VerifyError, damage};
use crate::{ConfigError, ConfigErrorKind};

/// Drops what senders put around JSON: a byte-order mark before it, and white space or NULs after
/// it.
pub(crate) fn trim(body: &[u8]) -> &[u8] {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let end = body
        .iter()
        .rposition(|byte| !byte.is_ascii_whitespace() && *byte != 0);
    &body[..end.map_or(0, |last| last + 1)]
}

pub(crate) fn looks_like_json(body: &[u8]) -> bool {
    matches!(trim(body).trim_ascii_start().first(), Some(b'{' | b'['))
}

pub(super) fn validate_pointer(pointer: &str) -> Result<(), ConfigError> {
    if pointer.starts_with('/') {
        return Ok(());
    }
    Err(ConfigError::new(
        ConfigErrorKind::Scheme,
        format!("the JSON pointer {pointer:?} must start with a slash"),
    ))
}

/// The name that one step of a JSON pointer stands for.
pub(crate) fn member_name(step: &str) -> Cow<'_, str> {
    if step.contains('~') {
        step.replace("~1", "/").replace("~0", "~").into()
    } else {
        step.into()
    }
}

/// Parses the body as JSON, and refuses it if any object repeats a key.
pub(super) fn document(body: &[u8]) -> Result<&RawValue, VerifyError> {
    let invalid = || VerifyError::malformed("the body is not valid JSON");
    let document: &RawValue = serde_json::from_slice(trim(body)).map_err(|_| invalid())?;
    // The whole body must parse, or a replay could get another event key by making an unsigned
    // field unreadable.
    let parsed = match serde_json::from_str(document.get()) {
        // Nothing deep is cut off, since it could hide a repeated key.
        Err(error) if !error.is_data() => serde_json::from_str(&damage::readable_json(
            document.get().as_bytes(),
            usize::MAX,
        )),
        parsed => parsed,
    };
    match parsed {
        Ok(Unambiguous) => Ok(document),
        Err(error) if error.is_data() => Err(VerifyError::malformed("the body repeats a JSON key")),
        Err(_) => Err(invalid()),
    }
}

/// The value at `pointer`, as it was written. Every step must be an object or null, because serde
/// would also fill a struct from an array, and the handler would then see a field that the verifier
/// took for absent.
pub(super) fn find<'a>(
    mut value: &'a RawValue,
    pointer: &str,
) -> Result<Option<&'a RawValue>, VerifyError> {
    for step in pointer.split('/').skip(1) {
        let found = value.deserialize_any(Member(&member_name(step)));
        let not_object = |_| {
            VerifyError::malformed(format!(
                "the way to the field {pointer} is not through objects"
            ))
        };
        let Some(next) = found.map_err(not_object)? else {
            return Ok(None);
        };
        value = next;
    }
    Ok(Some(value))
}

/// A string's content, or a number or boolean as written. Null is absent.
pub(super) fn scalar<'a>(
    value: &'a RawValue,
    pointer: &str,
) -> Result<Option<Cow<'a, [u8]>>, VerifyError> {
    let not_scalar = || {
        VerifyError::malformed(format!(
            "the field {pointer} is not a string, number or boolean"
        ))
    };
    let Some(text) = find(value, pointer)?.map(|value| value.get().as_bytes()) else {
        return Ok(None);
    };
    match text.first() {
        Some(b'n') => Ok(None),
        Some(b'{' | b'[') => Err(not_scalar()),
        Some(b'"') => {
            // Senders sign U+FFFD in its place, so a replay could swap one half for another and be
            // a new event.
            let damaged = |_| {
                VerifyError::malformed(format!("the field {pointer} holds half a surrogate pair"))
            };
            let content: String = serde_json::from_slice(text).map_err(damaged)?;
            Ok(Some(content.into_bytes().into()))
        }
        _ => Ok(Some(text.into())),
    }
}

pub(super) fn items<'a>(
    value: &'a RawValue,
    pointer: &str,
    most: usize,
) -> Result<Vec<&'a RawValue>, VerifyError> {
    find(value, pointer)?
        .and_then(|list| serde_json::from_str::<Vec<_>>(list.get()).ok())
        .filter(|items| (1..=most).contains(&items.len()))
        .ok_or_else(|| {
            VerifyError::malformed(format!(
                "the field {pointer} is not a list of 1 to {most} items"
            ))
        })
}

/// Picks one member out of an object, and keeps nothing of the others.
struct Member<'a>(&'a str);

impl<'de> Visitor<'de> for Member<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(key) = entries.next_key::<String>()? {
            if key == self.0 {
                found = Some(entries.next_value()?);
            } else {
                entries.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }
}

/// Any JSON value whose objects have no key twice. serde_json bounds the depth.
struct Unambiguous;

impl<'de> Deserialize<'de> for Unambiguous {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($value:ty)?))+) => { $(fn $method<E>(self $(, _: $value)?) -> Result<Self, E> { Ok(self) })+ };
}

impl<'de> Visitor<'de> for Unambiguous {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit() visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut keys = HashSet::new();
        while let Some((key, Self)) = entries.next_entry::<String, Self>()? {
            // `serde_json::Value` replaces an object that has this key by the JSON in its string,
            // which is ambiguous.
            if key == damage::RAW_VALUE_NAME || !keys.insert(key) {
                return Err(de::Error::custom("ambiguous key"));
            }
        }
        Ok(self)
    }
}
