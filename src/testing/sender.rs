use std::fmt;
use std::net::IpAddr;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use http::{Request, Uri};
use jiff::Timestamp;
use serde_json::Value;
use tower::BoxError;

use super::SigningKey;
use crate::delivery::Environment;
use crate::providers::{Preset, Sample, Setup};
use crate::signature::form::FORM_TYPE;
use crate::signature::{json, set_field, set_form_field};
use crate::util::Escaped;
use crate::{Body, ConfigError, PeerAddr, Provider};

/// Signs requests as one provider would, so that tests can pass through the real verification.
///
/// ```
/// use tower_webhook::{providers::github, testing::Sender};
///
/// let sender = Sender::new(github::PRESET)?;
/// let mut request = sender.event("push").set("/ref", "refs/heads/next").sign("/hooks")?;
/// let delivery = sender.provider().verify(&request)?;
/// assert_eq!(delivery.payload().text("/ref").as_deref(), Some("refs/heads/next"));
///
/// *request.body_mut() = "tampered".into();
/// assert!(sender.provider().verify(&request).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct Sender {
    pub(super) provider: Provider,
    pub(super) key: Option<SigningKey>,
    pub(super) preset: Option<Preset>,
    pub(super) setup: Setup,
}

impl Sender {
    /// The public URL of a sender made by [`new`](Self::new), for the providers that sign one.
    pub const PUBLIC_URL: &str = "https://hooks.example.com/webhook";

