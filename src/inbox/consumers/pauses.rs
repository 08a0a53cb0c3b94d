//! Which jobs a pause holds.

use std::fmt;

use crate::delivery::Scope;
use crate::inbox::Error;
use crate::inbox::store::{Consumer, FromRow, Row, TextOrAny, statements};
use crate::util::Escaped;

statements! {
    pub(super) fn pauses() -> Pause;
}

/// Selects the jobs to pause: all jobs, or those of a consumer, a provider, an account, or any
/// combination of these.
///
/// ```
/// use tower_webhook::inbox::{Error, Inbox, Pause};
///
/// async fn while_mending(inbox: &Inbox) -> Result<(), Error> {
///     let (ada, pause) = (inbox.operator("ada"), Pause::all().consumer("receipts").account("m1"));
///     ada.pause(&pause).await?;
///     ada.resume(&pause).await?;
///     Ok(())
/// }
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[must_use]
pub struct Pause {
    pub(super) consumer: Option<String>,
    pub(super) provider: Option<String>,
    pub(super) account: Option<String>,
}

impl Pause {
    /// Every job of every consumer.
    pub fn all() -> Self {
        Self {
            consumer: None,
            provider: None,
            account: None,
        }
    }

    /// Limits the pause to this consumer's jobs. An empty name is the default consumer.
    pub fn consumer(self, name: impl Into<String>) -> Self {
        Self {
            consumer: Some(name.into()),
            ..self
        }
    }

    /// Limits the pause to this provider's events.
    pub fn provider(self, name: impl Into<String>) -> Self {
        Self {
            provider: Some(name.into()),
            ..self
        }
    }

    /// Limits the pause to this account's events. An empty name means the events with no account.
    pub fn account(self, name: impl Into<String>) -> Self {
        Self {
            account: Some(name.into()),
            ..self
        }
    }

    /// The consumer that the pause is limited to, if any.
    pub fn only_consumer(&self) -> Option<&str> {
        self.consumer.as_deref()
    }

    /// The provider that the pause is limited to, if any.
    pub fn only_provider(&self) -> Option<&str> {
        self.provider.as_deref()
    }

    /// The account that the pause is limited to, if any.
    pub fn only_account(&self) -> Option<&str> {
        self.account.as_deref()
    }

    /// Whether there can be a job that both pauses hold, so that ending one alone does not let it
    /// run.
    pub fn overlaps(&self, other: &Self) -> bool {
        let agree = |(own, other): (TextOrAny, TextOrAny)| {
            own.0.zip(other.0).is_none_or(|(own, other)| own == other)
        };
        self.names().into_iter().zip(other.names()).all(agree)
    }

    /// Every pause that would hold this consumer's jobs of this scope.
    pub(crate) fn that_would_hold<'a>(
        consumer: &'a Consumer,
        scope: &'a Scope,
    ) -> impl Iterator<Item = Self> {
        let names = [
            consumer.as_str(),
            scope.provider(),
            scope.account().unwrap_or_default(),
        ];
        (0..8).map(move |choice| {
            let [consumer, provider, account] =
                [0, 1, 2].map(|bit| (choice >> bit & 1 == 1).then(|| names[bit].to_owned()));
            Self {
                consumer,
                provider,
                account,
            }
        })
    }

    pub(super) fn names(&self) -> [TextOrAny; 3] {
        [&self.consumer, &self.provider, &self.account].map(|name| TextOrAny(name.clone()))
    }
}

impl FromRow for Pause {
    fn from_row(row: &Row) -> Result<Self, Error> {
        let name = |column| row.get(column).map(|TextOrAny(name)| name);
        Ok(Self {
            consumer: name("consumer")?,
            provider: name("provider")?,
            account: name("account")?,
        })
    }
}

/// Such as `consumer receipts, account m1`.
impl fmt::Display for Pause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            ("consumer", &self.consumer),
            ("provider", &self.provider),
            ("account", &self.account),
        ];
        let parts = parts
            .into_iter()
            .filter_map(|(what, name)| match name.as_deref()? {
                "" if what == "consumer" => Some("the default consumer".to_owned()),
                "" => Some(format!("the unnamed {what}")),
                name => Some(format!("{what} {}", Escaped(name))),
            });
        let parts: Vec<_> = parts.collect();
        f.pad(&if parts.is_empty() {
            "all jobs".to_owned()
        } else {
            parts.join(", ")
        })
    }
}
