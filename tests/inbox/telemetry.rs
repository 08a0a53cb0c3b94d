//! Logs, spans and metrics. These tests run on one thread, so that a local subscriber and recorder
//! see everything.

use std::collections::BTreeMap;
use std::io;

use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use serde_json::Value;
use tower_webhook::delivery::{Environment, Finality, Identity, Payload, Scope};
use tower_webhook::inbox::{Inbox, Job, JobError, NewEvent, State};
use tower_webhook::providers::interswitch;
use tracing::Id;
use tracing_subscriber::Registry;
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::destination::Service;
use crate::support::*;

impl io::Write for Log<String> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(String::from_utf8_lossy(line).into_owned());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A delivery and its duplicate, a job that dies, a sandbox event, and one that nobody handles.
async fn a_day_in_production() {
    let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
    let server = Server::storing(&inbox, acme()).await;
    let body =
        r#"{"order":"7\nFORGED LINE","status":"paid","time":1700000000,"card":"confidential"}"#;
    assert_eq!([server.send(body).await, server.send(body).await], [200; 2]);
    let worker = inbox.worker().on("acme", async |job: Job<Value>| {
        tracing::info!(?job, "handling");
        if subject(&job) == "8" {
            Ok(())
        } else {
            Err(JobError::permanent(subject(&job)))
        }
    });
    worker.subscribe().await.unwrap();
    let sandbox = Scope::new("acme").with_environment(Environment::Sandbox);
    for scope in [Scope::new("acme"), sandbox, Scope::new("unhandled")] {
        inbox
            .enqueue(event_in(scope, order(8, "paid", 0)))
            .await
            .unwrap();
    }
    worker.drain().await.unwrap();
    assert_eq!(count(&inbox, State::Dead).await, 1);
}

/// A sandbox poller for production events, and a URL with a secret in a parameter that sqlx does
/// not know.
async fn misconfigured() {
    let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
    let identity = Identity::new()
        .with_subject("transaction", Some("1"))
        .with_finality(Finality::Pending);
    inbox
        .enqueue(NewEvent::new(
            Scope::new("interswitch"),
            Payload::new("{}"),
            identity,
        ))
        .await
        .unwrap();
    let poller = interswitch::api::Client::sandbox("MX0001")
        .unwrap()
        .base_url("http://127.0.0.1:1")
        .unwrap();
    assert_eq!(inbox.reconciler().poller(poller).drain().await.unwrap(), 0);

    let empty = tempfile::tempdir().unwrap();
    let url = format!(
        "postgres:///db?host={}&keepalives_idle=confidential",
        empty.path().display()
    );
    assert!(Inbox::connect(&url).await.is_err());
}

#[tokio::test]
async fn spans_join_a_job_to_its_delivery_and_keep_the_body_out() {
    let lines = Log::new();
    let writer = lines.clone();
    let subscriber = tracing_subscriber::fmt()
        .with_ansi(false)
        .with_span_events(FmtSpan::CLOSE);
    // With only one subscriber, tracing would cache what other tests' threads say of each call
    // site: "off".
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let _guard =
        tracing::subscriber::set_default(subscriber.with_writer(move || writer.clone()).finish());
    a_day_in_production().await;
    misconfigured().await;

    let lines = lines.get();
    for parts in [
        &["webhook{", "event_id=1"][..],
        &["webhook.job{event_id=1 ", "handling"],
        &["ERROR", "event_id=1 ", "job is dead"],
        &["INFO", "a test event is stored", "all_environments"],
        &["WARN", "no poller", "scope=interswitch"],
        &["WARN", "name=keepalives_idle"],
        &["WARN", "waits for a consumer", "provider=unhandled"],
    ] {
        assert!(
            lines
                .iter()
                .any(|line| parts.iter().all(|part| line.contains(part))),
            "{parts:?} in {lines:#?}"
        );
    }
    assert!(
        lines
            .iter()
            .all(|line| !line.contains("confidential") && line.lines().count() == 1),
        "{lines:#?}"
    );
}

