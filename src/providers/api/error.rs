use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use http::StatusCode;

use crate::delivery::Payload;
use crate::util::Escaped;

/// A call to a provider's API failed. The error never holds the API key.
#[derive(Debug, Clone)]
pub struct ApiError {
    kind: ApiErrorKind,
    message: String,
    status: Option<StatusCode>,
    retry_after: Option<Duration>,
}

/// What kind of [`ApiError`] it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ApiErrorKind {
    /// The provider refused the API key. Trying again will not help.
    Unauthorized,
    /// The provider has no record of the requested resource.
    NotFound,
    /// The request is not valid or not allowed, or was redirected.
    Rejected,
    /// The provider answered, but could not give the payment's status. This does not mean that it
    /// failed.
    Inconclusive,
    /// The provider answered 429, and the client ran out of retries or of time to wait.
    RateLimited,
    /// The provider or a gateway in front of it failed, could not be reached, or did not answer in
    /// time.
    Unavailable,
    /// The answer is not what the provider documents.
    Malformed,
    /// The answer is larger than the client allows, or a backfill's list has too many pages.
    TooLarge,
    /// A backfill could not read or write the inbox, or its account is new to the inbox.
    Inbox,
    /// A backfill's list kept changing, or held less than the provider said. What was read is
    /// stored; run it again.
    Incomplete,
}

impl ApiError {
    /// An error of a client of your own. Keep secrets and the answer's text out of `message`, which
    /// is logged.
    pub fn new(kind: ApiErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            status: None,
            retry_after: None,
        }
    }

    /// An error of the kind [`Malformed`](ApiErrorKind::Malformed).
    pub fn malformed(message: impl Into<String>) -> Self {
        Self::new(ApiErrorKind::Malformed, message)
    }

    /// A login that is refused in any way means that the credentials are. It says nothing of the
    /// payment.
    pub(super) fn of_login(self) -> Self {
        let kind = match self.kind {
            ApiErrorKind::NotFound | ApiErrorKind::Rejected | ApiErrorKind::Inconclusive => {
                ApiErrorKind::Unauthorized
            }
            kind => kind,
        };
        Self {
            kind,
            message: format!("cannot log in: {}", self.message),
            ..self
        }
    }

    pub(super) fn with_answer(self, status: StatusCode, retry_after: Option<Duration>) -> Self {
        Self {
            status: Some(status),
            retry_after,
            ..self
        }
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ApiErrorKind {
        self.kind
    }

    /// The HTTP status, if the provider answered with one that is not a success.
    pub fn status(&self) -> Option<StatusCode> {
        self.status
    }

    /// How long the provider asked the client to wait, in `Retry-After`.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// Converts the error for the reconciler. A failure that other polls would meet too pauses the
    /// poller.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(super) fn into_poll_error(self) -> crate::inbox::PollError {
        let pause = match (self.kind, self.retry_after) {
            (ApiErrorKind::Unauthorized, _) => Duration::from_secs(600),
            (_, Some(asked)) => asked.min(Duration::from_secs(3600)),
            (ApiErrorKind::RateLimited, None) => Duration::from_secs(30),
            _ => return self.into(),
        };
        crate::inbox::PollError::pause_for(pause, self)
    }
}

/// Turns the error of a record that the provider does not have into `None`.
pub(in crate::providers) fn found<T>(answer: Result<T, ApiError>) -> Result<Option<T>, ApiError> {
    match answer {
        Err(error) if error.kind == ApiErrorKind::NotFound => Ok(None),
        answer => answer.map(Some),
    }
}

impl fmt::Display for ApiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ApiError {}

/// Where APIs say why they refuse.
const REASONS: [&str; 8] = [
    "/error_description",
    "/error",
    "/message",
    "/error/message",
    "/errorMessage",
    "/responseMessage",
    "/status_message",
    "/detail",
];

/// An answer whose status is not a success, for
/// [`Transport::with_refusals`](super::Transport::with_refusals).
pub struct Refusal {
    pub(super) status: StatusCode,
    pub(super) body: Payload,
}

impl Refusal {
    /// The HTTP status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The body, which is empty if it could not be read.
    pub fn body(&self) -> &Payload {
        &self.body
    }

    /// The API's own words, from a usual field such as `message`.
    pub fn reason(&self) -> Option<Cow<'_, str>> {
        REASONS.iter().find_map(|at| self.body.text(at))
    }

    pub(super) fn usual_kind(&self) -> ApiErrorKind {
        match self.status.as_u16() {
            401 => ApiErrorKind::Unauthorized,
            // A 404 that gives no reason is from some other server than the API.
            404 if self.reason().is_some() => ApiErrorKind::NotFound,
            429 => ApiErrorKind::RateLimited,
            408 | 500.. => ApiErrorKind::Unavailable,
            _ => ApiErrorKind::Rejected,
        }
    }

    /// A server may quote the key or the signature that it refuses, so `secrets` are taken out of
    /// its words.
    pub(super) fn error<'a>(
        &self,
        kind: ApiErrorKind,
        secrets: impl Iterator<Item = &'a str>,
    ) -> ApiError {
        let advice = match (kind, self.status.as_u16()) {
            (ApiErrorKind::Unauthorized, _) => {
                "; check the API key, and that it is for this environment"
            }
            (ApiErrorKind::Rejected, 404) => "; check the base URL",
            (ApiErrorKind::Rejected, 300..=399) => "; redirects are not followed",
            _ => "",
        };
        let secrets = secrets.filter(|secret| !secret.is_empty());
        let reason = self.reason().map(|reason| {
            secrets.fold(reason.into_owned(), |text, key| text.replace(key, "[key]"))
        });
        let reason = reason
            .map(|reason| format!(" ({})", Escaped(&reason)))
            .unwrap_or_default();
        ApiError::new(
            kind,
            format!("the API answered {}{reason}{advice}", self.status),
        )
    }
}

impl fmt::Debug for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refusal")
            .field("status", &self.status)
            .finish_non_exhaustive()
    }
}
