//! The inbox's spans and metrics. Every label is a provider's configured name or a fixed word.
#![cfg_attr(not(feature = "metrics"), expect(unused_variables))]

use std::time::Instant;

use tracing::{Span, field};

use super::{Enqueued, EventId, Origin, ProviderStats, Record, Watch};
use crate::util::Escaped;

#[derive(Clone, Copy)]
pub(super) enum JobResult {
    Done,
    Retry,
    Dead,
    Parked,
    LeaseLost,
}

#[derive(Clone, Copy)]
pub(super) enum PollResult {
    New,
    Unchanged,
    Unknown,
    Error,
}

/// A root span, since a job belongs to no request. `event_id` joins it to its delivery's.
pub(super) fn job_span(id: EventId, provider: &str, record: Option<&Record>) -> Span {
    let identity = record.map(Record::identity);
    tracing::info_span!(
        parent: None,
        "webhook.job",
        event_id = i64::from(id),
        event_key = record.and_then(Record::event_key).map(field::display),
        provider = %Escaped(provider),
        event = identity.and_then(|identity| identity.event()).map(Escaped).map(field::display),
        subject = identity.and_then(|identity| identity.subject()).map(|subject| field::display(Escaped(subject.id()))),
        origin = record.map(|record| record.origin().as_str()),
        attempt = record.map(Record::attempts),
    )
}

pub(super) fn poll_span(watch: &Watch) -> Span {
    let (provider, subject) = (Escaped(watch.scope().provider()), Escaped(watch.subject().id()));
    tracing::info_span!(parent: None, "webhook.poll", %provider, %subject, polls = watch.polls())
}

pub(super) fn enqueued(provider: &str, origin: Origin, outcome: Enqueued) {
    let result = match outcome {
        Enqueued::Stored(_) => "stored",
        Enqueued::Duplicate => "duplicate",
    };
    #[cfg(feature = "metrics")]
    metrics::counter!(
        "webhook_inbox_events_total",
        "provider" => provider.to_owned(), "origin" => origin.as_str(), "result" => result,
    )
    .increment(1);
}

pub(super) async fn timed_job<T>(provider: String, job: impl Future<Output = T>) -> T {
    let started = Instant::now();
    let output = job.await;
    #[cfg(feature = "metrics")]
    metrics::histogram!("webhook_job_seconds", "provider" => provider).record(started.elapsed());
    output
}

pub(super) fn job_ended(provider: &str, result: JobResult) {
    let result = match result {
        JobResult::Done => "done",
        JobResult::Retry => "retry",
        JobResult::Dead => "dead",
        JobResult::Parked => "parked",
        JobResult::LeaseLost => "lease_lost",
    };
    #[cfg(feature = "metrics")]
    metrics::counter!("webhook_jobs_total", "provider" => provider.to_owned(), "result" => result).increment(1);
}

pub(super) fn polled(provider: &str, result: PollResult) {
    let result = match result {
        PollResult::New => "new",
        PollResult::Unchanged => "unchanged",
        PollResult::Unknown => "unknown",
        PollResult::Error => "error",
    };
    #[cfg(feature = "metrics")]
    metrics::counter!("webhook_polls_total", "provider" => provider.to_owned(), "result" => result).increment(1);
}

pub(super) fn gauges(stats: &ProviderStats) {
    #[cfg(feature = "metrics")]
    {
        use metrics::gauge;

        use super::State;

        let provider = || stats.name().to_owned();
        for state in [State::Waiting, State::Running, State::Dead, State::Parked] {
            gauge!("webhook_queue_jobs", "provider" => provider(), "state" => state.as_str())
                .set(stats.jobs(state) as f64);
        }
        gauge!("webhook_queue_age_seconds", "provider" => provider()).set(stats.lag().unwrap_or_default());
        gauge!("webhook_watches_overdue", "provider" => provider()).set(stats.overdue_watches() as f64);
        gauge!("webhook_watches_abandoned", "provider" => provider()).set(stats.abandoned_watches() as f64);
        gauge!("webhook_poll_lag_seconds", "provider" => provider()).set(stats.poll_lag().unwrap_or_default());
        if let Some(heard) = stats.last_heard() {
            gauge!("webhook_last_heard_timestamp_seconds", "provider" => provider()).set(heard.as_second() as f64);
        }
    }
}
