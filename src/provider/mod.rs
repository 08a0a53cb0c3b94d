//! Everything that is known about one sender of webhooks.
//!
//! Take a [`Provider`] from the [presets](crate::providers), or describe your own with
//! [`Provider::new`].

mod check;
#[cfg(feature = "fetch-keys")]
mod fetch;
mod head;
mod own_verifier;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod reverify;
mod settings;
mod test_events;
mod url_secret;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, COOKIE, PROXY_AUTHORIZATION};
use http::request::Parts;
use jiff::Timestamp;

use self::settings::ProviderSettings;
use crate::delivery::{Environment, Identity, Payload, Profile, Reply, Scope};
use crate::error::header_name;
use crate::signature::{Key, Scheme, Verifier};
use crate::source::Ranges;
use crate::{ConfigError, ConfigErrorKind};

pub(crate) use check::diagnose_source;
#[cfg(feature = "fetch-keys")]
pub use fetch::{KeySource, KeyTiming};
pub(crate) use settings::DEFAULT_BODY_LIMIT;
pub use settings::Handshake;

#[cfg(all(feature = "fetch-keys", feature = "x509"))]
pub(crate) use crate::signature::x509::read_certificate;

/// Describes one sender of webhooks: its name, scheme, keys and addresses, and how to identify and
/// answer its events.
///
/// Pass a provider to [`WebhookLayer::new`](crate::WebhookLayer::new), or call
/// [`verify`](Self::verify) without a layer. A provider is cheap to clone.
///
/// ```
/// use bytes::Bytes;
/// use tower_webhook::signature::{Algorithm, Encoding, Locator, Scheme};
/// use tower_webhook::{Provider, delivery::Identity};
///
/// let scheme = Scheme::new(Algorithm::HmacSha256, Encoding::Hex, Locator::header("x-acme-signature"));
/// let provider = Provider::new("acme", scheme, "a secret")?
///     .identify(|payload| Identity::new().with_event(payload.text("/type")).with_key([payload.text("/id")]));
///
/// let request = http::Request::post("/hooks")
///     .header("x-acme-signature", "a3d06b47035ea771b31cf170f322058538fdb00f076153fad43b2284f2a8a8a5")
///     .body(Bytes::from(r#"{"id":"evt_1","type":"paid"}"#))?;
/// assert_eq!(provider.verify(&request)?.identity().event(), Some("paid"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Provider(pub(crate) Arc<ProviderSettings>);

impl Provider {
    /// Creates a provider that signs by `scheme` with `key`.
    ///
    /// Workers are registered by `name`, and it is part of every event key, so do not change it
    /// later.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Name`] unless the name is 1 to 64 lower-case letters, digits, `-`
    /// and `_`, and [`ConfigErrorKind::Key`] if the key is empty, damaged, too weak or of the wrong
    /// kind. A mistake in the scheme gives [`ConfigErrorKind::Scheme`], or
    /// [`ConfigErrorKind::Header`] for an invalid header name, or [`ConfigErrorKind::Url`] for a
    /// missing or invalid public URL.
    pub fn new(name: &str, scheme: Scheme, key: impl Into<Key>) -> Result<Self, ConfigError> {
        Self::without_key(name, scheme)?.also_key(key)
    }

