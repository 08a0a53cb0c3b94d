//! The subscriptions and pauses that are in force, which each process caches under their version.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;

use crate::delivery::{Environment, Identity, Scope};
use crate::inbox::record::StoredEvent;
use crate::inbox::store::{
    Argument, Bind, Consumer, Db, Line, Purpose, Queue, Row, Text, Tx, columns, from_column,
    parameters, rows, statements, to_value,
};
use crate::inbox::{Error, EventId, Origin, Pause, telemetry};
use crate::util::{Escaped, Throttle, lock};

statements! {
    fn subscriptions() -> Stored;
    fn set_routing_version(version: i64) -> ();
}

/// The name of the consumer that reads events into payments. No user's consumer can have it.
const READER: &str = "@payments";

/// What sort of events a consumer gets.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Feed {
    Events,
    /// Events and confirmations, to read them into payments.
    Reports,
    /// The changes of payments. They are not routed, since each is made for particular consumers.
    Changes,
}

columns::word_column!(Feed { Events = "events", Reports = "reports", Changes = "changes" });

impl Feed {
    pub(crate) fn reader() -> Consumer {
        Consumer::named(READER)
    }

    pub(crate) fn carries(self, origin: Origin) -> bool {
        match origin {
            Origin::Change => self == Self::Changes,
            Origin::Confirmation => self == Self::Reports,
            _ => self != Self::Changes,
        }
    }
}

rows! {
    /// Which of a provider's events a consumer gets.
    #[derive(Debug, Clone, PartialEq)]
    pub(crate) struct Subscription {
        consumer: Consumer,
        feed: Feed,
        /// `None` for any, as are the accounts.
        provider: Option<String> = provider,
        environment: Environment,
        accounts: Option<BTreeSet<String>>,
        /// Each is an [`EventPattern`].
        events: BTreeSet<String>,
        /// A hash of the URL to which the consumer forwards.
        destination: Option<i64>,
    }

    /// A subscription's row.
    pub(super) struct Stored {
        id: i64,
        subscription: Subscription = Subscription::from_row,
        starts_at: Option<Timestamp>,
        behind_since: Option<Timestamp>,
        /// `None` once a consumer of payments has been told of those that were stored before.
        swept_to: Option<i64>,
    }
}

to_value!(BTreeSet<String> => Text(|names| serde_json::to_string(names).unwrap_or_default()));
from_column!(BTreeSet<String> => String(|json| serde_json::from_str(&json).ok()));

/// A consumer that gets an event, and the destination for which.
#[derive(Clone, Copy)]
pub(crate) struct Taker<'a> {
    pub(crate) consumer: &'a Consumer,
    pub(crate) destination: Option<i64>,
}

parameters! {
    pub(crate) struct NewJob {
        event_id: EventId,
        consumer: Consumer,
        account: Text,
        queue: Queue,
        line: Option<Line>,
        due_at: Timestamp,
        occurred_at: Option<Timestamp>,
        body_size: u64,
        destination: Option<i64>,
    }
}

#[derive(Default)]
pub(crate) struct Routing {
    /// `None` until it has been read.
    pub(crate) version: Option<i64>,
    stored: Vec<Stored>,
    /// Indexes into `stored`. Those for any account are under `None`.
    by_account: HashMap<Option<String>, Vec<usize>>,
    by_consumer: HashMap<Consumer, Vec<usize>>,
    pauses: HashSet<Pause>,
}

pub(crate) struct Router {
    cached: Mutex<Arc<Routing>>,
    explanation: Throttle,
    warning: Throttle,
}

/// An event's name, or the start of names followed by `*`, as
/// [`Worker::events`](crate::inbox::Worker::events) takes it.
///
/// ```
/// use tower_webhook::inbox::EventPattern;
///
/// assert!(EventPattern::new("charge.*").matches("charge.refunded"));
/// assert!(!EventPattern::new("charge").matches("charge.refunded"));
/// assert!(!EventPattern::new("*.refunded").is_well_formed());
/// ```
#[derive(Debug, Clone, Copy)]
pub struct EventPattern<'a>(&'a str);

impl<'a> EventPattern<'a> {
    /// Only a `*` at the end of `text` is a wildcard.
    pub fn new(text: &'a str) -> Self {
        Self(text)
    }

    /// Whether it covers the events with this name.
    pub fn matches(self, name: &str) -> bool {
        self.0
            .strip_suffix('*')
            .map_or(self.0 == name, |start| name.starts_with(start))
    }

    /// False if it is empty or has a `*` before its end, either of which is likely a mistake.
    pub fn is_well_formed(self) -> bool {
        !self.0.is_empty() && !self.0.strip_suffix('*').unwrap_or(self.0).contains('*')
    }
}

