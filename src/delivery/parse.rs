use std::borrow::Cow;
use std::fmt;
use std::io::Read;

use flate2::read::MultiGzDecoder;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::json;

use crate::signature::damage::{self, RAW_VALUE_NAME};
use crate::signature::form::is_form_type;
use crate::signature::json::{looks_like_json, trim};
use crate::util::Escaped;

/// The beginnings of the serde error messages that end with what the type expected.
const SERDE_MESSAGES: [&str; 5] = [
    "invalid type",
    "invalid value",
    "invalid length",
    "unknown variant",
    "unknown field",
];

#[derive(Clone, Copy)]
pub(super) enum Format {
    Json,
    Form,
}

impl Format {
    /// Chooses the format. The content type is not signed, so it is ignored for a body that a
    /// verifier may have read as JSON.
    pub(super) fn of<'a>(body: &[u8], content_type: impl FnOnce() -> Option<&'a str>) -> Self {
        if !looks_like_json(body) && content_type().is_some_and(is_form_type) {
            Self::Form
        } else {
            Self::Json
        }
    }
}

pub(super) fn parse<T: DeserializeOwned>(body: &[u8], format: Format) -> Result<T, PayloadError> {
    let Format::Form = format else {
        return json(body);
    };
    match &damage::form_fields(body).collect::<Vec<_>>()[..] {
        [(name, value)] if name == "payload" && looks_like_json(value.as_bytes()) => {
            json(value.as_bytes())
        }
        fields => form(fields),
    }
}

fn form<T: DeserializeOwned>(fields: &[(Cow<'_, str>, Cow<'_, str>)]) -> Result<T, PayloadError> {
    // serde_urlencoded takes only encoded fields.
    let encoded = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields)
        .finish();
    let deserializer =
        serde_urlencoded::Deserializer::new(form_urlencoded::parse(encoded.as_bytes()));
    serde_path_to_error::deserialize(deserializer).or_else(|error| {
        // Retry as JSON, because exact decimals and the presets' events can be deserialized only
        // from JSON text.
        let members: Vec<_> = fields
            .iter()
            .map(|(name, value)| format!("{}:{}", json!(name), json!(value)))
            .collect();
        serde_json::from_str(&format!("{{{}}}", members.join(",")))
            .map_err(|_| PayloadError::new(&error.path().to_string(), &error.inner().to_string()))
    })
}

/// Every pass reads a `str`: another kind of reader would compile `T`'s deserialiser once more.
fn json<T: DeserializeOwned>(body: &[u8]) -> Result<T, PayloadError> {
    let body = trim(body);
    if let Ok(Ok(value)) = str::from_utf8(body).map(serde_json::from_str) {
        return Ok(value);
    }
    // Tracking the path of an error is slow, so the first pass does not.
    let readable = readable(body);
    let mut reader = serde_json::Deserializer::from_str(&readable);
    let value = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| PayloadError::of_json(body, &error.path().to_string(), error.inner()))?;
    let end = reader.end().map(|()| value);
    end.map_err(|error| PayloadError::of_json(body, "", &error))
}

fn readable(body: &[u8]) -> String {
    damage::readable_json(body, damage::MAX_DEPTH).replace(
        &format!("\"{RAW_VALUE_NAME}\""),
        &format!("\"${RAW_VALUE_NAME}\""),
    )
}

/// An authentic body does not fit the type that was asked for.
///
/// The error names the field and what was expected there, and never quotes a value.
#[derive(Debug, Clone)]
pub struct PayloadError {
    path: String,
    problem: String,
}

impl PayloadError {
    /// The path of the faulty field, such as `data.status`. It is empty if the body as a whole is
    /// at fault.
    pub fn path(&self) -> &str {
        &self.path
    }

    pub(super) fn of_body(problem: impl Into<String>) -> Self {
        Self {
            path: String::new(),
            problem: problem.into(),
        }
    }

    fn of_json(body: &[u8], path: &str, error: &serde_json::Error) -> Self {
        if error.is_data() {
            return Self::new(path, &error.to_string());
        }
        // The error's place is in the readable copy, and not in the body as it was sent.
        let as_sent = serde_json::from_slice::<IgnoredAny>(body).err();
        let error = as_sent.as_ref().unwrap_or(error);
        let (line, column) = (error.line(), error.column());
        Self::of_body(format!(
            "the body is not valid JSON (line {line}, column {column})"
        ))
    }

    fn new(path: &str, message: &str) -> Self {
        // A `Deserialize` that buffers its input hides the path from us; it can pass it on as "at
        // `path`: message".
        let (inner, message) = message
            .strip_prefix("at `")
            .and_then(|rest| rest.split_once("`: "))
            .unwrap_or(("", message));
        let message = message
            .rsplit_once(" at line ")
            .map_or(message, |(message, _)| message);
        let field = |prefix| {
            message
                .strip_prefix(prefix)
                .and_then(|rest: &str| rest.strip_suffix('`'))
        };
        // serde's errors are only text, which quotes the offending value. Only what comes from the
        // type is kept.
        let (field, problem) = if let Some(field) = field("missing field `") {
            (field, "the field is missing".to_owned())
        } else if let Some(field) = field("duplicate field `") {
            (field, "the field is repeated".to_owned())
        } else if let Some((_, expected)) = message.rsplit_once(", expected ")
            && SERDE_MESSAGES
                .iter()
                .any(|start| message.starts_with(start))
        {
            ("", format!("expected {}", Escaped(expected)))
        } else {
            ("", "the value is not valid".to_owned())
        };
        let steps: Vec<_> = [path, inner, field]
            .into_iter()
            .filter(|step| !matches!(*step, "" | "."))
            .collect();
        Self {
            path: Escaped(&steps.join(".")).to_string(),
            problem,
        }
    }
}

impl fmt::Display for PayloadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.path.is_empty() {
            write!(f, "at `{}`: ", self.path)?;
        }
        f.write_str(&self.problem)
    }
}

impl std::error::Error for PayloadError {}

/// A body can inflate to a thousand times its size.
const LARGEST_INFLATED: usize = 8 << 20;

/// Tells gzip by its first bytes. `Content-Encoding` is not signed, so a replay could change an
/// event's key with it.
pub(crate) fn is_gzip(body: &[u8]) -> bool {
    body.starts_with(&[0x1f, 0x8b, 0x08])
}

/// Returns the body, inflated if it is gzip.
pub(super) fn inflate(body: &[u8]) -> Result<Cow<'_, [u8]>, PayloadError> {
    if !is_gzip(body) {
        return Ok(body.into());
    }
    let mut inflated = Vec::new();
    match MultiGzDecoder::new(body)
        .take(LARGEST_INFLATED as u64 + 1)
        .read_to_end(&mut inflated)
    {
        Ok(size) if size <= LARGEST_INFLATED => Ok(inflated.into()),
        Ok(_) => Err(PayloadError::of_body(
            "the body is compressed with gzip, and inflates to more than 8 MiB",
        )),
        Err(_) => Err(PayloadError::of_body(
            "the body is compressed with gzip, and is damaged",
        )),
    }
}
