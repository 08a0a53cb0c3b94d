//! The error pages.

use std::time::Duration;

use askama::Template;
use axum_core::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};

use super::Right;
use super::html::html;
use crate::inbox::{self, ErrorKind};

/// How long a source that is [`Throttled`](Problem::Throttled) waits for each further guess.
pub(super) const THROTTLED_FOR: Duration = Duration::from_mins(1);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Problem {
    NeedsPassword,
    Throttled,
    NeedsToken,
    ForeignHost,
    /// The function given to `Access::custom` returned no viewer.
    Unknown,
    Lacks(Right),
    CrossSite,
    /// Also used for another account's data, so that a confined viewer cannot tell whether it
    /// exists.
    NotFound,
    WrongMethod {
        allowed: &'static str,
    },
    BadField(&'static str),
    /// This field names no provider, account or consumer, or several.
    UnknownName(&'static str),
    UnknownTask,
    VagueCustomer,
    MaskedSearch,
    /// Too many long actions are running.
    Busy,
    Unavailable,
    /// An action did not end in time, or the database failed during it.
    Unfinished,
    Internal,
}

#[derive(Template)]
#[template(path = "problem.html")]
struct Page<'a> {
    prefix: &'a str,
    title: &'static str,
    advice: String,
}

impl Problem {
    pub(super) fn page(self, prefix: &str) -> Response {
        let (status, title, advice) = self.describe();
        let mut response = (
            status,
            html(&Page {
                prefix,
                title,
                advice,
            }),
        )
            .into_response();
        let extra = match self {
            Self::NeedsPassword => (
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static(r#"Basic realm="Webhooks", charset="UTF-8""#),
            ),
            Self::Throttled => (header::RETRY_AFTER, THROTTLED_FOR.as_secs().into()),
            Self::WrongMethod { allowed } => (header::ALLOW, HeaderValue::from_static(allowed)),
            _ => return response,
        };
        response.headers_mut().insert(extra.0, extra.1);
        response
    }

    fn describe(self) -> (StatusCode, &'static str, String) {
        let forbidden = |title, advice: &str| (StatusCode::FORBIDDEN, title, advice.to_owned());
        let (status, title, advice) = match self {
            Self::NeedsPassword => (
                StatusCode::UNAUTHORIZED,
                "Sign in",
                "Reload, and give the user name “admin” and the console’s password.",
            ),
            Self::Throttled => (
                StatusCode::TOO_MANY_REQUESTS,
                "Too many wrong passwords",
                "Try again in a minute.",
            ),
            Self::NeedsToken => (
                StatusCode::UNAUTHORIZED,
                "Use the printed link",
                "Open the link that the console printed when it started.",
            ),
            Self::ForeignHost => {
                return forbidden(
                    "Wrong address",
                    "This console answers only as localhost or 127.0.0.1.",
                );
            }
            Self::Unknown => {
                return forbidden(
                    "Not signed in",
                    "Sign in to the application, and then come back.",
                );
            }
            Self::Lacks(right) => {
                let action = right.as_str().replace('_', " ");
                return forbidden("Not allowed", &format!("This needs the right to {action}."));
            }
            Self::CrossSite => {
                return forbidden(
                    "Not allowed",
                    "This form came from another site. Nothing was changed.",
                );
            }
            Self::MaskedSearch => {
                return forbidden(
                    "Not allowed",
                    "Bodies cannot be searched here, because that would reveal masked fields.",
                );
            }
            Self::NotFound => (
                StatusCode::NOT_FOUND,
                "Not found",
                "There is nothing at this address.",
            ),
            Self::WrongMethod { .. } => (
                StatusCode::METHOD_NOT_ALLOWED,
                "Wrong method",
                "Pages are opened by links, and changes made by buttons.",
            ),
            Self::BadField(field) => {
                return (
                    StatusCode::BAD_REQUEST,
                    "Not understood",
                    format!("“{field}” is missing or cannot be read."),
                );
            }
            Self::UnknownName(field) => {
                let advice = format!(
                    "The inbox knows no one {field} by this name. Nothing was changed. Go back, and choose it from the list."
                );
                return (StatusCode::BAD_REQUEST, "No such name", advice);
            }
            Self::UnknownTask => (
                StatusCode::NOT_FOUND,
                "This action is not known here",
                "It ended over an hour ago, or another process runs it. The page of consumers lists the latest actions.",
            ),
            Self::VagueCustomer => (
                StatusCode::BAD_REQUEST,
                "Too little to go on",
                "Each line needs at least four characters, or it would match other customers. Nothing was erased.",
            ),
            Self::Busy => (
                StatusCode::SERVICE_UNAVAILABLE,
                "Too many actions are running",
                "Nothing was changed. Try again once one has ended.",
            ),
            Self::Unavailable => (
                StatusCode::SERVICE_UNAVAILABLE,
                "The database is not answering",
                "It is down or too busy. Nothing was changed. Reload in a moment; the server’s log has the cause.",
            ),
            Self::Unfinished => (
                StatusCode::SERVICE_UNAVAILABLE,
                "The database did not confirm the change",
                "It may have been made in part, or still be running. Look at the list before you repeat it.",
            ),
            Self::Internal => (
                StatusCode::INTERNAL_SERVER_ERROR,
                "Something went wrong",
                "This page could not be made.",
            ),
        };
        (status, title, advice.to_owned())
    }
}

impl From<inbox::Error> for Problem {
    fn from(error: inbox::Error) -> Self {
        if error.kind() == ErrorKind::NotFound {
            return Self::NotFound;
        }
        tracing::warn!(%error, "the console could not use the inbox");
        Self::Unavailable
    }
}