impl Subscription {
    pub(crate) fn takes(&self, scope: &Scope, identity: &Identity, origin: Origin) -> bool {
        self.feed.carries(origin) && self.has_scope(scope) && self.has_event(identity)
    }

    pub(crate) fn has_scope(&self, scope: &Scope) -> bool {
        self.environment == scope.environment()
            && self.has_provider(scope.provider())
            && self.has_account(scope)
    }

    pub(super) fn has_provider(&self, provider: &str) -> bool {
        self.provider.as_ref().is_none_or(|own| own == provider)
    }

    pub(super) fn has_account(&self, scope: &Scope) -> bool {
        self.accounts
            .as_ref()
            .is_none_or(|accounts| accounts.contains(scope.account().unwrap_or_default()))
    }

    /// A batch matches by its own name, or by that of any of its items.
    pub(super) fn has_event(&self, identity: &Identity) -> bool {
        let mut names = identity
            .item_events()
            .iter()
            .map(String::as_str)
            .chain([identity.event().unwrap_or_default()]);
        names.any(|name| {
            self.events
                .iter()
                .any(|own| EventPattern::new(own).matches(name))
        })
    }

    /// Whether the two are of one consumer and environment, and have a provider in common.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        (&self.consumer, self.environment) == (&other.consumer, other.environment)
            && other
                .provider
                .as_ref()
                .is_none_or(|provider| self.has_provider(provider))
    }

    pub(super) fn taker(&self) -> Taker<'_> {
        Taker {
            consumer: &self.consumer,
            destination: self.destination,
        }
    }
}

impl Stored {
    /// One that has no row yet.
    pub(super) fn new(
        subscription: Subscription,
        starts_at: Option<Timestamp>,
        behind_since: Option<Timestamp>,
    ) -> Self {
        Self {
            id: 0,
            subscription,
            starts_at,
            behind_since,
            swept_to: Some(0),
        }
    }

    /// A subscription to nothing only keeps its time for one that may replace it.
    pub(super) fn is_behind(&self) -> bool {
        self.behind_since.is_some() && !self.subscription.events.is_empty()
    }
}

fn provider(row: &Row) -> Result<Option<String>, Error> {
    Ok(row.get::<Option<Text>>("provider")?.map(|name| name.0))
}

/// Binds its fields in their order.
impl Bind for Subscription {
    fn bind(self, arguments: &mut Vec<Argument>) {
        self.consumer.bind(arguments);
        self.feed.bind(arguments);
        self.provider.map(Text).bind(arguments);
        self.environment.bind(arguments);
        self.accounts.bind(arguments);
        self.events.bind(arguments);
        self.destination.bind(arguments);
    }
}

impl NewJob {
    pub(crate) fn new(
        taker: Taker<'_>,
        event_id: EventId,
        scope: &Scope,
        identity: &Identity,
        due_at: Timestamp,
        body_size: u64,
    ) -> Self {
        let queue = Queue::of(taker.consumer, scope);
        Self {
            event_id,
            consumer: taker.consumer.clone(),
            account: columns::account(scope),
            // Reports can be read in any order.
            line: identity
                .subject()
                .filter(|_| taker.consumer.as_str() != READER)
                .map(|subject| queue.line(subject)),
            queue,
            due_at,
            occurred_at: identity.time(),
            body_size,
            destination: taker.destination,
        }
    }
}

impl Routing {
    pub(super) fn new(version: i64, stored: Vec<Stored>, pauses: Vec<Pause>) -> Self {
        let mut routing = Self {
            version: Some(version),
            pauses: pauses.into_iter().collect(),
            ..Self::default()
        };
        for (index, Stored { subscription, .. }) in stored.iter().enumerate() {
            let accounts = subscription.accounts.as_ref().map_or(vec![None], |names| {
                names.iter().cloned().map(Some).collect()
            });
            accounts
                .into_iter()
                .for_each(|account| routing.by_account.entry(account).or_default().push(index));
            routing
                .by_consumer
                .entry(subscription.consumer.clone())
                .or_default()
                .push(index);
        }
        Self { stored, ..routing }
    }

