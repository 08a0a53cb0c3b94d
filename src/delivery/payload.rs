use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::OnceLock;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use memchr::memmem;
use rust_decimal::Decimal;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;
use smallvec::SmallVec;

use super::index::Index;
use super::parse::{self, Format, PayloadError};
use crate::signature::json::{looks_like_json, member_name};

/// An event's exact bytes, with the few headers that belong to it.
///
/// The headers are `Content-Type`, `Content-Encoding` and those that the provider
/// [keeps](crate::Provider::keep_headers), with the sender's `traceparent` if it is well formed. A
/// signature or a credential is never among them.
#[derive(Clone)]
pub struct Payload {
    body: Bytes,
    headers: SmallVec<[(HeaderName, HeaderValue); 2]>,
    index: OnceLock<Box<Parsed<Index>>>,
    json: OnceLock<Box<Parsed<Value>>>,
}

/// The parsed body. `value` is the default if the body cannot be parsed.
#[derive(Clone, Default)]
struct Parsed<T> {
    value: T,
    /// Why a compressed body could not be inflated.
    compression_fault: Option<PayloadError>,
}

impl Payload {
    /// Creates a payload with no headers.
    pub fn new(body: impl Into<Bytes>) -> Self {
        Self {
            body: body.into(),
            headers: SmallVec::new(),
            index: OnceLock::new(),
            json: OnceLock::new(),
        }
    }

    /// Adds a header.
    #[must_use]
    pub fn with_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.keep(name, value);
        (self.index, self.json) = Default::default();
        self
    }

    #[inline]
    pub(crate) fn keep(&mut self, name: HeaderName, value: HeaderValue) {
        self.headers.push((name, value));
    }

    /// The exact bytes, still compressed if they were sent so.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// Returns a kept header's value, if it is text. Surrounding white space is trimmed, since no
    /// signature covers it.
    pub fn header(&self, name: &str) -> Option<&str> {
        let (_, value) = self
            .headers()
            .find(|(kept, _)| kept.as_str().eq_ignore_ascii_case(name))?;
        value.to_str().ok().map(str::trim_ascii)
    }

    /// All kept headers.
    pub fn headers(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        self.headers.iter().map(|(name, value)| (name, value))
    }

    /// Reads the body as a `T`.
    ///
    /// A body that starts as a JSON object or array is JSON, whatever its content type, and may
    /// have a byte-order mark before it and white space or NULs after it. Otherwise a form content
    /// type makes it a form, and a form whose only field is `payload` holds JSON in that field. A
    /// body in gzip is inflated first, to at most 8 MiB.
    ///
    /// One odd value does not fail the whole body. A number that no float can hold is read as a
    /// string, and anything nested over 120 levels deep as `null`. What is not text, such as half a
    /// surrogate pair or a byte that is not UTF-8, is read as U+FFFD followed by its code, as in
    /// `caf�(xE9)`, so that two damaged ids stay apart.
    ///
    /// # Errors
    ///
    /// Fails if the body is neither a form nor valid JSON after those repairs, if it cannot be
    /// inflated, or if it does not fit `T`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, PayloadError> {
        self.parse_inflated(&self.inflated()?)
    }

    /// Returns the body as a JSON tree, parsed on first use. A form becomes an object of strings,
    /// and a body that cannot be parsed becomes `Null`.
    pub fn json(&self) -> &Value {
        &self.json.get_or_init(|| self.parse_or_default()).value
    }

    /// Returns the string, integer or boolean at a JSON pointer such as `/data/id`, as text.
    ///
    /// An empty string gives `None`. So does a number that is not a 64-bit integer, since it may
    /// have been rounded and two ids could then look alike.
    pub fn text(&self, pointer: &str) -> Option<Cow<'_, str>> {
        let index = &self.index.get_or_init(|| self.parse_or_default()).value;
        index
            .text(pointer)
            .filter(|text| !text.is_empty())
            .map(Cow::Borrowed)
    }

    /// Whether the [`text`](Self::text) at a JSON pointer is `expected`.
    ///
    /// The body is parsed only if its bytes could have such a member, so this is the quick way to
    /// look for a rare value.
    pub fn has_text(&self, pointer: &str, expected: &str) -> bool {
        let name = pointer.rsplit('/').next().unwrap_or_default();
        may_have_member(&self.body, name, expected)
            && self.text(pointer).is_some_and(|text| text == expected)
    }

    /// The number at a JSON pointer, whether it was sent as a number or as a string. It never
    /// passes through a float.
    ///
    /// ```
    /// use tower_webhook::delivery::Payload;
    ///
    /// let payload = Payload::new(r#"{"totals":[{"gross":9007199254740993.10}]}"#);
    /// assert_eq!(payload.decimal("/totals/0/gross").unwrap().to_string(), "9007199254740993.10");
    /// ```
    pub fn decimal(&self, pointer: &str) -> Option<Decimal> {
        if let Some(text) = self.text(pointer) {
            return Decimal::from_str_exact(&text).ok();
        }
        let value = self.raw(pointer)?;
        Decimal::from_str_exact(value.get())
            .or_else(|_| Decimal::from_scientific(value.get()))
            .ok()
    }

    /// The time at a JSON pointer: RFC 3339, or Unix time in seconds or milliseconds.
    pub fn time(&self, pointer: &str) -> Option<Timestamp> {
        crate::signature::TimeFormat::read_any(&self.text(pointer)?)
    }

    /// The JSON at a pointer, as it was written. Each level is parsed by itself, so an odd value in
    /// one member leaves the others readable.
    pub(crate) fn raw(&self, pointer: &str) -> Option<Box<RawValue>> {
        let child = |parent: Box<RawValue>, step: &str| {
            if parent.get().starts_with('[') {
                let items: Vec<&RawValue> = serde_json::from_str(parent.get()).ok()?;
                return Some(items.get(step.parse::<usize>().ok()?).copied()?.to_owned());
            }
            let mut members: BTreeMap<String, Box<RawValue>> =
                parse::parse(parent.get().as_bytes(), Format::Json).ok()?;
            members.remove(&*member_name(step))
        };
        let mut steps = pointer.split('/');
        steps.next().filter(|root| root.is_empty())?;
        steps.try_fold(self.parse().ok()?, child)
    }

    /// The body, inflated if it is gzip.
    pub(crate) fn inflated(&self) -> Result<Cow<'_, [u8]>, PayloadError> {
        parse::inflate(&self.body)
    }

    /// Why the look-ups so far found nothing, if that is because the body could not be inflated.
    pub(super) fn compression_fault(&self) -> Option<&PayloadError> {
        let of_index = self
            .index
            .get()
            .and_then(|index| index.compression_fault.as_ref());
        of_index.or_else(|| self.json.get()?.compression_fault.as_ref())
    }

    /// Whether anything has looked up a field.
    pub(super) fn was_looked_into(&self) -> bool {
        self.index.get().is_some() || self.json.get().is_some()
    }

    /// This payload with no fields, which is how a former rule saw a compressed body.
    pub(super) fn unread(&self) -> Self {
        let index = Box::<Parsed<_>>::default().into();
        let json = Box::<Parsed<_>>::default().into();
        Self {
            body: self.body.clone(),
            headers: self.headers.clone(),
            index,
            json,
        }
    }

    fn parse_or_default<T: DeserializeOwned + Default>(&self) -> Box<Parsed<T>> {
        Box::new(match self.inflated() {
            Ok(body) => Parsed {
                value: self.parse_inflated(&body).unwrap_or_default(),
                compression_fault: None,
            },
            Err(fault) => Parsed {
                value: T::default(),
                compression_fault: Some(fault),
            },
        })
    }

    fn parse_inflated<T: DeserializeOwned>(&self, body: &[u8]) -> Result<T, PayloadError> {
        parse::parse(body, Format::of(body, || self.header("content-type")))
    }
}

