use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use http::{HeaderMap, HeaderName, Method};
use serde_json::value::RawValue;

use super::{VerifyError, damage, json};
use crate::ConfigError;
use crate::error::header_name;

/// The most values in one list, which is enough for a provider that signs with every key of the
/// last day.
const MAX_VALUES: usize = 16;

/// Where a signature, a timestamp or another value is found in a request.
///
/// ```
/// use tower_webhook::signature::Locator;
///
/// // X-Signature: sha256=<value>
/// Locator::header("x-signature").prefix("sha256=");
/// // Signature: t=1700000000,v1=<value>,v1=<value>
/// Locator::header("signature").split(b',').prefix("v1=");
/// ```
#[derive(Debug, Clone)]
pub struct Locator {
    pub(super) place: Location,
    pub(super) separator: Option<u8>,
    /// Which items of a list are taken.
    items: Range<usize>,
    pub(super) prefix: String,
    presence: Presence,
    keeps_space: bool,
    error: Option<ConfigError>,
}

#[derive(Debug, Clone)]
pub(super) enum Location {
    /// The first of these headers that is present.
    Header(Vec<HeaderName>),
    EachHeader(Vec<HeaderName>),
    Field(String),
    FormField(String),
    Query(String),
    Claim(String),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Presence {
    Required,
    Optional,
    AnyCase,
    /// Only the prefix's last byte is looked for.
    AnyName,
}

impl Locator {
    /// A header's value. Unless the locator is [`split`](Self::split), a request that repeats the
    /// header with another value is refused.
    pub fn header(name: &str) -> Self {
        Self::at(Location::Header(Vec::new()), None).or_header(name)
    }

    /// The field of a JSON body at a pointer such as `/meta/signature`.
    pub fn field(pointer: &str) -> Self {
        Self::at(
            Location::Field(pointer.to_owned()),
            json::validate_pointer(pointer).err(),
        )
    }

    /// A field of a body that is a form, decoded.
    pub fn form_field(name: &str) -> Self {
        Self::at(Location::FormField(name.to_owned()), None)
    }

    /// A parameter of the request's query, decoded.
    pub fn query(name: &str) -> Self {
        Self::at(Location::Query(name.to_owned()), None)
    }

    /// The token after `Bearer` in the `Authorization` header. The word `Bearer` is not
    /// case-sensitive.
    pub fn bearer() -> Self {
        Self::authorization("Bearer ")
    }

    /// A claim such as `/iat`, for the timestamp of a [`Scheme::jwt`](super::Scheme::jwt).
    pub fn claim(pointer: &str) -> Self {
        Self::at(
            Location::Claim(pointer.to_owned()),
            json::validate_pointer(pointer).err(),
        )
    }

    pub(super) fn authorization(prefix: &str) -> Self {
        Self {
            presence: Presence::AnyCase,
            ..Self::header("authorization").prefix(prefix)
        }
    }

    fn at(place: Location, error: Option<ConfigError>) -> Self {
        Self {
            place,
            separator: None,
            items: 0..usize::MAX,
            prefix: String::new(),
            presence: Presence::Required,
            keeps_space: false,
            error,
        }
    }

    /// Adds another name for the header, which is used when the earlier names are absent.
    #[must_use]
    pub fn or_header(mut self, name: &str) -> Self {
        match (header_name(name), &mut self.place) {
            (Ok(name), Location::Header(names) | Location::EachHeader(names)) => names.push(name),
            (Ok(name), _) => {
                let message = format!("a locator for a field cannot also read the header {name}");
                self.error = Some(ConfigError::new(crate::ConfigErrorKind::Scheme, message));
            }
            (Err(error), _) => self.error = Some(error),
        }
        self
    }

    /// Reads this header as well, for a sender that has a header for each key. One of the
    /// signatures must match.
    #[must_use]
    pub fn also_header(self, name: &str) -> Self {
        let mut locator = self.or_header(name);
        if let Location::Header(names) = locator.place {
            locator.place = Location::EachHeader(names);
        }
        locator
    }

    /// Splits every line of the header into a list at this separator. Of several signatures, one
    /// must match.
    #[must_use]
    pub fn split(self, separator: u8) -> Self {
        Self {
            separator: Some(separator),
            ..self
        }
    }

    /// Takes only the values that start with `prefix`, and drops the prefix.
    #[must_use]
    pub fn prefix(self, prefix: &str) -> Self {
        Self {
            prefix: prefix.to_owned(),
            presence: Presence::Required,
            ..self
        }
    }