    /// Creates a provider that signs nothing, so that its `addresses` are the only check. Whoever
    /// else can make it send a request passes that check too, so prefer
    /// [`with_url_secret`](Self::with_url_secret).
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Name`] if the name is not [valid](Self::new), and
    /// [`ConfigErrorKind::Address`] if the list is empty, has an invalid entry, or covers all of
    /// IPv4 or IPv6.
    pub fn insecure_unsigned(
        name: &str,
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        Self::without_key(name, Scheme::unsigned())?.allow(addresses)
    }

    fn without_key(name: &str, scheme: Scheme) -> Result<Self, ConfigError> {
        let is_plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
        if !(1..=64).contains(&name.len()) || !name.bytes().all(is_plain) {
            let message =
                "a provider's name must be 1 to 64 lower-case letters, digits, `-` and `_`";
            return Err(ConfigError::new(ConfigErrorKind::Name, message));
        }
        let profile = Profile {
            scope: Scope::new(name),
            verifier: Verifier::new(scheme)?,
            identify: Arc::new(|_| Identity::new()),
            acknowledgement: Reply::empty(StatusCode::OK),
            retry_span: Duration::from_hours(96),
        };
        Ok(Self(Arc::new(ProviderSettings {
            profile: Arc::new(profile),
            keys: Vec::new(),
            url_secrets: Vec::new(),
            test_flags: Vec::new(),
            test_key_prefixes: &[],
            validations: Vec::new(),
            needs_store: false,
            has_empty_account: false,
            allowlist: None,
            body_limit: DEFAULT_BODY_LIMIT,
            refusal: StatusCode::UNAUTHORIZED,
            before_verification: None,
            after_verification: None,
            unsigned_body: None,
            own_verifier: None,
            #[cfg(feature = "fetch-keys")]
            fetcher: None,
            other_environment: None,
            kept_headers: vec![CONTENT_TYPE, CONTENT_ENCODING],
            only_success: None,
            patience: None,
            clock: Arc::new(Timestamp::now),
        })))
    }

    fn settings(&mut self) -> &mut ProviderSettings {
        Arc::make_mut(&mut self.0)
    }

    fn profile(&mut self) -> &mut Profile {
        Arc::make_mut(&mut self.settings().profile)
    }
}

/// Settings for the application that receives the webhooks.
impl Provider {
    /// Accepts another key as well, for key rotation. A provider can have four keys in all.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Key`] if the provider already has four keys or takes none, or if
    /// the key is empty, damaged, too weak, of the wrong kind or a [URL secret](Self::url_secret).
    pub fn also_key(mut self, key: impl Into<Key>) -> Result<Self, ConfigError> {
        let key = key.into();
        if self.scheme().is_unsigned() && self.has_url_secret() {
            return self.url_secret(key);
        }
        self.check_not_in_url(&key)?;
        let profile = self.profile();
        profile.verifier.add_key(profile.scope.provider(), &key)?;
        self.remember_key(key);
        Ok(self)
    }

    /// Accepts requests only from these addresses and ranges, replacing any earlier allowlist, such
    /// as the preset's.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Address`] if the list is empty, if an entry is not an IP address
    /// or a CIDR range, or if the list is the provider's only check and covers all of IPv4 or IPv6.
    pub fn allow(
        mut self,
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        self.settings().allowlist = None;
        self.also_allow(addresses)
    }

    /// Adds to the allowlist. If there was none, these addresses become the only ones accepted.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Address`] if `addresses` is empty or has an invalid entry, or if
    /// the combined list is the provider's only check and covers all of IPv4 or IPv6.
    pub fn also_allow(
        mut self,
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        let mut allowlist = Ranges::parse(addresses)?;
        allowlist.prepend(self.settings().allowlist.take());
        if self.scheme().is_unsigned() && !self.has_url_secret() && allowlist.is_unbounded() {
            let message = "this provider signs nothing, so allowing every address would leave no check at all";
            return Err(ConfigError::new(ConfigErrorKind::Address, message));
        }
        self.settings().allowlist = Some(allowlist);
        Ok(self)
    }

    /// Drops the allowlist, leaving the signature and the URL secret, if there are any, as the only
    /// checks.
    pub fn insecure_allow_any_source(mut self) -> Self {
        self.settings().allowlist = None;
        self
    }

    /// Names the merchant or tenant whose key this is, so that its events never collide with
    /// another's.
    ///
    /// The name is part of every event key: after changing it, old events no longer count as seen.
    /// With an empty name, merchants' events could collide, so the provider verifies nothing: the
    /// layer answers 503, and logs the cause.
    pub fn account(mut self, account: impl AsRef<str>) -> Self {
        self.settings().has_empty_account = account.as_ref().is_empty();
        self.profile().scope = self.scope().clone().with_account(account.as_ref());
        self
    }

    /// Sets whether the events are live or from a sandbox. The default is production, whose
    /// [test events](Self::test_when) belong to the sandbox all the same.
    pub fn environment(mut self, environment: Environment) -> Self {
        self.profile().scope = self.scope().clone().with_environment(environment);
        self
    }

    /// Sets how far a signed time may differ from now, in either direction. It has no effect if no
    /// time is signed.
    pub fn tolerance(mut self, tolerance: Duration) -> Self {
        self.profile()
            .verifier
            .scheme_mut()
            .set_tolerance(tolerance);
        self
    }

    /// Replaces the system clock, for tests and for checking a recorded delivery.
    pub fn clock(mut self, now: impl Fn() -> Timestamp + Send + Sync + 'static) -> Self {
        self.settings().clock = Arc::new(now);
        self
    }

    /// Sets the largest body, in bytes. The default is 1 MiB.
    pub fn body_limit(mut self, bytes: usize) -> Self {
        self.settings().body_limit = bytes;
        self
    }
}

