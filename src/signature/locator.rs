use std::borrow::Cow;
use std::fmt;

use http::{HeaderMap, HeaderName};
use serde_json::value::RawValue;

use super::{VerifyError, json};
use crate::ConfigError;
use crate::error::header_name;

/// Room for a provider that signs with every key of the last day.
const MAX_VALUES: usize = 16;

/// Where a signature or a timestamp is found in a request.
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
    pub(super) place: Place,
    pub(super) separator: Option<u8>,
    pub(super) prefix: String,
    presence: Presence,
    error: Option<ConfigError>,
}

#[derive(Debug, Clone)]
pub(super) enum Place {
    /// The first of these that is present.
    Header(Vec<HeaderName>),
    Field(String),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Presence {
    Required,
    Optional,
}

impl Locator {
    /// A header's value. Unless it is [`split`](Self::split), repeating the header with another value is refused.
    pub fn header(name: &str) -> Self {
        Self::at(Place::Header(Vec::new()), None).or_header(name)
    }

    /// The field of a JSON body at a pointer such as `/meta/signature`.
    pub fn field(pointer: &str) -> Self {
        Self::at(Place::Field(pointer.to_owned()), json::validate_pointer(pointer).err())
    }

    fn at(place: Place, error: Option<ConfigError>) -> Self {
        Self { place, separator: None, prefix: String::new(), presence: Presence::Required, error }
    }

    /// Another name for the header, used when the earlier ones are absent.
    #[must_use]
    pub fn or_header(mut self, name: &str) -> Self {
        match (header_name(name), &mut self.place) {
            (Ok(name), Place::Header(names)) => names.push(name),
            (Ok(name), Place::Field(_)) => {
                let message = format!("a locator for a JSON field cannot also read the header {name}");
                self.error = Some(ConfigError::new(crate::ConfigErrorKind::Scheme, message));
            }
            (Err(error), _) => self.error = Some(error),
        }
        self
    }

    /// Takes every line of the header for a list with this separator. Of several signatures, one must match.
    #[must_use]
    pub fn split(self, separator: u8) -> Self {
        Self { separator: Some(separator), ..self }
    }

    /// Takes only the values that start with `prefix`, and drops it.
    #[must_use]
    pub fn prefix(self, prefix: &str) -> Self {
        Self { prefix: prefix.to_owned(), presence: Presence::Required, ..self }
    }

    /// Drops `prefix` from the values that start with it.
    #[must_use]
    pub fn optional_prefix(self, prefix: &str) -> Self {
        Self { presence: Presence::Optional, ..self.prefix(prefix) }
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        self.error.clone().map_or(Ok(()), Err)
    }

    pub(super) fn header_names(&self) -> impl Iterator<Item = &HeaderName> {
        match &self.place {
            Place::Header(names) => names.iter(),
            Place::Field(_) => [].iter(),
        }
    }

    pub(super) fn is_in_body(&self) -> bool {
        matches!(self.place, Place::Field(_))
    }

    /// Visits each value of a list, or else the one value. There is at least one.
    #[inline]
    pub(super) fn for_each(
        &self,
        headers: &HeaderMap,
        json: Option<&RawValue>,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<(), VerifyError> {
        if self.separator.is_none() {
            return self.find_one(headers, json).map(|value| visit(&value));
        }
        let mut count = 0;
        self.scan(headers, json, |value| {
            count += 1;
            if count <= MAX_VALUES {
                visit(&value);
            }
        })?;
        match count {
            0 => Err(VerifyError::missing(self)),
            1..=MAX_VALUES => Ok(()),
            _ => Err(VerifyError::malformed(format!("{self} has more than {MAX_VALUES} values"))),
        }
    }

    /// The value, where there can be only one.
    #[inline]
    pub(super) fn find_one<'a>(
        &self,
        headers: &'a HeaderMap,
        json: Option<&'a RawValue>,
    ) -> Result<Cow<'a, [u8]>, VerifyError> {
        let (mut found, mut differs) = (None, false);
        self.scan(headers, json, |value| match &found {
            None => found = Some(value),
            Some(first) => differs |= *first != value,
        })?;
        if differs {
            return Err(VerifyError::malformed(format!("{self} is repeated with different values")));
        }
        found.ok_or_else(|| VerifyError::missing(self))
    }

    #[inline]
    fn scan<'a>(
        &self,
        headers: &'a HeaderMap,
        json: Option<&'a RawValue>,
        mut visit: impl FnMut(Cow<'a, [u8]>),
    ) -> Result<(), VerifyError> {
        match &self.place {
            Place::Header(names) => {
                for name in names {
                    let mut lines = headers.get_all(name).into_iter().peekable();
                    if lines.peek().is_some() {
                        return lines.try_for_each(|line| self.scan_line(line.as_bytes(), |value| visit(value.into())));
                    }
                }
                Ok(())
            }
            Place::Field(pointer) => {
                let text = json.map(|json| json::scalar(json, pointer)).transpose()?.flatten();
                text.map_or(Ok(()), |text| self.scan_line(&text, |value| visit(value.to_vec().into())))
            }
        }
    }

    #[inline]
    fn scan_line<'a>(&self, line: &'a [u8], mut visit: impl FnMut(&'a [u8])) -> Result<(), VerifyError> {
        let value_of = |item: &'a [u8]| match item.trim_ascii() {
            item if self.prefix.is_empty() => Some(item),
            item => item.strip_prefix(self.prefix.as_bytes()).or((self.presence == Presence::Optional).then_some(item)),
        };
        match self.separator {
            Some(separator) => {
                let mut start = 0;
                for end in memchr::memchr_iter(separator, line).chain([line.len()]) {
                    value_of(&line[start..end]).into_iter().for_each(&mut visit);
                    start = end + 1;
                }
            }
            None => visit(
                value_of(line).ok_or_else(|| VerifyError::malformed(format!("{self} is not in the expected form")))?,
            ),
        }
        Ok(())
    }
}

/// Names the place, for messages.
impl fmt::Display for Locator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Header(names) => write!(f, "the header {}", names.first().map_or("", HeaderName::as_str))?,
            Place::Field(pointer) => write!(f, "the field {pointer}")?,
        }
        match self.presence {
            Presence::Required if !self.prefix.is_empty() => write!(f, " (`{}…`)", self.prefix),
            _ => Ok(()),
        }
    }
}
