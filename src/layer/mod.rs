//! The layer, and what it reports.
//!
//! ```text
//! source IP -> URL secret -> read body -> signature, time -> handshake -> test event -> claim -> inner service
//!    403          401         408 413          401             reply         200      200, 503
//! ```

mod admit;
mod beside_grpc;
mod budget;
mod cache;
mod deduplicate;
mod grpc;
mod keep;
mod log_limit;
mod outcome;
mod rejection;
mod report;
mod service;
mod settings;
mod telemetry;
mod upload;

use std::fmt;
use std::future::Future;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use axum_core::response::IntoResponse;
use http::request::Parts;
use tokio::sync::Semaphore;
use tower::BoxError;

use self::budget::Budget;
use self::grpc::Protocol;
use self::settings::{LayerSettings, ProviderChoice};
use crate::dedupe::{Deduplicator, Store};
use crate::source::{Proxy, Ranges, Resolver};
use crate::util::Throttle;
use crate::{ConfigError, Provider};

pub use beside_grpc::{BesideGrpc, BesideGrpcLayer};
pub use cache::ProviderCache;
pub use keep::RefusalStore;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(crate) use keep::{Diagnosed, Keeper, Unverified, announce};
pub(crate) use log_limit::LogLimit;
pub(crate) use outcome::Disposition;
pub use outcome::{Outcome, OutcomeKind};
pub use rejection::{Rejection, RejectionKind};
pub use service::{ResponseFuture, WebhookService};

/// A tower layer that lets only verified webhooks through to the inner service.
///
/// The inner service gets the exact body, and a [`Delivery`](crate::Delivery) in the request's
/// extensions. A refused request gets a response with an empty body, and a [`Rejection`] in its
/// extensions. The layer needs Tokio.
///
/// The layer is always ready, and waits for the inner service only once a request is verified, so
/// that slow forgeries cannot use up a concurrency limit. `LoadShed` therefore belongs inside this
/// layer. Clones share their limits.
///
/// ```
/// use axum::{Router, http::Request, routing::post};
/// use tower::ServiceExt;
/// use tower_webhook::{Body, WebhookLayer, providers::github, testing::Sender};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let sender = Sender::new(github::PRESET)?;
/// let provider = sender.provider(); // in production: github::provider(secret)?
/// let app: Router = Router::new().route("/hooks", post(async || "handled")).route_layer(WebhookLayer::new(provider));
///
/// let signed = sender.request("push", "/hooks")?;
/// assert_eq!(app.clone().oneshot(signed).await?.status(), 200);
///
/// let unsigned = Request::post("/hooks").body(Body::from("{}"))?;
/// assert_eq!(app.oneshot(unsigned).await?.status(), 401);
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct WebhookLayer(Arc<LayerSettings>);

impl WebhookLayer {
    /// The default of [`upload_budget`](Self::upload_budget), in bytes.
    pub const DEFAULT_UPLOAD_BUDGET: usize = 64 << 20;

    /// Creates a layer that verifies every request as coming from `provider`.
    pub fn new(provider: Provider) -> Self {
        Self::with(ProviderChoice::One(provider))
    }

    /// Creates a layer that chooses the provider for each request: for a secret per merchant, or
    /// for keys that change without a restart.
    ///
    /// `select` gets the request's head before anything is authenticated, so treat the head as
    /// untrusted. If it returns `None`, the request is answered like one with a bad signature. An
    /// error, which is logged, or a [timeout](Self::select_timeout) gives a 503. Give each
    /// merchant's provider its [`account`](Provider::account), and cache providers, as
    /// [`select_by_name`](Self::select_by_name) does.
    ///
    /// An unknown merchant is refused as a forgery for the last known one would be, by that
    /// provider's allowlist, body limit and status. So the answer does not show which merchants
    /// exist, although an unsigned handshake and the time taken can.
    ///
    /// ```
    /// use std::{collections::HashMap, convert::Infallible};
    /// use tower_webhook::{WebhookLayer, providers::transfaar};
    ///
    /// let merchants = HashMap::from([("/hooks/42", transfaar::provider("a secret")?.account("merchant-42"))]);
    /// let layer = WebhookLayer::select(move |head| {
    ///     let provider = merchants.get(head.uri.path()).cloned();
    ///     async move { Ok::<_, Infallible>(provider) }
    /// });
    /// # Ok::<(), tower_webhook::ConfigError>(())
    /// ```
    pub fn select<F, E>(select: impl Fn(Parts) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Option<Provider>, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        Self::with(ProviderChoice::Selected(Arc::new(move |head| {
            let selected = select(head);
            Box::pin(async move { selected.await.map_err(Into::into) })
        })))
    }

