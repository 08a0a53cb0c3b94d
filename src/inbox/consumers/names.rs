//! Matches the names that people type with those that the inbox knows, so that a typo is not taken
//! for an empty list.

use std::collections::{BTreeMap, BTreeSet};

use super::Feed;
use super::status::consumers;
use crate::delivery::Scope;
use crate::inbox::store::{Consumer, Purpose, Text, rows, statements};
use crate::inbox::{Error, ErrorKind, Filter, Inbox, Pause};
use crate::util::Escaped;

statements! {
    fn known_names() -> KnownName;
}

rows! {
    struct KnownName {
        provider: Text,
        account: Text,
    }
}

/// An error lists the known names if there are no more than this.
const MOST_LISTED: usize = 12;

/// The providers, accounts and consumers that an inbox knows. See [`Inbox::names`].
///
/// A typed name matches the known one that is exactly the same. Failing that, it matches one that
/// differs only in case, in spaces around it, or in having a space or `_` for `-`.
///
/// ```
/// use tower_webhook::inbox::{Error, Inbox, Pause};
///
/// async fn pause_typed(inbox: &Inbox) -> Result<bool, Error> {
///     let pause = inbox.resolve_pause(Pause::all().provider("Paystack").account("m1 ")).await?;
///     inbox.operator("ada").pause(&pause).await
/// }
/// ```
#[derive(Debug, Clone, Default)]
pub struct Names {
    providers: BTreeSet<String>,
    accounts: BTreeSet<String>,
    consumers: BTreeSet<String>,
    /// The providers that each account is known to have.
    providers_of: BTreeMap<String, BTreeSet<String>>,
}

impl Names {
    /// The providers' names, in order.
    pub fn providers(&self) -> impl Iterator<Item = &str> {
        self.providers
            .iter()
            .map(String::as_str)
            .filter(|name| !name.is_empty())
    }

    /// The accounts' names, in order.
    pub fn accounts(&self) -> impl Iterator<Item = &str> {
        self.accounts
            .iter()
            .map(String::as_str)
            .filter(|name| !name.is_empty())
    }

    /// The consumers' names, in order. The default consumer's is empty.
    pub fn consumers(&self) -> impl Iterator<Item = &str> {
        self.consumers.iter().map(String::as_str)
    }

    /// The provider that `typed` means. An empty name stays as it is.
    ///
    /// # Errors
    ///
    /// [`NotFound`](ErrorKind::NotFound) if it matches none, and [`Config`](ErrorKind::Config) if
    /// it matches several. The message can list known names.
    pub fn provider(&self, typed: &str) -> Result<String, Error> {
        find("provider", &self.providers, typed)
    }

    /// The account that `typed` means.
    ///
    /// # Errors
    ///
    /// The same as [`provider`](Self::provider).
    pub fn account(&self, typed: &str) -> Result<String, Error> {
        find("account", &self.accounts, typed)
    }

    /// The consumer that `typed` means.
    ///
    /// # Errors
    ///
    /// The same as [`provider`](Self::provider).
    pub fn consumer(&self, typed: &str) -> Result<String, Error> {
        find(
            "consumer",
            &self.consumers,
            if typed.trim() == "(default)" {
                ""
            } else {
                typed
            },
        )
    }

    /// Fails if the pause's account is only other providers', so that it would hold nothing.
    pub(crate) fn check(&self, pause: &Pause) -> Result<(), Error> {
        let Some((provider, account)) = pause.only_provider().zip(pause.only_account()) else {
            return Ok(());
        };
        if self
            .providers_of
            .get(account)
            .is_none_or(|known| known.contains(provider))
        {
            return Ok(());
        }
        let problem = format!(
            "the provider {} has no account named {}",
            Escaped(provider),
            Escaped(account)
        );
        Err(Error::new(ErrorKind::NotFound, problem))
    }
}

