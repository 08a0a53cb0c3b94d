//! One concern: what it says, which items it has, and its JSON.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::delivery::{Environment, Scope};
use crate::inbox::store::{from_column, to_value};
use crate::inbox::{ConcernKind, Error, Filter, Pause, PaymentFilter, Severity};
use crate::util::Escaped;

/// Counts stop here, so that their cost does not grow with a backlog.
pub(super) const COUNT_LIMIT: u64 = 1000;

/// Something that needs a person, from when it begins until it ends. [`Inbox::concerns`] lists
/// them.
///
/// It serialises as the JSON that `inbox status`, the API and alerts give.
///
/// ```
/// use tower_webhook::inbox::{Error, Filter, Inbox, Items, Severity};
///
/// async fn print_urgent(inbox: &Inbox) -> Result<(), Error> {
///     for concern in inbox.concerns(&Filter::new()).await? {
///         if concern.severity() != Severity::Urgent || concern.mute().is_some() {
///             continue;
///         }
///         println!("{} {}", concern.summary(), concern.advice());
///         if let Items::Events(filter) = concern.items() {
///             println!("for example: {:?}", inbox.list(filter, 1).await?);
///         }
///     }
///     Ok(())
/// }
/// ```
///
/// [`Inbox::concerns`]: crate::inbox::Inbox::concerns
#[derive(Debug, Clone)]
pub struct Concern {
    id: ConcernId,
    kind: ConcernKind,
    items: Items,
    scope: Option<Scope>,
    count: u64,
    /// When the oldest of its present items arose.
    pub(crate) onset: Timestamp,
    /// When the newest did, where that is known.
    pub(crate) latest: Option<Timestamp>,
    /// How many things a person must judge one by one.
    pub(super) cases: u64,
    pub(super) since: Timestamp,
    pub(super) mute: Option<Mute>,
    /// In place of its kind's.
    pub(super) own_advice: Option<&'static str>,
}

/// Names a [`Concern`]. It is the same in every process, and each time that the concern comes back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ConcernId([u8; 6]);

/// What a [`Concern`] is about, as the argument of the call that lists exactly that.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Items {
    /// For [`Inbox::list`](crate::inbox::Inbox::list).
    Events(Filter),
    /// For [`Inbox::payments`](crate::inbox::Inbox::payments).
    Payments(PaymentFilter),
    /// For [`Refusals::list`](crate::inbox::Refusals::list).
    Refusals(Filter),
    /// For [`Inbox::abandoned_watches`](crate::inbox::Inbox::abandoned_watches).
    AbandonedWatches(Filter),
    /// One of [`Inbox::accounts`](crate::inbox::Inbox::accounts).
    Account(Scope),
    /// One of [`Inbox::comparisons`](crate::inbox::Inbox::comparisons).
    Comparison(Scope),
    /// One of [`Inbox::pauses`](crate::inbox::Inbox::pauses).
    Pause(Pause),
}

/// An operator's word that a [`Concern`] is known or intended.
///
/// ```
/// use std::time::Duration;
/// use tower_webhook::inbox::{Concern, ConcernKind, Error, Inbox, Mute};
///
/// async fn mute_silence(inbox: &Inbox, concern: &Concern) -> Result<(), Error> {
///     if let Some(until) = concern.mute().map(Mute::until) {
///         println!("already muted until {until:?}");
///     } else if concern.kind() == ConcernKind::Silence {
///         let ada = inbox.operator("ada").reason("the shop is closed");
///         ada.mute(concern, Some(Duration::from_hours(48))).await?;
///     }
///     Ok(())
/// }
/// ```
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "json-api", derive(schemars::JsonSchema))]
pub struct Mute {
    pub(super) operator: Option<String>,
    pub(super) reason: Option<String>,
    #[cfg_attr(feature = "json-api", schemars(with = "Option<String>"))]
    pub(super) until: Option<Timestamp>,
}

