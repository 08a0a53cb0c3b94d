//! The checks that stand between a request and the inner service, cheapest first.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum_core::body::Body;
use bytes::Bytes;
use http::request::Parts;
use http::{Request, StatusCode};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tower::BoxError;

use super::budget::Reservation;
use super::keep::{Diagnosed, Unverified};
use super::report::Report;
use super::settings::{LayerSettings, ProviderChoice, Select};
use super::upload::UploadLimits;
use super::{Rejection, RejectionKind};
use crate::delivery::{Delivery, Reply};
use crate::provider::{DEFAULT_BODY_LIMIT, Provider, diagnose_source};
use crate::signature::{Cost, VerifyError, VerifyErrorKind};
use crate::source::{Ranges, Source, SourceError};

const LONGEST_WAIT_FOR_CHECK: Duration = Duration::from_secs(2);
const LARGEST_DIAGNOSED_BODY: usize = 64 * 1024;
const NEEDS_STORE: &str = "this provider's signature can be replayed on another body, so no handler runs without a \
                           store; add `.deduplicate(store)` to the layer, or put `inbox.service()` behind it";

pub(super) enum Admitted {
    /// A verified event: the buffered body, for the inner service to read, and its delivery.
    Event(Body, Delivery),
    /// A test event that the inner service has not asked for.
    TestEvent(Delivery),
    Handshake(Reply),
}

impl LayerSettings {
    pub(super) async fn admit<B>(
        &self,
        head: &Parts,
        body: B,
        report: &mut Report,
    ) -> Result<Admitted, Rejection>
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>>,
    {
        let selected;
        let (provider, client_ip) = {
            let source = self.resolver.resolve(head);
            report.set_source(&source);
            self.check_source(self.allowlist.as_ref(), None, &source, head, report)?;
            let provider = match &self.providers {
                ProviderChoice::One(provider) => provider,
                ProviderChoice::Selected(select) => {
                    selected = Box::pin(self.select(&**select, head.clone())).await?;
                    match &selected {
                        Some(provider) => provider,
                        None => {
                            return Err(Box::pin(self.refuse_unknown(
                                head,
                                &source,
                                body,
                                report.started(),
                            ))
                            .await);
                        }
                    }
                }
            };
            report.set_provider(provider);
            self.check_source(
                provider.0.allowlist.as_ref(),
                Some(provider),
                &source,
                head,
                report,
            )?;
            (provider, source.client.ok())
        };
        provider
            .check_url_secret(head.into())
            .map_err(|error| Rejection::unauthentic(error, provider.0.refusal))?;
        if let Some(reply) = provider
            .0
            .before_verification
            .as_ref()
            .and_then(|answer| answer(head))
        {
            return Ok(Admitted::Handshake(reply));
        }

        let limits = self.limits(provider.0.body_limit, report.started());
        limits.check_announced(&head.headers, &body)?;
        let mut share = self.budget.share();
        let body = limits.read(body, &mut share).await?;

        let started = cfg!(feature = "metrics").then(Instant::now);
        let verify = move |provider: &Provider, head: &Parts, body| {
            provider.admit(head.into(), body, client_ip, None)
        };
        let verdict = match provider.cost(&body.bytes) {
            Cost::Quick => verify(provider, head, body.bytes.clone()),
            Cost::Slow => {
                share.hold(body.bytes.len())?;
                let provider = provider.clone();
                let head = Box::new(head.clone());
                let body = body.bytes.clone();
                Box::pin(
                    self.on_blocking_thread(&mut share, move || verify(&provider, &head, body)),
                )
                .await?
            }
        };
        let verdict = match verdict {
            Err(lack) if lack.kind() == VerifyErrorKind::Unavailable => {
                Box::pin(self.verify_later(
                    provider,
                    lack,
                    head,
                    &body.bytes,
                    client_ip,
                    &mut share,
                ))
                .await?
            }
            verdict => verdict,
        };
        report.verified_since(started);
        drop(share);
        let delivery = match verdict {
            Ok(delivery) => delivery,
            Err(error) => {
                if let Some(reply) = provider.answer_unsigned_handshake(&body.bytes) {
                    return Ok(Admitted::Handshake(reply));
                }
                return Err(Box::pin(self.refuse(provider, error, head, body.bytes, report)).await);
            }
        };
        report.set_delivery(&delivery);
        if let Some(reply) = provider.answer_handshake(&delivery) {
            return Ok(Admitted::Handshake(reply));
        }
        // Before test events, so that a developer meets this mistake with the first event of any
        // kind.
        if provider.needs_store() && self.deduplicator.is_none() && !self.is_before_inbox {
            return Err(Rejection::new(RejectionKind::MissingStore, NEEDS_STORE));
        }
        if delivery.scope().environment() != provider.scope().environment()
            && !self.accepts_test_events
        {
            return Ok(Admitted::TestEvent(delivery));
        }
        Ok(Admitted::Event(body.into_body(), delivery))
    }

