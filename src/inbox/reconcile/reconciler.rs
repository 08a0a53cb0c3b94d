//! Pollers, and the settings with which a reconciler calls them.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tower::BoxError;

use super::watch::WatchKind;
use crate::delivery::Scope;
use crate::inbox::ledger::{ClientScope, QUESTION};
use crate::inbox::{Error, Inbox, NewEvent, PollError, Question, Watch};
use crate::util::BoxFuture;

/// Fetches the current state of a subject, such as a payment, from a provider's API.
///
/// ```
/// use tower_webhook::delivery::{Finality, Identity, Payload, Scope};
/// use tower_webhook::inbox::{NewEvent, PollError, Poller, Watch};
///
/// # async fn fetch_order(id: &str) -> std::io::Result<Vec<u8>> { Ok(Vec::new()) }
/// # fn identify(payload: &Payload) -> Identity { Identity::new() }
/// struct Orders;
///
/// impl Poller for Orders {
///     fn scope(&self) -> Scope {
///         Scope::new("acme")
///     }
///
///     fn subject_kind(&self) -> &str {
///         "order"
///     }
///
///     async fn poll(&self, watch: &Watch) -> Result<Option<NewEvent>, PollError> {
///         let payload = Payload::new(fetch_order(watch.subject().id()).await?);
///         let identity = identify(&payload); // the function that the provider uses for webhooks
///         Ok(Some(NewEvent::new(self.scope(), payload, identity)))
///     }
/// }
/// ```
pub trait Poller: Send + Sync + 'static {
    /// The provider, environment and account that this poller serves. The scope must equal that of
    /// the webhooks.
    fn scope(&self) -> Scope;

    /// The kind of subject that this poller handles.
    fn subject_kind(&self) -> &str;

    /// All the kinds of subject, for a poller that handles more than one.
    fn subject_kinds(&self) -> Vec<&str> {
        vec![self.subject_kind()]
    }

    /// Returns the subject's state as the event that a webhook would have brought, or `None` if the
    /// state is unknown.
    ///
    /// A [final](crate::delivery::Finality::Final) event ends the watch. An event counts as a
    /// failed poll if it is in another scope, or has the watch's subject neither as its subject nor
    /// as its reference. The call is cancelled after a minute.
    ///
    /// # Errors
    ///
    /// Return an error if the provider could not be asked; the subject is then polled again later.
    /// Use [`PollError::pause_for`] for a failure that affects every subject, such as a rate limit.
    fn poll(
        &self,
        watch: &Watch,
    ) -> impl Future<Output = Result<Option<NewEvent>, PollError>> + Send;

    /// Whether this poller implements [`confirm`](Self::confirm).
    fn confirms(&self) -> bool {
        false
    }

    /// Returns all that the API says of a payment now, as events that the provider's
    /// [`Mapping`](crate::payments::Mapping) reads. There are none if the provider does not know
    /// the payment.
    ///
    /// The inbox asks as soon as a payment is unconfirmed or otherwise in doubt, and when an
    /// expectation has gone quiet. The answers count as confirmed, and no consumer of events gets
    /// them. If one is [pending](crate::delivery::Finality::Pending), the inbox asks again later.
    /// The call is cancelled after a minute.
    ///
    /// # Errors
    ///
    /// Return an error if the provider could not be asked. The payment then waits, however long
    /// that takes.
    fn confirm(
        &self,
        question: &Question,
    ) -> impl Future<Output = Result<Vec<NewEvent>, PollError>> + Send {
        let _ = question;
        std::future::ready(Ok(Vec::new()))
    }
}

/// A [`Poller`] of any type.
pub(super) trait DynPoller: Send + Sync {
    fn poll(
        self: Arc<Self>,
        watch: Watch,
    ) -> BoxFuture<'static, Result<Option<NewEvent>, PollError>>;
    fn confirm(
        self: Arc<Self>,
        question: Question,
    ) -> BoxFuture<'static, Result<Vec<NewEvent>, PollError>>;
}

impl<P: Poller> DynPoller for P {
    fn poll(
        self: Arc<Self>,
        watch: Watch,
    ) -> BoxFuture<'static, Result<Option<NewEvent>, PollError>> {
        Box::pin(async move { Poller::poll(&*self, &watch).await })
    }

    fn confirm(
        self: Arc<Self>,
        question: Question,
    ) -> BoxFuture<'static, Result<Vec<NewEvent>, PollError>> {
        Box::pin(async move { Poller::confirm(&*self, &question).await })
    }
}

pub(super) type AnyPoller = Arc<dyn DynPoller>;