/// Settings that describe the sender, for a preset or a provider of your own.
impl Provider {
    /// Sets the function that identifies an event. It runs only on authentic bodies, and only when
    /// the identity is needed.
    ///
    /// Without it, an event has no name or subject, and its key is the hash of the signed content.
    pub fn identify(
        mut self,
        identify: impl Fn(&Payload) -> Identity + Send + Sync + 'static,
    ) -> Self {
        self.profile().identify = Arc::new(identify);
        self
    }

    /// Refuses a request whose signature is good unless `check` passes, in addition to any earlier
    /// check.
    ///
    /// Use it where the same signature fits something else, such as a form that a shopper sees.
    /// Require what only a notification has, and refuse unsigned values that contradict signed
    /// ones. It sees signed handshakes too. The reason is fixed text, since it is logged.
    ///
    /// ```
    /// # use tower_webhook::{Provider, signature::{Algorithm, Encoding, Locator, Scheme}};
    /// # let scheme = Scheme::new(Algorithm::HmacSha256, Encoding::Hex, Locator::header("x-acme-signature"));
    /// let provider = Provider::new("acme", scheme, "a secret")?
    ///     .validate(|payload| payload.text("/payment_id").map(drop).ok_or("it has no payment_id"));
    /// # Ok::<(), tower_webhook::ConfigError>(())
    /// ```
    pub fn validate(
        self,
        check: impl Fn(&Payload) -> Result<(), &'static str> + Send + Sync + 'static,
    ) -> Self {
        self.validate_with_query(move |payload, _| check(payload))
    }

    /// Like [`validate`](Self::validate), with the request's query. A kept refusal has one only if
    /// the scheme reads it.
    pub(crate) fn validate_with_query(
        mut self,
        check: impl Fn(&Payload, &str) -> Result<(), &'static str> + Send + Sync + 'static,
    ) -> Self {
        self.settings().validations.push(Arc::new(check));
        self
    }

    /// Declares that a signature fits other bodies too, as one over a checksum does, so that it may
    /// be used only once.
    ///
    /// The layer then runs a handler only if it [deduplicates](crate::WebhookLayer::deduplicate) or
    /// has an inbox's service behind it, and answers 500 otherwise.
    pub fn require_store(mut self) -> Self {
        self.settings().needs_store = true;
        self
    }

    /// Keeps these headers in the [`Payload`], and so in the inbox.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Header`] if a name is not valid, or is that of the signature's
    /// header, `Authorization`, `Proxy-Authorization` or `Cookie`.
    pub fn keep_headers(
        mut self,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        for name in names {
            let name = header_name(name.as_ref())?;
            if [AUTHORIZATION, PROXY_AUTHORIZATION, COOKIE].contains(&name)
                || self.scheme().is_signature_header(&name)
            {
                return Err(ConfigError::new(
                    ConfigErrorKind::Header,
                    format!("{name} is a credential and is not kept"),
                ));
            }
            if !self.0.kept_headers.contains(&name) {
                self.settings().kept_headers.push(name);
            }
        }
        Ok(self)
    }

    /// Sets the answer to a duplicate and to a stored event. The default is an empty 200.
    pub fn acknowledge_with(mut self, reply: Reply) -> Self {
        self.profile().acknowledgement = reply;
        self
    }