    /// Drops `prefix` from the values that start with it.
    #[must_use]
    pub fn optional_prefix(self, prefix: &str) -> Self {
        Self {
            presence: Presence::Optional,
            ..self.prefix(prefix)
        }
    }

    /// Drops everything up to and including the last byte of `prefix`, so `t=` matches any `name=`.
    /// Test signatures are written with `prefix` itself.
    #[must_use]
    pub fn any_name(self, prefix: &str) -> Self {
        Self {
            presence: Presence::AnyName,
            ..self.prefix(prefix)
        }
    }

    /// Takes only this item of a [list](Self::split), counting from 0.
    #[must_use]
    pub fn position(self, index: usize) -> Self {
        Self {
            items: index..index.saturating_add(1),
            ..self
        }
    }

    /// Leaves out the first `count` items of a [list](Self::split).
    #[must_use]
    pub fn skip(self, count: usize) -> Self {
        Self {
            items: count..usize::MAX,
            ..self
        }
    }

    /// Adapts the locator for a part of a signed message. White space is kept around a field's
    /// value, where it is content, but not around a header's.
    pub(super) fn for_content(self) -> Self {
        let keeps_space = self.header_names().next().is_none();
        Self {
            keeps_space,
            ..self
        }
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        if self.separator.is_none() && self.items != (0..usize::MAX) {
            let message = "`Locator::position` and `skip` need `Locator::split`";
            return Err(ConfigError::new(crate::ConfigErrorKind::Scheme, message));
        }
        self.error.clone().map_or(Ok(()), Err)
    }

    pub(super) fn header_names(&self) -> impl Iterator<Item = &HeaderName> {
        match &self.place {
            Location::Header(names) | Location::EachHeader(names) => names.iter(),
            _ => [].iter(),
        }
    }

    /// The JSON pointer, if the value is a field of a JSON body.
    pub(super) fn pointer(&self) -> Option<&str> {
        if let Location::Field(pointer) = &self.place {
            Some(pointer)
        } else {
            None
        }
    }

    pub(super) fn is_in_json(&self) -> bool {
        self.pointer().is_some()
    }

    pub(super) fn is_in_form(&self) -> bool {
        matches!(self.place, Location::FormField(_))
    }

    pub(super) fn is_in_body(&self) -> bool {
        self.is_in_json() || self.is_in_form()
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(super) fn is_in_query(&self) -> bool {
        matches!(self.place, Location::Query(_))
    }

    /// Visits each value of a list, or else the single value. Fails if there is none.
    #[inline]
    pub(super) fn for_each(
        &self,
        request: Incoming<'_>,
        json: Option<&RawValue>,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<(), VerifyError> {
        if self.separator.is_none() && !matches!(self.place, Location::EachHeader(_)) {
            return self.find_one(request, json).map(|value| visit(&value));
        }
        let mut count = 0;
        self.scan(request, json, |value| {
            count += 1;
            if count <= MAX_VALUES {
                visit(&value);
            }
        })?;
        match count {
            0 => Err(VerifyError::missing(self)),
            1..=MAX_VALUES => Ok(()),
            _ => Err(VerifyError::malformed(format!(
                "{self} has more than {MAX_VALUES} values"
            ))),
        }
    }

    /// Returns the value. Fails if it is absent, or is repeated with different values.
    #[inline]
    pub(super) fn find_one<'a>(
        &self,
        request: Incoming<'a>,
        json: Option<&'a RawValue>,
    ) -> Result<Cow<'a, [u8]>, VerifyError> {
        self.find(request, json)?
            .ok_or_else(|| VerifyError::missing(self))
    }

