//! Look-alikes: how they differ from their events, and releasing one.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use jiff::Timestamp;
use serde_json::value::RawValue;

use super::Inserted;
use super::new_event::SignedContent;
use crate::delivery::{EventKey, Identity, Payload};
use crate::inbox::admin::Mode;
use crate::inbox::store::{columns, row_id, rows, statements};
use crate::inbox::{
    ActionKind, Enqueued, Error, ErrorKind, EventId, Inbox, NewEvent, Operator, Origin,
};

statements! {
    fn lookalikes(event: EventId) -> Lookalike;
    fn mark_released(lookalike: LookalikeId, event: EventId) -> ();
}

const MAX_DIFFERENCES: usize = 100;

/// Bounds the cost, since each level of nesting parses its part of the body again.
const MAX_DEPTH: usize = 12;

row_id! {
    /// A look-alike's number in its inbox.
    pub struct LookalikeId("a look-alike's id");
}

rows! {
    /// An authentic webhook that has a stored event's key but different signed content. It is kept,
    /// and not run.
    ///
    /// Most look-alikes are retries in which the provider changed some field. If one is a distinct
    /// event, the key is wrong: [release](Operator::release) it.
    ///
    /// ```
    /// use tower_webhook::inbox::{Difference, Error, EventId, Inbox};
    ///
    /// async fn release_other_amounts(inbox: &Inbox, event: EventId) -> Result<(), Error> {
    ///     let Some(original) = inbox.payload(event).await? else { return Ok(()) };
    ///     let is_amount = |difference: &Difference| difference.pointer() == "/data/amount";
    ///     for other in inbox.lookalikes(event).await? {
    ///         let differs = other.differences(&original).iter().any(is_amount);
    ///         if differs && other.released_as().is_none() {
    ///             inbox.operator("ada").release(event, other.id()).await?;
    ///         }
    ///     }
    ///     Ok(())
    /// }
    /// ```
    #[derive(Debug, Clone)]
    pub struct Lookalike {
        id: LookalikeId,
        content_hash: [u8; 32],
        received_at: Timestamp,
        identity: Identity = columns::identity,
        payload: Option<Payload> = columns::payload,
        released_as: Option<EventId>,
    }
}

impl Lookalike {
    /// The look-alike's id.
    pub fn id(&self) -> LookalikeId {
        self.id
    }

    /// When the look-alike first arrived.
    pub fn received_at(&self) -> Timestamp {
        self.received_at
    }

    /// The look-alike's own name, subject, time and finality.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The exact body and the kept headers. `None` if the look-alike was released and the resulting
    /// event's body has been erased.
    pub fn payload(&self) -> Option<&Payload> {
        self.payload.as_ref()
    }

    /// The event that the look-alike became, if it has been released.
    pub fn released_as(&self) -> Option<EventId> {
        self.released_as
    }

    /// Lists where the body differs from the `original`'s: at most 100 places, ordered by field
    /// name.
    pub fn differences(&self, original: &Payload) -> Vec<Difference> {
        let (Some(own), mut found) = (&self.payload, Vec::new()) else {
            return Vec::new();
        };
        let [original, own] =
            [original, own].map(|payload| String::from_utf8_lossy(payload.body()));
        compare(
            String::new(),
            Some(&original),
            Some(&own),
            MAX_DEPTH,
            &mut found,
        );
        found
    }
}

/// One place where a [`Lookalike`] differs from its event.
#[derive(Clone, PartialEq, Eq)]
pub struct Difference {
    pointer: String,
    original: Option<String>,
    lookalike: Option<String>,
}

impl Difference {
    /// The place of the difference, as a JSON pointer. It is empty for the whole body, as when the
    /// body is not JSON.
    pub fn pointer(&self) -> &str {
        &self.pointer
    }

    /// The original event's value at that place, as it was written. `None` if it has no such field.
    pub fn original(&self) -> Option<&str> {
        self.original.as_deref()
    }

    /// The look-alike's value at that place, as it was written. `None` if it has no such field.
    pub fn lookalike(&self) -> Option<&str> {
        self.lookalike.as_deref()
    }
}

/// Leaves out every field, since each is a part of a body.
impl fmt::Debug for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Difference").finish_non_exhaustive()
    }
}

