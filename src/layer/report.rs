//! Gathers a request's outcome while it is handled, and hands that to the log, the metrics and the
//! hooks at its end.

use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use axum_core::response::{IntoResponse, Response};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use tokio::time::Instant;
use tracing::Span;
use tracing::field::display;

use super::grpc::Protocol;
use super::settings::LayerSettings;
use super::{Disposition, Outcome, OutcomeKind, Rejection, telemetry};
use crate::Provider;
use crate::delivery::{Delivery, EventKey, Reply};
use crate::signature::Diagnosis;
use crate::source::Source;
use crate::util::Escaped;

/// Collects one request's outcome, and reports it when dropped, so that none goes unreported.
pub(super) struct Report {
    settings: Arc<LayerSettings>,
    protocol: Protocol,
    span: Span,
    started: Instant,
    peer: Option<IpAddr>,
    chain: Option<String>,
    is_kept: bool,
    outcome: Outcome,
}

impl Report {
    pub(super) fn new(settings: Arc<LayerSettings>, protocol: Protocol, span: Span) -> Self {
        let outcome = Outcome {
            kind: OutcomeKind::Abandoned,
            status: None,
            elapsed: Duration::ZERO,
            client_ip: None,
            provider: None,
            delivery: None,
            rejection: None,
            diagnosis: None,
        };
        Self {
            settings,
            protocol,
            span,
            started: Instant::now(),
            peer: None,
            chain: None,
            is_kept: false,
            outcome,
        }
    }

    pub(super) fn started(&self) -> Instant {
        self.started
    }

    pub(super) fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub(super) fn outcome(&self) -> &Outcome {
        &self.outcome
    }

    pub(super) fn set_kept(&mut self, is_kept: bool) {
        self.is_kept = is_kept;
    }

    pub(super) fn set_source(&mut self, source: &Source) {
        (self.peer, self.outcome.client_ip) = (source.peer, source.client.ok());
    }

    pub(super) fn set_chain(&mut self, chain: Option<String>) {
        self.chain = chain;
    }

    pub(super) fn set_provider(&mut self, provider: &Provider) {
        if !self.span.is_disabled() {
            self.span.record("provider", display(provider.scope()));
            self.span.record(
                "account",
                provider.scope().account().map(Escaped).map(display),
            );
        }
        self.outcome.provider = Some(provider.clone());
    }

    pub(super) fn set_delivery(&mut self, delivery: &Delivery) {
        if let Some(link) = delivery.payload().sender_traceparent() {
            self.span.record("sender_traceparent", display(link));
        }
        self.outcome.delivery = Some(delivery.clone());
    }

    pub(super) fn set_event_key(&self, key: Option<EventKey>) {
        self.span.record("event_key", key.map(display));
    }

    pub(super) fn set_diagnosis(&mut self, diagnosis: Diagnosis) {
        self.outcome.diagnosis = Some(diagnosis);
    }

    /// `started` is absent when nothing would record the time.
    pub(super) fn verified_since(&self, started: Option<Instant>) {
        if let Some(started) = started {
            telemetry::verified(&self.outcome, started.elapsed());
        }
    }

    pub(super) fn handshake(&mut self, reply: Reply) -> Response {
        self.end(FinalResponse::new(
            OutcomeKind::Handshake,
            reply.into_response(),
        ))
    }

    pub(super) fn duplicate(&mut self, acknowledgement: Reply) -> Response {
        let response = self
            .protocol
            .acknowledgement(acknowledgement.into_response());
        self.end(FinalResponse::new(OutcomeKind::Duplicate, response))
    }

    /// Acknowledges a test event, once it is in the inbox if there is one.
    pub(super) async fn test_event(&mut self, delivery: Delivery) -> Response {
        let mut ending = match &self.settings.inbox {
            Some(inbox) => self
                .settings
                .pass_on(self.protocol, inbox.store(delivery.clone()).await),
            None => {
                let response = self
                    .protocol
                    .acknowledgement(delivery.acknowledgement().into_response());
                FinalResponse::new(OutcomeKind::TestEvent, response)
            }
        };
        if ending.rejection.is_none() {
            ending.kind = OutcomeKind::TestEvent;
            telemetry::test_event(&delivery, &self.settings);
        }
        self.end(ending)
    }

