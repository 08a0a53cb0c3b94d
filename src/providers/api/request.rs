use std::fmt;

use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Url;
use serde_json::Value;

use super::{ApiError, ApiErrorKind};

const ESCAPED_IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'*')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_');

/// A call to an API, relative to a [`Transport`](super::Transport)'s base URL.
#[derive(Clone)]
#[must_use]
pub struct Request {
    pub(super) method: Method,
    path: Vec<String>,
    query: Vec<(String, String)>,
    pub(super) headers: Vec<(&'static str, String)>,
    pub(super) body: Option<Body>,
    /// Whether it may be sent again although it may have been carried out.
    pub(super) is_read: bool,
    pub(super) secrets: Vec<String>,
}

#[derive(Clone)]
pub(super) struct Body {
    pub(super) content_type: &'static str,
    pub(super) text: String,
}

impl Request {
    /// A `GET`. Each segment of `path` is escaped, so an id from a webhook cannot name another
    /// resource.
    pub fn get(path: &[&str]) -> Self {
        Self {
            method: Method::GET,
            path: path.iter().map(|&segment| segment.to_owned()).collect(),
            query: Vec::new(),
            headers: Vec::new(),
            body: None,
            is_read: true,
            secrets: Vec::new(),
        }
    }

    /// A `POST`. It is tried again only after a 429 or a 503, unless it is
    /// [`read_only`](Self::read_only).
    pub fn post(path: &[&str]) -> Self {
        Self {
            method: Method::POST,
            is_read: false,
            ..Self::get(path)
        }
    }

    /// Says that a `POST` changes nothing, so that it is tried again as a `GET` is.
    pub fn read_only(self) -> Self {
        Self {
            is_read: true,
            ..self
        }
    }

    /// Adds a parameter to the query.
    pub fn query(mut self, name: &str, value: impl fmt::Display) -> Self {
        self.query.push((name.to_owned(), value.to_string()));
        self
    }

    /// Adds a parameter to the query if there is a value.
    pub fn optional_query(self, name: &str, value: Option<impl fmt::Display>) -> Self {
        value
            .into_iter()
            .fold(self, |request, value| request.query(name, value))
    }

    /// Adds a header.
    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, value.to_owned()));
        self
    }

    /// Sends `body` as JSON.
    pub fn json(self, body: &Value) -> Self {
        Self {
            body: Some(Body {
                content_type: "application/json",
                text: body.to_string(),
            }),
            ..self
        }
    }

    /// Sends `fields` as a form.
    pub fn form(self, fields: &[(&str, &str)]) -> Self {
        let text = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(fields)
            .finish();
        Self {
            body: Some(Body {
                content_type: "application/x-www-form-urlencoded",
                text,
            }),
            ..self
        }
    }

    /// Names a secret in the body, so that it stays out of the error if the API quotes it.
    pub fn hiding(mut self, secret: &str) -> Self {
        self.secrets.push(secret.to_owned());
        self
    }

    pub(super) fn url(&self, base: &Url) -> Result<Url, ApiError> {
        let mut path = base.path().trim_end_matches('/').to_owned();
        for segment in &self.path {
            // Even when escaped, these segments would name another resource.
            if matches!(segment.as_str(), "" | "." | "..") {
                return Err(ApiError::new(
                    ApiErrorKind::Rejected,
                    format!("{segment:?} cannot be an id"),
                ));
            }
            path.push('/');
            path.extend(utf8_percent_encode(segment, ESCAPED_IN_SEGMENT));
        }
        let mut url = base.clone();
        url.set_path(&path);
        if !self.query.is_empty() {
            url.query_pairs_mut().extend_pairs(&self.query);
        }
        Ok(url)
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("method", &self.method)
            .field("path", &self.path)
            .finish_non_exhaustive()
    }
}
