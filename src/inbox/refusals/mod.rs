//! Refusals: requests that failed verification, and so are untrusted until [`reverify`] shows that
//! they are authentic.
//!
//! The layer puts them in a [`buffer`], from which the [`writer`] stores as many as the [`limits`]
//! allow.

mod buffer;
mod limits;
mod reverify;
mod writer;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use axum_core::response::{IntoResponse, Response};
use bytes::Bytes;
use jiff::Timestamp;

pub(crate) use self::buffer::Buffer;
pub use self::limits::RefusalLimits;
pub use self::reverify::{Reverified, Reverify};
pub use self::writer::RefusalId;
pub(crate) use self::writer::{
    KeptRefusal, Writer, any_refusal, delete, expire, matching, refusals_with_bodies,
};

use self::buffer::DedupeStore;
use super::admin::ScopeFilter;
use super::ingest::acknowledge;
use super::store::{Query, columns, rows, statements};
use super::{Activity, Error, Filter, Inbox, SqlStore};
use crate::delivery::{Delivery, Payload, Scope};
use crate::layer::{Keeper, Outcome, RefusalStore, RejectionKind, Unverified};
use crate::util::BoxFuture;

statements! {
    fn kept_refusals(scope: ScopeFilter<'_>, since: Timestamp, until: Timestamp, text: Option<Bytes>, limit: usize) -> Refusal;
    fn sum_kept_refusals(scope: ScopeFilter<'_>, since: Timestamp, until: Timestamp, text: Option<Bytes>) -> Refusal;
    fn counted_refusals(scope: ScopeFilter<'_>, since: Timestamp, until: Timestamp) -> Refusal;
    fn kept_refusal(id: RefusalId) -> Refusal;
    fn refusal_payload(id: RefusalId) -> Payload;
}

/// Keeps the requests that failed verification, so that real events can be recovered after a secret
/// was wrong.
///
/// A layer around [`Inbox::service`] keeps them by itself, and any other needs
/// [`keep_refused`](crate::WebhookLayer::keep_refused). Inspect them with [`list`](Self::list), and
/// recover events with [`Inbox::reverify`].
///
/// ```
/// use axum::{Router, routing::post_service};
/// use tower::ServiceExt;
/// use tower_webhook::inbox::{Filter, Inbox};
/// use tower_webhook::{WebhookLayer, providers::paystack, testing::Sender};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// # let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
/// let sender = Sender::new(paystack::PRESET)?; // plays the provider, which has a new secret
/// let inbox = Inbox::connect(&url).await?;
/// let layer = WebhookLayer::new(paystack::provider("the-outdated-secret")?);
/// let app: Router = Router::new().route("/hooks", post_service(inbox.service())).route_layer(layer);
///
/// let response = app.oneshot(sender.request("charge.success", "/hooks")?).await?;
/// assert_eq!(response.status(), 401);
///
/// let corrected = sender.provider();
/// assert_eq!(inbox.reverify(&corrected, &Filter::new()).await?.recovered(), 1);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Refusals {
    inbox: Inbox,
}

impl Inbox {
    /// The requests that layers have refused.
    pub fn refusals(&self) -> Refusals {
        Refusals {
            inbox: self.clone(),
        }
    }
}

impl RefusalStore for Refusals {}

impl Keeper for Refusals {
    fn keep(&self, request: Unverified<'_>) -> bool {
        let (shared, scope) = (&self.inbox.0, request.provider.scope());
        let dedupe_store = match request
            .deduplicator
            .map(|deduplicator| deduplicator.store_as::<SqlStore>())
        {
            None => DedupeStore::None,
            Some(Some(store)) if store.database == shared.id => DedupeStore::Inbox,
            Some(_) => DedupeStore::Other,
        };
        let is_kept = shared.background.refusals.keep(&request, dedupe_store);
        if is_kept {
            shared.tally.add(scope, None, Activity::Refused);
        }
        is_kept
    }

    fn note(&self, outcome: &Outcome) {
        let shared = &self.inbox.0;
        if let Some(delivery) = outcome.delivery() {
            shared
                .background
                .refusals
                .note_authentic(delivery.scope(), outcome.client_ip());
            shared.tally.heard(delivery.scope());
        }
        // A delivery that was refused because its duplicate is in flight will be retried, and is no
        // sign of a fault.
        if let Some(rejection) = outcome
            .rejection()
            .filter(|rejection| rejection.kind() != RejectionKind::InFlight)
        {
            let scope = outcome.scope().cloned().unwrap_or_else(|| Scope::new(""));
            shared.tally.add(&scope, None, Activity::Refused);
            shared.background.refusals.count(scope, outcome, rejection);
        }
    }

    fn declare(&self, scope: &Scope) {
        self.inbox.0.tally.declare(scope);
    }

    fn store(&self, delivery: Delivery) -> BoxFuture<'static, Response> {
        let inbox = self.inbox.clone();
        Box::pin(async move { acknowledge(&inbox, Ok(delivery)).await.into_response() })
    }

    fn id(&self) -> usize {
        Arc::as_ptr(&self.inbox.0).addr()
    }
}

rows! {
    /// One refused request that was kept, or a count of requests with one reason, account and
    /// source.
    ///
    /// ```
    /// use tower_webhook::inbox::{Error, Filter, Inbox, Refusals};
    ///
    /// async fn print_refusals(inbox: &Inbox) -> Result<(), Error> {
    ///     let refusals: Refusals = inbox.refusals();
    ///     for sum in refusals.summary(&Filter::new(), 20).await? {
    ///         println!("{} from {} to {}", sum.count(), sum.first_at(), sum.last_at());
    ///         println!("  {}: {:?}", sum.reason(), sum.hint());
    ///     }
    ///     Ok(())
    /// }
    /// ```
    #[derive(Debug, Clone)]
    pub struct Refusal {
        id: Option<RefusalId>,
        scope: Option<Scope> = columns::scope_if_known,
        source: String,
        reason: RejectionKind,
        hint: Option<String>,
        amount: u64,
        kept: u64,
        first_at: Timestamp,
        last_at: Timestamp,
    }
}

impl Refusal {
    /// The refusal's id, if this entry is a single kept request.
    pub fn id(&self) -> Option<RefusalId> {
        self.id
    }

    /// The provider, environment and account that the request was sent to. `None` if it was refused
    /// before a provider was chosen.
    pub fn scope(&self) -> Option<&Scope> {
        self.scope.as_ref()
    }

    /// The sender's address; in a count, an IPv6 address is reduced to its /64. `None` if the
    /// address was unknown, or there were too many addresses to count separately.
    pub fn source(&self) -> Option<&str> {
        Some(self.source.as_str()).filter(|source| !source.is_empty())
    }

    /// Why the request was refused.
    pub fn reason(&self) -> RejectionKind {
        self.reason
    }

    /// The [diagnosis](crate::Provider::diagnose), in sentences. In a flood only some requests get
    /// one.
    pub fn hint(&self) -> Option<&str> {
        self.hint.as_deref()
    }

    /// How many requests this entry stands for.
    pub fn count(&self) -> u64 {
        self.amount
    }

    /// How many of the requests are kept, and so can be verified again.
    pub fn kept(&self) -> u64 {
        self.kept
    }

    /// When the first of the requests arrived.
    pub fn first_at(&self) -> Timestamp {
        self.first_at
    }

    /// When the last of the requests arrived.
    pub fn last_at(&self) -> Timestamp {
        self.last_at
    }
}

impl Refusals {
    /// Up to `limit` refusals, newest first: each kept request alone, and the others as counts.
    ///
    /// The filter can name a provider, an environment, an account, times and text in a body. A
    /// count is given whole if any of it lies within the times.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the filter has any other condition.
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn list(&self, filter: &Filter, limit: usize) -> Result<Vec<Refusal>, Error> {
        let kept = kept_refusals(
            filter.scope(),
            filter.start(),
            filter.end(),
            filter.text(),
            limit,
        );
        Ok(newest(self.with_counts(kept, filter).await?, limit))
    }

    /// Like [`list`](Self::list), with one entry for each reason, account and source.
    ///
    /// # Errors
    ///
    /// The same as [`list`](Self::list).
    pub async fn summary(&self, filter: &Filter, limit: usize) -> Result<Vec<Refusal>, Error> {
        let kept = sum_kept_refusals(filter.scope(), filter.start(), filter.end(), filter.text());
        let mut sums = HashMap::<_, Refusal>::new();
        for one in self.with_counts(kept, filter).await? {
            let sum = sums.entry((one.scope.clone(), one.source.clone(), one.reason));
            let add = |sum: &mut Refusal| {
                (sum.amount, sum.kept) =
                    (sum.amount.saturating_add(one.amount), sum.kept + one.kept);
                (sum.first_at, sum.last_at) =
                    (sum.first_at.min(one.first_at), sum.last_at.max(one.last_at));
                sum.hint = sum.hint.take().or_else(|| one.hint.clone());
            };
            sum.and_modify(add).or_insert(one);
        }
        Ok(newest(sums.into_values().collect(), limit))
    }

    /// Finds one kept refusal.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn get(&self, id: RefusalId) -> Result<Option<Refusal>, Error> {
        Ok(self.inbox.db().read(kept_refusal(id)).await?.pop())
    }

    /// A kept refusal's body and content type. **Anyone may have sent it.**
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn unverified_payload(&self, id: RefusalId) -> Result<Option<Payload>, Error> {
        Ok(self
            .inbox
            .db()
            .read(refusal_payload(id))
            .await?
            .pop()
            .map(|kept| {
                // The other headers are mostly signatures.
                let content_type = kept
                    .headers()
                    .filter(|(name, _)| *name == http::header::CONTENT_TYPE);
                content_type.fold(Payload::new(kept.body().clone()), |shown, (name, value)| {
                    shown.with_header(name.clone(), value.clone())
                })
            }))
    }

    async fn with_counts(
        &self,
        kept: Query<Refusal>,
        filter: &Filter,
    ) -> Result<Vec<Refusal>, Error> {
        check_fits(filter)?;
        self.inbox.flush().await;
        let db = self.inbox.db();
        let mut refusals = db.report(|_| kept).await?;
        if filter.contains.is_none() {
            refusals.extend(
                db.report(|_| counted_refusals(filter.scope(), filter.start(), filter.end()))
                    .await?,
            );
        }
        Ok(refusals)
    }
}

fn newest(mut refusals: Vec<Refusal>, limit: usize) -> Vec<Refusal> {
    refusals.sort_by_key(|refusal| Reverse((refusal.last_at, refusal.id)));
    refusals.truncate(limit);
    refusals
}

fn check_fits(filter: &Filter) -> Result<(), Error> {
    let problem = "refusals are no events: they are chosen by provider, environment, account, time and text alone";
    filter
        .fits_refusals()
        .then_some(())
        .ok_or_else(|| Error::config(problem))
}
