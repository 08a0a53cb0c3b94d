//! Events, with their jobs, histories and bodies.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Owner, Time, label, owned};
use crate::delivery::Payload;
use crate::inbox::{
    self, ActionKind, AttemptOutcome, Error, ExportedEvent, Hold, Inbox, Origin, Record, State,
};

serialize_as! {
    Record => Event,
    ExportedEvent => EventWithBody,
    inbox::Action => Action,
}

opaque_debug!(EventDetails);

objects! {
    /// An event, with its most pressing job.
    pub(crate) struct Event {
        id: i64,
        #[serde(flatten)]
        owner: Owner,
        /// The provider's name for it.
        event: Option<String>,
        /// The id of the transaction or other thing that it is about.
        subject: Option<String>,
        /// Your own reference.
        reference: Option<String>,
        finality: &'static str,
        occurred_at: Option<Time>,
        /// How much of the body was signed.
        coverage: Option<&'static str>,
        #[serde(serialize_with = "label")]
        origin: Origin,
        received_at: Time,
        key: Option<String>,
        #[serde(flatten)]
        job: Job,
    }

    /// One consumer's work on an event.
    struct Job {
        /// Null for the default consumer.
        consumer: Option<String>,
        #[serde(serialize_with = "label")]
        state: State,
        attempts: u32,
        due_at: Option<Time>,
        finished_at: Option<Time>,
        /// When an unfinished job last failed.
        failed_at: Option<Time>,
        dismissed: bool,
        dismissed_by: Option<String>,
        dismissal_reason: Option<String>,
        last_error: Option<String>,
        /// What keeps a waiting job from starting. Only the `jobs` of one event have it.
        #[serde(skip_serializing_if = "Option::is_none")]
        held_by: Option<Vec<String>>,
    }

    pub(crate) struct Body {
        headers: BTreeMap<String, String>,
        /// Null if it has been erased, or may not be shown.
        body: Option<String>,
        /// The exact bytes, where they are not UTF-8.
        #[serde(skip_serializing_if = "Option::is_none")]
        body_base64: Option<String>,
    }

    /// An event with its body.
    pub(crate) struct EventWithBody {
        #[serde(flatten)]
        pub(crate) event: Event,
        #[serde(flatten)]
        pub(crate) body: Body,
    }

    /// An event with its body, jobs, history and look-alikes.
    pub struct EventDetails {
        #[serde(flatten)]
        event: Event,
        #[serde(flatten)]
        body: Body,
        duplicates: u64,
        last_duplicate_at: Option<Time>,
        jobs: Vec<Job>,
        /// Attempts and operators' actions, oldest first.
        pub(crate) history: Vec<Entry>,
        pub(crate) lookalikes: Vec<Lookalike>,
    }

    #[serde(untagged)]
    pub(crate) enum Entry {
        Attempt(Attempt),
        Action(Action),
    }

    /// One run of a job.
    pub(crate) struct Attempt {
        at: Time,
        attempt: u32,
        consumer: Option<String>,
        duration_seconds: Option<f64>,
        #[serde(serialize_with = "label")]
        outcome: AttemptOutcome,
        error: Option<String>,
        /// The destination's HTTP status.
        status: Option<u16>,
        answer: Option<String>,
    }

    /// Something that an operator did.
    pub(crate) struct Action {
        at: Time,
        #[serde(serialize_with = "label")]
        action: ActionKind,
        by: Option<String>,
        pub(crate) reason: Option<String>,
        consumer: Option<String>,
        pub(crate) target: Option<String>,
        /// How many events it concerned. Null for a caller who is confined to an account.
        pub(crate) events: Option<u64>,
    }

    /// A duplicate that differs from its event, and is run only if it is released.
    pub(crate) struct Lookalike {
        id: i64,
        received_at: Time,
        event: Option<String>,
        subject: Option<String>,
        /// The id of the event that it has become.
        released_as: Option<i64>,
        pub(crate) differences: Vec<Difference>,
        #[serde(flatten)]
        pub(crate) body: Body,
    }

    /// A field in which a look-alike differs from its event.
    pub(crate) struct Difference {
        /// A JSON pointer.
        pub(crate) at: String,
        pub(crate) event: Option<String>,
        pub(crate) lookalike: Option<String>,
    }
}

impl EventDetails {
    /// Reads the rest of the event that `record` is of.
    ///
    /// # Errors
    ///
    /// [`Database`](inbox::ErrorKind::Database) or [`Timeout`](inbox::ErrorKind::Timeout) if the
    /// database fails.
    pub async fn load(inbox: &Inbox, record: &Record) -> Result<Self, Error> {
        let payload = inbox.payload(record.id()).await?;
        let lookalikes = inbox.lookalikes(record.id()).await?;
        Self::load_rest(inbox, record, payload.as_ref(), &lookalikes).await
    }

