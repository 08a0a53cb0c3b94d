//! A worker with an empty handler.

use std::collections::HashMap;
use std::time::Instant;

use axum::extract::{Path, Query, State};
use tokio::sync::watch;
use tower_webhook::inbox::{Inbox, Job};
use tower_webhook::providers::transfaar;

/// Runs at least `jobs` jobs, and answers with how many it ran and the seconds until the last was recorded.
pub(crate) async fn timed(
    State(inbox): State<Inbox>,
    Path(jobs): Path<u64>,
    Query(settings): Query<HashMap<String, usize>>,
) -> Result<String, String> {
    let (counter, mut count) = watch::channel(0);
    let mut worker = inbox.worker().on("transfaar", move |_: Job<transfaar::Event>| {
        counter.send_if_modified(|count| {
            *count += 1;
            *count == jobs
        });
        async { Ok(()) }
    });
    if let Some(&concurrency) = settings.get("concurrency") {
        worker = worker.concurrency(concurrency);
    }
    let started = Instant::now();
    worker.run_until(count.changed()).await.map_err(|error| error.to_string())?;
    Ok(format!("{} {}", *count.borrow(), started.elapsed().as_secs_f64()))
}
