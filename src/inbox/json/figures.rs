//! Counts, consumers, refusals and watches.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Owner, Time, WholeTime, label, owned};
use crate::RejectionKind;
use crate::inbox::{self, AccountHealth, Activity, ConsumerStatus, Pause, State};

serialize_as! {
    inbox::ProviderStats => ProviderStats,
    AccountHealth => Account,
    inbox::Count => Count,
    inbox::ErrorGroup => ErrorGroup,
    inbox::Refusal => Refusal,
    inbox::Watch => Watch,
}

opaque_debug!(Consumer);

objects! {
    /// A provider's figures. Each further key is a state, with the number of jobs in it.
    pub(crate) struct ProviderStats {
        provider: String,
        #[serde(flatten)]
        jobs: BTreeMap<&'static str, u64>,
        last_heard: Option<WholeTime>,
        silence_seconds: Option<u64>,
        oldest_waiting_seconds: Option<u64>,
        lag_seconds: Option<u64>,
        watches: u64,
        overdue_watches: u64,
        abandoned_watches: u64,
    }

    /// An account's health, with its counts over the last day.
    pub(crate) struct Account {
        #[serde(flatten)]
        owner: Owner,
        /// Whether its latest request was refused.
        being_refused: bool,
        last_heard: Option<WholeTime>,
        last_refused: Option<WholeTime>,
        silence_seconds: Option<u64>,
        received: u64,
        duplicate: u64,
        lookalike: u64,
        refused: u64,
        failed: u64,
        dead: u64,
    }

    /// How often something happened in one hour or minute.
    pub(crate) struct Count {
        at: WholeTime,
        #[serde(flatten)]
        owner: Owner,
        #[serde(serialize_with = "label")]
        activity: Activity,
        count: u64,
    }

    /// The unfinished jobs that failed with one kind of error.
    pub(crate) struct ErrorGroup {
        /// The value for the filter `error-group`.
        group: String,
        count: u64,
        waiting: u64,
        dead: u64,
        parked: u64,
        /// Whether the counts stopped at the limit, so that there may be more.
        capped: bool,
        /// When one of its jobs first failed.
        first: WholeTime,
        /// The id of that job's event.
        first_event: i64,
        /// False if there were too many failures to be sure that none was earlier.
        first_is_known: bool,
        /// When one of its jobs last failed.
        last: WholeTime,
        /// The id of its newest event.
        example: i64,
        pub(crate) error: String,
    }

    /// A request that was refused, or a count of such requests.
    pub(crate) struct Refusal {
        /// Null for a count.
        id: Option<i64>,
        #[serde(flatten)]
        owner: Owner,
        first_at: Time,
        last_at: Time,
        address: Option<String>,
        #[serde(serialize_with = "label")]
        reason: RejectionKind,
        count: u64,
        /// How many are kept, and so can be verified again.
        kept: u64,
        hint: Option<String>,
    }

    /// A subject whose final event is awaited.
    pub(crate) struct Watch {
        #[serde(flatten)]
        owner: Owner,
        kind: String,
        pub(crate) subject: String,
        age_seconds: u64,
        polls: u32,
        abandoned: bool,
    }

    /// A consumer, with its backlog and the pauses that hold it.
    pub struct Consumer {
        /// Null for the default consumer.
        name: Option<String>,
        waiting: u64,
        running: u64,
        dead: u64,
        parked: u64,
        lag_seconds: Option<u64>,
        last_seen: Option<WholeTime>,
        /// Whether nobody runs it.
        absent: bool,
        circuit_open_since: Option<Time>,
        pauses: Vec<String>,
    }
}

fn seconds(time: Option<Duration>) -> Option<u64> {
    time.map(|time| time.as_secs())
}

impl From<&inbox::ProviderStats> for ProviderStats {
    fn from(stats: &inbox::ProviderStats) -> Self {
        Self {
            provider: stats.name().to_owned(),
            jobs: State::ALL
                .iter()
                .map(|&state| (state.as_str(), stats.jobs(state)))
                .collect(),
            last_heard: stats.last_heard().map(Time),
            silence_seconds: seconds(stats.silence()),
            oldest_waiting_seconds: seconds(stats.oldest_waiting()),
            lag_seconds: seconds(stats.lag()),
            watches: stats.watches(),
            overdue_watches: stats.overdue_watches(),
            abandoned_watches: stats.abandoned_watches(),
        }
    }
}

impl From<&AccountHealth> for Account {
    fn from(account: &AccountHealth) -> Self {
        Self {
            owner: Owner::of(account.scope()),
            being_refused: account.is_being_refused(),
            last_heard: account.last_heard().map(Time),
            last_refused: account.last_refused().map(Time),
            silence_seconds: seconds(account.silence()),
            received: account.recent(Activity::Received),
            duplicate: account.recent(Activity::Duplicate),
            lookalike: account.recent(Activity::Lookalike),
            refused: account.recent(Activity::Refused),
            failed: account.recent(Activity::Failed),
            dead: account.recent(Activity::Dead),
        }
    }
}

impl From<&inbox::Count> for Count {
    fn from(count: &inbox::Count) -> Self {
        let owner = Owner::of(count.scope());
        Self {
            at: Time(count.started_at()),
            owner,
            activity: count.activity(),
            count: count.value(),
        }
    }
}

impl From<&inbox::ErrorGroup> for ErrorGroup {
    fn from(group: &inbox::ErrorGroup) -> Self {
        Self {
            group: group.id().to_string(),
            count: group.total(),
            waiting: group.jobs(State::Waiting) + group.jobs(State::Running),
            dead: group.jobs(State::Dead),
            parked: group.jobs(State::Parked),
            capped: group.is_capped(),
            first: Time(group.first_failed_at()),
            first_event: group.first_failure().id().into(),
            first_is_known: group.is_first_known(),
            last: Time(group.last_failed_at()),
            example: group.newest().id().into(),
            error: group.pattern().to_owned(),
        }
    }
}

impl From<&inbox::Refusal> for Refusal {
    fn from(refusal: &inbox::Refusal) -> Self {
        Self {
            id: refusal.id().map(i64::from),
            owner: Owner::of(refusal.scope()),
            first_at: Time(refusal.first_at()),
            last_at: Time(refusal.last_at()),
            address: owned(refusal.source()),
            reason: refusal.reason(),
            count: refusal.count(),
            kept: refusal.kept(),
            hint: owned(refusal.hint()),
        }
    }
}

impl From<&inbox::Watch> for Watch {
    fn from(watch: &inbox::Watch) -> Self {
        Self {
            owner: Owner::of(watch.scope()),
            kind: watch.subject().kind().to_owned(),
            subject: watch.subject().id().to_owned(),
            age_seconds: watch.age().as_secs(),
            polls: watch.polls(),
            abandoned: watch.is_abandoned(),
        }
    }
}

impl Consumer {
    /// Describes a consumer, with those of `pauses` that apply to it.
    pub fn new(status: &ConsumerStatus, pauses: &[Pause]) -> Self {
        Self {
            name: owned(status.name()),
            waiting: status.jobs(State::Waiting),
            running: status.jobs(State::Running),
            dead: status.jobs(State::Dead),
            parked: status.jobs(State::Parked),
            lag_seconds: seconds(status.lag()),
            last_seen: status.last_seen().map(Time),
            absent: status.is_absent(),
            circuit_open_since: status.circuit_open_since().map(Time),
            pauses: pauses
                .iter()
                .filter(|pause| status.is_reached_by(pause))
                .map(Pause::to_string)
                .collect(),
        }
    }
}
