//! What became of a request, as the audit hook sees it.

use std::net::IpAddr;
use std::time::Duration;

use http::StatusCode;

use super::Rejection;
use crate::Provider;
use crate::delivery::{Delivery, Scope};
use crate::signature::Diagnosis;
use crate::util::labelled_enum;

/// What became of one request. See [`WebhookLayer::on_outcome`](super::WebhookLayer::on_outcome).
#[derive(Debug)]
pub struct Outcome {
    pub(super) kind: OutcomeKind,
    pub(super) status: Option<StatusCode>,
    pub(super) elapsed: Duration,
    pub(super) client_ip: Option<IpAddr>,
    pub(super) provider: Option<Provider>,
    pub(super) delivery: Option<Delivery>,
    pub(super) rejection: Option<Rejection>,
    pub(super) diagnosis: Option<Diagnosis>,
}

labelled_enum! {
    /// The ways in which a request can end.
    pub enum OutcomeKind {
        /// The handler succeeded, or the inbox stored the event.
        Accepted = "accepted",
        /// The event had been handled or stored before, and was acknowledged again.
        Duplicate = "duplicate",
        /// The layer answered a provider's check of the endpoint.
        Handshake = "handshake",
        /// A production provider's [test event](crate::Provider::test_when) was acknowledged, and
        /// no handler ran.
        TestEvent = "test_event",
        /// There is a [`Rejection`].
        Rejected = "rejected",
        /// The handler answered with a failure, or the inner service gave an error.
        Failed = "failed",
        /// The request was dropped without an answer: the sender hung up, a timeout fired, or the
        /// handler panicked.
        Abandoned = "abandoned",
    }
}

impl Outcome {
    /// How the request ended.
    pub fn kind(&self) -> OutcomeKind {
        self.kind
    }

    /// The HTTP status of the answer, if there was one.
    pub fn status(&self) -> Option<StatusCode> {
        self.status
    }

    /// The time from the request's head to its end.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// The client's address, if it could be told.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.client_ip
    }

    /// Whose endpoint it was, once a provider had been chosen.
    pub fn scope(&self) -> Option<&Scope> {
        self.provider.as_ref().map(Provider::scope)
    }

    /// The delivery, if the request was authentic.
    pub fn delivery(&self) -> Option<&Delivery> {
        self.delivery.as_ref()
    }

    /// Why it was refused.
    pub fn rejection(&self) -> Option<&Rejection> {
        self.rejection.as_ref()
    }

    /// What may explain the refusal, if this one was
    /// [diagnosed](super::WebhookLayer::hint_interval).
    pub fn diagnosis(&self) -> Option<&Diagnosis> {
        self.diagnosis.as_ref()
    }
}

/// The extension by which the inbox marks its acknowledgements.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(any(feature = "sqlite", feature = "postgres")), allow(dead_code))]
pub(crate) enum Disposition {
    Stored,
    Duplicate,
}
