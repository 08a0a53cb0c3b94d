//! Reads signed fields out of a form or a query, so that verifier and handler cannot read them
//! differently.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use http::header::CONTENT_TYPE;

use super::locator::Location;
use super::method::Method;
use super::{Incoming, Locator, VerifyError, damage, json};
use crate::util::Callback;
use crate::{ConfigError, ConfigErrorKind};

pub(crate) const FORM_TYPE: &str = "application/x-www-form-urlencoded";
const MAX_FIELDS: usize = 1000;

type Field<'a> = (Cow<'a, str>, Cow<'a, str>);
type ValueMap = dyn Fn(&str) -> String + Send + Sync;

/// A signed list of all the fields of a form or a query, except the signature. See
/// [`Part::fields`](super::Part::fields).
///
/// Each field is written by a template, in which `{name}` and `{value}` stand for its decoded name
/// and value. Fields are taken in the order received. A request that repeats a name, or has over
/// 1,000 fields, is refused.
///
/// The [coverage](super::Scheme::coverage) is part of the body, because the signature does not fix
/// where one field ends: a value may hold the template's separators, and so be split into other
/// fields under the same signature.
///
/// ```
/// use tower_webhook::signature::{Algorithm, Encoding, Fields, Locator, Part, Scheme};
///
/// // The hex SHA-256 of "amount=5&order=77&{secret}"
/// let scheme = Scheme::new(Algorithm::Sha256, Encoding::Hex, Locator::form_field("hash"))
///     .message([Part::fields(Fields::form("{name}={value}&").sorted()), Part::secret()]);
/// # tower_webhook::Provider::new("acme", scheme, "a secret").unwrap();
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Fields {
    origin: Origin,
    template: String,
    is_sorted: bool,
    name_prefix: String,
    map: Option<Callback<ValueMap>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Origin {
    Form,
    Query,
}

impl Fields {
    /// The fields of the body, which must have a form's content type.
    pub fn form(template: &str) -> Self {
        let template = template.to_owned();
        Self {
            origin: Origin::Form,
            template,
            is_sorted: false,
            name_prefix: String::new(),
            map: None,
        }
    }

    /// The query's parameters, for a request with no body. The delivery's payload is then the
    /// signed parameters, encoded as a form.
    pub fn query(template: &str) -> Self {
        Self {
            origin: Origin::Query,
            ..Self::form(template)
        }
    }

    /// Sorts the fields by name.
    pub fn sorted(self) -> Self {
        Self {
            is_sorted: true,
            ..self
        }
    }

    /// Takes only the fields whose names start with `prefix`.
    pub fn starting_with(self, prefix: &str) -> Self {
        Self {
            name_prefix: prefix.to_owned(),
            ..self
        }
    }

    /// Passes each value through `map`, for a sender that encodes or cleans the values before
    /// signing.
    pub fn map_values(self, map: impl Fn(&str) -> String + Send + Sync + 'static) -> Self {
        Self {
            map: Some(Callback::new(Arc::new(map))),
            ..self
        }
    }

    pub(super) fn are_in_query(&self) -> bool {
        self.origin == Origin::Query
    }

    /// Whether the field that `locator` finds is among these fields.
    pub(super) fn hold(&self, locator: &Locator) -> bool {
        self.name_of(locator)
            .is_some_and(|name| name.starts_with(&self.name_prefix))
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        if self.template.matches("{value}").count() == 1 {
            return Ok(());
        }
        Err(ConfigError::new(
            ConfigErrorKind::Scheme,
            "the template for fields must hold `{value}` once",
        ))
    }

    pub(super) fn message(
        &self,
        methods: &[Method],
        request: Incoming<'_>,
    ) -> Result<Vec<u8>, VerifyError> {
        let (before, after) = self.template.split_once("{value}").unwrap_or_default();
        let mut message = String::new();
        let separators: Vec<_> = self
            .template
            .replace("{name}", "")
            .replace("{value}", "")
            .chars()
            .collect();
        for (name, value) in self.read(methods, request)? {
            // Two fields could otherwise be passed off as one with a long name.
            if name.contains(&separators[..]) {
                return Err(VerifyError::malformed("a field's name holds a separator"));
            }
            let value = self
                .map
                .as_ref()
                .map_or_else(|| Cow::Borrowed(&*value), |map| map.get()(&value).into());
            message.extend([
                &*before.replace("{name}", &name),
                &value,
                &after.replace("{name}", &name),
            ]);
        }
        Ok(message.into_bytes())
    }

    /// The signed fields, as the body of a form.
    pub(super) fn as_form(
        &self,
        methods: &[Method],
        request: Incoming<'_>,
    ) -> Result<String, VerifyError> {
        Ok(form_urlencoded::Serializer::new(String::new())
            .extend_pairs(self.read(methods, request)?)
            .finish())
    }

    fn read<'a>(
        &self,
        methods: &[Method],
        request: Incoming<'a>,
    ) -> Result<Vec<Field<'a>>, VerifyError> {
        let mut fields = match self.origin {
            Origin::Form => distinct_fields(request.body)?,
            Origin::Query if request.body.is_empty() => {
                distinct_fields(request.query.unwrap_or_default().as_bytes())?
            }
            Origin::Query => {
                return Err(VerifyError::malformed(
                    "the event comes in the query, but there is a body",
                ));
            }
        };
        let is_signature = |name: &str| {
            methods
                .iter()
                .any(|method| self.name_of(&method.locator) == Some(name))
        };
        fields.retain(|(name, _)| name.starts_with(&self.name_prefix) && !is_signature(name));
        if self.is_sorted {
            fields.sort();
        }
        Ok(fields)
    }

    fn name_of<'a>(&self, locator: &'a Locator) -> Option<&'a str> {
        match (&locator.place, self.origin) {
            (Location::FormField(name), Origin::Form) | (Location::Query(name), Origin::Query) => {
                Some(name)
            }
            _ => None,
        }
    }
}

pub(crate) fn is_form_type(content_type: &str) -> bool {
    content_type
        .split(';')
        .next()
        .unwrap_or_default()
        .trim()
        .eq_ignore_ascii_case(FORM_TYPE)
}

/// Checks that the body is a form, with a form's content type and no repeated field. The content
/// type is not signed: under another one a handler would find no fields, and a replay would count
/// as a new event.
pub(super) fn check(request: Incoming<'_>) -> Result<(), VerifyError> {
    let content_type = request
        .headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok());
    if json::looks_like_json(request.body) || !content_type.is_some_and(is_form_type) {
        return Err(VerifyError::malformed(format!(
            "the body is not a form with the content type {FORM_TYPE}"
        )));
    }
    distinct_fields(request.body).map(drop)
}

fn distinct_fields(encoded: &[u8]) -> Result<Vec<Field<'_>>, VerifyError> {
    let fields: Vec<_> = damage::form_fields(encoded).take(MAX_FIELDS + 1).collect();
    if fields.len() > MAX_FIELDS {
        return Err(VerifyError::malformed(format!(
            "there are more than {MAX_FIELDS} fields"
        )));
    }
    let mut names = HashSet::new();
    if !fields.iter().all(|(name, _)| names.insert(name)) {
        return Err(VerifyError::malformed("a field is repeated"));
    }
    Ok(fields)
}
