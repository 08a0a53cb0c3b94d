//! Verifies a request for a provider, and turns it into a delivery.

use std::net::IpAddr;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderName};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request};

use super::head::Head;
use super::{Handshake, Provider, url_secret};
use crate::delivery::{Arrival, Delivery, Payload, Reply, Route, is_gzip};
use crate::signature::form::FORM_TYPE;
use crate::signature::{
    Cost, Coverage, Diagnosis, Hint, HintKind, Obtained, Verified, VerifyError, VerifyErrorKind,
};
use crate::source::{Ranges, Source};

impl Provider {
    /// Checks the URL secret, signature and signed time of a request that is already in memory,
    /// without a layer.
    ///
    /// This does not check the source address, so it refuses every request of an
    /// [unsigned](Self::insecure_unsigned) provider that has no URL secret. A [test
    /// event](Self::test_when) is verified, and its scope is the sandbox's. For keys that are
    /// fetched, and for a verifier of your own, use [`verify_async`](Self::verify_async).
    ///
    /// # Errors
    ///
    /// Returns [`Missing`](VerifyErrorKind::Missing), [`Malformed`](VerifyErrorKind::Malformed) or
    /// [`Mismatch`](VerifyErrorKind::Mismatch) for a bad signature or URL secret,
    /// [`OutOfTolerance`](VerifyErrorKind::OutOfTolerance) for a bad time, and
    /// [`OtherRecipient`](VerifyErrorKind::OtherRecipient) for another customer's event. Returns
    /// [`NotANotification`](VerifyErrorKind::NotANotification) if the request fails
    /// [validation](Self::validate), [`Unsigned`](VerifyErrorKind::Unsigned) if the provider signs
    /// nothing, and [`Unavailable`](VerifyErrorKind::Unavailable) if the request needs
    /// `verify_async`.
    pub fn verify(&self, request: &Request<Bytes>) -> Result<Delivery, VerifyError> {
        if self.scheme().is_unsigned() && !self.has_url_secret() {
            let message = "this provider signs nothing; only the source address can be checked";
            return Err(VerifyError::new(VerifyErrorKind::Unsigned, message));
        }
        self.admit(request.into(), request.body().clone(), None, None)
    }

    /// Like [`verify`](Self::verify), but also fetches a key that is needed, or calls a verifier of
    /// your own.
    ///
    /// # Errors
    ///
    /// Fails like [`verify`](Self::verify), or with the error of your own verifier. Here
    /// [`Unavailable`](VerifyErrorKind::Unavailable) means that the key cannot be fetched for now,
    /// or that your verifier could not decide in time.
    pub async fn verify_async(&self, request: &Request<Bytes>) -> Result<Delivery, VerifyError> {
        match self.verify(request) {
            Err(error) if error.kind() == VerifyErrorKind::Unavailable => {
                let obtained = self.obtain(error, || request.clone()).await;
                self.admit_after(obtained, request.into(), request.body().clone(), None)
            }
            verdict => verdict,
        }
    }

    /// Looks for common mistakes that would explain why [`verify`](Self::verify) refused a request.
    ///
    /// This verifies the request a few dozen times, so do not run it on every request. The layer
    /// runs it on some refusals, at a limited rate.
    pub fn diagnose(&self, request: &Request<Bytes>) -> Diagnosis {
        self.0.profile.verifier.diagnose(
            Head::from(request).with_body(request.body()),
            (self.0.clock)(),
        )
    }

    /// Verifies a request whose source address has already been checked.
    #[inline]
    pub(crate) fn admit(
        &self,
        head: Head<'_>,
        body: Bytes,
        client_ip: Option<IpAddr>,
        obtained: Option<&Obtained>,
    ) -> Result<Delivery, VerifyError> {
        let url_secret = self.check_url_secret(head)?;
        let now = (self.0.clock)();
        let mut verified = self
            .0
            .profile
            .verifier
            .verify(head.with_body(&body), obtained, now)?;
        if url_secret.is_some() && self.scheme().is_unsigned() {
            verified.key = url_secret;
        }
        let arrival = Arrival {
            route: self.route(head),
            client_ip,
            received_at: now,
        };
        self.deliver(head.headers, head.uri.query(), body, verified, arrival)
    }

    /// Makes the delivery of a request whose signature is good, unless it is not a notification.
    #[inline]
    pub(super) fn deliver(
        &self,
        headers: &HeaderMap,
        query: Option<&str>,
        body: Bytes,
        mut verified: Verified,
        arrival: Arrival,
    ) -> Result<Delivery, VerifyError> {
        if self.0.has_empty_account {
            return Err(VerifyError::unavailable(
                "`Provider::account` was given an empty name",
            ));
        }
        let payload = self.payload(headers, body, &mut verified);
        self.check_form(&payload, query.unwrap_or_default(), &verified)
            .map_err(|reason| {
                VerifyError::new(
                    VerifyErrorKind::NotANotification,
                    format!("the signature is good, but this is no notification: {reason}"),
                )
            })?;
        let is_test = self.is_unexpected_test(&payload, verified.key);
        let profile = if is_test {
            self.0.profile.in_sandbox().into()
        } else {
            self.0.profile.clone()
        };
        Ok(Delivery::new(profile, payload, verified, arrival))
    }

