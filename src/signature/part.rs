//! The pieces of which a scheme declares its signed message.

use super::{Fields, Locator, json};
use crate::ConfigError;
use crate::util::labelled_enum;

/// One piece of a signed message. See [`Scheme::message`](super::Scheme::message).
#[derive(Debug, Clone)]
pub struct Part(pub(super) PartKind);

#[derive(Debug, Clone)]
pub(super) enum PartKind {
    Body,
    Timestamp,
    Text(String),
    Value(Locator),
    Optional {
        before: String,
        locator: Locator,
        after: String,
    },
    Url(UrlForm),
    Path,
    Method,
    Secret,
    BodySha256,
    BodyCrc32,
    Boolean {
        pointer: String,
        if_true: String,
        if_false: String,
    },
    Fields(Fields),
    ListedHeaders(String),
    Json(String),
    Field {
        pointer: String,
        blank: String,
    },
    Form {
        hash_parameter: String,
    },
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum UrlForm {
    Configured,
    Requested,
    /// As requested, but with the percent-escapes of these bytes decoded.
    Decoded(&'static [u8]),
}

impl Part {
    /// The body, byte for byte.
    pub fn body() -> Self {
        Self(PartKind::Body)
    }

    /// The [timestamp](super::Scheme::timestamp), as the sender wrote it.
    pub fn timestamp() -> Self {
        Self(PartKind::Timestamp)
    }

    /// Fixed text, such as a separator.
    pub fn text(text: &str) -> Self {
        Self(PartKind::Text(text.to_owned()))
    }

    /// A header's value. The header must be present, and must not contain the [text](Self::text)
    /// that follows it, or the message could be split in another way under the same signature.
    pub fn header(name: &str) -> Self {
        Self::value(Locator::header(name))
    }

    /// As [`header`](Self::header), for a value anywhere: in a form, in the query, or in a header's
    /// list.
    pub fn value(locator: Locator) -> Self {
        Self(PartKind::Value(locator.for_content()))
    }

    /// A value between two fixed texts, or nothing at all if the value is absent or null. The value
    /// must not contain `after`.
    pub fn optional(before: &str, locator: Locator, after: &str) -> Self {
        Self(PartKind::Optional {
            before: before.to_owned(),
            locator: locator.for_content(),
            after: after.to_owned(),
        })
    }

    /// The request's method, such as `POST`.
    pub fn method() -> Self {
        Self(PartKind::Method)
    }

    /// The path of the [public URL](super::Scheme::public_url).
    pub fn path() -> Self {
        Self(PartKind::Path)
    }

    /// The secret itself. The message of a plain hash must end with this part.
    pub fn secret() -> Self {
        Self(PartKind::Secret)
    }

    /// The body's SHA-256, in lower-case hex.
    pub fn body_sha256() -> Self {
        Self(PartKind::BodySha256)
    }

    /// The body's CRC-32, in decimal. Anyone can write another body with the same CRC, so this part
    /// [covers](Coverage) nothing.
    pub fn body_crc32() -> Self {
        Self(PartKind::BodyCrc32)
    }

    /// One of two texts, chosen by the JSON boolean at `pointer`. An absent or null field counts as
    /// false.
    pub fn boolean(pointer: &str, if_true: &str, if_false: &str) -> Self {
        Self(PartKind::Boolean {
            pointer: pointer.to_owned(),
            if_true: if_true.to_owned(),
            if_false: if_false.to_owned(),
        })
    }

    /// The fields of a form or of the query.
    pub fn fields(fields: Fields) -> Self {
        Self(PartKind::Fields(fields))
    }

    /// A line `{name}: {value}` for each header that the sender lists as signed. The
    /// comma-separated list is this `member` of the [detached JWS](super::Scheme::detached_jws)'s
    /// own header, and must include the timestamp's header.
    pub fn jws_listed_headers(member: &str) -> Self {
        Self(PartKind::ListedHeaders(member.to_owned()))
    }

    /// The [public URL](super::Scheme::public_url), exactly.
    pub fn url() -> Self {
        Self(PartKind::Url(UrlForm::Configured))
    }

    /// The public URL, with the request's query in place of its own if there is one.
    ///
    /// The sender may have signed the URL with or without its port, user name and password,
    /// normalised as a browser does, or with its query re-encoded. It may be a WebSocket's URL,
    /// signed with or without a final slash.
    pub fn request_url() -> Self {
        Self(PartKind::Url(UrlForm::Requested))
    }

    /// The public URL with the request's query, for a sender that first decodes the percent-escapes
    /// of `punctuation`. That must not hold `&`, `=`, `+` or `%`, or queries with different fields
    /// would share a signature.
    pub(crate) fn request_url_decoding(punctuation: &'static [u8]) -> Self {
        Self(PartKind::Url(UrlForm::Decoded(punctuation)))
    }

    /// The JSON value at `pointer`, byte for byte. It must be present.
    ///
    /// With this part or [`field`](Self::field), a body that repeats a key in any object is
    /// refused.
    pub fn json(pointer: &str) -> Self {
        Self(PartKind::Json(pointer.to_owned()))
    }

    /// The string, number or boolean at `pointer`, as text. An absent or null field gives empty
    /// text.
    pub fn field(pointer: &str) -> Self {
        Self::field_unless(pointer, "")
    }

    /// Like [`field`](Self::field), but a field whose text equals `blank` also gives empty text.
    pub(crate) fn field_unless(pointer: &str, blank: &str) -> Self {
        Self(PartKind::Field {
            pointer: pointer.to_owned(),
            blank: blank.to_owned(),
        })
    }

    /// A form's decoded names and values, sorted, without repeats or separators.
    ///
    /// If the URL's query has `hash_parameter`, this part is empty and that parameter must be the
    /// body's SHA-256 in hex. A JSON body without it is refused. The message must also hold
    /// [`request_url`](Self::request_url).
    pub fn sorted_form(hash_parameter: &str) -> Self {
        Self(PartKind::Form {
            hash_parameter: hash_parameter.to_owned(),
        })
    }

    /// Returns `parts` with the text `separator` between them.
    pub fn joined(separator: &str, parts: impl IntoIterator<Item = Self>) -> Vec<Self> {
        parts
            .into_iter()
            .flat_map(|part| [Self::text(separator), part])
            .skip(1)
            .collect()
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        match &self.0 {
            PartKind::Fields(fields) => fields.validate(),
            PartKind::Json(pointer)
            | PartKind::Field { pointer, .. }
            | PartKind::Boolean { pointer, .. } => json::validate_pointer(pointer),
            _ => Ok(()),
        }
    }
}

impl PartKind {
    pub(super) fn reads_json(&self) -> bool {
        matches!(
            self,
            Self::Json(_) | Self::Field { .. } | Self::Boolean { .. }
        )
    }

    pub(super) fn locator(&self) -> Option<&Locator> {
        if let Self::Value(locator) | Self::Optional { locator, .. } = self {
            Some(locator)
        } else {
            None
        }
    }

    pub(super) fn coverage(&self) -> Coverage {
        match self {
            Self::Body | Self::BodySha256 | Self::Form { .. } => Coverage::WholeBody,
            Self::Fields(_) => Coverage::PartOfBody,
            _ if self.reads_json() || self.locator().is_some_and(Locator::is_in_body) => {
                Coverage::PartOfBody
            }
            _ => Coverage::Nothing,
        }
    }

    /// Whether the part tells events apart by anything but the body's bytes.
    pub(super) fn is_extra_content(&self) -> bool {
        !matches!(
            self,
            Self::Body
                | Self::BodySha256
                | Self::Timestamp
                | Self::Text(_)
                | Self::Secret
                | Self::Method
                | Self::Path
                | Self::ListedHeaders(_)
        )
    }
}

labelled_enum! {
    /// How much of the body a signature covers.
    pub enum Coverage {
        /// The whole body is signed.
        WholeBody = "whole_body",
        /// Only some fields are signed. Whoever has seen one delivery can change the others.
        PartOfBody = "part_of_body",
        /// No part of the body is signed. Confirm the event with the provider before acting on it.
        Nothing = "nothing",
    }
}
