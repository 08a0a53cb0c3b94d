//! Errors, which are answered as RFC 9457's problem details.

use std::fmt::Display;

use axum_core::response::{IntoResponse, Response};
use http::{HeaderName, HeaderValue, StatusCode, header};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::console::problem::{Problem, THROTTLED_FOR};
use crate::inbox::{self, ErrorKind};

pub(super) const MEDIA_TYPE: &str = "application/problem+json";

pub(super) type Result<T> = std::result::Result<T, Fault>;

#[derive(Debug)]
pub(super) struct Fault {
    status: StatusCode,
    detail: String,
    field: Option<String>,
    header: Option<Box<(HeaderName, HeaderValue)>>,
}

/// Why a request failed, as RFC 9457 has it.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Problem")]
pub(super) struct Details {
    /// Always `about:blank`: the status says what kind of problem it is.
    r#type: &'static str,
    title: &'static str,
    status: u16,
    /// For people. Its words can change.
    detail: String,
    /// The field of the query or the body that is at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
}

impl Fault {
    pub(super) fn new(status: StatusCode, detail: impl Display) -> Self {
        Self {
            status,
            detail: detail.to_string(),
            field: None,
            header: None,
        }
    }

    pub(super) fn bad_request(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub(super) fn bad_field(field: &str, detail: impl Display) -> Self {
        Self::bad_request(format_args!("{field}: {detail}")).in_field(field)
    }

    /// Another account's data gets this too, so that a confined caller cannot tell whether it
    /// exists.
    pub(super) fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "there is no such thing here")
    }

    /// The request is well formed, but its fields contradict each other or the inbox.
    pub(super) fn conflict(detail: impl Display) -> Self {
        Self::new(StatusCode::CONFLICT, detail)
    }

    fn forbidden(detail: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, detail)
    }

    pub(super) fn confined() -> Self {
        Self::forbidden("this concerns every account, and you are confined to one")
    }

    pub(super) fn in_field(self, field: &str) -> Self {
        Self {
            field: Some(field.to_owned()),
            ..self
        }
    }

    pub(super) fn field(&self) -> Option<&str> {
        self.field.as_deref()
    }

    pub(super) fn with_header(self, name: HeaderName, value: HeaderValue) -> Self {
        Self {
            header: Some(Box::new((name, value))),
            ..self
        }
    }

    /// If the database fails during a change, some of it may have been made.
    pub(super) fn during_change(self) -> Self {
        if self.status == StatusCode::SERVICE_UNAVAILABLE {
            Problem::Unfinished.into()
        } else {
            self
        }
    }
}

impl From<Problem> for Fault {
    fn from(problem: Problem) -> Self {
        let unavailable = |detail| Self::new(StatusCode::SERVICE_UNAVAILABLE, detail);
        match problem {
            Problem::NeedsPassword
            | Problem::NeedsToken
            | Problem::ForeignHost
            | Problem::Unknown => Self::new(
                StatusCode::UNAUTHORIZED,
                "send a valid token, as `Authorization: Bearer TOKEN`",
            )
            .with_header(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            Problem::Throttled => Self::new(
                StatusCode::TOO_MANY_REQUESTS,
                "too many wrong guesses from this address",
            )
            .with_header(header::RETRY_AFTER, THROTTLED_FOR.as_secs().into()),
            Problem::Lacks(right) => {
                Self::forbidden(format_args!("this needs the right `{right}`"))
            }
            Problem::CrossSite => Self::forbidden("a page of another site sent this request"),
            Problem::MaskedSearch => {
                Self::forbidden("bodies cannot be searched, since that would reveal masked fields")
            }
            Problem::NotFound => Self::not_found(),
            Problem::Unavailable => {
                unavailable("the database is down or too busy; nothing was changed")
            }
            Problem::Unfinished => unavailable(
                "the database did not confirm the change, which may be made in part, or still be running",
            ),
            _ => Self::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "the answer could not be made",
            ),
        }
    }
}

impl From<inbox::Error> for Fault {
    fn from(error: inbox::Error) -> Self {
        if error.kind() == ErrorKind::Config {
            Self::conflict(error)
        } else {
            Problem::from(error).into()
        }
    }
}

impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        let Self {
            status,
            detail,
            field,
            header,
        } = self;
        let title = status.canonical_reason().unwrap_or_default();
        let details = json!(Details {
            r#type: "about:blank",
            title,
            status: status.as_u16(),
            detail,
            field
        });
        let mut response = (
            status,
            [(header::CONTENT_TYPE, MEDIA_TYPE)],
            format!("{details}\n"),
        )
            .into_response();
        response.headers_mut().extend(header.map(|header| *header));
        response
    }
}