impl Concern {
    pub(crate) fn new(kind: ConcernKind, items: Items, count: u64, since: Timestamp) -> Self {
        let mut name = items.conditions();
        name.retain(|(condition, _)| *condition != "since");
        let hash = Sha256::digest(serde_json::to_vec(&(kind, name)).unwrap_or_default());
        let id = ConcernId(std::array::from_fn(|index| hash[index]));
        Self {
            id,
            kind,
            scope: items.scope(),
            items,
            count,
            onset: since,
            latest: None,
            cases: count,
            since,
            mute: None,
            own_advice: None,
        }
    }

    /// Its name, by which an operator mutes it.
    pub fn id(&self) -> ConcernId {
        self.id
    }

    /// What it is about.
    pub fn kind(&self) -> ConcernKind {
        self.kind
    }

    /// How soon it needs a person.
    pub fn severity(&self) -> Severity {
        let is_stray = self.kind == ConcernKind::Refusals && self.scope.is_none();
        if is_stray {
            Severity::Warning
        } else {
            self.kind.severity()
        }
    }

    /// The consumer that it is about, if it is about one. The default consumer's name is empty.
    pub fn consumer(&self) -> Option<&str> {
        match &self.items {
            Items::Events(filter) => filter.consumer.as_ref().map(|consumer| consumer.as_str()),
            Items::Pause(pause) => pause.only_consumer(),
            _ => None,
        }
    }

    /// The provider and environment that it is about, if it is about one, with the account if it is
    /// about one of those.
    pub fn scope(&self) -> Option<&Scope> {
        self.scope.as_ref()
    }

    /// When it began. Where no [`Monitor`](crate::inbox::Monitor) runs, that is when its oldest
    /// item arose.
    pub fn since(&self) -> Timestamp {
        self.since
    }

    /// How many [items](Self::items) it has.
    pub fn count(&self) -> u64 {
        if self.is_capped() {
            COUNT_LIMIT
        } else {
            self.count
        }
    }

    /// Whether counting stopped at 1,000, so that there may be more.
    pub fn is_capped(&self) -> bool {
        self.count >= COUNT_LIMIT && self.kind != ConcernKind::Differences
    }

    /// One line that says what is wrong. It holds configured names, with control characters
    /// escaped, and nothing from a body or an error.
    pub fn summary(&self) -> String {
        let number = |one: &str, many: &str| match self.count {
            _ if self.is_capped() => format!("{COUNT_LIMIT} or more {many}"),
            1 => format!("1 {one}"),
            count => format!("{count} {many}"),
        };
        let consumer = match self.consumer().unwrap_or_default() {
            "" => "the default consumer".to_owned(),
            name => Escaped(name).to_string(),
        };
        let sender = self
            .scope
            .as_ref()
            .map_or_else(|| "no known provider".to_owned(), Scope::to_string);
        let jobs = number("job is", "jobs are");
        let payments = number("payment is", "payments are");
        match (self.kind, &self.items) {
            (ConcernKind::Refusals, _) => format!(
                "{} refused: {sender}",
                number("request was", "requests were")
            ),
            (ConcernKind::DeadJobs, _) => format!("{jobs} dead: {consumer}"),
            (ConcernKind::ParkedJobs, _) => format!("{jobs} parked: {consumer}"),
            (ConcernKind::FailingJobs, _) => format!("{jobs} failing: {consumer}"),
            (ConcernKind::JobsBehind, _) => {
                format!("Work is behind, and {jobs} waiting: {consumer}")
            }
            (ConcernKind::OpenCircuit, _) => {
                format!("A destination is down, and {jobs} waiting: {consumer}")
            }
            (ConcernKind::AbsentConsumer, _) => {
                format!("Nobody runs a consumer, and {jobs} waiting: {consumer}")
            }
            (ConcernKind::UnroutedMoney, _) => {
                format!(
                    "No consumer took {} money: {sender}",
                    number("event that reports", "events that report")
                )
            }
            (ConcernKind::TestEvents, _) => {
                format!(
                    "{} came to production: {sender}",
                    number("test event", "test events")
                )
            }
            (ConcernKind::Lookalikes, _) => {
                format!("{} a look-alike", number("event has", "events have"))
            }
            (ConcernKind::Silence, _) => format!("Nothing has come for unusually long: {sender}"),
            (ConcernKind::AbandonedWatches, _) => {
                format!("{} given up", number("watch was", "watches were"))
            }
            (ConcernKind::UnconfirmedPayments, _) => format!("{payments} unconfirmed"),
            (ConcernKind::ConflictingPayments, _) => {
                format!("{payments} in conflict or not understood")
            }
            (ConcernKind::OverduePayments, _) => format!("{payments} overdue"),
            (ConcernKind::ShortPayments, _) => format!("{payments} not for the expected amount"),
            (ConcernKind::Differences, _) => {
                format!("{payments} not as the provider has it: {sender}")
            }
            (ConcernKind::FailedComparison, _) => {
                format!("The payments could not be compared: {sender}")
            }
            (ConcernKind::Pause, Items::Pause(pause)) => format!("Paused: {pause}"),
            (ConcernKind::Pause, _) => {
                format!("A wider pause is in force, and {jobs} waiting: {consumer}")
            }
        }
    }