fn find(what: &str, known: &BTreeSet<String>, typed: &str) -> Result<String, Error> {
    if typed.is_empty() || known.contains(typed) {
        return Ok(typed.to_owned());
    }
    let folded = |name: &str| {
        name.split_whitespace()
            .collect::<Vec<_>>()
            .join("-")
            .replace('_', "-")
            .to_lowercase()
    };
    let sought = folded(typed);
    let known = Vec::from_iter(known.iter().filter(|name| !name.is_empty()));
    let list = |names: &[&String]| {
        Vec::from_iter(names.iter().map(|name| Escaped(name).to_string())).join(", ")
    };
    let missing = format!("there is no {what} named {}", Escaped(typed));
    match &known
        .iter()
        .copied()
        .filter(|name| folded(name) == sought)
        .collect::<Vec<_>>()[..]
    {
        [name] => Ok((*name).clone()),
        [] if known.is_empty() || known.len() > MOST_LISTED => {
            Err(Error::new(ErrorKind::NotFound, missing))
        }
        [] => Err(Error::new(
            ErrorKind::NotFound,
            format!("{missing}; the inbox knows {}", list(&known)),
        )),
        several => Err(Error::config(format!(
            "{missing}; it could mean any of {}",
            list(several)
        ))),
    }
}

impl Inbox {
    /// Makes these providers and accounts [known](Self::names) before their first events, so that
    /// they can be paused.
    ///
    /// A layer with one provider does this by itself. If the database is slow or down, the names
    /// are stored later.
    pub async fn declare(&self, scopes: impl IntoIterator<Item = Scope>) {
        scopes
            .into_iter()
            .for_each(|scope| self.0.tally.declare(&scope));
        self.flush().await;
    }

    /// Lists the consumers, and the providers and accounts that have had a request or an event,
    /// have a subscription, or have been [declared](Self::declare). If the filter names an account,
    /// the providers and accounts are its alone.
    ///
    /// # Errors
    ///
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails.
    pub async fn names(&self, filter: &Filter) -> Result<Names, Error> {
        self.flush().await;
        let (mut tx, mut names) = (self.db().begin(Purpose::Read).await?, Names::default());
        for KnownName { provider, account } in tx.all(known_names()).await? {
            if filter
                .account
                .as_ref()
                .is_none_or(|only| *only == account.0)
            {
                names
                    .providers_of
                    .entry(account.0.clone())
                    .or_default()
                    .insert(provider.0.clone());
                names.providers.insert(provider.0);
                names.accounts.insert(account.0);
            }
        }
        for own in self
            .0
            .router
            .current(&mut tx)
            .await?
            .subscriptions()
            .filter(|_| filter.account.is_none())
        {
            // Payments subscribe to every preset, whether it is used or not.
            names
                .providers
                .extend(own.provider.clone().filter(|_| own.feed == Feed::Events));
            for account in own.accounts.iter().flatten() {
                names.accounts.insert(account.clone());
                if let Some(provider) = own.provider.clone().filter(|_| own.feed == Feed::Events) {
                    names
                        .providers_of
                        .entry(account.clone())
                        .and_modify(|known| _ = known.insert(provider));
                }
            }
        }
        names.consumers = tx
            .all(consumers(tx.now()))
            .await?
            .iter()
            .map(|row| row.name.as_str().to_owned())
            .collect();
        tx.commit().await.map(|()| names)
    }

    /// Replaces the provider, account and consumer that a person has typed with the [names](Names)
    /// that they mean.
    ///
    /// # Errors
    ///
    /// The same as [`Names::provider`] and [`names`](Self::names).
    pub async fn resolve(&self, filter: Filter) -> Result<Filter, Error> {
        if filter.provider.is_none() && filter.account.is_none() && filter.consumer.is_none() {
            return Ok(filter);
        }
        let (names, mut filter) = (self.names(&Filter::new()).await?, filter);
        filter.provider = filter
            .provider
            .map(|typed| names.provider(&typed))
            .transpose()?;
        filter.account = filter
            .account
            .map(|typed| names.account(&typed))
            .transpose()?;
        let consumer = filter
            .consumer
            .map(|typed| names.consumer(typed.as_str()))
            .transpose()?;
        filter.consumer = consumer.as_deref().map(Consumer::named);
        Ok(filter)
    }

    /// Like [`resolve`](Self::resolve), for a pause.
    ///
    /// # Errors
    ///
    /// The same as [`resolve`](Self::resolve).
    pub async fn resolve_pause(&self, pause: Pause) -> Result<Pause, Error> {
        let names = self.names(&Filter::new()).await?;
        let pause = Pause {
            consumer: pause
                .consumer
                .map(|typed| names.consumer(&typed))
                .transpose()?,
            provider: pause
                .provider
                .map(|typed| names.provider(&typed))
                .transpose()?,
            account: pause
                .account
                .map(|typed| names.account(&typed))
                .transpose()?,
        };
        names.check(&pause).map(|()| pause)
    }
}
