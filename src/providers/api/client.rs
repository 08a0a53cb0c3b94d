use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Transport;
use crate::ConfigError;
use crate::delivery::{Environment, Scope};

/// A client of the API that `A` describes, for one account. Cheap to make and to clone, so each
/// merchant can have one.
///
/// With an inbox it is a `Poller`, and has `backfill`.
#[must_use]
pub struct Client<A> {
    pub(super) api: Arc<A>,
    pub(super) transport: Transport,
    pub(super) scope: Scope,
}

impl<A> Client<A> {
    /// A client whose events are those of `provider`. With a test key they are the sandbox's,
    /// whatever `environment` is.
    pub fn new(provider: &str, environment: Environment, transport: Transport, api: A) -> Self {
        let environment = if transport.has_test_key() {
            Environment::Sandbox
        } else {
            environment
        };
        Self {
            api: Arc::new(api),
            transport,
            scope: Scope::new(provider).with_environment(environment),
        }
    }

    /// Sends requests to this origin instead, such as `http://127.0.0.1:8080`.
    ///
    /// # Errors
    ///
    /// If `url` is neither `https` nor `http` on loopback, or has credentials or a query.
    pub fn base_url(mut self, url: &str) -> Result<Self, ConfigError> {
        self.transport.set_base(url)?;
        Ok(self)
    }

    /// Sets how long one request may take, to the end of its answer. The default is 15 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.transport.timeout = timeout;
        self
    }

    /// Sets the total time that one call may wait between retries. The default is 45 s; zero turns
    /// retries off.
    pub fn max_wait(mut self, wait: Duration) -> Self {
        self.transport.max_wait = wait;
        self
    }

    /// Sets the largest answer that is read, in bytes. The default is 4 MiB.
    pub fn max_response_size(mut self, bytes: usize) -> Self {
        self.transport.max_size = bytes;
        self
    }

    /// Sets the account under which polled and backfilled events are stored. It must be the
    /// [`account`](crate::Provider::account) of the provider that receives the webhooks.
    pub fn account(mut self, account: &str) -> Self {
        self.scope = self.scope.with_account(account);
        self
    }

    /// Whether the key is a test key, such as `sk_test_…`. The client's events are then the
    /// sandbox's.
    pub fn has_test_key(&self) -> bool {
        self.transport.has_test_key()
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(in crate::providers) fn with_api(self, api: A) -> Self {
        Self {
            api: Arc::new(api),
            ..self
        }
    }

    /// The description of the API.
    pub fn api(&self) -> &A {
        &self.api
    }

    /// The transport, for a call that the client does not have.
    pub fn transport(&self) -> &Transport {
        &self.transport
    }
}

impl<A> Clone for Client<A> {
    fn clone(&self) -> Self {
        Self {
            api: self.api.clone(),
            transport: self.transport.clone(),
            scope: self.scope.clone(),
        }
    }
}

/// Leaves out `A`, which may hold a secret.
impl<A> fmt::Debug for Client<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("transport", &self.transport)
            .field("scope", &self.scope)
            .finish_non_exhaustive()
    }
}