/// Finds an account's poller.
pub(super) type PollerLookup = Arc<
    dyn Fn(String) -> BoxFuture<'static, Result<Vec<(WatchKind, AnyPoller)>, BoxError>>
        + Send
        + Sync,
>;

/// Erases the poller's type, and pairs it with each kind of subject that it handles.
fn erase(poller: impl Poller) -> Vec<(WatchKind, AnyPoller)> {
    let (scope, poller) = (poller.scope(), Arc::new(poller));
    let kinds = poller
        .subject_kinds()
        .into_iter()
        .chain(poller.confirms().then_some(QUESTION));
    kinds
        .map(|kind| (WatchKind::new(&scope, kind), poller.clone() as AnyPoller))
        .collect()
}

/// Recovers lost webhooks: polls providers about watched subjects that have gone quiet, and stores
/// the answers as events.
///
/// A subject is watched after [`Inbox::watch`], or automatically when its latest event is pending
/// and one of the pollers handles its kind. Any number of reconcilers can share an inbox; no two
/// poll one subject at a time.
///
/// ```
/// use std::time::Duration;
///
/// use tower_webhook::delivery::{Finality, Identity, Payload, Scope, Subject};
/// use tower_webhook::inbox::{Filter, Inbox, NewEvent, Origin, PollError, Poller, Watch};
///
/// struct Orders;
///
/// impl Poller for Orders {
///     fn scope(&self) -> Scope {
///         Scope::new("acme")
///     }
///
///     fn subject_kind(&self) -> &str {
///         "order"
///     }
///
///     async fn poll(&self, watch: &Watch) -> Result<Option<NewEvent>, PollError> {
///         let id = watch.subject().id();
///         // A real poller fetches this from the provider's API.
///         let payload = Payload::new(format!(r#"{{"order":"{id}","status":"paid"}}"#));
///         let identity = Identity::new().with_subject("order", Some(id)).with_finality(Finality::Final);
///         Ok(Some(NewEvent::new(self.scope(), payload, identity)))
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// # let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
/// let inbox = Inbox::connect(&url).await?;
/// inbox.watch(Watch::new(Scope::new("acme"), Subject::new("order", "77"))).await?;
///
/// // A server keeps the default wait, and calls `run_until(shutdown)` in place of `drain()`.
/// inbox.reconciler().poller(Orders).quiet_for(Duration::ZERO).drain().await?;
///
/// assert_eq!(inbox.list(&Filter::new().origin(Origin::Poll), 10).await?.len(), 1);
/// assert!(inbox.watches(&Filter::new(), 10).await?.is_empty());
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use = "a reconciler does nothing until `run_until` or `drain` is awaited"]
pub struct Reconciler {
    pub(super) inbox: Inbox,
    pub(super) pollers: HashMap<WatchKind, AnyPoller>,
    /// By the provider's name.
    pub(super) lookups: HashMap<String, Vec<PollerLookup>>,
    pub(super) quiet: Duration,
    pub(super) longest_pause: Duration,
    pub(super) give_up: Duration,
    pub(super) spacing: Duration,
    pub(super) on_give_up: Option<Arc<GiveUpHook>>,
}

type GiveUpHook = dyn Fn(&Watch) + Send + Sync;

impl Inbox {
    /// A reconciler with no pollers yet.
    pub fn reconciler(&self) -> Reconciler {
        Reconciler {
            inbox: self.clone(),
            pollers: HashMap::new(),
            lookups: HashMap::new(),
            quiet: Reconciler::DEFAULT_QUIET_FOR,
            longest_pause: Duration::from_hours(1),
            give_up: Reconciler::DEFAULT_GIVE_UP_AFTER,
            spacing: Duration::from_millis(200),
            on_give_up: None,
        }
    }
}

impl Reconciler {
    /// The default of [`quiet_for`](Self::quiet_for).
    pub const DEFAULT_QUIET_FOR: Duration = Duration::from_mins(5);

    /// The default of [`give_up_after`](Self::give_up_after).
    pub const DEFAULT_GIVE_UP_AFTER: Duration = Duration::from_hours(72);

    /// Adds a poller for the subjects of its scope and kind, replacing any earlier poller for the
    /// same subjects.
    ///
    /// If the poller [confirms](Poller::confirm) payments, call this before a consumer of payments
    /// starts. A poller costs nothing while none of its watches is due.
    pub fn poller(mut self, poller: impl Poller) -> Self {
        if poller.confirms() {
            self.inbox
                .0
                .ledger
                .clients
                .add(ClientScope::One(poller.scope()));
        }
        self.pollers.extend(erase(poller));
        self
    }

