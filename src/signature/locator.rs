use std::borrow::Cow;
use std::fmt;

use http::{HeaderMap, HeaderName};
use serde_json::value::RawValue;
use smallvec::SmallVec;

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

pub(super) type Values<'a> = SmallVec<[Cow<'a, [u8]>; 2]>;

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

    /// The distinct values, of which there is at least one.
    #[inline]
    pub(super) fn find<'a>(
        &self,
        headers: &'a HeaderMap,
        json: Option<&'a RawValue>,
    ) -> Result<Values<'a>, VerifyError> {
        let mut values = Values::new();
        match &self.place {
            Place::Header(names) => {
                for name in names {
                    for line in headers.get_all(name) {
                        self.add_items(line.as_bytes(), &mut values, Cow::Borrowed)?;
                    }
                    if !values.is_empty() {
                        break;
                    }
                }
            }
            Place::Field(pointer) => {
                if let Some(text) = json.map(|json| json::scalar(json, pointer)).transpose()?.flatten() {
                    self.add_items(&text, &mut values, |item| item.to_vec().into())?;
                }
            }
        }
        if values.is_empty() { Err(VerifyError::missing(self)) } else { Ok(values) }
    }

    /// The value, where there can be only one.
    pub(super) fn find_one<'a>(
        &self,
        headers: &'a HeaderMap,
        json: Option<&'a RawValue>,
    ) -> Result<Cow<'a, [u8]>, VerifyError> {
        let mut values = self.find(headers, json)?;
        values.pop().filter(|_| values.is_empty()).ok_or_else(|| self.repeated())
    }

    fn add_items<'t, 'v>(
        &self,
        text: &'t [u8],
        values: &mut Values<'v>,
        keep: impl Fn(&'t [u8]) -> Cow<'v, [u8]>,
    ) -> Result<(), VerifyError> {
        let mut add = |item: &'t [u8]| {
            let item = item.trim_ascii();
            let value =
                item.strip_prefix(self.prefix.as_bytes()).or((self.presence == Presence::Optional).then_some(item));
            match (value, self.separator) {
                (Some(value), _) if values.iter().any(|known| **known == *value) => Ok(()),
                (None, Some(_)) => Ok(()),
                (None, None) => Err(VerifyError::malformed(format!("{self} is not in the expected form"))),
                (Some(_), None) if !values.is_empty() => Err(self.repeated()),
                (Some(_), _) if values.len() == MAX_VALUES => {
                    Err(VerifyError::malformed(format!("{self} has more than {MAX_VALUES} values")))
                }
                (Some(value), _) => {
                    values.push(keep(value));
                    Ok(())
                }
            }
        };
        match self.separator {
            // `contains` looks at a word at a time, and most lists have one item.
            Some(separator) if text.contains(&separator) => text.split(|&byte| byte == separator).try_for_each(add),
            _ => add(text),
        }
    }

    fn repeated(&self) -> VerifyError {
        VerifyError::malformed(format!("{self} is repeated with different values"))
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
