use std::fmt;
use std::sync::Arc;

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, StatusCode};
use reqwest::{Client, Url, redirect};
use serde_json::Value;
use tower::BoxError;

use crate::signature::{Key, MAX_KEYS_IN_SET, jwk_set};
use crate::util::is_loopback;
use crate::{ConfigError, ConfigErrorKind};

const MAX_REPLY: usize = 64 * 1024;

/// Where a provider publishes its public keys. See
/// [`Provider::with_key_source`](crate::Provider::with_key_source).
///
/// The host is fixed here, and no request can change it. Redirects are not followed, and replies
/// are limited to 64 KiB.
#[derive(Clone)]
pub struct KeySource {
    origin: Url,
    layout: Layout,
    authorization: Option<HeaderValue>,
    body: Option<Arc<BodyFor>>,
}

#[derive(Clone)]
enum Layout {
    /// One URL serves all the keys.
    Set {
        path: String,
        read: ReadSet,
    },
    ById {
        path: Arc<PathFor>,
        read: ReadKey,
    },
}

/// Parses a reply into keys with their ids. Returns `None` if the reply is malformed.
type ReadSet = fn(&[u8]) -> Option<Vec<(String, Key)>>;
/// Parses a reply into one key. The outer `None` means a malformed reply, and the inner one that
/// there is no such key.
type ReadKey = fn(&[u8]) -> Option<Option<Key>>;
/// Validates an untrusted key id, and returns the key's URL path.
type PathFor = dyn Fn(&str) -> Option<String> + Send + Sync;
type BodyFor = dyn Fn(&str) -> Value + Send + Sync;

pub(super) enum Fetched {
    Set(Vec<(String, Key)>),
    One(Option<Key>),
}

impl KeySource {
    /// Fetches keys from the JWK set at `url`. Keys that do not fit the scheme's algorithm are
    /// skipped.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Url`] unless `url` is a valid `https` URL, or an `http` one on
    /// loopback, with no user name, password or fragment.
    pub fn jwks(url: &str) -> Result<Self, ConfigError> {
        Self::set(url, |reply| {
            let keys = jwk_set(str::from_utf8(reply).ok()?)?;
            Some(
                keys.into_iter()
                    .filter_map(|(id, key)| Some((id?, key)))
                    .collect(),
            )
        })
    }

    pub(crate) fn set(url: &str, read: ReadSet) -> Result<Self, ConfigError> {
        let origin = parse(url)?;
        let path = origin.query().map_or_else(
            || origin.path().to_owned(),
            |query| format!("{}?{query}", origin.path()),
        );
        Ok(Self {
            origin,
            layout: Layout::Set { path, read },
            authorization: None,
            body: None,
        })
    }

    pub(crate) fn by_id(
        origin: &str,
        path: impl Fn(&str) -> Option<String> + Send + Sync + 'static,
        read: ReadKey,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            origin: parse(origin)?,
            layout: Layout::ById {
                path: Arc::new(path),
                read,
            },
            authorization: None,
            body: None,
        })
    }

    pub(crate) fn bearer(self, token: &str) -> Result<Self, ConfigError> {
        let value = HeaderValue::try_from(format!("Bearer {}", token.trim()))
            .ok()
            .filter(|_| !token.trim().is_empty());
        let mut value = value
            .ok_or_else(|| ConfigError::key("the API key is empty, or is not one line of text"))?;
        value.set_sensitive(true);
        Ok(Self {
            authorization: Some(value),
            ..self
        })
    }

    pub(crate) fn post_json(self, body: impl Fn(&str) -> Value + Send + Sync + 'static) -> Self {
        Self {
            body: Some(Arc::new(body)),
            ..self
        }
    }

    pub(super) fn at(self, origin: &str) -> Result<Self, ConfigError> {
        let origin = parse(origin)?;
        if origin.path() != "/" || origin.query().is_some() {
            return Err(ConfigError::new(
                ConfigErrorKind::Url,
                "the keys' origin must have no path or query",
            ));
        }
        Ok(Self { origin, ..self })
    }

    pub(super) fn is_set(&self) -> bool {
        matches!(self.layout, Layout::Set { .. })
    }

    /// Returns the URL of the key with this id, or `None` if none of the provider's keys can have
    /// that id.
    pub(super) fn url_for(&self, id: &str) -> Option<Url> {
        let path = match &self.layout {
            Layout::Set { path, .. } => path.clone(),
            Layout::ById { path, .. } => path(id)?,
        };
        self.origin
            .join(&path)
            .ok()
            .filter(|url| url.origin() == self.origin.origin())
    }

    /// Builds the HTTP client. This blocks while the system's certificates are loaded.
    pub(super) fn client(&self) -> reqwest::Result<Client> {
        let builder = Client::builder()
            .redirect(redirect::Policy::none())
            .pool_max_idle_per_host(0);
        let builder = builder.user_agent(concat!("tower-webhook/", env!("CARGO_PKG_VERSION")));
        if self.origin.scheme() == "http" {
            builder.no_proxy().tls_certs_only([]).build()
        } else {
            builder.build()
        }
    }

    pub(super) async fn fetch(
        &self,
        client: &Client,
        url: Url,
        id: &str,
    ) -> Result<Fetched, BoxError> {
        let request = match &self.body {
            Some(body) => client
                .post(url)
                .header(CONTENT_TYPE, "application/json")
                .body(body(id).to_string()),
            None => client.get(url),
        };
        let request = self.authorization.iter().fold(request, |request, value| {
            request.header(AUTHORIZATION, value)
        });
        let mut response = request.send().await.map_err(reqwest::Error::without_url)?;
        // S3 answers 403 for a missing file, but so does a firewall for any. A failure is safer,
        // since it is retried.
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND if !self.is_set() => return Ok(Fetched::One(None)),
            status => return Err(format!("the answer was {status}").into()),
        }
        let mut reply = Vec::new();
        while let Some(chunk) = response
            .chunk()
            .await
            .map_err(reqwest::Error::without_url)?
        {
            if reply.len() + chunk.len() > MAX_REPLY {
                return Err("the answer is too large".into());
            }
            reply.extend(chunk);
        }
        let fetched = match self.layout {
            Layout::Set { read, .. } => read(&reply)
                .filter(|keys| keys.len() <= MAX_KEYS_IN_SET)
                .map(Fetched::Set),
            Layout::ById { read, .. } => read(&reply).map(Fetched::One),
        };
        Ok(fetched.ok_or("the answer is not a key in the provider's form")?)
    }
}

fn parse(url: &str) -> Result<Url, ConfigError> {
    let is_safe = |url: &Url| {
        (url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url)))
            && url.username().is_empty()
            && url.password().is_none()
            && url.fragment().is_none()
    };
    let message = "keys are fetched only from an https URL, or an http one on loopback, with no user name or fragment";
    Url::parse(url.trim())
        .ok()
        .filter(is_safe)
        .ok_or_else(|| ConfigError::new(ConfigErrorKind::Url, message))
}

impl fmt::Debug for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeySource")
            .field("host", &self.origin.host_str())
            .finish_non_exhaustive()
    }
}