    /// Creates a preset's sender, with a new throw-away key, a URL secret if it needs one, and the
    /// [example options](Preset::example_options).
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Key`](crate::ConfigErrorKind::Key) if the key cannot be
    /// generated, as when the preset needs a key pair and no crypto back end is enabled. Otherwise
    /// it fails like [`Preset::provider`].
    pub fn new(preset: Preset) -> Result<Self, ConfigError> {
        let generate = |scheme| match preset.usual_key() {
            Some(kind) => SigningKey::generate_kind(&scheme, kind),
            None => SigningKey::generate(&scheme),
        };
        Self::from_preset(
            preset,
            preset.scheme().map(generate).transpose()?,
            Self::PUBLIC_URL,
        )
    }

    /// Creates a preset's sender, with a key and a public URL of your choosing. A preset that signs
    /// nothing takes no key.
    ///
    /// # Errors
    ///
    /// Fails like [`Preset::provider`] if the preset needs a key or a public URL, and the one given
    /// is missing or cannot be used.
    pub fn from_preset(
        preset: Preset,
        key: Option<SigningKey>,
        public_url: &str,
    ) -> Result<Self, ConfigError> {
        let setup = preset
            .example_options()
            .fold(Setup::new(), |setup, (name, value)| {
                setup.option(name, value)
            });
        Self::from_setup(preset, key, setup.public_url(public_url))
    }

    /// As [`from_preset`](Self::from_preset), for a preset with further settings. `key` replaces
    /// any in `setup`. If the preset needs a URL secret and `setup` has none, a throw-away one is
    /// made.
    ///
    /// # Errors
    ///
    /// Fails like [`Preset::provider`] if a key, public URL or option that the preset needs is
    /// missing or cannot be used, or if `setup` has an unknown option.
    pub fn from_setup(
        preset: Preset,
        key: Option<SigningKey>,
        setup: Setup,
    ) -> Result<Self, ConfigError> {
        let setup = key
            .iter()
            .fold(setup, |setup, key| setup.key(key.verifying_key()));
        let setup = if preset.lacks_url_secret(&setup) {
            setup.url_secret(random_url_secret()?)
        } else {
            setup
        };
        Ok(Self {
            provider: preset.provider(&setup)?,
            key,
            preset: Some(preset),
            setup,
        })
    }

    /// Creates a sender for a provider of your own. It has no samples, so start from
    /// [`body`](Self::body).
    pub fn custom(provider: Provider, key: Option<SigningKey>) -> Self {
        Self {
            provider,
            key,
            preset: None,
            setup: Setup::new(),
        }
    }

    /// Sets the environment of the provider and so of the samples: a sandbox's say that they are
    /// test events.
    ///
    /// ```
    /// use tower_webhook::{delivery::Environment, providers::stripe, testing::Sender};
    ///
    /// let live = Sender::new(stripe::PRESET)?;
    /// let test_event = live.clone().environment(Environment::Sandbox).event("charge.refunded").sign("/hooks")?;
    /// assert_eq!(live.provider().verify(&test_event)?.scope().environment(), Environment::Sandbox);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn environment(self, environment: Environment) -> Self {
        Self {
            provider: self.provider.environment(environment),
            ..self
        }
    }

    /// The provider that accepts this sender's requests.
    pub fn provider(&self) -> Provider {
        self.provider.clone()
    }

    /// The key. Give its [`verifying_key`](SigningKey::verifying_key) to an application that makes
    /// its own provider.
    pub fn key(&self) -> Option<&SigningKey> {
        self.key.as_ref()
    }

    /// The provider's first [URL secret](Provider::url_secret). Every request has it appended to
    /// its path, so the route needs a last segment such as `/{secret}`.
    pub fn url_secret(&self) -> Option<&str> {
        self.provider.first_url_secret()
    }

    /// Builds a request from the sample named `event`, signed and from an allowed address, ready
    /// for `oneshot`.
    ///
    /// # Errors
    ///
    /// Fails if there is no such sample, if `uri` is not valid, or if the sample cannot be
    /// [signed](Draft::sign).
    pub fn request(&self, event: &str, uri: &str) -> Result<Request<Body>, DraftError> {
        self.event(event).request(uri)
    }

    /// Starts a draft from the sample named `event`. If there is no such sample, signing fails with
    /// an error that lists the available ones.
    ///
    /// The sample is a live event, unless the provider is a sandbox or its key is a test key.
    pub fn event(&self, event: &str) -> Draft {
        let samples = self
            .preset
            .map(|preset| preset.samples())
            .unwrap_or_default();
        let Some(sample) = samples.iter().find(|sample| sample.name() == event) else {
            let known: Vec<_> = samples.iter().map(Sample::name).collect();
            return self.body("").fail(format!(
                "there is no sample \"{}\"; there are: {}",
                Escaped(event),
                known.join(", ")
            ));
        };
        let body = self.in_its_environment(sample.body());
        sample
            .headers()
            .iter()
            .fold(self.body(body), |draft, (name, value)| {
                draft.header(name, value)
            })
    }

    /// A live event's body, as this sender's environment would have it.
    pub(super) fn in_its_environment(&self, body: &str) -> String {
        let is_test = self.provider.scope().environment() == Environment::Sandbox
            || self.provider.has_only_test_keys();
        self.preset
            .filter(|_| is_test)
            .map_or_else(|| body.to_owned(), |preset| preset.test_body(body))
    }

    /// The headers that the provider always sends.
    pub(super) fn usual_headers(&self) -> &'static [(&'static str, &'static str)] {
        self.preset
            .map(|preset| preset.headers())
            .unwrap_or_default()
    }

    /// Starts a draft with these bytes as its body.
    pub fn body(&self, body: impl Into<Vec<u8>>) -> Draft {
        Draft::new(self.clone(), body.into())
    }
}

fn random_url_secret() -> Result<String, ConfigError> {
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes).map_err(|_| ConfigError::key("could not make a URL secret"))?;
    Ok(const_hex::encode(bytes))
}

/// A test request that is not yet signed. An error in any builder step is reported when the draft
/// is signed.
#[derive(Clone)]
#[must_use]
pub struct Draft {
    sender: Sender,
    body: Vec<u8>,
    headers: HeaderMap,
    peer: Option<IpAddr>,
    time: Option<Timestamp>,
    error: Option<DraftError>,
}

impl Draft {
    pub(super) fn new(sender: Sender, body: Vec<u8>) -> Self {
        Self {
            sender,
            body,
            headers: HeaderMap::new(),
            peer: None,
            time: None,
            error: None,
        }
    }

    pub(super) fn fail(mut self, error: impl fmt::Display) -> Self {
        self.error
            .get_or_insert_with(|| DraftError(error.to_string()));
        self
    }

    /// The body, with the changes made so far.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// Sets the field at a JSON pointer such as `/data/status`. In a form, the pointer is `/name`.
    pub fn set(self, pointer: &str, value: impl Into<Value>) -> Self {
        let changed = if self.is_form() {
            let value = value.into();
            let text = value
                .as_str()
                .map_or_else(|| value.to_string(), str::to_owned);
            Ok(set_form_field(&self.body, pointer.trim_start_matches('/'), &text).into_bytes())
        } else {
            set_field(&self.body, pointer, value.into())
        };
        match changed {
            Ok(body) => Self { body, ..self },
            Err(error) => self.fail(error),
        }
    }

