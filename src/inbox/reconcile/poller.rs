use std::sync::Arc;

use tower::BoxError;

use super::Watch;
use super::polling::PollerKey;
use crate::delivery::Scope;
use crate::inbox::ledger::QUESTION;
use crate::inbox::{NewEvent, PollError, Question};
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
    /// The provider, environment and account that this poller serves. The scope must equal that of the webhooks.
    fn scope(&self) -> Scope;

    /// The kind of subject that this poller handles.
    fn subject_kind(&self) -> &str;

    /// All the kinds of subject, for a poller that handles more than one.
    fn subject_kinds(&self) -> Vec<&str> {
        vec![self.subject_kind()]
    }

    /// Returns the subject's state as the event that a webhook would have brought, or `None` if the state is unknown.
    ///
    /// A [final](crate::delivery::Finality::Final) event ends the watch. An event counts as a failed poll if it is in
    /// another scope, or has the watch's subject neither as its subject nor as its reference. The call is cancelled after a minute.
    ///
    /// # Errors
    ///
    /// Return an error if the provider could not be asked; the subject is then polled again later. Use
    /// [`PollError::pause_for`] for a failure that affects every subject, such as a rate limit.
    fn poll(&self, watch: &Watch) -> impl Future<Output = Result<Option<NewEvent>, PollError>> + Send;

    /// Whether this poller implements [`confirm`](Self::confirm).
    fn confirms(&self) -> bool {
        false
    }

    /// Returns all that the API says of a payment now, as events that the provider's
    /// [`Mapping`](crate::payments::Mapping) reads. There are none if the provider does not know the payment.
    ///
    /// The inbox asks as soon as a payment is unconfirmed or otherwise in doubt, and when an expectation has gone quiet.
    /// The answers count as confirmed, and no consumer of events gets them. If one is
    /// [pending](crate::delivery::Finality::Pending), the inbox asks again later. The call is cancelled after a minute.
    ///
    /// # Errors
    ///
    /// Return an error if the provider could not be asked. The payment then waits, however long that takes.
    fn confirm(&self, question: &Question) -> impl Future<Output = Result<Vec<NewEvent>, PollError>> + Send {
        let _ = question;
        std::future::ready(Ok(Vec::new()))
    }
}

/// A [`Poller`] of any type.
pub(super) trait DynPoller: Send + Sync {
    fn poll(self: Arc<Self>, watch: Watch) -> BoxFuture<'static, Result<Option<NewEvent>, PollError>>;
    fn confirm(self: Arc<Self>, question: Question) -> BoxFuture<'static, Result<Vec<NewEvent>, PollError>>;
}

impl<P: Poller> DynPoller for P {
    fn poll(self: Arc<Self>, watch: Watch) -> BoxFuture<'static, Result<Option<NewEvent>, PollError>> {
        Box::pin(async move { Poller::poll(&*self, &watch).await })
    }

    fn confirm(self: Arc<Self>, question: Question) -> BoxFuture<'static, Result<Vec<NewEvent>, PollError>> {
        Box::pin(async move { Poller::confirm(&*self, &question).await })
    }
}

pub(super) type AnyPoller = Arc<dyn DynPoller>;

/// Finds an account's poller.
pub(super) type PollerLookup =
    Arc<dyn Fn(String) -> BoxFuture<'static, Result<Vec<(PollerKey, AnyPoller)>, BoxError>> + Send + Sync>;

/// Erases the poller's type, and pairs it with each kind of subject that it handles.
pub(super) fn erase(poller: impl Poller) -> Vec<(PollerKey, AnyPoller)> {
    let (scope, poller) = (poller.scope(), Arc::new(poller));
    let kinds = poller.subject_kinds().into_iter().chain(poller.confirms().then_some(QUESTION));
    kinds.map(|kind| (PollerKey::new(&scope, kind), poller.clone() as AnyPoller)).collect()
}
