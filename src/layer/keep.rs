//! The traits through which the layer hands its refusals and test events to the inbox, without depending on that module.
#![cfg_attr(not(any(feature = "sqlite", feature = "postgres")), allow(dead_code))]

use std::net::IpAddr;

use axum_core::response::Response;
use bytes::Bytes;
use http::request::Parts;

use super::{Outcome, RejectionKind};
use crate::dedupe::Deduplicator;
use crate::delivery::Scope;
use crate::signature::{Diagnosis, VerifyErrorKind};
use crate::util::BoxFuture;
use crate::{Delivery, Provider};

/// Where [`keep_refused`](super::WebhookLayer::keep_refused) puts refusals: an inbox's `Refusals`.
///
/// This trait is sealed.
#[expect(private_bounds, reason = "the private supertrait is the seal")]
pub trait RefusalStore: Keeper {}

/// An inbox, as the layer knows it. No method may block, because they run while a request is being answered.
pub(crate) trait Keeper: Send + Sync + 'static {
    /// Returns whether the request will be kept. If it is not, it is counted when its outcome is passed to `note`.
    fn keep(&self, request: Unverified<'_>) -> bool;

    /// Receives the outcome of every request that was not kept.
    fn note(&self, outcome: &Outcome);

    /// Receives the scope of a provider as its layer is applied.
    fn declare(&self, scope: &Scope);

    /// Stores an event, and answers as the inbox's service does.
    fn store(&self, delivery: Delivery) -> BoxFuture<'static, Response>;

    /// A number that tells this inbox from the others in the process.
    fn id(&self) -> usize;
}

/// A request from an allowed source that failed verification.
pub(crate) struct Unverified<'a> {
    pub(crate) provider: &'a Provider,
    pub(crate) head: &'a Parts,
    pub(crate) body: &'a Bytes,
    pub(crate) client_ip: Option<IpAddr>,
    pub(crate) failure: VerifyErrorKind,
    pub(crate) reason: RejectionKind,
    pub(crate) diagnosis: Diagnosed<'a>,
    pub(crate) deduplicator: Option<&'a Deduplicator>,
}

pub(crate) enum Diagnosed<'a> {
    Already(&'a Diagnosis),
    NotYet,
    Never,
}
