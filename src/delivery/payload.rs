use std::borrow::Cow;
use std::fmt;
use std::sync::OnceLock;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde_json::Value;
use smallvec::SmallVec;

use super::index::Index;
use super::parse::{self, Format, PayloadError};

/// An event's exact bytes, with the few headers that belong to it.
///
/// Those are `Content-Type`, `Content-Encoding` and the ones that the provider
/// [keeps](crate::Provider::keep_headers). A signature or a credential is never among them.
#[derive(Clone)]
pub struct Payload {
    body: Bytes,
    headers: SmallVec<[(HeaderName, HeaderValue); 2]>,
    index: OnceLock<Box<Index>>,
    json: OnceLock<Box<Value>>,
}

impl Payload {
    /// A payload with no headers.
    pub fn new(body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), headers: SmallVec::new(), index: OnceLock::new(), json: OnceLock::new() }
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

    /// The exact bytes.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// A kept header's value, if it is text, without the white space around it, which a signature does not cover.
    pub fn header(&self, name: &str) -> Option<&str> {
        let (_, value) = self.headers().find(|(kept, _)| kept.as_str().eq_ignore_ascii_case(name))?;
        value.to_str().ok().map(str::trim_ascii)
    }

    /// All kept headers.
    pub fn headers(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        self.headers.iter().map(|(name, value)| (name, value))
    }

    /// Reads the body as a `T`.
    ///
    /// A body that starts as a JSON object or array is JSON, whatever its content type, and may have a byte-order
    /// mark before it and white space or NULs after it. Otherwise a form content type makes it a form, and a form whose
    /// only field is `payload` holds JSON in that field.
    ///
    /// # Errors
    ///
    /// If the body is not valid, or does not fit `T`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, PayloadError> {
        parse::parse(&self.body, self.format())
    }

    /// The body as a JSON tree, parsed on first use. A form is an object of strings, and anything else is `Null`.
    pub fn json(&self) -> &Value {
        self.json.get_or_init(|| self.parse().unwrap_or_default())
    }

    /// The string, integer or boolean at a JSON pointer such as `/data/id`, as text. An empty string is `None`.
    ///
    /// So is any other number, since it may have been rounded and two ids would then look alike.
    pub fn text(&self, pointer: &str) -> Option<Cow<'_, str>> {
        let index = self.index.get_or_init(|| self.parse().unwrap_or_default());
        index.text(pointer).filter(|text| !text.is_empty()).map(Cow::Borrowed)
    }

    /// The time at a JSON pointer: RFC 3339, or Unix time in seconds or milliseconds.
    pub fn time(&self, pointer: &str) -> Option<Timestamp> {
        crate::signature::TimeFormat::read_any(&self.text(pointer)?)
    }

    fn format(&self) -> Format {
        Format::of(&self.body, || self.header("content-type"))
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Payload").field("len", &self.body.len()).finish_non_exhaustive()
    }
}
