//! The figures that operators ask for. Only [`Inbox::stats`] reads every event.

use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;

use super::ScopeFilter;
use crate::delivery::{Environment, Scope};
use crate::inbox::store::{Consumer, Row, Text, TextOrAny, columns, rows, statements, text};
use crate::inbox::{Activity, Error, Filter, Inbox, Resolution, Stats, consumers};

statements! {
    fn counts(
        span: Duration, account: TextOrAny, since: Timestamp, until: Timestamp, provider: Option<Text>,
        environment: Option<Environment>, consumer: Option<&Consumer>,
    ) -> Count;
    fn accounts(now: Timestamp, span: Duration, recently: Duration, scope: ScopeFilter<'_>) -> AccountHealth;
}

const RECENTLY: Duration = Duration::from_hours(24);

rows! {
    /// How often one thing happened to one provider's events in one period.
    ///
    /// ```
    /// use tower_webhook::inbox::{Activity, Error, Filter, Inbox, Resolution};
    ///
    /// async fn print_hours(inbox: &Inbox) -> Result<(), Error> {
    ///     let counts = inbox.counts(&Filter::new().provider("acme"), Resolution::Hour).await?;
    ///     for count in counts.iter().filter(|count| count.activity() == Activity::Received) {
    ///         println!("{} {}", count.started_at(), count.value());
    ///     }
    ///     Ok(())
    /// }
    /// ```
    #[derive(Debug, Clone)]
    pub struct Count {
        started_at: Timestamp,
        scope: Option<Scope> = counted_scope,
        activity: Activity,
        amount: u64,
    }
}

fn counted_scope(row: &Row) -> Result<Option<Scope>, Error> {
    let is_sum = row.get::<TextOrAny>("account")?.0.is_none();
    Ok(columns::scope_if_known(row)?.map(|scope| {
        if is_sum {
            scope.with_account("")
        } else {
            scope
        }
    }))
}

impl Count {
    /// When the period began.
    pub fn started_at(&self) -> Timestamp {
        self.started_at
    }

    /// The provider and environment, with the account if one was asked for. `None` for requests
    /// that were refused before a provider was chosen.
    pub fn scope(&self) -> Option<&Scope> {
        self.scope.as_ref()
    }

    /// What happened.
    pub fn activity(&self) -> Activity {
        self.activity
    }

    /// How often it happened in the period.
    pub fn value(&self) -> u64 {
        self.amount
    }
}

impl Inbox {
    /// Counts over time, oldest first, for a chart. Periods in which nothing happened are left out.
    ///
    /// The filter can name a provider, an environment, an account, a consumer and times. The counts
    /// are summed over all accounts and consumers unless one is named. Each process writes its
    /// counts about once a second, so a crash can lose the last few.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the filter has any other condition.
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn counts(
        &self,
        filter: &Filter,
        resolution: Resolution,
    ) -> Result<Vec<Count>, Error> {
        filter.check_is_of_scope_and_time("counts")?;
        self.flush().await;
        let account = TextOrAny(filter.account.clone());
        let provider = filter.provider.as_deref().map(text);
        let (since, until, consumer) = (filter.start(), filter.end(), filter.consumer.as_ref());
        self.db()
            .browse(counts(
                resolution.period(),
                account,
                since,
                until,
                provider,
                filter.environment,
                consumer,
            ))
            .await
    }

    /// The health of each account that has had a request, an event or a job, or has been
    /// [declared](Self::declare), by name.
    ///
    /// The filter can name a provider, an environment and an account.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the filter has any other condition, or names
    /// a consumer. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn accounts(&self, filter: &Filter) -> Result<Vec<AccountHealth>, Error> {
        if !filter.is_of_scope() {
            return Err(Error::config(
                "accounts are chosen by provider, environment and account alone",
            ));
        }
        self.flush().await;
        let now = self.db().now().await?;
        self.db()
            .browse(accounts(
                now,
                Resolution::Hour.period(),
                RECENTLY,
                filter.scope(),
            ))
            .await
    }

    /// Counts all consumers' jobs, the events that have none, and the watches, and reports how long
    /// each provider has been silent. The call reads every row.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn stats(&self) -> Result<Stats, Error> {
        self.flush().await;
        Stats::count(self.db(), None).await
    }

    /// Like [`stats`](Self::stats), with one consumer's jobs. An empty name is the default
    /// consumer.
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::inbox::ErrorKind::NotFound) if there is no such consumer.
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn consumer_stats(&self, name: &str) -> Result<Stats, Error> {
        let consumer = Consumer::named(name);
        consumers::check_is_meant(self.db(), &consumer).await?;
        self.flush().await;
        Stats::count(self.db(), Some(&consumer)).await
    }
}

rows! {
    /// The health of one account, which a provider's totals would hide.
    ///
    /// ```
    /// use tower_webhook::inbox::{Activity, Error, Filter, Inbox};
    ///
    /// async fn print_refused(inbox: &Inbox) -> Result<(), Error> {
    ///     for account in inbox.accounts(&Filter::new()).await? {
    ///         if account.is_being_refused() {
    ///             let (scope, refused) = (account.scope(), account.recent(Activity::Refused));
    ///             println!("{scope}: {refused} refused, last heard {:?}", account.last_heard());
    ///         }
    ///     }
    ///     Ok(())
    /// }
    /// ```
    #[derive(Debug, Clone)]
    pub struct AccountHealth {
        scope: Scope = columns::scope,
        heard_at: Option<Timestamp>,
        silence: Option<Duration>,
        refused_at: Option<Timestamp>,
        recent: HashMap<Activity, u64> = recent_counts,
    }
}

/// Reads words that are in turn an activity and an amount.
fn recent_counts(row: &Row) -> Result<HashMap<Activity, u64>, Error> {
    let counts = row.get::<Option<String>>("counts")?.unwrap_or_default();
    let mut recent = HashMap::new();
    let mut words = counts.split(' ');
    while let Some((activity, amount)) = words.next().zip(words.next()) {
        if let Some((activity, amount)) = Activity::from_label(activity).zip(amount.parse().ok()) {
            recent
                .entry(activity)
                .and_modify(|sum: &mut u64| *sum = sum.saturating_add(amount))
                .or_insert(amount);
        }
    }
    Ok(recent)
}

impl AccountHealth {
    /// The provider, environment and account.
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// When an authentic webhook last arrived for the account, duplicates included.
    pub fn last_heard(&self) -> Option<Timestamp> {
        self.heard_at
    }

    /// The time since [`last_heard`](Self::last_heard).
    pub fn silence(&self) -> Option<Duration> {
        self.silence
    }

    /// When a request for the account was last refused, by a layer that [keeps
    /// refusals](crate::WebhookLayer::keep_refused).
    pub fn last_refused(&self) -> Option<Timestamp> {
        self.refused_at
    }

    /// Whether the account's latest request was refused, as happens after the provider has rotated
    /// its secret.
    pub fn is_being_refused(&self) -> bool {
        self.refused_at > self.heard_at
    }

    /// How often `activity` happened in this hour and the 23 before it, over all consumers.
    pub fn recent(&self, activity: Activity) -> u64 {
        self.recent.get(&activity).copied().unwrap_or_default()
    }
}
