//! The traits through which the layer hands its refusals and test events to the inbox, without
//! depending on that module.
#![cfg_attr(not(any(feature = "sqlite", feature = "postgres")), allow(dead_code))]

use std::cell::RefCell;
use std::net::IpAddr;
use std::sync::Arc;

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

/// An inbox, as the layer knows it. No method may block, because they run while a request is being
/// answered.
pub(crate) trait Keeper: Send + Sync + 'static {
    /// Returns whether the request will be kept. If it is not, it is counted when its outcome is
    /// passed to `note`.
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

thread_local! {
    /// The inboxes that have announced themselves, or `None` while nobody is looking for one.
    static ANNOUNCED: RefCell<Option<Vec<Arc<dyn Keeper>>>> = const { RefCell::new(None) };
}

/// Returns the inbox that `service` holds, unless it holds none or several.
///
/// The layer must hand the inbox what never reaches the inner service: refusals and test events.
/// Yet axum erases the inner service's type before it applies a layer, so neither a trait nor a
/// downcast can find an `InboxService` there. All that passes through the erasure is `call`, which
/// could run a handler, and `clone`. So when the layer is applied, it clones its inner service
/// once, and an `InboxService` that is cloned meanwhile announces itself.
///
/// A service behind an `Arc` is not cloned, and so is not found. The layer then acts as it does
/// before a handler.
pub(super) fn inbox_in(service: &impl Clone) -> Option<Arc<dyn Keeper>> {
    ANNOUNCED.set(Some(Vec::new()));
    drop(service.clone());
    let mut announced = ANNOUNCED.take()?;
    let inbox = announced.pop()?;
    announced
        .iter()
        .all(|other| other.id() == inbox.id())
        .then_some(inbox)
}

/// Called whenever an inbox's service is cloned. It does nothing outside [`inbox_in`].
pub(crate) fn announce<K: Keeper>(inbox: impl FnOnce() -> K) {
    // This fails only while the thread is ending.
    let _ = ANNOUNCED.try_with(|announced| {
        if let Some(announced) = &mut *announced.borrow_mut() {
            announced.push(Arc::new(inbox()));
        }
    });
}