    /// The consumers that get an event which is stored `now`, each once.
    pub(crate) fn takers(
        &self,
        scope: &Scope,
        identity: &Identity,
        origin: Origin,
        now: Timestamp,
    ) -> Vec<Taker<'_>> {
        self.takers_among(
            scope,
            |Stored {
                 subscription,
                 starts_at,
                 ..
             }| {
                subscription.feed != Feed::Changes
                    && starts_at.is_none_or(|start| start <= now)
                    && subscription.takes(scope, identity, origin)
            },
        )
    }

    pub(crate) fn takers_of_changes(&self, scope: &Scope) -> Vec<Taker<'_>> {
        self.takers_among(scope, |Stored { subscription, .. }| {
            subscription.feed == Feed::Changes && subscription.has_scope(scope)
        })
    }

    fn takers_among(&self, scope: &Scope, takes: impl Fn(&Stored) -> bool) -> Vec<Taker<'_>> {
        let accounts = [None, Some(scope.account().unwrap_or_default().to_owned())];
        let candidates = accounts
            .iter()
            .filter_map(|account| self.by_account.get(account))
            .flatten();
        let matching = candidates
            .map(|&index| &self.stored[index])
            .filter(|stored| takes(stored));
        let mut takers: Vec<_> = matching.map(|stored| stored.subscription.taker()).collect();
        takers.sort_by_key(|taker| taker.consumer);
        takers.dedup_by_key(|taker| taker.consumer);
        takers
    }

    /// The subscriptions to changes whose consumers have yet to be told of the stored payments,
    /// with their ids.
    pub(crate) fn unswept(&self) -> impl Iterator<Item = (i64, &Subscription)> {
        let unswept = self.stored.iter().filter(|stored| {
            stored.subscription.feed == Feed::Changes && stored.swept_to.is_some()
        });
        unswept.map(|stored| (stored.id, &stored.subscription))
    }

    pub(super) fn has_feed(&self, feed: Feed) -> bool {
        self.stored
            .iter()
            .any(|stored| stored.subscription.feed == feed)
    }

    pub(crate) fn is_catching_up(&self, consumer: &Consumer) -> bool {
        self.stored_of(consumer).any(Stored::is_behind)
    }

    pub(super) fn stored_of(
        &self,
        consumer: &Consumer,
    ) -> impl Iterator<Item = &Stored> + Clone + use<'_> {
        self.by_consumer
            .get(consumer)
            .into_iter()
            .flatten()
            .map(|&index| &self.stored[index])
    }

    pub(crate) fn subscriptions_of(
        &self,
        consumer: &Consumer,
    ) -> impl Iterator<Item = &Subscription> + Clone + use<'_> {
        self.stored_of(consumer).map(|stored| &stored.subscription)
    }

    fn followers(&self, provider: &str) -> impl Iterator<Item = &Subscription> {
        self.subscriptions().filter(move |own| {
            own.feed != Feed::Changes && own.has_provider(provider) && !own.events.is_empty()
        })
    }

    /// Whether any consumer subscribes to any of this provider's events.
    pub(crate) fn is_followed(&self, provider: &str) -> bool {
        self.followers(provider).next().is_some()
    }

    /// Whether a consumer that starts in the past has yet to look at this event.
    pub(crate) fn is_awaited(&self, event: &StoredEvent) -> bool {
        let is_behind = |stored: &&Stored| {
            stored
                .behind_since
                .is_some_and(|since| since <= event.received_at)
        };
        self.stored.iter().filter(is_behind).any(|stored| {
            stored
                .subscription
                .takes(&event.scope, &event.identity, event.origin)
        })
    }

    /// Whether these jobs must wait: for a pause to end, or for those of older events to be added.
    pub(crate) fn holds_back(&self, consumer: &Consumer, scope: &Scope) -> bool {
        self.is_behind_on(consumer, scope)
            || !self.pauses.is_empty() && self.pauses_on(consumer, scope).next().is_some()
    }

    pub(super) fn is_behind_on(&self, consumer: &Consumer, scope: &Scope) -> bool {
        self.stored_of(consumer)
            .any(|stored| stored.is_behind() && stored.subscription.has_provider(scope.provider()))
    }

    pub(super) fn pauses_on<'a>(
        &'a self,
        consumer: &'a Consumer,
        scope: &'a Scope,
    ) -> impl Iterator<Item = Pause> {
        Pause::that_would_hold(consumer, scope).filter(|pause| self.pauses.contains(pause))
    }

    pub(super) fn subscriptions(&self) -> impl Iterator<Item = &Subscription> {
        self.stored.iter().map(|stored| &stored.subscription)
    }

    pub(crate) fn is_open(&self, queue: &Queue) -> bool {
        queue
            .parts()
            .is_some_and(|(consumer, scope)| !self.holds_back(&consumer, &scope))
    }
}

impl Default for Router {
    fn default() -> Self {
        Self {
            cached: Mutex::default(),
            explanation: Throttle::new(Duration::from_secs(10)),
            warning: Throttle::new(Duration::from_mins(1)),
        }
    }
}

