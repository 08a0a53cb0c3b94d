use crate::delivery::{Identity, Payload, Scope};
use crate::inbox::{Error, Filter, Inbox, Origin};
use crate::providers::api::Json;

const MOST_TWINS: usize = 100;

/// Something that an API said, in the shape of an event.
#[derive(Debug, Clone)]
#[must_use]
pub struct Fetched {
    payload: Payload,
    identity: Identity,
    is_webhook: bool,
    is_readable: bool,
    identify_stored: Option<fn(&Payload) -> Identity>,
}

impl Fetched {
    /// The event that a webhook would have brought. `identify` must give it that webhook's event
    /// key, so that handlers of events get only the first of the two.
    pub fn webhook(payload: Payload, identify: impl FnOnce(&Payload) -> Identity) -> Self {
        Self {
            identity: identify(&payload),
            payload,
            is_webhook: true,
            is_readable: true,
            identify_stored: None,
        }
    }

    /// A state that has no webhook, or whose webhook's event key is not known. Only payments take
    /// note of it, so no handler of events can book it twice. A backfill stores it only if it is
    /// news to the payment.
    pub fn answer(payload: Payload, identify: impl FnOnce(&Payload) -> Identity) -> Self {
        Self {
            is_webhook: false,
            ..Self::webhook(payload, identify)
        }
    }

    /// Wraps an item that cannot be read as a payment. It has no event name, so it fits no typed
    /// event and a worker parks it. Its event key is only its hash, so it cannot make the payment's
    /// real webhook a duplicate.
    pub(super) fn unreadable(item: &Json) -> Self {
        let wrapper = Self::webhook(Payload::new(format!(r#"{{"unreadable":{item}}}"#)), |_| {
            Identity::new()
        });
        Self {
            is_readable: false,
            ..wrapper
        }
    }

    /// For an event whose webhook may have been stored before its preset gave it a second key.
    /// `identify` gives that key.
    pub(in crate::providers) fn matching_stored_by(
        self,
        identify: fn(&Payload) -> Identity,
    ) -> Self {
        Self {
            identify_stored: Some(identify),
            ..self
        }
    }

    /// Makes it a mere answer if the inbox has such a webhook, which no key would show to be its
    /// duplicate.
    pub(super) async fn unless_stored(self, inbox: &Inbox, scope: &Scope) -> Result<Self, Error> {
        let (Some(identify), Some(subject), Some(name)) = (
            self.identify_stored,
            self.identity.subject(),
            self.identity.event(),
        ) else {
            return Ok(self);
        };
        let filter = Filter::new()
            .provider(scope.provider())
            .subject(subject.id())
            .event(name)
            .origin(Origin::Webhook);
        let filter = scope.account().into_iter().fold(filter, Filter::account);
        for record in inbox
            .list(&filter, MOST_TWINS)
            .await?
            .iter()
            .filter(|record| record.scope() == scope)
        {
            // One whose body is gone may have been booked.
            let stored = inbox.payload(record.id()).await?;
            if stored.is_none_or(|stored| {
                identify(&stored).second_key(scope) == self.identity.second_key(scope)
            }) {
                return Ok(Self {
                    is_webhook: false,
                    ..self
                });
            }
        }
        Ok(self)
    }

    pub(super) fn into_parts(self) -> (Payload, Identity) {
        (self.payload, self.identity)
    }

    pub(super) fn is_readable(&self) -> bool {
        self.is_readable
    }

    /// The event's body.
    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    /// The event's identity.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Whether handlers of events get it.
    pub(crate) fn is_webhook(&self) -> bool {
        self.is_webhook
    }
}