    #[inline]
    fn check_form(
        &self,
        payload: &Payload,
        query: &str,
        verified: &Verified,
    ) -> Result<(), &'static str> {
        // A gzip header has room for a signed form. The verifier would read that, and the handler
        // what is compressed.
        let signs_bytes = || verified.content_hash(b"") != verified.content_hash(payload.body());
        if is_gzip(payload.body())
            && self.0.profile.verifier.coverage() != Coverage::Nothing
            && !signs_bytes()
        {
            return Err("the body is compressed, and only fields are signed");
        }
        self.0
            .validations
            .iter()
            .try_for_each(|check| check(&payload.clone(), query))
    }

    #[inline]
    fn route(&self, head: Head<'_>) -> Option<Box<Route>> {
        if self.0.profile.verifier.coverage() != Coverage::Nothing {
            return None;
        }
        let whole = head.whole_uri().path_and_query()?.clone();
        let without_secret = if self.has_url_secret() {
            url_secret::without_secret(head.whole_uri())
        } else {
            None
        };
        Some(Box::new(Route {
            whole,
            without_secret,
        }))
    }

    /// Verifies the request a second time, with the result of [`obtain`](Self::obtain).
    pub(crate) fn admit_after(
        &self,
        obtained: Result<Obtained, VerifyError>,
        head: Head<'_>,
        body: Bytes,
        client_ip: Option<IpAddr>,
    ) -> Result<Delivery, VerifyError> {
        // Even if the wanted key was not found, the fetch may have brought the key for another of
        // the signatures.
        match (
            self.admit(head, body, client_ip, obtained.as_ref().ok()),
            obtained,
        ) {
            (Err(error), Err(cause)) if error.kind() == VerifyErrorKind::Unavailable => Err(cause),
            (verdict, _) => verdict,
        }
    }

    #[inline]
    fn payload(&self, headers: &HeaderMap, body: Bytes, verified: &mut Verified) -> Payload {
        let form = verified.take_query_as_form();
        let is_from_query = form.is_some();
        let mut payload = Payload::new(form.map_or(body, Bytes::from));
        if is_from_query {
            payload.keep(CONTENT_TYPE, HeaderValue::from_static(FORM_TYPE));
        }
        // The request's own type and encoding do not describe a form that was made from its query.
        let is_kept =
            |name: &&HeaderName| !is_from_query || ![CONTENT_TYPE, CONTENT_ENCODING].contains(name);
        for name in self.0.kept_headers.iter().filter(is_kept) {
            if let Some(value) = headers.get(name) {
                payload.keep(name.clone(), value.clone());
            }
        }
        payload.keep_trace(headers);
        payload
    }

    pub(crate) fn cost(&self, body: &[u8]) -> Cost {
        self.0.profile.verifier.cost(body)
    }
}

/// Looks for reasons why `allowlist` refused a request. `provider` is `None` when the list is the
/// layer's own.
pub(crate) fn diagnose_source(
    provider: Option<&Provider>,
    allowlist: &Ranges,
    source: &Source,
    head: &Parts,
) -> Diagnosis {
    let environment = provider.and_then(|provider| {
        let (other, addresses) = provider.0.other_environment.as_ref()?;
        let own = provider.scope().environment();
        let sentence = format!(
            "The request comes from the provider's {other} address, but this endpoint is set up for {own}: give each \
             environment its own URL and provider."
        );
        addresses.contains(source.client.ok()?).then(|| Hint::new(HintKind::Environment, sentence))
    });
    let proxy = source
        .peer
        .zip(source.unheeded_header(&head.headers, |address| allowlist.contains(address)));
    let proxy = proxy.map(|(peer, header)| {
        let sentence = format!(
            "The header {header} names an allowed address but was not believed: if {peer} and the hops after that \
             address are your own proxies, configure them as a trusted proxy."
        );
        Hint::new(HintKind::Proxy, sentence)
    });
    Diagnosis(environment.into_iter().chain(proxy).collect())
}

impl Provider {
    pub(crate) fn answer_handshake(&self, delivery: &Delivery) -> Option<Reply> {
        self.0.after_verification.as_ref()?(&Handshake(delivery))
    }

    pub(crate) fn answer_unsigned_handshake(&self, body: &[u8]) -> Option<Reply> {
        self.0.unsigned_body.as_ref()?(body)
    }
}
