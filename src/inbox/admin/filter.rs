use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;

use crate::delivery::{Environment, Payload, Scope};
use crate::inbox::record::StoredJob;
use crate::inbox::store::{Argument, Bind, Consumer, text};
use crate::inbox::{Error, ErrorGroupId, EventId, Origin, Record, State};
use crate::util::Callback;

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
    pub(crate) ids: Option<BTreeSet<EventId>>,
    pub(crate) before: Option<EventId>,
    pub(crate) provider: Option<String>,
    pub(crate) environment: Option<Environment>,
    pub(crate) account: Option<String>,
    pub(crate) consumer: Option<Consumer>,
    pub(crate) event: Option<String>,
    pub(crate) subject: Option<String>,
    pub(crate) reference: Option<String>,
    pub(crate) state: Option<State>,
    pub(crate) origin: Option<Origin>,
    pub(crate) since: Option<Timestamp>,
    pub(crate) until: Option<Timestamp>,
    pub(crate) contains: Option<Vec<u8>>,
    pub(crate) is_failing: bool,
    pub(crate) is_retrying: bool,
    pub(crate) failed_since: Option<Timestamp>,
    pub(crate) failed_until: Option<Timestamp>,
    pub(crate) error_group: Option<ErrorGroupId>,
    pub(crate) has_lookalikes: bool,
    pub(crate) is_overlooked: bool,
    pub(crate) check: Option<Check>,
}

type CheckFn = dyn Fn(&Record, &[Payload]) -> bool + Send + Sync;

/// A caller's own condition, which is equal only to its clones.
#[derive(Clone)]
pub(crate) struct Check(pub(super) Callback<CheckFn>);

impl PartialEq for Check {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::addr_eq(self.0.get(), other.0.get())
    }
}

impl Eq for Check {}

impl Filter {
    /// A filter with no conditions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the event with this id, in place of any earlier ids.
    pub fn id(self, id: EventId) -> Self {
        self.ids([id])
    }

    /// Only the events with these ids, in place of any earlier ones. An empty list chooses none.
    pub fn ids(self, ids: impl IntoIterator<Item = EventId>) -> Self {
        Self {
            ids: Some(ids.into_iter().collect()),
            ..self
        }
    }

    /// Only events stored before this one.
    pub fn before(self, id: EventId) -> Self {
        Self {
            before: Some(id),
            ..self
        }
    }

    /// Only events of the provider with this name.
    pub fn provider(self, name: impl Into<String>) -> Self {
        Self {
            provider: Some(name.into()),
            ..self
        }
    }

    /// Only events of this environment.
    pub fn environment(self, environment: Environment) -> Self {
        Self {
            environment: Some(environment),
            ..self
        }
    }

    /// Only events of this account. An empty name chooses those with none.
    pub fn account(self, account: impl Into<String>) -> Self {
        Self {
            account: Some(account.into()),
            ..self
        }
    }

    /// Only events with this name.
    pub fn event(self, name: impl Into<String>) -> Self {
        Self {
            event: Some(name.into()),
            ..self
        }
    }

    /// Only events whose subject, of whatever kind, has this id.
    pub fn subject(self, id: impl Into<String>) -> Self {
        Self {
            subject: Some(id.into()),
            ..self
        }
    }

    /// Only the events of the payment with this merchant's
    /// [reference](crate::delivery::Identity::reference), and those of its refunds and disputes.
    /// Purged events are found too.
    pub fn reference(self, reference: impl Into<String>) -> Self {
        Self {
            reference: Some(reference.into()),
            ..self
        }
    }

    /// Only this [consumer](crate::inbox::Inbox::consumer)'s jobs, and so only the events that it
    /// has a job for. An empty name is the default consumer.
    ///
    /// Where no consumer is named, a call that reads covers them all, and a call that changes jobs
    /// means the default one. A consumer does not count as a condition for
    /// [`is_empty`](Self::is_empty).
    pub fn consumer(self, name: &str) -> Self {
        Self {
            consumer: Some(Consumer::named(name)),
            ..self
        }
    }

