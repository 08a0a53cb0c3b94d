use std::collections::HashSet;
use std::fmt;

use jiff::Timestamp;

use super::{EventKey, Scope};
use crate::signature::damage;

/// What an event is: its name, what it is about, when it happened, and how its retries are
/// recognised.
///
/// A provider's [`identify`](crate::Provider::identify) function builds the identity. The setters
/// take what [`Payload::text`](super::Payload::text) returns, and treat a missing or empty value as
/// unknown.
///
/// ```
/// use tower_webhook::delivery::{Identity, Payload};
///
/// fn identify(payload: &Payload) -> Identity {
///     Identity::new()
///         .with_event(payload.text("/type"))
///         .with_key([payload.text("/id")])
///         .with_subject("order", payload.text("/order/id"))
/// }
///
/// let identity = identify(&Payload::new(r#"{"id":"evt_1","type":"paid","order":{"id":77}}"#));
/// assert_eq!(identity.subject().map(|subject| subject.id()), Some("77"));
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Identity {
    event: Option<String>,
    item_events: Vec<String>,
    subject: Option<Subject>,
    reference: Option<String>,
    parent: Option<String>,
    time: Option<Timestamp>,
    finality: Finality,
    rule: KeyRule,
    /// Set even if the second key's parts are missing, so that a spent signature without them is
    /// still recognised.
    second_rule: Option<KeyRule>,
    /// The rule that this event's key had before, if that has been corrected.
    former_rule: Option<KeyRule>,
    former_rule_ended: Release,
    uniqueness: Uniqueness,
    reach: KeyReach,
    answerer: Answerer,
    #[cfg_attr(
        not(any(feature = "sqlite", feature = "postgres")),
        allow(dead_code, reason = "only an inbox asks")
    )]
    is_ambiguous: bool,
}

/// The release that corrected an event's key.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Release {
    #[default]
    V0_2,
    V0_3,
}

/// The thing that an event is about, such as one transaction.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Subject {
    kind: String,
    id: String,
}

/// Whether more events about the subject are to be expected.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Finality {
    /// The event does not say.
    #[default]
    Unknown,
    /// The subject is still under way.
    Pending,
    /// The subject has reached a final state, so polling can stop. A refund or a dispute can still
    /// follow.
    Final,
}

impl Finality {
    /// Returns a stable label for this value, for logs, metrics and scripts.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Pending => "pending",
            Self::Final => "final",
        }
    }
}

#[derive(Clone, PartialEq)]
enum KeyRule {
    /// The hash of the signed content, with any further parts.
    Content(Vec<String>),
    Parts(Vec<String>),
    None,
}

/// Leaves out the parts, which can hold much of the body.
impl fmt::Debug for KeyRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Content(_) => "Content",
            Self::Parts(_) => "Parts",
            Self::None => "None",
        })
    }
}