    /// What to do about it.
    pub fn advice(&self) -> &'static str {
        self.own_advice.unwrap_or(self.kind.advice())
    }

    /// What it is about.
    pub fn items(&self) -> &Items {
        &self.items
    }

    /// The filter of its [items](Self::items), as the command's flags and the API's query name it.
    /// A switch has the value `true`.
    pub fn conditions(&self) -> Vec<(&'static str, String)> {
        self.items.conditions()
    }

    /// Hides the reason of its mute, if that may quote what a viewer must not see.
    #[cfg(feature = "json-api")]
    pub(crate) fn with_mute_reason(mut self, shown: impl FnOnce(&str) -> &str) -> Self {
        if let Some(mute) = &mut self.mute {
            mute.reason = mute
                .reason
                .as_deref()
                .map(|reason| shown(reason).to_owned());
        }
        self
    }

    /// Who has muted it. A muted concern is still listed, but is not announced, and counts for no
    /// gauge.
    pub fn mute(&self) -> Option<&Mute> {
        self.mute.as_ref()
    }
}

impl Mute {
    /// The [operator's](crate::inbox::Inbox::operator) name.
    pub fn operator(&self) -> Option<&str> {
        self.operator.as_deref()
    }

    /// The [reason](crate::inbox::Operator::reason) that was given.
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// When the mute ends. `None` if it lasts as long as the concern.
    pub fn until(&self) -> Option<Timestamp> {
        self.until
    }
}