    /// Sets the status for a bad signature. The default is 401.
    pub fn bad_signature_status(mut self, status: StatusCode) -> Self {
        self.settings().refusal = status;
        self
    }

    /// Declares that the provider retries after any status but this one. The layer warns if a
    /// handler answers with another 2xx.
    pub fn delivered_only_on(mut self, status: StatusCode) -> Self {
        self.settings().only_success = Some(status);
        self
    }

    /// Declares how long the provider waits for an answer. The layer warns when an answer takes
    /// longer.
    pub fn answer_within(mut self, patience: Duration) -> Self {
        self.settings().patience = Some(patience);
        self
    }

    /// Declares how long the provider keeps retrying, so that event keys outlive the retries. The
    /// default is four days.
    pub fn retry_span(mut self, span: Duration) -> Self {
        self.profile().retry_span = span;
        self
    }

    /// Names the addresses of the provider's other environment, for a hint when a request from
    /// there is refused.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Address`] if the list is empty, or an entry is not an IP address
    /// or a CIDR range.
    pub(crate) fn other_environment(
        mut self,
        environment: Environment,
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        self.settings().other_environment = Some((environment, Ranges::parse(addresses)?));
        Ok(self)
    }

    /// Answers a signed handshake. When `answer` returns a reply, the request goes no further and
    /// is not stored.
    pub fn handshake(
        mut self,
        answer: impl Fn(&Handshake<'_>) -> Option<Reply> + Send + Sync + 'static,
    ) -> Self {
        self.settings().after_verification = Some(Arc::new(answer));
        self
    }

    /// Answers a handshake that is not signed. `answer` sees any request from an allowed address,
    /// so it must do its own check. When it returns a reply, the request goes no further.
    pub fn handshake_before_verification(
        mut self,
        answer: impl Fn(&Parts) -> Option<Reply> + Send + Sync + 'static,
    ) -> Self {
        self.settings().before_verification = Some(Arc::new(answer));
        self
    }

    /// Answers an unsigned handshake that is recognised by its body. `answer` sees the body of any
    /// request that fails verification, which anyone can have sent. When it returns a reply, that
    /// is sent instead of the refusal.
    pub(crate) fn handshake_in_unsigned_body(
        mut self,
        answer: impl Fn(&[u8]) -> Option<Reply> + Send + Sync + 'static,
    ) -> Self {
        self.settings().unsigned_body = Some(Arc::new(answer));
        self
    }
}

/// Accessors for the settings.
impl Provider {
    /// The name, environment and account.
    pub fn scope(&self) -> &Scope {
        &self.0.profile.scope
    }

    /// The signature scheme: the algorithm, the encoding, and which parts of the request are
    /// signed.
    pub fn scheme(&self) -> &Scheme {
        self.0.profile.verifier.scheme()
    }

    /// The allowlist's ranges in CIDR notation. Empty if any address is accepted.
    pub fn allowlist(&self) -> Vec<String> {
        self.0
            .allowlist
            .iter()
            .flat_map(Ranges::iter)
            .map(|range| range.to_string())
            .collect()
    }

    /// Whether the provider [requires a store](Self::require_store).
    pub fn needs_store(&self) -> bool {
        self.0.needs_store
    }

    /// Whether the provider counts this status as a successful delivery.
    pub fn counts_as_delivered(&self, status: StatusCode) -> bool {
        self.0
            .only_success
            .map_or(status.is_success(), |only| status == only)
    }

    /// How long the provider waits for an answer, where that is known.
    pub fn answer_timeout(&self) -> Option<Duration> {
        self.0.patience
    }

    /// Runs the provider's [`identify`](Self::identify) function on a payload.
    pub fn identity_of(&self, payload: &Payload) -> Identity {
        (self.0.profile.identify)(payload)
    }
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Provider")
            .field("scope", self.scope())
            .field("scheme", &format_args!("{}", self.scheme()))
            .field("allowlist", &self.allowlist())
            .field("has_url_secret", &self.has_url_secret())
            .finish_non_exhaustive()
    }
}
