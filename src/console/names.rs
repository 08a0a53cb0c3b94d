//! Matches the names in a request with those that the inbox knows, as people type them.

use super::context::Context;
use super::link::field_value;
use super::problem::Problem;

/// The most accounts that a field suggests. Any other can still be typed.
const MAX_SUGGESTIONS: usize = 200;

impl Context {
    /// Replaces each typed name with the one that it means, and notes the first that matches
    /// nothing.
    pub(super) async fn resolve_names(&mut self) -> Result<(), Problem> {
        self.names = self.inbox().names(&self.visible()).await?;
        for field in ["provider", "account", "consumer"] {
            let Some(typed) = self.params.name(field) else {
                continue;
            };
            let meant = match (field, self.confinement()) {
                ("provider", _) => self.names.provider(typed),
                ("account", None) => self.names.account(typed),
                ("consumer", None) => self.names.consumer(typed),
                // The answer would tell a confined viewer which accounts and consumers exist.
                _ => continue,
            };
            match meant {
                Ok(name) => self.params.set(field, &field_value(&name)),
                Err(_) => self.unknown_name = self.unknown_name.or(Some(field)),
            }
        }
        Ok(())
    }

    /// Fails if a name matched nothing, so that a typo is not taken for an empty list.
    pub(super) fn refuse_unknown_names(&self) -> Result<(), Problem> {
        self.account()?;
        self.unknown_name
            .map_or(Ok(()), |field| Err(Problem::UnknownName(field)))
    }

    pub(super) fn suggested_accounts(&self) -> Vec<&str> {
        self.names.accounts().take(MAX_SUGGESTIONS).collect()
    }

    /// The providers to choose from, with the one that the request names.
    pub(super) fn offered_providers(&self) -> Vec<&str> {
        let named = self
            .params
            .get("provider")
            .filter(|named| self.names.providers().all(|known| known != *named));
        self.names.providers().chain(named).collect()
    }
}
