//! A verified request, and what is known about the event in it.
//!
//! A [`Delivery`] has the exact bytes as a [`Payload`], the [`Scope`] that says whose event it is,
//! the [`Identity`] that its provider reads from it, and the [`EventKey`] that all its retries
//! share.
//!
//! ```
//! use tower_webhook::{Delivery, delivery::Reply};
//!
//! async fn on_delivery(delivery: Delivery) -> Reply {
//!     let (event, id) = (delivery.identity().event(), delivery.payload().text("/data/id"));
//!     println!("{} sent {event:?} about {id:?}", delivery.scope());
//!     delivery.acknowledgement()
//! }
//! ```

mod correction;
mod event_key;
mod identity;
mod index;
mod parse;
mod payload;
mod reply;
mod scope;

use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use jiff::Timestamp;

use crate::signature::{Coverage, Verified, Verifier};

pub(crate) use correction::Correction;
pub use event_key::EventKey;
pub(crate) use identity::Answerer;
pub use identity::{Finality, Identity, Subject};
pub use parse::PayloadError;
pub(crate) use parse::is_gzip;
pub use payload::Payload;
pub use reply::Reply;
pub use scope::{Environment, Scope};

const LARGEST_INDEXED_BODY: usize = 4096;

/// A request whose source and signature have been checked. Use it for the raw body and for facts
/// about the event.
///
/// Only verification creates a delivery. Take it as an extractor in a handler, or get it from a
/// request with [`Delivery::of`]. It is cheap to clone.
///
/// ```
/// use axum::{Router, body::to_bytes, routing::post};
/// use tower::ServiceExt;
/// use tower_webhook::{Delivery, WebhookLayer, providers::github, testing::Sender};
///
/// async fn on_event(delivery: Delivery) -> String {
///     format!("{} from {}", delivery.identity().event().unwrap_or("unknown"), delivery.scope().provider())
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let sender = Sender::new(github::PRESET)?;
/// let app: Router = Router::new().route("/hooks", post(on_event)).route_layer(WebhookLayer::new(sender.provider()));
///
/// let response = app.oneshot(sender.request("push", "/hooks")?).await?;
/// assert_eq!(to_bytes(response.into_body(), 1024).await?, "push from github");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Delivery(Arc<Inner>);

struct Inner {
    profile: Arc<Profile>,
    payload: Payload,
    verified: Verified,
    arrival: Arrival,
    identity: OnceLock<Box<Identity>>,
    key: OnceLock<Option<EventKey>>,
}

/// Where and when a request arrived.
pub(crate) struct Arrival {
    /// Kept only if the signature covers nothing.
    pub(crate) route: Option<Box<Route>>,
    pub(crate) client_ip: Option<IpAddr>,
    pub(crate) received_at: Timestamp,
}

/// A request's path and query. They are never shown or stored, since a path can be a secret.
pub(crate) struct Route {
    pub(crate) whole: PathAndQuery,
    /// `None` if the provider has no URL secret.
    pub(crate) without_secret: Option<PathAndQuery>,
}

/// What a delivery needs to know of its provider.
#[derive(Clone)]
pub(crate) struct Profile {
    pub(crate) scope: Scope,
    pub(crate) verifier: Verifier,
    pub(crate) identify: Arc<dyn Fn(&Payload) -> Identity + Send + Sync>,
    pub(crate) acknowledgement: Reply,
    pub(crate) retry_span: Duration,
}

impl Profile {
    pub(crate) fn in_sandbox(&self) -> Self {
        Self {
            scope: self.scope.clone().with_environment(Environment::Sandbox),
            ..self.clone()
        }
    }
}

impl Delivery {
    #[inline]
    pub(crate) fn new(
        profile: Arc<Profile>,
        payload: Payload,
        verified: Verified,
        arrival: Arrival,
    ) -> Self {
        Self(Arc::new(Inner {
            profile,
            payload,
            verified,
            arrival,
            identity: OnceLock::new(),
            key: OnceLock::new(),
        }))
    }

    /// The body, byte for byte as it arrived. If the event came in the query string, this is the
    /// signed parameters, encoded as a form.
    pub fn body(&self) -> &Bytes {
        self.0.payload.body()
    }

    /// The body with the few headers that are kept beside it.
    pub fn payload(&self) -> &Payload {
        &self.0.payload
    }

    /// The provider's name, environment and account. A [test event](crate::Provider::test_when)'s
    /// environment is the sandbox.
    pub fn scope(&self) -> &Scope {
        &self.0.profile.scope
    }

    /// The event's name, subject, time and finality, which are worked out on first use.
    pub fn identity(&self) -> &Identity {
        self.0.identity.get_or_init(|| Box::new(self.identify()))
    }