    pub(super) fn refuse(&mut self, rejection: Rejection) -> Response {
        let ending = self.settings.reject(self.protocol, rejection.clone());
        // A refusal with hints is always logged, because hints are throttled when they are made.
        let has_hint = self
            .outcome
            .diagnosis()
            .is_some_and(|diagnosis| !diagnosis.hints().is_empty());
        if has_hint || self.settings.log_limit.admit(rejection.kind()) {
            telemetry::refused(
                &rejection,
                ending.response.status(),
                &self.outcome,
                self.peer,
                self.chain.as_deref(),
            );
        }
        self.end(ending)
    }

    /// Passes on the inner service's answer. An extractor or the inbox has logged any rejection in
    /// it.
    pub(super) fn answer<E>(&mut self, answer: Result<Response, E>) -> Result<Response, E> {
        self.outcome.kind = OutcomeKind::Failed;
        Ok(self.end(self.settings.pass_on(self.protocol, answer?)))
    }

    fn end(
        &mut self,
        FinalResponse {
            kind,
            rejection,
            response,
        }: FinalResponse,
    ) -> Response {
        self.outcome.kind = kind;
        self.outcome.status = Some(response.status());
        self.outcome.rejection = rejection;
        response
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        self.outcome.elapsed = self.started.elapsed();
        let outcome = &self.outcome;
        telemetry::ended(outcome, &self.span);
        if let Some(refusals) = self.settings.refusals().filter(|_| !self.is_kept) {
            refusals.note(outcome);
        }
        if let Some(observe) = &self.settings.on_outcome {
            // This may run while a handler's panic unwinds, when a second panic would abort the
            // process.
            if catch_unwind(AssertUnwindSafe(|| observe(outcome))).is_err() {
                tracing::error!("the outcome hook panicked");
            }
        }
    }
}

/// A response, and what it means for the request's outcome.
struct FinalResponse {
    kind: OutcomeKind,
    rejection: Option<Rejection>,
    response: Response,
}

impl FinalResponse {
    fn new(kind: OutcomeKind, response: Response) -> Self {
        Self {
            kind,
            rejection: None,
            response,
        }
    }

    fn rejected(rejection: Rejection, response: Response) -> Self {
        Self {
            kind: OutcomeKind::Rejected,
            rejection: Some(rejection),
            response,
        }
    }
}

impl LayerSettings {
    fn reject(&self, protocol: Protocol, rejection: Rejection) -> FinalResponse {
        let mut response = match &self.on_rejection {
            Some(respond) => respond(&rejection),
            None => protocol.refusal(&rejection),
        };
        response.extensions_mut().insert(rejection.clone());
        FinalResponse::rejected(rejection, response)
    }

    fn pass_on(&self, protocol: Protocol, response: Response) -> FinalResponse {
        if !response.status().is_success()
            && let Some(rejection) = response.extensions().get::<Rejection>().cloned()
        {
            return self.pass_on_rejection(protocol, rejection, response);
        }
        match response.extensions().get::<Disposition>().copied() {
            Some(Disposition::Stored) => {
                FinalResponse::new(OutcomeKind::Accepted, protocol.acknowledgement(response))
            }
            Some(Disposition::Duplicate) => {
                FinalResponse::new(OutcomeKind::Duplicate, protocol.acknowledgement(response))
            }
            None if protocol.is_success(&response) => {
                FinalResponse::new(OutcomeKind::Accepted, response)
            }
            None => FinalResponse::new(OutcomeKind::Failed, response),
        }
    }

    /// An extractor's or the inbox's bare rejection is answered as the layer's own are. If a
    /// handler has given it another status or body, that answer stands.
    fn pass_on_rejection(
        &self,
        protocol: Protocol,
        rejection: Rejection,
        response: Response,
    ) -> FinalResponse {
        let is_rendered_otherwise = self.on_rejection.is_some() || protocol == Protocol::Grpc;
        if !is_rendered_otherwise || !rejection.is_rendered_as(&response) {
            return FinalResponse::rejected(rejection, response);
        }
        let mut headers = response.into_parts().0.headers;
        headers.remove(CONTENT_LENGTH);
        headers.remove(CONTENT_TYPE);
        let mut ending = self.reject(protocol, rejection);
        headers.extend(std::mem::take(ending.response.headers_mut()));
        *ending.response.headers_mut() = headers;
        ending
    }
}
