use std::error::Error as _;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use reqwest::{Response, Url};
use serde::de::DeserializeOwned;

use super::login::{TokenCache, bearer, sensitive};
use super::{ApiError, ApiErrorKind as Kind, Login, Refusal, Request, found, json, pool};
use crate::backoff::{Backoff, retry_after};
use crate::delivery::Payload;
use crate::signature::Key;
use crate::util::is_loopback;
use crate::{ConfigError, ConfigErrorKind};

const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(250),
    longest: Duration::from_secs(32),
};
/// The most tries after a 429 or a 503, and after another temporary failure of a read.
const TRIES_WHEN_BUSY: u32 = 8;
const TRIES_WHEN_FAILING: u32 = 4;

type Signer = Arc<dyn Fn(&str) -> Vec<(&'static str, String)> + Send + Sync>;

/// JSON over HTTP to one API, with its credentials, limits and retries.
///
/// It waits out a 429 or a 503, honouring `Retry-After`, and tries a read again after a temporary
/// failure. It follows no redirect, so the credentials reach no other host, and it keeps them out
/// of its errors.
///
/// ```
/// use tower_webhook::providers::ApiErrorKind;
/// use tower_webhook::providers::api::{Login, Request, Transport};
///
/// # let secret = "a-secret";
/// let request = Request::post(&["login"]).form(&[("secret", secret)]).hiding(secret);
/// let http = Transport::new("https://api.acme.example")?
///     .with_header("acme-version", "2")?
///     .with_login(Login::new(request).answer_at("/data/token", "/data/seconds"))
///     // This API answers 400 for a payment that it does not know.
///     .with_refusals(|refusal| {
///         let is_unknown = refusal.body().has_text("/code", "not_found");
///         is_unknown.then_some(ApiErrorKind::NotFound)
///     });
/// # Ok::<(), tower_webhook::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Transport {
    base: Url,
    headers: HeaderMap,
    /// The credentials as they were given, where a header holds them in another form.
    secrets: Vec<String>,
    signer: Option<Signer>,
    login: Option<(Login, TokenCache)>,
    refusals: fn(&Refusal) -> Option<Kind>,
    has_test_key: bool,
    pub(super) timeout: Duration,
    pub(super) max_wait: Duration,
    pub(super) max_size: usize,
}

impl Transport {
    /// A transport to the API at `base`, with no credentials yet.
    ///
    /// # Errors
    ///
    /// If `base` is neither `https` nor `http` on loopback, or has credentials or a query.
    pub fn new(base: &str) -> Result<Self, ConfigError> {
        Ok(Self {
            base: parse_base(base)?,
            headers: HeaderMap::new(),
            secrets: Vec::new(),
            signer: None,
            login: None,
            refusals: |_| None,
            has_test_key: false,
            timeout: Duration::from_secs(15),
            max_wait: Duration::from_secs(45),
            max_size: 4 << 20,
        })
    }

    /// Sends a header that is no secret with every request, such as the API's version.
    ///
    /// # Errors
    ///
    /// If it cannot be a header.
    pub fn with_header(mut self, name: &str, value: &str) -> Result<Self, ConfigError> {
        let invalid = || {
            ConfigError::new(
                ConfigErrorKind::Scheme,
                format!("the header {name} cannot be sent"),
            )
        };
        let (name, value) = header(name, value).ok_or_else(invalid)?;
        self.headers.insert(name, value);
        Ok(self)
    }

    /// Sends `key` in the header `name`.
    ///
    /// # Errors
    ///
    /// If the key is empty or cannot be sent in a header.
    pub fn with_key(self, name: &str, key: &str) -> Result<Self, ConfigError> {
        self.with_credential(name, sensitive(key.trim()), key)
    }

    /// Sends `key` as a bearer token.
    ///
    /// # Errors
    ///
    /// As [`with_key`](Self::with_key).
    pub fn with_bearer(self, key: &str) -> Result<Self, ConfigError> {
        self.with_credential(AUTHORIZATION.as_str(), bearer(key), key)
    }

    /// Uses Basic authentication. The password is empty where the key is the user's name.
    ///
    /// # Errors
    ///
    /// If `user` is empty.
    pub fn with_basic(mut self, user: &str, password: &str) -> Result<Self, ConfigError> {
        let (user, password) = (user.trim(), password.trim());
        self.secrets.extend([password, user].map(str::to_owned));
        let value = sensitive(&format!(
            "Basic {}",
            STANDARD.encode(format!("{user}:{password}"))
        ));
        self.with_credential(AUTHORIZATION.as_str(), value, user)
    }

