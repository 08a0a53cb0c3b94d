//! What a layer holds, which its clones and its services share.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum_core::response::Response;
use http::request::Parts;
use tokio::sync::Semaphore;
use tower::BoxError;

use super::budget::Budget;
use super::grpc::Protocol;
use super::keep::Keeper;
use super::{LogLimit, Outcome, Rejection};
use crate::Provider;
use crate::dedupe::Deduplicator;
use crate::source::{Ranges, Resolver};
use crate::util::{BoxFuture, Throttle, lock};

#[derive(Clone)]
pub(super) struct LayerSettings {
    pub(super) providers: ProviderChoice,
    pub(super) select_timeout: Duration,
    pub(super) resolver: Resolver,
    pub(super) allowlist: Option<Ranges>,
    pub(super) body_limit: Option<usize>,
    pub(super) upload_timeout: Duration,
    pub(super) budget: Arc<Budget>,
    pub(super) slow_checks: Arc<Semaphore>,
    pub(super) hints: Option<Arc<Throttle>>,
    pub(super) decoy: Arc<Decoy>,
    pub(super) log_limit: LogLimit,
    pub(super) protocol: Protocol,
    pub(super) deduplicator: Option<Deduplicator>,
    pub(super) accepts_test_events: bool,
    /// The inbox that was named, or else the one behind the layer.
    pub(super) inbox: Option<Arc<dyn Keeper>>,
    pub(super) is_before_inbox: bool,
    pub(super) keeps_refused: bool,
    pub(super) on_rejection: Option<Arc<OnRejection>>,
    pub(super) on_outcome: Option<Arc<OnOutcome>>,
}

impl LayerSettings {
    pub(super) fn refusals(&self) -> Option<&dyn Keeper> {
        self.inbox.as_deref().filter(|_| self.keeps_refused)
    }
}

pub(super) type Select =
    dyn Fn(Parts) -> BoxFuture<'static, Result<Option<Provider>, BoxError>> + Send + Sync;
type OnRejection = dyn Fn(&Rejection) -> Response + Send + Sync;
type OnOutcome = dyn Fn(&Outcome) + Send + Sync;

#[derive(Clone)]
pub(super) enum ProviderChoice {
    One(Provider),
    Selected(Arc<Select>),
}

/// The provider that was selected last. A layer's merchants usually share a preset, so any one
/// stands for all.
#[derive(Default)]
pub(super) struct Decoy(Mutex<Option<Provider>>);

impl Decoy {
    pub(super) fn imitate(&self, provider: &Provider) {
        // Any recent provider will do, so no request waits for its turn.
        if let Ok(mut latest) = self.0.try_lock() {
            *latest = Some(provider.clone());
        }
    }

    pub(super) fn provider(&self) -> Option<Provider> {
        lock(&self.0).clone()
    }
}
