//! Tells a provider's test events from its real ones.

use std::sync::Arc;

use super::Provider;
use super::settings::GivenKey;
use crate::delivery::{Environment, Payload, Scope};
use crate::signature::Key;

impl Provider {
    /// Declares that an event is a test if `is_test` says so, in addition to any earlier rule.
    ///
    /// A test event belongs to the sandbox, whatever the provider's
    /// [environment](Self::environment). So does an event that was signed with a test key, such as
    /// `sk_test_…`. Nothing makes a sandbox's event a real one. A layer runs no handler for it,
    /// unless it [accepts test events](crate::WebhookLayer::accept_test_events).
    ///
    /// ```
    /// use tower_webhook::delivery::{Environment, Payload};
    /// # use tower_webhook::{Provider, signature::{Algorithm, Encoding, Locator, Scheme}};
    ///
    /// # let scheme = Scheme::new(Algorithm::HmacSha256, Encoding::Hex, Locator::header("x-acme-signature"));
    /// let provider = Provider::new("acme", scheme, "a secret")?.test_when(|payload| payload.has_text("/mode", "test"));
    /// assert_eq!(provider.scope_of(&Payload::new(r#"{"mode":"test"}"#)).environment(), Environment::Sandbox);
    /// # Ok::<(), tower_webhook::ConfigError>(())
    /// ```
    pub fn test_when(mut self, is_test: impl Fn(&Payload) -> bool + Send + Sync + 'static) -> Self {
        self.settings().test_flags.push(Arc::new(is_test));
        self
    }

    /// Names how this provider's test keys begin, where [`Key::is_for_test_mode`] does not know
    /// them.
    pub(crate) fn test_keys_start_with(mut self, prefixes: &'static [&'static str]) -> Self {
        self.settings().test_key_prefixes = prefixes;
        for given in std::mem::take(&mut self.settings().keys) {
            self.remember_key(given.key);
        }
        self
    }

    pub(super) fn remember_key(&mut self, key: Key) {
        let has_prefix = |prefix: &&str| key.as_given().starts_with(prefix.as_bytes());
        let is_test = key.is_for_test_mode() || self.0.test_key_prefixes.iter().any(has_prefix);
        self.settings().keys.push(GivenKey { key, is_test });
    }

    /// Whether any of the keys is for the provider's test mode. The events that it signs belong to
    /// the sandbox.
    pub fn has_test_key(&self) -> bool {
        self.0.keys.iter().any(|key| key.is_test)
    }

    /// Returns the scope of an event that did not come as a webhook, such as one from the
    /// provider's API.
    ///
    /// This is the provider's own scope, or the sandbox's if the payload is a [test
    /// event](Self::test_when) or all the keys are test keys.
    pub fn scope_of(&self, payload: &Payload) -> Scope {
        let is_test = self.has_only_test_keys() || self.is_flagged(payload);
        let environment = if is_test {
            Environment::Sandbox
        } else {
            self.scope().environment()
        };
        self.scope().clone().with_environment(environment)
    }

    pub(crate) fn has_only_test_keys(&self) -> bool {
        !self.0.keys.is_empty() && self.0.keys.iter().all(|key| key.is_test)
    }

    /// Whether an event that the key with this number verified is a test, although the provider is
    /// in production.
    #[inline]
    pub(super) fn is_unexpected_test(&self, payload: &Payload, key: Option<usize>) -> bool {
        let is_test_key = || {
            key.and_then(|number| self.0.keys.get(number))
                .is_some_and(|key| key.is_test)
        };
        self.scope().environment() == Environment::Production
            && (is_test_key() || self.is_flagged(payload))
    }

    fn is_flagged(&self, payload: &Payload) -> bool {
        // Each flag reads a copy, so that the delivery keeps no index that only the flag needed.
        self.0
            .test_flags
            .iter()
            .any(|is_test| is_test(&payload.clone()))
    }
}
