//! Runs a handler under a lease.

use std::future::Future;

use axum_core::response::{IntoResponse, Response};
use tokio::task::JoinHandle;
use tracing::Instrument;

use super::grpc::{self, Protocol};
use super::report::Report;
use super::{Rejection, RejectionKind};
use crate::dedupe::{ClaimOutcome, Deduplicator};
use crate::delivery::Delivery;

/// Claims the event and runs its handler in a spawned task, because servers drop a request's future
/// when the sender disconnects.
pub(super) fn run_once<E: Send + 'static>(
    deduplicator: Deduplicator,
    delivery: Delivery,
    handle: impl Future<Output = Result<Response, E>> + Send + 'static,
    report: Report,
) -> impl Future<Output = Result<Response, E>> {
    report.set_event_key(delivery.event_key());
    let (protocol, busy) = (report.protocol(), deduplicator.busy());
    let task = spawn(async move {
        // Locals are dropped in reverse order, so the outcome is reported before `_busy` lets a
        // shutdown continue.
        let _busy = busy;
        let mut report = report;
        let lease = match deduplicator.claim(&delivery).await {
            Ok(ClaimOutcome::Granted(lease)) => lease,
            Ok(ClaimOutcome::Seen) => return Ok(report.duplicate(delivery.acknowledgement())),
            Ok(ClaimOutcome::InFlight) => {
                return Ok(report.refuse(Rejection::new(
                    RejectionKind::InFlight,
                    "this event is being handled",
                )));
            }
            Err(error) => {
                let reason = format!("the deduplication store is unavailable: {error}");
                return Ok(report.refuse(Rejection::new(RejectionKind::StoreUnavailable, reason)));
            }
        };
        // The handler runs in a second task, so that this one can still free the lease if the
        // handler panics.
        let handler = spawn(async move {
            let response = handle.await?;
            Ok(if protocol == Protocol::Grpc {
                grpc::buffer(response).await
            } else {
                response
            })
        });
        let result = lease.hold_during(handler).await;
        let succeeded = matches!(&result, Ok(Ok(response)) if protocol.is_success(response));
        if succeeded {
            lease.complete(delivery.key_lifetime()).await;
        } else {
            lease.release().await;
        }
        match result {
            Ok(answer) => report.answer(answer),
            Err(_) => Ok(report.refuse(panicked("the handler"))),
        }
    });
    async move {
        task.await.unwrap_or_else(|_| {
            Ok(protocol
                .refusal(&panicked("the store or a hook"))
                .into_response())
        })
    }
}

fn spawn<T: Send + 'static>(task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    tokio::spawn(task.in_current_span())
}

fn panicked(what: &str) -> Rejection {
    Rejection::new(RejectionKind::Panicked, format!("{what} panicked"))
}
