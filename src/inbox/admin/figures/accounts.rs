use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;

use super::{Activity, Resolution};
use crate::delivery::Scope;
use crate::inbox::admin::ScopeFilter;
use crate::inbox::store::{Row, columns, rows, statements};
use crate::inbox::{Error, Filter, Inbox};

statements! {
    fn accounts(now: Timestamp, span: Duration, recently: Duration, scope: ScopeFilter<'_>) -> AccountHealth;
}

const RECENTLY: Duration = Duration::from_hours(24);

rows! {
    /// The health of one account, which a provider's totals would hide.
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
    let (counts, mut recent) = (row.get::<Option<String>>("counts")?.unwrap_or_default(), HashMap::new());
    let mut words = counts.split(' ');
    while let Some((activity, amount)) = words.next().zip(words.next()) {
        if let Some((activity, amount)) = Activity::from_label(activity).zip(amount.parse().ok()) {
            recent.entry(activity).and_modify(|sum: &mut u64| *sum = sum.saturating_add(amount)).or_insert(amount);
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

    /// Whether the account's latest request was refused, as happens after the provider has rotated its secret.
    pub fn is_being_refused(&self) -> bool {
        self.refused_at > self.heard_at
    }

    /// How often `activity` happened in this hour and the 23 before it, over all consumers.
    pub fn recent(&self, activity: Activity) -> u64 {
        self.recent.get(&activity).copied().unwrap_or_default()
    }
}

impl Inbox {
    /// The health of each account that has had a request, an event or a job, or has been [declared](Self::declare), by name.
    ///
    /// The filter can name a provider, an environment and an account.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the filter has any other condition, or names a consumer.
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn accounts(&self, filter: &Filter) -> Result<Vec<AccountHealth>, Error> {
        if !filter.is_of_scope() {
            return Err(Error::config("accounts are chosen by provider, environment and account alone"));
        }
        self.flush().await;
        let now = self.db().now().await?;
        self.db().browse(accounts(now, Resolution::Hour.period(), RECENTLY, filter.scope())).await
    }
}
