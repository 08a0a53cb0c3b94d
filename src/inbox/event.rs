use bytes::Bytes;
use http::HeaderValue;
use sha2::{Digest, Sha256};

use super::EventId;
use crate::delivery::{Delivery, EventKey, Identity, Payload, Scope};
use crate::util::labelled_enum;

labelled_enum! {
    /// How an event reached the inbox.
    pub enum Origin {
        /// The provider delivered it.
        Webhook = "webhook",
        /// The reconciler asked for it.
        Poll = "poll",
        /// It was read from a list of past events.
        Backfill = "backfill",
        /// The application enqueued it.
        Application = "application",
    }
}

/// An event to be stored.
///
/// Give it the [`Identity`] that its webhook would have had, and whichever of the two comes second is a duplicate.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewEvent {
    pub(super) scope: Scope,
    pub(super) payload: Payload,
    pub(super) identity: Identity,
    pub(super) key: Option<EventKey>,
    pub(super) origin: Origin,
}

impl NewEvent {
    /// An event from the application. If `identity` names no key, the key is the hash of the body.
    pub fn new(scope: Scope, payload: Payload, identity: Identity) -> Self {
        let key = identity.key(&scope, || Sha256::digest(payload.body()).into());
        Self { scope, payload, identity, key, origin: Origin::Application }
    }

    /// Says where the event came from.
    pub fn with_origin(self, origin: Origin) -> Self {
        Self { origin, ..self }
    }
}

/// For a handler that looks at a delivery before it stores it.
impl From<&Delivery> for NewEvent {
    fn from(delivery: &Delivery) -> Self {
        // The originals are slices of the server's read buffer, and would keep it all after the sender has gone.
        let mut payload = Payload::new(Bytes::copy_from_slice(delivery.body()));
        for (name, value) in delivery.payload().headers() {
            payload.keep(name.clone(), HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone()));
        }
        Self {
            scope: delivery.scope().clone(),
            payload,
            identity: delivery.identity().clone(),
            key: delivery.event_key(),
            origin: Origin::Webhook,
        }
    }
}

/// What became of a [`NewEvent`]. Either way it is now in the database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Enqueued {
    /// It is new, and has this id.
    Stored(EventId),
    /// An event with its key was there already.
    Duplicate,
}