impl Default for KeyRule {
    fn default() -> Self {
        Self::Content(Vec::new())
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Uniqueness {
    #[default]
    Unique,
    /// Two deliveries with the same bytes can be distinct events.
    Recurring,
    /// The key is correct and unchanged, but a former rule gave the same key to other events too.
    SharesFormerKey,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum KeyReach {
    #[default]
    EveryRoute,
    OneRoute,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Answerer {
    #[default]
    Anyone,
    Handler,
}

impl Identity {
    /// Creates an empty identity. Its key is the hash of the signed content, without any
    /// per-attempt timestamp.
    pub fn new() -> Self {
        Self::default()
    }

    /// What finds the event in a search, without its keys or its finality.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn described(&self) -> Self {
        let Self {
            event,
            subject,
            reference,
            parent,
            time,
            ..
        } = self.clone();
        Self {
            event,
            subject,
            reference,
            parent,
            time,
            ..Self::new()
        }
    }

    /// Sets the event's name.
    pub fn with_event(self, name: Option<impl Into<String>>) -> Self {
        Self {
            event: present(name),
            ..self
        }
    }

    /// Sets the names of a batch's items. A filter on names takes the batch if it matches any of
    /// them.
    ///
    /// ```
    /// use tower_webhook::delivery::Identity;
    ///
    /// let names = [Some("invoice.paid"), None, Some("payment.created"), Some("invoice.paid")];
    /// assert_eq!(Identity::new().with_item_events(names).item_events(), ["invoice.paid", "payment.created"]);
    /// ```
    pub fn with_item_events(
        self,
        names: impl IntoIterator<Item = Option<impl Into<String>>>,
    ) -> Self {
        let mut seen = HashSet::new();
        Self {
            item_events: names
                .into_iter()
                .filter_map(present)
                .filter(|name| seen.insert(name.clone()))
                .collect(),
            ..self
        }
    }

    /// Sets what the event is about. The inbox runs one job per subject at a time.
    pub fn with_subject(self, kind: &str, id: Option<impl Into<String>>) -> Self {
        Self {
            subject: present(id).map(|id| Subject::new(kind, id)),
            ..self
        }
    }

    /// Sets the merchant's own reference, such as an order number. For a refund or a dispute, give
    /// the reference of its payment.
    pub fn with_reference(self, reference: Option<impl Into<String>>) -> Self {
        Self {
            reference: present(reference),
            ..self
        }
    }

    /// Sets the subject id of the payment that the event belongs to, for a refund or a dispute that
    /// names its payment only by that id.
    pub fn with_parent_id(self, id: Option<impl Into<String>>) -> Self {
        Self {
            parent: present(id),
            ..self
        }
    }

    /// Sets when the event happened. The inbox uses this time to tell that an event is stale.
    pub fn with_time(self, time: Option<Timestamp>) -> Self {
        Self { time, ..self }
    }

    /// Sets whether more events about the subject are to be expected.
    pub fn with_finality(self, finality: Finality) -> Self {
        Self { finality, ..self }
    }

    /// Sets the event's key, in place of any earlier rule: deliveries whose `parts` are all equal
    /// are one event. If a part is missing or empty, the hash of the signed content is used
    /// instead.
    ///
    /// Use signed content only, or a replay can change the key. If two distinct events have the
    /// same parts, the second is dropped as a duplicate.
    pub fn with_key(self, parts: impl IntoIterator<Item = Option<impl Into<String>>>) -> Self {
        let parts: Option<Vec<_>> = parts.into_iter().map(present).collect();
        Self {
            rule: parts
                .filter(|parts| !parts.is_empty())
                .map_or_else(KeyRule::default, KeyRule::Parts),
            ..self
        }
    }

    /// Sets the key to the hash of the signed content plus `parts`, for when different events can
    /// have the same bytes.
    pub fn with_content_key(
        self,
        parts: impl IntoIterator<Item = Option<impl Into<String>>>,
    ) -> Self {
        let parts = parts
            .into_iter()
            .map(|part| present(part).unwrap_or_default())
            .collect();
        Self {
            rule: KeyRule::Content(parts),
            ..self
        }
    }

    /// Adds a second key: a delivery is a duplicate if either key has been seen. If a part is
    /// missing or empty, there is no second key.
    ///
    /// This is for a provider that signs each attempt anew, and leaves the event's id unsigned. The
    /// first key stops a replay, and the second a retry. The second is remembered only from a
    /// delivery whose first key is new, so a replay cannot use up another event's id.
    pub fn with_second_key(
        self,
        parts: impl IntoIterator<Item = Option<impl Into<String>>>,
    ) -> Self {
        Self {
            second_rule: Some(Self::new().with_key(parts).rule),
            ..self
        }
    }

    /// Adds the request's path and query to the key, for when one id means different things on
    /// different routes.
    ///
    /// The path and query are not signed, so they count only for a provider whose signature
    /// [covers](crate::Delivery::coverage) nothing. Without the `axum` feature, a nested router's
    /// prefix is not included. A [URL secret](crate::Provider::url_secret) never is.
    pub fn with_route_in_key(self) -> Self {
        Self {
            reach: KeyReach::OneRoute,
            ..self
        }
    }

    /// Says that a duplicate of this event may really be a second one with the same bytes, as with
    /// two equal refunds that have no ids. It is still a duplicate, but the inbox asks the provider
    /// about its payment, or else a person.
    pub fn ambiguous(self) -> Self {
        Self {
            is_ambiguous: true,
            ..self
        }
    }

    /// Gives the event no key, so that every delivery of it is handled.
    pub fn without_key(self) -> Self {
        Self {
            rule: KeyRule::None,
            second_rule: None,
            ..self
        }
    }

    /// Keeps the key set so far as the event's former key. The caller must set the corrected key
    /// next.
    pub(crate) fn correcting_key(self) -> Self {
        Self {
            former_rule: Some(self.rule),
            rule: KeyRule::default(),
            ..self
        }
    }

    /// Like [`correcting_key`](Self::correcting_key), for a rule that release 0.2 still had.
    pub(crate) fn correcting_key_of_0_2(self) -> Self {
        Self {
            former_rule_ended: Release::V0_3,
            ..self.correcting_key()
        }
    }

    /// Corrects the key of an event that can recur with the same bytes. The event gets no key,
    /// unless one is set next.
    pub(crate) fn recurring(self) -> Self {
        Self {
            uniqueness: Uniqueness::Recurring,
            ..self.correcting_key().without_key()
        }
    }

    /// Corrects the key of a recurring event to its content key plus its `name` and the provider's
    /// unsigned `id`. The provider always sends that id, so a request without one keeps the key set
    /// so far, which must not stand for the requests that have one.
    pub(crate) fn recurring_with_id(self, name: Option<&str>, id: Option<&str>) -> Self {
        if id.is_none_or(str::is_empty) {
            self.sharing_former_key()
        } else {
            self.recurring().with_content_key([name, id])
        }
    }

    /// Keeps the key set so far, and notes that it is also the former key of other events.
    pub(crate) fn sharing_former_key(self) -> Self {
        Self {
            former_rule: Some(self.rule.clone()),
            uniqueness: Uniqueness::SharesFormerKey,
            ..self
        }
    }

    /// Sets the former key to that of `unread`, which is how a former rule saw a compressed body.
    pub(super) fn with_former_key_of(self, unread: Self) -> Self {
        let former_rule = if unread.rule == self.rule {
            unread.former_rule
        } else {
            Some(unread.rule)
        };
        Self {
            former_rule,
            former_rule_ended: Release::V0_3,
            ..self
        }
    }

    /// Whether the key can also be the former key of an event with damaged text.
    pub(crate) fn resembles_damaged_key(&self) -> bool {
        self.rule
            .parts()
            .iter()
            .any(|part| damage::may_be_former_reading(part))
    }

    /// If the key holds damaged text, the identity whose former key is the one that it gave when it
    /// was read without marks. That replaces the rules of release 0.1, which read no such body.
    pub(super) fn correcting_damaged_key(&self) -> Option<Self> {
        let is_damaged = self.rule.parts().iter().any(|part| damage::has_mark(part));
        if !is_damaged || self.former_rule_ended == Release::V0_3 {
            return None;
        }
        let mut former_rule = self.rule.clone();
        if let KeyRule::Content(parts) | KeyRule::Parts(parts) = &mut former_rule {
            parts
                .iter_mut()
                .for_each(|part| *part = damage::as_formerly_read(part));
        }
        Some(Self {
            former_rule: Some(former_rule),
            ..self.clone()
        })
    }

    /// Marks the event as needing the handler's own reply, so that deduplication never answers in
    /// the handler's place.
    pub fn with_handler_reply(self) -> Self {
        Self {
            answerer: Answerer::Handler,
            ..self
        }
    }

    /// The event's name, as the provider spells it.
    pub fn event(&self) -> Option<&str> {
        self.event.as_deref()
    }

    /// The names of a batch's items, each once. It is empty if the event is not a batch.
    pub fn item_events(&self) -> &[String] {
        &self.item_events
    }

    /// What the event is about.
    pub fn subject(&self) -> Option<&Subject> {
        self.subject.as_ref()
    }

    /// The merchant's own reference for the payment.
    pub fn reference(&self) -> Option<&str> {
        self.reference.as_deref()
    }

    /// The subject id of the payment that the event belongs to.
    pub fn parent_id(&self) -> Option<&str> {
        self.parent.as_deref()
    }

    /// When the event happened, by the provider's clock.
    pub fn time(&self) -> Option<Timestamp> {
        self.time
    }

    /// Whether more events about the subject are to be expected.
    pub fn finality(&self) -> Finality {
        self.finality
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn is_ambiguous(&self) -> bool {
        self.is_ambiguous
    }

    pub(super) fn reach(&self) -> KeyReach {
        self.reach
    }

    pub(crate) fn answerer(&self) -> Answerer {
        self.answerer
    }

    pub(super) fn has_second_rule(&self) -> bool {
        self.second_rule.is_some()
    }

    pub(super) fn uniqueness(&self) -> Uniqueness {
        self.uniqueness
    }

    /// Whether the event has no name, no subject and only the default key.
    pub(super) fn is_unknown(&self) -> bool {
        self.event.is_none()
            && self.subject.is_none()
            && matches!(&self.rule, KeyRule::Content(parts) if parts.is_empty())
    }

    /// Derives the event's key. `content_hash` returns the SHA-256 of the signed content, which is
    /// the body for a scheme that signs nothing else.
    pub(crate) fn key(
        &self,
        scope: &Scope,
        content_hash: impl FnOnce() -> [u8; 32],
    ) -> Option<EventKey> {
        self.rule.key(scope, content_hash)
    }

    pub(crate) fn second_key(&self, scope: &Scope) -> Option<EventKey> {
        let KeyRule::Parts(parts) = self.second_rule.as_ref()? else {
            return None;
        };
        Some(EventKey::derive(
            scope,
            "second",
            parts.iter().map(String::as_bytes),
        ))
    }

    /// Derives the event's former key. The outer `None` means that the rule has not been corrected,
    /// and the inner one that the former rule gave no key.
    pub(super) fn former_key(
        &self,
        scope: &Scope,
        content_hash: impl FnOnce() -> [u8; 32],
    ) -> Option<Option<EventKey>> {
        self.former_rule
            .as_ref()
            .map(|rule| rule.key(scope, content_hash))
    }
}

impl KeyRule {
    fn parts(&self) -> &[String] {
        match self {
            Self::None => &[],
            Self::Content(parts) | Self::Parts(parts) => parts,
        }
    }

    fn key(&self, scope: &Scope, content_hash: impl FnOnce() -> [u8; 32]) -> Option<EventKey> {
        match self {
            Self::None => None,
            Self::Parts(parts) => Some(EventKey::derive(
                scope,
                "parts",
                parts.iter().map(String::as_bytes),
            )),
            Self::Content(parts) => {
                let hash = content_hash();
                let parts = std::iter::once(&hash[..]).chain(parts.iter().map(String::as_bytes));
                Some(EventKey::derive(scope, "content", parts))
            }
        }
    }
}

fn present(value: Option<impl Into<String>>) -> Option<String> {
    value.map(Into::into).filter(|value| !value.is_empty())
}

impl Subject {
    /// Creates a subject, as in `Subject::new("transaction", id)`.
    pub fn new(kind: impl Into<String>, id: impl Into<String>) -> Self {
        Self {
            kind: kind.into(),
            id: id.into(),
        }
    }

    /// The kind of subject, such as `transaction`.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// The provider's id for the subject.
    pub fn id(&self) -> &str {
        &self.id
    }
}
