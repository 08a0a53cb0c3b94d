use std::fmt;

use jiff::Timestamp;

use super::{EventKey, Scope};

/// What an event is: its name, what it is about, when it happened, and how its retries are recognised.
///
/// A provider's [`identify`](crate::Provider::identify) function builds it. The setters take what
/// [`Payload::text`](super::Payload::text) gives, and treat a missing or empty value as unknown.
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
    subject: Option<Subject>,
    time: Option<Timestamp>,
    finality: Finality,
    rule: KeyRule,
    reach: KeyReach,
    answerer: Answerer,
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
    /// Polling can stop. A refund or a dispute can still follow.
    Final,
}

#[derive(Clone)]
enum KeyRule {
    /// The hash of the signed content, with any further parts.
    Content(Vec<String>),
    Parts(Vec<String>),
    None,
}

/// Without the parts, which can be much of the body.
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
    /// An event of which nothing is known. Its key is the hash of the signed content, less any per-attempt timestamp.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the event's name.
    pub fn with_event(self, name: Option<impl Into<String>>) -> Self {
        Self { event: present(name), ..self }
    }

    /// Sets what the event is about. The inbox runs one job per subject at a time.
    pub fn with_subject(self, kind: &str, id: Option<impl Into<String>>) -> Self {
        Self { subject: present(id).map(|id| Subject::new(kind, id)), ..self }
    }

    /// Sets when the event happened, by which the inbox tells that one is stale.
    pub fn with_time(self, time: Option<Timestamp>) -> Self {
        Self { time, ..self }
    }

    /// Sets whether more events about the subject are to be expected.
    pub fn with_finality(self, finality: Finality) -> Self {
        Self { finality, ..self }
    }

    /// Sets the event's key, in place of any earlier rule: deliveries whose `parts` are all equal are one event. If a
    /// part is missing or empty, the hash of the signed content is used instead.
    ///
    /// Use signed content only, or a replay can change the key. Parts that two events share lose one of them.
    pub fn with_key(self, parts: impl IntoIterator<Item = Option<impl Into<String>>>) -> Self {
        let parts: Option<Vec<_>> = parts.into_iter().map(present).collect();
        Self { rule: parts.filter(|parts| !parts.is_empty()).map_or_else(KeyRule::default, KeyRule::Parts), ..self }
    }

    /// Joins `parts` to the hash of the signed content, where different events can have the same bytes.
    pub fn with_content_key(self, parts: impl IntoIterator<Item = Option<impl Into<String>>>) -> Self {
        let parts = parts.into_iter().map(|part| present(part).unwrap_or_default()).collect();
        Self { rule: KeyRule::Content(parts), ..self }
    }

    /// Joins the request's path and query to the key, where one id means different things on different routes.
    ///
    /// They are not signed, so they count only for a provider whose signature [covers](crate::Delivery::coverage)
    /// nothing. Without the `axum` feature, a nested router hides its prefix.
    pub fn with_route_in_key(self) -> Self {
        Self { reach: KeyReach::OneRoute, ..self }
    }

    /// Gives the event no key, so that every delivery of it is handled.
    pub fn without_key(self) -> Self {
        Self { rule: KeyRule::None, ..self }
    }

    /// Marks the reply as carrying meaning, so that deduplication never answers in the handler's place.
    pub fn with_handler_reply(self) -> Self {
        Self { answerer: Answerer::Handler, ..self }
    }

    /// The event's name, as the provider spells it.
    pub fn event(&self) -> Option<&str> {
        self.event.as_deref()
    }

    /// What the event is about.
    pub fn subject(&self) -> Option<&Subject> {
        self.subject.as_ref()
    }

    /// When the event happened, by the provider's clock.
    pub fn time(&self) -> Option<Timestamp> {
        self.time
    }

    /// Whether more events about the subject are to be expected.
    pub fn finality(&self) -> Finality {
        self.finality
    }

    pub(super) fn reach(&self) -> KeyReach {
        self.reach
    }

    pub(crate) fn answerer(&self) -> Answerer {
        self.answerer
    }

    /// `content_hash` is the SHA-256 of the signed content; for a scheme that signs the body alone, of the body.
    pub(crate) fn key(&self, scope: &Scope, content_hash: impl FnOnce() -> [u8; 32]) -> Option<EventKey> {
        match &self.rule {
            KeyRule::None => None,
            KeyRule::Parts(parts) => Some(EventKey::derive(scope, "parts", parts.iter().map(String::as_bytes))),
            KeyRule::Content(parts) => {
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
    /// Names a subject, such as `Subject::new("transaction", id)`.
    pub fn new(kind: impl Into<String>, id: impl Into<String>) -> Self {
        Self { kind: kind.into(), id: id.into() }
    }

    /// What sort of thing it is.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// The provider's id for it.
    pub fn id(&self) -> &str {
        &self.id
    }
}