impl Router {
    /// The routing as `tx` sees it. It is read again only if its version has changed.
    pub(crate) async fn current(&self, tx: &mut Tx) -> Result<Arc<Routing>, Error> {
        let (version, cached) = (tx.routing_version().await?, self.last_read());
        if cached.version == Some(version) {
            return Ok(cached);
        }
        let routing = Arc::new(Routing::new(
            version,
            tx.all(subscriptions()).await?,
            tx.all(super::pauses::pauses()).await?,
        ));
        *lock(&self.cached) = routing.clone();
        Ok(routing)
    }

    pub(crate) fn last_read(&self) -> Arc<Routing> {
        lock(&self.cached).clone()
    }

    /// The routing, and a time at which it was in force.
    pub(crate) async fn read(&self, db: &Db) -> Result<(Arc<Routing>, Timestamp), Error> {
        let mut tx = db.begin(Purpose::Load).await?;
        let (routing, now) = (self.current(&mut tx).await?, tx.now());
        tx.commit().await.map(|()| (routing, now))
    }

    /// Makes every process read the routing again once `tx` has committed. The version is random,
    /// so that a database which was restored and then changed cannot repeat one.
    pub(crate) async fn note_change(tx: &mut Tx) -> Result<(), Error> {
        tx.run(set_routing_version(columns::token())).await
    }

    /// Says why an event has no job, unless that is because of a filter on accounts or names.
    pub(crate) fn explain_unrouted(&self, routing: &Routing, scope: &Scope) {
        let is_followed = routing.is_followed(scope.provider());
        // Another account's consumer of the sandbox does not explain why this one's test event is
        // not run.
        let is_filtered = |own: &Subscription| {
            own.environment == scope.environment()
                && (own.environment != Environment::Sandbox || own.has_account(scope))
        };
        if routing.stored.is_empty() || routing.followers(scope.provider()).any(is_filtered) {
            return;
        }
        let (provider, account) = (Escaped(scope.provider()), telemetry::account(scope));
        if is_followed && scope.environment() == Environment::Sandbox {
            let advice = "to run it, add `.all_environments()` to a worker, or `environment = [\"production\", \"sandbox\"]` to a destination";
            if self.explanation.admit() {
                tracing::info!(%provider, account, "a test event is stored, and no consumer takes the sandbox's; {advice}");
            }
        } else if self.warning.admit() {
            tracing::warn!(%provider, account, "an event is stored, and waits for a consumer with a handler for its provider and environment");
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(crate) fn subscription(
        consumer: &str,
        provider: Option<&str>,
        events: &[&str],
    ) -> Subscription {
        Subscription {
            consumer: Consumer::named(consumer),
            feed: Feed::Events,
            provider: provider.map(str::to_owned),
            environment: Environment::Production,
            accounts: None,
            events: events.iter().map(|&name| name.to_owned()).collect(),
            destination: None,
        }
    }

    pub(crate) fn routing(subscriptions: impl IntoIterator<Item = Subscription>) -> Routing {
        let stored = (0..).zip(subscriptions).map(|(id, subscription)| Stored {
            id,
            ..Stored::new(subscription, None, None)
        });
        Routing::new(0, stored.collect(), Vec::new())
    }

    #[test]
    fn each_matching_consumer_takes_an_event_once() {
        let routing = routing([
            subscription("all", None, &["*"]),
            subscription("all", Some("acme"), &["paid"]),
            subscription("invoices", Some("acme"), &["invoice.*"]),
            Subscription {
                accounts: Some(["m1".to_owned()].into()),
                ..subscription("m1", None, &["*"])
            },
            Subscription {
                environment: Environment::Sandbox,
                ..subscription("tests", None, &["*"])
            },
        ]);
        let takers = |scope: Scope, identity: Identity| {
            routing
                .takers(&scope, &identity, Origin::Webhook, Timestamp::UNIX_EPOCH)
                .iter()
                .map(|taker| taker.consumer.as_str())
                .collect::<Vec<_>>()
        };
        let acme = Scope::new("acme");
        let named = |name| Identity::new().with_event(Some(name));
        assert_eq!(takers(acme.clone(), named("paid")), ["all"]);
        assert_eq!(
            takers(acme.clone().with_account("m1"), Identity::new()),
            ["all", "m1"]
        );
        assert_eq!(
            takers(
                acme.clone(),
                named("batch").with_item_events([Some("paid"), Some("invoice.sent")])
            ),
            ["all", "invoices"]
        );
        assert_eq!(
            takers(acme.with_environment(Environment::Sandbox), named("paid")),
            ["tests"]
        );
    }
}