/// Notes each link as the names of its two spans.
struct Links(Log<[&'static str; 2]>);

impl Layer<Registry> for Links {
    fn on_follows_from(&self, span: &Id, follows: &Id, context: Context<'_, Registry>) {
        self.0.push(
            [span, follows].map(|id| context.span(id).map_or("a closed span", |span| span.name())),
        );
    }
}

#[tokio::test]
async fn a_job_links_to_its_delivery_and_to_the_sender_whose_trace_goes_no_further() {
    const SENDER: &str = "00-5f1c0e6a9b7d4c3e8a2f6b1d0c9e7a45-7c3b9e1f5a0d2c68-01";
    let (lines, links) = (Log::new(), Log::new());
    let writer = lines.clone();
    let log = tracing_subscriber::fmt::layer()
        .with_ansi(false)
        .with_span_events(FmtSpan::CLOSE);
    let subscriber = tracing_subscriber::registry().with(Links(links.clone()));
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let _guard =
        tracing::subscriber::set_default(subscriber.with(log.with_writer(move || writer.clone())));
    let (inbox, service) = (
        Inbox::connect("sqlite::memory:").await.unwrap(),
        Service::start(|_, _| ()),
    );
    let (server, ledger) = (
        Server::storing(&inbox, acme()).await,
        inbox.consumer("ledger").forward(service.destination()),
    );
    ledger.subscribe().await.unwrap();
    let _running = run(ledger);

    let malformed = [
        SENDER.replace("00-", "zz-"),
        SENDER.replace("7c3b9e1f5a0d2c68", &"0".repeat(16)),
        SENDER.repeat(2),
    ];
    for (id, sent) in malformed
        .iter()
        .map(String::as_str)
        .chain([SENDER])
        .enumerate()
    {
        server
            .request(order(id, "paid", 0))
            .header("traceparent", sent)
            .send()
            .await
            .unwrap();
        eventually(async || service.seen.len() > id).await;
    }
    let linking = || {
        Vec::from_iter(
            lines
                .get()
                .into_iter()
                .filter(|line| line.contains("sender_traceparent")),
        )
    };
    let closed = |span| {
        linking()
            .iter()
            .any(|line| line.contains(span) && line.contains("close"))
    };
    eventually(async || closed("webhook{") && closed("webhook.job{")).await;
    assert!(linking().iter().all(
        |line| line.contains(&format!("sender_traceparent={SENDER}"))
            && line.contains("event_id=4")
    ));
    assert!(
        !links.get().is_empty()
            && links
                .get()
                .iter()
                .all(|link| *link == ["webhook.job", "webhook"])
    );
    for seen in service.seen.get() {
        assert!(
            seen.header("traceparent").ends_with("-00")
                && !seen.header("traceparent").contains(&SENDER[3..35])
        );
    }
}

/// Each series by its name and its labels' values. A gauge is its latest value, and a histogram its
/// number of samples.
fn series(recorder: &DebuggingRecorder) -> BTreeMap<String, f64> {
    let mut series = BTreeMap::new();
    for (key, _, _, value) in recorder.snapshotter().snapshot().into_vec() {
        let labels: Vec<_> = key
            .key()
            .labels()
            .map(|label| label.value())
            .filter(|value| !value.is_empty())
            .collect();
        let value = match value {
            DebugValue::Counter(count) => count as f64,
            DebugValue::Gauge(level) => {
                // The snapshot has taken its value away.
                let labels = Vec::from_iter(key.key().labels().cloned());
                metrics::gauge!(key.key().name().to_owned(), labels).set(level.into_inner());
                level.into_inner()
            }
            DebugValue::Histogram(samples) => samples.len() as f64,
        };
        series.insert(format!("{} {}", key.key().name(), labels.join(" ")), value);
    }
    series
}

#[tokio::test]
async fn the_gauges_of_a_worker_that_has_stopped_are_reset() {
    let recorder = DebuggingRecorder::new();
    let _guard = metrics::set_default_local_recorder(&recorder);
    let (inbox, (service, _socket)) = (
        Inbox::connect("sqlite::memory:").await.unwrap(),
        Service::down(),
    );
    let ledger = inbox.consumer("ledger").forward(service.destination());
    ledger.subscribe().await.unwrap();
    inbox
        .enqueue_all((0..6).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    let running = run(ledger);
    let levels = || {
        let series = series(&recorder);
        let sum = |name| {
            series
                .iter()
                .filter(|(key, _)| key.starts_with(name))
                .map(|(_, level)| level)
                .sum::<f64>()
        };
        [
            sum("webhook_consumer_circuit_open ledger"),
            sum("webhook_queue_jobs acme ledger"),
        ]
    };
    eventually(async || levels() == [1.0, 6.0]).await;
    running.stop().await;
    eventually(async || levels() == [0.0; 2]).await;
}

#[tokio::test]
async fn metrics_count_events_and_jobs_under_fixed_labels() {
    let recorder = DebuggingRecorder::new();
    let _guard = metrics::set_default_local_recorder(&recorder);
    a_day_in_production().await;

    let series = series(&recorder);
    for (name, value) in [
        ("webhook_inbox_events_total acme webhook stored", 1.0),
        ("webhook_inbox_events_total acme webhook duplicate", 1.0),
        ("webhook_jobs_total acme done", 1.0),
        ("webhook_jobs_total acme dead", 1.0),
        ("webhook_job_seconds acme", 2.0),
        ("webhook_queue_jobs acme dead", 1.0),
        ("webhook_queue_jobs acme waiting", 0.0),
        ("webhook_unrouted_total unhandled production", 1.0),
        ("webhook_unrouted_total acme sandbox", 1.0),
    ] {
        assert_eq!(series.get(name), Some(&value), "{name} in {series:#?}");
    }
    assert!(series["webhook_last_heard_timestamp_seconds acme"] > 1.7e9);
    assert!(
        series
            .keys()
            .all(|name| !name.contains("paid") && !name.contains("FORGED"))
    );
}