impl Items {
    fn list(&self) -> &'static str {
        match self {
            Self::Events(_) => "events",
            Self::Payments(_) => "payments",
            Self::Refusals(_) => "refusals",
            Self::AbandonedWatches(_) => "watches",
            Self::Account(_) => "accounts",
            Self::Comparison(_) => "comparisons",
            Self::Pause(_) => "pauses",
        }
    }

    fn scope(&self) -> Option<Scope> {
        match self {
            Self::Account(scope) | Self::Comparison(scope) => Some(scope.clone()),
            Self::Events(filter) | Self::Refusals(filter) => {
                let scope = Scope::new(filter.provider.as_deref().filter(|name| !name.is_empty())?);
                Some(
                    scope
                        .with_environment(filter.environment?)
                        .with_account(filter.account.as_deref().unwrap_or_default()),
                )
            }
            _ => None,
        }
    }

    /// Covers the conditions that concerns use.
    fn conditions(&self) -> Vec<(&'static str, String)> {
        let switch = |name, is_on: bool| is_on.then(|| (name, true.to_string()));
        let value = |name, value: Option<&str>| value.map(|value| (name, value.to_owned()));
        let name_or = |name, if_empty, own: Option<&str>| {
            if own == Some("") {
                switch(if_empty, true)
            } else {
                value(name, own)
            }
        };
        let provider = |name| name_or("provider", "no_provider", name);
        let account = |name| name_or("account", "no_account", name);
        let consumer = |name| name_or("consumer", "default_consumer", name);
        let conditions = match self {
            Self::Events(filter) | Self::Refusals(filter) | Self::AbandonedWatches(filter) => vec![
                provider(filter.provider.as_deref()),
                value("environment", filter.environment.map(Environment::as_str)),
                account(filter.account.as_deref()),
                consumer(filter.consumer.as_ref().map(|consumer| consumer.as_str())),
                value("state", filter.state.map(|state| state.as_str())),
                switch("retrying", filter.is_retrying),
                switch("overlooked", filter.is_overlooked),
                switch("lookalikes", filter.has_lookalikes),
                switch("abandoned", matches!(self, Self::AbandonedWatches(_))),
                filter.since.map(|time| ("since", time.to_string())),
            ],
            Self::Payments(filter) => {
                vec![
                    account(filter.account.as_deref()),
                    value("concern", filter.concern.map(|concern| concern.as_str())),
                ]
            }
            Self::Account(scope) | Self::Comparison(scope) => vec![
                provider(Some(scope.provider())),
                value("environment", Some(scope.environment().as_str())),
                account(scope.account().or(Some(""))),
            ],
            Self::Pause(pause) => {
                vec![
                    provider(pause.only_provider()),
                    account(pause.only_account()),
                    consumer(pause.only_consumer()),
                ]
            }
        };
        conditions.into_iter().flatten().collect()
    }
}

/// Something that needs a person.
#[derive(Serialize)]
#[cfg_attr(
    feature = "json-api",
    derive(schemars::JsonSchema),
    schemars(rename = "Concern")
)]
struct ConcernJson {
    id: String,
    kind: ConcernKind,
    severity: Severity,
    summary: String,
    advice: String,
    since: String,
    count: u64,
    /// Whether counting stopped, so that there may be more.
    capped: bool,
    consumer: Option<String>,
    provider: Option<String>,
    environment: Option<Environment>,
    account: Option<String>,
    items: ConcernItems,
    mute: Option<Mute>,
}

/// The list, and its query, that gives exactly a concern's items.
#[derive(Serialize)]
#[cfg_attr(feature = "json-api", derive(schemars::JsonSchema))]
struct ConcernItems {
    list: String,
    filter: BTreeMap<String, String>,
}

impl Serialize for Concern {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut filter: BTreeMap<_, _> = self
            .conditions()
            .into_iter()
            .map(|(name, value)| (name.to_owned(), value))
            .collect();
        // The same names would also list the pauses that overlap it.
        filter.extend(
            matches!(self.items, Items::Pause(_)).then(|| ("exact".to_owned(), true.to_string())),
        );
        ConcernJson {
            id: self.id.to_string(),
            kind: self.kind,
            severity: self.severity(),
            summary: self.summary(),
            advice: self.advice().to_owned(),
            since: self.since.to_string(),
            count: self.count(),
            capped: self.is_capped(),
            consumer: self.consumer().map(str::to_owned),
            provider: filter.get("provider").cloned(),
            environment: self.scope().map(Scope::environment),
            account: filter.get("account").cloned(),
            items: ConcernItems {
                list: self.items.list().to_owned(),
                filter,
            },
            mute: self.mute.clone(),
        }
        .serialize(serializer)
    }
}

#[cfg(feature = "json-api")]
impl schemars::JsonSchema for Concern {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        ConcernJson::schema_name()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        ConcernJson::json_schema(generator)
    }
}

impl fmt::Display for ConcernId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&const_hex::encode(self.0))
    }
}

impl FromStr for ConcernId {
    type Err = Error;

    /// Parses the text that `Display` writes.
    fn from_str(text: &str) -> Result<Self, Error> {
        const_hex::decode_to_array(text)
            .map(Self)
            .map_err(|_| Error::config("a concern's id is 12 hexadecimal digits"))
    }
}

to_value!(ConcernId => Text(ConcernId::to_string));
from_column!(ConcernId => String(|text| text.parse().ok()));
