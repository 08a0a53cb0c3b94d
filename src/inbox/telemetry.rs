//! The inbox's spans and metrics. Every label is a provider's or a consumer's configured name, or a
//! fixed word.
#![cfg_attr(not(feature = "metrics"), expect(unused_variables))]

use std::time::Duration;

use tracing::{Span, field};

use super::admin::Backlog;
use super::store::Consumer;
use super::{Activity, Enqueued, EventId, Origin, ProviderStats, Record};
use crate::delivery::{Payload, Scope};
use crate::util::Escaped;

#[derive(Clone, Copy)]
pub(crate) enum PollResult {
    New,
    Unchanged,
    Unknown,
    Error,
}

/// The value of an `account` field.
pub(crate) fn account(scope: &Scope) -> Option<field::DisplayValue<Escaped<'_>>> {
    scope
        .account()
        .map(|account| field::display(Escaped(account)))
}

/// A root span, since a job belongs to no request. Its `event_id` is that of the delivery's span.
pub(crate) fn job_span(
    id: EventId,
    scope: &Scope,
    consumer: &Consumer,
    event: Option<(&Record, &Payload)>,
) -> Span {
    let (record, payload) = event.unzip();
    let identity = record.map(Record::identity);
    tracing::info_span!(
        parent: None,
        "webhook.job",
        event_id = i64::from(id),
        event_key = record.and_then(Record::event_key).map(field::display),
        provider = %Escaped(scope.provider()),
        account = account(scope),
        consumer = consumer.name(),
        event = identity.and_then(|identity| identity.event()).map(Escaped).map(field::display),
        subject = identity.and_then(|identity| identity.subject()).map(|subject| field::display(Escaped(subject.id()))),
        origin = record.map(|record| record.origin().as_str()),
        attempt = record.map(Record::attempts),
        sender_traceparent = payload.and_then(Payload::sender_traceparent).map(field::display),
    )
}

pub(crate) fn enqueued(provider: &str, origin: Origin, outcome: Enqueued) {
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

pub(crate) fn unrouted(scope: &Scope) {
    #[cfg(feature = "metrics")]
    metrics::counter!(
        "webhook_unrouted_total",
        "provider" => scope.provider().to_owned(), "environment" => scope.environment().as_str(),
    )
    .increment(1);
}

pub(crate) fn job_time(provider: &str, consumer: &Consumer, time: Duration) {
    #[cfg(feature = "metrics")]
    metrics::histogram!("webhook_job_seconds", labels(provider, consumer, None)).record(time);
}

/// `ending` is `None` for an attempt that lost its lease.
pub(crate) fn job_ended(provider: &str, consumer: &Consumer, ending: Option<Activity>) {
    let result = match ending {
        Some(Activity::Succeeded) => "done",
        Some(Activity::Failed) => "retry",
        Some(stopped) => stopped.as_str(),
        None => "lease_lost",
    };
    #[cfg(feature = "metrics")]
    metrics::counter!(
        "webhook_jobs_total",
        labels(provider, consumer, Some(("result", result)))
    )
    .increment(1);
}

pub(crate) fn circuit(consumer: &Consumer, is_open: bool) {
    #[cfg(feature = "metrics")]
    metrics::gauge!("webhook_consumer_circuit_open", "consumer" => consumer.as_str().to_owned())
        .set(u8::from(is_open));
}

pub(crate) fn polled(provider: &str, result: PollResult) {
    let result = match result {
        PollResult::New => "new",
        PollResult::Unchanged => "unchanged",
        PollResult::Unknown => "unknown",
        PollResult::Error => "error",
    };
    #[cfg(feature = "metrics")]
    metrics::counter!("webhook_polls_total", "provider" => provider.to_owned(), "result" => result)
        .increment(1);
}

pub(crate) fn queue_gauges(consumer: &Consumer, provider: &str, backlog: &Backlog) {
    #[cfg(feature = "metrics")]
    {
        use super::State;

        for state in [State::Waiting, State::Running, State::Dead, State::Parked] {
            metrics::gauge!(
                "webhook_queue_jobs",
                labels(provider, consumer, Some(("state", state.as_str())))
            )
            .set(backlog.jobs(state) as f64);
        }
        metrics::gauge!(
            "webhook_queue_age_seconds",
            labels(provider, consumer, None)
        )
        .set(backlog.lag.unwrap_or_default());
    }
}

/// With no `stats` it resets them. A time is reset to NaN, since zero would be a silence of
/// decades.
pub(crate) fn provider_gauges(provider: &str, stats: Option<&ProviderStats>) {
    #[cfg(feature = "metrics")]
    {
        let gauge = |name| metrics::gauge!(name, "provider" => provider.to_owned());
        gauge("webhook_watches_overdue")
            .set(stats.map_or(0, ProviderStats::overdue_watches) as f64);
        gauge("webhook_watches_abandoned")
            .set(stats.map_or(0, ProviderStats::abandoned_watches) as f64);
        gauge("webhook_poll_lag_seconds")
            .set(stats.and_then(ProviderStats::poll_lag).unwrap_or_default());
        match stats.map(ProviderStats::last_heard) {
            Some(Some(heard)) => {
                gauge("webhook_last_heard_timestamp_seconds").set(heard.as_second() as f64)
            }
            Some(None) => {}
            None => gauge("webhook_last_heard_timestamp_seconds").set(f64::NAN),
        }
    }
}

/// `differences` is `None` for a run that failed, which leaves the last count as it is.
#[cfg(feature = "api")]
pub(crate) fn comparison_gauges(
    scope: &Scope,
    ended_at: Option<jiff::Timestamp>,
    differences: Option<u64>,
) {
    #[cfg(feature = "metrics")]
    {
        let labels = [
            ("provider", scope.provider().to_owned()),
            ("environment", scope.environment().as_str().to_owned()),
            ("account", scope.account().unwrap_or_default().to_owned()),
        ];
        let seconds = ended_at.map_or(f64::NAN, |time| time.as_second() as f64);
        metrics::gauge!("webhook_comparison_timestamp_seconds", &labels).set(seconds);
        metrics::gauge!("webhook_comparison_failed", &labels).set(u8::from(differences.is_none()));
        if let Some(differences) = differences {
            metrics::gauge!("webhook_comparison_differences", &labels).set(differences as f64);
        }
    }
}

#[cfg(feature = "forward")]
pub(crate) fn alert(result: &'static str) {
    #[cfg(feature = "metrics")]
    metrics::counter!("webhook_alerts_total", "result" => result).increment(1);
}

/// The default consumer's label is empty, which Prometheus treats as absent.
#[cfg(feature = "metrics")]
fn labels(
    provider: &str,
    consumer: &Consumer,
    other: Option<(&'static str, &'static str)>,
) -> Vec<metrics::Label> {
    use metrics::Label;

    let own = [
        Label::new("provider", provider.to_owned()),
        Label::new("consumer", consumer.as_str().to_owned()),
    ];
    own.into_iter()
        .chain(other.map(|(name, value)| Label::new(name, value)))
        .collect()
}