    /// Only events with a job in this state. An event is [done](State::Done) once all its jobs are.
    pub fn state(self, state: State) -> Self {
        Self {
            state: Some(state),
            ..self
        }
    }

    /// Only events with this origin.
    pub fn origin(self, origin: Origin) -> Self {
        Self {
            origin: Some(origin),
            ..self
        }
    }

    /// Only events received at or after this time.
    pub fn since(self, time: Timestamp) -> Self {
        Self {
            since: Some(time),
            ..self
        }
    }

    /// Only events received before this time.
    pub fn until(self, time: Timestamp) -> Self {
        Self {
            until: Some(time),
            ..self
        }
    }

    /// Only events that contain exactly these bytes in their body, reference, errors or
    /// look-alikes. An empty text chooses none.
    pub fn contains(self, text: impl AsRef<[u8]>) -> Self {
        Self {
            contains: Some(text.as_ref().to_vec()),
            ..self
        }
    }

    /// Only events for which `check` holds, in place of any earlier one. It gets each event that
    /// meets the other conditions, with all that is kept of its body, look-alikes, errors and
    /// answers, in no particular order.
    #[cfg_attr(not(feature = "console"), expect(dead_code))]
    pub(crate) fn matching(
        self,
        check: impl Fn(&Record, &[Payload]) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self {
            check: Some(Check(Callback::new(Arc::new(check)))),
            ..self
        }
    }

    /// Only events whose job has failed and is not finished.
    pub fn failing(self) -> Self {
        Self {
            is_failing: true,
            ..self
        }
    }

    /// Only [failing](Self::failing) jobs that are still being tried, and so are neither dead nor
    /// parked.
    pub fn retrying(self) -> Self {
        Self {
            is_retrying: true,
            ..self.failing()
        }
    }

    /// Only [failing](Self::failing) jobs that last failed at or after this time, whenever their
    /// events came.
    pub fn failed_since(self, time: Timestamp) -> Self {
        Self {
            failed_since: Some(time),
            ..self.failing()
        }
    }

    /// Only [failing](Self::failing) jobs that last failed before this time.
    pub fn failed_until(self, time: Timestamp) -> Self {
        Self {
            failed_until: Some(time),
            ..self.failing()
        }
    }

    /// Only [failing](Self::failing) jobs whose last error is in this
    /// [group](crate::inbox::Inbox::errors).
    pub fn error_group(self, group: ErrorGroupId) -> Self {
        Self {
            error_group: Some(group),
            ..self.failing()
        }
    }

    /// Only events with a [look-alike](crate::inbox::Lookalike) that has not been released.
    pub fn with_lookalikes(self) -> Self {
        Self {
            has_lookalikes: true,
            ..self
        }
    }

    /// Only events that no consumer has taken, although they report money or are test events.
    pub fn overlooked(self) -> Self {
        Self {
            is_overlooked: true,
            ..self
        }
    }

    /// Whether the filter has no conditions.
    pub fn is_empty(&self) -> bool {
        *self
            == Self {
                consumer: self.consumer.clone(),
                ..Self::default()
            }
    }

    /// Narrows the filter to the scope's provider and environment, and to its account if it has
    /// one. `None` if the filter contradicts the scope.
    pub(crate) fn within(self, scope: &Scope) -> Option<Self> {
        let agrees = |own: &Option<String>, other: Option<&str>| {
            own.as_deref()
                .zip(other)
                .is_none_or(|(own, other)| own == other)
        };
        let is_possible = agrees(&self.provider, Some(scope.provider()))
            && agrees(&self.account, scope.account())
            && self
                .environment
                .is_none_or(|own| own == scope.environment());
        let narrowed = self
            .provider(scope.provider())
            .environment(scope.environment());
        is_possible.then(|| scope.account().into_iter().fold(narrowed, Self::account))
    }