    /// Sets a header.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value))
        else {
            return self.fail(format!("the header {name:?} or its value is not valid"));
        };
        self.headers.insert(name, value);
        self
    }

    /// Sets the address that the request comes from. The default is one that the provider allows.
    pub fn peer(self, address: impl Into<IpAddr>) -> Self {
        Self {
            peer: Some(address.into()),
            ..self
        }
    }

    /// Sets the time that is signed. The default is now, by the provider's clock.
    pub fn signed_at(self, time: Timestamp) -> Self {
        Self {
            time: Some(time),
            ..self
        }
    }

    /// Signs the draft as a POST to `uri`, ready for `oneshot`. For a provider whose events come in
    /// the query string, the request is a GET. The sender's [URL secret](Sender::url_secret) is
    /// appended, unless the path ends in it.
    ///
    /// # Errors
    ///
    /// Fails in the same cases as [`sign`](Self::sign).
    pub fn request(self, uri: &str) -> Result<Request<Body>, DraftError> {
        Ok(self.sign(uri)?.map(Body::from))
    }

    /// Like [`request`](Self::request), but with the body as bytes, for tampering or for a real
    /// HTTP client.
    ///
    /// # Errors
    ///
    /// Fails if an earlier step named an unknown sample, an invalid header or a field that cannot
    /// be set, or if `uri` is not valid. Also fails if the key does not fit the scheme, or the
    /// request lacks something that the scheme signs.
    pub fn sign(self, uri: &str) -> Result<Request<Bytes>, DraftError> {
        self.error.clone().map_or(Ok(()), Err)?;
        self.try_sign(uri)
            .map_err(|error| DraftError(error.to_string()))
    }

    fn try_sign(mut self, uri: &str) -> Result<Request<Bytes>, BoxError> {
        let content_type = if self.is_form() {
            FORM_TYPE
        } else {
            "application/json"
        };
        let (mut head, ()) = Request::post(uri).body(())?.into_parts();
        if let Some(secret) = self.sender.url_secret() {
            head.uri = ending_in(head.uri, secret)?;
        }
        head.headers = self.headers;
        head.headers
            .entry(CONTENT_TYPE)
            .or_insert(HeaderValue::from_static(content_type));
        for (name, value) in self.sender.usual_headers() {
            // The caller may have set it under its other name, without the `x-`.
            if !head.headers.contains_key(name.trim_start_matches("x-")) {
                head.headers
                    .entry(*name)
                    .or_insert(HeaderValue::from_static(value));
            }
        }
        let provider = &self.sender.provider;
        let allowed = || {
            provider
                .0
                .allowlist
                .as_ref()?
                .iter()
                .next()
                .map(|range| range.addr())
        };
        head.extensions.insert(PeerAddr(
            self.peer.or_else(allowed).unwrap_or([192, 0, 2, 1].into()),
        ));
        if let Some(key) = &self.sender.key {
            let now = self.time.unwrap_or_else(|| (provider.0.clock)());
            key.0
                .sign(provider.scheme(), &mut head, &mut self.body, now)?;
        }
        Ok(Request::from_parts(head, self.body.into()))
    }

    fn is_form(&self) -> bool {
        !json::looks_like_json(&self.body) && self.body.contains(&b'=')
    }
}

fn ending_in(uri: Uri, secret: &str) -> Result<Uri, BoxError> {
    let path = uri.path().trim_end_matches('/');
    if path.rsplit('/').next() == Some(secret) {
        return Ok(uri);
    }
    let query = uri
        .query()
        .map(|query| format!("?{query}"))
        .unwrap_or_default();
    let path_and_query = format!("{path}/{secret}{query}").parse()?;
    let mut parts = uri.into_parts();
    parts.path_and_query = Some(path_and_query);
    Ok(parts.try_into()?)
}

impl fmt::Debug for Draft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Draft")
            .field("sender", &self.sender)
            .field("error", &self.error)
            .finish_non_exhaustive()
    }
}

/// Why a [`Draft`] could not be signed.
#[derive(Debug, Clone)]
pub struct DraftError(pub(super) String);

impl fmt::Display for DraftError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for DraftError {}