    /// Returns the value if it is present. Fails if it is repeated with different values.
    #[inline]
    pub(super) fn find<'a>(
        &self,
        request: Incoming<'a>,
        json: Option<&'a RawValue>,
    ) -> Result<Option<Cow<'a, [u8]>>, VerifyError> {
        let (mut found, mut differs) = (None, false);
        self.scan(request, json, |value| match &found {
            None => found = Some(value),
            Some(first) => differs |= *first != value,
        })?;
        if differs {
            return Err(VerifyError::malformed(format!(
                "{self} is repeated with different values"
            )));
        }
        Ok(found)
    }

    #[inline]
    fn scan<'a>(
        &self,
        request: Incoming<'a>,
        json: Option<&'a RawValue>,
        mut visit: impl FnMut(Cow<'a, [u8]>),
    ) -> Result<(), VerifyError> {
        let Location::Header(names) = &self.place else {
            return self.scan_elsewhere(request, json, &mut visit);
        };
        for name in names {
            let mut lines = request.headers.get_all(name).into_iter().peekable();
            if lines.peek().is_some() {
                return lines.try_for_each(|line| {
                    self.scan_line(line.as_bytes(), |value| visit(value.into()))
                });
            }
        }
        Ok(())
    }

    /// The rarer places are handled here, so that `scan` stays small enough to inline.
    #[inline(never)]
    fn scan_elsewhere<'a>(
        &self,
        request: Incoming<'a>,
        json: Option<&'a RawValue>,
        visit: &mut dyn FnMut(Cow<'a, [u8]>),
    ) -> Result<(), VerifyError> {
        let mut scan = |line: &[u8]| self.scan_line(line, |value| visit(value.to_vec().into()));
        let (encoded, wanted) = match &self.place {
            Location::Header(names) | Location::EachHeader(names) => {
                return names
                    .iter()
                    .flat_map(|name| request.headers.get_all(name))
                    .try_for_each(|line| scan(line.as_bytes()));
            }
            Location::Field(pointer) | Location::Claim(pointer) => {
                let text = json
                    .map(|json| json::scalar(json, pointer))
                    .transpose()?
                    .flatten();
                return text.map_or(Ok(()), |text| scan(&text));
            }
            Location::FormField(name) => (request.body, name),
            Location::Query(name) => (request.query.unwrap_or_default().as_bytes(), name),
        };
        damage::form_fields(encoded)
            .filter(|(name, _)| name == wanted)
            .try_for_each(|(_, value)| scan(value.as_bytes()))
    }

    #[inline]
    fn scan_line<'a>(
        &self,
        line: &'a [u8],
        mut visit: impl FnMut(&'a [u8]),
    ) -> Result<(), VerifyError> {
        match self.separator {
            Some(separator) => {
                let mut start = 0;
                for (index, end) in memchr::memchr_iter(separator, line)
                    .chain([line.len()])
                    .enumerate()
                {
                    if self.items.contains(&index) {
                        self.without_prefix(line[start..end].trim_ascii())
                            .into_iter()
                            .for_each(&mut visit);
                    }
                    start = end + 1;
                }
            }
            None => {
                let value = self.without_prefix(if self.keeps_space {
                    line
                } else {
                    line.trim_ascii()
                });
                visit(value.ok_or_else(|| {
                    VerifyError::malformed(format!("{self} is not in the expected form"))
                })?);
            }
        }
        Ok(())
    }

    #[inline]
    fn without_prefix<'a>(&self, item: &'a [u8]) -> Option<&'a [u8]> {
        let prefix = self.prefix.as_bytes();
        let Some(&last) = prefix.last() else {
            return Some(item);
        };
        match self.presence {
            Presence::Required => item.strip_prefix(prefix),
            Presence::Optional => item.strip_prefix(prefix).or(Some(item)),
            Presence::AnyCase => {
                let (start, rest) = item.split_at_checked(prefix.len())?;
                start
                    .eq_ignore_ascii_case(prefix)
                    .then(|| rest.trim_ascii_start())
            }
            Presence::AnyName => item.get(memchr::memchr(last, item)? + 1..),
        }
    }
}

/// Names the place, for messages.
impl fmt::Display for Locator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Location::Header(names) | Location::EachHeader(names) => {
                write!(
                    f,
                    "the header {}",
                    names.first().map_or("", HeaderName::as_str)
                )?;
            }
            Location::Field(pointer) => write!(f, "the field {pointer}")?,
            Location::FormField(name) => write!(f, "the form field {name}")?,
            Location::Query(name) => write!(f, "the query parameter {name}")?,
            Location::Claim(pointer) => write!(f, "the claim {pointer}")?,
        }
        match self.presence {
            Presence::Required | Presence::AnyCase if !self.prefix.is_empty() => {
                write!(f, " (`{}…`)", self.prefix)
            }
            _ => Ok(()),
        }
    }
}

/// The parts of a request that a signature can depend on.
#[derive(Clone, Copy)]
pub(crate) struct Incoming<'a> {
    pub(crate) method: &'a Method,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) query: Option<&'a str>,
    pub(crate) body: &'a [u8],
}

/// All the lines of a header that the sender has named, joined as HTTP joins them.
pub(super) fn header_value(headers: &HeaderMap, name: &str) -> Option<Vec<u8>> {
    let lines: Vec<_> = headers
        .get_all(HeaderName::try_from(name).ok()?)
        .iter()
        .map(|line| line.as_bytes().trim_ascii())
        .collect();
    (!lines.is_empty()).then(|| lines.join(&b", "[..]))
}
