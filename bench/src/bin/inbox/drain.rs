//! A worker with an empty handler.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::extract::{Path, Query, State};
use serde::Deserialize;
use tokio::sync::Notify;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::{Inbox, Job};
use tower_webhook::providers::transfaar;

#[derive(Deserialize)]
pub(crate) struct Settings {
    concurrency: Option<usize>,
    /// When to give up.
    seconds: Option<u64>,
}

/// Runs at least `jobs` jobs. Events named `backlog` do not count, nor do those named `failing`,
/// which fail.
///
/// It answers with how many it ran, the seconds until the last was recorded, and the seconds that
/// its last tenth took.
pub(crate) async fn timed(
    State(inbox): State<Inbox>,
    Path(jobs): Path<usize>,
    Query(settings): Query<Settings>,
) -> Result<String, String> {
    let (times, enough) = (Arc::new(Mutex::new(Vec::new())), Arc::new(Notify::new()));
    let shared = (times.clone(), enough.clone());
    let worker = inbox.worker().environment(Environment::Production);
    let mut worker = worker.on("transfaar", move |job: Job<transfaar::Event>| {
        let (mut times, name) = (shared.0.lock().unwrap(), job.identity().event());
        if !matches!(name, Some("backlog" | "failing")) {
            times.push(Instant::now());
        }
        if times.len() == jobs {
            shared.1.notify_one();
        }
        std::future::ready(if name == Some("failing") {
            Err("it fails".into())
        } else {
            Ok(())
        })
    });
    if let Some(concurrency) = settings.concurrency {
        worker = worker.concurrency(concurrency);
    }
    let started = Instant::now();
    let until = tokio::time::timeout(
        Duration::from_secs(settings.seconds.unwrap_or(240)),
        enough.notified(),
    );
    worker
        .run_until(until)
        .await
        .map_err(|error| error.to_string())?;
    let times = times.lock().unwrap();
    let last_tenth = times
        .get(times.len() * 9 / 10)
        .unwrap_or(&started)
        .elapsed();
    Ok(format!(
        "{} {} {}",
        times.len(),
        started.elapsed().as_secs_f64(),
        last_tenth.as_secs_f64()
    ))
}
