use std::fmt;

use super::setup::Setup;
use super::story::Stories;
use crate::payments::Mapping;
use crate::signature::{KeyKind, Scheme};
use crate::util::Escaped;
use crate::{ConfigError, ConfigErrorKind, Provider};

/// A preset as a value, for tests and for programs that pick a provider by name.
///
/// ```
/// use tower_webhook::providers::{Preset, Setup};
///
/// let preset = Preset::named("afriex-sandbox").unwrap();
/// assert!(preset.samples().iter().any(|sample| sample.name() == "TRANSACTION.UPDATED"));
/// assert!(preset.provider(&Setup::new().key("not a key")).is_err());
/// ```
#[derive(Clone, Copy)]
pub struct Preset {
    name: &'static str,
    scheme: Option<fn() -> Scheme>,
    build: Build,
    samples: &'static [Sample],
    #[cfg_attr(not(feature = "testing"), expect(dead_code))]
    usual_key: Option<KeyKind>,
    options: &'static [&'static str],
    /// Each with a made-up value, as are `optional_examples`.
    required_options: &'static [(&'static str, &'static str)],
    optional_examples: &'static [(&'static str, &'static str)],
    fetches_keys: bool,
    needs_client: bool,
    url_secret_role: Option<UrlSecretRole>,
    #[cfg_attr(not(feature = "testing"), expect(dead_code))]
    test_marks: &'static [(&'static str, &'static str)],
    #[cfg_attr(not(feature = "testing"), expect(dead_code))]
    headers: &'static [(&'static str, &'static str)],
    payments: Option<MapPayments>,
    #[cfg_attr(not(feature = "testing"), expect(dead_code))]
    stories: Option<Stories>,
}

/// Why a [`Preset`] needs a [secret in its URL](Provider::url_secret).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum UrlSecretRole {
    /// The provider signs nothing, so the secret is its key. Give it as [`Setup::key`] or as
    /// [`Setup::url_secret`].
    Key,
    /// Others can hold the provider's signatures. Give [`Setup::url_secret`] as well as the key.
    BesideKey,
}

/// The option that replaces the host from which keys are fetched.
const KEY_ORIGIN: &str = "key-origin";

type Build = fn(&Setup) -> Result<Provider, ConfigError>;
type MapPayments = fn(&Setup) -> Result<Mapping, ConfigError>;

impl Preset {
    pub(in crate::providers) const fn new(
        name: &'static str,
        scheme: fn() -> Scheme,
        build: Build,
        samples: &'static [Sample],
    ) -> Self {
        Self {
            scheme: Some(scheme),
            ..Self::unsigned(name, build, samples)
        }
    }

    pub(in crate::providers) const fn unsigned(
        name: &'static str,
        build: Build,
        samples: &'static [Sample],
    ) -> Self {
        Self {
            name,
            scheme: None,
            build,
            samples,
            usual_key: None,
            options: &[],
            required_options: &[],
            optional_examples: &[],
            fetches_keys: false,
            needs_client: false,
            url_secret_role: None,
            test_marks: &[],
            headers: &[],
            payments: None,
            stories: None,
        }
    }

    pub(in crate::providers) const fn with_payments(
        self,
        payments: MapPayments,
        stories: Stories,
    ) -> Self {
        Self {
            payments: Some(payments),
            stories: Some(stories),
            ..self
        }
    }

    /// How this preset's events report payments, or `None` if they have not been mapped.
    ///
    /// # Errors
    ///
    /// If their meaning depends on an option that `setup` lacks, such as Adyen's `capture`.
    pub fn payments(&self, setup: &Setup) -> Result<Option<Mapping>, ConfigError> {
        self.payments.map(|payments| payments(setup)).transpose()
    }

    #[cfg(feature = "testing")]
    pub(crate) fn stories(&self) -> Option<Stories> {
        self.stories
    }

    pub(in crate::providers) const fn with_usual_key(self, kind: KeyKind) -> Self {
        Self {
            usual_key: Some(kind),
            ..self
        }
    }

