use std::fmt;

use axum_core::body::Body;
use axum_core::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, StatusCode};

/// A small fixed answer: a provider's acknowledgement, or the answer to its handshake.
///
/// ```
/// use http::StatusCode;
/// use tower_webhook::delivery::Reply;
///
/// let reply = Reply::text("accepted").with_status(StatusCode::ACCEPTED);
/// assert_eq!(reply.status(), 202);
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Reply {
    status: StatusCode,
    content: Option<(&'static str, Bytes)>,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Reply {
    /// A status with no body.
    pub fn empty(status: StatusCode) -> Self {
        Self {
            status,
            content: None,
            headers: Vec::new(),
        }
    }

    /// A 200 with a plain-text body. It has `X-Content-Type-Options: nosniff`, so browsers do not
    /// guess another type.
    pub fn text(text: impl Into<String>) -> Self {
        Self {
            content: Some(("text/plain; charset=utf-8", text.into().into())),
            ..Self::empty(StatusCode::OK)
        }
    }

    /// A 200 with JSON.
    pub fn json(value: &serde_json::Value) -> Self {
        Self {
            content: Some(("application/json", value.to_string().into())),
            ..Self::empty(StatusCode::OK)
        }
    }

    /// Sets the status.
    #[must_use]
    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Sets a header, replacing any other of that name, including the content type.
    #[must_use]
    pub fn with_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.push((name, value));
        self
    }

    /// The status.
    pub fn status(&self) -> StatusCode {
        self.status
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let mut response = Response::new(Body::empty());
        *response.status_mut() = self.status;
        if let Some((content_type, body)) = self.content {
            response
                .headers_mut()
                .insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
            response
                .headers_mut()
                .insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            *response.body_mut() = Body::from(body);
        }
        for (name, value) in self.headers {
            response.headers_mut().insert(name, value);
        }
        response
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply")
            .field("status", &self.status)
            .finish_non_exhaustive()
    }
}