    pub(crate) async fn load_rest(
        inbox: &Inbox,
        record: &Record,
        payload: Option<&Payload>,
        lookalikes: &[inbox::Lookalike],
    ) -> Result<Self, Error> {
        let jobs = inbox.jobs(record.id()).await?;
        let history = inbox.history(record.id()).await?;
        let attempts = history
            .attempts()
            .iter()
            .map(|one| (one.started_at(), Entry::Attempt(one.into())));
        let actions = history
            .actions()
            .iter()
            .map(|one| (one.acted_at(), Entry::Action(one.into())));
        let mut entries: Vec<_> = actions.chain(attempts).collect();
        entries.sort_by_key(|(time, _)| *time);
        let held = jobs.iter().zip(inbox.holds(&jobs).await?);
        let held = held.map(|(job, holds)| Job {
            held_by: Some(holds.iter().map(Hold::to_string).collect()),
            ..job.into()
        });
        Ok(Self {
            event: record.into(),
            body: payload.into(),
            duplicates: history.duplicates(),
            last_duplicate_at: history.last_duplicate_at().map(Time),
            jobs: held.collect(),
            history: entries.into_iter().map(|(_, entry)| entry).collect(),
            lookalikes: lookalikes
                .iter()
                .map(|lookalike| Lookalike::new(lookalike, payload))
                .collect(),
        })
    }
}

impl From<&Record> for Event {
    fn from(record: &Record) -> Self {
        let identity = record.identity();
        Self {
            id: record.id().into(),
            owner: Owner::of(record.scope()),
            event: owned(identity.event()),
            subject: identity.subject().map(|subject| subject.id().to_owned()),
            reference: owned(identity.reference()),
            finality: identity.finality().as_str(),
            occurred_at: identity.time().map(Time),
            coverage: record.coverage().map(|coverage| coverage.as_str()),
            origin: record.origin(),
            received_at: Time(record.received_at()),
            key: record.event_key().map(|key| key.to_string()),
            job: record.into(),
        }
    }
}

impl From<&Record> for Job {
    fn from(record: &Record) -> Self {
        Self {
            consumer: owned(record.consumer()),
            state: record.state(),
            attempts: record.attempts(),
            due_at: record.due_at().map(Time),
            finished_at: record.finished_at().map(Time),
            failed_at: record.failed_at().map(Time),
            dismissed: record.is_dismissed(),
            dismissed_by: owned(record.dismissal().and_then(inbox::Action::operator)),
            dismissal_reason: owned(record.dismissal().and_then(inbox::Action::reason)),
            last_error: owned(record.last_error()),
            held_by: None,
        }
    }
}

impl From<Option<&Payload>> for Body {
    fn from(payload: Option<&Payload>) -> Self {
        let headers = payload.into_iter().flat_map(Payload::headers);
        let body = payload.map(Payload::body);
        Self {
            headers: headers
                .map(|(name, value)| (name.to_string(), lossy(value.as_bytes())))
                .collect(),
            body: body.map(|body| lossy(body)),
            body_base64: body
                .filter(|body| str::from_utf8(body).is_err())
                .map(|body| BASE64_STANDARD.encode(body)),
        }
    }
}

impl From<&ExportedEvent> for EventWithBody {
    fn from(exported: &ExportedEvent) -> Self {
        Self {
            event: exported.record().into(),
            body: exported.payload().into(),
        }
    }
}

impl From<&inbox::Attempt> for Attempt {
    fn from(attempt: &inbox::Attempt) -> Self {
        Self {
            at: Time(attempt.started_at()),
            attempt: attempt.number(),
            consumer: owned(attempt.consumer()),
            duration_seconds: attempt.duration().map(|duration| duration.as_secs_f64()),
            outcome: attempt.outcome(),
            error: owned(attempt.error()),
            status: attempt.answer().map(|answer| answer.status().as_u16()),
            answer: attempt.answer().map(|answer| lossy(answer.body())),
        }
    }
}

impl From<&inbox::Action> for Action {
    fn from(action: &inbox::Action) -> Self {
        Self {
            at: Time(action.acted_at()),
            action: action.kind(),
            by: owned(action.operator()),
            reason: owned(action.reason()),
            consumer: owned(action.consumer()),
            target: owned(action.target()),
            events: Some(action.events()),
        }
    }
}

impl Lookalike {
    fn new(lookalike: &inbox::Lookalike, original: Option<&Payload>) -> Self {
        let differences = original
            .map(|original| lookalike.differences(original))
            .unwrap_or_default();
        let difference = |one: &inbox::Difference| Difference {
            at: one.pointer().to_owned(),
            event: owned(one.original()),
            lookalike: owned(one.lookalike()),
        };
        Self {
            id: lookalike.id().into(),
            received_at: Time(lookalike.received_at()),
            event: owned(lookalike.identity().event()),
            subject: lookalike
                .identity()
                .subject()
                .map(|subject| subject.id().to_owned()),
            released_as: lookalike.released_as().map(i64::from),
            differences: differences.iter().map(difference).collect(),
            body: lookalike.payload().into(),
        }
    }
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
