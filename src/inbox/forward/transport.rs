//! Posts a request, and reads a bounded part of the answer in a bounded time.

use std::error::Error as _;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use reqwest::{Client, Url, redirect};
use tokio::time::{Instant, timeout_at};

use crate::inbox::DestinationAnswer;
use crate::inbox::store::columns;
use crate::{ConfigError, ConfigErrorKind};

const KEPT_OF_ANSWER: usize = 4096;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Transport {
    client: Client,
    url: Url,
}

pub(crate) struct Received {
    pub(crate) answer: DestinationAnswer,
    pub(crate) headers: HeaderMap,
}

pub(crate) enum Unanswered {
    /// Nothing was sent.
    NoConnection(String),
    Broken(String),
    TimedOut(Duration),
}

impl Transport {
    pub(crate) fn to(url: &str, timeout: Duration) -> Result<Self, ConfigError> {
        let url = Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let problem = || {
            ConfigError::new(
                ConfigErrorKind::Url,
                "the URL must be a whole http:// or https:// URL",
            )
        };
        Self::new(url.ok_or_else(problem)?, timeout, usize::MAX)
    }

    /// Connecting gets less than the request's `timeout`, so that a host that drops packets can be
    /// told from one that is slow to handle an event.
    pub(crate) fn new(url: Url, timeout: Duration, max_idle: usize) -> Result<Self, ConfigError> {
        let builder = Client::builder()
            .redirect(redirect::Policy::none())
            .no_proxy()
            .connect_timeout(CONNECT_TIMEOUT.min(timeout.mul_f64(0.75)))
            // Many servers close a connection that has been idle for 5 s, and a request that met
            // that would fail.
            .pool_idle_timeout(Duration::from_secs(4))
            .pool_max_idle_per_host(max_idle)
            .user_agent(concat!("tower-webhook/", env!("CARGO_PKG_VERSION")));
        // Loading the system's certificates is slow, and fails where there are none.
        let builder = if url.scheme() == "http" {
            builder.tls_certs_only([])
        } else {
            builder
        };
        let client = builder.build().map_err(|error| {
            ConfigError::new(
                ConfigErrorKind::Url,
                format!("TLS could not be set up: {}", cause(error)),
            )
        })?;
        Ok(Self { client, url })
    }

    pub(crate) fn url(&self) -> &Url {
        &self.url
    }

    /// Tells this URL from another without storing it, since it can hold a secret.
    pub(crate) fn fingerprint(&self) -> i64 {
        columns::fingerprint(self.url.as_str())
    }

    pub(crate) async fn post(
        &self,
        headers: HeaderMap,
        body: Bytes,
        limit: Duration,
    ) -> Result<Received, Unanswered> {
        let deadline = Instant::now() + limit;
        let request = self
            .client
            .post(self.url.clone())
            .headers(headers)
            .body(body);
        let mut response = match timeout_at(deadline, request.send()).await {
            Ok(Ok(response)) => response,
            Ok(Err(error)) if error.is_connect() => {
                return Err(Unanswered::NoConnection(cause(error)));
            }
            Ok(Err(error)) => return Err(Unanswered::Broken(cause(error))),
            Err(_) => return Err(Unanswered::TimedOut(limit)),
        };
        // The status alone decides the outcome, so a body that is slow, endless or broken is simply
        // truncated.
        let mut start = Vec::new();
        let read = async {
            while start.len() < KEPT_OF_ANSWER
                && let Ok(Some(chunk)) = response.chunk().await
            {
                start.extend(chunk.iter().take(KEPT_OF_ANSWER - start.len()));
            }
        };
        let _ = timeout_at(deadline, read).await;
        let answer = DestinationAnswer {
            status: response.status(),
            body: start.into(),
        };
        Ok(Received {
            answer,
            headers: std::mem::take(response.headers_mut()),
        })
    }
}

/// The root cause's message, without the URL, which can hold a secret.
fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    std::iter::successors(error.source(), |&cause| cause.source())
        .last()
        .unwrap_or(&error)
        .to_string()
}

impl fmt::Display for Unanswered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoConnection(cause) => write!(f, "could not connect: {cause}"),
            Self::Broken(cause) => write!(f, "the connection broke: {cause}"),
            Self::TimedOut(limit) => write!(f, "timed out after {limit:?}"),
        }
    }
}