    fn with_credential(
        mut self,
        name: &str,
        value: Option<HeaderValue>,
        key: &str,
    ) -> Result<Self, ConfigError> {
        let header = HeaderName::try_from(name)
            .ok()
            .zip(value)
            .filter(|_| !key.trim().is_empty());
        let (name, value) = header
            .ok_or_else(|| ConfigError::key("the API key is empty, or is not plain ASCII text"))?;
        self.headers.insert(name, value);
        self.has_test_key |= Key::from(key.trim()).is_for_test_mode();
        Ok(self)
    }

    /// Sends the credentials only to `login`, and its token with every other request.
    ///
    /// The token is renewed shortly before it expires, and when the API refuses it. Clones share
    /// it, and calls that need a new one at the same time share one login.
    pub fn with_login(self, login: Login) -> Self {
        Self {
            login: Some((login, TokenCache::default())),
            ..self
        }
    }

    /// Says that the key is a test key, where it has another form than `sk_test_…`.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(in crate::providers) fn with_test_key(self, is_test_key: bool) -> Self {
        Self {
            has_test_key: self.has_test_key || is_test_key,
            ..self
        }
    }

    /// Sets a function that computes further headers from the body. It is called again for each
    /// try.
    pub fn with_signer(
        self,
        signer: impl Fn(&str) -> Vec<(&'static str, String)> + Send + Sync + 'static,
    ) -> Self {
        Self {
            signer: Some(Arc::new(signer)),
            ..self
        }
    }

    /// Sets a function that picks an error's kind where the status alone would mislead.
    pub fn with_refusals(self, refusals: fn(&Refusal) -> Option<Kind>) -> Self {
        Self { refusals, ..self }
    }

    pub(super) fn has_test_key(&self) -> bool {
        self.has_test_key
    }

    pub(super) fn set_base(&mut self, base: &str) -> Result<(), ConfigError> {
        self.base = parse_base(base)?;
        // One host's token must not go to another.
        if let Some((_, tokens)) = &mut self.login {
            *tokens = TokenCache::default();
        }
        Ok(())
    }

    /// Makes the call, and reads its answer as a `T`, such as [`Json`](super::Json).
    ///
    /// # Errors
    ///
    /// If the API refuses, cannot be reached, or gives an answer that does not fit: see
    /// [`ApiErrorKind`](Kind).
    pub async fn send<T: DeserializeOwned>(&self, request: Request) -> Result<T, ApiError> {
        self.call(&request, json::parse).await
    }

    /// As [`send`](Self::send), but `None` if the API has no such record.
    ///
    /// # Errors
    ///
    /// As [`send`](Self::send), but never `NotFound`.
    pub async fn find<T: DeserializeOwned>(&self, request: Request) -> Result<Option<T>, ApiError> {
        found(self.send(request).await)
    }

    /// An answer that `read` finds malformed is asked for again, since a gateway may have written
    /// it.
    pub(super) async fn call<T>(
        &self,
        request: &Request,
        read: impl Fn(&Payload) -> Result<T, ApiError>,
    ) -> Result<T, ApiError> {
        // The latest error sets the limit on tries, whereas a retry crate fixes it before the
        // first.
        let mut wait_left = self.max_wait;
        let mut tries = 0;
        loop {
            let error = match self
                .call_once(request)
                .await
                .and_then(|answer| read(&answer))
            {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            let allowed = match (error.status(), error.kind()) {
                (Some(StatusCode::SERVICE_UNAVAILABLE), _) | (_, Kind::RateLimited) => {
                    TRIES_WHEN_BUSY
                }
                // A write that failed in any other way may have been carried out.
                (_, Kind::Unavailable | Kind::Malformed) if request.is_read => TRIES_WHEN_FAILING,
                _ => 1,
            };
            tries += 1;
            let pause = error
                .retry_after()
                .map_or_else(|| BACKOFF.after(tries), |asked| asked.max(BACKOFF.first));
            if tries >= allowed || pause > wait_left {
                return Err(error);
            }
            tracing::debug!(%error, ?pause, "an API call failed; trying again");
            wait_left -= pause;
            tokio::time::sleep(pause).await;
        }
    }

    async fn call_once(&self, request: &Request) -> Result<Payload, ApiError> {
        let Some((login, tokens)) = &self.login else {
            return self.exchange(request, None).await;
        };
        let log_in = || async {
            let answer = self
                .exchange(&login.request, None)
                .await
                .map_err(ApiError::of_login)?;
            login.token(&json::parse(&answer)?)
        };
        let token = tokens.get(None, log_in()).await?.header;
        match self.exchange(request, Some(token.clone())).await {
            // A token can be revoked before its time.
            Err(error) if error.kind() == Kind::Unauthorized => {
                let renewed = tokens.get(Some(&token), log_in()).await?.header;
                self.exchange(request, Some(renewed)).await
            }
            answer => answer,
        }
    }

    async fn exchange(
        &self,
        request: &Request,
        token: Option<HeaderValue>,
    ) -> Result<Payload, ApiError> {
        let url = request.url(&self.base)?;
        let headers = self.headers(request, token)?;
        let call = pool::client_for(&url)
            .map_err(unreachable)?
            .request(request.method.clone(), url);
        let call = match &request.body {
            Some(body) => call
                .header(CONTENT_TYPE, body.content_type)
                .body(body.text.clone()),
            // Some servers refuse a `POST` that does not say its length.
            None if request.method == http::Method::POST => {
                call.header(http::header::CONTENT_LENGTH, 0)
            }
            None => call,
        };
        let call = call
            .header(ACCEPT, "application/json")
            .headers(headers.clone());
        let response = call
            .timeout(self.timeout)
            .send()
            .await
            .map_err(unreachable)?;

        let (status, retry_after) = (response.status(), retry_after(response.headers()));
        let answer = self.read(response).await;
        if status.is_success() {
            return answer;
        }
        let refusal = Refusal {
            status,
            body: answer.unwrap_or_else(|_| Payload::new("")),
        };
        let kind = (self.refusals)(&refusal).unwrap_or_else(|| refusal.usual_kind());
        let sent = headers
            .values()
            .filter(|value| value.is_sensitive())
            .filter_map(|value| value.to_str().ok());
        let sent = sent.map(|value| {
            ["Bearer ", "Basic "]
                .iter()
                .find_map(|word| value.strip_prefix(word))
                .unwrap_or(value)
        });
        let secrets = sent.chain(
            request
                .secrets
                .iter()
                .chain(&self.secrets)
                .map(String::as_str),
        );
        Err(refusal
            .error(kind, secrets)
            .with_answer(status, retry_after))
    }

    fn headers(
        &self,
        request: &Request,
        token: Option<HeaderValue>,
    ) -> Result<HeaderMap, ApiError> {
        let mut headers = self.headers.clone();
        headers.extend(token.map(|token| (Some(AUTHORIZATION), token)));
        let unsendable =
            |name| ApiError::new(Kind::Rejected, format!("the header {name} cannot be sent"));
        for (name, value) in &request.headers {
            let (name, value) = header(name, value).ok_or_else(|| unsendable(*name))?;
            headers.insert(name, value);
        }
        let body = request.body.as_ref().map_or("", |body| &body.text);
        for (name, value) in self.signer.iter().flat_map(|sign| sign(body)) {
            let (name, value) = HeaderName::try_from(name)
                .ok()
                .zip(sensitive(&value))
                .ok_or_else(|| unsendable(name))?;
            headers.insert(name, value);
        }
        Ok(headers)
    }

    async fn read(&self, mut response: Response) -> Result<Payload, ApiError> {
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            if chunk.len() > self.max_size - body.len() {
                return Err(ApiError::new(
                    Kind::TooLarge,
                    format!("the API's answer is over {} bytes", self.max_size),
                ));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Payload::new(body))
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport")
            .field("base", &self.base.as_str())
            .finish_non_exhaustive()
    }
}

fn parse_base(text: &str) -> Result<Url, ConfigError> {
    let plain =
        |url: &Url| url.username().is_empty() && url.password().is_none() && url.query().is_none();
    // Without TLS, others on the way could read the key and forge a payment.
    let is_private =
        |url: &Url| url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url));
    let url = Url::parse(text)
        .ok()
        .filter(|url| is_private(url) && plain(url));
    let message =
        "the API's base URL must be https, or http on loopback, with no credentials and no query";
    url.ok_or_else(|| ConfigError::new(ConfigErrorKind::Url, message))
}

fn unreachable(error: reqwest::Error) -> ApiError {
    let error = error.without_url();
    let cause = std::iter::successors(error.source(), |&cause| cause.source())
        .last()
        .unwrap_or(&error);
    ApiError::new(
        Kind::Unavailable,
        format!("the API could not be reached: {cause}"),
    )
}

fn header(name: &str, value: &str) -> Option<(HeaderName, HeaderValue)> {
    HeaderName::try_from(name)
        .ok()
        .zip(HeaderValue::from_str(value).ok())
}