/// Values stay as they were written, so that no amount is rounded.
fn compare(
    pointer: String,
    original: Option<&str>,
    lookalike: Option<&str>,
    depth: usize,
    found: &mut Vec<Difference>,
) {
    if original == lookalike || found.len() >= MAX_DIFFERENCES {
        return;
    }
    let of_one_kind = |(one, other): &(&str, &str)| {
        one.trim_start().bytes().next() == other.trim_start().bytes().next()
    };
    let both = original
        .zip(lookalike)
        .filter(|both| depth > 0 && of_one_kind(both));
    let Some((ours, theirs)) = both.and_then(|(one, other)| members(one).zip(members(other)))
    else {
        let [original, lookalike] = [original, lookalike].map(|text| text.map(str::to_owned));
        return found.push(Difference {
            pointer,
            original,
            lookalike,
        });
    };
    for name in ours.keys().chain(theirs.keys()).collect::<BTreeSet<_>>() {
        let [one, other] =
            [&ours, &theirs].map(|members| members.get(name).map(|value| value.get()));
        compare(
            format!("{pointer}/{}", name.replace('~', "~0").replace('/', "~1")),
            one,
            other,
            depth - 1,
            found,
        );
    }
}

/// An object's fields or an array's items, by name.
fn members(json: &str) -> Option<BTreeMap<String, &RawValue>> {
    let items = || serde_json::from_str::<Vec<&RawValue>>(json).ok();
    let numbered = || {
        Some(
            items()?
                .into_iter()
                .enumerate()
                .map(|(index, item)| (index.to_string(), item))
                .collect(),
        )
    };
    serde_json::from_str(json).ok().or_else(numbered)
}

impl Inbox {
    /// An event's look-alikes, oldest first. A hundred are kept at most, besides those that have
    /// been released.
    ///
    /// # Errors
    ///
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails.
    pub async fn lookalikes(&self, event: EventId) -> Result<Vec<Lookalike>, Error> {
        let mut found = self.db().read(lookalikes(event)).await?;
        found.sort_unstable_by_key(Lookalike::id);
        Ok(found)
    }
}

impl Operator {
    /// Makes a look-alike an event of its own, which is then run. A second call returns
    /// [`Enqueued::Duplicate`].
    ///
    /// A dry run gives the original's id in place of a new one.
    ///
    /// # Errors
    ///
    /// [`NotFound`](ErrorKind::NotFound) if the event has no such look-alike, and
    /// [`Database`](ErrorKind::Database) if another call is releasing it at the same time.
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails.
    pub async fn release(&self, event: EventId, lookalike: LookalikeId) -> Result<Enqueued, Error> {
        let inbox = &self.inbox;
        let not_found = || {
            Error::new(
                ErrorKind::NotFound,
                format!("event {event} has no look-alike {lookalike}"),
            )
        };
        let original = inbox.get(event).await?.ok_or_else(not_found)?;
        let found = inbox
            .lookalikes(event)
            .await?
            .into_iter()
            .find(|found| found.id == lookalike);
        let Lookalike {
            content_hash,
            identity,
            payload,
            released_as,
            ..
        } = found.ok_or_else(not_found)?;
        let Some(payload) = payload.filter(|_| released_as.is_none()) else {
            return Ok(Enqueued::Duplicate);
        };
        if self.mode == Mode::DryRun {
            return Ok(Enqueued::Stored(event));
        }

        let scope = original.scope().clone();
        let original_key = original.event_key().map(|key| *key.as_bytes());
        let key = EventKey::derive(
            &scope,
            "look-alike",
            original_key
                .iter()
                .chain([&content_hash])
                .map(|part| &part[..]),
        );
        let content = Some(SignedContent {
            hash: content_hash,
            is_all_body: false,
        });
        let new = NewEvent::new(scope, payload, identity).with_origin(Origin::Webhook);
        let coverage = original.coverage();
        let new = NewEvent {
            key: Some(key),
            second_key: None,
            correction: None,
            coverage,
            content,
            ..new
        };
        let (mut tx, batch) = inbox.begin_with_event(&new).await?;
        let (id, enqueued) = match batch.outcomes[..] {
            [Inserted::Stored(id)] => (id, Enqueued::Stored(id)),
            [Inserted::Duplicate(id)] => (id, Enqueued::Duplicate),
            _ => return Err(Error::locked("somebody else is releasing this look-alike")),
        };
        if tx.all(mark_released(lookalike, id)).await?.is_empty() {
            return Err(not_found());
        }
        self.begin_action(ActionKind::Release)
            .record(&mut tx, &[event, id])
            .await?;
        tx.commit().await?;
        inbox.0.inserted(&[&new], batch);
        Ok(enqueued)
    }
}