    /// Waits for a key or for the user's own verifier, with the body counted against the budget
    /// meanwhile.
    async fn verify_later(
        &self,
        provider: &Provider,
        lack: VerifyError,
        head: &Parts,
        body: &Bytes,
        client_ip: Option<IpAddr>,
        share: &mut Reservation<'_>,
    ) -> Result<Result<Delivery, VerifyError>, Rejection> {
        share.hold(body.len())?;
        let obtained = tokio::select! {
            obtained = provider.obtain(lack, || Request::from_parts(head.clone(), body.clone())) => obtained,
            rejection = share.evicted() => return Err(rejection),
        };
        let cost = provider.cost(body);
        let provider = provider.clone();
        let head = head.clone();
        let body = body.clone();
        let verify = move || provider.admit_after(obtained, (&head).into(), body, client_ip);
        let verdict = match cost {
            Cost::Quick => verify(),
            Cost::Slow => self.on_blocking_thread(share, verify).await?,
        };
        match verdict {
            // This is not recorded as a failed verification, since the provider will retry.
            Err(error) if error.kind() == VerifyErrorKind::Unavailable => {
                Err(Rejection::new(RejectionKind::VerifierUnavailable, error))
            }
            verdict => Ok(verdict),
        }
    }

    pub(super) fn limits(&self, providers_limit: usize, started: Instant) -> UploadLimits {
        UploadLimits {
            size: self.body_limit.unwrap_or(providers_limit),
            started,
            time: self.upload_timeout,
        }
    }

    fn check_source(
        &self,
        allowlist: Option<&Ranges>,
        provider: Option<&Provider>,
        source: &Source,
        head: &Parts,
        report: &mut Report,
    ) -> Result<(), Rejection> {
        let Some(allowlist) = allowlist else {
            return Ok(());
        };
        let reason = match source.client {
            Ok(address) if allowlist.contains(address) => return Ok(()),
            Ok(address) => format!("{address} is not on the allowlist"),
            Err(error @ SourceError::NoPeer) => {
                return Err(Rejection::new(
                    RejectionKind::MissingPeer,
                    error.to_string(),
                ));
            }
            Err(error) => error.to_string(),
        };
        report.set_chain(source.chain(&head.headers));
        // Only a refusal that has a hint counts against the throttle, so that scanners cannot crowd
        // out useful hints.
        if let Some(throttle) = &self.hints {
            let diagnosis = diagnose_source(provider, allowlist, source, head);
            if !diagnosis.hints().is_empty() && throttle.admit() {
                report.set_diagnosis(diagnosis);
            }
        }
        Err(Rejection::new(RejectionKind::ForbiddenSource, reason))
    }

    async fn select(&self, select: &Select, head: Parts) -> Result<Option<Provider>, Rejection> {
        let failed = |why| {
            Rejection::new(
                RejectionKind::SelectFailed,
                format!("could not select a provider: {why}"),
            )
        };
        match timeout(self.select_timeout, select(head)).await {
            Ok(Ok(provider)) => {
                provider
                    .iter()
                    .for_each(|provider| self.decoy.imitate(provider));
                Ok(provider)
            }
            Ok(Err(error)) => Err(failed(crate::util::Escaped(&error.to_string()).to_string())),
            Err(_) => Err(failed(format!(
                "no answer within {:?}",
                self.select_timeout
            ))),
        }
    }

