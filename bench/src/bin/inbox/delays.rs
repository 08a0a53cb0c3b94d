//! A default worker that notes how long each job took to start.

use std::sync::{Arc, Mutex};

use axum::routing::{MethodRouter, post};
use serde_json::Value;
use tower_webhook::Timestamp;
use tower_webhook::inbox::{Inbox, Job};

/// The route answers with the seconds from each event's `received_at`, which precedes its commit,
/// to its handler.
pub(crate) fn start(inbox: &Inbox) -> MethodRouter<Inbox> {
    let delays = Arc::new(Mutex::new(Vec::new()));
    let noted = delays.clone();
    let worker = inbox.worker().on("transfaar", move |job: Job<Value>| {
        noted.lock().unwrap().push(
            Timestamp::now()
                .duration_since(job.received_at())
                .as_secs_f64()
                .to_string(),
        );
        std::future::ready(Ok(()))
    });
    tokio::spawn(worker.run_until(std::future::pending::<()>()));
    post(async move || delays.lock().unwrap().join(" "))
}
