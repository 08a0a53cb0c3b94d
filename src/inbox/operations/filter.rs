use std::fmt;

use jiff::Timestamp;

use crate::delivery::Environment;
use crate::inbox::columns::text;
use crate::inbox::db::Sql;
use crate::inbox::{EventId, Origin, State};

/// Chooses events. All its conditions must hold, so one with none chooses every event.
///
/// ```
/// use tower_webhook::inbox::{Filter, State};
///
/// let filter = Filter::new().provider("acme").state(State::Dead);
/// assert!(!filter.is_empty());
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
#[must_use]
pub struct Filter {
    id: Option<EventId>,
    before: Option<EventId>,
    provider: Option<String>,
    environment: Option<Environment>,
    account: Option<String>,
    event: Option<String>,
    subject: Option<String>,
    state: Option<State>,
    origin: Option<Origin>,
    since: Option<Timestamp>,
    until: Option<Timestamp>,
    contains: Option<Vec<u8>>,
}

impl Filter {
    /// A filter with no conditions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the event with this id.
    pub fn id(self, id: EventId) -> Self {
        Self { id: Some(id), ..self }
    }

    /// Only events stored before this one.
    pub fn before(self, id: EventId) -> Self {
        Self { before: Some(id), ..self }
    }

    /// Only events of the provider with this name.
    pub fn provider(self, name: impl Into<String>) -> Self {
        Self { provider: Some(name.into()), ..self }
    }

    /// Only events of this environment.
    pub fn environment(self, environment: Environment) -> Self {
        Self { environment: Some(environment), ..self }
    }

    /// Only events of this account. An empty name chooses those with none.
    pub fn account(self, account: impl Into<String>) -> Self {
        Self { account: Some(account.into()), ..self }
    }

    /// Only events with this name.
    pub fn event(self, name: impl Into<String>) -> Self {
        Self { event: Some(name.into()), ..self }
    }

    /// Only events whose subject, of whatever kind, has this id.
    pub fn subject(self, id: impl Into<String>) -> Self {
        Self { subject: Some(id.into()), ..self }
    }

    /// Only events whose job is in this state.
    pub fn state(self, state: State) -> Self {
        Self { state: Some(state), ..self }
    }

    /// Only events that came this way.
    pub fn origin(self, origin: Origin) -> Self {
        Self { origin: Some(origin), ..self }
    }

    /// Only events received at or after this time.
    pub fn since(self, time: Timestamp) -> Self {
        Self { since: Some(time), ..self }
    }

    /// Only events received before this time.
    pub fn until(self, time: Timestamp) -> Self {
        Self { until: Some(time), ..self }
    }

    /// Only events whose body or last error holds exactly these bytes. An empty text chooses none.
    pub fn contains(self, text: impl AsRef<[u8]>) -> Self {
        Self { contains: Some(text.as_ref().to_vec()), ..self }
    }

    /// Whether it has no conditions.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn condition(&self) -> Sql {
        // Every body holds the empty text, and an unset variable must not erase them all.
        Sql::new(if self.contains.as_ref().is_some_and(Vec::is_empty) { "false" } else { "true" })
            .push_if("AND id = ?", self.id)
            .push_if("AND id < ?", self.before)
            .push_if("AND provider = ?", self.provider.as_deref().map(text))
            .push_if("AND environment = ?", self.environment)
            .push_if("AND account = ?", self.account.as_deref().map(text))
            .push_if("AND name = ?", self.event.as_deref().map(text))
            .push_if("AND subject = ?", self.subject.as_deref().map(text))
            .push_if("AND state = ?", self.state)
            .push_if("AND origin = ?", self.origin)
            .push_if("AND received_at >= ?", self.since)
            .push_if("AND received_at < ?", self.until)
            .push_if("AND ({body_contains}", self.contains.as_deref())
            .push_if("OR {error_contains})", self.contains.as_deref())
    }
}

/// Leaves out the text searched for, which is part of a body.
impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Filter")
            .field("id", &self.id)
            .field("provider", &self.provider)
            .field("event", &self.event)
            .field("state", &self.state)
            .finish_non_exhaustive()
    }
}
