//! How the file names one value of a request, and whether a signature vouches for that value.
//!
//! A value is named as `/data/id`, `header:x-id`, `form:id` or `query:id`.

use std::fmt;

use http::HeaderName;
use serde::Deserialize;
use tower_webhook::signature::Locator;

#[derive(Deserialize, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[serde(try_from = "String")]
pub(super) enum Selector {
    Field(Pointer),
    Header(Header),
    Form(String),
    Query(String),
}

impl TryFrom<String> for Selector {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.split_once(':') {
            _ if text.starts_with('/') => text.try_into().map(Self::Field),
            Some(("header", name)) => name.trim().to_owned().try_into().map(Self::Header),
            Some(("form", name)) if !name.is_empty() => Ok(Self::Form(name.to_owned())),
            Some(("query", name)) if !name.is_empty() => Ok(Self::Query(name.to_owned())),
            _ => Err(
                "expected a JSON pointer such as /data/id, or header:NAME, form:NAME or query:NAME",
            ),
        }
    }
}

impl Selector {
    pub(super) fn locator(&self) -> Locator {
        match self {
            Self::Field(pointer) => Locator::field(pointer.as_ref()),
            Self::Header(name) => Locator::header(name.as_ref()),
            Self::Form(name) => Locator::form_field(name),
            Self::Query(name) => Locator::query(name),
        }
    }

    /// Where a payload has this value, if it is in the body. A payload reads a form as an object.
    pub(super) fn pointer(&self) -> Option<Pointer> {
        match self {
            Self::Field(pointer) => Some(pointer.clone()),
            Self::Form(name) => Some(Pointer::of_member(name)),
            Self::Header(_) | Self::Query(_) => None,
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Field(pointer) => f.write_str(pointer.as_ref()),
            Self::Header(name) => write!(f, "header:{}", name.as_ref()),
            Self::Form(name) => write!(f, "form:{name}"),
            Self::Query(name) => write!(f, "query:{name}"),
        }
    }
}

/// A JSON pointer.
#[derive(Deserialize, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[serde(try_from = "String")]
pub(super) struct Pointer(String);

impl Pointer {
    pub(super) fn of_member(name: &str) -> Self {
        Self(format!("/{}", name.replace('~', "~0").replace('/', "~1")))
    }

    /// Whether it points to `other`, or to something inside that.
    pub(super) fn is_within(&self, other: &Self) -> bool {
        self.0
            .strip_prefix(&other.0)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

impl TryFrom<String> for Pointer {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.starts_with('/') {
            Ok(Self(text))
        } else {
            Err("expected a JSON pointer, such as /data/id")
        }
    }
}

impl AsRef<str> for Pointer {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

/// A header's name, in lower case.
#[derive(Deserialize, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[serde(try_from = "String")]
pub(super) struct Header(String);

impl TryFrom<String> for Header {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let name = text
            .parse::<HeaderName>()
            .map_err(|_| "expected a header's name, such as x-signature")?;
        Ok(Self(name.as_str().to_owned()))
    }
}

impl AsRef<str> for Header {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

#[derive(Default)]
pub(super) struct Signed {
    pub(super) content: Vec<Content>,
    /// The body's field that has the signature, which can be spelt in several ways and is not
    /// itself signed.
    pub(super) signature_field: Option<Pointer>,
    /// The body's field that has a JWT. An event's pointers then start at the token's payload.
    pub(super) token_field: Option<Pointer>,
    /// Whether a token must have a claim that can name its recipient, which the issuer's own name
    /// cannot.
    pub(super) names_recipient: bool,
    /// Whether the key may sign for the sender's other customers too, with nothing to tell their
    /// events from yours.
    pub(super) may_be_anothers: bool,
}

pub(super) enum Content {
    /// Every field that an event's pointers can reach.
    Payload,
    /// The JSON value at this pointer, with all that is inside it.
    Json(Pointer),
    /// The form's fields whose names start with this.
    FormFields(String),
    Value(Selector),
    /// Fields of a batch's items. Anyone can reorder the items, so no pointer names one for sure.
    BatchItems,
}

impl Signed {
    /// Whether a replay could change the value at `selector`, although the signature holds some
    /// content fixed.
    pub(super) fn leaves_out(&self, selector: &Selector) -> bool {
        let pointer = selector.pointer();
        let covers = |content: &Content| match (content, &pointer) {
            (Content::Payload, Some(_)) => true,
            (Content::Json(value), Some(pointer)) => pointer.is_within(value),
            (Content::FormFields(start), Some(pointer)) => pointer
                .as_ref()
                .starts_with(Pointer::of_member(start).as_ref()),
            (Content::Value(value), Some(pointer)) => value.pointer().as_ref() == Some(pointer),
            (Content::Value(value), None) => value == selector,
            _ => false,
        };
        let is_signature =
            self.token_field.is_none() && pointer.is_some() && pointer == self.signature_field;
        !self.content.is_empty() && (is_signature || !self.content.iter().any(covers))
    }
}
