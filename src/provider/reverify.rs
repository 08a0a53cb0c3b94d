//! Verifies a refused request again, after the keys have been corrected.

use std::sync::Arc;

use http::request::Parts;
use tokio::task::spawn_blocking;

use super::Provider;
use super::head::Head;
use crate::delivery::{Arrival, Delivery, Scope};
use crate::signature::{Evidence, Obtained, VerifyErrorKind};

impl Provider {
    /// Returns the parts of a refused request that are needed to verify it again, or `None` if it
    /// must not be kept.
    pub(crate) fn evidence(
        &self,
        head: &Parts,
        body: &[u8],
        failure: VerifyErrorKind,
    ) -> Option<Evidence> {
        let request = Head::from(head).with_body(body);
        let url_secret = self.check_url_secret(head.into()).ok()?;
        let now = (self.0.clock)();
        let mut evidence =
            self.0
                .profile
                .verifier
                .evidence(request, &self.0.kept_headers, failure, now)?;
        evidence
            .token_digests
            .extend(url_secret.and_then(|number| self.url_secret_proofs(now).nth(number)));
        Some(evidence)
    }

    /// Verifies a kept request with this provider's keys, as of the time it arrived, and returns a
    /// delivery in `scope`, or in its sandbox for a test event.
    ///
    /// Returns `None` if the request is not authentic or is a handshake, or if its event key
    /// depends on its path, which is never kept. If the provider has URL secrets, a request that is
    /// not known to have had one is not authentic.
    pub(crate) async fn reverify(&self, evidence: Evidence, scope: Scope) -> Option<Delivery> {
        let is_proven = |proof| evidence.token_digests.contains(&proof);
        if self.has_url_secret() && !self.url_secret_proofs(evidence.received_at).any(is_proven) {
            return None;
        }
        let evidence = Arc::new(evidence);
        let verify = async |obtained: Option<Obtained>| {
            let (profile, evidence) = (self.0.profile.clone(), evidence.clone());
            spawn_blocking(move || {
                profile
                    .verifier
                    .verify_evidence(&evidence, obtained.as_ref())
            })
            .await
            .ok()
        };
        let verified = match verify(None).await? {
            Err(error) => verify(Some(self.fetch_key(error).await.ok()?))
                .await?
                .ok()?,
            Ok(verified) => verified,
        };
        let mut provider = self.clone();
        provider.profile().scope = scope;
        let is_event = move || {
            let arrival = Arrival {
                route: None,
                client_ip: None,
                received_at: evidence.received_at,
            };
            let delivery = provider
                .deliver(
                    &evidence.headers,
                    evidence.query.as_deref(),
                    evidence.body.clone(),
                    verified,
                    arrival,
                )
                .ok()?;
            (provider.answer_handshake(&delivery).is_none() && !delivery.has_route_in_key())
                .then_some(delivery)
        };
        spawn_blocking(is_event).await.ok()?
    }
}