    /// Like [`select`](Self::select), but finds the provider by a name that `name_of` takes from
    /// the request, such as a merchant's name in the path.
    ///
    /// The [`ProviderCache`] keeps each provider, so that its keys are not parsed for every
    /// request.
    pub fn select_by_name(
        name_of: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static,
        providers: ProviderCache,
    ) -> Self {
        Self::select(move |head| {
            let (name, providers) = (name_of(&head), providers.clone());
            async move {
                match name {
                    Some(name) => providers.get(&name).await,
                    None => Ok(None),
                }
            }
        })
    }

    fn with(providers: ProviderChoice) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        Self(Arc::new(LayerSettings {
            providers,
            select_timeout: Duration::from_secs(2),
            resolver: Resolver::default(),
            allowlist: None,
            body_limit: None,
            upload_timeout: Duration::from_secs(10),
            budget: Arc::new(Budget::new(Self::DEFAULT_UPLOAD_BUDGET)),
            slow_checks: Arc::new(Semaphore::new(cores.div_ceil(2))),
            hints: Some(Arc::new(Throttle::new(Duration::from_secs(10)))),
            decoy: Arc::default(),
            log_limit: LogLimit::default(),
            protocol: Protocol::Http,
            deduplicator: None,
            accepts_test_events: false,
            inbox: None,
            is_before_inbox: false,
            keeps_refused: true,
            on_rejection: None,
            on_outcome: None,
        }))
    }

    fn set(mut self, change: impl FnOnce(&mut LayerSettings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    /// Trusts `proxy` to report the client's address.
    pub fn behind(self, proxy: Proxy) -> Self {
        self.set(|settings| settings.resolver.proxy = Some(proxy))
    }

    /// Gets the peer's address from `find`, for a server that records it in a place that this crate
    /// does not know.
    pub fn peer_from(
        self,
        find: impl Fn(&Parts) -> Option<IpAddr> + Send + Sync + 'static,
    ) -> Self {
        self.set(|settings| settings.resolver.find_peer = Some(Arc::new(find)))
    }

    /// Accepts requests only from these addresses and ranges, replacing any earlier list on this
    /// layer. The list is checked before a provider is selected, and the provider's own allowlist
    /// applies too.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Address`](crate::ConfigErrorKind::Address) if the list is empty,
    /// or an entry is not an IP address or a CIDR range.
    pub fn allow(
        self,
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        let allowlist = Ranges::parse(addresses)?;
        Ok(self.set(|settings| settings.allowlist = Some(allowlist)))
    }

    /// Lets a production provider's [test events](Provider::test_when) through to the inner
    /// service.
    ///
    /// By default the layer acknowledges and logs them, and stores them as the sandbox's if it [has
    /// an inbox](Self::keep_refused). A handler that gets both kinds tells them apart by the
    /// environment in [`Delivery::scope`](crate::Delivery::scope). A sandbox provider's layer lets
    /// all its events through anyway.
    pub fn accept_test_events(self) -> Self {
        self.set(|settings| settings.accepts_test_events = true)
    }

    /// Runs the handler once per event, however often it is delivered.
    ///
    /// An event is leased in `store` while its handler runs, and is marked as seen once the handler
    /// answers 2xx (in gRPC mode, status 0). A seen event gets the provider's acknowledgement. If
    /// the event is still in flight, or the store is down, the answer is 503. The handler runs in
    /// its own task, and finishes even if the sender disconnects, so put any timeout inside this
    /// layer.
    ///
    /// If the process dies after the handler's work but before the event is marked as seen, a retry
    /// repeats that work. The inbox closes that gap.
    ///
    /// Routes that share a store and a provider handle each event only once between them. If every
    /// route must see the event, give each its own [`account`](Provider::account).
    pub fn deduplicate(self, store: impl Store) -> Self {
        self.set(|settings| settings.deduplicator = Some(Deduplicator::new(store)))
    }

    /// Waits until no [deduplicated](Self::deduplicate) handler is running, and each success has
    /// been marked as seen.
    ///
    /// A server's graceful shutdown does not wait for a handler whose sender has disconnected.
    /// Await this after the shutdown, on a clone of the layer that was served. If the store is
    /// down, this waits up to nine minutes to mark an event as seen, so give it a timeout.
    pub async fn finished(&self) {
        if let Some(deduplicator) = &self.0.deduplicator {
            deduplicator.finished().await;
        }
    }

    /// Keeps requests that fail verification in an inbox, so that they can be recovered once the
    /// key is corrected.
    ///
    /// A layer around `inbox.service()` does this by itself. Pass `inbox.refusals()` to a layer
    /// around a handler, or around a whole `Router` or a `Buffer`, which hide what they hold. Test
    /// events that the layer does not [accept](Self::accept_test_events) are stored in that inbox
    /// too.
    ///
    /// Other refusals are counted there, with no body. All this is written in the background,
    /// within limits, and never delays or changes an answer.
    pub fn keep_refused(self, refusals: impl RefusalStore) -> Self {
        self.set(|settings| {
            settings.inbox = Some(Arc::new(refusals));
            settings.keeps_refused = true;
        })
    }

    /// Neither [keeps](Self::keep_refused) nor counts refusals in the inbox.
    pub fn discard_refused(self) -> Self {
        self.set(|settings| settings.keeps_refused = false)
    }

    /// Makes the layer answer in gRPC: HTTP 200 with a `grpc-status`. This is for unary calls whose
    /// signature covers the framed message.
    ///
    /// A request with any other content type is still answered in HTTP. For webhooks on a gRPC
    /// server's port, see [`BesideGrpcLayer`].
    pub fn grpc(self) -> Self {
        self.set(|settings| settings.protocol = Protocol::Grpc)
    }

    /// Sets the largest body, in bytes, in place of the provider's [limit](Provider::body_limit).
    pub fn body_limit(self, bytes: usize) -> Self {
        self.set(|settings| settings.body_limit = Some(bytes))
    }

    /// Sets the time within which a whole body must arrive. The default is 10 s.
    pub fn upload_timeout(self, timeout: Duration) -> Self {
        self.set(|settings| settings.upload_timeout = timeout)
    }

    /// Sets how many bytes all bodies that are not yet verified may hold together. The default is
    /// 64 MiB.
    ///
    /// When more are needed, the oldest upload is dropped with a 503, so slow senders cannot lock
    /// out a fast one.
    pub fn upload_budget(self, bytes: usize) -> Self {
        self.set(|settings| settings.budget = Arc::new(Budget::new(bytes)))
    }

    /// Makes this layer draw on `other`'s [upload budget](Self::upload_budget) and [slow
    /// checks](Self::slow_check_limit), so that a server's memory does not grow with its number of
    /// layers.
    ///
    /// ```
    /// use tower_webhook::WebhookLayer;
    /// use tower_webhook::providers::{github, transfaar};
    ///
    /// let pushes = WebhookLayer::new(github::provider("a secret")?).upload_budget(32 << 20);
    /// let payouts = WebhookLayer::new(transfaar::provider("another secret")?).share_limits(&pushes);
    /// # Ok::<(), tower_webhook::ConfigError>(())
    /// ```
    pub fn share_limits(self, other: &Self) -> Self {
        self.set(|settings| {
            settings.budget = other.0.budget.clone();
            settings.slow_checks = other.0.slow_checks.clone();
        })
    }

    /// Sets how many slow signature checks run at once. The default is half the cores.
    ///
    /// Most public-key checks, and any over a large body, run on Tokio's blocking threads so that a
    /// flood of them cannot starve other routes. A request that waits 2 s for its turn gets a 503.
    pub fn slow_check_limit(self, limit: NonZeroUsize) -> Self {
        self.set(|settings| {
            settings.slow_checks = Arc::new(Semaphore::new(limit.get().min(Semaphore::MAX_PERMITS)))
        })
    }

    /// Sets how long [`select`](Self::select) may take. The default is 2 s.
    pub fn select_timeout(self, timeout: Duration) -> Self {
        self.set(|settings| settings.select_timeout = timeout)
    }

    /// Sets the least time between two refusals that are [diagnosed](Provider::diagnose) for the
    /// log. The default is 10 s.
    ///
    /// Bodies over 64 KiB are never diagnosed.
    pub fn hint_interval(self, interval: Duration) -> Self {
        self.set(|settings| settings.hints = Some(Arc::new(Throttle::new(interval))))
    }

    /// Turns off the diagnosis of refusals.
    pub fn without_hints(self) -> Self {
        self.set(|settings| settings.hints = None)
    }

    /// Replaces the response to a refusal. The sender retries unless it is a 2xx.
    ///
    /// This also applies to a [`Rejection`] from an extractor or the inbox, unless a handler
    /// changed its status or body.
    pub fn on_rejection<R: IntoResponse>(
        self,
        respond: impl Fn(&Rejection) -> R + Send + Sync + 'static,
    ) -> Self {
        self.set(|settings| {
            settings.on_rejection = Some(Arc::new(move |rejection| {
                respond(rejection).into_response()
            }))
        })
    }

    /// Calls `observe` once for every request, accepted or not, for an audit log. It must not
    /// block.
    pub fn on_outcome(self, observe: impl Fn(&Outcome) + Send + Sync + 'static) -> Self {
        self.set(|settings| settings.on_outcome = Some(Arc::new(observe)))
    }
}

impl fmt::Debug for WebhookLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("WebhookLayer");
        if let ProviderChoice::One(provider) = &self.0.providers {
            fields.field("provider", provider);
        }
        fields
            .field("proxy", &self.0.resolver.proxy)
            .field("protocol", &self.0.protocol)
            .finish_non_exhaustive()
    }
}
