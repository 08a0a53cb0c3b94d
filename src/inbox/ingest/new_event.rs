//! An event on its way into the inbox, and what becomes of it.

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use sha2::{Digest, Sha256};
use tracing::Span;

use crate::delivery::{Correction, Delivery, EventKey, Identity, Payload, Scope};
use crate::inbox::store::Consumer;
use crate::inbox::{Error, ErrorKind, EventId, Origin};
use crate::signature::Coverage;

const LARGEST_COPIED_BODY: usize = 16 << 10;
/// In an API's answer, when it was asked, in microseconds.
pub(crate) const ASKED_AT: HeaderName = HeaderName::from_static("tower-webhook-asked-at");

/// An event to be stored.
///
/// Give the event the [`Identity`] that its webhook would have had. Whichever of the two arrives
/// second is then a duplicate.
///
/// ```
/// use tower_webhook::delivery::{Environment, Identity, Payload, Scope};
/// use tower_webhook::inbox::{NewEvent, Origin};
///
/// // An entry of the provider's log of past events.
/// let scope = Scope::new("acme").with_environment(Environment::Sandbox);
/// let payload = Payload::new(r#"{"id":"evt_1"}"#);
/// let identity = Identity::new().with_key([payload.text("/id")]);
/// let event = NewEvent::new(scope, payload, identity);
/// let event = event.with_origin(Origin::Backfill).from_history();
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct NewEvent {
    pub(crate) scope: Scope,
    pub(crate) payload: Payload,
    pub(crate) identity: Identity,
    pub(crate) key: Option<EventKey>,
    pub(super) second_key: Option<EventKey>,
    pub(super) correction: Option<Correction>,
    pub(super) coverage: Option<Coverage>,
    pub(crate) origin: Origin,
    /// `None` unless the event was verified as a webhook.
    pub(super) content: Option<SignedContent>,
    /// For a change, its consumers with their destinations. Other events go by the subscriptions.
    pub(crate) addressees: Vec<(Consumer, Option<i64>)>,
    /// The span of its delivery, to which its jobs' spans link.
    pub(super) span: Span,
}

/// The hash of a webhook's signed content, which tells it from its look-alikes.
#[derive(Debug, Clone, Copy)]
pub(super) struct SignedContent {
    pub(super) hash: [u8; 32],
    /// True if the signed content is exactly the body, by which an event with no hash can then be
    /// compared.
    pub(super) is_all_body: bool,
}

impl NewEvent {
    /// An event from the application. If `identity` names no key, the key is the hash of the body.
    pub fn new(scope: Scope, payload: Payload, identity: Identity) -> Self {
        let content_hash = || Sha256::digest(payload.body()).into();
        let key = identity.key(&scope, content_hash);
        let correction = Correction::of(&identity, &scope, content_hash);
        let second_key = identity.second_key(&scope);
        Self {
            scope,
            payload,
            identity,
            key,
            second_key,
            correction,
            coverage: None,
            origin: Origin::Application,
            content: None,
            addressees: Vec::new(),
            span: Span::none(),
        }
    }

    pub(crate) fn change(scope: Scope, payload: Payload, identity: Identity) -> Self {
        Self {
            origin: Origin::Change,
            ..Self::new(scope, payload, identity)
        }
    }

    /// Says when the provider's API was asked for this. Its reports outrank those that were
    /// received before then. The default is a minute before it is stored.
    pub fn asked_at(self, time: Timestamp) -> Self {
        Self {
            payload: self
                .payload
                .with_header(ASKED_AT, time.as_microsecond().into()),
            ..self
        }
    }

    /// Says that the provider's API gave this as an event of the past, and not as the payment's
    /// present state. Its reports are confirmed, but outrank no others.
    pub fn from_history(self) -> Self {
        Self {
            payload: self
                .payload
                .with_header(ASKED_AT, HeaderValue::from_static("never")),
            ..self
        }
    }

    /// Whether payments must learn of it even if it is a duplicate.
    pub(crate) fn matters_as_duplicate(&self) -> bool {
        matches!(self.origin, Origin::Poll | Origin::Backfill) || self.identity.is_ambiguous()
    }

    /// Sets where the event came from. The default is [`Origin::Application`].
    pub fn with_origin(self, origin: Origin) -> Self {
        let is_webhook = origin == Origin::Webhook;
        Self {
            origin,
            content: self.content.filter(|_| is_webhook),
            coverage: self.coverage.filter(|_| is_webhook),
            ..self
        }
    }

    /// Whether earlier releases knew this event by other keys than it has now.
    pub(super) fn is_corrected(&self) -> bool {
        self.correction.is_some() || self.second_key.is_some()
    }
}

/// Lets a handler inspect a delivery and then store it with `Inbox::enqueue`.
impl From<&Delivery> for NewEvent {
    fn from(delivery: &Delivery) -> Self {
        // A small body and the headers are copied, because they are slices that would keep the
        // server's whole read buffer alive. A large body is not, because that would double the
        // memory that waiting events take.
        let body = delivery.body();
        let mut payload = Payload::new(if body.len() <= LARGEST_COPIED_BODY {
            Bytes::copy_from_slice(body)
        } else {
            body.clone()
        });
        for (name, value) in delivery.payload().headers() {
            payload.keep(
                name.clone(),
                HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone()),
            );
        }
        Self {
            scope: delivery.scope().clone(),
            payload,
            identity: delivery.identity().clone(),
            key: delivery.event_key(),
            second_key: delivery.second_key(),
            correction: delivery.correction(),
            coverage: Some(delivery.coverage()),
            origin: Origin::Webhook,
            content: Some(SignedContent {
                hash: delivery.content_hash(),
                is_all_body: delivery.is_all_body(),
            }),
            addressees: Vec::new(),
            span: Span::current(),
        }
    }
}

/// The outcome of storing a [`NewEvent`]. In both cases the event is now in the database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Enqueued {
    /// The event is new, and has this id.
    Stored(EventId),
    /// An event with the same key was already stored.
    Duplicate,
}

#[derive(Clone, Copy)]
pub(crate) enum Inserted {
    Stored(EventId),
    Duplicate(EventId),
    /// A duplicate with other signed content, which has now been kept beside the event.
    Lookalike,
    /// A look-alike for which the event has no more room.
    Unkept,
    /// Another replica is inserting the event's key, and may yet commit or roll back.
    Contended,
}

impl Inserted {
    /// The outcome for the caller. `None` if the insert has to be tried again.
    pub(crate) fn enqueued(self) -> Option<Result<Enqueued, Error>> {
        let no_room = "an event has too many look-alikes to keep another, so its key may be wrong; release or purge them";
        match self {
            Self::Stored(id) => Some(Ok(Enqueued::Stored(id))),
            Self::Duplicate(_) | Self::Lookalike => Some(Ok(Enqueued::Duplicate)),
            Self::Unkept => Some(Err(Error::new(ErrorKind::Overloaded, no_room))),
            Self::Contended => None,
        }
    }
}
