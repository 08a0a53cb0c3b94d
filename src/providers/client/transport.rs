use std::error::Error as _;
use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::header::{ACCEPT, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use jiff::Timestamp;
use reqwest::{Client, Response, Url, redirect};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{ApiError, ApiErrorKind as Kind};
use crate::delivery::Payload;
use crate::util::Escaped;
use crate::{ConfigError, ConfigErrorKind};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// Tries when the provider says "later", and when something merely failed.
const TRIES_WHEN_BUSY: u32 = 8;
const TRIES_WHEN_FAILING: u32 = 4;

/// JSON over HTTP, with limits and retries.
#[derive(Clone)]
pub(in crate::providers) struct Transport {
    base: Url,
    credentials: HeaderMap,
    /// Built on first use, when the base URL is settled.
    client: Arc<OnceLock<Client>>,
    pub(in crate::providers) timeout: Duration,
    pub(in crate::providers) max_wait: Duration,
    pub(in crate::providers) max_size: usize,
}

impl Transport {
    pub(in crate::providers) fn new(base: &str) -> Result<Self, ConfigError> {
        Ok(Self {
            base: parse_base(base)?,
            credentials: HeaderMap::new(),
            client: Arc::default(),
            timeout: Duration::from_secs(15),
            max_wait: Duration::from_secs(45),
            max_size: 4 << 20,
        })
    }

    pub(in crate::providers) fn with_key(mut self, header: &'static str, key: &str) -> Result<Self, ConfigError> {
        let value = HeaderValue::from_str(key.trim()).ok().filter(|value| !value.is_empty() && value.to_str().is_ok());
        let mut value = value.ok_or_else(|| ConfigError::key("the API key is empty, or is not plain ASCII text"))?;
        value.set_sensitive(true);
        self.credentials.insert(header, value);
        Ok(self)
    }

    pub(in crate::providers) fn set_base(&mut self, base: &str) -> Result<(), ConfigError> {
        (self.base, self.client) = (parse_base(base)?, Arc::default());
        if self.base.scheme() == "http" && !self.is_loopback() {
            tracing::warn!("the API's base URL is not https: others on the way can read requests and forge answers");
        }
        Ok(())
    }

    /// `path` is the segments after the base URL, not yet escaped.
    pub(in crate::providers) async fn get<T: DeserializeOwned>(
        &self,
        path: &[&str],
        query: &[(&str, &str)],
    ) -> Result<T, ApiError> {
        let mut url = self.url(path)?;
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        self.call(url, None).await
    }

    pub(in crate::providers) async fn post<T: DeserializeOwned>(
        &self,
        path: &[&str],
        body: &Value,
    ) -> Result<T, ApiError> {
        self.call(self.url(path)?, Some(body)).await
    }

    fn url(&self, segments: &[&str]) -> Result<Url, ApiError> {
        let mut path = self.base.path().trim_end_matches('/').to_owned();
        for &segment in segments {
            // No escape keeps these from naming another resource.
            if matches!(segment, "" | "." | "..") {
                return Err(ApiError::new(Kind::Rejected, format!("{segment:?} cannot be an id")));
            }
            path.push('/');
            path.extend(form_urlencoded::byte_serialize(segment.as_bytes()).map(|part| part.replace('+', "%20")));
        }
        let mut url = self.base.clone();
        url.set_path(&path);
        Ok(url)
    }

    async fn call<T: DeserializeOwned>(&self, url: Url, body: Option<&Value>) -> Result<T, ApiError> {
        let mut wait_left = self.max_wait;
        let mut tries = 0;
        loop {
            let error = match self.call_once(url.clone(), body).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            let allowed = match (error.status(), error.kind()) {
                (Some(StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE), _) => TRIES_WHEN_BUSY,
                // A write that failed in any other way may have been carried out.
                (_, Kind::Unavailable | Kind::Malformed) if body.is_none() => TRIES_WHEN_FAILING,
                _ => 1,
            };
            let backoff = (FIRST_PAUSE * (1 << tries)).mul_f64(1.0 - fastrand::f64() / 4.0);
            let pause = error.retry_after().map_or(backoff, |asked| asked.max(FIRST_PAUSE));
            tries += 1;
            if tries >= allowed || pause > wait_left {
                return Err(error);
            }
            tracing::debug!(%error, ?pause, "an API call failed; trying again");
            wait_left -= pause;
            tokio::time::sleep(pause).await;
        }
    }

    async fn call_once<T: DeserializeOwned>(&self, url: Url, body: Option<&Value>) -> Result<T, ApiError> {
        let client = self.client()?;
        let request = match body {
            Some(body) => {
                client.request(Method::POST, url).header(CONTENT_TYPE, "application/json").body(body.to_string())
            }
            None => client.get(url),
        };
        let request = request.headers(self.credentials.clone()).header(ACCEPT, "application/json");
        let response = request.timeout(self.timeout).send().await.map_err(unreachable)?;

        let (status, retry_after) = (response.status(), retry_after(response.headers()));
        let answer = self.read(response).await;
        if !status.is_success() {
            return Err(self.refusal(status, answer.ok()).with_answer(status, retry_after));
        }
        answer?
            .parse()
            .map_err(|error| ApiError::new(Kind::Malformed, format!("the API's answer is not usable: {error}")))
    }

    async fn read(&self, mut response: Response) -> Result<Payload, ApiError> {
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            if chunk.len() > self.max_size - body.len() {
                return Err(ApiError::new(Kind::TooLarge, format!("the API's answer is over {} bytes", self.max_size)));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Payload::new(body))
    }

    fn refusal(&self, status: StatusCode, answer: Option<Payload>) -> ApiError {
        let reason = answer.as_ref().and_then(|answer| answer.text("/error").or_else(|| answer.text("/message")));
        let (kind, advice) = match status.as_u16() {
            401 => (Kind::Unauthorized, "; check the API key, and that it is for this environment"),
            // A 404 that gives no reason is from some other server than the API.
            404 if reason.is_some() => (Kind::NotFound, ""),
            404 => (Kind::Rejected, "; check the base URL"),
            429 => (Kind::RateLimited, ""),
            408 | 500.. => (Kind::Unavailable, ""),
            300..=399 => (Kind::Rejected, "; redirects are not followed"),
            _ => (Kind::Rejected, ""),
        };
        // A server may quote the key that it refuses.
        let keys = self.credentials.values().filter_map(|key| key.to_str().ok());
        let reason = reason.map(|reason| keys.fold(reason.into_owned(), |reason, key| reason.replace(key, "[key]")));
        let reason = reason.map(|reason| format!(" ({})", Escaped(&reason))).unwrap_or_default();
        ApiError::new(kind, format!("the API answered {status}{reason}{advice}"))
    }

    fn client(&self) -> Result<&Client, ApiError> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let mut builder = Client::builder()
            .redirect(redirect::Policy::none())
            .user_agent(concat!("tower-webhook/", env!("CARGO_PKG_VERSION")));
        if self.is_loopback() {
            builder = builder.no_proxy();
        }
        if self.base.scheme() == "http" {
            // Loading the system's certificates is slow, and fails where there are none.
            builder = builder.tls_certs_only([]);
        }
        let client = builder.build().map_err(unreachable)?;
        Ok(self.client.get_or_init(|| client))
    }

    fn is_loopback(&self) -> bool {
        let host = self.base.host_str().unwrap_or_default();
        host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").field("base", &self.base.as_str()).finish_non_exhaustive()
    }
}

fn parse_base(text: &str) -> Result<Url, ConfigError> {
    let plain = |url: &Url| url.username().is_empty() && url.password().is_none() && url.query().is_none();
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && plain(url));
    let message = "the API's base URL must be http or https, with no credentials and no query";
    url.ok_or_else(|| ConfigError::new(ConfigErrorKind::Url, message))
}

/// The header holds seconds or a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    text.parse().map(Duration::from_secs).ok().or_else(|| {
        let time = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
        Some(time.duration_since(Timestamp::now()).try_into().unwrap_or_default())
    })
}

fn unreachable(error: reqwest::Error) -> ApiError {
    let error = error.without_url();
    let cause = std::iter::successors(error.source(), |&cause| cause.source()).last().unwrap_or(&error);
    ApiError::new(Kind::Unavailable, format!("the API could not be reached: {cause}"))
}
