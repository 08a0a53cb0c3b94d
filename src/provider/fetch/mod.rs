//! Public keys that are fetched from the provider when a request names one.

mod fetcher;
mod source;

use std::sync::Arc;

use super::Provider;
use crate::signature::{Obtained, Scheme, VerifyError};
use crate::{ConfigError, ConfigErrorKind};

pub(super) use fetcher::Fetcher;
pub use fetcher::KeyTiming;
pub use source::KeySource;

impl Provider {
    /// Creates a provider that signs by `scheme`, with public keys that are fetched from `source`.
    ///
    /// Nothing is fetched until a request names a key. Clones share the cache, so create the
    /// provider once. [`also_key`](Self::also_key) pins a key beside the fetched ones. While a key
    /// is unavailable, the layer answers 503.
    ///
    /// ```
    /// use tower_webhook::provider::{KeySource, Provider};
    /// use tower_webhook::signature::{Algorithm, Claims, Locator, Scheme};
    ///
    /// let claims = Claims::new().require("/aud", ["our-account"]).body_sha256("/sha256").require_expiry();
    /// let scheme = Scheme::jwt(Algorithm::EcdsaSha256, Locator::bearer(), claims);
    /// let provider = Provider::with_key_source("acme", scheme, KeySource::jwks("https://acme.example/jwks.json")?)?;
    /// # Ok::<(), tower_webhook::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails like [`Provider::new`] for an invalid name or scheme. Also returns
    /// [`ConfigErrorKind::Scheme`] if the scheme takes a shared secret, or does not say where a
    /// request names its key.
    pub fn with_key_source(
        name: &str,
        scheme: Scheme,
        source: KeySource,
    ) -> Result<Self, ConfigError> {
        Self::without_key(name, scheme)?.fetching(source, KeyTiming::new())
    }

    /// Fetches keys from this origin instead of the provider's own, such as a mock server in tests
    /// or a gateway.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Scheme`] if the provider fetches no keys. Returns
    /// [`ConfigErrorKind::Url`] unless `origin` is `https://host[:port]`, or the same with `http`
    /// on loopback.
    pub fn fetch_keys_from(self, origin: &str) -> Result<Self, ConfigError> {
        let pinned = || {
            ConfigError::new(
                ConfigErrorKind::Scheme,
                "this provider's key is pinned, so it fetches none",
            )
        };
        let fetcher = self.0.fetcher.clone().ok_or_else(pinned)?;
        self.fetching(fetcher.source.clone().at(origin)?, fetcher.timing)
    }

    /// Sets when keys are fetched again, and empties the cache. It has no effect on a provider that
    /// fetches no keys.
    pub fn key_timing(self, timing: KeyTiming) -> Self {
        let changed = self
            .0
            .fetcher
            .as_ref()
            .and_then(|fetcher| self.clone().fetching(fetcher.source.clone(), timing).ok());
        changed.unwrap_or(self)
    }

    fn fetching(mut self, source: KeySource, timing: KeyTiming) -> Result<Self, ConfigError> {
        let fetcher = Fetcher::new(
            self.scope().provider(),
            self.scheme().clone(),
            source,
            timing,
        );
        self.profile().verifier.use_cache(fetcher.cache.clone())?;
        self.settings().fetcher = Some(Arc::new(fetcher));
        Ok(self)
    }

    /// Fetches the key that the error `lack` reports as missing. Any other error is returned
    /// unchanged.
    pub(super) async fn fetch_key(&self, lack: VerifyError) -> Result<Obtained, VerifyError> {
        match self.0.fetcher.as_ref().zip(lack.wanted_key()) {
            Some((fetcher, id)) => fetcher.key(id).await.map(Obtained::Key),
            None => Err(lack),
        }
    }
}