/// False only if `body` is JSON in which no object, at any depth, has a member `name` that starts
/// with `value`.
fn may_have_member(body: &[u8], name: &str, value: &str) -> bool {
    const ESCAPE: &str = "\\u00";
    // A word has one spelling in JSON, unless its letters are escaped. A name that starts with a
    // digit can be an index.
    let is_word = |text: &str| {
        text.bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
    };
    if !is_word(name)
        || !is_word(value)
        || !name.starts_with(char::is_alphabetic)
        || !looks_like_json(body)
    {
        return true;
    }
    let has_value = |rest: &[u8]| {
        let Some(rest) = rest
            .strip_prefix(b"\"")
            .and_then(|rest| rest.trim_ascii_start().strip_prefix(b":"))
        else {
            return false;
        };
        let rest = rest.trim_ascii_start();
        rest.strip_prefix(b"\"")
            .unwrap_or(rest)
            .starts_with(value.as_bytes())
    };
    let is_escaped_letter = |rest: &[u8]| {
        let byte = rest
            .get(..2)
            .and_then(|digits| const_hex::decode_to_array::<_, 1>(digits).ok());
        byte.is_some_and(|[byte]| {
            name.as_bytes().contains(&byte) || value.as_bytes().contains(&byte)
        })
    };
    memmem::find_iter(body, name).any(|at| has_value(&body[at + name.len()..]))
        || memmem::find_iter(body, ESCAPE).any(|at| is_escaped_letter(&body[at + ESCAPE.len()..]))
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Payload")
            .field("len", &self.body.len())
            .finish_non_exhaustive()
    }
}

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

impl Payload {
    /// Keeps the request's W3C `traceparent`, if it is well formed. No signature covers it, so it
    /// is only ever a link.
    pub(crate) fn keep_trace(&mut self, headers: &HeaderMap) {
        let is_new = |_: &&HeaderValue| self.headers().all(|(name, _)| name != TRACEPARENT);
        if let Some(value) = headers
            .get(TRACEPARENT)
            .filter(|value| is_traceparent(value.as_bytes()))
            .filter(is_new)
        {
            self.keep(TRACEPARENT, value.clone());
        }
    }

    pub(crate) fn sender_traceparent(&self) -> Option<&str> {
        self.header("traceparent")
            .filter(|text| is_traceparent(text.as_bytes()))
    }
}

/// Only version 0 is known. An id of zeros is invalid.
fn is_traceparent(text: &[u8]) -> bool {
    let is_hex = |part: &[u8], length| {
        part.len() == length && part.iter().all(|digit| b"0123456789abcdef".contains(digit))
    };
    let is_id =
        |part: &[u8], length| is_hex(part, length) && part.iter().any(|&digit| digit != b'0');
    let mut parts = text.split(|&byte| byte == b'-');
    let [Some(b"00"), Some(trace), Some(span), Some(flags), None] =
        std::array::from_fn(|_| parts.next())
    else {
        return false;
    };
    is_id(trace, 32) && is_id(span, 16) && is_hex(flags, 2)
}
