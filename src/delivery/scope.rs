use std::fmt;
use std::sync::Arc;

use crate::util::{Escaped, labelled_enum};

/// The provider, environment and account that an event belongs to. Event keys and subjects in
/// different scopes never collide.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Scope {
    provider: Arc<str>,
    environment: Environment,
    account: Option<Arc<str>>,
}

labelled_enum! {
    /// Whether a provider's events move real money.
    #[derive(Default, serde::Serialize, serde::Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum Environment {
        /// Live events.
        #[default]
        Production = "production",
        /// Test events, kept apart from live ones.
        Sandbox = "sandbox",
    }
}

impl Scope {
    /// Creates the scope of the named provider in production, with no account.
    pub fn new(provider: &str) -> Self {
        Self {
            provider: provider.into(),
            environment: Environment::Production,
            account: None,
        }
    }

    /// Sets the environment.
    #[must_use]
    pub fn with_environment(self, environment: Environment) -> Self {
        Self {
            environment,
            ..self
        }
    }

    /// Sets the account. An empty name means no account.
    #[must_use]
    pub fn with_account(self, account: &str) -> Self {
        Self {
            account: (!account.is_empty()).then(|| account.into()),
            ..self
        }
    }

    /// The provider's name, the same in every environment.
    pub fn provider(&self) -> &str {
        &self.provider
    }

    /// Production or sandbox.
    pub fn environment(&self) -> Environment {
        self.environment
    }

    /// The merchant or tenant, where one was named.
    pub fn account(&self) -> Option<&str> {
        self.account.as_deref()
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Escaped(&self.provider))?;
        if self.environment != Environment::Production {
            write!(f, " ({})", self.environment)?;
        }
        self.account()
            .map_or(Ok(()), |account| write!(f, " for {}", Escaped(account)))
    }
}