    async fn on_blocking_thread<T: Send + 'static>(
        &self,
        share: &mut Reservation<'_>,
        check: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Rejection> {
        let overloaded = || {
            Rejection::new(
                RejectionKind::Overloaded,
                "too many signatures are waiting to be checked",
            )
        };
        let permit = tokio::select! {
            biased;
            permit = Arc::clone(&self.slow_checks).acquire_owned() => permit.map_err(|_| overloaded())?,
            rejection = share.evicted() => return Err(rejection),
            () = sleep(LONGEST_WAIT_FOR_CHECK) => return Err(overloaded()),
        };
        // The blocking thread holds the permit, so that a sender who disconnects does not release
        // it early.
        let check = move || {
            let _permit = permit;
            check()
        };
        spawn_blocking(check).await.map_err(|_| {
            Rejection::new(
                RejectionKind::Panicked,
                "the signature check did not finish",
            )
        })
    }

    async fn refuse(
        &self,
        provider: &Provider,
        error: VerifyError,
        head: &Parts,
        body: Bytes,
        report: &mut Report,
    ) -> Rejection {
        // A good signature leaves nothing to diagnose, and finding no mistake would point at the
        // key.
        let is_diagnosable = body.len() <= LARGEST_DIAGNOSED_BODY
            && error.kind() != VerifyErrorKind::NotANotification;
        let hints = self.hints.as_ref().filter(|_| is_diagnosable);
        if hints.is_some_and(|throttle| throttle.admit()) {
            let provider = provider.clone();
            let request = Request::from_parts(head.clone(), body.clone());
            let diagnose = move || provider.diagnose(&request);
            if let Ok(diagnosis) = self
                .on_blocking_thread(&mut self.budget.share(), diagnose)
                .await
            {
                report.set_diagnosis(diagnosis);
            }
        }
        let failure = error.kind();
        let rejection = Rejection::unauthentic(error, provider.0.refusal);
        if let Some(refusals) = self.refusals() {
            let undiagnosed = if hints.is_some() {
                Diagnosed::NotYet
            } else {
                Diagnosed::Never
            };
            let is_kept = refusals.keep(Unverified {
                provider,
                head,
                body: &body,
                client_ip: report.outcome().client_ip(),
                failure,
                reason: rejection.kind(),
                diagnosis: report
                    .outcome()
                    .diagnosis()
                    .map_or(undiagnosed, Diagnosed::Already),
                deduplicator: self.deduplicator.as_ref(),
            });
            report.set_kept(is_kept);
        }
        rejection
    }
}

impl LayerSettings {
    /// Refuses a request for an unknown merchant as a forgery for a known one would be, so that
    /// nobody can list the merchants.
    ///
    /// It takes the steps that a forgery for a known provider takes, in the same order and with the
    /// same statuses.
    async fn refuse_unknown<B>(
        &self,
        head: &Parts,
        source: &Source,
        body: B,
        started: Instant,
    ) -> Rejection
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>>,
    {
        let decoy = self.decoy.provider();
        let settings = decoy.as_ref().map(|provider| &provider.0);
        let unknown = Rejection::new(
            RejectionKind::UnknownProvider,
            "no provider is known for this request",
        );
        if let Some(allowlist) = settings.and_then(|settings| settings.allowlist.as_ref())
            && !source
                .client
                .is_ok_and(|address| allowlist.contains(address))
        {
            return unknown.with_status(StatusCode::FORBIDDEN);
        }
        let unknown = unknown
            .with_status(settings.map_or(StatusCode::UNAUTHORIZED, |settings| settings.refusal));
        if decoy.as_ref().is_some_and(Provider::has_url_secret) {
            return unknown;
        }
        let limits = self.limits(
            settings.map_or(DEFAULT_BODY_LIMIT, |settings| settings.body_limit),
            started,
        );
        if let Err(rejection) = limits.check_announced(&head.headers, &body) {
            return rejection;
        }
        limits
            .read(body, &mut self.budget.share())
            .await
            .err()
            .unwrap_or(unknown)
    }
}
