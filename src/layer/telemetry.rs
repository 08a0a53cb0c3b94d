//! The layer's log lines and metrics.

use std::net::IpAddr;
use std::time::Duration;

use http::StatusCode;
use tracing::{Level, Span};

use super::settings::LayerSettings;
use super::{Outcome, OutcomeKind, Rejection, RejectionKind};
use crate::delivery::{Delivery, Scope};
use crate::util::Escaped;

#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
pub(super) fn verified(outcome: &Outcome, took: Duration) {
    #[cfg(feature = "metrics")]
    metrics::histogram!("webhook_verification_seconds", "provider" => provider_label(outcome))
        .record(took);
}

/// `status` is the response's, which `on_rejection` may have chosen. `chain` is the forwarding
/// header's addresses, where the source was refused.
pub(super) fn refused(
    rejection: &Rejection,
    status: StatusCode,
    outcome: &Outcome,
    peer: Option<IpAddr>,
    chain: Option<&str>,
) {
    macro_rules! log {
        ($level:expr) => {
            tracing::event!(
                $level,
                reason = rejection.kind().as_str(),
                status = status.as_u16(),
                provider = outcome.scope().map(display),
                account = outcome
                    .scope()
                    .and_then(Scope::account)
                    .map(Escaped)
                    .map(display),
                peer = peer.map(display),
                chain = chain.map(display),
                hint = outcome.diagnosis().map(display),
                "webhook refused: {rejection}"
            )
        };
    }
    match rejection.kind() {
        RejectionKind::InFlight => log!(Level::INFO),
        _ if rejection.status().is_server_error() => log!(Level::ERROR),
        _ => log!(Level::WARN),
    }
}

pub(super) fn test_event(delivery: &Delivery, settings: &LayerSettings) {
    let fate = match (settings.is_before_inbox, &settings.inbox) {
        (true, _) => "stored as the sandbox's; a worker runs it if it has `.all_environments()`",
        (false, Some(_)) => {
            "stored as the sandbox's, and no handler ran; to run test events, add `.accept_test_events()` to the layer"
        }
        (false, None) => {
            "acknowledged, and no handler ran; to run test events, add `.accept_test_events()` to the layer"
        }
    };
    tracing::warn!(
        provider = delivery.scope().provider(),
        account = delivery.scope().account().map(Escaped).map(display),
        event = delivery.identity().event().map(Escaped).map(display),
        "a test event was {fate}"
    );
}

pub(super) fn ended(outcome: &Outcome, span: &Span) {
    warn_if_provider_will_retry(outcome);
    if outcome.kind != OutcomeKind::Rejected {
        tracing::debug!(parent: span, outcome = outcome.kind.as_str(), "webhook ended");
    }
    #[cfg(feature = "metrics")]
    {
        let reason = outcome
            .rejection()
            .map_or("none", |rejection| rejection.kind().as_str());
        let (provider, kind) = (provider_label(outcome), outcome.kind.as_str());
        metrics::histogram!("webhook_answer_seconds", "provider" => provider.clone(), "outcome" => kind)
            .record(outcome.elapsed);
        metrics::counter!("webhook_requests_total", "provider" => provider, "outcome" => kind, "reason" => reason)
            .increment(1);
    }
}

fn warn_if_provider_will_retry(outcome: &Outcome) {
    let Outcome {
        kind: OutcomeKind::Accepted,
        provider: Some(provider),
        status: Some(status),
        elapsed,
        ..
    } = outcome
    else {
        return;
    };
    let scope = provider.scope();
    if status.is_success() && !provider.counts_as_delivered(*status) {
        tracing::warn!(
            "the handler answered {status}, which {scope} counts as a failure and will retry"
        );
    } else if let Some(deadline) = provider
        .answer_timeout()
        .filter(|deadline| elapsed > deadline)
    {
        tracing::warn!(
            "the answer took {elapsed:.1?}, but {scope} waits {deadline:?} and will retry"
        );
    }
}

#[cfg(feature = "metrics")]
fn provider_label(outcome: &Outcome) -> String {
    outcome
        .scope()
        .map_or("unknown", Scope::provider)
        .to_owned()
}