    /// The key that this event's retries share, or `None` if the event must be handled on every
    /// delivery.
    pub fn event_key(&self) -> Option<EventKey> {
        *self.0.key.get_or_init(|| {
            let key = self.identity().key(self.scope(), || self.content_hash())?;
            Some(self.with_route(key, |route| {
                route.without_secret.as_ref().unwrap_or(&route.whole)
            }))
        })
    }

    /// The event's [second key](Identity::with_second_key). It must be recorded only if the first
    /// key is new.
    pub(crate) fn second_key(&self) -> Option<EventKey> {
        self.identity().second_key(self.scope())
    }

    /// How much of the body the signature covers.
    pub fn coverage(&self) -> Coverage {
        self.0.profile.verifier.coverage()
    }

    /// Which key verified the signature: 0 for the first, 1 for the first `also_key`, and so on. It
    /// is `None` if none of the keys that you configured was used, as with a fetched key.
    pub fn matched_key(&self) -> Option<usize> {
        self.0.verified.key
    }

    /// The sender's address, if the server recorded one.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.0.arrival.client_ip
    }

    /// When the delivery was verified, by the provider's [clock](crate::Provider::clock).
    pub fn received_at(&self) -> Timestamp {
        self.0.arrival.received_at
    }

    /// When this attempt was signed, if the scheme signs a time.
    pub fn signed_at(&self) -> Option<Timestamp> {
        self.0.verified.signed_at
    }

    /// The response that this provider counts as a successful delivery. A handler can return it.
    pub fn acknowledgement(&self) -> Reply {
        self.0.profile.acknowledgement.clone()
    }

    pub(crate) fn profile(&self) -> &Profile {
        &self.0.profile
    }

    /// How long a store must keep the key: the provider's retry span, plus a margin for a retry
    /// that is sent late.
    pub(crate) fn key_lifetime(&self) -> Duration {
        self.0
            .profile
            .retry_span
            .saturating_add(Duration::from_hours(72))
    }

    /// Whether the key depends on the request's path.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn has_route_in_key(&self) -> bool {
        self.coverage() == Coverage::Nothing
            && self.identity().reach() == identity::KeyReach::OneRoute
    }

    /// Whether the signed content is the body and nothing else.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn is_all_body(&self) -> bool {
        self.0.verified.is_all_body()
    }

    pub(crate) fn content_hash(&self) -> [u8; 32] {
        self.0.verified.content_hash(self.body())
    }

    fn route_in_key(&self) -> Option<&Route> {
        self.0
            .arrival
            .route
            .as_deref()
            .filter(|_| self.identity().reach() == identity::KeyReach::OneRoute)
    }

    fn with_route(&self, key: EventKey, spelling: fn(&Route) -> &PathAndQuery) -> EventKey {
        let Some(route) = self.route_in_key().map(spelling) else {
            return key;
        };
        EventKey::derive(
            self.scope(),
            "route",
            [key.as_bytes(), route.as_str().as_bytes()],
        )
    }

    fn identify(&self) -> Identity {
        let Inner {
            profile, payload, ..
        } = &*self.0;
        // A large body's index can be several times its size, so it is built on a copy that is
        // dropped right away.
        let scratch = (payload.body().len() > LARGEST_INDEXED_BODY).then(|| payload.clone());
        let payload = scratch.as_ref().unwrap_or(payload);
        let identity = (profile.identify)(payload);
        let unread = payload.compression_fault();
        if unread.is_some() || (identity.is_unknown() && payload.was_looked_into()) {
            tracing::warn!(
                provider = self.scope().provider(),
                account = self
                    .scope()
                    .account()
                    .map(crate::util::Escaped)
                    .map(tracing::field::display),
                cause = unread.map(tracing::field::display),
                "an authentic body has no name, subject or id that can be read, so only its exact bytes identify it"
            );
            #[cfg(feature = "metrics")]
            metrics::counter!("webhook_unidentified_total", "provider" => self.scope().provider().to_owned())
                .increment(1);
        }
        // If only some fields are signed, a compressed body could never be verified unread, so it
        // has no former key.
        if is_gzip(payload.body())
            && payload.was_looked_into()
            && self.coverage() != Coverage::PartOfBody
        {
            return identity.with_former_key_of((profile.identify)(&payload.unread()));
        }
        identity
    }
}

impl fmt::Debug for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delivery")
            .field("scope", self.scope())
            .field("client_ip", &self.client_ip())
            .field("matched_key", &self.matched_key())
            .field("payload", self.payload())
            .finish_non_exhaustive()
    }
}