    pub(crate) fn has_scope(&self, scope: &Scope) -> bool {
        self.provider
            .as_ref()
            .is_none_or(|own| own == scope.provider())
            && self
                .environment
                .is_none_or(|own| own == scope.environment())
            && self
                .account
                .as_ref()
                .is_none_or(|own| own == scope.account().unwrap_or_default())
    }

    /// Whether the filter can apply to refusals, which have no event id, name, subject or job.
    pub(crate) fn fits_refusals(&self) -> bool {
        Self {
            contains: None,
            ..self.clone()
        }
        .is_of_scope_and_time()
    }

    pub(crate) fn check_is_of_scope_and_time(&self, chosen: &str) -> Result<(), Error> {
        let problem = || {
            Error::config(format!(
                "{chosen} are chosen by provider, environment, account and time alone"
            ))
        };
        self.is_of_scope_and_time()
            .then_some(())
            .ok_or_else(problem)
    }

    /// Whether the filter has no condition but a provider, an environment and an account, and names
    /// no consumer.
    pub(crate) fn is_of_scope(&self) -> bool {
        Self {
            provider: None,
            environment: None,
            account: None,
            ..self.clone()
        } == Self::default()
    }

    pub(crate) fn is_of_scope_and_time(&self) -> bool {
        Self {
            provider: None,
            environment: None,
            account: None,
            since: None,
            until: None,
            ..self.clone()
        }
        .is_empty()
    }

    pub(crate) fn scope(&self) -> ScopeFilter<'_> {
        ScopeFilter(self)
    }

    pub(crate) fn start(&self) -> Timestamp {
        self.since.unwrap_or(Timestamp::MIN)
    }

    pub(crate) fn end(&self) -> Timestamp {
        self.until.unwrap_or(Timestamp::MAX)
    }

    pub(crate) fn text(&self) -> Option<bytes::Bytes> {
        self.contains.clone().map(Into::into)
    }

    pub(super) fn chooses_job(&self, job: &StoredJob) -> bool {
        let state = State::from(job.state);
        self.consumer
            .as_ref()
            .is_none_or(|own| *own == job.consumer)
            && self.state.is_none_or(|own| own == state)
            && (!self.is_failing || job.is_failing())
            && (!self.is_retrying || matches!(state, State::Waiting | State::Running))
            && self
                .failed_since
                .is_none_or(|time| job.failed_at() >= Some(time))
            && self
                .failed_until
                .is_none_or(|time| job.failed_at() < Some(time))
            && self
                .error_group
                .is_none_or(|own| ErrorGroupId::of(job) == own)
    }

    /// Whether an event with these jobs meets the conditions on jobs.
    pub(super) fn chooses_jobs(&self, jobs: &[StoredJob]) -> bool {
        let mut own = jobs
            .iter()
            .filter(|job| {
                self.consumer
                    .as_ref()
                    .is_none_or(|own| *own == job.consumer)
            })
            .peekable();
        match self.state {
            None if self.consumer.is_none() && !self.is_failing => true,
            Some(State::Unrouted) => own.peek().is_none() && !self.is_failing,
            Some(State::Done) => own.peek().is_some() && own.all(|job| self.chooses_job(job)),
            _ => own.any(|job| self.chooses_job(job)),
        }
    }
}

/// A filter's provider, environment and account, as three arguments that are null where it has
/// none.
pub(crate) struct ScopeFilter<'a>(&'a Filter);

impl Bind for ScopeFilter<'_> {
    fn bind(self, arguments: &mut Vec<Argument>) {
        self.0.provider.as_deref().map(text).bind(arguments);
        self.0.environment.bind(arguments);
        self.0.account.as_deref().map(text).bind(arguments);
    }
}

/// Leaves out the text searched for, which is part of a body.
impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Filter")
            .field("ids", &self.ids)
            .field("provider", &self.provider)
            .field("event", &self.event)
            .field("state", &self.state)
            .finish_non_exhaustive()
    }
}