    pub(in crate::providers) const fn with_options(self, options: &'static [&'static str]) -> Self {
        Self { options, ..self }
    }

    /// Names the options that the preset requires, each with a made-up value.
    pub(in crate::providers) const fn with_required_options(
        self,
        examples: &'static [(&'static str, &'static str)],
    ) -> Self {
        Self {
            required_options: examples,
            ..self
        }
    }

    /// Gives made-up values for options that are not required, but that the samples need.
    pub(in crate::providers) const fn with_example_options(
        self,
        examples: &'static [(&'static str, &'static str)],
    ) -> Self {
        Self {
            optional_examples: examples,
            ..self
        }
    }

    pub(in crate::providers) const fn fetching_keys(self) -> Self {
        Self {
            fetches_keys: cfg!(feature = "fetch-keys"),
            ..self
        }
    }

    #[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
    pub(in crate::providers) const fn needing_client(self) -> Self {
        Self {
            needs_client: true,
            ..self
        }
    }

    pub(in crate::providers) const fn with_url_secret(self, role: UrlSecretRole) -> Self {
        Self {
            url_secret_role: Some(role),
            ..self
        }
    }

    /// Gives the texts that mark a sample as live, each with what a test event has in its place.
    pub(in crate::providers) const fn with_test_marks(
        self,
        marks: &'static [(&'static str, &'static str)],
    ) -> Self {
        Self {
            test_marks: marks,
            ..self
        }
    }

    /// A live event's body as the provider's test mode would send it.
    #[cfg(feature = "testing")]
    pub(crate) fn test_body(&self, body: &str) -> String {
        self.test_marks
            .iter()
            .fold(body.to_owned(), |body, (live, test)| {
                body.replace(live, test)
            })
    }

    /// Names the headers that the provider always sends and its SDK requires, with made-up values.
    pub(in crate::providers) const fn with_headers(
        self,
        headers: &'static [(&'static str, &'static str)],
    ) -> Self {
        Self { headers, ..self }
    }

    #[cfg(feature = "testing")]
    pub(crate) fn headers(&self) -> &'static [(&'static str, &'static str)] {
        self.headers
    }

    /// The names of the options that this preset accepts, for [`Setup::option`].
    pub fn options(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.required_options()
            .chain(self.options.iter().copied())
            .chain(self.fetches_keys.then_some(KEY_ORIGIN))
    }

    /// The [options](Self::options) that must be given.
    pub fn required_options(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.required_options.iter().map(|(name, _)| *name)
    }

    /// Made-up values of the options that its samples need.
    pub fn example_options(&self) -> impl Iterator<Item = (&'static str, &'static str)> + use<> {
        self.required_options
            .iter()
            .chain(self.optional_examples)
            .copied()
    }

    /// Whether this preset fetches the provider's keys when none is given. That needs the feature
    /// `fetch-keys`.
    pub fn fetches_keys(&self) -> bool {
        self.fetches_keys
    }

    /// Whether this preset's webhooks are of no use without a client of the provider's API.
    pub fn needs_client(&self) -> bool {
        self.needs_client
    }

    /// Why this preset needs a secret in its URL, or `None` if it can do without. Any preset
    /// accepts one.
    pub fn url_secret_role(&self) -> Option<UrlSecretRole> {
        self.url_secret_role
    }

    /// The name, in lower case with hyphens.
    pub const fn name(&self) -> &'static str {
        self.name
    }

    /// The provider's signature scheme, or `None` if it signs nothing.
    pub fn scheme(&self) -> Option<Scheme> {
        self.scheme.map(|scheme| scheme())
    }

    /// The kind of key that the provider is known to issue, where its scheme allows several.
    #[cfg(feature = "testing")]
    pub(crate) fn usual_key(&self) -> Option<KeyKind> {
        self.usual_key
    }

    /// Makes the provider from the key, URL and options in `setup`.
    ///
    /// # Errors
    ///
    /// If `setup` lacks a key, URL secret, public URL or option that this preset needs, holds one
    /// that cannot be used, or has an option that this preset does not know.
    pub fn provider(&self, setup: &Setup) -> Result<Provider, ConfigError> {
        let options: Vec<_> = self.options().collect();
        if let Some(name) = setup
            .options
            .keys()
            .find(|name| !options.contains(&name.as_str()))
        {
            let known = if options.is_empty() {
                "none".to_owned()
            } else {
                options.join(", ")
            };
            let message = format!(
                "{} has no option {}; it has: {known}",
                self.name,
                Escaped(name)
            );
            return Err(ConfigError::new(ConfigErrorKind::Scheme, message));
        }
        let mut setup = setup.clone();
        if self.url_secret_role == Some(UrlSecretRole::Key) {
            setup.url_secrets.splice(..0, setup.key.take());
        }
        if self.url_secret_role.is_some() {
            setup.need_url_secret()?;
        }
        let provider = setup
            .url_secrets
            .iter()
            .cloned()
            .try_fold((self.build)(&setup)?, Provider::url_secret)?;
        #[cfg(feature = "fetch-keys")]
        if let Some(origin) = setup.option_value(KEY_ORIGIN) {
            let blame_option =
                |error| ConfigError::new(ConfigErrorKind::Scheme, format!("{KEY_ORIGIN}: {error}"));
            return provider.fetch_keys_from(origin).map_err(blame_option);
        }
        Ok(provider)
    }

    /// Whether `setup` lacks a URL secret that this preset needs.
    #[cfg(feature = "testing")]
    pub(crate) fn lacks_url_secret(&self, setup: &Setup) -> bool {
        let is_key = |role| role == UrlSecretRole::Key && setup.key.is_some();
        setup.url_secrets.is_empty() && self.url_secret_role.is_some_and(|role| !is_key(role))
    }

    /// Example live events with made-up values. The first is the most typical.
    pub fn samples(&self) -> &'static [Sample] {
        self.samples
    }
}

impl fmt::Debug for Preset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Preset").field(&self.name).finish()
    }
}

/// An example event, written from the provider's documentation with made-up values.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    name: &'static str,
    body: &'static str,
    headers: &'static [(&'static str, &'static str)],
}

impl Sample {
    pub(in crate::providers) const fn new(name: &'static str, body: &'static str) -> Self {
        Self {
            name,
            body,
            headers: &[],
        }
    }

    pub(in crate::providers) const fn with_headers(
        self,
        headers: &'static [(&'static str, &'static str)],
    ) -> Self {
        Self { headers, ..self }
    }

    /// The event's name. Where an event has several shapes, the others have a suffix after a colon.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The body.
    pub fn body(&self) -> &'static str {
        self.body
    }

    /// The headers that are sent with this event, apart from the signature's.
    pub fn headers(&self) -> &'static [(&'static str, &'static str)] {
        self.headers
    }
}