    /// Polls for every account of a provider, so that a new merchant needs no restart.
    ///
    /// `lookup` is called with an account's name whenever that account has watches to attend to,
    /// and returns a poller whose scope has that account. After `None` or an error, the account is
    /// skipped for up to a minute. Each account has its own rate limit and pauses, so one
    /// merchant's revoked key holds up no other. For a second environment, call this again.
    ///
    /// ```
    /// use tower_webhook::inbox::{Inbox, Reconciler};
    /// use tower_webhook::providers::paystack::api::Client;
    ///
    /// # async fn secret_key_of(account: &str) -> Option<String> { None }
    /// fn reconciler(inbox: &Inbox) -> Reconciler {
    ///     inbox.reconciler().pollers("paystack", async |account: String| {
    ///         let key = secret_key_of(&account).await;
    ///         key.map(|key| Client::production(&key).map(|client| client.account(&account))).transpose()
    ///     })
    /// }
    /// ```
    pub fn pollers<F, P, E>(
        mut self,
        provider: &str,
        lookup: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Option<P>, E>> + Send + 'static,
        P: Poller,
        E: Into<BoxError>,
    {
        self.inbox
            .0
            .ledger
            .clients
            .add(ClientScope::Any(provider.to_owned()));
        self.lookups
            .entry(provider.to_owned())
            .or_default()
            .push(Arc::new(move |account| {
                let found = lookup(account);
                Box::pin(async {
                    Ok(found
                        .await
                        .map_err(Into::into)?
                        .map(erase)
                        .unwrap_or_default())
                })
            }));
        self
    }

    /// Sets how long a subject may be quiet before the first poll. The default is 5 minutes.
    ///
    /// The pause between polls starts at this too, and doubles.
    pub fn quiet_for(self, quiet: Duration) -> Self {
        Self { quiet, ..self }
    }

    /// Sets the longest pause between two polls of one subject. The default is 1 hour.
    pub fn longest_pause(self, pause: Duration) -> Self {
        Self {
            longest_pause: pause,
            ..self
        }
    }

    /// Sets how long a subject may be silent before the reconciler gives up, at the next poll that
    /// finds no final event. The default is 72 hours.
    ///
    /// A failed poll gives up the watch only from the tenth poll on, and never if the error asks
    /// for a pause.
    pub fn give_up_after(self, silence: Duration) -> Self {
        Self {
            give_up: silence,
            ..self
        }
    }

    /// Spaces each poller's calls so that it makes at most `polls` in `period`. The default is 5 a
    /// second.
    ///
    /// The limit applies to each process separately.
    pub fn rate_limit(self, polls: u32, period: Duration) -> Self {
        Self {
            spacing: period / polls.max(1),
            ..self
        }
    }

    /// Calls `hook` when this reconciler gives up on a subject, which it also logs as an error. The
    /// hook must not block.
    pub fn on_give_up(mut self, hook: impl Fn(&Watch) + Send + Sync + 'static) -> Self {
        self.on_give_up = Some(Arc::new(hook));
        self
    }

    /// Tells all processes whose payments this reconciler can ask about.
    pub(super) async fn announce_clients(&self) -> Result<(), Error> {
        let own = self
            .pollers
            .keys()
            .filter(|kind| kind.name == QUESTION)
            .map(|kind| ClientScope::One(kind.scope.clone()));
        let clients: Vec<_> = own
            .chain(self.lookups.keys().cloned().map(ClientScope::Any))
            .collect();
        self.inbox
            .0
            .ledger
            .clients
            .announce(self.inbox.db(), &clients)
            .await
    }

    pub(super) fn may_poll(&self, kind: &WatchKind) -> bool {
        self.pollers.contains_key(kind) || self.lookups.contains_key(kind.scope.provider())
    }

    pub(super) async fn poller_for(&self, kind: &WatchKind) -> Result<Option<AnyPoller>, BoxError> {
        if let Some(poller) = self.pollers.get(kind) {
            return Ok(Some(poller.clone()));
        }
        let scope = &kind.scope;
        for lookup in self
            .lookups
            .get(kind.scope.provider())
            .into_iter()
            .flatten()
        {
            for (taken, poller) in lookup(scope.account().unwrap_or_default().to_owned()).await? {
                if taken == *kind {
                    return Ok(Some(poller));
                } else if taken.scope.clone().with_environment(scope.environment()) != *scope {
                    let other = taken.scope;
                    return Err(format!(
                        "the poller is that of {other}; give it the account that was asked for"
                    )
                    .into());
                }
            }
        }
        Ok(None)
    }
}

impl fmt::Debug for Reconciler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reconciler")
            .field("pollers", &self.pollers.len())
            .field("quiet", &self.quiet)
            .finish_non_exhaustive()
    }
}
