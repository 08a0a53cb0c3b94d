//! Refusals: requests that failed verification, and so are untrusted until [`reverify`] shows that they are authentic.
//!
//! The layer puts them in a [`buffer`], from which the [`writer`] stores as many as the [`limits`] allow.

mod buffer;
mod limits;
mod list;
mod removal;
mod reverify;
mod source;
mod writer;

use std::fmt;
use std::sync::Arc;

use axum_core::response::Response;
use http::Request;
use tower::ServiceExt;

pub(crate) use buffer::Buffer;
pub use limits::RefusalLimits;
pub use list::{Refusal, RefusalId};
pub(crate) use removal::{KeptRefusal, any_refusal, delete, expire, matching, refusals_with_bodies};
pub use reverify::{Reverified, Reverify};
pub(crate) use writer::Writer;

use self::buffer::DedupeStore;
use super::{Activity, Inbox, SqlStore};
use crate::delivery::{Delivery, Scope};
use crate::layer::{Keeper, Outcome, RefusalStore, RejectionKind, Unverified};
use crate::util::BoxFuture;

/// Keeps the requests that failed verification, so that real events can be recovered after a secret was wrong.
///
/// A layer around [`Inbox::service`] keeps them by itself, and any other needs
/// [`keep_refused`](crate::WebhookLayer::keep_refused). Inspect them with [`list`](Self::list), and recover events with
/// [`Inbox::reverify`].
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
#[derive(Clone)]
pub struct Refusals {
    inbox: Inbox,
}

impl Inbox {
    /// The requests that layers have refused.
    pub fn refusals(&self) -> Refusals {
        Refusals { inbox: self.clone() }
    }
}

impl RefusalStore for Refusals {}

impl Keeper for Refusals {
    fn keep(&self, request: Unverified<'_>) -> bool {
        let (shared, scope) = (&self.inbox.0, request.provider.scope());
        let dedupe_store = match request.deduplicator.map(|deduplicator| deduplicator.store_as::<SqlStore>()) {
            None => DedupeStore::None,
            Some(Some(store)) if store.database == shared.id => DedupeStore::Inbox,
            Some(_) => DedupeStore::Other,
        };
        let is_kept = shared.background.refusals.keep(&request, dedupe_store);
        if is_kept {
            shared.notifier.tally.open().add(scope, None, Activity::Refused);
        }
        is_kept
    }

    fn note(&self, outcome: &Outcome) {
        let shared = &self.inbox.0;
        if let Some(delivery) = outcome.delivery() {
            shared.background.refusals.note_authentic(delivery.scope(), outcome.client_ip());
            shared.notifier.tally.open().heard(delivery.scope());
        }
        // A delivery that was refused because its duplicate is in flight will be retried, and is no sign of a fault.
        if let Some(rejection) = outcome.rejection().filter(|rejection| rejection.kind() != RejectionKind::InFlight) {
            let scope = outcome.scope().cloned().unwrap_or_else(|| Scope::new(""));
            shared.notifier.tally.open().add(&scope, None, Activity::Refused);
            shared.background.refusals.count(scope, outcome, rejection);
        }
    }

    fn declare(&self, scope: &Scope) {
        self.inbox.0.notifier.tally.open().declare(scope);
    }

    fn store(&self, delivery: Delivery) -> BoxFuture<'static, Response> {
        let mut request = Request::new(());
        request.extensions_mut().insert(delivery);
        let answer = self.inbox.service().oneshot(request);
        Box::pin(async { answer.await.unwrap_or_else(|never| match never {}) })
    }

    fn id(&self) -> usize {
        Arc::as_ptr(&self.inbox.0).addr()
    }
}

impl fmt::Debug for Refusals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refusals").finish_non_exhaustive()
    }
}
